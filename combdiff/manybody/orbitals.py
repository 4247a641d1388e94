"""Spin orbitals, and the integrals over them before any normal ordering."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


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

    def same_spin(self, other: Orbitals) -> Any:
        return self.spins[:, None] == other.spins

    def matrix(self, integrals: Any) -> Any:
        return integrals[..., self.rows[:, None], self.rows] * self.same_spin(self)


@dataclass(frozen=True, eq=False)
class Integrals:
    """A Hamiltonian as it was given. `repulsion` is (pq|rs). `position` is ⟨p|r|q⟩, for a molecule."""

    orbitals: Orbitals
    core: Any
    repulsion: Any
    constant: float = 0.0
    position: Any = None
    nuclear_dipole: Any = None

    def antisymmetrised(self, p: Orbitals, q: Orbitals, r: Orbitals, s: Orbitals) -> Any:
        """⟨pq||rs⟩."""

        def direct(r: Orbitals, s: Orbitals) -> Any:
            block = self.repulsion.transpose(0, 2, 1, 3)[np.ix_(p.rows, q.rows, r.rows, s.rows)]
            block *= p.same_spin(r)[:, None, :, None]
            block *= q.same_spin(s)[None, :, None, :]
            return block

        block = direct(r, s)
        return np.ascontiguousarray(block - (block if r is s else direct(s, r)).swapaxes(2, 3))

    def fock(self) -> Any:
        orbitals, filled = self.orbitals, self.orbitals[self.orbitals.filled]
        coulomb = orbitals.matrix(self.repulsion[:, :, filled.rows, filled.rows].sum(-1))
        fock = orbitals.matrix(self.core) + coulomb
        for spin in (0, 1):
            rows = filled.rows[filled.spins == spin]
            fock -= orbitals.matrix(self.repulsion[:, rows, rows, :].sum(1)) * (orbitals.spins == spin)
        return fock
