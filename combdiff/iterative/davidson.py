"""Davidson's method, for matrices that need not be Hermitian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.iterative.convergence import Stopping
from combdiff.iterative.subspace import Subspace
from combdiff.progress import Progress

# Eigenvalues closer than this are one level.
DEGENERATE = 1e-6

_DENSE_SIZE = 200
_SPARE_VECTORS = 2
_LEAST_DENOMINATOR = 0.1


def lowest_eigenvalues(
    apply: Callable[[Any], Any],
    diagonal: Any,
    dtype: Any,
    roots: int,
    task: str,
    stopping: Stopping,
) -> Any:
    """The distinct eigenvalues of least real part. There are fewer than `roots` only if the matrix has no more.

    Every starting vector has a random part, and so a part in each symmetry. The preconditioner is positive, so
    that it draws a vector downwards, and not to whichever eigenvalue is nearest.
    """
    size, progress, (tolerance, max_iterations) = len(diagonal), Progress(task), stopping
    if size <= max(_DENSE_SIZE, 30 * roots):
        matrix = np.eye(size, dtype=dtype)
        for row in progress.over(matrix, "columns"):
            row[:] = apply(row.copy())
        values = np.sort_complex(np.linalg.eigvals(matrix))
        return values[_firsts(values)[:roots]]
    rng, lowest = np.random.default_rng(0), np.argsort(diagonal, kind="stable")

    def guess(number: int) -> Any:
        noise = rng.normal(size=size) / (diagonal - diagonal.min() + 1) ** 2
        noise *= 0.3 / np.linalg.norm(noise)
        noise[lowest[number]] += 1
        return noise

    space, guessed, wanted = Subspace(lambda rows: list(map(apply, rows)), size, dtype), 0, roots
    for iteration in range(max_iterations):
        tracked = min(wanted + _SPARE_VECTORS, size)
        if guessed < tracked:
            space.extend(np.array([guess(number) for number in range(guessed, tracked)]))
            guessed = tracked
        values, mixtures = _ritz_pairs(space)
        residuals = _residuals(space, values[:tracked], mixtures[:tracked])
        norms = np.linalg.norm(residuals, axis=1)
        # Two values that are still moving may yet turn out to be one level.
        firsts = _firsts(values[:tracked], norms**2)
        needed = firsts[roots - 1] + 1 if len(firsts) >= roots else tracked + roots - len(firsts)
        worst = norms[:needed].max()
        if worst <= tolerance and (needed <= tracked or tracked == size):
            return values[firsts[:roots]]
        progress(f"iteration {iteration + 1}, {needed} states, residual {worst:.1e}")
        wanted = needed if norms[: min(needed, wanted)].max() < 0.03 else wanted
        if len(space.basis) > 12 * tracked + 40:
            space.collapse(mixtures[: 4 * tracked])
        shifts = np.minimum(values[:tracked].real, diagonal.min() - _LEAST_DENOMINATOR)
        unsettled = norms > np.where(np.arange(tracked) < needed, tolerance, 1e-3)
        space.extend(residuals[unsettled] / (diagonal - shifts[unsettled, None]) / norms[unsettled, None])
    raise stopping.failure(task, worst, values[firsts[:roots]].real)


def _firsts(values: Any, uncertainty: Any = 0.0) -> Any:
    """Where each level starts, among values in rising order."""
    return np.flatnonzero(np.diff(values.real, prepend=-np.inf) > np.maximum(DEGENERATE, uncertainty))


def _ritz_pairs(space: Subspace) -> tuple[Any, Any]:
    """The eigenvalues within the subspace by their real parts, and their mixtures of its basis as rows."""
    values, vectors = np.linalg.eig(space.matrix())
    order = np.argsort(values.real)
    return values[order], vectors.T[order]


def _residuals(space: Subspace, values: Any, mixtures: Any) -> Any:
    if not values.imag.any() and not mixtures.imag.any():
        values, mixtures = values.real, mixtures.real
    return mixtures @ space.images - (values[:, None] * mixtures) @ space.basis
