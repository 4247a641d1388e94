"""Rules for Python's built-in functions and for `math` and `cmath`. NotImplemented leaves a call to Python."""

import cmath
import functools
import math
import numbers
import operator
import statistics
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import Traced, rule, run
from combdiff.frontend.tracing.constants import concrete, has_traced, is_discrete, lift
from combdiff.frontend.tracing.python import hooks
from combdiff.frontend.tracing.trace import current

_SPECIAL = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}
_RENAMED = {"atan2": "arctan2", "pow": "power", "phase": "angle"}
_RENAMED |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SAME = """
    sin cos tan sinh cosh tanh exp exp2 expm1 log2 log10 log1p sqrt cbrt fabs degrees radians copysign fmod
    isnan isinf isfinite
"""


def _isinstance(value: Any, kinds: Any) -> Any:
    if not isinstance(value, Traced):
        return NotImplemented
    if value.ndim or value.stored is None:
        return issubclass(value.python_type, kinds)
    wide = np.dtype(complex if value.is_complex else value.kind).type
    family = {"b": bool, "i": np.int32, "f": np.float32, "c": np.complex64}[np.dtype(wide).kind]
    # The answer ties the trace to the dtype only if it depends on it.
    is_same = issubclass(wide, kinds) == issubclass(family, kinds)
    return issubclass(wide if is_same else value.python_type, kinds)


def _hasattr(value: Any, name: str) -> Any:
    return hasattr(value.python_type, name) if isinstance(value, Traced) else NotImplemented


def _type(value: Any, *rest: Any) -> Any:
    return value.python_type if isinstance(value, Traced) and not rest else NotImplemented


def _len(value: Any) -> Any:
    return value.shape[0] if isinstance(value, Traced) and value.ndim else NotImplemented


def _iter(value: Any, *rest: Any) -> Any:
    return iter(0.0) if isinstance(value, Traced) and not value.ndim else NotImplemented  # type: ignore[call-overload]


def _scalar(value: Any, kind: type) -> Any:
    """`kind(value)`, which promotes like a Python number."""
    if not has_traced(value):
        return kind(value)
    if not isinstance(value, Traced):
        raise TypeError(f"a {type(value).__name__} cannot become {kind.__name__}")
    result = run("astype", value.item() if value.ndim else value, kind)
    result.stored = None
    return result


def _complex(real: Any = 0, imag: Any = 0) -> Any:
    return _scalar(real + 1j * imag, complex)


def _extreme(function: Any, is_better: Any, /, *args: Any, **named: Any) -> Any:
    """`max` and `min`, which keep the first of equal values."""
    if len(args) == 1 and isinstance(args[0], Traced) and args[0].ndim == 1 and not named:
        return run(function.__name__, args[0])
    values = list(args[0]) if len(args) == 1 else args
    if named.get("key") is not None or not all(map(_is_scalar, values)) or not has_traced(values):
        return function(values, **named) if len(args) < 2 else function(*args, **named)
    if all(isinstance(x, int | np.integer) or _is_size(x) for x in values):
        return function(concrete(values))
    return reduce(lambda best, x: run("where", is_better(x, best), x, best), values)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, Traced) and not value.ndim)


def _is_size(value: Any) -> bool:
    if not isinstance(value, Traced) or value.kind != "int" or value.body.free_indices:
        return False
    return all(x in value.trace.integers and not x.rank for x in value.body.free_variables)


def _sum(values: Any, start: Any = 0) -> Any:
    if not isinstance(values, Traced) or not values.ndim:
        return NotImplemented
    total = np.sum(values, axis=0)
    return total if isinstance(start, int) and not start else start + total


def _quantifier(function: Any, values: Any) -> Any:
    """`any` and `all`. A generator is left to Python, which stops at the first element that decides."""
    is_vector = isinstance(values, Traced) and values.ndim == 1
    if is_vector or (isinstance(values, list | tuple) and all(map(_is_scalar, values))):
        return function(lift(values))
    return NotImplemented


def _sorted(values: Any, **named: Any) -> Any:
    is_listed = isinstance(values, list | tuple) and all(map(_is_scalar, values))
    if named or not (is_listed or (isinstance(values, Traced) and values.ndim == 1)):
        return NotImplemented
    return list(np.sort(lift(values)))


def _setattr(owner: Any, name: str, value: Any) -> None:
    setattr(hooks.changing(owner), name, value)


def _math(original: Any, function: Callable[..., Any], kind: type, /, *args: Any) -> Any:
    """A function of `math` or `cmath`. Under a handler, the trace serves only calls in which it does not raise."""
    if original.__name__ in ("floor", "ceil", "trunc"):
        return _scalar(function(*args), int)
    result = function(*(_scalar(x, kind) for x in args))
    trace = current()
    if trace.open_handlers and result.kind == "float" and not np.isfinite(result):
        assert trace.evaluate is not None
        # Which exception, if any, can depend on which way the result is not finite.
        concrete([np.isnan(result), *(np.isfinite(x) for x in args)])
        original(*(trace.evaluate(x.tensor).item() if isinstance(x, Traced) else x for x in args))
    result.stored = None
    return result


def _special(name: str, x: Any) -> Any:
    from scipy import special

    return getattr(special, name)(x)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _total(function: Callable[..., Any], values: Any, start: Any) -> Any:
    values = values if isinstance(values, Traced) else list(values)
    return function(lift(values)) if has_traced(values) else start(values)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    bound = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | ((abs(a - b) <= bound) & np.isfinite(a - b))


@rule("vectorize")
def _vectorize(function: Any, vectorized: Any, /, *args: Any, **named: Any) -> Any:
    if vectorized.signature is not None or vectorized.excluded or any(map(np.ndim, named.values())):
        return NotImplemented
    arrays = np.broadcast_arrays(*map(lift, args))
    shape = tuple(map(int, arrays[0].shape))
    results = [function(*(x[place] for x in arrays), **named) for place in np.ndindex(shape)]
    if any(isinstance(result, tuple) for result in results):
        return tuple(lift(list(column)).reshape(shape) for column in zip(*results))
    return lift(results).reshape(shape)


def _numpy_function(name: str) -> Callable[..., Any]:
    if name in _SPECIAL:
        return partial(_special, _SPECIAL[name])
    function: Callable[..., Any] = _log if name == "log" else getattr(np, _RENAMED.get(name, name))
    return function


BUILTINS: dict[Any, Callable[..., Any]] = {
    getattr(module, name): partial(_math, getattr(module, name), _numpy_function(name), kind)
    for module, kind in ((math, float), (cmath, complex))
    for name in (*_SAME.split(), *_RENAMED, *_SPECIAL, "log", "floor", "ceil", "trunc")
    if hasattr(module, name)
}
BUILTINS |= {
    math.hypot: lambda *xs: reduce(np.hypot, xs, 0.0),
    math.dist: lambda p, q: np.linalg.norm(lift(p) - lift(q)),
    math.modf: np.modf,
    math.ldexp: np.ldexp,
    statistics.mean: lambda values: np.mean(lift(values)),
    statistics.fmean: lambda values, weights=None: np.average(lift(values), weights=weights),
    math.isclose: _isclose,
    math.fsum: lambda values: _total(np.sum, values, math.fsum),
    math.prod: lambda values, start=1: start * _total(np.prod, values, math.prod),
    cmath.rect: lambda r, phi: r * np.exp(1j * phi),
    cmath.polar: lambda z: (abs(z), np.angle(z)),
    float: partial(_scalar, kind=float),
    int: lambda value: NotImplemented if is_discrete(value) else _scalar(value, int),
    bool: lambda value: hooks.negation(hooks.negation(value)),
    complex: _complex,
    isinstance: _isinstance,
    hasattr: _hasattr,
    setattr: _setattr,
    type: _type,
    len: _len,
    iter: _iter,
    sum: _sum,
    sorted: _sorted,
    any: partial(_quantifier, np.any),
    all: partial(_quantifier, np.all),
    max: partial(_extreme, max, operator.gt),
    min: partial(_extreme, min, operator.lt),
    map: lambda function, *rest: map(hooks.callee(function), *rest),
    functools.reduce: lambda function, *rest: reduce(hooks.callee(function), *rest),
}
# Their rules apply even where no argument is traced, since a generator or a function may hide traced values.
ALWAYS = (max, min, map, functools.reduce, setattr, math.fsum, math.prod)
