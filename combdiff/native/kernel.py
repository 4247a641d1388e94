"""A kernel: nests as one native function, whose tasks any number of threads can share."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.native.assembly import FunctionText, InstructionWriter, Placement, Register, literal
from combdiff.native.instructions import ITEM_BYTES, Storage
from combdiff.native.loops import write_nest
from combdiff.native.machine import MachineCode, machine_code
from combdiff.native.nests import Nest
from combdiff.native.staging import TiledStage, staged
from combdiff.native.threads import POOL

_LINE = 64
# The words of a job: the next task to take, the number that are done (each in its own cache line), then addresses.
_DONE, _WORKSPACE = 8, 16
_ARRAYS = _WORKSPACE + 1

# Threads take tasks in order, and wait before one until all those of the earlier stages are done.
_DRIVER = """
declare i32 @sched_yield()
define internal void @await(ptr %done, i64 %count) {{
  br label %test
test:
  %seen = load atomic i64, ptr %done acquire, align 8
  %is_ready = icmp sge i64 %seen, %count
  br i1 %is_ready, label %ready, label %wait
wait:
  call i32 @sched_yield()
  br label %test
ready:
  ret void
}}
define void @run(ptr %job, i64 %thread) {{
  %done = getelementptr i64, ptr %job, i64 {done}
  br label %take
finished:
  atomicrmw add ptr %done, i64 1 release
  br label %take
take:
  %task = atomicrmw add ptr %job, i64 1 monotonic
  br label %stage0
{stages}
stage{count}:
  %is_caller = icmp eq i64 %thread, 0
  %needed = select i1 %is_caller, i64 {tasks}, i64 0
  call void @await(ptr %done, i64 %needed)
  ret void
}}
"""
_DISPATCH = """
stage{number}:
  %is{number} = icmp slt i64 %task, {stop}
  br i1 %is{number}, label %work{number}, label %stage{following}
work{number}:
  call void @await(ptr %done, i64 {start})
  %chunk{number} = sub i64 %task, {start}
  call void @tiles{number}(ptr %job, i64 %chunk{number}, i64 %thread)
  br label %finished
"""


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
    """Called on its arguments, it returns the tuple of its results. It is compiled at its first call."""

    def __init__(
        self, nests: Sequence[Nest], arguments: Sequence[KernelArray], results: Sequence[KernelArray]
    ) -> None:
        self.nests = nests
        self.stages = staged(nests, {result.storage for result in results})
        self._arrays = [array.storage for array in (*arguments, *results)]
        self._arguments = [(array.shape, array.dtype) for array in arguments]
        self._results = [(array.shape, array.dtype) for array in results]
        self._are_truths = [array.is_truth for array in results]
        given = set(self._arrays)
        shared = [[x for x in s.storages if x not in given and x not in s.windows] for s in self.stages]
        self._offsets, self._shared_bytes = _arranged(shared, _staggered)
        self._thread_bytes = 0
        for stage in self.stages:
            each = [[x for x, _ in loops.nest.accesses if x in stage.windows] for loops in stage.body]
            offsets, nbytes = _arranged(each, lambda x, stage=stage: _staggered(stage.held(x)))  # type: ignore[misc]
            self._offsets |= offsets
            self._thread_bytes = max(self._thread_bytes, nbytes)
        self._most_threads = max((stage.chunk.extent for stage in self.stages), default=1)
        self._job = ctypes.c_int64 * (_ARRAYS + len(self._arrays))

    def workspace_bytes(self, threads: int) -> int:
        return self._shared_bytes + min(threads, self._most_threads) * self._thread_bytes + _LINE

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        arrays = [_checked(x, *form) for x, form in zip(arguments, self._arguments, strict=True)]
        results = [np.empty(*form) for form in self._results]
        threads = POOL.most_threads() if self._most_threads > 1 else 1
        workspace = np.empty(self.workspace_bytes(threads), np.uint8)
        code, job, held = self._code, self._job(), [*arrays, *results]
        job[_WORKSPACE] = -(-workspace.ctypes.data // _LINE) * _LINE
        job[_ARRAYS:] = [array.ctypes.data for array in held]
        if threads == 1:
            code.run(job, 0)
        else:
            # If the caller is interrupted, the helpers go on, and so they keep the arrays alive.
            held.append(workspace)
            POOL.run(lambda thread, held=held: code.run(job, thread), threads, self._most_threads)  # type: ignore[misc]
            held.clear()
        return tuple([(x != 0 if is_truth else x)[()] for x, is_truth in zip(results, self._are_truths)])

    @cached_property
    def _code(self) -> MachineCode:
        declarations: dict[str, str] = {}
        imports, functions, dispatch, start = {"sched_yield"}, [], [], 0
        for number, stage in enumerate(self.stages):
            function = FunctionText(declarations, imports)
            self._write_stage(function, stage)
            functions.append(
                f"define internal void @tiles{number}(ptr %job, i64 %chunk, i64 %thread) noinline nounwind "
                f'"prefer-vector-width"="512" "min-legal-vector-width"="512" {function.text()}'
            )
            stop = start + stage.chunk.extent
            dispatch.append(_DISPATCH.format(number=number, following=number + 1, start=start, stop=stop))
            start = stop
        driver = _DRIVER.format(done=_DONE, stages="".join(dispatch), count=len(self.stages), tasks=start)
        return machine_code("\n".join([*declarations.values(), *functions, driver]), frozenset(imports))

    def _write_stage(self, write: FunctionText, stage: TiledStage) -> None:
        def word(number: int) -> Register:
            return write.load(write.address(Register("%job", "ptr"), "i64", literal(number)), "ptr")

        workspace, chunk, placements = word(_WORKSPACE), Register("%chunk", "i64"), {}
        own = write.binary("mul", Register("%thread", "i64"), self._thread_bytes)
        own_address = write.address(workspace, "i8", write.binary("add", own, self._shared_bytes))
        for storage in stage.storages:
            if storage in self._offsets:
                base = own_address if storage in stage.windows else workspace
                address = write.address(base, "i8", literal(self._offsets[storage]))
                placements[storage] = Placement(address, _staggered(stage.held(storage)))
            else:
                placements[storage] = Placement(word(_ARRAYS + self._arrays.index(storage)), storage)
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
            for loops in stage.body:
                write_nest(values, loops, (start, end))
        write.line("ret void")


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
