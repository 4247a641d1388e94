"""A growing subspace, with a matrix applied once to each of its vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Subspace:
    """Orthonormal rows in `basis`, and their `images`. `apply` takes a stack of rows. Real rows stay real."""

    def __init__(self, apply: Callable[[Any], Any], size: int, dtype: Any) -> None:
        self.apply = apply
        self.basis = self.images = np.empty((0, size), dtype)

    def _spanning(self, rows: Any) -> Any:
        return (
            np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) > np.iscomplexobj(self.basis) else rows
        )

    def extend(self, rows: Any) -> bool:
        """Adds the directions among these rows that are new and not tiny, and tells whether there were any."""
        rows = self._spanning(rows / np.linalg.norm(rows, axis=1).max(initial=np.finfo(float).tiny))
        for smallest in (1e-7, 0.5):
            rows = rows - (rows.conj() @ self.basis.T).conj() @ self.basis
            directions, lengths, _ = np.linalg.svd(rows.T, full_matrices=False)
            rows = directions.T[lengths > smallest]
        if len(rows):
            self.basis, self.images = (
                np.vstack([self.basis, rows]),
                np.vstack([self.images, self.apply(rows)]),
            )
        return bool(len(rows))

    def matrix(self) -> Any:
        """The matrix, projected on the subspace."""
        return self.basis.conj() @ self.images.T

    def collapse(self, mixtures: Any) -> None:
        """Keeps only the span of these mixtures of the basis, which are rows."""
        _, weights, directions = np.linalg.svd(self._spanning(mixtures), full_matrices=False)
        rotation = directions[weights > 1e-10]
        self.basis, self.images = rotation @ self.basis, rotation @ self.images
