"""A kernel: nests as one native function, whose tasks any number of threads can share."""

import ctypes
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.native import job
from combdiff.native.assembly import FunctionText, InstructionWriter, Placement, Register, literal
from combdiff.native.halos import TILE_START, TILE_STOP
from combdiff.native.instructions import ITEM_BYTES, Storage, load
from combdiff.native.loops import write_nest
from combdiff.native.machine import MachineCode, machine_code
from combdiff.native.nests import TOTALS, Nest, Statement, row_major
from combdiff.native.staging import TiledStage, staged
from combdiff.native.threads import POOL

_LINE = 64
# The system clears the pages of an array this large each time, so one workspace up to some size is kept.
_FRESH_BYTES, _MOST_SPARE_BYTES = 1 << 24, 1 << 27
_spare: deque[Any] = deque(maxlen=1)


class KernelArray(NamedTuple):
    """An argument or a result. The storage of a complex one has a last axis for its two parts."""

    storage: Storage
    is_complex: bool = False
    # It holds truth values, which loops store as numbers.
    is_truth: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array, whose axes are in the order of memory."""
        shape = tuple(self.storage.shape[axis] for axis in self.storage.order)
        return shape[:-1] if self.is_complex else shape

    @property
    def dtype(self) -> np.dtype[Any]:
        real = np.dtype({"double": "f8", "float": "f4", "i64": "i8"}[self.storage.kind])
        return np.result_type(real, 1j) if self.is_complex else real


class NativeKernel:
    """Called on its arguments, it returns the tuple of its results. It is compiled at its first call.

    It raises if one of the `alarms` is not zero. The last `moving` of its arrays differ from turn to turn if it
    is repeated, and each turn ends with the `updates`, which add to what is there already.
    """

    def __init__(
        self,
        nests: Sequence[Nest],
        arguments: Sequence[KernelArray],
        results: Sequence[KernelArray],
        alarms: Sequence[Storage] = (),
        updates: Sequence[Nest] = (),
        moving: int = 0,
    ) -> None:
        self.results, self.flops = results, round(sum(nest.cost for nest in nests))
        self._alarm = row_major((), results[0].storage.kind)
        updates = [
            *updates,
            *(Nest((), (Statement(self._alarm, (), load(x, ()), TOTALS["add"]),)) for x in alarms),
        ]
        self.stages = staged(nests, {result.storage for result in results}, updates)
        self._arrays = [array.storage for array in (*arguments, *results)]
        self._arguments = [(array.shape, array.dtype) for array in arguments]
        self._results = [(array.shape, array.dtype) for array in results]
        self._fixed = len(self._arrays) - moving
        given = {*self._arrays, self._alarm}
        shared = [[x for x in s.storages if x not in given and x not in s.windows] for s in self.stages]
        self._offsets, self._shared_bytes = _arranged(shared, _staggered)
        self._thread_bytes = 0
        for stage in self.stages:
            each = [[x for x, _ in loops.nest.accesses if x in stage.windows] for loops in stage.body]
            offsets, nbytes = _arranged(each, lambda x, stage=stage: _staggered(stage.held(x)))  # type: ignore[misc]
            self._offsets |= offsets
            self._thread_bytes = max(self._thread_bytes, nbytes)
        self._most_threads = max((stage.chunk.extent for stage in self.stages), default=1)
        self._job = ctypes.c_int64 * (job.ARRAYS + len(self._arrays) + 2 * moving)

    def workspace_bytes(self, threads: int) -> int:
        return self._shared_bytes + min(threads, self._most_threads) * self._thread_bytes + _LINE

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        arrays = [_checked(x, *form) for x, form in zip(arguments, self._arguments, strict=True)]
        results = [np.empty(*form) for form in self._results]
        self._run(1, [*arrays, *results], [])
        return tuple([(x != 0 if form.is_truth else x)[()] for x, form in zip(results, self.results)])

    def repeat(self, turns: int, arguments: Sequence[Any], moving: Sequence[Any]) -> None:
        """Takes turns. A moving array has a first axis with a place for each turn, or with two that alternate."""
        forms, words = [*self._arguments, *self._results], []
        arrays = [_checked(x, *form) for x, form in zip(arguments, forms[: self._fixed], strict=True)]
        for array, (shape, dtype) in zip(moving, forms[self._fixed :], strict=True):
            is_laid_out = array[:1].flags.c_contiguous and array.flags.aligned
            if (array.shape[1:], array.dtype) != (shape, dtype) or not is_laid_out or 2 != len(array) < turns:
                raise CombdiffError(f"a loop on {dtype} of shape {shape} was given another state")
            words += [array.strides[0], 1 if len(array) < turns else -1]
        self._run(turns, [*arrays, *moving], words)

    def _run(self, turns: int, held: list[Any], more_words: list[int]) -> None:
        threads = POOL.most_threads() if self._most_threads > 1 else 1
        workspace = _workspace(self.workspace_bytes(threads))
        code, words = self._code, self._job()
        words[job.WORKSPACE], words[job.TURNS] = -(-workspace.ctypes.data // _LINE) * _LINE, turns
        words[job.ARRAYS :] = [array.ctypes.data for array in held] + more_words
        if threads == 1:
            code.run(words, 0)
        else:
            # If the caller is interrupted, the helpers go on, and so they keep the arrays alive.
            held.append(workspace)
            POOL.run(lambda thread, held=held: code.run(words, thread), threads, self._most_threads)  # type: ignore[misc]
            held.clear()
        if _FRESH_BYTES <= workspace.nbytes <= _MOST_SPARE_BYTES:
            _spare.append(workspace)
        if words[job.ALARM]:
            raise np.linalg.LinAlgError("Singular matrix")

    @cached_property
    def _code(self) -> MachineCode:
        declarations: dict[str, str] = {}
        imports, functions = {"sched_yield"}, []
        for number, stage in enumerate(self.stages):
            function = FunctionText(declarations, imports)
            self._write_stage(function, stage)
            functions.append(job.STAGE.format(number=number, body=function.text()))
        driver = job.driver([stage.chunk.extent for stage in self.stages])
        return machine_code("\n".join([*declarations.values(), *functions, driver]), frozenset(imports))

    def _address(self, write: FunctionText, storage: Storage) -> Register:
        """Where an argument or a result is in this turn."""
        if storage is self._alarm:
            return write.address(Register("%job", "ptr"), "i64", literal(job.ALARM))
        number = self._arrays.index(storage)
        address = job.word(write, job.ARRAYS + number, "ptr")
        if number < self._fixed:
            return address
        more = job.ARRAYS + len(self._arrays) + 2 * (number - self._fixed)
        place = write.binary("and", Register("%turn", "i64"), job.word(write, more + 1))
        return write.address(address, "i8", write.binary("mul", place, job.word(write, more)))

    def _write_stage(self, write: FunctionText, stage: TiledStage) -> None:
        workspace, chunk, placements = job.word(write, job.WORKSPACE, "ptr"), Register("%chunk", "i64"), {}
        own = write.binary("mul", Register("%thread", "i64"), self._thread_bytes)
        own_address = write.address(workspace, "i8", write.binary("add", own, self._shared_bytes))
        for storage in stage.storages:
            if storage in self._offsets:
                base = own_address if storage in stage.windows else workspace
                address = write.address(base, "i8", literal(self._offsets[storage]))
                placements[storage] = Placement(address, _staggered(stage.held(storage)))
            else:
                placements[storage] = Placement(self._address(write, storage), storage)
        values = InstructionWriter(write, dict(placements))
        values.known[stage.chunk] = chunk
        for loops in stage.opening:
            write_nest(values, loops, (literal(0), literal(0)))
        tiles = -(-stage.extent // stage.tile)
        first, stop = (
            write.binary(
                "udiv", write.binary("mul", write.binary("add", chunk, n), tiles), stage.chunk.extent
            )
            for n in range(2)
        )
        with write.loop(first, stop) as number:
            start = write.binary("mul", number, stage.tile)
            end = write.intrinsic("smin", write.binary("add", start, stage.tile), literal(stage.extent))
            for storage in (storage for storage in placements if storage in stage.windows):
                address, held = placements[storage]
                back = write.binary("mul", start, -held.stride(stage.windows[storage]))
                values.placements[storage] = Placement(write.address(address, storage.kind, back), held)
            values.known.update({TILE_START: start, TILE_STOP: end})
            for loops in stage.body:
                write_nest(values, loops, (start, end))
        write.line("ret void")


def _workspace(nbytes: int) -> Any:
    with suppress(IndexError):
        if _FRESH_BYTES <= nbytes <= (spare := _spare.pop()).nbytes:
            return spare
    return np.empty(nbytes, np.uint8)


def _checked(value: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """The argument as the code was compiled for it: of that shape and type, contiguous and aligned."""
    array = np.asarray(value)
    if array.shape != shape or not (array.dtype == dtype or np.can_cast(array.dtype, dtype, "same_kind")):
        raise CombdiffError(
            f"a loop that was compiled for {dtype} of shape {shape} was given {array.dtype} of shape {array.shape}"
        )
    flags = array.flags
    return (
        array
        if array.dtype == dtype and flags.c_contiguous and flags.aligned
        else np.array(array, dtype, order="C")
    )


def _staggered(storage: Storage) -> Storage:
    """A temporary with longer rows, if they would otherwise all compete for the same few lines of the cache."""
    shape, item = list(storage.shape), ITEM_BYTES[storage.kind]
    if len(shape) > 1 and shape[storage.order[-1]] * item % 1024 == 0:
        shape[storage.order[-1]] += _LINE // item
    return replace(storage, shape=tuple(shape))


def _arranged(
    uses: Sequence[Sequence[Storage]], held: Callable[[Storage], Storage]
) -> tuple[dict[Storage, int], int]:
    """Where temporaries lie, given those in use at each time, and the bytes that they need. Dead ones make room."""
    last = {storage: number for number, own in enumerate(uses) for storage in own}
    sizes = {storage: -(-held(storage).nbytes // _LINE) * _LINE for storage in last}
    offsets: dict[Storage, int] = {}
    live: list[Storage] = []
    for number, own in enumerate(uses):
        live = [storage for storage in live if last[storage] >= number]
        for storage in (storage for storage in own if storage not in offsets):
            start = 0
            for other in sorted(live, key=offsets.__getitem__):
                if start + sizes[storage] > offsets[other]:
                    start = max(start, offsets[other] + sizes[other])
            offsets[storage] = start
            live.append(storage)
    return offsets, max((start + sizes[storage] for storage, start in offsets.items()), default=0)
