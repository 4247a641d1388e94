"""Moves each scalar total into the nest that computes most of its terms anyway.

That may be one over a slightly larger box, as when a stencil's value goes into the pass of its gradient.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import and_

from combdiff.native.instructions import Storage, in_bounds, in_range
from combdiff.native.nests import Nest, cost_of

# How much longer a loop may get.
_MARGIN = 8
# A load that another nest makes too costs about this much, since it comes from memory.
_LOAD_COST = 4


def with_totals_joined(nests: Sequence[Nest]) -> list[Nest]:
    """Nests that do the same work, each still after those that it reads."""
    left = list(nests)
    for storage in [s for nest in nests if nest.is_plain and nest.counters for s in _scalar_totals(nest)]:
        source = next(n for n, nest in enumerate(left) if storage in nest.written)
        total, rest = (
            replace(
                left[source],
                statements=tuple(s for s in left[source].statements if (s.storage is storage) == own),
            )
            for own in (True, False)
        )
        read = {node.detail for node in total.loads}
        start = max((n + 1 for n, nest in enumerate(left) if read & nest.written.keys()), default=0)
        least, best = _added_cost(total, rest), None
        for place, host in list(enumerate(left))[start:]:
            if any(node.detail is storage for node in host.loads):
                break
            moved = None if place == source else _moved(total, host)
            if moved is not None and (cost := _added_cost(moved, host)) < least:
                least, best = cost, (place, replace(host, statements=host.statements + moved.statements))
        if best is not None:
            left[source], left[best[0]] = rest, best[1]
            left = [nest for nest in left if nest.statements]
    return left


def _scalar_totals(nest: Nest) -> Iterable[Storage]:
    spread = {s.storage for s in nest.statements if any(x.counters for x in s.subscripts)}
    return (storage for storage, total in nest.written.items() if total is not None and storage not in spread)


def _added_cost(nest: Nest, host: Nest) -> float:
    known = {*host.instructions}
    new = (node for node in nest.instructions if node not in known and node.counters)
    return sum(_LOAD_COST if node.op == "load" else cost_of(node) for node in new)


def _moved(nest: Nest, host: Nest) -> Nest | None:
    """A total's statements for the counters of another nest, or None if those do not cover its own."""
    pairs = list(zip(nest.counters, host.counters))
    if len(nest.counters) != len(host.counters) or not host.is_plain:
        return None
    if not all(0 <= new.extent - old.extent <= min(_MARGIN, old.extent // 4) for old, new in pairs):
        return None
    if any(s.guard.counters for s in host.statements):
        return None
    inside = reduce(and_, [in_range(new, old.extent) for old, new in pairs])
    moved = nest.rewritten(dict(pairs), in_bounds)
    return replace(moved, statements=tuple(replace(s, guard=s.guard & inside) for s in moved.statements))
