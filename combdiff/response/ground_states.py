"""The Hartree-Fock ground state of a model, in an orthonormal basis."""

from collections.abc import Callable

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.iterative.convergence import ConvergenceError
from combdiff.iterative.diis import Extrapolation
from combdiff.progress import Progress
from combdiff.response.evaluator import Numbers

_ITERATIONS, _DESCENT_STEPS = 300, 2000
_TOLERANCE = 1e-12
_TASK = "finding the model's ground state"


def descended(core: Numbers, fock_of: Callable[[Numbers], Numbers], start: Numbers) -> Numbers:
    """The projector at a minimum of the energy, from the occupied orbitals `start`.

    Roothaan's iteration keeps the symmetry of its guess, and so stops at saddle points, as it does for N₂.
    This starts a little to one side and only goes downhill.
    """
    from scipy.optimize import minimize

    scale, progress = np.abs(core).max() or 1.0, Progress(_TASK)

    def projected(vector: Numbers) -> tuple[Numbers, Numbers]:
        orbitals = vector.view(start.dtype).reshape(start.shape)
        duals = np.linalg.pinv(orbitals)
        return orbitals @ duals, duals

    def energy_and_slope(vector: Numbers) -> tuple[float, Numbers]:
        projector, duals = projected(vector)
        fock = fock_of(projector)
        slope = 2 * (fock - projector @ fock) @ duals.conj().T
        progress(f"descending, error {np.abs(slope).max():.1e}")
        return np.vdot(projector, core + fock).real / (2 * scale), slope.ravel().view(float) / scale

    vector = start.flatten().view(float)
    vector += 0.1 / np.sqrt(len(core)) * np.random.default_rng(0).normal(size=len(vector))
    found = minimize(
        energy_and_slope,
        vector,
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _DESCENT_STEPS, "ftol": 0, "gtol": 1e-8},
    )
    return projected(found.x)[0]


def self_consistent(fock: Numbers, fock_of: Callable[[Numbers], Numbers], occupied: int) -> Numbers:
    """All the orbitals, by Roothaan's iteration from a guess at the Fock matrix."""
    extrapolated, progress = Extrapolation(), Progress(_TASK)
    for iteration in range(_ITERATIONS):
        orbitals: Numbers = np.linalg.eigh(fock)[1]
        projector = orbitals[:, :occupied] @ orbitals[:, :occupied].conj().T
        fock = fock_of(projector)
        error = (fock @ projector - projector @ fock).ravel()
        if np.abs(error).max() <= _TOLERANCE * np.abs(fock).max():
            _check_gap(orbitals.conj().T @ fock @ orbitals, occupied)
            return orbitals
        progress(f"iteration {iteration + 1}, error {np.abs(error).max():.1e}")
        # A real error gives real weights, which keep the matrix Hermitian.
        fock = extrapolated(fock, np.append(error.real, error.imag))
    raise ConvergenceError(
        "the model's Hartree-Fock ground state did not converge; it may have no gap", orbitals
    )


def _check_gap(fock: Numbers, occupied: int) -> None:
    lowest_empty = np.linalg.eigvalsh(fock[occupied:, occupied:]).min(initial=np.inf)
    if lowest_empty - np.linalg.eigvalsh(fock[:occupied, :occupied])[-1] <= 1e-10 * np.abs(fock).max():
        raise CombdiffError(
            "the model has no gap above its occupied orbitals, so its ground state is not unique"
        )
