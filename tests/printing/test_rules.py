"""Every rule of the shortest form on random numbers, and false identities that must not be accepted."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.polynomial import monomials, polynomial_array, to_term
from combdiff.printing.shortest.arithmetic import RuleArithmetic
from combdiff.printing.shortest.rules import RULES
from combdiff.simplify import collect, simplify
from combdiff.simplify.laws import LAWS

TYPES = {
    "A": "real[N, N]",
    "B": "real[N, N]",
    "S": "real[N, N] symmetric",
    "Z": "complex[N, N]",
    "x": "real[N]",
    "y": "real[N]",
    "z": "complex[N]",
    "u": "real[3]",
    "v": "real[3]",
    "a": "real",
    "b": "real",
}
HEADER = f"def f({', '.join(f'{name}: {declared}' for name, declared in TYPES.items())}) = "

# Values have either sign, so that a law which forgets its condition fails. `exp` makes one positive.
CASES = {
    "common_factor": ["A @ S @ x + A @ B' @ x", "Z' @ z * a + (Z' @ conj(z)) * a^2",
                      "array(i if i + 1 < N: a * x[i + 1] + a * y[i])"],
    "common_factor_by_unit_matrix": ["A @ x + y * x", "inv(Z)' @ z + x", "inv(A) @ B @ inv(A) - inv(A)"],
    "common_number": ["3 * x - 3 * y + z"],
    "common_guard": ["array(i: where(i + 1 < N, x[i + 1]^2 + y[i], 0) + y[i]^3)"],
    "common_power": ["x^2 / y^2", "z^3 / a^3", "sqrt(exp(x) + 1) / sqrt(exp(y) + 1)"],
    "one_logarithm": ["2 * log(x^2 + 1) - 2 * log(y^2 + 2) + x"],
    "common_denominator": ["x / (1 - y) + a / z^2"],
    "bracket_as_product": ["1 / (1 + x / y)", "sqrt(1 + x^2 / a^2)", "conj(a * z + a * x)^3"],
    "multiply_out": ["(x + z)^2 * (A @ (y - x))"],
    "write_out_name": ["let r = A @ x - z; let q = r / (y + 5); conj(r) * y / q"],
    "use_name": ["let F = S + A @ A'; F @ x + 3 * S @ y + 3 * A @ A' @ y",
                 "let w = Z @ z; w + x * (conj(Z) @ conj(z))"],
    "use_assumption": ["assume x @ x == 1; (x @ x) * y + x"],
    "long_division": ["1 / (1 + x) - x / (1 + x)^2"],
    "cancel_fractions": ["let p = z / (1 + z); (y / p - (1 - y) / (1 - p)) * z / (1 + z)^2"],
    "absorb_into_power": ["(exp(x) + 1)^a / (exp(x) + 1)^2", "z * z^a"],
    "name_a_quotient": ["exp(x) / (1 + exp(x))", "exp(x) / sum(exp(x))", "sinh(z) / cosh(z)", "sign(x) / abs(x)"],
    "one_sigmoid": ["sigmoid(-x) * exp(x) + y", "sigmoid(z) * sigmoid(-z) / exp(-z)"],
    "pythagoras": ["a * sin(z)^2 + a * cos(z)^2", "cosh(x)^2 - sinh(x)^2"],
    "apply_laws": ["det(a * A @ B) * inv(A @ B) @ A"],
    "inverse_of_multiple": ["inv(-a * (x @ y) * Z)"],
    "inverse_of_product": ["inv(A @ Z')", "inv(A @ diag(x) @ B)"],
    "inverse_of_diagonal": ["inv(diag(z))"],
    "determinant_of_product": ["det(a * A)", "det(A @ Z)", "det(diag(x))", "det(inv(A))"],
    "log_determinant_of_product": ["logdet(-a * A)", "logdet(A @ B)", "logdet(diag(x))", "logdet(inv(A))"],
    "inverse_times_matrix": ["inv(A @ B + a * eye(N)) @ A @ B @ x", "conj(Z @ A) @ conj(inv(Z @ A))"],
    "logarithm_of_product": ["log(3 * x^2 * exp(y))", "log(x^4 / y^2)", "log(exp(x)^a)"],
    "size_of_product": ["abs(x * z / y^3)"],
    "power_of_product": ["(2 * x^2 * exp(y))^a"],
    "powers_of_one_base": ["z^a * z^b", "(z^a)^-2", "sqrt((x^2 + 1)^a)"],
    "root_beside_power": ["sqrt(x + 9) * (x + 9)^a"],
    "sum_over_itself": ["array(i: sum(j: A[i, j] * x[j] * y[i]) / ((A @ x)[i] + 7))"],
    "number_in_exponent": ["z^(a - 2)", "exp(x)^(a + 1 / 2)"],
    "two_cross_products": ["cross(u, cross(u, v))", "cross(u, v) @ cross(u, v)"],
}  # fmt: skip


def arguments(seed):
    rng = np.random.default_rng(seed)
    shapes = {name: (3,) * (declared.count("N") or "3" in declared) for name, declared in TYPES.items()}
    values = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    values |= {name: values[name] + 1j * rng.normal(size=shapes[name]) for name in "Zz"}
    values["S"] = values["S"] + values["S"].T
    return values


def results(name, definition):
    """Yields the whole result with each array in turn as the rule or law rewrites it."""
    normal = simplify(definition, assume=False)
    arithmetic = RuleArithmetic(node.find(normal.outputs, t.Named), {}, is_derivative=True)
    arithmetic.algebra.allowance = 10**6
    with arithmetic.algebra.egraph:
        for sides in definition.assumptions:
            arithmetic.assume(*sides)
        for array in (x for x in facts.tensors_in(normal.outputs) if polynomial_array(x) is x):
            terms = monomials(array.body)
            found = [arithmetic.with_laws(terms, [law.rewrite]) for law in LAWS if law.name == name]
            found += [x for rule in RULES if rule.name == name for x in rule.apply(arithmetic, terms)]
            for changed in (x for x in found if x is not None and x != terms):
                yield normal.replaced({array: t.Array(array.axes, to_term(changed))})


def test_every_rule_has_a_case():
    assert {*CASES, "product_rule"} == {each.name for each in (*RULES, *LAWS)}


@pytest.mark.parametrize(
    ("name", "body"), [(name, body) for name, bodies in CASES.items() for body in bodies]
)
def test_a_rule_applies_and_keeps_the_value(name, body):
    function = define(HEADER + body)
    rewritten = list(results(name, function._definition))
    assert rewritten
    values = arguments(len(body))
    if "assume" in body:
        values["x"] = np.linalg.eigh(values["S"])[1][:, 0]
    for definition in rewritten:
        assert_close(cd.Function(replace(definition, assumptions=()))(**values), function(**values), 1e-8)


def test_the_product_rule_keeps_the_value():
    function = define("domain T continuous def f(u: real[T]) = array(t: diff(sin(u[t]) * u[t]^2, t))")
    (rewritten,) = results("product_rule", function._definition)
    x = np.linspace(-5, 5, 2001)
    u = np.exp(-(x**2))
    assert_close(cd.Function(rewritten).discretize(T=x)(u), np.gradient(np.sin(u) * u**2, x), 1e-3)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("inv(A @ B)", "inv(B) @ inv(A)"),
        ("inv(a * A)", "inv(A) / a"),
        ("det(A @ B @ A)", "det(B) * det(A)^2"),
        ("logdet(a^2 * A)", "N * log(a^2) + logdet(A)"),
        ("log(2 * exp(x) * y)", "log(2) + x + log(y)"),
        ("x^a * x^b * x", "x^(a + b + 1)"),
        ("(x^2)^a", "abs(x)^(2 * a)"),
        ("inv(A + B) @ (A + B)", "eye(N)"),
        ("cross(u, cross(u, v))", "(u @ v) * u - (u @ u) * v"),
    ],
)
def test_equals_proves_the_laws(left, right):
    assert define(HEADER + left).equals(define(HEADER + right))


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("inv(A @ B)", "inv(A) @ inv(B)"),
        ("inv(A * B)", "inv(A) * inv(B)"),
        ("inv(A + B)", "inv(A) + inv(B)"),
        ("det(a * A)", "a * det(A)"),
        ("det(A * B)", "det(A) * det(B)"),
        ("logdet(a * A)", "N * log(a) + logdet(A)"),
        ("logdet(Z @ Z)", "2 * logdet(Z)"),
        ("log(x * y)", "log(x) + log(y)"),
        ("log(x^2)", "2 * log(x)"),
        ("log(z^2)", "2 * log(z)"),
        ("log(x^a)", "a * log(x)"),
        ("(x * y)^a", "x^a * y^a"),
        ("(x^2)^a", "x^(2 * a)"),
        ("sqrt(x^a)", "x^(a / 2)"),
        ("sqrt(x / y)", "sqrt(x) / sqrt(y)"),
        ("inv(A + B) @ A", "eye(N) - B @ inv(A + B)"),
    ],
)
def test_a_false_identity_is_neither_proved_nor_printed(left, right):
    first, second = define(HEADER + left), define(HEADER + right)
    assert not first.equals(second) and not second.equals(first)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(define(str(first))(**arguments(0)), first(**arguments(0)))


def test_the_factors_of_a_determinant_must_be_square():
    f = define("def f(X: real[N, M], Y: real[M, N]) = det(X @ Y) + trace(inv(X @ Y))")
    assert not [x for law in LAWS for m in facts.monomials_in(f._simplified.result) if (x := law.rewrite(m))]


def test_a_derivative_uses_the_signs_that_its_functional_needs():
    gradient = define("def f(p: real[N]) = sum(p * log(p) + (1 - p) * log(1 - p))").grad()
    assert gradient.equals(define("def g(p: real[N]) = log(p / (1 - p))"))
    assert not gradient.equals(define("def g(p: real[N]) = log(p / (p - 1))"))


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_the_egraph_refuses_a_false_proposal(sign, monkeypatch):
    honest = collect.propose

    def transposing(monomial):
        proposal = honest(monomial)
        factors = tuple(
            f._replace(args=tuple(sorted(f.args, key=lambda x: x.order))) for f in proposal.renamed.factors
        )
        return proposal._replace(least=proposal.renamed._replace(factors=factors), sign=sign)

    monkeypatch.setattr(collect, "propose", transposing)
    monkeypatch.setattr(collect, "_canonical", type(collect._canonical)())
    matrix = np.arange(4.0).reshape(2, 2)
    assert_close(define("def f(Q: real[K, K]) = Q - 2 * Q'")(matrix), matrix - 2 * matrix.T)
