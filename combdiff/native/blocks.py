"""Runs elementwise code on the blocks of a Dask array as one compiled loop."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from combdiff.native import machine, selection
from combdiff.native.instructions import Instruction, Kind, counter, integer, load
from combdiff.native.kernel import KernelArray, NativeKernel
from combdiff.native.nests import Nest, Statement, row_major
from combdiff.native.symbolic import Symbolic
from combdiff.native.threads import POOL


def in_one_loop(function: Callable[..., Any], real: Any, blocks: Sequence[Any]) -> Any:
    """Returns the function of blocks that broadcast, or None if they are small or it has no instructions."""
    forms = tuple((np.shape(x), np.result_type(x).kind) for x in blocks)
    size = prod(np.broadcast_shapes(*(shape for shape, _ in forms)))
    if not size or size < selection.LEAST_ELEMENTS or not machine.is_available():
        return None
    kernel = _kernel(function, "double" if np.dtype(real).itemsize == 8 else "float", forms)
    # The scheduler keeps the other cores busy.
    with POOL.unhelped():
        return None if kernel is None else kernel(*blocks)[0]


@lru_cache(maxsize=256)
def _kernel(
    function: Callable[..., Any], kind: Kind, forms: tuple[tuple[tuple[int, ...], str], ...]
) -> NativeKernel | None:
    shape = np.broadcast_shapes(*(own for own, _ in forms))
    counters = [counter(n, size) for n, size in enumerate(shape)]

    def array(own: tuple[int, ...], letter: str) -> KernelArray:
        return KernelArray(row_major((*own, *[2] * (letter == "c")), kind), letter == "c", letter == "b")

    def places(array: KernelArray) -> list[tuple[Instruction, ...]]:
        pairs = zip(counters[len(shape) - len(array.shape) :], array.shape)
        place = tuple(index if size > 1 else integer(0) for index, size in pairs)
        return [(*place, integer(n)) for n in range(2)] if array.is_complex else [place]

    def element(array: KernelArray) -> Symbolic:
        value = Symbolic(kind, *[load(array.storage, place) for place in places(array)])
        return value.astype(bool) if array.is_truth else value

    if any(letter not in "bfc" for _, letter in forms):
        return None
    arguments = [array(*form) for form in forms]
    try:
        value = Symbolic.of(function(*map(element, arguments)), kind)
    except (TypeError, AttributeError):
        return None
    result = array(shape, value.dtype.kind)
    statements = tuple(Statement(result.storage, *pair) for pair in zip(places(result), value.parts))
    return NativeKernel([Nest(tuple(x for x in counters if x.extent > 1), statements)], arguments, [result])
