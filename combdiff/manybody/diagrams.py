"""Diagrams and their canonical form.

A diagram stands for the normal product of its vertices, in order, summed over all indices, in which each line
takes out a pair a† a, in that order, and leaves a delta. Read so, its value depends neither on which of a
vertex's equivalent legs a line takes nor on the order of even vertices, so signs need no indices.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, groupby, permutations, product
from math import comb, prod
from typing import Any, Literal, NamedTuple

from combdiff.manybody.spaces import OperatorBlock, Shape, adjoint_shape

Role = Literal["operator", "density", "bra", "ket", "ladder"]
# The vertex whose creators it takes, the vertex whose annihilators it takes, the space, and how many run so.
Line = tuple[int, int, int, int]


class Vertex(NamedTuple):
    """One block of a tensor with its operators, or a lone ladder operator whose `name` is its index.

    Vertices stand in a diagram in the order of these fields. `hermiticity` is 1 for a block of a Hermitian
    operator, and -1 for one of an anti-Hermitian operator.
    """

    position: int
    name: str
    is_adjoint: bool
    role: Role
    symbol: str
    block: OperatorBlock
    shape: Shape
    is_odd: bool
    hermiticity: int = 0

    @property
    def is_transposed(self) -> bool:
        """Whether the tensor's first axes are those of the annihilators. A density's meet creators."""
        return self.is_adjoint or self.role == "density"

    @property
    def stored(self) -> OperatorBlock:
        return self.block.adjoint() if self.is_transposed else self.block

    @property
    def own_adjoint_sign(self) -> int:
        """1 if it is its own adjoint, -1 if it is minus that, and otherwise 0."""
        return 1 if self.role == "density" else self.hermiticity * (self.shape == adjoint_shape(self.shape))

    def adjoint(self) -> "Vertex":
        """The adjoint, but for a negative `own_adjoint_sign`."""
        if self.own_adjoint_sign:
            return self
        is_adjoint = not self.is_adjoint and self.role != "ladder"
        return self._replace(
            is_adjoint=is_adjoint, block=self.block.adjoint(), shape=adjoint_shape(self.shape)
        )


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


def reflected(diagram: Diagram, places: Collection[int]) -> tuple[Diagram, int]:
    """`canonical` with the adjoint in place of a part that no line joins to the rest."""
    part = [diagram.vertices[place] for place in places]
    sign = prod(vertex.own_adjoint_sign or 1 for vertex in part) * (-1) ** comb(
        sum(x.is_odd for x in part), 2
    )
    vertices = [x.adjoint() if place in places else x for place, x in enumerate(diagram.vertices)]
    lines = [(a, c, s, n) if c in places else (c, a, s, n) for c, a, s, n in diagram.lines]
    image, reordering = canonical(vertices, lines)
    return image, sign * reordering


def least_real_form(diagram: Diagram) -> tuple[Diagram, int]:
    """`canonical` for real tensors, where a closed part that has an (anti-)Hermitian vertex equals its adjoint."""
    parts = [{place} for place in range(len(diagram.vertices))]
    for creator, annihilator, _, _ in diagram.lines:
        for place in (joined := parts[creator] | parts[annihilator]):
            parts[place] = joined
    legs = diagram.open_legs()
    closed = {
        frozenset(part)
        for part in parts
        if any(diagram.vertices[place].hermiticity for place in part)
        if all(diagram.vertices[n].role in ("operator", "density") and not any(legs[n]) for n in part)
    }
    signs = {diagram: 1}
    for choice in product(*([frozenset[int](), part] for part in closed)) if closed else ():
        image, sign = reflected(diagram, frozenset[int]().union(*choice))
        if signs.setdefault(image, sign) != sign:
            return Diagram(), 0
    least = min(signs, key=lambda image: (sum(x.is_adjoint for x in image.vertices), image))
    return least, signs[least]
