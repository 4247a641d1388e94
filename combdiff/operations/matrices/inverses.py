"""Rows for inverses and solves, which share one LU factorisation with the determinants."""

from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, contract, matmul
from combdiff.ir.indices import fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import Application, Tensor, TensorType
from combdiff.operations.table import array_operation


def inverse_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    batch = fresh_axes(y.domains[: y.batch])
    i, j, p, q = (fresh_axes(y.domains[-y.width :]) for _ in range(4))
    product = -y[(*batch, *p, *i)].conj() * k[(*batch, *p, *q)] * y[(*batch, *j, *q)].conj()
    return t.Array((*batch, *i, *j), contract((*p, *q), product))


def inverse_type(y: Application, plain: TensorType) -> TensorType:
    """It has the matrix's symmetries under transposition and conjugation."""
    batch = tuple(range(1, y.batch + 1))
    rows = tuple(range(y.batch + 1, y.batch + y.width + 1))
    columns = tuple(row + y.width for row in rows)
    inherited = (batch + rows + columns, batch + columns + rows)
    symmetry = y.args[0].symmetry.transformed(lambda move: move if move.slots in inherited else None)
    return TensorType(plain.domains, plain.is_complex, symmetry)


def _known_inverse(y: Application) -> Tensor | None:
    """That of an inverse, or of a square matrix of eigenvectors."""
    (x,) = y.args
    if not isinstance(x, Application) or x.width != y.width:
        return None
    basis = x.operation.basis
    if basis and basis.values is not None and x.output in basis.axes:
        return adjoint(x)
    return x.args[0] if x.operation.solvers else None


BY_LU: dict[str, Any] = {
    "factorisation": Kernels("Factorised({0})"),
    "transposes": True,
    "algebraic": True,
    "singular": True,
    "cost": lambda n: 2 * n / 3,
}

# fmt: off
inv = array_operation(
    "inv", "(*,*)->(*,*)", kernels=Kernels("{0}.inverse()"), latex="{0}^{{-1}}", pullback=inverse_pullback,
    solvers=(Kernels("{0}.solve({1})"), Kernels("{0}.solve({1}, transposed=True)")), flattens=True,
    refined_type=inverse_type, rewrite=_known_inverse, spellings={"linalg.inv": None}, **BY_LU)
# The planner turns any product with an inverse into a solve.
solve = array_operation("solve", "(n,n),(n)->(n)", decomposition=lambda y: matmul(inv(y.args[0]), y.args[1]),
                        is_notation=True)
# fmt: on
