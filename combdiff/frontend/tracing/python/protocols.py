"""Runs with hooks the methods that Python's syntax calls: properties, operators and subscripts of a user's class."""

import operator
from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

from combdiff.frontend.tracing.arrays import RULES, Traced
from combdiff.frontend.tracing.constants import has_traced, is_discrete
from combdiff.frontend.tracing.sparse import combined, sparse_kind
from combdiff.frontend.tracing.trace import ACTIVE


def member(owner: Any, name: str) -> Any:
    """What the class of an object has under a name, if a trace is in progress and the object is not traced."""
    if ACTIVE.get() is None or issubclass(type(owner), Traced):
        return None
    return next((vars(kind)[name] for kind in type(owner).__mro__ if name in vars(kind)), None)


def method(owner: Any, name: str) -> Callable[..., Any] | None:
    """The bound method with hooks, if it is written in Python."""
    found = member(owner, name)
    return RULES["callee"](found.__get__(owner)) if isinstance(found, FunctionType) else None


def attribute(owner: Any, name: str, changing: Callable[[Any], Any]) -> Any:
    """`owner.name`."""
    found = member(owner, name)
    if (
        type(found) is property
        and isinstance(found.fget, FunctionType)
        and not hasattr(type(owner), "__getattr__")
    ):
        return RULES["callee"](found.fget)(owner)
    if type(found) is cached_property and name not in vars(owner):
        vars(changing(owner))[name] = RULES["callee"](found.func)(owner)
    return getattr(owner, name)


def operate(name: str, left: Any, right: Any) -> Any:
    """`left + right` and its kin."""
    if isinstance(right, Traced) and sparse_kind(left):
        # SciPy would ask the traced array for its numbers.
        return combined(name, left, right)
    if isinstance(left, str) and name == "mod" and has_traced(right) and not is_discrete(right):
        # Traced values have no digits yet, so a message about them stays as its template.
        return left
    if name in ("truediv", "floordiv", "mod") and _raises_for_zero(left, right) and right == 0:
        raise ZeroDivisionError("division by zero")
    # A subclass on the right has the first word, which is left to Python.
    is_simple = type(left) is type(right) or not issubclass(type(right), type(left))
    if is_simple and (forward := method(left, f"__{name}__")):
        if (result := forward(right)) is not NotImplemented:
            return result
    elif type(left) in (int, float, complex, Traced) and (reflected := method(right, f"__r{name}__")):
        is_for_numpy = type(left) is Traced and getattr(right, "__array_ufunc__", 0) is not None
        if (not is_for_numpy or not _is_array_like(right)) and (
            result := reflected(left)
        ) is not NotImplemented:
            return result
    return getattr(operator, f"__{name}__")(left, right)


def _is_array_like(value: Any) -> bool:
    return hasattr(value, "__array__") or hasattr(value, "__len__")


def _raises_for_zero(left: Any, right: Any) -> bool:
    """Whether a handler waits for a division of Python's own numbers, by a traced one."""
    if not isinstance(right, Traced) or not right.trace.open_handlers:
        return False
    return all(
        x.stored is None and not x.ndim if isinstance(x, Traced) else type(x) in (int, float, complex)
        for x in (left, right)
    )
