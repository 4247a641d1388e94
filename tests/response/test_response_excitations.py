import numpy as np
import pytest
from mean_fields import full_matrices, molecule, reference, scf
from test_response_models import ATOM, GAP, TRANSITION, interacting

from combdiff import CombdiffError, CombdiffWarning, manybody
from combdiff.manybody import ConvergenceError
from combdiff.response import excitations, polarizability


def columns(states):
    return np.transpose([(state.energy, state.oscillator_strength) for state in states])


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "6-31g"},
        {"basis": "6-31g", "xc": "pbe"},
        {"basis": "6-31g", "charge": 1, "spin": 1},
        # The lowest states are degenerate, and of other symmetries than the smallest gaps.
        {"basis": "6-31g", "atoms": "N 0 0 0; N 0 0 1.1"},
    ],
)
@pytest.mark.parametrize("roots", [1, 5])
def test_against_the_full_matrices(options, roots):
    a, b, dipoles = full_matrices(reference(**options))
    factor = np.linalg.cholesky(a - b)
    squares, vectors = np.linalg.eigh(factor.T @ (a + b) @ factor)
    energies, strengths = columns(excitations(reference(**options), roots))
    assert np.allclose(energies, np.sqrt(squares[:roots]), rtol=0, atol=1e-8)
    assert np.allclose(strengths, 2 / 3 * np.sum((dipoles @ factor @ vectors) ** 2, 0)[:roots], atol=1e-6)


def test_all_the_poles_and_residues_add_up_to_alpha():
    model, frequency = interacting(), 0.4 + 0.1j
    states = excitations(model, 100)
    assert len(states) == 6
    products = [np.outer(state.dipole, state.dipole.conj()) for state in states]
    total = sum(x / (s.energy - frequency) + x.T / (s.energy + frequency) for x, s in zip(products, states))
    assert np.allclose(total, polarizability(model, frequency))


def test_two_level_atom():
    (state,) = excitations(ATOM)
    assert (state.energy, state.oscillator_strength) == pytest.approx((GAP, 2 / 3 * GAP * TRANSITION**2))


def test_an_unrestricted_closed_shell_has_its_triplets_too():
    water = reference()
    both, (singlet,) = excitations(water.to_uhf(), 4), excitations(water, 1)
    assert both[0].energy < singlet.energy - 0.01 and both[0].oscillator_strength < 1e-12
    (same,) = (state for state in both if abs(state.energy - singlet.energy) < 1e-7)
    assert np.allclose(np.abs(same.density), np.abs(singlet.density), atol=1e-6)
    assert np.allclose(np.einsum("xij,ji->x", water.mol.intor("int1e_r"), same.density), same.dipole)


def test_the_free_rotation_of_a_degenerate_state_is_no_excitation():
    radical = reference("O 0 0 0; H 0 0 0.97", "6-31g", spin=1)
    a, b, _ = full_matrices(radical)
    zero, lowest = np.sort(np.linalg.eigvals((a - b) @ (a + b)).real)[:2]
    assert abs(zero) < 1e-8 and excitations(radical, 1)[0].energy == pytest.approx(np.sqrt(lowest))
    with pytest.raises(CombdiffError, match="degenerate"):
        polarizability(radical, 0, 0, 0)


def test_an_unstable_reference_warns():
    with pytest.warns(CombdiffWarning, match="imaginary"):
        states = excitations(reference("H 0 0 0; H 0 0 2.5").to_uhf())
    assert len(states) == 1


def test_no_convergence_gives_the_last_iterate():
    water = reference(basis="6-31g")
    with pytest.raises(ConvergenceError, match="3 iterations") as caught:
        excitations(water, 2, max_iterations=3)
    assert np.allclose(columns(caught.value.last)[0], columns(excitations(water, 2))[0], atol=0.02)


def test_edges():
    assert excitations(reference("He 0 0 0")) == []
    hydrogen = scf.RHF(molecule("H 0 0 0; H 0 0 0.8")).run()
    with pytest.raises(CombdiffError, match="`roots`"):
        excitations(hydrogen, 0)
    with pytest.raises(CombdiffError, match="state.excited"):
        excitations(manybody.coupled_cluster(2).solve(hydrogen))
