"""Diagrams and their canonical form.

A diagram stands for the normal product of its vertices, in order, summed over all indices, in which each line
takes out a pair a† a, in that order, and leaves a delta. Read so, its value depends neither on which of a
vertex's equivalent legs a line takes nor on the order of even vertices, so signs need no indices.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, groupby, permutations, product
from typing import Any, Literal, NamedTuple

from combdiff.manybody.spaces import Block, Shape

Role = Literal["operator", "density", "bra", "ket"]
# The vertex whose creators it takes, the vertex whose annihilators it takes, the space, and how many run so.
Line = tuple[int, int, int, int]


class Vertex(NamedTuple):
    """One block of a tensor, with its operators. Vertices stand in a diagram in the order of these fields."""

    position: int
    name: str
    is_adjoint: bool
    role: Role
    symbol: str
    block: Block
    shape: Shape
    is_odd: bool

    @property
    def is_transposed(self) -> bool:
        """Whether the tensor's first axes are those of the annihilators. A density's meet creators."""
        return self.is_adjoint or self.role == "density"

    @property
    def stored(self) -> Block:
        return self.block.adjoint() if self.is_transposed else self.block

    def adjoint(self) -> "Vertex":
        shape = tuple(self.shape[kind ^ 1] for kind in range(len(self.shape)))
        return self._replace(is_adjoint=not self.is_adjoint, block=self.block.adjoint(), shape=shape)


class Diagram(NamedTuple):
    vertices: tuple[Vertex, ...] = ()
    lines: tuple[Line, ...] = ()

    def open_legs(self) -> list[list[int]]:
        """For each vertex, how many legs of each kind no line takes."""
        legs = [list(vertex.shape) for vertex in self.vertices]
        for creator, annihilator, space, count in self.lines:
            legs[creator][2 * space] -= count
            legs[annihilator][2 * space + 1] -= count
        return legs


def parity(values: Iterable[Any]) -> int:
    """The sign of the permutation that sorts them."""
    return -1 if sum(a > b for a, b in combinations(values, 2)) % 2 else 1


def canonical(vertices: Sequence[Vertex], lines: Sequence[Line]) -> tuple[Diagram, int]:
    """The least equivalent diagram and the sign between the two, which is 0 if the diagram vanishes."""
    neighbours: list[list[tuple[int, int, int]]] = [[] for _ in vertices]
    for creator, annihilator, space, count in lines:
        neighbours[creator].append((2 * space, count, annihilator))
        neighbours[annihilator].append((2 * space + 1, count, creator))
    colours = [
        (vertex, sorted([(kind, count, vertices[other]) for kind, count, other in around]))
        for vertex, around in zip(vertices, neighbours)
    ]
    choices: list[Iterable[Sequence[int]]] = []
    for _, group in groupby(sorted(range(len(vertices)), key=colours.__getitem__), colours.__getitem__):
        first, *others = alike = list(group)
        are_twins = all(sorted(neighbours[other]) == sorted(neighbours[first]) for other in others)
        if others and are_twins and vertices[first].is_odd:
            return Diagram(), 0
        choices.append([alike] if are_twins else permutations(alike))
    signs: dict[tuple[Line, ...], int] = {}
    for choice in product(*choices):
        order = [old for alike in choice for old in alike]
        new = {old: place for place, old in enumerate(order)}
        moved = tuple(sorted([(new[c], new[a], space, count) for c, a, space, count in lines]))
        sign = parity([old for old in order if vertices[old].is_odd])
        if signs.setdefault(moved, sign) != sign:
            return Diagram(), 0
    least = min(signs)
    return Diagram(tuple([vertices[old] for old in order]), least), signs[least]
