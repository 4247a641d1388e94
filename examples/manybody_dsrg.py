"""The DSRG-MRPT2 equations: eqs. 43 to 47 of Evangelista, J. Chem. Phys. 157, 064111 (2022)."""

from combdiff.manybody import Algebra, Space, commutator

algebra = Algebra(Space("c", "occupied"), Space("a", "general"), Space("v", "unoccupied"))

diagonal = ["cc", "aa", "vv"]
H0 = algebra.operator("f", *diagonal)
H1 = algebra.operator("f", *(block for block in algebra.blocks(1) if block not in diagonal))
H1 += algebra.operator("v", *algebra.blocks(2))

# Excitations within the active space are redundant.
excitations = [block for rank in (1, 2) for block in algebra.blocks(rank, "av", "ca") if set(block) != {"a"}]
T = algebra.operator("t", *excitations)
A = T - T.adjoint()

first_order = H1 + commutator(H0, A)
print("The first-order Hamiltonian has one equation for each block of T, such as")
print(first_order.block("vvca", "H"))

energy = (commutator(H1, A) + commutator(H0, A, A) / 2).expectation()
print(f"\nThe second-order energy has {len(energy.terms)} terms.")

dressed = algebra.operator("h", *algebra.blocks(1), *algebra.blocks(2))
compact = commutator(dressed, T).expectation()
print(f"With a dressed first-order Hamiltonian h it has {len(compact.terms)}:\n{compact}")
assert (len(energy.terms), len(compact.terms)) == (226, 24)
