"""Chooses the nests that run together tile by tile, and the counter of each that runs over the tile."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from combdiff.native.instructions import Instruction, Storage
from combdiff.native.nests import LONG_AXIS, Nest, with_fastest

TILE_BYTES, _CACHED_BYTES = 1 << 18, 1 << 23
# A product rereads one matrix for each tile, so a tile has at least this many rows. They fill its blocks.
_PRODUCT_ROWS = 48
# The least work, in additions of one element, that is worth a chunk. It takes about ten microseconds.
CHUNK_COST = 300_000
# How many nests ahead a tiling looks for those that can join it.
_LOOKAHEAD = 40
# A nest that is this many times smaller than another must not decide how that one is tiled.
_FAR_SMALLER = 256
# A vast array is made again if an element costs no more than this, and whatever it costs from this many bytes.
_MOST_REPEATED_COST, _HUGE_BYTES = 100, 1 << 28

# Nests in order, each with its counter that runs over the tile.
Tiling = dict[Nest, Instruction | None]


def axis_along(nest: Nest, storage: Storage, index: Instruction | None) -> int | None:
    """The axis on which every access of the nest to the storage has this counter for its subscript."""
    each = [subscripts for other, subscripts in nest.accesses if other is storage]
    return next((n for n in range(len(storage.shape)) if all(s[n] is index for s in each)), None)


def next_tiling(waiting: Sequence[Nest], repeated: Collection[Nest]) -> Tiling:
    """The nests to run next. One that is `repeated` runs only for the sake of another in the same tiling."""
    nests = waiting[:_LOOKAHEAD]
    writers = {storage: nest for nest in nests for storage in nest.written}
    small = (nest for nest in nests if _FAR_SMALLER * nest.iterations < nests[0].iterations)
    # What a large nest may need as a whole is made before it.
    first = next((nest for nest in small if not any(x.detail in writers for x in nest.loads)), nests[0])
    tilings = [_grown(first, index, nests, writers, repeated) for index in first.tileable]
    if any(nest.iterations > 4 * first.iterations for tiling in tilings for nest in tiling):
        # The larger nests may do better with a tiling of their own.
        alike = [nest for nest in nests if nest.iterations <= 4 * first.iterations]
        alone = [_grown(first, index, alike, writers, repeated) for index in first.tileable]
        tilings += [
            x for x in alone if all(writers.get(y.detail, nest) in x for nest in x for y in nest.loads)
        ]
    if not tilings or max(sum(nest.cost for nest in tiling) for tiling in tilings) < CHUNK_COST / 4:
        return {first: None}
    return max(tilings, key=_merit)


def _merit(tiling: Tiling) -> tuple[bool, float]:
    """Whether there are enough tiles, and the bytes that need not go through memory."""
    read = {node.detail for nest in tiling for node in nest.loads}
    passed = read & {storage for nest in tiling for storage in nest.written}
    first, index = next(iter(tiling.items()))
    assert index is not None
    saved, tile, cut = 0.0, tile_length(tiling, index.extent, 1), set()
    for nest, own in tiling.items():
        for storage in nest.written:
            is_along = axis_along(nest, storage, own) is not None
            saved += storage.nbytes * ((storage in read) if is_along else -2)
        cut |= {x for x, place in nest.accesses if _fastest(x, place) is own and x.size > 4 * index.extent}
    # Tiles along the fastest axis cut the rows that lie together in memory.
    saved -= sum(x.nbytes for x in cut - passed) * min(8, 64 / tile)
    return index.extent >= min(LONG_AXIS, max(x.extent for x in first.counters)), saved


def _fastest(storage: Storage, subscripts: Sequence[Instruction]) -> Instruction | None:
    """The counter that runs along the rows of a storage."""
    moving = [subscripts[axis] for axis in storage.order if subscripts[axis].counters]
    return next(iter(moving[-1].counters)) if moving and len(moving[-1].counters) == 1 else None


def _grown(
    first: Nest,
    tiled: Instruction,
    nests: Sequence[Nest],
    writers: Mapping[Storage, Nest],
    repeated: Collection[Nest],
) -> Tiling:
    """One nest tiled along a counter, and all the others that need only the same tile of its results."""
    tiling: Tiling = {first: tiled}
    for nest in nests:
        if (
            nest in tiling
            or nest in repeated
            or nest.iterations > _FAR_SMALLER * max(x.iterations for x in tiling)
        ):
            continue
        sources = [writers[node.detail] for node in nest.loads if node.detail in writers]
        # An independent nest is worth taking along if it begins with the same loop.
        is_alike = not sources and tiled is first.counters[0]
        indices = nest.tileable if any(x in tiling for x in sources) else nest.tileable[:is_alike]
        for index in (index for index in indices if index.extent == tiled.extent):
            if _joins(nest, index, larger := dict(tiling), writers):
                tiling = larger
                break
    return {nest: tiling[nest] for nest in nests if nest in tiling}


def _joins(nest: Nest, index: Instruction, tiling: Tiling, writers: Mapping[Storage, Nest]) -> bool:
    """Puts a nest in a tiling with those that it waits for, and tells whether it needs only their same tile."""
    if nest in tiling:
        return tiling[nest] is index
    tiling[nest] = index
    for storage in dict.fromkeys(node.detail for node in nest.loads if node.detail in writers):
        axis, writer = axis_along(nest, storage, index), writers[storage]
        fitting = (x for x in writer.tileable if x.extent == index.extent)
        own = next((x for x in fitting if axis is not None and axis_along(writer, storage, x) == axis), None)
        if own is None or not _joins(writer, own, tiling, writers):
            return False
    return True


def tile_length(tiling: Tiling, extent: int, chunks: int) -> int:
    along = {b for nest, i in tiling.items() for b, _ in nest.accesses if axis_along(nest, b, i) is not None}
    row_bytes = max(sum(storage.nbytes for storage in along) // extent, 1)
    tiles = -(-extent * row_bytes // TILE_BYTES)
    # Every chunk gets the same number of tiles.
    tile = -(-extent // (-(-tiles // chunks) * chunks))
    is_across = any(
        _fastest(*access) is i
        for nest, i in tiling.items()
        for access in nest.accesses
        if access[0] in along and access[0].size > 4 * extent
    )
    unit = LONG_AXIS if tile >= LONG_AXIS // 2 else LONG_AXIS // 2 if is_across else 1
    if any(nest.is_product and not all(i in x.counters for x in nest.loads) for nest, i in tiling.items()):
        unit = _PRODUCT_ROWS
    return min(-(-tile // unit) * unit, extent)


def makers_of_vast(done: Sequence[Nest], later: Sequence[Nest], stored: Collection[Storage]) -> list[Nest]:
    """The parts of the nests that are `done` which make vast arrays for `later` ones, and are worth repeating."""
    wanted = {node.detail for nest in later for node in nest.loads}
    makers: list[Nest] = []
    for nest in reversed(done):
        own = [x for x in nest.written if x.is_vast or (x.nbytes > _CACHED_BYTES and nest.written[x] is None)]
        own = [x for x in own if x in wanted and x not in stored]
        maker = replace(nest, statements=tuple(s for s in nest.statements if s.storage in own))
        if own and _is_worth_repeating(maker, own):
            wanted |= {node.detail for node in maker.loads}
            makers.insert(0, maker)
    return makers


def _is_worth_repeating(maker: Nest, made: Sequence[Storage]) -> bool:
    cost = maker.cost / sum(storage.size for storage in made)
    if made[0].is_vast:
        return made[0].nbytes >= _HUGE_BYTES or cost <= _MOST_REPEATED_COST
    return cost <= _MOST_REPEATED_COST / 3 and all(
        8 * node.detail.size < made[0].size for node in maker.loads
    )


def with_vast_remade(
    tiling: Tiling, waiting: Sequence[Nest], results: Collection[Storage], repeated: set[Nest]
) -> list[Nest]:
    """The waiting nests, among which the vast arrays that they need of a tiling are made again.

    The nests that do so are added to `repeated`.
    """
    makers = makers_of_vast(list(tiling), waiting, results)
    copies = {storage: replace(storage) for maker in makers for storage in maker.written}
    if not makers:
        return list(waiting)
    place = next(n for n, nest in enumerate(waiting) if any(node.detail in copies for node in nest.loads))
    moved = {nest: nest.with_storages(copies) for nest in (*waiting[:place], *makers, *waiting[place:])}
    repeated.update([new for old, new in moved.items() if old in makers or old in repeated])
    return list(moved.values())


def with_whole_rows(tiling: Tiling, needed_later: Collection[Storage]) -> Tiling:
    """Lays out what is held only tile by tile in whole rows, if it meets an array as large that lies so."""
    axes = {x: axis_along(nest, x, index) for nest, index in tiling.items() for x, _ in nest.accesses}
    largest = max((x.size for x, axis in axes.items() if axis is not None and axis != x.order[-1]), default=0)
    turned: dict[Storage, Storage] = {}
    for nest, index in tiling.items():
        for storage in (storage for storage in nest.written if storage not in needed_later):
            axis = axis_along(nest, storage, index)
            long = [n for n in storage.order if n != axis and storage.shape[n] >= 2 * LONG_AXIS]
            if long and storage.order[-1] == axis and storage.size <= largest:
                turned[storage] = replace(
                    storage, order=with_fastest(long[-1], storage.shape, storage.kind).order
                )
    return {nest.with_storages(turned): index for nest, index in tiling.items()}
