"""Rows for running sums, products and extremes, and for the linear recurrence that their derivatives are."""

from collections.abc import Callable
from functools import partial
from typing import Any

from combdiff.ir.build import contract, guard
from combdiff.ir.indices import condition, fresh, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import Application, Array, Tensor
from combdiff.operations.axes import broadcast, flipped, kept, shifted, without_nan
from combdiff.operations.piecewise import not_greater
from combdiff.operations.table import application, array_operation

_ALONG = "(n)->(n)"


def solve_recurrence(xp: Any, a: Any, b: Any) -> Any:
    """Returns y with y[i] = a[i] y[i-1] + b[i] along the last axis. Neighbours pair up, so the work is linear."""
    size = b.shape[-1]
    if size < 2:
        return b * xp.ones_like(a)
    half, later = size // 2, a[..., 1::2]
    odd = solve_recurrence(xp, later * a[..., : size - 1 : 2], later * b[..., : size - 1 : 2] + b[..., 1::2])
    even = xp.concatenate([b[..., :1], a[..., 2::2] * odd[..., : (size - 1) // 2] + b[..., 2::2]], -1)
    woven = xp.stack([even[..., :half], odd], -1).reshape((*b.shape[:-1], 2 * half))
    return xp.concatenate([woven, even[..., half:]], -1)


def _backwards(a: Tensor, k: Tensor) -> Tensor:
    """Solves the adjoint recurrence s[i] = conj(a[i+1]) s[i+1] + k[i]."""
    return flipped(recurrence(flipped(shifted(broadcast(lambda x: x.conj(), a), 1)), flipped(k)))


def _recurrence_pullback(node: Application, position: int, k: Tensor) -> Tensor:
    adjoint = _backwards(node.args[0], k)
    return adjoint if position else broadcast(lambda s, y: s * y.conj(), adjoint, shifted(node, -1))


def _cumprod_pullback(node: Application, _: int, k: Tensor) -> Tensor:
    """Pulls back without dividing, and so is right where an element is zero."""
    return broadcast(lambda s, y: s * y.conj(), _backwards(node.args[0], k), shifted(node, -1, 1))


def _triangular_sum(side: int, node: Application) -> Tensor:
    *batch, last = axes = fresh_axes(node.domains)
    other = fresh(last.domain)
    return Array(
        axes,
        contract([other], guard([condition((last - other) * side, ">=")], node.args[0][(*batch, other)])),
    )


def _to_records(name: str, order: int, node: Application) -> Tensor:
    """Shares each element of k among the elements up to it that equal the running extreme."""
    k, x = node.args
    record = application(name, [x])

    def is_level(best: Any, other: Any) -> Any:
        return not_greater(*(best, other)[::order])

    holds, continues = broadcast(is_level, record, x), broadcast(is_level, record, shifted(record, -1))
    shares = broadcast(lambda a, count: a / count, k, kept("ties", recurrence(continues, holds)))
    return broadcast(lambda held, s: held * s, holds, _backwards(continues, shares))


def _running_extreme(name: str, ufunc: str, order: int) -> None:
    adjoint = array_operation(
        f"{name}_adjoint", "(n),(n)->(n)", decomposition=partial(_to_records, name, order), real_only=True
    )
    kernels = Kernels(
        f"np.{ufunc}.accumulate({{0}}, -1)",
        torch=f"torch.{name}({{0}}, -1).values",
        jax=f"jax.lax.{name}({{0}}, {{0}}.ndim - 1)",
    )
    facts = {"spellings": {f"{ufunc}.accumulate": 0}, "real_only": True}
    array_operation(name, _ALONG, kernels=kernels, pullback=lambda y, _, k: adjoint(k, *y.args), **facts)


# fmt: off
cumsum = array_operation(
    "cumsum", _ALONG, kernels=Kernels("np.cumsum({0}, -1)", dask="{0}.cumsum(-1)"), algebraic=True,
    pullback=lambda y, _, k: revcumsum(k), in_proofs=partial(_triangular_sum, 1),
    spellings={"cumsum": None, "cumulative_sum": None, "add.accumulate": 0})
revcumsum: Callable[..., Tensor] = array_operation(
    "revcumsum", _ALONG, decomposition=lambda y: flipped(cumsum(flipped(*y.args))), algebraic=True,
    pullback=lambda y, _, k: cumsum(k), in_proofs=partial(_triangular_sum, -1))
cumprod = array_operation(
    "cumprod", _ALONG, kernels=Kernels("np.cumprod({0}, -1)", dask="{0}.cumprod(-1)"), pullback=_cumprod_pullback,
    spellings={"cumprod": None, "cumulative_prod": None, "multiply.accumulate": 0}, singular=True)
recurrence = array_operation(
    "recurrence", "(n),(n)->(n)", kernels=Kernels("solve_recurrence(np, {0}, {1})", helpers=(solve_recurrence,)),
    pullback=_recurrence_pullback, singular=True, cost=lambda n: 5)
array_operation("nancumsum", _ALONG, decomposition=lambda y: cumsum(without_nan(y.args[0], 0)),
                spellings={"nancumsum": None})
array_operation("nancumprod", _ALONG, decomposition=lambda y: cumprod(without_nan(y.args[0], 1)),
                spellings={"nancumprod": None}, singular=True)
_running_extreme("cummax", "maximum", 1)
_running_extreme("cummin", "minimum", -1)
# fmt: on
