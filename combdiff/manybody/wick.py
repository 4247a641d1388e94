"""The generalised Wick theorem of Mukherjee and Kutzelnigg for the product of two diagrams.

As in Evangelista, J. Chem. Phys. 157, 064111 (2022), backtracking finds the multisets of elementary
contractions. A multiset stands for all the pairings of equivalent legs, which are counted and never listed.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product
from math import factorial, perm, prod
from typing import NamedTuple

from combdiff.manybody.diagrams import Diagram, Line, Vertex, canonical
from combdiff.manybody.spaces import OperatorBlock, Shape, Space, block_of

# Densities come last in a term.
_DENSITY_POSITION = 1 << 30

# A vertex's place, and a kind of leg.
Legs = tuple[int, int]


class ElementaryContraction(NamedTuple):
    """An elementary contraction. Without a `density` it is a line from its first legs to its second."""

    taken: tuple[tuple[Legs, int], ...]
    sign: int
    density: Vertex | None = None


class Wick:
    """Contracts diagrams over some spaces, with the cumulants up to a rank."""

    def __init__(self, spaces: Sequence[Space], max_cumulant: int | None) -> None:
        self.spaces, self.max_cumulant = spaces, max_cumulant
        self._general = [number for number, space in enumerate(spaces) if space.kind == "general"]

    def possible_pairs(self, left: Shape, right: Shape) -> Iterator[tuple[int, ...]]:
        """How many creators, and as many annihilators, the contractions can take from each space."""
        both_general = all(any(x[2 * s] or x[2 * s + 1] for s in self._general) for x in (left, right))

        def most(s: int) -> int:
            if self.spaces[s].kind == "occupied":
                return min(left[2 * s], right[2 * s + 1])
            if self.spaces[s].kind == "unoccupied":
                return min(left[2 * s + 1], right[2 * s])
            return both_general * min(left[2 * s] + right[2 * s], left[2 * s + 1] + right[2 * s + 1])

        return product(*(range(most(s) + 1) for s in range(len(self.spaces))))

    def contract(
        self, left: Diagram, right: Diagram, pairs: Sequence[int]
    ) -> Iterator[tuple[Diagram, Fraction]]:
        """The diagrams of the product in which `pairs[s]` creators of each space s are contracted."""
        split = len(left.vertices)
        free = {
            (place, kind): count
            for place, counts in enumerate(left.open_legs() + right.open_legs())
            for kind, count in enumerate(counts)
            if count and pairs[kind // 2]
        }
        inherited = [*left.lines, *((c + split, a + split, s, n) for c, a, s, n in right.lines)]
        elementary = [*self._pairings(free, split), *self._cumulants(free, split, pairs)]
        for chosen, remaining in _multisets(elementary, free, [n for n in pairs for _ in range(2)]):
            vertices, lines = [*left.vertices, *right.vertices], list(inherited)
            ways, repeats = prod(perm(free[legs], free[legs] - n) for legs, n in remaining.items()), 1
            for contraction, times in chosen:
                ways *= contraction.sign**times
                repeats *= factorial(times) * prod(factorial(n) for _, n in contraction.taken) ** times
                _draw(contraction, times, vertices, lines)
            diagram, sign = canonical(vertices, lines)
            if sign:
                yield diagram, Fraction(sign * ways, repeats)

    def _pairings(self, free: dict[Legs, int], split: int) -> Iterator[ElementaryContraction]:
        for creator, annihilator in product(free, repeat=2):
            if (
                creator[1] % 2
                or annihilator[1] != creator[1] + 1
                or (creator[0] < split) == (annihilator[0] < split)
            ):
                continue
            number, in_order = creator[1] // 2, creator[0] < split
            space, taken = self.spaces[number], ((creator, 1), (annihilator, 1))
            exchange = 1 if space.bosonic else -1
            if space.kind == "general":
                # The density's own two lines bring one more exchange.
                density = self._density("gamma" if in_order else "eta", OperatorBlock((number,), (number,)))
                yield ElementaryContraction(taken, exchange if in_order else 1, density)
            elif in_order == (space.kind == "occupied"):
                yield ElementaryContraction(taken, 1 if in_order else exchange)

    def _cumulants(
        self, free: dict[Legs, int], split: int, pairs: Sequence[int]
    ) -> Iterator[ElementaryContraction]:
        general = [legs for legs in free if legs[1] // 2 in self._general]
        ranges = (range(min(free[legs], pairs[legs[1] // 2]) + 1) for legs in general)
        for counts in product(*ranges) if general else ():
            rank = sum(counts) // 2
            if rank < 2 or rank > (self.max_cumulant or rank):
                continue
            taken = tuple((legs, n) for legs, n in zip(general, counts) if n)
            kinds = Counter(kind for (_, kind), n in taken for _ in range(n))
            block = block_of(tuple(kinds[kind] for kind in range(2 * len(self.spaces))))
            if block.creators == block.annihilators and len({place < split for (place, _), _ in taken}) == 2:
                fermions = sum(not self.spaces[s].bosonic for s in block.creators)
                yield ElementaryContraction(taken, (-1) ** fermions, self._density(f"lambda{rank}", block))

    def _density(self, symbol: str, block: OperatorBlock) -> Vertex:
        name = symbol if len(self._general) == 1 else f"{symbol}_{block.spelled(self.spaces)}"
        return Vertex(
            _DENSITY_POSITION, name, False, "density", symbol, block, block.shape(self.spaces), False
        )


def _multisets(
    elementary: Sequence[ElementaryContraction], free: dict[Legs, int], needed: list[int], start: int = 0
) -> Iterator[tuple[list[tuple[ElementaryContraction, int]], dict[Legs, int]]]:
    """Each way to take just the `needed` legs of each kind, with the legs that it leaves free."""
    if not any(needed):
        yield [], free
        return
    for place in range(start, len(elementary)):
        taken, remaining, lacking, times = elementary[place].taken, free, needed, 0
        while all(remaining[legs] >= n for legs, n in taken):
            remaining, lacking, times = dict(remaining), list(lacking), times + 1
            for legs, n in taken:
                remaining[legs] -= n
                lacking[legs[1]] -= n
            if min(lacking) < 0:
                break
            for others, left in _multisets(elementary, remaining, lacking, place + 1):
                yield [(elementary[place], times), *others], left


def _draw(contraction: ElementaryContraction, times: int, vertices: list[Vertex], lines: list[Line]) -> None:
    if contraction.density is None:
        ((creator, kind), _), ((annihilator, _), _) = contraction.taken
        lines.append((creator, annihilator, kind // 2, times))
        return
    for new in range(len(vertices), len(vertices) + times):
        vertices.append(contraction.density)
        for (place, kind), n in contraction.taken:
            lines.append((new, place, kind // 2, n) if kind % 2 else (place, new, kind // 2, n))
