"""`root` at every scale: it converges in each component, and never returns a point that is no root."""

from functools import cache

import numpy as np
import pytest
from oracles import define

import combdiff as cd

# An equation in y and x, a start, the data, and the root.
ROOTS = [
    ("1.38e-23 * y^2 - 1.38e-23 * x", 1, [2, 3], np.sqrt),
    ("y^2 - x", 1, [1e-12, 2e12], np.sqrt),
    ("y^2 - x", 1, [0, 4], np.sqrt),
    ("exp(y) - 1 - x", 0, [0, 1, 5], np.log1p),
    ("arctan(y - x) * x^4", 0, [1e-3, 5, 40], lambda x: x),
    ("y + sum(j: y[j]) - x - sum(j: x[j])", 7, [1, -2, 4], lambda x: x),
    ("y + sum(j: y[j]) * x", 1, [0.3, 0.7, 0.1], lambda x: 0 * x),
    ("sqrt(y) - x", 9, [0.01, 2], np.square),
]
NO_ROOTS = [
    ("y^2 - x", 1, [-1e-3, 2e20]),
    ("y^2 + x", 1, [1e-30]),
    ("(y - 1)^2 + x", 3, [1e-10]),
    ("abs(y - 1) + x", 3, [1e-4]),
    ("exp(y) * x", 0, [1e-10]),
    ("tanh(y) - x", 0, [1]),
    ("1 / (y - x)", 2, [1]),
    ("y + step(y) - x", 2, [0.5]),
    ("y^2 - x", 1, [np.nan, 1]),
]


@cache
def solver(equation, start):
    return define(f"def f(x: real[N]) = root(fn(y: real[N]) -> {equation}, {start})")


def converter(library):
    if library == "numpy":
        return np.asarray
    module = pytest.importorskip(library)
    if library == "jax":
        module.config.update("jax_enable_x64", True)
    return module.tensor if library == "torch" else module.numpy.asarray


def spread(cases):
    """Every case on NumPy and PyTorch, and the first few on JAX, which is slow to compile."""
    libraries = [("numpy", "float64"), ("numpy", "float32"), ("torch", "float32")]
    return [(*own, *case) for own in libraries for case in cases] + [
        ("jax", "float32", *case) for case in cases[:2]
    ]


@pytest.mark.parametrize(("library", "dtype", "equation", "start", "x", "root"), spread(ROOTS))
def test_every_component_converges(library, dtype, equation, start, x, root):
    x = np.array(x, dtype)
    found = np.asarray(solver(equation, start)(converter(library)(x)))
    assert found.dtype == dtype
    # Beside a 1 in the equation, a root at 0 is known only to the precision of the 1.
    noise = np.finfo(dtype).eps * ("exp" in equation)
    np.testing.assert_allclose(found, root(x.astype(float)), rtol=16 * np.finfo(dtype).eps, atol=noise)


@pytest.mark.parametrize(("library", "dtype", "equation", "start", "x"), spread(NO_ROOTS))
def test_no_root_is_no_number(library, dtype, equation, start, x):
    x = converter(library)(np.array(x, dtype))
    if library == "jax":
        assert np.isnan(solver(equation, start)(x)).all()
        return
    with pytest.raises(cd.CombdiffError, match="did not converge"):
        solver(equation, start)(x)


def test_a_start_on_a_pole_is_no_root():
    f = define("def f(x: real) = root(fn(y: real) -> tan(y) - 1, x)")
    with pytest.raises(cd.CombdiffError, match="did not converge"):
        f(np.pi / 2)


def test_a_double_root():
    assert solver("y^2 - 2 * y + x", 3)([1.0]) == pytest.approx(1, abs=1e-6)


def test_equations_with_steps_that_cannot_be_seen_into():
    f = define("def f(x: real[N], g: real -> real) = root(fn(y: real[N]) -> array(i: g(y[i])), x)")
    kepler = (lambda y: y - 0.9 * np.sin(y) - 0.01, lambda y, k: k * (1 - 0.9 * np.cos(y)))
    assert np.abs(kepler[0](f([0.5, 1.0], kepler))).max() < 1e-16
    with pytest.raises(cd.CombdiffError, match="did not converge"):
        f([0.5], (lambda y: y**2 + 1e-20, lambda y, k: 2 * k * y))
    A = np.eye(3) + np.arange(9).reshape(3, 3) / 20
    inverse = define("def f(A: real[N, N]) = root(fn(Y: real[N, N]) -> inv(Y) - A, eye(N))")
    np.testing.assert_allclose(inverse(A), np.linalg.inv(A), rtol=1e-12)
