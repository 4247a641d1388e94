"""Moves a derivative along a continuous index onto the fields, by the product and chain rules."""

from itertools import combinations

from combdiff.ir import facts
from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.indices import Domain, Index, IndexExpr, equal_in, fresh
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    monomials,
    polynomial_array,
    polynomials_in,
    to_term,
    unnamed,
)
from combdiff.ir.terms import ONE, Array, Const, FieldDerivative, Named, Position, Scalar, Tensor
from combdiff.ir.vectors import is_levi_civita
from combdiff.simplify.axes import read_at
from combdiff.simplify.matching import placements

# The last subscript of a derivative along a domain with several dimensions. On a line there is none.
Component = tuple[Index, ...]


def moved_inside(slope: FieldDerivative, axes: tuple[Index, ...]) -> Scalar | None:
    """Returns an element with one derivative moved inside the field. None if that is a parameter, or if it jumps."""
    field, own = slope.field, axes[: slope.field.rank]
    axis = next(n for n, order in enumerate(slope.orders) if order)
    component = axes[field.rank :][: len(field.domains[axis].components)]
    once = _of_tensor(field, axis, own, component)
    rest = tuple(order - (n == axis) for n, order in enumerate(slope.orders))
    if once is None or not any(rest):
        return once
    return FieldDerivative(Array((*own, *component), once), rest + (0,) * len(component))[axes]


def outside_constants(slope: FieldDerivative, axes: tuple[Index, ...]) -> tuple[Monomial, Polynomial] | None:
    """Returns the constant factors of a field and the rest of it, unless it is linear in plain fields."""
    field, own = slope.field, axes[: slope.field.rank]
    points = {axis for axis, order in zip(own, slope.orders) if order}
    if not isinstance(field, Array) or function_of(field) is not None or isinstance(field.body, Position):
        is_composite = isinstance(field, Named) or function_of(field) is not None
        return (Monomial(), (Monomial(factors=(Factor(field, own),)),)) if is_composite else None
    terms = read_at(polynomials_in(field)[0], field.axes, own)
    varying = [[f for f in term.factors if not points.isdisjoint(f.indices())] for term in terms]
    if all(len(factors) < 2 and all(f.power == 1 for f in factors) for factors in varying):
        return None
    constants = [f for f in terms[0].factors if not f.args and all(f in term.factors for term in terms)]
    sizes = {abs(term.coefficient) for term in terms}
    scale = (sizes.pop() if len(sizes) == 1 else 1) * (
        1 if any(term.coefficient > 0 for term in terms) else -1
    )
    rest = (term._replace(factors=tuple(f for f in term.factors if f not in constants)) for term in terms)
    outside = Monomial(factors=tuple(constants)).scaled(scale)
    return outside, tuple(term.scaled(1 / outside.coefficient) for term in rest)


def outside_symbols(slope: FieldDerivative, axes: tuple[Index, ...]) -> Scalar | None:
    """Returns an element with deltas and Levi-Civita symbols outside, where they make a gradient and a curl."""
    field, own = slope.field, axes[: slope.field.rank]
    if slope.rank == field.rank or not isinstance(field, Array) or polynomial_array(field) is None:
        return None
    short = [axis for axis in own if axis.domain.fixed_size]
    thirds: dict[Domain, Index] = {}
    groups: dict[Monomial, list[Monomial]] = {}
    for term in read_at(monomials(field.body), field.axes, own):
        symbol = Monomial()
        # A symbol that a factor has inside it would come back.
        is_plain = not any(facts.support(factor.tensor) for factor in term.factors)
        for a, b in combinations(short, 2) if is_plain else ():
            if a.domain.has_size_of(b.domain) and (delta := equal_in(a.domain, a, b)) in term.conditions:
                symbol = Monomial(conditions=(delta,))
                term = term._replace(conditions=tuple(c for c in term.conditions if c is not delta))
                break
            if found := _without_levi_civita(term, a, b, thirds.setdefault(a.domain, fresh(a.domain))):
                symbol, term = found
                break
        groups.setdefault(symbol, []).append(term)
    if not groups.keys() - {Monomial()}:
        return None
    parts = []
    for symbol, terms in groups.items():
        read = {index for term in terms for index in term.free_indices()}
        kept = [(axis, order) for axis, order in zip(own, slope.orders) if order or axis in read]
        inner, orders = zip(*kept, *((third, 0) for third in symbol.dummies))
        element = FieldDerivative(Array(inner, to_term(terms)), orders)[(*inner, *axes[field.rank :])]
        parts.append(contract(symbol.dummies, symbol._replace(dummies=()).term() * element))
    return add(parts)


def _without_levi_civita(
    term: Monomial, a: Index, b: Index, third: Index
) -> tuple[Monomial, Monomial] | None:
    """Returns the symbol at (a, b, third), summed over `third`, and what it multiplies in a term."""
    for tensor in (factor.tensor for factor in term.factors if is_levi_civita(factor.tensor)):
        symbol = Factor(tensor, (a, b, third))
        for values, rest in placements((symbol,), term, [third]):
            if isinstance(old := values[third], Index) and old in term.dummies and old.domain is third.domain:
                rest = rest.rewrite({old: third}, (dummy for dummy in rest.dummies if dummy is not old))
                return Monomial(factors=(symbol,), dummies=(third,)), rest
    return None


def _of_polynomial(polynomial: Polynomial, index: Index, component: Component) -> Scalar:
    """Differentiates a polynomial that has no delta in `index`."""
    terms = []
    for monomial in (m.avoiding(component) for m in polynomial):
        for place, factor in enumerate(monomial.factors):
            if index in factor.indices():
                others = [other.term() for other in monomial.without(place).factors]
                product = multiply(
                    [Const(monomial.coefficient), *others, _of_factor(factor, index, component)]
                )
                terms.append(contract(monomial.dummies, guard(monomial.conditions, product)))
    return add(terms)


def _of_factor(factor: Factor, index: Index, component: Component) -> Scalar:
    weights = [(axis, arg.coefficient(index)) for axis, arg in enumerate(factor.args)]
    slope = add(
        weight * _along(factor.tensor, axis, (*factor.args, *component)) for axis, weight in weights if weight
    )
    if factor.power != 1:
        slope = multiply([factor.power * factor.tensor[factor.args] ** (factor.power - 1), slope])
    return slope.conj() if factor.conj else slope


def _along(tensor: Tensor, axis: int, args: tuple[IndexExpr, ...]) -> Scalar:
    return FieldDerivative(tensor, tuple(int(n == axis) for n in range(tensor.rank)))[args]


def _of_tensor(tensor: Tensor, axis: int, args: tuple[Index, ...], component: Component) -> Scalar | None:
    array = unnamed(tensor)
    if not isinstance(array, Array):
        return None
    if isinstance(array.body, Position):
        return ONE
    parts = [read_at(polynomial, array.axes, args) for polynomial in polynomials_in(array)]
    function = function_of(array)
    has_delta = any(args[axis] in c.free_indices for part in parts for m in part for c in m.conditions)
    if has_delta or (function is not None and function.jumps):
        return None
    slopes = [_of_polynomial(part, args[axis], component) for part in parts]
    if function is None:
        return slopes[0]
    values = [to_term(part) for part in parts]
    terms = [partial(*values) * slope for partial, slope in zip(function.partials, slopes) if partial]
    if function.conjugate_partial is not None:
        terms.append(function.conjugate_partial(*values) * slopes[0].conj())
    return add(terms)
