"""The operations in the language: their index forms, their errors, how they print and what they cost."""

import numpy as np
import pytest
from oracles import check_gradient, define
from scipy import special

import combdiff as cd

A = np.random.default_rng(0).uniform(0.2, 0.9, (3, 4))
X = A[0] ** 2


def of(body):
    return define(f"def f(x: real[M], A: real[N, M]) = {body}")


@pytest.mark.parametrize(
    ("body", "oracle"),
    [
        (
            "logsumexp(i, j if i < j: x[i] * x[j])",
            lambda x, A: special.logsumexp(np.outer(x, x)[np.triu_indices(4, 1)]),
        ),
        ("min(j if x[j] > 0.1: x[j]^2)", lambda x, A: (x[x > 0.1] ** 2).min()),
        (
            "sum(i: prod(j if j != i: x[j] + A[i, j]))",
            lambda x, A: np.where(np.eye(3, 4), 1, x + A).prod(1).sum(),
        ),
        ("sum(i: median(j: A[i, j] * x[j]))", lambda x, A: np.median(A * x, 1).sum()),
        ("sum(i: x[argmax(j: A[i, j])]^2)", lambda x, A: np.sum(x[A.argmax(1)] ** 2)),
        ("sum(j: j * x[argsort(x)[j]])", lambda x, A: np.sort(x) @ np.arange(4)),
        ("sum(irfft(rfft(x)^2, M)^3)", lambda x, A: np.sum(np.fft.irfft(np.fft.rfft(x) ** 2) ** 3)),
    ],
)
def test_index_forms(body, oracle):
    check_gradient(of(body), "x", oracle, x=X, A=A)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("max(x, 0)", "for two values, write `maximum`"),
        ("softmax(x[0])", "`softmax` needs an array with enough axes, not a scalar"),
        ("softmax(x, 3)", "`softmax` needs an array with enough axes"),
        ("sort(fft(x))", "`sort` needs a real value"),
        ("floor(1j * x)", "`floor` needs a real value"),
        ("cumsum(x, 2)", "`cumsum` takes 1 argument, not 2"),
        ("interp(x, x)", "`interp` takes 3 arguments, not 2"),
        ("x[argmax(A)]", "is not an index"),
        ("logsumexp(i: 1)", "nothing tells the domain of `i`"),
        ("softmx(x)", "did you mean `softmax`"),
        ("let (a, b) = softmax(x); a", "2 names, but this has one result"),
    ],
)
def test_errors_name_the_cause_and_the_line(body, message):
    with pytest.raises(cd.CombdiffError, match=message) as caught:
        of("\n" + body)
    assert caught.value.line == 2


def test_errors_of_a_call_or_a_derivative():
    with pytest.raises(cd.CombdiffError, match="`jv` has no derivative"):
        of("sum(jv(x, x))").grad("x")
    with pytest.raises(cd.CombdiffError, match="`argmax` needs an axis that is not empty"):
        of("x[argmax(x)]")(X[:0], A[:, :0])


def test_no_name_is_reserved():
    program = "def norm(x: real[N]) = sum(abs(x)) def f(max: real[N], fft: real) = fft * norm(max)"
    assert define(program)([3, -4], 2) == 14


@pytest.mark.parametrize(
    ("body", "text", "latex"),
    [
        ("logsumexp(x)", "softmax(x)", r"\operatorname{softmax}(x)"),
        ("max(x)", "hardmax(x)", r"\operatorname{hardmax}(x)"),
        ("norm(x)", "x / norm(x)", r"\frac{x}{\lVert x\rVert}"),
        ("sum(sin(cumsum(x)))", "revcumsum(cos(cumsum(x)))", r"\operatorname{revcumsum}"),
        ("sum(softplus(x))", "sigmoid(x)", r"\operatorname{sigmoid}"),
        ("sum(lgamma(x))", "digamma(x)", r"\psi(x"),
        ("sum(j0(x))", "-j1(x)", "-J_{1}(x"),
    ],
)
def test_a_gradient_names_its_operations(body, text, latex):
    gradient = of(body).grad("x")
    assert str(gradient).splitlines()[-1].strip() == text
    assert latex in gradient.latex()


@pytest.mark.parametrize(
    "body",
    [
        "max(x) * prod(x) + logsumexp(x) + median(x) + nanstd(x)",
        "x @ softmax(x) + x @ sort(x) + x[argmin(x)]^3",
        "x @ cumsum(x) + sum(cumprod(x)) + x @ cummax(x)",
        "sum(abs2(fftshift(fft(x)))^2) + sum(irfft(rfft(x)^2, M)^2)",
        "sum(interp(x, sort(x), x^2)^2)",
    ],
)
def test_a_printed_gradient_has_the_natural_cost(body):
    size = 1 << 16
    plan = define(str(of(body).grad("x"))).plan(M=size, N=1)
    assert plan.peak_bytes < 400 * size and plan.flops < 2000 * size
