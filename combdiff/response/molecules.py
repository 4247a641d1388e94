"""Reads the orbitals and integrals of a PySCF mean field."""

from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, optional
from combdiff.manybody.mean_fields import determinant_orbitals, dipole_integrals, is_in_vacuum
from combdiff.response.evaluator import Numbers
from combdiff.response.functionals import FUNCTIONALS, FunctionalOnGrid
from combdiff.response.mean_field import ClosedShell, MeanFieldResponse

_ENERGY_MISMATCH = 1e-6
_LARGEST_GRADIENT = 1e-3


def determinant_of(reference: Any) -> ClosedShell:
    name = type(reference).__name__
    if not hasattr(reference, "mo_occ") or not hasattr(reference, "get_jk"):
        raise CombdiffError(
            f"a reference is a PySCF mean field, a `Model` or a solved coupled-cluster state; {name} is unsupported"
        )
    scf, molecule = optional("pyscf.scf", "chemistry"), reference.mol
    if not is_in_vacuum(reference):
        raise CombdiffError(f"this {name} reference is unsupported: it has a solvent or a periodic cell")
    unsupported = f"this {name} reference is unsupported; use a molecule's closed-shell RHF or RKS"
    if not isinstance(reference, scf.hf.RHF):
        raise CombdiffError(unsupported)
    if not reference.converged or reference.mo_coeff is None:
        raise CombdiffError(f"the {name} reference has not converged; run it until `converged` is true")
    coefficients, occupations = determinant_orbitals(reference)
    if not np.isin(occupations, (0, 2)).all():
        raise CombdiffError(unsupported)
    if np.iscomplexobj(coefficients):
        raise CombdiffError(f"this {name} reference is unsupported: its orbitals are complex")
    exchange, grid = _functional(reference) if hasattr(reference, "xc") else (1.0, None)

    def two_electron(matrices: Numbers) -> Numbers:
        if np.iscomplexobj(matrices):
            return two_electron(matrices.real) + 1j * two_electron(matrices.imag)
        coulomb, exchanged = reference.get_jk(
            molecule, np.ascontiguousarray(matrices), 0, with_k=bool(exchange)
        )
        result: Numbers = 2 * coulomb - (exchange * exchanged if exchange else 0)
        return result

    return ClosedShell(
        reference.get_hcore(),
        reference.get_ovlp(),
        *dipole_integrals(molecule),
        reference.energy_nuc(),
        two_electron,
        coefficients[:, np.argsort(-occupations, kind="stable")],
        int(np.count_nonzero(occupations)),
        2,
        grid,
    )


def check_stationary(reference: Any, response: MeanFieldResponse) -> None:
    """Refuses a reference that does not solve the very theory that is about to be differentiated."""
    theory, system, name = response.theory, response.determinant, type(reference).__name__
    difference = system.occupancy * response.evaluation(theory.energy) - reference.e_tot
    if not abs(difference) <= _ENERGY_MISMATCH:
        raise CombdiffError(
            f"this {name} reference is unsupported: its energy is {abs(difference):.1e} away from that of its "
            "orbitals, so it has an extra term such as a dispersion correction, or has changed since it was run"
        )
    gradient = np.abs(system.orbitals.T @ response.evaluation(theory.equation) @ system.orbitals).max()
    if gradient > _LARGEST_GRADIENT:
        raise CombdiffError(f"the {name} reference has not converged: its orbital gradient is {gradient:.1e}")


def _functional(reference: Any) -> tuple[float, FunctionalOnGrid | None]:
    """The share of exact exchange, and the rest of the functional on the reference's own grid."""
    (exchange, _, separation), parts = optional("pyscf.dft.libxc", "chemistry").parse_xc(reference.xc)
    if separation or reference.omega or reference.do_nlc() or any(n not in FUNCTIONALS for n, _ in parts):
        raise CombdiffError(
            f"the functional {reference.xc!r} is unsupported; use the LDA: Slater exchange with VWN, PW or PZ "
            "correlation, and any share of exact exchange"
        )
    if not len(parts):
        return exchange, None
    grids = reference.grids if reference.grids.coords is not None else reference.grids.build()
    functions = reference.mol.eval_gto("GTOval", grids.coords)
    return exchange, FunctionalOnGrid(
        grids.weights, functions, tuple((FUNCTIONALS[n], share) for n, share in parts)
    )
