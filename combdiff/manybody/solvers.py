"""DIIS, and Davidson's method for matrices that are not Hermitian. SciPy has no preconditioned form of either."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.progress import Progress

# Eigenvalues closer than this are one level.
DEGENERATE = 1e-6

_DIIS_HISTORY = 12
_DENSE_SIZE = 200
_SPARE_VECTORS = 2
_LEAST_DENOMINATOR = 0.1


class ConvergenceError(CombdiffError):
    """An iteration did not converge. `last` is where it stopped."""

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last


def diis(
    residual: Callable[[Any], Any],
    step: Callable[[Any], Any],
    start: Any,
    task: str,
    tolerance: float,
    max_iterations: int,
) -> Any:
    """The vector at which the norm of `residual` is below `tolerance`. `step` approximates Newton's."""
    extrapolated, progress = Extrapolation(), Progress(task)
    last, vector, norm = start, start, np.inf
    for iteration in range(max_iterations):
        with np.errstate(over="ignore", invalid="ignore"):
            value = residual(vector)
            norm = float(np.linalg.norm(value))
        if norm <= tolerance:
            return vector
        if not norm < 1e100:
            raise ConvergenceError(f"{task} diverged after {iteration} iterations", last)
        progress(f"iteration {iteration + 1}, residual {norm:.1e}")
        last, change = vector, step(value)
        vector = extrapolated(vector - change, change)
    raise ConvergenceError(
        f"{task} did not converge in {max_iterations} iterations: the residual is {norm:.1e}, "
        f"above the tolerance of {tolerance:.1e}",
        last,
    )


class Extrapolation:
    """Pulay's: given each iterate and its error, returns the mixture of the recent ones with the least error."""

    def __init__(self) -> None:
        self._history: deque[tuple[Any, Any]] = deque(maxlen=_DIIS_HISTORY)

    def __call__(self, newest: Any, error: Any) -> Any:
        self._history.append((newest, error))
        *older, _ = self._history
        if not older:
            return newest
        differences = np.array([other - error for _, other in older])
        # Scaled, or the small late errors would be lost beside the large early ones.
        scales = np.maximum(np.linalg.norm(differences, axis=1), np.finfo(float).tiny)
        differences /= scales[:, None]
        adjoint = differences.conj()
        weights = np.linalg.lstsq(adjoint @ differences.T, -adjoint @ error, rcond=1e-13)[0] / scales
        return newest + sum(weight * (other - newest) for weight, (other, _) in zip(weights, older))


def lowest_eigenvalues(
    apply: Callable[[Any], Any],
    diagonal: Any,
    dtype: Any,
    roots: int,
    task: str,
    tolerance: float,
    max_iterations: int,
) -> Any:
    """The distinct eigenvalues of least real part. There are fewer than `roots` only if the matrix has no more.

    Every starting vector has a random part, and so a part in each symmetry. The preconditioner is positive, so
    that it draws a vector downwards, and not to whichever eigenvalue is nearest.
    """
    size, progress = len(diagonal), Progress(task)
    if size <= max(_DENSE_SIZE, 30 * roots):
        matrix = np.eye(size, dtype=dtype)
        for number, row in enumerate(matrix):
            row[:] = apply(row.copy())
            progress(f"column {number + 1} of {size}")
        values = np.sort_complex(np.linalg.eigvals(matrix))
        return values[_firsts(values)[:roots]]
    rng, lowest = np.random.default_rng(0), np.argsort(diagonal, kind="stable")

    def guess(number: int) -> Any:
        noise = rng.normal(size=size) / (diagonal - diagonal.min() + 1) ** 2
        noise *= 0.3 / np.linalg.norm(noise)
        noise[lowest[number]] += 1
        return noise

    space, guessed, wanted = _Subspace(apply, size, dtype), 0, roots
    for iteration in range(max_iterations):
        tracked = min(wanted + _SPARE_VECTORS, size)
        space.extend([guess(number) for number in range(guessed, tracked)])
        guessed = max(guessed, tracked)
        values, vectors = space.ritz_pairs()
        residuals = space.residuals(values[:tracked], vectors[:, :tracked])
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
            space.collapse(vectors[:, : 4 * tracked])
        floor = diagonal.min() - _LEAST_DENOMINATOR
        space.extend(
            [
                residual / (diagonal - min(value.real, floor))
                for number, (value, residual, norm) in enumerate(zip(values, residuals, norms))
                if norm > (tolerance if number < needed else 1e-3)
            ]
        )
    raise ConvergenceError(
        f"{task} did not converge in {max_iterations} iterations: the residual is {worst:.1e}, "
        f"above the tolerance of {tolerance:.1e}",
        values[firsts[:roots]].real,
    )


def _firsts(values: Any, uncertainty: Any = 0.0) -> Any:
    """Where each level starts, among values in rising order."""
    return np.flatnonzero(np.diff(values.real, prepend=-np.inf) > np.maximum(DEGENERATE, uncertainty))


class _Subspace:
    """Orthonormal rows, and their images. For a real matrix they stay real."""

    def __init__(self, apply: Callable[[Any], Any], size: int, dtype: Any) -> None:
        self.apply = apply
        self.basis = self.images = np.empty((0, size), dtype)

    def _spanning(self, vectors: Any) -> list[Any]:
        if np.iscomplexobj(self.basis):
            return list(vectors)
        return [part for vector in vectors for part in (vector.real, vector.imag) if part.any()]

    def extend(self, vectors: list[Any]) -> None:
        added = self.basis[:0]
        for vector in self._spanning(vectors):
            vector = vector / np.linalg.norm(vector)
            for known in (self.basis, added) * 2:
                vector = vector - (known @ vector.conj()).conj() @ known
            if (norm := np.linalg.norm(vector)) > 1e-7:
                added = np.vstack([added, vector / norm])
        if len(added):
            self.basis = np.vstack([self.basis, added])
            self.images = np.vstack([self.images, *map(self.apply, added)])

    def ritz_pairs(self) -> tuple[Any, Any]:
        values, vectors = np.linalg.eig(self.basis.conj() @ self.images.T)
        order = np.argsort(values.real)
        return values[order], vectors[:, order]

    def residuals(self, values: Any, vectors: Any) -> Any:
        if not values.imag.any() and not vectors.imag.any():
            values, vectors = values.real, vectors.real
        return vectors.T @ self.images - (vectors * values).T @ self.basis

    def collapse(self, vectors: Any) -> None:
        directions, weights, _ = np.linalg.svd(np.transpose(self._spanning(vectors.T)), full_matrices=False)
        rotation = directions[:, weights > 1e-10].T
        self.basis, self.images = rotation @ self.basis, rotation @ self.images
