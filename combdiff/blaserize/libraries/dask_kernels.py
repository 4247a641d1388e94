"""Run-time kernels for Dask. Numbers are lazy; positions and masks are lazy only if they come from lazy data.

What a task computes is printed for NumPy, and is sent to the workers as text.
"""

import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, partial
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes, parse_bytes

from combdiff.blaserize.libraries.numpy_scope import KERNEL_FAILURES, numpy_scope, translated
from combdiff.errors import CombdiffError, CombdiffWarning

at = np.s_


def most_block_bytes() -> int:
    return int(parse_bytes(dask.config.get("array.chunk-size")))


class ArrayFunctions:
    """Stands for `np`. `chunks` has the division that the arguments make of an axis of each length."""

    arange = staticmethod(np.arange)
    asarray = staticmethod(np.asarray)

    def __init__(self, chunks: Mapping[int, tuple[int, ...]]) -> None:
        self._chunks = chunks

    def _chunks_for(self, shape: Any, dtype: Any) -> Any:
        known = [self._chunks.get(length, (length,)) for length in shape]
        fits = prod(map(max, known)) * np.dtype(dtype).itemsize <= most_block_bytes()
        return tuple(known) if fits else "auto"

    def cast(self, value: Any, dtype: Any) -> Any:
        if _is_lazy(value):
            return value.astype(dtype)
        # A copy, since the result is computed later.
        array = np.array(value, dtype)
        return _lazy(array, self._chunks_for(array.shape, dtype)) if array.ndim else array[()]

    def zeros(self, shape: Any, dtype: Any) -> Any:
        return da.zeros(shape, dtype=dtype, chunks=self._chunks_for(shape, dtype))

    def broadcast_to(self, value: Any, shape: Any) -> Any:
        if not _is_lazy(value) and value.dtype.kind in "bi":
            return np.broadcast_to(value, shape)
        return by_blocks("x0 + x1", np.float64, value.dtype, self.zeros(shape, value.dtype), value)

    @staticmethod
    def einsum(subscripts: str, *operands: Any) -> Any:
        if not any(map(_is_lazy, operands)):
            return np.einsum(subscripts, *operands)
        return _contracted(subscripts, [_lazy(x) for x in operands])


def _is_lazy(value: Any) -> bool:
    return isinstance(value, da.Array)


def _lazy(value: Any, chunks: Any = -1) -> Any:
    """Wraps an array under a name of its own. Dask's own names take an array and its transpose for the same."""
    return value if _is_lazy(value) else da.from_array(np.asarray(value), chunks, name=False)


@lru_cache(maxsize=1024)
def _function(code: str, real: Any, count: int) -> Any:
    return eval(f"lambda {', '.join(f'x{n}' for n in range(count))}: {code}", numpy_scope(real))


def _evaluated(name: str, code: str, real: Any, *blocks: Any) -> Any:
    # The caller's error state does not reach a task, and what a guard leaves out must not warn.
    with np.errstate(all="ignore"):
        try:
            return _function(code, real, len(blocks))(*blocks)
        except KERNEL_FAILURES as error:
            raise translated(error, name) from None


def _elementwise(compiled: Any, code: str, real: Any, *blocks: Any) -> Any:
    result = compiled and compiled(_function(code, real, len(blocks)), real, blocks)
    return _evaluated("an elementwise function", code, real, *blocks) if result is None else result


def _aligned(
    operands: Sequence[Any], labels: Sequence[Sequence[Any]], output: Collection[Any], weight: int = 1
) -> list[Any]:
    """Cuts operands like the largest, or finer if `weight` elements for each of the result's would be too many."""
    chunks: dict[Any, Any] = dict.fromkeys(output, (1,))
    for own, x in sorted(zip(labels, operands), key=lambda pair: pair[1].size):
        chunks |= {label: division for label, division in zip(own, x.chunks) if division != (1,)}
    limit = max(
        most_block_bytes() // max(x.itemsize for x in operands), *(prod(x.chunksize) for x in operands)
    )
    while prod(max(chunks[label]) for label in output) > max(limit // weight, 1):
        widest = max(output, key=lambda label: max(chunks[label]))
        chunks[widest] = tuple(half for n in chunks[widest] for half in (n // 2, n - n // 2) if half)
    return [
        x.rechunk({axis: chunks[label] for axis, label in enumerate(own) if x.shape[axis] != 1})
        for own, x in zip(labels, operands)
    ]


def _blockwise(
    function: Any, output: Sequence[Any], dtype: Any, operands: Any, labels: Any, **options: Any
) -> Any:
    pairs = [part for pair in zip(operands, map(tuple, labels)) for part in pair]
    return da.blockwise(function, tuple(output), *pairs, meta=np.empty((0,) * len(output), dtype), **options)


def by_blocks(code: str, real: Any, dtype: Any, *operands: Any, compiled: Any = None) -> Any:
    """Evaluates elementwise code in x0, x1, ... on each block of operands that broadcast.

    `compiled` maps the code's function, `real` and the blocks to the result, or to None if NumPy is to run it.
    """
    function = partial(_elementwise, compiled, code, real)
    if not any(map(_is_lazy, operands)):
        return function(*operands)
    labels = [range(-np.ndim(x), 0) for x in operands]
    output = max(labels, key=len)
    return _blockwise(function, output, dtype, _aligned([_lazy(x) for x in operands], labels, output), labels)


def require_room(name: str, nbytes: int, is_allowed: bool) -> None:
    """Refuses, or if it `is_allowed` warns, that one task would join chunks into more than a block may hold."""
    if nbytes <= most_block_bytes():
        return
    message = (
        f"on Dask `{name}` needs {format_bytes(nbytes)} in one task, and a block may have "
        f"{format_bytes(most_block_bytes())}; join the chunks that it spans with `rechunk`, "
        "or raise Dask's `array.chunk-size`"
    )
    if not is_allowed:
        raise CombdiffError(message)
    warnings.warn(message, CombdiffWarning, stacklevel=2)


def by_slices(name: str, is_allowed: bool, code: str, real: Any, results: Any, *arguments: Any) -> list[Any]:
    """Evaluates code in x0, x1, ... on blocks that hold whole slices.

    Each argument is an array and the number of its first axes over which the code is mapped. Each of the
    `results` is a dtype and the shape of a slice.
    """
    arrays, counts = [_lazy(x) for x, _ in arguments], [count for _, count in arguments]
    output = range(max(counts))
    for x, count in zip(arrays, counts):
        if prod(x.numblocks[count:]) > 1:
            require_room(name, prod(x.shape[count:]) * x.itemsize, is_allowed)
    unique = itertools.count(-1, -1)
    labels = [[*range(count), *(next(unique) for _ in x.shape[count:])] for x, count in zip(arrays, counts)]
    weight = max(prod(x.shape[len(output) :]) for x, count in zip(arrays, counts) if count == len(output))
    cut = _aligned(arrays, labels, output, max(weight, 1))
    joined = [x.rechunk(dict.fromkeys(range(count, x.ndim), -1)) for x, count in zip(cut, counts)]
    function = partial(
        _in_shape, partial(_evaluated, name, code, real), counts.index(len(output)), len(output), results
    )
    together = _blockwise(function, output, object, joined, labels, concatenate=True)
    parts = []
    for n, (dtype, shape) in enumerate(results):
        new = dict(enumerate(shape, len(output)))
        parts.append(
            _blockwise(partial(_part, n), [*output, *new], dtype, [together], [output], new_axes=new)
        )
    return parts


def _in_shape(function: Any, widest: int, count: int, results: Any, *blocks: Any) -> list[Any]:
    values, batch = function(*blocks), blocks[widest].shape[:count]
    values = values if len(results) > 1 else [values]
    return [np.asarray(value, dtype).reshape(batch + shape) for value, (dtype, shape) in zip(values, results)]


def _part(n: int, values: Any) -> Any:
    return values[n]


def _contracted(subscripts: str, operands: list[Any]) -> Any:
    """Contracts one block of each operand in each task, where it lies, and adds the partial sums in a tree."""
    inputs, output = subscripts.split("->")
    letters = inputs.split(",")
    if len(operands) == 1 and sorted(inputs) == sorted(output):
        return operands[0].transpose([inputs.index(letter) for letter in output])
    summed = "".join(dict.fromkeys(letter for letter in "".join(letters) if letter not in output))
    dtype = np.result_type(*(x.dtype for x in operands))
    function, cut = partial(_contract_blocks, subscripts, len(summed)), _aligned(operands, letters, output)
    parts = _blockwise(function, output + summed, dtype, cut, letters, adjust_chunks=dict.fromkeys(summed, 1))
    return parts.sum(tuple(range(len(output), parts.ndim))) if summed else parts


def _contract_blocks(subscripts: str, summed: int, *blocks: Any) -> Any:
    inputs, output = subscripts.split("->")
    *smaller, (order, largest) = sorted(zip(inputs.split(","), blocks), key=lambda pair: pair[1].size)
    for own, block in smaller:
        # NumPy copies the large block unless the small one has their common axes in the same order.
        wanted = "".join(dict.fromkeys(letter for letter in order + own if letter in own))
        subscripts, blocks = f"{order},{wanted}->{output}", (largest, np.einsum(f"{own}->{wanted}", block))
    result = np.asarray(np.einsum(subscripts, *blocks, optimize=True))
    return result.reshape(result.shape + (1,) * summed)


def add_at(total: Any, places: Any, values: Any) -> Any:
    part = total[places] + values
    if part.size:
        total = total.copy()
        total[places] = part
    return total


def gather(array: Any, axis: int, places: tuple[Any, ...]) -> Any:
    """Returns array[:, ..., places], with `axis` whole axes first."""
    if any(map(_is_lazy, places)):
        return _gathered_lazily(_lazy(array), axis, places)
    if not _is_lazy(array) or (len(places) == 1 and np.ndim(places[0]) <= 1):
        return array[(slice(None),) * axis + places]
    # Dask names a gather after the memory of its subscripts, which is the same for different broadcast views.
    spread = [np.array(place, order="C") for place in np.broadcast_arrays(*places)]
    if not spread[0].ndim:
        return array[tuple(map(int, spread))]
    if not spread[0].size:
        return da.zeros(spread[0].shape + array.shape[len(places) :], dtype=array.dtype)
    return array.vindex[tuple(spread)]


def _spread(places: Sequence[Any]) -> list[Any]:
    """Broadcasts positions against each other, in common blocks."""
    labels = [range(-np.ndim(place), 0) for place in places]
    return list(
        da.broadcast_arrays(*_aligned([_lazy(place) for place in places], labels, max(labels, key=len)))
    )


def _ranges(array: Any, axes: Sequence[int]) -> list[Any]:
    return [da.arange(array.shape[axis], chunks=(array.chunks[axis],)) for axis in axes]


def _local(places_and_ranges: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Returns which positions lie in a block, and where they lie in it."""
    count = len(places_and_ranges) // 2
    pairs = list(zip(places_and_ranges[:count], places_and_ranges[count:]))
    inside = np.all([(own[0] <= place) & (place <= own[-1]) for place, own in pairs], 0)
    return inside, [np.clip(place - own[0], 0, len(own) - 1) for place, own in pairs]


def _gathered_lazily(array: Any, axis: int, places: Sequence[Any]) -> Any:
    """Gathers at positions that are not known yet. Each block of the array gives what it has of each of theirs."""
    spread, axes = _spread(places), range(array.ndim)
    read, points = axes[axis : axis + len(places)], range(array.ndim, array.ndim + spread[0].ndim)
    labels = [axes, *[points] * len(places), *([n] for n in read)]
    output = [*read, *axes[:axis], *points, *axes[read.stop :]]
    operands, function = [array, *spread, *_ranges(array, read)], partial(_gather_block, axis)
    parts = _blockwise(function, output, array.dtype, operands, labels, adjust_chunks=dict.fromkeys(read, 1))
    return parts.sum(tuple(range(len(read))), dtype=array.dtype)


def _gather_block(axis: int, block: Any, *places_and_ranges: Any) -> Any:
    inside, places = _local(places_and_ranges)
    inside = np.reshape(inside, inside.shape + (1,) * (block.ndim - axis - len(places)))
    return np.where(inside, block[(slice(None),) * axis + tuple(places)], False)[(None,) * len(places)]


def scatter_add(total: Any, places: tuple[Any, ...], values: Any) -> Any:
    """Returns the total with values added at places that may repeat. Every block takes its share."""
    spread, axes = _spread(places), range(total.ndim)
    points = range(total.ndim, total.ndim + spread[0].ndim)
    values = da.broadcast_to(_lazy(values), spread[0].shape + total.shape[len(places) :])
    if not values.size:
        return total
    labels = [[*points, *axes[len(places) :]], *[points] * len(places), *([n] for n in axes[: len(places)])]
    operands, options = [values, *spread, *_ranges(total, axes[: len(places)])], dict.fromkeys(points, 1)
    parts = _blockwise(_scatter_block, [*points, *axes], total.dtype, operands, labels, adjust_chunks=options)
    return total + parts.sum(tuple(range(len(points))))


def _scatter_block(values: Any, *places_and_ranges: Any) -> Any:
    inside, places = _local(places_and_ranges)
    ranges, values = places_and_ranges[len(places) :], np.asarray(values)
    block = np.zeros((*map(len, ranges), *values.shape[inside.ndim :]), values.dtype)
    np.add.at(block, tuple(np.asarray(place)[inside] for place in places), values[inside])
    return block[(None,) * inside.ndim]
