import copy
import gc
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from portable_cases import NAMES, TEXT, assert_same, case

import combdiff as cd
from combdiff.functions import restored


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_runs_and_differentiates(name):
    function, values, ks, result, pulled = case(name)
    assert_same(reloaded(function)(*values), result)
    assert_same(reloaded(function).pullback("x")(*values, *ks), pulled)
    assert_same(reloaded(function.pullback("x"))(*values, *ks), pulled)


def test_bound_arguments_sizes_options_and_names_survive():
    program = cd.loads("""
        domain M
        def f(x: real[N], A: real[N, N] symmetric, g: real -> real, h: real -> real) = M * g(h(x @ A @ x))
        def scaled(y: real, x: real) = x * y
    """)
    f = program.f.bind(A=np.triu(np.ones((2, 2))), M=3, g=program.scaled.bind(x=2), h=np.square)
    f = f.options(checks="none", memory_limit=10**6)
    for other in (reloaded(f), copy.deepcopy(f)):
        assert (other.name, other.parameters, other([1, 2])) == ("f", ("x",), f([1, 2]))
        assert other._options == f._options
    gradient = case("quadratic")[0].grad("x")
    assert reloaded(gradient).latex() == gradient.latex()
    assert list(reloaded(program)) == ["f", "scaled"]


def test_assumptions_are_kept_unapplied():
    f = reloaded(cd.loads("def f(U: real[N, N]) = assume U' @ U == eye(N); trace(U' @ U)").f)
    assert_same(f.grad("U")(np.eye(2)), 2 * np.eye(2))
    assert f(2 * np.eye(2)) == 2


def test_depth_is_no_obstacle():
    lets = "".join(f"let x{n + 1} = sin(x{n});" for n in range(400))
    f = cd.loads(f"def f(x0: real) = {lets} x400").f
    assert reloaded(f)(1.0) == f(1.0)


def test_the_first_format_still_loads():
    state = {"format": 1, "text": "def f(x: real, a: real) = a * x^2", "name": "square", "origins": []}
    state |= {"bound": {"a": np.array(3.0)}, "checks": "sample", "memory_limit": None, "sizes": {}}
    stored = b"ccombdiff.functions\nrestored\n(" + pickle.dumps(state, 0)[:-1] + b"tR."
    assert pickle.loads(stored).grad("x")(2) == 12
    with pytest.raises(cd.CombdiffError, match="later version"):
        restored(state | {"format": 2})


def test_another_process_loads_it_and_imports_no_other_array_library():
    function, values, *_ = case("coulomb")
    script = (
        "import pickle, sys; f, values = pickle.load(sys.stdin.buffer); y = f.grad('x')(*values);"
        "assert not {'torch', 'jax', 'dask'} & set(sys.modules); pickle.dump(y, sys.stdout.buffer)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps((function, values)))
    assert_same(pickle.loads(output), function.grad("x")(*values))


@pytest.mark.filterwarnings("error")
def test_threads_compile_and_call_at_once():
    program = cd.loads(TEXT)

    def work(name):
        _, values, ks, _, pulled = cases[name]
        gc.collect(0)
        for scale in range(1, 6):
            assert_same(program[name].pullback("x")(*values, *(scale * k for k in ks)), scale * pulled)

    cases, interval = {name: case(name) for name in NAMES}, sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(work, sorted(NAMES * 2)))
    finally:
        sys.setswitchinterval(interval)
    gc.collect()
