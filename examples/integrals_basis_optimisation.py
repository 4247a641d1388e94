"""Optimises three Gaussians for H₂, and the bond length, by the gradient of the Hartree-Fock energy.

The integral formulas are printed into a program, so the compiler differentiates straight through them.
"""

import numpy as np
from scipy.optimize import minimize

import combdiff as cd
from combdiff import integrals

S = (0, 0, 0, 0)
ORBITALS = {"overlap": 2, "kinetic": 2, "nuclear": 2, "repulsion": 4}
FORMULAS = "\n".join(str(integrals.formula(kind, *[S] * count)) for kind, count in ORBITALS.items())

# Both electrons are in the orbital that has the same contraction c on each nucleus, m or n.
ENERGY = """
def energy(log_exponents: real[N], c: real[N], bond: real, unit: real[M, 3]) =
    let a = exp(log_exponents);
    let w = c * a^(3/4);
    let R = bond * unit;
    let norm = sum(i, m, j, n: w[i] * w[j] * overlap(a[i], array(x: R[m, x]), a[j], array(x: R[n, x])));
    let motion = sum(i, m, j, n: w[i] * w[j] * kinetic(a[i], array(x: R[m, x]), a[j], array(x: R[n, x])));
    let attraction = sum(i, m, j, n, o: w[i] * w[j]
        * nuclear(a[i], array(x: R[m, x]), a[j], array(x: R[n, x]), array(x: R[o, x])));
    let coulomb = sum(i, m, j, n, k, o, l, r: w[i] * w[j] * w[k] * w[l]
        * repulsion(a[i], array(x: R[m, x]), a[j], array(x: R[n, x]),
                    a[k], array(x: R[o, x]), a[l], array(x: R[r, x])));
    2 * (motion - attraction) / norm + coulomb / norm^2 + 1 / bond
"""
unit = np.array([[0, 0, -0.5], [0, 0, 0.5]])
step = cd.loads(FORMULAS + ENERGY).energy.value_and_grad("log_exponents", "c", "bond").bind(unit=unit)


def objective(x):
    value, gradients = step(x[:3], x[3:6], x[6])
    return value, np.hstack(gradients)


start = np.array([*np.log([9, 2, 0.5]), 1, 1, 1, 2])
best = minimize(objective, start, jac=True, method="BFGS")
exponents, contraction, bond = np.exp(best.x[:3]), best.x[3:6], best.x[6]
print(f"energy     {objective(start)[0]:.6f} -> {best.fun:.6f} hartree, in {best.nit} steps")
print(f"exponents  {exponents.round(5)}")
print(f"bond       {bond:.4f} bohr")

# The same energy from the matrices over the optimised shells.
shells = [integrals.Shell(atom, 0, exponents, contraction) for atom in range(2)]
hydrogen = integrals.Molecule([1, 1], bond * unit, shells)
norm, motion, attraction, coulomb = (integrals.matrix(hydrogen, kind).sum() for kind in ORBITALS)
assert abs(2 * (motion + attraction) / norm + coulomb / norm**2 + 1 / bond - best.fun) < 1e-10
assert np.abs(best.jac).max() < 1e-4
assert -1.1337 < best.fun < -1.1176, "between the Hartree-Fock limit and STO-3G"
