"""Careful arithmetic stays careful, idioms get their stable forms, and zeros and ties have their conventions."""

import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import define
from scipy import special

import combdiff as cd
from combdiff.ir import node, terms

single, double = np.float32, np.float64
NAN, INF = np.nan, np.inf


def recurrence(x):
    p = np.exp(-x)
    for k in range(1, 150):
        p = p * x / k
    return p


def softmax(x):
    return np.exp(x) / np.sum(np.exp(x))


@pytest.mark.parametrize(
    ("body", "arguments"),
    [
        (lambda x: np.log(1 - x + 1e-9), [single([1, 0.25])]),
        (lambda x: np.log(1 - np.sum(x) + 1e-9), [single([0.75, 0.25])]),
        (lambda x: np.sqrt(1 - (x / 0.7) ** 2), [double([0.7, -0.7, 0.1])]),
        (lambda x, y: (x / y) ** 4, [single([3e-12]), single([1e-12])]),
        (lambda x: 1e-30 * x * x * 1e-25 * x, [single([1e15])]),
        (lambda x, y: x / 2 + y / 2, [single([3e38]), single([3e38])]),
        (lambda x, y: (x + y) - x - y, [double([1e17]), double([3])]),
        (lambda x, y: 1 / (y - x) + 1 / (x - y), [double([2]), double([2])]),
        (lambda x: np.exp(x) * np.exp(-2 * x), [double([300])]),
        (lambda x: 1.0 * (x / x.max(1, keepdims=True) == 1), [np.random.default_rng(0).random((99, 3))]),
        (lambda A, x: (A - np.diag(np.diag(A))) @ x, [0.5 + 1e20 * np.eye(2), double([1, 2])]),
        (lambda m, r: np.sum(6.67e-11 * m[:, None] * m / r), [single([2e22, 6e20]), single([1e11, 2e11])]),
        (recurrence, [double([140, 160])]),
        (lambda x: x - x, [double([INF, 1, NAN])]),
        (lambda x: 0 * x, [double([INF, 1, NAN])]),
        (lambda x: np.sqrt(x) ** 2 + np.exp(np.log(x)), [double([-1, 4])]),
        (lambda x, y: x * (y > 0), [double([NAN, INF, 2]), double([-1, -1, 1])]),
        (lambda x, y: np.sum(x * (y > 0)), [double([NAN, 2]), double([-1, 1])]),
        (lambda x, y: np.where(y > 0, y, 0) * x, [double([NAN, INF, 2]), double([-1, -1, 1])]),
    ],
)
def test_values_are_those_of_numpy(body, arguments):
    with np.errstate(all="ignore"):
        want = body(*arguments)
        assert_allclose(cd.function(body)(*arguments), want, rtol=20 * np.finfo(want.dtype).eps)


def test_a_pickle_keeps_the_arithmetic_and_the_formula():
    f = define("def f(p: real[N]) = sum(log(1 - p + 1e-9)) + norm(p - 1)").grad("p")
    copy = pickle.loads(pickle.dumps(f))
    assert_allclose(copy(single([1, 1])), [-1e9, -1e9], rtol=1e-6)
    assert str(copy) == str(f)


def test_quotient_rule_does_not_square_the_denominator():
    gradient = cd.function(lambda x, y: np.sum(y / x)).grad("x")
    assert_allclose(gradient(single([1e25, 1e-25]), single([1e30, 1e-30])), [-1e-20, -1e20], rtol=1e-6)


def test_a_derivative_inside_a_program_keeps_the_arithmetic():
    program = cd.loads("def f(p: real) = log(1 - p + 1e-9)  def g(p: real) = 2 * grad(f, p)(p)")
    assert_allclose(program.g(single(1)), -2e9, rtol=1e-6)


FAR = double([-900, -30, 0, 30, 900])
P, Q = special.expit(FAR), special.expit(-FAR)


@pytest.mark.parametrize(
    ("body", "value", "slope", "curvature"),
    [
        (lambda x: 1 / (1 + np.exp(-x)), P, P * Q, P * Q * (Q - P)),
        (lambda x: 3 * np.exp(x) / (np.exp(x) + 1), 3 * P, 3 * P * Q, 3 * P * Q * (Q - P)),
        (lambda x: (np.exp(x) + 1) ** -1, Q, -P * Q, P * Q * (P - Q)),
        (lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, P * Q, P * Q * (Q - P), P * Q * (1 - 6 * P * Q)),
        (lambda x: np.log(1 + np.exp(x)), np.logaddexp(0, FAR), P, P * Q),
        (lambda x: np.log1p(np.exp(x)), np.logaddexp(0, FAR), P, P * Q),
        (lambda x: -np.log(1 - 1 / (1 + np.exp(-x))), np.logaddexp(0, FAR), P, P * Q),
        (lambda x: np.log(np.exp(2 * x) + np.exp(x)), np.logaddexp(2 * FAR, FAR), 1 + P, P * Q),
        (lambda x: np.log(np.cosh(x)), np.logaddexp(FAR, -FAR) - np.log(2), np.tanh(FAR), FAR == 0),
        (lambda x: np.log(2 * np.cosh(x)), np.logaddexp(FAR, -FAR), np.tanh(FAR), FAR == 0),
        (lambda x: 6 / (2 + 2 * np.exp(-x)), 3 * P, 3 * P * Q, 3 * P * Q * (Q - P)),
        (lambda x: np.sinh(x) / np.cosh(x), np.tanh(FAR), FAR == 0, 0 * FAR),
    ],
)
def test_elementwise_idioms(body, value, slope, curvature):
    total = cd.function(lambda x: np.sum(body(x)))
    assert_allclose(cd.function(lambda x: body(x))(FAR), value, rtol=1e-12)
    assert_allclose(total.grad("x")(FAR), slope, rtol=1e-12, atol=1e-24)
    assert_allclose(total.hvp("x")(FAR, np.ones(5)), curvature, rtol=1e-12, atol=1e-24)


@pytest.mark.parametrize("axis", [0, 1, None])
def test_idioms_along_an_axis(axis):
    x, weights = 1000 + np.arange(6.0).reshape(2, 3) ** 1.5, np.cos(np.arange(6.0)).reshape(2, 3)
    p = special.softmax(x, axis)
    along = {"axis": axis, "keepdims": True}
    written = cd.function(lambda x: np.exp(x) / np.exp(x).sum(**along))
    assert_allclose(written(x), p)
    assert_allclose(written.pullback("x")(x, weights), p * (weights - np.sum(p * weights, **along)))
    assert_allclose(cd.function(lambda x: np.log(np.exp(x) / np.exp(x).sum(**along)))(x), np.log(p))
    mean = cd.function(lambda x: np.sum(np.log(np.mean(np.exp(x), axis))))
    assert_allclose(mean.grad("x")(x), p)


@pytest.mark.parametrize(
    ("body", "oracle"),
    [
        (lambda x: np.log(np.exp(x[0]) + np.exp(x[1]) + np.exp(x[2])), special.logsumexp),
        (lambda x: np.log(1 + np.sum(np.exp(x))), lambda x: special.logsumexp([0, *x])),
        (lambda x: np.log(3 + 2 * np.exp(x)), lambda x: np.logaddexp(np.log(3), x + np.log(2))),
        (lambda x: np.exp(x[1]) / np.sum(np.exp(x)), lambda x: special.softmax(x)[1]),
        (lambda x: np.exp(x) * (1 / np.sum(np.exp(x))), special.softmax),
        (lambda x: softmax(np.tri(3) @ x / 2), lambda x: special.softmax(np.cumsum(x) / 2)),
    ],
)
def test_other_spellings_of_idioms(body, oracle):
    for x in (double([900, 901, 1]), double([0.3, -1, 1])):
        assert_allclose(cd.function(body)(x), oracle(x))


def test_a_mask_in_a_derivative_covers_its_whole_product():
    assert cd.function(lambda x, p: x**p).hessian("x")(0.0, 1.0) == 0
    assert cd.function(lambda x, y: np.hypot(x, y) + special.xlogy(y, x)).grad("x")(0.0, 0.0) == 0


def test_what_only_resembles_an_idiom_keeps_its_meaning():
    x = np.cos(np.arange(9.0)).reshape(3, 3)
    for body in (
        lambda x: np.exp(x) / np.exp(x).sum(1),
        lambda x: np.exp(x) / np.exp(2 * x).sum(),
        lambda x: np.exp(x) / np.exp(x[1:]).sum(),
        lambda x: np.exp(x) / (2 - np.exp(x)) + 1 / (np.exp(x) + np.exp(x.T)),
        lambda x: np.exp(x - x.max(0)) / np.exp(x - x.max(0)).sum(1, keepdims=True),
        lambda x: np.log(np.sum(np.triu(np.exp(x)))) + np.log(3 - np.exp(x)) + np.log(2 * np.cosh(x)),
    ):
        assert_allclose(cd.function(body)(x), body(x))


ORIGIN = np.zeros(2)


@pytest.mark.parametrize(
    "body",
    [
        lambda x: np.linalg.norm(x),
        lambda x: np.sqrt(x @ x),
        lambda x: np.sqrt(x[0] * x[0] + 3 * x[1] ** 2),
        lambda x: np.sqrt(np.sum(double([2, 5]) * x * x) / 7),
        lambda x: np.sqrt(x @ double([[2, 1], [1, 3]]) @ x),
        lambda x: np.sum(np.abs(x) ** 3) ** (1 / 3),
        lambda x: np.sqrt(np.sum(np.sin(x) ** 2)),
        lambda x: np.std(x + 0.25),
        lambda x: np.sum(np.linalg.norm(x) * x),
        lambda x: np.sum(np.sqrt(np.maximum(x - 1, 0))),
        lambda x: np.sum(np.clip(np.log(x), -3, 3)),
    ],
)
def test_slope_is_zero_at_the_origin(body):
    with np.errstate(divide="ignore"):
        assert_array_equal(cd.function(body).grad("x")(ORIGIN), ORIGIN)


@pytest.mark.parametrize(
    ("body", "x"),
    [
        (lambda x: np.sum(np.cos(np.sqrt(x))), ORIGIN),
        (lambda x: np.sqrt(x[0] * x[1]), double([0, 1])),
        (lambda x: np.sum(x**2) ** 0.25, ORIGIN),
        (lambda x: np.sqrt(x[0] ** 2 - x[1] ** 2), double([1, 1])),
        (lambda x: np.sqrt(x @ double([[1, 0], [0, -1]]) @ x), double([1, 1])),
        (lambda x: np.sqrt(x[0] * x[1] ** 2), double([0, 1])),
    ],
)
def test_no_zero_is_guessed(body, x):
    with np.errstate(all="ignore"):
        assert not np.isfinite(cd.function(body).grad("x")(x)[0])


@pytest.mark.parametrize(
    "square",
    [
        lambda x: (np.linalg.norm(x) / 0.3) ** 2,
        lambda x: (5 * np.sqrt(x @ x) / 1.5) ** 2,
        lambda x: np.linalg.norm(x) * np.linalg.norm(x) / 0.09,
        lambda x: np.sum((np.abs(x) / 0.3) ** 2),
    ],
)
def test_the_square_of_a_distance_is_smooth_at_zero(square):
    assert_allclose(cd.function(lambda x: np.exp(-square(x))).hessian("x")(ORIGIN), -2 / 0.09 * np.eye(2))


def test_kernel_with_its_diagonal_has_a_gradient_in_its_length_scales():
    def total(scales, points):
        r = np.sqrt(np.sum(scales * (points[:, None] - points) ** 2, axis=-1))
        return np.sum((1 + r) * np.exp(-r))

    points = double([[0, 0], [3, 4]])
    want = -np.exp(-5) * double([9, 16])
    assert_allclose(cd.function(total).grad("scales")(np.ones(2), points), want)


def test_a_power_of_a_constant_zero_has_no_slope():
    f = cd.function(lambda s, k, t: np.sum((t / s) ** k))
    assert_allclose(f.grad("s", "k")(4.0, 0.5, double([0, 1])), [-1 / 16, -np.log(2)])


def test_what_two_branches_leave_out_contributes_nothing():
    def body(x):
        root = np.sqrt(x)
        return np.sum(np.where(x > 1, root, 0) + np.where(x > 5, 3 * root, 0))

    assert_allclose(cd.function(body).grad("x")(double([-1, 0, 4, 16])), [0, 0, 0.25, 0.5])


def test_masked_cotangents_at_shifted_places():
    f = cd.function(lambda x: np.sum(np.maximum(np.concatenate([x[:1] ** 2, np.diff(x**2)]), 0) ** 2))
    assert_allclose(f.grad("x")(double([1, 2, 3])), [-8, -16, 60])


def test_compiling_leaves_the_collector_on(monkeypatch):
    monkeypatch.delattr(gc, "disable")
    assert define("def f(x: real[N]) = sum(x^3)").grad("x")(np.ones(1)) == 3


def test_the_constants_of_a_dropped_function_are_freed():
    A, picks = np.random.default_rng(0).normal(size=(100, 100)), np.arange(10_000) ** 2 % 100
    gradient = cd.function(lambda x: np.sum(np.tanh(A @ x)[picks] ** 2), x="real[100]").grad("x")
    gradient(np.ones(100)), str(gradient)
    held = [weakref.ref(data) for data in node.find(gradient._running.outputs, terms.Data)]
    del gradient
    for _ in range(4):
        gc.collect()
    assert len(held) == 2 and not any(data() for data in held)
