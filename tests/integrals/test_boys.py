import numpy as np
import pytest

import combdiff as cd

mpmath = pytest.importorskip("mpmath")

PROGRAM = cd.loads("""
def values(n: real, x: real[N]) = boys(n, x)
def ladder(x: real, w: real[N]) = array(n in N: w[n] * boys(n, x))
def second(x: real) = boys(2, x)
def third_derivative = grad(grad(grad(second, x), x), x)
def by_hand(x: real) = -boys(5, x)
""")


def exact(n, x):
    with mpmath.workdps(40):
        return float(mpmath.hyp1f1(n + 0.5, n + 1.5, -mpmath.mpf(float(x))) / (2 * n + 1))


@pytest.mark.parametrize("n", [0, 1, 2, 5, 12, 24, 60, 150])
def test_relative_error(n):
    rng = np.random.default_rng(n)
    x = np.array([0, 1e-300, -0.3, -20, *np.logspace(-12, 18, 61), *rng.uniform(0, 60 + 2 * n, 120)])
    np.testing.assert_allclose(PROGRAM.values(n, x), [exact(n, each) for each in x], rtol=1e-13, atol=1e-290)


def test_the_ends_of_the_range():
    got = PROGRAM.values(0, np.array([1e300, np.inf, np.nan]))
    np.testing.assert_allclose(got, [np.sqrt(np.pi) / 2 * 1e-150, 0, np.nan], rtol=1e-14)


def test_the_order_may_be_an_index():
    np.testing.assert_allclose(PROGRAM.ladder(3.0, np.ones(4)), [exact(n, 3) for n in range(4)], rtol=1e-13)


def test_derivatives_raise_the_order():
    assert PROGRAM.third_derivative.equals(PROGRAM.by_hand)
    assert not PROGRAM.second.grad("x").equals(PROGRAM.by_hand)
    slope = (exact(2, 1.5 + 1e-5) - exact(2, 1.5 - 1e-5)) / 2e-5
    assert PROGRAM.second.grad("x")(1.5) == pytest.approx(slope, rel=1e-8)


def test_generated_code_stands_alone():
    scope = {}
    exec(PROGRAM.second.source(), scope)
    assert scope["second"](7.0) == pytest.approx(exact(2, 7), rel=1e-13)


@pytest.mark.parametrize("order", [-1, 0.5, np.nan])
def test_bad_orders_are_refused(order):
    with pytest.raises(cd.CombdiffError, match="order of `boys`"):
        PROGRAM.values(order, np.ones(2))


def test_the_order_has_no_derivative():
    with pytest.raises(cd.CombdiffError, match="no derivative"):
        PROGRAM.values.jacobian("n")
