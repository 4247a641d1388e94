"""Davidson's method, for matrices that need not be Hermitian."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from combdiff.iterative.convergence import Stopping
from combdiff.iterative.subspace import Subspace
from combdiff.progress import Progress

# Eigenvalues closer than this are one level.
DEGENERATE = 1e-6

_DENSE_SIZE = 200
_SPARE_VECTORS = 2
_LEAST_DENOMINATOR = 0.1
# The residual that is enough for a vector far above the wanted levels.
_ROUGH = 1e-2


class DiagonalBlock(NamedTuple):
    """One block of a matrix, by its product with a vector and roughly its diagonal. `starts` are good guesses."""

    apply: Callable[[Any], Any]
    diagonal: Any
    starts: Any = ()


class Level(NamedTuple):
    """An eigenvalue. `vectors` has orthonormal rows for each block in which it occurs, by the block's number."""

    value: complex
    vectors: dict[int, Any]


def most_vectors(tracked: int) -> int:
    """How many vectors a subspace grows to. It holds as many images."""
    return 8 * tracked + 30


def lowest_levels(
    blocks: Sequence[DiagonalBlock], dtype: Any, roots: int, task: str, stopping: Stopping
) -> list[Level]:
    """The distinct eigenvalues of least real part. There are fewer than `roots` only if the matrix has no more.

    Every starting vector has a random part, and so a part in each symmetry. The preconditioner is positive, so
    that it draws a vector downwards, and not to whichever eigenvalue is nearest.
    """
    progress = Progress(task)
    searches = [_BlockSearch(block, dtype, roots, progress) for block in blocks]
    lowest = np.sort(np.concatenate([block.diagonal for block in blocks]))[:roots]
    for search, block in zip(searches, blocks):
        search.track(len(block.starts) or min(int((block.diagonal <= lowest[-1]).sum()), roots))
    for iteration in range(stopping.max_iterations):
        found = sorted((x.real, norm) for search in searches for x, norm in zip(*search.ritz_values()))
        values, norms = np.array(found).T
        # Two values that are still moving may yet turn out to be one level.
        firsts = _firsts(values, norms**2)
        ceiling = values[firsts[roots - 1]] + DEGENERATE if len(firsts) >= roots else np.inf
        worst, last = norms[values <= ceiling].max(), values[firsts[:roots]]
        progress(f"iteration {iteration + 1}, {(values <= ceiling).sum()} states, residual {worst:.1e}")
        goals = [search.goals(ceiling, stopping.tolerance) for search in searches]
        if all(search.is_settled(ceiling, own) for search, own in zip(searches, goals)):
            return _levels(searches, roots)
        for search, own in zip(searches, goals):
            search.improve(ceiling, own)
    raise stopping.failure(task, worst, last)


class _BlockSearch:
    """The lowest Ritz pairs of a block: those up to a ceiling, and spare ones that show that there are no more."""

    def __init__(self, block: DiagonalBlock, dtype: Any, roots: int, progress: Progress) -> None:
        self.block, self.size, self.tracked = block, len(block.diagonal), 0
        self.space = Subspace(lambda rows: list(map(block.apply, rows)), self.size, dtype)
        self._random, self._is_stale = np.random.default_rng(0), True
        if self.size <= max(_DENSE_SIZE, 30 * roots):
            self.tracked = self.size
            for rows in progress.over(np.array_split(np.eye(self.size, dtype=dtype), 8), "parts"):
                self.space.append(rows)

    def track(self, wanted: int) -> None:
        """Follows at least so many vectors, and the spare ones."""
        count = min(wanted + min(wanted + 1, _SPARE_VECTORS), self.size)
        if count > self.tracked:
            self.space.extend(np.array([self._guess(number) for number in range(self.tracked, count)]))
            self.tracked, self._is_stale = count, True

    def _guess(self, number: int) -> Any:
        diagonal, starts = self.block.diagonal, self.block.starts
        if number < len(starts):
            return starts[number]
        noise = self._random.normal(size=self.size) / (diagonal - diagonal.min() + 1) ** 2
        noise *= 0.3 / np.linalg.norm(noise)
        noise[np.argsort(diagonal, kind="stable")[number]] += 1
        return noise

    def ritz_values(self) -> tuple[Any, Any]:
        """The tracked values by their real parts, and the norms of their residuals."""
        if self._is_stale:
            values, vectors = np.linalg.eig(self.space.matrix())
            order = np.argsort(values.real)
            self.values, self.mixtures = values[order][: self.tracked], vectors.T[order]
            self.residuals = _residuals(self.space, self.values, self.mixtures[: self.tracked])
            self.norms, self._is_stale = np.linalg.norm(self.residuals, axis=1), False
        return self.values, self.norms

    def goals(self, ceiling: float, tolerance: float) -> Any:
        """The residual that each vector needs. One above the ceiling must just be seen to stay there."""
        return np.clip((self.values.real - ceiling) / 10, tolerance, _ROUGH)

    def _count_below(self, ceiling: float) -> int:
        return int((self.values.real <= ceiling).sum())

    def is_settled(self, ceiling: float, goals: Any) -> bool:
        count = self._count_below(ceiling) + 1
        return len(self.space.basis) == self.size or (
            count <= len(self.values) and bool((self.norms <= goals)[:count].all())
        )

    def improve(self, ceiling: float, goals: Any) -> None:
        diagonal, unsettled, below = self.block.diagonal, self.norms > goals, self._count_below(ceiling)
        if unsettled.any() and len(self.space.basis) < self.size:
            if len(self.space.basis) > most_vectors(self.tracked):
                self.space.collapse(self.mixtures[: 3 * self.tracked])
            shifts = np.minimum(self.values.real, diagonal.min() - _LEAST_DENOMINATOR)[unsettled, None]
            self.space.extend(self.residuals[unsettled] / ((diagonal - shifts) * self.norms[unsettled, None]))
            self._is_stale = True
        if self.norms[:below].max(initial=0) < 0.1:
            self.track(below)

    def vectors(self, numbers: Sequence[int]) -> Any:
        """Orthonormal rows with the span of these Ritz vectors, each with its largest element positive."""
        mixtures = self.space.spanning(self.mixtures[list(numbers)])
        rows = np.linalg.svd(mixtures, full_matrices=False)[2][: len(numbers)] @ self.space.basis
        return rows / np.sign(np.take_along_axis(rows, abs(rows).argmax(1)[:, None], 1))


def _levels(searches: Sequence[_BlockSearch], roots: int) -> list[Level]:
    found = [(x, block, n) for block, search in enumerate(searches) for n, x in enumerate(search.values)]
    found.sort(key=lambda root: root[0].real)
    firsts = [*_firsts(np.array([value for value, _, _ in found])), len(found)]
    levels = []
    for start, stop in list(zip(firsts, firsts[1:]))[:roots]:
        blocks = sorted({block for _, block, _ in found[start:stop]})
        vectors = {b: searches[b].vectors([n for _, own, n in found[start:stop] if own == b]) for b in blocks}
        levels.append(Level(found[start][0], vectors))
    return levels


def _firsts(values: Any, uncertainty: Any = 0.0) -> Any:
    """Where each level starts, among values in rising order."""
    return np.flatnonzero(np.diff(values.real, prepend=-np.inf) > np.maximum(DEGENERATE, uncertainty))


def _residuals(space: Subspace, values: Any, mixtures: Any) -> Any:
    if not values.imag.any() and not mixtures.imag.any():
        values, mixtures = values.real, mixtures.real
    return mixtures @ space.images - (values[:, None] * mixtures) @ space.basis
