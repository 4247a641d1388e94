"""Checks and restores the symmetry of arrays that NumPy cannot read cheaply."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from combdiff.calculus.operators import projected
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.runtime.coordinates import image
from combdiff.runtime.library_runner import LibraryRunner
from combdiff.runtime.runner import Options
from combdiff.runtime.symmetries import SAMPLE


@lru_cache(maxsize=256)
def projection(declared: t.TensorType) -> LibraryRunner:
    """Returns the function that takes any tensor to the nearest one of this type."""
    plain = t.Variable("x", t.TensorType(declared.domains, declared.is_complex))
    return LibraryRunner(Definition("projection", (plain,), projected(plain, declared)), {}, Options())


@lru_cache(maxsize=256)
def _places(declared: t.TensorType, shape: tuple[int, ...], in_full: bool) -> list[tuple[Any, ...]]:
    """Returns where the sample lies, and then its image under each generator."""
    own: tuple[Any, ...] = np.indices(shape, sparse=True)
    if not in_full and np.prod(shape) > SAMPLE:
        drawn = np.random.default_rng(0).random((len(shape), SAMPLE))
        # Hermitian and antisymmetric tensors constrain their diagonal, which a sample would miss.
        drawn[:, :4] = drawn[0, :4]
        own = tuple((row * size).astype(np.intp) for row, size in zip(drawn, shape))
    return [own, *(image(move, declared, shape, own) for move in declared.symmetry.generators)]


def asymmetries(declared: t.TensorType, array: Any, in_full: bool) -> Iterator[tuple[Any, Any]]:
    """Yields, for each generator, the largest violation in a sample and the largest entry."""
    if 0 in array.shape:
        return
    own, *others = (array[places] for places in _places(declared, tuple(array.shape), in_full))
    largest = abs(own).max()
    for move, other in zip(declared.symmetry.generators, others):
        yield abs(own - move.sign * (other.conj() if move.conj else other)).max(), largest
