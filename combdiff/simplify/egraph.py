"""The e-graph: rewrites generated from the declared symmetries, proofs of equality, and matching modulo them.

Rewrites act on single factors, and congruence carries them to products. No rule reorders a product or
renames an index, so saturation is bounded by the sizes of the factors' orbits.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any

from combdiff.ir.indices import IndexExpr, in_slots
from combdiff.ir.polynomial import Factor, Monomial
from combdiff.ir.symmetry import Block, Move, Symmetry, sort_blocks, swap
from combdiff.simplify import budgets
from combdiff.simplify.egglog_core import bindings
from combdiff.simplify.ordering import factor_symmetry, subscript_key

# A block this large is kept sorted rather than rewritten, since its orbit has n! members.
_SORTED_BLOCK = 4

_PRELUDE = """
(datatype Term (Neg Term) (Times Term Term) (Opaque i64))
(rewrite (Neg (Neg t)) t)
(rewrite (Times (Neg a) b) (Neg (Times a b)))
(rewrite (Times a (Neg b)) (Neg (Times a b)))
(relation Compare (i64 Term Term))
(relation Equal (i64 i64))
(rule ((Compare n t t)) ((Equal n 1)))
(rule ((Compare n t (Neg t))) ((Equal n -1)))
(rule ((Compare n (Neg t) t)) ((Equal n -1)))
"""


class EGraph:
    """One egglog e-graph, made on first use. It must stay in the thread and the process that made it."""

    def __init__(self) -> None:
        self._graph: Any = None
        self._constructors: dict[tuple[Symmetry, int], str] = {}
        self._numbers: dict[Hashable, int] = {}
        self.subscripts: dict[int, IndexExpr] = {}

    def __enter__(self) -> "EGraph":
        return self

    def __exit__(self, *_: object) -> None:
        """The garbage collector might otherwise drop it on another thread, which egglog forbids."""
        self._graph = None
        self._constructors.clear()

    def run(self, commands: Iterable[str]) -> list[Any]:
        if self._graph is None:
            self._graph = bindings().EGraph()
            self.run([_PRELUDE])
        # Parsed one by one: every span of a parsed program holds a copy of its text.
        parsed = [command for text in commands for command in self._graph.parse_program(text)]
        return list(self._graph.run_program(*parsed))

    def query(self, facts: Sequence[str], relations: Sequence[str]) -> list[list[tuple[int, ...]]]:
        """Saturates with `facts` added for the time being, and reads relations over integers."""
        saturate = f"(run {budgets.SATURATION_ROUNDS})"
        report, *tables = self.run(
            ["(push)", *facts, saturate, *(f"(print-function {r})" for r in relations), "(pop)"]
        )
        if len(report.report.iterations) >= budgets.SATURATION_ROUNDS:
            budgets.ran_out("equality saturation")
        return [sorted(_row(table.termdag, call) for call, _ in table.terms) for table in tables]

    def table(self, function: str) -> dict[tuple[int, ...], int]:
        """Reads a function from integers to an integer."""
        (table,) = self.run([f"(print-function {function})"])
        # Its text is ten times as quick to read as its terms.
        rows = re.findall(rf"\({function} ([-\d ]+)\) -> (-?\d+)", str(table))
        return {tuple(map(int, key.split())): int(value) for key, value in rows}

    def number(self, thing: Hashable) -> int:
        return self._numbers.setdefault(thing, len(self._numbers) + 1)

    def subscript(self, arg: IndexExpr, factor: Factor | None = None, axis: int = 0) -> int:
        """A code whose negative is the code of the negated subscript."""
        opposite = -arg
        if factor is not None and not arg.terms:
            (opposite,) = in_slots([opposite], [factor.tensor.domains[axis]])
        if opposite is arg:
            code = self.number(arg) if arg.constant else 0
        else:
            code = (
                self.number(arg) if subscript_key(arg) < subscript_key(opposite) else -self.number(opposite)
            )
        self.subscripts[code] = arg
        self.subscripts.setdefault(-code, opposite)
        return code

    def application(self, factor: Factor, args: Iterable[object]) -> str:
        name = self._constructor(factor_symmetry(factor), len(factor.args))
        tensor = self.number((factor.tensor, factor.power))
        return f"({name} {tensor} {-1 if factor.conj else 1} {' '.join(map(str, args))})"

    def factor(self, factor: Factor) -> str:
        args, sign = sort_blocks(factor.args, _sorted_blocks(factor_symmetry(factor)), subscript_key)
        term = self.application(factor, [self.subscript(arg, factor, axis) for axis, arg in enumerate(args)])
        return f"(Neg {term})" if sign < 0 else term

    def signs_between(self, pairs: Sequence[tuple[Monomial, Monomial]]) -> list[set[int]]:
        """For each pair, the signs s for which the first is provably s times the second."""
        facts = [f"(Compare {n} {self._product(a)} {self._product(b)})" for n, (a, b) in enumerate(pairs)]
        signs: list[set[int]] = [{1, -1} if _repeats_in_block(first) else set() for first, _ in pairs]
        for number, sign in self.query(facts, ["Equal"])[0]:
            signs[number].add(sign)
        return signs

    def _product(self, monomial: Monomial) -> str:
        parts = [self.factor(factor) for factor in monomial.factors]
        parts.append(f"(Opaque {self.number((monomial.dummies, monomial.conditions))})")
        while len(parts) > 1:
            pairs = [parts[start : start + 2] for start in range(0, len(parts), 2)]
            parts = [f"(Times {pair[0]} {pair[1]})" if len(pair) == 2 else pair[0] for pair in pairs]
        return parts[0]

    def _constructor(self, symmetry: Symmetry, rank: int) -> str:
        name = self._constructors.get((symmetry, rank))
        if name is None:
            name = self._constructors[symmetry, rank] = f"Tensor{len(self._constructors)}"
            declaration = f"(constructor {name} ({'i64 ' * (rank + 2)}) Term)"
            self.run([declaration, *(_rewrite(name, move) for move in _moves(symmetry))])
        return name


def _row(terms: Any, call: int) -> tuple[int, ...]:
    return tuple(terms.get(arg).value.value for arg in terms.get(call).args)


def _sorted_blocks(symmetry: Symmetry) -> list[Block]:
    return [block for block in symmetry.blocks if len(block.axes) >= _SORTED_BLOCK]


def _repeats_in_block(monomial: Monomial) -> bool:
    return any(
        sort_blocks(factor.args, _sorted_blocks(factor_symmetry(factor)), subscript_key)[1] == 0
        for factor in monomial.factors
    )


def _moves(symmetry: Symmetry) -> list[Move]:
    """The declared generators, adjusted so that they keep the large blocks sorted."""
    large = _sorted_blocks(symmetry)
    moves = [
        swap(symmetry.rank, a, b, block.sign)
        for block in symmetry.blocks
        if block not in large
        for a, b in pairwise(block.axes)
    ]
    for move in symmetry.generators:
        slots, sign = sort_blocks(move.slots, large, abs)
        moves.append(Move(slots, move.sign * sign, move.conj))
    return list(dict.fromkeys(moves))


def _rewrite(name: str, move: Move) -> str:
    before = " ".join(f"x{slot + 1}" for slot in range(len(move.slots)))
    after = " ".join(f"x{slot}" if slot > 0 else f"(- 0 x{-slot})" for slot in move.slots)
    image = f"({name} tensor {'(- 0 conj)' if move.conj else 'conj'} {after})"
    return f"(rewrite ({name} tensor conj {before}) {f'(Neg {image})' if move.sign < 0 else image})"
