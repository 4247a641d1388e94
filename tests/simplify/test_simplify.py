"""What the simplifier proves, and what it must not."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd
from combdiff.simplify import budgets, collect, egraph

EXAMPLES = Path(__file__).parents[2] / "examples"
HEADER = """
domain K periodic
domain B centered
domain T continuous
def left({0}) = {1}
def right({0}) = {2}
"""
REAL, COMPLEX, VECTORS = "x: real, y: real", "z: complex, w: complex", "x: real[N], y: real[N]"
SKEW = "A: real[N, N] antisymmetric, x: real[N]"
UNITARY = "U: complex[N, M], x: complex[M]"

TRUE = [
    ("A: real[N, N] symmetric, " + VECTORS, "x @ A @ y", "y @ A @ x"),
    ("A: complex[N, N] hermitian, x: complex[N]", "x' @ A @ x", "conj(x' @ A @ x)"),
    (SKEW, "x @ A @ x", "0"),
    (SKEW, "trace(A @ A @ A @ A @ A)", "0"),
    (SKEW, "let y = A @ x; x @ y", "0"),
    ("u: real[K], v: real[K]", "sum(k: u[k] * v[k + 1])", "sum(k: u[k - 1] * v[k])"),
    ("u: real[K]", "sum(k: exp(u[k + 2] - u[k + 1]))", "sum(k: exp(u[k] - u[k - 1]))"),
    ("w: real[B] where [b] = -[-b], v: real[B] where [b] = [-b]", "sum(b: w[b] * v[b])", "0"),
    (
        "u: real[K], w: real[B] where [b] = [-b]",
        "array(k: sum(b: w[b] * u[k + b]))",
        "array(k in K: sum(b: w[b] * u[k - b]))",
    ),
    (
        "f: real[T], g: real[T]",
        "array(t in T: sum(s: f[s] * g[t - s]))",
        "array(t in T: sum(s: g[s] * f[t - s]))",
    ),
    ("u: real[T]", "array(t: diff(sin(u[t])^2, t))", "array(t: 2 * sin(u[t]) * cos(u[t]) * diff(u[t], t))"),
    (VECTORS, "sum(i, j if i != j: x[i] * y[j])", "sum(i, j: x[i] * y[j]) - x @ y"),
    (VECTORS, "sum(i, j if i < j: x[i] * x[j])", "(sum(i: x[i])^2 - x @ x) / 2"),
    (VECTORS, "(x + y) @ (x - y)", "x @ x - y @ y"),
    (REAL, "x / x + sqrt(y)^2", "1 + y"),
    (REAL, "sqrt(x^2)", "abs(x)"),
    (REAL, "log(exp(x)) + 0.1 + 0.2", "x + 3 / 10"),
    (REAL, "1 / x + 1 / y", "(x + y) / (x * y)"),
    (REAL, "x / (x + y) + y / (x + y)", "1"),
    (REAL, "sqrt(8) * sin(-x) * cos(-y)", "-2 * sqrt(2) * sin(x) * cos(y)"),
    (REAL, "sin(x + y) + tan(x)^2", "sin(x) * cos(y) + cos(x) * sin(y) + 1 / cos(x)^2 - 1"),
    (COMPLEX, "tanh(z)", "2 * sigmoid(2 * z) - 1"),
    (REAL, "sign(x)", "x / abs(x)"),
    (VECTORS, "sum(i: y[i] * sigmoid(x[i]))", "sum(i: y[i] * exp(x[i]) / (1 + exp(x[i])))"),
    (COMPLEX, "exp(z) * exp(w)", "exp(z + w)"),
    (COMPLEX, "abs(z)^2", "re(z)^2 + im(z)^2"),
    (REAL, "abs2(exp(1j * x))", "1"),
    ("A: real[N, N], x: real[N]", "A @ solve(A, x)", "x"),
    ("A: complex[N, N]", "inv(A')", "inv(A)'"),
    (UNITARY, "assume U' @ U == eye(M); (U @ x)' @ (U @ x)", "x' @ x"),
    (UNITARY, "assume U' @ U == eye(M); transpose(U) @ conj(U) @ x", "x"),
    ("x: real[N]", "assume x @ x == 1; (x @ x)^3 * x", "x"),
]

FALSE = [
    ("A: real[N, N], " + VECTORS, "x @ A @ y", "y @ A @ x"),
    ("A: complex[N, N] symmetric, x: complex[N]", "x' @ A @ x", "conj(x' @ A @ x)"),
    ("A: complex[N, N] hermitian", "A", "transpose(A)"),
    (SKEW, "trace(A @ A @ A @ A)", "0"),
    ("u: real[K], v: real[K]", "sum(k: u[k] * v[k + 1])", "sum(k: u[k + 1] * v[k])"),
    ("u: real[K], w: real[B]", "array(k: sum(b: w[b] * u[k + b]))", "array(k in K: sum(b: w[b] * u[k - b]))"),
    (VECTORS, "sum(i, j if i < j: x[i] * y[j])", "sum(i, j if i < j: x[j] * y[i])"),
    (VECTORS, "sum(i, j if i < j: x[i] * y[j])", "sum(i, j if i != j: x[i] * y[j]) / 2"),
    (VECTORS, "sum(i: x[i]) * sum(i: y[i])", "x @ y"),
    (REAL, "sqrt(x^2)", "x"),
    (REAL, "sqrt(x * y)", "sqrt(x) * sqrt(y)"),
    (REAL, "(x^2)^(3/2)", "x^3"),
    (REAL, "sin(x + y)", "sin(x) * cos(y) - cos(x) * sin(y)"),
    (REAL, "sqrt(1 - sin(x)^2)", "cos(x)"),
    (REAL, "sign(x)^2", "1"),
    (REAL, "where(x != 0, 1 / x, 0) * x", "1"),
    (COMPLEX, "sign(z) / abs(z)", "1 / z"),
    (COMPLEX, "abs2(sin(z)) + abs2(cos(z))", "1"),
    (VECTORS, "sum(i: x[i] / y[i])", "sum(i: x[i]) / sum(i: y[i])"),
    (VECTORS, "sum(i, j if i < j: x[i] / (1 + y[j]))", "sum(i, j if i < j: x[j] / (1 + y[i]))"),
    (COMPLEX, "sqrt(z^2)", "z"),
    (COMPLEX, "log(exp(z))", "z"),
    (COMPLEX, "sqrt(z * w)", "sqrt(z) * sqrt(w)"),
    (COMPLEX, "sqrt(-z)", "1j * sqrt(z)"),
    (COMPLEX, "abs2(z)", "z^2"),
    ("A: real[N, N], C: real[N, N]", "inv(A) @ C", "C @ inv(A)"),
    (UNITARY, "assume U' @ U == eye(M); U @ U'", "eye(N)"),
    (UNITARY, "assume U' @ U == eye(M); transpose(U) @ U @ x", "x"),
    (
        "U: real[N, M], d: real[N]",
        "assume U' @ U == eye(M); array(i, j: sum(p: U[p,i] * d[p] * U[p,j]))",
        "eye(M) * sum(p: d[p])",
    ),
]


@pytest.mark.parametrize(
    ("case", "expected"), [(case, True) for case in TRUE] + [(case, False) for case in FALSE]
)
def test_identities(case, expected):
    program = cd.loads(HEADER.format(*case))
    assert program.left.equals(program.right) is expected


@pytest.mark.parametrize("name", ["quadratic", "coulomb", "wannier"])
def test_symmetry_leaves_one_term(name):
    assert len(cd.load(EXAMPLES / f"{name}.cd").gradient.terms) == 1


def test_coulomb_hessian_product_has_three_terms():
    assert len(cd.load(EXAMPLES / "coulomb.cd").energy.hvp("C").terms) == 3


def test_let_names_survive():
    assert "conj(rho[n, b])" in str(cd.load(EXAMPLES / "wannier.cd").gradient)


def test_nothing_merges_without_the_egraph(monkeypatch):
    monkeypatch.setattr(collect, "_canonical", {})
    monkeypatch.setattr(egraph.EGraph, "signs_between", lambda _, pairs: [set() for _ in pairs])
    assert len(define("def f(x: real[N], A: real[N, N] symmetric) = x @ A @ x").grad("x").terms) == 2


def test_an_assumption_is_not_used_before_differentiating():
    f = define("def f(x: real[N]) = assume x @ x == 1; (x @ x)^2")
    x = np.array([0.6, 0.8])
    assert_close(f.grad("x")(x), 4 * x)
    assert_close(f.hessian("x")(x), 4 * np.eye(2) + 8 * np.outer(x, x))


def test_a_value_that_is_provably_real_comes_back_real():
    hopping = define("domain K periodic def f(u: complex[K]) = sum(k: conj(u[k]) * (u[k + 1] + u[k - 1]))")
    assert np.isrealobj(hopping(np.array([1, 2j, 3 + 1j])))
    assert np.iscomplexobj(define("def f(u: complex[N]) = u @ u")(np.ones(2)))


@pytest.mark.parametrize(
    "body", ["sum(i: (x[i] - y[i])^2)", "sum(i: 0.3 * (x[i] - y[i]))", "sum(i: x[i] * (x[i] - y[i]))"]
)
def test_differences_are_not_multiplied_out(body):
    x = np.linspace(1, 2, 50)
    y = x * (1 + 1e-9)
    by_hand = eval(body.removeprefix("sum(i: ")[:-1].replace("[i]", "").replace("^", "**")).sum()
    assert define(f"def f(x: real[N], y: real[N]) = {body}")(x, y) == pytest.approx(by_hand, rel=1e-13, abs=0)


def test_a_budget_warns_and_stays_correct(monkeypatch):
    monkeypatch.setattr(budgets, "EXPANDED_TERMS", 5)
    f = define("def f(a: real, b: real, c: real) = (a + b + c)^6")
    with pytest.warns(cd.CombdiffWarning, match="budget"):
        terms = f.terms
    assert_close(sum(term(1.0, 2.0, 3.0) for term in terms), 6.0**6)


def test_rank_twelve_never_enumerates_its_group():
    indices = [f"i{n}" for n in range(12)]
    product = " * ".join(f"x[{index}]" for index in indices)
    f = define(f"""def f(x: real[N], T: real[{", ".join("N" * 12)}] symmetric) =
        sum({", ".join(indices)}: T[{", ".join(indices)}] * {product})""")
    assert len(f.grad("x").terms) == len(f.grad("T").terms) == 1
    assert_close(f.grad("x")(np.array([0.5, 0.5]), np.ones([2] * 12)), np.full(2, 12.0))


def test_output_does_not_depend_on_the_hash_seed():
    script = f"""
import pathlib, combdiff as cd
for path in sorted(pathlib.Path({str(EXAMPLES)!r}).glob("*.cd")):
    f = cd.load(path)[list(cd.load(path))[-1]]
    print(f, f.latex(), "" if "continuous" in str(f) else f.source())
"""
    runs = [
        subprocess.run(
            [sys.executable, "-c", script],
            env=os.environ | {"PYTHONHASHSEED": seed},
            capture_output=True,
            check=True,
        )
        for seed in ("1", "2")
    ]
    assert runs[0].stdout == runs[1].stdout != b""
