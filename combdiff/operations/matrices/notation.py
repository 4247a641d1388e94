"""Matrix notation for the rules of these rows, and the rows that read one triangle of a matrix."""

from collections.abc import Callable
from functools import reduce
from typing import Any

from combdiff.ir.build import add, adjoint, elementwise, guard, matmul, tabulate
from combdiff.ir.indices import condition, equal_in, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, monomials, polynomial_array, single
from combdiff.ir.symmetry import Move, Symmetry
from combdiff.ir.terms import Application, Scalar, Tensor, TensorType
from combdiff.operations.elementary import re
from combdiff.operations.table import array_operation


def product(*matrices: Tensor) -> Tensor:
    return reduce(matmul, matrices)


def plus(*tensors: Tensor) -> Tensor:
    return elementwise(lambda *parts: add(parts), *tensors)


def minus(left: Tensor, right: Tensor) -> Tensor:
    return elementwise(Scalar.__sub__, left, right)


def conjugate(tensor: Tensor) -> Tensor:
    return elementwise(Scalar.conj, tensor)


def skew(matrix: Tensor) -> Tensor:
    """Returns the anti-Hermitian part."""
    return elementwise(lambda a, b: (a - b) / 2, matrix, adjoint(matrix))


def with_columns(matrix: Tensor, weights: Tensor) -> Tensor:
    """Returns matrix @ diag(weights)."""
    return tabulate(matrix.domains, lambda *at: matrix[at] * weights[(*at[:-2], at[-1])])


def of_pairs(formula: Callable[[Scalar, Scalar], Scalar], vector: Tensor) -> Tensor:
    """Returns the matrix whose entry i, j is a formula in the entries i and j of a vector."""
    domains = (*vector.domains, vector.domains[-1])
    return tabulate(domains, lambda *at: formula(vector[at[:-1]], vector[(*at[:-2], at[-1])]))


def diagonal_matrix(vector: Tensor) -> Tensor:
    last = vector.domains[-1]
    return tabulate((*vector.domains, last), lambda *at: guard([equal_in(last, *at[-2:])], vector[at[:-1]]))


def diagonal(matrix: Tensor) -> Tensor:
    return tabulate(matrix.domains[:-1], lambda *at: matrix[(*at, at[-1])])


def lower(matrix: Tensor, offset: int = 0) -> Tensor:
    """Returns what `np.tril` does."""
    return tabulate(
        matrix.domains, lambda *at: guard([condition(at[-2] - at[-1] + offset, ">=")], matrix[at])
    )


def terms_of(tensor: Tensor) -> tuple[tuple[Any, ...], Polynomial]:
    """Returns the axes of a tensor in normal form, and its terms there."""
    if (array := polynomial_array(tensor)) is not None:
        return array.axes, monomials(array.body)
    axes = fresh_axes(tensor.domains)
    return axes, (single(Factor(tensor, axes)),)


def matrix_part(term: Monomial, axes: tuple[Any, ...]) -> tuple[Monomial, Monomial]:
    """Splits a term of a matrix into what does not depend on its last two axes, and the rest."""
    inner = {*axes[-2:], *term.dummies}
    outside = tuple(f for f in term.factors if inner.isdisjoint(f.indices()))
    rest = term.unscaled()._replace(factors=tuple(f for f in term.factors if f not in outside))
    return Monomial(term.coefficient, outside), rest


def identity_of(*factors: Factor, summed: Any, equals: Factor | None = None) -> tuple[Monomial, Polynomial]:
    """Returns the identity that says what a product of matrices is, by default the unit matrix."""
    pattern = Monomial(factors=factors, dummies=(summed,))
    if equals is not None:
        return pattern, (single(equals),)
    row, column = (next(arg for arg in f.args[-2:] if arg is not summed) for f in factors)
    return pattern, (Monomial(conditions=(equal_in(row.domain, row, column),)),)  # type: ignore[attr-defined]


def _transposition(rank: int, sign: int, conj: bool) -> Move:
    return Move((*range(1, rank - 1), rank, rank - 1), sign, conj)


def is_hermitian(matrix: Tensor, sign: int = 1) -> bool:
    """Tells whether a matrix is known to be its own adjoint, times `sign`."""
    return _transposition(matrix.rank, sign, matrix.is_complex) in matrix.symmetry


def hermitian_type(y: Application, plain: TensorType) -> TensorType:
    moves = (*plain.symmetry.generators, _transposition(len(plain.domains), 1, plain.is_complex))
    return TensorType(plain.domains, plain.is_complex, Symmetry(moves))


def real_output(number: int) -> Callable[[Application, TensorType], TensorType]:
    """Returns the type rule of a row that has one result that is always real."""
    return lambda y, plain: TensorType(plain.domains, False, plain.symmetry) if y.output == number else plain


def reading_lower(y: Application) -> Tensor | None:
    """Gives a row that reads one triangle the Hermitian matrix that this triangle stands for."""
    return None if is_hermitian(y.args[0]) else y.of(from_lower(y.args[0]))


def mirrored(xp: Any, matrix: Any) -> Any:
    """Returns the Hermitian matrix with this lower triangle."""
    places = xp.arange(matrix.shape[-1])
    flipped = xp.where(places[:, None] == places, matrix.real, matrix.mT.conj())
    return xp.where(places[:, None] > places, matrix, flipped)


def _from_lower_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    return plus(lower(plus(k, adjoint(k)), -1), diagonal_matrix(elementwise(re, diagonal(k))))


from_lower = array_operation(
    "from_lower",
    "(n,n)->(n,n)",
    kernels=Kernels("mirrored(np, {0})", helpers=(mirrored,)),
    pullback=_from_lower_pullback,
    refined_type=hermitian_type,
    rewrite=lambda y: y.args[0] if is_hermitian(y.args[0]) else None,
    algebraic=True,
)
