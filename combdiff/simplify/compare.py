"""The expanded canonical form, and proofs that two definitions are equal."""

from dataclasses import replace
from fractions import Fraction

from combdiff.ir.build import add, elementwise
from combdiff.ir.definition import Definition
from combdiff.ir.indices import condition
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, exact, monomials, polynomial_array, to_term
from combdiff.ir.terms import Array, Scalar, Tensor
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.normalise import simplify

_CLEARING_ROUNDS = 6


def expand(definition: Definition) -> Definition:
    return simplify(definition, expanding=True)


def are_equal(context: Definition, left: Tensor, right: Tensor) -> bool:
    """True only with a proof, under the assumptions of `context`."""
    if left.domains != right.domains:
        return False
    difference: Tensor = elementwise(Scalar.__sub__, left, right)
    # Sides that already look alike need no expansion, however large it would be.
    short = simplify(replace(context, result=difference, labels=())).outputs[0]
    assert isinstance(short, Array)
    if not monomials(short.body):
        return True
    for _ in range(_CLEARING_ROUNDS):
        array = expand(replace(context, result=difference, labels=())).outputs[0]
        assert isinstance(array, Array)
        terms = monomials(array.body)
        if not terms:
            return True
        cleared = _without_denominators(
            tuple(part for monomial in terms for part in _split_unequal(monomial))
        )
        if cleared is to_term(terms):
            return False
        difference = Array(array.axes, cleared)
    return False


def _split_unequal(monomial: Monomial) -> list[Monomial]:
    """i != j as everything less i == j, so that there is one way to write it."""
    for unequal in monomial.conditions:
        if unequal.relation == "!=":
            rest = monomial._replace(conditions=tuple(c for c in monomial.conditions if c is not unequal))
            equal = condition(unequal.value, "==", unequal.modulus)
            diagonal = rest._replace(conditions=(*rest.conditions, equal)).scaled(-1)
            return _split_unequal(rest) + _split_unequal(diagonal)
        if unequal.relation == ">=" and unequal.value.constant == 0 and len(unequal.value.free_indices) > 1:
            # Likewise i <= j, as i < j and i == j.
            rest = monomial._replace(conditions=tuple(c for c in monomial.conditions if c is not unequal))
            cases = (condition(unequal.value - 1, ">="), condition(unequal.value, "=="))
            return [
                part
                for case in cases
                for part in _split_unequal(rest._replace(conditions=(*rest.conditions, case)))
            ]
    return [monomial]


def _without_denominators(terms: Polynomial) -> Scalar:
    """Multiplies through by the brackets that divide. They are not zero wherever the terms are defined."""
    lowest: dict[Factor, int | Fraction] = {}
    for monomial in terms:
        for factor in monomial.factors:
            is_free = set(monomial.dummies).isdisjoint(factor.indices())
            if factor.power < 0 and is_free and not monomial.conditions and polynomial_array(factor.tensor):
                base = factor._replace(power=1)
                lowest[base] = min(lowest.get(base, 0), factor.power)
    common = Monomial(factors=tuple(base._replace(power=exact(-power)) for base, power in lowest.items()))
    return add(merge_powers(monomial.times(common)).term() for monomial in terms)
