"""Uses what a denominator is to merge the terms around it: 1 / (1 + x) - x / (1 + x)^2 is 1 / (1 + x)^2."""

from collections.abc import Iterator
from fractions import Fraction

from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    monomials,
    polynomial_array,
    selects,
    single,
)
from combdiff.ir.terms import Tensor
from combdiff.operations import ELEMENTWISE
from combdiff.simplify import budgets
from combdiff.simplify.axes import scaled
from combdiff.simplify.brackets import Brackets
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.scalars import applied, argument_of, power

_RATIOS = {row.ratio_of: row for row in ELEMENTWISE.values() if row.ratio_of}


def unguarded_terms(tensor: Tensor) -> Polynomial:
    """The terms of a short array in which nothing is left out. Any other tensor has none."""
    array = polynomial_array(tensor)
    terms = monomials(array.body) if array else ()
    if len(terms) > budgets.BRACKET_TERMS:
        return ()
    return () if any(map(selects, terms)) else terms


def is_denominator(factor: Factor) -> bool:
    """A bracket that cannot be multiplied out, since it divides or is under a root."""
    return (factor.power < 0 or factor.power.denominator != 1) and len(unguarded_terms(factor.tensor)) > 1


def contains(product: Monomial, part: Factor) -> bool:
    return any(f[:3] == part[:3] and f.power / part.power >= 1 for f in product.factors)


def divided(product: Monomial, part: Monomial) -> Monomial:
    inverses = tuple(factor._replace(power=-factor.power) for factor in part.factors)
    return merge_powers(product.scaled(1 / part.coefficient)._replace(factors=product.factors + inverses))


def merged_fractions(algebra: Brackets, body: Polynomial) -> Polynomial:
    """Takes and returns a collected polynomial. Each step leaves fewer terms."""
    if not 1 < len(body) <= budgets.FRACTION_TERMS:
        return body
    for number, monomial in enumerate(body):
        for parts in _long_divisions(algebra, monomial):
            trial = algebra.collected((*body[:number], *parts, *body[number + 1 :]))
            if len(trial) < len(body):
                return merged_fractions(algebra, trial)
    return body


def _long_divisions(algebra: Brackets, monomial: Monomial) -> Iterator[Polynomial]:
    """Where it has a term of its own denominator as a factor, that term is the denominator less the others."""
    for factor in filter(is_denominator, monomial.factors):
        terms = algebra.contents(factor)
        for lead in terms:
            if lead.factors and not lead.dummies and all(contains(monomial, f) for f in lead.factors):
                others = scaled(tuple(term for term in terms if term is not lead), -1)
                yield divided(monomial, lead).replacing([], (single(factor._replace(power=1)), *others))


def as_one_fraction(algebra: Brackets, bracket: Factor) -> Monomial | None:
    """1 - 1 / (1 + x) as the product x / (1 + x), for the element that `bracket` reads."""
    if not any(is_denominator(f) for m in unguarded_terms(bracket.tensor) for f in m.factors):
        return None
    terms = algebra.contents(bracket)
    below = [f for m in terms if not m.dummies for f in m.factors if is_denominator(f) and f.power == -1]
    if not below:
        return None
    above = algebra.simplest(single(below[0]._replace(power=1)).replacing([], terms), expanded=True)
    is_product = len(above) == 1 and not above[0].dummies and not selects(above[0])
    return above[0].times(single(below[0])) if is_product else None


def as_one_function(algebra: Brackets, monomial: Monomial, place: int) -> Polynomial | None:
    """sinh(x) / cosh(x) is tanh(x), which does not overflow, and for a real x, sign(x) / abs(x) is 1 / x."""
    below = monomial.factors[place]
    if (lower := function_of(below.tensor)) is None or below.power >= 0 or below.power.denominator != 1:
        return None
    for other, above in enumerate(monomial.factors):
        upper = function_of(above.tensor)
        if upper is None or above.conj or below.conj:
            continue
        pair = (upper.name, lower.name)
        ratio = _RATIOS.get(pair) if above.power == -below.power else None
        is_sign = (
            pair == ("sign", "abs") and above.power == 1 and below.power % 2 and not above.tensor.is_complex
        )
        if (ratio or is_sign) and (argument := argument_of(below)) == argument_of(above):
            if ratio:
                value = power(algebra, applied(algebra, ratio, [argument]), Fraction(above.power))
            else:
                value = power(algebra, argument, Fraction(below.power))
            return monomial.replacing([place, other], value)
    return None
