"""Reads the orbitals and integrals of a PySCF mean field."""

from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, optional
from combdiff.manybody.mean_fields import determinant_orbitals, dipole_integrals, is_in_vacuum
from combdiff.response.determinants import Determinant
from combdiff.response.evaluator import Numbers
from combdiff.response.functionals import FUNCTIONALS, has_gradients
from combdiff.response.mean_field import MeanFieldResponse
from combdiff.response.quadrature import FunctionalOnGrid
from combdiff.response.spins import block_diagonal, for_each_spin, mean_field

_ENERGY_MISMATCH = 1e-6
_LARGEST_GRADIENT = 1e-3
_USUAL = "use a molecule's RHF or RKS for a closed shell, and UHF or UKS for an open one"


def determinant_of(reference: Any) -> Determinant:
    """The orbitals and integrals of a converged RHF, UHF, RKS or UKS."""
    name = type(reference).__name__
    if not hasattr(reference, "mo_occ") or not hasattr(reference, "get_jk"):
        raise CombdiffError(
            f"a reference is a PySCF mean field, a `Model` or a solved coupled-cluster state; {name} is unsupported"
        )
    scf, molecule = optional("pyscf.scf", "chemistry"), reference.mol
    if not is_in_vacuum(reference):
        raise CombdiffError(f"this {name} reference is unsupported: it has a solvent or a periodic cell")
    if not isinstance(reference, scf.hf.RHF | scf.uhf.UHF):
        raise CombdiffError(f"this {name} reference is unsupported; {_USUAL}")
    if not reference.converged or reference.mo_coeff is None:
        raise CombdiffError(f"the {name} reference has not converged; run it until `converged` is true")
    coefficients, filled = _orbitals_by_spin(reference)
    spins, order = len(filled), np.argsort(~filled.ravel(), kind="stable")
    share, grid = _functional(reference, spins) if hasattr(reference, "xc") else (1.0, None)

    def coulomb_and_exchange(matrices: Numbers) -> tuple[Numbers, Numbers]:
        coulomb, exchange = reference.get_jk(molecule, np.ascontiguousarray(matrices), 0, with_k=bool(share))
        return coulomb, share * exchange if share else np.zeros_like(coulomb)

    core = np.asarray(reference.get_hcore())
    position, nuclear_dipole = (
        dipole_integrals(molecule) if molecule.natm else (np.zeros((3, 0, 0)), np.zeros(3))
    )
    return Determinant(
        block_diagonal(np.broadcast_to(core, (spins, *core.shape[-2:]))),
        for_each_spin(reference.get_ovlp(), spins),
        for_each_spin(position, spins),
        nuclear_dipole,
        reference.energy_nuc(),
        lambda matrices: mean_field(coulomb_and_exchange, matrices, spins),
        block_diagonal(coefficients)[:, order],
        int(filled.sum()),
        2 // spins,
        grid,
        order >= filled.shape[1] if spins == 2 else None,
    )


def _orbitals_by_spin(reference: Any) -> tuple[Numbers, Numbers]:
    """The coefficients and which of them are occupied, each with a first axis of one spin or of two."""
    name = type(reference).__name__
    coefficients, occupations = determinant_orbitals(reference)
    if np.iscomplexobj(coefficients):
        raise CombdiffError(f"this {name} reference is unsupported: its orbitals are complex")
    if occupations.ndim == 1 and np.isin(occupations, (0, 2)).all():
        return coefficients[None], occupations[None] > 0
    if not np.isin(occupations, (0, 1)).all():
        raise CombdiffError(f"this {name} reference is unsupported; {_USUAL}")
    if occupations.ndim == 1:
        # With electrons of one spin alone, a restricted open shell is an unrestricted one.
        return np.array([coefficients] * 2), np.array([occupations, 0 * occupations]) > 0
    return coefficients, occupations > 0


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


def _functional(reference: Any, spins: int) -> tuple[float, FunctionalOnGrid | None]:
    """The share of exact exchange, and the rest of the functional on the reference's own grid."""
    dft, molecule = optional("pyscf.dft", "chemistry"), reference.mol
    parts, separation = dft.libxc.parse_xc(reference.xc)[1], dft.libxc.rsh_coeff(reference.xc)[0]
    if separation or reference.omega or reference.do_nlc() or any(n not in FUNCTIONALS for n, _ in parts):
        raise CombdiffError(
            f"the functional {reference.xc!r} is unsupported; use PBE0, B3LYP, or a mixture of exact, Slater, B88 "
            "and PBE exchange with VWN, PW, PZ, LYP and PBE correlation"
        )
    exchange = dft.libxc.hybrid_coeff(reference.xc)
    if not len(parts):
        return exchange, None
    grids = reference.grids if reference.grids.coords is not None else reference.grids.build()
    mixture = [(FUNCTIONALS[n], share) for n, share in parts]
    order = int(any(has_gradients(name) for name, _ in mixture))

    def functions(points: slice) -> Numbers:
        values: Numbers = dft.numint.eval_ao(molecule, grids.coords[points], deriv=order)
        return values if order else values[None]

    return exchange, FunctionalOnGrid(grids.weights, functions, mixture, spins)
