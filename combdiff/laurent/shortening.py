"""Shortens a polynomial by the identities among its symbols, such as p = α + β."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, permutations
from typing import TypeAlias

from combdiff.laurent import polynomials as laurent
from combdiff.laurent.polynomials import Laurent, Product, powers

# An identity solved for one of its terms and divided by it: any term equals itself times this sum.
Exchange: TypeAlias = tuple[tuple[Product, Fraction], ...]
Terms: TypeAlias = dict[Product, Fraction]

# Looking two exchanges ahead is too slow for more terms than this.
_MOST_SEARCHED = 600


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
    """The polynomial in fewer terms, by a greedy search. No exchange divides a term by anything new."""
    terms = dict(polynomial)
    present = laurent.symbols_in(polynomial)
    usable = [e for e in known if any(present.intersection(powers(shift)) for shift, _ in e)]
    while _improved(terms, usable, 2) or _improved(terms, usable, 1) or _sidestepped(terms, usable):
        pass
    return terms


def compacted(polynomial: Laurent, known: Sequence[Exchange]) -> Laurent:
    """Writes each term in as few factors as it can have: μ for αβ / p, if both are symbols."""
    renamings = [exchange[0] for exchange in known if len(exchange) == 1]

    def compact(own: Product, coefficient: Fraction) -> tuple[Product, Fraction]:
        for shift, scale in renamings:
            if _degree(own + shift) < _degree(own) and _divisors(own + shift) <= _divisors(own):
                return compact(own + shift, coefficient * scale)
        return own, coefficient

    return laurent.collected(compact(*term) for term in polynomial.items())


def _improved(terms: Terms, known: Sequence[Exchange], least: int) -> bool:
    before = len(terms)
    for exchange in known:
        for own in _candidates(terms, exchange):
            if _gains(terms, own, exchange, least):
                _exchange(terms, own, exchange)
    return len(terms) < before


def _sidestepped(terms: Terms, known: Sequence[Exchange]) -> bool:
    """Makes the exchanges that gain nothing themselves, but open the way to one that does."""
    before = len(terms)
    for exchange in known if before <= _MOST_SEARCHED else ():
        for own in _candidates(terms, exchange):
            if _gains(terms, own, exchange, 0):
                touched = [own + shift for shift, _ in exchange]
                saved = {each: terms[each] for each in [own, *touched] if each in terms}
                _exchange(terms, own, exchange)
                following = next(((t, e) for t in touched for e in known if _gains(terms, t, e, 1)), None)
                if following:
                    _exchange(terms, *following)
                else:
                    for each in touched:
                        terms.pop(each, None)
                    terms.update(saved)
    return len(terms) < before


def _candidates(terms: Terms, exchange: Exchange) -> list[Product]:
    """The terms that this exchange would add to another term."""
    return list({own: None for shift, _ in exchange for own in terms if own + shift in terms})


def _exchange(terms: Terms, own: Product, exchange: Exchange) -> None:
    coefficient = terms.pop(own)
    for shift, scale in exchange:
        if changed := terms.pop(own + shift, 0) + coefficient * scale:
            terms[own + shift] = changed


def _gains(terms: Terms, own: Product, exchange: Exchange, least: int) -> bool:
    """Whether there are at least so many terms fewer after the exchange."""
    new = [own + shift for shift, _ in exchange if own + shift not in terms]
    if own not in terms or 1 + len(exchange) - 2 * len(new) < least:
        return False
    met = ((terms[own + shift], scale) for shift, scale in exchange if own + shift in terms)
    cancelled = sum(other == -terms[own] * scale for other, scale in met)
    return 1 + cancelled - len(new) >= least and all(_divisors(each) <= _divisors(own) for each in new)


def _divisors(packed: Product) -> set[int]:
    return {symbol for symbol, power in powers(packed).items() if power < 0}


def _degree(packed: Product) -> int:
    return sum(map(abs, powers(packed).values()))
