"""Loop nests: statements that are carried out for every value of some counters, and what they cost."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import inf, prod

from combdiff.native import elementary
from combdiff.native.instructions import (
    TRUE,
    Instruction,
    Kind,
    Storage,
    counter,
    in_order,
    integer,
    linear,
    masked_load,
    rewritten,
)

# An axis of at most this length is written out, so that its elements stay in registers.
SHORT_AXIS = 4
# An axis of at least this length fills its vectors well.
LONG_AXIS = 32


@dataclass(frozen=True)
class Reduction:
    """An associative operation, whose operands may be taken in any order."""

    combine: Callable[[Instruction, Instruction], Instruction]
    neutral: float


# By the name of the NumPy function that takes one step.
TOTALS = {
    "add": Reduction(operator.add, 0),
    "multiply": Reduction(operator.mul, 1),
    "maximum": Reduction(elementary.maximum, -inf),
    "minimum": Reduction(elementary.minimum, inf),
}


@dataclass(frozen=True, eq=False)
class Statement:
    """Sets an element to `value`, or with a `total` takes `value` into it wherever `guard` holds."""

    storage: Storage
    subscripts: tuple[Instruction, ...]
    value: Instruction
    total: Reduction | None = None
    guard: Instruction = TRUE
    # The whole of its element's total is gathered in a register, so that the element need not be read.
    is_complete: bool = False


@dataclass(frozen=True, eq=False)
class Nest:
    """Statements for every value of the counters. It alone writes its buffers, and does not read them.

    An element of a total that no statement reaches is the neutral one. The counters are in the order that
    suits the memory which they run over, the slowest first.
    """

    counters: tuple[Instruction, ...]
    statements: tuple[Statement, ...]
    # It only multiplies two matrices, so its terms may be regrouped.
    is_product: bool = False
    # Its totals run along this counter, and each element gets the total so far.
    running: Instruction | None = None

    @property
    def is_plain(self) -> bool:
        """It may take other statements, and its points may be visited in any way."""
        return not self.is_product and self.running is None and not self.pinned

    @property
    def pinned(self) -> list[Instruction]:
        """The counters that a vast total is summed over. It may be made twice, and must get the same bits."""
        first = self.statements[0]
        used = {index for subscript in first.subscripts for index in subscript.counters}
        return [x for x in self.counters if x not in used] if first.total and first.storage.is_vast else []

    @property
    def tileable(self) -> list[Instruction]:
        return [index for index in self.counters if index is not self.running and index not in {*self.pinned}]

    @cached_property
    def instructions(self) -> list[Instruction]:
        return in_order(roots_of(self.statements))

    @cached_property
    def loads(self) -> list[Instruction]:
        return [node for node in self.instructions if node.op == "load"]

    @cached_property
    def written(self) -> dict[Storage, Reduction | None]:
        return {statement.storage: statement.total for statement in self.statements}

    @cached_property
    def accesses(self) -> list[tuple[Storage, tuple[Instruction, ...]]]:
        """The storage and the subscripts of every load and statement."""
        reads = [(node.detail, node.args[1:]) for node in self.loads]
        return reads + [(statement.storage, statement.subscripts) for statement in self.statements]

    @property
    def iterations(self) -> int:
        return prod(index.extent for index in self.counters)

    @cached_property
    def cost(self) -> float:
        """The time that it takes, in units of one addition of one element."""
        own = sum(cost_of(node) * prod(index.extent for index in node.counters) for node in self.instructions)
        return own / 2 if self.is_product else own + self.iterations * len(self.statements)

    def rewritten(
        self,
        values: Mapping[Instruction, Instruction],
        rule: Callable[[Instruction], Instruction] = lambda node: node,
    ) -> Nest:
        new = rewritten(roots_of(self.statements), values, rule)
        statements = [
            replace(s, subscripts=tuple(new[x] for x in s.subscripts), value=new[s.value], guard=new[s.guard])
            for s in self.statements
        ]
        counters = tuple(values.get(index, index) for index in self.counters)
        running = None if self.running is None else values.get(self.running, self.running)
        return Nest(counters, tuple(statements), self.is_product, running)

    def with_storages(self, others: Mapping[Storage, Storage]) -> Nest:
        """The same nest, reading and writing other storages of the same shapes."""

        def rule(node: Instruction) -> Instruction:
            is_moved = node.op == "load" and node.detail in others
            return masked_load(others[node.detail], node.args[1:], node.args[0]) if is_moved else node

        if not any(storage in others for storage, _ in self.accesses):
            return self
        nest = self.rewritten({}, rule)
        statements = [replace(s, storage=others.get(s.storage, s.storage)) for s in nest.statements]
        return replace(nest, statements=tuple(statements))


def long_extents(extents: Iterable[int]) -> list[int]:
    return [extent for extent in extents if extent > SHORT_AXIS]


def offset_in(storage: Storage, subscripts: Sequence[Instruction]) -> Instruction:
    return linear((subscript, storage.stride(axis)) for axis, subscript in enumerate(subscripts))


def roots_of(statements: Iterable[Statement]) -> list[Instruction]:
    return [node for s in statements for node in (s.value, s.guard, *s.subscripts)]


_COSTS = {"constant": 0, "counter": 0, "bitcast": 0, "fneg": 0.25, "fdiv": 12, "sqrt": 20, "call": 400}


def cost_of(node: Instruction) -> float:
    return 0 if node.op == "linear" else _COSTS.get(node.op, 1)


def row_major(shape: Sequence[int], kind: Kind) -> Storage:
    return Storage(tuple(shape), kind, tuple(range(len(shape))))


def with_fastest(axis: int, shape: Sequence[int], kind: Kind) -> Storage:
    return Storage(tuple(shape), kind, (*[n for n in range(len(shape)) if n != axis], axis))


def temporary(shape: Sequence[int], kind: Kind) -> Storage:
    """A storage that nobody outside sees, and so can have a long axis as its fastest."""
    if not shape:
        return row_major(shape, kind)
    return with_fastest(max(range(len(shape)), key=lambda n: (min(shape[n], LONG_AXIS), n)), shape, kind)


def over_elements(
    storage: Storage,
    statement: Callable[[tuple[Instruction, ...]], Statement],
    given: Mapping[int, Instruction],
) -> Nest:
    """A statement for each element of a storage. `given` holds the subscripts that some axes must have."""
    choices: list[list[Instruction]] = []
    for axis, size in enumerate(storage.shape):
        is_written_out = size <= SHORT_AXIS and prod(map(len, choices)) * size <= SHORT_AXIS**2
        if axis in given or not is_written_out:
            choices.append([given.get(axis, counter(("axis", axis), size))])
        else:
            choices.append([integer(n) for n in range(size)])
    counters = [choices[axis][0] for axis in storage.order if choices[axis][0].op == "counter"]
    return Nest(tuple(counters), tuple(map(statement, product(*choices))))
