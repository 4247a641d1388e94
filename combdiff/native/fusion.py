"""The planner's pass that replaces steps on large arrays by compiled loops."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from heapq import heapify, heappush

from combdiff.blaserize.arrays import ORIGIN, Axis, Buffer, Dtype, Value, size_of, value_of_buffer
from combdiff.blaserize.steps import CompiledLoop, Procedure, Step
from combdiff.blaserize.target import Target
from combdiff.ir.indices import Index, fixed_domain
from combdiff.native import machine, selection
from combdiff.native.grouping import Grouping, LoopGroup, Unit
from combdiff.native.joining import with_totals_joined
from combdiff.native.kernel import KernelArray, NativeKernel
from combdiff.native.nests import temporary
from combdiff.native.recipes import RecipeBook, axes_of
from combdiff.native.threads import thread_count
from combdiff.native.triangles import over_fewer_points

# Each kernel is compiled as a whole, and a later one may be the same as an earlier.
_MOST_NESTS = 48


def fused(procedure: Procedure, target: Target) -> Procedure:
    """Returns a procedure with the same results, in which loops do what they do faster than NumPy."""
    if sum(size_of(axes_of(step)) for step in procedure.steps) < selection.LEAST_ELEMENTS:
        return procedure
    book = RecipeBook(procedure.steps, target)
    vast = selection.vast_bytes(procedure, book)
    recipes = selection.selected(book, vast)
    if not recipes or not machine.is_available():
        return procedure
    grouping = Grouping(procedure, book, recipes, vast)
    returned = {value.source for value in procedure.returned}
    steps: list[Step] = []
    for run in _runs(grouping):
        if isinstance(run, Step):
            steps.append(run)
        else:
            made = dict.fromkeys(book.buffers[s.storage] for group in run for s in group.statements)
            results = [buffer for buffer in made if buffer in returned or grouping.readers[buffer] - {*run}]
            steps.append(_compiled_loop(run, results, made, book))
    return replace(procedure, steps=steps)


def _runs(grouping: Grouping) -> Iterator[Step | list[LoopGroup]]:
    """The units in an order near the plan's, with as many nests at a time as need no step between them."""
    awaited = Counter(unit for followers in grouping.followers.values() for unit in followers)
    units = sorted(grouping.positions, key=grouping.positions.__getitem__, reverse=True)[::-1]
    ranks = {unit: rank for rank, unit in enumerate(units)}
    ready = [ranks[unit] for unit in units if not awaited[unit]]

    def finish(unit: Unit) -> None:
        for follower in grouping.followers[unit]:
            awaited[follower] -= 1
            if not awaited[follower]:
                heappush(ready, ranks[follower])

    while ready:
        # A small step that ran later would cut a kernel in two.
        is_loop = isinstance(units[ready[0]], LoopGroup)
        ready.remove(
            rank := min((n for n in ready if is_loop and _is_small_step(units[n])), default=ready[0])
        )
        heapify(ready)
        finish(first := units[rank])
        if isinstance(first, Step):
            yield first
            continue
        run = [first]
        while len(run) < _MOST_NESTS:
            groups = (unit for rank in sorted(ready) if isinstance(unit := units[rank], LoopGroup))
            if (group := next((x for x in groups if x.varies == first.varies), None)) is None:
                break
            ready.remove(ranks[group])
            heapify(ready)
            run.append(group)
            finish(group)
        yield run


def _is_small_step(unit: Unit) -> bool:
    return isinstance(unit, Step) and (unit.is_setup or all(x.size < 1 << 16 for x in unit.results))


def _compiled_loop(
    groups: Sequence[LoopGroup], results: Sequence[Buffer], made: Collection[Buffer], book: RecipeBook
) -> CompiledLoop:
    def array(buffer: Buffer) -> KernelArray:
        return KernelArray(book.storage(buffer), buffer.dtype is Dtype.COMPLEX, buffer.dtype is Dtype.BOOLEAN)

    for buffer in made:
        storage = book.storage(buffer)
        if buffer in results:
            storage.order = tuple(range(len(storage.shape)))
            buffer.layout, buffer.nbytes = (), buffer.size * book.target.itemsize(buffer.dtype)
        else:
            storage.order = temporary(storage.shape, storage.kind).order
    nests = with_totals_joined([over_fewer_points(group.nest(book)) for group in groups])
    read = dict.fromkeys(book.buffers[node.detail] for nest in nests for node in nest.loads)
    arguments = [buffer for buffer in read if buffer not in made]
    kernel = NativeKernel(nests, list(map(array, arguments)), list(map(array, results)))
    return CompiledLoop(
        kernel,
        tuple(_in_memory_order(buffer, book.storage(buffer).order) for buffer in arguments),
        results=tuple(results),
        flops=round(sum(nest.cost for nest in nests)),
        scratch_bytes=kernel.workspace_bytes(thread_count()),
    )


def _in_memory_order(buffer: Buffer, order: Sequence[int]) -> Value:
    axes = [
        Axis(Index("@", fixed_domain(size), n), ORIGIN, length - 1, size)
        for n, (size, length) in enumerate(zip(buffer.shape, buffer.lengths))
    ]
    return value_of_buffer(buffer, axes).along([axes[n] for n in order if n < len(axes)])
