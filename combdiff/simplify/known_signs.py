"""Splits logarithms and roots over factors whose signs are known, because a functional has no value otherwise."""

from collections.abc import Mapping, Sequence
from math import prod

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.build import add, elementwise, multiply
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, selects, single
from combdiff.operations.elementary import log
from combdiff.simplify.forms import simplify
from combdiff.simplify.laws import arguments, opened, replaced


def known_signs(functional: Sequence[t.Tensor]) -> dict[t.Tensor, int]:
    """Returns the sign of each tensor, in expanded form, whose every element is under a real logarithm or root."""
    outputs = simplify(Definition("", (), tuple(functional)), expanding=True).outputs
    tensors = facts.tensors_in(outputs)
    terms = [monomial for tensor in tensors for monomial in facts.monomials_in(tensor)]
    factors = [factor for monomial in terms for factor in monomial.factors]
    if any(map(selects, terms)) or not all(map(_reads_all, factors)):
        return {}
    under = [f.tensor for f in factors if f.power.denominator != 1]
    under += [
        m.factors[0].tensor
        for f in factors
        for (m,) in arguments(f, "log")
        if m.factors and m.coefficient > 0
    ]
    # A reciprocal shows the multiple of its bracket that other products have.
    reciprocals = tuple(
        elementwise(lambda x: 1 / x, tensor) for tensor in dict.fromkeys(under) if not tensor.is_complex
    )
    products = [
        facts.monomials_in(x) for x in simplify(Definition("", (), reciprocals), expanding=True).outputs
    ]
    return {
        m.factors[0].tensor: 1 if m.coefficient > 0 else -1
        for (m, *others) in filter(None, products)
        if not others and [factor.power for factor in m.factors] == [-1]
    }


def _reads_all(factor: Factor) -> bool:
    is_plain = all(isinstance(x, Index) and x.domain is d for x, d in zip(factor.args, factor.tensor.domains))
    return is_plain and len(set(factor.args)) == len(factor.args)


def split_by_signs(signs: Mapping[t.Tensor, int], monomial: Monomial) -> t.Scalar | None:
    """log(a b) = log(a) + log(b) and (a b)^y = a^y b^y, if a and b are known to be positive."""
    for place, factor in enumerate(monomial.factors):
        for argument in arguments(factor, "log"):
            if parts := _positive_factors(signs, argument):
                return replaced(monomial, [place], add(k * log(base) for base, k in parts) ** factor.power)
        if factor.power.denominator != 1 and (
            parts := _positive_factors(signs, (single(factor._replace(power=1)),))
        ):
            return replaced(monomial, [place], multiply(base ** (k * factor.power) for base, k in parts))
    return None


def _positive_factors(signs: Mapping[t.Tensor, int], value: Polynomial) -> list[tuple[t.Scalar, int]]:
    """Returns the positive bases, with their exponents, of which a value is the product, if there are several."""
    product, *others = opened(value)
    own = [signs.get(f.tensor, 0) if f.power.denominator == 1 else 0 for f in product.factors]
    if others or product.dummies or selects(product) or len(own) < 2 or 0 in own:
        return []
    if product.coefficient * prod(sign for sign, f in zip(own, product.factors) if f.power % 2) < 0:
        return []
    bases = [(sign * f.tensor[f.args], int(f.power)) for sign, f in zip(own, product.factors)]
    return [*bases, (t.Const(abs(product.coefficient)), 1)]
