"""What the libraries' kernels share. Generated modules get a copy of what they call."""

from typing import Any


def given_callable(function: Any, name: str, pulled: Any) -> Any:
    """Returns the callable for a value, or with `pulled` = (position, count) for one argument's cotangent."""
    value, *pullback = function if isinstance(function, tuple) else (function,)
    if not pulled:
        return value
    if not pullback:
        raise ArithmeticError(f"`{name}` is differentiated here, so pass it as a pair (value, pullback)")
    position, count = pulled

    def cotangent(*values: Any) -> Any:
        cotangents = pullback[0](*values, *[1.0] * (len(values) == count))
        return cotangents[position] if count > 1 else cotangents

    return cotangent
