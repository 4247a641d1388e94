"""Real and complex numbers made of instructions, on which NumPy code runs as it would on one element."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from math import inf, pi
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from combdiff.native import elementary as e
from combdiff.native import machine
from combdiff.native.instructions import Instruction, Kind, constant, converted, select

Part = Instruction | None


class Symbolic(NDArrayOperatorsMixin):
    """A number, or with a `real` part of kind i1 a truth value. A part that is None is known to be zero.

    What has no instructions raises a TypeError, as NumPy's protocols ask.
    """

    ndim, shape = 0, ()

    def __init__(self, kind: Kind, real: Part, imaginary: Part = None) -> None:
        self.kind, self._real, self._imaginary = kind, real, imaginary

    @classmethod
    def of(cls, value: Any, kind: Kind) -> Symbolic:
        if isinstance(value, Symbolic):
            return value
        if isinstance(value, bool | np.bool_):
            return cls(kind, constant(bool(value), "i1"))
        if isinstance(value, complex | np.complexfloating):
            value = complex(value)
            return cls(kind, constant(value.real, kind) if value.real else None, constant(value.imag, kind))
        return cls(kind, constant(float(value), kind))

    @property
    def is_complex(self) -> bool:
        return self._imaginary is not None

    @property
    def is_truth(self) -> bool:
        return self._real is not None and self._real.kind == "i1"

    @property
    def dtype(self) -> np.dtype[Any]:
        real = np.dtype(bool if self.is_truth else e.FORMATS[self.kind].dtype)
        return np.result_type(real, 1j) if self.is_complex else real

    @property
    def parts(self) -> tuple[Instruction, Instruction]:
        """The real and the imaginary part, as numbers."""
        real, imaginary = (constant(0, self.kind) if x is None else x for x in self._sparse_parts)
        return real, imaginary

    @property
    def _sparse_parts(self) -> tuple[Part, Part]:
        return None if self._real is None else converted(self._real, self.kind), self._imaginary

    @property
    def truth(self) -> Instruction:
        if self._real is not None and self.is_truth:
            return self._real
        return reduce(operator.or_, [part.compared("une", 0) for part in self.parts[: 1 + self.is_complex]])

    @property
    def index(self) -> Instruction:
        assert self._real is not None and self._real.kind == "i64"
        return self._real

    @property
    def real(self) -> Symbolic:
        return Symbolic(self.kind, self.parts[0])

    @property
    def imag(self) -> Symbolic:
        return Symbolic(self.kind, self.parts[1])

    def astype(self, dtype: Any, copy: bool = False) -> Symbolic:
        kind = np.dtype(dtype).kind
        if kind not in "bfc":
            raise TypeError("loops have no integer elements")
        if kind == "c":
            return self if self.is_complex else Symbolic(self.kind, *self.parts)
        return Symbolic(self.kind, self.truth) if kind == "b" else self.real

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("an element of a loop is not an array")

    def __bool__(self) -> bool:
        raise TypeError("an element is not known until its loop runs")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return self._applied(ufunc.__name__, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.result_type:
            return np.result_type(*[x.dtype if isinstance(x, Symbolic) else x for x in inputs])
        return NotImplemented if options else self._applied(function.__name__, inputs)

    def _applied(self, name: str, inputs: Sequence[Any]) -> Any:
        if name == "power" and isinstance(inputs[1], int | float | Fraction):
            return raised(self, Fraction(inputs[1]))
        if name == "clip":
            inputs = [limit if x is None else x for x, limit in zip(inputs, (None, -inf, inf))]
        args = [Symbolic.of(x, self.kind) for x in inputs]
        if name in _OF_ANY_NUMBERS:
            return _OF_ANY_NUMBERS[name](*args)
        if any(x.is_complex for x in args):
            return _OF_COMPLEX_NUMBERS[name](*args) if name in _OF_COMPLEX_NUMBERS else NotImplemented
        reals = [x.parts[0] for x in args]
        if name in _OF_REAL_NUMBERS:
            return Symbolic(self.kind, _OF_REAL_NUMBERS[name](*reals))
        if "scipy.special" not in sys.modules or machine.special_function(name, len(args)) is None:
            return NotImplemented
        value = e.library_call(f"special.{name}.{len(args)}", *[converted(x, "double") for x in reals])
        return Symbolic(self.kind, converted(value, self.kind))


def _plus(a: Part, b: Part) -> Part:
    return a if b is None else b if a is None else a + b


def _minus(a: Part, b: Part) -> Part:
    return a if b is None else -b if a is None else a - b


def _times(a: Part, b: Part) -> Part:
    return None if a is None or b is None else a * b


def _partwise(function: Callable[[Part, Part], Part], x: Symbolic, y: Symbolic) -> Symbolic:
    return Symbolic(x.kind, *map(function, x._sparse_parts, y._sparse_parts))


def _add(x: Symbolic, y: Symbolic) -> Symbolic:
    return Symbolic(x.kind, x.truth | y.truth) if x.is_truth and y.is_truth else _partwise(_plus, x, y)


def _multiply(x: Symbolic, y: Symbolic) -> Symbolic:
    if x.is_truth and y.is_truth:
        return Symbolic(x.kind, x.truth & y.truth)
    (a, b), (c, d) = x._sparse_parts, y._sparse_parts
    return Symbolic(x.kind, _minus(_times(a, c), _times(b, d)), _plus(_times(a, d), _times(b, c)))


def _divide(x: Symbolic, y: Symbolic) -> Symbolic:
    """By Smith's method, which does not overflow on the way."""
    c, d = y.parts
    if not y.is_complex:
        return Symbolic(x.kind, *[None if part is None else part / c for part in x._sparse_parts])
    (a, b), is_steep = x.parts, abs(c) < abs(d)
    large, small = select(is_steep, d, c), select(is_steep, c, d)
    ratio = select(large.compared("oeq", 0), small, small / large)
    first, second, below = select(is_steep, b, a), select(is_steep, a, b), large + small * ratio
    imaginary = (second - first * ratio) / below
    return Symbolic(x.kind, (first + second * ratio) / below, select(is_steep, -imaginary, imaginary))


def where(test: Instruction, x: Symbolic, y: Symbolic) -> Symbolic:
    if x.is_truth and y.is_truth:
        return Symbolic(x.kind, select(test, x.truth, y.truth))
    pairs = zip(x._sparse_parts, y._sparse_parts, x.parts, y.parts)
    return Symbolic(
        x.kind, *[None if a is None and b is None else select(test, c, d) for a, b, c, d in pairs]
    )


def raised(base: Symbolic, exponent: Fraction) -> Symbolic:
    """A power with a constant exponent. Whole and half ones multiply, and share the reciprocal and the root."""
    power: Symbolic
    if exponent.denominator == 2 and abs(exponent) < 16:
        return raised(base._applied("sqrt", [base]), 2 * exponent)
    if exponent.denominator != 1 or abs(exponent) > 64:
        power = np.power(base, Symbolic.of(exponent, base.kind))  # type: ignore[assignment]
    elif exponent < 0:
        power = raised(1 / base, -exponent)
    elif exponent < 2:
        power = base if exponent else Symbolic.of(1, base.kind)
    elif exponent % 2:
        power = raised(base, exponent - 1) * base
    else:
        root = raised(base, exponent / 2)
        power = root * root
    return power


def _complex_exp(z: Symbolic) -> Symbolic:
    real, angle = z._sparse_parts[0], z.parts[1]
    if real is None:
        return Symbolic(z.kind, e.cos(angle), e.sin(angle))
    size = e.exp(real)
    is_nothing = size.compared("oeq", 0)
    imaginary = select(is_nothing | angle.compared("oeq", 0), angle.like(0), size * e.sin(angle))
    return Symbolic(z.kind, select(is_nothing, size, size * e.cos(angle)), imaginary)


def _complex_sqrt(z: Symbolic) -> Symbolic:
    x, y = z.parts
    large = select(abs(y).compared("oeq", inf), abs(y), e.sqrt(abs(x) * 0.5 + e.hypot(x, y) * 0.5))
    small = select(large > 0, select(abs(y) < inf, abs(y) / (large + large), abs(y)), large)
    return Symbolic(z.kind, select(x < 0, small, large), e.copysign(select(x < 0, large, small), y))


def _complex_sign(z: Symbolic) -> Symbolic:
    size = e.hypot(*z.parts)
    return where(size.compared("une", 0), z / Symbolic(z.kind, size), Symbolic.of(0, z.kind))


def _equal(x: Symbolic, y: Symbolic) -> Symbolic:
    pairs = list(zip(x.parts, y.parts))[: 1 + (x.is_complex or y.is_complex)]
    return Symbolic(x.kind, reduce(operator.and_, [a.compared("oeq", b) for a, b in pairs]))


def _logical(function: Callable[..., Instruction]) -> Callable[..., Symbolic]:
    return lambda *args: Symbolic(args[0].kind, function(*[x.truth for x in args]))


def _logaddexp(x: Instruction, y: Instruction) -> Instruction:
    return e.maximum(x, y) + e.log1p(e.exp(select(x.compared("oeq", y), x.like(0), -abs(x - y))))


def _unless_zero(function: Callable[..., Instruction], x: Instruction, y: Instruction) -> Instruction:
    return select(x.compared("oeq", 0) & y.compared("ord", y), x.like(0), x * function(y))


def _expit(x: Instruction) -> Instruction:
    small = e.exp(-abs(x))
    return select(x < 0, small, 1) / (small + 1)


_OF_ANY_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": partial(_partwise, _minus),
    "multiply": _multiply,
    "divide": _divide,
    "negative": lambda x: _partwise(_minus, Symbolic(x.kind, None), x),
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "conjugate": lambda x: Symbolic(x.kind, x._real, _minus(None, x._imaginary)),
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "angle": lambda x: Symbolic(x.kind, e.arctan2(*x.parts[::-1])),
    "iscomplexobj": lambda x: x.is_complex,
    "zeros_like": lambda x: Symbolic.of(0, x.kind),
    "ones_like": lambda x: Symbolic.of(1, x.kind),
    "where": lambda test, x, y: where(test.truth, x, y),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "equal": _equal,
    "not_equal": lambda x, y: ~_equal(x, y),
    **dict.fromkeys(["logical_and", "bitwise_and"], _logical(operator.and_)),
    **dict.fromkeys(["logical_or", "bitwise_or"], _logical(operator.or_)),
    **dict.fromkeys(["logical_not", "invert"], _logical(operator.invert)),
}

_OF_COMPLEX_NUMBERS: dict[str, Callable[..., Symbolic]] = {
    "absolute": lambda z: Symbolic(z.kind, e.hypot(*z.parts)),
    "exp": _complex_exp,
    "sign": _complex_sign,
    "sqrt": _complex_sqrt,
}

_OF_REAL_NUMBERS: dict[str, Callable[..., Instruction]] = {
    **{f.__name__: f for f in (e.exp, e.expm1, e.log, e.log1p, e.power, e.sqrt, e.hypot, e.remainder)},
    **{f.__name__: f for f in (e.sin, e.cos, e.tan, e.sinh, e.cosh, e.tanh, e.arcsin, e.arccos, e.arctan2)},
    **{f.__name__: f for f in (e.sign, e.copysign, e.maximum, e.minimum)},
    **{name: partial(e.rounded, name) for name in ("floor", "ceil", "trunc")},
    **dict.fromkeys(["rint", "round"], partial(e.rounded, "roundeven")),
    **{f.__name__: f for f in (e.erf, e.erfc, e.arcsinh, e.arctanh)},
    "arccosh": partial(e.library_call, "acosh"),
    "ndtr": lambda x: e.erfc(x * -(0.5**0.5)) * 0.5,
    "sinc": lambda x: select(x.compared("oeq", 0), x.like(1), e.sin(x * pi) / (x * pi)),
    "xlogy": partial(_unless_zero, e.log),
    "xlog1py": partial(_unless_zero, e.log1p),
    "absolute": abs,
    **{name: partial(e.library_call, name) for name in ("log2", "log10", "cbrt")},
    "arctan": lambda x: e.arctan2(x, x.like(1)),
    "logaddexp": _logaddexp,
    "expit": _expit,
    "less": operator.lt,
    "greater": operator.gt,
    "less_equal": lambda x, y: x.compared("ole", y),
    "greater_equal": lambda x, y: y.compared("ole", x),
    "isnan": lambda x: x.compared("uno", x),
    "isinf": lambda x: abs(x).compared("oeq", inf),
    "isfinite": lambda x: abs(x) < inf,
}
