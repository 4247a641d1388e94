"""Spin orbitals, and the integrals over them before any normal ordering."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from combdiff.manybody.repulsion import DenseRepulsion


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Spin orbitals. For each: its row in the integrals, its spin, its occupation, and the number users know."""

    rows: Any
    spins: Any
    filled: Any
    numbers: Any

    @classmethod
    def collinear(cls, alpha: Any, beta: Any, restricted: bool) -> Orbitals:
        """From two masks of occupation. Unless `restricted`, the integrals have the β rows after the α rows."""
        numbers = np.repeat(np.arange(len(alpha)), 2)
        spins = np.tile([0, 1], len(alpha))
        rows = numbers if restricted else numbers + len(alpha) * spins
        return cls(rows, spins, np.stack([alpha, beta], 1).ravel(), numbers)

    @classmethod
    def general(cls, filled: Any) -> Orbitals:
        numbers = np.arange(len(filled))
        return cls(numbers, np.zeros_like(numbers), filled, numbers)

    def __getitem__(self, chosen: Any) -> Orbitals:
        return Orbitals(self.rows[chosen], self.spins[chosen], self.filled[chosen], self.numbers[chosen])

    @property
    def is_closed_shell(self) -> bool:
        """Whether both spins have the same orbitals, and fill the same ones."""
        alpha, beta = self[self.spins == 0], self[self.spins == 1]
        return np.array_equal(alpha.rows, beta.rows) and np.array_equal(alpha.filled, beta.filled)

    def same_spin(self, other: Orbitals) -> Any:
        return self.spins[:, None] == other.spins

    def matrix(self, integrals: Any) -> Any:
        return integrals[..., self.rows[:, None], self.rows] * self.same_spin(self)


@dataclass(frozen=True, eq=False)
class Integrals:
    """A Hamiltonian as it was given. `repulsion` is (pq|rs), as an array or as a source of its blocks.

    `position` is ⟨p|r|q⟩, for a molecule. `overlap` is that of the rows, where α and β have their own.
    """

    orbitals: Orbitals
    core: Any
    repulsion: Any
    constant: float = 0.0
    position: Any = None
    nuclear_dipole: Any = None
    overlap: Any = None

    @cached_property
    def source(self) -> DenseRepulsion:
        return (
            self.repulsion if isinstance(self.repulsion, DenseRepulsion) else DenseRepulsion(self.repulsion)
        )

    def direct(self, p: Orbitals, q: Orbitals, r: Orbitals, s: Orbitals) -> Any:
        """The block of ⟨pq|rs⟩."""
        total = np.zeros([len(x.rows) for x in (p, q, r, s)], self.source.array.dtype)
        for spins in product((0, 1), repeat=2):
            places = [np.flatnonzero(x.spins == spin) for x, spin in zip((p, q, r, s), 2 * spins)]
            a, b, c, d = (x.rows[own] for x, own in zip((p, q, r, s), places))
            block = self.source.block(a, c, b, d).transpose(0, 2, 1, 3)
            total[... if block.shape == total.shape else np.ix_(*places)] = block
        return total

    def antisymmetrised(self, p: Orbitals, q: Orbitals, r: Orbitals, s: Orbitals) -> Any:
        """The block of ⟨pq||rs⟩."""
        block = self.direct(p, q, r, s)
        return np.ascontiguousarray(block - (block if r is s else self.direct(p, q, s, r)).swapaxes(2, 3))

    def fock(self) -> Any:
        """The Fock matrix of the determinant, over all spin orbitals."""
        orbitals, filled = self.orbitals, self.orbitals[self.orbitals.filled]
        fock = orbitals.matrix(self.core)
        for spin in (0, 1):
            if not (spin and orbitals.is_closed_shell):
                coulomb, exchange = self.source.coulomb_and_exchange(filled.rows[filled.spins == spin])
            fock = fock + orbitals.matrix(coulomb) - orbitals.matrix(exchange) * (orbitals.spins == spin)
        return fock
