"""Blocks of the repulsion integrals (pq|rs), from a whole array or from packed integrals over atomic orbitals."""

from functools import cached_property
from typing import Any

import numpy as np

from combdiff.errors import optional

# The elements that are transformed at once, so that they stay in the cache.
_STRIP = 1 << 17


def pair_numbers(first: Any, second: Any) -> Any:
    """The place of each pair of numbers in a lower triangle, as a matrix."""
    high, low = np.maximum.outer(first, second), np.minimum.outer(first, second)
    return high * (high + 1) // 2 + low


class DenseRepulsion:
    """Integrals that were given as one array."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.work_size = 0

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether ⟨pq|rs⟩ is the conjugate of ⟨rs|pq⟩, as it is unless the Hamiltonian is transcorrelated."""
        pairs = zip(self.array, self.array.transpose(1, 0, 3, 2))
        return all(abs(own - mirrored.conj()).max() <= 1e-13 * abs(own).max() for own, mirrored in pairs)

    def block(self, p: Any, q: Any, r: Any, s: Any) -> Any:
        """The integrals over four lists of orbitals."""
        return self.array[np.ix_(p, q, r, s)]

    def coulomb_and_exchange(self, filled: Any) -> tuple[Any, Any]:
        """The sums of (pq|ii) and of (pi|iq) over these orbitals i."""
        return self.array[:, :, filled, filled].sum(-1), self.array[:, filled, filled, :].sum(1)

    def release(self) -> None:
        """Frees the `work_size` numbers that `block` keeps between calls."""


class AtomicRepulsion(DenseRepulsion):
    """Real integrals with PySCF's eightfold packing, and one matrix of orbitals or one for each spin."""

    is_hermitian = True

    def __init__(self, array: Any, orbitals: list[Any]) -> None:
        self.array, self.orbitals = array, orbitals
        self.work_size = 2 * array.size * (2 * len(orbitals) - 1)
        self._transformed: dict[tuple[int, int], Any] = {}

    def block(self, p: Any, q: Any, r: Any, s: Any) -> Any:
        if not min(map(len, (p, q, r, s))):
            return np.zeros(tuple(map(len, (p, q, r, s))))
        count = self.orbitals[0].shape[1]
        spins = p[0] // count, r[0] // count
        # Whole rows are read, so they are those of the side with fewer pairs.
        if spins[0] > spins[1] or (spins[0] == spins[1] and len(p) * len(q) > len(r) * len(s)):
            return self.block(r, s, p, q).transpose(2, 3, 0, 1)
        if spins not in self._transformed:
            self._transformed[spins] = self._transform(*(self.orbitals[spin] for spin in spins))
        rows, columns = pair_numbers(p % count, q % count), pair_numbers(r % count, s % count)
        block = np.empty(rows.shape + columns.shape)
        for own, part in zip(rows, block):
            self._transformed[spins].take(own, 0).take(columns, 1, part, "clip")
        return block

    def _transform(self, first: Any, second: Any) -> Any:
        """The matrix over pairs of each set of orbitals, made in place."""
        lib, size = optional("pyscf.lib", "chemistry"), len(first)
        matrix = lib.unpack_tril(self.array)
        pairs, height = first.shape[1] * (first.shape[1] + 1) // 2, max(_STRIP // size**2, 16)
        for rows, orbitals in ((matrix, second), (matrix.T[:pairs], first)):
            for start in range(0, len(rows), height):
                strip = rows[start : start + height]
                half = lib.unpack_tril(np.ascontiguousarray(strip)).reshape(-1, size) @ orbitals
                strip[:, :pairs] = lib.pack_tril(orbitals.T @ half.reshape(len(strip), size, -1))
        return matrix

    def coulomb_and_exchange(self, filled: Any) -> tuple[Any, Any]:
        orbitals = np.hstack(self.orbitals)
        density = orbitals[:, filled] @ orbitals[:, filled].T
        coulomb, exchange = optional("pyscf.scf.hf", "chemistry").dot_eri_dm(self.array, density, hermi=1)
        return orbitals.T @ coulomb @ orbitals, orbitals.T @ exchange @ orbitals

    def release(self) -> None:
        self._transformed.clear()
