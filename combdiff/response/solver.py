"""Solves response equations in a growing subspace that all right-hand sides share."""

from collections.abc import Callable

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.progress import Progress
from combdiff.response.evaluator import Numbers

_TOLERANCE = 1e-10  # of a residual, relative to the largest right-hand side
_POLE = 1e-6  # a distance from a pole, relative to the frequency or the smallest gap
_ITERATIONS = 200


def solve(
    apply: Callable[[Numbers], Numbers], gaps: Numbers, shifts: Numbers, right: Numbers, unknown: str
) -> Numbers:
    """The rows x with apply(x) = right, where `apply` acts on each row roughly as `gaps - shifts` does.

    `unknown` names what is solved for, in reports and errors.
    """
    size = np.linalg.norm(right, axis=1).max(initial=0)
    if not size:
        return right
    scale = max(np.abs(shifts).max(), np.abs(gaps).min(), 1e-3 * float(np.median(np.abs(gaps))))
    diagonal = gaps - shifts
    diagonal = np.where(np.abs(diagonal) < 1e-3 * scale, 1e-3 * scale, diagonal)
    basis = images = right[:0]
    residuals, progress = right, Progress(f"solving for {unknown}")
    for iteration in range(1, _ITERATIONS + 1):
        new = _orthonormal(residuals / diagonal, basis)
        new = new if len(new) else _orthonormal(residuals, basis)
        if not len(new):
            break
        basis, images = np.vstack([basis, new]), np.vstack([images, apply(new)])
        # A unit vector with an image this short proves that the equations are singular.
        if np.linalg.svd(images, compute_uv=False)[-1] < _POLE * scale:
            raise CombdiffError(
                f"{unknown} is on a pole: this frequency is an excitation energy, where the response diverges; "
                "move it, or give it an imaginary part"
            )
        weights = np.linalg.lstsq(basis.conj() @ images.T, basis.conj() @ right.T)[0].T
        residuals = right - weights @ images
        errors = np.linalg.norm(residuals, axis=1)
        progress(f"iteration {iteration}, residual {errors.max() / size:.1e}")
        rounding = 100 * np.finfo(float).eps * np.abs(weights) @ np.linalg.norm(images, axis=1)
        residuals = residuals[errors > _TOLERANCE * size + rounding]
        if not len(residuals):
            solution: Numbers = weights @ basis
            return solution
    raise CombdiffError(f"the equations for {unknown} did not converge; the frequency may be close to a pole")


def _orthonormal(rows: Numbers, basis: Numbers) -> Numbers:
    """The directions among the rows that are new to the basis."""
    rows = rows / np.linalg.norm(rows, axis=1).max()
    for smallest in (1e-7, 0.5):
        _, lengths, rows = np.linalg.svd(rows - rows @ basis.conj().T @ basis, full_matrices=False)
        rows = rows[lengths > smallest]
    return rows
