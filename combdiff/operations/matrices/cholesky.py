"""Rows for the Cholesky factor, and for the inverse and the determinant that it gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, elementwise, guard, matmul, transpose
from combdiff.ir.indices import equal_in, fresh_axes
from combdiff.ir.operation import Basis, Kernels
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, single
from combdiff.ir.terms import Application, Scalar, Tensor
from combdiff.operations.axes import broadcast
from combdiff.operations.elementary import absolute, log, re
from combdiff.operations.matrices.determinants import logdet
from combdiff.operations.matrices.failures import is_jax, unless
from combdiff.operations.matrices.inverses import inv, inverse_pullback
from combdiff.operations.matrices.notation import (
    from_lower,
    hermitian_type,
    identity_of,
    lower,
    mirrored,
    product,
    reading_lower,
    terms_of,
)
from combdiff.operations.matrices.pairs import WeightedPair
from combdiff.operations.table import array_operation


def cholesky_factor(xp: Any, matrix: Any, subject: str) -> Any:
    """Returns the lower factor. JAX gives NaN where the others raise."""
    message = f"`cholesky` needs a positive definite matrix, and {subject} is not"
    if is_jax(xp):
        return xp.linalg.cholesky(matrix)
    if xp is not np:
        factor, failed = xp.linalg.cholesky_ex(matrix)
        return unless(xp, failed != 0, factor, message)
    if matrix.ndim > 2 or not matrix.size:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ArithmeticError(message) from None
    from scipy.linalg import get_lapack_funcs

    # LAPACK is column-major, and the transpose of a Hermitian matrix is its conjugate.
    potrf: Any = get_lapack_funcs("potrf", [matrix])
    factor, failed = potrf(matrix.T.conj(), lower=True)
    return unless(np, np.bool_(failed), factor, message)


def solved_by_factor(xp: Any, factor: Any, right: Any) -> Any:
    if xp is np and factor.ndim == 2 and right.size:
        from scipy.linalg import cho_solve

        return cho_solve((factor, True), right, check_finite=False)
    if is_jax(xp):
        from jax.scipy.linalg import cho_solve as solve_with_jax

        return solve_with_jax((factor, True), right)
    if xp is np:
        return np.linalg.solve(factor.mT.conj(), np.linalg.solve(factor, right))
    dtype = xp.promote_types(factor.dtype, right.dtype)
    return xp.cholesky_solve(right.to(dtype), factor.to(dtype))


def inverse_by_factor(xp: Any, factor: Any) -> Any:
    if xp is not np or factor.ndim > 2 or not factor.size:
        inverse = xp.linalg.inv(factor)
        return inverse.mT.conj() @ inverse
    from scipy.linalg import get_lapack_funcs

    potri: Any = get_lapack_funcs("potri", [factor])
    return mirrored(np, potri(factor, lower=True)[0])


def _cholesky_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    middle = elementwise(lambda x: x / 2, from_lower(product(adjoint(y), k)))
    return product(adjoint(inv(y)), middle, inv(y))


def _cholesky_variation(pair: WeightedPair) -> tuple[Scalar, Scalar]:
    """L @ L' is the matrix, and inv(L)' @ inv(L) its inverse."""
    if pair.ket is not pair.bra:
        return t.ZERO, t.ZERO
    factor = pair.ket.args[0] if pair.ket.operation.solvers else None
    if not isinstance(factor, Application):
        domain = pair.ket.domains[-1]
        return guard([equal_in(domain, pair.a, pair.p), equal_in(domain, pair.b, pair.q)], t.ONE), t.ZERO
    inverse = cholesky_inv(*factor.args)
    return -inverse[(*pair.batch, pair.a, pair.p)] * inverse[(*pair.batch, pair.q, pair.b)], t.ZERO


def _cholesky_identities(
    y: Application, normal: Callable[[Scalar], Polynomial]
) -> list[tuple[Monomial, Polynomial]]:
    *batch, i, j, n = fresh_axes((*y.domains, y.domains[-1]))

    def at(tensor: Tensor, *axes: Any) -> Factor:
        return Factor(tensor, (*batch, *axes))

    found = [
        identity_of(at(y, i, n), at(y, j, n).conjugate(), summed=n, equals=at(y.args[0], i, j)),
        identity_of(
            at(inv(y), n, i).conjugate(), at(inv(y), n, j), summed=n, equals=at(cholesky_inv(*y.args), i, j)
        ),
    ]
    pivot, whole = y[(*batch, n, n)], single(at(cholesky_logdet(*y.args)))
    for spelling, share in (
        (pivot, t.HALF),
        (re(pivot), t.HALF),
        (absolute(pivot), t.HALF),
        (pivot * pivot.conj(), 1),
    ):
        (term,) = normal(log(spelling))
        found.append((term.unscaled()._replace(dummies=(n,)), (whole.scaled(share / term.coefficient),)))
    return found


def _lower_triangle(y: Application) -> Tensor:
    axes, terms = terms_of(y.args[0])
    is_factor = all(
        any(f.args[-2:] == axes[-2:] and f.power == 1 and _is_factor(f.tensor) for f in term.factors)
        for term in terms
    )
    return y.args[0] if is_factor else lower(y.args[0])


def _is_factor(tensor: Tensor) -> bool:
    return isinstance(tensor, Application) and tensor.operation.name == "cholesky"


def _cho_solve(y: Application) -> Tensor:
    inverse = inv(tril(y.args[0]))
    return matmul(product(adjoint(inverse), inverse), y.args[1])


def triu(matrix: Tensor) -> Tensor:
    return transpose(tril(transpose(matrix)))


_BY_FACTOR: dict[str, Any] = {
    "factorisation": Kernels("cholesky_factor(np, {0}, {first})"),
    "rewrite": reading_lower,
    "singular": True,
    "cost": lambda n: n / 3,
}

# fmt: off
cholesky = array_operation(
    "cholesky", "(n,n)->(n,n)", kernels=Kernels("{0}", helpers=(cholesky_factor,)), pullback=_cholesky_pullback,
    basis=Basis({0: -1}, _cholesky_variation), identities=_cholesky_identities, **_BY_FACTOR)
cholesky_inv = array_operation(
    "cholesky_inv", "(n,n)->(n,n)", pullback=inverse_pullback, refined_type=hermitian_type,
    kernels=Kernels("inverse_by_factor(np, {0})", helpers=(inverse_by_factor, solved_by_factor)),
    solvers=(Kernels("solved_by_factor(np, {0}, {1})"), Kernels("solved_by_factor(np, {0}.conj(), {1})")),
    textbook=lambda y: inv(*y.args), **_BY_FACTOR)
cholesky_logdet = array_operation(
    "cholesky_logdet", "(n,n)->()", kernels=Kernels("2 * np.log({0}.diagonal(0, -2, -1).real).sum(-1)"),
    pullback=lambda y, _, k: broadcast(Scalar.__mul__, k, cholesky_inv(*y.args)), real_valued=True,
    textbook=lambda y: logdet(*y.args), **_BY_FACTOR)
# It is always written out, and leaves a Cholesky factor as it is.
tril = array_operation("tril", "(m,n)->(m,n)", rewrite=_lower_triangle)
array_operation("solve_triangular", "(n,n),(n)->(n)", is_notation=True,
                decomposition=lambda y: matmul(inv(tril(y.args[0])), y.args[1]))
array_operation("cho_solve", "(n,n),(n)->(n)", decomposition=_cho_solve, is_notation=True)
# fmt: on
