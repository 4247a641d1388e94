"""Shortens a polynomial by the identities among its symbols, such as p = α + β."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, permutations
from typing import TypeAlias

from combdiff.integrals import laurent
from combdiff.integrals.laurent import Laurent, Product, powers

# An identity solved for one of its terms and divided by it: any term equals itself times this sum.
Exchange: TypeAlias = tuple[tuple[Product, Fraction], ...]


def exchanges(identities: Iterable[Laurent]) -> list[Exchange]:
    found = (
        tuple(sorted((other - own, -c / scale) for other, c in identity.items() if other != own))
        for identity in identities
        for own, scale in identity.items()
    )
    return list(dict.fromkeys(found))


def with_consequences(identities: Sequence[Laurent]) -> list[Exchange]:
    """Adds the identities of three terms that follow by squaring one, or by combining two."""
    given = exchanges(identities)
    short = [identity for identity in identities if len(identity) == 3]
    for identity in list(short):
        others = exchanges(other for other in identities if other is not identity)
        for own, scale in identity.items():
            rest = laurent.difference(identity, {own: scale})
            square = laurent.difference(laurent.raised(rest, 2), {2 * own: scale**2})
            if len(shorter := shortened(square, others)) == 3:
                short.append(shorter)
    combined = [each for pair in combinations(short, 2) for each in _eliminated(*pair) if len(each) == 3]
    return list(dict.fromkeys(given + exchanges(short + combined)))


def _eliminated(first: Laurent, second: Laurent) -> Iterator[Laurent]:
    for a, b in permutations(first, 2):
        for c, d in permutations(second, 2):
            if a - b == c - d:
                yield laurent.total(first, laurent.scaled(second, -first[a] / second[c], a - c))


def shortened(polynomial: Laurent, known: Sequence[Exchange]) -> Laurent:
    """Greedy: the exchanges that remove most terms go first. None divides a term by anything new."""
    terms = dict(polynomial)
    present = laurent.symbols_in(polynomial)
    usable = [e for e in known if any(present.intersection(powers(shift)) for shift, _ in e)]
    while any(_improved(terms, usable, least) for least in (2, 1)):
        pass
    return terms


def compacted(polynomial: Laurent, known: Sequence[Exchange]) -> Laurent:
    """With each term in as few factors as it can have: μ for αβ / p, if both are symbols."""
    renamings = [exchange[0] for exchange in known if len(exchange) == 1]

    def compact(own: Product, coefficient: Fraction) -> tuple[Product, Fraction]:
        for shift, scale in renamings:
            if _degree(own + shift) < _degree(own) and _divisors(own + shift) <= _divisors(own):
                return compact(own + shift, coefficient * scale)
        return own, coefficient

    return laurent.collected(compact(*term) for term in polynomial.items())


def _improved(terms: dict[Product, Fraction], known: Sequence[Exchange], least: int) -> bool:
    before = len(terms)
    for exchange in known:
        for own in list(terms):
            if own in terms and _gain(terms, own, exchange, least) >= least:
                coefficient = terms.pop(own)
                for shift, scale in exchange:
                    if changed := terms.pop(own + shift, 0) + coefficient * scale:
                        terms[own + shift] = changed
    return len(terms) < before


def _gain(terms: Laurent, own: Product, exchange: Exchange, least: int) -> int:
    """How many terms fewer there are after the exchange, or 0 if it cannot be `least`."""
    new = [own + shift for shift, _ in exchange if own + shift not in terms]
    if 1 + len(exchange) - 2 * len(new) < least or any(_divisors(each) - _divisors(own) for each in new):
        return 0
    return 1 - len(new) + sum(terms.get(own + shift) == -terms[own] * scale for shift, scale in exchange)


def _divisors(packed: Product) -> set[int]:
    return {symbol for symbol, power in powers(packed).items() if power < 0}


def _degree(packed: Product) -> int:
    return sum(map(abs, powers(packed).values()))
