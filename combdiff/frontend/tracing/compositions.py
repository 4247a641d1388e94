"""Rules for NumPy functions that are short compositions of others, but whose own code cannot be traced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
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
        last = _interval(values, knots)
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


def _rearranged(function: Callable[..., Any], *arrays: Any) -> Any:
    """Applies a function that only moves elements and adds zeros, by applying it to their numbers."""
    sources, numbers, count = [lift(x) for x in arrays], [], 1
    for source in sources:
        numbers.append(count + np.arange(int(source.size)).reshape(concrete(source.shape)))
        count += int(source.size)
    places = function(*numbers)
    if len(sources) == 1 and np.all(places):
        return sources[0][np.unravel_index(places - 1, numbers[0].shape)]
    return run("concatenate", [[0], *sources], None)[places]


def _moving(function: Callable[..., Any], array: Any, *args: Any, **named: Any) -> Any:
    return _rearranged(lambda numbers: function(numbers, *concrete(args), **concrete(named)), array)


def _special_matrix(name: str, *arrays: Any) -> Any:
    from scipy import linalg

    if name == "toeplitz" and len(arrays) == 1:
        arrays += (np.conj(arrays[0]),)
    return _rearranged(getattr(linalg, name), *arrays)


@rule("insert")
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    added = run("astype", values, lift(arr).dtype)
    return _rearranged(lambda old, new: np.insert(old, concrete(obj), new, axis), arr, added)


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


@rule("interval")
def _interval(values: Any, knots: Any) -> Traced:
    """The place of the last knot that is not beyond each value, or of the first knot."""
    points = lift(values)
    return Traced.of(application("interval", [points.tensor, lift(knots).tensor], points.ndim))


@rule("choose")
def _choose(a: Any, choices: Any) -> Any:
    numbers = lift(a)
    if not np.all((numbers >= 0) & (numbers < len(choices))):
        raise CombdiffError("`np.choose` is given a number that has no choice")
    return _select([numbers == n for n in range(len(choices))], choices)


@rule("add.reduceat")
def _add_reduceat(array: Any, indices: Any, axis: int = 0) -> Any:
    lines, starts = run("moveaxis", array, axis, 0), np.asarray(concrete(indices))
    counts = np.maximum(np.diff(starts, append=len(lines)), 1)
    sources = np.concatenate([np.arange(start, start + count) for start, count in zip(starts, counts)])
    like = np.zeros_like(lines[starts])
    return run(
        "moveaxis", scattered_sum(like, np.arange(len(starts)).repeat(counts), lines[sources]), 0, axis
    )


class _Converter:
    """Stands for the helper with which NumPy's own code converts its arguments, and wraps its results."""

    def __init__(self, *values: Any) -> None:
        self._arrays = [run("asarray", x) for x in values]
        self.scalar_input = tuple(not x.ndim for x in self._arrays)

    def __getitem__(self, place: int) -> Any:
        return self._arrays[place]

    def wrap(self, array: Any, **_: Any) -> Any:
        return array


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
    "delete": partial(_moving, np.delete),
    "resize": partial(_moving, np.resize),
    "diagflat": lambda v, k=0: run("diag", lift(v).ravel(), k),
    "lib.stride_tricks.sliding_window_view": partial(_moving, np.lib.stride_tricks.sliding_window_view),
    **{f"linalg.{x}": partial(_special_matrix, x) for x in ("toeplitz", "circulant", "hankel", "block_diag")},
    "fromiter": lambda iter, dtype, count=-1: run("array", list(iter), dtype),
    "ptp": lambda a, axis=None, keepdims=False: (
        np.max(lift(a), axis, keepdims=keepdims) - np.min(lift(a), axis, keepdims=keepdims)
    ),
    "isreal": lambda x: np.imag(lift(x)) == 0,
    "iscomplex": lambda x: np.imag(lift(x)) != 0,
    "iterable": lambda y: not isinstance(y, Traced) or y.ndim > 0,
    # A sorted array is partitioned at every place.
    "partition": lambda a, kth, axis=-1: run("sort", a, axis),
    "argpartition": lambda a, kth, axis=-1: run("argsort", a, axis),
    "hypot.reduce": lambda array, axis=0, keepdims=False: run("linalg.norm", array, None, axis, keepdims),
    "_array_converter": _Converter,
    "may_share_memory": lambda a, b: a is b,
    "r_": lambda key: _joined(key, 1),
    "c_": lambda key: _joined(key, 2),
}
