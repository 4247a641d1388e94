"""Plans the product of an inverse with an array as a solve, so that the inverse is never formed."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from combdiff.blaserize.applications import call_of, stacked
from combdiff.blaserize.arrays import Axis, Value, numbers, size_of
from combdiff.blaserize.store import TensorStore
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import Factor, is_inverse
from combdiff.ir.terms import Application


def can_wait(factor: Factor) -> bool:
    """Tells whether a factor is an inverse, read whole, which need not be formed until its partner is known."""
    plain = all(isinstance(a, Index) and a.domain is d for a, d in zip(factor.args, factor.tensor.domains))
    return (
        is_inverse(factor.tensor) and factor.power == 1 and plain and len({*factor.args}) == len(factor.args)
    )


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
