"""The response of a Hartree-Fock or Kohn-Sham determinant."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from combdiff.iterative.convergence import ConvergenceError
from combdiff.iterative.linear import solve_shifted

# Stored models look for their determinant's class in this module.
from combdiff.response.determinants import Determinant, Rotations
from combdiff.response.evaluation import ByComponent
from combdiff.response.evaluator import Numbers
from combdiff.response.expression import Expression
from combdiff.response.fields import PROBE, FieldEvaluator
from combdiff.response.quadrature import FunctionalOnGrid
from combdiff.response.symbols import Perturbation, Perturbations, Symbol, in_order
from combdiff.response.theories import hartree_fock, kohn_sham


class MeanFieldResponse(FieldEvaluator):
    """The evaluator for a determinant, which solves for each perturbed density when it is first asked for.

    A subclass supplies the integrals, and the number of `components`, for the static perturbations in `basis`.
    """

    def __init__(
        self, determinant: Determinant, frequencies: Sequence[complex], basis: Sequence[Perturbation] = ()
    ) -> None:
        super().__init__(frequencies)
        self.determinant = determinant
        self.theory = (kohn_sham if determinant.grid else hartree_fock)(self.fields, basis)
        self.opposite |= {p: p for p in basis}
        self.components = dict.fromkeys(self.fields, len(determinant.dipoles))
        self.solved: dict[Perturbations, Numbers] = {}

    @cached_property
    def rotations(self) -> Rotations:
        return Rotations(self.determinant, self.evaluation(self.theory.fock))

    @cached_property
    def _linear_part(self) -> Expression:
        return self.theory.linear_part(PROBE)

    def linear_part(self, frequency: complex, rows: Numbers) -> Numbers:
        """The left side of the response equations, for a stack of rotations."""
        densities = self.rotations.densities(rows)
        return self.rotations.equations(self.applied(self._linear_part, frequency, densities))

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
        theory, rotations = self.theory, self.rotations
        shape = (*(self.components[p] for p in perturbations), *self.determinant.overlap.shape)
        particular, right = (
            np.broadcast_to(self.evaluation(part(*perturbations)), shape)
            for part in (theory.particular_solution, theory.right_hand_side)
        )
        frequency = self.evaluation.frequency(perturbations)

        def density(rows: Numbers) -> Numbers:
            return np.asarray(particular + rotations.densities(rows).reshape(shape))

        try:
            rows = solve_shifted(
                partial(self.linear_part, frequency),
                rotations.gaps,
                rotations.signs * frequency,
                rotations.equations(right.reshape(-1, *shape[-2:])),
                self.described("density", perturbations),
            )
        except ConvergenceError as error:
            error.last = density(error.last)
            raise
        return density(rows)

    def two_electron(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        return self.determinant.two_electron(matrices)

    @property
    def _grid(self) -> FunctionalOnGrid:
        assert self.determinant.grid is not None
        return self.determinant.grid

    def to_grid(self, symbol: Symbol, matrices: Numbers) -> Numbers:
        return self._grid.densities(matrices)

    def from_grid(self, symbol: Symbol, potentials: Numbers) -> Numbers:
        return self._grid.matrices(potentials)

    def functional(self, name: str, order: int, density: Numbers) -> Numbers:
        if not order:
            return self._grid.energy_density(density)
        units = np.eye(density.shape[1])[:, None].repeat(len(density), 1)
        return np.moveaxis(self._grid.potential(density, [units] * (order - 1)), -2, 0)

    def potential(self, name: str, density: Numbers, changes: Sequence[Numbers]) -> Numbers:
        return self._grid.potential(density, changes)
