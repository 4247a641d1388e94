"""Pairs of shells of one class, in batches of bounded size, with their pieces put together."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from combdiff.integrals.molecules import CheckedBasis, Reals, ShellGroup, angular_parts
from combdiff.integrals.shell_kernels import (
    Operator,
    axis_kernel,
    cartesian_powers,
    orders_up_to,
    shift_kernel,
)

# Two batches meet in arrays of the product of their sizes: primitive pairs, and those times their orders.
_MOST_PRIMITIVES = 160
_MOST_ORDERS = 1600


def batches(basis: CheckedBasis, atoms: Sequence[int] = ()) -> Iterator["Pairs"]:
    """Every unordered pair of groups that has one on each of these atoms."""
    classes: dict[tuple[int, int], list[tuple[ShellGroup, ShellGroup]]] = defaultdict(list)
    for a, b in combinations_with_replacement(sorted(basis.groups, key=lambda group: -group.l), 2):
        if {a.atom, b.atom}.issuperset(atoms):
            classes[a.l, b.l].append((a, b))
    for momenta, members in classes.items():
        limit = min(_MOST_PRIMITIVES, _MOST_ORDERS // len(orders_up_to(sum(momenta) + len(atoms))))
        batch: list[tuple[ShellGroup, ShellGroup]] = []
        for a, b in members:
            if batch and sum(len(x.exponents) * len(y.exponents) for x, y in [*batch, (a, b)]) > limit:
                yield Pairs(basis, batch)
                batch = []
            batch.append((a, b))
        yield Pairs(basis, batch)


class Pairs:
    """A batch of pairs of shells, in which each pair of basis functions `larger` >= `smaller` appears once."""

    def __init__(self, basis: CheckedBasis, members: Sequence[tuple[ShellGroup, ShellGroup]]) -> None:
        self._cartesian = basis.cartesian
        self._momenta = members[0][0].l, members[0][1].l
        counts = [len(a.exponents) * len(b.exponents) for a, b in members]
        self._atoms = np.repeat([[a.atom, b.atom] for a, b in members], counts, axis=0).T
        self._alpha = np.concatenate([np.repeat(a.exponents, len(b.exponents)) for a, b in members])
        self._beta = np.concatenate([np.tile(b.exponents, len(a.exponents)) for a, b in members])
        self._a, self._b = basis.positions[self._atoms]
        self._tables: dict[tuple[Operator, int, int, int], Reals] = {}
        self._contraction = sparse.csr_array(
            block_diag(*(np.kron(a.coefficients, b.coefficients) for a, b in members))
        )
        rows, columns, is_diagonal = np.hstack([_function_pairs(a, b) for a, b in members])
        self._kept = np.flatnonzero((is_diagonal == 0) | (rows >= columns))
        self.larger, self.smaller = (
            np.maximum(rows, columns)[self._kept],
            np.minimum(rows, columns)[self._kept],
        )

    @property
    def degree(self) -> int:
        return sum(self._momenta)

    def gaussians(self) -> tuple[Reals, Reals, Reals]:
        """Each product's exponent, and its centre as an atom's position plus a shift.

        Measured from the tighter orbital's atom, the centre is exact to within the product's own width.
        """
        is_tighter = self._alpha >= self._beta
        near, far = (np.where(mask[:, None], self._a, self._b) for mask in (is_tighter, ~is_tighter))
        shifts = shift_kernel()(
            np.maximum(self._alpha, self._beta), near, np.minimum(self._alpha, self._beta), far
        )
        return self._alpha + self._beta, near, shifts

    def primitives(self, operators: Sequence[Operator], atoms: Sequence[int]) -> Reals:
        """Integrals of an operator on each axis, by primitive pair, component, direction of moves, and order."""
        is_coulomb = operators[0] == "coulomb"
        orders = np.array(orders_up_to(self.degree + len(atoms) if is_coulomb else 0)).T
        left, right = (np.array(cartesian_powers(l)).T for l in self._momenta)
        moves = list(product(range(3), repeat=len(atoms)))
        result = np.zeros((left.shape[1], right.shape[1], len(moves), orders.shape[1], len(self._alpha)))
        for sides in product(range(2), repeat=len(atoms)):
            is_moved = np.all([self._atoms[side] == atom for side, atom in zip(sides, atoms)], axis=0)
            for number, axes in enumerate(moves if is_moved.any() else ()):
                taken, value = Counter(zip(axes, sides)), is_moved
                for x, operator in enumerate(operators):
                    table = self._table(operator, taken[x, 0], taken[x, 1], orders.max())
                    value = value * table[np.ix_(left[x], right[x], orders[x]) + (x,)]
                result[:, :, number] += value
        angular = np.kron(*(angular_parts(l, self._cartesian) for l in self._momenta))
        transformed = (angular @ result.reshape(angular.shape[1], -1)).reshape(-1, *result.shape[2:])
        return np.ascontiguousarray(np.moveaxis(transformed, -1, 0))

    def contracted(self, values: Reals) -> Reals:
        """Turns the axes of primitive pairs and of components into one of pairs of functions."""
        summed: Any = self._contraction @ values.reshape(len(values), -1)
        return np.asarray(summed).reshape(-1, *values.shape[2:])[self._kept]

    def _table(self, operator: Operator, by_a: int, by_b: int, highest: int) -> Reals:
        """The integrals along one axis, by the two powers, order, axis and primitive pair."""
        count, (la, lb) = len(self._alpha), self._momenta
        key = (operator, by_a, by_b, highest)
        if key not in self._tables:
            alpha, beta = np.tile(self._alpha, 3), np.tile(self._beta, 3)
            arguments = alpha, self._a.T.reshape(-1, 1), beta, self._b.T.reshape(-1, 1), np.zeros(3 * count)
            table = self._tables[key] = np.zeros((la + 1, lb + 1, highest + 1, 3, count))
            for i, j in product(range(la + 1), range(lb + 1)):
                pieces = axis_kernel(operator, i, j, by_a, by_b)(*arguments)
                table[i, j, : len(pieces)] = np.reshape(pieces, (-1, 3, count))
        return self._tables[key]


def _function_pairs(a: ShellGroup, b: ShellGroup) -> Any:
    """The two functions, and whether the groups are the same, by contractions and then by components."""
    rows, columns = a.functions[:, None, :, None], b.functions[None, :, None, :]
    return np.reshape(np.broadcast_arrays(rows, columns, a is b), (3, -1))
