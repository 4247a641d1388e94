"""`cd.loop` and `loop`, against the plain Python loop and finite differences."""

import pickle
import tracemalloc

import numpy as np
import pytest

import combdiff as cd

rng = np.random.default_rng(0)
X = rng.normal(size=4)
A = rng.normal(size=(4, 4)) / 2


def slope(function, x, direction, h=1e-4):
    at = [np.asarray(function(x + n * h * direction)) for n in (1, -1, 2, -2)]
    return (8 * (at[0] - at[1]) - (at[2] - at[3])) / (12 * h)


def leapfrog(x):
    def step(state, t):
        q, p = state
        p = p - 0.1 * np.sin(q) + 1e-3 * t
        return q + 0.1 * p, p

    q, p = cd.loop(step, (x, 0 * x), 30)
    return np.sum(q**2) + np.sum(p * x)


def sinkhorn(x):
    K = np.exp(-((x[:, None] - A[0]) ** 2))
    v = cd.loop(lambda v, _: 1 / (K.T @ (1 / (K @ v))), np.ones(4), 5)
    return np.sum(np.log(K @ v)) - 2 * np.sum(np.log(v))


def controlled(x):
    psi = cd.loop(lambda psi, t: psi - 0.3j * (A + x[t] * A.T) @ psi, np.eye(4)[0], len(x))
    return abs(psi[1]) ** 2


def subscripts_of_the_step(x):
    def step(y, t):
        return np.sin(y) * x[t // 3] + x[(t + 1) % 4] * x[-1 - t // 4] + (y if t % 2 == 0 else 0.5)

    return cd.loop(step, 0, 11) + cd.loop(lambda y, t: y * x[t + 1] + x[2 - t], 1.0, 3)


def writes_and_branches(x):
    def step(state, t):
        change = np.zeros(4)
        change[0] = state["y"][1] * x[0]
        change[1:] = -np.sin(state["y"][:3])
        state["y"] += 0.2 * change
        if state["y"][0] > 0.15:
            state["cost"] = state["cost"] + state["y"][2] ** 2
        return state

    return cd.loop(step, {"y": x, "cost": 0.0}, 9)["cost"] * x[1]


def moving_places(x):
    def step(state, t):
        y, seen = state
        if t > 0 and t + 1 < 4:
            y = y + x[t - 1] * x[t + 1]
        seen[t : t + 2] += np.sin(y)
        seen[t] *= np.sum(seen[t + 1 : t + 3]) + y
        seen[np.argmax(seen)] /= 2
        return y * x[t], seen

    return np.sum(cd.loop(step, (x[0], np.arange(6.0)), 4)[1] ** 2)


def nested(x):
    def outer(y, t):
        return cd.loop(lambda z, s: np.cos(z * y + s - t) * x, y, 3)

    return np.sum(cd.loop(outer, cd.loop(outer, x, 2), 3) ** 2)


def a_total_and_an_idle_state(x):
    def step(state, t):
        y, total, idle = state
        return np.tanh(A @ y), total + y * x, np.sqrt(idle)

    _, total, _ = cd.loop(step, (x, x**2, 0 * x), 6)
    return np.sum(total**3)


def no_steps(x):
    return np.sum(cd.loop(lambda y, t: np.sin(y) * x, x**3, 0))


BODIES = [leapfrog, sinkhorn, controlled, subscripts_of_the_step, writes_and_branches, nested]
BODIES += [moving_places, a_total_and_an_idle_state, no_steps]


@pytest.mark.parametrize("body", BODIES)
def test_a_loop_and_its_derivatives_follow_python(body):
    f, v = cd.function(body).options(checks="none"), rng.normal(size=4)
    gradient = f.grad("x")
    assert np.isclose(f(X), body(X))
    assert np.isclose(gradient(X) @ v, slope(body, X, v))
    assert np.allclose(f.hvp("x")(X, v), slope(gradient, X, v))
    if body in (leapfrog, controlled, nested):
        assert np.allclose(cd.loads(str(gradient))[gradient.name](X), gradient(X))
        assert r"\dots" in gradient.latex()


@pytest.mark.parametrize("body", [leapfrog, controlled])
def test_jacobians_and_tangents(body):
    f, v = cd.function(body), rng.normal(size=4)
    assert np.allclose(f.hessian("x")(X) @ v, slope(f.grad("x"), X, v))
    assert np.isclose(f.pushforward("x")(X, v), slope(body, X, v))


PROGRAM = """
def fixed(x: real[N]) = sum(loop(fn(y: real[N], t: real) -> cos(y) * x, x, 20))
def each(x: real[N]) = sum(i: loop(fn(y: real, t: real) -> cos(y) * x[i], x[i], 20))
def backwards(x: real[N]) = loop(fn(y: real, t: index(N)) -> sin(y) + x[t] * t, 1, N, -1)
def tracked(x: real[N]) =
    let (a, b) = history(fn(a: real, b: real, t: index(N)) -> (a * b + x[t], cos(a)), (1, 2), N);
    sum(i: a[i] * b[i] * x[i])
def inverted(x: real[N]) =
    sum(root(fn(z: real[N]) -> loop(fn(y: real[N], t: real) -> y + 0.1 * tanh(y), z, 3) - x, 0))
def implicit(x: real[N]) =
    sum(loop(fn(y: real[N], t: real) -> root(fn(z: real[N]) -> z + 0.1 * z^3 - y, y), x, 3))
"""


def fixed(x):
    return np.sum(cd.loop(lambda y, t: np.cos(y) * x, x, 20))


def backwards(x):
    return cd.loop(lambda y, t: np.sin(y) + x[3 - t] * (3 - t), 1, 4)


def tracked(x):
    return cd.loop(lambda s, t: (s[0] * s[1] + x[t], np.cos(s[0]), s[2] + s[0] * s[1] * x[t]), (1, 2, 0), 4)[
        2
    ]


def inverted(x):
    def forward(z):
        return cd.loop(lambda y, t: y + 0.1 * np.tanh(y), z, 3)

    return np.sum(cd.loop(lambda z, t: z - forward(z) + x, x, 50))


def implicit(x):
    return np.sum(cd.loop(lambda y, t: cd.loop(lambda z, s: y - 0.1 * z**3, y, 50), x, 3))


@pytest.mark.parametrize(
    "name, oracle",
    [("each", fixed), *((f.__name__, f) for f in (fixed, backwards, tracked, inverted, implicit))],
)
def test_loops_in_the_language(name, oracle):
    f, v = cd.loads(PROGRAM)[name], rng.normal(size=4)
    assert np.isclose(f(X), oracle(X))
    assert np.isclose(f.grad("x")(X) @ v, slope(oracle, X, v))
    assert np.allclose(pickle.loads(pickle.dumps(f.hvp("x")))(X, v), slope(f.grad("x"), X, v))


def test_equal_and_unequal_loops():
    text = "def {}(x: real[N]) = sum(loop(fn(y: real[N], t: real) -> {}, x, {}))\n"
    cases = [
        ("f", "cos(y) * x", 5),
        ("same", "x * cos(-y)", 5),
        ("longer", "cos(y) * x", 6),
        ("other", "cos(x) * y", 5),
    ]
    program = cd.loads("".join(text.format(*case) for case in cases))
    assert [program.f.equals(program[name]) for name, *_ in cases] == [True, True, False, False]


def test_checkpoints_give_the_same_derivatives_in_less_memory():
    f = cd.loads("def f(x: real[N]) = sum(loop(fn(y: real[N], t: real) -> y + sin(y * x) / 900, x, 900))").f
    x, v = rng.normal(size=(2, 300))
    for derivative, arguments in ((f.grad("x"), [x]), (f.hvp("x"), [x, v])):
        limited = derivative.options(memory_limit=10**6)
        assert np.allclose(limited(*arguments), derivative(*arguments), 1e-10, 0)
        tracemalloc.start()
        limited(*arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 900 * x.nbytes / 2


@pytest.mark.parametrize("library", ["numpy", "torch", "jax", "dask"])
def test_loops_on_other_libraries_and_in_modules(library):
    gradient = cd.function(controlled).grad("x")
    expected, module = (
        gradient(X),
        pytest.importorskip({"jax": "jax.numpy", "dask": "dask.array"}.get(library, library)),
    )
    assert np.allclose(np.asarray(gradient(module.asarray(X))), expected, atol=1e-5)
    if library != "dask":
        exec(gradient.source(library), scope := {})
        assert np.allclose(np.asarray(scope[gradient.name](module.asarray(X))), expected, atol=1e-5)


def appends(x):
    seen = []
    cd.loop(lambda y, t: seen.append(y) or y * x, x, 3)
    return sum(seen)


def writes_outside(x):
    count = np.zeros(1)

    def step(y, t):
        count[0] += 1
        return y * count[0]

    return cd.loop(step, x, 3)


def draws(x):
    noise = np.random.default_rng(0)
    return cd.loop(lambda y, t: y + noise.normal(), x, 3)


def searches(x):
    def step(y, t):
        while y[0] > 1:
            y = y / 2
        return y

    return cd.loop(step, x, 3)


@pytest.mark.parametrize(
    "body, message",
    [
        *((body, "from outside it") for body in (appends, writes_outside, draws)),
        (searches, "cannot depend on the state"),
        (lambda x: cd.loop(lambda y, t: y[1:], x, 2), "start with the final shape"),
        (lambda x: cd.loop(lambda y, t: (y, y), x, 2), "of the same form"),
        (lambda x: cd.loop(lambda y, t: y + x[t], 0.0, 5), "out of range"),
        (lambda x: cd.loop(lambda y, t: y, x, 2.0), "whole number"),
    ],
)
def test_steps_that_cannot_be_traced_once_are_refused(body, message):
    with pytest.raises(cd.CombdiffError, match=message):
        cd.function(body).options(checks="none")(X)


@pytest.mark.parametrize(
    "call, message",
    [
        ("loop(fn(y: real[N]) -> y, x, 3)", "and then the step"),
        ("loop(fn(y: real[N], t: real) -> sum(y), x, 3)", "returns a scalar"),
        ("loop(fn(y: real[N], t: real) -> 1j * y, x, 3)", "needs a real value"),
        ("loop(fn(y: real[N], t: real) -> y, x, sum(x))", "whole number of steps"),
    ],
)
def test_mistakes_in_the_language(call, message):
    with pytest.raises(cd.CombdiffError, match=message):
        cd.loads(f"def f(x: real[N]) = {call}")
