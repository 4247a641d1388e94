"""Closes polynomials into arrays of their own, which is how the normal form holds whatever is not a product."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

from combdiff.ir import facts
from combdiff.ir.indices import Index
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, to_term
from combdiff.ir.symmetry import generated_by, identity
from combdiff.ir.terms import Array, Scalar
from combdiff.simplify.axes import (
    canonical_array,
    conjugated,
    free_indices,
    has_complex_factor,
    over,
    shifted,
    symmetry_of,
)
from combdiff.simplify.egraph import EGraph


class Brackets(ABC):
    """Makes brackets. A bracket's contents are in normal form, and the laws that lead there are a subclass's."""

    as_written = False

    def __init__(self, evaluate: Callable[[Scalar], Polynomial], expanding: bool) -> None:
        self.evaluate = evaluate
        self.expanding = expanding
        self.egraph = EGraph()
        self._closed: dict[tuple[Polynomial, bool], Monomial] = {}

    @abstractmethod
    def collected(self, body: Iterable[Monomial]) -> Polynomial:
        """Tidies each product, and adds up like terms."""

    @abstractmethod
    def finish(self, body: Polynomial) -> Polynomial:
        """Returns the normal form of a polynomial whose free indices are canonical axes."""

    @abstractmethod
    def expanded(self, body: Polynomial) -> Polynomial | None:
        """Multiplies out and collects. It returns None if that is over budget."""

    @abstractmethod
    def definition(self, factor: Factor) -> Polynomial:
        """Returns what the element that `factor` reads is, before its power and conjugation."""

    def simpler_form(self, function: Elementwise, args: Sequence[Monomial]) -> Scalar | None:
        """Returns another way to write a function of elements, if there is a better one."""
        return function.rewrite(*(arg.term() for arg in args)) if function.rewrite else None

    def contents(self, factor: Factor) -> Polynomial:
        """Returns its definition, conjugated if the factor is."""
        return conjugated(self.definition(factor)) if factor.conj else self.definition(factor)

    def fully_expanded(self, body: Polynomial) -> Polynomial:
        """Multiplies out as far as the budget allows, with no assumption applied."""
        body = self.collected(body)
        expanded = self.expanded(body)
        return body if expanded is None else expanded

    def simplest(self, polynomial: Polynomial, expanded: bool = False) -> Polynomial:
        """Collects like terms. The free indices keep their names."""
        term = over(free_indices(polynomial), polynomial)
        return term.reopened(self.finish(self.fully_expanded(term.body) if expanded else term.body))

    def as_product(self, polynomial: Polynomial) -> Polynomial:
        """Returns at most one monomial: a sum that does not collapse is bracketed."""
        if len(polynomial) > 1:
            polynomial = self.simplest(polynomial)
        return polynomial if len(polynomial) < 2 else (self.bracketed(polynomial),)

    def bracketed(self, polynomial: Polynomial) -> Monomial:
        """As `as_element`, with a guard such as i < j left outside, where it does not hide a symmetry in i and j."""
        guards, inside = facts.without_order_guards(polynomial)
        return self.as_element(inside)._replace(conditions=guards)

    def as_element(self, polynomial: Polynomial, keep_phase: bool = False) -> Monomial:
        """Returns a number, or a number times one element of a tensor that has just the axes it needs."""
        term = shifted(self.simplest(polynomial))
        body = self.finish(term.body)
        if len(free_indices(body)) < len(term.axes):
            return self.as_element(term.reopened(body), keep_phase)
        if not body:
            return Monomial(Fraction(0))
        if len(body) == 1 and is_element(body[0], keep_phase):
            return term.reopened(body)[0]
        if (body, keep_phase) not in self._closed:
            closed = canonical_array(
                term._replace(body=body, args=term.axes), self.egraph, self.expanding, keep_phase
            )
            self._closed[body, keep_phase] = closed
        return term.reopened((self._closed[body, keep_phase],))[0]

    def array(self, axes: Sequence[Index], polynomial: Polynomial, permute: bool = False) -> Array:
        """Returns the array with these axes in this order. With `permute` its whole symmetry is looked for."""
        term = over(axes, polynomial)
        body = self.finish(term.body)
        symmetry = symmetry_of(term.axes, body, self.egraph, permute)
        if not axes and has_complex_factor(body) and not symmetry.forces_real:
            # A value may show that it is real only once it is multiplied out.
            expanded = self.expanded(body)
            if expanded and expanded != body and symmetry_of((), expanded, self.egraph).forces_real:
                symmetry = generated_by([identity(0)._replace(conj=True)])
        return Array(term.axes, to_term(body), symmetry)


def is_element(monomial: Monomial, keep_phase: bool) -> bool:
    """Tells whether it is a number, or a multiple of an element that has an index of its own on each axis."""
    if monomial.dummies or monomial.conditions or len(monomial.factors) > 1:
        return False
    if not monomial.factors:
        return True
    tensor, args, conj, power = monomial.factors[0]
    if power != 1 or (keep_phase and (conj or monomial.coefficient < 0)):
        return False
    whole = all(isinstance(arg, Index) and arg.domain is domain for arg, domain in zip(args, tensor.domains))
    return whole and len(set(args)) == len(args)
