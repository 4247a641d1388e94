"""Whole loops in one kernel, against the plain Python loop and finite differences."""

import numpy as np
import pytest
from loop_settings import use_loops_everywhere

import combdiff as cd
from combdiff.blaserize import lowering
from combdiff.native import machine, threads
from combdiff.native.kernel import NativeKernel

pytestmark = pytest.mark.skipif(not machine.is_available(), reason="loops cannot be compiled here")
rng = np.random.default_rng(0)
X, DIRECTION = rng.normal(size=(2, 37))


def exchanging(x):
    q, p, _ = cd.loop(lambda s, t: (s[1], s[0] + 0.1 * np.sin(np.roll(s[1], 1)), t * x), (x, x**2, x), 23)
    return np.sum(q * np.cos(p))


def driven(x):
    def step(psi, t):
        return psi * np.exp(0.3j * x[t] * np.arange(2)) + 0.1 * x[(t + 1) % len(x)] * psi[::-1]

    return np.abs(cd.loop(step, np.ones(2) + 0j, len(x))[0]) ** 2


def scaling(x):
    K = np.exp(-((x[:, None] - x[:20] ** 2) ** 2))
    return np.sum(np.log(cd.loop(lambda v, _: 1 / (K.T @ (1 / (1 + K @ v))), np.ones(20), 7)))


def filtered(x):
    def step(P, t):
        return np.linalg.inv(P + np.eye(2) * x[t] ** 2) + np.array([[1.0, 0.2], [0.1, 1.0]])

    return np.linalg.det(cd.loop(step, np.eye(2), len(x)))


def partly_numpy(x):
    return np.sum(cd.loop(lambda y, t: np.sin(y) + np.fft.fft(y * x).real / 40, x, 9) * x)


def slope(function, h=1e-4):
    at = [np.asarray(function(X + n * h * DIRECTION)) for n in (1, -1, 2, -2)]
    return (8 * (at[0] - at[1]) - (at[2] - at[3])) / (12 * h)


@pytest.mark.parametrize(
    "body, most_bytes",
    [
        (exchanging, 10**8),
        (exchanging, 0),
        (driven, 0),
        (scaling, 10**8),
        (filtered, 10**8),
        (partly_numpy, 0),
    ],
)
def test_loops_follow_python(body, most_bytes, monkeypatch):
    use_loops_everywhere(monkeypatch)
    monkeypatch.setattr(lowering, "_MOST_KEPT_BYTES", most_bytes)
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    repeated, repeat = [], NativeKernel.repeat
    monkeypatch.setattr(NativeKernel, "repeat", lambda *args: repeated.append(repeat(*args)))
    function = cd.function(body).options(checks="none")
    value, gradient = (both := function.value_and_grad("x"))(X)
    assert bool(repeated) == (body is not partly_numpy)
    np.testing.assert_allclose(value, body(X), rtol=1e-11)
    np.testing.assert_allclose(gradient @ DIRECTION, slope(body), rtol=1e-6)
    if body is exchanging:
        np.testing.assert_allclose(function.hvp("x")(X, DIRECTION), slope(lambda x: both(x)[1]), 1e-6, 1e-6)


def test_a_history_and_a_singular_step(monkeypatch):
    use_loops_everywhere(monkeypatch)
    program = cd.loads("""
        def powers(x: real[N]) = history(fn(y: real[N], t: real) -> y * x, x, 6, -1)
        def inverses(A: real[2, 2]) = loop(fn(B: real[2, 2], t: real) -> inv(B) * (3 - t), A, 9)
    """)
    np.testing.assert_allclose(program.powers(X), X ** np.arange(6, 0, -1)[:, None])
    with pytest.raises(cd.CombdiffError, match="singular"):
        program.inverses(np.eye(2))
