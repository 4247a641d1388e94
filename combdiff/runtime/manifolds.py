"""The data of `orthonormal` and `positive` types: how to check it, and how to describe it by free numbers."""

from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.terms import TensorType, Variable

# A sampled check factorises a principal submatrix of at most this order, and multiplies this many columns.
_SAMPLED_ORDER, _SAMPLED_COLUMNS = 256, 16


def _adjoint(matrix: Any) -> Any:
    return matrix.mT.conj()


def check_constraint(variable: Variable, array: Any, tolerance: float, in_full: bool) -> None:
    """Raises unless an array has its type's orthonormal columns, or is positive definite."""
    name, (rows, columns) = variable.name, array.shape[-2:]
    if variable.type.constraint == "positive":
        step = 1 if in_full else -(-rows // _SAMPLED_ORDER) or 1
        try:
            factor = np.linalg.cholesky(array[..., ::step, ::step])
        except np.linalg.LinAlgError:
            factor = np.full(1, np.nan)
        if not np.isfinite(factor).all() or not (array.diagonal(0, -2, -1).real > 0).all():
            raise CombdiffError(f"`{name}` is declared positive, but its argument is not positive definite")
        return
    if columns > rows:
        raise CombdiffError(
            f"`{name}` is declared orthonormal, but has {columns} columns of only {rows} entries"
        )
    probe = (
        np.eye(columns)
        if in_full or columns <= _SAMPLED_COLUMNS
        else np.sin(np.arange(1, columns + 1) ** 2)[:, None]
    )
    with np.errstate(all="ignore"):
        error = np.abs((array @ probe).mT.conj() @ array - probe.T).max(initial=0)
    if not error <= tolerance:
        raise CombdiffError(
            f"`{name}` is declared orthonormal, but {name}' @ {name} is off the identity by {error:.3g}"
        )


def tangent_part(declared: TensorType, point: Any, direction: Any) -> Any:
    """Returns the part of a direction that keeps the columns of a point orthonormal, to first order."""
    if declared.constraint != "orthonormal":
        return direction
    overlaps = _adjoint(point) @ direction
    return direction - point @ (overlaps + _adjoint(overlaps)) / 2


def constrained(declared: TensorType, array: Any) -> Any:
    """Returns an array of a type, from one that has just its symmetry."""
    return parametrisation(declared)(array, None).value if declared.constraint else array


class Parametrised:
    """A variable as a function of free numbers `x`, with the derivatives of that function. This one is `x` itself.

    A subclass may measure `x` from an `origin`, which is a value of the variable.
    """

    # It is so far from the origin that an optimiser does better to start again from here.
    has_drifted = False

    def __init__(self, x: Any, origin: Any) -> None:
        self.value = x

    @staticmethod
    def free_numbers(value: Any, origin: Any) -> Any:
        return value

    def pushed(self, direction: Any) -> Any:
        return direction

    def pulled(self, gradient: Any) -> Any:
        return gradient

    def curvature(self, gradient: Any, direction: Any) -> Any:
        """Returns the derivative of `pulled(gradient)` in a direction of `x`."""
        return 0


class PolarFactor(Parametrised):
    """The nearest orthonormal columns U, where x = U @ S and S is positive."""

    def __init__(self, x: Any, origin: Any) -> None:
        squares, self._axes = np.linalg.eigh(_adjoint(x) @ x)
        self._x, self._lengths = x, np.sqrt(np.maximum(squares, np.finfo(float).tiny))
        self._inverse = (self._axes / self._lengths[..., None, :]) @ _adjoint(self._axes)
        self.value, self.has_drifted = x @ self._inverse, bool(((squares < 0.25) | (squares > 4)).any())
        if self.has_drifted:
            # The squares have lost digits.
            left, _, right = np.linalg.svd(x, full_matrices=False)
            self.value = left @ right

    def _turn(self, skew: Any) -> Any:
        """Solves S @ turn + turn @ S = skew."""
        sums = self._lengths[..., :, None] + self._lengths[..., None, :]
        return self._axes @ (_adjoint(self._axes) @ skew @ self._axes / sums) @ _adjoint(self._axes)

    def pulled(self, gradient: Any) -> Any:
        overlaps = _adjoint(self.value) @ gradient
        turn = self._turn(overlaps - _adjoint(overlaps))
        if gradient.shape[-1] == gradient.shape[-2]:
            return self.value @ turn
        return gradient @ self._inverse + self.value @ (turn - overlaps @ self._inverse)

    def pushed(self, direction: Any) -> Any:
        """The derivative is its own adjoint."""
        return self.pulled(direction)

    def curvature(self, gradient: Any, direction: Any) -> Any:
        u, du = self.value, self.pushed(direction)
        overlaps, moved = _adjoint(u) @ gradient, _adjoint(du) @ gradient
        turn, stretch = (
            self._turn(overlaps - _adjoint(overlaps)),
            _adjoint(du) @ self._x + _adjoint(u) @ direction,
        )
        outside = du @ overlaps + u @ moved + (gradient - u @ overlaps) @ self._inverse @ stretch
        inside = self._turn(moved - _adjoint(moved) - stretch @ turn - turn @ stretch)
        return du @ turn + u @ inside - outside @ self._inverse


class CholeskyProduct(Parametrised):
    """B @ L @ (B @ L)', where B is the factor of the origin, and L is the lower triangle of a Hermitian x.

    On its diagonal L has d + sqrt(1 + d^2), which is positive, and unlike exp(d) cannot overflow in a long step.
    """

    def __init__(self, x: Any, origin: Any) -> None:
        self._base = np.eye(x.shape[-1]) if origin is None else np.linalg.cholesky(origin)
        self._unit = np.eye(x.shape[-1])
        self._root, self._pivots = np.hypot(1, x.real), np.exp(np.arcsinh(x.real))
        self._factor = self._base @ (np.tril(x, -1) + self._unit * self._pivots)
        self._slopes = np.tri(x.shape[-1], k=-1) + self._unit * self._pivots / self._root
        self.value = self._symmetrised(self._factor) / 2
        self.has_drifted = bool(np.abs(x).max(initial=0) > 1)

    @staticmethod
    def free_numbers(value: Any, origin: Any) -> Any:
        factor = np.linalg.solve(np.linalg.cholesky(origin), np.linalg.cholesky(value))
        pivots, below = factor.diagonal(0, -2, -1).real, np.tril(factor, -1)
        return below + _adjoint(below) + np.eye(value.shape[-1]) * np.sinh(np.log(pivots))[..., None]

    def _symmetrised(self, left: Any) -> Any:
        product = left @ _adjoint(self._factor)
        return product + _adjoint(product)

    def pushed(self, direction: Any) -> Any:
        return self._symmetrised(self._base @ (self._slopes * direction))

    def pulled(self, gradient: Any) -> Any:
        return 2 * self._slopes * (_adjoint(self._base) @ gradient @ self._factor)

    def curvature(self, gradient: Any, direction: Any) -> Any:
        left = 2 * _adjoint(self._base) @ gradient
        bent = self._unit * direction * (left @ self._factor) / self._root**3
        return self._slopes * (left @ self._base @ (self._slopes * direction)) + bent


def parametrisation(declared: TensorType) -> type[Parametrised]:
    return {"orthonormal": PolarFactor, "positive": CholeskyProduct}.get(declared.constraint, Parametrised)
