from dataclasses import replace

import numpy as np
import pytest
from portable_cases import NAMES, PROGRAM

import combdiff as cd
from combdiff.calculus import operators
from combdiff.ir.terms import as_scalar
from combdiff.operations import ELEMENTWISE, apply


def loaded(text):
    return cd.loads(text).f


@pytest.mark.parametrize("name", NAMES)
def test_right_derivatives_pass(name):
    report = PROGRAM[name].check("x")
    assert report.passed and len(report.rows) == 2 and str(report).count(" ok ") == 2


@pytest.mark.parametrize(
    "text",
    [
        "def f(x: real[N]) = sum(i: log(x[i]) + arcsin(x[i]))",
        "def f(x: real[N]) = x[20] * x[0]",
        "def f(x: real[N], A: real[N, N] antisymmetric) = x @ A @ x",
        "def f(x: real[N], y: real) = 1e-30 * sum(i: x[i]^3)",
        "def f(T: real[N, N, N, N, N] antisymmetric) = sum(i, j, k, l, m: T[i,j,k,l,m]^4)",
        "def f(x: complex[E], U: complex[N, E]) = assume U' @ U == eye(E); sum(p: abs2((U @ x)[p]))^2",
        "def f(x: complex[N], g: complex[N] -> complex[N], h: (real, real) -> real) = h(abs2(g(x)[0]), re(x[1]))",
        "domain T continuous  def f(u: complex[T]) = sum(t: abs2(diff(u[t], t)) + t * abs2(u[t])^2)",
        "domain M  def f(x: real) = array(m in M: sin(m * x))",
    ],
)
def test_it_finds_arguments_that_suit(text):
    assert loaded(text).check().rows


@pytest.mark.parametrize(
    "text",
    [
        "def f(x: real[N]) = 1e-20 * sum(i: sinh(x[i]))",
        "def f(x: complex[N]) = sinh(x)",
        "domain T continuous  def f(u: real[T]) = sum(t: u[t] * sinh(diff(u[t], t)))",
    ],
)
def test_a_wrong_rule_is_caught(text, monkeypatch):
    wrong = replace(ELEMENTWISE["sinh"], partials=(lambda x: as_scalar(11) / 10 * apply("cosh", x),))
    monkeypatch.setitem(ELEMENTWISE, "sinh", wrong)
    with pytest.raises(cd.CombdiffError, match="WRONG"):
        loaded(text).check()


def test_a_gradient_without_its_symmetry_is_caught(monkeypatch):
    monkeypatch.setattr(operators, "projected", lambda tensor, declared: tensor)
    with pytest.raises(cd.CombdiffError, match="grad X +WRONG"):
        loaded("def f(X: real[N, N] symmetric, a: real[N], b: real[N]) = a @ X @ b").check("X")


def test_a_user_s_pullback_is_checked():
    f = loaded("def f(x: real[N], g: real -> real) = sum(i: g(x[i]))")
    assert f.check(g=(np.sin, lambda y, k: k * np.cos(y)))
    with pytest.raises(cd.CombdiffError, match="WRONG"):
        f.check(g=(np.sin, lambda y, k: k * np.sin(y)))


def test_given_arguments_and_sizes_are_used():
    f = loaded("def f(x: real[N], y: real[M]) = sum(i: log(x[i] - 100)) * (y @ y)")
    with pytest.raises(cd.CombdiffError, match="cannot be checked: it is not finite"):
        f.check()
    assert f.check(x=[150, 160], M=7).sizes == {"N": 2, "M": 7}
    assert {row.variable for row in f.bind(x=np.float32([150])).check().rows} == {"y"}


def test_mistakes():
    with pytest.raises(cd.CombdiffError, match="no parameter `z`"):
        PROGRAM.quadratic.check("z")
    with pytest.raises(cd.CombdiffError, match="declared symmetry"):
        PROGRAM.quadratic.check(A=[[1, 2], [3, 4]])
    with pytest.raises(cd.CombdiffError, match="satisfy its `assume`"):
        loaded("def f(x: real) = assume x^2 == -1; x^3").check()
