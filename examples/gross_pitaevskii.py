"""Finds a condensate's ground state by descending the discretised functional derivative, and plots it."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import combdiff as cd

program = cd.load(Path(__file__).with_suffix(".cd"))
print(program.gradient)

x, spacing = np.linspace(-8, 8, 161, retstep=True)
energy, derivative = program.energy.discretize(X=x), program.gradient.discretize(X=x)


def ground_state(g):
    psi = np.exp(-(x**2) / 8)
    for _ in range(5000):
        psi /= np.sqrt(spacing) * np.linalg.norm(psi)
        psi = psi - 0.002 * derivative(psi, g)
    return psi / (np.sqrt(spacing) * np.linalg.norm(psi))


figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
energies = {}
for g in (0, 10, 100):
    psi = ground_state(g)
    energies[g] = energy(psi, g)
    print(f"g = {g:3}: E = {energies[g]:.4f}")
    axes.plot(x, abs(psi) ** 2, label=f"g = {g}")

# The Thomas-Fermi profile leaves out the kinetic energy, and is close for strong interaction.
potential = (1.5 * 100) ** (2 / 3) / 2
axes.plot(x, np.maximum(potential - x**2 / 2, 0) / 100, "k:", label="Thomas-Fermi, g = 100")
axes.set(xlabel="x", ylabel="density")
axes.legend()
figure.savefig("gross_pitaevskii.png", dpi=120)
print("wrote gross_pitaevskii.png")
assert abs(energies[0] - 0.5) < 2e-3 and abs(energies[100] / (0.6 * potential) - 1) < 0.01
