import subprocess
import sys
from itertools import permutations

import numpy as np
import pytest

from combdiff import CombdiffError, manybody
from combdiff.response import Model, mean_field, polarizability

GAP, TRANSITION, SHIFT = 1.0, 0.7, 0.4
ATOM = Model(np.diag([0, GAP]), -np.array([[0.1, TRANSITION], [TRANSITION, 0.1 + SHIFT]]))


def two_level(*frequencies):
    """Orr and Ward's sums over states."""
    total = 0
    for out, *rest in permutations([-sum(frequencies), *frequencies]):
        first = TRANSITION**2 / (GAP + out)
        if len(rest) == 1:
            total += first
        elif len(rest) == 2:
            total += first * SHIFT / (GAP - rest[1])
        else:
            ladder = SHIFT**2 / (GAP - rest[1] - rest[2]) - TRANSITION**2 / (GAP + rest[1])
            total += first * ladder / (GAP - rest[2])
    return total


@pytest.mark.parametrize(
    "frequencies",
    [
        (0.3,),
        (1.7,),
        (1 + 0.1j,),
        (0.3, 0.2),
        (0.3, -0.3),
        (0.2 + 0.1j, 0.4),
        (0.1, 0.25, -0.6),
        (0.2, 0.2, 0.2),
    ]
    + [(0.3, -0.3, 0.3)],
)
def test_two_level_atom(frequencies):
    for k in [None, *range(len(frequencies) // 2 + 1)]:
        assert polarizability(ATOM, *frequencies, k=k).item() == pytest.approx(
            two_level(*frequencies), rel=1e-9
        )


def interacting(field=(0, 0)):
    """Complex, and in a basis that is not orthogonal."""
    rng = np.random.default_rng(3)
    matrices = rng.normal(size=(7, 5, 5)) + 1j * rng.normal(size=(7, 5, 5))
    core, overlap, *rest = (matrices + matrices.conj().mT) / 20
    dipoles, factors = 5 * np.array(rest[:2]), np.array(rest[2:])
    hamiltonian = core + np.diag([-3, -2, 0, 1, 2]) + np.tensordot(field, dipoles, 1)
    repulsion = 3 * np.einsum("xpq,xrs->pqrs", factors, factors)
    return Model(hamiltonian, dipoles, electrons=4, overlap=np.eye(5) + overlap / 2, repulsion=repulsion)


@pytest.mark.parametrize("frequencies", [(), (0.3,), (0.3, 0.2), (0.3, 0.2, -0.1), (0.2, 0.2, 0.0, 0.0)])
def test_a_static_field_raises_the_order(frequencies):
    higher, lower = (polarizability(interacting((0, step)), *frequencies) for step in (1e-4, -1e-4))
    got = polarizability(interacting(), *frequencies, 0.0)[..., 1]
    assert np.abs(got - (higher - lower) / 2e-4).max() < 1e-5 * np.abs(got).max()


def test_dipole_is_the_derivative_of_the_energy():
    slope = (interacting((1e-4, 0)).energy - interacting((-1e-4, 0)).energy) / 2e-4
    assert polarizability(interacting())[0] == pytest.approx(-slope, abs=1e-7)


def test_rules_agree_at_fourth_order():
    first, *others = (polarizability(interacting(), 0.1, 0.2, 0.2, -0.4, k=k) for k in (0, 1, 2))
    assert all(np.allclose(first, other, rtol=0, atol=1e-8 * np.abs(first).max()) for other in others)


@pytest.mark.parametrize(
    ("frequencies", "solved"),
    [((0.1,), 1), ((0.1, 0.0), 2), ((0.1, 0.1), 2), ((0.0, 0.0, 0.0), 2), ((0.1, 0.1, 0.1), 3)],
)
def test_each_density_is_solved_for_once_under_the_cheapest_rule(monkeypatch, frequencies, solved):
    calls, solve = [], mean_field.solve_shifted
    monkeypatch.setattr(mean_field, "solve_shifted", lambda *args: calls.append(args[-1]) or solve(*args))
    polarizability(interacting(), *frequencies)
    assert len(set(calls)) == len(calls) == solved


@pytest.mark.parametrize("frequencies", [(1.0,), (-1.0,), (0.5, 0.5), (0.4, 0.6, -0.3)])
def test_poles(frequencies):
    with pytest.raises(CombdiffError, match="on a pole"):
        polarizability(ATOM, *frequencies)


def hubbard(sites, strength, ring=False):
    hopping = -np.eye(sites, k=1) - ring * np.eye(sites, k=sites - 1)
    repulsion = np.zeros((sites,) * 4)
    repulsion[(np.arange(sites),) * 4] = strength
    return Model(hopping + hopping.T, np.diag(np.arange(sites)), electrons=sites, repulsion=repulsion)


def test_a_hubbard_chain_inside_its_band():
    """At half filling the orbitals are those of free electrons, and the interaction is one bubble after another."""
    sites, strength, frequency = 20, 8.0, 2.5 + 0.01j
    energies, orbitals = np.linalg.eigh(-np.eye(sites, k=-1))
    pairs = np.einsum("si,sa->sia", *np.split(orbitals, 2, axis=1)).reshape(sites, -1)
    gaps = (energies[sites // 2 :] - energies[: sites // 2, None]).ravel()
    bubble, x = pairs * 2 * gaps / (gaps**2 - frequency**2) @ pairs.T, np.arange(sites)
    expected = 2 * x @ np.linalg.solve(np.eye(sites) + strength * bubble, bubble @ x)
    assert polarizability(hubbard(sites, strength), frequency).item() == pytest.approx(expected, rel=1e-8)


def test_equations_that_the_diagonal_does_not_describe():
    rng = np.random.default_rng(5)
    gaps, right = np.linspace(1, 3, 400), rng.normal(size=(1, 400))
    matrix = np.diag(gaps - 2) + rng.normal(size=(400, 400)) / 20
    got = mean_field.solve_shifted(lambda rows: rows @ matrix, gaps, np.asarray(2.0), right, "x")
    assert np.allclose(got @ matrix, right, atol=1e-8)


def test_what_does_not_converge_gives_its_last_iterate(monkeypatch):
    with pytest.raises(manybody.ConvergenceError, match="no gap") as caught:
        hubbard(8, 4.0, ring=True)
    assert np.allclose(caught.value.last.T @ caught.value.last, np.eye(8))
    chain = hubbard(10, 2.0)
    exact = polarizability(chain, 0.1).item()
    monkeypatch.setattr("combdiff.iterative.linear._ITERATIONS", 3)
    with pytest.raises(manybody.ConvergenceError, match="density of order 1") as caught:
        polarizability(chain, 0.1)
    assert -2 * caught.value.last[0].diagonal() @ np.arange(10) == pytest.approx(exact, rel=0.02)


def test_a_model_needs_no_pyscf():
    script = (
        "import sys; sys.modules['pyscf'] = None; from combdiff.response import Model, polarizability\n"
        "assert abs(polarizability(Model([[0, 0], [0, 1]], [[0, 1], [1, 0]]), 0.5) - 8 / 3) < 1e-9"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Model([[0, 1], [0, 1]], np.eye(2)), "`hamiltonian` must be Hermitian"),
        (lambda: Model(np.diag([0, 1]), np.eye(3)), "`dipoles` must have the shape"),
        (lambda: Model(np.eye(2), np.eye(2)), "no gap"),
        (lambda: Model(np.diag([0, 1]), np.eye(2), electrons=3), "`electrons`"),
        (lambda: Model(np.diag([0, 1]), np.eye(2), overlap=np.ones((2, 2))), "positive definite"),
        (lambda: polarizability(ATOM, [0.1, 0.2]), "one finite number"),
        (lambda: polarizability(ATOM, 0.1, k=1), "k ≤ n"),
        (lambda: polarizability("water", 0.1), "unsupported"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(CombdiffError, match=message):
        mistake()


def test_coupled_cluster_of_plain_matrices_is_exact_for_one_electron():
    rng = np.random.default_rng(4)
    matrices = rng.normal(size=(3, 3, 3)) + 1j * rng.normal(size=(3, 3, 3))
    core, *dipoles = (matrices + matrices.conj().mT) / 10
    core += np.diag([-1, 1, 2])
    hamiltonian = manybody.Hamiltonian.from_spin_orbitals(core, np.zeros((3,) * 4), 1)
    state, exact = manybody.coupled_cluster(1).solve(hamiltonian), Model(core, dipoles)
    for frequencies in [(), (0.3 + 0.1j,), (0.3, 0.2), (0.3, 0.2, 0.2)]:
        got = polarizability(state, *frequencies, operators=dipoles)
        assert np.allclose(got, polarizability(exact, *frequencies), rtol=1e-6, atol=1e-9)
    with pytest.raises(CombdiffError, match="no dipole integrals"):
        polarizability(state, 0.1)


def test_a_state_of_another_theory_is_refused():
    core = np.array([[0, 0.3], [0.3, 1]])
    theory = manybody.Theory(lambda F, V, T: manybody.bch(F + V, T[1], 1), 1)
    state = theory.solve(manybody.Hamiltonian.from_spin_orbitals(core, np.zeros((2,) * 4), 1))
    with pytest.raises(CombdiffError, match="not those of coupled cluster"):
        polarizability(state, 0.1, operators=core)
