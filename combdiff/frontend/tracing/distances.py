"""Rules for `pdist`, `cdist` and `squareform` of `scipy.spatial.distance`."""

from collections.abc import Callable
from math import isqrt
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import lift

_ALIASES = {"euclid": "euclidean", "sqeuclid": "sqeuclidean", "cheby": "chebyshev", "cos": "cosine"}


def _total(terms: Any, w: Any) -> Any:
    return np.sum(terms if w is None else terms * w, axis=-1)


def _cosine(u: Any, v: Any, w: Any = None) -> Any:
    return 1 - _total(u * v, w) / np.sqrt(_total(u**2, w)) / np.sqrt(_total(v**2, w))


def _centred(u: Any, w: Any) -> Any:
    return u - np.average(u, -1, w, keepdims=True)


def _chebyshev(u: Any, v: Any, w: Any = None) -> Any:
    return np.max(abs(u - v) if w is None else abs(u - v) * (lift(w) > 0), axis=-1)


def _canberra(u: Any, v: Any, w: Any = None) -> Any:
    size = abs(u) + abs(v)
    return _total(np.where(size > 0, abs(u - v) / size, 0), w)


# The distance between two arrays of points, whose last axis holds the coordinates.
_METRICS: dict[str, Callable[..., Any]] = {
    "euclidean": lambda u, v, w=None: np.sqrt(_total((u - v) ** 2, w)),
    "sqeuclidean": lambda u, v, w=None: _total((u - v) ** 2, w),
    "cityblock": lambda u, v, w=None: _total(abs(u - v), w),
    "chebyshev": _chebyshev,
    "minkowski": lambda u, v, p=2, w=None: (
        _chebyshev(u, v, w) if p == np.inf else _total(abs(u - v) ** p, w) ** (1 / p)
    ),
    "seuclidean": lambda u, v, V: np.sqrt(_total((u - v) ** 2 / V, None)),
    "mahalanobis": lambda u, v, VI: np.sqrt(_total((u - v) @ VI * (u - v), None)),
    "cosine": _cosine,
    "correlation": lambda u, v, w=None: _cosine(_centred(u, w), _centred(v, w), w),
    "braycurtis": lambda u, v, w=None: _total(abs(u - v), w) / _total(abs(u + v), w),
    "canberra": _canberra,
}


def _distances(u: Traced, v: Traced, metric: Any, points: Callable[[], Any], options: dict[str, Any]) -> Any:
    """`points` gives all points, from which two metrics estimate their scales."""
    if callable(metric):
        first, second = np.broadcast_arrays(u, v)
        shape = tuple(map(int, first.shape[:-1]))
        each = [RULES["callee"](metric)(first[n], second[n], **options) for n in np.ndindex(shape)]
        return lift(each).reshape(shape)
    name = _ALIASES.get(metric.lower(), metric.lower())
    if name not in _METRICS:
        raise CombdiffError(f"the metric {metric!r} cannot be traced; these can: {', '.join(_METRICS)}")
    if name == "seuclidean" and options.get("V") is None:
        options["V"] = np.var(points(), axis=0, ddof=1)
    if name == "mahalanobis" and options.get("VI") is None:
        deviations = points() - np.mean(points(), axis=0)
        options["VI"] = np.linalg.inv(deviations.T @ deviations / (deviations.shape[0] - 1))
    return _METRICS[name](u, v, **options)


def _points(X: Any, name: str) -> Traced:
    array = lift(run("astype", X, float))
    if array.ndim != 2:
        raise CombdiffError(f"`{name}` needs a matrix with a point in each row, not {array.describe()}")
    return array


@rule("spatial.distance.cdist")
def _cdist(XA: Any, XB: Any, metric: Any = "euclidean", **options: Any) -> Any:
    a, b = _points(XA, "cdist"), _points(XB, "cdist")
    a.trace.unify(a.domains[1], b.domains[1], "the points of `cdist` differ in their dimension")
    return _distances(a[:, None], b[None], metric, lambda: np.concatenate([a, b]), options)


@rule("spatial.distance.pdist")
def _pdist(X: Any, metric: Any = "euclidean", **options: Any) -> Any:
    points = _points(X, "pdist")
    first, second = np.triu_indices(len(points), 1)
    return _distances(points[first], points[second], metric, lambda: points, options)


@rule("spatial.distance.squareform")
def _squareform(X: Any, force: str = "no", checks: bool = True) -> Any:
    array = lift(X)
    if array.ndim == 2:
        return array[np.triu_indices(len(array), 1)]
    count = (1 + isqrt(1 + 8 * len(array))) // 2
    if array.ndim != 1 or count * (count - 1) != 2 * len(array):
        raise CombdiffError("`squareform` needs a square matrix, or a vector with an element for each pair")
    if count == 1:
        return np.zeros((1, 1))
    pairs = np.zeros((count, count), int)
    pairs[np.triu_indices(count, 1)] = np.arange(len(array))
    return np.where(np.eye(count, dtype=bool), 0, array[pairs + pairs.T])


for _name, _metric in _METRICS.items():
    RULES[f"spatial.distance.{_name}"] = lambda u, v, *args, _metric=_metric, **named: _metric(
        lift(u), lift(v), *args, **named
    )
RULES["spatial.distance_matrix"] = lambda x, y, p=2: _cdist(x, y, "minkowski", p=p)
