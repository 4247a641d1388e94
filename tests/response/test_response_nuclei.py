import numpy as np
import pytest
from mean_fields import molecule, reference, scf, solved

from combdiff import CombdiffError
from combdiff.response import nuclear_gradient, nuclear_hessian, polarizability, polarizability_gradient

BENT = "H 0.1 0.8 -0.5; O 0 0.1 0; H 0 -0.7 -0.4"


@pytest.mark.parametrize("options", [{}, {"charge": 1, "spin": 1}])
def test_gradient_and_hessian_against_pyscf(options):
    water = reference(BENT, **options)
    assert np.allclose(nuclear_gradient(water), water.Gradients().kernel(), rtol=0, atol=1e-8)
    assert np.allclose(nuclear_hessian(water), water.Hessian().kernel().swapaxes(1, 2), rtol=0, atol=1e-7)


@pytest.mark.parametrize("frequencies", [(), (0.2,), (0.2 + 0.1j, 0.1)])
def test_polarizability_gradient_against_displacements(frequencies):
    ion = reference("He 0 0.1 0; H 0.1 0.8 -0.5; H 0 -0.7 -0.4; H 1 0 0.3", charge=1)
    step = 2e-5 * np.random.default_rng(0).normal(size=(4, 3))
    moved = (ion.mol.set_geom_(ion.mol.atom_coords() + x, unit="bohr", inplace=False) for x in (step, -step))
    up, down = (polarizability(solved(mol), *frequencies) for mol in moved)
    got = np.tensordot(step, polarizability_gradient(ion, *frequencies), 2)
    assert np.abs(got - (up - down) / 2).max() < 1e-5 * np.abs(got).max()


def test_a_ghost_may_share_a_place_with_an_atom():
    basis = {"H": "sto-3g", "ghost-H": [[0, [0.1, 1.0]]]}
    hydrogen = solved(molecule("H 0 0 0; H 0 0.1 0.8; ghost-H 0 0 0", basis))
    together = solved(molecule("H1 0 0 0; H 0 0.1 0.8", {"H": "sto-3g", "H1": ["sto-3g", basis["ghost-H"]]}))
    assert np.allclose(nuclear_hessian(hydrogen)[1, :, 1], together.Hessian().kernel()[1, 1], atol=1e-7)


def test_a_lone_atom_feels_nothing():
    assert np.abs(nuclear_hessian(reference("He 0.1 0.2 0.3", "6-31g"))).max() < 1e-10


def test_references_that_are_refused():
    hydrogen = molecule("H 0 0 0; H 0 0 0.8")
    scaled = scf.RHF(hydrogen).set(_eri=0.9 * hydrogen.intor("int2e", aosym="s8")).run()
    for mean_field, message in [
        (reference(xc="lda,vwn"), "RHF or UHF"),
        (scf.RHF(hydrogen).density_fit().run(), "exact integrals"),
        (reference(field=1e-3), "one-electron Hamiltonian"),
        (scaled, "two-electron integrals"),
    ]:
        for function in (nuclear_gradient, nuclear_hessian):
            with pytest.raises(CombdiffError, match=message):
                function(mean_field)
