"""Index terms that the rules of array operations share."""

from collections.abc import Callable

from combdiff.ir import terms as t
from combdiff.ir.build import contract, guard, tabulate
from combdiff.ir.indices import condition, fresh_axes
from combdiff.operations.piecewise import is_nan, is_number


def broadcast(formula: Callable[..., t.Scalar], *tensors: t.Tensor) -> t.Tensor:
    """Applies a formula to each element. A tensor with fewer axes has the leading ones."""
    widest = max(tensors, key=lambda tensor: tensor.rank)
    return tabulate(widest.domains, lambda *axes: formula(*(x[axes[: x.rank]] for x in tensors)))


def total(tensor: t.Tensor, width: int) -> t.Tensor:
    """Sums over the last `width` axes."""
    axes, kept = fresh_axes(tensor.domains), tensor.rank - width
    return t.Array(axes[:kept], contract(axes[kept:], tensor[axes]))


def flipped(tensor: t.Tensor) -> t.Tensor:
    """Reverses the last axis."""
    domain = tensor.domains[-1]
    return tabulate(tensor.domains, lambda *at: tensor[(*at[:-1], domain.first + domain.last - at[-1])])


def shifted(tensor: t.Tensor, by: int, fill: t.Operand = 0) -> t.Tensor:
    """Reads the next element along the last axis, or with `by=-1` the previous one. Beyond the end is `fill`."""
    *batch, place = axes = fresh_axes(tensor.domains)
    inside = condition(place.domain.last - place - 1 if by > 0 else place - 1 - place.domain.first, ">=")
    edge = condition(place - (place.domain.last if by > 0 else place.domain.first), "==")
    return t.Array(axes, guard([inside], tensor[(*batch, place + by)]) + guard([edge], t.as_scalar(fill)))


def without_nan(tensor: t.Tensor, fill: t.Operand) -> t.Tensor:
    """Puts `fill` in place of each NaN."""
    return broadcast(lambda x: is_number(x) * x + is_nan(x) * fill, tensor)


def kept(name: str, tensor: t.Tensor) -> t.Tensor:
    """Makes a step of a decomposition that the simplifier does not merge into its readers."""
    return t.Named(name, tensor)
