"""Pseudo-transient continuation: implicit steps along dx/dτ = -residual(x), which turn into Newton's as they grow.

The Jacobian itself is inverted, so it needs no good diagonal. For coupled cluster τ is imaginary time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.iterative.convergence import ConvergenceError, Stopping
from combdiff.progress import Progress

_KRYLOV_VECTORS = 30
# How far a step may be from solving its implicit equation, relative to the residual before it.
_STEP_ERROR = 0.3
_LARGEST_NORM = 1e4


def root_by_continuation(
    residual: Callable[[Any], Any],
    start: Any,
    gaps: Any,
    task: str,
    stopping: Stopping,
    descends: bool = False,
) -> Any:
    """A vector at which `residual` vanishes. `gaps` approximates its Jacobian.

    With `descends` it keeps to the flow, and so ends at a stable root. Otherwise each coordinate flows in the
    direction of its gap, and any root will do.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    # In real coordinates, since the equations may have the conjugates of their unknowns.
    gaps = np.repeat(gaps.real, 1 + np.iscomplexobj(start))
    signs, sizes = 1 if descends else np.where(gaps < 0, -1, 1), np.maximum(abs(gaps), np.finfo(float).tiny)

    def flow(point: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            return signs * np.ascontiguousarray(residual(point.view(start.dtype))).view(float)

    def implicit(preconditioned: Any) -> Any:
        direction = preconditioned / (sizes + shift)
        length = 1e-7 * (1 + np.linalg.norm(point)) / max(np.linalg.norm(direction), 1e-100)
        return (flow(point + length * direction) - value) / length + shift * direction

    point, progress = start.copy().view(float), Progress(task)
    value = flow(point)
    shift = max(2 * float(np.linalg.norm(value)), 2 * sizes.min())
    for iteration in range(stopping.max_iterations):
        norm = float(np.linalg.norm(value))
        if norm <= stopping.tolerance:
            return point.view(start.dtype)
        if not np.isfinite(norm) or np.linalg.norm(point - start.view(float)) > _LARGEST_NORM:
            raise ConvergenceError(f"{task} diverged after {iteration} iterations", point.view(start.dtype))
        progress(f"damped Newton step {iteration + 1}, residual {norm:.1e}")
        operator = LinearOperator((len(point),) * 2, implicit, dtype=float)
        step = gmres(operator, -value, rtol=0.03, restart=_KRYLOV_VECTORS, maxiter=1)[0] / (sizes + shift)
        reached = flow(point + step)
        error = np.linalg.norm(reached + shift * step) / norm
        # Against the flow, a step has overshot a mode that grows.
        if not error < _STEP_ERROR or (descends and step @ value > 0):
            shift *= 3
        else:
            point, value, shift = point + step, reached, shift / (3 if error < _STEP_ERROR / 3 else 1.2)
    raise stopping.failure(task, float(np.linalg.norm(value)), point.view(start.dtype))
