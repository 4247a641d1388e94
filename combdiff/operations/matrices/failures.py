"""Kernels that report what is wrong with a matrix. Generated modules get a copy of them."""

from typing import Any

import numpy as np


def is_jax(xp: Any) -> bool:
    return bool(xp.__name__ == "jax.numpy")


def may_hold(xp: Any, test: Any) -> bool:
    """Tells whether a test holds anywhere. It may, if the values are not at hand."""
    return is_jax(xp) or getattr(test, "is_meta", False) or bool(test.any())


def unless(xp: Any, fails: Any, value: Any, message: str) -> Any:
    """Returns the value, and raises if a test fails anywhere. JAX cannot raise, and gives NaN there."""
    if is_jax(xp):
        return xp.where(fails, xp.nan, value)
    if not getattr(fails, "is_meta", False) and fails.any():
        raise ArithmeticError(message)
    return value


def told_apart(subject: str) -> str:
    return f"there is no derivative here, since the result tells apart equal eigen- or singular values of {subject}"


def converged(xp: Any, name: str, matrix: Any, subject: str, **options: Any) -> Any:
    """Calls a factorisation of the library's, and says which matrix it failed for."""
    message = f"`{name}` did not converge for {subject}"
    # LAPACK may go round for ever on infinities.
    unless(xp, ~xp.isfinite(matrix), matrix, f"{message}, which holds NaN or infinity")
    try:
        return getattr(xp.linalg, name)(matrix, **options)
    except getattr(xp.linalg, "LinAlgError", np.linalg.LinAlgError):
        raise ArithmeticError(message) from None


def largest(xp: Any, values: Any, count: int = 1) -> Any:
    """Returns the largest magnitude along the last `count` axes, which is zero if they are empty."""
    axes = tuple(range(-count, 0))
    return xp.amax(xp.abs(values), axes) if all(values.shape[-count:]) else xp.abs(values).sum(axes)


def negligible(xp: Any, size: Any) -> Any:
    """Returns what passes for zero in a derivative of this size. At a stationary point all of it is rounding."""
    eps = xp.finfo(size.dtype).eps
    return eps**0.5 * size + 256 * eps


def rounding_of(xp: Any, values: Any) -> Any:
    """Returns the distance below which two eigenvalues or singular values cannot be told apart."""
    return 16 * xp.finfo(values.real.dtype).eps * largest(xp, values)
