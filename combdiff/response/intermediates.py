"""Symbols with a definition, such as F, W or ρ, and the operations that must look inside them."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, lru_cache

from combdiff.calculus.polynomials import collected, gradient_terms, pushforward_terms, with_argument
from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.polynomial import Monomial, Polynomial, monomials, to_term
from combdiff.response.symbols import (
    Kind,
    Perturbation,
    Perturbations,
    Quantity,
    Symbol,
    axes_of,
    in_order,
    symbol,
    symbol_in,
    symbols_in,
)
from combdiff.simplify.algebra import substitute_factor
from combdiff.simplify.axes import read_at, scaled

# What to put for a symbol: nothing at all to drop the terms that have it, or None to leave it.
Rule = Callable[[Symbol], Polynomial | None]


def merged(terms: Iterable[Monomial]) -> Polynomial:
    """The sum with like terms added, and with nested commutators ended."""
    return collected(filter(None, map(_terminated, terms)))


def _terminated(monomial: Monomial) -> Monomial | None:
    """The term, or None if it vanishes: an operator of n bodies survives 2n commutators with excitations."""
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


def _varied(polynomial: Polynomial, kind: Kind, tangent: Callable[[Symbol], Symbol | None]) -> Polynomial:
    """The change when each symbol changes by its tangent, or not at all for None."""
    return merged(
        pushforward_terms(polynomial, axes_of(kind), lambda x: tangent(x) if isinstance(x, Symbol) else None)
    )


def perturbations_of(polynomial: Polynomial) -> Perturbations:
    """The perturbations of which every term is a derivative."""
    found = {
        in_order(
            perturbation
            for factor in monomial.factors
            if (inner := symbol_in(factor.tensor)) is not None
            for perturbation in inner.perturbations * int(factor.power)
        )
        for monomial in polynomial
    }
    if len(found) > 1:
        first, second, *_ = sorted(map(str, found))
        raise CombdiffError(f"these terms are derivatives with respect to both {first} and {second}")
    return found.pop() if found else ()


def intermediate(name: str, kind: Kind, polynomial: Polynomial, mark: str = "") -> Symbol:
    """A new symbol that stands for a polynomial."""
    base = perturbations_of(polynomial)
    array = t.Array(axes_of(kind), to_term(polynomial))
    return symbol(Quantity(name, kind, (), (), None, array, base, mark), base)


@lru_cache(maxsize=4096)
def definition(named: Symbol) -> Polynomial:
    """What an intermediate stands for. That of a derivative is derived when it is first needed."""
    quantity = named.quantity
    assert quantity.definition is not None
    if named.dots:
        return time_derivative(definition(named.with_dots(named.dots - 1)), named.kind)
    added = in_order((Counter(named.perturbations) - Counter(quantity.base)).elements())
    if not added:
        return monomials(quantity.definition.body)
    return derivative(definition(symbol(quantity, quantity.base + added[:-1])), named.kind, added[-1])


def derivative(polynomial: Polynomial, kind: Kind, perturbation: Perturbation) -> Polynomial:
    """The total derivative with respect to one perturbation."""

    def tangent(old: Symbol) -> Symbol | None:
        new = symbol(old.quantity, (*old.perturbations, perturbation), old.dots)
        if not new.is_intermediate:
            return new if new.quantity.allows(new.perturbations) else None
        # The definition may be long, and is not derived until it is needed.
        return new if _has_parameter(new.quantity) or definition(new) else None

    return _varied(polynomial, kind, tangent)


def time_derivative(polynomial: Polynomial, kind: Kind) -> Polynomial:
    """i∂/∂t of a polynomial."""

    def tangent(old: Symbol) -> Symbol | None:
        quantity = old.quantity
        is_constant = quantity.orders == () and not quantity.linear_in and not old.is_intermediate
        return None if is_constant else old.with_dots(old.dots + 1)

    return _varied(polynomial, kind, tangent)


def gradient(polynomial: Polynomial, variable: Symbol) -> Polynomial:
    """The gradient of the time average of a scalar, so that i∂/∂t is moved off the variable by parts."""
    probe = symbol(Quantity(" probe", variable.kind, None), variable.perturbations)

    def tangent(old: Symbol) -> Symbol | None:
        if old.with_dots(0) is variable:
            return probe.with_dots(old.dots)
        change = variation(definition(old), old.kind) if old.is_intermediate else ()
        return intermediate(probe.name, old.kind, change) if change else None

    def variation(terms: Polynomial, kind: Kind) -> Polynomial:
        return inlined(_varied(terms, kind, tangent), lambda named: named.name == probe.name)

    linear = variation(polynomial, "scalar")
    total: Polynomial = ()
    for dotted in (found for found in symbols_in(linear) if found.quantity is probe.quantity):
        part = merged(gradient_terms(linear, dotted))
        for _ in range(dotted.dots):
            part = scaled(time_derivative(part, variable.kind), -1)
        total += part
    return merged(total)


@lru_cache(maxsize=1024)
def _has_parameter(quantity: Quantity) -> bool:
    if quantity.definition is None:
        return quantity.orders is None
    return any(_has_parameter(inner.quantity) for inner in symbols_in(monomials(quantity.definition.body)))


def reachable(polynomial: Polynomial) -> list[Symbol]:
    """The symbols of a polynomial and of its intermediates' definitions, without their dots."""
    found = list(dict.fromkeys(inner.with_dots(0) for inner in symbols_in(polynomial)))
    seen = set(found)
    for outer in found:
        for inner in symbols_in(definition(outer)) if outer.is_intermediate else ():
            if (plain := inner.with_dots(0)) not in seen:
                seen.add(plain)
                found.append(plain)
    return found


def inlined(polynomial: Polynomial, wanted: Callable[[Symbol], bool]) -> Polynomial:
    """Puts definitions for intermediates, except as the argument of a functional or an exponential."""

    @cache
    def rule(old: Symbol) -> Polynomial | None:
        return inlined(definition(old), wanted) if old.is_intermediate and wanted(old) else None

    return _substituted(polynomial, rule, in_arguments=False)


def edited(polynomial: Polynomial, rule: Rule, mark: str) -> Polynomial:
    """Applies a rule here and in every definition. An intermediate that changes gets the mark."""
    rule = cache(rule)

    @cache
    def everywhere(old: Symbol) -> Polynomial | None:
        value = rule(old)
        if value is not None or not old.is_intermediate:
            return value
        before = definition(old.with_dots(0))
        after = _substituted(before, everywhere, in_arguments=True)
        if not after:
            return ()
        if after is before:
            return None
        new = intermediate(old.name, old.kind, after, old.quantity.mark + mark)
        return new.with_dots(old.dots).as_polynomial()

    # Terms that the rule drops go first, so that their intermediates are never derived.
    surviving = _substituted(polynomial, lambda old: () if rule(old) == () else None, in_arguments=True)
    return _substituted(surviving, everywhere, in_arguments=True)


def _substituted(polynomial: Polynomial, rule: Rule, in_arguments: bool) -> Polynomial:
    """Applies a rule to the symbols. It returns the very same object if nothing changes."""
    kept: list[Monomial] = []
    changed: list[Monomial] = []
    for monomial in polynomial:
        values = {
            place: value
            for place, factor in enumerate(monomial.factors)
            if (inner := symbol_in(factor.tensor)) is not None and (in_arguments or inner is factor.tensor)
            if (value := rule(inner)) is not None
        }
        if not values:
            kept.append(monomial)
        elif all(values.values()):
            changed += _with_values(monomial, values)
    if changed:
        return merged(kept + changed)
    return polynomial if len(kept) == len(polynomial) else tuple(kept)


def _with_values(monomial: Monomial, values: dict[int, Polynomial]) -> Iterable[Monomial]:
    factors, waiting = [], []
    for place, factor in enumerate(monomial.factors):
        old, value = symbol_in(factor.tensor), values.get(place)
        if old is None or value is None:
            factors.append(factor)
            continue
        new = lone_symbol(value)
        if old is not factor.tensor:
            argument = new or intermediate(old.name, old.kind, value, "′")
            factors.append(factor._replace(tensor=with_argument(factor.tensor, argument)))
        elif new is not None:
            factors.append(factor._replace(tensor=new))
        else:
            waiting += [(factor._replace(power=1), axes_of(old.kind), value)] * int(factor.power)
    terms = [monomial._replace(factors=(*(factor for factor, _, _ in waiting), *factors))]
    for factor, axes, value in waiting:
        element = read_at(value, axes, factor.args)
        terms = [new for term in terms for new in substitute_factor(term, 0, element)]
    return terms


def lone_symbol(polynomial: Polynomial) -> Symbol | None:
    """The symbol that is the whole polynomial, or None."""
    first = polynomial[0].factors[0].tensor if len(polynomial) == 1 and polynomial[0].factors else None
    return first if isinstance(first, Symbol) and polynomial == first.as_polynomial() else None
