"""pdflatex sets every formula with amsmath and amssymb alone, and no line is overfull."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from oracles import define
from random_programs import RandomProgram

import combdiff as cd
from combdiff.ir import terms as t
from combdiff.operations import ELEMENTWISE
from combdiff.printing.latex.symbols import symbol

pytestmark = pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.cd"))
STYLES = [{}, {"notation": "matrix"}, {"notation": "index"}, {"einstein": True}]

HARD_CASES = """
domain T continuous
domain K periodic
domain B centered
domain M = N - 1
domain H = (N + 1) / 2
def guards(x: real[N], A: real[N, N]) =
    sum(i, j if i < j and j + 2 < N and x[i] > x[j]: A[i, j + 2] * x[i]) + sum(i: maximum(x[i], 1))
def tables(x: real[N], pair: index(N)[E, 2], first: index(N)) =
    sum(e: (x[pair[e, 0]] - x[pair[e, 1]])^2 * e) + x[first]
def sizes(x: real[N]) = sum(i in M: (x[i + 1] - x[i])^2) / M + sum(i in H: x[2 * i] * x[mod(i + 3, N)]) / H
def lattice(u: complex[K], w: real[B]) = sum(k, b: w[b] * b^2 * conj(u[k]) * u[k + b]) / B + sum(k: abs(u[k]))
def fields(u: real[T, T], g: real[T], c: real[N, T]) =
    sum(x, y: diff(diff(u[x, y], x), y)^2 * g[x - y]) + sum(x, n: diff(u[x, x] * c[n, x], x)^2)
def shifted(g: real[T], w: real[T, T]) = sum(s, t: diff(g[t - s], t)^2 * w[s, t]) + g[0]^2
def roots(x: real[N], A: real[N, N]) =
    let y = root(fn(y: real[N]) -> let h = tanh(A @ y); h * h + y - x, x);
    sum(i: sin(y[i]))
def complex_root(z: complex) = abs2(root(fn(y: complex) -> y^3 - z, 1))
def many_roots(x: real[N]) = sum(i: root(fn(y: real) -> y^3 + y - x[i], 0))
def unknowns(x: real[N, E], f: real -> real, g: (real, real) -> real, R: real[E] -> real, F: real[E] -> real[E]) =
    sum(i: f(x[i, 0]) * g(x[i, 0], x[i, 1]) + R(F(array(e: 2 * x[i, e]))))
def batches(A: complex[K, N, N], W: real[N, N, N, N]) =
    sum(k: logdet(A)[k] + trace(inv(A))[k]) + sum(i, j: inv(W, 2)[i, j, i, j])
def literals(x: real[3], y: real[12]) =
    let R: real[3, 3] = [[0.5, -1, 0], [1e-7, 2, 0.125], [0, 0, 3]];
    let c: complex[3] = [1, 2j, -0.5j];
    let w: real[12] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12];
    let order: index(3)[3] = [2, 0, 1];
    abs2(c @ R @ x) + w @ y + sum(i: x[order[i]] * x[i])
def numbers(x: real, n: real) = 1e-12 * x^0.37 + 6.02e23 / x + 2^x * x^n - sqrt(2) * pi * 1j * x^(-3/2) + erf(x)
def several(x: real[N], U: complex[N, E]) = assume U' @ U == eye(E); (x @ x, (U' @ x, sum(i: x[i])))
def names(ψ: complex[N], Δt: real, x₁: real, W_1: real, W1: real, α: real, alpha: real, pi: real, delta: real,
          波: real, é: real, ħ: real, x_ref_2: real, _a__b: real, sigma_bar_prime: real[N], I: real[N, N]) =
    sum(μ, ν: conj(ψ[μ]) * (I[μ, ν] + delta(μ, ν)) * ψ[ν] * sigma_bar_prime[ν]^2)
    * (Δt + x₁ * W_1 + W1 * α / alpha + pi * delta + 波^2 + é * ħ + x_ref_2 * _a__b)
"""


def typeset(formulas, directory, environment="equation"):
    """The 12 pt article has the shortest line of the standard classes, counted in ems."""
    for formula in formulas:
        assert formula.isascii() and not re.search(r"\$|\+ -|- -|(?<![\d.])1 \\cdot", formula), formula
    body = "\n\n".join(f"Text\n\\begin{{{environment}}}\n{x}\n\\end{{{environment}}}" for x in formulas)
    preamble = r"\documentclass[12pt]{article}\usepackage{amsmath,amssymb}\allowdisplaybreaks"
    (directory / "page.tex").write_text(f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "page.tex"]
    run = subprocess.run(command, cwd=directory, capture_output=True, check=False)
    log = (directory / "page.log").read_text("latin-1")
    assert re.findall(r"^(?:!|Overfull|Missing character).*\n.*\n.*", log, re.MULTILINE) == []
    assert run.returncode == 0


def with_gradients(program, most=99):
    for function in map(program.__getitem__, program):
        yield function
        definition = function._definition
        if not isinstance(definition.result, tuple) and not definition.result.rank:
            variables = [p for p in definition.parameters if isinstance(p, t.Variable) and not p.type.values]
            yield from (function.grad(variable.name) for variable in variables[:most])


def in_every_style(functions):
    return list(dict.fromkeys(function.latex(**style) for function in functions for style in STYLES))


def test_examples(tmp_path):
    assert EXAMPLES
    typeset(in_every_style(f for path in EXAMPLES for f in with_gradients(cd.load(path))), tmp_path)


def test_every_kind_of_term(tmp_path):
    calls = [name for name, row in ELEMENTWISE.items() if len(row.partials) == 1 and not row.indicator]
    primitives = f"def primitives(x: real) = {' + '.join(f'{name}(x)' for name in calls)}"
    typeset(in_every_style(with_gradients(cd.loads(HARD_CASES + primitives), most=1)), tmp_path)


def test_every_derivative(tmp_path):
    program = cd.loads("""
        def E(x: real[N], W_1: real[N, N]) = sum(i: tanh((W_1 @ x)[i]))
        def pair(x: real[N], W_1: real[N, N]) = (W_1 @ x, x @ x)""")
    operators = ["grad", "value_and_grad", "hvp", "hessian", "pullback", "pushforward", "jacobian"]
    functions = [
        getattr(function, operator)(*names)
        for function, usable in ((program.E, operators), (program.pair, operators[4:]))
        for operator in usable
        for names in (["x"], ["x", "W_1"])
    ]
    typeset([f.latex() for f in [*functions, program.E.grad("x").jacobian("W_1").pushforward("x")]], tmp_path)


def test_random_programs(tmp_path):
    functions = (define(RandomProgram(seed).text) for seed in range(12))
    typeset([formula for formula in in_every_style(functions) if formula.count("\n") < 16], tmp_path)


def test_what_is_wider_than_a_line(tmp_path):
    names = [f"{letter}{n}" for letter in "aW" for n in range(15)]
    total, product = " + ".join(f"sin({name} * x)" for name in names), " * ".join(f"cos({x})" for x in names)
    bodies = [product, f"1 / ({total})", f"sqrt({total})", f"x^({total})", f"exp({total}) / ({product} + x)"]
    header = f"def a_rather_long_name_for_a_function(x: real, {', '.join(f'{name}: real' for name in names)})"
    typeset([define(f"{header} = {body}").latex() for body in bodies], tmp_path)


def test_a_sum_of_many_pages(tmp_path):
    body = " + ".join(f"{n + 2} * x[{n}] * x[{n + 1}]" for n in range(1000))
    formula = define(f"def f(x: real[1001]) = {body}").latex()
    assert formula.count("x_") == 2000
    typeset([formula.removeprefix("\\begin{aligned}\n").removesuffix("\n\\end{aligned}")], tmp_path, "align*")


def test_any_name_stays_text(tmp_path):
    names = [
        r"\input{x}",
        "a}b{",
        "$&#%~^",
        "<lambda>",
        "a b\nc",
        "_",
        "é̈x",
        "Ж",
        "ℝ",
        "𝐱",
        "𝓛",
        "🙂",
        "ß",
        "x²",
    ]
    names += [chr(code) for code in range(0x391, 0x3D7)]
    definition = define("def f(x: real) = x^2")._definition
    formulas = [cd.Function(replace(definition, name=name)).grad("x").latex() for name in names]
    assert not any(r"\input" in formula for formula in formulas)
    typeset([*formulas, *(symbol(name).tex + "^{2}" for name in names)], tmp_path)
