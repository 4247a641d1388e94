"""What the LaTeX of a formula looks like."""

import pytest
from oracles import define

import combdiff as cd
from combdiff.printing.latex.symbols import symbol

HEADER = """
domain T continuous
domain M = N - 1
def f(x: real[N], y: real[N], z: complex[N], A: complex[N, N], B: real[N, N], a: real, u: real[T], R: real[N] -> real) =
"""


def right_side(body, **options):
    return define(HEADER + body).latex(**options).split(" = ", 1)[1]


@pytest.mark.parametrize(
    ("body", "tex"),
    [
        ("array(i: sum(j: conj(A[j, i]) * z[j]))", r"A^{\dagger} z"),
        ("array(i: sum(j: A[j, i] * z[j]))", r"A^{\top} z"),
        ("array(i, j: z[i] * conj(z[j]))", r"z z^{\dagger}"),
        ("sum(i: A[i, i])", r"\operatorname{tr}(A)"),
        ("sqrt(sum(i, j: abs2(A[j, i])))", r"\lVert A\rVert_{\mathrm{F}}"),
        ("solve(transpose(B), x)", r"B^{-\top} x"),
        ("(x @ x) * y / 3", r"\tfrac{1}{3} \lVert x\rVert^{2} y"),
        ("sum(p: x[p]^4) / N", r"\frac{1}{N} \sum_{p} x_{p}^{4}"),
        ("sum(i, j if i < j: B[i, j])", r"\sum_{i < j} B_{ij}"),
        ("-1e-9 * a", "-10^{-9} a"),
        ("a / 2 * sum(t: u[t]^2)", r"\frac{a}{2} \int u^{2}\,\mathrm{d}t"),
        ("grad(R)(2 * x)", r"\nabla R(2 x)"),
        ("exp(B)", r"\exp(B_{ij})"),
    ],
)
def test_forms(body, tex):
    assert right_side(body) == tex


def test_an_elementwise_function_of_a_matrix_is_not_the_matrix_function():
    assert right_side("exp(B)", notation="matrix") == r"\operatorname{exp}_{\odot}(B)"
    assert right_side("B^2", notation="matrix") == r"B^{\odot 2}"


def test_einstein_keeps_the_sums_that_it_cannot_express():
    assert r"\sum" not in right_side("sum(i, j: x[i] * B[i, j] * y[j])", einstein=True)
    for body in ["x[i]", "x[i] * y[i] * z[i]", "sin(x[i]) * y[i]", "x[i] / y[i]", "x[i] * (y[i] + 1)^2"]:
        assert right_side(f"sum(i: {body})", einstein=True).startswith(r"\sum_{i}")
    assert right_side("sum(i if i > 0: x[i] * y[i])", einstein=True).startswith(r"\sum")


def test_a_range_that_no_subscript_tells_is_shown():
    tex = define(HEADER + "sum(i in M: x[i] * y[i])").latex()
    assert r"\sum_{i=0}^{M - 1}" in tex and "M &= N - 1" in tex


def test_left_hand_sides():
    function = define(HEADER + "x @ x + re(z @ z) + sum(t: u[t]^2)")
    assert function.grad("x").latex() == r"\frac{\partial f}{\partial x} = 2 x"
    assert function.grad("z").latex() == r"\nabla_{z} f = 2 z^{*}"
    assert function.grad("u").latex() == r"\frac{\delta f}{\delta u(t)} = 2 u"
    assert function.hvp("x").latex() == r"\nabla_{x}^{2} f[v] = 2 v"


def test_one_term_is_not_called_the_gradient():
    first, _ = define(HEADER + "x @ B @ x").grad("x").terms
    assert r"\partial" not in first.latex()


@pytest.mark.parametrize(
    ("name", "tex"),
    [
        ("alpha", r"\alpha"),
        ("Ω", r"\Omega"),
        ("lambda_", r"\lambda"),
        ("W12", "W_{12}"),
        ("x₁", "x_{1}"),
        ("sigma_ref_2", r"\sigma_{\mathrm{ref},2}"),
        ("h1_bar", r"\bar{h}_{1}"),
        ("line_search", r"\mathrm{line\_search}"),
        ("a%", r"\mathrm{a{\langle\mathrm{U0025}\rangle}}"),
    ],
)
def test_names(name, tex):
    assert symbol(name).tex == tex


def test_different_things_get_different_symbols():
    tex = define("def f(x: real[N], x1: real, α: real, alpha: real) = (x[1], x1, α, alpha)").latex()
    sides = [line.split("&= ")[1].removesuffix(r" \\") for line in tex.splitlines()[1:-1]]
    assert len(set(sides)) == 4


def test_an_unknown_notation_is_refused():
    with pytest.raises(cd.CombdiffError, match="notation"):
        right_side("a", notation="tensor")


def test_derivatives_of_fields_do_not_stack_fractions():
    length = cd.loads("domain T continuous def f(y: real[T]) = sum(t: sqrt(1 + diff(y[t], t)^2))").f
    assert r"\frac{\dot{y}}{\sqrt{1 + \dot{y}^{2}}}" in length.grad("y").latex()
