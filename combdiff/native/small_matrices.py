"""Determinants, inverses and solves of matrices that fit in registers, with one matrix in each lane."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from combdiff.native.instructions import FALSE, Instruction
from combdiff.native.symbolic import Symbolic, where

Matrix = list[list[Any]]


class Elimination:
    """Gaussian elimination with partial pivoting, which selects where it would branch."""

    def __init__(self, matrix: Matrix, right: Matrix | None = None) -> None:
        self.order, self.is_odd, self.is_singular = len(matrix), FALSE, FALSE
        self.rows = [[*row, *(right[n] if right else ())] for n, row in enumerate(matrix)]
        rows, zero = self.rows, Symbolic.of(0, matrix[0][0].kind)
        for k in range(self.order):
            for n in range(k + 1, self.order):
                is_larger = _size(rows[n][k]) > _size(rows[k][k])
                rows[k], rows[n] = (
                    [where(is_larger, x, y) for x, y in zip(rows[a], rows[b])] for a, b in ((n, k), (k, n))
                )
                self.is_odd = (self.is_odd | is_larger) & ~(self.is_odd & is_larger)
            vanishes = (rows[k][k] == 0).truth
            self.is_singular |= vanishes
            for n in range(k + 1, self.order):
                factor = where(vanishes, zero, rows[n][k] * (1 / rows[k][k]))
                rows[n] = [x - factor * y for x, y in zip(rows[n], rows[k])]
        self.pivots = [rows[k][k] for k in range(self.order)]

    def signed(self, value: Symbolic) -> Symbolic:
        return where(self.is_odd, -value, value)

    def solution(self) -> Matrix:
        found: dict[int, list[Any]] = {}
        for k, row in reversed(list(enumerate(self.rows))):
            rest = row[self.order :]
            for n, known in found.items():
                rest = [x - row[n] * y for x, y in zip(rest, known)]
            found[k] = [x * (1 / row[k]) for x in rest]
        return [found[k] for k in range(self.order)]


def _size(x: Symbolic) -> Instruction:
    real, imaginary = x.parts
    return abs(real) + abs(imaginary) if x.is_complex else abs(real)


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix)]


def _det(matrix: Matrix) -> list[Symbolic]:
    """Of the ways to pair the pivots, one does not overflow or vanish on the way."""
    elimination = Elimination(matrix)
    first, *others = elimination.pivots
    value = reduce(operator.mul, others, first)
    for n in range(len(others) * (len(others) > 1)):
        paired = first * others[n] * reduce(operator.mul, others[:n] + others[n + 1 :])
        value = where((_size(value) > 0) & (_size(value) < np.inf), value, paired)
    return [where(elimination.is_singular, Symbolic.of(0, value.kind), elimination.signed(value))]


def _slogdet(matrix: Matrix) -> list[Symbolic]:
    elimination = Elimination(matrix)
    phase = elimination.signed(reduce(operator.mul, map(np.sign, elimination.pivots)))
    return [phase, reduce(operator.add, [np.log(abs(pivot)) for pivot in elimination.pivots])]


def _logdet(matrix: Matrix) -> list[Any]:
    phase, logarithm = _slogdet(matrix)
    return [logarithm + 1j * np.angle(phase) if phase.is_complex else logarithm]


def _inverse(matrix: Matrix) -> list[Symbolic]:
    order, kind = range(len(matrix)), matrix[0][0].kind
    return solved(matrix, [[Symbolic.of(float(i == j), kind) for j in order] for i in order])


def solved(matrix: Matrix, right: Matrix) -> list[Symbolic]:
    return [x for row in Elimination(matrix, right).solution() for x in row]


def _minor(rows: Sequence[Sequence[Any]], column: int) -> Any:
    """The determinant of the rows without one column, by expansion along the first."""
    first, *others = [[*row[:column], *row[column + 1 :]] for row in rows]
    terms = [x * _minor(others, n) if others else x for n, x in enumerate(first)]
    return reduce(operator.add, [-term if n % 2 else term for n, term in enumerate(terms)])


def _cofactors(matrix: Matrix, direction: Matrix | None = None) -> list[Symbolic]:
    """The signed minors, or their derivative in a direction, which replaces one row at a time."""
    order, entries = len(matrix), []
    if not 1 < order < 4:
        raise TypeError("only the smallest minors are accurate by expansion")
    for i, j in np.ndindex(order, order):
        kept = [n for n in range(order) if n != i]
        each = [[direction[n] if n == k else matrix[n] for n in kept] for k in kept] if direction else []
        minor = reduce(operator.add, [_minor(rows, j) for rows in each or [[matrix[n] for n in kept]]])
        entries.append(-minor if (i + j) % 2 else minor)
    return entries


# By the name of its row: from matrices to the elements of all results, row by row.
WRITTEN_OUT: dict[str, Callable[..., list[Symbolic]]] = {
    "det": _det,
    "slogdet": _slogdet,
    "logdet": _logdet,
    "inv": _inverse,
    "cofactor": _cofactors,
    "cofactor_derivative": _cofactors,
}
