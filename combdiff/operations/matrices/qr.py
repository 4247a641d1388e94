"""The row for the thin QR factorisation."""

from collections.abc import Mapping
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, guard
from combdiff.ir.indices import condition, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.ir.terms import Application, Tensor
from combdiff.operations.matrices.inverses import inv
from combdiff.operations.matrices.notation import from_lower, identity_of, minus, plus, product
from combdiff.operations.table import array_operation


def _qr_pullback(y: Application, ks: Mapping[int, Tensor]) -> Tensor:
    """R is Q' @ A, and Q depends on the first columns alone, which matters if the matrix is wide."""
    (matrix,), q, r = y.args, y.sibling(0), y.sibling(1)
    numbers, columns = r.domains[-2:]
    i, j = fresh_axes((numbers, columns))
    is_same = condition(i - numbers.first - j + columns.first, "==")
    first = [] if numbers is columns else [t.Array((i, j), guard([is_same], t.ONE))]
    turn = plus(*([ks[0]] if 0 in ks else []), *([product(matrix, adjoint(ks[1]))] if 1 in ks else []))
    inside = minus(turn, product(q, from_lower(product(adjoint(turn), q))))
    through_q = product(inside, adjoint(inv(product(r, *map(adjoint, first)))), *first)
    return plus(through_q, product(q, ks[1])) if 1 in ks else through_q


def _qr_identities(y: Application, _: Any) -> list[tuple[Monomial, Polynomial]]:
    q = y.sibling(0)
    *batch, row, i, j = fresh_axes((*q.domains, q.domains[-1]))
    return [identity_of(Factor(q, (*batch, row, i)).conjugate(), Factor(q, (*batch, row, j)), summed=row)]


array_operation(
    "qr",
    "(m,n)->(m,k),(k,n)",
    kernels=Kernels("np.linalg.qr({0})"),
    joint_pullback=_qr_pullback,
    identities=_qr_identities,
    result_names=("Q", "R"),
    cost=lambda n: 4 * n,
    is_thin=True,
)
