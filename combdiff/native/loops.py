"""Writes the loops of an ordered nest: what is invariant goes outside, and totals stay in registers."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

from combdiff.native.assembly import InstructionWriter, Register, literal, literals
from combdiff.native.instructions import (
    Instruction,
    Storage,
    clamped,
    counter,
    instruction,
    linear,
    linear_parts,
    shifted,
    step_along,
)
from combdiff.native.nests import TOTALS, Nest, Reduction, Statement, offset_in
from combdiff.native.ordering import OrderedNest, is_slight


def write_nest(values: InstructionWriter, loops: OrderedNest, tile: tuple[Register, Register]) -> None:
    """`tile` holds the first value of the tiled counter, and the one after its last."""
    write, order = values.function, loops.nest.counters
    ranges = {index: (literal(0), literal(index.extent)) for index in order}
    if loops.tiled in ranges:
        stop = write.binary("add", tile[1], loops.halo)
        ranges[loops.tiled] = tile[0], write.intrinsic("smin", stop, literal(loops.tiled.extent))
    with values.scope(), ExitStack() as strips:
        if loops.strip:
            start, stop = ranges[order[-1]]
            start = strips.enter_context(write.loop(start, stop, loops.strip))
            ranges[order[-1]] = start, write.intrinsic("smin", write.binary("add", start, loops.strip), stop)
        _NestWriter(values, loops, ranges).level(loops.nest, 0)


def _interior(nest: Nest, vector: Instruction) -> Instruction:
    """The counter of the longest run of values over which no test on the vector counter alone changes."""
    cuts = {0, vector.extent}
    for node in nest.instructions:
        if node.op == "icmp" and (parts := linear_parts(node.args[0]))[0].keys() == {vector}:
            root = -parts[1] // parts[0][vector]
            is_rising, is_equality = parts[0][vector] > 0, node.detail == "eq"
            is_exact = root * parts[0][vector] == -parts[1]
            cuts |= {root, root + 1} if is_equality else {root if is_rising and is_exact else root + 1}
    runs = pairwise(sorted(cut for cut in cuts if 0 <= cut <= vector.extent))
    first, stop = max(runs, key=lambda run: run[1] - run[0])
    return (
        vector if stop - first == vector.extent else counter(("interior", vector.detail), stop - first, first)
    )


def _depth(statement: Statement, order: Sequence[Instruction]) -> int:
    """The number of loops around the place where a statement's element is known."""
    if statement.total is None:
        return len(order)
    used = {index for subscript in statement.subscripts for index in subscript.counters}
    return max((n + 1 for n, index in enumerate(order) if index in used), default=0)


def _unrolled(nest: Nest, index: Instruction, rows: int) -> Nest:
    """The statements for `rows` values of a counter, which now stands for the first of them."""
    first = counter(("first row", index.detail), index.extent - rows + 1)
    copies = [nest.rewritten({index: shifted(first, n)}) for n in range(rows)]
    return replace(copies[0], statements=tuple(statement for copy in copies for statement in copy.statements))


def _products(term: Instruction) -> list[tuple[Instruction, Instruction]]:
    """The pairs of factors whose products add up to a term."""
    if term.op not in ("fadd", "fsub", "fneg"):
        return [(term.args[0], term.args[1]) if term.op == "fmul" else (term, term.like(1))]
    *first, last = map(_products, term.args)
    return [pair for own in first for pair in own] + [(a if term.op == "fadd" else -a, b) for a, b in last]


class _NestWriter:
    def __init__(
        self,
        values: InstructionWriter,
        loops: OrderedNest,
        ranges: dict[Instruction, tuple[Register, Register]],
    ) -> None:
        self.values, self.write, self.loops, self.ranges = values, values.function, loops, ranges
        self.totals: dict[int, Register] = {}
        self.active_count = literal(loops.width)
        # If the last vector steps back over lanes that are done, this has those that are not.
        self.fresh: Register | None = None

    def level(self, nest: Nest, depth: int) -> None:
        """Writes all that lies within the first `depth` loops."""
        values, write, inner = self.values, self.write, frozenset(nest.counters[depth:])
        is_running = nest.running is not None
        depths = [_depth(statement, nest.counters) - is_running for statement in nest.statements]
        own = [n for n, statement_depth in enumerate(depths) if statement_depth == depth]
        if not inner and is_running:
            self._store([(s, self._run_on(s, self.totals[n])) for n, s in enumerate(nest.statements)])
            return
        if not inner:
            for number, statement in enumerate(nest.statements):
                if depths[number] < depth:
                    self._take_in(statement, self.totals[number])
            self._store([(nest.statements[n], self._masked(nest.statements[n])) for n in own])
            return
        for node in nest.instructions:
            # The lanes of an integer are seldom needed, and are left until they are.
            is_wanted = node.kind != "i64" or node.op == "load" or values.vector not in node.counters
            if is_wanted and inner.isdisjoint(node.counters):
                values.value(node)
        for number in own:
            self.totals[number] = write.variable(self._neutral(nest.statements[number]))
        self._loop(nest, depth)
        statements = [nest.statements[number] for number in own if not is_running]
        results = [
            write.load(self.totals[n], s.value.kind, self.loops.width) for n, s in zip(own, statements)
        ]
        self._store(list(zip(statements, results)))

    def _loop(self, nest: Nest, depth: int) -> None:
        values, write, index = self.values, self.write, nest.counters[depth]
        start, stop = self.ranges[index]
        for bound in self.loops.bounds.get(index, ()):
            parts, offset = linear_parts(bound)
            if parts.pop(index) > 0:
                least = linear([(atom, -weight) for atom, weight in parts.items()], -offset)
                start = write.intrinsic("smax", start, values.value(least))
            else:
                stop = write.intrinsic("smin", stop, values.value(linear(parts.items(), offset + 1)))
        if index is self.loops.vector:
            with write.loop(start, stop, self.loops.width) as position, values.scope():
                self._vector(nest, depth, position, stop)
            return
        rows = self.loops.rows if index is self.loops.unrolled else 1
        pieces = [(nest, start, stop, 1)]
        if rows > 1:
            middle = write.binary("sub", stop, write.binary("urem", write.binary("sub", stop, start), rows))
            is_even = index.extent % rows == 0 and (
                index is not self.loops.tiled or not (self.loops.tile % rows or self.loops.halo)
            )
            pieces = [(_unrolled(nest, index, rows), start, middle, rows), (nest, middle, stop, 1)][
                : 2 - is_even
            ]
        for body, first, end, step in pieces:
            with write.loop(first, end, step) as position, values.scope():
                values.known[body.counters[depth]] = position
                self.level(body, depth + 1)

    def _vector(self, nest: Nest, depth: int, first: Register, stop: Register) -> None:
        """A vector at an edge is masked. One in the interior has no mask, and none of the tests for edges."""
        values, write, width, index = self.values, self.write, self.loops.width, nest.counters[depth]
        interior = _interior(nest, index)

        def version(is_edge: bool) -> None:
            with values.scope():
                values.vector, values.width, values.first = index if is_edge else interior, width, first
                self.active_count = literal(width)
                if is_edge:
                    self.active_count = write.intrinsic(
                        "smin", write.binary("sub", stop, first), literal(width)
                    )
                    count = write.converted(self.active_count, "i32")
                    values.active = write.binary("icmp slt", literals(range(width), "i32"), count)
                self.level(
                    nest if is_edge or interior is index else nest.rewritten({index: interior}), depth + 1
                )
                values.vector = values.active = None

        is_even = index.extent % width == 0 and index not in self.loops.bounds
        is_cut = index is self.loops.tiled and (self.loops.tile % width != 0 or self.loops.halo > 0)
        is_short = interior.extent < width or (index is self.loops.tiled and self.loops.tile < width)
        if interior is index and is_even and not is_cut:
            version(False)
        elif is_short or is_slight(self.loops.nest):
            version(True)
        elif interior is index and self._can_step_back(nest, index):
            position, first = first, write.intrinsic("smin", first, write.binary("sub", stop, width))
            done = write.binary("sub", position, first)
            self.fresh = write.binary("icmp sge", literals(range(width), "i64"), done)
            version(False)
            self.fresh = None
        else:
            end = write.intrinsic("smin", stop, literal(interior.high + 1))
            is_inside = write.binary("icmp sle", first, write.binary("sub", end, width))
            if interior.low:
                is_inside = write.binary("and", is_inside, write.binary("icmp sge", first, interior.low))
            write.either(is_inside, lambda: version(False), lambda: version(True))

    def _can_step_back(self, nest: Nest, index: Instruction) -> bool:
        """Tells whether a long body can do without a masked version, since a few lanes may be done twice."""
        loops = self.loops
        is_wide = index is not loops.tiled or (
            index not in loops.bounds and not loops.halo and not 0 < index.extent % loops.tile < loops.width
        )
        totals = sum(statement.total is not None for statement in nest.statements)
        is_long = sum(index in node.counters for node in nest.instructions) >= 24 + 6 * totals
        is_repeatable = nest.is_plain and not any(storage.is_in_place for storage in nest.written)
        return (
            is_wide
            and is_long
            and is_repeatable
            and all(step_along(x, index) == 1 for x in loops.bounds.get(index, ()))
        )

    def _neutral(self, statement: Statement) -> Register:
        assert statement.total is not None
        return self.write.spread(literal(statement.total.neutral, statement.value.kind), self.loops.width)

    def _masked(self, statement: Statement) -> Register:
        value = self.write.spread(self.values.value(statement.value), self.loops.width)
        mask = self._mask(statement)
        return value if mask is None else self.write.select(mask, value, self._neutral(statement))

    def _mask(self, statement: Statement) -> Register | None:
        """The lanes whose terms a total takes in, if not all."""
        is_set = statement.is_complete and any(self.loops.vector in x.counters for x in statement.subscripts)
        return None if statement.total is None else self.values.active or (None if is_set else self.fresh)

    def _take_in(self, statement: Statement, variable: Register) -> None:
        values, write, term = self.values, self.write, statement.value
        assert statement.total is not None
        before = write.load(variable, term.kind, self.loops.width)
        is_product, mask = self.loops.nest.is_product, self._mask(statement)
        if is_product or (statement.total is TOTALS["add"] and term.op == "fmul"):
            after = before
            for left, right in _products(term):
                after = write.intrinsic("fma", values.value(left), values.value(right), after)
            # The lanes that a product leaves out are loaded as zeros.
            after = after if is_product or mask is None else write.select(mask, after, before)
        else:
            after = self._combined(statement.total, before, self._masked(statement))
        write.store(after, variable)

    def _run_on(self, statement: Statement, variable: Register) -> Register:
        """Takes terms into a running total, in order, and returns the total after each."""
        write, width = self.write, self.loops.width
        total, terms = write.load(variable, statement.value.kind, width), self._masked(statement)
        if self.loops.vector is not self.loops.nest.running:
            write.store(totals := self._combined(statement.total, total, terms), variable)
            return totals
        total, totals = write.lane(total, 0), terms
        for lane in range(width):
            total = self._combined(statement.total, total, write.lane(terms, lane))
            totals = write.emit(f"insertelement {totals}, {total}, i32 {lane}", total.kind, width)
        write.store(write.spread(total, width), variable)
        return totals

    def _combined(self, total: Reduction | None, before: Register, term: Register) -> Register:
        if total is None:
            return term
        with self.values.scope():
            left, right = (instruction("given", before.kind, detail=n) for n in range(2))  # type: ignore[arg-type]
            self.values.known.update({left: before, right: term})
            return self.values.value(total.combine(left, right))

    def _store(self, results: Sequence[tuple[Statement, Register]]) -> None:
        values, write = self.values, self.write
        rows: dict[tuple[Storage, Instruction, int], dict[int, tuple[Statement, Register]]] = defaultdict(
            dict
        )
        scattered = []
        for statement, value in results:
            value = write.converted(value, statement.storage.kind)
            offset = self._offset(statement)
            if values.step(offset) == 0:
                while value.lanes > 1:
                    halves = [
                        write.shuffled(value, range(n, n + value.lanes // 2)) for n in (0, value.lanes // 2)
                    ]
                    value = self._combined(statement.total, *halves)
                value = write.lane(value, 0) if value.lanes else value
                self._update(statement, values.value(offset), value)
            elif values.step(offset) == 1:
                self._update(statement, values.first_offset(offset), value, values.active)
            elif values.step(offset) == -1:
                mask = values.active and write.reversed(values.active)
                last = write.binary("sub", values.first_offset(offset), values.width - 1)
                self._update(statement, last, write.reversed(value), mask)
            elif (row := values.interleaving(statement.storage, statement.subscripts)) is not None:
                rows[statement.storage, row[0], row[1]][row[2]] = statement, value
            else:
                scattered.append((statement, value))
        for (_, start, length), places in rows.items():
            if len(places) < length:
                scattered += places.values()
            else:
                joined = self._interleaved([places[n][1] for n in range(length)])
                self._update(places[0][0], values.first_offset(start), joined)
        if scattered:
            self._scatter(scattered)

    def _offset(self, statement: Statement) -> Instruction:
        safe = [
            clamped(x, size) for x, size in zip(statement.subscripts, statement.storage.shape, strict=True)
        ]
        return offset_in(self.values.placements[statement.storage].held, safe)

    def _interleaved(self, parts: list[Register]) -> Register:
        width, length = parts[0].lanes, len(parts)
        while len(parts) > 1:
            pairs = zip(parts[::2], [*parts[1::2], parts[0]._replace(name="poison")])
            parts = [self.write.shuffled(a, range(2 * a.lanes), b) for a, b in pairs]
        return self.write.shuffled(
            parts[0], [n * width + lane for lane in range(width) for n in range(length)]
        )

    def _scatter(self, results: Sequence[tuple[Statement, Register]]) -> None:
        """Goes lane by lane, since two lanes may add to the same element."""
        values, write, spilled = self.values, self.write, {}
        plan = []
        for statement, value in results:
            parts, shift = linear_parts(self._offset(statement))
            if (start := linear(parts.items())) not in spilled:
                spilled[start] = write.variable(write.spread(values.value(start), values.width))
            plan.append((statement, start, shift, write.variable(value)))
        with write.loop(literal(0), self.active_count) as lane:
            starts = {start: write.lane_of(variable, "i64", lane) for start, variable in spilled.items()}
            for statement, start, shift, variable in plan:
                value = write.lane_of(variable, statement.storage.kind, lane)
                self._update(statement, write.binary("add", starts[start], shift), value)

    def _update(
        self, statement: Statement, offset: Register, value: Register, mask: Register | None = None
    ) -> None:
        address = self.write.address(self.values.placements[statement.storage].address, value.kind, offset)
        if statement.total is not None and not statement.is_complete:
            value = self._combined(
                statement.total, self.write.load(address, value.kind, value.lanes, mask), value
            )
        self.write.store(value, address, mask)
