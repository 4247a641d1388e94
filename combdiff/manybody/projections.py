"""The equations of a theory that projects a transformed Hamiltonian on excited determinants."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from inspect import signature
from typing import TypeAlias

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody.equations import Equation, function_of
from combdiff.manybody.formulas import BlockFormula
from combdiff.manybody.kernels import Derivation
from combdiff.manybody.levels import ByLevel, as_levels
from combdiff.manybody.operators import Algebra, Operator
from combdiff.manybody.sectors import EquationOfMotion, Sector
from combdiff.manybody.spaces import Space

Transform: TypeAlias = Callable[[Operator, Operator, Mapping[int, Operator]], Operator]


class ProjectedEquations:
    """The equations ⟨μ|H̄|0⟩ = 0 for the amplitudes at `levels`, and the energy ⟨0|H̄|0⟩."""

    _motion = EquationOfMotion

    def __init__(self, transform: Transform, levels: int | Iterable[int], *, complex: bool = False) -> None:
        try:
            signature(transform).bind("F", "V", "T")
        except (TypeError, ValueError):
            raise CombdiffError("the transform of a Theory is a function of F, V and T") from None
        self.levels, self._transform = as_levels(levels), transform
        self._sectors: dict[Sector, EquationOfMotion] = {}
        self._derivations: dict[Hashable, Derivation] = {}
        self.algebra = algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), complex=complex)
        fock, repulsion = algebra.operator("f", *algebra.blocks(1)), algebra.operator("v", *algebra.blocks(2))
        excitations = {n: algebra.operator(f"t{n}", "v" * n + "o" * n) for n in self.levels}
        self._tensors = list(algebra._tensors.values())
        self.hbar = transform(fock, repulsion, ByLevel(self.levels, excitations.__getitem__))
        if not isinstance(self.hbar, Operator) or self.hbar.algebra is not algebra:
            raise CombdiffError("the transform of a Theory must return an operator made of its arguments")
        if unknown := list(algebra._tensors)[len(self._tensors) :]:
            raise CombdiffError(
                f"a Theory has no values for `{unknown[0]}`; use the transform's arguments alone"
            )
        self.equations: Mapping[int, Equation] = ByLevel(
            (0, *self.levels), lambda n: self.hbar.block("v" * n + "o" * n, f"R{n}" if n else "E")
        )
        self.residuals: Mapping[int, Function] = ByLevel(
            (0, *self.levels), lambda n: self._function(self.equations[n].name, self.equations[n])
        )

    def _function(self, name: str, equations: Equation | Sequence[Equation], *more: str) -> Function:
        return function_of(name, equations, [*self._tensors, *(self.algebra._tensors[x] for x in more)])

    def diagram_counts(self) -> list[int]:
        """The number of terms in the energy, and in the residual of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def amplitude_equations(self) -> Function:
        """The residuals of all levels as one Function, which computes what they share once."""
        return self._function("amplitude_equations", [self.equations[n] for n in self.levels])

    @cached_property
    def lagrangian(self) -> Function:
        """⟨0|(1 + Λ) H̄|0⟩. The multipliers l1[i,a], l2[i,j,a,b], ... are its last parameters."""
        multipliers = sum(self.algebra.operator(f"l{n}", "o" * n + "v" * n) for n in self.levels)
        equation = (self.hbar + multipliers * self.hbar).expectation("L")
        return self._function("lagrangian", equation, *(f"l{n}" for n in self.levels))

    @property
    def lambda_equations(self) -> Function:
        """The gradient of the Lagrangian in the amplitudes, which vanishes at the right multipliers."""
        return self.lagrangian.grad(*(f"t{n}" for n in self.levels))

    def eom(self, sector: str, levels: int | Iterable[int] | None = None) -> EquationOfMotion:
        """The equations for "ee", "ip", "ea", "dip" or "dea" states, or for R up to a block such as "4h2p"."""
        key = Sector.parsed(sector, levels, self.levels[-1])
        if key not in self._sectors:
            # Each sector names its amplitudes r1, r2, ..., so each has an algebra of its own.
            own = ProjectedEquations(self._transform, self.levels, complex=self.algebra.complex)
            self._sectors[key] = self._motion(own.hbar, key)
        return self._sectors[key]

    def _derivation(
        self, key: Hashable, formulas: Callable[[], Sequence[BlockFormula]], fixed: str
    ) -> Derivation:
        """Some formulas on their way to kernels, which are kept for the next Hamiltonian."""
        if key not in self._derivations:
            self._derivations[key] = Derivation(formulas(), fixed, self.algebra.complex)
        return self._derivations[key]

    def _variant(self, highest: int, is_complex: bool) -> ProjectedEquations:
        """The same theory for integrals of this kind, with no determinant above the level `highest`."""
        raise NotImplementedError
