"""Defines CC2 and runs it on water. Its doubles are first order in the T1-transformed Hamiltonian."""

from pyscf import gto, scf

from combdiff.manybody import Theory, bch, commutator


def cc2(F, V, T):
    energy_and_singles = bch(F + V, T[1] + T[2]).part("", "vo")
    return energy_and_singles + (bch(V, T[1]) + commutator(F, T[2])).part("vvoo")


theory = Theory(cc2, levels=2)
print(theory.equations[2])
water = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="6-31g", verbose=0)
state = theory.solve(scf.RHF(water).run(conv_tol=1e-12))
print(f"correlation energy {state.correlation_energy:.8f}, dipole {state.dipole()[2]:.6f}")
print("excitation energies", state.eom("ee", roots=2).round(6))
