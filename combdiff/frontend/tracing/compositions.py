"""Rules for NumPy functions that are short compositions of others, but whose own code cannot be traced."""

from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import concrete, lift, tabulated
from combdiff.frontend.tracing.elementwise import broadcast
from combdiff.frontend.tracing.indexing import as_size
from combdiff.frontend.tracing.writing import scattered_sum
from combdiff.operations import application


@rule("isclose")
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = lift(a), lift(b)
    is_close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return is_close | (np.isnan(a) & np.isnan(b)) if equal_nan else is_close


@rule("array_equal")
def _array_equal(a1: Any, a2: Any) -> Any:
    if a1 is None or a2 is None or concrete(np.shape(lift(a1))) != concrete(np.shape(lift(a2))):
        return False
    return np.all(lift(a1) == a2)


@rule("broadcast_arrays")
def _broadcast_arrays(*args: Any) -> tuple[Traced, ...]:
    arrays = [lift(x) for x in args]
    domains = broadcast(arrays)
    return tuple(tabulated(domains, lambda *axes, x=x: x.aligned(axes), x.kind) for x in arrays)


@rule("searchsorted")
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    knots, values = lift(a), lift(v)
    if knots.domains[0].fixed_size == 0:
        return np.zeros_like(values, int)
    if side == "left":
        before = knots.shape[0] - _searchsorted(-knots[::-1], -values, "right")
    else:
        last = Traced.of(application("interval", [values.tensor, knots.tensor], values.ndim))
        before = np.where(values < knots[0], 0, last - as_size(knots.domains[0].first) + 1)
    return np.where(np.isnan(values), knots.shape[0], before)


@rule("digitize")
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    edges, side = lift(bins), "left" if right else "right"
    if edges[-1] >= edges[0]:
        return _searchsorted(edges, x, side)
    return edges.shape[0] - _searchsorted(edges[::-1], x, side)


@rule("bincount")
def _bincount(x: Any, weights: Any = None, minlength: Any = 0) -> Any:
    labels = lift(x)
    if labels.body.free_variables and minlength is not None and minlength != 0 and np.all(labels < minlength):
        size = minlength
    else:
        labels = concrete(labels)
        size = len(np.bincount(labels, minlength=concrete(minlength)))
    return scattered_sum(lift(run("zeros", size)), labels, lift(1 if weights is None else weights))


@rule("nonzero")
def _nonzero(a: Any) -> Any:
    return np.nonzero(concrete(lift(a) != 0))


def _rearranged(function: Any, array: Any, *args: Any, **named: Any) -> Any:
    """Applies a function that only moves elements, by applying it to their numbers."""
    source = lift(array)
    shape = tuple(map(int, source.shape))
    places = function(np.arange(np.prod(shape, dtype=int)).reshape(shape), *concrete(args), **concrete(named))
    return source[np.unravel_index(places, shape)]


@rule("insert")
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    old, new = lift(arr), run("astype", values, lift(arr).dtype)
    numbers = np.arange(int(old.size) + int(new.size))
    own, added = np.split(numbers, [int(old.size)])
    places = np.insert(
        own.reshape(concrete(old.shape)), concrete(obj), added.reshape(concrete(new.shape)), axis
    )
    return np.concatenate([old.ravel(), new.ravel()])[places]


def _joined(key: Any, rank: int) -> Any:
    """`np.r_[...]` and `np.c_[...]`."""
    items = key if isinstance(key, tuple) else (key,)
    parts = [np.r_[concrete(item)] if isinstance(item, slice) else item for item in items]
    return (
        run("column_stack", parts)
        if rank == 2
        else run("concatenate", [run("array", x, ndmin=1) for x in parts])
    )


@rule("select")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = run("where", condition, choice, default)
    return default


@rule("piecewise")
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **named: Any) -> Any:
    array = lift(x)
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [RULES["callee"](f)(array, *args, **named) if callable(f) else f for f in funclist]
    otherwise = values.pop() if len(values) > len(conditions) else 0
    return run(
        "astype", _select(conditions[::-1], values[::-1], np.zeros_like(array) + otherwise), array.dtype
    )


@rule("nan_to_num")
def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    array = lift(x)
    if array.is_complex:
        real, imag = (_nan_to_num(part, True, nan, posinf, neginf) for part in (array.real, array.imag))
        result = real + 1j * imag
    else:
        array.trace.has_told_dtypes |= posinf is None or neginf is None
        largest = float(np.finfo(array.dtype if array.kind == "float" else float).max)
        ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
        result = _select([np.isnan(array), array == np.inf, array == -np.inf], [nan, *ends], array)
    return result if copy else run("update", x, result)


@rule("ediff1d")
def _ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    parts = [to_begin, np.diff(lift(ary).ravel()), to_end]
    return run("concatenate", [part for part in parts if part is not None], None)


@rule("vander")
def _vander(x: Any, N: Any = None, increasing: bool = False) -> Any:
    powers = range(len(x) if N is None else N)
    return run("stack", [lift(x) ** n for n in (powers if increasing else powers[::-1])], -1)


@rule("correlate")
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    if mode == "same" and len(a) < len(v):
        return np.conj(_correlate(v, a, mode))[::-1]
    return run("convolve", a, np.conj(lift(v))[::-1], mode)


@rule("apply_along_axis")
def _apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any, **named: Any) -> Any:
    lines = run("moveaxis", arr, axis, -1)
    outer = concrete(lines.shape[:-1])
    results = lift([RULES["callee"](func1d)(lines[place], *args, **named) for place in np.ndindex(outer)])
    results = results.reshape(*outer, *results.shape[1:])
    own = range(results.ndim - len(outer))
    return np.moveaxis(results, [len(outer) + n for n in own], [axis % lines.ndim + n for n in own])


RULES |= {
    "allclose": lambda a, b, *args, **named: np.all(_isclose(a, b, *args, **named)),
    "flatnonzero": lambda a: _nonzero(lift(a).ravel())[0],
    "argwhere": lambda a: np.argwhere(concrete(lift(a) != 0)),
    "compress": lambda condition, a, axis=None: run("take", a, _nonzero(condition)[0], axis),
    "delete": lambda arr, obj, axis=None: _rearranged(np.delete, arr, obj, axis),
    "resize": lambda a, new_shape: _rearranged(np.resize, a, new_shape),
    "lib.stride_tricks.sliding_window_view": lambda x, *args, **named: _rearranged(
        np.lib.stride_tricks.sliding_window_view, x, *args, **named
    ),
    "fromiter": lambda iter, dtype, count=-1: run("array", list(iter), dtype),
    "ptp": lambda a, axis=None, keepdims=False: (
        np.max(lift(a), axis, keepdims=keepdims) - np.min(lift(a), axis, keepdims=keepdims)
    ),
    "isreal": lambda x: np.imag(lift(x)) == 0,
    "iscomplex": lambda x: np.imag(lift(x)) != 0,
    "iterable": lambda y: not isinstance(y, Traced) or y.ndim > 0,
    "r_": lambda key: _joined(key, 1),
    "c_": lambda key: _joined(key, 2),
}
