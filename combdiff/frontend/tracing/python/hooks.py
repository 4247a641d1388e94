"""What rewritten code calls where it reads, stores, calls or branches. Outside a trace each does as Python does."""

import builtins
import operator
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import RULES, Traced, refuse, run
from combdiff.frontend.tracing.constants import concrete, has_traced, lift, memory_of
from combdiff.frontend.tracing.python import protocols
from combdiff.frontend.tracing.python.branches import (
    Undefined,
    both,
    branch,
    choose,
    either,
    negation,
    summands,
)
from combdiff.frontend.tracing.python.protocols import operate
from combdiff.frontend.tracing.side_effects import Store, global_variable, store_of
from combdiff.frontend.tracing.trace import ACTIVE, CannotMerge, current
from combdiff.frontend.tracing.writing import writable

__all__ = ["both", "branch", "choose", "either", "negation", "operate", "summands"]

# `KEY[1:, 2]` is the subscript itself. The user's module may have names such as `locals` of its own.
KEY, locals, globals = np.s_, builtins.locals, builtins.globals


def read(value: Any, name: str = "") -> Any:
    """The value of a name, attribute or item. A NumPy array that was written to gives way to its traced one."""
    if (isinstance(value, np.ndarray) or hasattr(type(value), "tocoo")) and (
        trace := ACTIVE.get()
    ) is not None:
        if trace.overwritten and isinstance(value, np.ndarray) and id(memory_of(value)) in trace.overwritten:
            return lift(value)
        if name.isidentifier() and trace.names.get(id(value), ("", lambda: None))[1]() is not value:
            trace.names[id(value)] = name, weakref.ref(value)
    elif type(value) is Traced and name.isidentifier():
        value.name = value.name or name
    elif type(value) is Undefined:
        if value.site is not None and (trace := ACTIVE.get()) is not None:
            trace.stop(CannotMerge(value.site))
        raise UnboundLocalError(
            f"cannot access local variable '{name}' where it is not associated with a value"
        )
    return value


def read_all(value: Any, depth: int = 4) -> Any:
    """As `read`, for the items of nested lists, tuples and dicts too."""
    if depth and type(value) in (list, tuple, dict):
        items = list(value.values() if type(value) is dict else value)
        new = [read_all(x, depth - 1) for x in items]
        if any(map(operator.is_not, items, new)):
            return dict(zip(value, new)) if type(value) is dict else type(value)(new)
    return read(value)


def item(owner: Any, key: Any) -> Any:
    """`owner[key]`."""
    if isinstance(owner, type(np.r_) | type(np.c_)) and has_traced(key):
        return RULES["r_" if owner is np.r_ else "c_"](key)
    if own := protocols.method(owner, "__getitem__"):
        return read(own(key))
    if not isinstance(owner, Traced) and has_traced(key):
        return lift(owner)[key] if isinstance(owner, np.ndarray) else read(owner[concrete(key)])
    return read(owner[key])


def attribute(owner: Any, name: str) -> Any:
    """`owner.name`."""
    return read(protocols.attribute(owner, name, _noted), name)


def callee(function: Any) -> Any:
    """What to call in place of a function."""
    return function if ACTIVE.get() is None else RULES["callee"](function)


def changing(owner: Any) -> Any:
    """Returns what takes an assignment to an attribute or item of an object."""
    if ACTIVE.get() is None:
        return owner
    return _ArrayStore(owner) if isinstance(owner, np.ndarray | Traced) else _ObjectStore(_noted(owner))


def _noted(owner: Any) -> Any:
    """Returns an object that is about to change, having noted what it holds."""
    trace = current()
    store = store_of(owner)
    if store is None:
        trace.needs_one_arm()
        trace.note_change(id(owner), owner)
    else:
        _note(store)
    return owner


def changing_items(owner: Any) -> Any:
    """As `changing`. An object of another class keeps its items where no arm can take them back."""
    if isinstance(owner, np.flatiter) and owner.base.flags.c_contiguous:
        owner = owner.base.reshape(-1)
    trace = ACTIVE.get()
    if trace is not None and not isinstance(owner, list | dict | np.ndarray | Traced):
        trace.needs_one_arm()
    return changing(owner)


def changing_globals(namespace: dict[str, Any], *names: str) -> None:
    for name in names:
        _note_variable(global_variable(namespace, name))


def changing_cells(reader: Any) -> None:
    for store in map(store_of, reader.__closure__):
        assert store is not None
        _note_variable(store)


def _note_variable(store: Store) -> None:
    if (trace := ACTIVE.get()) is not None:
        trace.needs_one_arm()
        _note(store)


def _note(store: Store) -> None:
    trace = ACTIVE.get()
    assert trace is not None
    trace.note_change(store.key, store)
    for side_effects in (trace.side_effects, *(arm.side_effects for arm in trace.arms)):
        side_effects.note(store)


def _target(array: Any, *operands: Any) -> Any:
    """The array to write to: a NumPy array itself only for constants that every call writes."""
    trace = ACTIVE.get()
    is_numeric = isinstance(array, np.ndarray) and array.dtype.kind != "O"
    if trace is not None and is_numeric and (trace.defers_writes or has_traced(operands)):
        return writable(array)
    if trace is not None and isinstance(array, np.ndarray):
        trace.needs_one_arm()
    return read(array)


class _ObjectStore:
    """Takes an assignment to an item or attribute of any other object, whose setters run with hooks."""

    def __init__(self, owner: Any) -> None:
        vars(self)["@owner"] = owner

    def __setitem__(self, key: Any, value: Any) -> None:
        owner = vars(self)["@owner"]
        (protocols.method(owner, "__setitem__") or owner.__setitem__)(key, value)

    def __setattr__(self, name: str, value: Any) -> None:
        owner = vars(self)["@owner"]
        found = protocols.member(owner, name)
        if own := protocols.method(owner, "__setattr__"):
            own(name, value)
        elif type(found) is property and found.fset is not None:
            callee(found.fset)(owner, value)
        else:
            setattr(owner, name, value)

    def __delitem__(self, key: Any) -> None:
        del vars(self)["@owner"][key]

    def __delattr__(self, name: str) -> None:
        delattr(vars(self)["@owner"], name)


class _ArrayStore:
    """Takes an assignment to the items or to an attribute of an array."""

    array: Any

    def __init__(self, array: Any) -> None:
        vars(self)["array"] = array

    def __setitem__(self, key: Any, value: Any) -> None:
        key, value = read_all(key), read_all(value)
        _target(self.array, key, value)[key] = value

    def __setattr__(self, name: str, value: Any) -> None:
        array = _target(self.array, value)
        if not isinstance(array, Traced):
            setattr(array, name, value)
        elif name in ("real", "imag", "flat"):
            getattr(array, name)[...] = value
        elif name == "shape":
            run("set shape", array, value)
        else:
            refuse(f"setting `.{name}` of an array cannot be traced; make a new array instead")


def _operator(name: str) -> Callable[[Any, Any], Any]:
    function: Callable[[Any, Any], Any] = getattr(operator, f"__{name}__")
    return function


def augmented(name: str, old: Any, value: Any) -> Any:
    """The new value of `old` in `old += value` and its kin."""
    if isinstance(old, np.ndarray):
        old = _target(old, value)
        if isinstance(old, Traced) and not old.ndim:
            return RULES["update"](old, _operator(name)(old, value))
    elif hasattr(type(old), f"__i{name}__") and not isinstance(old, Traced):
        changing_items(old)
    if not hasattr(type(old), f"__i{name}__") or (isinstance(old, Traced) and not old.ndim):
        return operate(name, old, value)
    own = protocols.method(old, f"__i{name}__")
    result = own(value) if own else NotImplemented
    return _operator(f"i{name}")(old, value) if result is NotImplemented else result


def augment_item(name: str, owner: Any, key: Any, value: Any) -> None:
    """`owner[key] += value` and its kin."""
    if isinstance(owner, np.flatiter) and owner.base.flags.c_contiguous:
        owner = owner.base.reshape(-1)
    owner = _target(owner, key, value) if isinstance(owner, np.ndarray) else owner
    # Without the copy, this would also write through the view `owner[key]`.
    old = owner[key].copy() if isinstance(owner, Traced) else item(owner, key)
    changing_items(owner)[key] = augmented(name, old, value)


@contextmanager
def handling() -> Iterator[None]:
    """Marks the body of a `try` statement that has handlers."""
    trace = ACTIVE.get()
    if trace is None:
        yield
        return
    arms = len(trace.arms)
    trace.open_handlers += 1
    try:
        yield
    except Exception:
        if len(trace.arms) > arms:
            raise CannotMerge(trace.arms[-1].site) from None
        raise
    finally:
        trace.open_handlers -= 1
