"""Optimal control: a pulse that flips a qubit in a three-level transmon, without leaking into the third level.

The gradient comes from the adjoint of the Schrödinger equation, which combdiff derives from the loop.
Run it with a file name to save the plot there.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import combdiff as cd

STEPS, DT = 200, 0.05  # ns
LOWERING = np.diag(np.sqrt([1.0, 2.0]), 1)
DRIFT = np.diag([0, 0, -2 * np.pi * 0.2])  # an anharmonicity of 200 MHz
IN_PHASE, QUADRATURE = (LOWERING + LOWERING.T) / 2, 1j * (LOWERING.T - LOWERING) / 2
QUBIT = np.eye(3)[:, :2]
FLIPPED = QUBIT[:, ::-1]


def advanced(U, drive):
    """One step of the Schrödinger equation, to fourth order."""
    A = -1j * DT * (DRIFT + drive[0] * IN_PHASE + drive[1] * QUADRATURE)
    return U + A @ (U + A @ (U + A @ (U + A @ U / 4) / 3) / 2)


@cd.function(pulse="real[T, 2]")
def infidelity(pulse):
    U = cd.loop(lambda U, t: advanced(U, pulse[t]), QUBIT, len(pulse))
    return 1 - abs(np.sum(FLIPPED * U) / 2) ** 2


@cd.function(pulse="real[T, 2]")
def cost(pulse):
    slopes = np.diff(np.pad(pulse, ((1, 1), (0, 0))), axis=0)
    return infidelity(pulse) + 1e-2 * np.sum(slopes**2)


times = DT * (np.arange(STEPS) + 0.5)
plain = np.outer(np.sin(np.pi * times / (STEPS * DT)) ** 2, [2 * np.pi / (STEPS * DT), 0])
found = cost.objective(pulse=plain).minimize("L-BFGS-B", tol=1e-12)
shaped = found.variables["pulse"]
print(
    f"infidelity {infidelity(plain):.1e} for a plain pulse, and {infidelity(shaped):.1e} after {found.nit} steps"
)
assert infidelity(shaped) < 1e-5 < infidelity(plain)

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(6.4, 4.6), layout="constrained")
above.plot(times, 1e3 * shaped / (2 * np.pi), label=["in phase", "quadrature"])
above.plot(times, 1e3 * plain[:, 0] / (2 * np.pi), ":", color="grey", label="plain pulse")
above.set(ylabel="drive, MHz", title="A NOT gate on a transmon")
states = [QUBIT[:, 0]]
for drive in shaped:
    states.append(advanced(states[-1], drive))
below.plot(DT * np.arange(STEPS + 1), np.abs(states) ** 2, label=["|0⟩", "|1⟩", "|2⟩"])
below.set(xlabel="time, ns", ylabel="population")
for axes in (above, below):
    axes.legend(frameon=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "quantum_gate.png", dpi=110)
