"""Code as people write it. Plain Python is the oracle, with and without the source text at hand."""

import cmath
import functools
import inspect
import math
import operator

import numpy as np
import pytest
import scipy.optimize
from numpy import asarray
from numpy.testing import assert_allclose

import combdiff as cd

rng = np.random.default_rng(0)
TABLE, BUFFER = rng.normal(size=(6, 6)), np.ones(6)
BODIES = []


def habit(body):
    BODIES.append(body)
    return body


@habit
def elements_and_slices(x):
    r = np.empty(len(x) + 1)
    r[0], r[-1] = x[0] - 1, x[-1]
    r[1:-1] = 10 * (x[1:] - x[:-1] ** 2)
    r[::2] *= 2
    r[:0:-1] += x
    return r @ np.arange(len(r))


@habit
def complex_matrix(x):
    H = np.zeros((4, 4), dtype=complex)
    for i in range(3):
        H[i, i + 1] = cmath.exp(1j * x[i])
        H[i][i] += x[i]
    H += H.conj().T
    H.imag[0] = x[:4]
    return np.trace(H @ H @ TABLE[:4, :4]).real


@habit
def views_write_through(x):
    y = x.copy()
    inner, grid, copied = y[1:-1], y.reshape(2, 3), y.reshape(2, 3).T.ravel()
    inner *= x[:4]
    grid.T[0] = x[:2] ** 2
    copied[1] = 7
    y[-2] = 3
    return inner @ inner + np.sum(grid * TABLE[:2, :3]) + copied @ x


@habit
def aliases_of_a_numpy_array(x):
    y = z = np.zeros((2, 6))
    rows, last = [y[0], y[1]], y[1, ::-1]
    y += x
    last[:2] = 5
    z.flat[0] = x[1] ** 2
    return np.sum(np.array(rows) ** 2) + z[1].dot(x)


@habit
def integer_arrays(x):
    y = np.ones(4)
    y[[0, 2, 2]] += x[:3]
    np.add.at(y, [0, 3, 3, 1, 0, 3], x**2)
    np.multiply.at(y, [1, 1], x[0])
    np.put(y, [2], x[5])
    return np.sum(np.sin(y)) + np.bincount([0, 1, 1, 0, 2, 0], x) @ x[:3]


@habit
def out_and_diagonals(x):
    A = np.outer(x, x)
    np.fill_diagonal(A, 2.0)
    np.exp(A[0], out=A[1])
    np.multiply(x, 3, BUFFER)
    ratio = np.divide(1, x, out=np.zeros(6), where=x > 0)
    return np.sum(A * TABLE) + BUFFER @ ratio + BUFFER[0]


@habit
def its_own_argument(x):
    x[0] = 2 * x[1]
    x **= 2
    return x @ TABLE[0]


@habit
def integers_truncate(x):
    counts = np.zeros(2, int)
    counts[0] = 3 * x[0]
    return counts[0] * x[1] + round(x[2]) * x[3] + math.floor(x[4]) * x[int(abs(x[5])) % 6]


@habit
def computed_subscripts(x):
    knots = np.linspace(-2, 2, 5)
    cells = np.searchsorted(knots, x) - 1
    y = x.copy()
    y.sort()
    return (
        TABLE[0][cells] @ (x - knots[cells]) ** 2 + x[np.argmax(x[:3])] * y[1] + x[np.digitize(x[0], knots)]
    )


@habit
def masks(x):
    y, is_large = x**2, abs(x) > 0.2
    y[x < 0] = 0.5
    y[is_large] += np.log(abs(x[is_large]))
    rows = np.outer(x, x)[is_large]
    return y @ x + np.mean(x[is_large] ** 2) + np.linalg.norm(rows, axis=1).sum() / len(rows)


@habit
def selections_whose_length_counts(x):
    chosen = x[x > x.mean()]
    (places,) = np.where(x < x.mean())
    return chosen[0] * np.sum(np.diff(chosen)) + x[places[-1]] ** 2


@habit
def branches_in_a_loop(x):
    total, count, terms, y = 0.0, 0, [], np.zeros(6)
    for n, value in enumerate(x):
        if value < -1:
            continue
        if 0 < value < 0.5 or not value < 1:
            total += math.log(value)
            y[n] = 1
        elif value > 0:
            count += 1
        else:
            y[n] = value**2
    for value in x[:2]:
        if value > 0:
            terms.append(value**2)
        else:
            terms.append(-value)
    return total + count * x[0] + y @ x + sum(terms) + max(x[0], x[1], 0) ** 2 + min(x)


def ramp(value):
    if value < 0:
        return 0.0
    if value > 1:
        return value - 0.5
    return value**2 / 2


@habit
def early_returns(x):
    if x[0] > 0 and x[1] > 0:
        return math.sqrt(x[0] * x[1])
    return sum(map(ramp, x)) + np.vectorize(ramp)(x[:2])[1] + (x[2] if x[2] > 0 else x[3] ** 2)


@habit
def arms_that_cannot_be_merged(x):
    y, z = x**2, x**3
    if x[0] > 0:
        part, function, target = x[:2], np.sin, y
    else:
        part, function, target = x[1:], np.cos, z
    target[0] = 1
    if x[1] > 100:
        raise ValueError
    return np.sum(function(part)) + y @ z


@habit
def iterations(x):
    a = root = 1 + x @ x
    while abs(root * root - a) > 1e-12 * a:
        root = (root + a / root) / 2
    for value in x:
        if value < 0:
            break
        root += value**2
    return root


@habit
def handlers(x):
    try:
        return math.log(x[0]) * x[1]
    except ValueError:
        return x[2] ** 2


class Base:
    scale = 2.0

    def energy(self, x):
        x = np.asarray(x, dtype=float)
        return self.scale * np.sum(x**2) if isinstance(x, np.ndarray) and not np.isscalar(x) else 0.0


class Model(Base):
    def __init__(self, shift):
        self.__shift = np.atleast_1d(shift)

    def __call__(self, x, *args, **named):
        self.last = super().energy(x - self.__shift)
        return float(self.last)


MODEL = Model(0.5)


@habit
def methods(x):
    return MODEL(x) + Model(x[0])(np.array([x[1], 2])) + functools.partial(MODEL.energy, asarray(x))()


@habit
def libraries(x):
    import scipy.special as special

    steps = np.r_[x[0], np.ediff1d(x), 1.0] @ np.insert(x, 2, 1.0) + np.delete(x, 1) @ x[1:]
    pieces = np.select([x < -1, x < 0], [x, x**2], 1) + np.piecewise(x, [x < 0], [np.sin, lambda y: y**3])
    product = functools.reduce(operator.mul, x[:3].tolist()) + math.hypot(x[0], x[1]) + math.fsum(x)
    return scipy.optimize.rosen(x) + TABLE.dot(x) @ pieces + special.softmax(x)[0] + steps + product


@habit
def seeded_draws(x):
    return np.random.default_rng(3).normal(size=6) @ x**2


def without_source(body):
    names = dict(globals())
    exec("\n".join(map(inspect.getsource, (ramp, Base, Model))) + "\nMODEL = Model(0.5)", names)
    exec(inspect.getsource(body).replace("@habit", ""), names)
    return names[body.__name__]


SOURCELESS = [aliases_of_a_numpy_array, out_and_diagonals, early_returns, methods, seeded_draws]


@pytest.mark.parametrize(
    "body, has_source", [*((x, True) for x in BODIES), *((x, False) for x in SOURCELESS)]
)
def test_the_trace_follows_python(body, has_source):
    function = cd.function(body if has_source else without_source(body)).options(checks="none")
    draws = np.random.default_rng(1)
    for sign in (1, -1) if has_source else (1,):
        x, step = sign * np.array([0.3, 0.8, -1.3, 1.7, -0.1, 0.6]), 1e-6 * draws.normal(size=6)
        before, BUFFER[:] = x.copy(), 1
        value, gradient = function.value_and_grad("x")(x)
        assert np.array_equal(x, before) and np.all(BUFFER == 1)
        assert_allclose(value, body(x.copy()))
        assert_allclose(gradient @ step, (body(x + step) - body(x - step)) / 2, rtol=1e-6)
