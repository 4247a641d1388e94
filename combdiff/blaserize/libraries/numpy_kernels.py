"""Run-time kernels for NumPy. Generated modules get a copy of those that they call, so each stands alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from combdiff.blaserize.libraries.iteration import iterate as iterate
from combdiff.blaserize.libraries.root_search import newton_on_host


def working_dtype(*arguments: Any) -> Any:
    """Returns float32 if every array is in single precision, else float64. Scalars count only by themselves."""
    floats = [x for x in arguments if getattr(x, "dtype", np.dtype(int)).kind in "fc"]
    sizes = {x.real.itemsize for x in [x for x in floats if x.ndim] or floats}
    return np.dtype("float32" if sizes and max(sizes) <= 4 else "float64")


def checked(value: Any, dtype: Any, name: str) -> Any:
    array = np.asarray(value)
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise TypeError(f"`{name}` holds {array.dtype}, which is not {np.dtype(dtype)}")
    return cast(array, dtype)


def expect_shape(value: Any, shape: list[int], name: str) -> None:
    if list(value.shape) != shape:
        raise ValueError(f"`{name}` has the shape {tuple(value.shape)}, not {tuple(shape)}")


def cast(value: Any, dtype: Any) -> Any:
    return np.asarray(value, dtype)[()]


def owned(value: Any, dtype: Any) -> Any:
    """Returns a copy that shares no memory."""
    return np.array(value, dtype)[()]


def mixed_matmul(a: Any, b: Any) -> Any:
    """Returns a @ b for one real and one complex operand, without a complex copy of the real one."""
    if np.iscomplexobj(a):
        return mixed_matmul(b.swapaxes(-1, -2), a.swapaxes(-1, -2)).swapaxes(-1, -2)
    pairs = np.ascontiguousarray(b).view(b.real.dtype)
    return np.ascontiguousarray(a @ pairs).view(b.dtype)


def scatter_add(total: Any, places: Any, values: Any) -> Any:
    """Adds values to the total at places that may repeat."""
    shape = np.broadcast_shapes(*map(np.shape, places))
    row = total.shape[len(places) :]
    if total.ndim == 1 or not total.flags.c_contiguous or not total.size or np.size(values) < 256:
        # NumPy 2.4 reads beyond the end of a vector of values that it should broadcast.
        np.add.at(total, places, np.broadcast_to(values, shape + row))
        return total
    # NumPy's fast loop takes one vector of places into one vector.
    rows = np.ravel_multi_index(places, total.shape[: len(places)], mode="wrap").ravel()
    width = total[(0,) * len(places)].size
    values, flat = np.broadcast_to(values, shape + row).reshape(len(rows), width), total.reshape(-1)
    if width <= 8:
        for column in range(width):
            np.add.at(flat[column::width], rows, values[:, column])
    else:
        height = max((1 << 14) // width, 1)
        for start in range(0, len(rows), height):
            strip = slice(start, start + height)
            np.add.at(flat, (rows[strip, None] * width + np.arange(width)).ravel(), values[strip].ravel())
    return total


def zero_outside(values: Any, mask: Any) -> Any:
    """Zeroes the values outside a mask in place, which is faster than `np.where` if little is left out."""
    np.copyto(values, 0, where=np.logical_not(mask))
    return values


class Triangle:
    """The entries that determine an array whose `blocks`, each (axes, sign), are symmetric or antisymmetric.

    `kept` are their flat positions and `weights` the sizes of their orbits. `source` takes every entry
    to its place in [kept, -kept, 0].
    """

    def __init__(self, shape: tuple[int, ...], blocks: Any) -> None:
        size = int(np.prod(shape))
        # Each block is sorted on a grid of its own axes only.
        grid = list(np.indices(shape, sparse=True))
        signs: Any = 1
        for axes, sign in blocks:
            for n, first in enumerate(axes if sign < 0 else ()):
                for second in axes[n + 1 :]:
                    signs = signs * np.sign(grid[second] - grid[first])
            for axis, places in zip(axes, np.sort(np.broadcast_arrays(*(grid[a] for a in axes)), axis=0)):
                grid[axis] = places
        ordered = np.ravel_multi_index(grid, shape).ravel() if shape and size else np.arange(size)
        signs = np.broadcast_to(signs, shape).ravel()
        self.kept = np.flatnonzero((ordered == np.arange(size)) & (signs != 0))
        count, places = len(self.kept), np.searchsorted(self.kept, ordered)
        self.weights = np.bincount(places[signs != 0], minlength=count).astype(np.float32)
        self.source = np.where(signs == 0, 2 * count, places + count * (signs < 0))
        self.is_whole, self.has_signs = not blocks, bool((signs <= 0).any())

    def take(self, matrix: Any, axis: int) -> Any:
        return matrix if self.is_whole else matrix.take(self.kept, axis)

    def spread(self, matrix: Any, axis: int) -> Any:
        if self.has_signs:
            zero = np.zeros((1, matrix.shape[1]) if axis == 0 else (len(matrix), 1), matrix.dtype)
            matrix = np.concatenate([matrix, -matrix, zero], axis)
        return matrix if self.is_whole else matrix.take(self.source, axis)


def pack(matrix: Any, rows: Any, columns: Any) -> Any:
    """Returns the kept rows and columns of a matrix."""
    return np.ascontiguousarray(columns.take(rows.take(matrix, 0), 1))


def pack_weighted(matrix: Any, rows: Any, columns: Any) -> Any:
    """Packs a matrix, with each row counted as often as it occurs in the whole."""
    return columns.take(rows.take(matrix, 0), 1) * rows.weights[:, None]


def unpack(matrix: Any, rows: Any, columns: Any) -> Any:
    """Returns the whole matrix, from its kept rows and columns."""
    return rows.spread(columns.spread(matrix, 1), 0)


def packed_matmul(matrix: Any, rows: Any, inner: Any, right: Any) -> Any:
    """Multiplies the kept rows and columns of `matrix` by `right`, in strips so that they are never stored."""
    result = np.empty((len(rows.kept), right.shape[1]), np.result_type(matrix, right))
    height = max(32, (1 << 18) // max(matrix.shape[1], 1))
    for start in range(0, len(result), height):
        strip = matrix[start : start + height] if rows.is_whole else matrix[rows.kept[start : start + height]]
        np.matmul(inner.take(strip, 1), right, out=result[start : start + height])
    return result


def symmetric_matvec(matrix: Any, vector: Any) -> Any:
    """Reads one triangle of a real symmetric matrix, which is half the memory traffic."""
    from scipy.linalg import get_blas_funcs

    if not matrix.size or not matrix.flags.forc:
        return matrix @ vector
    symv: Any = get_blas_funcs("symv", [matrix, vector])
    return symv(1.0, matrix if matrix.flags.f_contiguous else matrix.T, vector.ravel()).reshape(vector.shape)


class Cofactors:
    """Many 2 x 2 or 3 x 3 matrices by Cramer's rule, but for the `hard` ones, where that would lose digits."""

    def __init__(self, matrices: Any) -> None:
        self.shape, order = matrices.shape, matrices.shape[-1]
        self.matrices = matrices.reshape(-1, order, order)
        a = np.ascontiguousarray(self.matrices.transpose(1, 2, 0))
        self.adjugate = np.empty_like(a)
        with np.errstate(all="ignore"):
            for i, j in np.ndindex(order, order):
                p, q, r, s = (i + 1) % order, (j + 1) % order, (i + 2) % order, (j + 2) % order
                minor = a[p, q] * a[r, s] - a[p, s] * a[r, q] if order == 3 else (-1) ** (i + j) * a[p, q]
                self.adjugate[j, i] = minor
            self.values = np.einsum("jn,jn->n", a[0], self.adjugate[:, 0])
            rows, edge = np.abs(a).max(1), np.finfo(a.dtype).max ** 0.25
            is_moderate = ((1 / edge < rows) & (rows < edge)).all(0)
            self.hard = np.flatnonzero(~(is_moderate & (np.abs(self.values) > rows.prod(0) / 64)))
        self.values[self.hard] = 1

    def det(self) -> Any:
        values = self.values.copy()
        values[self.hard] = np.linalg.det(self.matrices[self.hard])
        return values.reshape(self.shape[:-2])

    def slogdet(self) -> Any:
        phase, logarithm = np.sign(self.values), np.log(np.abs(self.values))
        phase[self.hard], logarithm[self.hard] = np.linalg.slogdet(self.matrices[self.hard])
        return phase.reshape(self.shape[:-2]), logarithm.reshape(self.shape[:-2])

    def inverse(self) -> Any:
        inverses = np.empty(self.matrices.shape, self.matrices.dtype)
        np.divide(self.adjugate, self.values, out=inverses.transpose(1, 2, 0))
        inverses[self.hard] = np.linalg.inv(self.matrices[self.hard])
        return inverses.reshape(self.shape)


class Factorised:
    """The LU factorisation of a matrix, for its solves, inverse and determinant. A stack is left to NumPy."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.lapack: Any = None
        is_tiny = matrix.ndim > 2 and matrix.shape[-1] in (2, 3) and matrix.size > 1024
        self.cofactors = Cofactors(matrix) if is_tiny else None
        if matrix.ndim == 2 and matrix.size:
            from scipy.linalg import bandwidth, get_lapack_funcs

            self.lapack = lambda name, *arrays: get_lapack_funcs(name, [matrix, *arrays])
            self.bands = (1, 1) if matrix[0, -1] and matrix[-1, 0] else bandwidth(matrix)
            if all(self.bands):
                # LAPACK is column-major, so it sees the transpose.
                self.lu, self.pivots, self.zero_pivot = self.lapack("getrf")(matrix.T)
            else:
                # A triangular matrix is its own factor.
                self.lu, self.pivots, self.zero_pivot = matrix, np.arange(0), not matrix.diagonal().all()

    def solve(self, right: Any, transposed: bool = False) -> Any:
        if self.lapack is None or not right.size:
            return np.linalg.solve(self.matrix.swapaxes(-1, -2) if transposed else self.matrix, right)
        if self.zero_pivot:
            raise np.linalg.LinAlgError("Singular matrix")
        if not all(self.bands):
            flips = not self.matrix.flags.f_contiguous
            triangle, is_lower = self.matrix.T if flips else self.matrix, bool(self.bands[0]) != flips
            return self.lapack("trtrs", right)(triangle, right, is_lower, int(transposed != flips))[0]
        # SciPy has its own BLAS threads, which stall NumPy's for longer than a small factorisation takes.
        if len(self.matrix) <= 128 and right.size > max(len(self.matrix), 256):
            return np.linalg.solve(self.matrix.T if transposed else self.matrix, right)
        return self.lapack("getrs", right)(self.lu, self.pivots, right, trans=int(not transposed))[0]

    def inverse(self) -> Any:
        if self.cofactors is not None:
            return self.cofactors.inverse()
        if self.lapack is None:
            return np.linalg.inv(self.matrix)
        return self.solve(np.eye(len(self.matrix), dtype=self.matrix.dtype), transposed=True).T

    def det(self) -> Any:
        if self.cofactors is not None:
            return self.cofactors.det()
        if self.lapack is None:
            return np.linalg.det(self.matrix)
        try:
            with np.errstate(over="raise", under="raise"):
                return self._parity() * self.lu.diagonal().prod()
        except FloatingPointError:
            phase, logarithm = self.slogdet()
            return phase * np.exp(logarithm)

    def logdet(self) -> Any:
        """The principal logarithm, or for a real matrix that of the absolute value."""
        phase, logarithm = self.slogdet()
        return logarithm + 1j * np.angle(phase) if np.iscomplexobj(self.matrix) else logarithm

    def slogdet(self) -> Any:
        if self.cofactors is not None:
            return self.cofactors.slogdet()
        if self.lapack is None:
            return np.linalg.slogdet(self.matrix)
        diagonal = self.lu.diagonal()
        with np.errstate(divide="ignore"):
            return self._parity() * np.sign(diagonal).prod(), np.log(np.abs(diagonal)).sum()

    def _parity(self) -> int:
        return -1 if np.count_nonzero(self.pivots != np.arange(len(self.pivots))) % 2 else 1


newton = newton_on_host


def stacked_history(run: Any, position: int, shape: Any, dtype: Any) -> Any:
    return np.asarray(run.history(position), dtype).reshape(shape)


def call_given(function: Any, name: str, pulled: Any, batch: int, shape: Any, dtype: Any, *args: Any) -> Any:
    """Calls a function parameter, given as a callable or as a pair (value, pullback).

    `pulled` is None for the value, or (position, count) for one of the `count` arguments' cotangents.
    Functions of scalars are called on whole arrays if they take them; others are called for each item of the batch.
    """
    callables = function if isinstance(function, tuple) else (function,)
    if pulled and len(callables) < 2:
        raise ArithmeticError(f"`{name}` is differentiated here, so pass it as a pair (value, pullback)")

    def once(*values: Any) -> Any:
        if not pulled:
            return callables[0](*values)
        position, count = pulled
        cotangents = callables[1](*values, *[1.0] * (len(values) == count))
        return cotangents[position] if count > 1 else cotangents

    def one_by_one() -> Any:
        items = [once(*(arg[at] for arg in args)) for at in np.ndindex(*shape[:batch])]
        return np.reshape(items, shape[:batch] + (np.shape(items[0]) if items else shape[batch:]))

    # Copies, since a callable may write into what it is given.
    args = tuple(np.array(arg)[()] for arg in args)
    if batch and (len(shape) > batch or any(np.ndim(arg) > batch for arg in args)):
        result = one_by_one()
    else:
        try:
            result = np.asarray(once(*args))
        except (TypeError, ValueError):
            if not batch:
                raise
            result = one_by_one()
        result = one_by_one() if batch and not result.ndim else result
    if result.shape != shape or not np.can_cast(result.dtype, dtype, "same_kind"):
        kind = "complex" if np.dtype(dtype).kind == "c" else "real"
        raise ArithmeticError(
            f"`{name}` returned {result.dtype} of shape {result.shape}, not {kind} of shape {shape}"
        )
    return owned(result, dtype)
