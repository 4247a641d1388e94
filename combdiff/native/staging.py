"""Groups nests into stages, each of which runs tile by tile so that what its nests pass on stays in cache.

The tiles of a stage are dealt out in chunks, which threads take as they come. A total that several chunks
add to has a copy for each, and the copies are added in order. Since chunks depend on the sizes alone, the
bits of a result do not depend on the number of threads.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod

from combdiff.native import halos, tilings
from combdiff.native.instructions import (
    Instruction,
    Storage,
    constant,
    counter,
    integer,
    load,
    masked_load,
)
from combdiff.native.nests import (
    SHORT_AXIS,
    Nest,
    Reduction,
    Statement,
    long_extents,
    over_elements,
    row_major,
    with_fastest,
)
from combdiff.native.ordering import OrderedNest, axis_to_pack, ordered
from combdiff.native.tilings import Tiling, axis_along, tile_length

_MOST_CHUNKS = 64
_MOST_COPIED_BYTES = 1 << 26


@dataclass
class TiledStage:
    """`extent` values of an index in tiles. Each chunk runs `opening` once and then `body` for each of its tiles."""

    extent: int
    tile: int
    chunk: Instruction
    opening: list[OrderedNest] = field(default_factory=list)
    body: list[OrderedNest] = field(default_factory=list)
    # The buffers of which a thread holds one tile only, with the axis that the tile lies along.
    windows: dict[Storage, int] = field(default_factory=dict)

    @property
    def storages(self) -> list[Storage]:
        accesses = [access for loops in self.opening + self.body for access in loops.nest.accesses]
        return list(dict.fromkeys(storage for storage, _ in accesses))

    def held(self, storage: Storage) -> Storage:
        """What there is of a storage in memory."""
        axis = self.windows.get(storage)
        shape = [self.tile + max(x - self.extent, 0) if n == axis else x for n, x in enumerate(storage.shape)]
        return replace(storage, shape=tuple(shape))


def staged(
    nests: Sequence[Nest], results: Collection[Storage], updates: Sequence[Nest] = ()
) -> list[TiledStage]:
    """Stages that carry out the nests, which must come after those whose storage they read.

    The `updates` come last, on one thread, and add to what their storages hold already.
    """
    stages: list[TiledStage] = []
    waiting, repeated = list(nests), set[Nest]()
    while waiting:
        tiling = tilings.next_tiling(waiting, repeated)
        kept = {*results, *(node.detail for nest in updates for node in nest.loads)}
        tiling, extent, replaced = halos.with_halos(tiling, [x for x in waiting if x not in tiling], kept)
        waiting = [nest for nest in waiting if nest not in replaced]
        if not repeated.issuperset(replaced):
            waiting = tilings.with_vast_remade(tiling, waiting, results, repeated)
        needed = {*kept, *(node.detail for nest in waiting for node in nest.loads)}
        builder = _StageBuilder(tilings.with_whole_rows(tiling, needed), extent, needed)
        for stage in [
            *(staged(builder.before, builder.before_written) if builder.before else ()),
            builder.stage,
        ]:
            if stages and stage.extent == stages[-1].extent == 1:
                stages[-1].body += stage.body
            else:
                stages.append(stage)
        waiting = builder.after + waiting
    if updates and (not stages or stages[-1].extent > 1):
        stages.append(TiledStage(1, 1, counter("chunk", 1)))
    for loops in (ordered(nest, None, 0) for nest in updates):
        statements = tuple(replace(statement, is_complete=False) for statement in loops.nest.statements)
        stages[-1].body.append(replace(loops, nest=replace(loops.nest, statements=statements)))
    return stages


class _StageBuilder:
    """Makes the stage of a tiling, with the nests that must run `before` it and `after` it."""

    def __init__(self, tiling: Tiling, extent: int, needed_later: Collection[Storage]) -> None:
        self.tiling = tiling
        self.halo = max(0 if index is None else index.extent - extent for index in tiling.values())
        shared = [x for nest, i in tiling.items() for x in nest.written if axis_along(nest, x, i) is None]
        chunks = _chunk_count(sum(nest.cost for nest in tiling), sum(x.size for x in shared), extent)
        tile = tile_length(tiling, extent, chunks)
        if tile < (least := min(3 * halos.ROWS_PER_HALO * self.halo, extent // 2)):
            tile = -(-extent // (extent // least // 2 * 2))
        self.stage = TiledStage(extent, tile, counter("chunk", min(chunks, -(-extent // tile))))
        self.before: list[Nest] = []
        self.after: list[Nest] = []
        self._packed: dict[tuple[Storage, int, int | None], Storage] = {}
        for nest, tiled in tiling.items():
            self._add(nest, tiled, needed_later)

    @property
    def before_written(self) -> list[Storage]:
        return [storage for nest in self.before for storage in nest.written]

    def _add(self, nest: Nest, tiled: Instruction | None, needed_later: Collection[Storage]) -> None:
        stage, copies = self.stage, {}
        cached = {*stage.storages, *(storage for storage in nest.written if storage not in needed_later)}
        loops = self._with_packed_loads(ordered(nest, tiled, stage.tile, cached))
        loops = replace(loops, halo=0 if tiled is None else max(tiled.extent - stage.extent, 0))
        complete = {statement.storage for statement in loops.nest.statements if statement.is_complete}
        for storage, total in nest.written.items():
            axis = axis_along(nest, storage, tiled)
            if axis is not None and storage not in needed_later:
                stage.windows[storage] = axis
            if total is None or storage in complete:
                continue
            if tiled is not None and axis is None and stage.chunk.extent == 1 and storage.kind == "double":
                stage.opening.append(ordered(_filled(storage, total, {}), None, 0))
            elif tiled is not None and axis is None:
                copies[storage] = self._copy_for_each_chunk(storage, total, loops)
            else:
                given = {} if tiled is None or axis is None else {axis: tiled}
                stage.body.append(ordered(_filled(storage, total, given), tiled, stage.tile))
        statements = [
            replace(s, storage=copies[s.storage], subscripts=(stage.chunk, *s.subscripts))
            if s.storage in copies
            else s
            for s in loops.nest.statements
        ]
        stage.body.append(replace(loops, nest=replace(loops.nest, statements=tuple(statements))))

    def _copy_for_each_chunk(self, storage: Storage, total: Reduction, loops: OrderedNest) -> Storage:
        """The copies are in double precision, so that the error of a long sum does not grow with its length."""
        chunk = self.stage.chunk
        shape, axis = (chunk.extent, *storage.shape), axis_along(loops.nest, storage, loops.vector)
        copies = row_major(shape, "double") if axis is None else with_fastest(axis + 1, shape, "double")
        fill = _filled(copies, total, {0: chunk})
        self.stage.opening.append(ordered(replace(fill, counters=fill.counters[1:]), None, 0))
        each = counter("copy", chunk.extent)

        def gathered(place: tuple[Instruction, ...]) -> Statement:
            if long_extents([each.extent]):
                return Statement(storage, place, load(copies, (each, *place)), total)
            parts = [load(copies, (integer(n), *place)) for n in range(each.extent)]
            return Statement(storage, place, reduce(total.combine, parts))

        nest = over_elements(storage, gathered, {})
        self.after.append(replace(nest, counters=nest.counters + (each,) * len(long_extents([each.extent]))))
        return copies

    def _with_packed_loads(self, loops: OrderedNest) -> OrderedNest:
        """What is read many times across its rows is read from a transposed copy."""
        order, vector = loops.nest.counters, loops.vector
        extents = {index: self.stage.tile if index is loops.tiled else index.extent for index in order}

        def packed(node: Instruction) -> Instruction:
            if node.op != "load" or vector is None or (axis := axis_to_pack(node, vector)) is None:
                return node
            if self.halo and loops.tiled in node.counters:
                return node
            storage, (mask, *subscripts) = node.detail, node.args
            along = next((n for n, subscript in enumerate(subscripts) if subscript is loops.tiled), None)
            depth = max(n for n, index in enumerate(order) if index in node.counters)
            repeats = prod(extents[index] for index in order[:depth] if index not in node.counters)
            repeats *= 1 if along is not None else self.stage.extent // self.stage.tile
            is_whole = 4 * prod(index.extent for index in node.counters) * SHORT_AXIS**2 >= storage.size
            is_ready = along is not None or not any(storage in nest.written for nest in self.tiling)
            is_reused = repeats >= 3 and (along is not None or loops.tiled not in node.counters)
            if (storage, axis, along) not in self._packed and not (is_reused and is_whole and is_ready):
                return node
            return masked_load(self._transposed(storage, axis, along, loops.tiled), subscripts, mask)

        return replace(loops, nest=loops.nest.rewritten({}, packed))

    def _transposed(
        self, storage: Storage, axis: int, along: int | None, tiled: Instruction | None
    ) -> Storage:
        if (storage, axis, along) not in self._packed:
            copy = self._packed[storage, axis, along] = with_fastest(axis, storage.shape, storage.kind)
            given = {} if along is None or tiled is None else {along: tiled}
            nest = over_elements(copy, lambda place: Statement(copy, place, load(storage, place)), given)
            if along is None:
                self.before.append(nest)
            else:
                self.stage.windows[copy] = along
                self.stage.body.append(ordered(nest, tiled, self.stage.tile))
        return self._packed[storage, axis, along]


def _filled(storage: Storage, total: Reduction, given: dict[int, Instruction]) -> Nest:
    neutral = constant(total.neutral, storage.kind)
    return over_elements(storage, lambda place: Statement(storage, place, neutral), given)


def _chunk_count(cost: float, shared: int, extent: int) -> int:
    """A power of two, as large as the work repays when each chunk has its own copy of `shared` elements."""

    def counts() -> Iterator[int]:
        count = 1
        while count <= min(_MOST_CHUNKS, extent):
            yield count
            count *= 2
            copying = count * shared * (10 if count == 2 else 300)
            if cost < count * tilings.CHUNK_COST + copying or (
                count > 2 and 8 * count * shared > _MOST_COPIED_BYTES
            ):
                return

    return max(counts())
