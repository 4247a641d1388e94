"""Nested multiplication: a polynomial as a term with its common factors outside brackets."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from math import gcd, lcm

from combdiff.integrals import laurent
from combdiff.integrals.laurent import Laurent, Product
from combdiff.ir import build
from combdiff.ir import terms as t


class Nesting:
    """Brackets that differ only by a factor are one term, and so are computed once, across polynomials too."""

    def __init__(self, symbols: Sequence[t.Scalar], outermost: Sequence[int] = ()) -> None:
        self._symbols, self._outermost = symbols, outermost

    def term(self, polynomial: Laurent) -> t.Scalar:
        if not polynomial:
            return t.ZERO
        common, scale = _common_product(polynomial), _content(polynomial)
        factors = [t.Const(scale), *(self._symbols[s] ** n for s, n in laurent.powers(common).items())]
        if len(polynomial) > 1:
            factors.append(self._bracket(laurent.scaled(polynomial, 1 / scale, -common)))
        return build.multiply(factors)

    def _bracket(self, polynomial: Laurent) -> t.Scalar:
        counts = Counter(symbol for packed in polynomial for symbol in laurent.powers(packed))
        commonest = max(sorted(counts), key=counts.__getitem__)
        symbol = next((symbol for symbol in self._outermost if symbol in counts), commonest)
        lowest = laurent.by_power(polynomial, symbol)[0]
        return build.scalar(self.term(lowest) + self.term(laurent.difference(polynomial, lowest)))[()]


def _common_product(polynomial: Laurent) -> Product:
    return sum(
        laurent.product(symbol, min(laurent.powers(packed).get(symbol, 0) for packed in polynomial))
        for symbol in laurent.symbols_in(polynomial)
    )


def _content(polynomial: Laurent) -> Fraction:
    numbers = polynomial.values()
    size = Fraction(gcd(*(c.numerator for c in numbers)), lcm(*(c.denominator for c in numbers)))
    return size if polynomial[max(polynomial)] > 0 else -size
