"""Decides which buffers are stored and which are recomputed, and which stored ones share a nest.

It works from the results backwards, so that all the readers of a buffer are known when its turn comes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise, permutations, product
from math import prod

from combdiff.blaserize.arrays import Buffer
from combdiff.blaserize.steps import Allocate, LibraryCall, Procedure, Step
from combdiff.native.elements import Place, Recipe, TermBox, places
from combdiff.native.instructions import Instruction, counter, in_order, instruction, load
from combdiff.native.nests import LONG_AXIS, Nest, Reduction, Statement, cost_of, long_extents, roots_of
from combdiff.native.recipes import RecipeBook

# To write an element and read it back takes as long as this many additions: in a tile, and in a whole array.
_TILE_COST, _STORE_COST = 6, 20
# An array of more bytes leaves the last cache, and costs twice as much.
_CACHED_BYTES = 1 << 23
# Compiling a nest takes more than linear time in its length.
_MOST_INSTRUCTIONS = 2500
_MOST_RECOMPUTED = 64
# Limits on the search for a nest to join: the nests tried, the ways to pair their loops, and the loads compared.
_RECENT, _MOST_PAIRINGS, _MOST_TRACED = 24, 24, 200

# The buffers that some statements depend on, each with the counters that are its subscripts.
Footprint = set[tuple[Buffer, tuple[Instruction | None, ...]]]


@dataclass(eq=False)
class LoopGroup:
    """A nest in the making. The loads in `inlined` stand for the recipes of their buffers."""

    counters: tuple[Instruction, ...]
    varies: bool
    is_product: bool = False
    running: Instruction | None = None
    # No other buffer may join it.
    is_alone: bool = False
    statements: list[Statement] = field(default_factory=list)
    inlined: set[Instruction] = field(default_factory=set)
    seen: set[Instruction] = field(default_factory=set)
    footprint: Footprint = field(default_factory=set)

    @property
    def iterations(self) -> int:
        return prod(index.extent for index in self.counters)

    def nest(self, book: RecipeBook) -> Nest:
        def operands(node: Instruction) -> Sequence[Instruction]:
            return [book.in_place_of(node)] if node in self.inlined else node.args

        new: dict[Instruction, Instruction] = {}
        for node in in_order(roots_of(self.statements), operands=operands):
            args = [new[arg] for arg in operands(node)]
            if node.op == "load":
                new[node] = args[0] if node in self.inlined else load(node.detail, args[1:])
            else:
                new[node] = instruction(node.op, node.kind, *args, detail=node.detail) if args else node
        statements = [
            Statement(s.storage, tuple(new[x] for x in s.subscripts), new[s.value], s.total)
            for s in self.statements
        ]
        return Nest(self.counters, tuple(statements), self.is_product and not self.inlined, self.running)


# What runs as a whole: a nest, or a step that is left to NumPy.
Unit = LoopGroup | Step


def counters_for(extents: Iterable[int]) -> tuple[Instruction, ...]:
    """A counter for each long axis. Boxes with the same extents get the same counters."""
    taken: Counter[int] = Counter()
    return tuple(taken.update([n]) or counter(taken[n], n) for n in long_extents(extents))


def statements_of(
    buffer: Buffer,
    box: TermBox,
    counters: Sequence[Instruction],
    total: Reduction | None,
    book: RecipeBook,
) -> list[Statement]:
    return [
        Statement(book.storage(buffer), subscripts, value, total)
        for place, term in map(box.at, places(box.extents, counters))
        for subscripts, value in zip(book.part_places(buffer, place), term.parts)
    ]


class Grouping:
    """Each unit has a position among the steps, and `followers` that must come after it."""

    def __init__(
        self, procedure: Procedure, book: RecipeBook, recipes: Mapping[Buffer, Recipe], vast: int
    ) -> None:
        self.book, self.recipes, self.vast = book, recipes, vast
        self.followers: dict[Unit, set[Unit]] = defaultdict(set)
        self.positions: dict[Unit, int] = {}
        # The units that load each buffer that a nest stores.
        self.readers: dict[Buffer, set[Unit]] = {}
        self._groups: list[LoopGroup] = []
        self._loads: dict[Buffer, dict[LoopGroup, list[Instruction]]] = defaultdict(lambda: defaultdict(list))
        self._step_readers: dict[object, set[Unit]] = defaultdict(set)
        self._returned = {value.source for value in procedure.returned} | book.alarms
        self._costs = self._costs_with_operands()
        made: dict[Step, list[Buffer]] = defaultdict(list)
        for buffer, recipe in recipes.items():
            made[recipe.steps[-1]].append(buffer)
        for position, step in reversed(list(enumerate(procedure.steps))):
            for buffer in reversed(made[step]):
                self._place(buffer, position)
            if not any(result in recipes for result in step.results):
                self._keep(step, position)

    def _keep(self, step: Step, position: int) -> None:
        readers = {unit for x in step.results for unit in (*self._step_readers[x], *self._loads[x])}
        if readers or not self._returned.isdisjoint(step.results):
            self.followers[step], self.positions[step] = readers, position
            # The steps that add to one array keep their order.
            for buffer in (*step.inputs, *step.results):
                self._step_readers[buffer].add(step)

    def _costs_with_operands(self) -> dict[Buffer, float]:
        """What it takes to recompute an element of each buffer, with all that could be recomputed for it."""
        sources: dict[Buffer, dict[Buffer, float]] = {}
        for buffer in (buffer for buffer, recipe in self.recipes.items() if recipe.element is not None):
            place = places(buffer.shape, counters_for(buffer.shape))[0]
            nodes = in_order(self.book.element(buffer, place).parts)
            paid = (x for x in nodes if x.op != "load" or self.book.buffers[x.detail] not in sources)
            is_copy = isinstance(self.recipes[buffer].steps[0], LibraryCall)
            is_transpose = is_copy and len(counters_for(buffer.shape)) > 1
            own = {buffer: sum(map(cost_of, paid)) + 0.25 + _STORE_COST * is_transpose}
            for other, count in Counter(self.book.buffers[x.detail] for x in nodes if x.op == "load").items():
                if (
                    other in sources
                    and other.size >= buffer.size / 4
                    and sum(own.values()) < 10 * _STORE_COST
                ):
                    for source, cost in sources[other].items():
                        own[source] = max(own.get(source, 0), cost * count)
            sources[buffer] = own
        return {buffer: sum(own.values()) for buffer, own in sources.items()}

    def _place(self, buffer: Buffer, position: int) -> None:
        recipe, loads = self.recipes[buffer], self._loads[buffer]
        is_private = not self._step_readers[buffer] and buffer not in self._returned
        if is_private and (not loads or (recipe.element is not None and self._is_recomputed(buffer))):
            for reader in loads:
                self._inline(buffer, reader)
            return
        readers = {*self._step_readers[buffer], *loads}
        contributions = self.book.boxes(buffer)
        group = self._reader_that_can_store(buffer, readers)
        storage = self.book.storage(buffer)
        # What is scattered cannot be made tile by tile.
        storage.is_vast = storage.nbytes >= self.vast and not (
            recipe.total and isinstance(recipe.steps[0], Allocate)
        )
        is_alone = recipe.is_product or recipe.is_running or (storage.is_vast and recipe.total is not None)
        if group is None and not is_alone:
            group = self._group_for(buffer, contributions[0], readers)
        if group is None:
            own_counters = counters_for(contributions[0].extents)
            running = own_counters[-1] if recipe.is_running else None
            group = LoopGroup(own_counters, buffer.varies, recipe.is_product, running, is_alone)
            self._groups.append(group)
            self.positions[group] = position
        for contribution in contributions:
            if group in loads:
                counters = [x for x in loads[group][0].args[1:] if x.op == "counter"]
                self._inline(buffer, group)
            else:
                counters = self._best_pairing(buffer, contribution, group)[1]
            statements = statements_of(buffer, contribution, counters, recipe.total, self.book)
            group.statements += statements
            group.footprint |= self._footprint(statements)
            self._note_loads(group, roots_of(statements))
        self.readers[buffer] = readers - {group}
        self.followers[group] |= self.readers[buffer]

    def _is_recomputed(self, buffer: Buffer) -> bool:
        loads, size = self._loads[buffer], self.book.storage(buffer).size
        repeats = sum(group.iterations * len(own) for group, own in loads.items()) / size
        if any(len(group.seen) > _MOST_INSTRUCTIONS for group in loads):
            return False
        is_factor = any(group.is_product for group in loads)
        is_dear = is_factor or self._costs[buffer] * (repeats - 1) > _TILE_COST
        # A tile of a symmetric source cannot serve a reader of the transpose too.
        is_turned = self.book.storage(buffer).nbytes >= self.vast and any(
            map(_is_transposed, chain(*loads.values()))
        )
        if buffer.varies and is_dear and (is_factor or not is_turned) and self._fits_tiles(buffer):
            return False
        if self.book.storage(buffer).nbytes >= self.vast:
            return max(map(len, loads.values())) * prod(long_extents(buffer.shape)) <= _MOST_RECOMPUTED * size
        if is_factor:
            return False
        # What does not vary is made once, and only read from then on.
        is_kept = not buffer.varies and any(group.varies for group in loads)
        cost = _STORE_COST * (2 if self.book.storage(buffer).nbytes > _CACHED_BYTES else 1)
        subscripts = (x for own in loads.values() for node in own for x in node.args[1:] if x.counters)
        if len(counters_for(buffer.shape)) < 3 and any(x.op in ("linear", "wrap") for x in subscripts):
            # A stencil can read it from a tile with a halo.
            cost = _STORE_COST // 2
        return self._costs[buffer] * (4 * repeats if is_kept else repeats - 1) <= cost

    def _fits_tiles(self, buffer: Buffer) -> bool:
        """Tells whether all its readers, and the nests between them, can run tile by tile along one of its axes."""
        loads = self._loads[buffer]
        for axis in (axis for axis, size in enumerate(buffer.shape) if size >= LONG_AXIS):
            along: dict[Unit, Instruction | None] = {
                group: _only_counter(node.args[1 + axis] for node in own) for group, own in loads.items()
            }
            waiting = list(along)
            while waiting and all(along[group] is not None for group in loads):
                for follower, index in self._tiled_followers(unit := waiting.pop(), along[unit]):
                    if follower not in along or along[follower] not in (index, None):
                        along[follower] = None if follower in along else index
                        waiting.append(follower)
            if all(
                (index := along[group]) is not None and index.extent == buffer.shape[axis] for group in loads
            ):
                return True
        return False

    def _tiled_followers(
        self, unit: Unit, index: Instruction | None
    ) -> Iterator[tuple[Unit, Instruction | None]]:
        """The readers of a unit, each with the counter along which it needs only the same tile, if it has one."""
        if isinstance(unit, Step) or index is None or index is unit.running:
            yield from ((follower, None) for follower in self.followers[unit])
            return
        for storage, subscripts in {s.storage: s.subscripts for s in unit.statements}.items():
            buffer = self.book.buffers[storage]
            axis = next((n for n, subscript in enumerate(subscripts) if subscript is index), None)
            for reader in self.readers[buffer]:
                if axis is None or isinstance(reader, Step):
                    yield reader, None
                else:
                    yield reader, _only_counter(node.args[1 + axis] for node in self._loads[buffer][reader])

    def _inline(self, buffer: Buffer, group: LoopGroup) -> None:
        group.inlined.update(self._loads[buffer][group])
        self._note_loads(group, [self.book.in_place_of(node) for node in self._loads[buffer][group]])

    def _note_loads(self, group: LoopGroup, roots: Sequence[Instruction]) -> None:
        for node in in_order(roots, group.seen):
            group.seen.add(node)
            if node.op == "load":
                self._loads[self.book.buffers[node.detail]][group].append(node)

    def _after(self, units: Iterable[Unit]) -> set[Unit]:
        """The units, and all that must follow them."""
        found, waiting = set(units), list(units)
        while waiting:
            new = self.followers[waiting.pop()] - found
            found |= new
            waiting += new
        return found

    def _reader_that_can_store(self, buffer: Buffer, readers: set[Unit]) -> LoopGroup | None:
        """A nest that meets each element once, and that the buffer's other readers can wait for."""
        if self.recipes[buffer].element is None:
            return None
        for group, loads in reversed(self._loads[buffer].items()):
            each = {
                tuple(x for x, n in zip(node.args[1:], buffer.shape) if long_extents([n])) for node in loads
            }
            own = next(iter(each))
            is_once = len(each) == 1 and set(own) == set(group.counters) and len(own) == len(group.counters)
            is_whole = [x.extent for x in own] == long_extents(buffer.shape) and all(
                sum(x.op == "counter" for x in node.args[1:]) == len(own) for node in loads
            )
            if (
                is_once
                and is_whole
                and self._has_room(group, buffer)
                and group not in self._after(readers - {group})
            ):
                return group
        return None

    def _has_room(self, group: LoopGroup, buffer: Buffer) -> bool:
        return not group.is_alone and group.varies == buffer.varies and len(group.seen) <= _MOST_INSTRUCTIONS

    def _group_for(self, buffer: Buffer, box: TermBox, readers: set[Unit]) -> LoopGroup | None:
        """The nest over the same box that has most in common with a buffer's recipe, and can precede its readers."""
        wanted = set(counters_for(box.extents))
        alike = [
            g for g in self._groups[-_RECENT:] if set(g.counters) == wanted and self._has_room(g, buffer)
        ]
        later = self._after(readers) if alike else set()
        shares = {group: self._best_pairing(buffer, box, group)[0] for group in alike if group not in later}
        return max((group for group in shares if shares[group]), key=shares.__getitem__, default=None)

    def _best_pairing(self, buffer: Buffer, box: TermBox, group: LoopGroup) -> tuple[int, list[Instruction]]:
        """The group's counters for the long axes of a box, and how many elements the two then have in common."""
        own = counters_for(box.extents)
        footprint = (
            self._footprint(statements_of(buffer, box, own, None, self.book)) if group.statements else set()
        )

        def shared(pairing: dict[Instruction | None, Instruction]) -> int:
            moved = {(source, tuple(map(pairing.get, subscripts))) for source, subscripts in footprint}
            return sum(source.size for source, _ in moved & group.footprint)

        best = max(islice(_pairings(own), _MOST_PAIRINGS), key=shared)
        return shared(best), [best[index] for index in own]

    def _footprint(self, statements: Sequence[Statement]) -> Footprint:
        found: Footprint = set()
        seen: set[Instruction] = set()
        waiting = roots_of(statements)
        for root in waiting:
            for node in in_order([root], seen):
                seen.add(node)
                if node.op != "load" or not node.counters:
                    continue
                buffer = self.book.buffers[node.detail]
                key = (buffer, _plain(node.args[1:]))
                is_inlinable = buffer in self.recipes and self.recipes[buffer].element is not None
                if key not in found and is_inlinable and len(found) < _MOST_TRACED:
                    waiting.append(self.book.in_place_of(node))
                found.add(key)
        return found


def _is_transposed(load: Instruction) -> bool:
    counters = [x for x in load.args[1:] if x.op == "counter"]
    return any(a.extent == b.extent and a.detail > b.detail for a, b in pairwise(counters))


def _only_counter(subscripts: Iterable[Instruction]) -> Instruction | None:
    first, *others = set(subscripts)
    return first if first.op == "counter" and not others else None


def _plain(subscripts: Place) -> tuple[Instruction | None, ...]:
    """The counter that each subscript runs with, if there is just one."""
    return tuple(next(iter(x.counters)) if len(x.counters) == 1 else None for x in subscripts)


def _pairings(counters: Sequence[Instruction]) -> Iterator[dict[Instruction | None, Instruction]]:
    classes = [[x for x in counters if x.extent == n] for n in dict.fromkeys(x.extent for x in counters)]
    for images in product(*[islice(permutations(members), _MOST_PAIRINGS) for members in classes]):
        yield {x: y for members, image in zip(classes, images) for x, y in zip(members, image)}
