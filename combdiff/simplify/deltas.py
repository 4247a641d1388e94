"""Lets each delta meet its sum, and tidies the conditions that remain."""

from collections import defaultdict
from itertools import permutations
from typing import Any

from combdiff.ir.indices import (
    ALWAYS,
    NEVER,
    Condition,
    Index,
    IndexExpr,
    condition,
    fixed_domain,
    fresh,
    wrap,
)
from combdiff.ir.node import term_cache
from combdiff.ir.polynomial import Monomial, Polynomial
from combdiff.ir.ranges import contradictory, without_implied

_WIDEST_BAND = 64


def solve_for(index: Index, equality: Condition) -> IndexExpr | None:
    """The value of `index` that satisfies an equality, if there is exactly one."""
    weight = equality.value.coefficient(index)
    if equality.relation != "==" or abs(weight) != 1 or equality.modulus not in (None, index.domain):
        return None
    value = (equality.value - index * weight) * -weight
    if index in value.free_indices:
        return None
    return value if equality.modulus is None else wrap(value, index.domain)


def range_of(index: Index, value: IndexExpr) -> tuple[Condition, ...]:
    """The conditions under which `index` takes this value."""
    domain = index.domain
    if domain.kind == "continuous" or getattr(value, "domain", None) is domain and value.free_indices:
        return ()
    return condition(value - domain.first, ">="), condition(domain.last - value, ">=")


def resolve_conditions(monomial: Monomial) -> Monomial | None:
    """Returns None if the conditions cannot hold together."""
    if not monomial.conditions:
        return monomial
    return _resolved(monomial)


@term_cache(1 << 12)
def _resolved(monomial: Monomial) -> Monomial | None:
    while (shorter := _eliminate_dummy(monomial) or _narrow_band(monomial)) is not None:
        monomial = shorter
    if NEVER in monomial.conditions:
        return None
    for position in range(len(monomial.conditions)):
        monomial = _substitute_free_index(monomial, position)
    conditions = tuple(c for c in monomial.conditions if c is not ALWAYS)
    if conditions and contradictory(conditions):
        return None
    return monomial._replace(conditions=without_implied(sorted(conditions, key=lambda c: c.digest)))


def _eliminate_dummy(monomial: Monomial) -> Monomial | None:
    for equality in monomial.conditions:
        solutions = [
            (atom, value)
            for atom, _ in equality.value.terms
            if isinstance(atom, Index) and atom in monomial.dummies
            if (value := solve_for(atom, equality)) is not None and not _is_strided(value, monomial)
        ]
        if solutions:
            dummy, value = min(solutions, key=lambda solution: _reluctance(*solution))
            rest = monomial._replace(conditions=tuple(c for c in monomial.conditions if c is not equality))
            rest = rest.rewrite({dummy: value}, (d for d in monomial.dummies if d is not dummy))
            return rest._replace(conditions=rest.conditions + range_of(dummy, value))
    return None


def _is_strided(value: IndexExpr, monomial: Monomial) -> bool:
    """Tells whether a solution has a summed index with a stride.

    To solve m == 2 * i + b for b would leave a sum over all i for each m. As it stands, it is a scatter.
    """
    strided = (atom in monomial.dummies and abs(weight) > 1 for atom, weight in value.terms)
    plain = all(index.domain.kind in ("plain", "centered") for index in value.free_indices)
    return (
        plain
        and any(strided)
        and any(isinstance(a, Index) and a not in monomial.dummies for a, _ in value.terms)
    )


def _narrow_band(monomial: Monomial) -> Monomial | None:
    """Turns a sum over j with i <= j <= i + 2 into one over three offsets from i."""
    bounds = [c for c in monomial.conditions if c.relation == ">=" and len(c.free_indices) > 1]
    for low, high in permutations(bounds, 2):
        gap = low.value + high.value
        if gap.terms or not 0 <= gap.constant < _WIDEST_BAND:
            continue
        for dummy in monomial.dummies:
            if (
                dummy.domain.kind == "plain"
                and dummy.domain.fixed_size is None
                and low.value.coefficient(dummy) == 1
            ):
                offset = fresh(fixed_domain(gap.constant + 1))
                value = dummy - low.value + (offset if gap.constant else 0)
                if dummy not in value.free_indices:
                    dummies = [d for d in monomial.dummies if d is not dummy] + [offset] * bool(gap.constant)
                    rest = monomial.rewrite({dummy: value}, dummies)
                    return rest._replace(conditions=rest.conditions + range_of(dummy, value))
    return None


def _reluctance(dummy: Index, value: IndexExpr) -> tuple[bool, ...]:
    """Ranks the dummies that an equality could remove.

    In delta(m, i + b) the long sum over i should go, and the short one over offsets stay.
    """
    is_offset = dummy.domain.kind == "centered" or dummy.domain.fixed_size is not None
    is_foreign = all(index.domain is not dummy.domain for index in value.free_indices)
    return bool(range_of(dummy, value)), is_foreign, is_offset


def _substitute_free_index(monomial: Monomial, position: int) -> Monomial:
    """Writes x[j] as x[i] under delta(i, j), so that like terms look alike."""
    equality = monomial.conditions[position]
    for atom, _ in reversed(equality.value.terms):
        if not isinstance(atom, Index) or atom in monomial.dummies:
            continue
        if (value := solve_for(atom, equality)) is not None:
            if atom.domain.kind == "periodic" and equality.modulus is None:
                continue
            rewritten = monomial.rewrite({atom: value}, monomial.dummies)
            conditions = list(rewritten.conditions)
            conditions[position] = equality
            return rewritten._replace(conditions=tuple(conditions))
    return monomial


def join_regions(polynomial: Polynomial) -> Polynomial | None:
    """Joins two terms that differ only in the region they cover: i < j and i > j make i != j."""
    alike: dict[tuple[Any, ...], list[tuple[Monomial, Condition]]] = defaultdict(list)
    for monomial in polynomial:
        for own in monomial.conditions:
            others = tuple(c for c in monomial.conditions if c is not own)
            candidates = alike[monomial.coefficient, monomial.factors, monomial.dummies, frozenset(others)]
            for partner, theirs in candidates:
                if (union := _union(own, theirs)) is not None:
                    rest = tuple(m for m in polynomial if m is not monomial and m is not partner)
                    return (*rest, monomial._replace(conditions=(*others, union)))
            candidates.append((monomial, own))
    return None


def _union(first: Condition, second: Condition) -> Condition | None:
    if first.negated() is second:
        return ALWAYS
    if first.relation == second.relation == ">=" and first.value + 1 is -(second.value + 1):
        return condition(first.value + 1, "!=")
    return None
