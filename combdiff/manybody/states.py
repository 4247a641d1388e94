"""Solving a theory for a Hamiltonian, and the properties of the solution."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from math import factorial
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.operators import whole_number
from combdiff.manybody.packing import Excitations
from combdiff.manybody.solvers import DEGENERATE, ConvergenceError, diis, lowest_eigenvalues

if TYPE_CHECKING:
    from combdiff.manybody.theories import Theory

_LEAST_GAP = 0.05
# With a larger residual, Davidson's method cannot tell levels apart.
_LOOSEST_ROOT = 1e-4


def solve(
    theory: Theory, reference: Any, frozen: int | Iterable[int], tolerance: float, max_iterations: int
) -> State:
    if not isinstance(tolerance, Real) or not tolerance > 0:
        raise CombdiffError(f"`tolerance` must be a positive number, not {tolerance!r}")
    max_iterations = whole_number("`max_iterations`", max_iterations, 1)
    if isinstance(reference, str | PathLike):
        reference = Hamiltonian.from_fcidump(reference)
    hamiltonian = reference if isinstance(reference, Hamiltonian) else Hamiltonian.from_pyscf(reference)
    if hamiltonian is not reference and not reference.converged:
        raise CombdiffError(
            f"the {type(reference).__name__} reference has not converged; run it until `converged` is true, "
            "or pass `Hamiltonian.from_pyscf(reference)` to use its orbitals as they are"
        )
    return State(theory, hamiltonian.freeze(frozen), tolerance, max_iterations)


class State:
    """A solved theory. `tensors`, `amplitudes` and `multipliers` are arguments for the Functions of `theory`."""

    def __init__(
        self, theory: Theory, hamiltonian: Hamiltonian, tolerance: float, max_iterations: int
    ) -> None:
        self.hamiltonian, self.tensors = hamiltonian, hamiltonian.tensors
        self._asked, self._tolerance, self._max_iterations = theory, tolerance, max_iterations
        highest = min(hamiltonian.occupied, hamiltonian.virtual)
        self.theory = theory._variant(highest, np.iscomplexobj(hamiltonian.fock))
        self.excitations = Excitations(
            hamiltonian.fock, hamiltonian.occupied, [(n, n) for n in self.theory.levels]
        )
        equations = self.theory.amplitude_equations.options(checks="none").bind(**self.tensors)
        start = np.zeros(self.excitations.size, hamiltonian.fock.dtype)
        self.amplitudes = self._solved("t", "the amplitude equations", lambda t: equations(*t), start)
        energy = self.theory.residuals[0].options(checks="none")(**self.tensors, **self.amplitudes)
        self.correlation_energy: float = _real(energy, "the correlation energy").item()
        self.energy = hamiltonian.reference_energy + self.correlation_energy
        if self.correlation_energy > DEGENERATE:
            message = (
                "the correlation energy is positive, so this solution is not the ground state; "
                "if that is the one you want, start from Hartree-Fock orbitals"
            )
            warnings.warn(message, CombdiffWarning, stacklevel=4)

    def _solved(
        self, stem: str, task: str, residuals: Callable[[list[Any]], Any], start: Any
    ) -> dict[str, Any]:
        space, transposed = self.excitations, stem == "l"
        gaps = np.where(abs(space.gaps) < _LEAST_GAP, _LEAST_GAP, space.gaps)

        def named(vector: Any) -> dict[str, Any]:
            return {f"{stem}{n}": x for n, x in zip(self.theory.levels, space.unpack(vector, transposed))}

        def residual(vector: Any) -> Any:
            # The Λ equations come as a gradient, which is the conjugate of the derivative.
            value = space.pack(residuals(space.unpack(vector, transposed)))
            return value.conj() if transposed else value

        try:
            return named(
                diis(residual, lambda r: r / gaps, start, task, self._tolerance, self._max_iterations)
            )
        except ConvergenceError as error:
            raise ConvergenceError(error.message, named(error.last)) from None

    @cached_property
    def multipliers(self) -> dict[str, Any]:
        """The solution of the Λ equations."""
        levels = self.theory.levels
        gradient = self.theory.lambda_equations.options(checks="none").bind(**self.tensors, **self.amplitudes)

        def residuals(multipliers: list[Any]) -> list[Any]:
            # The gradient is shared among an element's (n!)² copies.
            parts = gradient(*multipliers) if len(levels) > 1 else [gradient(*multipliers)]
            return [factorial(n) ** 2 * part for n, part in zip(levels, parts)]

        start = self.excitations.pack(list(self.amplitudes.values())).conj()
        return self._solved("l", "the Λ equations", residuals, start)

    def _derivatives(self, stem: str) -> dict[str, Any]:
        """Of the Lagrangian, in each block of f or of v."""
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
        strings = self._asked.eom(sector, levels).strings
        ranks = {n: (string.count("v"), string.count("o")) for n, string in strings.items()}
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
            min(100 * self._tolerance, _LOOSEST_ROOT),
            self._max_iterations,
        )
        return _real(values, "an EOM root")

    def __repr__(self) -> str:
        return f"<combdiff.manybody.State with the correlation energy {self.correlation_energy:.10f}>"


def _real(values: Any, what: str) -> Any:
    """A truncated similarity transformation need not keep energies real."""
    if (largest := np.abs(np.imag(values)).max(initial=0)) > DEGENERATE:
        message = f"{what} has an imaginary part of {largest:.1e}, which is left out"
        warnings.warn(message, CombdiffWarning, stacklevel=3)
    return np.real(values)
