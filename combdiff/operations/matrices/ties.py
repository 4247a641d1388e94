"""Rows that find equal eigenvalues, and refuse a derivative that does not exist there.

A check is 1 where it passes, and multiplies the derivative that it protects.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.build import tabulate
from combdiff.ir.operation import ArrayOperation, Kernels
from combdiff.ir.polynomial import unnamed
from combdiff.ir.terms import Application, Scalar, Tensor
from combdiff.operations.axes import broadcast
from combdiff.operations.elementary import absolute
from combdiff.operations.matrices.failures import (
    largest,
    may_hold,
    negligible,
    rounding_of,
    told_apart,
    unless,
)
from combdiff.operations.matrices.notation import of_pairs
from combdiff.operations.piecewise import not_equal, not_greater
from combdiff.operations.table import Builder, array_operation, constant, elementwise, no_slope


def vanishing(xp: Any, part: Any, whole: Any, count: int, message: str) -> Any:
    """Returns ones, and refuses a part that is more than the rounding of the whole."""
    size = largest(xp, whole, count)
    return unless(xp, largest(xp, part, count) > negligible(xp, size), xp.ones_like(size), message)


def same_in_every_basis(xp: Any, part: Any, whole: Any, subject: str) -> Any:
    message = (
        f"there is no derivative here, since the result depends on which eigenvectors or singular vectors of {subject} "
        "are chosen: on their phases, or on the basis among those of equal values"
    )
    return vanishing(xp, part, whole, 2, message)


def alike_where_tied(xp: Any, weights: Any, values: Any, subject: str) -> Any:
    is_tied = xp.abs(values[..., :, None] - values[..., None, :]) <= rounding_of(xp, values)[..., None, None]
    steps = xp.where(is_tied, weights[..., :, None] - weights[..., None, :], 0)
    return vanishing(xp, steps, weights[..., None], 2, told_apart(subject))


def zero_where_zero(xp: Any, weights: Any, values: Any, subject: str) -> Any:
    message = f"there is no derivative here, since the result is not smooth where {subject} loses rank"
    return vanishing(
        xp, xp.where(values.real <= rounding_of(xp, values)[..., None], weights, 0), weights, 1, message
    )


def rotated_where_tied(xp: Any, values: Any, vectors: Any) -> Any:
    """Returns the columns in an arbitrary basis among those of equal values, which must be in order."""
    is_apart = xp.abs(values[..., 1:] - values[..., :-1]) > rounding_of(xp, values)[..., None]
    if not may_hold(xp, ~is_apart):
        return vectors
    levels = xp.cumsum(
        xp.concatenate([xp.ones_like(values[..., :1]), is_apart * xp.ones_like(values[..., 1:])], -1), -1
    )
    places = xp.arange(1, values.shape[-1] + 1, dtype=values.dtype)
    scattered = xp.sin(places[:, None] ** 2 * places**0.5 + places)
    rotation, triangle = xp.linalg.qr(xp.where(levels[..., :, None] == levels[..., None, :], scattered, 0))
    signs = xp.where(triangle.diagonal(0, -2, -1) < 0, -1, 1)[..., None, :]
    return vectors @ (rotation * signs + 0 * vectors[..., :1, :])


def check(name: str, signature: str, kernel: str, helper: Any, **more: Any) -> Callable[..., Tensor]:
    """Enters a row that checks its arguments."""
    kernels = Kernels(kernel, helpers=(helper,))
    return array_operation(
        name, signature, kernels=kernels, pullback=no_slope, is_check=True, real_valued=True, **more
    )


def checked(tensor: Tensor, *checks: Tensor) -> Tensor:
    for passed in checks:
        tensor = broadcast(Scalar.__mul__, tensor, passed)
    return tensor


def over_gaps(numerators: Tensor, gaps: Tensor, values: Tensor) -> Tensor:
    """Divides by the gaps that are more than the rounding of `values`, and is zero at the others."""
    return broadcast(lambda x, gap, least: x * inverse_gap(gap, least), numerators, gaps, resolution(values))


def within_rounding(entries: Tensor, gaps: Tensor, values: Tensor) -> Tensor:
    """Returns the entries that `over_gaps` leaves out."""
    return broadcast(
        lambda x, gap, least: not_greater(absolute(gap), least) * x, entries, gaps, resolution(values)
    )


def gaps_of(values: Tensor) -> Tensor:
    return of_pairs(lambda mine, other: other - mine, values)


def specialised(
    y: Application,
    present: Collection[Application],
    values: int,
    alone: ArrayOperation,
    rotated: Kernels | None,
) -> Tensor | None:
    """Chooses how a decomposition runs, given what else does. Its result number `values` is that of `alone`."""
    spectrum = y.sibling(values)
    if all(y.sibling(n) not in present for n in range(len(y.operation.outputs)) if n != values):
        return Application(alone, y.args, 1, 0, y.new)
    # LAPACK's own basis may be special, and hide from the check that the result depends on it.
    read = [x.args[2] for x in present if x.operation.name == "basis_check"]
    if rotated and any(
        x is spectrum or (isinstance(x, t.Array) and spectrum in facts.operands(x)) for x in read
    ):
        return Application(variant(y.operation, rotated), y.args, 1, y.output, y.new)
    return None


_variants: dict[tuple[ArrayOperation, Kernels | None], ArrayOperation] = {}


def variant(row: ArrayOperation, kernels: Kernels | None = None) -> ArrayOperation:
    """Returns a copy of a row that the simplifier leaves as it is, with other kernels if they are given."""
    changed = replace(row, kernels=kernels or row.kernels, rewrite=None, specialised=None)
    return _variants.setdefault((row, kernels), changed)


def _is_function_of(tensor: Tensor, slot: int, values: Tensor) -> bool:
    """Tells whether a tensor in normal form depends on one of its subscripts through `values` alone."""
    array = unnamed(tensor)
    if not isinstance(array, t.Array) or isinstance(array.body, t.Position):
        return array is values and slot == values.rank - 1
    axis, terms = array.axes[slot], facts.monomials_in(array)
    return not any(axis in c.free_indices for m in terms for c in m.conditions) and all(
        arg is axis and _is_function_of(factor.tensor, n, values)
        for m in terms
        for factor in m.factors
        for n, arg in enumerate(factor.args)
        if axis in arg.free_indices
    )


def _passes_anyway(y: Application) -> Tensor | None:
    weights, values = y.args
    return (
        tabulate(y.domains, lambda *_: t.ONE) if _is_function_of(weights, weights.rank - 1, values) else None
    )


def _inverse_gap_difference(a: Scalar, b: Scalar, least: Scalar) -> Scalar:
    first, second = inverse_gap(a, least), inverse_gap(b, least)
    is_first_tied, is_second_tied = (not_greater(absolute(x), least) for x in (a, b))
    return is_first_tied * second**2 + is_second_tied * first**2 - first * second


# fmt: off
inverse_gap: Builder = elementwise(
    "inverse_gap", lambda x, least: -(inverse_gap(x, least) ** 2), constant, spellings=(), parities=(-1,),
    kernels="np.where(np.abs({0}) > np.real({1}), 1 / np.where(np.abs({0}) > np.real({1}), {0}, 1), 0)",
    divided_difference=_inverse_gap_difference, textbook=lambda x, _: not_equal(x, 0) * x**-1)
resolution = array_operation(
    "resolution", "(n)->()", kernels=Kernels("rounding_of(np, {0})", helpers=(rounding_of,)), pullback=no_slope,
    real_valued=True, nonnegative=True, textbook=lambda y: tabulate(y.domains, lambda *_: t.ZERO))
basis_check = check("basis_check", "(m,n),(m,n),(n)->()", "same_in_every_basis(np, {0}, {1}, {last})",
                    same_in_every_basis)
tie_check = check("tie_check", "(n),(n)->()", "alike_where_tied(np, {0}, {1}, {last})", alike_where_tied,
                  rewrite=_passes_anyway)
zero_check = check("zero_check", "(n),(n)->()", "zero_where_zero(np, {0}, {1}, {last})", zero_where_zero)
# fmt: on
