"""Lets each delta meet its sum, and tidies the conditions that remain."""

from collections import defaultdict
from typing import Any

from combdiff.ir.indices import ALWAYS, NEVER, Condition, Index, IndexExpr, condition, wrap
from combdiff.ir.polynomial import Monomial, Polynomial
from combdiff.ir.ranges import contradictory, without_implied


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
    while (shorter := _eliminate_dummy(monomial)) is not None:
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
            if (value := solve_for(atom, equality)) is not None
        ]
        if solutions:
            dummy, value = min(solutions, key=lambda solution: _reluctance(*solution))
            rest = monomial._replace(conditions=tuple(c for c in monomial.conditions if c is not equality))
            rest = rest.rewrite({dummy: value}, (d for d in monomial.dummies if d is not dummy))
            return rest._replace(conditions=rest.conditions + range_of(dummy, value))
    return None


def _reluctance(dummy: Index, value: IndexExpr) -> tuple[bool, ...]:
    """In delta(m, i + b) the long sum over i should go, and the short one over offsets stay."""
    is_offset = dummy.domain.kind == "centered" or dummy.domain.fixed_size is not None
    is_foreign = all(index.domain is not dummy.domain for index in value.free_indices)
    return bool(range_of(dummy, value)), is_foreign, is_offset


def _substitute_free_index(monomial: Monomial, position: int) -> Monomial:
    """Under delta(i, j), x[j] is written x[i], so that like terms look alike."""
    equality = monomial.conditions[position]
    for atom, _ in reversed(equality.value.terms):
        if isinstance(atom, Index) and (value := solve_for(atom, equality)) is not None:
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
