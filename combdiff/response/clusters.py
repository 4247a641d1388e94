"""The response of a coupled-cluster state to a uniform field, with orbitals that do not relax."""

import warnings
from collections.abc import Sequence
from math import factorial, prod
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.functions import Function
from combdiff.iterative.linear import solve_shifted
from combdiff.manybody import State
from combdiff.response.evaluator import Numbers
from combdiff.response.fields import PROBE, FieldEvaluator
from combdiff.response.symbols import Symbol
from combdiff.response.theories import coupled_cluster
from combdiff.response.wick import projections


class ClusterResponse(FieldEvaluator):
    """The evaluator for a state. A field F adds F·`dipoles` to f, and -F·`permanent` to the reference energy."""

    def __init__(self, state: State, frequencies: Sequence[complex], operators: Numbers | None) -> None:
        super().__init__(frequencies)
        hamiltonian = state.hamiltonian
        if operators is not None:
            filled = slice(hamiltonian.occupied)
            self.dipoles, self.permanent = operators, -np.einsum("xii->x", operators[:, filled, filled]).real
        elif hamiltonian.position is not None and hamiltonian.reference_dipole is not None:
            self.dipoles, self.permanent = hamiltonian.position, hamiltonian.reference_dipole
        else:
            raise CombdiffError("this state has no dipole integrals; pass them as `operators`")
        self.state, self.space, self.levels = state, state.excitations, state.theory.levels
        self.theory = coupled_cluster(self.fields)
        self.is_complex = any(map(np.iscomplexobj, (hamiltonian.fock, self.dipoles, frequencies)))
        self._bound: dict[Function, Function] = {}
        self._check_equations()
        if 1 not in self.levels and len(frequencies) > 1:
            message = (
                "this theory has no singles and its orbitals do not relax, so nearly all of the response is "
                "missing; use one with level 1"
            )
            warnings.warn(message, CombdiffWarning, stacklevel=3)

    def _check_equations(self) -> None:
        """Refuses a state that solves another theory, such as one that truncates the commutators."""
        state = self.state
        own = state.theory.amplitude_equations.options(checks="none")(**state.tensors, **state.amplitudes)
        wanted = self.evaluation(self.theory.equation(self.theory.amplitudes))
        if not np.allclose(self.space.pack(own), wanted, rtol=0, atol=1e-9):
            raise CombdiffError("this state is unsupported: its equations are not those of coupled cluster")

    def polarizability(self, frequencies: Sequence[complex]) -> Numbers:
        """The mean of the response and its conjugate at opposite frequencies, since the Lagrangian is not real."""
        axes = tuple(self.at_frequency[frequency] for frequency in frequencies)
        both = [self.evaluation(self.theory.response_function(*x), x) for x in (axes, self.opposites(axes))]
        average: Numbers = -(both[0] + both[1].conj()) / 2
        return np.broadcast_to(average, (len(self.dipoles),) * len(axes)).copy()

    def value(self, symbol: Symbol) -> Numbers:
        perturbations, theory, is_left = symbol.perturbations, self.theory, symbol.name == "λ"
        if PROBE in perturbations:
            return self.trial
        if not perturbations:
            tensors = self.state.multipliers if is_left else self.state.amplitudes
            return np.asarray(self.space.pack(list(tensors.values()), is_left))
        parameter = theory.multipliers if is_left else theory.amplitudes
        shape = (*[len(self.dipoles)] * len(perturbations), self.space.size)
        right = np.broadcast_to(self.evaluation(theory.right_hand_side(parameter, *perturbations)), shape)
        frequency, linear_part = (
            self.evaluation.frequency(perturbations),
            theory.linear_part(parameter, PROBE),
        )
        return solve_shifted(
            lambda rows: self.applied(linear_part, frequency, rows),
            self.space.gaps,
            np.asarray(-frequency if is_left else frequency),
            right.reshape(prod(shape[:-1]), self.space.size),
            self.described("multiplier" if is_left else "amplitude", perturbations),
        ).reshape(shape)

    def project(
        self, operator: Symbol, amplitudes: Numbers | None, commutators: Sequence[Numbers]
    ) -> Numbers:
        rows = []
        for constant, function, fixed in self._functions(operator, amplitudes, len(commutators), False):
            energy, *tensors = _call(function, fixed, self._unpacked(commutators))
            rows.append(np.append(energy + (0 if commutators else constant), self.space.pack(tensors)))
        return np.array(rows) if operator.perturbations else rows[0]

    def project_excitations(
        self, operator: Symbol, amplitudes: Numbers | None, commutators: Sequence[Numbers], bra: Numbers
    ) -> Numbers:
        """The pullback of `project`, which is linear in each X."""
        # Each distinct amplitude has (n!)² copies in its tensor, and a pullback conjugates.
        copies = [factorial(n) ** 2 for n in self.levels]
        cotangents = [part / count for part, count in zip(self.space.unpack(bra[1:].conj()), copies)]
        rows = []
        for _, function, fixed in self._functions(operator, amplitudes, len(commutators) + 1, True):
            pulled = _call(
                function, fixed, [*self._unpacked([*commutators, 0 * bra[1:]]), bra[0].conj(), *cotangents]
            )
            parts = pulled if len(self.levels) > 1 else [pulled]
            rows.append(self.space.pack([part * count for part, count in zip(parts, copies)]).conj())
        return np.array(rows) if operator.perturbations else rows[0]

    def _unpacked(self, vectors: Sequence[Numbers]) -> list[Numbers]:
        return [tensor for vector in vectors for tensor in self.space.unpack(vector)]

    def _functions(
        self, operator: Symbol, amplitudes: Numbers | None, commutators: int, pulled: bool
    ) -> list[tuple[float, Function, dict[str, Numbers]]]:
        """For each component: its reference value, its projections, and their arguments before the X."""
        hamiltonian, transform = self.state.hamiltonian, amplitudes is not None
        if operator.perturbations:
            parts = [(-mu, hamiltonian.one_body("f", r)) for mu, r in zip(self.permanent, self.dipoles)]
        else:
            parts = [(hamiltonian.reference_energy, self.state.tensors)]
        bodies = 1 if operator.perturbations else 2
        general = projections(self.levels, bodies, commutators, transform, self.is_complex)
        if pulled:
            general = general.pullback(*(f"x{commutators - 1}_{n}" for n in self.levels))
        cluster = self.state.amplitudes if transform else {}
        if (bodies, commutators) != (2, 1):
            return [(constant, general, tensors | cluster) for constant, tensors in parts]
        # Every iteration applies this one, so what depends on H and T alone is computed once.
        if general not in self._bound:
            self._bound[general] = general.bind(**self.state.tensors, **cluster)
        return [(hamiltonian.reference_energy, self._bound[general], {})]


def _call(function: Function, fixed: dict[str, Numbers], last: Sequence[Numbers]) -> Any:
    return function(*(fixed[name] for name in function.parameters[: len(fixed)]), *last)
