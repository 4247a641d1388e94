"""Solved theories against PySCF's hand-written code and against exact diagonalisation."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from combdiff import CombdiffError, CombdiffWarning
from combdiff.manybody import ConvergenceError, Hamiltonian, Theory, bch, commutator, coupled_cluster

pytest.importorskip("pyscf")
from pyscf import ao2mo, cc, fci, gto, mp, scf  # noqa: E402
from pyscf.cc import ccd, rccsd  # noqa: E402

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
CHAIN = "H 0 0 0; H 0.1 0 0.8; H 0 0.3 1.9"
TIGHT = {"conv_tol": 1e-12, "conv_tol_normt": 1e-9}
CCSD = coupled_cluster(2)


def mean_field(atoms, method=scf.HF, basis="sto-3g", **options):
    return method(gto.M(atom=atoms, basis=basis, verbose=0, **options)).run(conv_tol=1e-13)


def distinct(values, count):
    values = np.sort(np.real(values))
    return values[np.diff(values, prepend=-np.inf) > 1e-6][:count]


def spatial_integrals(reference):
    orbitals = reference.mo_coeff
    repulsion = ao2mo.restore(1, ao2mo.kernel(reference.mol, orbitals), orbitals.shape[1])
    return orbitals.T @ reference.get_hcore() @ orbitals, repulsion


@pytest.fixture(scope="module")
def water():
    return mean_field(WATER)


@pytest.fixture(scope="module")
def state(water):
    return CCSD.solve(water)


def test_water(water, state):
    assert state.correlation_energy == pytest.approx(-0.0494385630, abs=1e-9)
    assert state.energy == pytest.approx(water.e_tot + state.correlation_energy, abs=1e-10)
    assert state.dipole() == pytest.approx([0, 0, -0.6349093492], abs=1e-7)
    assert abs(CCSD.residuals[2](**state.tensors, **state.amplitudes)).max() < 1e-8


@pytest.mark.parametrize(
    ("sector", "roots"),
    [
        ("ip", [0.3092722642, 0.4009725276, 0.6109095872]),
        ("ea", [0.6030723784, 0.7279238829, 1.0241647635]),
        ("ee", [0.3968569920, 0.4566739422, 0.5013489190]),
    ],
)
def test_eom_roots_of_water(state, sector, roots):
    assert state.eom(sector, roots=3) == pytest.approx(roots, abs=1e-7)


def test_densities_give_the_energy(water, state):
    core, repulsion = spatial_integrals(water)
    spin = np.eye(2)
    core, repulsion = np.kron(core, spin), np.kron(repulsion, np.multiply.outer(spin, spin))
    energy = (
        np.vdot(core, state.density()) + np.einsum("prqs,pqrs", repulsion, state.two_particle_density()) / 2
    )
    assert energy + water.energy_nuc() == pytest.approx(state.energy, abs=1e-8)
    assert np.einsum("pqrq->pr", state.two_particle_density()) == pytest.approx(9 * state.density(), abs=1e-8)


@pytest.mark.parametrize("method", [scf.UHF, scf.ROHF, lambda molecule: scf.UHF(molecule).run().to_ghf()])
def test_open_shells(method):
    reference = mean_field(WATER, method, charge=1, spin=1)
    peer = cc.GCCSD(scf.addons.convert_to_ghf(reference)).run(**TIGHT)
    assert CCSD.solve(reference).energy == pytest.approx(peer.e_tot, abs=1e-8)


@pytest.mark.parametrize("frozen", [1, [0, 6]])
def test_frozen_orbitals(water, frozen):
    peer, state = cc.CCSD(water, frozen=frozen).run(**TIGHT), CCSD.solve(water, frozen=frozen)
    assert state.correlation_energy == pytest.approx(peer.e_corr, abs=1e-8)
    dipole = scf.hf.dip_moment(water.mol, peer.make_rdm1(ao_repr=True), unit="AU", verbose=0)
    assert state.dipole() == pytest.approx(dipole, abs=1e-6)


def test_fitted_integrals():
    reference = mean_field(WATER, lambda molecule: scf.RHF(molecule).density_fit())
    assert CCSD.solve(reference).energy == pytest.approx(cc.CCSD(reference).run(**TIGHT).e_tot, abs=1e-8)


def test_complex_orbitals_that_mix_spins_change_nothing(water, state):
    rng, reference = np.random.default_rng(0), water.to_ghf()
    generators = (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)) for n in (10, 4))
    reference.mo_coeff = reference.mo_coeff @ block_diag(*(expm(x - x.conj().T) for x in generators))
    rotated = CCSD.solve(reference, max_iterations=30)
    assert abs(rotated.amplitudes["t2"].imag).max() > 1e-3
    assert rotated.energy == pytest.approx(state.energy, abs=1e-9)
    assert rotated.dipole() == pytest.approx(state.dipole(), abs=1e-7)
    assert rotated.eom("ee") == pytest.approx([0.3968569920], abs=1e-7)


def test_two_electrons_in_a_complex_hamiltonian_are_exact():
    rng, n = np.random.default_rng(1), 5
    noise = rng.normal(size=(4, n, n)) + 1j * rng.normal(size=(4, n, n))
    hermitian = (noise + noise.conj().swapaxes(1, 2)) / 20
    core, repulsion = np.diag(np.arange(n)) + hermitian[0], np.einsum("xpq,xrs->pqrs", *[hermitian[1:]] * 2)
    full = np.einsum("pr,qs->pqrs", core, np.eye(n)) + repulsion.transpose(0, 2, 1, 3) / 2
    full += full.transpose(1, 0, 3, 2)
    p, q = np.array(list(combinations(range(n), 2))).T
    energies, vectors = np.linalg.eigh((full - full.swapaxes(2, 3))[p, q][:, p, q])
    pair = np.zeros((n, n), complex)
    pair[p, q], pair[q, p] = vectors[:, 0], -vectors[:, 0]
    state = CCSD.solve(Hamiltonian.from_spin_orbitals(core, repulsion, 2))
    assert state.energy == pytest.approx(energies[0], abs=1e-9)
    assert state.density() == pytest.approx(pair.conj() @ pair.T, abs=1e-8)
    assert state.eom("ee", 20) == pytest.approx(energies[1:] - energies[0], abs=1e-8)


@pytest.mark.parametrize(("sector", "electrons"), [("dip", 1), ("dea", 5)])
def test_full_rank_is_exact(sector, electrons, full_rank):
    reference, state = full_rank

    def spectrum(count):
        counts = (count - count // 2, count // 2)
        return np.linalg.eigvalsh(fci.direct_spin1.pspace(*spatial_integrals(reference), 3, counts)[1])

    assert state.energy == pytest.approx(spectrum(3)[0] + reference.energy_nuc(), abs=1e-8)
    assert state.eom(sector, 3) == pytest.approx(distinct(spectrum(electrons), 3) - spectrum(3)[0], abs=1e-7)


def test_sectors_through_four_holes_and_four_particles_are_exact():
    reference = mean_field(CHAIN + "; H 0.2 0.1 2.8")
    state, integrals = coupled_cluster(4).solve(reference), spatial_integrals(reference)

    def spectrum(count):
        counts = (count - count // 2, count // 2)
        return np.linalg.eigvalsh(fci.direct_spin1.pspace(*integrals, 4, counts)[1]) if count else np.zeros(1)

    for sector, electrons in {"4h4p": 4, "4h1p": 1, "4p1h": 7, "4h": 0, "4p": 8}.items():
        wanted = distinct(spectrum(electrons)[electrons == 4 :], 99) - spectrum(4)[0]
        assert state.eom(sector, 99) == pytest.approx(wanted, abs=1e-7)


def test_a_sector_by_its_highest_block():
    assert CCSD.eom("2h1p") is CCSD.eom("ip")
    assert CCSD.eom("3h3p") is CCSD.eom("ee", 3)
    assert CCSD.eom("4h1p").strings == {1: "|ooo", 2: "v|oooo"}


def test_a_guess(water, state):
    for guess in (state.amplitudes, state.spin_adapted_tensors):
        assert CCSD.solve(water, guess=guess, max_iterations=1).energy == pytest.approx(state.energy)
    with pytest.raises(CombdiffError, match="guess for `t1`"):
        CCSD.solve(water, frozen=1, guess=state.amplitudes)


@pytest.fixture(scope="module")
def full_rank():
    reference = mean_field(CHAIN, scf.ROHF, spin=1)
    return reference, coupled_cluster(8).solve(reference)


def test_chosen_levels_and_plain_arrays(water):
    hamiltonian = Hamiltonian.from_arrays(*spatial_integrals(water), 10, water.energy_nuc())
    state = coupled_cluster([2]).solve(hamiltonian)
    assert state.energy == pytest.approx(ccd.CCD(water).run(**TIGHT).e_tot, abs=1e-8)
    assert np.trace(state.density()) == pytest.approx(10)
    with pytest.raises(CombdiffError, match="dipole needs"):
        state.dipole()


def cc2(f, v, t):
    return bch(f + v, t[1] + t[2]).part("", "vo") + (bch(v, t[1]) + commutator(f, t[2])).part("vvoo")


def test_new_methods(water):
    wanted = rccsd.RCCSD(water).run(cc2=True, **TIGHT).e_corr
    assert Theory(cc2, 2).solve(water).correlation_energy == pytest.approx(wanted, abs=1e-8)
    mp2 = Theory(lambda f, v, t: v + commutator(f, t[2]) + commutator(v, t[2]).part(""), [2]).solve(water)
    assert mp2.correlation_energy == pytest.approx(mp.MP2(water).run().e_corr, abs=1e-8)
    with pytest.raises(CombdiffError, match="no level 1"):
        mp2.eom("ee")


def test_the_excitations_of_a_new_method_are_the_eigenvalues_of_its_jacobian():
    reference = mean_field("He 0 0 0; H 0 0 0.8", basis="6-31g", charge=1)
    solver = rccsd.RCCSD(reference).run(cc2=True, **TIGHT)
    integrals, solution = solver.ao2mo(), solver.amplitudes_to_vector(solver.t1, solver.t2)
    gaps = reference.mo_energy[1:] - reference.mo_energy[0]
    denominators = solver.amplitudes_to_vector(gaps[None], (gaps[:, None] + gaps)[None, None])

    def residual(vector):
        updated = solver.update_amps(*solver.vector_to_amplitudes(vector), integrals)
        return denominators * (vector - solver.amplitudes_to_vector(*updated))

    steps = 1e-4 * np.eye(len(solution))
    singlets = np.linalg.eigvals([(residual(solution + x) - residual(solution - x)) / 2e-4 for x in steps])
    roots = Theory(cc2, 2).solve(reference).eom("ee", 20)
    assert abs(singlets[:, None] - roots).min(1).max() < 1e-6


def test_orbitals_that_do_not_belong_to_their_molecule():
    reference = mean_field("H 0 0 0; H 0 0 0.8", basis="6-31g")
    with pytest.raises(CombdiffError, match="one number for each column"):
        CCSD.solve(reference.copy().set(mo_coeff=reference.mo_coeff[:, :3]))
    reference.mol.set_geom_("H 0 0 0; H 0 0 0.81")
    with pytest.raises(CombdiffError, match="molecule has changed"):
        CCSD.solve(reference)


def test_a_nearly_dependent_basis():
    reference = mean_field("H 0 0 0; H 0 0 0.8; ghost-H 0 0 0.803", basis="6-31g")
    assert CCSD.solve(reference).energy == pytest.approx(fci.FCI(reference).kernel()[0], abs=1e-6)


def test_empty_blocks():
    helium = mean_field("He")
    state = CCSD.solve(helium)
    assert state.correlation_energy == 0
    assert state.dipole() == pytest.approx(0)
    assert state.eom("ip", 3) == pytest.approx(-helium.mo_energy)
    assert len(state.eom("ea")) == 0


def test_no_convergence_carries_the_last_iterate(water, state):
    with pytest.raises(ConvergenceError, match="did not converge in 4 iterations") as caught:
        CCSD.solve(water, max_iterations=4)
    assert 1e-8 < abs(caught.value.last["t2"] - state.amplitudes["t2"]).max() < 1e-2


def test_the_blocks_and_intermediates_make_the_sigma_equations(state):
    eom, known = CCSD.eom("ip"), state.tensors | state.amplitudes

    def value(equation):
        return equation.function(
            **{name: known[name] for name in equation.function.parameters}, **sizes(equation)
        )

    def sizes(equation):
        return {x: n for x, n in {"o": 10, "v": 4}.items() if x in equation.function._domain_names}

    known |= {name: value(equation) for name, equation in eom.intermediates.items()}
    rng = np.random.default_rng(0)
    r1, r2 = rng.normal(size=10), rng.normal(size=(4, 10, 10))
    r2 = r2 - r2.swapaxes(1, 2)
    for row, sigma in zip((1, 2), eom.sigma(**state.tensors, **state.amplitudes, r1=r1, r2=r2)):
        first, second = (value(eom.block(row, column)) for column in (1, 2))
        assert first @ r1 + np.tensordot(second, r2, 3) / 2 == pytest.approx(sigma, abs=1e-10)
        assert value(eom.block(row, 1, expanded=True)) == pytest.approx(first, abs=1e-10)


def test_the_dipole_ignores_the_origin_that_a_molecule_was_given(water, state):
    with water.mol.with_common_origin((1, 2, 3)):
        moved = Hamiltonian.from_pyscf(water)
    assert moved.reference_dipole == pytest.approx(water.dip_moment(unit="AU", verbose=0), abs=1e-10)
    assert moved.position == pytest.approx(state.hamiltonian.position)


def test_a_fit_of_the_coulomb_energy_alone_is_not_used(water):
    fitted = scf.RHF(water.mol).density_fit(only_dfj=True).run()
    assert Hamiltonian.from_pyscf(fitted).reference_energy == pytest.approx(water.e_tot, abs=1e-6)


def test_unconverged_orbitals_must_be_asked_for():
    rough = scf.RHF(gto.M(atom="He 0 0 0; H 0 0 0.9", charge=1, verbose=0)).run(max_cycle=1)
    with pytest.raises(CombdiffError, match="has not converged"):
        CCSD.solve(rough)
    exact = fci.FCI(rough).kernel()[0]
    assert CCSD.solve(Hamiltonian.from_pyscf(rough)).energy == pytest.approx(exact, abs=1e-9)


def test_a_hubbard_dimer_over_its_sites():
    on_site = np.einsum("pq,pr,ps->pqrs", *[np.eye(2)] * 3)
    dimer = Hamiltonian.from_arrays([[0, -1], [-1, 0]], 4 * on_site, 2)
    assert CCSD.solve(dimer).energy == pytest.approx(2 - np.sqrt(8))
    with pytest.warns(CombdiffWarning, match="not the ground state"):
        assert CCSD.solve(dimer, guess={}).energy == pytest.approx(2 + np.sqrt(8))


def test_a_stretched_chain_on_which_diis_stalls():
    reference = mean_field("; ".join(f"H 0 0 {2.2 * n}" for n in range(6)))
    state, peer = CCSD.solve(reference), cc.CCSD(reference)
    t1, t2 = (state.spin_adapted_tensors[name].T for name in ("t1", "t2"))
    assert state.correlation_energy < -0.5
    assert peer.update_amps(t1, t2, peer.ao2mo())[1] == pytest.approx(t2, abs=1e-6)


def test_single_precision_at_first_changes_nothing(water, state, monkeypatch):
    monkeypatch.setattr("combdiff.manybody.solutions._WORTH_SINGLE", 0)
    mixed = CCSD.solve(water)
    assert mixed.amplitudes["t2"] == pytest.approx(state.amplitudes["t2"], abs=1e-9)
    assert mixed.density() == pytest.approx(state.density(), abs=1e-9)


def test_a_loose_tolerance_still_separates_the_roots(water):
    roots = CCSD.solve(water, tolerance=np.float32(1e-3)).eom("ee", 3)
    assert roots == pytest.approx([0.39686, 0.45667, 0.50135], abs=1e-3)


def test_bad_references(water):
    smeared = scf.RHF(water.mol).run()
    smeared.mo_occ = np.array([2, 2, 2, 2, 1.5, 0.5, 0])
    for reference, message in [(scf.RHF(water.mol), "run"), (water.mol, "not Mole"), (smeared, "fractional")]:
        with pytest.raises(CombdiffError, match=message):
            CCSD.solve(reference)
    for frozen in (8, -1, [7], "1s", 0.5, True, [True] + [False] * 6):
        with pytest.raises(CombdiffError, match="frozen"):
            CCSD.solve(water, frozen=frozen)
    core, repulsion = spatial_integrals(water)
    with pytest.raises(CombdiffError, match="n by n"):
        Hamiltonian.from_arrays(core, repulsion[0], 10)
    with pytest.raises(CombdiffError, match="electrons"):
        Hamiltonian.from_arrays(core, repulsion, 15)
    physicists = repulsion.transpose(0, 2, 1, 3)
    for wrong in (physicists, physicists - physicists.swapaxes(2, 3)):
        with pytest.raises(CombdiffError, match="chemists"):
            Hamiltonian.from_arrays(core, wrong, 10)
