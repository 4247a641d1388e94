"""`a += b` and its kin."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Traced, rule
from combdiff.frontend.tracing.constants import Captured, lift
from combdiff.frontend.tracing.state import current
from combdiff.ir import terms as t


@rule("update")
def _update(target: Any, result: Traced, references: int) -> Traced:
    """`target += ...` is right only where no other array would see the change."""
    if isinstance(target, Traced) and not target.ndim:
        return result
    if isinstance(target, Traced):
        is_own = target.owner is None
    else:
        is_new = target.is_new if isinstance(target, Captured) else target.base is None
        is_own = is_new and references <= _sole_references()
    if not is_own:
        raise CombdiffError(
            "writing in place to an argument, a view or a shared array cannot be traced; "
            "write `a = a + b` for `a += b`"
        )
    old = lift(target)
    if old.ndim != result.ndim or [d.fixed_size == 1 for d in old.domains] != [
        d.fixed_size == 1 for d in result.domains
    ]:
        raise CombdiffError(f"{result.describe()} cannot be stored in place in {old.describe()}")
    if not isinstance(target, Traced):
        current().overwritten.append(target)
        return result
    target.axes, target.body, target.kind = result.axes, result.body, result.kind
    target.version += 1
    return target


@cache
def _sole_references() -> int:
    """The reference count that `_update` is told for an array with one name."""
    counts: list[int] = []

    class Probe(Traced):
        def _updated(self, references: int, name: str, args: Sequence[Any]) -> Any:
            counts.append(references)

    array = np.zeros(1)
    array += Probe((), t.ONE)
    return counts[0]
