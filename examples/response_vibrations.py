"""Finds water's Hartree-Fock geometry, and there its harmonic frequencies and infrared intensities."""

import numpy as np
from pyscf import gto, scf
from pyscf.hessian.thermo import harmonic_analysis
from scipy import constants

from combdiff.response import nuclear_gradient, nuclear_hessian, polarizability_gradient

DALTON = constants.m_u / constants.m_e
WAVENUMBER = constants.value("hartree-inverse meter relationship") / 100
# The integrated absorption in km/mol of a mode whose dipole derivative is 1 in atomic units.
KM_PER_MOL = (
    constants.N_A * constants.e**2 / (12 * constants.epsilon_0 * constants.c**2 * constants.m_e) / 1000
)

molecule = gto.M(atom="O 0 0 0.1; H 0 0.78 -0.44; H 0 -0.78 -0.44", basis="6-31g", verbose=0)

# Newton's method, in the three directions that are neither translations nor rotations.
for _ in range(10):
    water = scf.RHF(molecule).run(conv_tol=1e-12)
    gradient, hessian = nuclear_gradient(water).ravel(), nuclear_hessian(water).reshape(9, 9)
    if np.abs(gradient).max() < 1e-6:
        break
    curvatures, directions = (part[..., -3:] for part in np.linalg.eigh(hessian))
    step = directions @ (gradient @ directions / curvatures)
    molecule = molecule.set_geom_(molecule.atom_coords() - step.reshape(3, 3), unit="bohr", inplace=False)

weights = np.repeat(DALTON * molecule.atom_mass_list(isotope_avg=True), 3) ** -0.5
squares, modes = (part[..., -3:] for part in np.linalg.eigh(weights[:, None] * hessian * weights))
slopes = (weights * modes.T) @ polarizability_gradient(water).reshape(9, 3)
frequencies, intensities = WAVENUMBER * np.sqrt(squares), KM_PER_MOL * np.sum(slopes**2, axis=1)

for name, frequency, intensity in zip(
    ["bend", "symmetric stretch", "asymmetric stretch"], frequencies, intensities
):
    print(f"{name:20}{frequency:7.1f} cm⁻¹{intensity:8.2f} km/mol")

assert np.allclose(
    frequencies, harmonic_analysis(molecule, water.Hessian().kernel())["freq_wavenumber"], atol=0.05
)
