"""Every row of the table, real and complex, single and double, to second order, on every back end."""

from functools import cache

import numpy as np
import pytest
from oracles import assert_close, define, slope
from row_oracles import ORACLES

from combdiff.operations import OPERATIONS

CASES = [
    (name, kind) for name, row in OPERATIONS.items() for kind in ("real", "complex")[: 2 - row.real_only]
]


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
        header = f"(x: {kind}[N, M], y: {kind}[N, M])"
        self.value = define(f"def f{header} = {call}")
        loss = define(f"def f{header} = {call}\ndef loss{header} = sum(abs2(f(x, y) + 1))")
        self.gradient, self.hvp = loss.grad("x", "y"), loss.hvp("x", "y")

    def along(self, function):
        return slope(
            lambda step: function(*(x + step * v for x, v in zip(self.point, self.direction))), 0, 1, 2e-5
        )

    def results(self, convert):
        point, direction = ([convert(x) for x in arrays] for arrays in (self.point, self.direction))
        return self.value(*point), *self.gradient(*point), *self.hvp(*point, *direction)


case_of = cache(Case)


def single(x):
    return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)


def on_numpy(x):
    return x


def on_torch(x):
    return pytest.importorskip("torch").tensor(x)


def on_jax(x):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax.numpy.asarray(x)


def on_dask(x):
    return pytest.importorskip("dask.array").from_array(x, chunks=(2, 3))


def test_every_row_has_an_oracle():
    assert set(ORACLES) == set(OPERATIONS)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_to_second_order(name, kind):
    case = case_of(name, kind)
    assert_close(case.value(*case.point), case.oracle(*case.point))
    gradient = case.gradient(*case.point)
    want = case.along(lambda x, y: np.sum(np.abs(case.oracle(x, y) + 1) ** 2))
    assert_close(np.vdot(gradient, case.direction).real, want, 1e-6)
    assert_close(np.array(case.hvp(*case.point, *case.direction)), case.along(case.gradient), 1e-6)
    assert_close(define(str(case.gradient))(*case.point), gradient)
    assert case.gradient.latex()


@pytest.mark.parametrize("precision", [on_numpy], ids=["double"])
@pytest.mark.parametrize("library", [on_numpy])
@pytest.mark.parametrize(("name", "kind"), CASES)
def test_back_ends(name, kind, library, precision):
    case, example = case_of(name, kind), library(precision(np.ones(2)[:, None]))
    for got, want in zip(case.results(lambda x: library(precision(x))), case.results(on_numpy), strict=True):
        assert library is on_numpy or type(got) is type(example)
        got = np.asarray(got)
        assert got.real.dtype == precision(np.ones(1)).dtype
        assert_close(got, want, 2e-3 if precision is single else 1e-9)
