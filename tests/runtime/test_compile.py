import subprocess
import sys

import numpy as np
import pytest
from portable_cases import NAMES, PROGRAM, arguments, assert_same, case

import combdiff as cd


def standalone(function, library="numpy", **sizes):
    source, scope = function.source(library, **sizes), {}
    assert "import combdiff" not in source and "from combdiff" not in source
    exec(source, scope)
    return scope[function.name]


@pytest.mark.parametrize("name", NAMES)
def test_numpy_modules_run_at_other_sizes_than_planned(name):
    function, values, ks, result, pulled = case(name)
    assert_same(standalone(function)(*values), result)
    assert_same(
        standalone(function.pullback("x"), **{"N": 1} if name == "layer" else {})(*values, *ks), pulled
    )


@pytest.mark.parametrize("name", NAMES)
def test_torch_modules(name):
    torch = pytest.importorskip("torch")
    function, values, ks, _, pulled = case(name)
    assert_same(standalone(function.pullback("x"), "torch")(*map(torch.tensor, values), *ks), pulled)


@pytest.mark.parametrize("name", ["wannier", "stencil", "implicit", "special"])
def test_jax_modules(name):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    function, values, ks, _, pulled = case(name)
    assert_same(jax.jit(standalone(function.pullback("x"), "jax"))(*values, *ks), pulled)


def test_the_libraries_differentiate_a_module_s_root():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    function, (x,), *_ = case("implicit")
    hessian = torch.autograd.functional.hessian(standalone(function, "torch"), torch.tensor(x))
    assert_same(hessian, function.hessian("x")(x))
    assert_same(jax.jit(jax.grad(standalone(function, "jax")))(x), function.grad("x")(x))


def test_a_module_runs_where_combdiff_cannot_be_imported(tmp_path):
    (tmp_path / "made.py").write_text(PROGRAM.special.grad("a").source())
    script = (
        "import sys; sys.modules['combdiff'] = None; import made; print(made.special_grad_a([1, 2, 3], 1))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(output) == pytest.approx(PROGRAM.special.grad("a")([1, 2, 3], 1))


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize(
    "name", ["np", "lambda", "max", "cast", "torch", "on_host", "Any", "globals", "ϕ", "c_values"]
)
def test_awkward_names(name, library):
    pytest.importorskip(library)
    text = f"def {name}(np: real[list], class: real[3], real: real) = let c: real[3] = [1, 2, 3];"
    f = cd.loads(f"{text} real * sum(i if i > 0: np[i]) + sum(i: c[i] * erf(class[i]) * boys(0, real))")[name]
    values = arguments(f)
    assert_same(standalone(f, library)(*values), f(*values), 1e-6)


def test_bound_arguments_are_defaults_unless_large():
    function, (x, A), _, result, _ = case("quadratic")
    made = standalone(function.bind(A=A))
    assert_same((made(x), made(x, A=2 * A)), (result[0], 2 * result[0]))
    assert standalone(PROGRAM.special.bind(a=-np.inf))([1, 2, 3]) == 0
    large = function.bind(A=np.eye(200))
    assert len(large.source()) < 10_000 and "pass it by name" in large.source()
    assert standalone(large)(np.ones(200), A=np.eye(200)) == 200


def test_a_size_that_no_argument_tells_is_never_guessed():
    f = cd.loads("domain M  def f(x: real) = array(m in M: m * x)").f
    assert_same(standalone(f)(2, M=3), np.array([0, 2, 4]))
    assert_same(standalone(f.bind(M=2))(2), np.array([0, 2]))
    with pytest.raises(TypeError, match="'M'"):
        standalone(f)(2)


def test_a_module_refuses_bad_arguments():
    for function, values, message in [
        (PROGRAM.quadratic, [[1, 2], np.eye(3)], "`A` has the shape"),
        (PROGRAM.stencil, [[1j, 2]], "`x` holds complex"),
        (PROGRAM.springs, [[1, 2], [-1], [0]], "`head` has an entry outside N"),
        (PROGRAM.wannier, [np.ones((1, 1, 1)), np.ones((1, 1, 1, 1)), [1, 1]], "odd size"),
        (cd.loads("def f(x: real[N]) = x[2]").f, [[1, 2]], "lacks an element"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            standalone(function)(*values)
    with pytest.raises(cd.CombdiffError, match="the library is"):
        PROGRAM.quadratic.source("dask")
