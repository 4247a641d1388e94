"""Arranges the loops of a matrix product, so that a block of its result stays in registers."""

from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import NamedTuple

from combdiff.native.instructions import ITEM_BYTES, Instruction, step_along
from combdiff.native.machine import vector_bytes
from combdiff.native.nests import TOTALS, Nest, cost_of, offset_in

# In cycles: the wait for a multiply-add, moving one element across the lanes, and totalling a vector's lanes.
_LATENCY, _TRANSPOSING, _ACROSS = 4.5, 2.0, 4.0
# So many rows of a matrix stay in the fastest cache.
_STRIP = 64
_PLAIN = {"constant", "counter", "linear", "load", "fadd", "fsub", "fmul", "fneg", "fabs"}


class RegisterBlock(NamedTuple):
    """`width` values of `vector` by `rows` values of `unrolled`, inside loops in this order."""

    cycles: float
    order: tuple[Instruction, ...]
    vector: Instruction
    width: int
    unrolled: Instruction
    rows: int
    strip: int


def is_like_a_product(nest: Nest) -> bool:
    """Tells whether a nest sums a few operations on plain elements of matrices, as a table of distances does."""
    kept = {index for subscript in nest.statements[0].subscripts for index in subscript.counters}
    is_one_sum = list(nest.written.values()) == [TOTALS["add"]] and len(nest.statements) == 1
    is_plain = all(node.op in _PLAIN for node in nest.instructions) and nest.running is None
    is_reused = all(len(node.counters) < len(nest.counters) for node in nest.loads)
    is_direct = all(
        subscript.op == "counter" or not subscript.counters for _, own in nest.accesses for subscript in own
    )
    is_short = sum(node.op != "load" and cost_of(node) > 0 for node in nest.instructions) <= 6
    return (
        is_one_sum
        and is_plain
        and is_reused
        and is_direct
        and is_short
        and 1 < len(kept) < len(nest.counters)
    )


def best_block(nest: Nest, extents: Mapping[Instruction, int], tiled: Instruction | None) -> RegisterBlock:
    return min(_blocks(nest, extents, tiled), key=lambda block: block.cycles)


def _blocks(
    nest: Nest, extents: Mapping[Instruction, int], tiled: Instruction | None
) -> Iterator[RegisterBlock]:
    lanes = vector_bytes() // ITEM_BYTES[nest.statements[0].value.kind]
    # Three quarters of the vector registers hold totals.
    registers = (24 if vector_bytes() == 64 else 12) - (0 if nest.is_product else 4)
    target = offset_in(nest.statements[0].storage, nest.statements[0].subscripts)
    kept = [index for index in nest.counters if index in target.counters]
    summed = [index for index in nest.counters if index not in target.counters]
    # The indices that every operand has go outside, then the longer ones, so that the smaller operand is reread.
    kept.sort(key=lambda index: (-sum(index in node.counters for node in nest.loads), -extents[index]))
    for vector in nest.tileable:
        order = (*kept, *sorted(summed, key=lambda index: index is vector))
        is_long = extents[order[-1]] > (8 * _STRIP * lanes if vector is order[-1] else 3 * _STRIP)
        strip = is_long * (4 * _STRIP * lanes if vector is order[-1] else _STRIP)
        for unrolled in (index for index in kept if index is not vector):
            for vectors in (1, 2):
                most = max(registers // (vectors * len(nest.statements)), 1)
                # The most rows that fit, or the most that leave none over.
                for rows in {most, max(n for n in range(1, most + 1) if extents[unrolled] % n == 0)}:
                    block = RegisterBlock(0, order, vector, vectors * lanes, unrolled, rows, strip)
                    yield block._replace(cycles=_cycles(nest, block, vectors, extents, tiled))


def _cycles(
    nest: Nest,
    block: RegisterBlock,
    vectors: int,
    extents: Mapping[Instruction, int],
    tiled: Instruction | None,
) -> float:
    _, order, vector, width, unrolled, _, strip = block

    def step(rows: int) -> float:
        def count(nodes: Iterable[Instruction]) -> int:
            inner = (node.counters for node in nodes if order[-1] in node.counters)
            return sum((rows if unrolled in own else 1) * (vectors if vector in own else 1) for own in inner)

        loads = count(nest.loads)
        products, sums = (
            count(x for x in nest.instructions if x.op in ops) for ops in (["fmul"], ["fadd", "fsub"])
        )
        return max(products / 2, (not nest.is_product) * sums / 2, loads / 2, _LATENCY) + loads / 8

    whole, rest = divmod(extents[unrolled], block.rows)
    trips = prod(-(-extents[x] // width) if x is vector else extents[x] for x in order if x is not unrolled)
    total = trips * (whole * step(block.rows) + rest * step(1))
    for node in nest.loads:
        if step_along(offset_in(node.detail, node.args[1:]), vector) not in (0, 1):
            share = 1 if tiled is None or tiled in node.counters else extents[tiled] / tiled.extent
            total += _TRANSPOSING * share * prod(extents[index] for index in node.counters)
    for statement in nest.statements:
        offset = offset_in(statement.storage, statement.subscripts)
        # A chunk's own copy of a total lies in whichever order suits.
        is_copy = tiled is not None and tiled not in offset.counters
        along = step_along(offset, vector)
        each = _ACROSS if along == 0 else 1 / width if along == 1 or is_copy else _TRANSPOSING
        total += (
            each
            * (extents[order[-1]] / strip if strip else 1)
            * prod(extents[index] for index in offset.counters)
        )
    return total
