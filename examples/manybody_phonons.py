"""Coupled cluster for two electrons and one phonon mode, the Hubbard-Holstein dimer, beside exact diagonalisation."""

import numpy as np

from combdiff.manybody import Algebra, Hamiltonian, Space, bch, solve

HOPPING, REPULSION, FREQUENCY, COUPLING = 1.0, 2.0, 0.8, 0.3

# The mode couples to the difference of the two sites' occupations, which mixes the bonding and antibonding orbitals.
orbitals = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
electrons = Hamiltonian.from_arrays(
    np.diag([-HOPPING, HOPPING]), REPULSION * np.einsum("xp,xq,xr,xs->pqrs", *[orbitals] * 4), electrons=2
)
g = electrons.one_body("g", COUPLING * np.kron([[0, 1], [1, 0]], np.eye(2)))
tensors = electrons.tensors | {
    "w": [[FREQUENCY]],
    "g_o_vb": g["g_ov"][..., None],
    "g_v_ob": g["g_vo"][..., None],
}

algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), Space("b", "unoccupied", bosonic=True))
H = algebra.operator("f", *algebra.blocks(1, "ov", "ov"), hermitian=True)
H += algebra.operator("v", *algebra.blocks(2, "ov", "ov"), hermitian=True)
H += algebra.operator("w", "bb") + algebra.operator("g", "o|vb", "v|ob", hermitian=True)


def exact_energy(phonons=30):
    """In the basis of the sites of the two electrons, and the number of phonons."""
    hop, side, one = -HOPPING * np.eye(2)[::-1], np.diag([1, -1]), np.eye(2)
    lower = np.diag(np.sqrt(np.arange(1, phonons)), 1)
    matrix = np.kron(
        np.kron(hop, one) + np.kron(one, hop) + REPULSION * np.diag([1, 0, 0, 1]), np.eye(phonons)
    )
    matrix += FREQUENCY * np.kron(np.eye(4), lower.T @ lower)
    matrix += COUPLING * np.kron(np.kron(side, one) + np.kron(one, side), lower + lower.T)
    return np.linalg.eigvalsh(matrix)[0]


exact, amplitudes = exact_energy(), None
print(f"exact diagonalisation: {exact:.8f}")
for phonons in (1, 2, 3):
    blocks = {
        f"t{n}_{m}": "v" * n + "b" * m + "|" + "o" * n for n in range(3) for m in range(phonons + 1) if n + m
    }
    hbar = bch(H, sum(algebra.operator(name, block) for name, block in blocks.items()))
    amplitudes = solve({name: hbar.block(block) for name, block in blocks.items()}, tensors, guess=amplitudes)
    energy = electrons.reference_energy + hbar.expectation().function(tensors | amplitudes)
    print(f"CCSD with up to {phonons} phonons in T: {energy:.8f}, off by {energy - exact:.0e}")
assert abs(energy - exact) < 1e-6
