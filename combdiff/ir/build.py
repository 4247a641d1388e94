"""Matrix notation and other sugar, as index terms. The front ends and the theories build with it."""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from math import isfinite

from combdiff.errors import CombdiffError
from combdiff.ir.indices import (
    Condition,
    Domain,
    Index,
    IndexExpr,
    Lookup,
    equal_in,
    fresh,
    fresh_axes,
    in_slots,
)
from combdiff.ir.terms import (
    COMPLEX_ZERO,
    IMAGINARY,
    INFINITY,
    NOT_A_NUMBER,
    ONE,
    Add,
    Array,
    Const,
    Guard,
    Mul,
    Power,
    Scalar,
    Sum,
    Tensor,
    as_scalar,
)


def number(value: complex | Fraction) -> Scalar:
    """Returns a number as a term. A float becomes the shortest decimal that rounds to it."""
    if isinstance(value, complex):
        return number(value.real) + (number(value.imag) * IMAGINARY[()] if value.imag else COMPLEX_ZERO[()])
    if isinstance(value, float) and not isfinite(value):
        return INFINITY[()] if value > 0 else -INFINITY[()] if value < 0 else NOT_A_NUMBER[()]
    return as_scalar(Fraction(repr(float(value))) if isinstance(value, float) else value)


def add(terms: Iterable[Scalar]) -> Scalar:
    terms = tuple(terms)
    return terms[0] if len(terms) == 1 else Add(terms) if terms else as_scalar(0)


def multiply(factors: Iterable[Scalar]) -> Scalar:
    factors = tuple(factors)
    return factors[0] if len(factors) == 1 else Mul(factors) if factors else ONE


def contract(indices: Iterable[Index], body: Scalar) -> Scalar:
    indices = tuple(indices)
    return Sum(indices, body) if indices else body


def guard(conditions: Iterable[Condition], body: Scalar) -> Scalar:
    conditions = tuple(conditions)
    return Guard(conditions, body) if conditions else body


def rational_value(term: Scalar) -> Fraction | None:
    """The value of arithmetic on literals, such as the exponent in `x^(-3/2)`."""
    if isinstance(term, Const):
        return term.value
    if isinstance(term, Power) and term.exponent.denominator == 1 and abs(term.exponent) <= 64:
        base = rational_value(term.base)
        return base ** int(term.exponent) if base else None
    if not isinstance(term, Add | Mul) or term.free_variables:
        return None
    result = Fraction(isinstance(term, Mul))
    for part in term.terms if isinstance(term, Add) else term.factors:
        value = rational_value(part)
        if value is None:
            return None
        result = result + value if isinstance(term, Add) else result * value
    return result


def tabulate(domains: Iterable[Domain], element: Callable[..., Scalar]) -> Array:
    axes = fresh_axes(domains)
    return Array(axes, element(*axes))


def scalar(body: Scalar) -> Array:
    return Array((), body)


def read(tensor: Tensor, axes: Sequence[Index]) -> Scalar:
    """An element. A scalar is broadcast, and literal arithmetic stays visible to `rational_value`."""
    if tensor.rank:
        return tensor[axes]
    return (
        tensor.body if isinstance(tensor, Array) and rational_value(tensor.body) is not None else tensor[()]
    )


def lookup(table: Tensor, args: Iterable[IndexExpr]) -> Lookup:
    assert table.type.values is not None
    return Lookup(table, in_slots(args, table.domains), table.type.values)


def describe_shape(tensor: Tensor) -> str:
    return f"[{', '.join(domain.name for domain in tensor.domains)}]" if tensor.rank else "a scalar"


def elementwise(operation: Callable[..., Scalar], *operands: Tensor) -> Array:
    """Applies an operation to each element. Tensors must have the same domains; scalars go with anything."""
    widest = max(operands, key=lambda operand: operand.rank)
    for operand in operands:
        if operand.rank and operand.domains != widest.domains:
            raise CombdiffError(f"the shapes {describe_shape(widest)} and {describe_shape(operand)} differ")
    return tabulate(widest.domains, lambda *axes: operation(*(read(x, axes) for x in operands)))


def matmul(left: Tensor, right: Tensor) -> Array:
    """NumPy's `@`: axes before the last two are batch axes."""
    if not left.rank or not right.rank:
        raise CombdiffError("`@` needs vectors or matrices; multiply by a scalar with `*`")
    short, long = sorted((left.domains[:-2], right.domains[:-2]), key=len)
    if left.domains[-1] is not right.domains[-min(right.rank, 2)] or long[len(long) - len(short) :] != short:
        raise CombdiffError(f"`@` cannot join the shapes {describe_shape(left)} and {describe_shape(right)}")
    batch, inner = fresh_axes(long), fresh(left.domains[-1])
    row = fresh_axes(left.domains[-2:-1])
    column = fresh_axes(right.domains[-1:] if right.rank > 1 else ())
    product = left[(*batch, *row, inner)[-left.rank :]] * right[(*batch, inner, *column)[-right.rank :]]
    return Array((*batch, *row, *column), Sum((inner,), product))


def transpose(tensor: Tensor) -> Tensor:
    """Exchanges the last two axes."""
    if tensor.rank < 2:
        return tensor
    axes = fresh_axes(tensor.domains)
    return Array((*axes[:-2], axes[-1], axes[-2]), tensor[axes])


def adjoint(tensor: Tensor) -> Tensor:
    return elementwise(Scalar.conj, transpose(tensor))


def eye(domain: Domain) -> Array:
    return tabulate((domain, domain), lambda i, j: Guard((equal_in(domain, i, j),), ONE))


def square(matrix: Tensor, operation: str) -> Tensor:
    if matrix.rank < 2 or matrix.domains[-1] is not matrix.domains[-2]:
        raise CombdiffError(f"`{operation}` needs a square matrix, not {describe_shape(matrix)}")
    return matrix


def trace(matrix: Tensor) -> Array:
    *batch, diagonal = fresh_axes(square(matrix, "trace").domains[:-1])
    return Array(tuple(batch), Sum((diagonal,), matrix[(*batch, diagonal, diagonal)]))
