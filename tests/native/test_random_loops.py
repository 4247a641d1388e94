"""Random NumPy objectives on arrays that fill several vectors and tiles. COMBDIFF_SEEDS=0:5000 draws more.

The value is checked against the objective itself, and the gradient against the plan without loops.
"""

import os
import random

import numpy as np
import pytest
from loop_settings import use_loops_everywhere, use_no_loops
from scipy import special

import combdiff as cd
from combdiff.native import halos, selection

SEEDS = range(*map(int, os.environ.get("COMBDIFF_SEEDS", "0:16").split(":")))

# Each keeps the shape (n, m) of its arguments a and b. `rows` is a table of n row numbers.
SAME_SHAPE = [
    "{a} * {b}",
    "{a} - 2 * {b}",
    "{a} / (2 + np.abs({b}) ** 2)",
    "np.sin({a} / 3)",
    "np.exp(-np.abs({a}) ** 2)",
    "np.where({b}.real > 0.1, {a}, 0.5 * {b})",
    "np.roll({a}, {shift}, {axis}) - {b}",
    "np.roll(np.tanh({a}.real - np.roll({a}.real, {shift}, {axis})), 1, {axis})",
    "{a}[::-1] * {b}",
    "{a}[:, ::-1] + {b}",
    "{a}[rows] * {b}",
    "{a} - {b}.mean({axis}, keepdims=True)",
    "{a} * np.max({b}.real, axis={axis}, keepdims=True)",
    "{a} * {b}[1] + {b}[:, :1]",
    "np.concatenate([{a}[2:], {b}[:2]])",
    "np.concatenate([{a}[:, 1:] - {a}[:, :-1], {b}[:, :1]], axis=1)",
    "np.pad({a}[1:-1], ((1, 1), (0, 0))) + {b}",
    "np.triu({a}, {shift}) + {b}",
    "np.tanh(({a} @ {b}.T).real / 9) @ {a} / 9",
    "np.cumsum({a}, {axis}) / 9",
    "np.cumprod(1 + np.sin({a}[::-1].real) / 9, {axis}) + np.maximum.accumulate({b}.real, {axis})",
    "{a} @ np.sin({a}.T @ {b} / 99) / 9",
    "special.softmax({a}.real @ {b}.real.T / 9, {axis}) @ {b}",
    "{a} + np.eye(*x.shape) * {b}",
    "np.sum(np.exp(-np.abs({a}[:, None] - {b}[None]) ** 2), axis=1) / 9",
]
ENDINGS = [
    "np.sum({a} * {b})",
    "np.sum({a}[1:] * {b}[:-1])",
    "np.sum(np.sin({a})[np.arange(len(x)), rows % x.shape[1]])",
    "np.sum(special.logsumexp({a}.real @ {b}.real.T / 9, {axis}))",
    "np.sum(np.sqrt(1 + np.abs({a}[1:, :-1] - {a}[:-1, :-1]) ** 2 + np.abs({a}[:-1, 1:] - {b}[1:, 1:]) ** 2))",
    "np.sum({a}[::2, 1:] ** 2)",
    "np.sum(np.sum({a}, axis={axis}) ** 2) / 9",
    "np.sum(np.min({a}.real, axis={axis}))",
    "np.sum(1 / (1 + np.sum(np.abs({a}[:, None] - {a}[None]) ** 2, axis=-1))) / 9",
    "np.sum(np.triu(np.cos(np.sum({a}[:, None].real - {a}[None].real, axis=-1)), 1)) / 9",
    "np.sum(np.tril({a}[:, :1] * np.sin({b}[:, 1].real), {shift})) / 9",
    "np.sum(np.abs({a}[rows] - {b}[rows[::-1]]) ** 2)",
]


def random_objective(pick):
    names, lines = ["x", "x", "y"], []

    def filled(template):
        a, b = names[-1] if pick.random() < 0.7 else pick.choice(names), pick.choice(names)
        return template.format(a=a, b=b, axis=pick.randrange(2), shift=pick.choice([-3, -1, 1, 2]))

    for number in range(pick.randint(1, 4)):
        lines.append(f"v{number} = {filled(pick.choice(SAME_SHAPE))}")
        names.append(f"v{number}")
    lines.append(f"return np.real({' + '.join(map(filled, pick.sample(ENDINGS, 2)))})")
    text = "def f(x, y, rows):\n" + "".join(f"    {line}\n" for line in lines)
    print(text)
    exec(text, scope := {"np": np, "special": special})
    return scope["f"]


@pytest.mark.parametrize("seed", SEEDS)
def test_loops_agree_with_numpy(seed, monkeypatch):
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    objective = random_objective(pick)
    shape = pick.choice([5, 16, 37, 64, 101]), pick.choice([2, 3, 6, 16, 35, 70])
    shape = (shape[0],) * 2 if seed % 5 == 4 else shape
    dtype = pick.choice([np.float64, np.float64, np.float32, np.complex128])
    x, y = (rng.normal(size=(2, *shape, 2)) @ [1, 1j if dtype is np.complex128 else 0]).astype(dtype)
    arguments = x, pick.choice([y, np.asfortranarray(y)]), rng.integers(shape[0], size=shape[0])
    use_no_loops(monkeypatch)
    _, want = cd.function(objective).value_and_grad("x")(*arguments)
    use_loops_everywhere(monkeypatch, vector_bytes=pick.choice([32, 64]))
    if seed % 3 == 0:
        monkeypatch.setattr(selection, "vast_bytes", lambda *_: x.nbytes // (1 + seed % 2) + 1)
    value, gradient = cd.function(objective).value_and_grad("x")(*arguments)
    tolerance = 3000 * np.finfo(dtype).eps
    assert gradient.dtype == want.dtype
    np.testing.assert_allclose(value, objective(*arguments), rtol=tolerance, atol=tolerance * x.size)
    np.testing.assert_allclose(gradient, want, rtol=0, atol=tolerance * max(np.nanmax(np.abs(want)), 1))


def test_an_interior_as_long_as_another_axis(monkeypatch):
    def body(x):
        return np.sin(x + np.eye(*x.shape) * x[0]).T * x[:, 0]

    use_loops_everywhere(monkeypatch)
    x = np.random.default_rng(0).normal(size=(37, 70))
    np.testing.assert_allclose(cd.function(body)(x), body(x), atol=1e-14)


def bent(x):
    bond = x[1:] - x[:-1]
    unit = bond / np.sqrt(1 + bond**2)
    return np.sum(np.exp(unit[1:] * unit[:-1])) + np.sum(np.log(2 + unit))


def wound(x):
    link = np.sin(x - np.roll(x, 1, 0))
    return np.sum(np.exp(link * np.roll(link, -2, 0)))


@pytest.mark.parametrize(
    "body, shape", [(bent, (1003,)), (bent, (61, 19)), (wound, (1003,)), (wound, (61, 19))]
)
def test_stencils_in_overlapping_tiles(body, shape, monkeypatch):
    x, widened, widen = np.random.default_rng(0).normal(size=shape), [], halos._widened
    _, want = cd.function(body).value_and_grad("x")(x)
    use_loops_everywhere(monkeypatch)
    monkeypatch.setattr(halos, "_widened", lambda *args: widened.append(args) or widen(*args))
    value, gradient = cd.function(body).value_and_grad("x")(x)
    assert widened
    np.testing.assert_allclose(value, body(x), rtol=1e-13)
    np.testing.assert_allclose(gradient, want, atol=1e-13)
