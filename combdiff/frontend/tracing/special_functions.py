"""Rules for the functions of NumPy and `scipy.special` that are short formulas in the rows of the table."""

import operator
from collections.abc import Callable
from functools import partial
from math import factorial, pi, sqrt
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, rule, run
from combdiff.frontend.tracing.constants import concrete, lift
from combdiff.frontend.tracing.elementwise import mapped, where
from combdiff.operations import apply


def _is_signed(x: Any) -> Any:
    """The sign bit, which tells -0 from 0."""
    return run("arctan2", 0, x) > 1


def _falling_ratio(top: Any, *bottoms: Any) -> Any:
    """Γ(top) over the Γ of each of the others, which is zero at their poles."""
    logarithm, sign, is_pole = run("gammaln", top), run("gammasgn", top), False
    for x in bottoms:
        logarithm, sign = logarithm - run("gammaln", x), sign * run("gammasgn", x)
        is_pole = is_pole | ((x <= 0) & (x == np.floor(x)))
    return where(is_pole, 0, sign * np.exp(logarithm))


def _relative_entropy(x: Any, y: Any) -> Any:
    return where((x < 0) | (y < 0), np.inf, where(x == 0, 0, x * np.log(x / y)))


def _exprel(x: Any) -> Any:
    """(exp(x) - 1) / x, which near zero is the series that has its derivatives too."""
    return where(
        abs(x) < 0.1, run("polyval", [1 / factorial(n) for n in range(11, 0, -1)], x), np.expm1(x) / x
    )


def _box_cox(logarithm: Any, power: Any) -> Any:
    return where(
        np.isinf(logarithm), np.expm1(power * logarithm) / power, logarithm * _exprel(power * logarithm)
    )


def _student_cdf(df: Any, x: Any) -> Any:
    tail = run("betainc", df / 2, 0.5, df / (df + x**2)) / 2
    # The beta function is singular at 0, where the series takes over.
    series = 0.5 + x * (1 - (df + 1) / (6 * df) * x**2) / (np.sqrt(df) * run("beta", df / 2, 0.5))
    return where(abs(x) < 1e-3, series, where(x < 0, tail, 1 - tail))


def _voigt(x: Any, sigma: Any, gamma: Any) -> Any:
    both = run("wofz", (x + 1j * gamma) / (sigma * sqrt(2))).real / (sigma * sqrt(2 * pi))
    return where(sigma == 0, gamma / (pi * (x**2 + gamma**2)), both)


_FORMULAS: dict[str, Callable[..., Any]] = {
    "signbit": _is_signed,
    "copysign": lambda x, y: where(_is_signed(y), -abs(x), abs(x)) * 1.0,
    "modf": lambda x: (x - np.trunc(x), np.trunc(x)),
    "divmod": lambda x, y: (x // y, x % y),
    "ldexp": lambda x, n: x * 2.0**n,
    "fmax": lambda x, y: where(np.isnan(x), y, where(np.isnan(y), x, np.maximum(x, y))),
    "fmin": lambda x, y: where(np.isnan(x), y, where(np.isnan(y), x, np.minimum(x, y))),
    "logaddexp2": lambda x, y: np.logaddexp(x * np.log(2), y * np.log(2)) / np.log(2),
    "exp10": lambda x: 10.0**x,
    "exprel": _exprel,
    "cosm1": lambda x: -2 * np.sin(x / 2) ** 2,
    "sindg": lambda x: np.sin(np.radians(x)),
    "cosdg": lambda x: np.cos(np.radians(x)),
    "gammasgn": lambda x: where((x < 0) & (np.floor(x) % 2 == 1), -1.0, 1.0),
    "binom": lambda n, k: _falling_ratio(n + 1, k + 1, n - k + 1),
    "poch": lambda z, m: _falling_ratio(z + m, z),
    "rel_entr": _relative_entropy,
    "kl_div": lambda x, y: _relative_entropy(x, y) - x + y,
    "huber": lambda delta, r: where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2)),
    "pseudo_huber": lambda delta, r: r**2 / (1 + np.hypot(1, r / delta)),
    "boxcox": lambda x, power: _box_cox(np.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(np.log1p(x), power),
    "stdtr": _student_cdf,
    "chdtr": lambda df, x: run("gammainc", df / 2, x / 2),
    "chdtrc": lambda df, x: run("gammaincc", df / 2, x / 2),
    "pdtr": lambda k, mean: run("gammaincc", np.floor(k) + 1, mean),
    "pdtrc": lambda k, mean: run("gammainc", np.floor(k) + 1, mean),
    "kn": partial(run, "kv"),
    "yn": partial(run, "yv"),
    "wofz": lambda z: run("erfcx", -1j * z),
    "rgamma": lambda x: where(x < 0.5, run("gamma", 1 - x) * np.sin(pi * x) / pi, 1 / run("gamma", x)),
    "loggamma": lambda x: run("gammaln", x) + where(x < 0, np.nan, 0),
    "erfi": lambda x: 2 / sqrt(pi) * np.exp(x**2) * run("dawsn", x),
    "voigt_profile": _voigt,
}


def _on_arrays(formula: Callable[..., Any], *args: Any) -> Any:
    return formula(*map(lift, args))


RULES |= {name: partial(_on_arrays, formula) for name, formula in _FORMULAS.items()}


@rule("lambertw")
def _lambertw(z: Any, k: int = 0, tol: float = 1e-8) -> Any:
    if k:
        raise CombdiffError("`lambertw` can be traced on its principal branch only")
    array = lift(z)
    if not array.is_complex and np.any(array < -1 / np.e):
        raise CombdiffError("`lambertw` of a real number below -1/e cannot be traced")
    return run("astype", mapped(partial(apply, "lambertw"), array), complex)


def _by_recurrence(following: Callable[..., Any], degree: Any, x: Any) -> Any:
    """A polynomial from `following(n, p(n), p(n - 1))`. The degree may differ from element to element."""
    degrees = np.asarray(concrete(degree))
    if np.any(degrees < 0) or np.any(degrees % 1):
        raise CombdiffError("an orthogonal polynomial can be traced for whole degrees from 0 only")
    one = np.ones_like(lift(x), float)
    values = [0 * one, one]
    for n in range(int(degrees.max(initial=0))):
        values.append(following(n, values[-1], values[-2]))
    return (
        run("select", [degrees == n for n in range(len(values) - 1)], values[1:])
        if degrees.ndim
        else values[-1]
    )


def _laguerre(n: Any, alpha: Any, x: Any) -> Any:
    return _by_recurrence(lambda n, p, q: ((2 * n + 1 + alpha - x) * p - (n + alpha) * q) / (n + 1), n, x)


def _gegenbauer(n: Any, alpha: Any, x: Any) -> Any:
    return _by_recurrence(lambda n, p, q: (2 * (n + alpha) * x * p - (n + 2 * alpha - 1) * q) / (n + 1), n, x)


def _associated_legendre(order: Any, degree: Any, x: Any, sine: Any) -> Any:
    """With the Condon-Shortley phase. `sine` is the root of 1 - x²."""
    m, n = operator.index(concrete(order)), operator.index(concrete(degree))
    if abs(m) > n:
        return np.zeros_like(lift(x), float)
    lowered = (-1) ** m * factorial(n + m) / factorial(n - m) if m < 0 else 1
    scale = lowered * (-1) ** m * factorial(2 * abs(m)) / (2 ** abs(m) * factorial(abs(m)))
    return scale * sine ** abs(m) * _gegenbauer(n - abs(m), abs(m) + 0.5, x)


@rule("sph_harm_y")
def _spherical_harmonic(n: Any, m: Any, theta: Any, phi: Any) -> Any:
    n, m = concrete((n, m))
    scale = sqrt((2 * n + 1) / (4 * pi) * factorial(n - m) / factorial(n + m)) if abs(m) <= n else 0
    return scale * _associated_legendre(m, n, np.cos(theta), abs(np.sin(theta))) * np.exp(1j * m * phi)


RULES |= {
    "eval_legendre": lambda n, x: _gegenbauer(n, 0.5, x),
    "eval_gegenbauer": _gegenbauer,
    "eval_chebyu": lambda n, x: _gegenbauer(n, 1, x),
    "eval_chebyt": lambda n, x: _by_recurrence(lambda n, p, q: (2 if n else 1) * x * p - q, n, x),
    "eval_hermite": lambda n, x: _by_recurrence(lambda n, p, q: 2 * (x * p - n * q), n, x),
    "eval_hermitenorm": lambda n, x: _by_recurrence(lambda n, p, q: x * p - n * q, n, x),
    "eval_laguerre": lambda n, x: _laguerre(n, 0, x),
    "eval_genlaguerre": _laguerre,
    "lpmv": lambda m, n, x: _associated_legendre(m, n, x, np.sqrt(1 - lift(x) ** 2)),
}
