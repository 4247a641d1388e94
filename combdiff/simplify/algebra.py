"""Polynomial arithmetic in normal form: tidying products, and bracketing or expanding sums."""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

from combdiff.ir import facts
from combdiff.ir.indices import Condition, Extent, Index, IndexExpr, Lookup, Wrapped, canonical_axes, in_slots
from combdiff.ir.node import Node, postorder
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    is_indicator,
    monomials,
    polynomial_array,
    polynomials_in,
    single,
    to_term,
    unnamed,
)
from combdiff.ir.terms import Array, Named, Position, Scalar, Tensor
from combdiff.simplify import budgets, scalars
from combdiff.simplify.assumptions import Assumptions
from combdiff.simplify.axes import (
    conjugated,
    read_at,
    scaled,
)
from combdiff.simplify.basis_sums import is_whole_matrix_function
from combdiff.simplify.brackets import Brackets
from combdiff.simplify.collect import collect, merge_powers
from combdiff.simplify.deltas import resolve_conditions
from combdiff.simplify.expansion_bounds import is_expandable, may_shorten
from combdiff.simplify.labelling import effort
from combdiff.simplify.ordering import factor_key

_DEEPEST_REREADING = 20
_MOST_SPLIT_TERMS = 256


class AlgebraicLaws(Brackets):
    """The laws of the normal form. With `expanding`, every polynomial is multiplied out, for `terms` and `equals`.

    Otherwise brackets stay, since they are more accurate, faster and easier to read, unless a trial
    expansion turns out shorter.
    """

    def __init__(self, evaluate: Callable[[Scalar], Polynomial], expanding: bool) -> None:
        super().__init__(evaluate, expanding)
        self.assumptions = Assumptions(self.egraph)
        self._finished: dict[Polynomial, Polynomial] = {}
        self._expansions: dict[Node, Polynomial | None] = {}
        self._depth = 0

    def forget(self) -> None:
        """Drops what was simplified before an assumption was known."""
        self._finished.clear()
        self._closed.clear()
        self._expansions.clear()

    def sum(self, parts: Sequence[Polynomial], is_unordered: bool) -> Polynomial:
        """Adds polynomials, from left to right unless their order is of no account."""
        return tuple(monomial for part in parts for monomial in part)

    def product(self, factors: Sequence[tuple[Polynomial, int]], is_chain_rule: bool) -> Polynomial:
        """Multiplies polynomials, each to the power 1 or -1."""
        parts = [factor if power > 0 else self.power(factor, Fraction(-1)) for factor, power in factors]
        scale, rest = Fraction(1), []
        for part in parts:
            if all(not m.factors and not m.dummies and not m.conditions for m in part):
                scale *= sum(m.coefficient for m in part)
            else:
                rest.append(part)
        if not scale:
            return ()
        if len(rest) == 1 and (abs(scale) == 1 or not scalars.is_difference(rest[0])):
            return scaled(rest[0], scale)
        product = Monomial(scale)
        for part in map(self.as_product, rest):
            if not part:
                return ()
            product = product.times(part[0])
        return (product,)

    def power(self, base: Polynomial, exponent: Fraction) -> Polynomial:
        return scalars.power(self, base, exponent)

    def applied(self, function: Elementwise, args: Sequence[Polynomial]) -> Polynomial:
        return scalars.applied(self, function, args)

    def restricted(
        self, body: Polynomial, indices: tuple[Index, ...], conditions: tuple[Condition, ...]
    ) -> Polynomial:
        """Sums a polynomial over indices, where conditions hold."""
        is_bracketed = indices and scalars.is_difference(body)
        return self._under(self.as_product(body) if is_bracketed else body, indices, conditions)

    def _under(
        self, body: Polynomial, indices: tuple[Index, ...], conditions: tuple[Condition, ...]
    ) -> Polynomial:
        taken = [*indices, *(index for condition in conditions for index in condition.free_indices)]
        return tuple(
            m._replace(dummies=m.dummies + indices, conditions=m.conditions + conditions)
            for m in (monomial.avoiding(taken) for monomial in body)
        )

    def finish(self, body: Polynomial) -> Polynomial:
        if body not in self._finished:
            best = self.collected(body)
            if self.expanding:
                expanded = self.expanded(best)
                if expanded is None:
                    budgets.ran_out("expanding products of sums")
                best = self._assumed(best if expanded is None else expanded)
            else:
                best = self.shortest(best)
            self._finished[body] = self._finished[best] = best
        return self._finished[body]

    def shortest(self, body: Polynomial) -> Polynomial:
        """Returns a collected polynomial, multiplied out if that leaves fewer terms."""
        has_brackets = any(is_expandable(factor) for monomial in body for factor in monomial.factors)
        expanded = (
            self.expanded(body) if has_brackets and may_shorten(body, self.assumptions.tensors) else None
        )
        candidates = [body, self._assumed(body)]
        if expanded is not None and expanded != body:
            assumed = self._assumed(expanded)
            if len(assumed) < len(body) or _size(assumed) < _size(expanded):
                candidates.append(assumed)
        best = min(candidates[1:], key=_size)
        shorter = len(best) < len(body) or (len(best) == len(body) and best != body)
        return best if shorter else body

    def _assumed(self, body: Polynomial) -> Polynomial:
        for _ in range(budgets.ASSUMPTION_ROUNDS if self.assumptions else 0):
            rewritten = self.assumptions.rewrite(body)
            if rewritten is None:
                return body
            body = self.collected(rewritten)
        if self.assumptions:
            budgets.ran_out("applying assumptions")
        return body

    def collected(self, body: Iterable[Monomial]) -> Polynomial:
        collected = collect(self._tidied(body), self.egraph)
        # Joining regions or merging factors can leave a dummy that nothing reads.
        if any(_unused_dummies(monomial) for monomial in collected):
            return collect(self._tidied(collected), self.egraph)
        return collected

    def _tidied(self, body: Iterable[Monomial]) -> list[Monomial]:
        done, waiting = [], list(body)[::-1]
        while waiting:
            monomial = resolve_conditions(waiting.pop())
            if monomial is None or not monomial.coefficient:
                continue
            monomial = merge_powers(monomial)
            may_split = len(waiting) < _MOST_SPLIT_TERMS or bool(monomial.conditions)
            rewritten = self.rewritten(monomial, may_split)
            if rewritten is None:
                done.append(_with_sizes(monomial if self.as_written else _with_supports(monomial)))
            else:
                waiting += reversed(rewritten)
        return done

    def rewritten(self, monomial: Monomial, may_split: bool) -> Polynomial | None:
        """Takes one step towards the normal form of a product, or returns None if it is there."""
        opened = self._opened(monomial) if may_split else None
        return scalars.simplify_product(self, monomial) if opened is None else opened

    def must_distribute(self, factor: Factor, monomial: Monomial) -> bool:
        """Tells whether a bracket has to be multiplied out."""
        return _must_distribute(factor, monomial)

    def _opened(self, monomial: Monomial) -> Polynomial | None:
        """Replaces one factor by its definition, where to compute the whole array would be wasteful or unsafe."""
        for place, factor in enumerate(monomial.factors):
            is_kept = factor.power != 1 or facts.has_literal_pattern(factor.tensor)
            if not is_kept and self.must_distribute(factor, monomial):
                return substitute_factor(monomial, place, self.definition(factor))
            if _reads_a_part(factor, self.as_written) and self._depth < _DEEPEST_REREADING:
                self._depth += 1
                part = self.power(self.as_product(self.definition(factor)), Fraction(factor.power))
                self._depth -= 1
                if [f.tensor for m in part for f in m.factors] != [factor.tensor]:
                    return substitute_factor(monomial, place, part)
        return None

    def definition(self, factor: Factor) -> Polynomial:
        array = unnamed(factor.tensor)
        assert isinstance(array, Array)
        if isinstance(array.body, Position):
            return position(factor.args[0])
        parts = [read_at(polynomial, array.axes, factor.args) for polynomial in polynomials_in(array)]
        function = function_of(array)
        return parts[0] if function is None else scalars.applied(self, function, parts)

    def expanded(self, body: Polynomial) -> Polynomial | None:
        tensors = [f.tensor for monomial in body for f in monomial.factors if is_expandable(f)]
        if not tensors:
            return body
        for node in postorder(tensors, lambda node: node not in self._expansions):
            if isinstance(node, Tensor) and node not in self._expansions and is_expandable(Factor(node)):
                self._expansions[node] = None
                self._expansions[node] = self._expansion_of(node)
        return self._multiplied_out(body)

    def _expansion_of(self, tensor: Tensor) -> Polynomial | None:
        array, function = unnamed(tensor), function_of(tensor)
        assert isinstance(array, Array)
        if function is None or function.expansion is None:
            return self._multiplied_out(monomials(array.body))
        (argument,) = polynomials_in(array)
        return self.expanded(self.collected(self.evaluate(function.expansion(to_term(argument)))))

    def _multiplied_out(self, body: Polynomial) -> Polynomial | None:
        most_terms = budgets.EXPANDED_TERMS if self.expanding else budgets.TRIAL_TERMS
        most_factors = budgets.EXPANDED_FACTORS if self.expanding else budgets.TRIAL_FACTORS
        result: list[Monomial] = []
        for monomial in body:
            places = [n for n, factor in enumerate(monomial.factors) if is_expandable(factor)]
            products = [monomial.without(*places)._replace(dummies=())]
            for factor in (monomial.factors[place] for place in places):
                array, expansion = unnamed(factor.tensor), self._expansions.get(factor.tensor)
                if expansion is None or factor.power > most_factors:
                    return None
                assert isinstance(array, Array)
                expansion = read_at(
                    conjugated(expansion) if factor.conj else expansion, array.axes, factor.args
                )
                expansion = tuple(m.avoiding(monomial.dummies) for m in expansion)
                for _ in range(int(factor.power)):
                    if len(products) * len(expansion) > 10 * most_terms:
                        return None
                    products = _merged(a.times(b) for a in products for b in expansion)
                    if len(products) > most_terms or any(len(m.factors) > most_factors for m in products):
                        return None
            kept_apart = (m.avoiding(monomial.dummies) for m in products)
            result += (m._replace(dummies=m.dummies + monomial.dummies) for m in kept_apart)
            if len(result) > max(most_terms, len(body)):
                return None
        if sum(map(effort, result)) > max(budgets.EFFORT_PER_TERM * most_terms, sum(map(effort, body))):
            return None
        return self.collected(result)


def substitute_factor(monomial: Monomial, place: int, value: Polynomial) -> Polynomial:
    """Puts `value` in place of a factor's power, keeping its conjugation."""
    return monomial.replacing([place], conjugated(value) if monomial.factors[place].conj else value)


def position(value: IndexExpr) -> Polynomial:
    """An index expression as a number: a combination of coordinates and sizes."""
    terms = [Monomial(Fraction(value.constant))] if value.constant else []
    for atom, weight in value.terms:
        if isinstance(atom, Index | Lookup | Wrapped):
            axes = canonical_axes([atom.domain])
            array = Array(axes, Position(axes[0]))
            terms.append(single(Factor(array, in_slots([atom], array.domains))).scaled(weight))
        elif isinstance(atom, Extent) and atom.domain.kind == "centered":
            half = Fraction(weight, 2)
            terms += [single(Factor(Array((), Position(atom * 2 + 1)))).scaled(half), Monomial(-half)]
        else:
            terms.append(single(Factor(Array((), Position(atom)))).scaled(weight))
    return tuple(terms)


def _merged(products: Iterable[Monomial]) -> list[Monomial]:
    totals: dict[Monomial, Fraction] = {}
    for product in map(merge_powers, products):
        key = product.unscaled()._replace(factors=tuple(sorted(product.factors, key=factor_key)))
        totals[key] = totals.get(key, 0) + product.coefficient
    return [key.scaled(total) for key, total in totals.items() if total]


def _size(polynomial: Polynomial) -> tuple[int, int]:
    return len(polynomial), sum(
        len(m.dummies) + sum(abs(int(f.power)) or 1 for f in m.factors) for m in polynomial
    )


def ties_axes(monomial: Monomial) -> bool:
    """Tells whether it has a delta between two of its free indices."""
    tied = [c for c in monomial.conditions if c.relation == "=="]
    return len({index for c in tied for index in c.free_indices}.difference(monomial.dummies)) > 1


def _must_distribute(factor: Factor, monomial: Monomial) -> bool:
    array = polynomial_array(factor.tensor)
    if array is None:
        return False
    terms = monomials(array.body)
    if not terms or (len(terms) == 1 and not array.axes and not terms[0].factors and not terms[0].conditions):
        return True
    # A delta between axes would be stored as a dense matrix.
    if (all if isinstance(factor.tensor, Named) else any)(map(ties_axes, terms)):
        return True
    # Terms with different guards must each keep theirs, or a zero would meet an infinity.
    shared = len(facts.support(array))
    guards = [[*m.conditions, *(f for f in m.factors if is_indicator(f.tensor))] for m in terms]
    if all(
        len(own) > shared
        for own in (map(facts.selectors, terms) if isinstance(factor.tensor, Named) else guards)
    ):
        return any(facts.is_singular(other) for other in monomial.factors if other is not factor)
    return False


def _reads_a_part(factor: Factor, as_written: bool) -> bool:
    """Tells whether a factor reads so little of an array that the array should not be computed for it."""
    tensor = factor.tensor
    if not isinstance(tensor, Array) or not tensor.axes:
        return False
    if isinstance(tensor.body, Position):
        return factor.args[0].terms != ((factor.args[0], 1),) and tensor.domains[0].kind != "periodic"
    # To read each edge of a patchwork through every patchwork before it takes quadratic time.
    if as_written and (tensor.rank == 1 or sum(bool(m.conditions) for m in facts.monomials_in(tensor)) > 1):
        return False
    if is_whole_matrix_function(factor):
        return False
    indices = factor.indices()
    long = [sum(index.domain.fixed_size is None for index in group) for group in (indices, tensor.axes)]
    return len(indices) < tensor.rank or (long[0] < long[1] and tensor.rank > 1)


def _with_supports(monomial: Monomial) -> Monomial:
    """Adds to a product the guards that its factors have inside.

    A product is zero wherever a factor is guarded away, whatever the other factors are there.
    """
    conditions, factors = list(monomial.conditions), list(monomial.factors)
    for factor in monomial.factors:
        for selector in facts.at_subscripts(facts.support(factor.tensor), factor) if factor.power > 0 else ():
            if isinstance(selector, Condition):
                conditions.append(selector)
            elif selector not in factors and any(
                facts.is_singular(f) for f in monomial.factors if f is not factor
            ):
                factors.append(selector)
    return monomial._replace(conditions=tuple(conditions), factors=tuple(factors))


def _unused_dummies(monomial: Monomial) -> list[Index]:
    used = set(monomial.indices()) if monomial.dummies else ()
    return [d for d in monomial.dummies if d not in used and d.domain.kind != "continuous"]


def _with_sizes(monomial: Monomial) -> Monomial:
    """Turns each sum over an index that nothing reads into a multiplication by its domain's size."""
    for dummy in _unused_dummies(monomial):
        domain = dummy.domain
        size = domain.fixed_size
        scale = single(Factor(Array((), Position(domain.size)))) if size is None else Monomial(Fraction(size))
        monomial = merge_powers(
            monomial._replace(dummies=tuple(d for d in monomial.dummies if d is not dummy)).times(scale)
        )
    return monomial
