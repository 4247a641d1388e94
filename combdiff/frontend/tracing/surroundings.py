"""A copy of the user's function in which `len`, `np.eye` and the like accept traced values.

NumPy does not hand these calls to their arguments, and `len` must return an int. The user's module is not changed.
"""

import builtins
import dis
from collections.abc import Callable, Iterator
from functools import wraps
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import RULES, Traced, rule_name, run
from combdiff.frontend.tracing.constants import Captured, has_traced

_LIBRARIES = ("numpy", "scipy")


class _Library:
    def __init__(self, module: ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        return _from_library(getattr(self.__module, name))


def _from_library(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _Library(value) if value.__name__.partition(".")[0] in _LIBRARIES else value
    is_theirs = str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES
    is_function = callable(value) and hasattr(value, "__name__") and not isinstance(value, np.ufunc | type)
    if not (is_theirs and is_function and rule_name(value) in RULES):
        return value

    @wraps(value)
    def stand_in(*args: Any, **named: Any) -> Any:
        if has_traced([*args, *named.values()]):
            return run(rule_name(value), *args, **named)
        result = value(*args, **named)
        # So that it takes traced subscripts.
        is_new = type(result) is np.ndarray and result.base is None and all(result is not x for x in args)
        return Captured.new(result) if is_new else result

    return stand_in


def _len(value: Any) -> Any:
    return value.shape[0] if isinstance(value, Traced) and value.ndim else len(value)


def _isinstance(value: Any, kinds: Any) -> bool:
    if not isinstance(value, Traced):
        return isinstance(value, kinds)
    return issubclass(np.ndarray if value.ndim else int if value.kind == "int" else value.dtype.type, kinds)


def prepared(function: Callable[..., Any]) -> Callable[..., Any]:
    """Helpers that it names are prepared too, if they are from the same module."""
    home = getattr(function, "__globals__", None)
    namespace = dict(home or {})
    copies: dict[FunctionType, FunctionType] = {}
    seen: set[str] = set()
    sharing: list[FunctionType] = []

    def stand_in(name: str, value: Any) -> Any:
        if type(value) is np.ndarray:
            captured = value.view(Captured)
            captured.name = name
            return captured
        if isinstance(value, FunctionType) and value.__globals__ is home:
            return copies.get(value) or copy(value)
        return _from_library(value) if isinstance(value, ModuleType) or callable(value) else value

    def copy(original: FunctionType) -> FunctionType:
        code = original.__code__
        steps = list(_instructions(code))
        stored = {step.argval for step in steps if step.opname == "STORE_DEREF"}
        if any(step.opname == "STORE_GLOBAL" for step in steps) or stored & {*code.co_freevars}:
            sharing.append(original)
        cells = tuple(CellType() for _ in code.co_freevars)
        new = copies[original] = FunctionType(
            code, namespace, original.__name__, original.__defaults__, cells
        )
        new.__kwdefaults__, new.__dict__ = original.__kwdefaults__, original.__dict__
        for name, cell, old in zip(code.co_freevars, cells, original.__closure__ or ()):
            if old != CellType():
                cell.cell_contents = stand_in(name, old.cell_contents)
        for name in {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - seen:
            if name in namespace and name not in seen:
                seen.add(name)
                namespace[name] = stand_in(name, namespace[name])
        return new

    namespace["__builtins__"] = vars(builtins) | {"len": _len, "isinstance": _isinstance}
    result: Callable[..., Any] = stand_in("", function)
    # Code that assigns to a `global` or `nonlocal` name must see the one real variable.
    return function if sharing else result


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
