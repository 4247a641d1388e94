"""A stand-in for SciPy's k-d trees. It compares all pairs, and who is whose neighbour is a branch on values."""

from functools import partial
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import RULES, Traced, run
from combdiff.frontend.tracing.constants import concrete, lift


class PointSet:
    """Its queries give neighbours in the order of their numbers."""

    def __init__(self, data: Any, *_: Any, boxsize: Any = None, **tuning: Any) -> None:
        self.data, self.boxsize = run("array", data, float), boxsize
        self.n, self.m = self.data.shape

    def _distances(self, x: Any, p: float) -> Traced:
        apart = lift(x)[..., None, :] - self.data
        if self.boxsize is not None:
            period = np.where(np.asarray(self.boxsize) > 0, self.boxsize, 1.0)
            apart = apart - np.multiply(self.boxsize, np.round(apart / period))
        return lift(np.linalg.norm(apart, p, -1))

    def query(self, x: Any, k: int = 1, eps: float = 0, p: float = 2, workers: int = 1) -> Any:
        distances = self._distances(x, p)
        if k == 1:
            return np.min(distances, -1), np.argmin(distances, -1)
        return np.sort(distances)[..., :k], np.argsort(distances)[..., :k]

    def query_ball_point(
        self,
        x: Any,
        r: Any,
        p: float = 2,
        *,
        workers: int = 1,
        return_sorted: Any = None,
        return_length: bool = False,
    ) -> Any:
        is_near = self._distances(x, p) <= lift(r)[..., None]
        if return_length:
            return np.sum(is_near, -1)
        found = concrete(is_near)
        lists = np.empty(found.shape[:-1], object)
        for place in np.ndindex(lists.shape):
            lists[place] = np.flatnonzero(found[place]).tolist()
        return lists[()]

    def query_pairs(self, r: Any, p: float = 2, output_type: str = "set") -> Any:
        pairs = np.argwhere(np.triu(concrete(self._distances(self.data, p) <= r), 1))
        return pairs if output_type == "ndarray" else set(map(tuple, pairs.tolist()))


def _query_constant_points(method: str, tree: Any, /, *args: Any, **named: Any) -> Any:
    return getattr(PointSet(tree.data, boxsize=tree.boxsize), method)(*args, **named)


RULES |= {"spatial.cKDTree": PointSet, "spatial.KDTree": PointSet}
for _method in ("query", "query_ball_point", "query_pairs"):
    RULES[f"scipy.cKDTree.{_method}"] = partial(_query_constant_points, _method)
