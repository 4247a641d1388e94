"""Excited, ionised and attached states, from the Jacobian of a theory's amplitude equations."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.equations import Equation
from combdiff.manybody.expansions import Expansion, Variation
from combdiff.manybody.levels import ByLevel, check_level
from combdiff.manybody.operators import Operator

if TYPE_CHECKING:
    from combdiff.manybody.theories import Theory

# How many more particles, and how many more holes, than pairs an EOM operator makes.
SECTORS = {"ee": (0, 0), "ip": (0, 1), "ea": (1, 0), "dip": (0, 2), "dea": (2, 0)}


class EquationOfMotion:
    """The eigenvalue problem σ = ω R, where σ is the change in ⟨μ|H̄|0⟩ as T moves along R.

    Ionisation is excitation into an orbital on which H does not act, and attachment is excitation out of one.
    `strings` has the block of R at each level. `theory` becomes this sector's own, since R joins its algebra.
    """

    def __init__(self, theory: Theory, sector: str, levels: tuple[int, ...]) -> None:
        self.levels, self._theory, self._sector = levels, theory, sector
        particles, holes = SECTORS[sector]
        pairs = {n: n - (sector != "ee") for n in levels}
        self.strings = {n: "v" * (pairs[n] + particles) + "|" + "o" * (pairs[n] + holes) for n in levels}
        sigma = self._applied_to([theory.algebra.operator(f"r{n}", self.strings[n]) for n in levels])
        self.equations: Mapping[int, Equation] = ByLevel(
            levels, lambda n: sigma.block(self.strings[n], f"sigma{n}")
        )

    def _applied_to(self, excitations: list[Operator]) -> Operator:
        theory = self._theory
        if max(SECTORS[self._sector]) > 1:
            raise CombdiffError(
                f'a Theory has the sectors "ee", "ip" and "ea"; "{self._sector}" needs `coupled_cluster`'
            )
        if missing := [n for n in self.levels if n not in theory.levels]:
            raise CombdiffError(
                f"the EOM of a Theory differentiates its equations in T, which has no level {missing[0]}; "
                "add that level to the theory, or leave it out of `levels`"
            )
        terms = (term for n in self.levels for term in theory.equations[n].terms)
        if any(x.vertex.is_adjoint and x.vertex.symbol[0] == "t" for term in terms for x in term.factors):
            raise CombdiffError("there is no EOM for a Theory whose equations have the adjoint of T")
        tensors = theory.algebra._tensors
        return Operator(theory.algebra, self._varied({n: tensors[f"r{n}"] for n in self.levels}))

    def _varied(self, directions: Mapping[int, Vertex]) -> Expansion:
        tensors = self._theory.algebra._tensors
        return Variation(self._theory.hbar._expansion, {tensors[f"t{n}"]: x for n, x in directions.items()})

    def diagram_counts(self) -> list[int]:
        """The number of terms in the σ equation of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def sigma(self) -> Function:
        """The matrix times a vector, as a tuple by level. The vector r1, r2, ... is its last parameters."""
        return self._theory._function("sigma", list(self.equations.values()), *(f"r{n}" for n in self.levels))

    def block(self, row: int, column: int, *, expanded: bool = False) -> Equation:
        """One block of the matrix, in terms of the `intermediates`, or `expanded` in f, v and t."""
        for level in (row, column):
            check_level(level, self.levels)
        return self._block(row, column, expanded)

    def _block(self, row: int, column: int, expanded: bool) -> Equation:
        return self._theory.algebra._between(
            self.strings[row], self.strings[column], "H", lambda ket: self._varied({column: ket})
        )

    @cached_property
    def intermediates(self) -> dict[str, Equation]:
        """None, since a Jacobian is made of the blocks of H̄ only for coupled cluster."""
        return {}

    def __repr__(self) -> str:
        return f"<combdiff.manybody.EquationOfMotion for {', '.join(self.strings.values())}>"
