"""Sums and products of operators, expanded into diagrams one block at a time.

An expansion knows at once which shapes it can have. Asked for one, it derives only what leads to that.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from itertools import chain, product
from math import comb, factorial, prod
from operator import add, sub
from typing import TypeAlias

from combdiff.manybody.diagrams import Diagram, Vertex, canonical, reflected
from combdiff.manybody.spaces import Label, Shape, adjoint_shape, is_odd
from combdiff.manybody.wick import Wick
from combdiff.progress import Progress

Diagrams: TypeAlias = Mapping[Diagram, Fraction]


class Expansion:
    """An operator's diagrams by the shape of their open legs. `named` has the indices of its ladder operators."""

    def __init__(self, shapes: Collection[Shape], *named: Sequence[Label]) -> None:
        self.shapes, self.named = shapes, tuple(dict.fromkeys(chain(*named)))
        self._derived: dict[Shape, Diagrams] = {}
        self._adjoint: Expansion | None = None

    def diagrams(self, shape: Shape, progress: Progress) -> Diagrams:
        if shape not in self._derived:
            found = self._derive(shape, progress) if shape in self.shapes else {}
            self._derived[shape] = {diagram: weight for diagram, weight in found.items() if weight}
        return self._derived[shape]

    def adjoint(self) -> "Expansion":
        if self._adjoint is None:
            self._adjoint = self._reflect()
            self._adjoint.named = self.named
        return self._adjoint

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        raise NotImplementedError

    def _reflect(self) -> "Expansion":
        raise NotImplementedError


class NormalProduct(Expansion):
    """Vertices with no line between them, each with the 1/n! of its n equivalent legs. None make the identity."""

    def __init__(self, shape: Shape, *vertices: Vertex, named: Sequence[Label] = ()) -> None:
        super().__init__([shape], named)
        self.vertices = vertices

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        diagram, sign = canonical(self.vertices, ())
        return {diagram: Fraction(sign, prod(factorial(n) for vertex in self.vertices for n in vertex.shape))}

    def _reflect(self) -> Expansion:
        image, sign = reflected(Diagram(self.vertices), range(len(self.vertices)))
        return Combination([(Fraction(sign), NormalProduct(adjoint_shape(*self.shapes), *image.vertices))])


class Combination(Expansion):
    """A sum of expansions, each with a coefficient."""

    def __init__(self, parts: Sequence[tuple[Fraction, Expansion]]) -> None:
        # Flat, so that a long chain of additions does not nest.
        scales: dict[Expansion, Fraction] = defaultdict(Fraction)
        for outer, part in parts:
            for inner, piece in part.parts if isinstance(part, Combination) else [(Fraction(1), part)]:
                scales[piece] += outer * inner
        self.parts: list[tuple[Fraction, Expansion]] = [(scale, x) for x, scale in scales.items() if scale]
        super().__init__(
            dict.fromkeys(shape for _, part in self.parts for shape in part.shapes),
            *(x.named for _, x in parts),
        )

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        total: dict[Diagram, Fraction] = defaultdict(Fraction)
        for scale, part in self.parts:
            for diagram, weight in part.diagrams(shape, progress).items():
                total[diagram] += scale * weight
        return total

    def _reflect(self) -> Expansion:
        return Combination([(scale, part.adjoint()) for scale, part in self.parts])


class SelectedShapes(Expansion):
    """The blocks of an expansion that `keep` accepts."""

    def __init__(self, whole: Expansion, keep: Callable[[Shape], bool]) -> None:
        super().__init__(dict.fromkeys(filter(keep, whole.shapes)), whole.named)
        self.whole = whole

    def _derive(self, shape: Shape, progress: Progress) -> Diagrams:
        return self.whole.diagrams(shape, progress)

    def _reflect(self) -> Expansion:
        return SelectedShapes(self.whole.adjoint(), lambda shape: adjoint_shape(shape) in self.shapes)


class Variation(Expansion):
    """The first-order change as each even vertex of `directions` moves along the vertex that it maps to.

    The new vertices may all lack one leg of the same kind. It is taken from the open legs and out to the left.
    """

    def __init__(self, whole: Expansion, directions: Mapping[Vertex, Vertex]) -> None:
        self.whole, self.directions = whole, directions
        (self.lost,) = {tuple(map(sub, old.shape, new.shape)) for old, new in directions.items()}
        shapes = (tuple(map(sub, shape, self.lost)) for shape in whole.shapes)
        super().__init__(dict.fromkeys(shape for shape in shapes if min(shape) >= 0), whole.named)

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
    """The product by Wick's theorem. `in_commutator` leaves out the terms that the reverse product cancels."""

    def __init__(self, wick: Wick, left: Expansion, right: Expansion, in_commutator: bool = False) -> None:
        self.wick, self.left, self.right, self.in_commutator = wick, left, right, in_commutator
        self._sources: dict[Shape, list[tuple[Shape, Shape, tuple[int, ...]]]] = {}
        lefts = Progress("multiplying operators").over(left.shapes, "blocks")
        for first, second in ((first, second) for first in lefts for second in right.shapes):
            cancels = in_commutator and not (is_odd(first, wick.spaces) and is_odd(second, wick.spaces))
            for pairs in wick.possible_pairs(first, second):
                if any(pairs) or not cancels:
                    shape = tuple(
                        [a + b - pairs[kind // 2] for kind, (a, b) in enumerate(zip(first, second))]
                    )
                    self._sources.setdefault(shape, []).append((first, second, pairs))
        super().__init__(self._sources, left.named, right.named)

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
