"""Rules that evaluate SciPy's splines, which are made from constants, at traced points."""

from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import rule, run
from combdiff.frontend.tracing.constants import lift


@rule("scipy.PPoly.__call__")
def _piecewise_polynomial(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    from scipy.interpolate import PPoly

    if not isinstance(spline, PPoly) or spline.x[0] > spline.x[-1] or not isinstance(spline.c, np.ndarray):
        raise CombdiffError(
            "a piecewise polynomial can be traced in powers of x, with constant, rising knots"
        )
    pieces, points = spline.derivative(nu), lift(x)
    knots, extrapolate = pieces.x, spline.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        points = knots[0] + (points - knots[0]) % (knots[-1] - knots[0])
    is_piece, spread = np.diff(knots) > 0, (..., *[None] * (pieces.c.ndim - 2))
    starts = knots[:-1][is_piece]
    piece = run("interval", points, starts)
    value, *lower = (lift(row[is_piece])[piece] for row in pieces.c)
    for coefficient in lower:
        value = value * (points - lift(starts)[piece])[spread] + coefficient
    if not extrapolate:
        value = np.where(((points >= knots[0]) & (points <= knots[-1]))[spread], value, np.nan)
    own = range(points.ndim)
    return np.moveaxis(value, own, [spline.axis + n for n in own])


@rule("scipy.BSpline.__call__")
def _b_spline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    from scipy.interpolate import PPoly

    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    orders = range(spline.k, -1, -1)
    taylor = [np.moveaxis(spline(knots[:-1], n), spline.axis, 0) / np.prod(range(1, n + 1)) for n in orders]
    pieces = PPoly.construct_fast(np.array(taylor), knots, spline.extrapolate, spline.axis)
    return _piecewise_polynomial(pieces, x, nu, extrapolate)


@rule("scipy.UnivariateSpline.__call__")
def _univariate_spline(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    from scipy.interpolate import BSpline

    knots, coefficients, points = spline.get_knots(), spline.get_coeffs(), lift(x)
    degree = len(coefficients) - len(knots) + 1
    beyond = {0: "extrapolate", 1: "zeros", 2: "raise", 3: "const"}.get(
        spline.ext if ext is None else ext, ext
    )
    is_outside = (points < knots[0]) | (points > knots[-1])
    if beyond == "raise" and np.any(is_outside):
        raise CombdiffError("a point lies beyond the knots of this spline")
    points = run("clip", points, knots[0], knots[-1]) if beyond == "const" else points
    value = _b_spline(BSpline(np.pad(knots, degree, "edge"), coefficients, degree), points, nu)
    return np.where(is_outside, 0, value) if beyond == "zeros" else value
