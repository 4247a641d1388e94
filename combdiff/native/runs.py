"""Puts nests and NumPy's steps in order, and makes one kernel of each run of nests."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from heapq import heapify, heappush

from combdiff.blaserize.arrays import ORIGIN, Axis, Buffer, Dtype, Value, value_of_buffer
from combdiff.blaserize.steps import Step
from combdiff.ir.indices import Index, fixed_domain
from combdiff.native.grouping import Grouping, LoopGroup, Unit
from combdiff.native.instructions import in_order
from combdiff.native.joining import with_totals_joined
from combdiff.native.kernel import KernelArray, NativeKernel
from combdiff.native.nests import Nest, row_major, temporary
from combdiff.native.recipes import RecipeBook
from combdiff.native.triangles import over_fewer_points

# Each kernel is compiled as a whole, and a later one may be the same as an earlier.
_MOST_NESTS = 48


def runs_of(grouping: Grouping) -> Iterator[Step | list[Nest]]:
    """The units in an order near the plan's, with as many nests at a time as need no step between them."""
    awaited = Counter(unit for followers in grouping.followers.values() for unit in followers)
    units = sorted(grouping.positions, key=grouping.positions.__getitem__, reverse=True)[::-1]
    units.sort(key=lambda unit: not unit.is_setup if isinstance(unit, Step) else unit.varies)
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
        yield [group.nest(grouping.book) for group in run]


def _is_small_step(unit: Unit) -> bool:
    return isinstance(unit, Step) and all(x.size < 1 << 16 for x in unit.results)


def settle_layouts(nests: Sequence[Nest], results: Iterable[Buffer], book: RecipeBook) -> None:
    """Orders the axes of all that the nests write, before any kernel is made of them."""
    looked_up = {
        storage
        for nest in nests
        for storage, subscripts in nest.accesses
        if any(node.op == "load" for node in in_order(subscripts))
    }
    for storage in (storage for nest in nests for storage in nest.written):
        # What a table picks should lie together.
        storage.order = (row_major if storage in looked_up else temporary)(storage.shape, storage.kind).order
    for buffer in results:
        storage = book.storage(buffer)
        storage.order = tuple(range(len(storage.shape)))
        buffer.layout, buffer.nbytes = (), buffer.size * book.target.itemsize(buffer.dtype)


def kernel_of(
    nests: Sequence[Nest],
    results: Sequence[Buffer],
    book: RecipeBook,
    moving: Sequence[Buffer] = (),
    updates: Sequence[Nest] = (),
) -> tuple[NativeKernel, tuple[Value, ...]]:
    """The kernel of some nests and its operands, apart from the `moving` ones of a kernel that repeats."""

    def array(buffer: Buffer) -> KernelArray:
        return KernelArray(book.storage(buffer), buffer.dtype is Dtype.COMPLEX, buffer.dtype is Dtype.BOOLEAN)

    made = dict.fromkeys([*(book.buffers[storage] for nest in nests for storage in nest.written), *results])
    nests = with_totals_joined(list(map(over_fewer_points, nests)))
    read = dict.fromkeys(book.buffers[node.detail] for nest in (*nests, *updates) for node in nest.loads)
    arguments = [buffer for buffer in read if buffer not in made and buffer not in moving]
    kernel = NativeKernel(
        nests,
        list(map(array, (*arguments, *moving))),
        list(map(array, results)),
        [book.storage(buffer) for buffer in made if buffer in book.alarms],
        updates,
        len(moving) + len(results) if moving else 0,
    )
    return kernel, tuple(_in_memory_order(buffer, book.storage(buffer).order) for buffer in arguments)


def _in_memory_order(buffer: Buffer, order: Sequence[int]) -> Value:
    axes = [
        Axis(Index("@", fixed_domain(size), n), ORIGIN, length - 1, size)
        for n, (size, length) in enumerate(zip(buffer.shape, buffer.lengths))
    ]
    return value_of_buffer(buffer, axes).along([axes[n] for n in order if n < len(axes)])
