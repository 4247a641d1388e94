"""Coupled cluster, and its equation-of-motion theories."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from combdiff.manybody.equations import Equation
from combdiff.manybody.operators import Operator, bch, commutator
from combdiff.manybody.sectors import EquationOfMotion
from combdiff.manybody.spaces import Shape, block_of, reaches_right
from combdiff.manybody.theories import Theory


def coupled_cluster(levels: int | Iterable[int], *, complex: bool = False) -> Theory:
    """Coupled cluster up to a rank (2 is CCSD), or with the levels of a list ([2] is CCD)."""
    return CoupledCluster(levels, complex)


class ClusterMotion(EquationOfMotion):
    """Here σ is [H̄, R]|0⟩, which also holds for sectors and levels of R that T does not have."""

    def _applied_to(self, excitations: list[Operator]) -> Operator:
        return commutator(self._theory.hbar, sum(excitations[1:], excitations[0]))

    @cached_property
    def _connected(self) -> Operator:
        """The part of H̄ that can contract with R. The commutator cancels the rest."""
        spaces = self._theory.algebra.spaces

        def contracts(shape: Shape) -> bool:
            return any(count and reaches_right(kind, spaces) for kind, count in enumerate(shape))

        return self._theory.hbar._where(contracts)

    @cached_property
    def _many_body(self) -> Operator:
        algebra, shapes = self._theory.algebra, self._connected._expansion.shapes
        return algebra.operator("chi", *(block_of(shape).spelled(algebra.spaces) for shape in sorted(shapes)))

    def _block(self, row: int, column: int, expanded: bool) -> Equation:
        operator = self._connected if expanded else self._many_body
        return operator.matrix_element(self.strings[row], self.strings[column], "H")

    @cached_property
    def intermediates(self) -> dict[str, Equation]:
        """The many-body blocks of H̄ that the matrix is made of, by their names, such as `chi_ovov`."""
        blocks = (self.block(row, column) for row in self.levels for column in self.levels)
        used = {factor.vertex for block in blocks for term in block.terms for factor in term.factors}
        ordered = sorted(used, key=lambda vertex: (sum(vertex.shape), vertex.name))
        return {x.name: self._connected._equation(x.name, x.block, [x.block], "chi") for x in ordered}


class CoupledCluster(Theory):
    _motion = ClusterMotion

    def __init__(self, levels: int | Iterable[int], is_complex: bool) -> None:
        super().__init__(lambda f, v, t: bch(f + v, sum(t.values(), 0 * f)), levels, complex=is_complex)
        self._variants = {(self.levels, is_complex): self}

    def _variant(self, highest: int, is_complex: bool) -> Theory:
        """Amplitudes without a determinant are zero, so their levels need not be derived."""
        key = tuple(n for n in self.levels if n <= highest) or self.levels[:1], is_complex
        if key not in self._variants:
            self._variants[key] = CoupledCluster(*key)
        return self._variants[key]
