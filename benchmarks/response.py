"""Times response theory beside PySCF. With `--write` it rewrites the table in docs/response.md.

Each row runs in a new process, so that its first call pays for every derivation it needs. Imports and the
ground state are not timed.
"""

import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import process_time

import numpy as np
from pyscf import dft, gto, scf, tdscf

from combdiff import manybody, response

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def water(xc=None, field=(0, 0, 0), charge=0, basis="6-31g"):
    molecule = gto.M(atom=WATER, basis=basis, charge=charge, spin=charge, verbose=0)
    reference = dft.KS(molecule, xc=xc) if xc else scf.HF(molecule)
    if np.any(field):
        core = reference.get_hcore() + np.tensordot(field, molecule.intor("int1e_r"), 1)
        reference.get_hcore = lambda *_: core
    return reference.run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200)


def derivation(moving):
    others = [response.perturbation(name, f"ω_{name}") for name in "bcdef"]
    every = [response.perturbation("a", -sum(p.frequency for p in others)), *others]

    def derive():
        theory = response.kohn_sham(basis=every) if moving else response.kohn_sham(fields=every)
        theory.response_function(*every).definitions()

    return [seconds(derive)[0], None, None]


def polarizability(frequencies, peer=None, **options):
    reference = water(**options)
    return compared(lambda: response.polarizability(reference, *frequencies).flat[-1], peer)


def cluster_polarizability():
    state = manybody.coupled_cluster(2).solve(water())
    state.dipole()
    return compared(lambda: response.polarizability(state, 0.1), None)


def excitations(xc):
    reference = water(xc, basis="cc-pvdz")
    return compared(
        lambda: [state.energy for state in response.excitations(reference, 5, tolerance=1e-5)],
        lambda: tdscf.TDDFT(reference).run(nstates=5, conv_tol=1e-5).e,
    )


def hessian():
    reference = water(basis="cc-pvdz")
    return compared(
        lambda: response.nuclear_hessian(reference), lambda: reference.Hessian().kernel().swapaxes(1, 2)
    )


def finite_field(step=1e-3):
    """The static γ from second differences of PySCF's α: 19 ground states for all its components."""

    def alpha(field):
        reference = water(field=field)
        filled, orbitals = reference.mo_occ > 0, reference.mo_coeff
        dipoles = orbitals[:, filled].T @ reference.mol.intor("int1e_r") @ orbitals[:, ~filled]
        dipoles = dipoles.reshape(3, -1)
        a_plus_b = sum(tdscf.rhf.get_ab(reference)).reshape(dipoles.shape[1], -1)
        return 4 * dipoles @ np.linalg.solve(a_plus_b, dipoles.T)

    x, y, z = step * np.eye(3)
    centre = alpha(0 * x)
    directions = [x + y, x - y, x + z, x - z, y + z, y - z, x, y, z]
    return [(alpha(field) + alpha(-field) - 2 * centre) / step**2 for field in directions][-1][2, 2]


def seconds(task):
    start = process_time()
    result = task()
    return process_time() - start, result


def compared(ours, theirs):
    """The times of our first call, of our second, and of the peer, whose result must agree."""
    (first, result), (second, _) = seconds(ours), seconds(ours)
    peer, expected = seconds(theirs) if theirs else (None, result)
    assert np.allclose(result, expected, rtol=1e-2 if theirs is finite_field else 0, atol=1e-5)
    return [first, second, peer]


MIXED = (0.02, 0.03, 0.05)
ROWS = {
    "deriving the Kohn-Sham L^{abcdef} with a moving basis and grid": partial(derivation, True),
    "the same for fields only": partial(derivation, False),
    "RHF static γ; PySCF by finite fields": partial(polarizability, (0, 0, 0), finite_field),
    "RHF γ(−0.1; 0.02, 0.03, 0.05)": partial(polarizability, MIXED),
    "RHF static polarisability with six axes": partial(polarizability, (0,) * 5),
    "LDA γ(−0.1; 0.02, 0.03, 0.05)": partial(polarizability, MIXED, xc="lda,vwn"),
    "PBE α(−0.1; 0.1)": partial(polarizability, (0.1,), xc="pbe"),
    "PBE γ(−0.1; 0.02, 0.03, 0.05)": partial(polarizability, MIXED, xc="pbe"),
    "B3LYP static β of the cation, UKS": partial(polarizability, (0, 0), xc="b3lyp", charge=1),
    "CCSD α(−0.1; 0.1)": cluster_polarizability,
    "five TDHF states, cc-pVDZ": partial(excitations, None),
    "five B3LYP states, cc-pVDZ": partial(excitations, "b3lyp"),
    "RHF Hessian, cc-pVDZ": hessian,
}

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    lines = ["| Task | First call | Second call | PySCF |", "| --- | ---: | ---: | ---: |"]
    print(*lines, sep="\n")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, task in ROWS.items():
            cells = ["" if time is None else f"{time:.2f}" for time in pool.submit(task).result()]
            lines.append(f"| {' | '.join([name, *cells])} |")
            print(lines[-1], flush=True)
    if "--write" in sys.argv:
        page = Path(__file__).parents[1] / "docs" / "response.md"
        table = re.compile(r"(?<=<!-- times -->\n).*?(?=<!-- end -->)", re.DOTALL)
        page.write_text(table.sub("\n".join([*lines, ""]), page.read_text("utf-8")), "utf-8")
