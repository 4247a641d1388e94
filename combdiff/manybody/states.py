"""Solving a theory for a Hamiltonian, and the properties of the solution."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from math import factorial
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning, whole_number
from combdiff.iterative.convergence import Stopping
from combdiff.iterative.davidson import DEGENERATE, lowest_eigenvalues
from combdiff.iterative.diis import amplitudes_by_diis, guessed
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.packing import Excitations
from combdiff.manybody.projections import ProjectedEquations
from combdiff.manybody.sectors import Sector

_LEAST_GAP = 0.05
# With a larger residual, Davidson's method cannot tell levels apart.
_LOOSEST_ROOT = 1e-4


class State:
    """A solved theory. `tensors`, `amplitudes` and `multipliers` are arguments for the Functions of `theory`."""

    def __init__(
        self,
        theory: ProjectedEquations,
        hamiltonian: Hamiltonian,
        tolerance: float,
        max_iterations: int,
        guess: Mapping[str, Any] | None = None,
    ) -> None:
        self._rank, self._stopping = theory.levels[-1], Stopping.checked(tolerance, max_iterations)
        self.hamiltonian, self.tensors = hamiltonian, hamiltonian.tensors
        highest = min(hamiltonian.occupied, hamiltonian.virtual)
        self.theory = theory._variant(highest, np.iscomplexobj(hamiltonian.fock))
        self.excitations = Excitations(
            hamiltonian.fock, hamiltonian.occupied, [(n, n) for n in self.theory.levels]
        )
        equations = self.theory.amplitude_equations.options(checks="none").bind(**self.tensors)
        zeros = self._named("t", np.zeros(self.excitations.size, hamiltonian.fock.dtype))
        start = self.excitations.pack(list(guessed(guess, zeros).values()))
        self.amplitudes = self._solved("t", "the amplitude equations", equations, start)
        energy = self.theory.residuals[0].options(checks="none")(**self.tensors, **self.amplitudes)
        self.correlation_energy: float = _real(energy, "the correlation energy").item()
        self.energy = hamiltonian.reference_energy + self.correlation_energy
        if self.correlation_energy > DEGENERATE:
            message = (
                "the correlation energy is positive, so this solution is not the ground state; "
                "if that is the one you want, start from Hartree-Fock orbitals"
            )
            warnings.warn(message, CombdiffWarning, stacklevel=3)

    def _named(self, stem: str, vector: Any) -> dict[str, Any]:
        return {
            f"{stem}{n}": x for n, x in zip(self.theory.levels, self.excitations.unpack(vector, stem == "l"))
        }

    def _solved(self, stem: str, task: str, residuals: Callable[..., Any], start: Any) -> dict[str, Any]:
        def residual(amplitudes: dict[str, Any]) -> Any:
            # The Λ equations come as a gradient, which is the conjugate of the derivative.
            value = self.excitations.pack(residuals(*amplitudes.values()))
            return value.conj() if stem == "l" else value

        gaps = np.where(abs(self.excitations.gaps) < _LEAST_GAP, _LEAST_GAP, self.excitations.gaps)
        return amplitudes_by_diis(residual, partial(self._named, stem), start, gaps, task, self._stopping)

    @cached_property
    def multipliers(self) -> dict[str, Any]:
        """The solution of the Λ equations."""
        levels = self.theory.levels
        gradient = self.theory.lambda_equations.options(checks="none").bind(**self.tensors, **self.amplitudes)

        def residuals(*multipliers: Any) -> list[Any]:
            # The gradient is shared among an element's (n!)² copies.
            parts = gradient(*multipliers) if len(levels) > 1 else [gradient(*multipliers)]
            return [factorial(n) ** 2 * part for n, part in zip(levels, parts)]

        start = self.excitations.pack(list(self.amplitudes.values())).conj()
        return self._solved("l", "the Λ equations", residuals, start)

    def _derivatives(self, stem: str) -> dict[str, Any]:
        """The derivatives of the Lagrangian in each block of f or of v."""
        names = [name for name in self.tensors if name.startswith(stem)]
        gradient = self.theory.lagrangian.grad(*names).options(checks="none")
        blocks = gradient(**self.tensors, **self.amplitudes, **self.multipliers)
        return {name[2:]: block.conj() for name, block in zip(names, blocks)}

    @cached_property
    def _correlation_density(self) -> Any:
        blocks = self._derivatives("f")
        return np.block([[blocks[p + q] for q in "ov"] for p in "ov"])

    @property
    def _reference_density(self) -> Any:
        return np.diag(np.repeat([1.0, 0.0], [self.hamiltonian.occupied, self.hamiltonian.virtual]))

    def density(self) -> Any:
        """⟨p† q⟩ over the correlated spin orbitals, without orbital relaxation. It is not Hermitian."""
        return self._reference_density + self._correlation_density

    def two_particle_density(self) -> Any:
        """⟨p† q† s r⟩ as [p,q,r,s], over the correlated spin orbitals."""
        reference, correlation = self._reference_density, self._correlation_density
        spans = {"o": slice(self.hamiltonian.occupied), "v": slice(self.hamiltonian.occupied, None)}
        total = np.einsum("pr,qs->pqrs", reference, reference / 2 + correlation)
        for block, derivative in self._derivatives("v").items():
            total[tuple(spans[space] for space in block)] += derivative
        total = total - total.swapaxes(0, 1)
        return total - total.swapaxes(2, 3)

    def dipole(self) -> Any:
        """The unrelaxed dipole moment, with the nuclei, in atomic units."""
        if self.hamiltonian.position is None:
            raise CombdiffError(
                "a dipole needs the PySCF reference of a molecule; contract `density()` instead"
            )
        electronic = np.tensordot(self.hamiltonian.position, self._correlation_density)
        return self.hamiltonian.reference_dipole - electronic.real

    def eom(self, sector: str, roots: int = 1, *, levels: int | Iterable[int] | None = None) -> Any:
        """The lowest distinct values of E(state) - E(ground state) in a sector, over all spins."""
        roots, hamiltonian = whole_number("`roots`", roots, 1), self.hamiltonian
        asked = Sector.parsed(sector, levels, self._rank)
        ranks = {n: asked.particles_and_holes(n) for n in asked.levels}
        ranks = {
            n: (p, h) for n, (p, h) in ranks.items() if p <= hamiltonian.virtual and h <= hamiltonian.occupied
        }
        if not ranks:
            return np.empty(0)
        space = Excitations(hamiltonian.fock, hamiltonian.occupied, list(ranks.values()))
        sigma = (
            self.theory.eom(sector, ranks)
            .sigma.options(checks="none")
            .bind(**self.tensors, **self.amplitudes)
        )
        values = lowest_eigenvalues(
            lambda vector: space.pack(sigma(*space.unpack(vector))),
            space.gaps,
            hamiltonian.fock.dtype,
            roots,
            f"the {sector.upper()}-EOM eigenproblem",
            self._stopping._replace(tolerance=min(100 * self._stopping.tolerance, _LOOSEST_ROOT)),
        )
        return _real(values, "an EOM root")

    def __repr__(self) -> str:
        return f"<combdiff.manybody.State with the correlation energy {self.correlation_energy:.10f}>"


def _real(values: Any, what: str) -> Any:
    """The real part, with a warning if a truncated similarity transformation left more."""
    if (largest := np.abs(np.imag(values)).max(initial=0)) > DEGENERATE:
        message = f"{what} has an imaginary part of {largest:.1e}, which is left out"
        warnings.warn(message, CombdiffWarning, stacklevel=3)
    return np.real(values)
