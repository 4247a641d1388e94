"""Tells from a formula which of its tensors are sparse, and along which axes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.indices import Condition, Domain, Index, Lookup, canonical_axes
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    polynomials_in,
    single,
    to_term,
    unnamed,
)
from combdiff.operations import ARRAY_OPERATIONS
from combdiff.simplify.algebra import substitute_factor
from combdiff.simplify.axes import free_indices, over, read_at

# An axis of at most this size stays dense, as a side of a block.
_SHORT = 4
# A smaller matrix is factorised faster as a dense one: by itself, and with terms of low rank.
_SMALLEST_SPARSE, _SMALLEST_UPDATED = 200, 4000
_MOST_RANK = 64
_MOST_OPENED = 200


class Dyad(NamedTuple):
    """A term of a matrix as the sum over a few `shared` indices of a column times a row."""

    shared: tuple[Index, ...]
    column: Monomial
    row: Monomial


class _Sizes(dict[Domain, int]):
    """Also knows the domains that are made for entries."""

    def __missing__(self, domain: Domain) -> int:
        assert domain.fixed_size is not None
        return domain.fixed_size


class Sparsity:
    """`matrices` are the sparse arguments. A delta counts if its tables depend on no variable but `readable` ones."""

    def __init__(
        self, sizes: Mapping[Domain, int], matrices: Iterable[t.Variable], readable: Collection[Any]
    ) -> None:
        self.sizes, self._readable = _Sizes(sizes), frozenset(readable)
        self._mixed: dict[t.Tensor, bool] = {}
        self._axes: dict[t.Tensor, tuple[int, ...]] = dict.fromkeys(matrices, (0, 1))

    def size(self, indices: Iterable[Index]) -> int:
        return prod(self.sizes[index.domain] for index in indices)

    def sparse_axes(self, tensor: t.Tensor) -> tuple[int, ...]:
        """Returns the axes along which only some entries are stored. A dense tensor has none."""
        if tensor not in self._axes:
            for part in node.postorder([tensor], lambda part: part not in self._axes):
                if isinstance(part, t.Tensor) and part not in self._axes:
                    self._axes[part] = self._classified(part)
        return self._axes[tensor]

    def is_sparse(self, factor: Factor) -> bool:
        return factor.power > 0 and bool(self.sparse_axes(factor.tensor))

    def is_known(self, test: Condition) -> bool:
        """Tells whether a condition can be evaluated before the function runs."""
        return all(entry.table.free_variables <= self._readable for entry in node.find([test], Lookup))

    def deltas(self, monomial: Monomial) -> list[Condition]:
        """Returns the equalities that thin a monomial out."""
        equalities = (c for c in monomial.conditions if c.relation == "==" and self.is_known(c))
        return [c for c in equalities if any(self.size([index]) > _SHORT for index in c.free_indices)]

    def links(self, monomial: Monomial) -> list[frozenset[Index]]:
        """Returns the indices of each sparse factor and delta."""
        factors = filter(self.is_sparse, monomial.factors)
        subscripts = [[f.args[axis] for axis in self.sparse_axes(f.tensor)] for f in factors]
        return [frozenset(i for arg in args for i in arg.free_indices) for args in subscripts] + [
            c.free_indices for c in self.deltas(monomial)
        ]

    def restricted(self, monomial: Monomial, axes: Collection[Index]) -> set[Index]:
        """Returns the axes that a monomial ties to each other, or to a single value."""
        tied = (group.intersection(axes) for group in _connected(self.links(monomial)))
        pinned = (
            c.free_indices.intersection(axes) for c in self.deltas(monomial) if len(c.free_indices) == 1
        )
        return set[Index]().union(*(own for own in tied if len(own) > 1), *pinned)

    def _classified(self, tensor: t.Tensor) -> tuple[int, ...]:
        if isinstance(tensor, t.Named):
            return self._axes[tensor.value]
        if not isinstance(tensor, t.Array) or tensor.rank < 2:
            return ()
        restricted = [self.restricted(m, tensor.axes) for m in self.support(tensor) or ()]
        return tuple(n for n, axis in enumerate(tensor.axes) if any(axis in own for own in restricted))

    def support(self, array: t.Array) -> Polynomial | None:
        """Returns sparse terms outside whose entries an array is zero, if there are any."""
        polynomials, row = polynomials_in(array), function_of(array)
        is_thin = [all(self.restricted(m, array.axes) for m in own) for own in polynomials]
        if row is None:
            return polynomials[0] if is_thin == [True] else None
        for place, own in enumerate(polynomials):
            if is_thin[place] and row.parity(place) < 0 and not (place and row.singular):
                return own
        thin = tuple(m for own, holds in zip(polynomials, is_thin) if holds for m in own)
        rest = [() if holds else own for own, holds in zip(polynomials, is_thin)]
        return thin if _is_zero_at(row, rest) else None

    def opened(self, monomial: Monomial, is_chosen: Callable[[Factor], bool]) -> Polynomial:
        """Multiplies out the chosen factors, at any depth."""
        done: list[Monomial] = []
        waiting = [monomial]
        while waiting:
            monomial = waiting.pop()
            place = next((n for n, f in enumerate(monomial.factors) if is_chosen(f)), None)
            if place is None or len(waiting) + len(done) > _MOST_OPENED:
                done.append(monomial)
            else:
                waiting += substitute_factor(monomial, place, _contents(monomial.factors[place]))
        return tuple(done)

    def is_wide(self, factor: Factor) -> bool:
        """Tells whether a factor is a dense sum or product with two long axes."""
        long = sum(self.sizes[domain] > _MOST_RANK for domain in factor.tensor.domains)
        return (
            long > 1 and factor.power == 1 and not self.sparse_axes(factor.tensor) and bool(_contents(factor))
        )

    def is_mixed(self, factor: Factor) -> bool:
        """Tells whether a factor is wide and has sparse terms, as A + u v' has."""
        tensor = factor.tensor
        if tensor not in self._mixed and factor.power == 1:
            whole = Factor(tensor, canonical_axes(tensor.domains))
            self._mixed[tensor] = self.is_wide(whole) and any(
                self.restricted(m, whole.indices()) or any(map(self.is_mixed, m.factors))
                for m in _contents(whole)
            )
        return factor.power == 1 and self._mixed[tensor]

    def split(self, inverse: t.Application) -> tuple[Polynomial, list[Dyad]] | None:
        """Returns a large matrix as sparse terms and terms of low rank, if it has no others."""
        if inverse.operation is not ARRAY_OPERATIONS["inv"]:
            return None
        (matrix,), batch, width = inverse.args, inverse.batch, inverse.width
        axes = canonical_axes(matrix.domains)
        rows, columns, sparse, dyads = axes[batch:-width], axes[-width:], [], []
        if self.size(rows) < _SMALLEST_SPARSE:
            return None
        for monomial in self.opened(single(Factor(matrix, axes)), self.is_wide):
            if self.restricted(monomial, axes[batch:]):
                sparse.append(monomial)
            elif self.size(rows) >= _SMALLEST_UPDATED and (dyad := self._dyad(monomial, rows, columns)):
                dyads.append(dyad)
            else:
                return None
        return (tuple(sparse), dyads) if sparse else None

    def _dyad(self, monomial: Monomial, rows: Sequence[Index], columns: Sequence[Index]) -> Dyad | None:
        long = {*rows, *columns, *(d for d in monomial.dummies if self.size([d]) > _MOST_RANK)}
        parts = [frozenset(f.indices()) for f in monomial.factors] + [
            c.free_indices for c in monomial.conditions
        ]
        right = next(
            group
            for group in _connected([frozenset(columns), *(own & long for own in parts)])
            if columns[0] in group
        )

        def side(is_right: bool) -> Monomial:
            factors = tuple(f for f in monomial.factors if right.isdisjoint(f.indices()) != is_right)
            conditions = tuple(c for c in monomial.conditions if right.isdisjoint(c.free_indices) != is_right)
            return Monomial(factors=factors, conditions=conditions)

        column, row = side(False), side(True)
        shared = tuple(d for d in monomial.dummies if d in column.indices() and d in row.indices())
        if not right.isdisjoint(rows) or self.size(shared) > _MOST_RANK:
            return None
        column = column._replace(dummies=tuple(d for d in monomial.dummies if d not in row.indices()))
        row = row._replace(
            dummies=tuple(d for d in monomial.dummies if d in row.indices() and d not in shared)
        )
        return Dyad(shared, column.scaled(monomial.coefficient), row)


def _contents(factor: Factor) -> Polynomial:
    """Returns the terms of a bracket, or of a product that runs as written, at a factor's subscripts."""
    array = unnamed(factor.tensor)
    if not isinstance(array, t.Array) or isinstance(array.body, t.Position):
        return ()
    row, (terms, *others) = function_of(array), polynomials_in(array)
    if row is not None:
        if not row.powers:
            return ()
        if row.powers[1] < 0:
            below = over(free_indices(others[0]), others[0])
            others = [(single(Factor(t.Array(below.axes, to_term(below.body)), below.args, power=-1)),)]
        terms = tuple(a.times(b) for a in terms for b in others[0])
    return read_at(terms, array.axes, factor.args)


def _is_zero_at(row: Elementwise, arguments: Sequence[Polynomial]) -> bool:
    """Tells whether a function is known to be zero at constant arguments."""
    if any(m.factors or m.dummies or m.conditions for own in arguments for m in own):
        return False
    values = [sum(m.coefficient for m in own) for own in arguments]
    return row.exact(*values) == 0 if row.exact else values == [0] and row.at_zero == 0


def _connected(groups: Iterable[frozenset[Index]]) -> list[frozenset[Index]]:
    found: list[frozenset[Index]] = []
    for group in groups:
        found = [own for own in found if not own & group] + [
            group.union(*(own for own in found if own & group))
        ]
    return found


def has_literal_patterns(roots: Iterable[t.Tensor]) -> bool:
    """Tells whether some tensors read a sparse matrix that a traced function closed over or assembled."""
    return any(map(facts.has_literal_pattern, facts.tensors_in(roots)))
