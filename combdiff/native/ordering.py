"""Chooses the order of a nest's loops, and the one that runs across the lanes of a vector."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import permutations
from math import prod
from operator import and_

from combdiff.native.blocking import best_block, is_like_a_product
from combdiff.native.elementary import over_constant
from combdiff.native.instructions import (
    FALSE,
    ITEM_BYTES,
    TRUE,
    Instruction,
    Storage,
    conjuncts,
    converted,
    in_range,
    is_moderate,
    linear_parts,
    masked_load,
    select,
    shifted,
    step_along,
)
from combdiff.native.machine import vector_bytes
from combdiff.native.nests import TOTALS, Nest, Statement, cost_of, offset_in

# Elements that lie at most this far apart are loaded as whole vectors and then shuffled.
MOST_INTERLEAVED = 6

# What it costs, in vector additions, to gather one lane, to scatter one, and to total a vector's lanes.
_GATHER, _SCATTER, _ACROSS = 2.0, 3.0, 10.0
# A lane adds up more terms than this in double precision.
_MOST_SINGLE_TERMS = 128
_NEAR_BYTES, _CACHED_BYTES = 1 << 15, 1 << 19
_SLIGHT_COST = 3000


@dataclass(frozen=True)
class OrderedNest:
    """A nest whose counters are in the order of its loops, with `width` values of `vector` taken at once."""

    nest: Nest
    vector: Instruction | None
    width: int
    # The counter that runs over one tile only, and the length of a tile.
    tiled: Instruction | None
    tile: int
    # For some counters, integers that are not negative within the loop. The counter's weight is 1 or -1.
    bounds: Mapping[Instruction, Sequence[Instruction]]
    # A counter of which `rows` values are taken at once, each with its own statements.
    unrolled: Instruction | None = None
    rows: int = 1
    # The innermost loop is cut into strips of this length, and all the others run for each strip.
    strip: int = 0
    # The rows that it makes beyond its tile.
    halo: int = 0


def ordered(
    nest: Nest, tiled: Instruction | None, tile: int, cached: Collection[Storage] = ()
) -> OrderedNest:
    """The cheapest arrangement, by an estimate of what each one runs. The tile of a `cached` storage is at hand."""
    if not nest.counters:
        return OrderedNest(replace(nest, statements=_merged(nest.statements)), None, 0, tiled, tile, {})
    lanes = vector_bytes() // min(ITEM_BYTES[statement.value.kind] for statement in nest.statements)
    extents = {index: min(tile, index.extent) if index is tiled else index.extent for index in nest.counters}
    nest = _with_fewer_divisions(nest)
    if nest.is_product or is_like_a_product(nest):
        _, order, vector, width, unrolled, rows, strip = best_block(nest, extents, tiled)
        nest = _with_complete_totals(replace(nest, counters=order), tiled, order if strip else ())
        return OrderedNest(nest, vector, width, tiled, tile, {}, unrolled, rows, strip)
    limits, offers = _common_limits(nest.statements), []
    for vector in reversed(nest.tileable if nest.pinned else nest.counters):
        straight = nest.rewritten({}, partial(_straightened, vector))
        estimate = _Estimate(straight, vector, lanes, extents, limits, tiled, cached)
        last = nest.pinned if nest.running is None else [nest.running]
        orders = [(*nest.tileable, *last)] if last else _orders(nest.counters)
        offers += [(estimate.of(order), straight, vector, order) for order in orders]
    _, nest, vector, order = min(offers, key=lambda offer: offer[0])
    if nest.running is not None:
        nest = replace(
            nest, counters=order, statements=tuple(replace(s, is_complete=True) for s in nest.statements)
        )
        width = lanes if vector is nest.running else _width(nest, lanes, extents[vector])
        return OrderedNest(nest, vector, width, tiled, tile, {})
    bounds: dict[Instruction, list[Instruction]] = defaultdict(list)
    met = [test for test in limits if _bounded_by(test, order, vector) is not None]
    for test in met:
        bounds[max(test.counters, key=order.index)].append(test.args[0])
    statements = [
        replace(s, guard=reduce(and_, [test for test in conjuncts(s.guard) if test not in {*met}], TRUE))
        for s in nest.statements
    ]
    nest = Nest(order, _merged(statements))
    width = _width(nest, lanes, extents[vector])

    def widened(s: Statement) -> Statement:
        terms = prod(extents[index] for index in order if not any(index in x.counters for x in s.subscripts))
        is_long = s.total is TOTALS["add"] and terms > _MOST_SINGLE_TERMS * (1 if nest.pinned else width)
        return replace(s, value=converted(s.value, "double")) if is_long else s

    nest = _with_complete_totals(Nest(order, tuple(map(widened, nest.statements))), tiled, bounds)
    return OrderedNest(nest, vector, width, tiled, tile, bounds)


def _with_fewer_divisions(nest: Nest) -> Nest:
    """Multiplies where it can, if the divider is what a nest would wait for."""
    inner = [node for node in nest.instructions if len(node.counters) == len(nest.counters)]
    divided = [node for node in inner if node.op in ("fdiv", "sqrt")]
    if 2 * sum(map(cost_of, divided)) <= sum(map(cost_of, inner)):
        return nest

    def rule(node: Instruction) -> Instruction:
        is_by_constant = node.op == "fdiv" and is_moderate(node.args[1])
        return over_constant(node.args[0], node.args[1].detail) if is_by_constant else node

    return nest.rewritten({}, rule)


def _with_complete_totals(nest: Nest, tiled: Instruction | None, bounded: Collection[Instruction]) -> Nest:
    complete = {storage for storage in nest.written if _is_complete(nest, storage, tiled, bounded)}
    statements = tuple(replace(s, is_complete=s.storage in complete) for s in nest.statements)
    return replace(nest, statements=statements)


def _is_complete(
    nest: Nest, storage: Storage, tiled: Instruction | None, bounded: Collection[Instruction]
) -> bool:
    """Tells whether the outer loops come to each element of a storage exactly once."""
    each = [s.subscripts for s in nest.statements if s.storage is storage]
    outer = nest.counters[: sum(bool(x.counters) for x in each[0])]
    is_plain = all(
        x is first and x.extent == size if x.counters or first.counters else 0 <= x.low < size
        for subscripts in each
        for x, first, size in zip(subscripts, each[0], storage.shape)
    )
    is_covered = len(each) * prod(index.extent for index in outer) == storage.size
    is_outer = {x for x in each[0] if x.counters} == {*outer} and (tiled is None or tiled in {*outer})
    return is_plain and is_covered and is_outer and {*outer}.isdisjoint(bounded)


def _orders(counters: tuple[Instruction, ...]) -> Iterator[tuple[Instruction, ...]]:
    if len(counters) <= 4:
        return permutations(counters)
    return ((*counters[:n], *counters[n + 1 :], counters[n]) for n in reversed(range(len(counters))))


def _width(nest: Nest, lanes: int, extent: int) -> int:
    """A short body waits for its own results, unless it works on several vectors at once."""
    # In a short row of a stencil, wide vectors would leave too much to the edges.
    has_edges = any(node.op == "icmp" and nest.counters[-1] in node.counters for node in nest.instructions)
    if is_slight(nest) or (has_edges and extent < 64 * lanes):
        return lanes
    depths: dict[Instruction, int] = {}
    for node in nest.instructions:
        if cost_of(node) and nest.counters[-1] in node.counters:
            depths[node] = 1 + max((depths.get(arg, 0) for arg in node.args), default=0)
    size = len(depths)
    width = lanes * (4 if size <= 6 else 2 if size <= max(50, min(3 * max(depths.values()), 250)) else 1)
    while width > lanes and -extent % width > extent // 8:
        width //= 2
    return width


def is_slight(nest: Nest) -> bool:
    """Tells whether a nest takes so little time that the shortest code is the best."""
    return nest.cost < _SLIGHT_COST


def _common_limits(statements: Sequence[Statement]) -> list[Instruction]:
    """The inequalities between counters that all statements are guarded by."""
    each = [set(conjuncts(statement.guard)) for statement in statements]
    return [
        test
        for test in conjuncts(statements[0].guard)
        if test.op == "icmp" and test.detail == "sge" and all(test in tests for tests in each)
        if all(atom.op == "counter" for atom in linear_parts(test.args[0])[0])
    ]


def _bounded_by(test: Instruction, order: Sequence[Instruction], vector: Instruction) -> Instruction | None:
    """The loop that an inequality can be a limit of. A limit is the same for all lanes."""
    ranked = {index: n for n, index in enumerate(order)}
    last = max(test.counters, key=ranked.__getitem__)
    is_uniform = last is vector or vector not in test.counters
    return last if is_uniform and step_along(test.args[0], last) in (1, -1) else None


def _merged(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """One statement for each element that is written, with its guard applied."""
    merged: dict[tuple[object, ...], Statement] = {}
    for statement in statements:
        key, value = (statement.storage, *map(id, statement.subscripts)), statement.value
        if statement.total is not None:
            if statement.guard is FALSE:
                continue
            value = select(statement.guard, value, statement.total.neutral)
            value = statement.total.combine(merged[key].value, value) if key in merged else value
        merged[key] = replace(statement, value=value, guard=TRUE)
    return tuple(merged.values())


def _straightened(vector: Instruction, node: Instruction) -> Instruction:
    """Turns a load whose subscript is clamped or wraps around into masked loads of neighbouring elements."""
    if node.op != "load":
        return node
    mask, *subscripts = node.args
    for axis, bent in enumerate(subscripts):
        if bent.op not in ("clamp", "wrap") or step_along(bent.args[0], vector) not in (1, -1):
            continue
        size, position = bent.detail, bent.args[0]
        periods = range(position.low // size, position.high // size + 1) if bent.op == "wrap" else range(1)
        if len(periods) <= 3:
            value = None
            for period in periods:
                subscripts[axis] = shifted(position, -period * size)
                inside = in_range(subscripts[axis], size)
                part = _straightened(vector, masked_load(node.detail, subscripts, mask & inside))
                value = part if value is None else select(inside, part, value)
            assert value is not None
            return value
    return node


def axis_to_pack(node: Instruction, vector: Instruction) -> int | None:
    """The axis that a copy of a load's storage should have as its fastest, if it would be read in whole vectors."""
    storage, subscripts = node.detail, node.args[1:]
    axes = [axis for axis, subscript in enumerate(subscripts) if vector in subscript.counters]
    is_strided = (
        len(axes) == 1 and step_along(subscripts[axes[0]], vector) == 1 and storage.stride(axes[0]) > 1
    )
    return axes[0] if is_strided else None


class _Estimate:
    def __init__(
        self,
        nest: Nest,
        vector: Instruction,
        lanes: int,
        extents: Mapping[Instruction, int],
        limits: Sequence[Instruction],
        tiled: Instruction | None,
        cached: Collection[Storage],
    ) -> None:
        self.tiled, self.tile_share = tiled, 1 if tiled is None else extents[tiled] / tiled.extent
        self.nest, self.vector, self.lanes, self.limits, self.cached = nest, vector, lanes, limits, cached
        self.trips = {index: -(-n // lanes) if index is vector else n for index, n in extents.items()}
        self.arithmetic: dict[frozenset[Instruction], float] = defaultdict(float)
        for node in nest.instructions:
            self.arithmetic[node.counters] += cost_of(node)
        self.loads = [(node, offset_in(node.detail, node.args[1:])) for node in nest.loads]
        self.stores = [(s, offset_in(s.storage, s.subscripts)) for s in nest.statements]

    def of(self, order: Sequence[Instruction]) -> float:
        runs, count = {}, 1.0
        halved = {_bounded_by(test, order, self.vector) for test in self.limits if len(test.counters) > 1}
        for index in order:
            runs[index] = count = count * self.trips[index] / (2 if index in halved else 1)
        depths = {index: n for n, index in enumerate(order)}

        def innermost(counters: frozenset[Instruction]) -> Instruction | None:
            return max((index for index in counters if index in depths), key=depths.__getitem__, default=None)

        def times(counters: frozenset[Instruction]) -> float:
            return 1 if (index := innermost(counters)) is None else runs[index]

        # Each loop costs something to enter and to leave.
        total = 8 * sum(runs[index] for index in order[:-1])
        total += 6 * self.lanes * runs[order[-1]] * (self.vector is self.nest.running)
        total += sum(cost * times(counters) for counters, cost in self.arithmetic.items())
        for node, offset in self.loads:
            cost = self._access(node.detail, offset, innermost(node.counters), _GATHER) * times(node.counters)
            once = prod(self.trips.get(index, 1) for index in node.counters)
            if axis_to_pack(node, self.vector) is not None and len(node.counters) < len(order):
                cost = min(cost, (_GATHER * self.lanes + 2) * once + times(node.counters))
            total += cost
        for statement, offset in self.stores:
            last = innermost(offset.counters)
            cost = 2 + self._access(statement.storage, offset, last, _SCATTER)
            if statement.total is not None and self.vector not in offset.counters:
                cost = _ACROSS
            elif (
                statement.total is not None
                and self.tiled is not None
                and self.tiled not in {*statement.subscripts}
            ):
                # A chunk's own copy of a total lies in whichever order suits.
                cost = min(cost, 3) if self.vector in {*statement.subscripts} else cost
            total += cost * times(offset.counters)
        return total

    def _access(
        self, storage: Storage, offset: Instruction, last: Instruction | None, per_lane: float
    ) -> float:
        step = step_along(offset, self.vector)
        # A loop that jumps through a large array defeats the prefetcher.
        jump = 0 if last is None else step_along(offset, last)
        share = self.tile_share if self.tiled in offset.counters and storage in self.cached else 1
        is_jump = jump is None or abs(jump) > 4 * self.lanes
        is_far = is_jump and storage.nbytes * share > _CACHED_BYTES
        if step is None or not -1 <= step <= MOST_INTERLEAVED:
            return (per_lane + 10 * (is_far and step is not None and abs(step) > 64)) * self.lanes
        return (
            (step < 0)
            + max(step - 1, 0)
            + 4 * is_far
            + 2 * (is_jump and storage.nbytes * share > _NEAR_BYTES)
        )
