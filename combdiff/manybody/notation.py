"""Equations as chemists write them: upper and lower indices, implied sums, and permutation operators."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from combdiff.manybody.spaces import Space
from combdiff.printing.latex.symbols import symbol as latex_symbol

if TYPE_CHECKING:
    from combdiff.manybody.equations import Equation
    from combdiff.manybody.terms import Factor, Label, Term

_TERMS_PER_LINE = 3


def letters(labels: Iterable[Label], spaces: Sequence[Space]) -> list[str]:
    return [spaces[label.space].index(label.number) for label in labels]


def factor_symbol(factor: Factor, is_complex: bool) -> str:
    return factor.vertex.symbol + "*" * (is_complex and factor.vertex.is_adjoint)


def term_text(term: Term) -> str:
    def listed(labels: Iterable[Label], separator: str = ",") -> str:
        return separator.join(letters(labels, term.spaces))

    words = [f"P({'/'.join(listed(part, '') for part in parts)})" for parts in term.permutations]
    words += [f"delta[{listed(pair)}]" for pair in term.deltas]
    for factor in term.factors:
        words.append(factor_symbol(factor, term.complex) + f"[{listed(factor.labels)}]" * bool(factor.labels))
    size = abs(term.coefficient)
    return " ".join(["-" if term.coefficient < 0 else "+", *[str(size)] * (size != 1 or not words), *words])


def equation_text(equation: Equation, axes: Sequence[Label]) -> str:
    head = equation.symbol + f"[{','.join(letters(axes, equation.spaces))}]" * bool(axes)
    if not equation.terms:
        return f"{head} = 0"
    return "\n    ".join([f"{head} =", *map(term_text, equation.terms)])


def term_latex(term: Term) -> str:
    size, spaces = abs(term.coefficient), term.spaces
    words = [f"P({'/'.join(_indices(part, spaces) for part in parts)})" for parts in term.permutations]
    words += [f"\\delta_{{{_indices(pair, spaces)}}}" for pair in term.deltas]
    for vertex, labels in term.factors:
        split = len(vertex.stored.creators)
        tensor = _tensor(vertex.symbol, labels[:split], labels[split:], spaces)
        words.append(f"({tensor})^*" if term.complex and vertex.is_adjoint else tensor)
    number = str(size) if size.denominator == 1 else f"\\frac{{{size.numerator}}}{{{size.denominator}}}"
    return " ".join(["-" if term.coefficient < 0 else "+", *[number] * (size != 1 or not words), *words])


def equation_latex(equation: Equation, axes: Sequence[Label]) -> str:
    labels = iter(axes)
    sides = [[list(islice(labels, len(side))) for side in block] for block in equation.axes]
    if len(sides) == 1:
        head = _tensor(equation.symbol, sides[0][0], sides[0][1], equation.spaces)
    else:
        bra, ket = (_tensor("Phi", upper, lower, equation.spaces) for upper, lower in sides)
        head = f"\\langle {bra} | {_tensor(equation.symbol, [], [], equation.spaces)} | {ket} \\rangle"
    terms = [term_latex(term) for term in equation.terms] or ["0"]
    terms[0] = terms[0].removeprefix("+ ")
    lines = [
        " ".join(terms[start : start + _TERMS_PER_LINE]) for start in range(0, len(terms), _TERMS_PER_LINE)
    ]
    if len(lines) == 1:
        return f"{head} = {lines[0]}"
    return f"\\begin{{aligned}}\n{head} ={{}}& " + " \\\\\n& ".join(lines) + "\n\\end{aligned}"


def _indices(labels: Iterable[Label], spaces: Sequence[Space]) -> str:
    return " ".join(latex_symbol(x).tex for x in letters(labels, spaces))


def _tensor(symbol: str, upper: Sequence[Label], lower: Sequence[Label], spaces: Sequence[Space]) -> str:
    # The indices show the rank, so the 2 of t2 says nothing more.
    stem = latex_symbol(symbol.removesuffix(str(max(len(upper), len(lower)))))
    name = f"{{{stem.tex}}}" if stem.has_subscript and (upper or lower) else stem.tex
    scripts = (f"{mark}{{{_indices(side, spaces)}}}" for mark, side in (("^", upper), ("_", lower)) if side)
    return name + "".join(scripts)
