"""Excitation operators of one spin as vectors, over orthonormal combinations of determinants.

Over spatial orbitals a tensor has more elements than there are states, and from triples on some combinations
of them stand for no state at all. The coordinates here have neither fault.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from itertools import chain, combinations, groupby, permutations, product
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.manybody.diagrams import parity
from combdiff.manybody.formulas import BlockTensor
from combdiff.manybody.memory import check_fits
from combdiff.manybody.spin.orbital_sets import OrbitalSets

# A kernel has about so many arrays as large as the amplitudes in use at once.
DENSE_COPIES = 10

Spins = tuple[tuple[tuple[int | None, ...], int], ...]


class _Family:
    """The configurations of a component in which each set of equivalent axes repeats its orbitals in one pattern.

    A pattern such as (0, 1, 1) has the place of each axis's orbital among the distinct ones. Each order of the
    patterns is an element of the tensor, and `packing` takes those to a configuration's coordinates.
    """

    def __init__(
        self, patterns: Sequence[tuple[int, ...]], sizes: Sequence[int], spins: Spins, order: int
    ) -> None:
        self.patterns, self.sizes = patterns, sizes
        self.packing, self.unpacking = _coordinates(tuple(patterns), spins, order)
        self.count = prod(comb(size, pattern[-1] + 1) for pattern, size in zip(patterns, sizes))
        self.size = self.count * len(self.packing)
        self._places: dict[tuple[int, ...], Any] = {}

    @cached_property
    def members(self) -> list[Any]:
        """For each set of axes, the distinct orbitals that it can have, as rows."""
        choices = (combinations(range(size), x[-1] + 1) for x, size in zip(self.patterns, self.sizes))
        return [
            np.fromiter(chain(*x), np.intp).reshape(-1, y[-1] + 1) for x, y in zip(choices, self.patterns)
        ]

    def places(self, strides: tuple[int, ...]) -> Any:
        """Where the elements lie in memory, by their order and their configuration."""
        if strides not in self._places:
            total, start = np.zeros((1, 1), np.intp), 0
            for pattern, members in reversed(list(zip(self.patterns, self.members))):
                start += len(pattern)
                own = (members[:, _orders(pattern)] @ strides[len(strides) - start :][: len(pattern)]).T
                total = (own[:, None, None, :] + total[None, :, :, None]).reshape(len(own) * len(total), -1)
            self._places[strides] = total
        return self._places[strides]


def _orders(pattern: tuple[int, ...]) -> list[tuple[int, ...]]:
    return sorted(set(permutations(pattern)))


@lru_cache(maxsize=1 << 10)
def _coordinates(patterns: tuple[tuple[int, ...], ...], spins: Spins, order: int) -> tuple[Any, Any]:
    """The matrices from the elements of a configuration to its coordinates, and back to the least elements."""
    total: Any = 0
    for assignment, sign in spins:
        rest = iter(assignment)
        parts = [_determinants(pattern, tuple(next(rest) or 0 for _ in pattern)) for pattern in patterns]
        total = total + sign / order * reduce(np.kron, parts)
    total = total[total.any(1)]
    _, weights, rows = np.linalg.svd(total, full_matrices=False)
    rows, weights = rows[weights > 1e-10], weights[weights > 1e-10, None]
    rows *= np.sign([row[abs(row) > 1e-10][0] for row in rows]).reshape(-1, 1)
    return weights * rows, (rows / weights).T


@lru_cache(maxsize=1 << 10)
def _determinants(pattern: tuple[int, ...], spins: tuple[int, ...]) -> Any:
    """The sign with which each order of the orbitals, with these spins, makes each set of spin orbitals."""
    orders = _orders(pattern)
    matrix = np.zeros((2 ** len(pattern), len(orders)))
    for column, orbitals in enumerate(orders):
        own = list(zip(orbitals, spins))
        if len(set(own)) == len(own):
            matrix[sum(spin << n for n, (_, spin) in enumerate(sorted(own))), column] = parity(own)
    return matrix


def _patterns(length: int, may_repeat: bool) -> list[tuple[int, ...]]:
    steps = [
        x for x in product((1, 0) if may_repeat else (1,), repeat=length - 1) if (0, 0) not in zip(x, x[1:])
    ]
    return [tuple(np.cumsum((0, *x)).tolist()) for x in steps]


class Configuration(NamedTuple):
    """The orbitals that electrons leave and enter, each as (number, spin or None), and a vector's part there."""

    holes: list[tuple[int, int | None]]
    particles: list[tuple[int, int | None]]
    amplitude: float


class Configurations:
    """The space of the excitation operators `tensors` of one spin. Their components are given by name.

    A vector is over orbitals in which the occupied and the virtual block of the Fock matrix are diagonal, so
    that `gaps` preconditions any orbitals.
    """

    def __init__(self, sets: OrbitalSets, tensors: Sequence[BlockTensor], spin: int) -> None:
        self.sets, self.tensors, self.spin = sets, tensors, spin
        self.components = {x: sets.scheme.components(x, spin) for x in tensors}
        # The number of elements of all components.
        self.dense_size = sum(prod(sets.shape(x)) for x in chain(*self.components.values()))
        check_fits(
            DENSE_COPIES * self.dense_size * sets.dtype.itemsize, f"the amplitudes `{tensors[-1].name}`"
        )
        self._families = {x: self._families_of(x) for x in chain(*self.components.values())}
        self._semicanonical = {slot: sets.semicanonical(slot) for x in self._families for slot in x.slots}
        self.size = sum(family.size for family in chain(*self._families.values()))

    def _families_of(self, component: BlockTensor) -> list[_Family]:
        runs = [(len(self.sets.members(slot)), len(list(run))) for slot, run in groupby(component.slots)]
        choices = [
            [x for x in _patterns(length, self.sets.is_closed) if x[-1] < size] for size, length in runs
        ]
        spins, sizes = tuple(self.sets.scheme.assignments(component)), [size for size, _ in runs]
        families = (_Family(patterns, sizes, spins, component.group_order) for patterns in product(*choices))
        return [family for family in families if family.size]

    @cached_property
    def gaps(self) -> Any:
        """The orbital energies of each configuration's particles, less those of its holes."""
        parts = [np.zeros(0)]
        for component, families in self._families.items():
            for family in families:
                own = zip(dict.fromkeys(component.slots), family.members, family.patterns)
                sums = [
                    (1 if x.creates else -1) * self._semicanonical[x][0][members[:, pattern]].sum(1)
                    for x, members, pattern in own
                ]
                parts += [reduce(np.add.outer, sums[::-1]).ravel()] * len(family.packing)
        return np.concatenate(parts)

    def pack(self, values: Mapping[BlockTensor, Any], *, dual: bool = False, rotate: bool = True) -> Any:
        """The vector of some components, under any names. With `dual` it is the transpose of `unpack` instead."""
        given = {x.slots: array for x, array in values.items()}
        vector = np.zeros(self.size, self.sets.dtype)
        for component, parts in self._parts(vector).items():
            if component.slots in given and parts:
                array = (
                    self._rotated(given[component.slots], component, False)
                    if rotate
                    else given[component.slots]
                )
                flat, strides = _in_memory(array)
                for family, part in parts:
                    matrix = family.unpacking.T if dual else family.packing
                    np.matmul(matrix, flat.take(family.places(strides), mode="clip"), out=part)
        return vector

    def unpack(self, vector: Any, letter: str = "") -> dict[BlockTensor, Any]:
        """The components of a vector, with another first `letter` to their names if one is given."""
        values = {}
        for component, parts in self._parts(vector).items():
            shape, count = self.sets.shape(component), sum(slot.creates for slot in component.slots)
            # With the virtual axes last in memory, the inner loops are long.
            array = np.zeros(shape[count:] + shape[:count], vector.dtype)
            array = np.moveaxis(array, range(-count, 0), range(count))
            flat, strides = _in_memory(array)
            for family, part in parts:
                flat[family.places(strides)] = family.unpacking @ part
            name, symbol = (letter + x[len(letter) :] for x in (component.name, component.symbol))
            values[replace(component, name=name, symbol=symbol)] = self._rotated(array, component, True)
        return values

    def _parts(self, vector: Any) -> dict[BlockTensor, list[tuple[_Family, Any]]]:
        parts: dict[BlockTensor, list[tuple[_Family, Any]]] = {x: [] for x in self._families}
        for component, families in self._families.items():
            for family in families:
                parts[component].append((family, vector[: family.size].reshape(-1, family.count)))
                vector = vector[family.size :]
        return parts

    def _rotated(self, array: Any, component: BlockTensor, back: bool) -> Any:
        for axis, slot in enumerate(component.slots):
            if (rotation := self._semicanonical[slot][1]) is not None:
                rotation = (rotation.conj() if slot.creates else rotation).astype(array.dtype)
                array = np.moveaxis(
                    np.tensordot(array, rotation.conj().T if back else rotation, (axis, 0)), -1, axis
                )
        return array

    def right_tensors(self, vector: Any) -> dict[str, Any]:
        """The tensors of a vector over spin orbitals, by name."""
        values = self.unpack(vector)
        return {x.name: self.sets.over_spin_orbitals(x, values, self.spin) for x in self.tensors}

    def left_tensors(self, vector: Any) -> dict[str, Any]:
        """The tensors l1, l2, ... of the vector's adjoint over spin orbitals, with the holes' axes first."""
        adjoints = {}
        for tensor, array in zip(self.tensors, self.right_tensors(vector).values()):
            count = sum(slot.creates for slot in tensor.slots)
            adjoints[f"l{tensor.name[1:]}"] = np.moveaxis(array.conj(), range(count), range(-count, 0)).copy()
        return adjoints

    def projection(self, arrays: Mapping[str, Any]) -> Any:
        """The vector nearest to some of the tensors, which are over spin orbitals."""
        own = {
            y: self.sets.overlaps(y, arrays[x.name])
            for x, ys in self.components.items()
            if x.name in arrays
            for y in ys
        }
        return self.pack(own, dual=True)

    def leading(self, vector: Any, count: int) -> list[Configuration]:
        """The configurations of the given orbitals that have the largest parts of a vector, by their norms."""
        found: list[Configuration] = []
        for component, parts in self._parts(self.pack(self.unpack(vector), rotate=False)).items():
            for family, part in parts:
                norms = np.linalg.norm(part, axis=0)
                for place in np.argsort(-norms)[:count]:
                    rows = np.unravel_index(place, [len(x) for x in family.members[::-1]])[::-1]
                    sides: tuple[list[tuple[int, int | None]], ...] = ([], [])
                    for slot, members, pattern, row in zip(
                        dict.fromkeys(component.slots), family.members, family.patterns, rows
                    ):
                        numbers = self.sets.orbitals(slot).numbers[members[row, pattern]]
                        sides[slot.creates].extend((number, slot.spin) for number in numbers.tolist())
                    sign = -1 if len(part) == 1 and part[0, place].real < 0 else 1
                    found.append(Configuration(sides[0], sides[1], sign * float(norms[place])))
        return sorted(found, key=lambda x: -abs(x.amplitude))[:count]


def _in_memory(array: Any) -> tuple[Any, tuple[int, ...]]:
    """The elements in the order of memory, and the step along each axis there. A transposed array is not copied."""
    order = np.argsort([-stride for stride in array.strides], kind="stable")
    moved = array.transpose(order)
    return moved.reshape(-1), tuple(prod(moved.shape[n + 1 :]) for n in np.argsort(order))
