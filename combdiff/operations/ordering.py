"""Rows that depend on the order of the elements: sorting, medians, the places of extremes, and interpolation."""

from collections.abc import Callable
from math import log2
from typing import Any

import numpy as np

from combdiff.ir import terms as t
from combdiff.ir.build import contract, guard, lookup
from combdiff.ir.indices import condition, equal_in, fresh, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import Application, Tensor
from combdiff.operations.axes import broadcast, without_nan
from combdiff.operations.piecewise import equal, not_greater
from combdiff.operations.reductions import nan_if_any, reduction, shared, weighted_by
from combdiff.operations.scans import solve_recurrence
from combdiff.operations.table import application, array_operation, no_slope


def mean_over_runs(xp: Any, values: Any, keys: Any) -> Any:
    """Returns each value's mean over its run of equal keys, along the last axis."""
    is_tied = keys[..., 1:] == keys[..., :-1]
    if xp is np and not is_tied.any():
        return values.copy()
    ones, edge = xp.ones_like(values), xp.zeros_like(values[..., :1])
    links = is_tied * ones[..., 1:]
    before, after = xp.concatenate([edge, links], -1), xp.concatenate([links, edge], -1)
    # The running mean is complete at the end of a run, and is copied back from there.
    ends = (1 - after) * solve_recurrence(xp, before, values) / solve_recurrence(xp, before, ones)
    return xp.flip(solve_recurrence(xp, xp.flip(after, (-1,)), xp.flip(ends, (-1,))), (-1,))


def middle_elements(xp: Any, ordered: Any) -> Any:
    """Returns the two elements in the middle of the numbers of each sorted row, whose NaNs come last."""
    count, places = (ordered == ordered).sum(-1)[..., None], xp.arange(ordered.shape[-1])
    middles = xp.clip(count - 1, 0, None) // 2, count // 2
    return tuple(xp.where(places == middle, ordered, 0).sum(-1) for middle in middles)


def knots_before(xp: Any, x: Any, knots: Any) -> Any:
    """Returns the place of the last knot that is not beyond each x, or 0 if there is none."""
    if knots.ndim > 1:
        rows = [knots_before(xp, *pair) for pair in zip(x, knots)]
        return xp.stack(rows) if rows else xp.zeros(x.shape, dtype=int)
    return xp.where(x >= knots[0], xp.searchsorted(knots + 0, x + 0, side="right") - 1, 0)


def _unsort(y: Application) -> Tensor:
    k, x = y.args
    *batch, place = axes = fresh_axes(x.domains)
    rank = fresh(place.domain)
    is_source = equal_in(place.domain, place, lookup(argsort(x), (*batch, rank)))
    return t.Array(axes, contract([rank], guard([is_source], tie_means(k, sort(x))[(*batch, rank)])))


def _middles(y: Application) -> list[Tensor]:
    return [application("middles", y.args, y.width, output) for output in (0, 1)]


def _nanmedian(y: Application) -> Tensor:
    return broadcast(lambda low, high: (low + high) / 2, *_middles(y))


def _weights_of(middle: Tensor, y: Application) -> Tensor:
    return shared(broadcast(equal, *y.args, middle), y.width)


def _median_weights(y: Application) -> Tensor:
    return broadcast(lambda low, high: (low + high) / 2, *(_weights_of(middle, y) for middle in _middles(y)))


def _interp(y: Application) -> Tensor:
    x, knots, values = y.args
    axes = fresh_axes(x.domains)
    batch, left = axes[: y.batch], lookup(interval(x, knots, width=y.width), axes)
    start, end, low, high = (array[(*batch, left + n)] for array in (knots, values) for n in (0, 1))
    rise = not_greater(start, x[axes]) * (high - low) / (end - start) * (x[axes] - start)
    return t.Array(axes, low + guard([condition(left.domain.last - left - 1, ">=")], rise))


def _place_of_extreme(name: str, neutral: t.Scalar) -> None:
    kernels = Kernels(f"np.{name}({{0}}, -1)", dask=f"{{0}}.{name}(-1)")
    place = array_operation(name, "(n)->()", kernels=kernels, spellings={name: None}, **_TABLE)
    facts = {"spellings": {f"nan{name}": None}, "is_notation": True, **_TABLE}
    array_operation(
        f"nan{name}", "(n)->()", decomposition=lambda y: place(without_nan(y.args[0], neutral)), **facts
    )


_TABLE: dict[str, Any] = {"indexes": "n", "real_only": True}
_SORTING: dict[str, Any] = {"cost": lambda n: log2(n + 1), "real_only": True}

# fmt: off
sort = array_operation(
    "sort", "(n)->(n)", kernels=Kernels("np.sort({0}, -1)", torch="torch.sort({0}).values"),
    pullback=lambda y, _, k: unsort(k, *y.args), spellings={"sort": -1}, **_SORTING)
# It puts the first argument back in the order that the second had before it was sorted. Tied elements share.
unsort: Callable[..., Tensor] = array_operation("unsort", "(n),(n)->(n)", decomposition=_unsort, real_only=True)
tie_means: Callable[..., Tensor] = array_operation(
    "tie_means", "(n),(n)->(n)", kernels=Kernels("mean_over_runs(np, {0}, {1})", helpers=(mean_over_runs,)),
    pullback=lambda y, position, k: None if position else tie_means(k, y.args[1]), real_only=True)
argsort = array_operation("argsort", "(n)->(n)", kernels=Kernels("np.argsort({0}, -1)"), spellings={"argsort": -1},
                          **_SORTING | _TABLE)
array_operation("stable_argsort", "(n)->(n)", kernels=Kernels("np.argsort({0}, stable=True)"), **_SORTING | _TABLE)
_place_of_extreme("argmax", -t.INFINITY[()])
_place_of_extreme("argmin", t.INFINITY[()])

array_operation(
    "middles", "(*)->(),()", flattens=True, **_SORTING,
    pullback=lambda y, _, k: broadcast(lambda a, weight: a * weight, k, _weights_of(y, y)),
    kernels=Kernels("middle_elements(np, np.sort({0}, -1))", torch="middle_elements(np, torch.sort({0}).values)",
                    helpers=(middle_elements,)))
array_operation("median_weights", "(*)->(*)", decomposition=_median_weights, pullback=no_slope, real_only=True,
                nonnegative=True, selects=True)
reduction("median", decomposition=lambda y: nan_if_any(_nanmedian(y), y), pullback=weighted_by("median_weights"),
          real_only=True)
reduction("nanmedian", decomposition=_nanmedian, pullback=weighted_by("median_weights"),
          neutral=t.NOT_A_NUMBER[()], real_only=True)

interval = array_operation(
    "interval", "(*),(n)->(*)", kernels=Kernels("knots_before(np, {0}, {1})", helpers=(knots_before,)),
    maps_over_group=True, spans_all=True, **_SORTING | _TABLE)
array_operation("interp", "(*),(n),(n)->(*)", decomposition=_interp, maps_over_group=True, spans_all=True,
                real_only=True)
# fmt: on
