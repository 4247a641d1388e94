"""Reaches the hooks from a function whose source text is not at hand, as after `exec` or in `python -c`.

Its code stays as it is. What it gets from outside, as arguments, globals, cells and results of calls, are
proxies that pass calls and stores to the hooks. Its branches follow the arm that the call takes.
"""

import builtins
import dis
import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.python import hooks
from combdiff.frontend.tracing.python.builtin_rules import BUILTINS
from combdiff.frontend.tracing.trace import ACTIVE

_OPERATORS = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
# An object with one of these is used through syntax, which a proxy would have to imitate.
_PROTOCOLS = (
    "__add__",
    "__mul__",
    "__matmul__",
    "__iter__",
    "__getitem__",
    "__enter__",
    "__bool__",
    "__len__",
)


class _Proxy:
    """A module, function or object whose attributes are proxies too, and whose calls go through the hooks."""

    def __init__(self, target: Any) -> None:
        vars(self)["@target"] = target

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(real(self))

    def __getattr__(self, name: str) -> Any:
        return _proxy(hooks.attribute(real(self), name), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(hooks.changing(real(self)), name, real(value))

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        return _called(real(self), *args, **named)

    def __eq__(self, other: Any) -> Any:
        return real(self) == real(other)

    def __hash__(self) -> int:
        return hash(real(self))

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, real(self))

    @property
    def dtype(self) -> Any:
        """NumPy asks for it where the proxy of a class, such as `float`, is given as a dtype."""
        return np.dtype(real(self)) if isinstance(real(self), type) else real(self).dtype


class _ArrayProxy(NDArrayOperatorsMixin, _Proxy):
    """A NumPy array, or the traced one that took its place."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        return _called(ufunc if method == "__call__" else getattr(ufunc, method), *args, **named)

    def __array_function__(self, function: Any, _: Any, args: Any, named: Any) -> Any:
        return _called(function, *args, **named)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(real(self), dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        return _proxy(hooks.item(real(self), real(key)))

    def __setitem__(self, key: Any, value: Any) -> None:
        hooks.changing_items(real(self))[real(key)] = real(value)

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    def __len__(self) -> int:
        return len(real(self))

    def __bool__(self) -> bool:
        return bool(real(self))


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    def method(self: _ArrayProxy, other: Any) -> Any:
        hooks.augmented(name, real(self), real(other))
        return self

    return method


for _name in _OPERATORS:
    setattr(_ArrayProxy, f"__i{_name}__", _in_place(_name))


def real(value: Any, depth: int = 4) -> Any:
    """The value with what each proxy in it stands for."""
    if issubclass(type(value), _Proxy):
        return hooks.read(vars(value)["@target"])
    if depth and type(value) in (list, tuple, dict):
        items = list(value.values() if type(value) is dict else value)
        new = [real(x, depth - 1) for x in items]
        if any(map(operator.is_not, items, new)):
            return dict(zip(value, new)) if type(value) is dict else type(value)(new)
    return value


def _proxy(value: Any, name: str = "") -> Any:
    value = hooks.read(value, name)
    kind = type(value)
    if kind is np.ndarray or value is np.r_ or value is np.c_:
        return _ArrayProxy(value)
    if isinstance(value, type):
        is_foreign = value.__module__ in ("builtins", "numpy") or issubclass(value, BaseException)
        return _Proxy(value) if value in BUILTINS or issubclass(value, np.number) or not is_foreign else value
    if issubclass(kind, _Proxy | Traced):
        return value
    if any(hasattr(kind, method) for method in _PROTOCOLS):
        return _record_proxy(kind)(value) if is_dataclass(kind) else value
    is_object = hasattr(value, "__dict__") and not isinstance(value, BaseException)
    is_source = isinstance(value, np.random.Generator | np.random.RandomState | ModuleType)
    needs_hooks = hooks.callee(value) is not value if callable(value) else is_object or is_source
    return _Proxy(value) if needs_hooks else value


def _record_proxy(kind: type) -> type[_Proxy]:
    """A class of proxies with the operators of a dataclass, whose own `__init__` has no source text."""

    def passed_on(name: str) -> Callable[..., Any]:
        return lambda self, *args: _called(getattr(real(self), name), *args)

    names = [name for name in dir(kind) if name.startswith("__") and not hasattr(_Proxy, name)]
    return type(
        "Proxy", (_Proxy,), {x: passed_on(x) for x in names if isinstance(getattr(kind, x), FunctionType)}
    )


def _called(function: Any, /, *args: Any, **named: Any) -> Any:
    return _proxy(hooks.callee(function)(*real(args), **real(named)))


def _super(*args: Any) -> Any:
    if not args:
        frame = sys._getframe(1)
        args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
    return _Proxy(super(*real(args)))


class _Globals(dict[str, Any]):
    """The globals of a function and Python's built-in names, as proxies."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        super().__init__(
            namespace, __builtins__=vars(builtins) | {"__import__": partial(_called, __import__)}
        )
        self._namespace = namespace

    def __getitem__(self, name: str) -> Any:
        found = self._namespace[name] if name in self._namespace else vars(builtins)[name]
        if found is super:
            return _super
        return _proxy(found, name) if ACTIVE.get() is not None else found


def with_proxies(function: FunctionType) -> Callable[..., Any]:
    """A copy of a function that sees proxies. One that assigns to a global must run as it is."""
    code = function.__code__
    steps = list(_instructions(code))
    if any(step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") for step in steps):
        return function
    shared = {"__class__", *(step.argval for step in steps if step.opname == "STORE_DEREF")}
    cells = tuple(
        cell if name in shared or cell == CellType() else CellType(_proxy(cell.cell_contents, name))
        for name, cell in zip(code.co_freevars, function.__closure__ or ())
    )
    new = FunctionType(code, _Globals(function.__globals__), function.__name__, function.__defaults__, cells)
    new.__kwdefaults__ = function.__kwdefaults__
    return lambda *args, **named: real(new(*map(_proxy, args), **{k: _proxy(x) for k, x in named.items()}))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
