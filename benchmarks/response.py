"""Times response theory: deriving a response function, and computing water's polarisabilities.

Each row runs in a new process, so that it pays for every derivation it needs. Imports and the
ground state are not timed.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import numpy as np
from pyscf import dft, gto, scf, tdscf

from combdiff import manybody, response

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def water(xc=None, field=(0, 0, 0)):
    molecule = gto.M(atom=WATER, basis="6-31g", verbose=0)
    reference = dft.RKS(molecule, xc=xc) if xc else scf.RHF(molecule)
    core = reference.get_hcore() + np.tensordot(field, molecule.intor("int1e_r"), 1)
    reference.get_hcore = lambda *_: core
    return reference.run(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200)


def derivation(moving):
    others = [response.perturbation(name, f"ω_{name}") for name in "bcdef"]
    every = [response.perturbation("a", -sum(p.frequency for p in others)), *others]
    start = process_time()
    theory = response.kohn_sham(basis=every) if moving else response.kohn_sham(fields=every)
    function = theory.response_function(*every)
    parts = [function, *function.definitions().values()]
    return process_time() - start, f"{sum(len(part.polynomial) for part in parts)} terms, with intermediates"


def polarizability(method, *frequencies):
    reference = water("lda,vwn" if method == "lda" else None)
    if method == "ccsd":
        reference = manybody.coupled_cluster(2).solve(reference)
        reference.dipole()
    start = process_time()
    tensor = response.polarizability(reference, *frequencies)
    return process_time() - start, f"z...z = {tensor.flat[-1]:.6f}"


def finite_field(step=3e-3):
    """The static γ from second differences of PySCF's α: 19 ground states for all its components."""

    def alpha(field):
        reference = water(field=field)
        filled, orbitals = reference.mo_occ > 0, reference.mo_coeff
        dipoles = (orbitals[:, filled].T @ reference.mol.intor("int1e_r") @ orbitals[:, ~filled]).reshape(
            3, -1
        )
        a_plus_b = sum(tdscf.rhf.get_ab(reference)).reshape(dipoles.shape[1], -1)
        return 4 * dipoles @ np.linalg.solve(a_plus_b, dipoles.T)

    start, (x, y, z) = process_time(), step * np.eye(3)
    centre = alpha(0 * x)
    directions = [x + y, x - y, x + z, x - z, y + z, y - z, x, y, z]
    curvatures = [(alpha(field) + alpha(-field) - 2 * centre) / step**2 for field in directions]
    return process_time() - start, f"z...z = {curvatures[-1][2, 2]:.6f}"


ROWS = {
    "Kohn-Sham L^{abcdef}, moving basis and grid": (derivation, True),
    "Kohn-Sham L^{abcdef}, fields only": (derivation, False),
    "RHF static γ": (polarizability, "rhf", 0, 0, 0),
    "RHF static γ, finite field with PySCF": (finite_field,),
    "RHF γ(-0.1; 0.02, 0.03, 0.05)": (polarizability, "rhf", 0.02, 0.03, 0.05),
    "LDA γ(-0.1; 0.02, 0.03, 0.05)": (polarizability, "lda", 0.02, 0.03, 0.05),
    "RHF static, six field axes": (polarizability, "rhf", 0, 0, 0, 0, 0),
    "CCSD α(-0.1; 0.1)": (polarizability, "ccsd", 0.1),
}

if __name__ == "__main__":
    print(f"{'task (water in 6-31G)':46}{'CPU s':>7}  result")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, task in ROWS.items():
            seconds, result = pool.submit(*task).result()
            print(f"{name:46}{seconds:7.2f}  {result}", flush=True)
