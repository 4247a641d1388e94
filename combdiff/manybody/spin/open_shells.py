"""Orbitals of spin α or β, where a tensor is a set of blocks with one spin on each axis."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from math import comb, prod

from combdiff.manybody.diagrams import parity
from combdiff.manybody.formulas import BlockTensor, Occurrence, ProductTerm
from combdiff.manybody.spaces import Label
from combdiff.manybody.spin.adaptation import SpinScheme


class OpenShell(SpinScheme):
    """The spin of a tensor is the change that it makes to M_S. Among equivalent axes, α comes before β."""

    def sectors(self, legs: int) -> Sequence[int]:
        return sorted(range(legs, -legs - 1, -2), key=abs)

    def components(self, tensor: BlockTensor, spin: int) -> list[BlockTensor]:
        groups = [
            [a for a, x in zip(tensor.labels, tensor.slots) if x == slot]
            for slot in dict.fromkeys(tensor.slots)
            if not slot.bosonic
        ]
        whole = Occurrence(tensor, tensor.labels)
        return [_block(whole, x)[0].tensor for x, _ in _assignments(groups) if _change(whole, x) == spin]

    def spin_of(self, factors: Sequence[Occurrence], spins: Sequence[int]) -> int:
        return sum(-spin if factor.conj else spin for factor, spin in zip(factors, spins))

    def parts(
        self, result: BlockTensor, term: ProductTerm, spins: Sequence[int]
    ) -> Iterator[tuple[BlockTensor, ProductTerm]]:
        whole = Occurrence(result, result.labels)
        ends: dict[Label, tuple[int, ...]] = defaultdict(tuple)
        for place, (tensor, labels, _) in enumerate([whole, *term.factors]):
            for label, slot in zip(labels, tensor.slots):
                if not slot.bosonic:
                    ends[label] += (place, slot.group)
        # Lines with the same two ends are equivalent, so only their number of β matters.
        lines = [[label for label in ends if ends[label] == own] for own in dict.fromkeys(ends.values())]
        for chosen, ways in _assignments(lines):
            if all(_change(factor, chosen) == spin for factor, spin in zip(term.factors, spins)):
                (head, *factors), signs = zip(*(_block(x, chosen) for x in (whole, *term.factors)))
                scale = ways * prod(signs)
                yield head.tensor, ProductTerm(term.coefficient, tuple(factors)).with_axes(head.labels, scale)


def _assignments(groups: Sequence[Sequence[Label]]) -> Iterator[tuple[dict[Label, int], int]]:
    """The spins of indices for each number of β in each group, and how many orders that stands for."""
    for counts in product(*(range(len(group) + 1) for group in groups)):
        pairs = list(zip(groups, counts))
        spins = {a: int(n >= len(group) - betas) for group, betas in pairs for n, a in enumerate(group)}
        yield spins, prod(comb(len(group), betas) for group, betas in pairs)


def _change(factor: Occurrence, spins: Mapping[Label, int]) -> int:
    legs = zip(factor.labels, factor.tensor.slots)
    return sum(1 if slot.creates != spins[label] else -1 for label, slot in legs if not slot.bosonic)


def _block(factor: Occurrence, spins: Mapping[Label, int]) -> tuple[Occurrence, int]:
    """The factor as an element of one of its blocks, and the sign."""
    tensor, order, sign = _sorted(factor.tensor, tuple(map(spins.get, factor.labels)))
    return Occurrence(tensor, tuple(factor.labels[axis] for axis in order), factor.conj), sign


@lru_cache(maxsize=1 << 12)
def _sorted(tensor: BlockTensor, spins: tuple[int | None, ...]) -> tuple[BlockTensor, list[int], int]:
    order = list(range(len(spins)))
    for slot in set(tensor.slots):
        axes = [axis for axis, other in enumerate(tensor.slots) if other == slot]
        for axis, source in zip(axes, sorted(axes, key=lambda n: spins[n] or 0)):
            order[axis] = source
    slots = tuple(slot._replace(spin=spins[axis]) for slot, axis in zip(tensor.slots, order))
    suffix = "".join("ab"[slot.spin] for slot in slots if slot.spin is not None)
    return (
        BlockTensor(f"{tensor.name}_{suffix}" if suffix else tensor.name, tensor.symbol, slots),
        order,
        parity(order),
    )
