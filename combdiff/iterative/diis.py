"""Pulay's direct inversion in the iterative subspace."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.iterative.convergence import ConvergenceError, Stopping
from combdiff.progress import Progress

_DIIS_HISTORY = 12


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
