"""The independent real numbers of a tensor with a symmetry."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from combdiff.ir.symmetry import Move
from combdiff.ir.terms import TensorType


def image(move: Move, declared: TensorType, shape: Sequence[int], places: Sequence[Any]) -> tuple[Any, ...]:
    """Returns the positions in storage that a move ties to `places`, which has an array for each axis."""
    moved = []
    for slot, domain, size in zip(move.slots, declared.domains, shape):
        place = places[abs(slot) - 1]
        moved.append(place if slot > 0 else -place % size if domain.kind == "periodic" else size - 1 - place)
    return tuple(moved)


class Coordinates:
    """An orthonormal basis of a type's tensors, with one vector for each orbit of real or imaginary parts.

    Since it keeps inner products, a gradient is packed just as its variable is.
    """

    def __init__(self, declared: TensorType, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, complex if declared.is_complex else float
        self.size = prod(shape) * (1 + declared.is_complex)
        self._basis = self._orbits(declared) if declared.symmetry and self.size else None
        self.size = self.size if self._basis is None else self._basis.shape[1]

    def pack(self, array: Any) -> np.ndarray:
        """Returns the coordinates of an array. What breaks the symmetry is projected away."""
        parts = np.array(array, self.dtype, order="C").reshape(-1).view(float)
        return parts if self._basis is None else np.asarray(self._basis.T @ parts)

    def unpack(self, vector: np.ndarray) -> np.ndarray:
        parts = np.array(vector if self._basis is None else self._basis @ vector, float)
        return parts.view(self.dtype).reshape(self.shape)

    def _orbits(self, declared: TensorType) -> Any:
        from scipy.sparse import csgraph, csr_array

        count, width = self.size, 1 + declared.is_complex
        own, entries = np.arange(count), np.arange(count // width).reshape(self.shape)
        # Node n stands for part n, and node count + n for its negative.
        tails, heads = [], []
        for move in declared.symmetry.generators:
            moved = entries[image(move, declared, self.shape, np.indices(self.shape, sparse=True))]
            other = np.repeat(np.broadcast_to(moved, self.shape), width) * width + own % width
            flips = (move.sign < 0) ^ (move.conj & (own % width == 1))
            tails += [own, own + count]
            heads += [other + count * flips, other + count * ~flips]
        edges = np.concatenate(tails), np.concatenate(heads)
        graph = csr_array((np.ones(len(edges[0])), edges), shape=(2 * count, 2 * count))
        plus, minus = csgraph.connected_components(graph, directed=False)[1].reshape(2, count)
        # A part that is tied to its own negative is zero.
        free = own[plus != minus]
        _, orbit, members = np.unique(np.minimum(plus, minus)[free], return_inverse=True, return_counts=True)
        weights = np.sign(minus - plus)[free] / np.sqrt(members[orbit])
        return csr_array((weights, (free, orbit)), shape=(count, len(members)))
