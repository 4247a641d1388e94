"""Vectors of the distinct elements of antisymmetric amplitudes."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, permutations
from math import comb
from typing import Any

import numpy as np

from combdiff.manybody.diagrams import parity

_NEARLY_DIAGONAL = 1e-3


class _Strings:
    """The rising strings of `length` orbitals out of `orbitals`, and their places in a full tensor."""

    def __init__(self, orbitals: int, length: int) -> None:
        self.shape, self.count = (orbitals,) * length, comb(orbitals, length)
        self.members = np.array(list(combinations(range(orbitals), length)), int).reshape(self.count, length)
        strides = orbitals ** np.arange(length)[::-1]
        self.sources, self.signs = np.zeros(orbitals**length, int), np.zeros(orbitals**length, np.int8)
        for order in permutations(range(length)) if self.count else ():
            places = self.members[:, list(order)] @ strides
            self.sources[places], self.signs[places] = np.arange(self.count), parity(order)

    def spread(self, rows: Any) -> Any:
        return rows[self.sources] * self.signs[:, None]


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
        self._blocks = [(_Strings(len(fock) - occupied, p), _Strings(occupied, h)) for p, h in ranks]
        self._ends = np.cumsum([particles.count * holes.count for particles, holes in self._blocks])
        self.size = int(self._ends[-1])

    @cached_property
    def gaps(self) -> Any:
        """The orbital energies of each determinant's particles, less those of its holes."""
        occupied, virtual = self._energies
        gaps = (virtual[p.members].sum(1)[:, None] - occupied[h.members].sum(1) for p, h in self._blocks)
        return np.concatenate([block.ravel() for block in gaps])

    def pack(self, tensors: Sequence[Any], transposed: bool = False) -> Any:
        parts = []
        for tensor, block in zip(tensors, self._blocks):
            rows, columns = block[::-1] if transposed else block
            where = (*(x[:, None] for x in rows.members.T), *columns.members.T)
            part = np.reshape(
                self._rotated(tensor, len(rows.shape), transposed)[where], (rows.count, columns.count)
            )
            parts.append((part.T if transposed else part).ravel())
        return np.concatenate(parts)

    def unpack(self, vector: Any, transposed: bool = False) -> list[Any]:
        tensors = []
        for part, block in zip(np.split(vector, self._ends[:-1]), self._blocks):
            matrix = part.reshape(block[0].count, block[1].count)
            (rows, columns), matrix = (block[::-1], matrix.T) if transposed else (block, matrix)
            shape = rows.shape + columns.shape
            full = rows.spread(columns.spread(matrix.T).T) if part.size else np.zeros(shape, vector.dtype)
            tensor = self._rotated(full.reshape(shape), len(rows.shape), transposed, back=True)
            tensors.append(np.ascontiguousarray(tensor))
        return tensors

    def _rotated(self, tensor: Any, creators: int, transposed: bool, back: bool = False) -> Any:
        if self._rotations is None:
            return tensor
        upper, lower = self._rotations if transposed else self._rotations[::-1]
        for rotation in [upper.conj()] * creators + [lower] * (tensor.ndim - creators):
            tensor = np.tensordot(tensor, rotation.conj().T if back else rotation, (0, 0))
        return tensor
