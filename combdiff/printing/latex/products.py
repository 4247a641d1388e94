"""Brackets, products and fractions of texts that are LaTeX already."""

from collections.abc import Sequence
from fractions import Fraction

from combdiff.printing.latex.indices import bracketed
from combdiff.printing.latex.layout import width
from combdiff.printing.term_layout import decimal

# How tightly a text binds. An OPEN one, such as a sum over an index, takes in all factors to its right.
SUM, HADAMARD, OPEN, PRODUCT, SCRIPTED, ATOM = range(6)
Text = tuple[str, int]

WIDEST_FRACTION = 17.0  # ems; it cannot be broken across lines


def at_level(text: Text, level: int) -> str:
    return text[0] if text[1] >= level else bracketed(text[0])


def as_decimal(value: Fraction) -> str | None:
    """Returns a positive number as a decimal, where that is plainer than the fraction."""
    digits, _, exponent = (decimal(abs(value)) or "").partition("e") if value > 0 else ("", "", "")
    if not exponent:
        return digits or None
    return f"10^{{{exponent}}}" if digits == "1" else rf"{digits} \times 10^{{{exponent}}}"


def juxtaposed(factors: Sequence[str]) -> str:
    """Returns factors side by side, with a thin space beside words and conditions, and a dot before numbers."""
    tex = factors[0]
    for before, factor in zip(factors, factors[1:]):
        has_word = any(
            x.startswith((r"\mathrm", r"\mathtt", r"{\langle", r"\left[")) for x in (before, factor)
        )
        is_number = factor[0].isdigit() or (factor.startswith(r"\mathbf{1}") and before[-1].isdigit())
        tex += (r" \cdot " if is_number else r"\, " if has_word else " ") + factor
    return tex


def _row(number: str, factors: Sequence[Text]) -> Text:
    factors = [(number, PRODUCT if "^" in number else ATOM)] * (number != "1" or not factors) + [*factors]
    if len(factors) == 1:
        return factors[0]
    *others, last = factors
    # A scalar may multiply either factor of a Hadamard product, and the result is the same.
    level = last[1] if last[1] in (HADAMARD, OPEN) else PRODUCT
    return juxtaposed([*(at_level(factor, PRODUCT) for factor in others), at_level(last, level)]), level


def fraction(
    size: Fraction, tops: Sequence[Text], bottoms: Sequence[Text], plain: int, in_front: bool
) -> Text:
    """Returns one fraction if that is small enough, and else one in front, with the first `plain` factors."""
    digits = as_decimal(size)
    numerator, denominator = (digits, "1") if digits else (str(size.numerator), str(size.denominator))
    if not bottoms and denominator == "1":
        return _row(numerator, tops)
    top, bottom = _row(numerator, tops)[0], _row(denominator, bottoms)
    if not bottoms and not plain:
        return _row("1", [(rf"\tfrac{{{numerator}}}{{{denominator}}}", SCRIPTED), *tops])
    if width(bottom[0]) > WIDEST_FRACTION:
        return _row(numerator, [(at_level(bottom, ATOM) + "^{-1}", SCRIPTED), *tops])
    is_tall = any(sign in top for sign in (r"\sum", r"\int", r"\iint", r"\frac")) and r"\sum" not in bottom[0]
    if (bottoms and width(top) <= WIDEST_FRACTION and not is_tall and not in_front) or not tops:
        return rf"\frac{{{top}}}{{{bottom[0]}}}", SCRIPTED
    front = _row(numerator, tops[:plain])[0]
    front, plain = (front, plain) if width(front) <= WIDEST_FRACTION else (numerator, 0)
    return _row("1", [(rf"\frac{{{front}}}{{{bottom[0]}}}", SCRIPTED), *tops[plain:]])
