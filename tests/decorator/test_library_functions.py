"""Functions of NumPy and SciPy that trace through rules or through their own code, against themselves."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, ndimage, signal, spatial, special, stats

import combdiff as cd

X = np.array([0.31, 0.73, 0.17, 0.92, 0.55, 0.43])
GRID, KERNEL = np.linspace(0.05, 0.85, 6), np.array([[1.0, 2], [-3, 0.5]])
TABLE = np.column_stack([np.sin(3 * GRID), GRID**4])

CALLS = [
    lambda x: np.copysign(x, x - 0.5) + np.fmax(x, np.where(x > 0.5, np.nan, 0.4)) + np.fmin(x, 0.5),
    lambda x: np.modf(3 * x)[0] * divmod(3 * x, 0.7)[0] + np.ldexp(x, 2) + np.logaddexp2(x, 1),
    lambda x: np.floor(np.log10(1000 + 0 * x)) * np.log2(x) + np.cbrt(-x),
    lambda x: np.quantile(x, [0.25, 0.9]) + np.partition(x, 2)[2] + np.hypot.reduce(x),
    lambda x: np.corrcoef(x, GRID) + np.std(x, 0, None, None, 1) + np.var(x, where=x > 0.35),
    lambda x: np.add.reduceat(x, [0, 4, 1]) + np.choose([0, 1, 0], [x[:3], x[3:]]),
    lambda x: np.linspace(x[:2], x[2:4], 4) + np.geomspace(x[0], x[1], 2),
    lambda x: np.gradient(x, GRID**2) + np.gradient(x, edge_order=2),
    lambda x: (x.view(complex) ** 2).view(float),
    lambda x: x * len("%.3f" % x[0] and "ab"),  # noqa: UP031
    lambda x: linalg.toeplitz(x[:3] + 1j * x[3:]).imag + linalg.block_diag(x[:2, None] * x[:2], x[5]),
    lambda x: special.binom(5 * x, [0, 1, 2, 1.5, 4, 2]) + special.poch(x, 2) + special.rgamma(x - 0.5),
    lambda x: special.kl_div(x, GRID) + special.huber(0.5, x) + special.pseudo_huber(0.5, x),
    lambda x: special.boxcox(x, x[0] - 0.31) + special.exprel(x - 0.31) + special.stdtr(3, x - 0.31),
    lambda x: special.voigt_profile(x, x[0], x[1]) + special.erfi(x) + special.lambertw(x).real,
    lambda x: special.eval_legendre(np.arange(6), x) + special.eval_chebyt(3, x) + special.hermite(3)(x),
    lambda x: special.eval_genlaguerre(3, 1.5, x) + special.lpmv(-1, 3, x) + special.lpmv(2, 3, x),
    *[lambda x: special.sph_harm_y(3, -2, x, 2 * x).imag + special.sph_harm_y(2, 1, x, x).real]
    * hasattr(special, "sph_harm_y"),
    lambda x: stats.norm.cdf(np.array([-np.inf, 0.2, np.inf]) - x[0]) + stats.norm.ppf(x[:3], x[0], x[1]),
    lambda x: stats.gamma.sf(x - 0.2, 2) + stats.t.cdf(x, 3) + stats.poisson.cdf(2, x),
    lambda x: stats.genextreme.logpdf(GRID, x[0]) + stats.triang.pdf(x + 0.3, x[0]),
    lambda x: stats.entropy(x, GRID) + stats.skew(x) + integrate.cumulative_trapezoid(x, GRID),
    *(
        lambda x, mode=mode: (
            ndimage.convolve(x.reshape(2, 3), KERNEL, mode=mode, cval=2, origin=(0, -1))
            + ndimage.correlate(x.reshape(2, 3), KERNEL, mode=mode)
        )
        for mode in ("reflect", "mirror", "nearest", "wrap", "constant")
    ),
    lambda x: ndimage.laplace(x) + ndimage.gaussian_filter(x, 0.5) + ndimage.uniform_filter(x, 4),
    *(
        lambda x, mode=mode: (
            signal.convolve2d(x.reshape(3, 2), KERNEL, mode, "symm")
            + signal.correlate2d(x.reshape(3, 2), KERNEL, mode)
            * signal.correlate(x.reshape(3, 2), KERNEL, mode)
        )
        for mode in ("full", "same", "valid")
    ),
    lambda x: signal.lfilter([1, x[0]], [2, -x[1], 0.3], x) + signal.lfilter([x[2]], 2, GRID),
    lambda x: np.concatenate(signal.lfilter([1], [1, x[0]], x.reshape(3, 2), 0, zi=x[None, :2])),
    lambda x: signal.fftconvolve(x[:3], x, "same") + signal.convolve(x[:4], x, "valid"),
    lambda x: (
        interpolate.CubicSpline(GRID, TABLE.T, 1)(x) + interpolate.make_interp_spline(GRID, TABLE)(x, 1).T
    ),
    lambda x: (
        interpolate.UnivariateSpline(GRID, GRID**4, s=0, ext=3)(x) + interpolate.interp1d(GRID, GRID)(x / 2)
    ),
    lambda x: (
        x[spatial.cKDTree(x[:, None], boxsize=1).query_pairs(0.23, output_type="ndarray")].prod(1).sum()
    ),
    lambda x: spatial.KDTree(TABLE).query(x.reshape(3, 2), 2)[0],
    lambda x: [x[near].sum() for near in spatial.KDTree(x[:, None]).query_ball_point(x[:, None], 0.2)],
]
WITH_SLOPES = CALLS if os.environ.get("COMBDIFF_ROWS") == "all" else CALLS[::5]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: f"line {call.__code__.co_firstlineno}")
def test_the_value_and_slope_are_the_librarys(call):
    def body(x):
        values = np.ravel(call(x))
        return np.sum(np.sin(values + np.arange(len(values))))

    function, step = cd.function(body).options(checks="none"), 1e-6 * np.cos(np.arange(6))
    assert_allclose(function(X), body(X), rtol=1e-10)
    if call in WITH_SLOPES:
        assert_allclose(function.grad("x")(X) @ step, (body(X + step) - body(X - step)) / 2, rtol=1e-6)


def test_a_range_as_a_subscript_is_an_index():
    @cd.function
    def chosen(scores, y):
        return np.sum(scores[np.arange(len(y)), y]) + np.sum(scores[np.arange(2), 0])

    assert chosen(np.arange(6.0).reshape(3, 2), np.array([1, 0, 1])) == 1 + 2 + 5 + 2
    assert "scores[i, y[i]]" in str(chosen) and "let" not in str(chosen)


def test_a_long_python_loop_suggests_cd_loop():
    def long(x):
        for _ in range(800):
            x = np.sin(x) * 2
        return x

    with pytest.warns(cd.CombdiffWarning, match=r"(?s)cd\.loop.*np\.sin"):
        cd.function(x="real[N]")(long)
