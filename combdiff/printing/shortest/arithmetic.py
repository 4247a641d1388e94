"""The polynomial arithmetic that the rules use. It chooses nothing: that is left to the e-graph."""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from math import gcd, lcm

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import fresh_axes
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    exact,
    monomials,
    polynomial_array,
    selects,
    single,
)
from combdiff.printing.lengths import coefficient_length
from combdiff.simplify.algebra import AlgebraicLaws
from combdiff.simplify.axes import scaled
from combdiff.simplify.collect import collect, merge_powers
from combdiff.simplify.laws import LAWS, Rewrite, opened
from combdiff.simplify.normalise import Form, Normaliser

MOST_TERMS = 32
MOST_STEPS = 12
_LONGEST_PRODUCT = 18  # factors and sums


class OutOfWork(Exception):
    """Stops a rule that has used up its allowance."""


def _size(monomial: Monomial) -> int:
    return len(monomial.factors) + len(monomial.dummies)


class _PlainAlgebra(AlgebraicLaws):
    """Opens a bracket only where it is a whole term, and counts the factors that it handles."""

    work = allowance = 0

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > self.allowance:
            raise OutOfWork

    def collected(self, body: Iterable[Monomial]) -> Polynomial:
        body = tuple(body)
        self.spend(sum(map(_size, body)))
        return super().collected(body)

    def finish(self, body: Polynomial) -> Polynomial:
        if body not in self._finished:
            parts = (
                opened((m,)) if m.factors and isinstance(m.factors[0].tensor, t.Array) else (m,) for m in body
            )
            self._finished[body] = (
                self.collected(m for part in parts for m in part) if len(body) > 1 else self.collected(body)
            )
        return self._finished[body]


class RuleArithmetic(Normaliser):
    """Does sums and products for the rules. It knows the user's lets, and the other tensors that have names."""

    def __init__(self, names: Sequence[t.Named], labels: dict[t.Tensor, Factor], is_derivative: bool) -> None:
        super().__init__(Definition("", (), ()), expanding=False, keeps_divergences=True)
        self.algebra: _PlainAlgebra = _PlainAlgebra(self.scalar, expanding=False)
        self.names, self.labels, self.is_derivative = names, labels, is_derivative
        self._definitions: dict[t.Named, list[Polynomial]] = {}

    def definitions(self, name: t.Named) -> list[Polynomial]:
        """Returns the terms of a let as written, without its brackets, without other names too, and after the laws."""
        if name not in self._definitions:
            terms = tuple(facts.monomials_in(name.value))
            forms = [
                terms,
                self.without_brackets(terms),
                self.multiplied_out(terms, lambda _: True),
                self.with_laws(terms),
            ]
            self._definitions[name] = [form for form in dict.fromkeys(forms) if form]
        return self._definitions[name]

    def is_named(self, tensor: t.Tensor) -> bool:
        return isinstance(tensor, t.Named) or tensor in self.labels

    def evaluated(self, term: t.Scalar, around: Monomial) -> Polynomial:
        """Returns a term's polynomial. The tensors that it shares with a product in normal form stay as they are."""
        waiting = [factor.tensor for factor in around.factors]
        for tensor in waiting:
            if tensor not in self._forms:
                axes = fresh_axes(tensor.domains)
                self._forms[tensor] = Form(axes, (single(Factor(tensor, axes)),))
                waiting += facts.operands(tensor)
        return self.scalar(term)

    def collected(self, body: Iterable[Monomial]) -> Polynomial:
        """Tidies each product, and adds up like terms."""
        return self.algebra.collected(body)

    def with_laws(self, terms: Polynomial, laws: Sequence[Rewrite] = ()) -> Polynomial:
        """Applies these laws, or else all of the table, to each term until none applies."""
        laws = laws or [law.rewrite for law in LAWS]
        for _ in range(MOST_STEPS):
            results = [next(filter(None, (law(term) for law in laws)), None) for term in terms]
            if not any(results) or len(terms) > MOST_TERMS:
                break
            parts = (self.evaluated(new, term) if new else (term,) for term, new in zip(terms, results))
            terms = self.collected(m for part in parts for m in part)
        return terms

    def sorted(self, body: Iterable[Monomial]) -> Polynomial:
        """Adds up like terms, and opens no bracket."""
        return collect(map(merge_powers, body), self.algebra.egraph)

    def bracketed(self, outside: Monomial, terms: Polynomial) -> Polynomial:
        """Returns `outside` times one bracket, whose scale leaves the fewest numbers to write."""
        sizes = [abs(term.coefficient) for term in terms]
        whole = Fraction(gcd(*(x.numerator for x in sizes)), lcm(*(x.denominator for x in sizes)))
        scale = (
            min(
                [whole, *sizes, 1 / abs(outside.coefficient)],
                key=lambda x: (
                    coefficient_length(x * outside.coefficient, True)
                    + sum(coefficient_length(m.coefficient / x, bool(m.factors)) for m in terms)
                ),
                default=1,
            )
            if terms
            else 1
        )
        return outside.scaled(scale).replacing(
            [], (self.algebra.as_element(scaled(terms, 1 / Fraction(scale))),)
        )

    def contents(self, factor: Factor) -> Polynomial | None:
        """Returns the terms of a bracket or a name at the factor's power, or None if that is not a short sum."""
        array = polynomial_array(factor.tensor)
        if array is None or factor.power.denominator != 1:
            return None
        terms = self.algebra.contents(factor)
        if len(terms) == 1 and factor.power != 1 and not selects(terms[0]):
            return self._raised(terms[0], int(factor.power))
        if factor.power < 0 or max(len(monomials(array.body)), 2) ** min(factor.power, 9) > MOST_TERMS:
            return None
        result: Polynomial = (Monomial(),)
        for _ in range(int(factor.power)):
            result = tuple(a.times(b) for a in result for b in terms)
        return result

    def _raised(self, product: Monomial, power: int) -> Polynomial | None:
        outside = tuple(f for f in product.factors if set(product.dummies).isdisjoint(f.indices()))
        if product.dummies:
            # A sum stays a tensor of its own.
            inside = product._replace(factors=tuple(f for f in product.factors if f not in outside))
            product = self.algebra.as_element((inside,)).times(Monomial(factors=outside))
        if not product.coefficient or (not outside and len(product.factors) == 1):
            return None
        factors = tuple(factor._replace(power=exact(factor.power * power)) for factor in product.factors)
        return (Monomial(product.coefficient**power, factors),)

    def multiplied_out(self, body: Polynomial, opens: Callable[[t.Tensor], bool]) -> Polynomial | None:
        """Opens every factor that `opens` accepts, at any depth. It returns None if that gives too many terms."""
        done, waiting = list[Monomial](), list(body)
        while waiting:
            monomial = merge_powers(waiting.pop())
            self.algebra.spend(1)
            if len(done) + len(waiting) > 2 * MOST_TERMS or _size(monomial) > _LONGEST_PRODUCT:
                return None
            for place, factor in enumerate(monomial.factors):
                if opens(factor.tensor) and (terms := self.contents(factor)) is not None:
                    waiting += monomial.replacing([place], terms)
                    break
            else:
                done.append(monomial)
        return self.collected(done)

    def without_brackets(self, body: Polynomial, names: Sequence[t.Tensor] = ()) -> Polynomial | None:
        """Multiplies out, and keeps the user's names other than these."""
        return self.multiplied_out(body, lambda tensor: tensor in names or not self.is_named(tensor))
