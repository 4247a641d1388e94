"""Lets a stencil join the tiling of what it reads. The nests before it then make a few rows beyond each tile."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from combdiff.native import instructions as i
from combdiff.native import tilings
from combdiff.native.instructions import Instruction, Storage
from combdiff.native.nests import Nest
from combdiff.native.tilings import Tiling, axis_along

# The first value of the tiled index in the tile at hand, and the one after its last.
TILE_START, TILE_STOP = (i.instruction("given", "i64", detail=name) for name in ("start", "stop"))
_MOST_SHIFT, _MOST_ROW_BYTES = 4, 1 << 16
# A tile has at least this many rows for each that is made twice.
ROWS_PER_HALO = 8


class Reach(NamedTuple):
    """How far before its tile and after it a nest must run."""

    before: int
    after: int


class HaloTiling(NamedTuple):
    """Nests that stand for the `replaced` ones. A counter that is longer than `extent` has the excess as its halo."""

    tiling: Tiling
    extent: int
    replaced: Collection[Nest]


def with_halos(tiling: Tiling, waiting: Sequence[Nest], results: Collection[Storage]) -> HaloTiling:
    """The tiling with the waiting nests that read near the same rows, or else as it is."""
    first = next(iter(tiling.values()))
    unchanged = HaloTiling(tiling, 1 if first is None else first.extent, tiling)
    counters = {nest: index for nest, index in tiling.items() if index is not None}
    axes = {
        storage: axis_along(nest, storage, index)
        for nest, index in counters.items()
        for storage in nest.written
    }
    along = sum(storage.nbytes for storage, axis in axes.items() if axis is not None)
    # It is of no use for arrays that stay in cache anyway, or for rows so long that a tile would not.
    is_useful = along > 4 * tilings.TILE_BYTES and along < _MOST_ROW_BYTES * unchanged.extent
    passed = ((node, index) for nest, index in counters.items() for node in nest.loads if node.detail in axes)
    if not is_useful or any(_shift(node, axes, index) != 0 for node, index in passed):
        return unchanged
    needed = set(results)
    for nest in waiting:
        near = (x for x in nest.tileable if abs(x.extent - unchanged.extent) <= 2 * _MOST_SHIFT)
        reads = [node for node in nest.loads if node.detail in axes]
        index = next(
            (x for x in near if reads and all(_shift(node, axes, x) is not None for node in reads)), None
        )
        if index is None:
            needed.update(node.detail for node in reads)
        else:
            counters[nest] = index
        axes |= {x: None if index is None else axis_along(nest, x, index) for x in nest.written}
    reaches, extent = _reaches(counters, axes), max(index.extent for index in counters.values())
    loads = [node for nest in counters for node in nest.loads if axes.get(node.detail) is not None]
    periods = {x.detail for node in loads if (x := node.args[1 + (axes[node.detail] or 0)]).op == "wrap"}
    for nest, reach in reaches.items():
        is_repeatable = all(
            total is not None if axes[storage] is None else total is None and storage not in needed
            for storage, total in nest.written.items()
        )
        is_periodic_alike = not periods or periods == {counters[nest].extent} == {extent}
        if not is_repeatable or not is_periodic_alike or 2 * ROWS_PER_HALO * sum(reach) > extent:
            return unchanged
    if not reaches:
        return unchanged
    return HaloTiling(_widened(counters, axes, reaches, extent, bool(periods)), extent, counters)


def _shift(load: Instruction, axes: Mapping[Storage, int | None], index: Instruction) -> int | None:
    """By how many rows a load is ahead of a counter, if that is all that it has to do with it."""
    axis = axes[load.detail]
    if axis is None or sum(index in subscript.counters for subscript in load.args) != 1:
        return None
    subscript = load.args[1 + axis]
    parts, offset = i.linear_parts(subscript.args[0] if subscript.op in ("wrap", "clamp") else subscript)
    return offset if parts == {index: 1} and abs(offset) <= _MOST_SHIFT else None


def _reaches(counters: Mapping[Nest, Instruction], axes: Mapping[Storage, int | None]) -> dict[Nest, Reach]:
    """Those of the nests whose results are read at any other row than the reader's own."""
    writers = {storage: nest for nest in counters for storage in nest.written}
    reaches: dict[Nest, Reach] = {}
    for nest, index in reversed(list(counters.items())):
        before, after = reaches.get(nest, (0, 0))
        for node in (node for node in nest.loads if node.detail in writers):
            writer, shift = writers[node.detail], _shift(node, axes, index) or 0
            if nest in reaches or node.args[1 + (axes[node.detail] or 0)] is not index:
                known = reaches.get(writer, Reach(0, 0))
                reaches[writer] = Reach(max(known.before, before - shift), max(known.after, after + shift))
    return reaches


def _widened(
    counters: Mapping[Nest, Instruction],
    axes: Mapping[Storage, int | None],
    reaches: Mapping[Nest, Reach],
    extent: int,
    is_periodic: bool,
) -> Tiling:
    """Numbers the rows of each nest with a halo, and of its storages, from the start of that halo."""
    tiling: Tiling = {}
    wider: dict[Storage, tuple[Storage, int]] = {}
    for nest, index in counters.items():
        reach = reaches.get(nest, Reach(0, 0))
        new = i.counter(("halo", index.detail), extent + sum(reach)) if nest in reaches else index
        row = i.shifted(new, -reach.before)
        values = {index: i.wrapped(row, extent) if is_periodic and nest in reaches else row}
        for node in (node for node in nest.loads if node.detail in wider):
            (storage, before), others = wider[node.detail], i.rewritten(node.args[1:], values, i.in_bounds)
            subscripts = [others[subscript] for subscript in node.args[1:]]
            subscripts[axes[node.detail] or 0] = i.shifted(row, before + (_shift(node, axes, index) or 0))
            values[node] = i.load(storage, subscripts)
        moved = nest.rewritten(values, i.in_bounds)
        is_own = i.nonnegative(i.linear([(row, 1), (TILE_START, -1)]))
        is_own &= i.nonnegative(i.linear([(TILE_STOP, 1), (row, -1)], -1)) & i.in_range(row, index.extent)
        statements = list(moved.statements)
        for n, s in enumerate(statements if nest in reaches else ()):
            if (axis := axes[s.storage]) is None:
                statements[n] = replace(s, guard=s.guard & is_own)
                continue
            shape = (*s.storage.shape[:axis], new.extent, *s.storage.shape[axis + 1 :])
            storage, _ = wider.setdefault(s.storage, (replace(s.storage, shape=shape), reach.before))
            subscripts = [*s.subscripts[:axis], new, *s.subscripts[axis + 1 :]]
            statements[n] = replace(s, storage=storage, subscripts=tuple(subscripts))
        order = tuple(new if x is index else x for x in nest.counters)
        tiling[replace(moved, counters=order, statements=tuple(statements))] = new
    return tiling
