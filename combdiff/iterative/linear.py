"""Linear equations at a frequency, in a growing subspace that all right-hand sides share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from combdiff.errors import CombdiffError
from combdiff.iterative.convergence import ConvergenceError
from combdiff.iterative.subspace import Subspace
from combdiff.progress import Progress

_TOLERANCE = 1e-10  # of a residual, relative to the largest right-hand side
_POLE = 1e-6  # a distance from a pole, relative to the frequency or the smallest gap
_ITERATIONS = 200
_PATIENCE = 40  # iterations with the diagonal alone
_MOST_RESONANT = 1 << 24  # elements in all the unit vectors that may join after that


def solve_shifted(
    apply: Callable[[Any], Any], gaps: Any, shifts: Any, right: Any, unknown: str
) -> NDArray[Any]:
    """The rows x with apply(x) = right, where `apply` acts on each row roughly as `gaps - shifts` does.

    `unknown` names what is solved for, in reports and errors.
    """
    solution: NDArray[Any] = np.zeros_like(right)
    if not (size := np.linalg.norm(right, axis=1).max(initial=0)):
        return solution
    scale = max(np.abs(shifts).max(), np.abs(gaps).min(), 1e-3 * float(np.median(np.abs(gaps))))
    diagonal = gaps - shifts
    diagonal = np.where(np.abs(diagonal) < 1e-3 * scale, 1e-3 * scale, diagonal)
    space, progress = (
        Subspace(apply, len(gaps), np.result_type(right, diagonal)),
        Progress(f"solving for {unknown}"),
    )
    residuals = right
    resonant = np.argsort(np.abs(diagonal))[: _MOST_RESONANT // len(gaps) if np.any(shifts) else 0]
    for iteration in range(1, _ITERATIONS + 1):
        if not space.extend(residuals / diagonal) and not space.extend(residuals):
            break
        # Inside a dense spectrum the diagonal is a poor guide. Ever more of the nearest states are then solved exactly.
        if iteration > _PATIENCE and len(resonant):
            nearest, resonant = np.split(resonant, [len(space.basis) // 3])
            space.extend((nearest[:, None] == np.arange(len(gaps))).astype(float))
        # A unit vector with an image this short proves that the equations are singular.
        if np.linalg.svd(space.images, compute_uv=False)[-1] < _POLE * scale:
            cause = (
                "this frequency is an excitation energy, where the response diverges; move it, or give it an "
                "imaginary part"
                if np.any(shifts)
                else "the ground state is degenerate, so its static response diverges"
            )
            raise CombdiffError(f"{unknown} is on a pole: {cause}")
        weights = np.linalg.lstsq(space.matrix(), space.basis.conj() @ right.T)[0].T
        solution, residuals = np.asarray(weights @ space.basis), right - weights @ space.images
        errors = np.linalg.norm(residuals, axis=1)
        progress(f"iteration {iteration}, residual {errors.max() / size:.1e}")
        rounding = 100 * np.finfo(float).eps * np.abs(weights) @ np.linalg.norm(space.images, axis=1)
        residuals = residuals[errors > _TOLERANCE * size + rounding]
        if not len(residuals):
            return solution
    raise ConvergenceError(
        f"the equations for {unknown} did not converge; the frequency may be close to a pole", solution
    )
