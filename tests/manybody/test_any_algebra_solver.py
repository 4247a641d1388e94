"""`solve` for algebras of a user's own, and long derivations."""

from itertools import count

import numpy as np
import pytest

from combdiff import CombdiffError, progress
from combdiff.manybody import Algebra, ConvergenceError, Space, bch, coupled_cluster, solve


@pytest.fixture(scope="module")
def oscillators():
    """Two displaced and squeezed modes, for which T with one and two bosons is exact."""
    algebra = Algebra(Space("b", "unoccupied", bosonic=True))
    hamiltonian = algebra.operator("h", "bb", "b|", "bb|", hermitian=True)
    hbar = bch(hamiltonian, algebra.operator("s1", "b|") + algebra.operator("s2", "bb|"))
    tensors = {"h_bb": [[1.0, 0.2], [0.2, 1.5]], "h_b_": [0.3, -0.1], "h_bb_": [[0.2, 0.1], [0.1, -0.3]]}
    return (
        hbar,
        {"s1": hbar.block("b|"), "s2": hbar.block("bb|")},
        {x: np.array(y) for x, y in tensors.items()},
    )


@pytest.mark.parametrize("unit", [1e-4, 1, 1e3])
def test_bosons_in_any_units(oscillators, unit):
    hbar, equations, tensors = oscillators
    a, b, shift = tensors["h_bb"], tensors["h_bb_"], tensors["h_b_"]
    exact = (np.sqrt(np.linalg.eigvals((a - b) @ (a + b))).sum() - a.trace()) / 2
    exact -= shift @ np.linalg.solve(a + b, shift)
    tensors = {name: unit * x for name, x in tensors.items()}
    amplitudes = solve(equations, tensors, tolerance=1e-11 * unit, max_iterations=20)
    assert hbar.expectation().function(tensors | amplitudes) / unit == pytest.approx(exact, abs=1e-10)


def test_a_run_continues_from_its_last_amplitudes(oscillators):
    _, equations, tensors = oscillators
    with pytest.raises(ConvergenceError) as caught:
        solve(equations, tensors, max_iterations=3)
    amplitudes = solve(equations, tensors, guess=caught.value.last)
    assert solve(equations, tensors, guess=amplitudes, max_iterations=1)["s2"] == pytest.approx(
        amplitudes["s2"]
    )


def test_a_guess_chooses_among_solutions_and_a_unitary_generator_finds_the_lowest():
    algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), complex=True)
    fock = algebra.operator("f", *algebra.blocks(1), hermitian=True)
    tensors = {"f_oo": [[0]], "f_ov": [[0.1 + 0.2j]], "f_vv": [[1]]}
    lowest, highest = np.linalg.eigvalsh([[0, 0.1 + 0.2j], [0.1 - 0.2j, 1]])

    def energy(hbar, name, **options):
        return hbar.expectation().function(tensors | solve({name: hbar.block("vo")}, tensors, **options))

    assert energy(bch(fock, algebra.operator("t", "vo")), "t", guess={"t": [[2 - 4j]]}) == pytest.approx(
        highest
    )
    assert energy(bch(fock, algebra.operator("k", "vo", antihermitian=True), 9), "k") == pytest.approx(lowest)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda e, t: solve(list(e.values()), t), "by their unknowns"),
        (lambda e, t: solve({"S1": e["s1"]}, t), "did you mean `s1`"),
        (lambda e, t: solve({"s1": e["s2"], "s2": e["s1"]}, t), "its own block"),
        (lambda e, t: solve({"s1": e["s1"]}, t), "lacks `s2`"),
        (lambda e, t: solve(e, t | {"h_b_": np.ones(3)}), "h_b|shape"),
        (lambda e, t: solve(e, t | {"h_bb": np.tri(2)}), "symmetry"),
        (lambda e, t: solve(e, t, guess={"s2": np.tri(2)}), "symmetry"),
        (lambda e, t: solve(e, t, guess={"s1": [1j, 0]}), "guess for `s1`"),
        (lambda e, t: solve(e, t, guess={"s1": [1, 0, 0]}), "guess for `s1`"),
        (lambda e, t: solve(e, t, guess={"t1": 0}), "some of s1, s2"),
        (lambda e, t: solve(e, t, tolerance=0), "tolerance"),
    ],
)
def test_mistakes_in_solving(oscillators, mistake, message):
    with pytest.raises(CombdiffError, match=message):
        mistake(*oscillators[1:])


def test_a_long_derivation_reports_and_survives_interruptions(monkeypatch, capsys):
    wanted, theory, clock = str(coupled_cluster(2).equations[2]), coupled_cluster(2), count()

    def monotonic():
        if (now := next(clock)) in (10, 60, 150):
            raise KeyboardInterrupt
        return now

    monkeypatch.setattr(progress, "monotonic", monotonic)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            theory.equations[2]
    assert str(theory.equations[2]) == wanted
    assert "deriving R2: " in capsys.readouterr().err
