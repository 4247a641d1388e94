"""The eigenstates of a solved theory's EOM matrix, with their spins and their transition moments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning, whole_number
from combdiff.iterative.davidson import DEGENERATE, DiagonalBlock, Level, lowest_levels, most_vectors
from combdiff.manybody import observables
from combdiff.manybody.formulas import BlockFormula, block_tensor, closed_by, opened_at
from combdiff.manybody.memory import check_fits
from combdiff.manybody.sectors import Sector
from combdiff.manybody.solutions import Solution
from combdiff.manybody.spaces import OperatorBlock
from combdiff.manybody.spin.configurations import DENSE_COPIES, Configuration, Configurations

# With a larger residual, Davidson's method cannot tell levels apart.
_LOOSEST_ROOT = 1e-4
# A state prints so many configurations, of at least this amplitude.
_MOST_SHOWN, _LEAST_SHOWN = 5, 0.1


def real_part(values: Any, what: str) -> Any:
    """The real part, with a warning if a truncated similarity transformation left more."""
    if (largest := np.abs(np.imag(values)).max(initial=0)) > DEGENERATE:
        message = f"{what} has an imaginary part of {largest:.1e}, which is left out"
        warnings.warn(message, CombdiffWarning, stacklevel=4)
    return np.real(values)


class Spectrum:
    """The lowest levels of a sector. Its matrix has a block for each spin, and they are searched together."""

    def __init__(self, solution: Solution, name: str, sector: Sector, roots: int) -> None:
        self.solution, self.name, roots = solution, name, whole_number("`roots`", roots, 1)
        sets, hamiltonian = solution.sets, solution.sets.hamiltonian
        ranks = {n: sector.particles_and_holes(n) for n in sector.levels}
        ranks = {
            n: x for n, x in ranks.items() if x[0] <= hamiltonian.virtual and x[1] <= hamiltonian.occupied
        }
        self.sector = sector._replace(levels=tuple(ranks))
        self._tensors = [
            block_tensor(f"r{n}", f"r{n}", [OperatorBlock((1,) * p, (0,) * h)], sets.scheme.spaces)
            for n, (p, h) in ranks.items()
        ]
        spins = sets.scheme.sectors(len(self._tensors[-1].slots)) if ranks else ()
        self.spaces = [x for spin in spins if (x := Configurations(sets, self._tensors, spin)).size]
        numbers = sum(
            2 * most_vectors(roots // 2 + 2) * x.size + DENSE_COPIES * x.dense_size for x in self.spaces
        )
        check_fits(numbers * sets.dtype.itemsize, f"the {name.upper()}-EOM eigenproblem")
        blocks = [DiagonalBlock(self._matrix(space, False), space.gaps) for space in self.spaces]
        self.levels = self._lowest(blocks, roots) if blocks else []
        self.energies = real_part(np.array([level.value for level in self.levels]), "an EOM root")
        self._left: dict[int, dict[int, Any]] = {}

    def _lowest(self, blocks: Sequence[DiagonalBlock], roots: int) -> list[Level]:
        stopping = self.solution.stopping
        stopping = stopping._replace(tolerance=min(100 * stopping.tolerance, _LOOSEST_ROOT))
        return lowest_levels(
            blocks, self.solution.sets.dtype, roots, f"the {self.name.upper()}-EOM eigenproblem", stopping
        )

    def _matrix(self, space: Configurations, is_adjoint: bool) -> Callable[[Any], Any]:
        """The product of one block, or of its adjoint, with a vector."""
        solution, levels, letter = self.solution, self.sector.levels, "l" if is_adjoint else "r"

        def formulas() -> list[BlockFormula]:
            sigma = [x._formula for x in solution.theory.eom(self.name, levels).equations.values()]
            closed = [term for n, formula in zip(levels, sigma) for term in closed_by(formula, f"l{n}")]
            return [opened_at(closed, tensor) for tensor in self._tensors] if is_adjoint else sigma

        derivation = solution.theory._derivation((self.sector, is_adjoint), formulas, "fvt")
        kernel = derivation.kernel(solution.sets.scheme, {f"{letter}{n}": space.spin for n in levels})
        apply = solution.sets.bound(kernel, solution.amplitudes)

        def times(vector: Any) -> Any:
            values = apply(space.unpack(vector, letter))
            return space.pack({x: array.conj() for x, array in values.items()} if is_adjoint else values)

        return times

    def left_vectors(self, level: int, block: int) -> Any:
        """The conjugates of a level's left vectors, which are biorthonormal to all right ones of the block."""
        if block not in self._left:
            own = {n: x.vectors[block] for n, x in enumerate(self.levels) if block in x.vectors}
            space, right = self.spaces[block], np.vstack(list(own.values()))
            found = self._lowest([DiagonalBlock(self._matrix(space, True), space.gaps, right)], len(own))
            left = np.vstack([x.vectors[0] for x in found])
            left = np.linalg.pinv(left @ right.conj().T) @ left
            self._left[block] = dict(zip(own, np.split(left, np.cumsum([len(x) for x in own.values()]))))
        return self._left[block][level]

    def states(self) -> list[ExcitedState]:
        """A state for each level. In a closed shell two spins that happen to share a level have one each."""
        count = None if self.solution.sets.is_closed else 1
        return [
            ExcitedState(self, n, block)
            for n, x in enumerate(self.levels)
            for block in list(x.vectors)[:count]
        ]


class ExcitedState:
    """An eigenstate of the EOM matrix. It prints with its leading configurations. Get them from `State.excited`.

    `energy` is above the ground state. It stands for `degeneracy` states of its spin, such as the two of a Π level.
    """

    def __init__(self, spectrum: Spectrum, level: int, block: int) -> None:
        self._spectrum, self._level, self._block = spectrum, level, block
        self._space, self._vectors = spectrum.spaces[block], spectrum.levels[level].vectors[block]
        self.energy, self.degeneracy = float(spectrum.energies[level]), len(self._vectors)

    @cached_property
    def multiplicity(self) -> int | None:
        """2S + 1. For an open shell it is the nearest to ⟨S²⟩ of R|0⟩, and it is None where that is not known."""
        solution, space = self._spectrum.solution, self._space
        if solution.sets.is_closed:
            return space.spin + 1
        return observables.multiplicity(solution, self._spectrum.sector, space, self._vectors[0])

    @cached_property
    def amplitudes(self) -> dict[str, Any]:
        """The right vector r1, r2, ... over spin orbitals, with norm 1. In a closed shell it has M_S = S."""
        return self._space.right_tensors(self._vectors[0])

    @cached_property
    def left_amplitudes(self) -> dict[str, Any]:
        """The left vector l1, l2, ..., with the holes' axes first. Its product with the right one is 1."""
        return self._space.left_tensors(self._spectrum.left_vectors(self._level, self._block)[0])

    @cached_property
    def oscillator_strength(self) -> float | None:
        """The strength from the ground state in the length gauge, summed over a degenerate level.

        It is None for a state with another number of electrons.
        """
        spectrum, position = self._spectrum, self._spectrum.solution.sets.hamiltonian.position
        if spectrum.sector.added:
            return None
        if position is None:
            raise CombdiffError("an oscillator strength needs the PySCF reference of a molecule")
        if self._space.spin:
            return 0.0
        total = 0.0
        for left, right in zip(spectrum.left_vectors(self._level, self._block), self._vectors):
            up, down = observables.transition_densities(spectrum.solution, self._space, left, right)
            total += (np.tensordot(position, up) @ np.tensordot(position, down)).real
        return float(2 / 3 * self.energy * total)

    def __repr__(self) -> str:
        spin = "" if self.multiplicity is None else f", multiplicity {self.multiplicity}"
        head = f"{self.energy:.8f} hartree{spin}" + f", {self.degeneracy} states" * (self.degeneracy > 1)
        first, *others = self._space.leading(self._vectors[0], _MOST_SHOWN)
        shown = [first, *(x for x in others if abs(x.amplitude) >= _LEAST_SHOWN)]
        return head + "".join(f"\n    {x.amplitude:+.4f}  {_spelled(x)}" for x in shown)


def _spelled(configuration: Configuration) -> str:
    holes, particles = (
        " ".join(f"{number}{'' if spin is None else 'αβ'[spin]}" for number, spin in side)
        for side in configuration[:2]
    )
    return f"{holes} -> {particles}".strip()
