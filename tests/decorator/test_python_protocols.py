"""Code that Python's syntax reaches by itself, and handlers, against the plain body."""

import functools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import combdiff as cd


@dataclass
class Pair:
    a: float
    b: float

    def __post_init__(self):
        self.length = math.hypot(self.a, self.b)

    def __add__(self, other):
        return Pair(float(self.a + other.a), self.b + other.b)

    def __rmul__(self, scale):
        return Pair(float(scale) * self.a, scale * self.b)

    def __getitem__(self, place):
        return self.array[place]

    def __setitem__(self, place, value):
        self.a, self.b = (float(value), self.b) if place == 0 else (self.a, float(value))

    @property
    def array(self):
        return np.array([self.a, self.b], float)

    @array.setter
    def array(self, values):
        self.a, self.b = np.asarray(values)

    @functools.cached_property
    def weight(self):
        return math.exp(self.a)


def operators_and_properties(x):
    pair = Pair(x[0], x[1]) + 2 * Pair(x[2], 1)
    pair += Pair(x[3], 0)
    first = pair.length * pair.weight * pair[1]
    pair.array = x[2:]
    pair[0] = x[0] ** 2
    return first + pair.array @ x[:2] + pair.weight


@functools.singledispatch
def by_class(value):
    return 0


@by_class.register
def _(value: np.ndarray):
    return np.sum(value**2)


def classes(x):
    match x:
        case np.ndarray():
            return by_class(x) * (2 if x.__class__ is np.ndarray else 3) + np.asarray(x)[0]
    return 0


@functools.cache
def remembered(value):
    return math.sin(value)


def containers_and_keys(x):
    window = deque(x, maxlen=3)
    return np.sum(window) * remembered(x[0]) + max(x, key=math.cos)


def a_new_shape(x):
    y = x**2
    y.shape = 2, 2
    return y[0] @ y[1]


def division_by_zero(x):
    try:
        return 1 / float(max(x[0], 0))
    except ZeroDivisionError:
        return x[1] ** 2


def floating_point_errors(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sum(np.sqrt(x + 1))
    except FloatingPointError:
        return x[1] ** 2


def a_failed_factorisation(x):
    try:
        return np.sum(np.linalg.cholesky(np.diag(x + 1) + 0.1))
    except np.linalg.LinAlgError:
        return 1e3 + x[1] ** 2


@pytest.mark.parametrize(
    "body",
    [operators_and_properties, classes, containers_and_keys, a_new_shape]
    + [division_by_zero, floating_point_errors, a_failed_factorisation],
)
def test_every_call_follows_python(body):
    function, step = cd.function(body).options(checks="none").value_and_grad("x"), 1e-6 * np.cos(np.arange(4))
    for sign in (1, -1, 1):
        x = sign * np.array([0.3, 0.8, -0.4, 1.7])
        value, gradient = function(x)
        assert_allclose(value, body(x))
        assert_allclose(gradient @ step, (body(x + step) - body(x - step)) / 2, rtol=1e-5)
