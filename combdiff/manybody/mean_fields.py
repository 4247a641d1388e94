"""Orbitals and integrals from a PySCF mean field."""

from typing import Any

import numpy as np
from opt_einsum import contract

from combdiff.errors import CombdiffError, optional
from combdiff.manybody.memory import check_fits
from combdiff.manybody.orbitals import Integrals, Orbitals
from combdiff.manybody.repulsion import AtomicRepulsion


def integrals_of(mean_field: Any) -> Integrals:
    _check(mean_field)
    molecule, core = mean_field.mol, np.asarray(mean_field.get_hcore())
    coefficients, occupations = determinant_orbitals(mean_field)
    is_general = isinstance(mean_field, optional("pyscf.scf.ghf", "chemistry").GHF)
    if is_general:
        orbitals = Orbitals.general(occupations > 0.5)
    elif occupations.ndim == 2:
        orbitals = Orbitals.collinear(occupations[0] > 0.5, occupations[1] > 0.5, restricted=False)
        coefficients = np.hstack(list(coefficients))
    else:
        orbitals = Orbitals.collinear(occupations > 0.5, occupations > 1.5, restricted=True)
    if core.shape != (len(coefficients),) * 2:
        raise CombdiffError(f"the reference's core Hamiltonian must be one square matrix, not {core.shape}")
    # A general spin orbital has an α and a β component.
    components = np.split(coefficients, 2 if is_general else 1)

    def transformed(integrals: Any) -> Any:
        return sum(contract("...mn,mp,nq->...pq", integrals, part.conj(), part) for part in components)

    core, size = coefficients.conj().T @ core @ coefficients, len(components[0])
    is_packed = not is_general and core.dtype.kind != "c"
    # Packed integrals take n⁴/8 numbers, their transformation n⁴/4, and the ladder up to as many again.
    needed = 5 * size**4 if is_packed else 3 * len(core) ** 4 * core.itemsize
    check_fits(needed, f"the integrals over {size} basis functions")
    given, restore = _atomic_repulsion(mean_field), optional("pyscf.ao2mo", "chemistry").restore
    if is_packed and given.size != size**4:
        # Copies, since they are transformed later, when the mean field may have changed.
        packed, sets = restore(8, given, size).copy(), np.hsplit(coefficients.copy(), occupations.ndim)
        repulsion: Any = AtomicRepulsion(packed, sets)
    else:
        half = transformed(given.reshape((size,) * 4) if given.size == size**4 else restore(1, given, size))
        repulsion = np.ascontiguousarray(transformed(half.transpose(2, 3, 0, 1)), core.dtype)
    position = nuclear_dipole = None
    if molecule.natm and molecule.nao == size:
        position, nuclear_dipole = dipole_integrals(molecule)
        position = transformed(position)
    metric = np.asarray(mean_field.get_ovlp())
    overlap = (
        transformed(metric if metric.shape == (size, size) else np.eye(size))
        if occupations.ndim == 2
        else None
    )
    return Integrals(orbitals, core, repulsion, mean_field.energy_nuc(), position, nuclear_dipole, overlap)


def determinant_orbitals(mean_field: Any) -> tuple[Any, Any]:
    """The coefficients of orthonormal orbitals, and their whole occupations."""
    coefficients, occupations = np.asarray(mean_field.mo_coeff), np.asarray(mean_field.mo_occ)
    if occupations.shape != coefficients.shape[:-2] + coefficients.shape[-1:]:
        raise CombdiffError(
            f"the reference's `mo_occ`, of shape {occupations.shape}, needs one number for each column of its "
            f"`mo_coeff`, of shape {coefficients.shape}"
        )
    if not np.allclose(occupations, occupations.round(), rtol=0, atol=1e-8):
        raise CombdiffError(
            "a reference with fractional occupations is unsupported, since it is not one determinant"
        )
    overlap = np.asarray(mean_field.get_ovlp())
    # A model Hamiltonian may have no basis.
    if overlap.shape == (coefficients.shape[-2],) * 2:
        error = abs(coefficients.conj().mT @ overlap @ coefficients - np.eye(occupations.shape[-1]))
        # A nearly dependent basis has large coefficients, and they magnify rounding.
        if not np.all(error <= 1e-6 + 1e-14 * abs(coefficients).mT @ abs(overlap) @ abs(coefficients)):
            raise CombdiffError(
                f"the reference's orbitals are {error.max():.1e} away from orthonormal in its `get_ovlp()`; "
                "if its molecule has changed since it was run, reset it and run it again"
            )
    return coefficients, occupations.round()


def dipole_integrals(molecule: Any) -> tuple[Any, Any]:
    """⟨μ|r|ν⟩ and the dipole of the nuclei, both about zero whatever origin the molecule has been given."""
    with molecule.with_common_origin((0, 0, 0)):
        return molecule.intor("int1e_r"), molecule.atom_charges() @ molecule.atom_coords()


def is_in_vacuum(mean_field: Any) -> bool:
    return not hasattr(mean_field, "cell") and not hasattr(mean_field, "with_solvent")


def _check(mean_field: Any) -> None:
    if not all(hasattr(mean_field, name) for name in ("mo_coeff", "mo_occ", "get_hcore", "converged")):
        raise CombdiffError(
            "a reference is a PySCF mean field, a Hamiltonian or the path of an FCIDUMP file, "
            f"not {type(mean_field).__name__}"
        )
    scf = optional("pyscf.scf", "chemistry")
    is_usual = isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF | scf.ghf.GHF)
    if not is_usual or not is_in_vacuum(mean_field):
        raise CombdiffError(
            f"the reference must be RHF, UHF, ROHF or GHF for a molecule in vacuum, not {type(mean_field).__name__}"
        )
    if mean_field.mo_coeff is None or mean_field.mo_occ is None:
        raise CombdiffError("the reference has no orbitals yet; call its `run()` first")


def _atomic_repulsion(mean_field: Any) -> Any:
    """The integrals that the mean field itself used: fitted ones, a model's, or the molecule's."""
    # A basis that was chosen to fit the Coulomb energy alone is too poor for the other integrals.
    is_fitted = hasattr(getattr(mean_field, "with_df", None), "get_eri")
    if is_fitted and not getattr(mean_field, "only_dfj", False):
        return mean_field.with_df.get_eri()
    # PySCF has no accessor for `_eri`, which is why pyproject.toml bounds its version.
    return mean_field.mol.intor("int2e", aosym="s8") if mean_field._eri is None else mean_field._eri
