"""Sets of index values as columns of integers, and their joins."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.indices import (
    Condition,
    Domain,
    Extent,
    Index,
    IndexExpr,
    Lookup,
    Wrapped,
    combine,
    indices_in,
)
from combdiff.ir.terms import Tensor

_MOST_POINTS = 1 << 28


@dataclass(frozen=True)
class Points:
    """`count` values of some indices. `table` returns the entries of an index table."""

    sizes: Mapping[Domain, int]
    table: Callable[[Tensor], Any]
    columns: Mapping[Index, Any]
    count: int = 1

    def knows(self, value: IndexExpr | Condition) -> bool:
        return all(index in self.columns for index in value.free_indices)

    def first(self, domain: Domain) -> int:
        return -(self.sizes[domain] // 2) if domain.kind == "centered" else 0

    def value(self, expression: IndexExpr) -> Any:
        """Evaluates an index expression at every point."""
        if isinstance(expression, Index):
            return self.columns[expression]
        total = np.full(self.count, expression.constant)
        for atom, weight in expression.terms:
            total += weight * self._atom(atom)
        return total

    def _atom(self, atom: IndexExpr) -> Any:
        if isinstance(atom, Extent):
            return self.sizes[atom.domain] // (2 if atom.domain.kind == "centered" else 1)
        if isinstance(atom, Wrapped):
            return self.value(atom.value) % max(self.sizes[atom.domain], 1)
        if not isinstance(atom, Lookup):
            return self.value(atom)
        table = self.table(atom.table)
        # A guard leaves out the points at which a table is read beyond its ends.
        places = [
            self.offsets(arg, domain).clip(0, n - 1)
            for arg, domain, n in zip(atom.args, atom.table.domains, table.shape)
        ]
        return table[tuple(places)] if table.size else 0

    def offsets(self, subscript: IndexExpr, domain: Domain) -> Any:
        """Returns how far a subscript is from the start of its axis."""
        value = self.value(subscript)
        return value % max(self.sizes[domain], 1) if domain.kind == "periodic" else value - self.first(domain)

    def taken(self, places: Any, more: Mapping[Index, Any] | None = None) -> Points:
        """Returns the points at these places, with more columns."""
        columns = {index: column[places] for index, column in self.columns.items()}
        return replace(self, columns={**columns, **(more or {})}, count=len(places))

    def where(self, test: Condition) -> Points:
        """Returns the points at which a condition holds."""
        value = self._reduced(self.value(test.value), test)
        holds = value >= 0 if test.relation == ">=" else (value == 0) == (test.relation == "==")
        return self if holds.all() else self.taken(np.flatnonzero(holds))

    def _reduced(self, value: Any, test: Condition) -> Any:
        return value if test.modulus is None else value % max(self.sizes[test.modulus], 1)

    def spanning(self, indices: Iterable[Index]) -> Points:
        """Returns each point with every value of the indices that it lacks."""
        points = self
        for index in indices:
            if index not in points.columns:
                size = self.sizes[index.domain]
                own, new = np.divmod(np.arange(_affordable(points.count * size)), max(size, 1))
                points = points.taken(own, {index: new + self.first(index.domain)})
        return points

    def joined(self, mine: Sequence[Any], theirs: Sequence[Any], count: int) -> tuple[Points, Any]:
        """Pairs the points with those of `count` rows whose keys are equal. Returns them, and each one's row."""
        both = ranks([np.concatenate(pair) for pair in zip(mine, theirs)], self.count + count)
        left, right = both[: self.count], both[self.count :]
        order = np.argsort(right, kind="stable")
        starts, ends = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
        lengths = ends - starts
        rows = np.arange(_affordable(lengths.sum())) + np.repeat(ends - np.cumsum(lengths), lengths)
        return self.taken(np.repeat(np.arange(self.count), lengths)), order[rows]

    def solving(self, equality: Condition) -> Points:
        """Extends the points by the values of its other indices that satisfy an equality."""
        points = self
        while unknown := [(atom, n) for atom, n in equality.value.terms if not points.knows(atom)]:
            # A table is enumerated, since it has no inverse.
            indices = indices_in(min(unknown, key=lambda term: isinstance(term[0], Index))[0])
            if len(unknown) > 1 or any(index in points.columns for index in indices):
                points = points.spanning(indices)
                continue
            others, part = replace(self, columns={}, count=1).spanning(indices), combine(unknown)
            mine, theirs = points.value(part - equality.value), others.value(part)
            points, rows = points.joined(
                [self._reduced(mine, equality)], [self._reduced(theirs, equality)], others.count
            )
            return points.adding({index: column[rows] for index, column in others.columns.items()})
        return points.where(equality)

    def adding(self, more: Mapping[Index, Any]) -> Points:
        return replace(self, columns={**self.columns, **more})


def ranks(columns: Sequence[Any], count: int) -> Any:
    """Returns a number for each of `count` rows, which compares as the rows do."""
    key = np.zeros(count, int)
    for column in columns if count else ():
        low, width = column.min(), int(np.ptp(column)) + 1
        if (int(key.max()) + 1) * width >= 1 << 62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * width + (column - low)
    return key


def distinct(columns: Sequence[Any], count: int) -> tuple[list[Any], Any]:
    """Returns the distinct rows in order, as columns, and the place of each row among them."""
    key = ranks(columns, count)
    order = np.argsort(key, kind="stable")
    is_new, places = np.diff(key[order], prepend=-1) > 0, np.empty(count, int)
    places[order] = np.cumsum(is_new) - 1
    return [column[order[is_new]] for column in columns], places


def _affordable(count: int) -> int:
    if count > _MOST_POINTS:
        raise CombdiffError(f"a term of it is not sparse: it has {count:,} entries")
    return count
