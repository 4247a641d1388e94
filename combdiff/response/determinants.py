"""A mean-field state with its integrals, and the rotations that mix its occupied and virtual orbitals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from combdiff.response.evaluator import Numbers
from combdiff.response.quadrature import FunctionalOnGrid


@dataclass(frozen=True)
class Determinant:
    """A determinant with `occupancy` electrons in each of the first `occupied` orbitals, and its integrals.

    Of a closed shell the theory sees one spin: D is the projector on those orbitals, and energies are divided
    by `occupancy`. An unrestricted one has each basis function twice, for α and then for β, and `is_beta` tells
    each orbital's spin. A field F adds F·`dipoles` to the Hamiltonian, and -F·`nuclear_dipole` to the energy.
    """

    hamiltonian: Numbers
    overlap: Numbers
    dipoles: Numbers
    nuclear_dipole: Numbers
    nuclear_energy: float
    two_electron: Callable[[Numbers], Numbers]
    orbitals: Numbers
    occupied: int
    occupancy: int
    grid: FunctionalOnGrid | None = None
    is_beta: Numbers | None = None

    @property
    def spins(self) -> int:
        return 1 if self.is_beta is None else 2

    @property
    def density(self) -> Numbers:
        filled = self.orbitals[:, : self.occupied]
        projector: Numbers = filled @ filled.conj().T
        return projector


class Rotations:
    """The matrices that mix occupied and virtual orbitals of one spin, as rows: excitations, then their reverses.

    The orbitals are made canonical, so that `gaps` is all of a response equation but its interaction.
    """

    def __init__(self, determinant: Determinant, fock: Numbers) -> None:
        self.orbitals = orbitals = determinant.orbitals.astype(np.result_type(determinant.orbitals, fock))
        filled = np.arange(orbitals.shape[1]) < determinant.occupied
        spin = np.zeros_like(filled) if determinant.is_beta is None else determinant.is_beta
        energies, kinds = np.zeros(len(filled)), filled + 2 * spin
        for alike in (kinds == kind for kind in np.unique(kinds)):
            energies[alike], mixtures = np.linalg.eigh(
                orbitals[:, alike].conj().T @ fock @ orbitals[:, alike]
            )
            orbitals[:, alike] = orbitals[:, alike] @ mixtures
        virtual, occupied = np.nonzero(~filled[:, None] & filled & (spin[:, None] == spin))
        self._rows, self._columns = np.append(virtual, occupied), np.append(occupied, virtual)
        # With these signs the equations are Hermitian.
        self.signs = np.repeat([1, -1], len(virtual))
        self.gaps = np.tile(energies[virtual] - energies[occupied], 2)

    def densities(self, rows: Numbers) -> Numbers:
        """The change in the density matrix that each row stands for."""
        size = self.orbitals.shape[1]
        blocks = np.zeros((len(rows), size, size), rows.dtype)
        blocks[:, self._rows, self._columns] = rows
        matrices: Numbers = self.orbitals @ blocks @ self.orbitals.conj().T
        return matrices

    def equations(self, matrices: Numbers) -> Numbers:
        """The elements of each side of a response equation that fix the rotations."""
        blocks = self.orbitals.conj().T @ matrices @ self.orbitals
        rows: Numbers = self.signs * blocks[:, self._rows, self._columns]
        return rows
