"""A flat view of terms in normal form: sums of monomials over closed tensors.

Whatever is not a product, such as `exp(...)` or a bracketed sum, is a closed tensor of its own, and
enters a monomial as one factor. The simplifier, the planner and the printers all work on this view.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple, TypeAlias, TypeGuard

from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.indices import Condition, Index, IndexExpr, fresh, in_slots, indices_in, substitute
from combdiff.ir.operation import Elementwise
from combdiff.ir.terms import (
    Add,
    Application,
    Apply,
    Array,
    Conj,
    Const,
    Element,
    Guard,
    Mul,
    Named,
    Position,
    Power,
    Scalar,
    Sum,
    Tensor,
)


class Factor(NamedTuple):
    """`conj(tensor[args] ^ power)`."""

    tensor: Tensor
    args: tuple[IndexExpr, ...] = ()
    conj: bool = False
    power: int | Fraction = 1

    def substitute(self, values: Mapping[Index, IndexExpr]) -> Factor:
        args = tuple([substitute(arg, values) for arg in self.args])
        if args == self.args:
            return self
        return Factor(self.tensor, in_slots(args, self.tensor.domains), self.conj, self.power)

    def conjugate(self) -> Factor:
        return Factor(self.tensor, self.args, not self.conj, self.power) if self.tensor.is_complex else self

    def indices(self) -> list[Index]:
        return list(dict.fromkeys(index for arg in self.args for index in indices_in(arg)))

    def term(self) -> Scalar:
        element: Scalar = Element(self.tensor, self.args)
        if self.power != 1:
            element = element**self.power
        return Conj(element) if self.conj else element


class Monomial(NamedTuple):
    """`coefficient` times the sum over `dummies`, where `conditions` hold, of the product of `factors`."""

    coefficient: Fraction = Fraction(1)
    factors: tuple[Factor, ...] = ()
    dummies: tuple[Index, ...] = ()
    conditions: tuple[Condition, ...] = ()

    def indices(self) -> list[Index]:
        """Every index that occurs, in order of appearance."""
        values = [arg for factor in self.factors for arg in factor.args] + [c.value for c in self.conditions]
        return list(dict.fromkeys(index for value in values for index in indices_in(value)))

    def free_indices(self) -> list[Index]:
        return [index for index in self.indices() if index not in self.dummies]

    def scaled(self, scale: int | Fraction) -> Monomial:
        return Monomial(self.coefficient * scale, self.factors, self.dummies, self.conditions)

    def unscaled(self) -> Monomial:
        return Monomial(_UNIT, self.factors, self.dummies, self.conditions)

    def conjugate(self) -> Monomial:
        return self._replace(factors=tuple(factor.conjugate() for factor in self.factors))

    def rewrite(self, values: Mapping[Index, IndexExpr], dummies: Iterable[Index]) -> Monomial:
        """Substitutes for any index, summed or not, and sums over `dummies` instead."""
        factors = tuple([factor.substitute(values) for factor in self.factors])
        conditions = tuple([condition.substitute(values) for condition in self.conditions])
        return Monomial(self.coefficient, factors, tuple(dummies), conditions)

    def avoiding(self, taken: Iterable[Index]) -> Monomial:
        """The same monomial, with no dummy among `taken`."""
        clashing = set(taken).intersection(self.dummies) if self.dummies else None
        if not clashing:
            return self
        renamed = {dummy: fresh(dummy.domain) for dummy in self.dummies if dummy in clashing}
        return self.rewrite(renamed, (renamed.get(dummy, dummy) for dummy in self.dummies))

    def substitute(self, values: Mapping[Index, IndexExpr]) -> Monomial:
        """Substitutes for free indices, without capture."""
        safe = self.avoiding([*values, *(index for value in values.values() for index in value.free_indices)])
        return safe.rewrite(values, safe.dummies)

    def times(self, other: Monomial) -> Monomial:
        if other.dummies:
            other = other.avoiding([*self.dummies, *self.indices()])
        left = self.avoiding(other.indices()) if self.dummies else self
        return Monomial(
            left.coefficient * other.coefficient,
            left.factors + other.factors,
            left.dummies + other.dummies,
            left.conditions + other.conditions,
        )

    def without(self, *positions: int) -> Monomial:
        return self._replace(factors=tuple(f for n, f in enumerate(self.factors) if n not in positions))

    def replacing(self, places: Iterable[int], value: Polynomial) -> Polynomial:
        """Puts `value` in place of some factors, inside the sum. It may read the dummies."""
        rest = self.without(*places)._replace(dummies=())
        products = (rest.times(m).avoiding(self.dummies) for m in value)
        return tuple(m._replace(dummies=m.dummies + self.dummies) for m in products)

    def term(self) -> Scalar:
        scale = [] if self.coefficient == 1 else [Const(self.coefficient)]
        product = multiply([*scale, *(factor.term() for factor in self.factors)])
        return contract(self.dummies, guard(self.conditions, product))


Polynomial: TypeAlias = tuple[Monomial, ...]
_UNIT = Fraction(1)


def single(factor: Factor) -> Monomial:
    return Monomial(_UNIT, (factor,))


def exact(power: int | Fraction) -> int | Fraction:
    """Returns a whole power as an int, which is much faster than a Fraction."""
    return power.numerator if power.denominator == 1 else power


def to_term(polynomial: Iterable[Monomial]) -> Scalar:
    return add(monomial.term() for monomial in polynomial)


def monomials(term: Scalar) -> Polynomial:
    """The inverse of `to_term`."""
    known: Polynomial | None = term.__dict__.get("_monomials")
    if known is None:
        parts = map(_monomial, term.terms if isinstance(term, Add) else (term,))
        known = term.__dict__["_monomials"] = tuple(part for part in parts if part.coefficient)
    return known


def _monomial(term: Scalar) -> Monomial:
    dummies, term = (term.indices, term.body) if isinstance(term, Sum) else ((), term)
    conditions, term = (term.conditions, term.body) if isinstance(term, Guard) else ((), term)
    coefficient, factors = _UNIT, []
    for part in term.factors if isinstance(term, Mul) else (term,):
        if isinstance(part, Const):
            coefficient = part.value
            continue
        conj, part = (True, part.value) if isinstance(part, Conj) else (False, part)
        power, part = (exact(part.exponent), part.base) if isinstance(part, Power) else (1, part)
        assert isinstance(part, Element), "not in normal form"
        factors.append(Factor(part.tensor, part.args, conj, power))
    return Monomial(coefficient, tuple(factors), dummies, conditions)


def unnamed(tensor: Tensor) -> Tensor:
    while isinstance(tensor, Named):
        tensor = tensor.value
    return tensor


def polynomial_array(tensor: Tensor) -> Array | None:
    """The array behind a tensor in normal form, if its elements are a polynomial."""
    tensor = unnamed(tensor)
    return tensor if isinstance(tensor, Array) and not isinstance(tensor.body, Apply | Position) else None


def function_of(tensor: Tensor) -> Elementwise | None:
    """The function of which a tensor in normal form is the elementwise value, if any."""
    return tensor.body.operation if isinstance(tensor, Array) and isinstance(tensor.body, Apply) else None


def is_indicator(tensor: Tensor) -> bool:
    function = function_of(tensor)
    return function is not None and function.indicator


def is_inverse(tensor: Tensor) -> TypeGuard[Application]:
    return isinstance(tensor, Application) and tensor.operation.solvers is not None


def selects(monomial: Monomial) -> bool:
    """Tells whether it is zero in places, even if its factors are not numbers there."""
    return bool(monomial.conditions) or any(is_indicator(factor.tensor) for factor in monomial.factors)


def contracts(monomial: Monomial) -> bool:
    """Tells whether it is a sum of products of arrays, whose terms the planner may reorder and regroup."""
    return (
        bool(monomial.dummies)
        and sum(bool(f.args) and not is_indicator(f.tensor) for f in monomial.factors) > 1
    )


def polynomials_in(array: Array) -> list[Polynomial]:
    """The body of an array in normal form, or the arguments of its function."""
    if isinstance(array.body, Position):
        return []
    return [monomials(part) for part in (array.body.args if isinstance(array.body, Apply) else [array.body])]
