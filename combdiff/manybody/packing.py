"""Vectors of the distinct elements of (anti)symmetric amplitudes."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement, permutations
from math import prod
from typing import Any

import numpy as np

from combdiff.manybody.diagrams import parity

_NEARLY_DIAGONAL = 1e-3


class EquivalentAxes:
    """Axes of a tensor that are antisymmetric, or for bosons symmetric. `members` are their rising subscripts."""

    def __init__(self, axes: Sequence[int], size: int, bosonic: bool = False) -> None:
        self.axes, self.shape, length = axes, (size,) * len(axes), len(axes)
        members = list((combinations_with_replacement if bosonic else combinations)(range(size), length))
        self.count, self.members = len(members), np.array(members, int).reshape(len(members), length)
        strides = size ** np.arange(length)[::-1]
        # For each element of the full tensor: the member that it equals, and the sign.
        self.sources, self.signs = np.zeros(size**length, int), np.zeros(size**length, np.int8)
        for order in permutations(range(length)) if members else ():
            places = self.members[:, list(order)] @ strides
            self.sources[places], self.signs[places] = np.arange(self.count), 1 if bosonic else parity(order)


class Packing:
    """Between tensors, each given by its groups of equivalent axes, and one vector of their distinct elements."""

    def __init__(self, tensors: Sequence[Sequence[EquivalentAxes]]) -> None:
        self._tensors = tensors
        self._ends = np.cumsum([prod(group.count for group in groups) for groups in tensors])
        self.size = int(self._ends[-1])

    def pack(self, tensors: Sequence[Any]) -> Any:
        parts = []
        for tensor, groups in zip(tensors, self._tensors):
            grid = np.ix_(*(np.arange(group.count) for group in groups))
            where = {axis: x[line] for g, line in zip(groups, grid) for axis, x in zip(g.axes, g.members.T)}
            part = np.asarray(tensor)[tuple(where[axis] for axis in sorted(where))]
            parts.append(np.ravel(part))
        return np.concatenate(parts)

    def unpack(self, vector: Any) -> list[Any]:
        tensors = []
        for part, groups in zip(np.split(vector, self._ends[:-1]), self._tensors):
            shape, part = (
                [n for group in groups for n in group.shape],
                part.reshape([g.count for g in groups]),
            )
            for place, group in reversed(list(enumerate(groups))) if part.size else ():
                part = part.take(group.sources, place) * group.signs.reshape(
                    -1, *[1] * (part.ndim - place - 1)
                )
            full = part.reshape(shape) if part.size else np.zeros(shape, vector.dtype)
            tensors.append(
                np.asarray(full.transpose(np.argsort([a for g in groups for a in g.axes])), order="C")
            )
        return tensors


class Excitations:
    """The determinants with each of the given numbers of (particles, holes).

    A tensor has the particles' axes first, or with `transposed` the holes'. A vector is over orbitals in which
    the occupied and virtual blocks of the Fock matrix are diagonal, so that `gaps` preconditions any reference.
    """

    def __init__(self, fock: Any, occupied: int, ranks: Sequence[tuple[int, int]]) -> None:
        self._energies, self._rotations = np.split(fock.diagonal().real, [occupied]), None
        blocks = fock[:occupied, :occupied], fock[occupied:, occupied:]
        if any(abs(block - np.diag(block.diagonal())).max(initial=0) > _NEARLY_DIAGONAL for block in blocks):
            self._energies, self._rotations = map(list, zip(*map(np.linalg.eigh, blocks)))
        self._ranks = ranks
        self._blocks = [
            (EquivalentAxes(range(p), len(fock) - occupied), EquivalentAxes(range(p, p + h), occupied))
            for p, h in ranks
        ]
        self._packing = Packing(self._blocks)
        self.size = self._packing.size

    @cached_property
    def gaps(self) -> Any:
        """The orbital energies of each determinant's particles, less those of its holes."""
        occupied, virtual = self._energies
        gaps = (virtual[p.members].sum(1)[:, None] - occupied[h.members].sum(1) for p, h in self._blocks)
        return np.concatenate([block.ravel() for block in gaps])

    def pack(self, tensors: Sequence[Any], transposed: bool = False) -> Any:
        ordered = (np.moveaxis(x, range(h), range(-h, 0)) for x, (_, h) in zip(tensors, self._ranks))
        pairs = zip(ordered if transposed else tensors, self._ranks)
        return self._packing.pack([self._rotated(x, p, transposed) for x, (p, _) in pairs])

    def unpack(self, vector: Any, transposed: bool = False) -> list[Any]:
        tensors = []
        for tensor, (p, _) in zip(self._packing.unpack(vector), self._ranks):
            tensor = self._rotated(tensor, p, transposed, back=True)
            moved = np.moveaxis(tensor, range(p), range(-p, 0)) if transposed else tensor
            tensors.append(np.ascontiguousarray(moved))
        return tensors

    def _rotated(self, tensor: Any, particles: int, annihilated: bool, back: bool = False) -> Any:
        if self._rotations is None:
            return tensor
        occupied, virtual = self._rotations
        for rotation in [virtual.conj()] * particles + [occupied] * (tensor.ndim - particles):
            rotation = rotation.conj() if annihilated else rotation
            tensor = np.tensordot(tensor, rotation.conj().T if back else rotation, (0, 0))
        return tensor
