"""Proves inequalities between index expressions by Fourier-Motzkin elimination.

Every answer of True is a proof. False only means that none was found.
"""

from collections.abc import Iterable
from functools import lru_cache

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

_MOST_INEQUALITIES = 200


def implies(known: Iterable[Condition], goal: Condition) -> bool:
    known = tuple(known)
    if goal is ALWAYS or goal in known:
        return True
    if goal.modulus is not None or goal.is_dirac:
        return False
    if goal.relation == "==":
        return all(implies(known, condition(side, ">=")) for side in (goal.value, -goal.value))
    return contradictory((*known, goal.negated()))


@lru_cache(maxsize=1 << 14)
def contradictory(conditions: tuple[Condition, ...]) -> bool:
    if NEVER in conditions or any(c.negated() in conditions for c in conditions if c.relation == "!="):
        return True
    rows: list[IndexExpr] = []
    for c in conditions:
        if c.modulus is None and c.relation != "!=" and not c.is_dirac:
            rows += [c.value, -c.value] if c.relation == "==" else [c.value]
    atoms = list(dict.fromkeys(atom for row in rows for atom, _ in row.terms))
    for atom in atoms:
        facts = _facts(atom)
        rows += facts
        atoms += [a for a in dict.fromkeys(a for fact in facts for a, _ in fact.terms) if a not in atoms]
    for atom in atoms:
        rows = _eliminate(atom, rows)
        if NEVER.value in rows:
            return True
        if len(rows) > _MOST_INEQUALITIES:
            break
    return False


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


def _eliminate(atom: IndexExpr, rows: list[IndexExpr]) -> list[IndexExpr]:
    weighted = [(row, row.coefficient(atom)) for row in rows]
    combined = [low * -b + high * a for low, a in weighted if a > 0 for high, b in weighted if b < 0]
    tightened = (condition(row, ">=") for row in [row for row, weight in weighted if not weight] + combined)
    return [c.value for c in dict.fromkeys(tightened) if c is not ALWAYS]


def without_implied(conditions: Iterable[Condition]) -> tuple[Condition, ...]:
    """Drops each inequality that the others and the domains imply."""
    kept = list(dict.fromkeys(conditions))
    for candidate in reversed(kept.copy()):
        others = [c for c in kept if c is not candidate]
        if candidate is ALWAYS or (candidate.relation != "==" and implies(others, candidate)):
            kept = others
    return tuple(kept)
