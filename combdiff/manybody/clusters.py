"""Coupled cluster, and its equation-of-motion theories."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody.equations import Equation
from combdiff.manybody.operators import Operator, bch, commutator
from combdiff.manybody.spaces import Shape, block_of, reaches_right
from combdiff.manybody.theories import ByLevel, Theory, as_levels

# How many more particles, and how many more holes, than pairs an EOM operator makes.
_SECTORS = {"ee": (0, 0), "ip": (0, 1), "ea": (1, 0), "dip": (0, 2), "dea": (2, 0)}


def coupled_cluster(levels: int | Iterable[int], *, complex: bool = False) -> Theory:
    """Coupled cluster up to a rank (2 is CCSD), or with the levels of a list ([2] is CCD)."""
    return CoupledCluster(levels, complex)


class CoupledCluster(Theory):
    def __init__(self, levels: int | Iterable[int], is_complex: bool) -> None:
        super().__init__(lambda f, v, t: bch(f + v, sum(t.values(), 0 * f)), levels, complex=is_complex)
        self._variants = {(self.levels, is_complex): self}
        self._sectors: dict[tuple[str, tuple[int, ...]], EquationOfMotion] = {}

    def eom(self, sector: str, levels: int | Iterable[int] | None = None) -> EquationOfMotion:
        """The equations for "ee", "ip", "ea", "dip" or "dea" states. Level 1 is the sector's first block."""
        if not isinstance(sector, str) or sector.lower() not in _SECTORS:
            raise CombdiffError(f"the sector is one of {', '.join(_SECTORS)}, not {sector!r}")
        key = sector.lower(), as_levels(self.levels[-1] if levels is None else levels)
        if key not in self._sectors:
            self._sectors[key] = EquationOfMotion(self, *key)
        return self._sectors[key]

    def _variant(self, highest: int, is_complex: bool) -> Theory:
        """Amplitudes without a determinant are zero, so their levels need not be derived."""
        key = tuple(n for n in self.levels if n <= highest) or self.levels[:1], is_complex
        if key not in self._variants:
            self._variants[key] = CoupledCluster(*key)
        return self._variants[key]


class EquationOfMotion:
    """The eigenvalue problem [H̄, R]|0⟩ = ω R|0⟩. `strings` has the block of R at each level."""

    def __init__(self, theory: Theory, sector: str, levels: tuple[int, ...]) -> None:
        self.levels = levels
        particles, holes = _SECTORS[sector]
        pairs = {n: n - (sector != "ee") for n in levels}
        self.strings = {n: "v" * (pairs[n] + particles) + "|" + "o" * (pairs[n] + holes) for n in levels}
        # Each sector names its amplitudes r1, r2, ..., so each has an algebra of its own.
        self._own = own = CoupledCluster(theory.levels, theory.algebra.complex)
        excitation = sum((own.algebra.operator(f"r{n}", self.strings[n]) for n in levels), 0 * own.hbar)
        sigma = commutator(own.hbar, excitation)
        self.equations: Mapping[int, Equation] = ByLevel(
            levels, lambda n: sigma.block(self.strings[n], f"sigma{n}")
        )

    def diagram_counts(self) -> list[int]:
        """The number of terms in the σ equation of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def sigma(self) -> Function:
        """The matrix times a vector, as a tuple by level. The vector r1, r2, ... is its last parameters."""
        return self._own._function("sigma", list(self.equations.values()), *(f"r{n}" for n in self.levels))

    @cached_property
    def _connected(self) -> Operator:
        """The part of H̄ that can contract with R. The commutator cancels the rest."""
        spaces = self._own.algebra.spaces

        def contracts(shape: Shape) -> bool:
            return any(count and reaches_right(kind, spaces) for kind, count in enumerate(shape))

        return self._own.hbar._where(contracts)

    @cached_property
    def _many_body(self) -> Operator:
        algebra, shapes = self._own.algebra, self._connected._expansion.shapes
        return algebra.operator("chi", *(block_of(shape).spelled(algebra.spaces) for shape in sorted(shapes)))

    def block(self, row: int, column: int, *, expanded: bool = False) -> Equation:
        """One block of the matrix, in terms of the `intermediates`, or `expanded` in f, v and t."""
        for level in (row, column):
            if level not in self.levels:
                raise CombdiffError(f"there is no level {level!r}; the levels are {list(self.levels)}")
        operator = self._connected if expanded else self._many_body
        return operator.matrix_element(self.strings[row], self.strings[column], "H")

    @cached_property
    def intermediates(self) -> dict[str, Equation]:
        """The many-body blocks of H̄ that the matrix is made of, by their names, such as `chi_ovov`."""
        blocks = (self.block(row, column) for row in self.levels for column in self.levels)
        used = {factor.vertex for block in blocks for term in block.terms for factor in term.factors}
        ordered = sorted(used, key=lambda vertex: (sum(vertex.shape), vertex.name))
        return {x.name: self._connected._equation(x.name, x.block, [x.block], "chi") for x in ordered}

    def __repr__(self) -> str:
        return f"<combdiff.manybody.EquationOfMotion for {', '.join(self.strings.values())}>"
