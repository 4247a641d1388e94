"""Rules that make arrays or rearrange their axes."""

import operator
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import lift, table, tabulated
from combdiff.frontend.tracing.elementwise import broadcast, mapped
from combdiff.frontend.tracing.indexing import as_size, whole, wrapped
from combdiff.frontend.tracing.trace import current, unclamped_size
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, IndexExpr, condition, equal_in, fresh_axes, integer


def along(array: Traced, axis: int, key: Any) -> Traced:
    result: Traced = array[(*[slice(None)] * normalize_axis_index(axis, array.ndim), key)]
    return result


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def listed(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


def _domains(shape: Any) -> list[Domain]:
    return [current().sized(whole(size)) for size in listed(shape)]


@rule("shape")
def _shape(a: Any) -> tuple[Any, ...]:
    current().has_told_sizes = True
    return tuple(as_size(current().size(domain)) for domain in lift(a).domains)


@rule("size")
def _size(a: Any, axis: int | None = None) -> Any:
    return prod(_shape(a)) if axis is None else _shape(a)[axis]


RULES["ndim"] = lambda a: lift(a).ndim
RULES["isscalar"] = lambda element: isinstance(element, Traced) and not element.ndim


@rule("full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return run("astype", broadcast_to(fill_value, shape), dtype or lift(fill_value).dtype)


@rule("full_like")
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    return run("astype", mapped(lambda _, x: x, a, fill_value, kind=None), dtype or lift(a).dtype)


@rule("array")
def _array(object: Any, dtype: Any = None, *, copy: bool | None = True, ndmin: int = 0) -> Any:
    array = lift(object)
    if dtype is not None and np.dtype(dtype).kind != "O" and np.dtype(dtype) != array.dtype:
        array = run("astype", array, dtype)
    elif getattr(copy, "value", copy) == 1 or not array.ndim:
        array = run("copy", array)
    return at_least(array, ndmin) if ndmin > array.ndim else array


@rule("asarray", "asanyarray", "ascontiguousarray", "asfortranarray", "asarray_chkfinite")
def _asarray(a: Any, dtype: Any = None, *, copy: bool | None = None) -> Any:
    return _array(a, dtype, copy=copy)


@rule("eye")
def _eye(N: Any, M: Any = None, k: int = 0, dtype: Any = float) -> Any:
    def is_diagonal(i: IndexExpr, j: IndexExpr) -> t.Scalar:
        return masks.holds(equal_in(rows, i, j) if rows is columns and not k else condition(j - i - k, "=="))

    rows, columns = _domains([N, N if M is None else M])
    return run("astype", tabulated([rows, columns], is_diagonal, "bool"), dtype)


@rule("arange")
def _arange(start: Any, stop: Any = None, step: Any = 1, dtype: Any = int) -> Any:
    start, stop = (0, start) if stop is None else (start, stop)
    if any(lift(bound).kind == "float" for bound in (start, stop, step)):
        return np.arange(float(start), float(stop), float(step))
    first, stride = whole(start), operator.index(step)
    domain = current().sized((whole(stop) - first) * (1 if stride > 0 else -1) + abs(stride) - 1, abs(stride))
    return run("astype", tabulated([domain], lambda i: masks.position(first + i * stride), "int"), dtype)


@rule("linspace")
def _linspace(
    start: Any, stop: Any, num: Any = 50, endpoint: bool = True, retstep: bool = False, *, axis: int = 0
) -> Any:
    steps, width = whole(num) - endpoint, lift(stop) - start
    if steps.terms:
        current().assume(condition(steps - 1, ">="))
    step = width / (as_size(steps) if steps is not integer(0) else 1)
    counts = _arange(num)[(..., *[None] * width.ndim)]
    points = counts * step + start
    if endpoint and steps is not integer(0):
        points = run("where", counts == as_size(steps), stop, points)
    return (run("moveaxis", points, 0, axis), step) if retstep else run("moveaxis", points, 0, axis)


@rule("broadcast_to")
def broadcast_to(array: Any, shape: Any) -> Traced:
    source = lift(array)
    domains = broadcast([tabulated(_domains(shape), lambda *_: t.ZERO), source])
    return tabulated(domains, lambda *axes: source.aligned(axes), source.kind)


@rule("transpose")
def transposed(a: Any, axes: Any = None) -> Traced:
    array = lift(a)
    order = range(array.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, array.ndim)
    if len(order) != array.ndim:
        raise CombdiffError(f"{tuple(order)} is not an order of the axes of {array.describe()}")
    own = fresh_axes(array.domains)
    return Traced([own[n] for n in order], array.at(own), array.kind)


def _order_after(move: Any, a: Any, *args: Any) -> Traced:
    """NumPy moves the axes of an empty array whose sizes number them."""
    return transposed(a, move(np.empty(range(lift(a).ndim)), *args).shape)


def at_least(a: Any, rank: int) -> Traced:
    return expanded(a, tuple(range(rank - lift(a).ndim)))


def flat_if_none(a: Any, axis: int | None) -> Traced:
    return ravel(a) if axis is None else lift(a)


@rule("take_along_axis")
def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    array = lift(arr)
    key = [_arange(size)[(..., *[None] * (array.ndim - 1 - n))] for n, size in enumerate(array.shape)]
    key[axis] = indices
    return array[tuple(key)]


@rule("flip")
def _flip(m: Any, axis: Any = None) -> Any:
    array = lift(m)
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
    return array[tuple(slice(None, None, -1 if n in axes else 1) for n in range(array.ndim))]


@rule("expand_dims")
def expanded(a: Any, axis: Any) -> Traced:
    rank = lift(a).ndim + len(listed(axis))
    new = normalize_axis_tuple(axis, rank)
    result: Traced = lift(a)[tuple(None if n in new else slice(None) for n in range(rank))]
    return result


@rule("squeeze")
def _squeeze(a: Any, axis: Any = None) -> Any:
    array, trace = lift(a), current()
    if axis is None:
        for domain in (domain for domain in array.domains if domain.fixed_size is None):
            trace.assume(condition(domain.size - 2, ">="))
        axis = [n for n, domain in enumerate(array.domains) if domain.fixed_size == 1]
    gone = normalize_axis_tuple(axis, array.ndim)
    for n in gone:
        trace.unify(array.domains[n], trace.sized(1), "only an axis of one element can be squeezed out")
    return array[tuple(0 if n in gone else slice(None) for n in range(array.ndim))]


@rule("ravel")
def ravel(a: Any, order: str = "C") -> Traced:
    return reshape(a, -1, order)


@rule("reshape")
def reshape(a: Any, shape: Any, order: str = "C") -> Traced:
    array, sizes = lift(a), [whole(size) for size in listed(shape)]
    if order not in ("C", "F"):
        raise CombdiffError('an `order` other than "C" or "F" cannot be traced')
    if order == "F":
        return transposed(reshape(transposed(array), [*map(as_size, sizes[::-1])]))
    kept = array[tuple(0 if domain.fixed_size == 1 else slice(None) for domain in array.domains)]
    wanted = [size for size in sizes if size is not integer(1)]
    # The axes that stay as they are, at the front and at the back.
    own = [unclamped_size(domain) for domain in kept.domains]
    front = _common(own, wanted)
    back = _common(own[front:][::-1], wanted[front:][::-1])
    new, places = _regrouped(kept.domains[front : len(own) - back], wanted[front : len(wanted) - back])
    before, after = fresh_axes(kept.domains[:front]), fresh_axes(kept.domains[len(own) - back :])
    result = Traced([*before, *new, *after], kept.at([*before, *places, *after]), array.kind)
    return expanded(result, [n for n, size in enumerate(sizes) if size is integer(1)])


def _common(first: Sequence[IndexExpr], second: Sequence[IndexExpr]) -> int:
    return next(
        (n for n, (a, b) in enumerate(zip(first, second)) if a is not b), min(len(first), len(second))
    )


def _regrouped(old: Sequence[Domain], sizes: list[IndexExpr]) -> tuple[Sequence[Any], list[IndexExpr]]:
    """New axes of these sizes, and the subscripts of the old ones."""
    trace, unknown = current(), integer(-1)
    if len(old) == 1 and len(sizes) == 1:
        if sizes[0] is not unknown:
            trace.unify(old[0], trace.sized(sizes[0]), "`reshape` cannot change the number of elements")
        return (axes := fresh_axes(old)), list(axes)
    inner = [size.constant for size in sizes[1:]]
    splits_one = len(old) == 1 and old[0].fixed_size is None and sizes[:1] == [unknown]
    splits_one = splits_one and not any(size.terms or size.constant <= 0 for size in sizes[1:])
    if splits_one:
        total = trace.size(old[0])
        domains = [trace.sized(total, prod(inner)), *map(trace.sized, inner)]
        trace.assume(condition(unclamped_size(domains[0]) * prod(inner) - total, ">="))
    elif any(domain.fixed_size is None for domain in old) or any(size.terms for size in sizes):
        trace.pin(*old, *sizes)
    else:
        shape = [domain.fixed_size or 0 for domain in old]
        numbering = np.arange(prod(shape)).reshape([size.constant for size in sizes])
        domains, inner = [*map(trace.sized, numbering.shape)], list(numbering.shape[1:])
        if len(old) != 1:
            axes = fresh_axes(domains)
            places = np.unravel_index(numbering, shape) if old else ()
            tables = [table(entries + d.first.constant, d).at(axes) for entries, d in zip(places, old)]
            return axes, [entry.value for entry in tables if isinstance(entry, t.Position)]
    axes = fresh_axes(domains)
    return axes, [sum((axis * prod(inner[n:]) for n, axis in enumerate(axes)), old[0].first)]


@rule("roll")
def _roll(a: Any, shift: Any, axis: Any = None) -> Any:
    array = lift(a)
    if axis is None and array.ndim != 1:
        return reshape(_roll(ravel(array), shift), array.shape)
    own = fresh_axes(array.domains)
    args: list[IndexExpr] = list(own)
    shifts, axes = listed(shift), listed(0 if axis is None else axis)
    count = max(len(shifts), len(axes))
    for step, n in zip(*(part * count if len(part) == 1 else part for part in (shifts, axes)), strict=True):
        by = step.body.value if isinstance(getattr(step, "body", None), t.Position) else whole(step)
        args[n] = wrapped(args[n] - array.domains[n].first - by, array.domains[n])
    return Traced(own, array.at(args), array.kind)


RULES |= {
    "zeros": lambda shape, dtype=float: _full(shape, 0, dtype),
    "ones": lambda shape, dtype=float: _full(shape, 1, dtype),
    "zeros_like": lambda a, dtype=None: _full_like(a, 0, dtype),
    "ones_like": lambda a, dtype=None: _full_like(a, 1, dtype),
    "empty": lambda shape, dtype=float: _full(shape, 0, dtype),
    "empty_like": lambda prototype, dtype=None: _full_like(prototype, 0, dtype),
    "identity": lambda n, dtype=float: _eye(n, dtype=dtype),
    "swapaxes": lambda a, axis1, axis2: _order_after(np.swapaxes, a, axis1, axis2),
    "moveaxis": lambda a, source, destination: _order_after(np.moveaxis, a, source, destination),
    "matrix_transpose": partial(_order_after, np.matrix_transpose),
    "fliplr": lambda m: _flip(m, 1),
    "flipud": lambda m: _flip(m, 0),
    "take": lambda a, indices, axis=None: along(flat_if_none(a, axis), axis or 0, indices),
}
