"""Run-time kernels for sparse matrices. They solve by SuperLU where that fills in little, and else by BiCGSTAB."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np


def sparse_product(values: Any, starts: Any, places: Any, operand: Any, rows: int, transposed: bool) -> Any:
    """Multiplies the first axis of an operand by a CSR matrix, or by its transpose."""
    from scipy.sparse import csc_array, csr_array

    matrix = (csc_array if transposed else csr_array)((values, places, starts), (rows, len(operand)))
    return (matrix @ operand.reshape(len(operand), -1)).reshape(rows, *operand.shape[1:])


class SparseFactors:
    """A stack of matrices with the same pattern. Each is its entries plus the sum over k of left[k] right[k]ᵀ."""

    def __init__(self, values: Any, rows: Any, columns: Any, left: Any, right: Any) -> None:
        from scipy.sparse import csr_array

        self.batch, self.core = values.shape[:-1], left.shape[values.ndim :]
        self.dtype, self.size = np.result_type(values, left, right), prod(self.core)
        wide, shape = np.result_type(self.dtype, float), (left.shape[values.ndim - 1], self.size)
        self.systems = {
            at: SparseSystem(
                csr_array((values[at], (rows, columns)), (self.size,) * 2, wide),
                *(side[at].reshape(shape).T.astype(wide) for side in (left, right)),
            )
            for at in np.ndindex(self.batch)
        }

    def solve(self, sides: Any, transposed: bool = False) -> Any:
        if np.iscomplexobj(sides) and self.dtype.kind != "c":
            return self.solve(sides.real, transposed) + 1j * self.solve(sides.imag, transposed)
        result = np.empty(sides.shape, self.dtype)
        for at, system in self.systems.items():
            result[at] = system.solve(sides[at].astype(system.matrix.dtype), transposed)
        return result

    def inverse(self) -> Any:
        identities = np.broadcast_to(np.eye(self.size, dtype=self.dtype), (*self.batch, self.size, self.size))
        return self.solve(identities).reshape(self.batch + self.core * 2)


class SparseSystem:
    """The matrix + left rightᵀ."""

    def __init__(self, matrix: Any, left: Any, right: Any) -> None:
        self.matrix, self.left, self.right = matrix, left, right

    def solve(self, sides: Any, transposed: bool) -> Any:
        """Solves for each column. A result that is not from a direct method has been checked."""
        if not all(np.isfinite(x).all() for x in (self.matrix.data, self.left, self.right, sides)):
            return np.full_like(sides, np.nan)
        iterates = sides.shape[1] + self.left.shape[1] <= 64 and self._fills_in
        if iterates or self.left.size:
            try:
                with np.errstate(all="ignore"):
                    return self._refined(sides, transposed, iterates)
            except np.linalg.LinAlgError:
                pass
        padded = np.concatenate([sides, np.zeros((self.left.shape[1], sides.shape[1]))])
        return self._bordered_factors.solve(padded, "NT"[transposed])[: len(sides)]

    @cached_property
    def _fills_in(self) -> bool:
        """Whether its band, at the narrowest, is much wider than that of a mesh in the plane."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size, entries = self.matrix.shape[0], self.matrix.tocoo()
        row, column, wide = entries.row, entries.col, 4 * size**0.5
        if size < 4000 or np.abs(row - column).max(initial=0) < wide:
            return False
        places = np.argsort(reverse_cuthill_mckee(self.matrix))
        return bool(np.abs(places[row] - places[column]).mean() > wide / 2)

    @cached_property
    def _factors(self) -> Any:
        return superlu(self.matrix)

    @cached_property
    def _bordered_factors(self) -> Any:
        """Those of the matrix with an unknown for each product of `right` with the solution."""
        from scipy.sparse import block_array

        border = [[self.matrix, self.left], [self.right.T, -np.eye(self.left.shape[1])]]
        return superlu(block_array(border)) if self.left.size else self._factors

    def _refined(self, sides: Any, transposed: bool, iterates: bool) -> Any:
        """Applies Woodbury's formula until the backward error is that of rounding, or raises."""
        matrix, left, right = (
            (self.matrix.T, self.right, self.left) if transposed else (self.matrix, self.left, self.right)
        )

        def solved(columns: Any) -> Any:
            return iterated(matrix, columns) if iterates else self._factors.solve(columns, "NT"[transposed])

        spread, solution, residual = solved(left), np.zeros_like(sides), sides
        capacitance = np.eye(left.shape[1]) + right.T @ spread
        weights = abs(matrix).sum(1)[:, None] + abs(left) @ abs(right).sum(0)[:, None]
        for _ in range(6):
            change = solved(residual)
            solution += change - spread @ np.linalg.solve(capacitance, right.T @ change)
            residual = sides - matrix @ solution - left @ (right.T @ solution)
            if (abs(residual) <= 1e-14 * (weights * abs(solution).max(0) + abs(sides))).all() and np.isfinite(
                solution
            ).all():
                return solution
        raise np.linalg.LinAlgError("Singular matrix")


def superlu(matrix: Any) -> Any:
    """Returns the LU factors of a sparse matrix, or raises as NumPy does."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        raise np.linalg.LinAlgError("Singular matrix") from None


def iterated(matrix: Any, columns: Any) -> Any:
    """Solves to half the digits by BiCGSTAB, with each row scaled by its largest entry, or raises."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import bicgstab

    scales = np.where(matrix.diagonal().real < 0, -1, 1) / abs(matrix).max(1).toarray().ravel()
    scaled, result = (diags_array(scales) @ matrix).tocsr(), np.zeros_like(columns)
    for n, column in enumerate(scales * columns.T):
        # SciPy's tests for a breakdown are absolute.
        size = np.linalg.norm(column) or 1
        solution, status = (
            bicgstab(scaled, column / size, rtol=1e-8, maxiter=3000) if np.isfinite(size) else (0, 1)
        )
        if status > 0:
            raise np.linalg.LinAlgError("Singular matrix")
        result[:, n] = size * solution
    return result
