"""Rules that join, split, pad and cut arrays."""

import operator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, moved, rule
from combdiff.frontend.tracing.constants import lift, tabulated
from combdiff.frontend.tracing.elementwise import mapped, where, widest
from combdiff.frontend.tracing.indexing import as_size, whole, wrapped
from combdiff.frontend.tracing.shapes import (
    along,
    at_least,
    broadcast_to,
    expanded,
    flat_if_none,
    is_sequence,
    listed,
    ravel,
    reshape,
)
from combdiff.frontend.tracing.trace import current
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.indices import IndexExpr, condition, fresh, fresh_axes, integer

# The simplifier would write out a longer chain of joins as all the ways through it.
_MOST_LAYERS = 3


def layered(array: Traced) -> Traced:
    """Takes note of an array that is pieced together, and keeps it as a `let` if it lies on too many such."""
    trace = current()
    layers = trace.layers
    for part in node.postorder([array.body], lambda part: part not in layers):
        if part not in layers:
            below = () if isinstance(part, t.Named) else part.children
            layers[part] = max((layers[child] for child in below), default=0)
    layers[array.body] += 1
    if layers[array.body] < _MOST_LAYERS or array.kind != "float" or array.tensor.free_indices:
        return array
    trace.kept_joins += 1
    is_symbolic = any(domain.fixed_size is None for domain in array.domains)
    if is_symbolic and (trace.example is not None or trace.kept_joins > 1):
        # Each layer would otherwise add its own cases for small sizes.
        trace.pin(*array.domains)
    return Traced.of(t.Named("joined", array.tensor))


@rule("concatenate")
def concatenate(arrays: Any, axis: int | None = 0) -> Traced:
    parts, trace = [flat_if_none(part, axis) for part in arrays], current()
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
    return layered(Traced(axes, masks.total(*cases), widest(parts)))


@rule("stack")
def _stack(arrays: Any, axis: int = 0) -> Traced:
    return concatenate([expanded(part, axis) for part in arrays], axis)


RULES |= {
    "vstack": lambda tup: concatenate([at_least(part, 2) for part in tup]),
    "hstack": lambda tup: concatenate([at_least(part, 1) for part in tup], int(lift(tup[0]).ndim > 1)),
    "column_stack": lambda tup: concatenate([x if lift(x).ndim > 1 else reshape(x, (-1, 1)) for x in tup], 1),
    "append": lambda arr, values, axis=None: concatenate([arr, values], axis),
}


@rule("block")
def _block(arrays: Any) -> Traced:
    if not isinstance(arrays[0], list):
        return concatenate([at_least(part, 1) for part in arrays], -1)
    return concatenate([concatenate([at_least(part, 2) for part in row], -1) for row in arrays], -2)


@rule("split")
def _split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Traced]:
    array = lift(ary)
    if is_sequence(indices_or_sections):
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
    counts = listed(reps)
    array = at_least(A, len(counts))
    for axis, count in enumerate(counts, array.ndim - len(counts)):
        domain, own = array.domains[axis], list(fresh_axes(array.domains))
        args: list[IndexExpr] = list(own)
        own[axis] = fresh(current().sized(whole(as_size(current().size(domain)) * count)))
        args[axis] = wrapped(own[axis], domain)
        array = Traced(own, array.at(args), array.kind)
    return array


@rule("repeat")
def _repeat(a: Any, repeats: Any, axis: int | None = None) -> Traced:
    array = flat_if_none(a, axis)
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
        array = concatenate([part if np.ndim(part) else broadcast_to(part, shape) for part in parts], axis)
    for _ in range(n):
        later, earlier = along(array, axis, slice(1, None)), along(array, axis, slice(-1))
        array = later != earlier if array.kind == "bool" else later - earlier
    return array


def _triangle(side: int, m: Any, k: int = 0) -> Traced:
    def is_inside(i: Any, j: Any) -> t.Scalar:
        return masks.holds(condition((j - j.domain.first - (i - i.domain.first) - whole(k)) * side, ">="))

    array = lift(m)
    return lift(where(tabulated((array.domains * 2)[-2:], is_inside, "bool"), array, False))


RULES |= {"triu": partial(_triangle, 1), "tril": partial(_triangle, -1)}
