"""Moves a derivative along a continuous index onto the fields, by the product and chain rules."""

from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.indices import Index, IndexExpr
from combdiff.ir.polynomial import Factor, Polynomial, polynomials_in, primitive_of, to_term, unnamed
from combdiff.ir.terms import ONE, Array, Const, Position, Scalar, Slope, Tensor
from combdiff.simplify.axes import read_at


def slope_of_polynomial(polynomial: Polynomial, index: Index) -> Scalar:
    """No delta in the polynomial may involve `index`."""
    terms = []
    for monomial in polynomial:
        for place, factor in enumerate(monomial.factors):
            if index in factor.indices():
                others = [other.term() for other in monomial.without(place).factors]
                product = multiply([Const(monomial.coefficient), *others, _slope_of_factor(factor, index)])
                terms.append(contract(monomial.dummies, guard(monomial.conditions, product)))
    return add(terms)


def has_delta_in(polynomial: Polynomial, index: Index) -> bool:
    return any(index in c.free_indices for monomial in polynomial for c in monomial.conditions)


def _slope_of_factor(factor: Factor, index: Index) -> Scalar:
    weights = [(axis, arg.coefficient(index)) for axis, arg in enumerate(factor.args)]
    slope = add(weight * _slope_along(factor.tensor, axis, factor.args) for axis, weight in weights if weight)
    if factor.power != 1:
        slope = multiply([factor.power * factor.tensor[factor.args] ** (factor.power - 1), slope])
    return slope.conj() if factor.conj else slope


def _slope_along(tensor: Tensor, axis: int, args: tuple[IndexExpr, ...]) -> Scalar:
    return Slope(tensor, tuple(int(n == axis) for n in range(tensor.rank)))[args]


def slope_of_tensor(tensor: Tensor, axis: int, args: tuple[Index, ...]) -> Scalar | None:
    """For a tensor in normal form. None if the derivative cannot be moved inside: it is a field, or it jumps."""
    array = unnamed(tensor)
    if not isinstance(array, Array):
        return None
    if isinstance(array.body, Position):
        return ONE
    parts = [read_at(polynomial, array.axes, args) for polynomial in polynomials_in(array)]
    primitive = primitive_of(array)
    if any(has_delta_in(part, args[axis]) for part in parts) or (primitive is not None and primitive.jumps):
        return None
    slopes = [slope_of_polynomial(part, args[axis]) for part in parts]
    if primitive is None:
        return slopes[0]
    values = [to_term(part) for part in parts]
    terms = [partial(*values) * slope for partial, slope in zip(primitive.partials, slopes) if partial]
    if primitive.conjugate_partial is not None:
        terms.append(primitive.conjugate_partial(*values) * slopes[0].conj())
    return add(terms)
