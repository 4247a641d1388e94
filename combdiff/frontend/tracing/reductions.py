"""Rules that reduce along axes."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run, substituted
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.elementwise import mapped, truth, where, widest
from combdiff.frontend.tracing.indexing import as_size
from combdiff.frontend.tracing.shapes import along, expanded, ravel
from combdiff.frontend.tracing.state import current, unclamped_size
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Extent, Index, condition, fresh, fresh_axes
from combdiff.ir.primitives import apply

# Up to these sizes a maximum and a running sum visit every pair of elements, in one short formula.
_MOST_COMPARED, _MOST_ACCUMULATED = 64, 256
_GROUP = 4


def _axes(array: Traced, axis: Any) -> tuple[int, ...]:
    return tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)


def _count(a: Any, axis: Any) -> Any:
    array = lift(a)
    return prod(as_size(array.domains[n].size) for n in _axes(array, axis))


def summed(indices: Sequence[Index], body: t.Scalar) -> t.Scalar:
    """A sum over a slice of N - 1 elements runs over N under a guard, as a person would write it."""
    wider: dict[Index, Index] = {}
    for index in indices:
        size = unclamped_size(index.domain)
        whole = size - size.constant
        if size.constant < 0 and isinstance(whole, Extent) and whole.domain.kind == "plain":
            wider[index] = fresh(whole.domain)
    guards = [condition(unclamped_size(old.domain) - 1 - new, ">=") for old, new in wider.items()]
    return build.contract([wider.get(i, i) for i in indices], build.guard(guards, substituted(body, wider)))


@rule("sum")
def _sum(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = None) -> Any:
    array = lift(a) if where is None else run("where", where, a, 0)
    axes, own = _axes(array, axis), fresh_axes(array.domains)
    body = summed([own[n] for n in axes], array.at(own))
    total = Traced([index for n, index in enumerate(own) if n not in axes], body, widest([array], "int"))
    total = run("copy", expanded(total, axes)) if keepdims else total
    return total if initial is None else total + initial


@rule("mean")
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(a, axis, keepdims=keepdims) / _count(a, axis)


@rule("average")
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    array, scale = lift(a), lift(weights)
    if scale.ndim != array.ndim:
        axes = _axes(array, axis)
        scale = run("moveaxis", scale[(None,) * (array.ndim - scale.ndim)], range(-len(axes), 0), axes)
    return _sum(array * scale, axis, keepdims=keepdims) / _sum(scale, axis, keepdims=keepdims)


def _squared(a: Any) -> Traced:
    return mapped(lambda x: apply("abs2", x) if x.is_complex else x**2, a)


@rule("var")
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    deviation = lift(a) - _mean(a, axis, keepdims=True)
    return _sum(_squared(deviation), axis, keepdims=keepdims) / (_count(a, axis) - ddof)


@rule("std")
def _std(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


@rule("prod")
def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """The language has no product over a domain, so the halves of an axis are multiplied until one is left."""
    array = lift(a)
    axes = _axes(array, axis)
    for n in sorted(axes, reverse=True):
        odd_ones: list[Any] = [] if int(array.shape[n]) else [_sum(array, n) + 1]
        while size := int(array.shape[n]):
            odd_ones += [along(array, n, -1)] * (size % 2)
            half = size // 2
            array = _kept("factors", along(array, n, slice(half)) * along(array, n, slice(half, 2 * half)))
        array = mapped(lambda *xs: build.multiply(xs), *odd_ones, kind=None)
    return run("copy", expanded(array, axes if keepdims else ()))


def _kept(name: str, array: Traced) -> Traced:
    """The simplifier does not multiply it out into its readers."""
    return Traced.of(t.Named(name, array.tensor), array.kind)


@rule("max", "amax")
def _max(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    array = lift(a)
    if array.kind == "bool":
        return _any(array, axis, keepdims=keepdims)
    if array.body.is_complex:
        raise CombdiffError("a maximum or minimum needs real values; take `.real` or `abs`")
    axes, trace = _axes(array, axis), current()
    for n in sorted(axes, reverse=True):
        trace.assume(condition(array.domains[n].size - 1, ">="), "an empty array has no maximum or minimum")
        while not trace.is_small(array.domains[n], _MOST_COMPARED):
            size = int(array.shape[n])
            groups = np.arange(size + -size % _GROUP).reshape(-1, _GROUP).clip(max=size - 1)
            array = _largest(along(array, n, groups), n + 1)
        array = _largest(array, n)
    return run("copy", expanded(array, axes if keepdims else ()))


def _largest(array: Traced, axis: int) -> Traced:
    """The mean of the elements that no other exceeds."""
    if isinstance(array.body, t.Mul):
        # Written out on both sides of the comparison, a product could round in two ways and exceed itself.
        array = _kept("candidates", array)
    is_top = _sum(expanded(array, axis) > expanded(array, axis + 1), axis + 1) == 0
    largest: Traced = _sum(where(is_top, array, 0), axis) / _sum(is_top, axis)
    return largest


@rule("min", "amin")
def _min(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    array = lift(a)
    return (
        _all(array, axis, keepdims=keepdims)
        if array.kind == "bool"
        else -_max(-array, axis, keepdims=keepdims)
    )


@rule("count_nonzero")
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(truth(a), axis, keepdims=keepdims)


@rule("any")
def _any(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _count_nonzero(a, axis, keepdims=keepdims) != 0


@rule("all")
def _all(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _count_nonzero(~truth(a), axis, keepdims=keepdims) == 0


@rule("cumsum")
def _cumsum(a: Any, axis: int | None = None) -> Traced:
    array = ravel(a) if axis is None else lift(a)
    n, own = normalize_axis_index(axis or 0, array.ndim), fresh_axes(array.domains)
    if not current().is_small(array.domains[n], _MOST_ACCUMULATED):
        for shift in (1 << power for power in range((int(array.shape[n]) - 1).bit_length())):
            widths = [(shift * (other == n), 0) for other in range(array.ndim)]
            array = _kept("running", 1 * array + run("pad", along(array, n, slice(-shift)), widths))
        return array
    earlier = fresh(array.domains[n])
    term = masks.select(
        masks.holds(condition(own[n] - earlier, ">=")), array.at([*own[:n], earlier, *own[n + 1 :]])
    )
    return Traced(own, t.Sum((earlier,), term), widest([array], "int"))


@rule("trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    values = run("moveaxis", y, axis, -1)
    if x is not None:
        dx = run("diff", run("moveaxis", x, axis, -1) if np.ndim(x) > 1 else x)
    return _sum(dx * (values[..., 1:] + values[..., :-1]), -1) / 2


@rule("linalg.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array = lift(x)
    axes = _axes(array, axis)
    if ord is None or len(axes) == 1 or (ord == "fro" and len(axes) == 2):
        return _vector_norm(array, axis=axes, keepdims=keepdims, ord=2 if ord in (None, "fro") else ord)
    if len(axes) != 2 or ord not in (1, -1, np.inf, -np.inf):
        raise CombdiffError(f'the matrix norm of order {ord!r} cannot be traced; "fro", 1 and inf can')
    sums = _sum(abs(array), axes[abs(ord) != 1], keepdims=True)
    return (_max if ord > 0 else _min)(sums, axes, keepdims=keepdims)


@rule("linalg.vector_norm")
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if ord in (np.inf, -np.inf):
        return (_max if ord > 0 else _min)(abs(lift(x)), axis, keepdims=keepdims)
    if ord == 0:
        return _count_nonzero(x, axis, keepdims=keepdims)
    return _sum(_squared(x) if ord == 2 else abs(lift(x)) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@rule("logsumexp")
def _logsumexp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    top = _max(a, axis, keepdims=True)
    return _sum(top + np.log(_sum(np.exp(a - top), axis, keepdims=True)), axis, keepdims=keepdims)


@rule("softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(x - _max(x, axis, keepdims=True))
    return weights / _sum(weights, axis, keepdims=True)


def _reduce(name: str, array: Any, axis: Any = 0, keepdims: bool = False) -> Any:
    return run(name, array, axis, keepdims=keepdims)


_REDUCERS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min", "logaddexp": "logsumexp"}
RULES |= {f"{ufunc}.reduce": partial(_reduce, name) for ufunc, name in _REDUCERS.items()}
RULES["add.accumulate"] = lambda array, axis=0: _cumsum(array, axis)
RULES["log_softmax"] = lambda x, axis=None: x - _logsumexp(x, axis, keepdims=True)
