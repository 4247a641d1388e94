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
from combdiff.operations.matrices.failures import largest, negligible, rounding_of, told_apart, unless
from combdiff.operations.table import ARRAY_OPERATIONS, array_operation

# The orders that a program may name. The calculus makes higher ones as it needs them.
_NAMED_ORDERS = 3


def along_slots(vector: Any, count: int) -> list[Any]:
    """Lays the last axis along each of `count` new axes in turn."""
    return [
        vector[(..., *(slice(None) if n == slot else None for n in range(count)))] for slot in range(count)
    ]


def without_slots(table: Any, count: int) -> list[Any]:
    """Reads a table of `count - 1` axes at all of `count` subscripts but one, for each of them in turn."""
    return [table[(..., None, *[slice(None)] * (count - 1 - slot))] for slot in range(count)]


def finite_part(xp: Any, values: Any) -> Any:
    return xp.where(xp.isfinite(values), values, 0)


def confluent_estimate(xp: Any, points: Any, tops: Any, beyonds: Any) -> Any:
    """Returns the divided difference of close points, and the smaller of its two terms.

    For each point, `tops` has the derivative of the difference's own order, and `beyonds` the next.
    """
    count, scale = len(points), int(np.prod(range(1, len(points) + 1)))
    centre, weight = sum(points) / count, count / (2 * scale * (count + 1))
    correction = sum(weight * finite_part(xp, beyond) * (x - centre) for x, beyond in zip(points, beyonds))
    return sum(top / scale for top in tops) - correction, correction


def first_differences(xp: Any, points: Any, values: Any, slopes: Any, bends: Any, subject: str) -> Any:
    """Returns the first divided differences, and bounds on their errors.

    The estimate from the derivatives is taken wherever it lies within the rounding error of the quotient.
    """
    eps = xp.finfo(points.real.dtype).eps
    gaps, steps, turns = (x[..., :, None] - x[..., None, :] for x in (points, values, slopes))
    estimate, correction = confluent_estimate(xp, *(along_slots(x, 2) for x in (points, slopes, bends)))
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
    slack = negligible(xp, height)
    has_kink = kink > eps**0.25 * steepest + xp.abs(turns) / 2 + negligible(xp, 0 * height)
    # A steep function can change by much between two points that are both within rounding of zero.
    is_smooth = (misfit <= slack + distance * slope) & ~has_kink
    is_close = (gaps == 0) | (misfit <= noise) & xp.isfinite(estimate)
    table = xp.where(is_close | is_tied & (misfit <= slack), estimate, steps / xp.where(gaps == 0, 1, gaps))
    table = unless(xp, is_tied & ~is_smooth & xp.isfinite(misfit), table, told_apart(subject))
    bound = noise / xp.where(gaps == 0, 1, distance)
    closer = 4 * eps * xp.abs(table) + xp.abs(correction)
    return table, xp.where(is_tied | is_close & (closer < bound), closer, bound)


def next_differences(xp: Any, least: Any, *lists: Any) -> Any:
    """Returns the divided differences of one more order, each from its two points that are farthest apart.

    The lists have an array for each point: itself, two derivatives there, and the difference of the other points
    with its error. Points count as equal within the distance `least`.
    """
    points, tops, beyonds, lower, errors = lists
    widest: Any = None
    steps = noise = widest
    for last in range(len(points)):
        for first in range(last):
            own: Any = points[last] - points[first], lower[first] - lower[last], errors[first] + errors[last]
            if widest is not None:
                is_wider = xp.abs(own[0]) > xp.abs(widest)
                own = tuple(xp.where(is_wider, *pair) for pair in zip(own, (widest, steps, noise)))
            widest, steps, noise = own
    estimate, correction = confluent_estimate(xp, points, tops, beyonds)
    is_tied = xp.abs(widest) <= least
    is_close = is_tied | (xp.abs(steps - estimate * widest) <= noise)
    widest = xp.where(is_tied, 1, widest)
    closer = 4 * xp.finfo(least.dtype).eps * xp.abs(estimate) + xp.abs(correction)
    bound = noise / xp.abs(widest)
    bound = xp.where(is_tied | is_close & (closer < bound), closer, bound)
    return xp.where(is_close, estimate, steps / widest), bound


def second_differences(points: Any, top: Any, beyond: Any, table: Any, errors: Any) -> Any:
    """Returns the second differences of one function. Only where plain quotients lose digits does it take care."""
    result = table[:, None, :] - table[None, :, :]
    worst = errors.max(1)
    i, j = np.nonzero(~(worst[:, None] + worst < np.finfo(worst.dtype).eps ** 0.6 * largest(np, result)))
    result *= (1 / (points[:, None] - points))[..., None]
    vectors = ([x[i, None], x[j, None], x] for x in (points, top, beyond))
    others = ([x[j], x[i], x[i, j, None]] for x in (table, errors))
    result[i, j] = next_differences(np, rounding_of(np, points), *vectors, *others)[0]
    return result


def difference_table(xp: Any, subject: str, points: Any, *derivatives: Any) -> Any:
    """Returns the divided differences of the highest order that these derivatives, from the 0th, allow."""
    with np.errstate(all="ignore"):
        table, errors = first_differences(xp, points, derivatives[0], derivatives[1], derivatives[2], subject)
        if xp is np and len(derivatives) == 4 and points.ndim == 1 and points.size > 16:
            return second_differences(points, derivatives[2], derivatives[3], table, errors)
        for count in range(3, len(derivatives)):
            vectors = (along_slots(x, count) for x in (points, *derivatives[count - 1 : count + 1]))
            least = rounding_of(xp, points)[(..., *[None] * count)]
            table, errors = next_differences(
                xp, least, *vectors, *(without_slots(x, count) for x in (table, errors))
            )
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
