"""Gaussian integrals beside libcint, in CPU time on one thread, and the length of the paper's longest formula."""

from functools import partial
from time import process_time

import numpy as np
from pyscf import gto, lib

from combdiff import integrals

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
ETHENE = "C 0 0 .67; C 0 0 -.67; H 0 .92 1.23; H 0 -.92 1.23; H 0 .92 -1.23; H 0 -.92 -1.23"
ONE_ELECTRON = {"overlap": "int1e_ovlp", "kinetic": "int1e_kin", "nuclear": "int1e_nuc"}


def seconds(work):
    start = process_time()
    work()
    return process_time() - start


def ours(mol):
    return [
        *(integrals.matrix(mol, kind) for kind in ONE_ELECTRON),
        integrals.matrix(mol, "repulsion", packed=True),
    ]


def libcint(mol):
    return [*(mol.intor(name, hermi=1) for name in ONE_ELECTRON.values()), mol.intor("int2e", aosym="s8")]


def main():
    lib.num_threads(1)
    print("All four kinds; repulsion integrals once each. A first call derives the classes that are new.")
    print(f"{'':16}{'first call':>12}{'combdiff':>12}{'libcint':>12}{'ratio':>8}{'largest error':>16}")
    for name, atoms, basis in [
        ("water", WATER, "cc-pVDZ"),
        ("ethene", ETHENE, "cc-pVDZ"),
        ("water", WATER, "cc-pVTZ"),
    ]:
        mol = gto.M(atom=atoms, basis=basis)
        first = seconds(partial(ours, mol))
        own, peer = (1e3 * min(seconds(partial(work, mol)) for _ in range(5)) for work in (ours, libcint))
        error = max(np.abs(a - b).max() for a, b in zip(ours(mol), libcint(mol)))
        print(f"{name:7}{basis:9}{first:10.1f} s{own:9.1f} ms{peer:9.1f} ms{own / peer:8.1f}{error:16.1e}")
    radial = partial(integrals.multinomial, "repulsion", *[(0, 0, 0, 1)] * 4)
    print(
        f"Repulsion over four r² orbitals: {len(radial(shorten=False))} terms, shortened to {len(radial())}."
    )


if __name__ == "__main__":
    main()
