"""Plots the absorption spectrum of water from TDDFT, beside the damped polarisability that it must reproduce."""

import matplotlib.pyplot as plt
import numpy as np
from pyscf import dft, gto
from scipy.constants import value

from combdiff.response import excitations, polarizability

EV, WIDTH = value("Hartree energy in eV"), 0.01

molecule = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="6-31g", verbose=0)
water = dft.RKS(molecule, xc="pbe0")
water.grids.level = 1
water.run(conv_tol=1e-12)

states = excitations(water, roots=10)
for state in states[:6]:
    print(f"{EV * state.energy:6.2f} eV   f = {state.oscillator_strength:.4f}")
energies, strengths = np.transpose([(state.energy, state.oscillator_strength) for state in states])


def absorption(frequencies, alpha):
    """Oscillator strength per eV, from the mean polarisability."""
    return 2 / np.pi * frequencies * np.imag(alpha) / EV


def from_states(frequencies):
    return absorption(
        frequencies, strengths @ (1 / (energies[:, None] ** 2 - (frequencies + 1j * WIDTH) ** 2))
    )


points = np.append(energies[[0, 2, 4]], energies[5] - WIDTH)
damped = absorption(points, [np.trace(polarizability(water, point + 1j * WIDTH)) / 3 for point in points])
assert np.allclose(damped, from_states(points), atol=2e-3)

grid = np.linspace(0.2, 0.8, 600)
figure, axes = plt.subplots(layout="constrained")
axes.plot(EV * grid, from_states(grid), label="ten states, broadened")
axes.plot(EV * points, damped, "o", label="damped polarisability")
axes.vlines(EV * energies, 0, strengths, color="grey", label="oscillator strengths")
axes.set(xlabel="energy (eV)", ylabel="oscillator strength per eV", title="Water, PBE0/6-31G")
axes.set(xlim=EV * grid[[0, -1]], ylim=(0, None))
axes.legend()
figure.savefig("water_spectrum.png", dpi=150)
