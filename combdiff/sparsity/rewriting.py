"""Rewrites terms in normal form so that they visit only the entries of their sparse tensors."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.indices import (
    Condition,
    Domain,
    Index,
    IndexExpr,
    Lookup,
    canonical_axes,
    condition,
    equal_in,
    fixed_domain,
    fresh,
    substitute,
)
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    is_inverse,
    polynomials_in,
    selects,
    single,
    to_term,
    unnamed,
)
from combdiff.ir.symmetry import NO_SYMMETRY, Symmetry, identity
from combdiff.simplify.axes import over
from combdiff.sparsity.points import Points, distinct
from combdiff.sparsity.rows import sparse_inverse, sparse_product
from combdiff.sparsity.structure import Dyad, Sparsity

# With fewer entries, to gather and scatter is faster than to make one of SciPy's matrices.
_WORTH_A_CALL = 1 << 12
# A matrix with more than one entry in this many is factorised faster as a dense one.
_DENSE_SHARE = 8


class Entries(NamedTuple):
    """A sparse tensor. `values` has an axis for the entries and then the dense axes. `places` are by sparse axis."""

    places: Mapping[int, Any]
    values: t.Tensor


class Join(NamedTuple):
    """What is left of a monomial at the points where its sparse factors and deltas are not zero."""

    rest: Monomial
    points: Points


class SparseRewriter:
    """Rewrites for one pattern of the `matrices`. The new terms read the index `tables` that it collects."""

    def __init__(
        self,
        structure: Sparsity,
        matrices: Mapping[t.Variable, Entries],
        table: Callable[[t.Tensor], Any],
        uses_scipy: bool,
    ) -> None:
        self.structure, self._uses_scipy = structure, uses_scipy
        self.tables: dict[t.Variable, Any] = {}
        self._origin = Points(structure.sizes, table, {})
        self._sparse: dict[t.Tensor, Entries] = dict(matrices.items())
        self._dense: dict[node.Node, Any] = {}
        self._samples: dict[tuple[Any, ...], t.Tensor] = {}
        self._by_content: dict[tuple[Any, ...], list[t.Variable]] = {}

    def dense(self, root: Any) -> Any:
        """Returns a term with the same elements, which reads no sparse argument but through its entries."""
        for part in node.postorder([root], lambda part: part not in self._dense):
            if part not in self._dense:
                self._dense[part] = self._rewritten(part)
        return self._dense[root]

    def _rewritten(self, part: node.Node) -> Any:
        structure = self.structure
        if not isinstance(part, t.Tensor):
            return part.with_children(self._dense.__getitem__)
        if isinstance(part, t.Loop) and any(map(structure.sparse_axes, part.constants)):
            return self.dense(_with_constants_inside(part, structure.sparse_axes))
        if is_inverse(part) and self._uses_scipy and (split := structure.split(part)):
            return self._inverse(part, *split)
        axes, factors = canonical_axes(part.domains), (f for m in facts.monomials_in(part) for f in m.factors)
        if part not in self._sparse and not any(
            structure.is_sparse(f) or structure.is_mixed(f) for f in factors
        ):
            return part.with_children(self._dense.__getitem__)
        if structure.sparse_axes(part):
            return _kept(axes, to_term(self._whole(single(Factor(part, axes)), axes)), part.symmetry)
        assert isinstance(part, t.Array)
        polynomials = [[term for m in own for term in self._whole(m, axes)] for own in polynomials_in(part)]
        return _kept(axes, _body(part, polynomials), part.proven)

    def _inverse(self, inverse: t.Application, sparse: Polynomial, dyads: Sequence[Dyad]) -> t.Tensor:
        axes, sizes = canonical_axes(inverse.domains), self.structure.sizes
        places, values = self.entries(sparse, axes, range(inverse.batch, inverse.rank))
        if _DENSE_SHARE * len(places[inverse.batch]) > self.structure.size(axes[inverse.batch :]):
            return inverse.of(self.dense(inverse.args[0]))
        tables = []
        for side in (axes[inverse.batch : -inverse.width], axes[-inverse.width :]):
            offsets = [places[axis.serial] - self._origin.first(axis.domain) for axis in side]
            flat = np.ravel_multi_index(offsets, [sizes[axis.domain] for axis in side])
            tables.append(self.table(flat, fixed_domain(self.structure.size(side))))
        return sparse_inverse(inverse, values, tables, dyads, sizes, self.dense)

    def _whole(self, monomial: Monomial, axes: Sequence[Index]) -> Iterator[Monomial]:
        """Yields the terms that a monomial adds to a dense array."""
        structure = self.structure
        for term in structure.opened(monomial, structure.is_mixed) if monomial.dummies else (monomial,):
            if any(map(structure.is_sparse, term.factors)):
                term = self._with_partial_sums(term)
            if any(map(structure.is_sparse, term.factors)):
                yield self._as_product(term) or self._placed(self._joined(term, self._origin), axes)
            else:
                yield self._read_densely(term)

    def _as_product(self, monomial: Monomial) -> Monomial | None:
        """Returns a sparse matrix times a dense array as one call of SciPy's, which is the fastest way."""
        structure = self.structure
        place, matrix = next((n, f) for n, f in enumerate(monomial.factors) if structure.is_sparse(f))
        rest, (places, values) = monomial.without(place), self.stored(matrix.tensor)
        indices = [
            a for a, d in zip(matrix.args, matrix.tensor.domains) if isinstance(a, Index) and a.domain is d
        ]
        summed, count = (
            [index for index in indices if index in monomial.dummies],
            values.domains[0].fixed_size or 0,
        )
        is_plain = (
            len(set(indices)) == len(places) == matrix.tensor.rank == 2 and len(summed) == matrix.power == 1
        )
        if (
            not (self._uses_scipy and is_plain)
            or selects(rest)
            or structure.links(rest)
            or count < _WORTH_A_CALL
        ):
            return None
        mirror = next(
            (m for m in matrix.tensor.symmetry.generators if (m.slots, m.sign) == ((2, 1), 1)), None
        )
        if mirror and summed[0] is indices[0]:
            # The value and the gradient then share one product.
            indices, matrix = indices[::-1], matrix.conjugate() if mirror.conj else matrix
        transposed = summed[0] is indices[0]
        row, others = indices[transposed], rest.free_indices()
        if row in others or not structure.size(others):
            return None
        operand = rest._replace(
            coefficient=Fraction(1), dummies=tuple(d for d in rest.dummies if d is not summed[0])
        )
        term = over([*summed, *others], (operand.conjugate() if matrix.conj else operand,))
        first, (height, width) = self._origin.first, (structure.size([index]) for index in indices)
        starts = np.searchsorted(places[0], np.arange(height + 1) + first(indices[0].domain))
        columns = places[1] - first(indices[1].domain)
        tables = self.table(starts, fixed_domain(count + 1)), self.table(columns, fixed_domain(width))
        product = sparse_product(
            values, tables, self.dense(t.Array(term.axes, to_term(term.body))), row.domain, transposed
        )
        return Monomial(monomial.coefficient, (Factor(product, (row, *others), matrix.conj),))

    def as_entries(self, tensor: t.Tensor) -> Entries:
        """Returns the entries of any tensor. Those of a dense term are all stored."""
        if self.structure.sparse_axes(tensor):
            return self.stored(tensor)
        axes = canonical_axes(tensor.domains)
        terms = self.structure.opened(single(Factor(tensor, axes)), self.structure.is_mixed)
        return self.entries(terms, axes, range(tensor.rank), tensor)

    def _read_densely(self, monomial: Monomial) -> Monomial:
        factors = (
            f._replace(tensor=self.dense(f.tensor), args=tuple(map(self.dense, f.args)))
            for f in monomial.factors
        )
        return monomial._replace(
            factors=tuple(factors), conditions=tuple(map(self.dense, monomial.conditions))
        )

    def stored(self, tensor: t.Tensor) -> Entries:
        """Returns the entries of a sparse tensor."""
        tensor = unnamed(tensor)
        if tensor not in self._sparse:
            assert isinstance(tensor, t.Array)
            support, sparse = self.structure.support(tensor) or (), self.structure.sparse_axes(tensor)
            places, values = self.entries(support, tensor.axes, sparse, tensor)
            self._sparse[tensor] = Entries(
                places, self._sample(tensor, places) if isinstance(tensor.body, t.Apply) else values
            )
        return self._sparse[tensor]

    def entries(
        self,
        polynomial: Polynomial,
        axes: Sequence[Index],
        sparse: Iterable[int],
        like: t.Tensor | None = None,
    ) -> Entries:
        """Returns the entries of a polynomial in canonical axes, stored sparsely along some of them."""
        own = [axes[n] for n in sparse]
        bounds = facts.defined_where(like) if like else ()
        joins = [self._joined(self._with_partial_sums(m), self._origin, own, bounds) for m in polynomial]
        counts = [join.points.count for join in joins]
        columns = [
            np.concatenate([np.zeros(0, int), *(join.points.columns[axis] for join in joins)]) for axis in own
        ]
        places, targets = distinct(columns, sum(counts))
        new, rest = _entry_axes(int(targets.max(initial=-1)) + 1, axes, own)
        terms = [
            self._placed(join, rest, new[0], target).substitute(dict(zip(rest, new[1:])))
            for join, target in zip(joins, np.split(targets, np.cumsum(counts)[:-1]))
        ]
        return Entries(
            {axis.serial: column for axis, column in zip(own, places)}, _array(new, to_term(terms), like)
        )

    def _sample(self, tensor: t.Tensor, places: Mapping[int, Any]) -> t.Tensor:
        """Returns a tensor's elements at given places along some axes, and computes no others."""
        axes, count = canonical_axes(tensor.domains), len(next(iter(places.values())))
        key = tensor, *((n, self.table(column, axes[n].domain)) for n, column in places.items())
        if key not in self._samples:
            new, rest = _entry_axes(count, axes, [axes[n] for n in places])
            target = fresh(new[0].domain)
            start = Points(self._origin.sizes, self._origin.table, {target: np.arange(count)}, count)
            start = start.adding({axes[n]: column for n, column in places.items()})

            def at_places(monomial: Monomial) -> Monomial:
                join = self._joined(self._with_partial_sums(monomial), start)
                placed = self._placed(join, rest, new[0], join.points.columns[target])
                return placed.substitute(dict(zip(rest, new[1:])))

            polynomials = (
                polynomials_in(tensor) if isinstance(tensor, t.Array) else [(single(Factor(tensor, axes)),)]
            )
            self._samples[key] = _array(
                new, _body(tensor, [list(map(at_places, own)) for own in polynomials]), tensor
            )
        return self._samples[key]

    def _with_partial_sums(self, monomial: Monomial) -> Monomial:
        """Does first the sums that leave small arrays, so that A' A x never pairs the entries of A."""
        structure = self.structure
        while True:
            linked = frozenset[Index]().union(*structure.links(monomial))
            stored = (
                self.stored(f.tensor).values.domains[0].fixed_size or 0
                for f in monomial.factors
                if structure.is_sparse(f)
            )
            limit = max([1, *stored, *(structure.size([index]) for index in linked)])
            limit *= structure.size(index for index in monomial.indices() if index not in linked)
            splits = filter(None, (_split_at(monomial, dummy) for dummy in monomial.dummies))
            best = min(splits, key=lambda pair: structure.size(pair[0].free_indices()), default=None)
            if best is None or structure.size(free := best[0].free_indices()) > limit:
                return monomial
            axes = canonical_axes(index.domain for index in free)
            inner = t.Array(axes, to_term([best[0].substitute(dict(zip(free, axes)))]))
            monomial = best[1]._replace(factors=(*best[1].factors, Factor(inner, tuple(free))))

    def _joined(
        self,
        monomial: Monomial,
        points: Points,
        spanned: Sequence[Index] = (),
        bounds: Sequence[Condition] = (),
    ) -> Join:
        """Finds the points at which a monomial can be other than zero. They know at least the `spanned` indices."""
        structure = self.structure
        waiting = [f for f in monomial.factors if structure.is_sparse(f)]
        factors, deltas = (
            [f for f in monomial.factors if not structure.is_sparse(f)],
            structure.deltas(monomial),
        )
        guards = [c for c in monomial.conditions if c not in deltas]
        guards += [c for delta in deltas for c in facts.table_conditions(delta.value)]

        def growth(link: Factor | Condition) -> tuple[int, ...]:
            """Ranks last what meets no point yet, and so would be paired with every one."""
            indices = link.indices() if isinstance(link, Factor) else link.free_indices
            missing = sum(index not in points.columns for index in indices)
            is_loose = isinstance(link, Condition) and missing > 1
            return missing == len(indices) > 1, is_loose, missing

        while waiting or deltas:
            links: list[Factor | Condition] = [*deltas, *waiting]
            link = min(links, key=growth)
            if isinstance(link, Condition):
                deltas.remove(link)
                points = points.solving(link)
            else:
                waiting.remove(link)
                points, factor, more = self._with_factor(points, link)
                factors.append(factor)
                deltas += filter(structure.is_known, more)
                guards += [c for c in more if not structure.is_known(c)]
        points = points.spanning(spanned)
        needed = [c for f in monomial.factors for c in facts.subscript_conditions(f.args, f.tensor)]
        for test in dict.fromkeys([*guards, *needed, *bounds]):
            if points.knows(test) and structure.is_known(test):
                points, guards = points.where(test), [c for c in guards if c is not test]
        dummies = tuple(dummy for dummy in monomial.dummies if dummy not in points.columns)
        return Join(Monomial(monomial.coefficient, tuple(factors), dummies, tuple(guards)), points)

    def _with_factor(self, points: Points, factor: Factor) -> tuple[Points, Factor, list[Condition]]:
        """Joins the entries of a sparse factor. Returns too how to read them, and what its subscripts must equal."""
        (places, values), args, domains = self.stored(factor.tensor), factor.args, factor.tensor.domains
        known = [n for n in places if points.knows(args[n]) and _is_plain(args[n])]
        entry, equalities = fresh(values.domains[0]), []
        mine = [points.offsets(args[n], domains[n]) + points.first(domains[n]) for n in known]
        points, rows = points.joined(mine, [places[n] for n in known], entry.domain.fixed_size or 0)
        for n in (n for n in places if n not in known):
            index = args[n]
            if not isinstance(index, Index) or index.domain is not domains[n] or index in points.columns:
                index = fresh(domains[n])
                equalities.append(equal_in(domains[n], index, args[n]))
            points = points.adding({index: places[n][rows]})
        rest = (arg for n, arg in enumerate(args) if n not in places)
        return points.adding({entry: rows}), factor._replace(tensor=values, args=(entry, *rest)), equalities

    def _placed(
        self, join: Join, axes: Sequence[Index], entry: Index | None = None, target: Any = None
    ) -> Monomial:
        """Returns a join as a term in `axes` and, if the result is sparse, in the `entry` that each point adds to."""
        rest, points = join
        is_in_order = entry is not None and _is_identity(target, entry.domain)
        point = entry if entry is not None and is_in_order else fresh(fixed_domain(points.count))

        def read(column: Any, domain: Domain) -> IndexExpr:
            if domain is point.domain and _is_identity(column, domain):
                return point
            return Lookup(self.table(column, domain), (point,), domain)

        def moved(value: Any) -> dict[Index, IndexExpr]:
            return {
                i: read(column, i.domain) for i, column in points.columns.items() if i in value.free_indices
            }

        factors = []
        for factor in rest.factors:
            tensor, args = unnamed(factor.tensor), factor.args
            places = {
                n: points.offsets(arg, domain) + points.first(domain)
                for n, (arg, domain) in enumerate(zip(args, tensor.domains))
                if arg.free_indices and points.knows(arg) and _is_plain(arg)
            }
            if self._is_worth_sampling(tensor, places, points.count):
                others = [substitute(arg, moved(arg)) for n, arg in enumerate(args) if n not in places]
                factors.append(factor._replace(tensor=self._sample(tensor, places), args=(point, *others)))
            else:
                own = (
                    read(places[n], tensor.domains[n]) if n in places else substitute(arg, moved(arg))
                    for n, arg in enumerate(args)
                )
                factors.append(factor._replace(args=tuple(own)))
        conditions = [test.substitute(moved(test)) for test in rest.conditions]
        conditions += [
            equal_in(axis.domain, axis, moved(axis)[axis]) for axis in axes if axis in points.columns
        ]
        if entry is not None and not is_in_order:
            conditions.append(
                condition(entry - Lookup(self.table(target, entry.domain), (point,), entry.domain), "==")
            )
        dummies = rest.dummies if is_in_order else (point, *rest.dummies)
        return self._read_densely(Monomial(rest.coefficient, tuple(factors), dummies, tuple(conditions)))

    def _is_worth_sampling(self, tensor: t.Tensor, places: Mapping[int, Any], count: int) -> bool:
        if len(places) < 2 or not self.structure.sparse_axes(tensor) and not facts.monomials_in(tensor):
            return False
        sums = (m.dummies for m in facts.monomials_in(tensor) if not self.structure.links(m))
        axes = canonical_axes(tensor.domains)
        return count * max(map(self.structure.size, sums), default=1) < self.structure.size(
            axes[n] for n in places
        )

    def table(self, entries: Any, domain: Domain) -> t.Variable:
        """Returns the variable for an index table. Equal tables are one variable."""
        entries = np.ascontiguousarray(entries)
        alike = self._by_content.setdefault((domain, len(entries), crc32(entries)), [])
        found = next((x for x in alike if np.array_equal(self.tables[x], entries)), None)
        if found is None:
            declared = t.TensorType((fixed_domain(len(entries)),), False, NO_SYMMETRY, domain)
            alike.append(found := t.Variable(f"places {len(self.tables)}", declared))
            self.tables[found] = entries
        return found


def _is_plain(subscript: IndexExpr) -> bool:
    return not node.find([subscript], Lookup)


def _is_identity(column: Any, domain: Domain) -> bool:
    return len(column) == domain.fixed_size and np.array_equal(column, np.arange(len(column)))


def _entry_axes(
    count: int, axes: Sequence[Index], sparse: Sequence[Index]
) -> tuple[tuple[Index, ...], list[Index]]:
    """Returns the axes of the values of a sparse tensor, and the dense ones among its own."""
    rest = [axis for axis in axes if axis not in sparse]
    return canonical_axes([fixed_domain(count), *(axis.domain for axis in rest)]), rest


def _body(like: t.Tensor, polynomials: Sequence[Sequence[Monomial]]) -> t.Scalar:
    """Returns the body of a tensor, with other polynomials in it."""
    if isinstance(like, t.Array) and isinstance(like.body, t.Apply):
        return t.Apply(like.body.operation, tuple(map(to_term, polynomials)))
    return to_term(polynomials[0])


def _array(axes: tuple[Index, ...], body: t.Scalar, like: t.Tensor | None) -> t.Tensor:
    """Returns an array that is real if the simplifier proved that of `like`."""
    is_real = like is not None and body.is_complex and not like.is_complex
    return _kept(axes, body, Symmetry((identity(len(axes))._replace(conj=True),)) if is_real else NO_SYMMETRY)


def _kept(axes: tuple[Index, ...], body: t.Scalar, proven: Symmetry) -> t.Tensor:
    """Returns an array that the simplifier will not merge into its readers, where two scatters would meet."""
    array = t.Array(axes, body, proven)
    return t.Named("gathered", array) if axes and function_of(array) is None else array


def _split_at(monomial: Monomial, dummy: Index) -> tuple[Monomial, Monomial] | None:
    """Returns the sum over a dummy of what depends on it, and the rest, if both are something."""

    def parts(is_inside: Callable[[frozenset[Index]], bool]) -> tuple[Monomial, ...]:
        return tuple(
            Monomial(
                factors=tuple(f for f in monomial.factors if is_inside(frozenset(f.indices())) == side),
                conditions=tuple(c for c in monomial.conditions if is_inside(c.free_indices) == side),
            )
            for side in (True, False)
        )

    inner, outer = parts(lambda indices: dummy in indices)
    if selects(inner):
        # What a guard leaves out must stay out, even if it is not a number.
        inner, outer = parts(frozenset(inner.indices()).issuperset)
    if dummy not in inner.indices() or not outer.indices():
        return None
    own = tuple(d for d in monomial.dummies if d in inner.indices() and d not in outer.indices())
    rest = tuple(d for d in monomial.dummies if d not in own)
    return inner._replace(dummies=own), outer._replace(coefficient=monomial.coefficient, dummies=rest)


def _with_constants_inside(loop: t.Loop, is_sparse: Callable[[t.Tensor], Any]) -> t.Loop:
    """Returns a loop whose step reads its sparse constants where they are, since they have no array to pass."""
    step, pairs = loop.recurrence, list(zip(loop.recurrence.constants, loop.constants))
    updates = node.replace(step.updates, {x: value for x, value in pairs if is_sparse(value)})
    kept = {x: value for x, value in pairs if not is_sparse(value)}
    step = t.Recurrence(
        step.counter, step.states, tuple(updates), tuple(kept), step.readings, step.is_backward
    )
    return t.Loop(step, (*loop.starts, *kept.values(), *loop.histories), loop.output, loop.is_history)
