"""Rows for the elementary functions, and for the parts of a complex number."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from combdiff.ir.build import rational_value
from combdiff.ir.operation import Kernels, Rule
from combdiff.ir.terms import HALF, IMAGINARY, ONE, PI, ZERO, Scalar
from combdiff.operations.table import Builder, apply, elementwise

_I = IMAGINARY[()]


def raised(base: Scalar, exponent: Scalar) -> Scalar:
    """Returns base^exponent, as a `Power` if the exponent is a literal."""
    value = rational_value(exponent)
    return power(base, exponent) if value is None else base**value


def nonzero(x: Scalar) -> Scalar:
    """Returns the indicator of x != 0."""
    return apply("not_equal", x, 0)


def logistic(xp: Any, z: Any) -> Any:
    """Returns 1 / (1 + exp(-z)), without overflow."""
    if xp is np and not np.iscomplexobj(z):
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-z))
    small = xp.exp(xp.where(z.real < 0, z, -z))
    return xp.where(z.real < 0, small, 1) / (1 + small)


def _classical(name: str, derivative: Rule, **facts: Any) -> Callable[..., Scalar]:
    """A function that LaTeX knows by its name."""
    return elementwise(name, derivative, latex=rf"\{name}\left({{0}}\right)", **facts)


def _even_part(x: Scalar) -> Scalar:
    return (exp(x) + exp(-x)) / 2


def _odd_part(x: Scalar) -> Scalar:
    return (exp(x) - exp(-x)) / 2


def _sign_partial(z: Scalar) -> Scalar:
    return nonzero(z) / (2 * absolute(z)) if z.is_complex else ZERO


def _arg_partial(z: Scalar) -> Scalar:
    return nonzero(z) / (2 * _I * z) if z.is_complex else ZERO


def _over_hypot(top: Scalar, x: Scalar, y: Scalar, times: int = 1) -> Scalar:
    return nonzero(hypot(x, y)) * top * hypot(x, y) ** -times


_ODD: dict[str, Any] = {"parities": (-1,), "at_zero": 0}

# fmt: off
exp: Builder = _classical("exp", lambda x: exp(x), at_zero=1, nonnegative=True, singular=True)
log = _classical("log", lambda x: 1 / x, singular=True, branch_cut=True, exact=lambda x: 0 if x == 1 else None)
log2 = elementwise("log2", lambda x: 1 / (x * log(2)), latex=r"\log_{{2}}\left({0}\right)", singular=True,
                   branch_cut=True, in_proofs=lambda x: log(x) / log(2))
log10 = elementwise("log10", lambda x: 1 / (x * log(10)), latex=r"\log_{{10}}\left({0}\right)", singular=True,
                    branch_cut=True, in_proofs=lambda x: log(x) / log(10))
cbrt: Builder = elementwise("cbrt", lambda x: cbrt(x) ** -2 / 3, real_only=True, **_ODD,
                            kernels=Kernels("np.cbrt({0})", torch="torch.sign({0}) * {0}.abs() ** (1 / 3)"))
expm1 = elementwise("expm1", exp, at_zero=0, singular=True, in_proofs=lambda x: exp(x) - 1)
log1p = elementwise("log1p", lambda x: 1 / (1 + x), at_zero=0, singular=True, branch_cut=True)
power: Builder = elementwise(
    "power", lambda x, y: nonzero(y) * y * power(x, y - 1), lambda x, y: nonzero(x) * power(x, y) * log(x),
    kernels="np.pow({0}, {1})", symbol="^", latex=r"{0}^{{{1}}}", singular=True, branch_cut=True,
    rewrite=lambda x, y: None if rational_value(y) is None else raised(x, y))

sin = _classical("sin", lambda x: cos(x), in_proofs=lambda x: -_I * _odd_part(_I * x), **_ODD)
cos: Builder = _classical("cos", lambda x: -sin(x), parities=(1,), at_zero=1, in_proofs=lambda x: _even_part(_I * x))
tan: Builder = _classical("tan", lambda x: 1 + tan(x) ** 2, ratio_of=("sin", "cos"), **_ODD,
                          in_proofs=lambda x: -_I * _odd_part(_I * x) / _even_part(_I * x))
arcsin = _classical("arcsin", lambda x: (1 - x**2) ** -HALF, singular=True, real_only=True, **_ODD)
arccos = _classical("arccos", lambda x: -((1 - x**2) ** -HALF), singular=True, real_only=True)
arctan = _classical("arctan", lambda x: 1 / (1 + x**2), real_only=True, **_ODD)
arctan2 = elementwise("arctan2", lambda y, x: _over_hypot(x, x, y, 2), lambda y, x: _over_hypot(-y, x, y, 2),
                      real_only=True)
hypot = elementwise("hypot", lambda x, y: _over_hypot(x, x, y), lambda x, y: _over_hypot(y, x, y),
                    parities=(1, 1), commutative=True, real_only=True, nonnegative=True,
                    in_proofs=lambda x, y: (x**2 + y**2) ** HALF)

sinh = _classical("sinh", lambda x: cosh(x), singular=True, in_proofs=_odd_part, **_ODD)
cosh: Builder = _classical("cosh", sinh, parities=(1,), at_zero=1, nonnegative=True, singular=True,
                           in_proofs=_even_part)
tanh: Builder = _classical("tanh", lambda x: 1 - tanh(x) ** 2, ratio_of=("sinh", "cosh"), **_ODD,
                           in_proofs=lambda x: _odd_part(x) / _even_part(x))
arcsinh = elementwise("arcsinh", lambda x: (1 + x**2) ** -HALF if x.is_complex else 1 / hypot(1, x),
                      branch_cut=True, **_ODD)
arccosh = elementwise("arccosh", lambda x: (x - 1) ** -HALF * (x + 1) ** -HALF, singular=True, branch_cut=True)
arctanh = elementwise("arctanh", lambda x: 1 / (1 - x**2), singular=True, branch_cut=True, **_ODD)

sigmoid: Builder = elementwise(
    "sigmoid", lambda x: sigmoid(x) * cosigmoid(x), spellings=("expit",), nonnegative=True,
    kernels=Kernels("logistic(np, {0})", torch="torch.sigmoid({0})", helpers=(logistic,)),
    in_proofs=lambda x: 1 / (1 + exp(-x)))
# 1 - sigmoid(x), which keeps its digits where sigmoid(x) is close to 1.
cosigmoid: Builder = elementwise(
    "cosigmoid", lambda x: -sigmoid(x) * cosigmoid(x), spellings=(), nonnegative=True,
    kernels=Kernels("logistic(np, -{0})", torch="torch.sigmoid(-{0})", helpers=(logistic,)),
    in_formulas=lambda x: 1 - sigmoid(x))
logcosh = elementwise(
    "logcosh", tanh, spellings=(), parities=(1,), at_zero=0, real_only=True, nonnegative=True,
    kernels="np.log1p(2 * np.sinh(np.clip({0}, -20, 20) / 2) ** 2) + np.clip(np.abs({0}) - 20, 0, None)",
    in_formulas=lambda x: log(cosh(x)))
softplus = elementwise(
    "softplus", sigmoid, real_only=True, nonnegative=True, in_proofs=lambda x: log(1 + exp(x)),
    kernels="np.clip({0}, 0, None) + np.log1p(np.exp(-np.abs({0})))")
logaddexp = elementwise("logaddexp", lambda a, b: sigmoid(a - b), lambda a, b: sigmoid(b - a),
                        commutative=True, real_only=True, in_proofs=lambda a, b: log(exp(a) + exp(b)))

re = elementwise("re", lambda z: ONE / 2, conjugate_partial=lambda z: ONE / 2, kernels="np.real({0})",
                 latex=r"\operatorname{{Re}}\left({0}\right)", spellings=(), real_valued=True,
                 expansion=lambda z: (z + z.conj()) / 2, is_view=True, **_ODD)
im = elementwise("im", lambda z: -_I / 2, conjugate_partial=lambda z: _I / 2, kernels="np.imag({0})",
                 latex=r"\operatorname{{Im}}\left({0}\right)", spellings=(), real_valued=True,
                 expansion=lambda z: _I * (z.conj() - z) / 2, conjugate_sign=-1, is_view=True, **_ODD)
absolute = elementwise("abs", lambda z: sign(z).conj() / 2, conjugate_partial=lambda z: sign(z) / 2,
                       latex=r"\left|{0}\right|", spellings=(), parities=(1,), degree=1, exact=abs,
                       real_valued=True, nonnegative=True)
abs2 = elementwise("abs2", lambda z: z.conj(), conjugate_partial=lambda z: z, kernels="np.abs({0}) ** 2",
                   latex=r"\left|{0}\right|^{{2}}", spellings=(), parities=(1,), at_zero=0, real_valued=True,
                   nonnegative=True, expansion=lambda z: z * z.conj())
sign: Builder = elementwise("sign", _sign_partial, conjugate_partial=lambda z: -(sign(z) ** 2) * _sign_partial(z),
                   kernels=Kernels("np.sign({0})", torch="torch.sgn({0})"), parities=(-1,), degree=0, jumps=True,
                   exact=lambda x: Fraction((x > 0) - (x < 0)))
arg = elementwise("arg", _arg_partial, conjugate_partial=lambda z: _arg_partial(z).conj(), kernels="np.angle({0})",
                  latex=r"\arg\left({0}\right)", spellings=(), degree=0, real_valued=True, branch_cut=True,
                  rewrite=lambda z: None if z.is_complex else apply("greater", 0, z) * PI[()],
                  in_proofs=lambda z: im(log(z)))
# fmt: on
