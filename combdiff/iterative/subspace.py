"""A growing subspace, with a matrix applied once to each of its vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Subspace:
    """Orthonormal rows in `basis`, and their `images`. `apply` takes a stack of rows. Real rows stay real."""

    def __init__(self, apply: Callable[[Any], Any], size: int, dtype: Any) -> None:
        self.apply = apply
        # Both are the first rows of arrays that have room to grow.
        self.basis, self.images = self._room = np.empty((2, 0, size), dtype)
        self._matrix = np.empty((0, 0), dtype)

    def spanning(self, rows: Any) -> Any:
        """Rows of this subspace's type whose span holds these."""
        return (
            np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) > np.iscomplexobj(self.basis) else rows
        )

    def extend(self, rows: Any) -> bool:
        """Adds the directions among these rows that are new and not tiny, and tells whether there were any."""
        rows = self.spanning(rows / np.linalg.norm(rows, axis=1).max(initial=np.finfo(float).tiny))
        for smallest in (1e-7, 0.5):
            rows = rows - (rows.conj() @ self.basis.T).conj() @ self.basis
            directions, lengths, _ = np.linalg.svd(rows.T, full_matrices=False)
            rows = directions.T[lengths > smallest]
        self.append(rows)
        return bool(len(rows))

    def append(self, rows: Any) -> None:
        """Adds rows that are orthonormal already, to each other and to the basis."""
        if not len(rows):
            return
        old, new, images = len(self.basis), len(self.basis) + len(rows), np.asarray(self.apply(rows))
        dtype = np.result_type(self._room, images)
        if new > self._room.shape[1] or dtype != self._room.dtype:
            self._room = np.empty((2, 2 * new, rows.shape[1]), dtype)
            self._room[0, :old], self._room[1, :old] = self.basis, self.images
        self.basis, self.images = self._room[:, :new]
        self.basis[old:], self.images[old:] = rows, images
        beside, below = (images.conj() @ self.basis[:old].T).conj().T, rows.conj() @ self.images.T
        self._matrix = np.vstack([np.hstack([self._matrix, beside]), below])

    def matrix(self) -> Any:
        """The matrix, projected on the subspace."""
        return self._matrix

    def collapse(self, mixtures: Any) -> None:
        """Keeps only the span of these mixtures of the basis, which are rows."""
        _, weights, directions = np.linalg.svd(self.spanning(mixtures), full_matrices=False)
        rotation = directions[weights > 1e-10]
        for rows in (self.basis, self.images):
            rows[: len(rotation)] = rotation @ rows
        self.basis, self.images = self._room[:, : len(rotation)]
        self._matrix = rotation.conj() @ self._matrix @ rotation.T
