import numpy as np
import pytest
from mean_fields import molecule, reference, scf, tdscf

from combdiff import CombdiffError, CombdiffWarning, manybody
from combdiff.response import Model, polarizability

ao2mo = pytest.importorskip("pyscf.ao2mo")


def test_water():
    water = reference(basis="6-31g")
    assert np.allclose(polarizability(water), water.dip_moment(unit="AU", verbose=0))
    assert np.allclose(np.diag(polarizability(water, 0)), [1.3942171886, 6.6487805897, 4.4100307054], 1e-7)
    assert np.allclose(np.diag(polarizability(water, 0.1)), [1.4327241776, 6.8316367286, 4.5500015909], 1e-7)
    assert polarizability(water, 0, 0)[2, 2, 2] == pytest.approx(14.4010706396, rel=1e-7)


@pytest.mark.parametrize("xc", [None, "lda,vwn", "0.25*hf + 0.75*slater, pw"])
@pytest.mark.parametrize("frequency", [0.1, 0.7, 0.3j])
def test_alpha_against_the_full_matrices(xc, frequency):
    water = reference(xc=xc)
    filled, orbitals = water.mo_occ > 0, water.mo_coeff
    dipoles = (orbitals[:, filled].T @ water.mol.intor("int1e_r") @ orbitals[:, ~filled]).reshape(3, -1)
    a, b = (block.reshape(dipoles.shape[1], -1) for block in tdscf.rhf.get_ab(water))
    expected = 4 * dipoles @ np.linalg.solve(a + b - frequency**2 * np.linalg.inv(a - b), dipoles.T)
    assert np.allclose(polarizability(water, frequency), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("frequencies", [(0.1,), (0.1, 0.05), (0.1, -0.1, 0.0)])
def test_lda_hyperpolarisabilities_against_a_finite_field(frequencies):
    up, down = (polarizability(reference(xc="lda,vwn", field=step), *frequencies) for step in (2e-4, -2e-4))
    got = polarizability(reference(xc="lda,vwn"), *frequencies, 0.0)[..., 2]
    assert np.abs(got - (up - down) / 4e-4).max() < 1e-4 * np.abs(got).max()


def test_coupled_cluster_is_exact_for_two_electrons():
    mean_field = reference("He 0 0 0; H 0.2 0.3 0.8", "6-31g", charge=1)
    mol, orbitals = mean_field.mol, mean_field.mo_coeff
    core, *dipoles = orbitals.T @ np.array([mean_field.get_hcore(), *mol.intor("int1e_r")]) @ orbitals
    one = np.eye(mol.nao)
    repulsion = ao2mo.restore(1, ao2mo.kernel(mol, orbitals), mol.nao).swapaxes(1, 2).reshape(mol.nao**2, -1)
    core, *dipoles = (np.kron(matrix, one) + np.kron(one, matrix) for matrix in (core, *dipoles))
    exact, state = Model(core + repulsion, dipoles), manybody.coupled_cluster(2).solve(mean_field)
    assert np.allclose(polarizability(state), state.dipole())
    assert np.allclose(polarizability(state, 0.2), polarizability(exact, 0.2), atol=1e-6)
    assert np.allclose(polarizability(state, 0.2, 0.2), polarizability(exact, 0.2, 0.2), atol=1e-6)
    levels = np.linalg.eigvalsh(core + repulsion)
    with pytest.raises(CombdiffError, match="on a pole"):
        polarizability(state, levels[2] - levels[0])


def test_no_virtual_orbitals():
    helium = reference("He 0 0 0")
    for system in (helium, manybody.coupled_cluster(2).solve(helium)):
        assert np.array_equal(polarizability(system, 0.1), np.zeros((3, 3)))


def test_orbitals_need_not_be_canonical():
    water, rng = reference(basis="6-31g"), np.random.default_rng(0)
    mixed = water.copy().set(mo_coeff=water.mo_coeff.copy())
    for part in (mixed.mo_coeff[:, :5], mixed.mo_coeff[:, 5:]):
        part[:] = part @ np.linalg.qr(rng.normal(size=part.shape[1:] * 2))[0]
    calls, get_jk = [], mixed.get_jk
    mixed.get_jk = lambda *args, **options: calls.append(0) or get_jk(*args, **options)
    assert np.allclose(polarizability(mixed, 0.1), polarizability(water, 0.1)) and len(calls) < 20


def test_pole_of_water():
    water = reference(basis="6-31g")
    a, b = (block.reshape(40, 40) for block in tdscf.rhf.get_ab(water))
    first = np.sqrt(np.linalg.eigvals((a - b) @ (a + b)).real.min())
    with pytest.raises(CombdiffError, match="on a pole"):
        polarizability(water, first)
    assert polarizability(water, first - 1e-4)[0, 0] > 100 > -100 > polarizability(water, first + 1e-4)[0, 0]


def test_references_that_are_refused():
    hydrogen = molecule("H 0 0 0; H 0 0 0.8")
    for mean_field, message in [
        (scf.RHF(hydrogen), "not converged"),
        (scf.RHF(molecule()).run(max_cycle=1), "not converged"),
        (scf.GHF(hydrogen).run(), "GHF reference is unsupported"),
        (scf.ROHF(molecule(charge=1, spin=1)).run(), "ROHF reference is unsupported"),
        (reference("H 0 0 0; H 0 0 0.8", xc="tpss"), "functional 'tpss' is unsupported"),
        (reference("H 0 0 0; H 0 0 0.8", xc="camb3lyp"), "functional 'camb3lyp' is unsupported"),
        # The solvent adds nothing to an atom's energy, but it does change the response.
        (scf.RHF(molecule("He")).ddCOSMO().run(), "solvent"),
        (scf.RHF(hydrogen).run().set(e_tot=-1.0), "extra term"),
    ]:
        with pytest.raises(CombdiffError, match=message):
            polarizability(mean_field, 0.1)


def test_smearing_that_leaves_a_determinant():
    smeared = scf.addons.smearing_(scf.RHF(molecule()), sigma=0.02).run(conv_tol=1e-12)
    assert not np.isin(smeared.mo_occ, (0, 2)).all()
    assert np.allclose(polarizability(smeared, 0.1), polarizability(reference(), 0.1), atol=1e-6)
    with pytest.raises(CombdiffError, match="fractional"):
        polarizability(smeared.run(sigma=0.1), 0.1)


def test_a_theory_without_singles_warns():
    state = manybody.coupled_cluster([2]).solve(reference("H 0 0 0; H 0 0 0.8"))
    with pytest.warns(CombdiffWarning, match="no singles"):
        polarizability(state, 0.1)


def model_of(mean_field, repulsion):
    mol, core, overlap = mean_field.mol, mean_field.get_hcore(), mean_field.get_ovlp()
    return Model(core, mol.intor("int1e_r"), electrons=mol.nelectron, overlap=overlap, repulsion=repulsion)


@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 1.1", "B 0 0 0; H 0 0 1.2"])
def test_a_model_does_not_stop_at_a_saddle_point(atoms):
    mean_field = reference(atoms)
    model = model_of(mean_field, mean_field.mol.intor("int2e"))
    assert model.energy == pytest.approx(mean_field.energy_elec()[0], abs=1e-10)
    assert np.allclose(polarizability(model, 0.05), polarizability(mean_field, 0.05), atol=1e-6)


def test_a_model_refuses_the_physicists_order():
    with pytest.raises(CombdiffError, match="chemists"):
        model_of(reference(), molecule().intor("int2e").swapaxes(1, 2))
