"""Differentiates a scalar formula forwards, as the weights of a sum over eigenvectors need it."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeGuard

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import add, guard, multiply
from combdiff.ir.indices import Index, IndexExpr, equal_in, fresh
from combdiff.ir.polynomial import unnamed
from combdiff.ir.terms import Scalar, Tensor
from combdiff.operations import apply
from combdiff.operations.matrices.divided_differences import divided_differences
from combdiff.simplify.basis_sums import definition_at, elements_in, with_indices, with_own_point, written_out

# From an element to its tangent, or to None for zero.
Seed = Callable[[t.Element], Scalar | None]


class Held(t.Add):
    """Its one term, which is not differentiated."""

    terms: tuple[Scalar, ...]


def held(*factors: Scalar) -> Scalar:
    return Held((multiply(factors),))


def _total(parts: Sequence[Scalar | None]) -> Scalar | None:
    return add(filter(None, parts)) if any(parts) else None


def tangent(
    term: Scalar, seed: Seed, coefficient: Callable[..., Scalar] = lambda *x: multiply(x)
) -> Scalar | None:
    """Returns the derivative of a formula along `seed`. `coefficient` multiplies the factors of a partial."""
    done: dict[Scalar, Scalar | None] = {}

    def visit(part: Scalar) -> Scalar | None:
        if part not in done:
            done[part] = rule(part)
        return done[part]

    def times(change: Scalar | None, *factors: t.Operand) -> Scalar | None:
        partial = [t.as_scalar(factor) for factor in factors]
        return None if change is None or t.ZERO in partial else coefficient(*partial) * change

    def rule(part: Scalar) -> Scalar | None:
        match part:
            case t.Element():
                return seed(part)
            case t.Add():
                return _total([visit(x) for x in part.terms])
            case t.Mul():
                every = part.factors
                return _total([times(visit(x), *every[:n], *every[n + 1 :]) for n, x in enumerate(every)])
            case t.Power():
                lower = [part.base ** (part.exponent - 1)] * (part.exponent != 1)
                return times(visit(part.base), part.exponent, *lower)
            case t.Conj():
                return (change := visit(part.value)) and change.conj()
            case t.Sum():
                return (change := visit(part.body)) and t.Sum(part.indices, change)
            case t.Guard():
                return (change := visit(part.body)) and t.Guard(part.conditions, change)
            case t.Apply():
                return applied(part)
        return None

    def applied(part: t.Apply) -> Scalar | None:
        row, parts = part.operation, []
        for position, (arg, partial) in enumerate(zip(part.args, row.partials), 1):
            if (change := visit(arg)) is None:
                continue
            if partial is None:
                raise CombdiffError(f"`{row.name}` has no derivative with respect to its argument {position}")
            parts.append(times(change, partial(*part.args)))
            parts += (
                [times(change.conj(), row.conjugate_partial(*part.args))] if row.conjugate_partial else []
            )
        total = _total(parts)
        return apply("re", total) if total and total.is_complex and not part.is_complex else total

    return visit(term)


def is_table(term: Scalar) -> TypeGuard[t.Element]:
    tensor = getattr(term, "tensor", None)
    return isinstance(tensor, t.Application) and bool(tensor.operation.difference_order)


class ScalarFunction:
    """A formula in `point`, the entry of a vector whose subscript is `index`. It may read other indices too."""

    def __init__(
        self, formula: Scalar, point: t.Element, index: Index, along: Collection[Index] = ()
    ) -> None:
        self.point, self.index, self.along = point, index, frozenset([index, *along])
        self._derivatives = [formula]

    def derivative(self, order: int) -> Scalar:
        while len(self._derivatives) <= order:
            self._derivatives.append(slope(self._derivatives[-1], self.point, self.along))
        return self._derivatives[order]

    def of(self, formula: Scalar) -> "ScalarFunction":
        return ScalarFunction(formula, self.point, self.index, self.along)

    def differences(self, subscripts: Sequence[IndexExpr]) -> Scalar:
        """Returns the divided difference at the points with these subscripts."""
        return difference_of(
            self.point, self.index, list(map(self.derivative, range(len(subscripts) + 1))), subscripts
        )


def difference_of(
    point: Scalar, index: Index, derivatives: Sequence[Scalar], subscripts: Sequence[IndexExpr]
) -> Scalar:
    """Returns an entry of the table of divided differences of a function of `point`, as a closed tensor's."""
    others = frozenset().union(*(x.free_indices for x in derivatives)) - point.free_indices
    ordered = sorted(others, key=lambda i: i.order) + [i for x in point.children[1:] for i in _indices(x)]
    batch = tuple(i for i in dict.fromkeys(ordered) if i is not index)
    points, *columns = (t.Array((*batch, index), x) for x in (point, *derivatives))
    return divided_differences(points, columns)[(*batch, *subscripts)]


def _indices(subscript: object) -> list[Index]:
    return sorted(getattr(subscript, "free_indices", ()), key=lambda i: i.order)


def tabulated(entry: t.Element, along: Collection[Index]) -> tuple[ScalarFunction, tuple[IndexExpr, ...]]:
    """Returns the function of which an entry is a divided difference, and the subscripts of its points."""
    table = entry.tensor
    assert isinstance(table, t.Application)
    index = fresh(table.domains[-1])
    at = (*entry.args[: table.batch], index)
    point = table.args[0][at]
    while isinstance(point, t.Element) and (formula := definition_at(point)) is not None:
        point = formula
    if not isinstance(point, t.Element) or point.args[-1:] != (index,):
        raise CombdiffError(
            f"`{table.operation.name}` has a derivative only if its points are eigenvalues or a parameter"
        )
    written = written_out(table.args[1][at], point.tensor, [index, *along])
    for also_free in (False, True):
        formula = with_own_point(written, point, also_free)
        if any(x is point or is_table(x) for x in elements_in(formula)) or not _has_slope(table):
            return ScalarFunction(formula, point, index, along), entry.args[table.batch :]
    raise CombdiffError(
        f"`{table.operation.name}` has no derivative, since its function does not read its points"
    )


def _has_slope(table: t.Application) -> bool:
    slopes = unnamed(table.args[2])
    return not isinstance(slopes, t.Array) or slopes.body is not t.ZERO


def _point_at(function: ScalarFunction, subscript: IndexExpr) -> t.Element:
    point = with_indices(function.point, {function.index: subscript})
    assert isinstance(point, t.Element)
    return point


def _through_tables(seed: Seed, along: Collection[Index]) -> Seed:
    """Extends a seed to divided differences, which change with their points and with their function."""

    def extended(element: t.Element) -> Scalar | None:
        if not is_table(element):
            return seed(element)
        function, at = tabulated(element, along)
        moved = [(change, x) for x in at if (change := seed(_point_at(function, x))) is not None]
        parts = [function.differences((*at, x)) * change for change, x in moved]
        inner = _through_tables(lambda x: None if x is function.point else seed(x), function.along)
        change = tangent(function.derivative(0), inner)
        return _total([*parts, change and function.of(change).differences(at)])

    return extended


def slope(formula: Scalar, point: t.Element, along: Collection[Index]) -> Scalar:
    """Returns the derivative of a formula in one real element, wherever that is read with the same subscripts."""
    return tangent(formula, _through_tables(lambda x: t.ONE if x is point else None, along)) or t.ZERO


def linear_part(formula: Scalar, fixed: Collection[Scalar], along: Collection[Index]) -> Scalar | None:
    """Returns a term that is linear in the elements which a formula reads, and has its derivative in each of them.

    It has none in the `fixed` elements.
    """

    def seed(element: t.Element) -> Scalar | None:
        if element in fixed or not element.tensor.free_variables:
            return None
        return _linear_table(element, fixed, along) if is_table(element) else element

    return tangent(formula, seed, held)


def _linear_table(entry: t.Element, fixed: Collection[Scalar], along: Collection[Index]) -> Scalar | None:
    """Returns a table that is linear in the elements that it reads.

    A table is a function of whole vectors. So each element that it reads needs a table of its own.
    """

    def key(element: t.Element) -> tuple[Tensor, tuple[IndexExpr | None, ...]]:
        return element.tensor, tuple(
            x if x.free_indices <= entry.free_indices else None for x in element.args
        )

    def leaves(element: t.Element, indices: Collection[Index]) -> list[t.Element]:
        if not is_table(element):
            return [element] if element.tensor.free_variables and element not in fixed else []
        function, at = tabulated(element, indices)
        inner = [x for x in elements_in(function.derivative(0)) if x is not function.point]
        return [
            x
            for read in [*(_point_at(function, n) for n in at), *inner]
            for x in leaves(read, function.along)
        ]

    parts = []
    for tensor, pattern in dict.fromkeys(map(key, leaves(entry, along))):
        free = {slot: fresh(tensor.domains[slot]) for slot, x in enumerate(pattern) if x is None}
        leaf = tensor[[x or free[slot] for slot, x in enumerate(pattern)]]
        units = (
            [(t.ONE, apply("re", leaf)), (t.IMAGINARY[()], apply("im", leaf))]
            if leaf.is_complex
            else [(t.ONE, leaf)]
        )
        for unit, part in units:

            def seed(
                x: t.Element,
                own: object = (tensor, pattern),
                free: dict[int, Index] = free,
                unit: Scalar = unit,
            ) -> Scalar | None:
                return (
                    guard([equal_in(i.domain, i, x.args[n]) for n, i in free.items()], unit)
                    if key(x) == own
                    else None
                )

            if (change := _through_tables(seed, along)(entry)) is not None:
                parts.append(
                    t.Sum(tuple(free.values()), held(change) * part) if free else held(change) * part
                )
    return _total(parts)
