"""The nuclear gradient: the response function of one perturbation, with which the basis moves."""

from typing import Any

import numpy as np

from combdiff import integrals
from combdiff.errors import CombdiffError
from combdiff.progress import Progress
from combdiff.response.evaluation import evaluate
from combdiff.response.evaluator import Evaluator, Numbers
from combdiff.response.mean_field import ClosedShell, MeanFieldResponse, coulomb_and_exchange
from combdiff.response.molecules import check_stationary, determinant_of
from combdiff.response.operators import perturbation
from combdiff.response.symbols import Symbol
from combdiff.response.theories import hartree_fock


def nuclear_gradient(reference: Any) -> Numbers:
    """The derivative of a converged RHF energy with respect to each atom's position, in hartree per bohr."""
    name = type(reference).__name__
    if not hasattr(reference, "mo_occ") or hasattr(reference, "xc") or getattr(reference, "with_df", None):
        raise CombdiffError(
            f"a nuclear gradient needs an RHF reference with exact integrals; {name} is unsupported"
        )
    at_rest, molecule = MeanFieldResponse(determinant_of(reference), []), reference.mol
    check_stationary(reference, at_rest)
    _check_integrals(at_rest.determinant, molecule, name)
    move = perturbation("R")
    function = hartree_fock(basis=[move]).response_function(move)
    rows, progress = [], Progress("nuclear gradient")
    for atom in range(molecule.natm):
        rows.append(2 * evaluate(function, _MovingAtom(at_rest, molecule, atom)))
        progress(f"atom {atom + 1} of {molecule.natm}")
    return np.array(rows)


def _check_integrals(system: ClosedShell, molecule: Any, name: str) -> None:
    """Refuses a reference that used other integrals than those whose derivatives are known."""
    one_electron = integrals.matrix(molecule, "kinetic") + integrals.matrix(molecule, "nuclear")
    if not np.allclose(system.hamiltonian, one_electron, rtol=1e-10, atol=1e-9):
        raise CombdiffError(
            f"this {name} reference is unsupported: its one-electron Hamiltonian has more than kinetic energy "
            "and point nuclei, and the derivative of the rest is unknown"
        )
    densities = system.density[None]
    two_electron = coulomb_and_exchange(integrals.matrix(molecule, "repulsion"), densities, 2)
    if not np.allclose(system.two_electron(densities), two_electron, rtol=0, atol=1e-7):
        raise CombdiffError(
            f"this {name} reference is unsupported: its two-electron integrals are not those of its molecule"
        )


class _MovingAtom(Evaluator):
    def __init__(self, at_rest: MeanFieldResponse, molecule: Any, atom: int) -> None:
        self.at_rest, self.molecule, self.atom = at_rest, molecule, atom

    def _derivative(self, kind: str) -> Numbers:
        return integrals.derivative(self.molecule, kind, self.atom)

    def value(self, symbol: Symbol) -> Numbers:
        if not symbol.perturbations:
            return self.at_rest.value(symbol)
        if symbol.name == "S":
            return self._derivative("overlap")
        if symbol.name == "h":
            return self._derivative("kinetic") + self._derivative("nuclear")
        return self._repulsion_of_nuclei() / 2

    def _repulsion_of_nuclei(self) -> Numbers:
        charges, positions = self.molecule.atom_charges(), self.molecule.atom_coords()
        products = np.delete(charges, self.atom) * charges[self.atom]
        offsets = (np.delete(positions, self.atom, 0) - positions[self.atom])[products != 0]
        slope: Numbers = products[products != 0] / np.linalg.norm(offsets, axis=1) ** 3 @ offsets
        return slope

    def two_electron(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        if not symbol.perturbations:
            return self.at_rest.two_electron(symbol, matrices)
        return np.array([coulomb_and_exchange(x, matrices, 2) for x in self._derivative("repulsion")])
