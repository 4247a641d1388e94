"""Theories that can be solved, and coupled cluster among them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from typing import Any

from combdiff.errors import CombdiffError
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.operators import bch
from combdiff.manybody.projections import ProjectedEquations
from combdiff.manybody.sectors import ClusterMotion
from combdiff.manybody.states import State


class Theory(ProjectedEquations):
    """A method that solves ⟨μ|H̄|0⟩ = 0 for the amplitudes at `levels`, and has the energy ⟨0|H̄|0⟩.

    `transform(F, V, T)` makes H̄ of the normal-ordered Fock and two-electron operators, and of a mapping
    from each level to its excitation operator.
    """

    def solve(
        self,
        reference: Any,
        *,
        frozen: int | Iterable[int] = 0,
        guess: Mapping[str, Any] | None = None,
        tolerance: float = 1e-9,
        max_iterations: int = 200,
    ) -> State:
        """Finds the amplitudes for a PySCF mean field, a `Hamiltonian`, or the path of an FCIDUMP file.

        `frozen` is a number of lowest orbitals, or a list of orbitals, that stay uncorrelated. `guess` has
        amplitudes to start from, such as another state's.
        """
        if isinstance(reference, str | PathLike):
            reference = Hamiltonian.from_fcidump(reference)
        hamiltonian = reference if isinstance(reference, Hamiltonian) else Hamiltonian.from_pyscf(reference)
        if hamiltonian is not reference and not reference.converged:
            raise CombdiffError(
                f"the {type(reference).__name__} reference has not converged; run it until `converged` is true, "
                "or pass `Hamiltonian.from_pyscf(reference)` to use its orbitals as they are"
            )
        return State(self, hamiltonian.freeze(frozen), tolerance, max_iterations, guess)

    def _variant(self, highest: int, is_complex: bool) -> Theory:
        return self if is_complex == self.algebra.complex else self._twin

    @cached_property
    def _twin(self) -> Theory:
        return Theory(self._transform, self.levels, complex=not self.algebra.complex)

    def __repr__(self) -> str:
        return f"<combdiff.manybody.Theory with the levels {list(self.levels)}>"


def coupled_cluster(levels: int | Iterable[int], *, complex: bool = False) -> Theory:
    """Coupled cluster up to a rank (2 is CCSD), or with the levels of a list ([2] is CCD)."""
    return CoupledCluster(levels, complex)


class CoupledCluster(Theory):
    """The theory of H̄ = exp(-T) (F + V) exp(T)."""

    _motion = ClusterMotion

    def __init__(self, levels: int | Iterable[int], is_complex: bool) -> None:
        super().__init__(lambda f, v, t: bch(f + v, sum(t.values(), 0 * f)), levels, complex=is_complex)
        self._variants = {(self.levels, is_complex): self}

    def _variant(self, highest: int, is_complex: bool) -> Theory:
        # Amplitudes without a determinant are zero, so their levels need not be derived.
        key = tuple(n for n in self.levels if n <= highest) or self.levels[:1], is_complex
        if key not in self._variants:
            self._variants[key] = CoupledCluster(*key)
        return self._variants[key]
