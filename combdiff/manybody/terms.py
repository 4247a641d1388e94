"""A diagram with indices on its lines."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import factorial, prod
from typing import NamedTuple

from combdiff.manybody import drawing, notation
from combdiff.manybody.diagrams import Diagram, Vertex, parity
from combdiff.manybody.spaces import Block, Space


class Label(NamedTuple):
    """An index: the `number`th of its space. Those of the result's axes come first."""

    space: int
    number: int


class Factor(NamedTuple):
    vertex: Vertex
    labels: tuple[Label, ...]


@dataclass(frozen=True, repr=False)
class Term:
    """One diagram: `coefficient` times the sum, over repeated indices and over `permutations`, of a product.

    A permutation operator is a partition of equivalent axes. It sums, with signs for fermions, over the ways
    to deal those axes into the parts.
    """

    coefficient: Fraction
    factors: tuple[Factor, ...]
    deltas: tuple[tuple[Label, Label], ...]
    permutations: tuple[tuple[tuple[Label, ...], ...], ...]
    spaces: tuple[Space, ...]
    complex: bool

    @property
    def copies(self) -> int:
        """How many terms it is with the permutations written out."""
        return prod(
            factorial(sum(map(len, parts))) // prod(factorial(len(part)) for part in parts)
            for parts in self.permutations
        )

    def latex(self) -> str:
        return notation.term_latex(self).removeprefix("+ ")

    def svg(self) -> str:
        """The antisymmetrised Goldstone diagram, as an SVG document."""
        return drawing.svg(self)

    _repr_svg_ = svg

    def __repr__(self) -> str:
        return notation.term_text(self).removeprefix("+ ")


def axis_labels(axes: Sequence[Block]) -> list[Label]:
    spaces = [kind // 2 for block in axes for kind in block.kinds]
    return [Label(space, spaces[:place].count(space)) for place, space in enumerate(spaces)]


def equivalent_axes(axes: Sequence[Block]) -> dict[tuple[int, int], list[int]]:
    """The axes that are (anti)symmetric among themselves, by their block's place and their kind."""
    groups = defaultdict(list)
    for axis, key in enumerate((n, kind) for n, block in enumerate(axes) for kind in block.kinds):
        groups[key].append(axis)
    return groups


def term_of(
    diagram: Diagram, weight: Fraction, axes: Sequence[Block], spaces: tuple[Space, ...], is_complex: bool
) -> Term:
    """`axes` is the block of the open legs, or else the bra and the ket, which are vertices of the diagram."""
    labels = _Labels(diagram, axes)
    strings = [labels.on(place) for place in range(len(diagram.vertices))]
    written = [leg for upper, lower in strings for leg in (*upper, *reversed(lower))]
    sign = parity(leg.place for leg in written if not spaces[leg.label.space].bosonic)
    factors = tuple(
        Factor(vertex, tuple(leg.label for leg in (lower + upper if vertex.is_transposed else upper + lower)))
        for vertex, (upper, lower) in zip(diagram.vertices, strings)
        if vertex.role in ("operator", "density")
    )
    repeats = prod(factorial(len(part)) for parts in labels.parts.values() for part in parts)
    permutations = tuple(tuple(parts) for _, parts in sorted(labels.parts.items()) if len(parts) > 1)
    return Term(sign * repeats * weight, factors, tuple(labels.deltas), permutations, spaces, is_complex)


class _Leg(NamedTuple):
    """`place` sorts the operators into contracted pairs a† a, followed by the open string."""

    label: Label
    place: tuple[int, ...]


class _Labels:
    def __init__(self, diagram: Diagram, axes: Sequence[Block]) -> None:
        self.vertices = diagram.vertices
        self.axes = axis_labels(axes)
        self.unused = equivalent_axes(axes)
        self.counts = Counter(label.space for label in self.axes)
        self.legs: dict[tuple[int, int], list[_Leg]] = defaultdict(list)
        self.parts: dict[tuple[int, int], list[tuple[Label, ...]]] = defaultdict(list)
        self.deltas: list[tuple[Label, Label]] = []
        for place, counts in enumerate(diagram.open_legs()):
            for kind, count in enumerate(counts):
                for axis in self._take((0, kind), count) if count else ():
                    order = (1, kind % 2, -axis if kind % 2 else axis)
                    self.legs[place, kind].append(_Leg(self.axes[axis], order))
        for number, (creator, annihilator, space, count) in enumerate(diagram.lines):
            ends = ((creator, 2 * space), (annihilator, 2 * space + 1))
            for end, labels in zip(ends, self._line(ends, count)):
                self.legs[end] += [_Leg(label, (0, number, n, end[1])) for n, label in enumerate(labels)]

    def _take(self, group: tuple[int, int], count: int) -> list[int]:
        """The next axes of a group, which become one part of its permutation operator."""
        taken, self.unused[group] = self.unused[group][:count], self.unused[group][count:]
        self.parts[group].append(tuple(self.axes[axis] for axis in taken))
        return taken

    def _line(self, ends: Sequence[tuple[int, int]], count: int) -> list[list[Label]]:
        """The labels at each end of parallel lines. They differ only between the bra and the ket."""
        groups = [
            (0, kind ^ 1) if role == "bra" else (1, kind)
            for place, kind in ends
            if (role := self.vertices[place].role) in ("bra", "ket")
        ]
        if not groups:
            space = ends[0][1] // 2
            self.counts[space] += count
            return [[Label(space, n) for n in range(self.counts[space] - count, self.counts[space])]] * 2
        first = [self.axes[axis] for axis in self._take(groups[0], count)]
        if len(groups) == 1:
            return [first, first]
        # A product of deltas is not antisymmetric by itself, so one end is permuted in full.
        second = [self.axes[self._take(groups[1], 1)[0]] for _ in range(count)]
        self.deltas += [(min(pair), max(pair)) for pair in zip(first, second)]
        return [first, second]

    def on(self, place: int) -> tuple[list[_Leg], list[_Leg]]:
        """The legs of a vertex's creators and of its annihilators, in the order of its axes."""
        block = self.vertices[place].block
        waiting = {kind: iter(sorted(self.legs[place, kind])) for kind in set(block.kinds)}
        legs = [next(waiting[kind]) for kind in block.kinds]
        return legs[: len(block.creators)], legs[len(block.creators) :]
