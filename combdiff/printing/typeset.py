"""The notation of papers, as plain text and as LaTeX at once, for formulas that are not programs.

It has what the language lacks: upper and lower indices, permutation operators, and products that keep their order.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.polynomial import Monomial
from combdiff.printing.latex import layout
from combdiff.printing.latex.symbols import run_together, symbol


class Typeset(NamedTuple):
    """A piece of a formula in both forms. It is a template if it has `{}` where `of` is to put other pieces."""

    text: str
    latex: str

    def of(self, *parts: Typeset) -> Typeset:
        return Typeset(
            self.text.format(*(x.text for x in parts)), self.latex.format(*(x.latex for x in parts))
        )

    def join(self, parts: Iterable[Typeset]) -> Typeset:
        parts = list(parts)
        return Typeset(self.text.join(x.text for x in parts), self.latex.join(x.latex for x in parts))


def verbatim(text: str) -> Typeset:
    """Returns what reads the same in both forms, such as a digit. A user's text goes through `name` instead."""
    return Typeset(text, text)


NOTHING, SPACE = verbatim(""), verbatim(" ")
DOT = Typeset("·", r" \cdot ")
BRACKETED = Typeset("({})", r"\left({}\right)")
APPLIED = Typeset("{}({})", r"{}\left({}\right)")
SUPERSCRIPT = verbatim("{}^{{{}}}")
TRACE = Typeset("tr({})", r"\operatorname{{tr}}\left({}\right)")
COMMUTATOR = Typeset("[{}, {}]", r"\left[{}, {}\right]")
MATRIX_ELEMENT = Typeset("⟨{}|{}|{}⟩", r"\left\langle {} | {} | {} \right\rangle")

_BETWEEN_INDICES = Typeset(",", " ")


def name(word: str) -> Typeset:
    return Typeset(word, symbol(word).tex)


def names(words: Sequence[str]) -> Typeset:
    """Returns letters run together, or longer names with commas between them."""
    if any(len(word) > 1 for word in words):
        return verbatim(",").join(map(name, words))
    return Typeset("".join(words), run_together([symbol(word).tex for word in words]))


def number(value: Fraction, decimals: bool = False) -> Typeset:
    """Returns a fraction, or with `decimals` the float that it came from."""
    if decimals and value.denominator > 8 and Fraction(text := repr(float(value))) == value:
        digits, _, exponent = text.partition("e")
        return Typeset(text, rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits)
    top, bottom = value.as_integer_ratio()
    return Typeset(str(value), rf"\tfrac{{{top}}}{{{bottom}}}" if bottom > 1 else str(top))


def bold(word: Typeset) -> Typeset:
    return Typeset("{}", r"\mathbf{{{}}}" if len(word.latex) == 1 else r"\boldsymbol{{{}}}").of(word)


def power(base: Typeset, exponent: int | Fraction) -> Typeset:
    base_or_bracket = Typeset(*(wide if "^" in x else x for x, wide in zip(base, BRACKETED.of(base))))
    return base if exponent == 1 else SUPERSCRIPT.of(base_or_bracket, verbatim(str(exponent)))


def with_powers(factors: Sequence[Typeset]) -> list[Typeset]:
    """Returns factors that commute, with each repeated one as a power."""
    return [power(factor, factors.count(factor)) for factor in dict.fromkeys(factors)]


def signed(
    coefficient: Fraction, factors: Sequence[Typeset], decimals: bool = False, times: Typeset = SPACE
) -> Typeset:
    """Returns a term after its sign, with the factors in the order given."""
    size = [number(abs(coefficient), decimals)] if abs(coefficient) != 1 or not factors else []
    return verbatim("- {}" if coefficient < 0 else "+ {}").of(times.join([*size, *factors]))


def monomial(scalars: Monomial, *factors: Typeset) -> Typeset:
    """Returns a `signed` product of scalar variables, with further factors after it."""
    words = ("i" if x.tensor is t.IMAGINARY else getattr(x.tensor, "name", "?") for x in scalars.factors)
    powers = [power(name(word), x.power) for word, x in zip(words, scalars.factors)]
    return signed(scalars.coefficient, [*powers, *factors], decimals=True)


def total(terms: Iterable[Typeset]) -> Typeset:
    """Returns the sum of `signed` terms."""
    return Typeset(*("-" * (form[:1] == "-") + form[2:] or "0" for form in SPACE.join(terms)))


def element(word: str, upper: Sequence[str], lower: Sequence[str], conjugated: bool = False) -> Typeset:
    """Returns a tensor at upper and lower indices."""
    # The indices show the rank, so the 2 of t2 says nothing more.
    stem = symbol(word.removesuffix(str(max(len(upper), len(lower)))))
    latex = f"{{{stem.tex}}}" if stem.has_subscript and (upper or lower) else stem.tex
    for mark, side in (("^", upper), ("_", lower)):
        latex += f"{mark}{{{_listed(side).latex}}}" if side else ""
    subscripts = f"[{_listed([*upper, *lower]).text}]" if upper or lower else ""
    return Typeset(word + "*" * conjugated + subscripts, f"({latex})^{{*}}" if conjugated else latex)


def delta(first: str, second: str) -> Typeset:
    return Typeset("delta[{}]", r"\delta_{{{}}}").of(_listed([first, second]))


def permutation(parts: Iterable[Sequence[str]], letter: str = "P") -> Typeset:
    """Returns the operator P(i/jk), which sums over the ways to deal the indices into these parts."""
    dealt = verbatim("/").join(Typeset("", " ").join(map(name, x)) for x in parts)
    return verbatim(letter + "({})").of(dealt)


def normal_ordered(string: Iterable[tuple[str, bool]]) -> Typeset:
    """Returns ladder operators in braces, each given by its index and by whether it creates."""
    annihilator, creator = Typeset("{}", "a_{{{}}}"), Typeset("{}+", r"a^{{\dagger}}_{{{}}}")
    ladders = ((creator if creates else annihilator).of(name(index)) for index, creates in string)
    return Typeset("{{{}}}", r"\left\{{{}\right\}}").of(SPACE.join(ladders))


def _listed(indices: Iterable[str]) -> Typeset:
    return _BETWEEN_INDICES.join(map(name, indices))


def displayed(right: Typeset, left: Typeset = NOTHING) -> str:
    """Returns the LaTeX of a formula or an equation, in lines that fit a page."""
    return layout.aligned([layout.EquationLine(left.latex, "= " * bool(left.latex) + right.latex)])
