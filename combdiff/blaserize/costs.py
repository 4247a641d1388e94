"""Estimates, in multiply-adds, of what it costs to evaluate a monomial for given sizes."""

from collections.abc import Collection, Iterable
from math import prod

from combdiff.blaserize.paths import best_path
from combdiff.blaserize.target import Target
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import Factor, Monomial

# To write an element of a new array takes as long as this many multiply-adds inside BLAS...
WRITE = 8
# ... and to call any kernel at all, this many.
CALL = 2000


class Costs:
    """The cost model for one target."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def size(self, indices: Iterable[Index]) -> int:
        return prod(self.target.sizes[index.domain] for index in indices)

    def is_fixed(self, factors: Iterable[Factor]) -> bool:
        """Tells whether factors depend on bound arguments alone, and so cost nothing in a call."""
        return all(v.name in self.target.bound for factor in factors for v in factor.tensor.free_variables)

    def addition(self, indices: Iterable[Index]) -> int:
        return CALL + WRITE * self.size(indices)

    def product(self, operands: list[list[Index]], kept: Collection[Index]) -> int:
        if not operands:
            return 0
        sizes = {index: self.target.sizes[index.domain] for indices in operands for index in indices}
        path = best_path(operands, kept, sizes)
        return path.cost + WRITE * path.written + CALL * len(path.pairs)

    def monomial(self, monomial: Monomial) -> int:
        if self.is_fixed(monomial.factors):
            return 0
        return self.product([factor.indices() for factor in monomial.factors], monomial.free_indices())
