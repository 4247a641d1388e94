"""Every row of the table, real and complex, single and double, to second order, on every back end.

JAX and Dask take minutes for all of it. Unless COMBDIFF_ROWS is `all`, they get each row in one dtype only,
and the rows that are slow to compile get one case each.
"""

import os
from functools import cache
from itertools import product

import numpy as np
import pytest
from oracles import assert_close, define, slope
from row_oracles import ORACLES

import combdiff as cd
from combdiff.operations import OPERATIONS

IS_THOROUGH = os.environ.get("COMBDIFF_ROWS") == "all"
SPARED = [] if IS_THOROUGH else list(ORACLES)[list(ORACLES).index("cofactor") :]
# tests/operations/test_matrices.py has these too.
SLOWEST = ("eig", "eigvals", "svd")

PROGRAM = """
def f({header}) = {call}
def loss({header}) = sum(abs2(f(x, y) + 1))
def gradient = grad(loss, x, y)
def product = hvp(loss, x, y)
def together({header}, u: {kind}[N, M], v: {kind}[N, M]) =
    let (a, b) = gradient(x, y);
    let (c, d) = product(x, y, u, v);
    (f(x, y), a, b, c, d)
"""


class Case:
    """The row's value, and the gradient and Hessian product of a scalar that is not linear in that value."""

    def __init__(self, name, kind):
        oracle, rng = ORACLES[name], np.random.default_rng(1)

        def draw(low, high):
            parts = rng.uniform(low, high, (2, 3, 4))
            return parts[0] + 0.3j * parts[1] if kind == "complex" else parts[0]

        self.point = [draw(oracle.low, oracle.high) for _ in "xy"]
        self.direction = [draw(-1, 1) for _ in "xy"]
        if oracle.has_nan:
            self.point[0][1, 2] = np.nan
        call = (oracle.call or "{}(x)").replace("{}", name)
        takes_y = "y" in call.replace("array", "").replace(name, "")
        self.oracle = lambda x, y: oracle.value(*(x, y)[: 1 + takes_y])
        program = cd.loads(PROGRAM.format(header=f"x: {kind}[N, M], y: {kind}[N, M]", call=call, kind=kind))
        self.gradient, self.together, self.step = program.gradient, program.together, oracle.step
        self.results = self.together(*self.point, *self.direction)

    def along(self, function):
        return slope(
            lambda step: function(*(x + step * v for x, v in zip(self.point, self.direction))),
            0,
            1,
            self.step,
        )


case_of = cache(Case)


def on_torch(x):
    return pytest.importorskip("torch").tensor(x)


def on_jax(x):
    return pytest.importorskip("jax").numpy.asarray(x)


def on_dask(x):
    return pytest.importorskip("dask.array").from_array(x, chunks=(2, 3))


LIBRARIES = {"numpy": np.asarray, "torch": on_torch, "jax": on_jax, "dask": on_dask}


def kinds_of(name):
    if name in SLOWEST and not IS_THOROUGH:
        return ()
    return ("real", "complex")[: 1 if OPERATIONS[name].real_only or name in SPARED else 2]


def crossing():
    for place, name in enumerate(OPERATIONS):
        dtypes = list(product(kinds_of(name), ("double", "single")))
        for turn, library in enumerate(LIBRARIES if dtypes else ()):
            is_thinned = library in ("jax", "dask") and not IS_THOROUGH
            if name in SPARED and turn != place % 2:
                continue
            for dtype in [dtypes[(place + turn) % len(dtypes)]] if is_thinned or name in SPARED else dtypes:
                yield name, library, *dtype


@pytest.fixture(scope="module", autouse=True)
def quick_jax():
    try:
        from jax import config
    except ImportError:
        yield
        return
    config.update("jax_enable_x64", True)
    config.update("jax_disable_most_optimizations", True)
    yield
    config.update("jax_disable_most_optimizations", False)


def test_every_row_has_an_oracle():
    assert set(ORACLES) == set(OPERATIONS)


@pytest.mark.parametrize(("name", "kind"), [(name, kind) for name in OPERATIONS for kind in kinds_of(name)])
def test_against_numpy_and_finite_differences(name, kind):
    case = case_of(name, kind)
    value, gradient, hvp = case.results[0], case.results[1:3], case.results[3:]
    assert_close(value, case.oracle(*case.point))
    want = case.along(lambda x, y: np.sum(np.abs(case.oracle(x, y) + 1) ** 2))
    assert_close(np.vdot(gradient, case.direction).real, want, 1e-6)
    assert_close(np.array(hvp), case.along(lambda *at: case.together(*at, *case.direction)[1:3]), 1e-6)
    assert_close(define(str(case.gradient))(*case.point), gradient)
    assert case.gradient.latex()


@pytest.mark.parametrize(("name", "library", "kind", "precision"), list(crossing()))
def test_back_ends(name, library, kind, precision):
    case, real = case_of(name, kind), np.float32 if precision == "single" else np.float64
    dtype = np.result_type(real, 1j) if kind == "complex" else real
    arguments = [LIBRARIES[library](x.astype(dtype)) for x in (*case.point, *case.direction)]
    results = case.together(*arguments)
    assert library == "numpy" or {type(got) for got in results} == {type(arguments[0])}
    if library == "dask":
        results = pytest.importorskip("dask").compute(*results, scheduler="synchronous", optimize_graph=False)
    for got, want in zip(map(np.asarray, results), case.results, strict=True):
        assert got.real.dtype == real
        assert_close(got, want, 2e-3 if precision == "single" else 1e-9)
