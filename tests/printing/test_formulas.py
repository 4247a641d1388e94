"""Printed gradients, as a referee would read them."""

import runpy
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd
from combdiff.printing.shortest import search
from combdiff.printing.shortest.rules import RULES
from combdiff.simplify.laws import LAWS

ROOT = Path(__file__).parents[2]
FIELDS = "domain T continuous domain R continuous(3) "


def last_line(function):
    return str(function).splitlines()[-1].strip()


def test_gradients_are_as_short_as_the_textbooks():
    measure = runpy.run_path(str(ROOT / "benchmarks" / "formulas.py"))
    program = cd.load(measure["SOURCE"])
    scores = [measure["score"](program, name) for name in measure["names"]()[::4]]
    assert geometric_mean(x.length / x.textbook for x in scores) < 1.05
    assert sum(x.length > x.textbook for x in scores) < 3 and sum(not x.is_proved for x in scores) < 2


@pytest.mark.parametrize(
    ("parameters", "body", "expected"),
    [
        ("x: real, a: real, b: real", "log(x^(a - 1) * (1 - x)^(b - 1))", "(a - 1) / x - (b - 1) / (1 - x)"),
        ("x: real[N], g: real", "sum(x^g) / (g - 1)", "g * x^(g - 1) / (g - 1)"),
        ("x: real, y: real[N]", "sum(y^x)", "log(y) @ (y^x)"),
        ("x: real[N], m: real[N]", "-sum((x - m)^2) / 2", "m - x"),
        ("x: real[N], y: real[N], X: real[N, N]", "let e = X @ x; y @ e - sum(exp(e))", "X' @ (y - exp(e))"),
        ("x: real[N], h: real[N, N] symmetric", "let v = h @ (x^2); (x^2) @ v / 4", "v * x"),
    ],
)
def test_signs_order_and_names(parameters, body, expected):
    assert last_line(define(f"def f({parameters}) = {body}").grad("x")) == expected


def test_a_guard_of_the_users_stays():
    gradient = define("def f(x: real, b: real) = where(b != 0, x^b / b, 0)").grad("x")
    assert define(str(gradient))(2.0, 0.0) == 0


def test_local_variables_come_back():
    @cd.function
    def rayleigh(x, A):
        norm = x @ x
        rho = x @ A @ x / norm
        return rho

    gradient = rayleigh.grad("x")
    x, A = np.arange(1.0, 4), np.arange(9.0).reshape(3, 3)
    want = gradient(x, A)
    assert_close(define(str(gradient))(x, A), want)
    assert "rho * x" in last_line(gradient)


def test_only_printing_pays_for_the_search(monkeypatch):
    monkeypatch.setattr(search, "RULES", None)
    gradient = define("def f(x: real[N]) = sum(x^2) / sum(x)").grad()
    assert_close(gradient([1.0, 1.0]), np.array([0.5, 0.5]))
    gradient.__reduce__()
    with pytest.raises(TypeError):
        str(gradient)


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        (
            "def S(q: real[T], L: (real, real) -> real) = sum(t: L(q[t], diff(q[t], t)))",
            r"\frac{\partial L}{\partial q} - \frac{\mathrm{d}}{\mathrm{d}t}\frac{\partial L}{\partial \dot{q}}",
        ),
        ("def S(u: real[T]) = sum(x: diff(u[x], x)^2 + u[x]^2) / 2", r"u - u^{\prime\prime}"),
        ("def S(u: real[T], w: real[T]) = sum(x, y: w[x - y] * u[y] * w[x])", "w(y + x) w(x)"),
        (
            "def S(u: real[R], e: real[R]) = sum(r, c: e[r] * nabla(u)[r, c]^2) / 2",
            r"-\nabla \cdot (e \nabla u)",
        ),
        ("def S(A: real[R, 3]) = sum(curl(A)^2) / 2", r"\nabla \times \nabla \times A"),
        ("def S(X: real[N, N] symmetric) = trace(X @ X @ X)", "3 X^{2}"),
    ],
)
def test_latex(definition, expected):
    function = define(FIELDS + definition)
    assert expected in function.grad(function.parameters[0]).latex()


def test_a_cotangent_has_no_bar_in_latex():
    layers = "".join(f"let h{n + 1} = tanh(W @ h{n});" for n in range(12))
    gradient = define(f"def f(h0: real[N], W: real[N, N]) = {layers} h12 @ h12").grad("h0")
    assert "_bar" in str(gradient) and r"\bar" not in gradient.latex() and r"\lambda_{" in gradient.latex()


def test_the_manual_is_up_to_date(capsys):
    runpy.run_path(str(ROOT / "examples" / "gallery.py"))
    assert capsys.readouterr().out == (ROOT / "docs" / "gallery.md").read_text("utf-8")
    page = (ROOT / "docs" / "formulas.md").read_text("utf-8")
    assert all(f"`{each.name}`" in page for each in (*RULES, *LAWS))
