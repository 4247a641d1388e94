"""Rules that reduce along axes."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Traced, rule, run, substituted
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.elementwise import mapped, truth, widest
from combdiff.frontend.tracing.indexing import as_size
from combdiff.frontend.tracing.shapes import expanded
from combdiff.frontend.tracing.trace import unclamped_size
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Extent, Index, condition, fresh, fresh_axes
from combdiff.operations import apply


def reduced_axes(array: Traced, axis: Any) -> tuple[int, ...]:
    return tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)


def _count(a: Any, axis: Any, keepdims: bool = False, where: Any = None) -> Any:
    array = lift(a)
    if where is not None:
        return _sum(run("ones_like", array, int), axis, keepdims=keepdims, where=where)
    return prod(as_size(array.domains[n].size) for n in reduced_axes(array, axis))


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
    axes, own = reduced_axes(array, axis), fresh_axes(array.domains)
    body = summed([own[n] for n in axes], array.at(own))
    total = Traced([index for n, index in enumerate(own) if n not in axes], body, widest([array], "int"))
    total = run("copy", expanded(total, axes)) if keepdims else total
    return total if initial is None else total + initial


@rule("mean")
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = None) -> Any:
    return _sum(a, axis, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


@rule("average")
def _average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False
) -> Any:
    array = lift(a)
    if weights is None:
        mean, total = _mean(a, axis, keepdims=keepdims), _count(a, axis)
    else:
        scale = lift(weights)
        if scale.ndim != array.ndim:
            axes = reduced_axes(array, axis)
            scale = run("moveaxis", scale[(None,) * (array.ndim - scale.ndim)], range(-len(axes), 0), axes)
        total = _sum(scale, axis, keepdims=keepdims)
        mean = _sum(array * scale, axis, keepdims=keepdims) / total
    return (mean, run("full_like", mean, total)) if returned else mean


def _squared(a: Any) -> Traced:
    return mapped(lambda x: apply("abs2", x) if x.is_complex else x**2, a)


@rule("var")
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False, where: Any = None) -> Any:
    deviation = lift(a) - _mean(a, axis, keepdims=True, where=where)
    return _sum(_squared(deviation), axis, keepdims=keepdims, where=where) / (
        _count(a, axis, keepdims, where) - ddof
    )


@rule("std")
def _std(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False, where: Any = None) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims, where=where))


@rule("count_nonzero")
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(truth(a), axis, keepdims=keepdims)


@rule("any")
def _any(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _count_nonzero(a, axis, keepdims=keepdims) != 0


@rule("all")
def _all(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _count_nonzero(~truth(a), axis, keepdims=keepdims) == 0


@rule("trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    values = run("moveaxis", y, axis, -1)
    if x is not None:
        dx = run("diff", run("moveaxis", x, axis, -1) if np.ndim(x) > 1 else x)
    return _sum(dx * (values[..., 1:] + values[..., :-1]), -1) / 2


@rule("linalg.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array = lift(x)
    axes = reduced_axes(array, axis)
    if ord is None or len(axes) == 1 or (ord == "fro" and len(axes) == 2):
        return _vector_norm(array, axis=axes, keepdims=keepdims, ord=2 if ord in (None, "fro") else ord)
    if len(axes) != 2 or ord not in (1, -1, 2, -2, np.inf, -np.inf, "nuc"):
        raise CombdiffError(f"there is no norm of order {ord!r} over {len(axes)} axes")
    if ord in (2, -2, "nuc"):
        values = run("linalg.svdvals", run("moveaxis", array, axes, (-2, -1)))
        norm = run({2: "max", -2: "min", "nuc": "sum"}[ord], values, -1)
        return run("copy", run("expand_dims", norm, tuple(axes))) if keepdims else norm
    sums = _sum(abs(array), axes[abs(ord) != 1], keepdims=True)
    return run("max" if ord > 0 else "min", sums, axes, keepdims=keepdims)


@rule("linalg.vector_norm")
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if ord in (np.inf, -np.inf):
        return run("max" if ord > 0 else "min", abs(lift(x)), axis, keepdims=keepdims)
    if ord == 0:
        return _count_nonzero(x, axis, keepdims=keepdims)
    return _sum(_squared(x) if ord == 2 else abs(lift(x)) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@rule("add.reduce")
def _add_reduce(array: Any, axis: Any = 0, keepdims: bool = False) -> Any:
    return _sum(array, axis, keepdims=keepdims)
