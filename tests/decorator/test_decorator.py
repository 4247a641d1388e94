"""The decorator: types, index notation, closures, calls of other functions, and refusals."""

import math
import pickle
import struct
import subprocess
import sys
from typing import Annotated

import numpy as np
import pytest
from numpy.testing import assert_allclose

import combdiff as cd

rng = np.random.default_rng(0)
X, Y, W = rng.normal(size=5), rng.normal(size=5), rng.normal(size=(3, 5))
SQUARE = rng.normal(size=(5, 5))

LIBRARY = cd.loads("""
    domain K periodic
    def quadratic(x: real[N], A: real[N, N]) = x' @ A @ x
    def ring(u: real[K]) = sum(k: u[k] * u[k + 1])
    def gather(x: real[N], at: index(N)[E]) = array(e: x[at[e]])
    def mapped(g: real -> real, x: real[N]) = sum(i: g(x[i]))
    def cube(s: real) = s^3
""")


def vector_function(body):
    return cd.function(x="real[N]")(body)


def agrees(function, oracle, *arguments):
    """In its value and its gradient for the first argument, also after printing."""
    first, rest = np.asarray(arguments[0]), arguments[1:]
    step = 1e-6 * rng.normal(size=first.shape)
    slope = (oracle(first + step, *rest) - oracle(first - step, *rest)) / 2
    gradient = function.grad(function.parameters[0])
    assert_allclose(function(*arguments), oracle(*arguments))
    assert_allclose(np.vdot(gradient(*arguments), step), slope, rtol=1e-5)
    assert_allclose(cd.loads(str(gradient))[gradient.name](*arguments), gradient(*arguments))


@cd.function
def loss(W, x, scale=2.0):
    """A docstring."""
    return scale * np.sum(np.tanh(W @ x) ** 2)


@cd.function(x="real[N]")
def early(x):
    return defined_later(x)


def defined_later(x):
    return np.sum(x**2) / len(x)


def test_a_symmetry_gives_the_terms_of_the_parser():
    @cd.function
    def energy(x: Annotated[np.ndarray, "complex[N]"], A: "Annotated[np.ndarray, 'complex[N, N] hermitian']"):
        return x.conj() @ A @ x

    by_hand = cd.loads("""
        def right(x: complex[N], A: complex[N, N] hermitian) = 2 * A @ x
        def wrong(x: complex[N], A: complex[N, N] hermitian) = 2 * transpose(A) @ x
    """)
    assert len(energy.grad("x").terms) == 1
    assert energy.grad("x").equals(by_hand.right) and not energy.grad("x").equals(by_hand.wrong)


def test_declarations_and_unusual_parameters():
    @cd.function("domain D = 3  type Vector = real[D]", x="Vector", y="Vector")
    def torque(x, /, *, y):
        return np.cross(x, y)

    assert_allclose(torque(X[:3], y=Y[:3]), np.cross(X[:3], Y[:3]))
    with pytest.raises(cd.CombdiffError, match="`x`"):
        torque(X, Y)


def test_undeclared_arguments_follow_each_call():
    total = cd.function(lambda a, b: np.sum(np.abs(a * b) ** 2))
    for a, b in [(X, Y), (W, Y), (W, W[:, :1]), (2, 1j * X), ([1, 2], [True, False]), (X, Y[:1])]:
        assert_allclose(total(a, b), np.sum(np.abs(np.multiply(a, b)) ** 2))
    with pytest.raises(cd.CombdiffError, match="do not broadcast"):
        total(X, Y[:3])


def test_an_undeclared_function_is_traced_once_for_all_sizes():
    runs = []

    @cd.function
    def f(x, A):
        runs.append(None)
        return x @ A @ x / len(x)

    f(X, SQUARE)
    before = len(runs)
    assert_allclose(f.grad("x")(X[:3], np.eye(3)), 2 * X[:3] / 3)
    assert len(runs) == before and "x: real[N], A: real[N, N]" in str(f)


def test_an_undeclared_function_has_the_whole_interface():
    gradient = 4 * (np.tanh(W @ X) / np.cosh(W @ X) ** 2) @ W
    assert isinstance(loss, cd.Function) and loss.__doc__ == "A docstring."
    assert loss.bind(W=W).parameters == ("x", "scale") and loss.grad("x").name == "loss_grad_x"
    assert_allclose(loss.bind(W=W).grad("x").options(checks="none")(X), gradient)
    assert_allclose(loss.value_and_grad("x")(x=X, W=W, scale=4.0)[1], 2 * gradient)
    assert_allclose(loss.hvp("x")(W, X, v=Y), loss.hessian("x")(W, X) @ Y)
    assert_allclose(loss.pullback("x")(W, X, 2.0, 3.0), 3 * gradient)
    assert_allclose(pickle.loads(pickle.dumps(loss.grad("x")))(W[:2], X), loss.grad("x")(W[:2], X))
    assert "tanh" in loss.latex() and "def loss" in loss.source() and loss.plan(N=3, M=5).flops
    assert loss.bind(W=W).objective(x=X).fun(X) == pytest.approx(loss(W, X))
    assert loss.check("x").passed
    with pytest.raises(cd.CombdiffError, match="call it once, or declare the type of `x`"):
        str(cd.function(lambda x: x))


def test_counts_options_and_tables_need_no_type():
    def body(x, steps, at, activation, squared):
        for _ in range(steps):
            x = activation(x)
        return np.sum(x[at] ** 2 if squared else x[at])

    f, at = cd.function(body), np.array([0, 4, 4])
    for options in [(1, at, np.tanh, True), (3, at, np.tanh, True), (3, at, np.sin, False)]:
        assert_allclose(f(X, *options), body(X, *options))
    assert_allclose(f.grad("x")(X, 0, at, np.sin, False), [1, 0, 0, 0, 2])


def test_sizes_that_the_body_needs_as_integers():
    def body(x):
        weights = np.zeros(len(x))
        weights[0] = 2
        return (weights + np.fft.fftfreq(x.shape[0])) @ x**2 / math.sqrt(len(x))

    f = vector_function(body)
    agrees(f, body, X)
    agrees(f, body, X[:3])
    assert "def body" in vector_function(body).source(N=4)


def test_a_pickled_trace_refuses_sizes_that_it_is_wrong_for():
    tail = vector_function(lambda x: x[-3:])
    copy = pickle.loads(pickle.dumps(tail))
    assert_allclose(copy(X), X[2:])
    assert_allclose(tail(X[:2]), X[:2])
    with pytest.raises(cd.CombdiffError, match="too small"):
        copy(X[:2])


def test_closures():
    scale, hermitian, order = 1 / 3, SQUARE + SQUARE.T, np.array([2, 0, 1])

    def body(x):
        return scale * np.sum(np.sin(W @ x)[order] * W[:, 0]) + x @ hermitian @ x + (Y * x).sum()

    agrees(vector_function(body), body, X)
    assert "domain N = 5" in str(vector_function(body)) and "let hermitian" in str(vector_function(body))
    assert len(vector_function(lambda x: x @ hermitian @ x).grad().terms) == 1
    agrees(vector_function(lambda x: cd.sum(lambda i: Y[i] * x[i] ** 2)), lambda x: Y @ x**2, X)
    agrees(early, defined_later, X)


def test_declared_sizes_that_the_code_relates():
    f = cd.function(x="real[N]", d="real[M]")(lambda x, d: np.diff(x) @ d)
    agrees(f, lambda x, d: np.diff(x) @ d, X, Y[1:])
    with pytest.raises(cd.CombdiffError, match=r"\[N\] and \[M\] do not broadcast"):
        cd.function(x="real[N]", d="real[M]")(lambda x, d: x + d)


def test_local_accumulators():
    def body(x):
        total, constant, own = 0.0, np.zeros(5), 2 * x
        alias = own
        for n in range(3):
            total += x[n] ** 2
            constant += np.sin(n * x)
            own *= x
        return total + constant @ alias

    agrees(vector_function(body), body, X)


def test_the_body_sees_an_array():
    f = vector_function(lambda x: x.sum() * (isinstance(x, np.ndarray) + 2 * np.isscalar(x[0]) + x.ndim))
    assert_allclose(f(X), 4 * X.sum())


def test_what_where_leaves_out_is_no_nan():
    f = vector_function(lambda x: np.sum(np.where((x > 0) | (x < -9), np.log(x), 0)))
    assert_allclose(f.grad()(np.array([-1.0, 0.0, 2.0])), [0, 0, 0.5])


def test_extreme_values():
    large = np.array([1000.0, 1000.0, -1000.0])
    stable = vector_function(lambda x: x.max() + np.log(np.exp(x - x.max()).sum()))
    assert_allclose(stable(large), 1000 + np.log(2))
    assert_allclose(stable.grad()(large), [0.5, 0.5, 0], atol=1e-12)
    softplus = vector_function(lambda x: np.logaddexp(0, x).sum())
    assert_allclose(softplus(large), 2000)
    assert_allclose(softplus.hessian()(np.zeros(1)), [[0.25]])
    assert cd.function(lambda A: np.linalg.slogdet(A)[0])(-1e-200 * np.eye(3)) == -1


NOTATION = [
    (
        lambda x: cd.sum(lambda i, j: x[i] * x[j] ** 2, where=lambda i, j: i < j),
        lambda x: np.triu(np.outer(x, x**2), 1).sum(),
    ),
    (lambda x: cd.sum(lambda i: np.where(i + 1 < len(x), x[i + 1] * x[i], 0)), lambda x: x[1:] @ x[:-1]),
    (lambda x: cd.sum(lambda i: x[i + 1] * x[i], i=len(x) - 1), lambda x: x[1:] @ x[:-1]),
    (
        lambda x: cd.sum(lambda i: x[(i + 1) % len(x)] * x[i] * i),
        lambda x: (np.roll(x, -1) * x) @ np.arange(5),
    ),
    (lambda x: cd.sum(lambda i: np.sin(cd.sum(lambda j: x[i] * x[j]))), lambda x: np.sin(x * x.sum()).sum()),
    (lambda x: cd.array(lambda i, j: (i == j) + x[i] * x[j]).sum(), lambda x: 5 + x.sum() ** 2),
    (lambda x: cd.sum(lambda i: W[:, i] * x[i]) @ Y[:3], lambda x: W @ x @ Y[:3]),
    (lambda x: cd.sum(lambda n: x[0] ** 2 * n, n=4), lambda x: 6 * x[0] ** 2),
    (lambda x: cd.array(lambda i: x[i - 1] ** 2, where=lambda i: i > 0) @ x, lambda x: x[:-1] ** 2 @ x[1:]),
    (lambda x: cd.sum(lambda i: np.array([1, 2, 3, 4, 5])[i] * x[i]), lambda x: np.arange(1, 6) @ x),
]


@pytest.mark.parametrize("body, oracle", NOTATION)
def test_index_notation(body, oracle):
    agrees(vector_function(body), oracle, X)
    agrees(cd.function(body), oracle, X)


def test_periodic_and_centered_domains():
    @cd.function("domain K periodic  domain B centered", u="real[K]", w="real[B]")
    def stencil(u, w):
        return cd.sum(lambda k, b: b * w[b] * u[k] * u[k + b] ** 2) + w[0] * u[-1]

    def oracle(u, w):
        return sum(b * w[b + 1] * u @ np.roll(u, -b) ** 2 for b in (-1, 0, 1)) + w[0] * u[-1]

    agrees(stencil, oracle, X, Y[:3])


def test_tables_in_index_notation():
    @cd.function(x="real[N]", head="index(N)[E]", tail="index(N)[E]")
    def springs(x, head, tail):
        return cd.sum(lambda e: (x[head[e]] - x[tail[e]]) ** 2)

    agrees(springs, lambda x, a, b: np.sum((x[a] - x[b]) ** 2), X, np.array([0, 1, 1]), np.array([2, 4, 3]))


def test_a_continuous_domain():
    f = cd.function("domain T continuous", u="real[T]")(lambda u: cd.sum(lambda t: t * u[t] ** 2))
    assert f.grad().equals(cd.loads("domain T continuous  def g(u: real[T]) = array(t: 2 * t * u[t])").g)


def test_calls_of_other_functions():
    at = np.array([4, 0, 0])

    def body(x, A):
        return (
            LIBRARY.quadratic(x[1:], A[1:, 1:])
            + LIBRARY.quadratic.grad("x").bind(A=SQUARE)(x) @ x**2
            + LIBRARY.ring(x)
            + LIBRARY.gather(x, at).sum()
            + LIBRARY.mapped(LIBRARY.cube, x)
            + loss(A, x)
            + loss.grad("x")(W, x) @ x
        )

    agrees(cd.function(x="real[N]", A="real[N, N]")(body), body, X, SQUARE)
    agrees(cd.function(body), body, X, SQUARE)


def test_function_parameters():
    f = cd.function(g="real -> real", x="real[N]")(lambda g, x: np.sum(g(2 * x)) + LIBRARY.mapped(g, x))
    assert_allclose(f.grad("x")(LIBRARY.cube, X), 27 * X**2)


def test_a_function_typed_into_a_repl():
    text = (
        "import combdiff as cd\n@cd.function\ndef f(x):\n    return (x**3).sum()\n\nprint(f.grad()([1, 2]))\n"
    )
    done = subprocess.run([sys.executable, "-i"], input=text, capture_output=True, text=True, timeout=120)
    assert "[ 3. 12.]" in done.stdout


def hides_the_refusal(x):
    try:
        return len(x.tobytes())
    except Exception:
        return 0


def hides_a_conversion(x):
    try:
        return len(struct.pack("d", x[0]))
    except Exception:
        return 0


def adds_complex_to_real(x):
    y = x.copy()
    y += 1j * x


REFUSED = [
    (lambda x: np.spacing(x), "`spacing` cannot be traced", "np.spacing"),
    (lambda x: np.var(x, mean=x[0]), "`mean=`", "np.var"),
    (lambda x: x * np.random.normal(), "random numbers", "np.random"),
    (lambda x: x * np.random.default_rng().normal(), "random numbers", "default_rng"),
    (lambda x: x * rng.normal(), "random numbers", "rng.normal"),
    (lambda x: x[0, 1], "too many subscripts", "x[0, 1]"),
    (lambda x: x.sum(axis=1), "out of bounds", "axis=1"),
    (lambda x: cd.sum(lambda i: x[i + 1] * x[i]), "can leave the domain N", "x[i + 1]"),
    (lambda x: cd.sum(lambda i: x[1:][i - 1] * x[i], where=lambda i: i != 1), "can leave", "x[1:]"),
    (lambda x: cd.sum(lambda i: i), "nothing tells the domain of `i`", "cd.sum"),
    (hides_the_refusal, "`.tobytes` of an array", "x.tobytes()"),
    (hides_a_conversion, "derivative would be lost", "struct.pack"),
    (adds_complex_to_real, "cannot store complex128", "y += 1j"),
]


@pytest.mark.parametrize("body, message, culprit", REFUSED)
def test_refusals_point_at_the_line(body, message, culprit):
    with pytest.raises(cd.CombdiffError, match=message) as caught:
        vector_function(body)
    assert caught.value.place.file == __file__ and culprit in caught.value.place.text


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: cd.function(y="real")(lambda x: x), "no parameter `y`"),
        (lambda: cd.function(x="rael[N]")(lambda x: x), "did you mean `real`"),
        (lambda: cd.function(x=float)(lambda x: x), "is a string"),
        (lambda: loss(W.view(np.matrix), X), "`W` is an `np.matrix`"),
        (lambda: cd.function(x="real")(lambda x: None), "must return"),
        (lambda: cd.sum(lambda i: i), "only inside"),
        (lambda: loss(W), "lacks `x`"),
        (lambda: loss(W, object()), "`x` must be an array"),
        (lambda: loss.grad("w"), "did you mean `W`"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(cd.CombdiffError, match=message):
        mistake()
