"""The response of a Hartree-Fock or Kohn-Sham determinant to a uniform field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from combdiff.iterative.linear import solve_shifted
from combdiff.response.evaluation import ByComponent
from combdiff.response.evaluator import Numbers
from combdiff.response.fields import PROBE, FieldEvaluator
from combdiff.response.functionals import FunctionalOnGrid
from combdiff.response.symbols import Perturbation, Perturbations, Symbol, in_order
from combdiff.response.theories import hartree_fock, kohn_sham


@dataclass(frozen=True)
class ClosedShell:
    """A determinant with `occupancy` electrons in each of the first `occupied` orbitals, and its integrals.

    The theory sees one spin: D is the projector on those orbitals, and energies are divided by
    `occupancy`. A field F adds F·`dipoles` to the Hamiltonian, and -F·`nuclear_dipole` to the energy.
    """

    hamiltonian: Numbers
    overlap: Numbers
    dipoles: Numbers
    nuclear_dipole: Numbers
    nuclear_energy: float
    two_electron: Callable[[Numbers], Numbers]
    orbitals: Numbers
    occupied: int
    occupancy: int
    grid: FunctionalOnGrid | None = None

    @property
    def density(self) -> Numbers:
        filled = self.orbitals[:, : self.occupied]
        projector: Numbers = filled @ filled.conj().T
        return projector


def coulomb_and_exchange(repulsion: Numbers, matrices: Numbers, occupancy: int) -> Numbers:
    """G(X) from (pq|rs), for one matrix or a stack."""
    coulomb, exchange = (np.tensordot(matrices, repulsion, ((-2, -1), axes)) for axes in ((3, 2), (1, 2)))
    return np.asarray(occupancy * coulomb - exchange)


class MeanFieldResponse(FieldEvaluator):
    def __init__(self, determinant: ClosedShell, frequencies: Sequence[complex]) -> None:
        super().__init__(frequencies)
        self.determinant = determinant
        self.theory = (kohn_sham if determinant.grid else hartree_fock)(self.fields)
        self.solved: dict[Perturbations, Numbers] = {}

    def polarizability(self, frequencies: Sequence[complex], k: int | None) -> Numbers:
        axes = [self.at_frequency[frequency] for frequency in frequencies]
        choices = [
            (axes[n], axes[:n] + axes[n + 1 :], rule)
            for n in range(len(axes))
            for rule in (range((len(axes) + 1) // 2) if k is None else [k])
        ]
        first, others, rule = (
            min(choices, key=lambda choice: self._cost(*choice)) if k is None else choices[0]
        )
        function = self.theory.response_function(first, *others, k=rule)
        return np.asarray(-self.determinant.occupancy * self.evaluation(function, axes))

    def _cost(self, first: Perturbation, others: list[Perturbation], k: int) -> tuple[int, int]:
        """The number of equations to solve under a (k, n) rule, and then the highest order among them."""
        n = len(others) - k
        needed = {in_order(part) for order in range(1, n + 1) for part in combinations(others, order)}
        needed |= {in_order((first, *part)) for order in range(k) for part in combinations(others, order)}
        pairs = {frozenset([part, in_order(self.opposites(part))]) for part in needed}
        return sum(len(self.determinant.dipoles) ** len(min(pair, key=len)) for pair in pairs), n

    def value(self, symbol: Symbol) -> Numbers:
        system, perturbations = self.determinant, symbol.perturbations
        if symbol.name == "h":
            return system.dipoles if perturbations else system.hamiltonian
        if symbol.name == "h_nuc":
            nuclear = -system.nuclear_dipole if perturbations else system.nuclear_energy
            return np.asarray(nuclear / system.occupancy)
        if symbol.name == "S":
            return system.overlap
        if symbol.name == "w":
            return self._grid.weights
        if not perturbations:
            return system.density
        if PROBE in perturbations:
            return self.trial
        opposite = self.opposites(perturbations)
        if (mirrored := self.solved.get(in_order(opposite))) is not None:
            return ByComponent(in_order(opposite), mirrored).reordered(opposite).array.conj().mT
        self.solved[perturbations] = density = self._solve(perturbations)
        return density

    def _solve(self, perturbations: Perturbations) -> Numbers:
        system, theory = self.determinant, self.theory
        orbitals = system.orbitals
        shape = (len(system.dipoles),) * len(perturbations) + system.overlap.shape
        particular, right = (
            np.broadcast_to(self.evaluation(part(*perturbations)), shape)
            for part in (theory.particular_solution, theory.right_hand_side)
        )
        frequency, linear_part = self.evaluation.frequency(perturbations), theory.linear_part(PROBE)
        filled = (np.arange(orbitals.shape[1]) < system.occupied).astype(int)
        # 1 for an excitation and -1 for its reverse. With these signs the equations are Hermitian.
        direction = filled - filled[:, None]
        mixed, signs = direction != 0, direction[direction != 0]

        def to_matrices(rows: Numbers) -> Numbers:
            blocks = np.zeros((len(rows), *mixed.shape), rows.dtype)
            blocks[:, mixed] = rows
            matrices: Numbers = orbitals @ blocks @ orbitals.conj().T
            return matrices

        def to_rows(matrices: Numbers) -> Numbers:
            rows: Numbers = signs * (orbitals.conj().T @ matrices @ orbitals)[:, mixed]
            return rows

        energies = np.diag(orbitals.conj().T @ self.evaluation(theory.fock) @ orbitals).real
        rest = solve_shifted(
            lambda rows: to_rows(self.applied(linear_part, frequency, to_matrices(rows))),
            signs * (energies[:, None] - energies)[mixed],
            signs * frequency,
            to_rows(right.reshape(-1, *shape[-2:])),
            self.described("density", perturbations),
        )
        density: Numbers = particular + to_matrices(rest).reshape(shape)
        return density

    def two_electron(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        return self.determinant.two_electron(matrices)

    @property
    def _grid(self) -> FunctionalOnGrid:
        assert self.determinant.grid is not None
        return self.determinant.grid

    def to_grid(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        functions = self._grid.functions
        return np.array([np.einsum("gi,gi->g", functions @ matrix, functions) for matrix in matrices])[
            ..., None
        ]

    def from_grid(self, symbol: Symbol, potentials: Numbers) -> Numbers:
        functions = self._grid.functions
        return np.array([functions.T @ (potential * functions) for potential in potentials])

    def functional(self, name: str, order: int, density: Numbers) -> Numbers:
        occupancy = self.determinant.occupancy
        values = float(occupancy) ** (order - 1) * self._grid.derivative(
            order, occupancy * density[:, 0].real
        )
        return values.reshape(-1, *[1] * order)
