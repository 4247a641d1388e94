"""Davidson's method for the paired eigenproblem of linear response."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from combdiff.iterative.convergence import Stopping
from combdiff.iterative.subspace import Subspace
from combdiff.progress import Progress

_SPARE_VECTORS = 3
# A vector whose |X|² - |Y|² is a smaller share of its length is no excitation: it is unstable, or a free rotation.
_LEAST_NORM = 1e-2


class PairedSolutions(NamedTuple):
    """Eigenvalues, their rows (X, Y) with |X|² - |Y|² = 1, and the largest imaginary eigenvalue met, or zero."""

    values: Any
    vectors: Any
    growth: float


def lowest_pairs(
    apply: Callable[[Any], Any], gaps: Any, dtype: Any, roots: int, task: str, stopping: Stopping
) -> PairedSolutions:
    """The lowest ω for which A X + B Y = ω X and B* X + A* Y = -ω Y, where A is roughly `gaps`.

    `apply` gives the left sides for a stack of rows (X, Y), and is Hermitian. The tolerance is relative to a
    typical gap. X and Y* share one subspace, so that each application serves for a vector and its partner.
    """
    size, progress = len(gaps), Progress(task)
    if not size:
        return PairedSolutions(np.zeros(0), np.zeros((0, 0), dtype), 0.0)
    tracked, scale = min(roots + _SPARE_VECTORS, size), float(np.quantile(np.abs(gaps), 0.1)) or 1.0
    space, new = Subspace(apply, 2 * size, dtype), _guesses(gaps / scale, tracked)
    for iteration in range(stopping.max_iterations):
        space.extend(np.hstack([new, np.zeros_like(new)]))
        basis, images = (np.vstack([x, np.roll(x, size, 1).conj()]) for x in (space.basis, space.images))
        values, mixtures, growth = _ritz_pairs(basis.conj() @ images.T, tracked)
        found = PairedSolutions(
            values[:roots], mixtures[:roots] @ basis, growth if growth > 1e-2 * scale else 0.0
        )
        residuals = mixtures @ images - values[:, None] * np.repeat([1, -1], size) * (mixtures @ basis)
        norms = np.linalg.norm(residuals, axis=1) / np.linalg.norm(mixtures, axis=1) / scale
        # The spare vectors only have to show that they will not fall below the wanted ones.
        unsettled = norms > np.where(
            np.arange(len(norms)) < roots, stopping.tolerance, max(stopping.tolerance, 1e-3)
        )
        if not unsettled.any() and (len(values) == tracked or len(space.basis) == size):
            return found
        progress(f"iteration {iteration + 1}, residual {norms[:roots].max(initial=0):.1e}")
        if len(space.basis) > 16 * tracked + 60 and len(values) == tracked and not growth:
            forward, backward = np.split(_ritz_pairs(basis.conj() @ images.T, 2 * tracked)[1], 2, axis=1)
            space.collapse(np.vstack([forward, backward.conj()]))
        forward, backward = np.split(residuals[unsettled], 2, axis=1)
        shifts = values[unsettled, None]
        new = np.vstack(
            [
                forward / _away_from_zero(gaps - shifts, scale),
                backward.conj() / _away_from_zero(gaps + shifts, scale),
            ]
        )
        new = new[new.any(axis=1)] if unsettled.any() else _guesses(gaps / scale, len(space.basis) + tracked)
        new /= np.linalg.norm(new, axis=1, keepdims=True)
    raise stopping.failure(task, norms[unsettled].max(initial=0), found)


def _away_from_zero(differences: Any, scale: float) -> Any:
    return np.copysign(np.maximum(np.abs(differences), 0.02 * scale), differences)


def _guesses(gaps: Any, count: int) -> Any:
    """The lowest single excitations, each with a random part, and so with a part in every symmetry."""
    if len(gaps) <= 4 * count:
        return np.eye(len(gaps))
    rows = np.random.default_rng(0).normal(size=(count, len(gaps))) / (gaps - gaps.min() + 1) ** 2
    rows *= 0.3 / np.linalg.norm(rows, axis=1, keepdims=True)
    rows[np.arange(count), np.argsort(gaps, kind="stable")[:count]] += 1
    return rows


def _ritz_pairs(matrix: Any, count: int) -> tuple[Any, Any, float]:
    """The lowest excitations of a projected problem, their mixtures as rows, and its largest imaginary value."""
    signs = np.repeat([1, -1], len(matrix) // 2)
    values, columns = np.linalg.eig(signs[:, None] * matrix)
    chosen = np.flatnonzero(signs @ np.abs(columns) ** 2 > _LEAST_NORM)
    chosen = chosen[np.argsort(values.real[chosen], kind="stable")[:count]]
    rows = columns.T[chosen]
    if not np.iscomplexobj(matrix):
        # Rounding can turn a degenerate level into a conjugate pair.
        rows = np.where(values.imag[chosen, None] < 0, rows.imag, rows.real)
    rows = np.linalg.solve(np.linalg.cholesky(signs * rows @ rows.conj().T), rows)
    return values.real[chosen], rows, float(np.abs(values.imag).max())
