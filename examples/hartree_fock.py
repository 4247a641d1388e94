"""Minimises the Hartree-Fock energy of water over orthonormal orbitals. PySCF supplies the integrals."""

from pathlib import Path

import numpy as np
from pyscf import gto, scf
from scipy.linalg import eigh

import combdiff as cd

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"

energy = cd.load(Path(__file__).with_suffix(".cd")).energy
print(energy.grad("C"))

for name in ("STO-3G", "6-31G"):
    water = gto.M(atom=WATER, basis=name, verbose=0)
    h = water.intor("int1e_kin") + water.intor("int1e_nuc")
    bound = energy.bind(B=eigh(h, water.intor("int1e_ovlp"))[1], h=h, J=water.intor("int2e"))
    # A little noise frees the search from the spatial symmetry of the lowest eigenvectors of h.
    noise = np.random.default_rng(0).normal(0, 0.01, (water.nao, 5))
    result = bound.objective(C=np.linalg.qr(np.eye(water.nao, 5) + noise).Q).minimize()
    found, expected = result.fun + water.energy_nuc(), scf.RHF(water).run(conv_tol=1e-12).e_tot
    print(f"{name:7} {found:.10f} hartree after {result.nit} steps; PySCF's SCF gives {expected:.10f}")
    assert abs(found - expected) < 1e-8
