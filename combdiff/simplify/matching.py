"""Finds one product inside another, modulo the symmetries of its factors."""

from collections.abc import Collection, Iterator
from functools import lru_cache

from combdiff.ir.facts import is_nonnegative
from combdiff.ir.indices import Index, IndexExpr, in_slots, substitute
from combdiff.ir.polynomial import Factor, Monomial, exact
from combdiff.ir.symmetry import Move, Symmetry, identity
from combdiff.simplify.ordering import factor_symmetry

_MOST_IMAGES = 48

Values = dict[Index, IndexExpr]


def matches(
    pattern: Monomial, monomial: Monomial, variables: Collection[Index] = ()
) -> Iterator[tuple[Values, Monomial]]:
    """Yields values for the pattern's dummies and `variables`, each with what multiplies it in the monomial.

    The pattern's sums must be whole sums of the monomial, and they are no longer sums of what is left.
    """
    for values, rest in placements(pattern.factors, monomial, {*variables, *pattern.dummies}):
        if not values.keys() >= {*variables, *pattern.dummies}:
            continue
        summed = {values[dummy] for dummy in pattern.dummies}
        conditions = [condition.substitute(values) for condition in pattern.conditions]
        if not set(conditions) <= set(rest.conditions) or len(summed) < len(pattern.dummies):
            continue
        rest = rest._replace(
            coefficient=rest.coefficient / pattern.coefficient,
            conditions=tuple(
                c for c in rest.conditions if c not in conditions or summed.isdisjoint(c.free_indices)
            ),
            dummies=tuple(dummy for dummy in rest.dummies if dummy not in summed),
        )
        outside = {*rest.indices(), *(index for x in variables for index in values[x].free_indices)}
        is_whole = all(
            any(values[d] is x and x.domain is d.domain for x in monomial.dummies) for d in pattern.dummies
        )
        if is_whole and summed.isdisjoint(outside):
            yield values, rest


def placements(
    factors: tuple[Factor, ...],
    monomial: Monomial,
    variables: Collection[Index],
    values: Values | None = None,
) -> Iterator[tuple[Values, Monomial]]:
    """Yields values of `variables` at which the monomial has these factors, each with the monomial without them."""
    if not factors:
        yield values or {}, monomial
        return
    wanted = factors[0]
    for place, factor in enumerate(monomial.factors):
        if factor.tensor is not wanted.tensor or factor.power / wanted.power < 1:
            continue
        if factor.power.denominator == 1 != wanted.power.denominator and not is_nonnegative(factor.tensor):
            continue
        left = [factor._replace(power=exact(factor.power - wanted.power))] * (factor.power != wanted.power)
        rest = monomial._replace(factors=(*monomial.factors[:place], *left, *monomial.factors[place + 1 :]))
        for image, sign in images(wanted):
            if (
                image.conj == factor.conj
                and (found := _bound(image, factor, variables, values or {})) is not None
            ):
                yield from placements(factors[1:], rest.scaled(sign), variables, found)


def images(factor: Factor) -> list[tuple[Factor, int]]:
    """Returns the factors that equal this one up to a sign, each with that sign. A large group gives only some."""
    symmetry, domains = factor_symmetry(factor), factor.tensor.domains
    if not symmetry:
        return [(factor, 1)]
    return [
        (
            factor._replace(args=in_slots(move.apply(factor.args), domains), conj=factor.conj != move.conj),
            move.sign,
        )
        for move in _some_moves(symmetry)
    ]


@lru_cache(maxsize=256)
def _some_moves(symmetry: Symmetry) -> list[Move]:
    found = [identity(symmetry.rank)]
    for known in found:
        if len(found) < _MOST_IMAGES:
            found += [
                move for move in dict.fromkeys(map(known.then, symmetry.generators)) if move not in found
            ]
    return found


def _bound(wanted: Factor, factor: Factor, variables: Collection[Index], values: Values) -> Values | None:
    """Returns the values with which one factor's subscripts are the other's, if there are any."""
    values = dict(values)
    for own, arg, domain in zip(wanted.args, factor.args, factor.tensor.domains):
        unbound = [index for index in own.free_indices if index in variables and index not in values]
        if len(unbound) == 1 and own.coefficient(index := unbound[0]) == 1:
            value = arg if own is index else arg - substitute(own - index, values)
            # Only these values are sure to lie in the variable's domain.
            is_inside = domain is index.domain and (own is index or domain.kind in ("periodic", "continuous"))
            if not is_inside and getattr(value, "domain", None) is not index.domain:
                return None
            values[index] = value
        elif unbound:
            return None
        if in_slots([substitute(own, values)], [domain]) != (arg,):
            return None
    return values
