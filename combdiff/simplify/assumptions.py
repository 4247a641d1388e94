"""Applies identities of the inputs. The e-graph matches them modulo symmetry, and Python substitutes."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

from combdiff.ir.indices import Index, equal_in, fresh_axes, index_values
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    is_inverse,
    monomials,
    polynomial_array,
    selects,
)
from combdiff.ir.terms import Application, Array, Scalar, Tensor
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.labelling import label
from combdiff.simplify.ordering import monomial_key

_MOST_REPEATS = 8

_RELATIONS = """
(relation Has (i64 i64 i64 Term))
(rule ((Has term place sign (Neg f))) ((Has term place (- 0 sign) f)))
(relation Summed (i64 i64 i64))
"""


@dataclass(frozen=True)
class Identity:
    """`pattern`, with coefficient one, equals `replacement` for all values of its free indices."""

    pattern: Monomial
    replacement: Polynomial


def oriented(left: Polynomial, difference: Polynomial) -> Identity | None:
    """The identity `difference = 0`, solved for its largest term. Between equals the left side wins."""
    free = {index for monomial in difference for index in monomial.free_indices()}
    on_left = {monomial.unscaled() for monomial in left}
    usable = [
        m
        for m in difference
        if m.factors and not m.conditions and free <= set(m.free_indices())
        if all(isinstance(arg, Index) or not arg.free_indices for factor in m.factors for arg in factor.args)
    ]
    # A variable that is also inside another term, as in det(A), would be replaced for ever.
    inside = {v for m in difference for f in m.factors for v in f.tensor.free_variables if v is not f.tensor}
    usable = [m for m in usable if len(m.factors) > 1 or m.factors[0].tensor not in inside]
    if not usable:
        return None
    pattern = max(usable, key=lambda m: (len(_repeated(m).factors), m.unscaled() in on_left, monomial_key(m)))
    rest = tuple(m.scaled(-1 / pattern.coefficient) for m in difference if m is not pattern)
    return Identity(_repeated(pattern.unscaled()), rest)


def _inverse_identities(inverse: Application) -> list[Identity]:
    *batch, row, column, inner = fresh_axes((*inverse.domains, inverse.domains[-1]))
    delta = Monomial(conditions=(equal_in(row.domain, row, column),))
    identities = []
    for matrix, scale in _multiples(*inverse.args):
        for a, b in ((inverse, matrix), (matrix, inverse)):
            factors = (Factor(a, (*batch, row, inner)), Factor(b, (*batch, inner, column)))
            identities.append(Identity(Monomial(factors=factors, dummies=(inner,)), (delta.times(scale),)))
    return identities


def _multiples(matrix: Tensor) -> list[tuple[Tensor, Monomial]]:
    """Tensors that are a number times the matrix, each with that number: for c * A, A with 1 / c."""
    found = [(matrix, Monomial())]
    if isinstance(matrix, Array) and polynomial_array(matrix) and len(terms := monomials(matrix.body)) == 1:
        (term,) = terms
        arrays = [f for f in term.factors if f.args]
        if (
            arrays
            and arrays == [Factor(arrays[0].tensor, matrix.axes)]
            and not term.dummies
            and not selects(term)
        ):
            numbers = tuple(f._replace(power=-f.power) for f in term.factors if not f.args)
            found.append((arrays[0].tensor, Monomial(1 / term.coefficient, numbers)))
    return found


def _repeated(monomial: Monomial) -> Monomial:
    """Writes x^2 as x * x, so that part of a power can match."""
    factors: list[Factor] = []
    for factor in monomial.factors:
        small = factor.power.denominator == 1 and 0 < factor.power <= _MOST_REPEATS
        factors += [factor._replace(power=1)] * int(factor.power) if small else [factor]
    return monomial._replace(factors=tuple(factors))


def _goes_in_circles(before: Monomial, after: Polynomial) -> bool:
    """Tells whether a rewrite could be undone by the same identity.

    An identity such as A' = A has the same tensors on both sides, and is applied only towards the least form.
    """
    if len(after) != 1 or Counter(f.tensor for f in before.factors) != Counter(
        f.tensor for f in after[0].factors
    ):
        return False
    return monomial_key(label(after[0]).least) >= monomial_key(label(before).least)


class Assumptions:
    def __init__(self, egraph: EGraph) -> None:
        self._egraph = egraph
        self._identities: list[Identity] = []
        self._relations: dict[Identity, str] = {}
        self._known: set[Application] = set()
        # One tensor from each pattern, without which it cannot match.
        self.tensors: set[Tensor] = set()

    def __bool__(self) -> bool:
        return bool(self._identities)

    def add(self, identity: Identity) -> None:
        conjugate = Identity(identity.pattern.conjugate(), tuple(m.conjugate() for m in identity.replacement))
        factors = identity.pattern.factors
        self.tensors.add(max(factors, key=lambda factor: is_inverse(factor.tensor)).tensor)
        self._identities += dict.fromkeys([identity, conjugate])

    def add_inverse(self, inverse: Application) -> None:
        if inverse.width == 1 and inverse not in self._known:
            self._known.add(inverse)
            for identity in _inverse_identities(inverse):
                self.add(identity)

    def add_facts_of(self, result: Application, normal: Callable[[Scalar], Polynomial]) -> None:
        """Adds the identities between the results of a decomposition, which hold for every argument."""
        first, rule = result.sibling(0), result.operation.identities
        if rule is not None and first not in self._known:
            self._known.add(first)
            for pattern, replacement in rule(first, normal):
                self.add(Identity(pattern, replacement))

    def rewrite(self, polynomial: Polynomial) -> Polynomial | None:
        """Applies one identity to each term that has a match. Returns None if none has."""
        terms = [_repeated(monomial) for monomial in polynomial]
        possible = [
            (number, identity)
            for number, term in enumerate(terms)
            for identity in self._identities
            if not Counter(f.tensor for f in identity.pattern.factors)
            - Counter(f.tensor for f in term.factors)
        ]
        if not possible:
            return None
        identities = list(dict.fromkeys(identity for _, identity in possible))
        relations = [self._relation(identity) for identity in identities]
        facts = [fact for number in dict(possible) for fact in self._facts(number, terms[number])]
        rewritten: dict[int, Polynomial] = {}
        for identity, matches in zip(identities, self._egraph.query(facts, relations)):
            for number, *match in matches:
                if number not in rewritten:
                    result = self._substituted(terms[number], identity, match)
                    if not _goes_in_circles(terms[number], result):
                        rewritten[number] = result
        if not rewritten:
            return None
        return tuple(m for number, term in enumerate(polynomial) for m in rewritten.get(number, (term,)))

    def _facts(self, number: int, term: Monomial) -> list[str]:
        facts = [f"(Has {number} {place} 1 {self._egraph.factor(f)})" for place, f in enumerate(term.factors)]
        for dummy in term.dummies:
            # Only a sum over the whole of every axis that it subscripts can be a pattern's sum.
            slots = [
                arg is dummy and domain is dummy.domain
                for factor in term.factors
                for arg, domain in zip(factor.args, factor.tensor.domains)
                if dummy in arg.free_indices
            ]
            if all(slots) and not any(dummy in c.free_indices for c in term.conditions):
                facts.append(f"(Summed {number} {self._egraph.subscript(dummy)} {len(slots)})")
        return facts

    def _relation(self, identity: Identity) -> str:
        """The relation of matches: the term, the sign, each factor's place, and each index's code."""
        if identity in self._relations:
            return self._relations[identity]
        name, pattern = f"Match{len(self._relations)}", identity.pattern
        variables = {index: f"i{n}" for n, index in enumerate(pattern.indices())}
        places = [f"place{n}" for n in range(len(pattern.factors))]
        premises, sign = [f"(!= {a} {b})" for a, b in combinations(places, 2)], "1"
        for n, factor in enumerate(pattern.factors):
            args = [variables[a] if isinstance(a, Index) else self._egraph.subscript(a) for a in factor.args]
            premises.append(f"(Has term place{n} sign{n} {self._egraph.application(factor, args)})")
            sign = f"(* {sign} sign{n})"
        for dummy in pattern.dummies:
            uses = sum(factor.args.count(dummy) for factor in pattern.factors)
            premises.append(f"(Summed term {variables[dummy]} {uses})")
        columns = ["term", sign, *places, *variables.values()]
        declaration = f"(relation {name} ({'i64 ' * len(columns)}))"
        rule = f"(rule ({' '.join(premises)}) (({name} {' '.join(columns)})))"
        self._egraph.run([declaration, rule] if self._relations else [_RELATIONS, declaration, rule])
        self._relations[identity] = name
        return name

    def _substituted(self, term: Monomial, identity: Identity, match: list[int]) -> Polynomial:
        pattern, count = identity.pattern, len(identity.pattern.factors)
        sign, places, codes = match[0], match[1 : 1 + count], match[1 + count :]
        found = dict(zip(pattern.indices(), (self._egraph.subscripts[code] for code in codes)))
        summed = [found.pop(dummy) for dummy in pattern.dummies]
        rest = term.without(*places).scaled(sign)._replace(dummies=())
        dummies = tuple(dummy for dummy in term.dummies if dummy not in summed)
        values = index_values(found, found.values())
        products = (rest.times(m.substitute(values).avoiding(dummies)) for m in identity.replacement)
        return tuple(m._replace(dummies=m.dummies + dummies) for m in products)
