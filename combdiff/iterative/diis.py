"""Pulay's direct inversion in the iterative subspace."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.iterative.continuation import root_by_continuation
from combdiff.iterative.convergence import ConvergenceError, Stopping
from combdiff.progress import Progress

DIIS_HISTORY = 12
# DIIS has stalled if the residual does not halve in so many iterations.
_PATIENCE = 20
# Of the first residual: below this it is rounding that stalls it, and no other method would do better.
_ROUNDING = 1e-13
# Of the terms in a residual: from here on single precision is too rough.
_SINGLE = 2e-5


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


def root_by_diis(
    residual: Callable[[Any], Any],
    start: Any,
    gaps: Any,
    task: str,
    stopping: Stopping,
    unpack: Callable[[Any], Any],
    is_analytic: bool = True,
    descends: bool = False,
    first: Callable[[Any], Any] | None = None,
) -> Any:
    """The vector at which `residual` vanishes. `gaps` approximates its Jacobian.

    DIIS calls `first` if it is given, such as a `RoughAtFirst`. If it stalls, `root_by_continuation` is tried,
    which takes `descends`. An error has the last vector as `unpack` gives it.
    """
    extrapolated, progress = Extrapolation(), Progress(task)
    last, vector, norms, has_stalled = start, start, list[float](), False
    for iteration in range(stopping.max_iterations):
        with np.errstate(over="ignore", invalid="ignore"):
            value = (first or residual)(vector)
            norms.append(float(np.linalg.norm(value)))
        if norms[-1] <= stopping.tolerance:
            return vector
        diverges = not norms[-1] < 1e100
        is_slow = min(norms[-_PATIENCE:]) > min(norms[:-_PATIENCE], default=np.inf) / 2
        if (diverges or is_slow) and not has_stalled and min(norms) > _ROUNDING * norms[0]:
            has_stalled = True
            with suppress(ConvergenceError):
                return root_by_continuation(residual, start, gaps, task, stopping, descends)
        if diverges:
            raise ConvergenceError(f"{task} diverged after {iteration} iterations", unpack(last))
        progress(f"iteration {iteration + 1}, residual {norms[-1]:.1e}")
        last, change = vector, value / gaps
        # Equations that have the conjugates of their unknowns are linear only in real mixtures.
        vector = extrapolated(vector - change, change if is_analytic else change.view(float))
    raise stopping.failure(task, norms[-1], unpack(last))


class RoughAtFirst:
    """A residual that is computed in single precision until it is small. A converged one never is."""

    def __init__(
        self, rough: Callable[[Any], Any], exact: Callable[[Any], Any], gaps: Any, tolerance: float
    ) -> None:
        self._rough: Callable[[Any], Any] | None = rough
        self._exact, self._gaps, self._tolerance, self._calls = exact, gaps, tolerance, 0

    def __call__(self, vector: Any) -> Any:
        if self._rough is None:
            return self._exact(vector)
        value, self._calls = self._rough(vector), self._calls + 1
        norm = np.linalg.norm(value)
        # The gaps tell the size of the terms, and so of their rounding.
        least = max(_SINGLE * np.linalg.norm(self._gaps * vector), 10 * self._tolerance)
        if not least < norm < np.inf or self._calls == _PATIENCE:
            self._rough = None
        return value if self._tolerance < norm < np.inf else self._exact(vector)


class Extrapolation:
    """Pulay's DIIS: given each iterate and its error, it returns the recent ones' mixture of least error."""

    def __init__(self) -> None:
        self._history: deque[tuple[Any, Any]] = deque(maxlen=DIIS_HISTORY)
        self._overlaps = np.empty((0, 0))

    def __call__(self, newest: Any, error: Any) -> Any:
        self._history.append((newest, error))
        *older, _ = self._history
        row = np.array([np.vdot(error, other) for _, other in self._history])
        kept = self._overlaps[len(self._overlaps) - len(older) :, len(self._overlaps) - len(older) :]
        self._overlaps = np.vstack([np.column_stack([kept, row[:-1].conj()]), row])
        # The overlaps of the older errors less the newest.
        pull = row[-1] - row[:-1].conj()
        overlaps = kept - row[:-1] + pull[:, None]
        # Scaled, or the small late errors would be lost beside the large early ones.
        scales = np.sqrt(np.maximum(kept.diagonal().real + row[-1].real, np.finfo(float).tiny))
        weights = np.linalg.lstsq(overlaps / scales / scales[:, None], pull / scales, rcond=1e-13)[0] / scales
        mixture = (1 - weights.sum()) * newest
        for weight, (other, _) in zip(weights, older):
            mixture += weight * other
        return mixture
