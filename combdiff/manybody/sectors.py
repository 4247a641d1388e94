"""Excited, ionised and attached states, from the Jacobian of the amplitude equations or from [H̄, R]."""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.equations import Equation, function_of
from combdiff.manybody.expansions import Expansion, Variation
from combdiff.manybody.levels import ByLevel, as_levels, check_level
from combdiff.manybody.operators import Operator, commutator
from combdiff.manybody.spaces import Shape, block_of, reaches_right

# How many electrons each named sector adds.
_ADDED = {"ee": 0, "ip": -1, "ea": 1, "dip": -2, "dea": 2}


class Sector(NamedTuple):
    """How many electrons R adds, and its levels. Level 1 is the sector's first block."""

    added: int
    levels: tuple[int, ...]

    @classmethod
    def parsed(cls, name: str, levels: int | Iterable[int] | None, rank: int) -> "Sector":
        """The sector of a name such as "ip", which goes up to the theory's `rank`, or a block such as "3h2p"."""
        word = name.lower() if isinstance(name, str) else ""
        counts = {letter: int(n) for n, letter in re.findall("([0-9]{1,2})([hp])", word)}
        holes, particles = counts.get("h", 0), counts.get("p", 0)
        if word in _ADDED:
            return cls(_ADDED[word], as_levels(rank if levels is None else levels))
        if not holes + particles or word != "".join(f"{n}{letter}" for letter, n in counts.items()):
            raise CombdiffError(
                f'the sector is one of {", ".join(_ADDED)}, or its highest block as in "3h2p", not {name!r}'
            )
        highest = min(holes, particles) + (holes != particles)
        return cls(particles - holes, as_levels(highest if levels is None else levels))

    def particles_and_holes(self, level: int) -> tuple[int, int]:
        pairs = level - bool(self.added)
        return pairs + max(self.added, 0), pairs + max(-self.added, 0)


class EquationOfMotion:
    """The eigenvalue problem σ = ω R, where σ is the change in ⟨μ|H̄|0⟩ as T moves along R.

    Ionisation is excitation into an orbital on which H does not act, and attachment is excitation out of one.
    `strings` has the block of R at each level. `hbar` becomes this sector's own, since R joins its algebra.
    """

    def __init__(self, hbar: Operator, sector: Sector) -> None:
        self.levels, self._hbar, self._algebra, self._sector = sector.levels, hbar, hbar.algebra, sector
        ranks = {n: sector.particles_and_holes(n) for n in self.levels}
        self.strings = {n: "v" * particles + "|" + "o" * holes for n, (particles, holes) in ranks.items()}
        sigma = self._applied_to([self._algebra.operator(f"r{n}", self.strings[n]) for n in self.levels])
        self.equations: Mapping[int, Equation] = ByLevel(
            self.levels, lambda n: sigma.block(self.strings[n], f"sigma{n}")
        )

    def _applied_to(self, excitations: list[Operator]) -> Operator:
        tensors = self._algebra._tensors
        if abs(self._sector.added) > 1:
            raise CombdiffError(
                'a Theory has the sectors "ee", "ip" and "ea"; adding or removing more needs `coupled_cluster`'
            )
        if missing := [n for n in self.levels if f"t{n}" not in tensors]:
            raise CombdiffError(
                f"the EOM of a Theory differentiates its equations in T, which has no level {missing[0]}; "
                "add that level to the theory, or leave it out of `levels`"
            )
        terms = (term for n in self.levels for term in self._hbar.block("v" * n + "o" * n).terms)
        if any(x.vertex.is_adjoint and x.vertex.symbol[0] == "t" for term in terms for x in term.factors):
            raise CombdiffError("there is no EOM for a Theory whose equations have the adjoint of T")
        return Operator(self._algebra, self._varied({n: tensors[f"r{n}"] for n in self.levels}))

    def _varied(self, directions: Mapping[int, Vertex]) -> Expansion:
        return Variation(
            self._hbar._expansion, {self._algebra._tensors[f"t{n}"]: x for n, x in directions.items()}
        )

    def diagram_counts(self) -> list[int]:
        """The number of terms in the σ equation of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def sigma(self) -> Function:
        """The matrix times a vector, as a tuple by level. The vector r1, r2, ... is its last parameters."""
        tensors = (vertex for vertex in self._algebra._tensors.values() if vertex.symbol != "chi")
        return function_of("sigma", list(self.equations.values()), tensors)

    def block(self, row: int, column: int, *, expanded: bool = False) -> Equation:
        """One block of the matrix, in terms of the `intermediates`, or `expanded` in f, v and t."""
        for level in (row, column):
            check_level(level, self.levels)
        return self._block(row, column, expanded)

    def _block(self, row: int, column: int, expanded: bool) -> Equation:
        return self._algebra._between(
            self.strings[row], self.strings[column], "H", lambda ket: self._varied({column: ket})
        )

    @cached_property
    def intermediates(self) -> dict[str, Equation]:
        """The blocks of H̄ that the matrix is made of. It is empty unless the theory is coupled cluster."""
        return {}

    def __repr__(self) -> str:
        return f"<combdiff.manybody.EquationOfMotion for {', '.join(self.strings.values())}>"


class ClusterMotion(EquationOfMotion):
    """The EOM of coupled cluster: σ is [H̄, R]|0⟩, for any sector, and for levels that T lacks too."""

    def _applied_to(self, excitations: list[Operator]) -> Operator:
        return commutator(self._hbar, sum(excitations[1:], excitations[0]))

    @cached_property
    def _connected(self) -> Operator:
        """The part of H̄ that can contract with R. The commutator cancels the rest."""
        spaces = self._algebra.spaces

        def contracts(shape: Shape) -> bool:
            return any(count and reaches_right(kind, spaces) for kind, count in enumerate(shape))

        return self._hbar._where(contracts)

    @cached_property
    def _many_body(self) -> Operator:
        algebra, shapes = self._algebra, self._connected._expansion.shapes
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
