"""Plots the Hartree-Fock polarisability α(-ω; ω) of water up to its first pole."""

import matplotlib.pyplot as plt
import numpy as np
from pyscf import gto, scf

from combdiff.response import polarizability

molecule = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="6-31g", verbose=0)
water = scf.RHF(molecule).run(conv_tol=1e-12)


def alpha(frequency):
    return np.diag(polarizability(water, frequency))


# 1/α falls through zero at a pole. Secants from below find the first, which lies in the xx component.
frequencies = [0.33, 0.34]
inverses = [1 / alpha(frequency)[0] for frequency in frequencies]
while abs(inverses[-1]) > 2e-3:
    slope = (inverses[-1] - inverses[-2]) / (frequencies[-1] - frequencies[-2])
    pole = frequencies[-1] - inverses[-1] / slope
    frequencies.append(frequencies[-1] + 0.6 * (pole - frequencies[-1]))
    inverses.append(1 / alpha(frequencies[-1])[0])
print(f"the first pole is at {pole:.4f} hartree")

grid = pole * (1 - np.linspace(1, 0.07, 25) ** 2)
values = np.array([alpha(frequency) for frequency in grid])
assert (np.diff(values, axis=0) > 0).all() and values[-1, 0] > 20 * values[0, 0]

figure, axes = plt.subplots(layout="constrained")
axes.plot(grid, values, ".-", label=[rf"$\alpha_{{{name}}}$" for name in ("xx", "yy", "zz")])
axes.axvline(pole, color="grey", linestyle="--", label="first pole")
axes.set(xlabel="ω (hartree)", ylabel="α(-ω; ω) (atomic units)", title="Water, RHF/6-31G", ylim=(0, 20))
axes.legend()
figure.savefig("water_polarizability.png", dpi=150)
