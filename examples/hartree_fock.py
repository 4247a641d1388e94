"""Minimises the Hartree-Fock energy of water with the compiled gradient. PySCF supplies the integrals."""

from pathlib import Path

import numpy as np
from pyscf import gto, scf
from scipy.linalg import eigh
from scipy.optimize import minimize

import combdiff as cd

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"

energy = cd.load(Path(__file__).with_suffix(".cd")).energy
print(energy.grad("C"))


def ground_state_energy(molecule):
    S = molecule.intor("int1e_ovlp")
    h = molecule.intor("int1e_kin") + molecule.intor("int1e_nuc")
    value_and_grad = energy.value_and_grad("C").bind(S=S, h=h, J=molecule.intor("int2e"))

    # Steps are taken in the eigenvectors of h, which are a far better conditioned basis.
    basis = eigh(h, S)[1]
    start = np.eye(molecule.nao, molecule.nelectron // 2)
    # A little noise frees the search from the spatial symmetry of the first guess.
    start += 0.01 * np.random.default_rng(0).normal(size=start.shape)

    def objective(flat):
        value, gradient = value_and_grad(basis @ flat.reshape(start.shape))
        return value, (basis.T @ gradient).ravel()

    result = minimize(objective, start.ravel(), jac=True, method="BFGS", tol=1e-7)
    return result.fun + molecule.energy_nuc(), result.nit


for name in ("STO-3G", "6-31G"):
    water = gto.M(atom=WATER, basis=name, verbose=0)
    found, steps = ground_state_energy(water)
    expected = scf.RHF(water).run(conv_tol=1e-12).e_tot
    print(f"{name:7} {found:.10f} hartree after {steps} steps; PySCF's SCF gives {expected:.10f}")
    assert abs(found - expected) < 1e-8
