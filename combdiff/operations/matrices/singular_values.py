"""Rows for the thin singular value decomposition, and for the pseudo-inverse."""

from collections.abc import Mapping
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, contract, elementwise, guard, matmul, tabulate
from combdiff.ir.indices import IndexExpr, equal_in, fresh, fresh_axes
from combdiff.ir.operation import Basis, Kernels
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.ir.terms import Application, Scalar, Tensor
from combdiff.operations.matrices import ties
from combdiff.operations.matrices.failures import converged, largest
from combdiff.operations.matrices.notation import (
    identity_of,
    minus,
    of_pairs,
    plus,
    product,
    real_output,
    skew,
    with_columns,
)
from combdiff.operations.matrices.pairs import WeightedPair, basis_axis
from combdiff.operations.matrices.ties import rotated_where_tied
from combdiff.operations.piecewise import greater, not_greater
from combdiff.operations.table import ARRAY_OPERATIONS, array_operation


def rotated_svd(xp: Any, matrix: Any, subject: str) -> Any:
    left, values, right = converged(xp, "svd", matrix, subject, full_matrices=False)
    return rotated_where_tied(xp, values, left), values, rotated_where_tied(xp, values, right.mT).mT


def pseudo_inverse(xp: Any, matrix: Any, subject: str) -> Any:
    left, values, right = converged(xp, "svd", matrix, subject, full_matrices=False)
    is_kept = values > max(matrix.shape[-2:]) * xp.finfo(values.dtype).eps * largest(xp, values)[..., None]
    return ((left * (is_kept / xp.where(is_kept, values, 1))[..., None, :]) @ right).mT.conj()


def _is_square(y: Application) -> bool:
    return y.args[0].domains[-1] is y.args[0].domains[-2]


def _outside(vectors: Tensor, matrix: Tensor) -> Tensor:
    """Returns the part of a matrix that is orthogonal to some orthonormal columns."""
    return minus(matrix, product(vectors, product(adjoint(vectors), matrix)))


def _svd_pullback(y: Application, ks: Mapping[int, Tensor]) -> Tensor:
    left, values, right = y.sibling(0), y.sibling(1), adjoint(y.sibling(2))
    parts, checks = [], []
    if 1 in ks:
        parts.append(product(with_columns(left, ks[1]), adjoint(right)))
        checks += [ties.tie_check(ks[1], values), ties.zero_check(ks[1], values)]
    sides: list[tuple[Tensor, Tensor, int]] = [(left, ks[0], 1)] if 0 in ks else []
    sides += [(right, adjoint(ks[2]), -1)] if 2 in ks else []
    # The two sides turn together by the gaps between the values, and against each other by their sums.
    for is_opposed, gaps in enumerate(
        (ties.gaps_of(values), of_pairs(Scalar.__add__, values)) if sides else ()
    ):
        each = [product(adjoint(vectors), k) for vectors, k, _ in sides]
        signed = (elementwise((sign**is_opposed * t.ONE).__mul__, x) for x, (_, _, sign) in zip(each, sides))
        turn = skew(plus(*signed))
        parts.append(product(left, ties.over_gaps(turn, gaps, values), adjoint(right)))
        size = plus(*(elementwise(lambda x: (x * x.conj()) ** t.HALF, x) for x in each))
        checks.append(ties.basis_check(ties.within_rounding(turn, gaps, values), size, values))
    for vectors, k, sign in sides if not _is_square(y) else ():
        rest, gaps = _outside(vectors, k), with_columns(tabulate(k.domains, lambda *_: t.ONE), values)
        part = product(ties.over_gaps(rest, gaps, values), adjoint(right if sign > 0 else left))
        parts.append(part if sign > 0 else adjoint(part))
        checks.append(ties.basis_check(ties.within_rounding(rest, gaps, values), k, values))
    return ties.checked(plus(*parts), *checks)


def _svd_variation(pair: WeightedPair) -> tuple[Scalar, Scalar]:
    """The coefficients of the matrix and of its conjugate, as the Hermitian matrix [[0, A], [A', 0]] gives them."""
    ket, is_one_sided = pair.ket, pair.ket is pair.bra
    other, values = ket.sibling(2 - ket.output), ket.sibling(1)
    least, numbers = ties.resolution(values)[pair.batch], values.domains[-1]

    def value(n: IndexExpr) -> Scalar:
        return values[(*pair.batch, n)]

    def over_sum(numerator: Scalar, m: IndexExpr, n: IndexExpr, order: int) -> Scalar:
        """Where both values are zero, the quotient is a derivative of the weight."""
        total, limit = value(m) + value(n), (pair.weight(order, m) + pair.weight(order, n)) / (2 * order)
        return greater(total, least) * (numerator / total) + not_greater(total, least) * limit

    def odd(m: IndexExpr, n: IndexExpr) -> Scalar:
        return over_sum(pair.weight(0, m) + pair.weight(0, n), m, n, 1)

    def direct(m: IndexExpr, n: IndexExpr, sign: int = 1) -> Scalar:
        if is_one_sided:
            return over_sum(pair.divided(m, n), m, n, 2) * value(n if sign > 0 else m)
        return (pair.divided(m, n) + sign * odd(m, n)) / 2

    def complement(vectors: Application, row: IndexExpr, column: IndexExpr) -> Scalar:
        n, domain = fresh(numbers), vectors.domains[-3 - (basis_axis(vectors) or -1)]
        inside = contract([n], pair.entry(vectors, row, n) * pair.entry(vectors, column, n).conj())
        return guard([equal_in(domain, row, column)], t.ONE) - inside

    def reduced(left: Application, row: IndexExpr, right: Application, column: IndexExpr) -> Scalar:
        n = fresh(numbers)
        return contract([n], pair.entry(left, row, n) * odd(n, n) * pair.entry(right, column, n).conj())

    # As the ket's side sees the matrix: its rows belong to the ket.
    own = pair if ket.output == 0 else pair.transposed()
    plain = own.sandwich(ket, ket, direct, other, pair.bra)
    flipped = own.transposed().sandwich(ket, other, lambda m, n: direct(m, n, -1), ket, pair.bra)
    if not _is_square(ket):
        plain += complement(ket, own.a, own.p) * reduced(other, own.q, pair.bra, own.b)
        if is_one_sided:
            flipped += reduced(ket, own.a, other, own.q) * complement(ket, own.p, own.b)
        else:
            plain += reduced(ket, own.a, ket, own.p) * complement(other, own.q, own.b)
    # The weight must continue through zero as an odd function, or on one side as an even one.
    for order in [0] * (not is_one_sided or not _is_square(ket)) + [1] * is_one_sided:
        n = fresh(numbers)
        passed = ties.zero_check(t.Array((n,), pair.weight(order, n)), t.Array((n,), value(n)))[()]
        plain, flipped = plain * passed, flipped * passed
    return (plain, flipped) if ket.output == 0 else (flipped, plain)


def _svd_identities(y: Application, _: Any) -> list[tuple[Monomial, Polynomial]]:
    (matrix,), (left, values, right) = y.args, map(y.sibling, range(3))
    *batch, row, column, i, j = fresh_axes((*matrix.domains, *values.domains[-1:] * 2))

    def at(tensor: Tensor, *axes: Any) -> Factor:
        return Factor(tensor, (*batch, *axes))

    found = [
        identity_of(at(left, row, i).conjugate(), at(left, row, j), summed=row),
        identity_of(at(right, i, column), at(right, j, column).conjugate(), summed=column),
        identity_of(
            at(left, row, i), at(values, i), at(right, i, column), summed=i, equals=at(matrix, row, column)
        ),
    ]
    if _is_square(y):
        found.append(identity_of(at(left, row, i), at(left, column, i).conjugate(), summed=i))
        found.append(identity_of(at(right, i, row).conjugate(), at(right, i, column), summed=i))
    return found


def _pinv_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    """The formula of Golub and Pereyra, which holds while the rank stays the same."""
    (matrix,), back, turned = y.args, adjoint(y), adjoint(k)
    columns, rows = product(turned, y, back), product(back, y, turned)
    inside = plus(product(back, k, back), product(matrix, product(y, columns)), product(rows, y, matrix))
    return minus(plus(columns, rows), inside)


def _specialised(y: Application, present: Any) -> Tensor | None:
    alone = ties.variant(ARRAY_OPERATIONS["svdvals"])
    return ties.specialised(y, present, 1, alone, Kernels("rotated_svd(np, {0}, {first})"))


# fmt: off
svd = array_operation(
    "svd", "(m,n)->(m,k),(k),(k,n)", joint_pullback=_svd_pullback,
    basis=Basis({0: -1, 2: -2}, _svd_variation, values=1),
    kernels=Kernels("converged(np, 'svd', {0}, {first}, full_matrices=False)", helpers=(rotated_svd,)),
    identities=_svd_identities, refined_type=real_output(1), result_names=("U", "s", "Vh"),
    specialised=_specialised, cost=lambda n: 20 * n, is_thin=True)
array_operation("svdvals", "(m,n)->(k)", kernels=Kernels("converged(np, 'svdvals', {0}, {first})"), real_valued=True,
                rewrite=lambda y: svd(*y.args, output=1, new=y.new), nonnegative=True, cost=lambda n: 4 * n,
                is_thin=True)
pinv = array_operation(
    "pinv", "(m,n)->(n,m)", kernels=Kernels("pseudo_inverse(np, {0}, {first})", helpers=(pseudo_inverse,)),
    pullback=_pinv_pullback, latex="{0}^{{+}}", singular=True, cost=lambda n: 22 * n)
array_operation("lstsq", "(m,n),(m)->(n)", decomposition=lambda y: matmul(pinv(y.args[0]), y.args[1]),
                is_notation=True)
# fmt: on
