"""The rule for densities and distribution functions of `scipy.stats`, frozen or not."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import concrete, has_traced, lift

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)
_LOG_TWO, _LOG_PI = float(np.log(2)), float(np.log(np.pi))
_DENSITIES = ("pdf", "logpdf", "pmf", "logpmf")


@dataclass(frozen=True)
class Distribution:
    """In its standard form, without `loc` and `scale`. Each function takes the value and the shapes."""

    log_density: Callable[..., Any]
    is_inside: Callable[..., Any] | None = None
    # It takes only the shapes. By default they must all be positive.
    is_valid: Callable[..., Any] | None = None
    # The logarithms of the probabilities of a smaller and of a larger value.
    log_cdf: Callable[..., Any] | None = None
    log_sf: Callable[..., Any] | None = None


@cache
def _table() -> dict[str, Distribution]:
    from scipy.special import betaln, gammaln, i0e, log_ndtr, xlog1py, xlogy

    def positive(x: Any, *_: Any) -> Any:
        return x > 0

    def not_negative(x: Any, *_: Any) -> Any:
        return x >= 0

    def unit(x: Any, *_: Any) -> Any:
        return (x >= 0) & (x <= 1)

    def normal(x: Any) -> Any:
        return -(x**2) / 2 - _LOG_ROOT_TWO_PI

    def gamma(x: Any, a: Any) -> Any:
        return xlogy(a - 1, x) - x - gammaln(a)

    def log_choose(n: Any, k: Any) -> Any:
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    def by_hazard(hazard: Callable[..., Any]) -> dict[str, Any]:
        """The tails of a distribution on the positive numbers, from its cumulative hazard."""
        return {
            "log_sf": lambda x, *shapes: np.where(x <= 0, 0, -hazard(x, *shapes)),
            "log_cdf": lambda x, *shapes: np.where(x <= 0, -np.inf, np.log(-np.expm1(-hazard(x, *shapes)))),
        }

    def symmetric(log_cdf: Callable[[Any], Any]) -> dict[str, Any]:
        return {"log_cdf": log_cdf, "log_sf": lambda x: log_cdf(-x)}

    def truncated_normal(x: Any, a: Any, b: Any) -> Any:
        high, low = log_ndtr(np.where(a > 0, -a, b)), log_ndtr(np.where(a > 0, -b, a))
        return normal(x) - high - np.log1p(-np.exp(low - high))

    D = Distribution
    return {
        "norm": D(normal, **symmetric(log_ndtr)),
        "halfnorm": D(lambda x: normal(x) + _LOG_TWO, not_negative),
        "truncnorm": D(truncated_normal, lambda x, a, b: (x >= a) & (x <= b), lambda a, b: a < b),
        "skewnorm": D(lambda x, a: _LOG_TWO + normal(x) + log_ndtr(a * x), None, lambda a: a == a),
        "lognorm": D(
            lambda x, s: normal(np.log(x) / s) - np.log(s * x),
            positive,
            log_cdf=lambda x, s: np.where(x <= 0, -np.inf, log_ndtr(np.log(x) / s)),
            log_sf=lambda x, s: np.where(x <= 0, 0, log_ndtr(-np.log(x) / s)),
        ),
        "uniform": D(np.zeros_like, unit),
        "expon": D(lambda x: -x, not_negative, **by_hazard(lambda x: x)),
        "laplace": D(
            lambda x: -abs(x) - _LOG_TWO,
            **symmetric(lambda x: np.where(x < 0, x - _LOG_TWO, np.log1p(-np.exp(-x) / 2))),
        ),
        "logistic": D(
            lambda x: -np.logaddexp(0, x) - np.logaddexp(0, -x), **symmetric(lambda x: -np.logaddexp(0, -x))
        ),
        "cauchy": D(
            lambda x: -np.log1p(x**2) - _LOG_PI, **symmetric(lambda x: np.log(np.arctan2(1, -x) / np.pi))
        ),
        "halfcauchy": D(lambda x: _LOG_TWO - np.log1p(x**2) - _LOG_PI, not_negative),
        "t": D(lambda x, df: -betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x**2 / df)),
        "gamma": D(gamma, not_negative),
        "chi2": D(lambda x, df: gamma(x / 2, df / 2) - _LOG_TWO, not_negative),
        "invgamma": D(lambda x, a: -(a + 1) * np.log(x) - 1 / x - gammaln(a), positive),
        "invgauss": D(lambda x, mu: normal((x / mu - 1) / np.sqrt(x)) - 1.5 * np.log(x), positive),
        "beta": D(lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b), unit),
        "f": D(
            lambda x, n, d: (
                xlogy(n / 2 - 1, x)
                + n / 2 * np.log(n / d)
                - (n + d) / 2 * np.log1p(n * x / d)
                - betaln(n / 2, d / 2)
            ),
            not_negative,
        ),
        "weibull_min": D(
            lambda x, c: np.log(c) + xlogy(c - 1, x) - x**c, not_negative, **by_hazard(lambda x, c: x**c)
        ),
        "rayleigh": D(lambda x: np.log(x) - x**2 / 2, positive, **by_hazard(lambda x: x**2 / 2)),
        "maxwell": D(lambda x: _LOG_TWO + 2 * np.log(x) + normal(x), positive),
        "pareto": D(lambda x, b: np.log(b) - (b + 1) * np.log(x), lambda x, b: x >= 1),
        "gumbel_r": D(lambda x: -x - np.exp(-x), log_cdf=lambda x: -np.exp(-x)),
        "gumbel_l": D(lambda x: x - np.exp(x), log_sf=lambda x: -np.exp(x)),
        "vonmises": D(
            lambda x, kappa: kappa * (np.cos(x) - 1) - np.log(2 * np.pi * i0e(kappa)), None, not_negative
        ),
        "poisson": D(lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1), not_negative, not_negative),
        "bernoulli": D(lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), unit, unit),
        "geom": D(lambda k, p: xlog1py(k - 1, -p) + np.log(p), positive, lambda p: (p > 0) & (p <= 1)),
        "binom": D(
            lambda k, n, p: log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
            lambda k, n, p: (k >= 0) & (k <= n),
            lambda n, p: (n >= 0) & (n == np.floor(n)) & unit(p),
        ),
        "nbinom": D(
            lambda k, n, p: log_choose(n + k - 1, k) + n * np.log(p) + xlog1py(k, -p),
            not_negative,
            lambda n, p: (n > 0) & (p > 0) & (p <= 1),
        ),
        "betabinom": D(
            lambda k, n, a, b: log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
            lambda k, n, a, b: (k >= 0) & (k <= n),
            lambda n, a, b: (n >= 0) & (n == np.floor(n)) & (a > 0) & (b > 0),
        ),
    }


@dataclass(frozen=True)
class Frozen:
    """A distribution with traced parameters, as `norm(mu, sigma)` makes one."""

    family: Any
    args: tuple[Any, ...]
    named: dict[str, Any]

    def __getattr__(self, method: str) -> Callable[[Any], Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda x: run("distribution", self.family, method, x, *self.args, **self.named)


@rule("distribution")
def _distribution(owner: Any, method: str, /, *args: Any, **named: Any) -> Any:
    """Traces a method of a distribution, or returns NotImplemented for anything else in `scipy.stats`."""
    from scipy import stats

    if method.startswith("_") and method != "__call__":
        # SciPy's subclasses define these, for the standard form.
        if not _is_in_table(owner) or method[1:] not in _DENSITIES:
            return NotImplemented
        method = method[1:]
    if isinstance(getattr(owner, "dist", None), stats.rv_continuous | stats.rv_discrete):
        owner, args, named = owner.dist, (*args, *owner.args), named | owner.kwds
    elif type(owner).__name__ == "multivariate_normal_frozen":
        owner, args = stats.multivariate_normal, (*args, owner.mean, owner.cov)
    joint: dict[Any, Callable[..., Any]] = {
        stats.multivariate_normal: _multivariate_normal,
        stats.dirichlet: _dirichlet,
        stats.multinomial: _multinomial,
    }
    if not isinstance(owner, stats.rv_continuous | stats.rv_discrete) and owner not in joint:
        return NotImplemented
    if method == "__call__":
        return Frozen(owner, args, named)
    if owner in joint and method in _DENSITIES:
        logarithm = joint[owner](*args, **named)
        return logarithm if method.startswith("log") else np.exp(logarithm)
    if owner in joint or method.removeprefix("log") not in (*_DENSITIES, "cdf", "sf", "ppf", "isf"):
        raise CombdiffError(f"`{method}` of this distribution cannot be traced; write out its formula")
    return _univariate(owner, method, args, named)


def _is_in_table(family: Any) -> bool:
    from scipy import stats

    return (name := getattr(family, "name", "")) in _table() and type(family) is type(getattr(stats, name))


def _standard(family: Any, method: str, x: Any, shapes: list[Any]) -> Any:
    """A method for the standard form: from the table, or else through the code that the family defines."""
    row, plain = _table()[family.name] if _is_in_table(family) else None, method.removeprefix("log")
    if row is not None and method in _DENSITIES:
        logarithm = row.log_density(x, *shapes)
        if row.is_inside is not None:
            is_inside = row.is_inside(x, *shapes) & (x == np.floor(x) if hasattr(family, "pmf") else True)
            logarithm = _where(is_inside | np.isnan(x), logarithm, -np.inf)
        return logarithm if method != plain else np.exp(logarithm)
    if row is not None and (tail := {"logcdf": row.log_cdf, "logsf": row.log_sf}.get(method)):
        return tail(x, *shapes)
    if method in ("logcdf", "logsf"):
        return np.log(_standard(family, plain, x, shapes))
    value = lift(RULES["call"](getattr(family, f"_{method}"), x, *shapes))
    low, high = RULES["call"](family._get_support, *shapes)
    if plain in ("ppf", "isf"):
        return _where((x >= 0) & (x <= 1), value, np.nan)
    zero = 0 if method == plain else -np.inf
    below, above = {"cdf": (0, 1), "sf": (1, 0)}.get(method, (zero, zero))
    value = _where(x == np.floor(x), value, zero) if plain == "pmf" else value
    for end, is_beyond, outside in ((low, x < low, below), (high, x > high, above)):
        value = _where(~is_beyond, value, outside) if has_traced(end) or np.isfinite(end).any() else value
    return value


def _univariate(family: Any, method: str, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """What a method gives, which is NaN for invalid parameters."""
    is_discrete, is_quantile = hasattr(family, "pmf"), method in ("ppf", "isf")
    shape_names = (family.shapes or "").replace(",", " ").split()
    names = [
        "q" if is_quantile else "k" if is_discrete else "x",
        *shape_names,
        "loc",
        *["scale"] * (not is_discrete),
    ]
    given = dict(zip(names, args)) | named
    if len(given) != len(args) + len(named) or not {*names[: 1 + len(shape_names)]} <= given.keys() <= {
        *names
    }:
        raise CombdiffError(f"`{family.name}.{method}` takes ({', '.join(names)})")
    given = {name: lift(run("astype", value, float)) for name, value in given.items()}
    x, shapes = given[names[0]], [given[name] for name in shape_names]
    if not is_quantile:
        x = x - given["loc"] if "loc" in given else x
        x = x / given["scale"] if "scale" in given else x
    result = _standard(family, method, x, shapes)
    if is_quantile:
        result = result * given.get("scale", 1) + given.get("loc", 0)
    elif method in _DENSITIES and "scale" in given:
        result = result - np.log(given["scale"]) if method == "logpdf" else result / given["scale"]
    if not _is_in_table(family):
        tests = [lift(RULES["call"](family._argcheck, *shapes)) != 0] if shapes else []
    elif is_valid := _table()[family.name].is_valid:
        tests = [is_valid(*shapes)]
    else:
        tests = [shape > 0 for shape in shapes]
    # The logarithm of a scale that is not positive already spoils a density.
    for holds in tests + ([given["scale"] > 0] if "scale" in given and method != "logpdf" else []):
        result = _where(holds, result, np.nan)
    return result


def _where(holds: Traced, value: Any, otherwise: float) -> Any:
    """As `np.where`, but the formula stays short if the condition is on constants and always holds."""
    is_constant = not holds.body.free_variables and not holds.body.free_indices.difference(holds.axes)
    if is_constant and holds.trace.evaluate is not None and np.all(concrete(holds)):
        return value
    return np.where(holds, value, otherwise)


def _multivariate_normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    points, spread = lift(x), lift(getattr(cov, "covariance", cov) if not has_traced(cov) else cov)
    centre = None if mean is None else lift(mean).ravel()
    size = centre.shape[0] if centre is not None else spread.shape[0] if spread.ndim else 1
    if isinstance(size, int) and size == 1 and points.ndim < 2:
        points = points[..., None]
    deviation = points if centre is None else points - centre
    if spread.ndim < 2:
        variances = spread * run("ones", size)
        exponent, log_determinant = np.sum(deviation**2 / variances, -1), np.sum(np.log(variances))
    else:
        # SciPy reads the lower triangle.
        matrix = np.tril(spread) + np.tril(spread, -1).T
        exponent = np.sum(deviation @ np.linalg.inv(matrix) * deviation, -1)
        log_determinant = np.linalg.slogdet(matrix)[1]
    return np.squeeze(-(exponent + log_determinant) / 2 - size * _LOG_ROOT_TWO_PI)


def _dirichlet(x: Any, alpha: Any) -> Any:
    from scipy.special import gammaln, xlogy

    shares, weights = lift(x), lift(alpha)
    if len(shares) == len(weights) - 1:
        shares = run("concatenate", [shares, 1 - np.sum(shares, 0, keepdims=True)])
    return np.squeeze(gammaln(np.sum(weights)) + np.sum(xlogy(weights - 1, shares.T) - gammaln(weights), -1))


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    from scipy.special import gammaln, xlogy

    counts, total = lift(x), lift(n)
    logarithm = gammaln(total + 1) + np.sum(xlogy(counts, lift(p)) - gammaln(counts + 1), -1)
    return _where(np.sum(counts, -1) == total, logarithm, -np.inf)
