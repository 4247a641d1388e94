"""DIIS, and Davidson's method for matrices that are not Hermitian. SciPy has no preconditioned form of either."""

from collections import deque
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError, whole_number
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


class Stopping(NamedTuple):
    """When an iteration stops: at a residual of this norm, or with an error after so many steps."""

    tolerance: float
    max_iterations: int

    @classmethod
    def checked(cls, tolerance: Any, max_iterations: Any) -> "Stopping":
        if not isinstance(tolerance, Real) or not float(tolerance) > 0:
            raise CombdiffError(f"`tolerance` must be a positive number, not {tolerance!r}")
        return cls(float(tolerance), whole_number("`max_iterations`", max_iterations, 1))

    def failure(self, task: str, residual: float, last: Any) -> ConvergenceError:
        return ConvergenceError(
            f"{task} did not converge in {self.max_iterations} iterations: the residual is {residual:.1e}, "
            f"above the tolerance of {self.tolerance:.1e}",
            last,
        )


def guessed(guess: Mapping[str, Any] | None, zeros: dict[str, Any]) -> dict[str, Any]:
    """The starting amplitudes: the user's, after checking them, and otherwise `zeros`."""
    if guess is None:
        return zeros
    if not isinstance(guess, Mapping) or (guess and zeros.keys().isdisjoint(guess)):
        raise CombdiffError(f"`guess` is a dictionary with some of {', '.join(zeros)}")
    start = {name: np.asarray(guess.get(name, zero)) for name, zero in zeros.items()}
    for (name, zero), array in zip(zeros.items(), start.values()):
        if (
            array.shape != zero.shape
            or not np.can_cast(array.dtype, zero.dtype)
            or not np.isfinite(array).all()
        ):
            raise CombdiffError(
                f"the guess for `{name}` must be a finite {zero.dtype} array of shape {zero.shape}"
            )
    return {name: array + zeros[name] for name, array in start.items()}


def amplitudes_by_diis(
    residual: Callable[[dict[str, Any]], Any],
    unpack: Callable[[Any], dict[str, Any]],
    start: Any,
    gaps: Any,
    task: str,
    stopping: Stopping,
    is_analytic: bool = True,
) -> dict[str, Any]:
    """The amplitudes, unpacked from a vector, at which `residual` vanishes. `gaps` approximates its Jacobian."""
    extrapolated, progress = Extrapolation(), Progress(task)
    last, vector, norm = start, start, np.inf
    for iteration in range(stopping.max_iterations):
        with np.errstate(over="ignore", invalid="ignore"):
            value = residual(amplitudes := unpack(vector))
            norm = float(np.linalg.norm(value))
        if norm <= stopping.tolerance:
            return amplitudes
        if not norm < 1e100:
            raise ConvergenceError(f"{task} diverged after {iteration} iterations", unpack(last))
        progress(f"iteration {iteration + 1}, residual {norm:.1e}")
        last, change = vector, value / gaps
        # Equations that have the conjugates of their unknowns are linear only in real mixtures.
        vector = extrapolated(vector - change, change if is_analytic else change.view(float))
    raise stopping.failure(task, norm, unpack(last))


class Extrapolation:
    """Pulay's DIIS: given each iterate and its error, it returns the recent ones' mixture of least error."""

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
    stopping: Stopping,
) -> Any:
    """The distinct eigenvalues of least real part. There are fewer than `roots` only if the matrix has no more.

    Every starting vector has a random part, and so a part in each symmetry. The preconditioner is positive, so
    that it draws a vector downwards, and not to whichever eigenvalue is nearest.
    """
    size, progress, (tolerance, max_iterations) = len(diagonal), Progress(task), stopping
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
    raise stopping.failure(task, worst, values[firsts[:roots]].real)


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
