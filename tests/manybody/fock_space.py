"""Second quantisation with explicit matrices, which knows nothing of diagrams."""

from functools import cache, reduce
from itertools import combinations, combinations_with_replacement, permutations, product
from math import factorial, prod

import numpy as np
from scipy import sparse

BOSON_LEVELS = 7


class FockSpace:
    """A leg is (space, orbital, is_creator). The reference is a random ensemble in the general spaces."""

    def __init__(self, spaces, sizes, rng, dtype=complex):
        self.dtype = dtype
        self.spaces, self.sizes, self.rng = {space.name: space for space in spaces}, sizes, rng
        modes = [(space, n) for space in spaces for n in range(sizes[space.name])]
        levels = [BOSON_LEVELS if space.bosonic else 2 for space, _ in modes]
        self.ladders = {}
        for place, (space, n) in enumerate(modes):
            parts = [sparse.identity(count) for count in levels]
            for earlier in range(0 if space.bosonic else place):
                if not modes[earlier][0].bosonic:
                    parts[earlier] = sparse.diags([1.0, -1.0])
            parts[place] = sparse.diags(np.sqrt(np.arange(1, levels[place])), 1)
            self.ladders[space.name, n, False] = lowering = reduce(sparse.kron, parts).tocsr()
            self.ladders[space.name, n, True] = lowering.T.tocsr()
        states = np.array(list(product(*map(range, levels))))
        counts = {x: states[:, [space.name == x for space, _ in modes]].sum(1) for x in self.spaces}
        # States from which no string of a test reaches the highest boson level.
        self.low = np.all([counts[x] <= 2 for x in counts if self.spaces[x].bosonic] + [states[:, 0] >= 0], 0)
        allowed = self.low.copy()
        for name, space in self.spaces.items():
            if space.kind != "general":
                allowed &= counts[name] == sizes[name] * (space.kind == "occupied")
        numbers = np.array(list(counts.values())).T
        root = (
            self.noise((len(states),) * 2) * (numbers[:, None] == numbers).all(2) * np.outer(allowed, allowed)
        )
        self.ensemble = sparse.csr_matrix(root @ root.conj().T / np.vdot(root, root))
        self.identity = sparse.identity(len(states), format="csr")
        self.bare, self.normal, self.mean = cache(self._bare), cache(self._normal), cache(self._mean)

    def noise(self, shape):
        real = self.rng.normal(size=shape)
        return real + 1j * self.rng.normal(size=shape) if self.dtype is complex else real

    def expectation(self, matrix):
        return self.ensemble.T.multiply(matrix).sum()

    def _bare(self, legs):
        return self.ladders[legs[0]] @ self.bare(legs[1:]) if legs else self.identity

    def _mean(self, legs):
        return self.expectation(self.bare(legs))

    def _splits(self, legs):
        """Each way to pull a balanced substring to the front: its places, it, the rest, and the sign."""
        fermions = [n for n, leg in enumerate(legs) if not self.spaces[leg[0]].bosonic]
        for size in range(2, len(legs) + 1, 2):
            for chosen in combinations(range(len(legs)), size):
                if 2 * sum(legs[n][2] for n in chosen) == size:
                    jumps = sum(a < b for a in fermions if a not in chosen for b in fermions if b in chosen)
                    rest = tuple(leg for n, leg in enumerate(legs) if n not in chosen)
                    yield chosen, tuple(legs[n] for n in chosen), rest, (-1) ** jumps

    def _normal(self, legs):
        """A string is its normal product, plus the mean of each substring times the normal product of the rest."""
        result = self.bare(legs)
        for _, part, rest, sign in self._splits(legs):
            if self.mean(part):
                result = result - sign * self.mean(part) * self.normal(rest)
        return result

    def _cumulant(self, legs):
        splits = (split for split in self._splits(legs) if split[0][0] == 0 and split[2])
        return self.mean(legs) - sum(
            sign * self._cumulant(part) * self.mean(rest) for _, part, rest, sign in splits
        )

    def string(self, block, orbitals):
        upper, lower = sides(block)
        legs = [(x, n, place < len(upper)) for place, (x, n) in enumerate(zip(upper + lower, orbitals))]
        return (*legs[: len(upper)], *reversed(legs[len(upper) :]))

    def shape(self, block):
        return tuple(self.sizes[x] for x in block.replace("|", ""))

    def _groups(self, block):
        upper, lower = sides(block)
        kinds = [(x, place < len(upper)) for place, x in enumerate(upper + lower)]
        return [(self.spaces[k[0]], [n for n, x in enumerate(kinds) if x == k]) for k in dict.fromkeys(kinds)]

    def _distinct(self, block):
        """One of each set of equivalent elements, with the weight that 1/n! leaves it."""
        groups = self._groups(block)
        choices = [
            (combinations_with_replacement if space.bosonic else combinations)(
                range(self.sizes[space.name]), len(axes)
            )
            for space, axes in groups
        ]
        for choice in product(*choices):
            placed = sorted(pair for (_, axes), values in zip(groups, choice) for pair in zip(axes, values))
            repeats = prod(factorial(values.count(n)) for values in choice for n in set(values))
            yield tuple(n for _, n in placed), 1 / repeats

    def _filled(self, block, element):
        tensor, groups = np.zeros(self.shape(block), self.dtype), self._groups(block)
        for orbitals, _ in self._distinct(block):
            value = element(orbitals)
            for orders in product(*(permutations(axes) for _, axes in groups)):
                moved, sign = list(orbitals), 1
                for (space, axes), order in zip(groups, orders):
                    for axis, source in zip(axes, order):
                        moved[axis] = orbitals[source]
                    sign *= 1 if space.bosonic else (-1) ** sum(a > b for a, b in combinations(order, 2))
                tensor[tuple(moved)] = sign * value
        return tensor

    def random_tensor(self, block):
        return self._filled(block, lambda _: self.noise(()))

    def matrix(self, block, tensor):
        terms = (
            tensor[x] * weight * self.normal(self.string(block, x)) for x, weight in self._distinct(block)
        )
        return sum(terms, 0 * self.identity)

    def density(self, name):
        symbol, _, block = name.partition("_")
        (general, *_) = (x for x, space in self.spaces.items() if space.kind == "general")
        block = block or general * 2 * (int(symbol[6:]) if symbol.startswith("lambda") else 1)
        if symbol == "eta":
            return self._filled(block, lambda orbitals: self.mean(self.string(block, orbitals)[::-1]))
        return self._filled(block, lambda orbitals: self._cumulant(self.string(block, orbitals)))


def sides(block):
    return block.split("|") if "|" in block else (block[: len(block) // 2], block[len(block) // 2 :])
