"""Rows that reduce a group of axes to one number, and the weights that their derivatives are."""

from collections.abc import Callable
from functools import partial
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import multiply, tabulate
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import HALF, Application, Tensor
from combdiff.operations.axes import broadcast, flipped, kept, shifted, total, without_nan
from combdiff.operations.elementary import abs2, absolute, exp, log, re
from combdiff.operations.piecewise import equal, greater, is_nan, is_number, maximum, not_greater
from combdiff.operations.scans import cumprod
from combdiff.operations.table import application, array_operation, no_slope

_WEIGHTS = "(*)->(*)"
_INFINITY, _NAN = t.INFINITY[()], t.NOT_A_NUMBER[()]


def reduction(name: str, *aliases: str, ufunc: str = "", **facts: Any) -> Callable[..., Tensor]:
    """Enters a reduction. NumPy's functions of these names, and the `reduce` of that ufunc, trace to it."""
    spellings = dict.fromkeys([name, *aliases]) | ({f"{ufunc}.reduce": 0} if ufunc else {})
    return array_operation(name, "(*)->()", spans_all=True, **{"spellings": spellings, **facts})


def weighted_by(name: str) -> Callable[..., Tensor]:
    """Returns the pullback of a reduction whose gradient is the row of this name."""
    return lambda y, _, k: broadcast(lambda a, w: a * w.conj(), k, application(name, y.args, y.width))


def shared(marks: Tensor, width: int) -> Tensor:
    """Divides one among the marked elements of each group."""
    return broadcast(lambda mark, count: mark / count, marks, kept("ties", total(marks, width)))


def _extreme(name: str, ufunc: str, order: int) -> None:
    def weights(y: Application) -> Tensor:
        best = application(name, y.args, y.width)
        return shared(broadcast(lambda *pair: not_greater(*pair[::order]), best, *y.args), y.width)

    def skipping_nan(y: Application) -> Tensor:
        best = application(name, [without_nan(y.args[0], -order * _INFINITY)], y.width)
        return broadcast(lambda value, count: value + equal(count, 0) * _NAN, best, _count(y))

    kernels = Kernels(f"np.a{name}({{0}}, {{axes}})", dask=f"{{0}}.{name}({{axes}})")
    facts = {"latex": "\\" + name, "neutral": -order * _INFINITY, "folds_with": ufunc, "real_only": True}
    reduction(name, f"a{name}", ufunc=ufunc, kernels=kernels, pullback=weighted_by(f"hard{name}"), **facts)
    facts = {"real_only": True, "nonnegative": True, "selects": True}
    array_operation(f"hard{name}", _WEIGHTS, decomposition=weights, pullback=no_slope, **facts)
    reduction(f"nan{name}", decomposition=skipping_nan, neutral=_NAN, real_only=True)


def _others(y: Application) -> Tensor:
    """The products before and after each element. It does not divide, and so is right at zeros."""
    (x,) = y.args
    before, after = shifted(cumprod(x), -1, 1), shifted(flipped(cumprod(flipped(x))), 1, 1)
    outer = [other_factors(prod(x), width=y.width - 1)] if y.width > 1 else []
    return broadcast(lambda *parts: multiply(parts), kept("before", before), kept("after", after), *outer)


def _exponentials(y: Application) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The largest element, the distances from it, their exponentials, and the sum of those."""
    (x,) = y.args
    top = application("max", [broadcast(re, x) if x.is_complex else x], y.width)
    shift = kept("shift", broadcast(lambda m: greater(_INFINITY, absolute(m)) * m, top))
    below = kept("below", broadcast(lambda a, m: a - m, x, shift))
    weights = broadcast(exp, below)
    return top, below, weights, kept("partition", total(weights, y.width))


def _logsumexp(y: Application) -> Tensor:
    top, _, _, partition = _exponentials(y)
    # A real partition is at least 1, or 0 if every element is -inf.
    return broadcast(lambda m, z: m + log(z if z.is_complex else maximum(z, 1)), top, partition)


def _softmax(y: Application) -> Tensor:
    return broadcast(lambda weight, z: weight / z, *_exponentials(y)[2:])


def _log_softmax(y: Application) -> Tensor:
    return broadcast(lambda below, z: below - log(z), *_exponentials(y)[1::2])


def _written_out(formula: Callable[..., t.Scalar], y: Application) -> Tensor:
    """A formula in x and the sum of exp(x), which may overflow."""
    partition = total(broadcast(exp, *y.args), y.width)
    return broadcast(formula, partition, *y.args[: y.rank > partition.rank])


def _below_total(formula: Callable[..., t.Scalar], y: Application) -> Tensor:
    """A formula in x - logsumexp(x)."""
    return broadcast(lambda x, top: formula(x - top), *y.args, application("logsumexp", y.args, y.width))


def _softmax_pullback(p: Application, _: int, k: Tensor) -> Tensor:
    mean = total(broadcast(lambda a, weight: a * weight.conj(), k, p), p.width)
    return broadcast(lambda weight, a, m: weight.conj() * (a - m), p, k, mean)


def _log_softmax_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    p = softmax(*y.args, width=y.width)
    return broadcast(lambda a, weight, mass: a - weight.conj() * mass, k, p, total(k, y.width))


def _squares(x: Tensor) -> Tensor:
    return broadcast(lambda a: abs2(a) if a.is_complex else a**2, x)


def _mean(y: Application) -> Tensor:
    (x,) = y.args
    count = total(tabulate(x.domains[x.rank - y.width :], lambda *_: t.ONE), y.width)
    return broadcast(lambda a, n: a / n, total(x, y.width), count)


def _count(y: Application) -> Tensor:
    return kept("count", total(broadcast(is_number, *y.args), y.width))


def _nanvar(y: Application) -> Tensor:
    (x,) = y.args
    squares = _squares(broadcast(lambda a, m: is_number(a) * (a - m), x, nanmean(x, width=y.width)))
    return broadcast(lambda a, n: a / n, total(squares, y.width), _count(y))


def _root_of(name: str, y: Application) -> Tensor:
    return broadcast(lambda a: a**HALF, application(name, y.args, y.width))


def nan_if_any(value: Tensor, y: Application) -> Tensor:
    """Makes a reduction's value NaN wherever its group has one."""
    missing = total(broadcast(is_nan, *y.args), y.width)
    return broadcast(lambda a, count: a + greater(count, 0) * _NAN, value, missing)


_NOTATION: dict[str, Any] = {"is_notation": True, "spellings": {}}

# fmt: off
reduction("sum", decomposition=lambda y: total(y.args[0], y.width), neutral=t.ZERO, **_NOTATION)
reduction("mean", decomposition=_mean, **_NOTATION)
reduction("norm", decomposition=lambda y: broadcast(lambda a: a**HALF, total(_squares(*y.args), y.width)),
          neutral=t.ZERO, **_NOTATION)
_extreme("max", "maximum", 1)
_extreme("min", "minimum", -1)

prod = reduction(
    "prod", ufunc="multiply", latex=r"\prod", neutral=t.ONE, folds_with="multiply", singular=True,
    kernels=Kernels("np.prod({0}, {axes})", torch="{0}.flatten(-len({axes})).prod(-1)", dask="{0}.prod({axes})"),
    pullback=weighted_by("other_factors"))
other_factors = array_operation("other_factors", _WEIGHTS, decomposition=_others, singular=True)

logsumexp = reduction("logsumexp", ufunc="logaddexp", decomposition=_logsumexp, pullback=weighted_by("softmax"),
                      neutral=-_INFINITY, branch_cut=True, in_proofs=partial(_written_out, log))
softmax = array_operation("softmax", _WEIGHTS, decomposition=_softmax, pullback=_softmax_pullback,
                          spellings={"softmax": None}, nonnegative=True, pointwise=partial(_below_total, exp),
                          in_proofs=partial(_written_out, lambda z, x: exp(x) / z))
log_softmax = array_operation("log_softmax", _WEIGHTS, decomposition=_log_softmax, pullback=_log_softmax_pullback,
                              spellings={"log_softmax": None}, branch_cut=True,
                              pointwise=partial(_below_total, lambda x: x),
                              in_proofs=partial(_written_out, lambda z, x: x - log(z)))

nansum = reduction("nansum", decomposition=lambda y: total(without_nan(y.args[0], 0), y.width), neutral=t.ZERO)
reduction("nanprod", decomposition=lambda y: prod(without_nan(y.args[0], 1), width=y.width), neutral=t.ONE,
          singular=True)
nanmean = reduction("nanmean", neutral=_NAN, singular=True,
                    decomposition=lambda y: broadcast(lambda a, n: a / n, nansum(*y.args, width=y.width), _count(y)))
reduction("nanvar", decomposition=_nanvar, neutral=_NAN, real_valued=True, nonnegative=True, singular=True)
reduction("nanstd", decomposition=partial(_root_of, "nanvar"), neutral=_NAN, real_valued=True, nonnegative=True,
          singular=True)
# fmt: on
