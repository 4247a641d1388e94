"""Products and derivatives of polynomials that have thousands of terms in as many variables.

Such a polynomial has few shapes, such as a product of three matrices. Each shape is differentiated once, and
the variables are put back afterwards. A factor is a variable, a function of one variable, or a constant.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache, reduce
from itertools import product

from combdiff.calculus.operators import grad, pushforward
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, Index
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, monomials
from combdiff.simplify import expand
from combdiff.simplify.collect import collect, merge_powers
from combdiff.simplify.egraph import EGraph


def collected(terms: Iterable[Monomial]) -> Polynomial:
    """The sum with like terms added, and nothing else simplified."""
    with EGraph() as egraph:
        return collect((merge_powers(term) if _repeats_a_tensor(term) else term for term in terms), egraph)


def _repeats_a_tensor(monomial: Monomial) -> bool:
    return len({factor.tensor for factor in monomial.factors}) < len(monomial.factors)


def normal_form(tensor: t.Tensor) -> Polynomial:
    """The elements of a tensor, multiplied out."""
    array = expand(Definition("", (), tensor)).outputs[0]
    assert isinstance(array, t.Array)
    return monomials(array.body)


def product_terms(factors: Iterable[Polynomial], summed: tuple[Index, ...]) -> Iterator[Monomial]:
    """The terms of a product of polynomials, summed over some of their indices."""
    for first, *others in product(*factors):
        term = reduce(Monomial.times, others, first)
        yield term._replace(dummies=term.dummies + summed)


def pushforward_terms(
    polynomial: Polynomial, axes: tuple[Index, ...], tangent: Callable[[t.Tensor], t.Tensor | None]
) -> Iterator[Monomial]:
    """The terms of the change when each variable changes by its tangent, or not at all for None."""
    tangent = cache(tangent)
    for monomial in polynomial:
        shape, values = _abstracted(monomial)
        for slot, direction, term in _pushforward(shape, axes):
            if (change := tangent(values[slot])) is not None:
                yield _instance(term, {**values, direction: change}).scaled(monomial.coefficient)


def gradient_terms(polynomial: Polynomial, variable: t.Variable) -> Iterator[Monomial]:
    """The terms of a scalar's gradient in a variable that each of its terms has at most once."""
    for monomial in polynomial:
        shape, values = _abstracted(monomial)
        for slot in (slot for slot, value in values.items() if value is variable):
            yield from (
                _instance(term, values).scaled(monomial.coefficient) for term in _gradient(shape, slot)
            )


@lru_cache(maxsize=1024)
def with_argument(tensor: t.Tensor, argument: t.Tensor) -> t.Tensor:
    """The same function of another variable."""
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
        variables = [inner for inner in tensor.free_variables if isinstance(inner, t.Variable)]
        value = variables[0] if len(variables) == 1 else tensor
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
