"""Plans the product of an inverse with an array as a solve, so that the inverse is never formed."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod

from combdiff.blaserize.applications import call_of, stacked
from combdiff.blaserize.arrays import Axis, Value, numbers, size_of
from combdiff.blaserize.store import TensorStore
from combdiff.ir import facts
from combdiff.ir.indices import Domain, Index, IndexExpr, equal_in, fresh_axes
from combdiff.ir.polynomial import Factor, Monomial, is_inverse, selects, to_term
from combdiff.ir.terms import Application, Array
from combdiff.simplify.axes import over

# A smaller inverse is cheap to form.
_LARGE = 32


def can_wait(factor: Factor) -> bool:
    """Tells whether a factor is an inverse, read whole, which need not be formed until its partner is known."""
    plain = all(isinstance(a, Index) and a.domain is d for a, d in zip(factor.args, factor.tensor.domains))
    return (
        is_inverse(factor.tensor) and factor.power == 1 and plain and len({*factor.args}) == len(factor.args)
    )


def with_plain_solve(monomial: Monomial, sizes: Mapping[Domain, int]) -> Monomial:
    """Collects what a large inverse multiplies into one array, where guards or shifts would hide the solve."""
    inverses = [
        (place, size)
        for place, (term, _, _, power) in enumerate(monomial.factors)
        if is_inverse(term)
        and power == 1
        and (size := prod(sizes[d] for d in term.domains[-term.width :])) >= _LARGE
    ]
    is_hidden = inverses and (
        selects(monomial)
        or any(_is_summed_alone(monomial, place) for place, _ in inverses)
        or any(
            facts.reading_conditions(f)
            or facts.support(f.tensor)
            or (is_inverse(f.tensor) and not can_wait(f))
            for f in monomial.factors
        )
    )
    offers = [
        (count, solved)
        for place, size in (inverses if is_hidden else ())
        for transposed in (False, True)
        for columns, solved in _with_solution(monomial, place, transposed)
        if (count := prod(sizes[index.domain] for index in columns)) <= size
    ]
    return with_plain_solve(min(offers, key=lambda offer: offer[0])[1], sizes) if offers else monomial


def _is_summed_alone(monomial: Monomial, place: int) -> bool:
    """Tells whether an inverse is summed along an axis that nothing else reads, and so multiplies ones."""
    own = {*monomial.dummies}.intersection(monomial.factors[place].indices())
    return bool(own.difference(monomial.without(place).indices()))


def _with_solution(
    monomial: Monomial, place: int, transposed: bool
) -> Iterator[tuple[list[Index], Monomial]]:
    """Yields the indices of the right-hand sides, and the monomial with their solution, if that side is summed."""
    (term, args, conj, _), rest = monomial.factors[place], monomial.without(place)
    assert is_inverse(term)
    batch, sides = args[: term.batch], (args[term.batch : -term.width], args[-term.width :])
    free, summed = sides[::-1] if transposed else sides
    dummies, (new, result) = _indices(summed), (fresh_axes(term.domains[-term.width :]) for _ in range(2))
    inner = Monomial(
        factors=tuple(f for f in rest.factors if not dummies.isdisjoint(f.indices())),
        conditions=tuple(c for c in rest.conditions if not dummies.isdisjoint(c.free_indices)),
    )
    outer = rest._replace(
        factors=tuple(f for f in rest.factors if f not in inner.factors),
        conditions=tuple(c for c in rest.conditions if c not in inner.conditions),
    )
    inverse = Factor(term, (*batch, *(new + result if transposed else result + new)), conj)
    is_apart = _indices(free).isdisjoint([*dummies, *inner.indices()]) and dummies.isdisjoint(_indices(batch))
    if not (is_apart and can_wait(inverse) and dummies <= {*monomial.dummies}):
        return
    seen = {*outer.indices(), *batch}
    own = tuple(d for d in monomial.dummies if d in dummies or (d in inner.indices() and d not in seen))
    columns = [index for index in inner.indices() if index not in own and index not in batch]
    others = [*inverse.indices()[: term.batch], *columns]
    tied = tuple(equal_in(index.domain, index, arg) for index, arg in zip(new, summed))
    side = _closed([*others, *new], inner._replace(dummies=own, conditions=inner.conditions + tied))
    product = Monomial(factors=(inverse, Factor(side, (*others, *new))), dummies=new)
    solution = Factor(_closed([*others, *result], product), (*others, *free))
    left = tuple(d for d in monomial.dummies if d not in own)
    yield columns, outer._replace(factors=(*outer.factors, solution), dummies=left)


def _indices(subscripts: Sequence[IndexExpr]) -> set[Index]:
    return {index for arg in subscripts for index in arg.free_indices}


def _closed(indices: Sequence[Index], monomial: Monomial) -> Array:
    term = over(indices, (monomial,))
    return Array(term.axes, to_term(term.body))


def _sides(
    term: Application, lazy: Value, other: Value
) -> tuple[Sequence[Axis], Sequence[Axis], Sequence[Axis], bool]:
    """Returns the batch, free and summed axes of an inverse, and whether it is its transpose that multiplies."""
    batch, rows, columns = (
        lazy.axes[: term.batch],
        lazy.axes[term.batch : -term.width],
        lazy.axes[-term.width :],
    )
    transposed = columns[0] not in other.axes
    return (batch, columns, rows, True) if transposed else (batch, rows, columns, False)


def can_solve(term: Application, lazy: Value, other: Value, kept: Collection[Axis]) -> bool:
    batch, free, summed, _ = _sides(term, lazy, other)
    meets = all(axis in other.axes and axis not in kept for axis in summed)
    return meets and set(batch) <= set(other.axes) and set(free).isdisjoint(other.axes)


def solved(store: TensorStore, term: Application, lazy: Value, right: Value, kept: Collection[Axis]) -> Value:
    """Plans the product of `right` with an inverse, for whose axes and conjugation `lazy` stands."""
    emitter, solvers = store.emitter, term.operation.solvers
    assert solvers is not None
    batch, free, summed, transposed = _sides(term, lazy, right)
    right = emitter.reduced(right, [*kept, *lazy.axes])
    conj = lazy.conj if lazy.is_complex else right.conj
    if right.is_complex and right.conj != conj:
        right = emitter.with_conj(right if right.conj else right.conjugated())
    columns = [axis for axis in right.axes if axis not in lazy.axes]
    step = call_of(store, term, solvers[transposed], "getrs", stacked(right, batch, summed, columns))
    step.is_grouped, step.flops = len(free) != 1 or len(columns) != 1, 2 * lazy.size * size_of(columns)
    result = emitter.emit(step, [*batch, *free, *columns], numbers(lazy.is_complex or right.is_complex))
    return emitter.reduced(replace(result, conj=conj and result.is_complex, scale=right.scale), kept)
