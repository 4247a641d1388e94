"""Rows for inverses, solves and determinants, which share one LU factorisation."""

from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, contract, matmul
from combdiff.ir.indices import fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.symmetry import Move
from combdiff.ir.terms import Application, Tensor, TensorType
from combdiff.operations.axes import broadcast
from combdiff.operations.elementary import im, re
from combdiff.operations.table import array_operation


def _inverse_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    batch = fresh_axes(y.domains[: y.batch])
    i, j, p, q = (fresh_axes(y.domains[-y.width :]) for _ in range(4))
    product = -y[(*batch, *p, *i)].conj() * k[(*batch, *p, *q)] * y[(*batch, *j, *q)].conj()
    return t.Array((*batch, *i, *j), contract((*p, *q), product))


def _inverse_type(y: Application, plain: TensorType) -> TensorType:
    """It has the matrix's symmetries under transposition and conjugation."""
    batch = tuple(range(1, y.batch + 1))
    rows = tuple(range(y.batch + 1, y.batch + y.width + 1))
    columns = tuple(row + y.width for row in rows)
    inherited = (batch + rows + columns, batch + columns + rows)
    symmetry = y.args[0].symmetry.transformed(lambda move: move if move.slots in inherited else None)
    return TensorType(plain.domains, plain.is_complex, symmetry)


def _inverse_of_inverse(y: Application) -> Tensor | None:
    (x,) = y.args
    return (
        x.args[0] if isinstance(x, Application) and (x.operation, x.width) == (y.operation, y.width) else None
    )


def _determinant_type(y: Application, plain: TensorType) -> TensorType:
    """That of a Hermitian matrix is real."""
    (matrix,) = y.args
    transposition = Move((*range(1, matrix.rank - 1), matrix.rank, matrix.rank - 1), 1, True)
    is_real = transposition in matrix.symmetry or y.output == 1
    return TensorType(plain.domains, False, plain.symmetry) if is_real else plain


def _times_inverse(weight: Tensor, y: Application) -> Tensor:
    return broadcast(lambda a, b: a * b, weight, adjoint(inv(*y.args)))


def _det_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    return _times_inverse(broadcast(lambda a, det: a * det.conj(), k, y), y)


def _slogdet_pullback(y: Application, _: int, k: Tensor) -> Tensor | None:
    if y.output == 1:
        return _times_inverse(k, y)
    turn = broadcast(lambda a, phase: t.IMAGINARY[()] * im(a * phase.conj()), k, y)
    return _times_inverse(turn, y) if y.is_complex else None


def _logdet_latex(y: Application) -> str:
    return r"\log\det\left({0}\right)" if y.args[0].is_complex else r"\log\left|\det\left({0}\right)\right|"


_LU: dict[str, Any] = {
    "factorisation": Kernels("Factorised({0})"),
    "transposes": True,
    "algebraic": True,
    "singular": True,
    "cost": lambda n: 2 * n / 3,
}
_DETERMINANT = _LU | {"refined_type": _determinant_type}

# fmt: off
inv = array_operation(
    "inv", "(*,*)->(*,*)", kernels=Kernels("{0}.inverse()"), latex="{0}^{{-1}}", pullback=_inverse_pullback,
    solvers=(Kernels("{0}.solve({1})"), Kernels("{0}.solve({1}, transposed=True)")), flattens=True,
    refined_type=_inverse_type, rewrite=_inverse_of_inverse, spellings={"linalg.inv": None}, **_LU)
# The planner turns any product with an inverse into a solve.
solve = array_operation("solve", "(n,n),(n)->(n)", decomposition=lambda y: matmul(inv(y.args[0]), y.args[1]),
                        is_notation=True)
det = array_operation("det", "(n,n)->()", kernels=Kernels("{0}.det()"), latex=r"\det\left({0}\right)",
                      pullback=_det_pullback, spellings={"linalg.det": None}, **_DETERMINANT)
# Of a real or Hermitian matrix it is the logarithm of the determinant's absolute value.
logdet = array_operation("logdet", "(n,n)->()", kernels=Kernels("{0}.logdet()"), latex=_logdet_latex,
                         pullback=lambda y, _, k: _times_inverse(k, y), branch_cut=True, **_DETERMINANT)
array_operation("slogdet", "(n,n)->(),()", kernels=Kernels("{0}.slogdet()"), pullback=_slogdet_pullback,
                rewrite=lambda y: broadcast(re, logdet(*y.args)) if y.output == 1 else None,
                spellings={"linalg.slogdet": None}, **_DETERMINANT)
# fmt: on
