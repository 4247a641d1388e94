"""The protocol through which a host program supplies its own numbers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

from combdiff.errors import CombdiffError
from combdiff.response.symbols import Symbol

Numbers: TypeAlias = NDArray[Any]


class Evaluator:
    """Supplies numbers for symbols. Subclass it, and override the methods that your expressions need.

    Everything is at zero perturbation strength. Each result starts with one axis for each of the
    symbol's perturbations, which runs over all its components; "..." below stands for these axes.
    """

    def value(self, symbol: Symbol) -> Numbers:
        """A scalar (...), a vector (..., size), a matrix (..., n, n) or grid weights (..., points)."""
        raise self._lacks("value")

    def two_electron(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        """G(X) for a stack (m, n, n) of matrices that need not be Hermitian, as (..., m, n, n)."""
        raise self._lacks("two_electron")

    def overlap(self, bra: Symbol, ket: Symbol) -> Numbers:
        """The overlap of differentiated basis functions, as (bra's ..., ket's ..., n, n)."""
        raise self._lacks("overlap")

    def to_grid(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        """tr(Ω X) for a stack of matrices, as (..., m, points, v). A local functional has v = 1 variable."""
        raise self._lacks("to_grid")

    def from_grid(self, symbol: Symbol, potentials: Numbers) -> Numbers:
        """Ω summed over points and variables with each of a stack (m, points, v), as (..., m, n, n)."""
        raise self._lacks("from_grid")

    def functional(self, name: str, order: int, density: Numbers) -> Numbers:
        """A derivative of the energy density at a density (points, v), as (points, v, ..., v)."""
        raise self._lacks("functional")

    def potential(self, name: str, density: Numbers, changes: Sequence[Numbers]) -> Numbers | None:
        """The energy density's gradient, differentiated along one member of each stack (m, points, v).

        The result is (m₁, m₂, ..., points, v). Define it to spare `functional` its derivatives from the third on,
        which have vⁿ elements at each point.
        """
        return None

    def project(
        self, operator: Symbol, amplitudes: Numbers | None, commutators: Sequence[Numbers]
    ) -> Numbers:
        """⟨0|A|0⟩ followed by each ⟨μ|A|0⟩, as (..., 1 + size), for A = exp(-T) [X₁, [X₂, ... H]] exp(T).

        T and the X are given by their amplitudes. None stands for T = 0.
        """
        raise self._lacks("project")

    def project_excitations(
        self, operator: Symbol, amplitudes: Numbers | None, commutators: Sequence[Numbers], bra: Numbers
    ) -> Numbers:
        """`project` with each excitation τ as one more X, summed with a bra (1 + size), as (..., size)."""
        raise self._lacks("project_excitations")

    def _lacks(self, method: str) -> CombdiffError:
        return CombdiffError(
            f"this expression needs `{method}`, which `{type(self).__name__}` does not define"
        )
