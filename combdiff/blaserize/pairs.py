"""The contraction of two arrays as one BLAS call, arranged so that the larger is read where it lies."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import permutations, product
from math import factorial, prod
from typing import NamedTuple

from combdiff.blaserize import packing
from combdiff.blaserize.arrays import Axis, Value, numbers, size_of
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.stacks import MatrixStack
from combdiff.blaserize.steps import BatchedMatmul, Contraction, Method
from combdiff.ir.symmetry import Move

_MOST_VARIANTS = 96
# A stack of matrices smaller than this is slower than one copy and one large product.
_SMALLEST_MATRIX = 128
_LARGE_MATRIX = 1 << 20
_THIN = 32


class MatrixLayout(NamedTuple):
    """An array seen, without a copy, as a stack over `lead` of matrices with `free` and `summed` axes."""

    lead: tuple[Axis, ...]
    free: tuple[Axis, ...]
    summed: tuple[Axis, ...]
    summed_is_last: bool


def variants(value: Value) -> Iterator[Value]:
    """Yields the same values with the axes relabelled by each move of the symmetry, the identity first."""
    symmetry = value.symmetry
    if not symmetry or symmetry.negates:
        yield value
        return
    few = (
        len(symmetry.cosets) * prod(factorial(len(block.axes)) for block in symmetry.blocks) <= _MOST_VARIANTS
    )
    blocks = symmetry.blocks if few else ()
    for coset, orders in product(symmetry.cosets, product(*(permutations(block.axes) for block in blocks))):
        slots, sign = list(range(1, symmetry.rank + 1)), 1
        for block, order in zip(blocks, orders):
            for axis, source in zip(block.axes, order):
                slots[axis] = source + 1
            sign *= block.sign ** sum(a > b for n, a in enumerate(order) for b in order[n + 1 :])
        move = coset.then(Move(tuple(slots), sign))
        moved = replace(value, axes=move.apply(value.axes)).scaled(move.sign)
        yield moved.conjugated() if move.conj else moved


def contracted(
    emitter: Emitter, left: Value, right: Value, kept: Collection[Axis], order: Sequence[Axis]
) -> Value:
    """Sums the product over the axes that are not `kept`. The result follows `order` where that is free."""
    left = emitter.reduced(left, [*kept, *right.axes])
    right = emitter.reduced(right, [*kept, *left.axes])
    summed = {axis for axis in left.axes if axis not in kept}
    if not summed:
        return _outer(emitter, left, right, order)
    big, small = (left, right) if left.size >= right.size else (right, left)
    free = {*big.axes}.difference(small.axes)
    big = min(variants(big), key=lambda form: (_copies(form, free, summed, small), _differ(form, small)))
    wanted = [axis for axis in big.axes if axis in summed]
    small = min(variants(small), key=lambda x: (not _is_run(x.axes, wanted), _differ(x, big)))
    if emitter.target.is_numpy and big.axes == small.axes and len(summed) == len(big.axes):
        return _inner_product(emitter, big, small)
    big, small, conj = emitter.agreeing(big, small)
    if emitter.target.is_numpy:
        result = packing.packed_product(emitter, big, small, summed) or _matmul(
            emitter, big, small, summed, order
        )
        result = replace(result, symmetry=packing.inherited(result.axes, big, small))
    else:
        result = _einsum(emitter, big, small, [a for a in dict.fromkeys(big.axes + small.axes) if a in kept])
    return emitter.reduced(replace(result, conj=conj, scale=big.scale * small.scale), kept)


def flops_of(left: Value, right: Value) -> int:
    return 2 * size_of({*left.axes, *right.axes}) * (1 + left.is_complex) * (1 + right.is_complex)


def _differ(first: Value, second: Value) -> bool:
    return first.is_complex and second.is_complex and first.conj != second.conj


def _outer(emitter: Emitter, left: Value, right: Value, order: Sequence[Axis]) -> Value:
    small, big = sorted((left, right), key=lambda value: value.size)
    in_step = [axis for axis in big.axes if axis in small.axes]
    small = min(variants(small), key=lambda x: [axis for axis in x.axes if axis in in_step] != in_step)
    first, second = sorted(
        (big, small), key=lambda x: order.index(x.axes[0]) if x.axes and x.axes[0] in order else 0
    )
    return emitter.product(first, second)


def _contraction(
    emitter: Emitter,
    left: Value,
    right: Value,
    method: Method | BatchedMatmul,
    axes: Sequence[Axis],
    copied: int = 0,
) -> Value:
    step = Contraction(left, right, method, flops=flops_of(left, right), scratch_bytes=copied)
    return emitter.emit(step, axes, numbers(left.is_complex or right.is_complex))


def _inner_product(emitter: Emitter, big: Value, small: Value) -> Value:
    scale, conj = big.scale * small.scale, big.conj or small.conj
    if len(big.axes) > 1 and (big.is_strided or small.is_strided) or big.is_complex != small.is_complex:
        big, small, conj = emitter.agreeing(big, small)
        return replace(_einsum(emitter, big, small, ()), conj=conj, scale=scale)
    left, right = big.bare(), small.bare()
    if _differ(big, small):
        left, right, conj = (
            (right.conjugated(), left, False) if small.conj else (left.conjugated(), right, False)
        )
    return replace(_contraction(emitter, left, right, Method.DOT, ()), conj=conj, scale=scale)


def _einsum(emitter: Emitter, big: Value, small: Value, axes: Sequence[Axis]) -> Value:
    big, small = big.bare(), small.bare()
    in_step = tuple(axis for axis in big.axes if axis in small.axes)
    if not emitter.target.is_numpy:
        dtype = numbers(big.is_complex or small.is_complex)
        big, small = emitter.cast(big, dtype), emitter.cast(small, dtype)
    elif len(in_step) == len(small.axes) and in_step != small.axes and 2 * small.size < big.size > 1 << 14:
        # The loop runs over the larger operand, and is much faster if both go the same way.
        small = emitter.contiguous(small.along(in_step))
    return _contraction(emitter, big, small, Method.EINSUM, axes)


def _is_run(axes: Sequence[Axis], run: Sequence[Axis]) -> bool:
    return any(list(axes[start : start + len(run)]) == list(run) for start in range(len(axes)))


def _layout(
    value: Value, free: Collection[Axis], summed: Collection[Axis], other: Value
) -> MatrixLayout | None:
    def run_before(end: int, members: Collection[Axis]) -> int:
        start = end
        while start and value.axes[start - 1] in members and not (value.is_strided and start < end):
            start -= 1
        return start

    axes, last = value.axes, value.axes[-1] in summed
    middle = run_before(len(axes), summed if last else free)
    start = run_before(middle, free if last else summed)
    first, second = axes[start:middle], axes[middle:]
    layout = MatrixLayout(axes[:start], *((first, second) if last else (second, first)), last)
    if not layout.summed or not second or (layout.lead and size_of(axes[start:]) < _SMALLEST_MATRIX):
        return None
    columns = size_of(axis for axis in other.axes if axis not in axes)
    if any(axis in free for axis in layout.lead) and columns > 4 * size_of(layout.free):
        return None
    # Summed axes in the lead are added up afterwards, which pays only if that array is small.
    if any(axis in summed for axis in layout.lead) and 4 * columns > size_of(layout.summed):
        return None
    return layout


def _copies(value: Value, free: Collection[Axis], summed: Collection[Axis], other: Value) -> tuple[int, ...]:
    layout = _layout(value, free, summed, other)
    if layout is None:
        return (2,)
    return int(any(axis in summed for axis in layout.lead)), size_of(layout.lead), not layout.summed_is_last


def _matmul(
    emitter: Emitter, big: Value, small: Value, summed: Collection[Axis], order: Sequence[Axis]
) -> Value:
    free = [axis for axis in big.axes if axis not in small.axes]
    columns = [axis for axis in small.axes if axis not in big.axes]
    layout = _layout(big, free, summed, small)
    if not columns and (layout is None or (layout.lead and not layout.free)):
        return _einsum(emitter, big, small, [axis for axis in big.axes if axis not in summed])
    if layout is None:
        batch = tuple(axis for axis in big.axes if axis in small.axes and axis not in summed)
        layout = MatrixLayout(batch, tuple(free), tuple(axis for axis in small.axes if axis in summed), True)
    lead, rows, inner = layout[:3]
    places = {axis: place for place, axis in enumerate(order)}
    if rows and columns and rows[0] in places and columns[0] in places:
        big_first = places[rows[0]] < places[columns[0]]
    else:
        big_first = layout.summed_is_last
    # BLAS streams through a large matrix faster when the thin one comes first.
    if not lead and big.size >= _LARGE_MATRIX and 1 < size_of(columns) <= size_of(rows) // _THIN:
        big_first = False
    is_mixed = big.is_complex != small.is_complex and small.is_complex
    big_first |= is_mixed
    sides = [(big.bare(), rows), (small.bare(), tuple(columns))]
    (left, above), (right, beside) = sides if big_first else reversed(sides)
    stacks = MatrixStack(left, lead, above, inner), MatrixStack(right, lead, inner, beside)
    copied = sum(x.value.size * emitter.target.itemsize(x.value.dtype) for x in stacks if x.is_copied)
    method = BatchedMatmul(lead, above, inner, beside, is_mixed)
    return _contraction(emitter, left, right, method, (*lead, *above, *beside), copied)
