"""Equations as plain sums of products, which is the form that factoring and spin adaptation work on.

Every index stands on exactly two tensors, where the result counts as one.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import chain
from math import factorial, prod
from typing import NamedTuple

from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.labelling import Axes, LabelledDiagram
from combdiff.manybody.spaces import Label, OperatorBlock, Space

DELTA = "δ"


class Slot(NamedTuple):
    """An axis of a tensor. Those of one `group` are equivalent. `spin` is 0 for α and 1 for β, if it is fixed."""

    group: int
    space: int
    creates: bool
    bosonic: bool = False
    spin: int | None = None


class Exchange(NamedTuple):
    """Tuples of axes, any two of which can change places for a factor of `sign`."""

    units: tuple[tuple[int, ...], ...]
    sign: int


@dataclass(frozen=True)
class BlockTensor:
    """A tensor by its axes. Over spatial orbitals, `pairs` are the axes whose spins couple to a singlet."""

    name: str
    symbol: str
    slots: tuple[Slot, ...]
    pairs: tuple[tuple[int, int], ...] = ()

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        """The indices that a formula for it gives to its axes."""
        return tuple(numbered(slot.space for slot in self.slots))

    @cached_property
    def exchanges(self) -> tuple[Exchange, ...]:
        """Its symmetry: equivalent pairs are symmetric, and other equivalent fermions antisymmetric."""
        slots, paired = self.slots, set(chain(*self.pairs))
        alike = defaultdict(list)
        for unit in (*self.pairs, *((axis,) for axis in range(len(slots)) if axis not in paired)):
            alike[tuple(slots[axis] for axis in unit)].append(unit)
        within = [Exchange(((a,), (b,)), 1) for a, b in self.pairs if slots[a] == slots[b]]
        between = [
            Exchange(tuple(x), 1 if len(key) > 1 or key[0].bosonic else -1) for key, x in alike.items()
        ]
        return tuple(x for x in within + between if len(x.units) > 1)

    @cached_property
    def group_order(self) -> int:
        """How many permutations its symmetry has."""
        return prod(factorial(len(exchange.units)) for exchange in self.exchanges)


class Occurrence(NamedTuple):
    """A tensor at some indices."""

    tensor: BlockTensor
    labels: tuple[Label, ...]
    conj: bool = False


class ProductTerm(NamedTuple):
    """`coefficient` times a product, summed over the indices that occur twice in it."""

    coefficient: Fraction
    factors: tuple[Occurrence, ...]

    def renamed(self, names: Mapping[Label, Label]) -> ProductTerm:
        factors = (x._replace(labels=tuple([names.get(a, a) for a in x.labels])) for x in self.factors)
        return ProductTerm(self.coefficient, tuple(factors))

    def with_axes(self, free: Iterable[Label], scale: int | Fraction = 1) -> ProductTerm:
        """The term as one of a formula whose axes are these indices. The summed ones are numbered after them."""
        labels = dict.fromkeys(chain(free, *(factor.labels for factor in self.factors)))
        names = dict(zip(labels, numbered(label.space for label in labels)))
        return ProductTerm(scale * self.coefficient, self.renamed(names).factors)


class BlockFormula(NamedTuple):
    """A tensor as a sum of terms, averaged over the tensor's symmetry."""

    tensor: BlockTensor
    terms: tuple[ProductTerm, ...]


def numbered(spaces: Iterable[int]) -> list[Label]:
    """An index for each, counted from 0 within its space."""
    counts, labels = Counter[int](), []
    for space in spaces:
        labels.append(Label(space, counts[space]))
        counts[space] += 1
    return labels


def block_tensor(
    name: str, symbol: str, blocks: Sequence[OperatorBlock], spaces: Sequence[Space]
) -> BlockTensor:
    """The tensor of one block, or that between a bra and a ket, whose creators then act as annihilators."""
    slots = (
        Slot(2 * len(spaces) * place + kind, kind // 2, kind % 2 == place, spaces[kind // 2].bosonic)
        for place, block in enumerate(block for block in blocks if block.kinds)
        for kind in block.kinds
    )
    return BlockTensor(name, symbol, tuple(slots))


def tensor_of(vertex: Vertex, spaces: Sequence[Space]) -> BlockTensor:
    return block_tensor(vertex.name, vertex.symbol, [vertex.stored], spaces)


def formula_of(
    name: str, symbol: str, axes: Axes, diagrams: Iterable[LabelledDiagram], spaces: Sequence[Space]
) -> BlockFormula:
    """The formula of an equation's parts. The average stands for the permutation operators."""

    def term(diagram: LabelledDiagram) -> ProductTerm:
        factors = [Occurrence(tensor_of(x, spaces), labels, x.is_adjoint) for x, labels in diagram.factors]
        for pair in diagram.deltas:
            line = OperatorBlock((pair[0].space,), (pair[0].space,))
            factors.append(Occurrence(block_tensor(DELTA, DELTA, [line], spaces), pair))
        return ProductTerm(diagram.coefficient * diagram.copies, tuple(factors))

    return BlockFormula(block_tensor(name, symbol, axes.blocks, spaces), tuple(map(term, diagrams)))


def closed_by(formula: BlockFormula, name: str) -> list[ProductTerm]:
    """The terms of the inner product of a tensor `name` with the formula, over their distinct elements."""
    tensor = formula.tensor
    bra = Occurrence(replace(tensor, name=name, symbol=name), tensor.labels, conj=True)
    return [ProductTerm(c / tensor.group_order, (*factors, bra)) for c, factors in formula.terms]


def opened_at(terms: Iterable[ProductTerm], tensor: BlockTensor) -> BlockFormula:
    """The diagrams of a number with one vertex taken out: its derivative in each distinct element of a tensor.

    Where the tensor is conjugated the rest is too, which gives the derivative of the real part.
    """
    opened = []
    for coefficient, factors in terms:
        for place, (own, labels, conj) in enumerate(factors):
            if own.name == tensor.name:
                rest = (x._replace(conj=x.conj != conj) for x in factors[:place] + factors[place + 1 :])
                opened.append(ProductTerm(coefficient, tuple(rest)).with_axes(labels, tensor.group_order))
    return BlockFormula(replace(tensor, name=f"d_{tensor.name}"), tuple(opened))
