"""A quick look at what multiplying out would give, with all subscripts left out.

Terms can only merge or cancel if they are made of the same tensors, so this bounds their number from below.
"""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from math import prod

from combdiff.ir import facts
from combdiff.ir.polynomial import Factor, Polynomial, function_of, monomials, polynomial_array
from combdiff.ir.terms import Tensor
from combdiff.simplify import budgets

# For each product of tensors and their powers, the sum of the coefficients of the terms that have it.
Outline = dict[frozenset[tuple[Tensor, int | Fraction]], Fraction]


def is_expandable(factor: Factor) -> bool:
    if factor.power.denominator != 1 or factor.power < 0:
        return False
    function = function_of(factor.tensor)
    return polynomial_array(factor.tensor) is not None if function is None else function.expansion is not None


def may_shorten(polynomial: Polynomial, assumed: set[Tensor]) -> bool:
    """Whether it is worth multiplying out, given the tensors that assumptions speak of."""
    outline = _outline(polynomial)
    if outline is None:
        return False
    if any(tensor in assumed for product in outline for tensor, _ in product):
        return True
    survivors = [
        p for p, total in outline.items() if total and not any(_may_vanish(tensor) for tensor, _ in p)
    ]
    return len(survivors) < len(polynomial)


def most_terms(polynomial: Polynomial) -> int:
    """How many terms multiplying out gives before any merge.

    Long brackets and high powers are capped, so a count beyond `TRIAL_TERMS` may be too low.
    """
    return sum(
        prod(_terms_of(f.tensor) ** min(int(f.power), 8) for f in monomial.factors if is_expandable(f))
        for monomial in polynomial
    )


@facts.bottom_up
def _terms_of(tensor: Tensor) -> int:
    return min(most_terms(tuple(facts.monomials_in(tensor))), budgets.TRIAL_TERMS)


def _may_vanish(tensor: Tensor) -> bool:
    return any(move.sign < 0 for move in tensor.symmetry.generators) or is_expandable(Factor(tensor))


@facts.bottom_up
def _outline_of(tensor: Tensor) -> Outline | None:
    array = polynomial_array(tensor)
    return {frozenset([(tensor, 1)]): Fraction(1)} if array is None else _outline(monomials(array.body))


def _outline(polynomial: Polynomial) -> Outline | None:
    """Returns a polynomial's outline, or None if that is over the budget for a trial."""
    total: Outline = defaultdict(Fraction)
    if len(polynomial) > budgets.TRIAL_TERMS and not any(
        is_expandable(f) for m in polynomial for f in m.factors
    ):
        return None
    for monomial in polynomial:
        brackets = [f for f in monomial.factors if is_expandable(f) and polynomial_array(f.tensor)]
        own = frozenset(_merged((f.tensor, f.power) for f in monomial.factors if f not in brackets))
        part = {own: monomial.coefficient}
        for factor in brackets:
            inner = _outline_of(factor.tensor)
            if inner is None or factor.power > budgets.TRIAL_FACTORS:
                return None
            for _ in range(int(factor.power)):
                if len(part) * len(inner) > 4 * budgets.TRIAL_TERMS:
                    return None
                part = _product(part, inner)
        if any(abs(int(power)) > budgets.TRIAL_FACTORS for product in part for _, power in product):
            return None
        for product, coefficient in part.items():
            total[product] += coefficient
    return total if len(total) <= max(budgets.TRIAL_TERMS, len(polynomial)) else None


def _product(left: Outline, right: Outline) -> Outline:
    result: Outline = defaultdict(Fraction)
    for first, a in left.items():
        for second, b in right.items():
            result[frozenset(_merged([*first, *second]))] += a * b
    return result


def _merged(powers: Iterable[tuple[Tensor, int | Fraction]]) -> list[tuple[Tensor, int | Fraction]]:
    totals: dict[Tensor, int | Fraction] = {}
    for tensor, power in powers:
        totals[tensor] = totals.get(tensor, 0) + power
    return [(tensor, power) for tensor, power in totals.items() if power]
