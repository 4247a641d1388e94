"""Rules for the array operations of the table. A row's signature tells which of NumPy's conventions it follows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.builtins import array_applied
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import lift, tabulated
from combdiff.frontend.tracing.contractions import square
from combdiff.frontend.tracing.elementwise import truth, widest
from combdiff.frontend.tracing.masks import position
from combdiff.frontend.tracing.reductions import reduced_axes
from combdiff.frontend.tracing.shapes import expanded, ravel
from combdiff.frontend.tracing.trace import current
from combdiff.ir.indices import Domain, condition
from combdiff.ir.operation import ArrayOperation
from combdiff.operations import ARRAY_OPERATIONS

_USUAL: Any = object()
# What NumPy returns several results as.
_TUPLES = {"slogdet": type(np.linalg.slogdet(np.eye(1)))}


def along_axes(row: ArrayOperation, array: Traced, axes: Sequence[int], new: Domain | None = None) -> Any:
    """Applies a row of one argument along these axes. Those that the result has stay in their places."""
    if not axes:
        array, axes = array[..., None], [array.ndim]
        return along_axes(row, array, axes)[(..., *[0] * bool(row.outputs[0]))]
    last = range(array.ndim - len(axes), array.ndim)
    (tensor,) = array_applied(row, [run("moveaxis", array, axes, last).tensor], len(axes), new)
    result = Traced.of(tensor)
    if row.indexes:
        # NumPy counts places from the start, whatever the domain's first value.
        result = result + Traced((), position(-array.domains[axes[0]].first), "int")
    elif row.folds_with or (row.outputs == (("n",),) and not row.complex_valued and not row.new_letter):
        result.kind = widest([array], "int")
    return run("copy", run("moveaxis", result, last, axes)) if row.outputs[0] else result


def _reduction(
    row: ArrayOperation,
    usual: Any,
    a: Any,
    axis: Any = _USUAL,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = None,
) -> Any:
    array = lift(a)
    axes = reduced_axes(array, usual if axis is _USUAL else axis)
    if where is not None:
        if row.neutral is None:
            raise CombdiffError(f"`{row.name}` cannot be traced with `where=`; use `nan{row.name}`")
        array = run("where", where, array, Traced((), row.neutral))
    for n in axes if row.real_only and initial is None else ():
        current().assume(condition(array.domains[n].size - 1, ">="), f"an empty array has no `{row.name}`")
    result = along_axes(row, array, axes)
    result = truth(result) if array.kind == "bool" and row.folds_with and row.real_only else result
    result = run("copy", expanded(result, axes)) if keepdims else result
    if initial is not None and not row.folds_with:
        raise CombdiffError(f"`{row.name}` cannot be traced with `initial=`; leave that out")
    return result if initial is None else run(row.folds_with, result, initial)


def _along_one(row: ArrayOperation, usual: Any, a: Any, axis: Any = _USUAL, *, keepdims: bool = False) -> Any:
    array, axis = lift(a), usual if axis is _USUAL else axis
    flat = ravel(array) if axis is None else array
    result = along_axes(row, flat, reduced_axes(flat, axis or 0))
    return run("copy", expanded(result, reduced_axes(array, axis))) if keepdims else result


def _along_group(row: ArrayOperation, usual: Any, x: Any, axis: Any = None, *, axes: Any = None) -> Any:
    array, given = lift(x), axes if axis is None else axis
    return along_axes(row, array, reduced_axes(array, usual if given is None else given))


def _of_matrices(row: ArrayOperation, _: Any, a: Any) -> Any:
    results = [Traced.of(tensor) for tensor in array_applied(row, [square(a, row.name).tensor], 1)]
    return _TUPLES.get(row.name, lambda *parts: parts)(*results) if len(results) > 1 else results[0]


def _convention(row: ArrayOperation) -> Callable[..., Any]:
    if len(row.inputs[0]) == 2:
        return _of_matrices
    return _reduction if row.is_reduction else _along_group if row.has_group else _along_one


_BY_SPELLING = {
    spelling: partial(_convention(row), row, usual)
    for row in ARRAY_OPERATIONS.values()
    for spelling, usual in row.spellings.items()
}
RULES |= _BY_SPELLING


# These take options that a row knows nothing of.


@rule("sort")
def _sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return _BY_SPELLING["sort"](a, axis)


@rule("argsort")
def _argsort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    is_stable = stable or kind in ("stable", "mergesort")
    return _along_one(ARRAY_OPERATIONS["stable_argsort" if is_stable else "argsort"], -1, a, axis)


@rule("nanvar")
def _nanvar(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    variance = _BY_SPELLING["nanvar"](a, axis, keepdims=keepdims)
    count = run("sum", lift(a) == a, axis, keepdims=keepdims)
    return variance * count / (count - ddof) if ddof else variance


@rule("nanstd")
def _nanstd(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    if ddof:
        return run("sqrt", _nanvar(a, axis, ddof=ddof, keepdims=keepdims))
    return _BY_SPELLING["nanstd"](a, axis, keepdims=keepdims)


@rule("logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    plain = partial(_BY_SPELLING["logsumexp"], axis=axis, keepdims=keepdims)
    if b is None:
        return plain(a)
    values = a + run("zeros_like", b, float)
    mean = run("sum", b * run("softmax", values, axis), axis, keepdims=keepdims)
    return plain(values) + run("log", mean)


@rule("interp")
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    points, knots, values = lift(x), lift(xp), lift(fp)
    if (knots.ndim, values.ndim) != (1, 1):
        raise CombdiffError("`np.interp` needs a vector of knots and a vector of values")
    if values.body.is_complex:
        return _interp(
            x, xp, values.real, *(part if part is None else np.real(part) for part in (left, right))
        ) + 1j * _interp(
            x, xp, values.imag, *(part if part is None else np.imag(part) for part in (left, right))
        )
    domain = current().unify(knots.domains[0], values.domains[0], "`np.interp` needs as many values as knots")
    table = [tabulated([domain], partial(_element, array)).tensor for array in (knots, values)]
    result = Traced.of(array_applied(ARRAY_OPERATIONS["interp"], [points.tensor, *table])[0])
    result = result if left is None else run("where", points < knots[0], left, result)
    return result if right is None else run("where", points > knots[-1], right, result)


def _element(array: Traced, *axes: Any) -> Any:
    return array.aligned(axes)
