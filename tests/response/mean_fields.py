"""Small PySCF references, and their response from PySCF's full matrices."""

from functools import cache

import numpy as np
import pytest

gto, scf, dft, tdscf = (pytest.importorskip(f"pyscf.{name}") for name in ("gto", "scf", "dft", "tdscf"))

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def molecule(atoms=WATER, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def solved(mol, xc=None, field=0.0):
    mean_field = dft.KS(mol, xc=xc) if xc else scf.HF(mol)
    if xc:
        mean_field.grids.level = 0
    if field:
        core = mean_field.get_hcore() + field * mol.intor("int1e_r")[2]
        mean_field.get_hcore = lambda *_: core
    return mean_field.run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200)


@cache
def reference(atoms=WATER, basis="sto-3g", xc=None, field=0.0, charge=0, spin=0):
    return solved(molecule(atoms, basis, charge=charge, spin=spin), xc, field)


def full_matrices(mean_field):
    """A, B, and the dipoles of the excitations, with both spins' share in them."""
    a, b = tdscf.TDDFT(mean_field).get_ab()
    orbitals, position = np.asarray(mean_field.mo_coeff), mean_field.mol.intor("int1e_r")
    spins = list(zip(orbitals.reshape(-1, *orbitals.shape[-2:]), np.atleast_2d(mean_field.mo_occ) > 0))
    dipoles = [(c[:, filled].T @ position @ c[:, ~filled]).reshape(3, -1) for c, filled in spins]
    if len(spins) == 1:
        return *(x.reshape(dipoles[0].shape[1], -1) for x in (a, b)), np.sqrt(2) * dipoles[0]
    m, n = (part.shape[1] for part in dipoles)
    a, b = (
        np.block([[aa.reshape(m, m), ab.reshape(m, n)], [ab.reshape(m, n).T, bb.reshape(n, n)]])
        for aa, ab, bb in (a, b)
    )
    return a, b, np.hstack(dipoles)
