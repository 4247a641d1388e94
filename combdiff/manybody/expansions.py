"""Sums and products of operators, expanded into diagrams one block at a time.

An expansion knows at once which shapes it can have. Asked for one, it derives only what leads to that.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from itertools import product
from math import comb, factorial, prod
from operator import add, sub
from typing import TypeAlias

from combdiff.manybody.diagrams import Diagram, Vertex, canonical
from combdiff.manybody.spaces import Shape, is_odd
from combdiff.manybody.wick import Wick
from combdiff.progress import Progress

Diagrams: TypeAlias = Mapping[Diagram, Fraction]


class Expansion:
    def __init__(self, shapes: Collection[Shape]) -> None:
        self.shapes = shapes
        self._derived: dict[Shape, Diagrams] = {}
        self._adjoint: Expansion | None = None

    def diagrams(self, shape: Shape, progress: Progress) -> Diagrams:
        if shape not in self._derived:
            found = self._derive(shape, progress) if shape in self.shapes else {}
            self._derived[shape] = {diagram: weight for diagram, weight in found.items() if weight}
        return self._derived[shape]

    def adjoint(self) -> "Expansion":
        self._adjoint = self._adjoint or self._reflect()
        return self._adjoint

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        raise NotImplementedError

    def _reflect(self) -> "Expansion":
        raise NotImplementedError


class Single(Expansion):
    """One block, with the 1/n! of each n equivalent legs. Without a vertex it is the identity."""

    def __init__(self, shape: Shape, vertex: Vertex | None = None) -> None:
        super().__init__([shape])
        self.vertex = vertex

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        return {Diagram((self.vertex,) if self.vertex else ()): Fraction(1, prod(map(factorial, shape)))}

    def _reflect(self) -> Expansion:
        vertex = self.vertex and self.vertex.adjoint()
        return Single(vertex.shape, vertex) if vertex else self


class Combination(Expansion):
    def __init__(self, parts: Sequence[tuple[Fraction, Expansion]]) -> None:
        # Flat, so that a long chain of additions does not nest.
        scales: dict[Expansion, Fraction] = defaultdict(Fraction)
        for outer, part in parts:
            for inner, piece in part.parts if isinstance(part, Combination) else [(Fraction(1), part)]:
                scales[piece] += outer * inner
        self.parts: list[tuple[Fraction, Expansion]] = [(scale, x) for x, scale in scales.items() if scale]
        super().__init__(dict.fromkeys(shape for _, part in self.parts for shape in part.shapes))

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        total: dict[Diagram, Fraction] = defaultdict(Fraction)
        for scale, part in self.parts:
            for diagram, weight in part.diagrams(shape, progress).items():
                total[diagram] += scale * weight
        return total

    def _reflect(self) -> Expansion:
        return Combination([(scale, part.adjoint()) for scale, part in self.parts])


class Selection(Expansion):
    def __init__(self, whole: Expansion, keep: Callable[[Shape], bool]) -> None:
        super().__init__(dict.fromkeys(filter(keep, whole.shapes)))
        self.whole = whole

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        return self.whole.diagrams(shape, progress)

    def _reflect(self) -> Expansion:
        return Selection(
            self.whole.adjoint(), lambda x: tuple(x[k ^ 1] for k in range(len(x))) in self.shapes
        )


class Variation(Expansion):
    """The first-order change as each even vertex of `directions` moves along the vertex that it maps to.

    The new vertices may all lack one leg of the same kind. It is taken from the open legs and out to the left.
    """

    def __init__(self, whole: Expansion, directions: Mapping[Vertex, Vertex]) -> None:
        self.whole, self.directions = whole, directions
        (self.lost,) = {tuple(map(sub, old.shape, new.shape)) for old, new in directions.items()}
        shapes = (tuple(map(sub, shape, self.lost)) for shape in whole.shapes)
        super().__init__(dict.fromkeys(shape for shape in shapes if min(shape) >= 0))

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        total: dict[Diagram, Fraction] = defaultdict(Fraction)
        for diagram, weight in self.whole.diagrams(tuple(map(add, shape, self.lost)), progress).items():
            for place, (vertex, legs) in enumerate(zip(diagram.vertices, diagram.open_legs())):
                if vertex in self.directions and (ways := prod(map(comb, legs, self.lost))):
                    vertices = list(diagram.vertices)
                    vertices[place] = self.directions[vertex]
                    varied, sign = canonical(vertices, diagram.lines)
                    total[varied] += sign * ways * weight
        return total


class Product(Expansion):
    """With `in_commutator`, it leaves out the uncontracted terms that the reverse product would cancel."""

    def __init__(self, wick: Wick, left: Expansion, right: Expansion, in_commutator: bool = False) -> None:
        self.wick, self.left, self.right, self.in_commutator = wick, left, right, in_commutator
        self._sources: dict[Shape, list[tuple[Shape, Shape, tuple[int, ...]]]] = {}
        for first, second in product(left.shapes, right.shapes):
            cancels = in_commutator and not (is_odd(first, wick.spaces) and is_odd(second, wick.spaces))
            for pairs in wick.possible_pairs(first, second):
                if any(pairs) or not cancels:
                    shape = tuple(
                        [a + b - pairs[kind // 2] for kind, (a, b) in enumerate(zip(first, second))]
                    )
                    self._sources.setdefault(shape, []).append((first, second, pairs))
        super().__init__(self._sources)

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        total: dict[Diagram, Fraction] = defaultdict(Fraction)
        for first, second, pairs in self._sources[shape]:
            lefts, rights = self.left.diagrams(first, progress), self.right.diagrams(second, progress)
            for (left, a), (right, b) in product(lefts.items(), rights.items()):
                for diagram, weight in self.wick.contract(left, right, pairs):
                    total[diagram] += a * b * weight
            progress(f"{len(total)} diagrams with {sum(shape)} open legs")
        return total

    def _reflect(self) -> Expansion:
        return Product(self.wick, self.right.adjoint(), self.left.adjoint(), self.in_commutator)
