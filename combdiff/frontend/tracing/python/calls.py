"""Decides what runs in place of each function that the traced code calls."""

import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable
from functools import partial
from inspect import signature
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import user_lines
from combdiff.frontend.tracing.arrays import RULES, has_rule, refuse, rule, rule_name, run, run_ufunc
from combdiff.frontend.tracing.constants import concrete, has_traced, is_discrete, lift
from combdiff.frontend.tracing.python import hooks, proxies
from combdiff.frontend.tracing.python.builtin_rules import ALWAYS, BUILTINS
from combdiff.frontend.tracing.python.rewriting import HOOKS, rewritten
from combdiff.frontend.tracing.python.sources import recompiled
from combdiff.frontend.tracing.sparse import is_sparse_class, lifted, sparse_kind
from combdiff.frontend.tracing.trace import current
from combdiff.frontend.tracing.writing import WRITERS, writable

_NUMERICAL = ("numpy", "scipy")
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
# They look at the frame of their caller.
_OWN_FRAME = (super, locals, globals, vars, dir, eval, exec, sys._getframe)
_CONTAINERS = (list, dict, set)
_READING = ("get", "keys", "values", "items", "index", "count", "copy")
_WITHOUT_EFFECTS = ("numpy", "scipy", "math", "cmath", "_operator", "itertools", "copy", "builtins")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_SEEDING = ("seed", "set_state", "setstate")

_codes: WeakKeyDictionary[CodeType, dict[str, CodeType | None]] = WeakKeyDictionary()


@rule("callee")
def callee(function: Any) -> Any:
    """A function that does the same, also for traced arguments."""
    function = proxies.real(function)
    if (
        not callable(function)
        or any(function is own for own in _OWN_FRAME)
        or _package(function) == "combdiff"
    ):
        return function
    if isinstance(function, FunctionType) and HOOKS in function.__code__.co_freevars:
        return function
    return partial(call, function)


def hooked(function: Any) -> Any:
    """As `callee`, for the body of a decorated function, whose traced values may all be hidden in it."""
    is_users = _package(function) not in (*_NUMERICAL, "combdiff", *sys.stdlib_module_names)
    return (_hooked(function) if is_users else None) or callee(function)


@rule("call")
def call(function: Any, /, *args: Any, **named: Any) -> Any:
    """Calls a function on arguments that may be traced."""
    if type(function) is partial:
        return callee(function.func)(*function.args, *args, **function.keywords | named)
    if hasattr(type(function), "cache_info") and has_traced((args, named)):
        return callee(function.__wrapped__)(*args, **named)
    if named.get("key") is not None and (
        function in (max, min, sorted) or getattr(function, "__name__", "") == "sort"
    ):
        named["key"] = callee(named["key"])
    # Numba keeps the Python function under this name.
    function = getattr(function, "__dict__", {}).get("py_func", function)
    owner, package = getattr(function, "__self__", None), _package(function)
    if isinstance(function, BuiltinMethodType) and isinstance(owner, _CONTAINERS):
        if function.__name__ not in _READING:
            hooks.changing(owner)
        return function(*args, **named)
    _check_random_draw(function, owner, [*args, *named.values()])
    if package in _NUMERICAL or package in sys.stdlib_module_names:
        if current().overwritten:
            args, named = hooks.read_all(args), hooks.read_all(named)
        result = _call_library(function, package, args, named)
        if isinstance(result, _GENERATORS) and _is_new_generator(function, args):
            current().seeded[id(result)] = result
        return hooks.read(result)
    if package == "pandas":
        # Its tables cannot hold traced values, and it hands arithmetic with them over by itself.
        is_product = getattr(function, "__name__", "") in ("dot", "__matmul__") and has_traced(args)
        return run("matmul", owner, *args) if is_product else _call_opaque(function, args, named)
    reached = [owner, function, *args, *named.values()]
    trace, home = current(), getattr(sys.modules.get(package), "__file__", None) or ""
    is_bystander = not (
        trace.defers_writes or trace.overwritten or trace.side_effects or any(map(_holds_traced, reached))
    )
    if is_bystander and home.startswith(_INSTALLED):
        return function(*args, **named)
    if (body := _hooked(function)) is not None:
        return body(*args, **named)
    trace.needs_one_arm()
    return _call_opaque(function, args, named)


def _package(function: Any) -> str:
    owner = getattr(function, "__self__", None)
    if isinstance(function, MethodType):
        function = function.__func__
    elif owner is not None and not isinstance(owner, ModuleType):
        function = owner if isinstance(owner, type) else type(owner)
    if isinstance(function, FunctionType):
        return str(function.__globals__.get("__name__")).partition(".")[0]
    return str(getattr(function, "__module__", type(function).__module__)).partition(".")[0]


def _holds_traced(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return HOOKS in value.__code__.co_freevars or value.__closure__ is not None
    return has_traced(value) or _keeps_traced(value)


def _keeps_traced(instance: Any) -> bool:
    return not isinstance(instance, ModuleType) and has_traced(getattr(instance, "__dict__", None), 2)


def _hooked(function: Any) -> Callable[..., Any] | None:
    """The function with hooks in its Python code. None if it has no such code."""
    if isinstance(function, FunctionType):
        return with_hooks(function)
    if isinstance(function, MethodType):
        return partial(_hooked(function.__func__) or function.__func__, function.__self__)
    if isinstance(function, type) and type(function).__call__ is type.__call__:
        return partial(_construct, function) if isinstance(function.__init__, FunctionType) else None  # type: ignore[misc]
    method = getattr(type(function), "__call__", None)  # noqa: B004
    return partial(with_hooks(method), function) if isinstance(method, FunctionType) else None


def _construct(kind: Any, /, *args: Any, **named: Any) -> Any:
    instance = kind.__new__(kind) if kind.__new__ is object.__new__ else kind.__new__(kind, *args, **named)
    if isinstance(instance, kind):
        callee(instance.__init__)(*args, **named)
    return instance


def with_hooks(function: FunctionType) -> Callable[..., Any]:
    """A copy of a function that shares its globals and cells. Without source text, it gets proxies of them."""
    old = function.__code__
    if HOOKS in old.co_freevars:
        return function
    # Code objects from different files can be equal.
    known = _codes.setdefault(old, {})
    if old.co_filename not in known:
        change = partial(rewritten, file=f"{old.co_filename}:{old.co_name}")
        known[old.co_filename] = recompiled(old, function.__globals__, change, [HOOKS])
    code = known[old.co_filename]
    if code is None:
        return proxies.with_proxies(function)
    cells = {HOOKS: CellType(hooks), **dict(zip(old.co_freevars, function.__closure__ or ()))}
    closure = tuple(cells[name] for name in code.co_freevars)
    new = FunctionType(code, function.__globals__, function.__name__, function.__defaults__, closure)
    new.__kwdefaults__ = function.__kwdefaults__
    return new


def _call_library(function: Any, package: str, args: Any, named: dict[str, Any]) -> Any:
    """Calls a function of NumPy, SciPy or Python's own."""
    trace, owner, name = current(), getattr(function, "__self__", None), getattr(function, "__name__", "")
    if trace.arms and (package not in _WITHOUT_EFFECTS or function in (print, next, setattr, delattr)):
        trace.needs_one_arm()
    if function is next or isinstance(owner, deque):
        changed = args[0] if function is next else owner
        trace.note_change(id(changed), changed)
    is_traced = has_traced((*args, *named.values())) or isinstance(owner, np.ndarray) and has_traced(owner)
    if trace.defers_writes and package == "numpy" and (name in WRITERS or named.get("out") is not None):
        is_traced = is_traced or name != "sort" or isinstance(owner, np.ndarray)
    if (special := _special_rule(function, owner, name)) is not None:
        result = special(*args, **named) if is_traced or function in ALWAYS else NotImplemented
        if result is not NotImplemented:
            return result
    instance = function if owner is None else owner
    if package in _NUMERICAL and not is_traced and _keeps_traced(instance):
        return _through_its_code(function, name or type(function).__name__, args, named)
    if not is_traced:
        if function in (np.empty, np.empty_like):
            # What the code does not overwrite must be the same in every trace.
            function = np.zeros if function is np.empty else np.zeros_like
        return function(*args, **named)
    if is_sparse_class(function):
        return run("sparse matrix", function, *args, **named)
    if sparse_kind(owner):
        return getattr(lifted(owner), name)(*args, **named)
    if isinstance(owner, np.ndarray):
        return getattr(writable(owner) if name in WRITERS else lift(owner), name)(*args, **named)
    if package not in _NUMERICAL:
        return _call_opaque(function, args, named)
    ufunc, method = (owner, name) if isinstance(owner, np.ufunc) else (function, "__call__")
    if isinstance(ufunc, np.ufunc):
        if method != "__call__" or has_rule(ufunc):
            return run_ufunc(ufunc, method, *args, **named)
    elif isinstance(function, type) and issubclass(function, np.generic):
        return run("astype", *args, function)
    elif name and not isinstance(function, MethodType) and rule_name(function) in RULES:
        given, more = _as_the_rule_takes(function, args, named)
        if (result := run(rule_name(function), *given, **more)) is not NotImplemented:
            return result
    if is_discrete((args, named)) and not _keeps_traced(instance):
        return function(*concrete(args), **concrete(named))
    return _through_its_code(function, name or type(function).__name__, args, named)


def _as_the_rule_takes(function: Any, args: Any, named: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments of a call. From the first that the rule lacks, such as `dtype`, they go by their names."""
    if len(args) < 3:
        return args, named
    try:
        own, theirs = (signature(x).parameters for x in (RULES[rule_name(function)], function))
    except ValueError:
        return args, named
    places = [name for name, p in own.items() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if any(p.kind is p.VAR_POSITIONAL for p in (*own.values(), *theirs.values())) or len(args) > len(theirs):
        return args, named
    more = {name: x for name, x in list(zip(theirs, args))[len(places) :] if x is not theirs[name].default}
    return args[: len(places)], more | named


def _through_its_code(function: Any, name: str, args: Any, named: dict[str, Any]) -> Any:
    """Traces a function of NumPy or SciPy that has no rule, as far as it is written in Python."""
    trace, refusal = current(), f"`{name}` cannot be traced; write it with NumPy functions that can be"
    # NumPy keeps the Python code of a function that dispatches under this name.
    body = _hooked(
        function if isinstance(function, FunctionType) else getattr(function, "__wrapped__", function)
    )
    if body is None:
        refuse(refusal)
    open_rules, trace.open_rules = trace.open_rules, 0
    try:
        return body(*args, **named)
    except Exception as error:
        # The user knows the function that they called, and not its insides.
        cause = trace.raised or error
        if isinstance(cause, Exception):
            is_mistake = type(cause) is ValueError
            trace.raised = CombdiffError(
                f"`{name}` raised: {cause}" if is_mistake else refusal, user_lines.here()
            )
            trace.raised.__cause__ = cause
        trace.stop(trace.raised or cause)
    finally:
        trace.open_rules = open_rules


def _special_rule(function: Any, owner: Any, name: str) -> Callable[..., Any] | None:
    """The rule of a built-in function, or of a method of a SciPy object. It may return NotImplemented."""
    if isinstance(function, np.vectorize):
        return partial(RULES["vectorize"], callee(function.pyfunc), function)
    for kind in type(function if owner is None else owner).__mro__:
        if (method := f"{kind.__module__.partition('.')[0]}.{kind.__name__}.{name or '__call__'}") in RULES:
            return partial(run, method, function if owner is None else owner)
    if type(owner).__module__.startswith("scipy.stats") or type(function).__module__.startswith(
        "scipy.stats"
    ):
        return partial(run, "distribution", owner or function, name or "__call__")
    return BUILTINS.get(function) if isinstance(function, BuiltinMethodType | type | FunctionType) else None


def _call_opaque(function: Any, args: Any, named: dict[str, Any]) -> Any:
    """Calls compiled code. If it fails on a traced array, a handler must not take that for Python's result."""
    try:
        return function(*args, **named)
    except (TypeError, AttributeError, BufferError) as error:
        if has_traced((*args, *named.values())) and _package(function) != "builtins":
            current().stop(user_lines.located(error, f"`{getattr(function, '__name__', function)}`"))
        raise


def _is_new_generator(function: Any, args: Any) -> bool:
    makes_one = function is np.random.default_rng or any(function is kind for kind in _GENERATORS)
    return makes_one and not any(isinstance(x, _GENERATORS) for x in args)


def _check_random_draw(function: Any, owner: Any, operands: list[Any]) -> None:
    """Refuses numbers that would differ from call to call, since a trace would repeat one draw for ever."""
    trace, name = current(), getattr(function, "__name__", "")
    has_seed = any(operand is not None for operand in operands)
    if function is np.random.seed:
        owner = np.random.normal.__self__  # type: ignore[attr-defined]
    if _is_new_generator(function, operands):
        is_random = not has_seed
    elif isinstance(owner, _GENERATORS) and name in _SEEDING and has_seed:
        trace.seeded[id(owner)], is_random = owner, False
    else:
        is_random = isinstance(owner, _GENERATORS) and id(owner) not in trace.seeded and "state" not in name
    if is_random:
        refuse("random numbers would be drawn once and repeated in every call; pass them as an argument")
    if isinstance(owner, _GENERATORS):
        trace.needs_one_arm()
        trace.note_change(id(owner), owner)
