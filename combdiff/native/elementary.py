"""Elementary functions as straight-line instructions, which vectorise where a call of the C library cannot.

Each is right to a few units in the last place, and has NumPy's NaN and infinity. The polynomials are
Taylor series, shortened by Chebyshev economisation.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from math import factorial, inf, nan, pi
from typing import NamedTuple

import numpy as np

from combdiff.native.instructions import Instruction, Kind, constant, converted, fma, instruction, select


class FloatFormat(NamedTuple):
    bits: Kind
    fraction_bits: int
    bias: int
    dtype: type[np.floating]


FORMATS: dict[Kind, FloatFormat] = {
    "double": FloatFormat("i64", 52, 1023, np.float64),
    "float": FloatFormat("i32", 23, 127, np.float32),
}

_LN2 = sum((Fraction(2, (2 * n + 1) * 3 ** (2 * n + 1)) for n in range(60)), Fraction())
# By Machin's formula.
_PI = sum(
    (
        Fraction(w * (-1) ** n, (2 * n + 1) * q ** (2 * n + 1))
        for w, q in ((16, 5), (-4, 239))
        for n in range(45)
    ),
    Fraction(),
)

# For each series: its coefficient of each order, and the interval on which it is used.
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float]] = {
    "exp": (lambda n: Fraction(1, factorial(n + 2)), -0.35, 0.35),
    "sin": (lambda n: Fraction(-((-1) ** n), factorial(2 * n + 3)), 0, 0.63),
    "cos": (lambda n: Fraction(-((-1) ** n), factorial(2 * n + 2)), 0, 0.63),
    "atanh": (lambda n: Fraction(2, 2 * n + 3), 0, 0.03),
    "atanh's tail": (lambda n: Fraction(2, 2 * n + 5), 0, 0.03),
    "erf": (lambda n: Fraction((-1) ** n, factorial(n) * (2 * n + 1)), 0, 0.5),
    "atan": (lambda n: Fraction(-((-1) ** n), 2 * n + 3), 0, 0.172),
}


@cache
def _coefficients(name: str, fraction_bits: int) -> Sequence[float]:
    """Drops the highest Chebyshev component for as long as that changes less than the last bit."""
    term, *ends = _SERIES[name]
    low, high = (Fraction(end).limit_denominator(1000) for end in ends)
    series = [term(n) for n in range(24)]
    slope, middle = 2 / (high - low), (high + low) / (high - low)
    zero = [Fraction()]
    chebyshev = [[Fraction(1)], [-middle, slope]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        rows = zip(zero + last, last + zero, before + 2 * zero)
        chebyshev.append([2 * (slope * a - middle * b) - c for a, b, c in rows])
    while abs(weight := series[-1] / chebyshev[len(series) - 1][-1]) * 2**fraction_bits < 1:
        series = [a - weight * b for a, b in zip(series[:-1], chebyshev[len(series) - 1])]
    return [float(a) for a in series]


def _series(name: str, x: Instruction, more_bits: int = 1) -> Instruction:
    coefficients = _coefficients(name, FORMATS[x.kind].fraction_bits + more_bits)
    return (_polynomial if len(coefficients) < 8 else _in_two_chains)(coefficients, x)


def _in_two_chains(coefficients: Sequence[float], x: Instruction) -> Instruction:
    """A polynomial whose even and odd terms do not wait for each other."""
    return fma(_polynomial(coefficients[1::2], x * x), x, _polynomial(coefficients[::2], x * x))


def _polynomial(coefficients: Sequence[float], x: Instruction) -> Instruction:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


def _pieces(number: Fraction, kind: Kind, count: int) -> list[float]:
    """Floating-point numbers of falling size, whose sum is the number."""
    pieces = []
    for _ in range(count):
        pieces.append(float(FORMATS[kind].dtype(float(number))))
        number -= Fraction(pieces[-1])
    return pieces


def _bits(x: Instruction) -> Instruction:
    return instruction("bitcast", FORMATS[x.kind].bits, x)


def _bitwise(op: str, bits: Instruction, other: Instruction | int) -> Instruction:
    return instruction(op, bits.kind, bits, bits.like(other))


def _has_bit(bits: Instruction, bit: int) -> Instruction:
    return instruction("convert", "i1", _bitwise("lshr", bits, bit))


def _reduced(
    x: Instruction, period: Fraction, pieces: int, offset: int = 0
) -> tuple[Instruction, Instruction]:
    """What is left of x after the nearest multiple of `period`, and bits that end in that multiple plus `offset`."""
    # A number of this size has no bits left for a fraction.
    rounder = 3 * 2 ** (FORMATS[x.kind].fraction_bits - 1) + offset
    rounded = fma(x, float(1 / period), rounder)
    for piece in _pieces(period, x.kind, pieces):
        x = fma(rounded - rounder, -piece, x)
    return x, _bits(rounded)


def _exponential(
    x: Instruction, tail: Instruction | None = None
) -> tuple[Instruction, Instruction, Instruction]:
    """Returns q, s and t with exp(x + tail) = (1 + q) s t. Two scales reach overflow and underflow gradually."""
    _, fraction_bits, bias, _ = FORMATS[x.kind]
    limit = x.like(0.7 * (bias + fraction_bits + 2))
    x = select(x > limit, limit, x)
    rest, bits = _reduced(select(x < -limit, -limit, x), _LN2, 2, 2 * bias)
    rest = rest if tail is None else rest + tail
    half = _bitwise("lshr", bits, 1)
    first, second = (
        instruction("bitcast", x.kind, _bitwise("shl", exponent, fraction_bits))
        for exponent in (half, _bitwise("sub", bits, half))
    )
    return fma(rest * rest, _series("exp", rest, -1), rest), first, second


def exp(x: Instruction, tail: Instruction | None = None, scale: float = 1) -> Instruction:
    excess, first, second = _exponential(x, tail)
    return fma(excess, first, first) * (second * scale)


def expm1(x: Instruction) -> Instruction:
    excess, first, second = _exponential(x)
    small = fma(excess, first * second, first * second - 1)
    return select(x > 40, exp(x), copysign(small, x))


def tanh(x: Instruction) -> Instruction:
    excess, first, second = _exponential(abs(x) * -2)
    less_one = fma(excess, first * second, first * second - 1)
    return copysign(less_one / (less_one + 2), x)


def sinh(x: Instruction) -> Instruction:
    less_one = expm1(abs(x))
    return copysign(
        select(abs(x) > 40, exp(abs(x), scale=0.5), (less_one + less_one / (less_one + 1)) * 0.5), x
    )


def cosh(x: Instruction) -> Instruction:
    half = exp(abs(x), scale=0.5)
    return half + 0.25 / half


def _decomposed(x: Instruction) -> tuple[Instruction, Instruction]:
    """Returns f and e with x = (1 + f) 2^e, where 1 + f lies within a factor of the root of 2 from 1."""
    bits_kind, fraction_bits, bias, dtype = FORMATS[x.kind]
    is_subnormal = x < 2.0 ** (1 - bias)
    bits = _bits(select(is_subnormal, x * 2.0**fraction_bits, x))
    least = int(np.array(0.5**0.5, dtype).view(f"i{dtype().itemsize}"))
    exponent = _bitwise("ashr", _bitwise("sub", bits, constant(least, bits_kind)), fraction_bits)
    mantissa = instruction("bitcast", x.kind, _bitwise("sub", bits, _bitwise("shl", exponent, fraction_bits)))
    power = converted(converted(exponent, "i32"), x.kind)
    return mantissa - 1, select(is_subnormal, power - fraction_bits, power)


def _with_limits_of_log(x: Instruction, regular: Instruction) -> Instruction:
    return select(x > 0, select(x < inf, regular, x), select(x.compared("oeq", 0), x.like(-inf), nan))


def log(x: Instruction) -> Instruction:
    f, exponent = _decomposed(x)
    s = f / (f + 2)
    high, low = _pieces(_LN2, x.kind, 2)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    correction = fma(s, fma(s * s, _series("atanh", s * s, -3), -f), exponent * low)
    return _with_limits_of_log(x, fma(exponent, high, f + correction))


def log1p(x: Instruction) -> Instruction:
    rounded = x + 1
    lost = select((rounded > 0) & (rounded < inf), (x - (rounded - 1)) / rounded, 0)
    return copysign(log(rounded) + lost, x)


def _exact_product(a: Instruction, b: Instruction | float) -> tuple[Instruction, Instruction]:
    return a * b, fma(a, b, -(a * b))


def _exact_sum(larger: Instruction, smaller: Instruction) -> tuple[Instruction, Instruction]:
    total = larger + smaller
    return total, smaller - (total - larger)


def _long_log(x: Instruction) -> tuple[Instruction, Instruction]:
    """The logarithm as a sum of two numbers, since a power multiplies its error by the exponent."""
    f, exponent = _decomposed(x)
    below, below_lost = _exact_sum(f.like(2), f)
    inverse = 1 / below
    s = f * inverse
    s_lost = fma(-s, below_lost, fma(-s, below, f)) * inverse
    square, square_lost = _exact_product(s, s)
    cube, cube_lost = _exact_product(square, s)
    thirds, thirds_lost = _pieces(Fraction(2, 3), x.kind, 2)
    cubic, lost = _exact_product(cube, thirds)
    lost = fma(fma(square_lost, s, cube_lost), thirds, fma(cube, thirds_lost, lost))
    lost = fma(cube * square, _series("atanh's tail", square, 0), fma(s_lost + s_lost, square + 1, lost))
    high, low = _pieces(_LN2, x.kind, 2)
    total, total_lost = _exact_product(exponent, high)
    lost = lost + fma(exponent, low, total_lost)
    for term in (s + s, cubic):
        total, total_lost = _exact_sum(total, term)
        lost = lost + total_lost
    total, lost = _exact_sum(total, lost)
    return _with_limits_of_log(x, total), lost


def power(x: Instruction, y: Instruction) -> Instruction:
    logarithm, lost = _long_log(abs(x))
    exponent, exponent_lost = _exact_product(y, logarithm)
    size = exp(exponent, select(abs(exponent) < 1000, fma(y, lost, exponent_lost), 0))
    size = select(y.compared("oeq", 0) | abs(x).compared("oeq", 1), x.like(1), size)
    is_whole = rounded("floor", y).compared("oeq", y)
    is_odd = is_whole & rounded("floor", y * 0.5).compared("une", y * 0.5)
    is_undefined = (x < 0) & (x > -inf) & ~is_whole
    return select(is_undefined, x.like(nan), select(is_odd, copysign(size, x), size))


def _quadrant(x: Instruction) -> tuple[Instruction, Instruction, Instruction]:
    """The sine and cosine of what is left of x after the nearest right angle, and that angle's number."""
    rest, bits = _reduced(x, _PI / 2, 3)
    square = rest * rest
    sine = fma(rest * square, _series("sin", square), rest)
    return sine, fma(square, _series("cos", square), 1), bits


def _unless_far(name: str, x: Instruction, near: Instruction) -> Instruction:
    """Three pieces of pi are too few for a very large angle."""
    return library_call(
        name, x, only_if=abs(x) > 2.0 ** (FORMATS[x.kind].fraction_bits // 2 + 3), otherwise=near
    )


def _turned(sine: Instruction, cosine: Instruction, bits: Instruction) -> Instruction:
    value = select(_has_bit(bits, 0), cosine, sine)
    return select(_has_bit(bits, 1), -value, value)


def sin(x: Instruction) -> Instruction:
    return _unless_far("sin", x, _turned(*_quadrant(abs(x))) * copysign(x.like(1), x))


def cos(x: Instruction) -> Instruction:
    sine, cosine, bits = _quadrant(abs(x))
    return _unless_far("cos", abs(x), _turned(sine, cosine, _bitwise("add", bits, 1)))


def tan(x: Instruction) -> Instruction:
    return sin(x) / cos(x)


def arctan2(y: Instruction, x: Instruction) -> Instruction:
    is_steep = abs(y) > abs(x)
    small, large = select(is_steep, abs(x), abs(y)), select(is_steep, abs(y), abs(x))
    ratio = select(small.compared("oeq", large), select(large > 0, x.like(1), 0), small / large)
    is_wide = ratio > 2**0.5 - 1
    rest = select(is_wide, (ratio - 1) / (ratio + 1), ratio)
    angle = fma(rest * (rest * rest), _series("atan", rest * rest, -1), rest)
    angle = select(is_wide, angle + float(_PI / 4), angle)
    angle = select(is_steep, float(_PI / 2) - angle, angle)
    return copysign(select(copysign(x.like(1), x) < 0, float(_PI) - angle, angle), y)


def _other_leg(x: Instruction) -> Instruction:
    return sqrt((1 - x) * (1 + x))


def arcsin(x: Instruction) -> Instruction:
    return arctan2(x, _other_leg(x))


def arccos(x: Instruction) -> Instruction:
    return arctan2(_other_leg(x), x)


def arcsinh(x: Instruction) -> Instruction:
    near = log1p(abs(x) + x * x / (sqrt(fma(x, x, 1)) + 1))
    return library_call("asinh", x, only_if=abs(x) > 2.0**60, otherwise=copysign(near, x))


def arctanh(x: Instruction) -> Instruction:
    return copysign(log1p((abs(x) + abs(x)) / (1 - abs(x))) * 0.5, x)


@cache
def _erfcx_coefficients(degree: int) -> Sequence[float]:
    """Of the polynomial in t = (x - 4) / (x + 4) that is nearest to (1 + 2 x) erfcx(x) for positive x."""
    from scipy.special import erfcx

    t = np.polynomial.chebyshev.chebpts1(4000)
    x, fitted = 4 * (1 + t) / (1 - t), np.polynomial.Polynomial([0.0])
    # A second fit takes out the rounding errors of the first.
    for _ in range(2):
        change = np.polynomial.Chebyshev.fit(t, (1 + 2 * x) * erfcx(x) - fitted(t), degree, domain=(-1, 1))
        fitted += np.polynomial.Polynomial(np.polynomial.chebyshev.cheb2poly(change.coef))
    return list(map(float, fitted.coef))


def _upper_tail(x: Instruction) -> Instruction:
    """erfc(|x|)."""
    x = select(abs(x) > 30, x.like(30), abs(x))
    square, lost = _exact_product(x, x)
    coefficients = _erfcx_coefficients(23 if x.kind == "double" else 10)
    return _in_two_chains(coefficients, (x - 4) / (x + 4)) / fma(x, 2, 1) * exp(-square, -lost)


def erfc(x: Instruction) -> Instruction:
    return select(x.compared("oeq", 0), x.like(1), select(x < 0, 2 - _upper_tail(x), _upper_tail(x)))


def erf(x: Instruction) -> Instruction:
    return select(x * x < 0.5, x * (_series("erf", x * x) * (2 / pi**0.5)), copysign(1 - _upper_tail(x), x))


def hypot(x: Instruction, y: Instruction) -> Instruction:
    square, limit = fma(x, x, y * y), 2.0 ** (FORMATS[x.kind].bias - 30)
    is_plain = (square < limit) & ((square > 1 / limit) | (abs(x) + abs(y)).compared("oeq", 0))
    return library_call("hypot", x, y, only_if=~is_plain, otherwise=sqrt(square))


def remainder(x: Instruction, y: Instruction) -> Instruction:
    """Python's `x % y`. The fused multiply-add is exact, unless the quotient was rounded to the next whole number."""
    quotient = rounded("floor", x / y)
    rest = fma(-quotient, y, x)
    is_plain = (abs(quotient) < 2.0**20) & (abs(rest) < abs(y)) & ~(rest * copysign(x.like(1), y) < 0)
    rest = library_call("fmod", x, y, only_if=~is_plain, otherwise=rest)
    return copysign(select(rest * copysign(x.like(1), y) < 0, rest + y, rest), y)


def over_constant(x: Instruction, divisor: float) -> Instruction:
    """The rounded quotient without a division: the product with the reciprocal, corrected by its exact remainder."""
    if divisor < 0:
        return -over_constant(x, -divisor)
    dtype = FORMATS[x.kind].dtype
    inverse = float(1 / dtype(divisor))
    rough = x * inverse
    correction = fma(rough, divisor, -x)
    # A zero keeps its sign, and an infinity has no remainder.
    return select(abs(correction) < inf, fma(correction, -inverse, rough), rough)


def sqrt(x: Instruction) -> Instruction:
    return instruction("sqrt", x.kind, x)


def copysign(size: Instruction, sign: Instruction) -> Instruction:
    return instruction("copysign", size.kind, size, sign)


def rounded(direction: str, x: Instruction) -> Instruction:
    """`direction` is floor, ceil, trunc or roundeven."""
    return instruction(direction, x.kind, x)


def sign(x: Instruction) -> Instruction:
    return select(x.compared("one", 0), copysign(x.like(1), x), abs(x))


def maximum(x: Instruction, y: Instruction) -> Instruction:
    return select((x > y) | x.compared("uno", x), x, y)


def minimum(x: Instruction, y: Instruction) -> Instruction:
    return select((x < y) | x.compared("uno", x), x, y)


def library_call(
    name: str, *args: Instruction, only_if: Instruction | None = None, otherwise: Instruction | None = None
) -> Instruction:
    """Calls the C library for one lane after another, or only for the rare vectors in which a test holds."""
    kind = args[0].kind
    name += "f" * (kind == "float")
    if only_if is None or otherwise is None:
        return instruction("call", kind, *args, detail=name)
    return instruction("rare call", kind, only_if, otherwise, *args, detail=name)
