"""SciPy's distances and distributions inside a decorated function, against SciPy itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial import distance

import combdiff as cd

rng = np.random.default_rng(0)
POINTS, OTHERS = rng.normal(size=(5, 2)), rng.normal(size=(3, 2))


def agrees(body, x):
    """In its values, and in the gradient of the sum of those that are finite."""
    function, step = cd.function(body).options(checks="none"), 1e-6 * rng.normal(size=x.shape)
    expected = body(x)
    assert_allclose(function(x), expected, atol=1e-13)
    is_finite = np.isfinite(expected)
    slope = (np.asarray(body(x + step))[is_finite] - np.asarray(body(x - step))[is_finite]).sum() / 2
    assert_allclose(np.vdot(function.pullback("x")(x, 1.0 * is_finite), step), slope, rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize(
    "metric",
    [
        "euclidean",
        "sqeuclidean",
        "cityblock",
        "chebyshev",
        "seuclidean",
        "mahalanobis",
        "cosine",
        "braycurtis",
        "canberra",
    ],
)
def test_distances(metric):
    agrees(lambda x: distance.cdist(x, OTHERS, metric), POINTS)


def test_condensed_distances():
    agrees(lambda x: distance.squareform(distance.pdist(x, "minkowski", p=3)) @ POINTS, POINTS)
    agrees(
        lambda x: distance.squareform(distance.cdist(x, x), checks=False) + distance.euclidean(x[0], x[1]),
        POINTS,
    )
    agrees(lambda x: distance.pdist(x.T, "correlation"), POINTS)


CONTINUOUS = """
    norm halfnorm skewnorm:-1.5 truncnorm:-0.5,1.3 lognorm:0.7 uniform expon laplace logistic cauchy halfcauchy t:3.5
    gamma:2.5 chi2:3 invgamma:2 invgauss:0.8 beta:2,3.5 f:4,7 weibull_min:1.5 rayleigh maxwell pareto:2.5 gumbel_r
    gumbel_l vonmises:1.5
"""
DATA = np.array([-1.0, 0.5, 1.2, 3.0])


@pytest.mark.parametrize("entry", CONTINUOUS.split())
def test_log_densities(entry):
    name, _, shapes = entry.partition(":")
    family, start = getattr(stats, name), [*map(float, filter(None, shapes.split(","))), 0.1, 1.4]
    agrees(lambda x: family.logpdf(DATA, *x[:-1], scale=x[-1]), np.array(start))


COUNTS = np.array([-1, 0, 1, 2.5, 4, 9])


@pytest.mark.parametrize(
    "body",
    [
        lambda x: stats.poisson.logpmf(COUNTS, x[0]) + stats.geom(x[1]).pmf(COUNTS),
        lambda x: stats.binom.logpmf(COUNTS, 5, x[0]) + stats.bernoulli.pmf(COUNTS, p=x[1]),
        lambda x: stats.nbinom.logpmf(COUNTS, 3 * x[0], x[1]) + stats.betabinom.pmf(COUNTS, 5, x[0], x[1]),
        lambda x: stats.norm(1, 2).pdf(x) + stats.norm(x[0], x[1]).cdf(0.3) + stats.norm.logsf(x),
        lambda x: stats.weibull_min.sf(DATA, x[0], scale=x[1]) + stats.laplace.cdf(DATA, x[0]),
        lambda x: stats.lognorm.cdf(DATA, x[0]) + stats.cauchy.sf(DATA, x[1]) + stats.logistic.logcdf(x[0]),
        lambda x: stats.gamma.pdf(1.0, x - 0.4),
        lambda x: stats.multivariate_normal.logpdf(POINTS, x, np.outer(x, x) + np.eye(2)),
        lambda x: stats.multivariate_normal([0, 1], [[2, 1], [1, 3]]).pdf(x),
        lambda x: stats.multivariate_normal(mean=x, cov=x[0]).logpdf(POINTS),
        lambda x: stats.dirichlet.logpdf([0.2, 0.8], x),
        lambda x: stats.multinomial.logpmf([2, 3], 5, x / x.sum()),
    ],
)
def test_other_distributions(body):
    agrees(body, np.array([0.3, 0.6]))
