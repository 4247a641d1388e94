"""Cancels across brackets and intermediates, as the chain rule keeps making it possible.

The derivative of log(p) with p = exp(z) / t divides by p and then multiplies by exp(z). Each step here is a
trial, which is kept only if it leaves less to write.
"""

from collections.abc import Iterator

from combdiff.ir import facts
from combdiff.ir.indices import Index, IndexExpr
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, monomials, polynomial_array, selects, single
from combdiff.ir.terms import Array, Named, Tensor
from combdiff.simplify import budgets
from combdiff.simplify.brackets import Brackets
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.denominators import (
    as_one_fraction,
    as_one_function,
    contains,
    divided,
    is_denominator,
    merged_fractions,
    unguarded_terms,
)
from combdiff.simplify.expansion_bounds import most_terms
from combdiff.simplify.scalars import is_difference

_DEEPEST = 4  # levels of arrays, through which a cancellation is looked for
_HEAVIEST = 16  # weight of an array that is opened
_LONGEST_SHARED = 3  # factors of one that others read too, and that is then written twice

# How many arrays must be opened to come upon each tensor, above (True) or below (False) the line.
Reach = dict[tuple[Tensor, bool], int]


class Quotients:
    def __init__(self, algebra: Brackets) -> None:
        self._algebra = algebra
        self._named: dict[Tensor, list[Named]] = {}
        self._depth = 0
        self.shared: set[Tensor] = set()  # factors of arrays that have several readers

    def remember(self, named: Named) -> None:
        """From now on, the factors of a `let` that is a quotient are written with its name."""
        if is_quotient(named):
            below = next(f for f in unguarded_terms(named)[0].factors if _is_divisor(f))
            self._named.setdefault(below.tensor, []).append(named)

    def condensed(self, body: Polynomial) -> Polynomial:
        """Takes and returns a collected polynomial."""
        if self._depth >= _DEEPEST or len(body) > budgets.TRIAL_TERMS or not any(map(_has_division, body)):
            return body
        self._depth += 1
        parts = tuple(part for monomial in body for part in self._lightest(self._with_names(monomial)))
        body = self._merged(body if parts == body else self._algebra.collected(parts))
        parts = tuple(map(self._with_names, body))
        self._depth -= 1
        return body if parts == body else self._algebra.collected(parts)

    def _merged(self, body: Polynomial) -> Polynomial:
        body = merged_fractions(self._algebra, body)
        factors = [factor for monomial in body for factor in monomial.factors]
        if len(body) > 1 and any(map(is_denominator, factors)) and _expands_briefly(body):
            expanded = self._algebra.fully_expanded(body)
            merged = merged_fractions(self._algebra, expanded)
            if len(merged) < len(expanded) and _weight(merged) < _weight(body) and _is_as_cheap(merged, body):
                return merged
        return body

    def _lightest(self, monomial: Monomial) -> Polynomial:
        if _has_division(monomial):
            for place in range(len(monomial.factors)):
                if (shorter := as_one_function(self._algebra, monomial, place)) is not None:
                    return tuple(part for each in shorter for part in self._lightest(merge_powers(each)))
            for trial in self._trials(monomial):
                if _weight(trial) < _weight((monomial,)):
                    return tuple(part for each in trial for part in self._lightest(each))
        return (monomial,)

    def _trials(self, monomial: Monomial) -> Iterator[Polynomial]:
        for place, factor in enumerate(monomial.factors):
            if not self._may_open(factor):
                continue
            if _is_product(factor.tensor):
                if _partners(monomial, place):
                    yield (self._opened(monomial, place),)
            elif factor.power < 0:
                if (fraction := as_one_fraction(self._algebra, factor)) is not None:
                    yield (_with_product(monomial, place, fraction),)
            elif factor.power == 1 and len(unguarded_terms(factor.tensor)) > 1:
                yield from self._with_partners_inside(monomial, place)
                yield from self._with_common_factors_outside(monomial, place)
                if _is_summed_alone(monomial, place):
                    yield from self._nothing_if_it_cancels(monomial)

    def _may_open(self, factor: Factor) -> bool:
        terms, tensor = unguarded_terms(factor.tensor), factor.tensor
        if not terms or factor.power.denominator != 1 or (isinstance(tensor, Named) and len(terms) > 1):
            return False
        if tensor in self.shared and sum(len(m.factors) + len(m.dummies) for m in terms) > _LONGEST_SHARED:
            return False
        return _weight(terms) <= _HEAVIEST

    def _expanded(self, polynomial: Polynomial) -> Polynomial:
        if not _expands_briefly(polynomial):
            return polynomial
        return self._algebra.simplest(polynomial, expanded=True)

    def _opened(self, monomial: Monomial, place: int) -> Monomial:
        """Writes out a product, and then those of its own factors that may cancel in turn."""
        before = monomial.factors
        (product,) = self._algebra.contents(before[place])
        if product.dummies:
            # The sum stays a tensor of its own, so that other readers still share it.
            outside = _unsummed(product)
            inside = product._replace(factors=tuple(f for f in product.factors if f not in outside))
            product = self._algebra.as_element((inside,)).times(Monomial(factors=outside))
        if not product.coefficient:
            return monomial
        monomial = _with_product(monomial, place, product)
        for place, factor in enumerate(monomial.factors):
            is_new = factor not in before and self._may_open(factor) and _is_product(factor.tensor)
            if is_new and _partners(monomial, place):
                return self._opened(monomial, place)
        return monomial

    def _with_partners_inside(self, monomial: Monomial, place: int) -> Iterator[Polynomial]:
        bracket = monomial.factors[place]
        partners = [
            n
            for n in dict.fromkeys([*_partners(monomial, place), *self._numerators(monomial, bracket)])
            if set(monomial.factors[n].indices()) <= set(bracket.indices())
        ]
        if partners and not is_difference(unguarded_terms(bracket.tensor)):
            outside = Monomial(factors=tuple(monomial.factors[n] for n in partners))
            inside = self._algebra.simplest(outside.replacing([], self._algebra.contents(bracket)))
            expanded = self._expanded(inside)
            for form in sorted(
                [inside, expanded] if _is_as_cheap(expanded, inside) else [inside], key=_weight
            ):
                yield from self._factored(monomial.without(place, *partners), form)
                yield self._times(monomial.without(place, *partners), form)

    def _numerators(self, monomial: Monomial, bracket: Factor) -> list[int]:
        """The places of factors that would complete a named quotient whose denominator is in the bracket."""
        above = {
            factor.tensor
            for (tensor, is_above) in _reach(bracket)
            for named in (() if is_above else self._named.get(tensor, ()))
            for factor in unguarded_terms(named)[0].factors
        }
        return [n for n, f in enumerate(monomial.factors) if f.tensor in above and f is not bracket]

    def _with_common_factors_outside(self, monomial: Monomial, place: int) -> Iterator[Polynomial]:
        first, *others = unguarded_terms(monomial.factors[place].tensor)
        if others and set(first.factors).intersection(*(other.factors for other in others)):
            yield from self._factored(
                monomial.without(place), self._algebra.contents(monomial.factors[place])
            )

    def _factored(self, outside: Monomial, terms: Polynomial) -> Iterator[Polynomial]:
        common = [
            factor
            for factor in (terms[0].factors if len(terms) > 1 else ())
            if all(factor in m.factors and set(m.dummies).isdisjoint(factor.indices()) for m in terms)
        ]
        if common:
            rest = tuple(divided(term, Monomial(factors=tuple(common))) for term in terms)
            yield self._times(outside._replace(factors=(*outside.factors, *common)), rest)

    def _times(self, outside: Monomial, terms: Polynomial) -> Polynomial:
        has_bracket = outside.factors or outside.dummies
        product = outside.replacing([], self._algebra.as_product(terms) if has_bracket else terms)
        return tuple(map(merge_powers, product))

    def _nothing_if_it_cancels(self, monomial: Monomial) -> Iterator[Polynomial]:
        """The deviations from a mean add up to zero."""
        if not self._expanded((monomial,)):
            yield ()

    def _with_names(self, monomial: Monomial) -> Monomial:
        for factor in monomial.factors:
            for named in self._named.get(factor.tensor, ()) if factor.power < 0 else ():
                array = polynomial_array(named)
                assert array is not None
                (product,) = monomials(array.body)
                for values in _matches(product.factors, monomial, {}):
                    found = product.substitute(values)
                    if all(contains(monomial, part) for part in merge_powers(found).factors):
                        name = single(Factor(named, tuple(values[axis] for axis in array.axes)))
                        (shorter,) = divided(monomial, found).replacing([], (name,))
                        return self._with_names(merge_powers(shorter))
        return monomial


def is_quotient(named: Named) -> bool:
    """Of a `let` in normal form: whether it is a plain product that divides by something variable."""
    if not _is_product(named) or (product := unguarded_terms(named)[0]).dummies:
        return False
    is_plain = all(isinstance(arg, Index) for factor in product.factors for arg in factor.args)
    reads_all_axes = len(product.free_indices()) == named.rank
    return is_plain and reads_all_axes and len(product.factors) > 1 and any(map(_is_divisor, product.factors))


def _is_divisor(factor: Factor) -> bool:
    return factor.power < 0 and bool(factor.tensor.free_variables)


def _matches(
    parts: tuple[Factor, ...], monomial: Monomial, values: dict[Index, IndexExpr]
) -> Iterator[dict[Index, IndexExpr]]:
    """The subscripts at which a monomial has all these factors."""
    if not parts:
        yield values
        return
    part = parts[0]
    for factor in monomial.factors:
        if factor.tensor is part.tensor and factor.conj == part.conj and factor.power / part.power >= 1:
            found = dict(values)
            pairs = [(axis, arg) for axis, arg in zip(part.args, factor.args) if isinstance(axis, Index)]
            whole = all(axis.domain is domain for (axis, _), domain in zip(pairs, part.tensor.domains))
            if whole and all(found.setdefault(axis, arg) is arg for axis, arg in pairs):
                yield from _matches(parts[1:], monomial, found)


def _with_product(monomial: Monomial, place: int, product: Monomial) -> Monomial:
    """Puts a product in place of a factor, and raises it to that factor's whole power."""
    power = int(monomial.factors[place].power)
    factors = tuple(factor._replace(power=factor.power * power) for factor in product.factors)
    return merge_powers(*monomial.replacing([place], (Monomial(product.coefficient**power, factors),)))


def _is_product(tensor: Tensor) -> bool:
    terms = unguarded_terms(tensor)
    return len(terms) == 1 and bool(_unsummed(terms[0]))


def _unsummed(monomial: Monomial) -> tuple[Factor, ...]:
    return tuple(f for f in monomial.factors if set(monomial.dummies).isdisjoint(f.indices()))


def _is_summed_alone(monomial: Monomial, place: int) -> bool:
    """Only this bracket depends on a dummy, and one of its terms does not."""
    bracket = monomial.factors[place]
    elsewhere = monomial.without(place).indices()
    terms = unguarded_terms(bracket.tensor)
    return any(d not in elsewhere for d in monomial.dummies) and any(
        len(term.free_indices()) < bracket.tensor.rank for term in terms
    )


def _partners(monomial: Monomial, place: int) -> list[int]:
    """The places of the other factors that have, on the other side of the line, a tensor that this one has."""
    opposite = {(tensor, not is_above) for tensor, is_above in _reach(monomial.factors[place])}
    return [n for n, f in enumerate(monomial.factors) if n != place and not opposite.isdisjoint(_reach(f))]


def _reach(factor: Factor) -> Reach:
    reach = {(factor.tensor, factor.power > 0): 0}
    if factor.power == 1 or (factor.power.denominator == 1 and _is_product(factor.tensor)):
        for (tensor, is_above), depth in _reach_inside(factor.tensor).items():
            reach[tensor, is_above == (factor.power > 0)] = depth
    return reach


@facts.bottom_up
def _reach_inside(tensor: Tensor) -> Reach:
    reach: Reach = {}
    for term in unguarded_terms(tensor):
        for factor in _unsummed(term):
            for key, depth in _reach(factor).items():
                if depth < _DEEPEST:
                    reach[key] = min(reach.get(key, _DEEPEST), depth + 1)
    return reach


def _has_division(monomial: Monomial) -> bool:
    return any(f.power < 0 or f.power.denominator != 1 or _divides(f.tensor) for f in monomial.factors)


@facts.bottom_up
def _divides(tensor: Tensor) -> bool:
    return any(map(_has_division, unguarded_terms(tensor)))


def _expands_briefly(polynomial: Polynomial) -> bool:
    return most_terms(polynomial) <= budgets.FRACTION_TERMS


def _is_as_cheap(expanded: Polynomial, original: Polynomial) -> bool:
    """Multiplying out has not brought a shared contraction into the open, where it would be done again."""
    return _sums_and_guards(expanded) <= _sums_and_guards(original)


def _sums_and_guards(polynomial: Polynomial) -> int:
    return sum(len(monomial.dummies) + selects(monomial) for monomial in polynomial)


def _weight(polynomial: Polynomial) -> int:
    """Roughly the number of symbols that are printed."""
    return sum(sum(_weight_of(f.tensor) for f in m.factors) + len(m.dummies) or 1 for m in polynomial)


@facts.bottom_up
def _weight_of(tensor: Tensor) -> int:
    array = polynomial_array(tensor) if isinstance(tensor, Array) else None
    return 1 if array is None else min(_weight(monomials(array.body)), 4 * _HEAVIEST)
