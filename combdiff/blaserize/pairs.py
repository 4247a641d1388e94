"""The contraction of two arrays as one BLAS call, arranged so that the larger is read where it lies."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import permutations, product
from math import factorial, prod
from typing import NamedTuple

from combdiff.blaserize import packing
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.values import Axis, Value, einsum_code, length_of, size_of
from combdiff.ir.symmetry import Move

_MOST_VARIANTS = 96
# A stack of matrices smaller than this is slower than one copy and one large product.
_SMALLEST_MATRIX = 128
_LARGE_MATRIX = 1 << 20
_THIN = 32


class Layout(NamedTuple):
    """An array seen, without a copy, as a stack over `lead` of matrices with `free` and `summed` axes."""

    lead: tuple[Axis, ...]
    free: tuple[Axis, ...]
    summed: tuple[Axis, ...]
    summed_is_last: bool


def variants(value: Value) -> Iterator[Value]:
    """The same values with the axes relabelled by each move of the symmetry, the identity first."""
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
    if emitter.is_numpy and big.axes == small.axes and len(summed) == len(big.axes):
        return _inner_product(emitter, big, small)
    big, small, conj = emitter.agreeing(big, small)
    if emitter.is_numpy:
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


def _inner_product(emitter: Emitter, big: Value, small: Value) -> Value:
    is_complex, conj = big.is_complex or small.is_complex, big.conj or small.conj
    if len(big.axes) > 1 and (big.is_strided or small.is_strided) or big.is_complex != small.is_complex:
        big, small, conj = emitter.agreeing(big, small)
        return replace(_einsum(emitter, big, small, ()), conj=conj, scale=big.scale * small.scale)
    if _differ(big, small) or not is_complex:
        first, second = (small, big) if small.conj else (big, small)
        code, conj = f"np.vdot({first.code}, {second.code})", False
    else:
        code = " @ ".join(x.code if len(x.axes) == 1 else f"{x.code}.ravel()" for x in (big, small))
    result = emitter.emit(code, "dot", (), is_complex, flops=flops_of(big, small))
    return replace(result, conj=conj, scale=big.scale * small.scale)


def _einsum(emitter: Emitter, big: Value, small: Value, axes: Sequence[Axis]) -> Value:
    is_complex = big.is_complex or small.is_complex
    promoted = not emitter.is_numpy and big.is_complex != small.is_complex
    codes = [f"cast({x.code}, complex_)" if promoted and not x.is_complex else x.code for x in (big, small)]
    in_step = [axis for axis in big.axes if axis in small.axes]
    if emitter.is_numpy and len(in_step) == len(small.axes) and 2 * small.size < big.size > 1 << 14:
        # The loop runs over the larger operand, and is much faster if both go the same way.
        moved = emitter.transposed(small, in_step)
        codes[1] = moved if moved == small.code else f"np.ascontiguousarray({moved})"
        small = replace(small, axes=tuple(in_step))
    code = einsum_code([(codes[0], big.axes), (codes[1], small.axes)], axes)
    return emitter.emit(code, "einsum", axes, is_complex, flops=flops_of(big, small))


def _is_run(axes: Sequence[Axis], run: Sequence[Axis]) -> bool:
    return any(list(axes[start : start + len(run)]) == list(run) for start in range(len(axes)))


def _layout(value: Value, free: Collection[Axis], summed: Collection[Axis], other: Value) -> Layout | None:
    def run_before(end: int, members: Collection[Axis]) -> int:
        start = end
        while start and value.axes[start - 1] in members and not (value.is_strided and start < end):
            start -= 1
        return start

    axes, last = value.axes, value.axes[-1] in summed
    middle = run_before(len(axes), summed if last else free)
    start = run_before(middle, free if last else summed)
    first, second = axes[start:middle], axes[middle:]
    layout = Layout(axes[:start], *((first, second) if last else (second, first)), last)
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


def _as_matrices(
    emitter: Emitter, value: Value, lead: Sequence[Axis], rows: Sequence[Axis], columns: Sequence[Axis]
) -> tuple[str, int]:
    """Code for a stack of rows-by-columns matrices, and the bytes that it copies. Lead axes may broadcast."""
    own = [axis for axis in lead if axis in value.axes]
    flipped = bool(rows and columns) and list(value.axes) == [*own, *columns, *rows]
    groups = (columns, rows) if flipped else (rows, columns)
    arranged = [*own, *groups[0], *groups[1]]
    code = emitter.transposed(value, arranged)
    spanned = lead[lead.index(own[0]) :] if own else ()
    shape = [axis.length if axis in own else "1" for axis in spanned] + [length_of(group) for group in groups]
    if shape != [axis.length for axis in arranged]:
        code += f".reshape({', '.join(shape)})"
    code += (".swapaxes(-1, -2)" if own else ".T") * flipped
    is_moved = list(value.axes) != arranged
    if is_moved and (value.axes[-1] in own or value.size > 64) and own:
        # NumPy leaves BLAS for its own slow loop unless each matrix has a contiguous axis.
        code = f"np.ascontiguousarray({code})"
    copies = is_moved or (value.is_strided and max(len(rows), len(columns)) > 1)
    return code, copies * value.size * emitter.itemsize(value.is_complex)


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
        layout = Layout(batch, tuple(free), tuple(axis for axis in small.axes if axis in summed), True)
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
    first, second = ((big, rows), (small, columns)) if big_first else ((small, columns), (big, rows))
    codes, copied = zip(
        _as_matrices(emitter, first[0], lead, first[1], inner),
        _as_matrices(emitter, second[0], lead, inner, second[1]),
    )
    axes = (*lead, *first[1], *second[1])
    code = "mixed_matmul({}, {})".format(*codes) if is_mixed else "{} @ {}".format(*codes)
    if not lead and not is_mixed and len(inner) == 1 and len(small.axes) == 1 and len(big.axes) == 2:
        code = f"{big.code} @ {small.code}" if layout.summed_is_last else f"{small.code} @ {big.code}"
    elif len(first[1]) != 1 or len(second[1]) != 1:
        shape = ", ".join(axis.length for axis in axes)
        code = f"({code}).reshape({shape})" if axes else f"({code})[0, 0]"
    kernel = ("gemm" if columns and rows else "gemv") + " batch" * bool(lead)
    is_complex = big.is_complex or small.is_complex
    return emitter.emit(code, kernel, axes, is_complex, flops=flops_of(big, small), scratch_bytes=sum(copied))
