"""Spatial orbitals that both spins share, where spin runs along the lines of a diagram.

A tensor is a sum over the ways to pair its creators with its annihilators, of a spatial tensor times a delta
of spins for each pair. Spin S leaves 2S legs unpaired, as α creators or β annihilators. Legs of one kind that
are still in excess pair up as αβ - βα. In a product the pairs join into paths, and a closed one counts twice.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, combinations, permutations, product
from math import prod
from typing import TypeAlias

from combdiff.errors import CombdiffError
from combdiff.ir.definition import unused_name
from combdiff.manybody.diagrams import parity
from combdiff.manybody.formulas import BlockTensor, Occurrence, ProductTerm, Slot, numbered
from combdiff.manybody.spaces import Label, Space
from combdiff.manybody.spin.adaptation import SpinScheme

Pairing: TypeAlias = tuple[tuple[int, int], ...]
Layout: TypeAlias = tuple[tuple[Slot, ...], Pairing]


class ClosedShell(SpinScheme):
    """The spin of a tensor is its S, with M_S = S. A component's nth creator and nth annihilator are a pair."""

    def sectors(self, legs: int) -> Sequence[int]:
        return range(legs % 2, legs + 1, 2)

    def components(self, tensor: BlockTensor, spin: int) -> list[BlockTensor]:
        return list(_components(tensor, spin, tuple(self.spaces)).values())

    def assignments(self, component: BlockTensor) -> Iterator[tuple[tuple[int | None, ...], int]]:
        slots = component.slots
        for chosen in product((0, 1), repeat=len(component.pairs)):
            spins, sign = [int(not slot.creates) for slot in slots], 1
            for (a, b), spin in zip(component.pairs, chosen):
                is_singlet = slots[a].creates == slots[b].creates
                spins[a], spins[b], sign = spin, spin ^ is_singlet, sign * (-1) ** (spin * is_singlet)
            yield tuple(spins), sign

    def spin_of(self, factors: Sequence[Occurrence], spins: Sequence[int]) -> int:
        carriers = [x.tensor.name for x, spin in zip(factors, spins) if spin or _excess(x.tensor.slots)]
        if len(carriers) > 1:
            raise CombdiffError(
                f"`{carriers[0]}` and `{carriers[1]}` are in one term, and each has a spin or changes the number "
                'of electrons; a closed shell allows one such tensor in a term, and "open" any number'
            )
        return sum(spins)

    def parts(
        self, result: BlockTensor, term: ProductTerm, spins: Sequence[int]
    ) -> Iterator[tuple[BlockTensor, ProductTerm]]:
        factors, spaces = term.factors, tuple(self.spaces)
        named = [
            _components(x, spin, spaces)
            for x, spin in zip([result, *(x.tensor for x in factors)], [sum(spins), *spins])
        ]
        names = [(x.tensor.name, x.conj) for x in factors]
        alike = [[n for n, other in enumerate(names) if other == name] for name in dict.fromkeys(names)]
        orders = [list(chain(*choice)) for choice in product(*map(permutations, alike))]
        for pairings in product(*(_pairings(x.tensor.slots, spin) for x, spin in zip(factors, spins))):
            # Equal factors are tried in every order, so that equal terms get one form.
            forms = [
                _traced(result, [factors[n] for n in order], [pairings[n] for n in order]) for order in orders
            ]
            if forms[0] is not None:
                layouts, labels, scale = min(filter(None, forms), key=lambda form: form[:2])
                head, *own = (named[n + 1][layout] for n, layout in zip([-1, *orders[0]], layouts))
                parts = (Occurrence(x, at, factors[n].conj) for x, at, n in zip(own, labels, orders[0]))
                yield head, ProductTerm(scale * term.coefficient, tuple(parts))


def _excess(slots: Sequence[Slot]) -> int:
    return sum(1 if slot.creates else -1 for slot in slots if not slot.bosonic)


@lru_cache(maxsize=1 << 10)
def _pairings(slots: tuple[Slot, ...], spin: int) -> list[Pairing]:
    """Every way to pair the axes that leaves `spin` of them over."""
    sides = (
        [n for n, x in enumerate(slots) if x.creates == side and not x.bosonic] for side in (True, False)
    )
    few, many = sorted(sides, key=len)
    deltas = min(len(few), (len(few) + len(many) - spin) // 2)
    singlets, odd = divmod(len(few) + len(many) - spin - 2 * deltas, 2)

    def among(axes: list[int], count: int) -> Iterator[Pairing]:
        if not count:
            yield ()
            return
        for a, b in combinations(axes, 2):
            yield from (((a, b), *more) for more in among([n for n in axes if a < n != b], count - 1))

    return [
        (*zip(first, second), *more)
        for first in (combinations(few, deltas) if deltas >= 0 and not odd else ())
        for second in permutations(many, deltas)
        for more in among([axis for axis in many if axis not in second], singlets)
    ]


def _arranged(slots: Sequence[Slot], pairing: Pairing, ranks: Sequence[int]) -> tuple[Layout, list[int], int]:
    """The layout of the component that a pairing belongs to, the order of its axes, and the sign of that order."""
    keys = [(slot.group, rank) for slot, rank in zip(slots, ranks)]
    columns, singlets, sign = [], [], 1
    for a, b in pairing:
        if slots[a].creates != slots[b].creates:
            columns.append((a, b) if slots[a].creates else (b, a))
        else:
            singlets.append((a, b) if keys[a] < keys[b] else (b, a))
            sign *= 1 if keys[a] < keys[b] else -1
    for pairs in (columns, singlets):
        pairs.sort(key=lambda pair: (slots[pair[0]].group, slots[pair[1]].group, ranks[pair[0]]))
    paired = list(chain(*columns, *singlets))
    order = paired + sorted(set(range(len(slots))).difference(paired), key=keys.__getitem__)
    order.sort(key=lambda axis: not slots[axis].creates)
    layout = (
        tuple([slots[n] for n in order]),
        tuple([(order.index(a), order.index(b)) for a, b in columns + singlets]),
    )
    return layout, order, sign * parity([axis for axis in order if not slots[axis].bosonic])


@lru_cache(maxsize=1 << 10)
def _components(tensor: BlockTensor, spin: int, spaces: tuple[Space, ...]) -> dict[Layout, BlockTensor]:
    """The components by their layouts. One whose spaces come in another order is named after that, as v_ovvo is."""

    def spelled(slots: Sequence[Slot]) -> str:
        return "_" + "".join(spaces[slot.space].name for slot in slots)

    ranks, own = range(len(tensor.slots)), spelled(tensor.slots)
    found: dict[Layout, BlockTensor] = {}
    for layout in sorted({_arranged(tensor.slots, x, ranks)[0] for x in _pairings(tensor.slots, spin)}):
        name = (
            tensor.name if spelled(layout[0]) == own else tensor.name.removesuffix(own) + spelled(layout[0])
        )
        name = unused_name(name, [component.name for component in found.values()])
        found[layout] = BlockTensor(name, tensor.symbol, *layout)
    return found


def _traced(
    result: BlockTensor, factors: Sequence[Occurrence], pairings: Sequence[Pairing]
) -> tuple[list[Layout], list[tuple[Label, ...]], int] | None:
    """A product with its spins summed: the layouts of the result and the factors, their indices, and a weight.

    It is None if a path joins an α to a β.
    """
    paths = _Paths(result, factors, pairings)
    visited: dict[Label, None] = {}
    own, weight = [], 1
    for is_inner, _, labels, sign in sorted(paths.walk(a, n) for a in paths.owners for n in paths.owners[a]):
        if labels[0] in visited:
            continue
        visited |= dict.fromkeys(labels)
        if is_inner and (len(labels) == 1 or labels[-1] != labels[0]):
            return None
        weight *= 1 + is_inner
        if len(labels) > 1 and labels[-1] in paths.free:
            first, last = paths.free[labels[0]], paths.free[labels[-1]]
            own.append((first, last) if sign > 0 else (last, first))
    visited |= dict.fromkeys(chain(*(factor.labels for factor in factors)))
    tensors = [Occurrence(result, result.labels), *factors]
    return _named(tensors, [tuple(own), *pairings], list(visited), weight)


class _Paths:
    """The paths of spin through a product whose factors are paired in one way."""

    def __init__(
        self, result: BlockTensor, factors: Sequence[Occurrence], pairings: Sequence[Pairing]
    ) -> None:
        self.free = {label: axis for axis, label in enumerate(result.labels)}
        self._groups = {label: slot.group for label, slot in zip(result.labels, result.slots)}
        self.owners: dict[Label, list[int]] = {}
        # Within a factor: where an index leads, the groups that it passes, and -1 if that is against a singlet.
        self._steps: dict[tuple[int, Label], tuple[Label, tuple[int, ...], int]] = {}
        for place, ((tensor, labels, _), pairing) in enumerate(zip(factors, pairings)):
            for label, slot in zip(labels, tensor.slots):
                if not slot.bosonic:
                    self.owners.setdefault(label, []).append(place)
            for a, b in pairing:
                x, y = tensor.slots[a], tensor.slots[b]
                sign = -1 if x.creates == y.creates else 1
                self._steps[place, labels[a]] = labels[b], (place, x.group, y.group), 1
                self._steps[place, labels[b]] = labels[a], (place, y.group, x.group), sign

    def walk(self, start: Label, place: int) -> tuple[bool, list[tuple[int, ...]], list[Label], int]:
        """The path from an index into a factor: whether that is summed, its course, its indices, and its sign."""
        course: list[tuple[int, ...]] = [(self._groups.get(start, -1),)]
        labels, sign = [start], 1
        while (step := self._steps.get((place, labels[-1]))) is not None:
            labels.append(step[0])
            course.append(step[1])
            sign *= step[2]
            if step[0] in self.free or step[0] == start:
                break
            place = sum(self.owners[step[0]]) - place
        return start not in self.free, [*course, (self._groups.get(labels[-1], -1), place)], labels, sign


def _named(
    tensors: Sequence[Occurrence],
    pairings: Sequence[Pairing],
    visited: list[Label],
    weight: int,
) -> tuple[list[Layout], list[tuple[Label, ...]], int]:
    """Arranges the result and the factors, and numbers their indices. The first factor sets the order."""

    def arranged(place: int, ranks: Mapping[Label, int]) -> tuple[Layout, list[Label], int]:
        tensor, labels, _ = tensors[place]
        layout, order, sign = _arranged(tensor.slots, pairings[place], [ranks[label] for label in labels])
        return layout, [labels[axis] for axis in order], sign

    for place in range(1, min(len(tensors), 2)):
        visited = list(dict.fromkeys(arranged(place, {a: n for n, a in enumerate(visited)})[1] + visited))
    ranks = {label: n for n, label in enumerate(visited)}
    layouts, labels, signs = zip(*(arranged(place, ranks) for place in range(len(tensors))))
    order = dict.fromkeys(chain(*labels))
    names = dict(zip(order, numbered(label.space for label in order)))
    return list(layouts), [tuple([names[a] for a in own]) for own in labels[1:]], weight * prod(signs)
