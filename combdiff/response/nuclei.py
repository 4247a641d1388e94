"""Derivatives in the positions of the nuclei: response functions of a perturbation with which the basis moves."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.resources import files
from itertools import combinations_with_replacement, permutations
from typing import Any

import numpy as np

from combdiff import integrals
from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.integrals.matrices import coulomb_and_exchange
from combdiff.program import loads
from combdiff.progress import Progress
from combdiff.response.evaluator import Numbers
from combdiff.response.mean_field import MeanFieldResponse
from combdiff.response.molecules import check_stationary, determinant_of
from combdiff.response.operators import perturbation
from combdiff.response.properties import with_outgoing
from combdiff.response.spins import for_each_spin, mean_field
from combdiff.response.symbols import Symbol

# Its components are x, y and z of each atom in turn. Its name sorts before those of the fields.
_MOVE = perturbation("R")


def nuclear_gradient(reference: Any) -> Numbers:
    """The derivative of a converged RHF or UHF energy in each atom's position: atoms x 3, in hartree per bohr."""
    return _MovingNuclei(reference, []).derivative(1, [])


def nuclear_hessian(reference: Any) -> Numbers:
    """The second derivative of a converged RHF or UHF energy: atoms x 3 x atoms x 3, in hartree per bohr²."""
    return _MovingNuclei(reference, []).derivative(2, [])


def polarizability_gradient(reference: Any, *frequencies: complex) -> Numbers:
    """The derivative of `polarizability` in each atom's position, with atoms x 3 as its first axes.

    `reference` is a converged RHF or UHF. With no frequency this is the derivative of the dipole moment, which
    gives infrared intensities. With one it is that of α, which gives Raman intensities.
    """
    every = with_outgoing(frequencies)
    return -_MovingNuclei(reference, every).derivative(1, every)


class _MovingNuclei(MeanFieldResponse):
    """Supplies the derivatives of the integrals too."""

    def __init__(self, reference: Any, frequencies: Sequence[complex]) -> None:
        name = type(reference).__name__
        if (
            not hasattr(reference, "mo_occ")
            or hasattr(reference, "xc")
            or getattr(reference, "with_df", None)
        ):
            raise CombdiffError(
                f"nuclear derivatives need an RHF or UHF reference with exact integrals; {name} is unsupported"
            )
        super().__init__(determinant_of(reference), frequencies, [_MOVE])
        self.molecule = reference.mol
        self.components[_MOVE] = 3 * self.molecule.natm
        check_stationary(reference, self)
        self._check_integrals(name)

    def derivative(self, order: int, frequencies: Sequence[complex]) -> Numbers:
        """The quasi-energy's derivative of this order in the positions, and in a field of each frequency."""
        axes = [*[_MOVE] * order, *(self.at_frequency[frequency] for frequency in frequencies)]
        # With k = 0 no density is needed for the first perturbation, which has the most components.
        values = self.evaluation(self.theory.response_function(*axes, k=0), axes)
        return self.determinant.occupancy * values.reshape(
            *[self.molecule.natm, 3] * order, *values.shape[order:]
        )

    def value(self, symbol: Symbol) -> Numbers:
        order, system = symbol.perturbations.count(_MOVE), self.determinant
        if not order or symbol.name == "D":
            return super().value(symbol)
        has_field = len(symbol.perturbations) > order
        if symbol.name == "h_nuc":
            function = _nuclear_derivative("dipole" if has_field else "repulsion", order)
            values = function(self.molecule.atom_coords(), self.molecule.atom_charges().astype(float))
            values = values.reshape(*[3] * has_field, *[self.components[_MOVE]] * order) / system.occupancy
            return np.asarray(-np.moveaxis(values, 0, -1) if has_field else values)

        def matrices(*atoms: int) -> Numbers:
            if has_field:
                return integrals.derivative(self.molecule, "dipole", *atoms, origin=(0, 0, 0))
            kinds = ["overlap"] if symbol.name == "S" else ["kinetic", "nuclear"]
            return np.asarray(sum(integrals.derivative(self.molecule, kind, *atoms) for kind in kinds))

        return for_each_spin(self._for_all_atoms(matrices, order, not has_field), system.spins)

    def two_electron(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        if not symbol.perturbations:
            return super().two_electron(symbol, matrices)
        return self._for_all_atoms(partial(self._mean_field, matrices), len(symbol.perturbations), True)

    def _mean_field(self, matrices: Numbers, *atoms: int) -> Numbers:
        contracted = partial(coulomb_and_exchange, self.molecule, atoms=atoms)
        return mean_field(contracted, matrices, self.determinant.spins)

    def _for_all_atoms(self, derivative: Callable[..., Numbers], order: int, is_invariant: bool) -> Numbers:
        """A derivative with one axis of all components for each order, from its block for each choice of atoms.

        Where moving all atoms together changes nothing, the atom with the most functions follows from the others.
        """
        count = self.molecule.natm
        largest = (
            int(np.diff(self.molecule.aoslice_by_atom()[:, 2:]).argmax())
            if is_invariant and count > 1
            else None
        )
        choices = list(combinations_with_replacement([n for n in range(count) if n != largest], order))
        result = np.zeros(0)
        for atoms in Progress("derivative integrals").over(choices, "choices of atoms"):
            block = derivative(*atoms)
            if not result.size:
                result = np.zeros((*[count, 3] * order, *block.shape[order:]), block.dtype)
            for axes in permutations(range(order)):
                place = tuple(index for axis in axes for index in (atoms[axis], slice(None)))
                result[place] = np.moveaxis(block, axes, range(order))
        for axis in range(0, 2 * order, 2) if largest is not None else ():
            np.moveaxis(result, axis, 0)[largest] = -result.sum(axis)
        return result.reshape(*[3 * count] * order, *result.shape[2 * order :])

    def _check_integrals(self, name: str) -> None:
        """Refuses a reference that used other integrals than those whose derivatives are known."""
        system = self.determinant
        core = integrals.matrix(self.molecule, "kinetic") + integrals.matrix(self.molecule, "nuclear")
        if not np.allclose(system.hamiltonian, for_each_spin(core, system.spins), rtol=1e-10, atol=1e-9):
            raise CombdiffError(
                f"this {name} reference is unsupported: its one-electron Hamiltonian has more than kinetic energy "
                "and point nuclei, and the derivative of the rest is unknown"
            )
        densities = system.density[None]
        if not np.allclose(system.two_electron(densities), self._mean_field(densities), rtol=0, atol=1e-7):
            raise CombdiffError(
                f"this {name} reference is unsupported: its two-electron integrals are not those of its molecule"
            )


@cache
def _nuclear_derivative(name: str, order: int) -> Function:
    """A def of `nuclei.cd`, differentiated so many times in the positions."""
    if order:
        return _nuclear_derivative(name, order - 1).jacobian("R")
    return loads(files(__package__).joinpath("nuclei.cd").read_text("utf-8"))[name]
