"""Run-time kernels for Dask. Numbers are lazy, and positions and masks are NumPy arrays.

NumPy hands its own functions over to Dask. What runs in a task is sent to the workers by name.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from combdiff.blaserize import kernels
from combdiff.errors import CombdiffError

at = np.s_

_MOST_BLOCK_BYTES = 1 << 27


class ArrayFunctions:
    """Stands for `np`. `chunks` has the division that the arguments make of an axis of each length."""

    def __init__(self, chunks: Mapping[int, tuple[int, ...]]) -> None:
        self._chunks = chunks

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        return (
            partial(_elementwise, function)
            if isinstance(function, np.ufunc) or function is np.where
            else function
        )

    def _chunks_for(self, shape: Any, dtype: Any) -> Any:
        known = [self._chunks.get(length, (length,)) for length in shape]
        fits = prod(map(max, known)) * np.dtype(dtype).itemsize <= _MOST_BLOCK_BYTES
        return tuple(known) if fits else "auto"

    def cast(self, value: Any, dtype: Any) -> Any:
        if isinstance(value, da.Array):
            return value.astype(dtype)
        # A copy, since the result is computed later.
        array = np.array(value, dtype)
        return (
            da.from_array(array, self._chunks_for(array.shape, dtype), name=False)
            if array.ndim
            else array[()]
        )

    def zeros(self, shape: Any, dtype: Any) -> Any:
        return da.zeros(shape, dtype=dtype, chunks=self._chunks_for(shape, dtype))

    def broadcast_to(self, value: Any, shape: Any) -> Any:
        return self.zeros(shape, value.dtype) + value

    @staticmethod
    def einsum(subscripts: str, *operands: Any) -> Any:
        if not any(map(_is_lazy, operands)):
            return np.einsum(subscripts, *operands)
        return _contracted(subscripts, [da.asarray(x) for x in operands])


def _is_lazy(value: Any) -> bool:
    return isinstance(value, da.Array)


def _quietly(function: Any, *args: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*args)


def _aligned(operands: Sequence[Any], labels: Sequence[Sequence[Any]], output: Collection[Any]) -> list[Any]:
    """The largest operand keeps its blocks and the others follow, unless the result's blocks would be too large."""
    chunks: dict[Any, Any] = dict.fromkeys(output, (1,))
    for own, x in sorted(zip(labels, operands), key=lambda pair: pair[1].size):
        chunks |= {label: division for label, division in zip(own, x.chunks) if division != (1,)}
    limit = max(
        _MOST_BLOCK_BYTES // max(x.itemsize for x in operands), *(prod(x.chunksize) for x in operands)
    )
    while prod(max(chunks[label]) for label in output) > limit:
        widest = max(output, key=lambda label: max(chunks[label]))
        chunks[widest] = tuple(half for n in chunks[widest] for half in (n // 2, n - n // 2) if half)
    return [
        x.rechunk({axis: chunks[label] for axis, label in enumerate(own) if x.shape[axis] != 1})
        for own, x in zip(labels, operands)
    ]


def _elementwise(function: Any, *args: Any) -> Any:
    if not any(map(_is_lazy, args)):
        return _quietly(function, *args)
    arrays = {n: da.asarray(x) for n, x in enumerate(args) if np.ndim(x)}
    if arrays:
        labels = [range(-x.ndim, 0) for x in arrays.values()]
        arrays = dict(zip(arrays, _aligned(list(arrays.values()), labels, max(labels, key=len))))
    # The caller's error state does not reach a task, and what a guard leaves out must not warn.
    return da.core.elemwise(partial(_quietly, function), *(arrays.get(n, x) for n, x in enumerate(args)))


def _contracted(subscripts: str, operands: list[Any]) -> Any:
    """Each task contracts one block of each operand, where it lies. The partial sums are then added in a tree."""
    inputs, output = subscripts.split("->")
    letters = inputs.split(",")
    if len(operands) == 1 and sorted(inputs) == sorted(output):
        return operands[0].transpose([inputs.index(letter) for letter in output])
    summed = "".join(dict.fromkeys(letter for letter in "".join(letters) if letter not in output))
    dtype = np.result_type(*(x.dtype for x in operands))
    pairs = [part for pair in zip(_aligned(operands, letters, output), letters) for part in pair]
    parts = da.blockwise(
        partial(_contract_blocks, subscripts, len(summed)),
        output + summed,
        *pairs,
        adjust_chunks=dict.fromkeys(summed, 1),
        meta=np.empty((0,) * len(output + summed), dtype),
    )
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
    """array[:, ..., places], with `axis` whole axes first."""
    if not isinstance(array, da.Array) or (len(places) == 1 and np.ndim(places[0]) <= 1):
        return array[(slice(None),) * axis + places]
    spread = np.broadcast_arrays(*places)
    if not spread[0].ndim:
        return array[tuple(map(int, spread))]
    if not spread[0].size:
        return da.zeros(spread[0].shape + array.shape[len(places) :], dtype=array.dtype)
    return array.vindex[tuple(spread)]


def scatter_add(total: Any, places: tuple[Any, ...], values: Any) -> Any:
    """total[places] += values, where places may repeat. Each block of the total takes its share of each of theirs."""
    spread, lead = np.broadcast_arrays(*places), len(places)
    count = spread[0].ndim
    values = da.broadcast_to(da.asarray(values), spread[0].shape + total.shape[lead:])
    if not values.size:
        return total
    axes, sources = tuple(range(total.ndim)), tuple(range(total.ndim, total.ndim + count))
    operands = [values, sources + axes[lead:]]
    for axis, place in enumerate(spread):
        operands += [da.from_array(place, values.chunks[:count], name=False), sources]
        operands += [da.arange(total.shape[axis], chunks=(total.chunks[axis],)), (axis,)]
    meta = np.empty((0,) * (total.ndim + count), total.dtype)
    parts = da.blockwise(
        _scatter_block, sources + axes, *operands, adjust_chunks=dict.fromkeys(sources, 1), meta=meta
    )
    return total + parts.sum(tuple(range(count)))


def _scatter_block(values: Any, *places_and_ranges: Any) -> Any:
    places, ranges = places_and_ranges[::2], places_and_ranges[1::2]
    count = np.ndim(places[0])
    inside = np.all([(own[0] <= place) & (place <= own[-1]) for place, own in zip(places, ranges)], 0)
    block = np.zeros((*map(len, ranges), *values.shape[count:]), values.dtype)
    np.add.at(block, tuple(place[inside] - own[0] for place, own in zip(places, ranges)), values[inside])
    return block[(None,) * count]


class Factorised:
    """A stack of matrices, each of which is factorised whole by one task."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def solve(self, right: Any, transposed: bool = False) -> Any:
        return self._mapped("solve", "(i,j),(j,k)->(i,k)", right, transposed=transposed)

    def inverse(self) -> Any:
        return self._mapped("inverse", "(i,j)->(i,j)")

    def det(self) -> Any:
        return self._mapped("det", "(i,j)->()")

    def logdet(self) -> Any:
        return self._mapped("logdet", "(i,j)->()")

    def _mapped(self, method: str, signature: str, *others: Any, **options: Any) -> Any:
        arrays = [da.asarray(x) for x in (self.matrix, *others)]
        batch = arrays[0].chunks[:-2]
        return da.apply_gufunc(
            partial(_factorise_block, method, **options),
            signature,
            *(x.rechunk((*batch, -1, -1)) for x in arrays),
            output_dtypes=np.result_type(*(x.dtype for x in arrays)),
        )


def _factorise_block(method: str, matrix: Any, *others: Any, **options: Any) -> Any:
    try:
        return np.asarray(getattr(kernels.Factorised(matrix), method)(*others, **options))
    except np.linalg.LinAlgError:
        raise CombdiffError("a matrix whose inverse is needed is singular at these arguments") from None


def on_host(kernel: Any) -> Any:
    """Runs an elementwise NumPy kernel on each block."""

    def hosted(*args: Any) -> Any:
        if not any(map(_is_lazy, args)):
            return kernel(*args)
        return da.core.elemwise(kernel, *args, dtype=np.result_type(*(x.dtype for x in args)))

    return hosted
