"""Solves A x = b by conjugate gradients, with a step that is derived rather than written down."""

from pathlib import Path

import numpy as np

import combdiff as cd

program = cd.load(Path(__file__).with_suffix(".cd"))
print(program.conditions)
print(program.gradient)

rng = np.random.default_rng(0)
size = 40
factor = rng.normal(size=(size, size))
A, b = factor @ factor.T / size + np.eye(size), rng.normal(size=size)

downhill = program.objective.grad("y").bind(A=A, b=b)
slope = program.energy.grad("alpha").bind(A=A, b=b)
curvature = program.energy.hessian("alpha").bind(A=A, b=b)
# Where the new direction is conjugate to the old one, this mixed derivative vanishes. It is linear in beta.
coupling = program.energy.grad("alpha").grad("beta").bind(A=A, b=b)
coupling_rate = program.energy.grad("alpha").grad("beta").grad("beta").bind(A=A, b=b)

x, p = np.zeros(size), np.zeros(size)
for iteration in range(size):
    r = -downhill(x)
    if np.linalg.norm(r) < 1e-10:
        break
    beta = -coupling(1.0, 0.0, x, r, p) / coupling_rate(1.0, 0.0, x, r, p) if iteration else 0.0
    alpha = -slope(0.0, beta, x, r, p) / curvature(0.0, beta, x, r, p)
    p = r + beta * p
    x = x + alpha * p

print(f"{iteration} iterations leave a residual of {np.linalg.norm(A @ x - b):.1e}")
assert np.allclose(x, np.linalg.solve(A, b), atol=1e-9)
