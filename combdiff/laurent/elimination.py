"""Solves the definitions of auxiliary functions for everything else, so that only they remain."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from combdiff.laurent import polynomials as laurent
from combdiff.laurent.atoms import Atoms
from combdiff.laurent.polynomials import Laurent, Product
from combdiff.laurent.shortening import Exchange, compacted, shortened, with_consequences


class Replacement(NamedTuple):
    """`symbol ^ degree` equals `value`."""

    symbol: int
    degree: int
    value: Laurent

    def applied(self, polynomial: Laurent) -> Laurent:
        parts = []
        for power, part in laurent.by_power(polynomial, self.symbol).items():
            count = power // self.degree if power > 0 or len(self.value) == 1 else 0
            left = laurent.scaled(part, 1, laurent.product(self.symbol, power - count * self.degree))
            parts.append(laurent.times(left, laurent.raised(self.value, count)) if count else left)
        return laurent.total(*parts)


class SymbolElimination:
    """Rules that replace the foreign symbols, which are those that are neither in `kept` nor constant."""

    def __init__(self, symbols: Atoms) -> None:
        self.symbols = symbols
        self.kept: set[int] = set()
        self.exchanges: list[Exchange] = []
        self._identities: list[Laurent] = []
        self._rules: dict[int, Replacement] = {}

    def foreign(self, polynomial: Laurent) -> set[int]:
        return {s for s in laurent.symbols_in(polynomial) - self.kept if self.symbols.terms[s].free_variables}

    def expressed(self, polynomial: Laurent) -> Laurent:
        """The polynomial, as short and as free of foreign symbols as the relations make it."""
        self._solve()
        return compacted(self._tidied(polynomial), self.exchanges)

    def reduced(self, polynomial: Laurent) -> Laurent:
        before = None
        while polynomial != before:
            before, present = polynomial, laurent.symbols_in(polynomial)
            for rule in self._rules.values():
                if rule.symbol in present:
                    polynomial = rule.applied(polynomial)
        return polynomial

    def _tidied(self, polynomial: Laurent) -> Laurent:
        polynomial = self.reduced(polynomial)
        foreign = self.foreign(polynomial)
        groups: dict[Product, dict[Product, Fraction]] = defaultdict(dict)
        for packed, coefficient in polynomial.items():
            part = sum(laurent.product(s, n) for s, n in laurent.powers(packed).items() if s in foreign)
            groups[part][packed] = coefficient
        # The coefficient of a foreign product may be zero in disguise, as α/p + β/p - 1 is.
        left = (group for part, group in groups.items() if not part or any(self.symbols.fingerprint(group)))
        return shortened(laurent.total(*left), self.exchanges)

    def _solve(self) -> None:
        """Turns relations into rules, the simplest first: a bracket must be one symbol if it is to divide."""
        waiting = self.symbols.relations
        while waiting:
            waiting[:] = [relation for relation in map(self.reduced, waiting) if relation]
            identities = [r for r in waiting if not self.foreign(r) and self.kept & laurent.symbols_in(r)]
            waiting[:] = [relation for relation in waiting if relation not in identities]
            if identities:
                self._identities += identities
                self.exchanges = with_consequences(self._identities)
            offers = [(rank, n, rule) for n, r in enumerate(waiting) for rank, rule in self._solutions(r)]
            if not offers:
                return
            _, place, rule = min(offers, key=lambda offer: offer[:2])
            self._rules[rule.symbol] = rule
            del waiting[place]

    def _solutions(self, relation: Laurent) -> Iterator[tuple[tuple[int, ...], Replacement]]:
        relation = shortened(relation, self.exchanges) if len(relation) > 3 else relation
        foreign = self.foreign(relation)
        for symbol in (foreign or laurent.symbols_in(relation)) - self._rules.keys() - self.kept:
            parts = laurent.by_power(relation, symbol)
            top, degree = max(parts), max(parts) - min(parts)
            if degree and len(parts[top]) == 1:
                ((leading, scale),) = parts[top].items()
                leading += laurent.product(symbol, top)
                rest = {packed: c for packed, c in relation.items() if packed != leading}
                value = laurent.scaled(rest, -1 / scale, laurent.product(symbol, degree) - leading)
                divisors = laurent.powers(leading).keys() - {symbol}
                rank = (
                    bool(foreign),
                    degree,
                    bool(divisors & foreign),
                    len(value) > 1,
                    bool(divisors),
                    -symbol,
                )
                yield rank, Replacement(symbol, degree, value)
