"""Moves a total into a nest over a slightly larger box, as a stencil's value goes into the pass of its gradient."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_

from combdiff.native.instructions import Instruction, in_range, load
from combdiff.native.nests import Nest

# How much longer a loop may get.
_MARGIN = 8


def with_totals_joined(nests: Sequence[Nest]) -> list[Nest]:
    """Nests that do the same work, each still after those that it reads."""
    left = list(nests)
    for nest in nests:
        if nest not in left or any(
            s.total is None or any(x.counters for x in s.subscripts) for s in nest.statements
        ):
            continue
        others, read = [other for other in left if other is not nest], {node.detail for node in nest.loads}
        start = max((n + 1 for n, other in enumerate(others) if read & other.written.keys()), default=0)
        for place, host in list(enumerate(others))[start:]:
            if any(node.detail in nest.written for node in host.loads):
                break
            if (joined := _joined(nest, host)) is not None:
                left = [*others[:place], joined, *others[place + 1 :]]
                break
    return left


def _joined(nest: Nest, host: Nest) -> Nest | None:
    pairs = list(zip(nest.counters, host.counters))
    if not pairs or not (nest.is_plain and host.is_plain) or len(nest.counters) != len(host.counters):
        return None
    if not all(0 <= new.extent - old.extent <= min(_MARGIN, old.extent // 4) for old, new in pairs):
        return None
    inside = reduce(and_, [in_range(new, old.extent) for old, new in pairs])
    moved = nest.rewritten(dict(pairs), _clamped)
    if any(s.guard.counters for s in host.statements) or 2 * len({*moved.loads} & {*host.loads}) < len(
        moved.loads
    ):
        return None
    return Nest(
        host.counters, host.statements + tuple(replace(s, guard=s.guard & inside) for s in moved.statements)
    )


def _clamped(node: Instruction) -> Instruction:
    return load(node.detail, node.args[1:]) if node.op == "load" else node
