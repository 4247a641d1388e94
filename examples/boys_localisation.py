"""Localises the occupied orbitals of ethanol by the criterion of Foster and Boys, and compares with PySCF."""

import numpy as np
from pyscf import gto, lo, scf

import combdiff as cd

ETHANOL = """
    C 1.168 -0.400 0; C 0 0.560 0; O -1.190 -0.228 0; H -1.947 0.382 0; H 2.116 0.145 0
    H 1.129 -1.037 0.886; H 1.129 -1.037 -0.886; H 0.043 1.208 0.887; H 0.043 1.208 -0.887
"""


@cd.function(U="real[N, N] orthonormal", r="real[3, N, N] where [x,p,q] = [x,q,p]")
def spread(U, r, r2):
    """The sum of the orbitals' variances, from the matrices of the position and the trace of that of its square."""
    centres = np.einsum("pn,xpq,qn->xn", U, r, U)
    return r2 - np.sum(centres**2)


molecule = gto.M(atom=ETHANOL, basis="STO-3G", verbose=0)
occupied = scf.RHF(molecule).run().mo_coeff[:, : molecule.nelectron // 2]
r, r2 = (occupied.T @ molecule.intor(name) @ occupied for name in ("int1e_r", "int1e_r2"))
bound = spread.bind(r=r, r2=np.trace(r2))

# The canonical orbitals have the molecule's mirror symmetry, which a search from them would keep.
start = np.linalg.qr(np.random.default_rng(0).normal(size=r2.shape)).Q
result = bound.objective(U=start).minimize("trust-region")
print(f"spread {bound(np.eye(len(r2))):.6f} -> {result.fun:.6f} square bohr in {result.nit} steps")

# PySCF's search can stop at a saddle point, which its test of stability leaves.
boys, is_stable = lo.Boys(molecule, occupied).set(conv_tol=1e-10), False
theirs = boys.kernel()
while not is_stable:
    theirs, is_stable = boys.stability(return_status=True)
    theirs = boys.kernel(theirs)
rotation = occupied.T @ molecule.intor("int1e_ovlp") @ theirs
print(f"PySCF's orbitals have the spread {bound(rotation):.6f}")
# The two sets are the same up to their order and signs.
assert np.allclose(np.abs(result.variables["U"].T @ rotation).max(0), 1, atol=1e-6)
