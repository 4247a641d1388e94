"""The amplitude and Λ equations of a theory, solved with all the spin symmetry that the reference has."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.iterative.continuation import root_by_continuation
from combdiff.iterative.convergence import ConvergenceError, Stopping
from combdiff.iterative.davidson import DEGENERATE
from combdiff.iterative.diis import DIIS_HISTORY, RoughAtFirst, guessed, root_by_diis
from combdiff.manybody.formulas import BlockFormula, BlockTensor, closed_by, opened_at, tensor_of
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.intermediates import is_packed
from combdiff.manybody.kernels import Derivation
from combdiff.manybody.memory import check_fits
from combdiff.manybody.projections import ProjectedEquations
from combdiff.manybody.spin.configurations import DENSE_COPIES, Configurations
from combdiff.manybody.spin.orbital_sets import OrbitalSets

# In hartree, or of the median gap if that is less.
_LEAST_GAP = 0.05
# The elements of the amplitudes times the spin orbitals, from which the first iterations are in single precision.
_WORTH_SINGLE = 3e7
_TASKS = {"t": "the amplitude equations", "l": "the Λ equations"}


class Solution:
    """The amplitudes as a `vector` of their `space`, and the correlation `energy`.

    A left vector, such as the multipliers, is held as its conjugate, which transforms as a right one does.
    """

    def __init__(
        self,
        theory: ProjectedEquations,
        hamiltonian: Hamiltonian,
        stopping: Stopping,
        guess: Mapping[str, Any] | None,
    ) -> None:
        self.theory, self.stopping = theory, stopping
        self.sets = sets = OrbitalSets(hamiltonian, theory.algebra.spaces)
        self._tensors = [tensor_of(vertex, theory.algebra.spaces) for vertex in theory._tensors]
        self.space = space = Configurations(sets, self._named("t"), 0)
        blocks = [x for tensor in self._named("v") for x in sets.scheme.components(tensor, 0)]
        numbers = sets.missing_size([x for x in blocks if not is_packed(x)], list(filter(is_packed, blocks)))
        numbers += DENSE_COPIES * space.dense_size + 2 * DIIS_HISTORY * space.size
        check_fits(numbers * sets.dtype.itemsize, f"solving for {space.size:,} amplitudes")
        start = self._start(guess)
        self.energy: Any = 0
        self.vector = self._root(self._residual, start, "t", descends=guess is None)
        # From a poor reference DIIS may find an excited state, where imaginary time cannot end.
        if guess is None and self.energy.real > DEGENERATE:
            found = self.vector, self.energy
            with suppress(ConvergenceError):
                lower = root_by_continuation(
                    self._residual(sets.dtype), start, self._gaps, _TASKS["t"], stopping, True
                )
                found = (lower, self.energy) if self.energy.real < found[1].real else found
            self.vector, self.energy = found

    def _residual(self, dtype: Any) -> Callable[[Any], Any]:
        """The amplitude equations in some precision. Each call sets `energy`."""
        theory, sets, space = self.theory, self.sets, self.space
        equations = theory._derivation("t", lambda: [x._formula for x in theory.equations.values()], "fv")
        apply = sets.bound(equations.kernel(sets.scheme, {}), {}, dtype)

        def residual(vector: Any) -> Any:
            values = apply(space.unpack(vector.astype(dtype, copy=False)))
            self.energy = sum(x for tensor, x in values.items() if not tensor.slots) + sets.dtype.type(0)
            return space.pack(values)

        return residual

    def _left_residual(self, dtype: Any) -> Callable[[Any], Any]:
        """The Λ equations in some precision."""
        apply = self.sets.bound(self._derivatives("t").kernel(self.sets.scheme, {}), self.amplitudes, dtype)

        def residual(vector: Any) -> Any:
            values = apply(self.space.unpack(vector.astype(dtype, copy=False), "l"))
            return self.space.pack({x: array.conj() for x, array in values.items()})

        return residual

    def _root(
        self, equations: Callable[[Any], Callable[[Any], Any]], start: Any, letter: str, descends: bool
    ) -> Any:
        space, gaps, exact, first = self.space, self._gaps, equations(self.sets.dtype), None
        if space.dense_size * len(self.sets.hamiltonian.fock) > _WORTH_SINGLE:
            single = np.dtype("complex64" if self.sets.dtype.kind == "c" else "float32")
            first = RoughAtFirst(equations(single), exact, gaps, self.stopping.tolerance)

        def last(vector: Any) -> dict[str, Any]:
            with suppress(CombdiffError):
                return space.right_tensors(vector) if letter == "t" else space.left_tensors(vector)
            # Over spin orbitals they do not fit in memory.
            return {x.name: array for x, array in space.unpack(vector, letter).items()}

        return root_by_diis(
            exact, start, gaps, _TASKS[letter], self.stopping, last, descends=descends, first=first
        )

    def _named(self, letter: str) -> list[BlockTensor]:
        return [tensor for tensor in self._tensors if tensor.name[0] == letter]

    def _start(self, guess: Mapping[str, Any] | None) -> Any:
        if guess is None:
            return np.zeros(self.space.size, self.sets.dtype)
        zero = np.zeros((), self.sets.dtype)
        own = {x: self.sets.shape(x) for components in self.space.components.values() for x in components}
        if isinstance(guess, Mapping) and all(np.shape(guess.get(x.name, 0)) == n for x, n in own.items()):
            given = guessed(guess, {x.name: np.broadcast_to(zero, n) for x, n in own.items()})
            return self.space.pack({x: given[x.name] for x in own})
        shapes = {
            x.name: [len(self.sets.places(slot.space, None)) for slot in x.slots] for x in self.space.tensors
        }
        return self.space.projection(guessed(guess, {x: np.broadcast_to(zero, n) for x, n in shapes.items()}))

    @property
    def _gaps(self) -> Any:
        gaps = self.space.gaps
        least = _LEAST_GAP * min(float(np.median(abs(gaps))) or 1, 1) if len(gaps) else 1
        return np.where(abs(gaps) < least, least, gaps)

    @property
    def amplitudes(self) -> dict[BlockTensor, Any]:
        return self.space.unpack(self.vector)

    def components(self) -> dict[str, Any]:
        """Every component of the integrals and of the amplitudes, by name."""
        blocks = [
            x
            for tensor in self._named("f") + self._named("v")
            for x in self.sets.scheme.components(tensor, 0)
        ]
        return self.sets.integrals(blocks) | {x.name: array for x, array in self.amplitudes.items()}

    def _derivatives(self, letter: str) -> Derivation:
        """The derivatives of the Lagrangian in the tensors whose names start with this letter."""

        def formulas() -> list[BlockFormula]:
            energy, *residuals = (equation._formula for equation in self.theory.equations.values())
            terms = [
                x for n, formula in zip(self.theory.levels, residuals) for x in closed_by(formula, f"l{n}")
            ]
            return [opened_at([*energy.terms, *terms], tensor) for tensor in self._named(letter)]

        return self.theory._derivation(("Lagrangian", letter), formulas, "fvt" if letter == "t" else "")

    @cached_property
    def multipliers(self) -> Any:
        """The solution of the Λ equations."""
        return self._root(self._left_residual, self.vector, "l", descends=False)

    def derivatives(self, letter: str) -> dict[str, Any]:
        """The derivatives of the Lagrangian in the distinct elements of f or of v, by block, over spin orbitals."""
        given = self.amplitudes | self.space.unpack(self.multipliers, "l")
        return {name[4:]: x for name, x in self.sets.evaluated(self._derivatives(letter), given).items()}
