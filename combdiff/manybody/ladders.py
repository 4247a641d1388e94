"""The contraction Σ ⟨ab|cd⟩ x[..., c, d] over virtual orbitals, without an array of v⁴ numbers."""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from combdiff.ir.symmetry import Move
from combdiff.manybody.formulas import BlockTensor
from combdiff.manybody.repulsion import DenseRepulsion

_PANEL_ROWS = 256


class LadderCall(NamedTuple):
    """One use of a component of v_vvvv. `mirror` is a symmetry of x that moves some of its other axes."""

    integrals: BlockTensor
    is_transposed: bool
    mirror: Move | None


class _PairMatrix:
    """A matrix over the pairs a ≥ b for the sign 1, a > b for -1, or all pairs for 0, in panels of rows.

    The panels of a Hermitian one end with their diagonal block.
    """

    def __init__(self, shape: tuple[int, int], sign: int, is_hermitian: bool) -> None:
        self.sign, self.is_hermitian, width = sign, is_hermitian, shape[1]
        a, b = np.nonzero(np.tri(*shape, -(sign < 0)) if sign else np.ones(shape))
        self.a, self.b = a, b
        self.places, self.mirrored = a * width + b, b * width + a
        self.starts = np.searchsorted(a, np.arange(shape[0] + 1))
        self.panels: list[tuple[int, Any]] = []
        # The pair that each element belongs to, and the factor between them.
        self.sources, self.factors = (
            np.zeros(shape[0] * width, np.intp),
            np.zeros(shape[0] * width, np.float32),
        )
        for places, factor in ((self.mirrored, sign), (self.places, 1))[not sign :]:
            self.sources[places], self.factors[places] = np.arange(len(a)), factor

    def fill(self, a: int, slab: Any, width: int) -> None:
        """Sets the rows of one a in the last panel, from ⟨ab|cd⟩ with a row for each b and `width` values of d."""
        start, panel = self.panels[-1]
        rows = panel[self.starts[a] - start : self.starts[a + 1] - start]
        slab, c, d = slab[: len(rows)], self.a[: panel.shape[1]], self.b[: panel.shape[1]]
        slab.take(c * width + d, 1, rows, "clip")
        if self.sign:
            (np.add if self.sign > 0 else np.subtract)(rows, slab.take(d * width + c, 1), rows)

    def times(self, rows: Any, is_transposed: bool) -> Any:
        """The matrix, or its transpose, applied to each row."""
        total = np.zeros_like(rows)
        rows = rows.conj() if is_transposed and self.is_hermitian else rows
        for start, panel in self.panels:
            own = slice(start, start + len(panel))
            if is_transposed and not self.is_hermitian:
                total += rows[:, own] @ panel
                continue
            total[:, own] += rows[:, : panel.shape[1]] @ panel.T
            if self.is_hermitian:
                total[:, :start] += (rows[:, own].conj() @ panel[:, :start]).conj()
        return total.conj() if is_transposed and self.is_hermitian else total


class Ladder:
    """Integrals over two lists of orbitals, as ⟨ab|cd⟩ + sign ⟨ab|dc⟩ for each of `signs`, which are averaged.

    With both 1 and -1 each acts on its own part of x, at a quarter of the work and of the memory.
    """

    def __init__(self, repulsion: DenseRepulsion, first: Any, second: Any, signs: Sequence[int]) -> None:
        shape, is_hermitian = (len(first), len(second)), repulsion.is_hermitian
        self._matrices = [_PairMatrix(shape, sign, is_hermitian) for sign in signs]
        starts, low = self._matrices[0].starts, 0
        while low < len(first):
            high = min(int(np.searchsorted(starts, starts[low] + _PANEL_ROWS)), len(first))
            self._add_panel(repulsion, first, second, range(low, high), high if is_hermitian else len(first))
            low = high

    def _add_panel(self, repulsion: DenseRepulsion, first: Any, second: Any, own: range, top: int) -> None:
        matrices = self._matrices
        for matrix in matrices:
            start, stop = matrix.starts[[own.start, own.stop]]
            matrix.panels.append((start, np.empty((stop - start, matrix.starts[top]), repulsion.array.dtype)))
        for a in own:
            b, d = (second[: a + 1], second[:top]) if matrices[0].sign else (second, second)
            slab = repulsion.block(first[a : a + 1], first[:top], b, d)[0]
            slab = slab.swapaxes(0, 1).reshape(len(b), top * len(d))
            for matrix in matrices:
                matrix.fill(a, slab, len(d))

    def astype(self, dtype: Any) -> "Ladder":
        """The same integrals in some precision."""
        other = copy(self)
        other._matrices = [copy(matrix) for matrix in self._matrices]
        for matrix in other._matrices:
            matrix.panels = [(start, panel.astype(dtype, copy=False)) for start, panel in matrix.panels]
        return other

    def __call__(self, call: LadderCall, x: Any) -> Any:
        if not x.size:
            return x
        flat, total = x.reshape(-1, x.shape[-2] * x.shape[-1]), None
        kept, sources = _distinct_rows(x.shape[:-2], call.mirror)
        flat = flat if call.mirror is None else flat.take(kept, 0)
        for matrix in (matrix for matrix in self._matrices if len(matrix.places)):
            rows = flat.take(matrix.places, 1)
            if matrix.sign:
                rows += matrix.sign * flat.take(matrix.mirrored, 1)
                rows *= np.where(matrix.a == matrix.b, 0.5, 1) / len(self._matrices)
            part = matrix.times(rows, call.is_transposed).take(matrix.sources, 1)
            part *= matrix.factors
            total = part if total is None else np.add(total, part, total)
        if total is None or call.mirror is None:
            return np.zeros_like(x) if total is None else total.reshape(x.shape)
        own = total.reshape(-1, *x.shape[-2:])
        images = call.mirror.sign * (own if call.mirror.slots[-1] == x.ndim else own.swapaxes(1, 2))
        result = np.empty((len(sources), *x.shape[-2:]), own.dtype)
        result[sources[kept]], result[kept] = images, own
        return result.reshape(x.shape)


@lru_cache(maxsize=32)
def _distinct_rows(shape: tuple[int, ...], mirror: Move | None) -> tuple[Any, Any]:
    """The flat subscripts that are not above their mirror images, and the image of every one."""
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    images = (places.transpose([slot - 1 for slot in mirror.slots[:-2]]) if mirror else places).ravel()
    return np.flatnonzero(places.ravel() <= images), images
