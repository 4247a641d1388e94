import numpy as np
import pytest
from mean_fields import dft, full_matrices, molecule, reference, solved

from combdiff.response import polarizability
from combdiff.response.functionals import FUNCTIONALS, energy_density, has_gradients, potential

CATION = {"charge": 1, "spin": 1}


def variables(name, spins):
    rng, count = np.random.default_rng(0), 4 if has_gradients(name) else 1
    density = np.geomspace(1e-5, 1e3, 12) * rng.uniform(0.1, 1, (spins, 1, 12))
    return np.concatenate([density, 3 * density * rng.normal(size=(spins, count - 1, 12))], axis=1)


def libxc(number, density, order):
    """Its energy per volume, and its derivatives, for one spin's share of a closed shell or for two spins."""
    kind, spins = "GGA" if density.shape[1] > 1 else "LDA", len(density)
    total = density if spins == 2 else 2 * density[0]
    energy, *rest = dft.numint.NumInt().eval_xc_eff(str(number), total, deriv=order, xctype=kind)[: order + 1]
    shaped = [(2 / spins) ** n * x.reshape(*density.shape[:2] * (n + 1), -1) for n, x in enumerate(rest)]
    return energy * density[:, 0].sum(0), *shaped


@pytest.mark.parametrize(("number", "name"), FUNCTIONALS.items())
def test_energies_against_libxc(number, name):
    density = variables(name, 2)
    assert np.allclose(energy_density(name, density), libxc(number, density, 0)[0], rtol=1e-8, atol=0)


@pytest.mark.parametrize(("number", "spins"), [(9, 1), (130, 1), (106, 2)])
def test_three_derivatives_against_libxc(number, spins):
    name = FUNCTIONALS[number]
    density = variables(name, spins)
    changes = density * np.random.default_rng(1).normal(size=(2, *density.shape))
    for order, expected in enumerate(libxc(number, density, 3)[1:]):
        for change in changes[:order]:
            expected = (expected * change).sum((-3, -2))
        error = potential(name, density, changes[:order]) - expected
        assert (np.abs(error) < 1e-7 * np.abs(expected).max((0, 1))).all()


@pytest.mark.parametrize(
    "options", [{"xc": "pbe"}, {"xc": "0.2*hf + 0.1*slater + 0.7*b88, lyp"}, CATION, CATION | {"xc": "b88,"}]
)
def test_alpha_against_the_full_matrices(options):
    water, frequency = reference(**options), 0.3 + 0.1j
    a, b, dipoles = full_matrices(water)
    expected = 2 * dipoles @ np.linalg.solve(a + b - frequency**2 * np.linalg.inv(a - b), dipoles.T)
    assert np.allclose(polarizability(water, frequency), expected, rtol=1e-7, atol=1e-7)
    assert np.allclose(polarizability(water), water.dip_moment(unit="AU", verbose=0))


@pytest.mark.parametrize(
    ("options", "frequencies"),
    [
        ({"xc": "pbe"}, (0.1 + 0.02j,)),
        ({"xc": "pbe,"}, (0.1, 0.1)),
        (CATION | {"xc": "b88,"}, (0.02,)),
        (CATION, (0.02, 0.01)),
    ],
)
def test_hyperpolarisabilities_against_a_finite_field(options, frequencies):
    up, down = (polarizability(reference(**options, field=step), *frequencies) for step in (2e-4, -2e-4))
    got = polarizability(reference(**options), *frequencies, 0.0)[..., 2]
    assert np.abs(got - (up - down) / 4e-4).max() < 1e-4 * np.abs(got).max()


def test_a_spin_without_electrons():
    ion = reference("H 0 0 0; H 0 0 1", "6-31g", "b88,", **CATION)
    a, b, dipoles = full_matrices(ion)
    assert np.allclose(polarizability(ion, 0), 2 * dipoles @ np.linalg.solve(a + b, dipoles.T))


def test_one_electron_is_exact():
    ion = solved(molecule("H 0 0 0; H 0 0 1", "6-31g", **CATION))
    moments = (ion.mo_coeff.T @ ion.mol.intor("int1e_r")[2] @ ion.mo_coeff)[0, 1:]
    expected = 2 * np.sum(moments**2 / (ion.mo_energy[1:] - ion.mo_energy[0]))
    assert polarizability(ion, 0, operators=ion.mol.intor("int1e_r")[2]).item() == pytest.approx(expected)
