"""Rules that make arrays, rearrange their axes or join them."""

import operator
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, moved, rule, run
from combdiff.frontend.tracing.constants import lift, table, tabulated
from combdiff.frontend.tracing.elementwise import broadcast, mapped, where, widest
from combdiff.frontend.tracing.indexing import as_size, whole, wrapped
from combdiff.frontend.tracing.state import current, unclamped_size
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, IndexExpr, condition, equal_in, fresh, fresh_axes, integer


def along(array: Traced, axis: int, key: Any) -> Traced:
    result: Traced = array[(*[slice(None)] * normalize_axis_index(axis, array.ndim), key)]
    return result


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _listed(value: Any) -> list[Any]:
    return list(value) if _is_sequence(value) else [value]


def _domains(shape: Any) -> list[Domain]:
    return [current().sized(whole(size)) for size in _listed(shape)]


@rule("shape")
def _shape(a: Any) -> tuple[Any, ...]:
    current().has_told_sizes = True
    return tuple(as_size(current().size(domain)) for domain in lift(a).domains)


@rule("size")
def _size(a: Any, axis: int | None = None) -> Any:
    return prod(_shape(a)) if axis is None else _shape(a)[axis]


RULES["ndim"] = lambda a: lift(a).ndim
RULES["isscalar"] = lambda element: not lift(element).ndim


@rule("full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return run("astype", _broadcast_to(fill_value, shape), dtype or lift(fill_value).dtype)


@rule("full_like")
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    return run("astype", mapped(lambda _, x: x, a, fill_value, kind=None), dtype or lift(a).dtype)


RULES |= {
    "zeros": lambda shape, dtype=float: _full(shape, 0, dtype),
    "ones": lambda shape, dtype=float: _full(shape, 1, dtype),
    "zeros_like": lambda a, dtype=None: _full_like(a, 0, dtype),
    "ones_like": lambda a, dtype=None: _full_like(a, 1, dtype),
    "array": lambda object, dtype=None: run("astype", object, dtype or lift(object).dtype),
    "asarray": lambda a, dtype=None: run("astype", a, dtype or lift(a).dtype, copy=False),
    "identity": lambda n, dtype=float: _eye(n, dtype=dtype),
}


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
def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True) -> Any:
    if np.ndim(start) or np.ndim(stop):
        raise CombdiffError("`np.linspace` can be traced between two scalars only")
    steps = whole(num) - endpoint
    if steps.terms:
        current().assume(condition(steps - 1, ">="))
    return start + (stop - start) * _arange(num) / (as_size(steps) if steps is not integer(0) else 1)


@rule("broadcast_to")
def _broadcast_to(array: Any, shape: Any) -> Traced:
    source = lift(array)
    domains = broadcast([tabulated(_domains(shape), lambda *_: t.ZERO), source])
    return tabulated(domains, lambda *axes: source.aligned(axes), source.kind).view_of(source)


@rule("transpose")
def transposed(a: Any, axes: Any = None) -> Traced:
    array = lift(a)
    order = range(array.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, array.ndim)
    if len(order) != array.ndim:
        raise CombdiffError(f"{tuple(order)} is not an order of the axes of {array.describe()}")
    own = fresh_axes(array.domains)
    return Traced([own[n] for n in order], array.at(own), array.kind).view_of(array)


def _order_after(move: Any, a: Any, *args: Any) -> Traced:
    """NumPy moves the axes of an empty array whose sizes number them."""
    return transposed(a, move(np.empty(range(lift(a).ndim)), *args).shape)


RULES |= {
    "swapaxes": lambda a, axis1, axis2: _order_after(np.swapaxes, a, axis1, axis2),
    "moveaxis": lambda a, source, destination: _order_after(np.moveaxis, a, source, destination),
    "matrix_transpose": partial(_order_after, np.matrix_transpose),
    "fliplr": lambda m: _flip(m, 1),
    "flipud": lambda m: _flip(m, 0),
    "take": lambda a, indices, axis=None: along(_flat_if_none(a, axis), axis or 0, indices),
    "atleast_1d": lambda a: _at_least(a, 1),
    "atleast_2d": lambda a: _at_least(a, 2),
}


def _at_least(a: Any, rank: int) -> Traced:
    return expanded(a, tuple(range(rank - lift(a).ndim)))


def _flat_if_none(a: Any, axis: int | None) -> Traced:
    return ravel(a) if axis is None else lift(a)


@rule("flip")
def _flip(m: Any, axis: Any = None) -> Any:
    array = lift(m)
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
    return array[tuple(slice(None, None, -1 if n in axes else 1) for n in range(array.ndim))]


@rule("expand_dims")
def expanded(a: Any, axis: Any) -> Traced:
    rank = lift(a).ndim + len(_listed(axis))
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
    return _reshape(a, -1, order)


@rule("reshape")
def _reshape(a: Any, shape: Any, order: str = "C") -> Traced:
    array, sizes = lift(a), [whole(size) for size in _listed(shape)]
    if order not in ("C", "F"):
        raise CombdiffError('an `order` other than "C" or "F" cannot be traced')
    if order == "F":
        return transposed(_reshape(transposed(array), [*map(as_size, sizes[::-1])]))
    kept = array[tuple(0 if domain.fixed_size == 1 else slice(None) for domain in array.domains)]
    wanted = [size for size in sizes if size is not integer(1)]
    # The axes that stay as they are, at the front and at the back.
    own = [unclamped_size(domain) for domain in kept.domains]
    front = _common(own, wanted)
    back = _common(own[front:][::-1], wanted[front:][::-1])
    new, places = _regrouped(kept.domains[front : len(own) - back], wanted[front : len(wanted) - back])
    before, after = fresh_axes(kept.domains[:front]), fresh_axes(kept.domains[len(own) - back :])
    result = Traced([*before, *new], kept.at([*before, *places, *after]), array.kind)
    result.axes += after
    return expanded(result, [n for n, size in enumerate(sizes) if size is integer(1)]).view_of(array)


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
    if splits_one and not any(size.terms or size.constant <= 0 for size in sizes[1:]):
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
        return _reshape(_roll(ravel(array), shift), array.shape)
    own = fresh_axes(array.domains)
    args: list[IndexExpr] = list(own)
    shifts, axes = _listed(shift), _listed(0 if axis is None else axis)
    count = max(len(shifts), len(axes))
    for step, n in zip(*(part * count if len(part) == 1 else part for part in (shifts, axes)), strict=True):
        by = step.body.value if isinstance(getattr(step, "body", None), t.Position) else whole(step)
        args[n] = wrapped(args[n] - array.domains[n].first - by, array.domains[n])
    return Traced(own, array.at(args), array.kind)


@rule("concatenate")
def concatenate(arrays: Any, axis: int | None = 0) -> Traced:
    parts, trace = [_flat_if_none(part, axis) for part in arrays], current()
    mismatch = f"the shapes {' and '.join(part.describe() for part in parts)} cannot be joined"
    if len({part.ndim for part in parts}) != 1:
        raise CombdiffError(mismatch)
    joined = normalize_axis_index(axis or 0, parts[0].ndim)
    sizes = [trace.size(part.domains[joined]) for part in parts]
    domains = list(parts[0].domains)
    for part in parts:
        domains = [
            a if n == joined else trace.unify(a, b, mismatch)
            for n, (a, b) in enumerate(zip(domains, part.domains))
        ]
    domains[joined] = trace.sized(sum(sizes, integer(0)))
    axes, offset, cases = fresh_axes(domains), integer(0), []
    for part, size in zip(parts, sizes):
        args, place = list(map(moved, axes, part.domains)), axes[joined] - offset
        if size is integer(1):
            tests, args[joined] = [condition(place, "==")], part.domains[joined].first
        else:
            tests = [condition(place, ">="), condition(size - 1 - place, ">=")]
            args[joined] = place + part.domains[joined].first
        case = t.ZERO if size is integer(0) else part.at(args)
        for test in (test for test in tests if not trace.knows(test)):
            case = masks.select(masks.holds(test), case)
        cases.append(case)
        offset += size
    return Traced(axes, masks.total(*cases), widest(parts))


@rule("stack")
def _stack(arrays: Any, axis: int = 0) -> Traced:
    return concatenate([expanded(part, axis) for part in arrays], axis)


RULES |= {
    "vstack": lambda tup: concatenate([_at_least(part, 2) for part in tup]),
    "hstack": lambda tup: concatenate([_at_least(part, 1) for part in tup], int(lift(tup[0]).ndim > 1)),
    "column_stack": lambda tup: concatenate(
        [x if lift(x).ndim > 1 else _reshape(x, (-1, 1)) for x in tup], 1
    ),
    "append": lambda arr, values, axis=None: concatenate([arr, values], axis),
}


@rule("block")
def _block(arrays: Any) -> Traced:
    if not isinstance(arrays[0], list):
        return concatenate([_at_least(part, 1) for part in arrays], -1)
    return concatenate([concatenate([_at_least(part, 2) for part in row], -1) for row in arrays], -2)


@rule("split")
def _split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Traced]:
    array = lift(ary)
    if _is_sequence(indices_or_sections):
        cuts = list(indices_or_sections)
    else:
        size, count = array.shape[axis], operator.index(indices_or_sections)
        current().assume(condition(whole(size // count * count - size), ">="), "the parts would be unequal")
        return [along(array, axis, slice(size // count * n, size // count * (n + 1))) for n in range(count)]
    return [along(array, axis, slice(*ends)) for ends in zip([None, *cuts], [*cuts, None])]


@rule("pad")
def _pad(array: Any, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Traced:
    result = lift(array)
    fills = np.broadcast_to(constant_values, (result.ndim, 2))
    for axis, (before, after) in enumerate(np.broadcast_to(pad_width, (result.ndim, 2)).tolist()):
        if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or min(before, after) < 0:
            raise CombdiffError(f"`np.pad` by {pad_width} in the mode {mode!r} cannot be traced")
        size = result.domains[axis].fixed_size
        if mode != "constant" and size is not None:
            result = along(result, axis, np.pad(np.arange(size), (before, after), mode))
        elif before or after:
            ends = [_margin(result, axis, mode, *end) for end in zip((before, after), (0, 1), fills[axis])]
            result = concatenate([ends[0], result, ends[1]], axis)
    return mapped(lambda x: x, result, kind=result.kind)


def _margin(array: Traced, axis: int, mode: str, width: int, at_end: int, fill: Any) -> Traced:
    trace = current()
    if mode == "constant" or not width:
        domains = [trace.sized(width) if n == axis else domain for n, domain in enumerate(array.domains)]
        return tabulated(domains, lambda *_: lift(fill.astype(array.dtype)).body, array.kind)
    if mode == "edge":
        return concatenate([expanded(along(array, axis, -at_end), axis)] * width, axis)
    skip = mode == "reflect"
    trace.assume(condition(trace.size(array.domains[axis]) - width - skip, ">="))
    if mode == "wrap":
        return along(array, axis, slice(width) if at_end else slice(-width, None))
    part = along(array, axis, slice(-width - skip, -skip or None) if at_end else slice(skip, width + skip))
    return along(part, axis, slice(None, None, -1))


@rule("tile")
def _tile(A: Any, reps: Any) -> Traced:
    counts = _listed(reps)
    array = _at_least(A, len(counts))
    for axis, count in enumerate(counts, array.ndim - len(counts)):
        domain, own = array.domains[axis], list(fresh_axes(array.domains))
        args: list[IndexExpr] = list(own)
        own[axis] = fresh(current().sized(whole(as_size(current().size(domain)) * count)))
        args[axis] = wrapped(own[axis], domain)
        array = Traced(own, array.at(args), array.kind)
    return array


@rule("repeat")
def _repeat(a: Any, repeats: Any, axis: int | None = None) -> Traced:
    array = _flat_if_none(a, axis)
    return along(array, axis or 0, np.arange(int(array.shape[axis or 0])).repeat(repeats))


@rule("meshgrid")
def _meshgrid(*xi: Any, indexing: str = "xy") -> tuple[Traced, ...]:
    lines = [ravel(x) for x in xi]
    own = fresh_axes(line.domains[0] for line in lines)
    axes = (*own[1::-1], *own[2:]) if indexing == "xy" else own
    return tuple(Traced(axes, line.at([axis]), line.kind) for line, axis in zip(lines, own))


@rule("diff")
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Traced:
    array = lift(a)
    if prepend is not None or append is not None:
        shape = list(array.shape)
        shape[axis] = 1
        parts = [part for part in (prepend, array, append) if part is not None]
        array = concatenate([part if np.ndim(part) else _broadcast_to(part, shape) for part in parts], axis)
    for _ in range(n):
        later, earlier = along(array, axis, slice(1, None)), along(array, axis, slice(-1))
        array = later != earlier if array.kind == "bool" else later - earlier
    return array


def _triangle(side: int, m: Any, k: int = 0) -> Traced:
    def is_inside(i: Any, j: Any) -> t.Scalar:
        return masks.holds(condition((j - j.domain.first - (i - i.domain.first) - whole(k)) * side, ">="))

    array = lift(m)
    return where(tabulated((array.domains * 2)[-2:], is_inside, "bool"), array, False)


RULES |= {"triu": partial(_triangle, 1), "tril": partial(_triangle, -1)}
