"""Spins, vectors and transition moments of EOM states, against full CI and the spin-orbital equations."""

import tracemalloc
from math import factorial

import numpy as np
import pytest

from combdiff import CombdiffError
from combdiff.manybody import Hamiltonian, Theory, commutator, coupled_cluster, memory

pytest.importorskip("pyscf")
from pyscf import ao2mo, cc, fci, gto, scf  # noqa: E402

CHAIN = "H 0 0 0; H 0.1 0 0.8; H 0 0.3 1.9"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
CCSD, CCSDTQ = coupled_cluster(2), coupled_cluster(4)


def mean_field(atoms, basis="sto-3g", method=scf.HF, **options):
    return method(gto.M(atom=atoms, basis=basis, verbose=0, **options)).run(conv_tol=1e-13)


def full_ci(molecule, electrons):
    """Every state with these numbers of α and β electrons: its energy, its multiplicity, and its strength."""
    reference = scf.RHF(molecule).run()
    orbitals, n = reference.mo_coeff, molecule.nao
    integrals = orbitals.T @ reference.get_hcore() @ orbitals, ao2mo.kernel(molecule, orbitals)
    addresses, matrix = fci.direct_spin1.pspace(*integrals, n, electrons)
    energies, vectors = np.linalg.eigh(matrix)
    vectors = vectors[np.argsort(addresses)].T.copy()
    dipoles = orbitals.T @ molecule.intor("int1e_r") @ orbitals
    moments = [
        np.tensordot(dipoles, fci.direct_spin1.trans_rdm1(vectors[0], x, n, electrons)) for x in vectors
    ]
    strengths = 2 / 3 * (energies - energies[0]) * np.square(moments).sum(1)
    spins = [fci.spin_square(x, n, electrons)[1] for x in vectors]
    return np.array([energies + molecule.energy_nuc(), spins, strengths]).T


def table(state, states):
    return np.array([(state.energy + x.energy, x.multiplicity, x.oscillator_strength or 0) for x in states])


def test_two_electrons_with_degenerate_levels():
    basis = {"H": [[0, [1.2, 1]], [0, [0.25, 1]], [1, [0.3, 1]]]}
    reference = mean_field("H 0 0 0; H 0 0 0.8", basis)
    state, exact = CCSD.solve(reference), full_ci(reference.mol, (1, 1))
    states = state.excited("ee", 7)
    assert [x.energy for x in states] == pytest.approx(state.eom("ee", 7))
    for row, found in zip(table(state, states), states):
        level = exact[abs(exact[:, 0] - row[0]) < 1e-7]
        assert (found.degeneracy, *row[1:]) == pytest.approx(
            (len(level), level[0, 1], level[:, 2].sum()), abs=1e-7
        )
    assert any(x.degeneracy == 2 and x.oscillator_strength > 0.1 for x in states)
    assert str(states[0]).splitlines()[1].split()[1:] == ["0", "->", "1"]


@pytest.fixture(scope="module")
def chain():
    reference = mean_field(CHAIN + "; H 0.2 0.1 2.8")
    return reference, CCSDTQ.solve(reference)


@pytest.mark.parametrize(("sector", "electrons"), [("ip", (2, 1)), ("dip", (1, 1))])
def test_every_multiplet_is_found_once(chain, sector, electrons):
    reference, state = chain
    states = state.excited(sector, 99)
    assert table(state, states)[:, :2] == pytest.approx(full_ci(reference.mol, electrons)[:, :2], abs=1e-7)
    assert states[0].oscillator_strength is None


def test_an_open_shell():
    reference = mean_field("H 0 0 0; H 0 0 1.2", "6-31g", spin=2)
    state, exact = CCSD.solve(reference), full_ci(reference.mol, (1, 1))
    states = state.excited("ee", 7)
    assert table(state, states)[:, :2] == pytest.approx(exact[:7, :2], abs=1e-7)
    bright = next(x for x in states if x.energy > 0.01 and x.multiplicity == 3)
    assert bright.oscillator_strength == pytest.approx(full_ci(reference.mol, (2, 0))[1, 2], abs=1e-7)
    assert "α -> 0β" in str(states[0])


def test_complex_orbitals_leave_the_strengths_as_they_are():
    reference = mean_field("He 0 0 0; H 0 0 0.8", "6-31g", charge=1)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j])[0]
    reference.mo_coeff = np.column_stack([1j * reference.mo_coeff[:, 0], reference.mo_coeff[:, 1:] @ mixing])
    state = CCSD.solve(reference)
    assert table(state, state.excited("ee", 4)) == pytest.approx(
        full_ci(reference.mol, (1, 1))[1:5], abs=1e-7
    )


@pytest.fixture(scope="module")
def water():
    return CCSD.solve(mean_field(WATER))


def inner(left, right):
    """The sum over distinct elements, for tensors of a sector that removes one electron or none."""
    total = 0
    for bra, ket in zip(left, right):
        particles, holes = ket.ndim // 2, ket.ndim - ket.ndim // 2
        moved = np.moveaxis(bra, range(holes), range(-holes, 0))
        total += (moved * ket).sum() / factorial(particles) / factorial(holes)
    return total


@pytest.mark.parametrize("sector", ["ee", "ip"])
def test_the_vectors_solve_the_spin_orbital_equations(water, sector):
    sigma = CCSD.eom(sector).sigma.bind(**water.tensors, **water.amplitudes)
    for state in water.excited(sector, 2):
        right, left = list(state.amplitudes.values()), list(state.left_amplitudes.values())
        for image, part in zip(sigma(*right), right):
            assert image == pytest.approx(state.energy * part, abs=1e-6)
        assert inner(left, right) == pytest.approx(1)
        other = [part * (1 + n) for n, part in enumerate(right)]
        assert inner(left, sigma(*other)) == pytest.approx(state.energy * inner(left, other), abs=1e-6)


def test_the_multipliers_are_those_of_the_differentiated_lagrangian():
    def unitary(f, v, t):
        return v + commutator(f + v, t[2] - t[2].adjoint())

    state = Theory(unitary, [2]).solve(mean_field(WATER))
    assert (
        abs(state.theory.lambda_equations(state.tensors | state.amplitudes | state.multipliers)).max() < 1e-8
    )


def test_spin_adapted_tensors_solve_the_spin_adapted_equations(water):
    energy, singles = (CCSD.equations[n].spin_adapted().popitem()[1].function for n in (0, 1))
    assert energy(water.spin_adapted_tensors) == pytest.approx(water.correlation_energy)
    assert abs(singles(water.spin_adapted_tensors)).max() < 1e-8


def test_the_ladder_is_never_stored_whole():
    reference = mean_field("He", "aug-cc-pvqz")
    tracemalloc.start()
    try:
        state = CCSD.solve(reference)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert state.correlation_energy == pytest.approx(cc.CCSD(reference).run(conv_tol=1e-10).e_corr, abs=1e-8)
    assert peak < 8 * (reference.mol.nao - 1) ** 4


def test_what_will_not_fit_is_refused_with_its_size(monkeypatch):
    reference = mean_field(WATER, "cc-pvdz")
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    with pytest.raises(
        CombdiffError, match=r"`t4` would need about [0-9.]+ GB of memory, and 0.1 GB are free"
    ):
        CCSDTQ.solve(reference)
    large = gto.M(atom=WATER, basis="cc-pvqz", verbose=0)
    guess = scf.RHF(large).set(mo_occ=np.repeat([2, 0], [5, large.nao - 5]))
    guess.mo_coeff = guess.eig(guess.get_hcore(), guess.get_ovlp())[1]
    with pytest.raises(CombdiffError, match="integrals over 115 basis functions"):
        Hamiltonian.from_pyscf(guess)


def test_a_model_with_two_spins_on_one_level_and_no_dipole():
    on_site = np.einsum("pq,pr,ps->pqrs", *[np.eye(2)] * 3)
    singlet, triplet = CCSD.solve(Hamiltonian.from_arrays(np.diag([-2, 1]), on_site, 2)).excited()
    assert (singlet.energy, singlet.multiplicity, triplet.multiplicity) == pytest.approx(
        (triplet.energy, 1, 3)
    )
    with pytest.raises(CombdiffError, match="needs the PySCF reference"):
        _ = singlet.oscillator_strength
