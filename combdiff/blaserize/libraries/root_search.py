"""Newton's method, written once for NumPy and JAX. Generated modules get a copy."""

from typing import Any

import numpy as np


def search_root(xp: Any, loop: Any, equation: Any, start: Any) -> tuple[Any, Any, Any]:
    """Returns where a damped Newton's method ends, whether that is a root, and the residual there.

    A root is a point where every element of the residual is within its own rounding error, so no scale
    matters. `equation` has three functions, for the residual, the step and the bound on that error. Then it says
    whether the bound is complete, and whether each element is an equation by itself.
    `loop(test, advance, state)` is the library's while loop.
    """
    residual, step, rounding, (is_complete, is_separable) = equation
    eps, most_steps = float(xp.finfo(start.dtype).eps), int(xp.finfo(start.dtype).maxexp) + 100

    def tolerance(y: Any) -> Any:
        bound = 2 * eps * rounding(y)
        if not is_complete:
            # What the bound cannot see into is measured by its response to a nudge.
            here, nudge = residual(y), eps ** (1 / 3) * (y + eps**0.5 * start)
            signs = xp.sign(xp.sin(1 + xp.arange(y.size) ** 1.5)).reshape(y.shape).astype(y.dtype)
            bound += eps**0.3 * (abs(residual(y - nudge) - here) + abs(residual(y + signs * nudge) - here))
        return xp.where(xp.isfinite(bound), bound, 0)

    def chosen(test: Any, candidate: Any, y: Any) -> Any:
        """Returns the candidate if it is worth a test and is a root, and otherwise y."""

        def tested(_: Any) -> Any:
            return False, xp.where(xp.all(abs(residual(candidate)) <= tolerance(candidate)), candidate, y)

        return loop(lambda state: state[0], tested, (test, y))[1]

    def damped(y: Any, change: Any, errors: Any, allowed: Any, weights: Any) -> Any:
        """Returns y moved by as much of the step as makes the residual fall, or y if none does."""

        def excess(errors: Any) -> Any:
            # Elements that have converged do not hide the others behind their noise.
            each = xp.maximum(errors - allowed, 0) / xp.where(weights > 0, weights, xp.inf)
            return each if is_separable else each.sum()

        def trial(tries: Any, length: Any) -> Any:
            after = excess(abs(residual(y - length * change)))
            return tries, length, (after < before) | (after == 0)

        def is_open(state: Any) -> Any:
            tries, length, is_better = state
            return xp.any(~is_better & (abs(length * change) > eps * abs(y))) & (4 * tries < most_steps)

        def shorter(state: Any) -> Any:
            tries, length, is_better = state
            return trial(tries + 1, xp.where(is_better, length, xp.where(tries < 8, length / 2, length / 16)))

        before = excess(errors)
        _, length, is_better = loop(is_open, shorter, trial(0, xp.ones_like(before)))
        return xp.where(is_better, y - length * change, y)

    def advance(state: Any) -> Any:
        y, errors, allowed, change, _, weights, reach, count = state
        weights, last = xp.maximum(weights, allowed), abs(change).max()
        moved = damped(y, change, errors, allowed, weights)
        reach = xp.maximum(reach, abs(moved).max())
        # An element that only shrinks towards zero never converges relative to itself.
        shrinks = (8 * abs(change) >= abs(moved)) & (moved != 0)
        ended = chosen((last <= eps**0.5 * reach) & xp.any(shrinks), xp.where(shrinks, 0, moved), moved)
        count = xp.where(
            xp.any((ended != y) & ((errors > allowed) | (not is_separable))), count + 1, most_steps
        )
        errors, change = abs(residual(ended)), step(ended)
        change = xp.where((ended == 0) & (errors == 0) & ~xp.isfinite(change), 0, change)
        return ended, errors, tolerance(ended), change, last, weights, reach, count

    def goes_on(state: Any) -> Any:
        _, errors, allowed, change, *_, count = state
        return ~xp.all(errors <= allowed) & xp.all(xp.isfinite(change)) & (count < most_steps)

    errors, allowed, change, reach = abs(residual(start)), tolerance(start), step(start), abs(start).max()
    change = xp.where((errors == 0) & ~xp.isfinite(change) & is_separable, 0, change)
    state = start, errors, allowed, change, reach, allowed, reach, xp.asarray(0)
    y, errors, allowed, change, last, _, reach, count = loop(goes_on, advance, state)
    # Along an asymptote the residual vanishes too, but the steps stay long. At a pole the bound is huge.
    size = abs(change).max()
    has_settled = (count == 0) | (size <= eps ** (1 / 3) * reach) | (4 * size <= last)
    is_pole = xp.any(errors > 256 * eps * rounding(y * (1 - eps**0.5))) & is_complete
    # A long sum may be noisier than the bound allows for, and then the method has stalled just outside it.
    is_root = xp.all((errors <= 32 * allowed) & xp.isfinite(y)) & has_settled & ~is_pole
    return chosen(is_root, y - change, y), is_root, errors


def newton_on_host(residual: Any, step: Any, rounding: Any, traits: Any, start: Any) -> Any:
    """Returns the root near `start`, or raises."""

    def loop(test: Any, advance: Any, state: Any) -> Any:
        while test(state):
            state = advance(state)
        return state

    def possible_step(y: Any) -> Any:
        try:
            return step(y)
        except np.linalg.LinAlgError:
            return np.full_like(y, np.nan)

    if not start.size:
        return np.array(start)
    with np.errstate(all="ignore"):
        y, is_root, errors = search_root(np, loop, (residual, possible_step, rounding, traits), start)
    if not is_root:
        raise ArithmeticError(
            f"`root` did not converge: the residual stopped at {errors.max():.3g}; try another start"
        )
    return np.array(y)[()]
