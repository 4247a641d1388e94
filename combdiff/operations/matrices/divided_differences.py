"""Rows for the divided differences of a function, which stay accurate as its points approach each other.

`divided_differences(w, f, df, ddf)` is the matrix of (f[i] - f[j]) / (w[i] - w[j]), where the arguments hold a
function and its derivatives at the points w. That of order m, such as `divided_differences2`, has m + 1 axes and
takes m + 1 derivatives. The calculus differentiates it by the formula that it finds for f.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from combdiff.ir.operation import ArrayOperation, Kernels
from combdiff.ir.symmetry import block_symmetry
from combdiff.ir.terms import Application, Tensor, TensorType
from combdiff.operations.matrices.failures import largest, rounding_of, told_apart, unless
from combdiff.operations.table import ARRAY_OPERATIONS, array_operation

# The orders that a program may name. The calculus makes higher ones as it needs them.
_NAMED_ORDERS = 3


def along_slot(vector: Any, slot: int, count: int) -> Any:
    """Lays the last axis along one of `count` new axes."""
    return vector.reshape((*vector.shape[:-1], *(vector.shape[-1] if n == slot else 1 for n in range(count))))


def without_slot(table: Any, slot: int, count: int) -> Any:
    """Reads a table of `count - 1` axes at all of `count` subscripts but one."""
    return table[(..., None, *[slice(None)] * (count - 1 - slot))]


def finite_part(xp: Any, values: Any) -> Any:
    return xp.where(xp.isfinite(values), values, 0)


def confluent_estimate(xp: Any, points: Any, top: Any, beyond: Any, order: int) -> Any:
    """Returns the divided difference of close points from two derivatives, and the smaller of its two terms."""
    count, scale = order + 1, 1
    for n in range(2, count + 1):
        scale *= n
    places = [along_slot(points, n, count) for n in range(count)]
    centre, beyond = sum(places) / count, finite_part(xp, beyond) * (count / (2 * scale * (order + 2)))
    correction = sum(along_slot(beyond, n, count) * (places[n] - centre) for n in range(count))
    return sum(along_slot(top / scale, n, count) for n in range(count)) - correction, correction


def first_differences(xp: Any, points: Any, values: Any, slopes: Any, bends: Any, subject: str) -> Any:
    """Returns the first divided differences, and bounds on their errors.

    The estimate from the derivatives is taken wherever it lies within the rounding error of the quotient.
    """
    eps = xp.finfo(points.real.dtype).eps
    gaps, steps, turns = (x[..., :, None] - x[..., None, :] for x in (points, values, slopes))
    estimate, correction = confluent_estimate(xp, points, slopes, bends, 1)
    height, steepest, bend = (
        largest(xp, finite_part(xp, x))[..., None, None] for x in (values, slopes, bends)
    )
    own = xp.abs(values) + finite_part(xp, xp.abs(points * slopes))
    slope = finite_part(xp, xp.abs(slopes[..., :, None]) + xp.abs(slopes[..., None, :]))
    # A formula such as log(1 + w) or 1 - tanh(w) rounds at a scale that its value does not show.
    reach = xp.where(steepest < bend, steepest / xp.where(bend > 0, bend, 1), 1) * (bend > 0)
    hidden = xp.where(xp.abs(turns) <= slope / 1024, height + reach * slope, 0)
    noise = 4 * eps * (own[..., :, None] + own[..., None, :] + hidden)
    misfit, distance = xp.abs(steps - finite_part(xp, estimate) * gaps), xp.abs(gaps)
    is_tied = distance <= rounding_of(xp, points)[..., None, None]
    kink = xp.abs(turns - (bends[..., :, None] + bends[..., None, :]) * gaps / 2)
    is_smooth = (misfit <= eps**0.5 * height + distance * slope) & ~(
        kink > eps**0.25 * steepest + xp.abs(turns) / 2
    )
    # A steep function can change by much between two points that are both within rounding of zero.
    is_close = (gaps == 0) | (misfit <= noise) & xp.isfinite(estimate)
    table = xp.where(
        is_close | is_tied & (misfit <= eps**0.5 * height), estimate, steps / xp.where(gaps == 0, 1, gaps)
    )
    table = unless(xp, is_tied & ~is_smooth & xp.isfinite(misfit), table, told_apart(subject))
    bound = noise / xp.where(gaps == 0, 1, distance)
    closer = 4 * eps * xp.abs(table) + xp.abs(correction)
    return table, xp.where(is_tied | is_close & (closer < bound), closer, bound)


def next_differences(xp: Any, points: Any, table: Any, errors: Any, top: Any, beyond: Any, order: int) -> Any:
    """Returns the divided differences of one more order, each from its two points that are farthest apart."""
    count, widest, steps, noise = order + 1, None, None, None
    for last in range(count):
        for first in range(last):
            gap = along_slot(points, last, count) - along_slot(points, first, count)
            step = without_slot(table, first, count) - without_slot(table, last, count)
            error = without_slot(errors, first, count) + without_slot(errors, last, count)
            if widest is not None:
                is_wider = xp.abs(gap) > xp.abs(widest)
                gap, step, error = (
                    xp.where(is_wider, *x) for x in ((gap, widest), (step, steps), (error, noise))
                )
            widest, steps, noise = gap, step, error
    estimate, correction = confluent_estimate(xp, points, top, beyond, order)
    is_tied = xp.abs(widest) <= rounding_of(xp, points)[(..., *[None] * count)]
    is_close = is_tied | (xp.abs(steps - estimate * widest) <= noise)
    widest = xp.where(is_tied, 1, widest)
    closer, bound = (
        4 * xp.finfo(points.real.dtype).eps * xp.abs(estimate) + xp.abs(correction),
        noise / xp.abs(widest),
    )
    return xp.where(is_close, estimate, steps / widest), xp.where(
        is_tied | is_close & (closer < bound), closer, bound
    )


def difference_table(xp: Any, subject: str, points: Any, *derivatives: Any) -> Any:
    """Returns the divided differences of the highest order that these derivatives, from the 0th, allow."""
    with np.errstate(all="ignore"):
        table, errors = first_differences(xp, points, derivatives[0], derivatives[1], derivatives[2], subject)
        for n in range(2, len(derivatives) - 1):
            table, errors = next_differences(xp, points, table, errors, derivatives[n], derivatives[n + 1], n)
    return table


def _table_type(y: Application, plain: TensorType) -> TensorType:
    rank = len(plain.domains)
    return TensorType(plain.domains, plain.is_complex, block_symmetry(rank, [range(y.batch, rank)], 1))


def _row(order: int) -> ArrayOperation:
    name = f"divided_differences{order if order > 1 else ''}"
    if name not in ARRAY_OPERATIONS:
        arguments = ", ".join(f"{{{n}}}" for n in range(order + 3))
        array_operation(
            name,
            f"{','.join(['(n)'] * (order + 3))}->({','.join('n' * (order + 1))})",
            kernels=Kernels(f"difference_table(np, {{first}}, {arguments})", helpers=(difference_table,)),
            latex=rf"\Delta^{{{{{order}}}}}_{{{{{{0}}}}}}\left({{1}}\right)",
            difference_order=order,
            refined_type=_table_type,
            cost=lambda n: 40 * n**order,
        )
    return ARRAY_OPERATIONS[name]


def divided_differences(points: Tensor, derivatives: Sequence[Tensor]) -> Tensor:
    """Returns the table whose order is two less than the number of `derivatives`, which start with the 0th."""
    return Application(_row(len(derivatives) - 2), (points, *derivatives))


for _order in range(1, _NAMED_ORDERS + 1):
    _row(_order)
