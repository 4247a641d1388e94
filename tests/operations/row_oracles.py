"""One line for each row of the table of operations: its value in plain NumPy or SciPy, and where to try it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Oracle(NamedTuple):
    """`call` uses x and y, whose entries are between `low` and `high`, and is by default the row of x."""

    value: Callable
    call: str = ""
    low: float = -2.0
    high: float = 2.0
    has_nan: bool = False
    # Of the finite differences. A row that cancels needs a longer one.
    step: float = 2e-5


def positive(value, call=""):
    return Oracle(value, call, 0.3, 3.0)


def unit(value, call=""):
    return Oracle(value, call, 0.1, 0.9)


def rows(function, **options):
    return Oracle(lambda x: function(x, axis=-1), "array(i: {}(j: x[i, j]))", **options)


def last(function, **options):
    return Oracle(lambda x: function(x, axis=-1), **options)


def binary(value, **options):
    return Oracle(value, "{}(x, y)", **options)


def of_order(function, order, **options):
    return Oracle(lambda x: function(order, x), f"{{}}({order}, x)", **options)


def chosen(test, call):
    return Oracle(lambda x, y: np.where(test(x, y), x * y, 0), call)


def picked(places, call):
    return Oracle(lambda x, y: np.take_along_axis(y, places(x, axis=-1).reshape(len(x), -1), -1), call)


def one_hot(places):
    return 1.0 * (np.arange(4) == places[:, None])


def flipped(function):
    return lambda x, axis: function(x[:, ::-1], axis=axis)[:, ::-1]


def running(a, b):
    return np.stack([sum(b[:, j] * a[:, j + 1 : i + 1].prod(1) for j in range(i + 1)) for i in range(4)], 1)


def to_records(place):
    return lambda k, x: sum(k[:, i, None] * one_hot(place(x[:, : i + 1], 1)) for i in range(4))


def others(x):
    return np.stack([np.delete(x, j, 1).prod(1) for j in range(4)], 1)


def square(x, y):
    return (x.T @ y + x.T @ x.conj()) / 5 + 9 * np.eye(4)


def of_square(value, call=""):
    return Oracle(lambda x, y: value(square(x, y)), call.format(SQUARE) or f"{{}}({SQUARE})")


def hermitian(a):
    return np.tril(a, -1) + np.tril(a, -1).conj().T + np.diag(a.diagonal().real)


def cofactors(a):
    return np.linalg.det(a) * np.linalg.inv(a).T


def along(function, a, direction):
    """A derivative of an analytic function, by Cauchy's integral."""
    points = 1e-2 * np.exp(2j * np.pi * np.arange(16) / 16)
    slope = np.mean([function(a + z * direction) / z for z in points], 0)
    return slope if np.iscomplexobj(a) else slope.real


def weighted(values, vectors):
    return abs(vectors) ** 2 @ values**2


def singular(u, s, vh):
    return u @ vh


def differences_of_exp(points, order):
    """Each is a corner of the exponential of a bidiagonal matrix, by Opitz's formula."""
    chosen = points[np.moveaxis(np.indices((len(points),) * (order + 1)), 0, -1)]
    return linalg.expm(chosen[..., None] * np.eye(order + 1) + np.eye(order + 1, k=1))[..., 0, -1]


SQUARE = "transpose(x) @ (y + conj(x)) / 5 + 9 * eye(M)"
KNOTS = "array(j in M: j + y[0, j] / 5 - 1.5)"
TAKE_ONE = "array(i, k in 1: y[i, {}(j: x[i, j])])"
TAKE_ALL = "array(i, j: y[i, {}(x)[i, j]])"

# fmt: off
ORACLES = {
    **{name: Oracle(getattr(np, name)) for name in [
        "exp", "expm1", "sin", "cos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "abs", "sign", "sinc", "floor",
        "ceil", "round", "trunc"]},
    **{name: unit(getattr(np, name)) for name in [
        "tan", "arcsin", "arccos", "arctanh", "log", "log1p", "log2", "log10"]},
    **{name: binary(getattr(np, name)) for name in [
        "arctan2", "hypot", "logaddexp", "maximum", "minimum", "floor_divide", "mod", "fmod"]},
    **{name: Oracle(getattr(special, name)) for name in [
        "erf", "erfc", "erfcx", "ndtr", "log_ndtr", "j0", "j1", "i0", "i1", "i0e", "i1e"]},
    **{name: positive(getattr(special, name)) for name in ["gamma", "digamma", "y0", "y1", "k0", "k1", "k0e", "k1e"]},
    **{name: unit(getattr(special, name)) for name in ["erfinv", "erfcinv", "ndtri"]},
    **{name: positive(getattr(special, name), "{}(x, y)") for name in ["beta", "xlogy", "xlog1py"]},
    **{name: of_order(getattr(special, name), 1.5, low=0.3) for name in [
        "jv", "yv", "iv", "kv", "ive", "kve", "gammainc", "gammaincc"]},
    "cbrt": Oracle(np.cbrt, low=-3, high=-0.3),
    **{name: unit(getattr(special, name)) for name in ["dawsn", "expi", "exp1", "ellipk", "ellipe"]},
    "hyp1f1": Oracle(lambda x: special.hyp1f1(1.5, 2, x), "hyp1f1(1.5, 2, x)"),
    "hyp2f1": unit(lambda x: special.hyp2f1(1.5, 2, 3, -x), "hyp2f1(1.5, 2, 3, -x)"),
    "lambertw": positive(lambda x: np.real_if_close(special.lambertw(x, tol=1e-15))),
    "arccosh": Oracle(np.arccosh, low=1.2, high=3),
    "power": positive(np.power, "x^y"),
    "sigmoid": Oracle(lambda x: 1 / (1 + np.exp(-x))),
    "cosigmoid": Oracle(lambda x: 1 / (1 + np.exp(x))),
    "logcosh": Oracle(lambda x: np.log(np.cosh(x))),
    "multiply": binary(np.multiply),
    "divide": binary(np.divide, low=0.3, high=3.0),
    "differs": Oracle(lambda x, y: np.sqrt(x**2 + y**2), "sqrt(x^2 + y^2)"),
    "smooth_square": Oracle(np.square, "smooth_square(abs(x), x^2)"),
    "softplus": Oracle(lambda x: np.log1p(np.exp(x))),
    "re": Oracle(np.real),
    "im": Oracle(np.imag),
    "abs2": Oracle(lambda x: abs(x) ** 2),
    "arg": Oracle(np.angle),
    "step": Oracle(lambda x: np.heaviside(x, 0)),
    "heaviside": Oracle(lambda x: np.heaviside(x, 0.5)),
    "relu": Oracle(lambda x: np.maximum(x, 0)),
    "equal": chosen(np.equal, "where(x == y, x * y, 0)"),
    "not_equal": chosen(np.not_equal, "where(x != y, x * y, 0)"),
    "greater": chosen(np.greater, "where(x > y, x * y, 0)"),
    "at_least": chosen(np.greater_equal, "where(x >= y, x * y, 0)"),
    "not_greater": chosen(np.less_equal, "where(x > y, 0, x * y)"),
    "not_at_least": chosen(np.less, "where(x >= y, 0, x * y)"),
    "lgamma": positive(special.gammaln),
    "polygamma": of_order(special.polygamma, 2, low=0.5),
    "lbeta": positive(special.betaln, "{}(x, y)"),
    "betainc": unit(lambda x: special.betainc(1.5, 2.5, x), "betainc(1.5, 2.5, x)"),
    "inverse_mills": Oracle(lambda x: stats.norm.pdf(x) / stats.norm.cdf(x), low=-9),
    "spherical_jn": Oracle(lambda x: (np.sin(x) / x - np.cos(x)) / x, "spherical_jn(1, x)"),
    "boys": positive(lambda x: special.hyp1f1(2.5, 3.5, -x) / 5, "boys(2, x)"),

    **{name: rows(getattr(np, name)) for name in ["sum", "mean", "max", "min", "prod", "median"]},
    **{name: rows(getattr(np, name), has_nan=True) for name in [
        "nansum", "nanprod", "nanmean", "nanvar", "nanstd", "nanmax", "nanmin", "nanmedian"]},
    "norm": rows(np.linalg.norm),
    "logsumexp": rows(lambda x, axis: np.log(np.exp(x).sum(axis)), low=-1, high=1),
    "softmax": Oracle(lambda x: np.exp(x) / np.exp(x).sum(1, keepdims=True), low=-1, high=1),
    "log_softmax": Oracle(lambda x: x - np.log(np.exp(x).sum()), "log_softmax(x, 2)", -1, 1),
    "hardmax": Oracle(lambda x: one_hot(x.argmax(1))),
    "hardmin": Oracle(lambda x: one_hot(x.argmin(1))),
    "other_factors": Oracle(others),

    **{name: last(getattr(np, name)) for name in ["cumsum", "cumprod", "sort"]},
    **{name: last(getattr(np, name), has_nan=True) for name in ["nancumsum", "nancumprod"]},
    "revcumsum": last(flipped(np.cumsum)),
    "recurrence": binary(running),
    "cummax": last(np.maximum.accumulate),
    "cummin": last(np.minimum.accumulate),
    "cummax_adjoint": binary(to_records(np.argmax)),
    "cummin_adjoint": binary(to_records(np.argmin)),

    **{name: picked(getattr(np, name), TAKE_ONE) for name in ["argmax", "argmin", "nanargmax", "nanargmin"]},
    "argsort": picked(np.argsort, TAKE_ALL),
    "stable_argsort": picked(np.argsort, TAKE_ALL),
    "unsort": binary(lambda k, x: np.take_along_axis(k, x.argsort(1).argsort(1), 1)),
    "tie_means": Oracle(lambda x: np.column_stack([x[:, 0], *[x[:, 1:].mean(1)] * 3]),
                        "tie_means(x, array(i in N, j in M if j > 0: 1))"),
    "middles": Oracle(lambda x: np.sort(x)[:, 1:3] @ [1, 3], "let (low, high) = middles(x); low + 3 * high"),
    "median_weights": Oracle(lambda x: (one_hot(x.argsort(1)[:, 1]) + one_hot(x.argsort(1)[:, 2])) / 2),
    "interval": Oracle(lambda x, y: y[1, np.maximum((np.arange(4) + y[0] / 5 - 1.5).searchsorted(x) - 1, 0)],
                       f"let at = interval(x, {KNOTS}); array(i, j: y[1, at[i, j]])"),
    "interp": Oracle(lambda x, y: np.interp(x, np.arange(4) + y[0] / 5 - 1.5, y[1]),
                     f"interp(x, {KNOTS}, array(j: y[1, j]))"),

    **{name: Oracle(getattr(np.fft, name)) for name in [
        "fft", "ifft", "fft2", "ifft2", "fftn", "ifftn", "rfft", "fftshift", "ifftshift"]},
    "irfft": Oracle(lambda x: np.fft.irfft(x, 7), "irfft(x, 7)"),

    "inv": Oracle(lambda x, y: np.linalg.inv(x @ y.T), "inv(x @ transpose(y))"),
    "solve": Oracle(lambda x, y: np.linalg.solve(x @ y.T, x), "solve(x @ transpose(y), x)"),
    "det": Oracle(lambda x, y: np.linalg.det(x @ y.T), "det(x @ transpose(y))"),
    "logdet": Oracle(lambda x, y: np.linalg.slogdet(x @ y.T)[1], "re(logdet(x @ transpose(y)))"),
    "slogdet": Oracle(lambda x, y: np.multiply(*np.linalg.slogdet(x @ y.T)),
                      "let (s, l) = slogdet(x @ transpose(y)); s * l"),
    "cofactor": of_square(cofactors),
    "cofactor_derivative": Oracle(lambda x, y: along(cofactors, square(x, y), y.T @ y),
                                  f"{{}}({SQUARE}, transpose(y) @ y)"),
    "from_lower": of_square(hermitian),
    "tril": Oracle(np.tril),
    "cholesky": of_square(np.linalg.cholesky),
    "cholesky_inv": of_square(lambda a: np.linalg.inv(hermitian(a))),
    "cholesky_logdet": of_square(lambda a: np.linalg.slogdet(hermitian(a))[1]),
    "solve_triangular": Oracle(lambda x, y: linalg.solve_triangular(square(x, y), y.T, lower=True),
                               f"{{}}({SQUARE}, transpose(y))"),
    "cho_solve": Oracle(lambda x, y: linalg.cho_solve((square(x, y), True), y.T), f"{{}}({SQUARE}, transpose(y))"),
    "eigh": of_square(lambda a: weighted(*np.linalg.eigh(a)), "let (w, V) = eigh({}); abs2(V) @ w^2"),
    "eigvalsh": of_square(np.linalg.eigvalsh),
    "eig": of_square(lambda a: weighted(*np.linalg.eig(a)), "let (w, V) = eig({}); abs2(V) @ w^2"),
    "eigvals": of_square(lambda a: np.sum(1 / np.linalg.eigvals(a)), "sum(1 / eigvals({}))"),
    "svd": Oracle(lambda x: singular(*np.linalg.svd(x, full_matrices=False)),
                  "let (U, s, Vh) = svd(x); U @ Vh"),
    "svdvals": Oracle(np.linalg.svdvals),
    "qr": Oracle(lambda x: (lambda q, r: q**2 @ r)(*np.linalg.qr(x)), "let (Q, R) = qr(x); Q^2 @ R"),
    "pinv": Oracle(np.linalg.pinv),
    "lstsq": Oracle(lambda x, y: np.linalg.lstsq(x.T, y.T)[0], "lstsq(transpose(x), transpose(y))"),
    "expm": Oracle(lambda x, y: linalg.expm(x @ y.T), "expm(x @ transpose(y))", -1, 1),
    **{name: of_square(getattr(linalg, name)) for name in ["logm", "sqrtm"]},
    **{f"{name}_frechet": Oracle(lambda x, y, name=name: along(getattr(linalg, name), square(x, y) / 9,
                                                                y.T @ y),
                                 f"{{}}(({SQUARE}) / 9, transpose(y) @ y)") for name in ["expm", "logm", "sqrtm"]},
    "matrix_power": of_square(lambda a: np.linalg.matrix_power(a / 9, -3), "matrix_power(({}) / 9, -3)"),
    "fractional_matrix_power": of_square(lambda a: linalg.fractional_matrix_power(a, 0.3), "matrix_power({}, 0.3)"),
    **{f"divided_differences{order if order > 1 else ''}": Oracle(
        lambda x, order=order: np.array([differences_of_exp(row, order) for row in x]),
        "{}(x" + ", exp(x)" * (order + 2) + ")", -7, step=2e-3) for order in (1, 2, 3)},
    "inverse_gap": Oracle(lambda x: np.where(abs(x) > 0.7, 1 / x, 0), "inverse_gap(x, 0.7)"),
    "clipped": positive(lambda x: x),
    "resolution": Oracle(lambda x: 0 * x[:, 0]),
    "sign_check": positive(lambda x: x.sum(1), "array(i: sign_check(x)[i] * sum(j: x[i, j]))"),
    **{name: positive(lambda x, y: x, "array(i, j: {}(y, x)[i] * x[i, j])") for name in ["tie_check", "zero_check"]},
    "basis_check": Oracle(lambda x: x, "x * {}(0 * x, x, array(j: x[0, j]))"),
    "eig_check": Oracle(lambda x: x, "let a = x @ x'; x * {}(a, a, a, array(i: a[i, i]))"),
}
# fmt: on
