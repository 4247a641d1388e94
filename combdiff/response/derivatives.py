"""Derivatives of sums of products of symbols, by the core's calculus, and like terms by its simplifier.

A derivative of high order has thousands of terms but few shapes, such as a product of three
matrices. The core differentiates each shape once, and the symbols are put back afterwards.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache

from combdiff.calculus.operators import grad, pushforward
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, Index
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, monomials
from combdiff.response.symbols import Symbol, symbol_in
from combdiff.simplify import expand
from combdiff.simplify.collect import collect, merge_powers
from combdiff.simplify.egraph import EGraph


def merged(terms: Iterable[Monomial]) -> Polynomial:
    kept = (term for term in map(_terminated, terms) if term is not None)
    with EGraph() as egraph:
        return collect((merge_powers(term) if _repeats_a_tensor(term) else term for term in kept), egraph)


def _repeats_a_tensor(monomial: Monomial) -> bool:
    return len({factor.tensor for factor in monomial.factors}) < len(monomial.factors)


def normal_form(tensor: t.Tensor) -> Polynomial:
    array = expand(Definition("", (), tensor)).outputs[0]
    assert isinstance(array, t.Array)
    return monomials(array.body)


def pushed_forward(
    polynomial: Polynomial, axes: tuple[Index, ...], tangent: Callable[[Symbol], Symbol | None]
) -> Polynomial:
    """The change of a polynomial when each symbol changes by its tangent, or not at all for None."""
    tangent = cache(tangent)

    def terms(monomial: Monomial) -> Iterator[Monomial]:
        shape, values = _abstracted(monomial)
        for slot, direction, term in _pushforward(shape, axes):
            value = values[slot]
            if isinstance(value, Symbol) and (change := tangent(value)) is not None:
                yield _instance(term, {**values, direction: change}).scaled(monomial.coefficient)

    return merged(term for monomial in polynomial for term in terms(monomial))


def coefficient_of(polynomial: Polynomial, probe: Symbol) -> Polynomial:
    """The gradient of a scalar with respect to a symbol that each term has at most once."""
    found = []
    for monomial in polynomial:
        shape, values = _abstracted(monomial)
        for slot in (slot for slot, value in values.items() if value is probe):
            found += [_instance(term, values).scaled(monomial.coefficient) for term in _gradient(shape, slot)]
    return merged(found)


@lru_cache(maxsize=1024)
def with_argument(tensor: t.Tensor, argument: t.Tensor) -> t.Tensor:
    """A functional or an exponential, of another variable."""
    return node.replace([tensor], {_argument(tensor): argument})[0]


def _argument(tensor: t.Tensor) -> t.Variable:
    return next(inner for inner in tensor.free_variables if isinstance(inner, t.Variable))


@lru_cache(maxsize=1024)
def _slot(place: int, domains: tuple[Domain, ...]) -> t.Variable:
    return t.Variable(f"x{place}", t.TensorType(domains))


def _abstracted(monomial: Monomial) -> tuple[Monomial, dict[t.Variable, t.Tensor]]:
    """The shape, which has a variable of its own in each factor, and what those stand for."""
    factors, values = [], {}
    for place, (tensor, args, _, power) in enumerate(monomial.factors):
        value = symbol_in(tensor) or tensor
        slot = _slot(place, value.domains)
        values[slot] = value
        factors.append(Factor(slot if value is tensor else with_argument(tensor, slot), args, False, power))
    return Monomial(factors=tuple(factors), dummies=monomial.dummies), values


def _instance(term: Monomial, values: Mapping[t.Variable, t.Tensor]) -> Monomial:
    factors = [
        Factor(
            values[tensor]
            if isinstance(tensor, t.Variable)
            else with_argument(tensor, values[_argument(tensor)]),
            args,
            False,
            power,
        )
        for tensor, args, _, power in term.factors
    ]
    return Monomial(term.coefficient, tuple(factors), term.dummies, term.conditions)


def _as_definition(shape: Monomial, axes: tuple[Index, ...]) -> Definition:
    slots = tuple(_argument(factor.tensor) for factor in shape.factors)
    return Definition("shape", slots, t.Array(axes, shape.term()))


@lru_cache(maxsize=4096)
def _pushforward(shape: Monomial, axes: tuple[Index, ...]) -> list[tuple[t.Variable, t.Variable, Monomial]]:
    """Each term of the pushforward, after the variable that it varies and that variable's tangent."""
    if not shape.factors:
        return []
    function = _as_definition(shape, axes)
    pushed = pushforward(function, [slot.name for slot in function.parameters])
    varied = dict(zip(pushed.parameters[len(function.parameters) :], function.parameters))
    return [
        (_argument(slot), _argument(factor.tensor), term)
        for term in normal_form(pushed.outputs[0])
        for factor in term.factors
        if isinstance(factor.tensor, t.Variable) and isinstance(slot := varied.get(factor.tensor), t.Variable)
    ]


@lru_cache(maxsize=256)
def _gradient(shape: Monomial, slot: t.Variable) -> Polynomial:
    return normal_form(grad(_as_definition(shape, ()), [slot.name]).outputs[0])


def _terminated(monomial: Monomial) -> Monomial | None:
    """An operator of n bodies survives at most 2n commutators with excitations."""
    for operator in monomial.factors:
        if not isinstance(operator.tensor, Symbol) or operator.tensor.quantity.bodies is None:
            continue
        maps = [factor for factor in monomial.factors if factor.args[-1:] == operator.args]
        commutators = sum(
            factor.power
            for factor in maps
            if isinstance(factor.tensor, Symbol) and factor.tensor.kind in ("cluster operator", "excitation")
        )
        if commutators > 2 * operator.tensor.quantity.bodies:
            return None
        if commutators == 2 * operator.tensor.quantity.bodies:
            exponentials = [factor for factor in maps if not isinstance(factor.tensor, Symbol)]
            monomial = monomial._replace(factors=tuple(f for f in monomial.factors if f not in exponentials))
    return monomial
