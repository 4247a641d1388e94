"""Moves a derivative along a continuous index onto the fields, by the product and chain rules."""

from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.indices import Index, IndexExpr
from combdiff.ir.polynomial import Factor, Polynomial, function_of, polynomials_in, to_term, unnamed
from combdiff.ir.terms import ONE, Array, Const, FieldDerivative, Position, Scalar, Tensor
from combdiff.simplify.axes import read_at


def derivative_of_polynomial(polynomial: Polynomial, index: Index) -> Scalar:
    """No delta in the polynomial may involve `index`."""
    terms = []
    for monomial in polynomial:
        for place, factor in enumerate(monomial.factors):
            if index in factor.indices():
                others = [other.term() for other in monomial.without(place).factors]
                product = multiply(
                    [Const(monomial.coefficient), *others, _derivative_of_factor(factor, index)]
                )
                terms.append(contract(monomial.dummies, guard(monomial.conditions, product)))
    return add(terms)


def has_delta_in(polynomial: Polynomial, index: Index) -> bool:
    return any(index in c.free_indices for monomial in polynomial for c in monomial.conditions)


def _derivative_of_factor(factor: Factor, index: Index) -> Scalar:
    weights = [(axis, arg.coefficient(index)) for axis, arg in enumerate(factor.args)]
    slope = add(
        weight * _derivative_along(factor.tensor, axis, factor.args) for axis, weight in weights if weight
    )
    if factor.power != 1:
        slope = multiply([factor.power * factor.tensor[factor.args] ** (factor.power - 1), slope])
    return slope.conj() if factor.conj else slope


def _derivative_along(tensor: Tensor, axis: int, args: tuple[IndexExpr, ...]) -> Scalar:
    return FieldDerivative(tensor, tuple(int(n == axis) for n in range(tensor.rank)))[args]


def derivative_of_tensor(tensor: Tensor, axis: int, args: tuple[Index, ...]) -> Scalar | None:
    """For a tensor in normal form. None if the derivative cannot be moved inside: it is a field, or it jumps."""
    array = unnamed(tensor)
    if not isinstance(array, Array):
        return None
    if isinstance(array.body, Position):
        return ONE
    parts = [read_at(polynomial, array.axes, args) for polynomial in polynomials_in(array)]
    function = function_of(array)
    if any(has_delta_in(part, args[axis]) for part in parts) or (function is not None and function.jumps):
        return None
    slopes = [derivative_of_polynomial(part, args[axis]) for part in parts]
    if function is None:
        return slopes[0]
    values = [to_term(part) for part in parts]
    terms = [partial(*values) * slope for partial, slope in zip(function.partials, slopes) if partial]
    if function.conjugate_partial is not None:
        terms.append(function.conjugate_partial(*values) * slopes[0].conj())
    return add(terms)
