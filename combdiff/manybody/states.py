"""Solving a theory for a Hamiltonian, and the properties of the solution."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.iterative.convergence import Stopping
from combdiff.iterative.davidson import DEGENERATE
from combdiff.manybody.excited_states import ExcitedState, Spectrum, real_part
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.memory import check_fits
from combdiff.manybody.packing import Excitations
from combdiff.manybody.projections import ProjectedEquations
from combdiff.manybody.sectors import Sector
from combdiff.manybody.solutions import Solution


class State:
    """A solved theory. `tensors`, `amplitudes` and `multipliers` are arguments for the Functions of `theory`.

    Those three are over spin orbitals, and are built when first asked for.
    """

    def __init__(
        self,
        theory: ProjectedEquations,
        hamiltonian: Hamiltonian,
        tolerance: float,
        max_iterations: int,
        guess: Mapping[str, Any] | None = None,
    ) -> None:
        self._rank, stopping = theory.levels[-1], Stopping.checked(tolerance, max_iterations)
        self.hamiltonian, highest = hamiltonian, min(hamiltonian.occupied, hamiltonian.virtual)
        self.theory = theory._variant(highest, np.iscomplexobj(hamiltonian.fock))
        self._solution = Solution(self.theory, hamiltonian, stopping, guess)
        self.correlation_energy: float = real_part(self._solution.energy, "the correlation energy").item()
        self.energy = hamiltonian.reference_energy + self.correlation_energy
        if self.correlation_energy > DEGENERATE:
            message = (
                "the correlation energy is positive, so this solution is not the ground state; "
                "if that is the one you want, start from Hartree-Fock orbitals"
            )
            warnings.warn(message, CombdiffWarning, stacklevel=3)

    @property
    def tensors(self) -> dict[str, Any]:
        """The blocks of the Fock matrix and of ⟨pq||rs⟩."""
        return self.hamiltonian.tensors

    @cached_property
    def amplitudes(self) -> dict[str, Any]:
        """The solution of the amplitude equations: t1[a,i], t2[a,b,i,j], ..."""
        return self._solution.space.right_tensors(self._solution.vector)

    @cached_property
    def multipliers(self) -> dict[str, Any]:
        """The solution of the Λ equations: l1[i,a], l2[i,j,a,b], ..."""
        return self._solution.space.left_tensors(self._solution.multipliers)

    @cached_property
    def spin_adapted_tensors(self) -> dict[str, Any]:
        """The integrals and the amplitudes, as arguments for the Functions of spin-adapted equations."""
        return self._solution.components()

    @cached_property
    def excitations(self) -> Excitations:
        """The excited determinants, between `amplitudes` and vectors."""
        hamiltonian = self.hamiltonian
        return Excitations(hamiltonian.fock, hamiltonian.occupied, [(n, n) for n in self.theory.levels])

    @cached_property
    def _correlation_density(self) -> Any:
        blocks = self._solution.derivatives("f")
        return np.block([[blocks[p + q] for q in "ov"] for p in "ov"])

    @property
    def _reference_density(self) -> Any:
        return np.diag(np.repeat([1.0, 0.0], [self.hamiltonian.occupied, self.hamiltonian.virtual]))

    def density(self) -> Any:
        """⟨p† q⟩ over the correlated spin orbitals, without orbital relaxation. It is not Hermitian."""
        return self._reference_density + self._correlation_density

    def two_particle_density(self) -> Any:
        """⟨p† q† s r⟩ as [p,q,r,s], over the correlated spin orbitals."""
        fock = self.hamiltonian.fock
        check_fits(3 * fock.size * fock.nbytes, f"the two-particle density over {len(fock)} spin orbitals")
        reference, correlation = self._reference_density, self._correlation_density
        spans = {"o": slice(self.hamiltonian.occupied), "v": slice(self.hamiltonian.occupied, None)}
        total = np.einsum("pr,qs->pqrs", reference, reference / 2 + correlation)
        for block, derivative in self._solution.derivatives("v").items():
            copies = (1 + (block[0] == block[1])) * (1 + (block[2] == block[3]))
            total[tuple(spans[space] for space in block)] += derivative / copies
        total = total - total.swapaxes(0, 1)
        return total - total.swapaxes(2, 3)

    def dipole(self) -> Any:
        """The unrelaxed dipole moment, with the nuclei, in atomic units."""
        if self.hamiltonian.position is None:
            raise CombdiffError(
                "a dipole needs the PySCF reference of a molecule; contract `density()` instead"
            )
        electronic = np.tensordot(self.hamiltonian.position, self._correlation_density)
        return self.hamiltonian.reference_dipole - electronic.real

    def eom(self, sector: str, roots: int = 1, *, levels: int | Iterable[int] | None = None) -> Any:
        """The lowest distinct values of E(state) - E(ground state) in a sector, over all spins."""
        return Spectrum(self._solution, sector, Sector.parsed(sector, levels, self._rank), roots).energies

    def excited(
        self, sector: str = "ee", roots: int = 1, *, levels: int | Iterable[int] | None = None
    ) -> list[ExcitedState]:
        """The states whose energies `eom` lists, one for each multiplet, with their vectors and properties."""
        return Spectrum(self._solution, sector, Sector.parsed(sector, levels, self._rank), roots).states()

    def __repr__(self) -> str:
        return f"<combdiff.manybody.State with the correlation energy {self.correlation_energy:.10f}>"
