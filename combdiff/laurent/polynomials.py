"""Laurent polynomials in numbered symbols, held exactly.

A product of powers is one integer, with a signed digit for each symbol, so products multiply by addition.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from math import prod
from typing import Any, TypeAlias

from combdiff.errors import CombdiffError

Product: TypeAlias = int
Laurent: TypeAlias = Mapping[Product, Fraction]

# Not a power of two, since Python would then hash many products alike.
_BASE = 1_000_000_007
_HIGHEST_POWER = 10_000


@lru_cache(maxsize=1 << 12)
def product(symbol: int, power: int = 1) -> Product:
    return power * int(_BASE**symbol)


@lru_cache(maxsize=1 << 16)
def powers(packed: Product) -> Mapping[int, int]:
    """The powers that are not zero, by symbol."""
    digits = []
    while packed:
        packed, digit = divmod(packed + _BASE // 2, _BASE)
        digits.append(digit - _BASE // 2)
    return {symbol: power for symbol, power in enumerate(digits) if power}


def constant(value: int | Fraction) -> Laurent:
    return {0: Fraction(value)} if value else {}


def single(symbol: int, power: int = 1) -> Laurent:
    return {product(symbol, power): Fraction(1)}


def symbols_in(polynomial: Laurent) -> set[int]:
    return {symbol for packed in polynomial for symbol in powers(packed)}


def collected(terms: Iterable[tuple[Product, Fraction]]) -> dict[Product, Fraction]:
    sums: dict[Product, Fraction] = {}
    for packed, coefficient in terms:
        sums[packed] = sums[packed] + coefficient if packed in sums else coefficient
    return {packed: coefficient for packed, coefficient in sums.items() if coefficient}


def total(*parts: Laurent) -> Laurent:
    return collected(term for part in parts for term in part.items())


def scaled(polynomial: Laurent, scale: int | Fraction, shift: Product = 0) -> Laurent:
    return {packed + shift: coefficient * scale for packed, coefficient in polynomial.items() if scale}


def difference(left: Laurent, right: Laurent) -> Laurent:
    return total(left, scaled(right, -1))


def times(left: Laurent, right: Laurent) -> Laurent:
    return collected((a + b, x * y) for a, x in left.items() for b, y in right.items())


def raised(base: Laurent, exponent: int) -> Laurent:
    """A whole power, which may be negative only for a single term."""
    if any(abs(power * exponent) > _HIGHEST_POWER for packed in base for power in powers(packed).values()):
        raise CombdiffError(f"a multinomial takes powers up to {_HIGHEST_POWER}")
    if len(base) == 1:
        return {packed * exponent: coefficient**exponent for packed, coefficient in base.items()}
    if exponent < 0:
        raise CombdiffError("only a single term can divide; make the divisor an auxiliary function")
    return reduce(times, [base] * exponent, constant(1))


def by_power(polynomial: Laurent, symbol: int) -> dict[int, dict[Product, Fraction]]:
    """The coefficient of each power of one symbol."""
    parts: dict[int, dict[Product, Fraction]] = {}
    for packed, coefficient in polynomial.items():
        power = powers(packed).get(symbol, 0)
        parts.setdefault(power, {})[packed - product(symbol, power)] = coefficient
    return parts


def terms_at(
    polynomial: Laurent, values: Mapping[int, Any] | Sequence[Any], scalar: type = Fraction
) -> Iterator[Any]:
    """The value of each term in order, given those of the symbols. Coefficients become the type `scalar`."""
    for packed, coefficient in sorted(polynomial.items()):
        yield scalar(coefficient) * prod(values[symbol] ** power for symbol, power in powers(packed).items())


def chain_derivative(polynomial: Laurent, derivative_of: Callable[[int], Laurent]) -> Laurent:
    """The derivative, from a table of the symbols' derivatives."""
    table = {
        symbol: scaled(derivative_of(symbol), 1, product(symbol, -1))
        for symbol in sorted(symbols_in(polynomial))
    }
    return collected(
        (packed + shift, coefficient * power * scale)
        for packed, coefficient in polynomial.items()
        for symbol, power in powers(packed).items()
        for shift, scale in table[symbol].items()
    )
