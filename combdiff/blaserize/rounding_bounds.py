"""A running error analysis of a residual, which tells a root from a point where the residual is merely small."""

from collections.abc import Iterator, Sequence

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, elementwise, guard, multiply
from combdiff.ir.polynomial import Factor, Monomial, function_of, is_indicator, polynomials_in, to_term
from combdiff.operations.elementary import absolute
from combdiff.simplify import simplify_tensor


def rounding_bound(residual: t.Tensor, unknown: t.Variable) -> tuple[t.Tensor, bool]:
    """Returns how much each element changes, in units of the precision, when every operation is rounded.

    The second result is False if that misses the inside of some step, such as a solve or a Python callable.
    """
    bounds: dict[t.Tensor, t.Tensor] = {}
    is_complete = True
    for tensor in facts.tensors_in([residual]):
        if unknown not in tensor.free_variables or is_indicator(tensor):
            continue
        if isinstance(tensor, t.Named) and tensor.value in bounds:
            bounds[tensor] = bounds[tensor.value]
        elif isinstance(tensor, t.Array):
            bounds[tensor] = t.Array(tensor.axes, _array_bound(tensor, bounds))
        else:
            bounds[tensor] = elementwise(absolute, tensor)
            is_complete &= tensor is unknown
    bound = bounds.get(residual) or elementwise(absolute, residual)
    return simplify_tensor(bound, as_written=True), is_complete


def _array_bound(array: t.Array, bounds: dict[t.Tensor, t.Tensor]) -> t.Scalar:
    arguments, row = polynomials_in(array), function_of(array)
    errors = [
        add(term for m in polynomial for term in _product_bounds(m, bounds)) for polynomial in arguments
    ]
    if row is None:
        return add(errors)
    values = [to_term(polynomial) for polynomial in arguments]
    rules = [*zip(row.partials, errors), (row.conjugate_partial, errors[0])]
    carried = [absolute(rule(*values)) * error for rule, error in rules if rule is not None]
    return add([absolute(array[array.axes]), *carried])


def _product_bounds(monomial: Monomial, bounds: dict[t.Tensor, t.Tensor]) -> Iterator[t.Scalar]:
    """Yields the error that each inexact factor brings into a product, or its own rounding if there is none."""

    def summed(factors: Sequence[Factor], *more: t.Scalar) -> t.Scalar:
        product = multiply([t.as_scalar(abs(monomial.coefficient)), *map(_modulus, factors), *more])
        return contract(monomial.dummies, guard(monomial.conditions, product))

    inexact = [(place, factor) for place, factor in enumerate(monomial.factors) if factor.tensor in bounds]
    for place, factor in inexact:
        lower = [factor._replace(power=factor.power - 1)] if factor.power != 1 else []
        error = max(factor.power, -factor.power, 1) * bounds[factor.tensor][factor.args]
        yield summed([*monomial.without(place).factors, *lower], error)
    if not inexact:
        yield summed(monomial.factors)


def _modulus(factor: Factor) -> t.Scalar:
    element = factor.tensor[factor.args]
    return element if is_indicator(factor.tensor) else absolute(element) ** factor.power
