"""Factors formulas into products of two tensors, through intermediates that are antisymmetric like any other.

This comes before spin adaptation, which would hide what the terms have in common and multiply their number.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import count
from math import prod
from operator import xor
from typing import NamedTuple

from combdiff.manybody.diagrams import parity
from combdiff.manybody.formulas import BlockFormula, BlockTensor, Occurrence, ProductTerm, Slot
from combdiff.manybody.spaces import Label
from combdiff.progress import Progress

# The typical numbers of occupied and of virtual orbitals, for which the factoring is chosen.
_SIZES = (8, 64)
# In multiply-adds: reading an element, and writing one.
_READ, _WRITE = 10, 60
# Work on fixed tensors is spread over this many calls.
_CALLS = 30
_AVOIDED = 1e30
_SUMMED = 1 << 30


def is_ladder(factor: Occurrence, others: Sequence[Occurrence]) -> bool:
    """Tells whether it is v_vvvv, and the others meet just its annihilators or just its creators."""
    if not is_packed(factor.tensor) or factor.conj:
        return False
    met = [any(label in other.labels for other in others) for label in factor.labels]
    return met[0] == met[1] != met[2] == met[3]


def is_packed(tensor: BlockTensor) -> bool:
    return tensor.symbol == "v" and all(slot.space == 1 for slot in tensor.slots)


def _size(tensor: BlockTensor) -> int:
    return prod(_SIZES[slot.space] for slot in tensor.slots)


def factored(formulas: Sequence[BlockFormula], is_fixed: Callable[[BlockTensor], bool]) -> list[BlockFormula]:
    """The formulas over occupied and virtual orbitals, each after its intermediates.

    No intermediate is larger than the tensors that are given, and v_vvvv occurs only as a ladder, where possible.
    """
    tensors = [x.tensor for formula in formulas for term in formula.terms for x in term.factors]
    tensors += [formula.tensor for formula in formulas]
    largest = max((_size(tensor) for tensor in tensors if not is_packed(tensor)), default=0)
    factoring = _HornerScheme(is_fixed, largest)
    for formula in Progress("factoring").over(formulas, "equations"):
        factoring.add(formula)
    return factoring.formulas


class _Choice(NamedTuple):
    """Leaving one factor of a term for last. Terms with the same `key` share that product, which costs `last`."""

    place: int
    key: tuple[object, ...]
    last: float
    rest: float


class _HornerScheme:
    def __init__(self, is_fixed: Callable[[BlockTensor], bool], largest: int) -> None:
        self.is_fixed, self.largest = is_fixed, largest
        self.formulas: list[BlockFormula] = []
        self._numbers = count(1)

    def add(self, formula: BlockFormula) -> None:
        result = formula.tensor
        products = [term for term in formula.terms if len(term.factors) > 1]
        brackets: dict[tuple[object, ...], list[tuple[ProductTerm, int]]] = {}
        for term, choice in zip(products, _shared([self._choices(term, result) for term in products])):
            brackets.setdefault(choice.key, []).append((term, choice.place))
        terms = [term for term in formula.terms if len(term.factors) < 2]
        terms += [self._bracketed(members, result) for members in brackets.values()]
        self.formulas.append(BlockFormula(result, tuple(terms)))

    def _bracketed(self, members: list[tuple[ProductTerm, int]], result: BlockTensor) -> ProductTerm:
        """One term for several: their common factor times an intermediate."""
        splits = [_split(term, place, result) for term, place in members]
        outer, axes, first = splits[0]
        if len(splits) == 1 and len(first.factors) == 1:
            return ProductTerm(first.coefficient, (outer, *first.factors))
        groups = dict(zip(result.labels, [2 * slot.group for slot in result.slots]))
        groups |= {label: 2 * slot.group + 1 for label, slot in zip(outer.labels, outer.tensor.slots)}
        own = {a: (slot, x.conj) for x in first.factors for a, slot in zip(x.labels, x.tensor.slots)}
        slots = (Slot(groups[a], a.space, own[a][0].creates != own[a][1]) for a in axes)
        name = f"x{next(self._numbers)}"
        tensor = BlockTensor(name, name, tuple(slots))
        self.add(BlockFormula(tensor, tuple(inner.with_axes(labels) for _, labels, inner in splits)))
        return ProductTerm(Fraction(1), (outer, Occurrence(tensor, axes)))

    def _choices(self, term: ProductTerm, result: BlockTensor) -> list[_Choice]:
        factors = term.factors
        # Sets of indices are bit masks, with the virtual ones in the upper half.
        masks = [sum(1 << (64 * a.space + a.number) for a in factor.labels) for factor in factors]

        def size(mask: int) -> int:
            virtual = (mask >> 64).bit_count()
            return int(_SIZES[0] ** (mask.bit_count() - virtual) * _SIZES[1] ** virtual)

        @cache
        def opened(places: frozenset[int]) -> int:
            return reduce(xor, (masks[place] for place in places))

        @cache
        def weight(places: frozenset[int]) -> float:
            return 1 / _CALLS if all(self.is_fixed(factors[place].tensor) for place in places) else 1

        def last(places: frozenset[int], place: int) -> float:
            rest = places - {place}
            cost = size(opened(rest) | masks[place]) + _READ * (size(opened(rest)) + size(masks[place]))
            if is_packed(factors[place].tensor):
                cost = cost // 4 if is_ladder(factors[place], [factors[n] for n in rest]) else int(_AVOIDED)
            return weight(places) * (cost + _WRITE * size(opened(places)))

        @cache
        def least(places: frozenset[int]) -> float:
            excess = _AVOIDED * (size(opened(places)) > self.largest)
            if len(places) == 1:
                return _AVOIDED * is_packed(factors[min(places)].tensor)
            return excess + min(last(places, place) + least(places - {place}) for place in places)

        everything, groups = frozenset(range(len(factors))), _groups(result)
        choices = []
        for place, factor in enumerate(factors):
            ends = sorted(
                (slot.group, groups.get(a, _SUMMED)) for a, slot in zip(factor.labels, factor.tensor.slots)
            )
            rest = everything - {place}
            key = factor.tensor, factor.conj, *ends
            choices.append(_Choice(place, key, last(everything, place), least(rest)))
        return choices


def _shared(options: list[list[_Choice]]) -> list[_Choice]:
    """One choice for each term. Each first pays its share of a last product, and then only what it adds."""
    users = Counter(key for choices in options for key in {choice.key for choice in choices})
    chosen: list[_Choice] = []
    for _ in range(3):
        chosen = [min(choices, key=lambda x: x.rest + x.last / max(users[x.key], 1)) for choices in options]
        users = Counter(choice.key for choice in chosen)
    for number, choices in 2 * list(enumerate(options)):
        users[chosen[number].key] -= 1
        chosen[number] = min(choices, key=lambda x: x.rest + x.last * (not users[x.key]))
        users[chosen[number].key] += 1
    return chosen


def _groups(result: BlockTensor) -> dict[Label, int]:
    return {label: slot.group for label, slot in zip(result.labels, result.slots)}


def _split(
    term: ProductTerm, place: int, result: BlockTensor
) -> tuple[Occurrence, tuple[Label, ...], ProductTerm]:
    """One factor in a standard form, the open indices of the rest, and the rest, which takes the signs."""
    factor, groups = term.factors[place], _groups(result)
    slots, order = factor.tensor.slots, range(len(factor.labels))
    axes = sorted(order, key=lambda n: (slots.index(slots[n]), groups.get(factor.labels[n], _SUMMED)))
    own = [factor.labels[n] for n in axes]
    # Within each group of the result, the factor's indices come first.
    starts = {slot.group: result.slots.index(slot) for slot in result.slots}
    free = sorted(result.labels, key=lambda a: (starts[groups[a]], own.index(a) if a in own else len(own)))
    sign = parity(axes) * parity(map(result.labels.index, free))
    others = term.factors[:place] + term.factors[place + 1 :]
    scaled = ProductTerm(sign * term.coefficient, (factor._replace(labels=tuple(own)), *others))
    coefficient, (outer, *rest) = scaled.with_axes(free)
    opened = [a for a in result.labels if a not in outer.labels] + [
        a for a in outer.labels if a not in groups
    ]
    return outer, tuple(opened), ProductTerm(coefficient, tuple(rest))
