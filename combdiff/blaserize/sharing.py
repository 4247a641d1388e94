"""Finds products that were computed already, whatever their indices are called and however symmetry writes them."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from combdiff.blaserize.arrays import Axis, Value
from combdiff.ir.indices import Index
from combdiff.ir.node import term_cache
from combdiff.ir.polynomial import Factor, Monomial
from combdiff.simplify.labelling import Labelling, label

_MOST_FACTORS = 8

Signature = tuple[int, ...]


class Part(NamedTuple):
    """Some of a monomial's factors, summed over the indices that are not `opened`."""

    factors: tuple[Factor, ...]
    opened: tuple[Index, ...]


def part_of(factors: Sequence[Factor], places: Collection[int], kept: Collection[Index]) -> Part:
    outside = {index for n, factor in enumerate(factors) if n not in places for index in factor.indices()}
    own = tuple(factors[place] for place in sorted(places))
    indices = dict.fromkeys(index for factor in own for index in factor.indices())
    return Part(own, tuple(index for index in indices if index in outside or index in kept))


def _signature(factors: Sequence[Factor]) -> Signature:
    """Slices at different fixed places are told apart, so that a long product of them has few candidates."""
    places = (sum(abs(arg.constant) for arg in factor.args if not arg.terms) for factor in factors)
    return tuple(sorted(factor.tensor.digest + place for factor, place in zip(factors, places)))


@term_cache(1 << 14)
def _fingerprint(part: Part, conj: bool) -> Labelling:
    product = Monomial(factors=part.factors)
    product = product._replace(dummies=tuple(i for i in product.indices() if i not in part.opened))
    return label(product.conjugate() if conj else product, part.opened)


def _correspondence(known: Part, wanted: Part) -> tuple[dict[Index, Index], int, bool] | None:
    """Returns how to rename, scale and conjugate `known` so that it is `wanted`, if that is possible."""
    if len(known.opened) != len(wanted.opened):
        return None
    theirs = _fingerprint(known, False)
    for conj in (False, True) if any(factor.tensor.is_complex for factor in wanted.factors) else (False,):
        mine = _fingerprint(wanted, conj)
        same_axes = [i.domain for i in mine.order] == [i.domain for i in theirs.order]
        if mine.least == theirs.least and same_axes and mine.sign * theirs.sign:
            return dict(zip(theirs.order, mine.order)), mine.sign * theirs.sign, conj
    return None


class Sharing:
    """The products that have been planned, and those that will be."""

    def __init__(self) -> None:
        self._computed: dict[Signature, list[tuple[Part, Value]]] = defaultdict(list)
        self._foreseen: dict[Signature, list[tuple[Monomial, Part]]] = defaultdict(list)

    def copy(self) -> "Sharing":
        twin = Sharing()
        twin._computed.update({signature: list(parts) for signature, parts in self._computed.items()})
        return twin

    def foresee(self, monomial: Monomial) -> None:
        """Notes the pairs in a product that will be planned."""
        if not monomial.conditions and 2 <= len(monomial.factors) <= _MOST_FACTORS:
            for pair in combinations(range(len(monomial.factors)), 2):
                part = part_of(monomial.factors, pair, monomial.free_indices())
                self._foreseen[_signature(part.factors)].append((monomial, part))

    def is_wanted_elsewhere(self, part: Part, monomial: Monomial) -> bool:
        others = [
            other for owner, other in self._foreseen.get(_signature(part.factors), ()) if owner != monomial
        ]
        return any(_correspondence(other, part) for other in others[:16])

    def record(self, part: Part, value: Value) -> None:
        self._computed[_signature(part.factors)].append((part, value))

    def matches(
        self,
        factors: Sequence[Factor],
        places: Sequence[int],
        kept: Collection[Index],
        axes: dict[Index, Axis],
    ) -> Iterator[tuple[tuple[int, ...], Value]]:
        """Yields the computed products among the factors at `places`, the largest first."""
        for count in range(len(places) if len(places) <= _MOST_FACTORS else 2, 1, -1):
            for chosen in combinations(places, count):
                for known, value in self._computed.get(_signature([factors[place] for place in chosen]), ()):
                    found = _correspondence(known, part_of(factors, chosen, kept))
                    if found is not None:
                        names, sign, conj = found
                        renamed = tuple(axes[names[axis.label]] for axis in value.axes)
                        value = replace(value, axes=renamed).scaled(sign)
                        yield chosen, value.conjugated() if conj else value
                        break
