"""Puts indices on the lines of a diagram."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import count
from math import factorial, prod
from typing import NamedTuple, Self

from combdiff.manybody.diagrams import Diagram, Vertex, parity
from combdiff.manybody.spaces import Label, OperatorBlock, Space, parse_index


class TensorFactor(NamedTuple):
    vertex: Vertex
    labels: tuple[Label, ...]


class Axes(NamedTuple):
    """The axes of a result: the `named` indices of ladder operators, then the open legs or else a bra and a ket."""

    named: tuple[Label, ...]
    blocks: tuple[OperatorBlock, ...]

    def spare_labels(self, space: int) -> Iterator[Label]:
        return (label for number in count() if (label := Label(space, number)) not in self.named)

    @property
    def labels(self) -> tuple[Label, ...]:
        spaces = [kind // 2 for block in self.blocks for kind in block.kinds]
        spare = {space: self.spare_labels(space) for space in set(spaces)}
        return (*self.named, *(next(spare[space]) for space in spaces))

    @property
    def equivalent(self) -> dict[tuple[int, int], list[int]]:
        """The axes that are (anti)symmetric among themselves, by their block's place and their kind."""
        groups = defaultdict(list)
        keys = ((place, kind) for place, block in enumerate(self.blocks) for kind in block.kinds)
        for axis, key in enumerate(keys, len(self.named)):
            groups[key].append(axis)
        return groups


@dataclass(frozen=True, repr=False)
class LabelledDiagram:
    """`coefficient` times the sum of a product, over `permutations` and over the indices that are not `free`.

    A permutation operator is a partition of equivalent axes. It sums, with signs for fermions, over the ways
    to deal those axes into the parts.
    """

    coefficient: Fraction
    factors: tuple[TensorFactor, ...]
    deltas: tuple[tuple[Label, Label], ...]
    permutations: tuple[tuple[tuple[Label, ...], ...], ...]
    free: tuple[Label, ...]
    spaces: tuple[Space, ...]
    complex: bool

    @classmethod
    def of(
        cls, diagram: Diagram, weight: Fraction, axes: Axes, spaces: tuple[Space, ...], is_complex: bool
    ) -> Self:
        labels = _Labels(diagram, axes, spaces)
        strings = [labels.on(place) for place in range(len(diagram.vertices))]
        written = [leg for upper, lower in strings for leg in (*upper, *reversed(lower))]
        sign = parity(leg.place for leg in written if not spaces[leg.label.space].bosonic)
        factors = tuple(
            TensorFactor(x, tuple(leg.label for leg in (lower + upper if x.is_transposed else upper + lower)))
            for x, (upper, lower) in zip(diagram.vertices, strings)
            if x.role in ("operator", "density")
        )
        repeats = prod(factorial(len(part)) for parts in labels.parts.values() for part in parts)
        permutations = tuple(tuple(parts) for _, parts in sorted(labels.parts.items()) if len(parts) > 1)
        deltas = tuple((min(pair), max(pair)) for pair in labels.deltas if pair[0] != pair[1])
        return cls(sign * repeats * weight, factors, deltas, permutations, labels.axes, spaces, is_complex)

    @property
    def copies(self) -> int:
        """How many terms it is with the permutations written out."""
        return prod(
            factorial(sum(map(len, parts))) // prod(factorial(len(part)) for part in parts)
            for parts in self.permutations
        )


class _Leg(NamedTuple):
    """A labelled leg. `place` sorts the operators into contracted pairs a† a, followed by the open string."""

    label: Label
    place: tuple[int, ...]


class _Labels:
    def __init__(self, diagram: Diagram, axes: Axes, spaces: Sequence[Space]) -> None:
        self.vertices, self.axes, self.unused = diagram.vertices, axes.labels, axes.equivalent
        self.spare = [Axes(self.axes, ()).spare_labels(space) for space in range(len(spaces))]
        self.named = {
            n: parse_index(x.name, spaces) for n, x in enumerate(self.vertices) if x.role == "ladder"
        }
        self.legs: dict[tuple[int, int], list[_Leg]] = defaultdict(list)
        self.parts: dict[tuple[int, int], list[tuple[Label, ...]]] = defaultdict(list)
        self.deltas: list[tuple[Label, Label]] = []
        for place, counts in enumerate(diagram.open_legs()):
            for kind, legs in enumerate(counts):
                for axis in self._take((0, kind), legs) if legs else ():
                    order = (1, kind % 2, -axis if kind % 2 else axis)
                    self.legs[place, kind].append(_Leg(self.axes[axis], order))
                    self.deltas += [(self.named[place], self.axes[axis])] if place in self.named else []
        for number, (creator, annihilator, space, lines) in enumerate(diagram.lines):
            ends = ((creator, 2 * space), (annihilator, 2 * space + 1))
            for end, labels in zip(ends, self._line(ends, lines)):
                self.legs[end] += [_Leg(label, (0, number, n, end[1])) for n, label in enumerate(labels)]

    def _take(self, group: tuple[int, int], size: int) -> list[int]:
        """The next axes of a group, which become one part of its permutation operator."""
        taken, self.unused[group] = self.unused[group][:size], self.unused[group][size:]
        self.parts[group].append(tuple(self.axes[axis] for axis in taken))
        return taken

    def _line(self, ends: Sequence[tuple[int, int]], lines: int) -> list[list[Label]]:
        """The labels at each end of parallel lines. Where both ends bring their own, deltas join them."""
        given: list[list[Label]] = []
        for place, kind in ends:
            if (role := self.vertices[place].role) == "ladder":
                given.append([self.named[place]])
            elif role in ("bra", "ket"):
                group = (0, kind ^ 1) if role == "bra" else (1, kind)
                # A product of deltas is not antisymmetric by itself, so one end is permuted in full.
                sizes = [1] * lines if given else [lines]
                given.append([self.axes[axis] for size in sizes for axis in self._take(group, size)])
        self.deltas += zip(*given) if len(given) == 2 else ()
        given = given or [[next(self.spare[ends[0][1] // 2]) for _ in range(lines)]]
        return [given[0], given[-1]]

    def on(self, place: int) -> tuple[list[_Leg], list[_Leg]]:
        """The legs of a vertex's creators and of its annihilators, in the order of its axes."""
        block = self.vertices[place].block
        waiting = {kind: iter(sorted(self.legs[place, kind])) for kind in set(block.kinds)}
        legs = [next(waiting[kind]) for kind in block.kinds]
        return legs[: len(block.creators)], legs[len(block.creators) :]
