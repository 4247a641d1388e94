"""Nested multiplication: a polynomial as a term with its common factors outside brackets."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from math import gcd, lcm

from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.laurent import polynomials as laurent
from combdiff.laurent.polynomials import Laurent, Product


def nested_term(polynomial: Laurent, symbols: Sequence[t.Scalar]) -> t.Scalar:
    """The nested term. Brackets that differ only by a factor are one node, and so are computed once."""
    if not polynomial:
        return t.ZERO
    common, scale = _common_product(polynomial), _content(polynomial)
    factors = [t.Const(scale), *(symbols[s] ** n for s, n in laurent.powers(common).items())]
    if len(polynomial) > 1:
        bracket = laurent.scaled(polynomial, 1 / scale, -common)
        counts = Counter(symbol for packed in bracket for symbol in laurent.powers(packed))
        without = laurent.by_power(bracket, max(sorted(counts), key=counts.__getitem__))[0]
        parts = nested_term(without, symbols) + nested_term(laurent.difference(bracket, without), symbols)
        factors.append(build.scalar(parts)[()])
    return build.multiply(factors)


def _common_product(polynomial: Laurent) -> Product:
    return sum(
        laurent.product(symbol, min(laurent.powers(packed).get(symbol, 0) for packed in polynomial))
        for symbol in laurent.symbols_in(polynomial)
    )


def _content(polynomial: Laurent) -> Fraction:
    numbers = polynomial.values()
    size = Fraction(gcd(*(c.numerator for c in numbers)), lcm(*(c.denominator for c in numbers)))
    return size if polynomial[max(polynomial)] > 0 else -size
