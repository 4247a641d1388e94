"""Rearranges a polynomial for speed: multiplies out brackets that are dear to form, and pulls out common factors.

Python offers factorings, and the e-graph extracts the cheapest by their cost in flops.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from combdiff.blaserize.costs import Costs
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    contracts,
    is_indicator,
    is_inverse,
    monomials,
    polynomial_array,
    to_term,
    unnamed,
)
from combdiff.ir.symmetry import NO_SYMMETRY
from combdiff.ir.terms import Array
from combdiff.simplify.algebra import substitute_factor
from combdiff.simplify.axes import free_indices, over, read_at, symmetry_of
from combdiff.simplify.collect import collect
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.labelling import label
from combdiff.simplify.pair_sums import over_both_halves

# A polynomial of up to this many terms is offered in several factorings, and a longer one in one.
_FEW_TERMS = 8
_BREADTH = 3
# A smaller array gains nothing from knowing its symmetry.
_WORTH_PACKING = 1 << 10

_EXTRACTION = """
(datatype Sum (Class i64) (Nothing) (Both Sum Sum) (Offer i64 i64 Sum))
(function flops (Sum) i64 :merge (min old new))
(relation Cheapest (i64 i64 i64))
(set (flops (Nothing)) 0)
(rule ((= s (Both a b)) (= x (flops a)) (= y (flops b))) ((set (flops s) (+ x y))))
(rule ((= s (Offer n own parts)) (= x (flops parts))) ((set (flops s) (+ own x))))
(rule ((= (Class c) (Offer n own parts)) (= x (flops parts))) ((Cheapest c (+ own x) n)))
"""
_MOST_FLOPS = 1 << 52


class Member(NamedTuple):
    """What is left of a term without a common factor, and what leaving that factor for last saves."""

    number: int
    rest: Monomial
    saving: int


class Bracket(NamedTuple):
    """`outside` times the sum of `inside`, in place of the terms in `members`."""

    gain: int
    cost: int
    outside: Monomial
    inside: Polynomial
    members: tuple[Member, ...]


class Offer(NamedTuple):
    """`cost` is that of all but the brackets' insides."""

    cost: int
    brackets: tuple[Bracket, ...]
    rest: Polynomial


class Factoring:
    """Chooses the brackets of each polynomial by their cost. With `as_written`, scalar arithmetic keeps its own."""

    def __init__(self, costs: Costs, as_written: bool) -> None:
        self.costs, self.as_written = costs, as_written
        self._egraph = EGraph()
        # The brackets made here, whose bodies are in their final arrangement.
        self.made: set[Array] = set()

    def distributed(self, polynomial: Polynomial) -> Polynomial:
        return tuple(term for monomial in polynomial for term in self._distributed(monomial))

    def arranged(self, polynomial: Polynomial) -> Polynomial:
        if any(monomial.conditions for monomial in polynomial):
            # A mask costs the same either way, and that of i != j is the gradient's too.
            with self._egraph:
                polynomial = tuple(over_both_halves(monomial, self._egraph) for monomial in polynomial)
        polynomial = self.distributed(polynomial)
        # The running form has its written sums as brackets of two terms.
        is_written = self.as_written and len(polynomial) == 2 and not all(map(contracts, polynomial))
        if len(polynomial) < 2 or is_written:
            return polynomial
        offers: dict[Polynomial, list[Offer]] = {}
        self._explore(polynomial, offers)
        with self._egraph:
            return self._built(polynomial, self._cheapest(offers))

    def _distributed(self, monomial: Monomial) -> Polynomial:
        """Multiplies out what is dear to form: (2 J - K) D as 2 J D - K D, which never copies J."""
        costs = self.costs
        for place, factor in enumerate(monomial.factors):
            array = polynomial_array(factor.tensor)
            if array is None or factor.power != 1 or costs.is_fixed([factor]):
                continue
            terms = monomials(array.body)
            if (
                len(terms) == 1
                and terms[0].dummies
                and 8 * costs.size(factor.indices()) < costs.size(array.axes)
            ):
                # Only a few elements of a product are read, so only those are computed.
                (part,) = substitute_factor(monomial, place, read_at(terms, array.axes, factor.args))
                if not part.conditions:
                    return self._distributed(part)
            if not monomial.dummies:
                continue
            is_alone = all(other is factor or other.tensor is not factor.tensor for other in monomial.factors)
            if not is_alone or len(terms) < 2 or any(m.conditions for m in terms) or self._may_cancel(terms):
                continue
            if any(is_indicator(f.tensor) for m in (monomial, *terms) for f in m.factors):
                continue
            parts = substitute_factor(monomial, place, read_at(terms, array.axes, factor.args))
            # Its terms' own products may be shared with other readers, so only the additions count as saved.
            kept = costs.monomial(monomial) + (len(terms) - 1) * costs.addition(array.axes)
            # An inverse in a sum has to be formed, where in a product it is a solve.
            kept += sum(
                round(costs.size(f.indices()) ** 1.5) for m in terms for f in m.factors if _is_lone_inverse(m)
            )
            if 2 * sum(map(costs.monomial, parts)) < kept:
                return tuple(term for part in parts for term in self._distributed(part))
        return (monomial,)

    def _may_cancel(self, terms: Polynomial) -> bool:
        """Tells whether a sum of given values may be exact where it is small, and not once it is multiplied out."""
        plain = [(m, [f.tensor for f in m.factors]) for m in terms if len(m.factors) <= 1 and not m.dummies]
        return any(
            (mine != theirs and (self.as_written or a.coefficient > 0 > b.coefficient))
            or (a.coefficient == -b.coefficient and len(a.free_indices()) < 3)
            for a, mine in plain
            for b, theirs in plain
        )

    def _explore(self, polynomial: Polynomial, offers: dict[Polynomial, list[Offer]]) -> None:
        if polynomial in offers:
            return
        brackets = sorted(self._brackets(polynomial), key=lambda bracket: -bracket.gain)
        found = {}
        for start in brackets[: _BREADTH if len(polynomial) <= _FEW_TERMS else 1]:
            chosen: list[Bracket] = []
            taken: set[int] = set()
            for bracket in [start, *brackets]:
                left = [member for member in bracket.members if member.number not in taken]
                if (smaller := self._joined(bracket.outside, left)) is not None:
                    chosen.append(smaller)
                    taken.update(member.number for member in left)
            found[frozenset(chosen)] = (
                tuple(chosen),
                tuple(m for n, m in enumerate(polynomial) if n not in taken),
            )
        offers[polynomial] = [
            Offer(sum(b.cost for b in chosen) + sum(map(self.costs.monomial, rest)), chosen, rest)
            for chosen, rest in found.values() or [((), polynomial)]
        ]
        for offer in offers[polynomial]:
            for bracket in offer.brackets:
                self._explore(bracket.inside, offers)

    def _brackets(self, polynomial: Polynomial) -> Iterator[Bracket]:
        costs = self.costs
        counts = Counter(tensor for m in polynomial for tensor in {factor.tensor for factor in m.factors})
        groups: dict[tuple[Monomial, frozenset[Index]], dict[int, Member]] = defaultdict(dict)
        for number, monomial in enumerate(polynomial):
            # Guards stay with their terms, where they keep what they exclude from being multiplied.
            if monomial.conditions or any(is_indicator(factor.tensor) for factor in monomial.factors):
                continue
            own = costs.monomial(monomial)
            for place, factor in enumerate(monomial.factors):
                if counts[factor.tensor] > 1 and (parts := _pulled_out(monomial, place)) is not None:
                    outside, rest = parts
                    opened = rest.free_indices()
                    addition = 0 if costs.is_fixed(rest.factors) else costs.addition(opened)
                    saving = own - costs.monomial(rest) - addition + costs.addition(monomial.free_indices())
                    if saving > 0:
                        groups[outside, frozenset(opened)].setdefault(number, Member(number, rest, saving))
        for (outside, _), members in groups.items():
            if (bracket := self._joined(outside, list(members.values()))) is not None:
                yield bracket

    def _joined(self, outside: Monomial, members: Sequence[Member]) -> Bracket | None:
        if len(members) < 2:
            return None
        costs, inside = self.costs, tuple(member.rest for member in members)
        opened = inside[0].free_indices()
        operands = [outside.indices(), opened]
        kept = [index for index in dict.fromkeys(outside.indices() + opened) if index not in outside.dummies]
        last = costs.product(operands, kept)
        addition = 0 if costs.is_fixed(f for m in inside for f in m.factors) else costs.addition(opened)
        gain = sum(member.saving for member in members) + addition - last - costs.addition(kept)
        cost = last + (len(members) - 1) * (addition - costs.addition(kept))
        return Bracket(gain, cost, outside, inside, tuple(members)) if gain > 0 else None

    def _cheapest(self, offers: dict[Polynomial, list[Offer]]) -> dict[Polynomial, Offer]:
        if all(len(each) == 1 for each in offers.values()):
            return {polynomial: each[0] for polynomial, each in offers.items()}
        self._egraph.run([_EXTRACTION])
        classes = {polynomial: number for number, polynomial in enumerate(offers)}
        listed = [(polynomial, offer) for polynomial, each in offers.items() for offer in each]
        unions = []
        for number, (polynomial, offer) in enumerate(listed):
            parts = _balanced([f"(Class {classes[bracket.inside]})" for bracket in offer.brackets])
            cost = min(offer.cost, _MOST_FLOPS)
            unions.append(f"(union (Class {classes[polynomial]}) (Offer {number} {cost} {parts}))")
        # Rows come sorted by cost, so the cheapest offer of a class is the last to be written here.
        rows = reversed(self._egraph.query(unions, ["Cheapest"])[0])
        return {polynomial: each[0] for polynomial, each in offers.items()} | dict(
            listed[n] for _, _, n in rows
        )

    def _built(self, polynomial: Polynomial, chosen: dict[Polynomial, Offer]) -> Polynomial:
        terms = []
        for bracket in chosen[polynomial].brackets:
            indices = sorted(free_indices(bracket.inside), key=lambda index: index.order)
            term = over(indices, bracket.inside)
            symmetry = NO_SYMMETRY
            if len(indices) > 1 and self.costs.size(indices) >= _WORTH_PACKING:
                symmetry = symmetry_of(term.axes, collect(term.body, self._egraph), self._egraph)
            body = over(indices, self._built(bracket.inside, chosen)).body
            array = Array(term.axes, to_term(body), symmetry)
            self.made.add(array)
            terms.append(
                bracket.outside._replace(factors=(*bracket.outside.factors, Factor(array, tuple(indices))))
            )
        return (*terms, *chosen[polynomial].rest)


def _pulled_out(monomial: Monomial, place: int) -> tuple[Monomial, Monomial] | None:
    """Returns one factor under canonical dummies, and the rest of the monomial under the same names."""
    factor = monomial.factors[place]
    if is_inverse(unnamed(factor.tensor)) or not all(isinstance(arg, Index) for arg in factor.args):
        return None
    rest = monomial.without(place)
    if factor.power.denominator == 1 and factor.power > 1:
        rest = rest._replace(factors=(*rest.factors, factor._replace(power=factor.power - 1)))
        factor = factor._replace(power=1)
    own = tuple(index for index in factor.indices() if index in monomial.dummies)
    if factor.args:
        named = label(Monomial(Fraction(1), (factor,), own))
        if not named.sign:
            return None
        # In a bracket within a bracket, the outer one's dummies are free, so each level needs its own names.
        level = 1 + max((i.serial for i in monomial.free_indices() if i.name == "&"), default=0)
        names = [Index("&", index.domain, level + n) for n, index in enumerate(named.order)]
        outside = named.least.rewrite(dict(zip(named.least.dummies, names)), names)
        rest = rest.rewrite(dict(zip(named.order, names)), (d for d in rest.dummies if d not in own))
        return outside, rest.scaled(named.sign)
    return Monomial(Fraction(1), (factor,)), rest


def _is_lone_inverse(monomial: Monomial) -> bool:
    return not monomial.dummies and [is_inverse(f.tensor) for f in monomial.factors if f.args] == [True]


def _balanced(parts: list[str]) -> str:
    if len(parts) < 2:
        return parts[0] if parts else "(Nothing)"
    return f"(Both {_balanced(parts[: len(parts) // 2])} {_balanced(parts[len(parts) // 2 :])})"
