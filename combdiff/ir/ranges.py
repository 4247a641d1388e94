"""Proves inequalities between index expressions by Fourier-Motzkin elimination.

Every answer of True is a proof. False only means that none was found.
"""

from collections.abc import Iterable
from math import gcd

from combdiff.ir.indices import (
    ALWAYS,
    NEVER,
    Condition,
    Extent,
    Index,
    IndexExpr,
    Lookup,
    Wrapped,
    condition,
)
from combdiff.ir.node import term_cache

_MOST_INEQUALITIES = 200

# The weights of the atoms, then a constant. Their sum is not negative.
Row = tuple[int, ...]


def implies(known: Iterable[Condition], goal: Condition) -> bool:
    return _implies(tuple(known), goal)


@term_cache(1 << 14)
def _implies(known: tuple[Condition, ...], goal: Condition) -> bool:
    if goal is ALWAYS or goal in known:
        return True
    if goal.modulus is not None or goal.is_dirac:
        return False
    if goal.relation == "==":
        return all(implies(known, condition(side, ">=")) for side in (goal.value, -goal.value))
    return contradictory((*known, goal.negated()))


@term_cache(1 << 14)
def contradictory(conditions: tuple[Condition, ...]) -> bool:
    if NEVER in conditions or any(c.negated() in conditions for c in conditions if c.relation == "!="):
        return True
    values: list[IndexExpr] = []
    for c in conditions:
        if c.modulus is None and c.relation != "!=" and not c.is_dirac:
            values += [c.value, -c.value] if c.relation == "==" else [c.value]
    atoms = list(dict.fromkeys(atom for value in values for atom, _ in value.terms))
    for atom in atoms:
        facts = _facts(atom)
        values += facts
        atoms += [a for a in dict.fromkeys(a for fact in facts for a, _ in fact.terms) if a not in atoms]
    weighted = [(dict(value.terms), value.constant) for value in values]
    rows = {(*[weights.get(atom, 0) for atom in atoms], constant) for weights, constant in weighted}
    for column in range(len(atoms)):
        rows = _eliminate(column, rows)
        if any(row[-1] < 0 and not any(row[:-1]) for row in rows):
            return True
        if len(rows) > _MOST_INEQUALITIES:
            break
    return False


@term_cache(1 << 10)
def _facts(atom: IndexExpr) -> list[IndexExpr]:
    """Expressions that are never negative."""
    if isinstance(atom, Extent):
        length, divisor = atom.domain.length, atom.domain.divisor
        return [atom] if length is None else [atom, atom * divisor + (divisor - 1) - length]
    assert isinstance(atom, Index | Lookup | Wrapped)
    domain = atom.domain
    facts = [atom - domain.first, domain.last - atom]
    if domain.length is not None and domain.fixed_size is None:
        # The domain has an element, so its size was not clamped at zero.
        facts.append(domain.length - domain.extent * domain.divisor)
    return facts


def _eliminate(column: int, rows: set[Row]) -> set[Row]:
    kept = {row for row in rows if not row[column]}
    for low in (row for row in rows if row[column] > 0):
        for high in (row for row in rows if row[column] < 0):
            row = [a * -high[column] + b * low[column] for a, b in zip(low, high)]
            # Every atom is a whole number, so the constant may be rounded down.
            common = gcd(*row[:-1]) or 1
            kept.add(tuple([entry // common for entry in row]))
    return kept


def without_implied(conditions: Iterable[Condition]) -> tuple[Condition, ...]:
    """Drops each inequality that the others and the domains imply."""
    kept = list(dict.fromkeys(conditions))
    for candidate in reversed(kept.copy()):
        others = [c for c in kept if c is not candidate]
        if candidate is ALWAYS or (candidate.relation != "==" and implies(others, candidate)):
            kept = others
    return tuple(kept)
