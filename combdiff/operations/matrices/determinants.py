"""Rows for determinants, whose derivatives are right at a singular matrix too."""

from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, contract, guard, transpose
from combdiff.ir.indices import condition, equal_in, fresh, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import Application, Scalar, Tensor, TensorType
from combdiff.operations.axes import broadcast, total
from combdiff.operations.elementary import im, re
from combdiff.operations.matrices.failures import largest
from combdiff.operations.matrices.inverses import BY_LU, inv, inverse_type
from combdiff.operations.matrices.notation import conjugate, is_hermitian, minus, product
from combdiff.operations.table import array_operation


def signed_minors(xp: Any, left: Any, right: Any) -> Any:
    """Returns the cofactors of 2 x 2 or 3 x 3 matrices, taking one factor from `left` and any other from `right`."""
    order, entries = left.shape[-1], []
    for i, j in np.ndindex(order, order):
        p, q, r, s = (i + 1) % order, (j + 1) % order, (i + 2) % order, (j + 2) % order
        if order == 2:
            entries.append((-1) ** (i + j) * left[..., p, q])
        else:
            entries.append(left[..., p, q] * right[..., r, s] - left[..., p, s] * right[..., r, q])
    return xp.stack(entries, -1).reshape(left.shape)


def cofactors_by_svd(xp: Any, matrix: Any, direction: Any = None) -> Any:
    """Returns the cofactors, or their derivative in a direction, without dividing by any singular value."""
    is_finite = xp.isfinite(matrix)
    matrix, scales = xp.where(is_finite, matrix, 0), []
    # Rows and columns are brought to one size, so that small entries keep their accuracy.
    for _ in range(2):
        sizes = largest(xp, matrix)
        scales.append(2 ** xp.floor(xp.log2(xp.where(sizes > 0, sizes, 1))))
        matrix = (matrix / scales[-1][..., None]).mT
    left, values, right = xp.linalg.svd(matrix)
    phase = xp.linalg.slogdet(left @ right)[0][..., None, None]
    is_zero = values == 0
    logs = xp.log2(xp.where(is_zero, 1, values))
    # Products of all the values but one or two, less a common power of two that comes back at the end.
    zeros, least = is_zero.sum(-1)[..., None] - 1 * is_zero, logs[..., -1:]
    shared = (logs.sum(-1) + xp.log2(scales[0]).sum(-1) + xp.log2(scales[1]).sum(-1))[..., None]
    if direction is None:
        least = xp.amin(logs, -1)[..., None]
        result = (left * xp.where(zeros == 0, 2 ** (least - logs), 0)[..., None, :]).conj() @ right.conj()
    else:
        places = xp.arange(matrix.shape[-1])
        is_read = (zeros[..., None] == 1 * is_zero[..., None, :]) & (places[:, None] != places)
        both = xp.where(is_read, logs[..., None] + logs[..., None, :], 0)
        least = xp.amin(both, (-2, -1))[..., None]
        others = xp.where(is_read, 2 ** (least[..., None] - both), 0)
        direction = direction / scales[0][..., None] / scales[1][..., None, :]
        left, right, direction = left + 0 * direction, right + 0 * direction, direction + 0 * left
        turned = left.mT.conj() @ direction @ right.mT.conj()
        own = (others * turned.diagonal(0, -2, -1)[..., None, :]).sum(-1)[..., None]
        result = left.conj() @ xp.where(places[:, None] == places, own, -others * turned.mT) @ right.conj()
    exponents = (shared - least - xp.log2(scales[0]))[..., None] - xp.log2(scales[1])[..., None, :]
    half = 2 ** (xp.clip(exponents, None, 1.9 * float(np.log2(xp.finfo(values.dtype).max))) / 2)
    return xp.where(is_finite.all(-1).all(-1)[..., None, None], phase * result * half * half, xp.nan)


def cofactors_of(xp: Any, factors: Any, direction: Any = None) -> Any:
    """Returns the cofactors of a factorised matrix, or their derivative in a direction."""
    matrix = factors.matrix
    if matrix.shape[-1] < 2 or not all(matrix.shape):
        return xp.ones_like(matrix) if direction is None else 0 * matrix * direction
    if matrix.shape[-1] == 2 or (matrix.shape[-1] == 3 and direction is None):
        return signed_minors(xp, matrix if direction is None else direction, matrix)
    if matrix.shape[-1] == 3:
        return signed_minors(xp, matrix, direction) + signed_minors(xp, direction, matrix)
    if xp is not np:
        return cofactors_by_svd(xp, matrix, direction)
    with np.errstate(all="ignore"):
        det, info = factors.det()[..., None, None], np.finfo(matrix.dtype)
        if ((info.tiny < np.abs(det)) & (np.abs(det) < info.max)).all():
            inverse = factors.inverse().mT
            # The product is accurate however ill-conditioned the matrix is, but the derivative's two terms cancel.
            if direction is None and np.isfinite(inverse).all():
                return det * inverse
            if direction is not None and (np.abs(inverse * matrix).sum(-1) < info.eps**-0.25).all():
                trace = (inverse * direction).sum((-2, -1), keepdims=True)
                if (largest(np, inverse, 2) * largest(np, matrix, 2) < info.eps**-0.25).all():
                    return det * (trace * inverse - inverse @ direction.mT @ inverse)
    # A batch of directions repeats one matrix.
    once = matrix[tuple(slice(None) if step else slice(1) for step in matrix.strides[:-2])]
    return np.broadcast_to(cofactors_by_svd(np, once, direction), matrix.shape).copy()


def _determinant_type(y: Application, plain: TensorType) -> TensorType:
    """That of a Hermitian matrix is real."""
    is_real = is_hermitian(y.args[0]) or y.output == 1
    return TensorType(plain.domains, False, plain.symmetry) if is_real else plain


def _times_inverse(weight: Tensor, y: Application) -> Tensor:
    return broadcast(Scalar.__mul__, weight, adjoint(inv(*y.args)))


def _slogdet_pullback(y: Application, _: int, k: Tensor) -> Tensor | None:
    if y.output == 1:
        return _times_inverse(k, y)
    turn = broadcast(lambda a, phase: t.IMAGINARY[()] * im(a * phase.conj()), k, y)
    return _times_inverse(turn, y) if y.is_complex else None


def _logdet_latex(y: Application) -> str:
    return r"\log\det\left({0}\right)" if y.args[0].is_complex else r"\log\left|\det\left({0}\right)\right|"


def _cofactors_by_inverse(y: Application) -> Tensor:
    inverse = transpose(inv(y.args[0]))
    for direction in y.args[1:]:
        trace = total(broadcast(Scalar.__mul__, inverse, direction), 2)
        inverse = minus(
            broadcast(Scalar.__mul__, trace, inverse), product(inverse, transpose(direction), inverse)
        )
    return broadcast(Scalar.__mul__, det(y.args[0]), inverse)


def _row_by_row(y: Application) -> Tensor:
    """A cofactor is linear in each row but its own. So its derivative sums over rows taken from the direction."""
    matrix, direction = y.args
    *batch, i, j = axes = fresh_axes(y.domains)
    row = fresh(i.domain)
    elsewhere = condition(i - row, "!=")
    mixed = guard([equal_in(i.domain, i, row)], direction[axes]) + guard([elsewhere], matrix[axes])
    each = cofactor(t.Array((*batch, row, i, j), mixed))
    return t.Array(axes, contract([row], guard([elsewhere], each[(*batch, row, i, j)])))


_DETERMINANT = BY_LU | {"refined_type": _determinant_type}

# fmt: off
det = array_operation("det", "(n,n)->()", kernels=Kernels("{0}.det()"), latex=r"\det\left({0}\right)",
                      pullback=lambda y, _, k: broadcast(Scalar.__mul__, k, conjugate(cofactor(*y.args))),
                      spellings={"linalg.det": None}, **_DETERMINANT)
cofactor: Callable[..., Tensor] = array_operation(
    "cofactor", "(n,n)->(n,n)", kernels=Kernels("cofactors_of(np, {0})", helpers=(cofactors_of,)),
    pullback=lambda y, _, k: conjugate(_cofactor_derivative(y.args[0], conjugate(k))), refined_type=inverse_type,
    textbook=_cofactors_by_inverse, **BY_LU)
_cofactor_derivative: Callable[..., Tensor] = array_operation(
    "cofactor_derivative", "(n,n),(n,n)->(n,n)", kernels=Kernels("cofactors_of(np, {0}, {1})"),
    decomposition=_row_by_row, textbook=_cofactors_by_inverse, **BY_LU | {"transposes": False})
# Of a real or Hermitian matrix it is the logarithm of the determinant's absolute value.
logdet = array_operation("logdet", "(n,n)->()", kernels=Kernels("{0}.logdet()"), latex=_logdet_latex,
                         pullback=lambda y, _, k: _times_inverse(k, y), branch_cut=True, **_DETERMINANT)
array_operation("slogdet", "(n,n)->(),()", kernels=Kernels("{0}.slogdet()"), pullback=_slogdet_pullback,
                rewrite=lambda y: broadcast(re, logdet(*y.args)) if y.output == 1 else None,
                spellings={"linalg.slogdet": None}, **_DETERMINANT)
# fmt: on
