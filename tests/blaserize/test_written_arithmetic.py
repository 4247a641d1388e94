"""The planner leaves scalar arithmetic as it was written: the same bits as NumPy gives."""

import random

import numpy as np
import pytest
from oracles import define

FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "floor": np.floor}

CASES = [
    "sqrt(1 - (10 * x)**2)",
    "10 * abs(0.1 * x) == x",
    "0.5 * x + 0.5 * y",
    "0.1 * x - 0.1 * y",
    "1 / (1 - x)",
    "1 / (s - x)",
    "x**2 - x",
    "x**2 * s - 3 * x",
    "(100 * (100 * x)**2)**2",
]


def drawn(rng, depth):
    if not depth:
        return rng.choice(["x", "x", "y", "y", "s"])
    a, b = drawn(rng, depth - 1), drawn(rng, rng.randrange(depth))
    number = rng.choice(["0.1", "0.5", "1", "2", "3", "10", "100", "1e-8", "1e20"])
    pair = rng.choice([(a, b), (a, b), (number, a), (a, number)])
    binary = f"({pair[0]} {rng.choice('+-*/')} {pair[1]})"
    return rng.choice([binary] * 6 + [f"(-{a})", f"({a}**2)", f"sqrt({a})", f"floor({a})"])


def check(body, dtype, large):
    points = np.array([0.1, -0.1, 1, 3, 0.7, 1 + 1e-7, large], dtype)
    arguments = {"x": np.repeat(points, 7), "y": np.tile(points, 7), "s": dtype(1)}
    text = f"where({body}, 1, 0)" if "==" in body else body
    with np.errstate(all="ignore"):
        got = define(f"def f(x: real[N], y: real[N], s: real) = {text}")(**arguments)
        np.testing.assert_array_equal(got, eval(body, FUNCTIONS | arguments), body)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("body", CASES)
def test_known_hazards(body, dtype):
    check(body, dtype, np.finfo(dtype).max * dtype(0.75))


@pytest.mark.parametrize("seed", range(60))
def test_random_arithmetic(seed):
    check(drawn(random.Random(seed), 2 + seed % 3), [np.float64, np.float32][seed % 2], 1e3)


def test_a_sum_of_given_matrices_is_not_multiplied_out():
    A, x = np.full((300, 300), 1e18), np.linspace(1, 2, 300)
    got = define("def f(A: real[N, N], B: real[N, N], x: real[N]) = (A + B) @ x")(A, 128 - A, x)
    np.testing.assert_allclose(got, 128 * x.sum(), rtol=1e-12)
