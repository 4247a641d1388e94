from fractions import Fraction

import numpy as np
import pytest

import combdiff as cd
from combdiff.integrals import Auxiliaries, NotClosed


def declared(parameters, body):
    return Auxiliaries(cd.loads(f"def auxiliaries({parameters}) = {body}").auxiliaries)


def expressed(auxiliaries, parameters, body):
    return auxiliaries.express(cd.loads(f"def f({parameters}) = {body}").f)


def table(auxiliaries, variable):
    return {name: str(slope) for name, slope in auxiliaries.table(variable).items()}


def test_the_table_is_derived():
    circle = declared("x: real", "let s = sin(x); let c = cos(x); (s, c)")
    assert table(circle, "x") == {"s": "c", "c": "-s"}
    assert str((circle["s"] / circle["c"]).derivative("x", "x")) == "2 * s^3 * c^-3 + 2 * s * c^-1"


def test_coefficients_are_exact_at_any_order():
    bell = declared("x: real", "let g = exp(-x^2); (x, g)")
    terms = (bell["g"] / 3).derivative(*["x"] * 60).terms
    assert len(terms) == 31
    assert (Fraction(2**60, 3), {"x": 60, "g": 1}) in terms


@pytest.mark.parametrize(
    "body, function",
    [
        ("let r = sqrt(x^2 + y^2); let e = exp(-r); (x, y, r, e)", "x * exp(-sqrt(x^2 + y^2))"),
        ("let u = 1 / (1 + x * y); let l = log(1 + x * y); (x, y, u, l)", "log(1 + x * y) / (1 + x * y)"),
        ("let s = x + y; let d = x - y; let t = tanh(x * y); (s, d, t)", "x * tanh(x * y)"),
        ("let a = exp(x); let b = exp(-y); (a, b)", "exp(2 * x + y) + 1"),
        ("let e = erf(x / y); let g = exp(-x^2 / y^2); (x, y, e, g)", "erf(x / y) / x"),
        ("let r = sqrt(2 * (x + y)); let a = 2 * x; (r, a)", "x * y / sqrt(x + y)"),
        ("let F = boys(1, x * y); let G = boys(2, x * y); (x, y, F, G)", "boys(1, x * y) + boys(4, x * y)"),
        ("let c = (x + y)^(1/3); (x, c)", "y / (x + y)^(2/3)"),
    ],
)
def test_derivatives_agree_with_finite_differences(body, function):
    f = expressed(declared("x: real, y: real", body), "x: real, y: real", function)
    assert f.function()(0.7, 0.4) == pytest.approx(
        cd.loads(f"def f(x: real, y: real) = {function}").f(0.7, 0.4)
    )
    for variable, step in [("x", (1e-5, 0)), ("y", (0, 1e-5)), ("x", (1e-5, 0))]:
        lower, f = f.function(), f.derivative(variable).shortened()
        slope = (lower(*np.add((0.7, 0.4), step)) - lower(*np.subtract((0.7, 0.4), step))) / 2e-5
        assert f.function()(0.7, 0.4) == pytest.approx(slope, rel=1e-6)


def test_the_first_entries_of_the_papers_tables():
    paper = declared(
        "alpha: real, A: real[3], beta: real, B: real[3], F: real[3]",
        """let x0 = A - B; let x3 = x0 @ x0; let x4 = 2 * alpha; let x5 = 2 * beta;
        let x6 = sqrt(2 * (alpha + beta));
        let x7 = 2 * (2 * pi)^(5/2) * exp(-alpha * beta / (alpha + beta) * x3);
        let x16 = (alpha * A + beta * B) / (alpha + beta) - F; let x19 = x16 @ x16; let x20 = x0 @ x16;
        (x0, x3, x4, x5, x6, x7, x16, x19, x20)""",
    )
    assert {name: (slope / paper["x4"]).terms for name, slope in paper.table("A[0]").items()} == {
        "x0[0]": [(1, {"x4": -1})],
        "x3": [(2, {"x0[0]": 1, "x4": -1})],
        "x7": [(-1, {"x0[0]": 1, "x5": 1, "x6": -2, "x7": 1})],
        "x16[0]": [(1, {"x6": -2})],
        "x19": [(2, {"x6": -2, "x16[0]": 1})],
        "x20": [(1, {"x0[0]": 1, "x6": -2}), (1, {"x4": -1, "x16[0]": 1})],
    }
    assert str(paper.table("alpha")["x19"]) == "4 * x5 * x6^-4 * x20"


def test_identities_shorten():
    pair = declared("a: real, b: real", "let p = a + b; (a, b, p)")
    second = (pair["a"] * pair["b"] / pair["p"]).derivative("a", "b")
    assert len(second) == 4
    assert str(second.shortened()) == "2 * a * b * p^-3"
    assert len((pair["p"] - pair["a"] - pair["b"]).shortened()) == 0
    assert len((pair["p"] - pair["a"] + pair["b"]).shortened()) > 0


def test_symmetric_functions_are_closed_under_symmetric_derivatives_alone():
    symmetric = declared("a: real, b: real", "let m = a * b; let p = a + b; (m, p)")
    f = symmetric["m"] / symmetric["p"]
    assert str(f.derivative("a", "b")) == "2 * m * p^-3"
    with pytest.raises(NotClosed):
        f.derivative("a")


@pytest.mark.parametrize(
    "body, lacking",
    [
        ("let s = sin(x); (x, s)", "cos(x)"),
        ("let g = exp(-x^2); g", "x"),
        ("let l = log(1 + x); (x, l)", "(1 + x)"),
    ],
)
def test_an_open_set_is_reported(body, lacking):
    with pytest.raises(NotClosed, match="with respect to `x` needs") as error:
        declared("x: real", body).table("x")
    assert f"`{lacking}`" in str(error.value)


def test_a_function_that_is_nearly_a_multinomial_is_refused():
    bell = declared("x: real", "let g = exp(-x^2); (x, g)")
    with pytest.raises(NotClosed):
        expressed(bell, "x: real", "exp(-1.000000000000000000001 * x^2)")


def test_evaluation_is_nested_and_skips_unused_functions():
    line = declared("x: real", "let e = exp(x); (x, e)")
    f = sum(n * n * line["x"] ** n for n in range(1, 13)).function(batched=True)
    x = np.linspace(0, 1, 1000)
    np.testing.assert_allclose(f(x), sum(n * n * x**n for n in range(1, 13)))
    assert "exp(" not in f.source()
    assert f.plan(N=1000).flops <= 3 * 12 * 1000


def test_digits_lost():
    pair = declared("x: real, y: real", "(x, y)")
    difference = pair["x"] - pair["y"]
    assert difference.digits_lost(1.0, 1 - 1e-6) == pytest.approx(6)
    np.testing.assert_allclose(difference.digits_lost([1, 1, 1, 0], [-1, 0.99, 1, 0]), [0, 2, np.inf, 0])


@pytest.mark.parametrize(
    "parameters, body, cause",
    [
        ("x: real", "(x, x^2)", "needs a name"),
        ("x: real[N]", "x", "fixed sizes"),
        ("x: complex", "x", "complex"),
        ("x: real", "let z = x - x; z", "is zero"),
        ("x: real", "(x, x)", "two auxiliary functions"),
        ("x: real[2, 2]", "let d = det(x); d", "no matrix function"),
    ],
)
def test_bad_declarations(parameters, body, cause):
    with pytest.raises(cd.CombdiffError, match=cause):
        declared(parameters, body)


def test_bad_operations():
    pair = declared("x: real, y: real", "(x, y)")
    x, y = pair["x"], pair["y"]
    for operation, cause in [
        (lambda: x / (x + y), "single term"),
        (lambda: x * 0.5, "Fractions"),
        (lambda: x + declared("x: real", "x")["x"], "same auxiliary"),
        (lambda: x.derivative("z"), "not a variable"),
        (lambda: (x * 0).derivative("z"), "not a variable"),
        (lambda: pair["z"], "no auxiliary function"),
        (lambda: expressed(pair, "z: real", "z"), "no parameter"),
    ]:
        with pytest.raises(cd.CombdiffError, match=cause):
            operation()
