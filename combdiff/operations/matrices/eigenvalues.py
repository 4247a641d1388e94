"""Rows for the eigenvalues and eigenvectors of Hermitian and of general matrices."""

from collections.abc import Mapping
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, elementwise, tabulate
from combdiff.ir.indices import fresh_axes
from combdiff.ir.operation import Basis, Kernels
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.ir.terms import Application, Scalar, Tensor
from combdiff.operations.elementary import im, re
from combdiff.operations.matrices import ties
from combdiff.operations.matrices.failures import converged, largest, rounding_of, unless
from combdiff.operations.matrices.inverses import inv
from combdiff.operations.matrices.notation import (
    conjugate,
    diagonal,
    diagonal_matrix,
    identity_of,
    minus,
    plus,
    product,
    reading_lower,
    real_output,
    skew,
    with_columns,
)
from combdiff.operations.matrices.pairs import WeightedPair
from combdiff.operations.matrices.ties import rotated_where_tied
from combdiff.operations.table import ARRAY_OPERATIONS, array_operation


def with_eigenvalues(matrix: Tensor, values: Tensor) -> Tensor:
    """Returns the matrix that has the eigenvectors of a Hermitian one, and these eigenvalues."""
    vectors = eigh(matrix, output=1)
    return product(with_columns(vectors, values), adjoint(vectors))


def rotated_eigh(xp: Any, matrix: Any, subject: str) -> Any:
    values, vectors = converged(xp, "eigh", matrix, subject)
    return values, rotated_where_tied(xp, values, vectors)


def complex_eig(xp: Any, matrix: Any, subject: str) -> Any:
    values, vectors = converged(xp, "eig", matrix, subject)
    return values + 0j, vectors + 0j


def separate_eigenvectors(xp: Any, vectors: Any, inverse: Any, used: Any, values: Any, subject: str) -> Any:
    """Returns ones. It refuses a defective matrix, and the use of eigenvectors that are not unique."""
    ones, start = xp.ones_like(largest(xp, values)), f"there is no derivative here, since {subject}"
    is_defective = largest(xp, inverse, 2) > xp.finfo(ones.dtype).eps ** -0.75
    ones = unless(xp, is_defective, ones, f"{start} lacks a full set of eigenvectors")
    is_tied = xp.abs(values[..., :, None] - values[..., None, :]) <= rounding_of(xp, values)[..., None, None]
    is_ambiguous = ((is_tied.sum(-1) > 1) & (used != 0).any(-2)).any(-1)
    return unless(
        xp, is_ambiguous, ones, f"{start} has equal eigenvalues, whose eigenvectors the result reads"
    )


def _eigh_pullback(y: Application, ks: Mapping[int, Tensor]) -> Tensor:
    values, vectors, parts = y.sibling(0), y.sibling(1), []
    if 0 in ks:
        parts.append(ties.checked(with_eigenvalues(y.args[0], ks[0]), ties.tie_check(ks[0], values)))
    if 1 in ks:
        overlaps, gaps = product(adjoint(vectors), ks[1]), ties.gaps_of(values)
        rotation = product(vectors, ties.over_gaps(skew(overlaps), gaps, values), adjoint(vectors))
        undetermined = ties.within_rounding(skew(overlaps), gaps, values)
        parts.append(ties.checked(rotation, ties.basis_check(undetermined, overlaps, values)))
    return plus(*parts)


def _eigh_variation(pair: WeightedPair) -> tuple[Scalar, Scalar]:
    """The formula of Daleckii and Krein."""
    return pair.sandwich(pair.ket, pair.ket, pair.divided, pair.ket, pair.ket), t.ZERO


def _eigh_identities(y: Application, _: Any) -> list[tuple[Monomial, Polynomial]]:
    (matrix,), values, vectors = y.args, y.sibling(0), y.sibling(1)
    *batch, i, j, n = fresh_axes((*matrix.domains, matrix.domains[-1]))

    def at(tensor: Tensor, *axes: Any) -> Factor:
        return Factor(tensor, (*batch, *axes))

    def scales(operator: Tensor, power: int) -> tuple[Monomial, Polynomial]:
        column = Monomial(factors=(at(vectors, i, j), at(values, j)._replace(power=power)))
        return Monomial(factors=(at(vectors, n, j), at(operator, i, n)), dummies=(n,)), (column,)

    return [
        identity_of(at(vectors, n, i).conjugate(), at(vectors, n, j), summed=n),
        identity_of(at(vectors, i, n), at(vectors, j, n).conjugate(), summed=n),
        identity_of(
            at(vectors, i, n), at(values, n), at(vectors, j, n).conjugate(), summed=n, equals=at(matrix, i, j)
        ),
        scales(matrix, 1),
        scales(inv(matrix), -1),
    ]


def _eig_pullback(y: Application, ks: Mapping[int, Tensor]) -> Tensor:
    values, vectors = y.sibling(0), y.sibling(1)
    used = ks.get(1) or tabulate(vectors.domains, lambda *_: t.ZERO)
    parts, checks = [], [_eig_check(vectors, inv(vectors), used, values)]
    if 0 in ks:
        parts.append(diagonal_matrix(ks[0]))
        checks.append(ties.tie_check(ks[0], values))
    if 1 in ks:
        # Each eigenvector keeps its length, and its phase must not matter.
        overlaps = product(adjoint(vectors), used)
        lengths = with_columns(product(adjoint(vectors), vectors), elementwise(re, diagonal(overlaps)))
        parts.append(ties.over_gaps(minus(overlaps, lengths), conjugate(ties.gaps_of(values)), values))
        checks.append(
            ties.basis_check(diagonal_matrix(elementwise(im, diagonal(overlaps))), overlaps, values)
        )
    return ties.checked(product(adjoint(inv(vectors)), plus(*parts), adjoint(vectors)), *checks)


def _alone(name: str) -> Any:
    return ties.variant(ARRAY_OPERATIONS[name])


_ROTATED = Kernels("rotated_eigh(np, {0}, {first})")

# fmt: off
eigh = array_operation(
    "eigh", "(n,n)->(n),(n,n)", kernels=Kernels("converged(np, 'eigh', {0}, {first})", helpers=(rotated_eigh,)),
    joint_pullback=_eigh_pullback, basis=Basis({1: -1}, _eigh_variation, 0, True), rewrite=reading_lower,
    identities=_eigh_identities, refined_type=real_output(0), result_names=("w", "V"), cost=lambda n: 9 * n,
    specialised=lambda y, present: ties.specialised(y, present, 0, _alone("eigvalsh"), _ROTATED))
eigvalsh = array_operation(
    "eigvalsh", "(n,n)->(n)", kernels=Kernels("converged(np, 'eigvalsh', {0}, {first})"), real_valued=True,
    rewrite=lambda y: eigh(*y.args), cost=lambda n: 4 * n / 3)
eig = array_operation(
    "eig", "(n,n)->(n),(n,n)", kernels=Kernels("complex_eig(np, {0}, {first})", helpers=(complex_eig,)),
    joint_pullback=_eig_pullback, complex_valued=True, result_names=("w", "V"), cost=lambda n: 25 * n,
    specialised=lambda y, present: ties.specialised(y, present, 0, _alone("eigvals"), None))
array_operation("eigvals", "(n,n)->(n)", kernels=Kernels("converged(np, 'eigvals', {0}, {first}) + 0j"),
                complex_valued=True, rewrite=lambda y: eig(*y.args), cost=lambda n: 10 * n)
_eig_check = ties.check("eig_check", "(n,n),(n,n),(n,n),(n)->()",
                        "separate_eigenvectors(np, {0}, {1}, {2}, {3}, {last})", separate_eigenvectors)
# fmt: on
