"""Densities on a grid, a functional of them, and matrices of its potentials."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from combdiff.progress import Progress
from combdiff.response import functionals
from combdiff.response.evaluator import Numbers
from combdiff.response.spins import block_diagonal, spin_blocks

# A spin's density below this counts as absent. It is raised to the floor, where every derivative is finite.
_NEGLIGIBLE_DENSITY, _FLOOR = 5e-15, 1e-24
_BLOCK, _STORED_BYTES = 4096, 1 << 29


class FunctionalOnGrid:
    """A `mixture` of functionals, each with its share, on a grid.

    `functions` gives the basis at a slice of the points, with the axes variable, point and function. Arrays on
    the grid end in the axes point and variable. Each spin has ρ, and its gradient if any functional reads it.
    """

    def __init__(
        self,
        weights: Numbers,
        functions: Callable[[slice], Numbers],
        mixture: Sequence[tuple[str, float]],
        spins: int,
    ) -> None:
        self.weights, self._functions, self._mixture, self._spins = weights, functions, mixture, spins
        self._variables = 4 if any(functionals.has_gradients(name) for name, _ in mixture) else 1
        self._stored: list[Numbers] = []

    def _blocks(self) -> Iterator[tuple[slice, Numbers]]:
        """The basis on each block of points. The first blocks are kept, as far as memory allows."""
        for number, start in enumerate(range(0, len(self.weights), _BLOCK)):
            points = slice(start, start + _BLOCK)
            values = self._stored[number] if number < len(self._stored) else self._functions(points)
            if number == len(self._stored) and (number + 1) * values.nbytes < _STORED_BYTES:
                self._stored.append(values)
            yield points, values

    def densities(self, matrices: Numbers) -> Numbers:
        """tr(Ω X) for each of a stack of matrices."""
        blocks = spin_blocks(matrices, self._spins)
        blocks = (blocks + blocks.mT).reshape(-1, *blocks.shape[-2:])
        result = np.empty((len(blocks), self._variables, len(self.weights)), blocks.dtype)
        for points, values in self._blocks():
            for target, block in zip(result, blocks):
                target[:, points] = np.einsum("vig,ig->vg", values.mT, block @ values[0].T)
        result[:, 0] /= 2
        return result.reshape(len(matrices), -1, len(self.weights)).mT

    def matrices(self, potentials: Numbers) -> Numbers:
        """Ω summed with each of a stack of potentials."""
        fields = np.array(potentials.mT, order="C").reshape(-1, self._variables, len(self.weights))
        fields[:, 0] /= 2
        halves = sum(
            np.array([np.einsum("vig,vg->ig", values.mT, field[:, points]) @ values[0] for field in fields])
            for points, values in self._blocks()
        )
        blocks = np.reshape(halves, (len(potentials), self._spins, *np.shape(halves)[1:]))
        return block_diagonal(blocks + blocks.mT)

    def energy_density(self, density: Numbers) -> Numbers:
        point, present = self._floored(density)
        values = sum(share * functionals.energy_density(name, point) for name, share in self._mixture)
        return np.asarray(values * present.any(axis=(0, 1)))

    def potential(self, density: Numbers, changes: Sequence[Numbers]) -> Numbers:
        """The energy density's gradient, differentiated along one member of each stack, for every choice."""
        point, present = self._floored(density)
        stacks = [[self._by_spin(change) * present for change in stack] for stack in changes]
        result = np.zeros((*map(len, stacks), *point.shape), np.result_type(float, *changes))
        # Equal stacks give the same derivative in any order.
        first = [next(n for n, x in enumerate(changes) if np.array_equal(x, stack)) for stack in changes]
        done: dict[tuple[tuple[int, int], ...], tuple[int, ...]] = {}
        choices = list(np.ndindex(*map(len, stacks)))
        for choice in Progress("evaluating the functional").over(choices, "components"):
            if (earlier := done.setdefault(tuple(sorted(zip(first, choice))), choice)) != choice:
                result[choice] = result[earlier]
                continue
            for parts in product(*(_real_parts(stack[n]) for stack, n in zip(stacks, choice))):
                phase, directions = np.prod([phase for phase, _ in parts]), [x for _, x in parts]
                for name, share in self._mixture:
                    result[choice] += phase * share * functionals.potential(name, point, directions)
        result *= present
        return result.reshape(*result.shape[:-3], -1, len(density)).mT

    def _by_spin(self, array: Numbers) -> Numbers:
        return np.array(array.T, order="C").reshape(self._spins, self._variables, -1)

    def _floored(self, density: Numbers) -> tuple[Numbers, Numbers]:
        """The variables by spin, and where each spin is present."""
        point = self._by_spin(density.real)
        present = point[:, :1] > _NEGLIGIBLE_DENSITY
        point *= present
        point[:, 0] = np.maximum(point[:, 0], _FLOOR)
        return point, present


def _real_parts(array: Numbers) -> list[tuple[complex, Numbers]]:
    return [(1, array.real), (1j, array.imag)] if np.iscomplexobj(array) else [(1, array)]
