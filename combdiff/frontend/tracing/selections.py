"""`x[mask]` for a mask that depends on values.

It stays the whole array and its mask for as long as it is only mapped, reduced, or written back under the same
mask. Anything else needs its length, which ties the trace to the mask of this call.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import Traced, rule, run
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.trace import current
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.simplify import are_equal

_NEUTRAL = {"sum": 0, "count_nonzero": 0, "any": False, "prod": 1, "all": True, "logsumexp": -np.inf}
_MAPS = ("where", "clip", "real", "imag", "angle", "sinc", "round", "astype", "copy", "array", "asarray")


class MaskedSelection(Traced):
    """The elements or rows of `whole` at which `mask` holds. Both are None once its length was needed."""

    def __init__(self, whole: Traced, mask: Traced) -> None:
        super().__init__((), t.IMAGINARY[()] if whole.is_complex else t.ZERO, whole.kind)
        self.parts: tuple[Traced, Traced] | None = whole, mask
        self.stored = whole.stored

    def update(self) -> None:
        if self.parts is not None:
            (whole, mask), self.parts = self.parts, None
            self.become(whole[mask.concrete()])

    @property
    def ndim(self) -> int:
        return len(self.axes) if self.parts is None else self.parts[0].ndim - self.parts[1].ndim + 1


def is_value_mask(key: Any) -> bool:
    return isinstance(key, Traced) and key.kind == "bool" and key.ndim > 0 and bool(key.body.free_variables)


def _parts(value: Any) -> tuple[Traced, Traced] | None:
    return value.parts if isinstance(value, MaskedSelection) else None


@rule("masked")
def _select(array: Traced, key: Any) -> Traced | None:
    """`array[key]` if the key starts with a mask that depends on values, and has only slices after it."""
    mask, *rest = key if isinstance(key, tuple) and key else (key,)
    if not is_value_mask(mask) or not all(isinstance(part, slice | int | None) for part in rest):
        return None
    for own, theirs in zip(array.domains, mask.domains):
        current().unify(own, theirs, "the mask and the array differ in size")
    if mask.ndim > array.ndim:
        return None
    return MaskedSelection(run("copy", array[(*[slice(None)] * mask.ndim, *rest)]), run("copy", mask))


def spread(mask: Traced, rank: int) -> Any:
    """The mask with axes added at the end, so that it broadcasts along the leading axes of an array."""
    return mask[(..., *[None] * (rank - mask.ndim))]


def unselected(value: Any, mask: Traced, rank: int) -> Any:
    """What stands for `value` beside a selection with this mask and rank, over all places. None if nothing does."""
    if (parts := _parts(value)) is not None:
        return parts[0] if value.ndim == rank and _are_same(parts[1], mask) else None
    return value if isinstance(value, str | type | np.dtype) or np.ndim(value) < rank else None


def _are_same(a: Traced, b: Traced) -> bool:
    if a.domains != b.domains:
        return False
    return a.tensor is b.tensor or are_equal(Definition("", (), ()), a.tensor, b.tensor)


def applied(name: str, args: Sequence[Any], named: dict[str, Any]) -> Any:
    """The result of an operation on selections, if it does not need their length. Otherwise None."""
    first = next((x for x in args if _parts(x) is not None), None)
    if first is None or name == "setitem":
        return None
    whole, mask = first.parts
    if name == "update":
        new = unselected(args[1], mask, first.ndim) if first is args[0] else None
        if new is not None:
            first.parts = run("update", run("copy", whole), new), mask
        return None if new is None else first
    if name in _MAPS or _is_elementwise(name):
        operands = [unselected(x, mask, first.ndim) for x in args]
        if any(x is None and given is not None for x, given in zip(operands, args)):
            return None
        return MaskedSelection(run(name, *operands, **named), mask)
    if name in ("dot", "matmul", "inner") and all(np.ndim(x) == 1 for x in args):
        return np.sum(args[0] * args[1])
    if first is not args[0]:
        return None
    if name == "getitem":
        is_per_row = isinstance(args[1], tuple) and args[1] and isinstance(args[1][0], slice)
        if not is_per_row or args[1][0] != slice(None) or any(np.ndim(part) for part in args[1][1:]):
            return None
        return MaskedSelection(whole[(*[slice(None)] * mask.ndim, *args[1][1:])], mask)
    if name == "ndim":
        return first.ndim
    if name == "shape":
        return (np.sum(mask), *whole.shape[mask.ndim :])
    if name == "size" and len(args) == 1:
        return np.sum(np.ones_like(whole, int) * spread(mask, whole.ndim))
    if len(args) > 2 or named.keys() - {"axis"} or (name == "linalg.norm" and len(args) > 1):
        return None
    return _reduced(name, first, args[1] if len(args) > 1 else named.get("axis"))


def _is_elementwise(name: str) -> bool:
    from scipy import special

    function = getattr(np, name, None) or getattr(special, name, None)
    return isinstance(function, np.ufunc) and function.signature is None and function.nout == 1


def _reduced(name: str, selection: MaskedSelection, axis: Any) -> Any:
    assert selection.parts is not None
    whole, mask = selection.parts
    known = name in _NEUTRAL or name in ("mean", "var", "std", "max", "min", "amax", "amin", "linalg.norm")
    if not known or not isinstance(axis, int | None) or not -selection.ndim <= (axis or 0) < selection.ndim:
        return None
    if axis is not None and axis % selection.ndim:
        return MaskedSelection(run(name, whole, axis=axis % selection.ndim + mask.ndim - 1), mask)
    axes, holds = None if axis is None else tuple(range(mask.ndim)), spread(mask, whole.ndim)
    if name in _NEUTRAL:
        return run(name, np.where(holds, whole, _NEUTRAL[name]), axes)
    if name == "mean":
        return np.sum(selection, axis) / (selection.size if axis is None else selection.shape[0])
    if name in ("var", "std"):
        variance = np.mean(abs(selection - np.mean(selection, axis)) ** 2, axis)
        return variance if name == "var" else np.sqrt(variance)
    if name == "linalg.norm":
        return np.sqrt(np.sum(abs(selection) ** 2, axis))
    if whole.kind != "float" or not np.any(mask):
        return None
    return run(name, np.where(holds, lift(whole), -np.inf if "max" in name else np.inf), axes)
