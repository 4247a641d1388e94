"""Rows for the gamma, beta, error, normal-distribution and Bessel functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from combdiff.ir.operation import Kernels, Rule
from combdiff.ir.terms import HALF, PI, Scalar
from combdiff.operations.boys import boys as boys_kernel
from combdiff.operations.elementary import absolute, exp, log, log1p, nonzero, sign, sin
from combdiff.operations.table import Builder, apply, elementwise

_PI = PI[()]


def scipy_special(name: str) -> Any:
    """Returns SciPy's function, for a library whose own is less accurate."""
    from scipy import special

    return getattr(special, name)


def polygamma(order: Any, x: Any) -> Any:
    """Returns a derivative of the digamma function, in the precision of x."""
    from scipy import special

    return special.polygamma(order, x).astype(x.dtype)[()]


def spherical_bessel(order: Any, x: Any) -> Any:
    """Returns the spherical Bessel function of the first kind, on either side of zero."""
    from scipy import special

    side = np.where(np.real(x) < 0, -1, 1)
    return (side**order * special.spherical_jn(np.asarray(order, int), side * x)).astype(x.dtype)[()]


def lambert_w(z: Any) -> Any:
    """Returns the principal branch of Lambert's function. For a real argument below -1/e that is NaN."""
    from scipy import special

    w = special.lambertw(z, tol=1e-15)
    return (w if np.iscomplexobj(z) else np.where(w.imag == 0, w.real, np.nan)).astype(z.dtype)[()]


def erfcx_by_erfc(jax: Any, x: Any) -> Any:
    """Returns exp(x²) erfc(x), by its continued fraction where the product would lose digits."""
    if jax.numpy.iscomplexobj(x):
        return jax.scipy.special.wofz(1j * x)
    near, far = x.clip(None, 4), x.clip(4, None)
    fraction = far
    for depth in range(24, 0, -1):
        fraction = far + depth / 2 / fraction
    return jax.numpy.where(x < 4, jax.numpy.exp(near**2) * jax.lax.erfc(near), np.pi**-0.5 / fraction)


def _special(
    name: str, *partials: Rule | None, scipy: str = "", symbol: str = "", **facts: Any
) -> Callable[..., Scalar]:
    """Enters a function of `scipy.special`. With a `symbol` and two arguments, the first is its order."""
    arguments = ", ".join(f"{{{n}}}" for n in range(len(partials)))
    if symbol:
        facts["latex"] = symbol + (r"\left({0}\right)" if len(partials) == 1 else r"\left({1}\right)")
    facts.setdefault("spellings", (scipy or name,))
    facts.setdefault("kernels", f"special.{scipy or name}({arguments})")
    return elementwise(name, *partials, **{"real_only": True, **facts})


def _hosted(kernel: Callable[..., Any], arguments: str = "{0}, {1}") -> Kernels:
    hosted = f"on_host({kernel.__name__})({arguments})"
    return Kernels(f"{kernel.__name__}({arguments})", hosted, hosted, hosted, helpers=(kernel,))


def _bessel(name: str, symbol: str, lower: int, upper: int, **facts: Any) -> Callable[..., Scalar]:
    """Enters a Bessel function of any order, whose derivative is a combination of its two neighbours."""

    def slope(v: Scalar, x: Scalar) -> Scalar:
        return (lower * apply(name, v - 1, x) + upper * apply(name, v + 1, x)) / 2

    return _special(name, None, slope, symbol=symbol + "_{{{0}}}", singular=True, **facts)


def _spherical_slope(n: Scalar, x: Scalar) -> Scalar:
    return (n * spherical_jn(absolute(n - 1), x) - (n + 1) * spherical_jn(n + 1, x)) / (2 * n + 1)


def _density(x: Scalar) -> Scalar:
    return exp(-(x**2) / 2) * (2 * _PI) ** -HALF


def _gamma_density(a: Scalar, x: Scalar) -> Scalar:
    return exp(xlogy(a - 1, x) - x - lgamma(a))


def _beta_slope(a: Scalar, b: Scalar) -> Scalar:
    return digamma(a) - digamma(a + b)


_ODD: dict[str, Any] = {"parities": (-1,), "at_zero": 0}
_EVEN: dict[str, Any] = {"parities": (1,), "at_zero": 1}

# fmt: off
xlogy = _special("xlogy", lambda x, y: log(y), lambda x, y: nonzero(x) * x / y, singular=True,
                 in_proofs=lambda x, y: x * log(y))
xlog1py = _special("xlog1py", lambda x, y: log1p(y), lambda x, y: nonzero(x) * x / (1 + y), singular=True,
                   in_proofs=lambda x, y: x * log1p(y))

gamma: Builder = _special("gamma", lambda x: gamma(x) * digamma(x), symbol=r"\Gamma", singular=True)
lgamma = _special("lgamma", lambda x: digamma(x), scipy="gammaln", symbol=r"\log\Gamma", singular=True)
digamma: Builder = _special("digamma", lambda x: psi(1, x), spellings=("psi", "digamma"), symbol=r"\psi", singular=True)
psi: Builder = _special("polygamma", None, lambda n, x: psi(n + 1, x), symbol=r"\psi^{{({0})}}", singular=True,
                        kernels=_hosted(polygamma))
gammainc = _special("gammainc", None, _gamma_density, singular=True)
gammaincc = _special("gammaincc", None, lambda a, x: -_gamma_density(a, x), singular=True)
beta: Builder = _special("beta", lambda a, b: beta(a, b) * _beta_slope(a, b), lambda a, b: beta(a,
                         b) * _beta_slope(b, a),
                latex=r"\mathrm{{B}}\left({0}, {1}\right)", commutative=True, singular=True)
# JAX's own is right to six digits only.
lbeta = _special("lbeta", _beta_slope, lambda a, b: _beta_slope(b, a), scipy="betaln", commutative=True, singular=True,
                 kernels=Kernels("special.betaln({0}, {1})", jax="on_host(scipy_special('betaln'))({0}, {1})",
                                 helpers=(scipy_special,)),
                 latex=r"\log\mathrm{{B}}\left({0}, {1}\right)")
betainc = _special("betainc", None, None, lambda a, b, x: exp(xlogy(a - 1, x) + xlog1py(b - 1, -x) - lbeta(a, b)),
                   latex=r"I_{{{2}}}\left({0}, {1}\right)", singular=True)

erf = _special("erf", lambda x: 2 * _PI**-HALF * exp(-(x**2)), real_only=False, **_ODD)
erfc = _special("erfc", lambda x: -2 * _PI**-HALF * exp(-(x**2)), real_only=False, at_zero=1, nonnegative=True,
                in_proofs=lambda x: 1 - erf(x))
erfcx: Builder = _special("erfcx", lambda x: 2 * x * erfcx(x) - 2 * _PI**-HALF, at_zero=1, nonnegative=True,
                          singular=True, real_only=False,
                 kernels=Kernels("special.erfcx({0})", jax="erfcx_by_erfc(jax, {0})", helpers=(erfcx_by_erfc,)))
erfinv: Builder = _special("erfinv", lambda x: _PI**HALF / 2 * exp(erfinv(x) ** 2), singular=True, **_ODD)
erfcinv: Builder = _special("erfcinv", lambda x: -(_PI**HALF) / 2 * exp(erfcinv(x) ** 2), singular=True)
# PyTorch's own is 0 far out in the lower tail.
ndtr = _special("ndtr", _density, symbol=r"\Phi", nonnegative=True,
                kernels=Kernels("special.ndtr({0})", torch="torch.erfc(-(0.5**0.5) * {0}) / 2"))
ndtri: Builder = _special("ndtri", lambda x: (2 * _PI) ** HALF * exp(ndtri(x) ** 2 / 2), symbol=r"\Phi^{{-1}}",
                          singular=True)
log_ndtr = _special("log_ndtr", lambda x: inverse_mills(x), symbol=r"\log\Phi",
                    kernels=Kernels("special.log_ndtr({0})", jax="on_host(scipy_special('log_ndtr'))({0})",
                                    helpers=(scipy_special,)))
# The normal density over its integral. Each underflows in the lower tail, and their ratio does not.
inverse_mills: Builder = _special(
    "inverse_mills", lambda x: -inverse_mills(x) * (x + inverse_mills(x)), spellings=(), nonnegative=True,
    kernels=Kernels("0.7978845608028654 / special.erfcx(-(0.5**0.5) * {0})", helpers=(erfcx_by_erfc,),
                    jax="0.7978845608028654 / erfcx_by_erfc(jax, -(0.5**0.5) * {0})"),
    in_proofs=lambda x: _density(x) / ndtr(x))

jv, yv = _bessel("jv", "J", 1, -1), _bessel("yv", "Y", 1, -1)
iv, kv = _bessel("iv", "I", 1, 1), _bessel("kv", "K", -1, -1)
ive: Builder = _special("ive", None, lambda v, x: (ive(v - 1, x) + ive(v + 1, x)) / 2 - sign(x) * ive(v, x),
                        singular=True)
kve: Builder = _special("kve", None, lambda v, x: kve(v, x) - (kve(v - 1, x) + kve(v + 1, x)) / 2, singular=True)
j0 = _special("j0", lambda x: -j1(x), symbol="J_{{0}}", **_EVEN)
j1: Builder = _special("j1", lambda x: (j0(x) - jv(2, x)) / 2, symbol="J_{{1}}", **_ODD)
y0 = _special("y0", lambda x: -y1(x), symbol="Y_{{0}}", singular=True)
y1: Builder = _special("y1", lambda x: y0(x) - y1(x) / x, symbol="Y_{{1}}", singular=True)
i0 = _special("i0", lambda x: i1(x), symbol="I_{{0}}", singular=True, nonnegative=True, **_EVEN)
i1: Builder = _special("i1", lambda x: (i0(x) + iv(2, x)) / 2, symbol="I_{{1}}", singular=True, **_ODD)
k0 = _special("k0", lambda x: -k1(x), symbol="K_{{0}}", singular=True)
k1: Builder = _special("k1", lambda x: -k0(x) - k1(x) / x, symbol="K_{{1}}", singular=True)
i0e: Builder = _special("i0e", lambda x: i1e(x) - sign(x) * i0e(x), nonnegative=True, **_EVEN)
i1e: Builder = _special("i1e", lambda x: (i0e(x) + ive(2, x)) / 2 - sign(x) * i1e(x), **_ODD)
k0e: Builder = _special("k0e", lambda x: k0e(x) - k1e(x), singular=True)
k1e: Builder = _special("k1e", lambda x: k1e(x) - k0e(x) - k1e(x) / x, singular=True)
spherical_jn = _special("spherical_jn", None, _spherical_slope, symbol="j_{{{0}}}", real_only=False,
                        kernels=_hosted(spherical_bessel))
sinc = elementwise("sinc", lambda x: -_PI * spherical_jn(1, _PI * x), in_proofs=lambda x: sin(_PI * x) / (_PI * x),
                   **_EVEN)

dawsn: Builder = _special("dawsn", lambda x: 1 - 2 * x * dawsn(x), **_ODD)
expi = _special("expi", lambda x: exp(x) / x, symbol=r"\operatorname{{Ei}}", singular=True)
exp1 = _special("exp1", lambda x: -exp(-x) / x, symbol="E_{{1}}", singular=True)
hyp1f1: Builder = _special("hyp1f1", None, None, lambda a, b, x: a / b * hyp1f1(a + 1, b + 1, x), singular=True)
hyp2f1: Builder = _special("hyp2f1", None, None, None, lambda a, b, c, x: a * b / c * hyp2f1(a + 1, b + 1, c + 1, x),
                           singular=True)
ellipk = _special("ellipk", lambda m: _PI / 8 * hyp2f1(3 * HALF, 3 * HALF, 2, m), symbol="K", singular=True)
ellipe = _special("ellipe", lambda m: -_PI / 8 * hyp2f1(HALF, 3 * HALF, 2, m), symbol="E", singular=True)
lambertw: Builder = _special("lambertw", lambda z: 1 / (z + exp(lambertw(z))), symbol="W", real_only=False,
                             spellings=(), singular=True, branch_cut=True, kernels=_hosted(lambert_w, "{0}"))

boys: Builder = _special("boys", None, lambda n, x: -boys(n + 1, x), symbol="F_{{{0}}}", spellings=(), nonnegative=True,
                         kernels=_hosted(boys_kernel))
# fmt: on
