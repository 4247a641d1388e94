"""The expanded canonical form, and proofs that two definitions are equal."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import prod

from combdiff.ir import facts
from combdiff.ir.build import elementwise
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Index, condition
from combdiff.ir.node import find
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    exact,
    function_of,
    monomials,
    polynomial_array,
    selects,
    to_term,
)
from combdiff.ir.terms import Application, Array, FieldDerivative, Scalar, Tensor
from combdiff.simplify import budgets
from combdiff.simplify.axes import free_indices
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.expansion_bounds import most_terms
from combdiff.simplify.exponent_guards import without_exponent_guards
from combdiff.simplify.forms import simplify
from combdiff.simplify.known_signs import known_signs, split_by_signs
from combdiff.simplify.laws import Rewrite, with_laws
from combdiff.simplify.pair_sums import over_both_halves

_CLEARING_ROUNDS = 6
_LAW_STEPS = 16


def expand(definition: Definition) -> Definition:
    return simplify(definition, expanding=True)


def are_equal(context: Definition, left: Tensor, right: Tensor) -> bool:
    """Tells whether two tensors are provably equal under the assumptions of `context`."""
    if left.domains != right.domains:
        return False
    context = replace(context, labels=())
    left, right = without_exponent_guards(left), without_exponent_guards(right)
    difference: Tensor = elementwise(Scalar.__sub__, left, right)
    # Sides that already look alike need no expansion, however large it would be.
    (short,) = simplify(replace(context, result=difference)).outputs
    if not facts.monomials_in(short) or _vanishes(context, difference, _CLEARING_ROUNDS):
        return True
    if (
        not facts.may_be_singular(short)
        and not facts.is_transcendental(short)
        and not find([short], Application)
    ):
        return False
    # A side that was printed and read back has had its fractions merged, each side by itself.
    sides = [simplify(replace(context, result=side)).outputs[0] for side in (left, right)]
    # A derivative exists only where its functional does.
    laws = [partial(split_by_signs, known_signs(context.written))] if context.origin else []
    difference = elementwise(Scalar.__sub__, *sides)
    # The laws go first here, since the product rule cannot pass through the jump of a sign.
    for _ in range(_CLEARING_ROUNDS if find([difference], FieldDerivative) else 0):
        difference = with_laws(simplify(replace(context, result=difference)).outputs[0])
    return _vanishes(context, difference, _CLEARING_ROUNDS, laws)


def _vanishes(context: Definition, tensor: Tensor, rounds: int, laws: Sequence[Rewrite] = ()) -> bool:
    (array,) = expand(replace(context, result=tensor)).outputs
    for _ in range(_LAW_STEPS if rounds else 0):
        if (stepped := with_laws(array, laws)) is array:
            break
        (array,) = expand(replace(context, result=stepped)).outputs
    assert isinstance(array, Array)
    terms = monomials(array.body)
    if not terms or not rounds:
        return not terms
    with EGraph() as egraph:
        terms = tuple(part for m in terms for part in _split_unequal(over_both_halves(m, egraph)))
    cleared = _without_denominators(terms)
    if (body := to_term(cleared)) is not array.body:
        is_short = most_terms(cleared) <= budgets.CLEARED_TERMS
        return is_short and _vanishes(context, Array(array.axes, body), rounds - 1, laws)
    if sum(map(_terms_in_exponentials, terms)) > budgets.CLEARED_TERMS:
        return False
    if (rewritten := _in_exponentials(array)) is not array.body:
        return _vanishes(context, Array(array.axes, rewritten), rounds - 1, laws)
    summands = _summands(terms)
    return bool(summands) and all(_vanishes(context, summand, rounds - 1, laws) for summand in summands)


def _summands(terms: Polynomial) -> list[Array]:
    """Returns what is under each kind of sum or guard, if a denominator is. Sums are zero if all these are."""
    groups: dict[tuple[tuple[Index, ...], tuple[Condition, ...]], list[Monomial]] = defaultdict(list)
    for monomial in terms:
        groups[monomial.dummies, monomial.conditions].append(monomial._replace(dummies=(), conditions=()))
    divides = any(f.power < 0 for m in terms for f in m.factors if m.dummies or m.conditions)
    if not divides or any(len(group) == 1 for group in groups.values()):
        return []
    return [Array(tuple(free_indices(tuple(group))), to_term(group)) for group in groups.values()]


def _split_unequal(monomial: Monomial) -> list[Monomial]:
    """Writes i != j as everything less i == j, so that there is one way to write it."""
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


def _without_denominators(terms: Polynomial) -> Polynomial:
    """Multiplies through by whatever divides. It is not zero wherever the terms are defined."""
    lowest: dict[Factor, int | Fraction] = {}
    for monomial in terms:
        for factor in () if selects(monomial) else monomial.factors:
            if factor.power < 0 and set(monomial.dummies).isdisjoint(factor.indices()):
                base = factor._replace(power=1)
                lowest[base] = min(lowest.get(base, 0), factor.power)
    common = Monomial(factors=tuple(base._replace(power=exact(-power)) for base, power in lowest.items()))
    return tuple(merge_powers(monomial.times(common)) for monomial in terms)


def _terms_in_exponentials(monomial: Monomial) -> int:
    """Estimates how many terms a monomial has once it is written with exp.

    Estimates the terms of a product once each circular or hyperbolic function is a fraction of exponentials.
    """
    rewritten = [f for f in monomial.factors if _exponential_form(f.tensor) is not f.tensor]
    return prod((abs(int(factor.power)) + 1) ** 2 for factor in rewritten)


@facts.bottom_up
def _exponential_form(tensor: Tensor) -> Tensor:
    """Writes a circular or hyperbolic function with exp.

    Writes a tensor in exponentials. Arguments of other functions stay, since a real one must not become complex.
    """
    function, array = function_of(tensor), polynomial_array(tensor)
    if function is not None and function.in_proofs is not None:
        assert isinstance(tensor, Array)
        return Array(tensor.axes, function.in_proofs(*tensor.body.children))
    if isinstance(tensor, Application) and tensor.operation.in_proofs is not None:
        written: Tensor = tensor.operation.in_proofs(tensor)
        return written
    if array is not None and (body := _in_exponentials(array)) is not array.body:
        return Array(array.axes, body)
    return tensor


def _in_exponentials(array: Array) -> Scalar:
    """Writes out sin, tanh and their kin, so that their identities are those of exp."""
    terms, is_changed = [], False
    for monomial in monomials(array.body):
        factors = tuple(
            f._replace(tensor=_exponential_form(f.tensor)) if f.power.denominator == 1 else f
            for f in monomial.factors
        )
        is_changed |= factors != monomial.factors
        terms.append(monomial._replace(factors=factors))
    return to_term(terms) if is_changed else array.body
