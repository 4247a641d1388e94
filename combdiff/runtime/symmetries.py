"""Checks that data have their declared symmetry and constraint. A gradient is simplified on that promise."""

from math import prod
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.symmetry import Move
from combdiff.ir.terms import Variable
from combdiff.runtime.coordinates import image
from combdiff.runtime.manifolds import check_constraint

SAMPLE = 64
_BLOCK = 1 << 18


def tolerance(dtype: Any) -> float:
    """Returns a relative tolerance that is far above rounding, and far below a wrong declaration."""
    return 1e-3 if np.finfo(dtype).eps > 1e-10 else 1e-7


class SymmetryCheck:
    """Compares each of a fixed sample of entries, or all of them, with its images under the generators."""

    def __init__(self, variable: Variable, shape: tuple[int, ...], dtype: Any, in_full: bool) -> None:
        self.variable, self.shape, self.size = variable, shape, prod(shape)
        self.tolerance = tolerance(dtype)
        self.in_full = in_full and self.size > SAMPLE
        sample = (
            np.arange(self.size)
            if self.size <= SAMPLE
            else np.random.default_rng(0).integers(self.size, size=SAMPLE)
        )
        if self.size > SAMPLE and len(set(shape)) == 1:
            # Hermitian and antisymmetric tensors constrain their diagonal, which a sample would miss.
            sample[:4] = sample[:4] % shape[0] * ((self.size - 1) // max(shape[0] - 1, 1))
        self.sample = self._pairs(sample)
        self._passed = b""

    def _pairs(self, flat: Any) -> list[tuple[Move, Any]]:
        """Returns, for each generator, the flat positions of the entries and of their images, as two rows."""
        if not self.shape:
            return [(move, np.zeros((2, 1), int)) for move in self.variable.symmetry.generators]
        own = np.unravel_index(flat, self.shape)
        pairs = []
        for move in self.variable.symmetry.generators:
            images = np.ravel_multi_index(image(move, self.variable.type, self.shape, own), self.shape)
            pairs.append((move, np.stack([flat, images])))
        return pairs

    def __call__(self, array: Any) -> None:
        if self.size <= SAMPLE:
            # To compare the bytes with those that passed last time is ten times faster than any check.
            content = array.tobytes()
            if content != self._passed:
                self._check(array)
                self._passed = content
        else:
            self._check(array)

    def _check(self, array: Any) -> None:
        self._compare(array, self.sample)
        for start in range(0, self.size, _BLOCK) if self.in_full else ():
            self._compare(array, self._pairs(np.arange(start, min(start + _BLOCK, self.size))))
        if self.variable.type.constraint:
            check_constraint(self.variable, array, self.tolerance, self.in_full)

    def _compare(self, array: Any, pairs: list[tuple[Move, Any]]) -> None:
        for move, places in pairs:
            entries = (
                array.take(places)
                if array.flags.c_contiguous
                else array[np.unravel_index(places, self.shape)]
            )
            own, theirs = entries[0], entries[1].conj() if move.conj else entries[1]
            with np.errstate(all="ignore"):
                error = own + theirs if move.sign < 0 else own - theirs
            if np.vdot(error, error).real > self.tolerance**2 * np.vdot(own, own).real:
                self._examine(array, move, places, error)

    def _examine(self, array: Any, move: Move, places: Any, error: Any) -> None:
        """Raises if the error is large beside the whole array. The sample may hold nothing but noise."""
        worst = int(np.argmax(np.abs(error)))
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        largest = max(np.abs(flat[start : start + _BLOCK]).max() for start in range(0, self.size, _BLOCK))
        if abs(error[worst]) > self.tolerance * largest:
            name, (here, there) = self.variable.name, places[:, worst]
            at = [", ".join(str(n) for n in np.unravel_index(place, self.shape)) for place in (here, there)]
            other = f"{'-' * (move.sign < 0)}{'conj ' * move.conj}{name}[{at[1]}]"
            raise CombdiffError(
                f"`{name}` does not have its declared symmetry: {name}[{at[0]}] should equal {other}, "
                f"but the entries are {flat[here]:.6g} and {flat[there]:.6g}"
            )
