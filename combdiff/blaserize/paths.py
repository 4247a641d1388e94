"""The order in which to contract a product, from opt_einsum."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple, TypeVar

from opt_einsum import paths

L = TypeVar("L", bound=Hashable)


class Path(NamedTuple):
    """Each pair is of places in a list of operands that loses those two and gains their product at its end."""

    pairs: tuple[tuple[int, int], ...]
    cost: int
    written: int


def best_path(operands: Sequence[Collection[L]], kept: Collection[L], sizes: Mapping[L, int]) -> Path:
    """Operands must list their labels in a reproducible order."""
    numbers = {label: n for n, label in enumerate(dict.fromkeys(x for labels in operands for x in labels))}
    inputs = tuple(frozenset(numbers[label] for label in labels) for labels in operands)
    output = frozenset(numbers[label] for label in kept if label in numbers)
    return _search(inputs, output, tuple(max(sizes[label], 1) for label in numbers))


@lru_cache(maxsize=4096)
def _search(inputs: tuple[frozenset[int], ...], output: frozenset[int], sizes: tuple[int, ...]) -> Path:
    # An index that only one operand has is summed first.
    live = [labels & output.union(*inputs[:n], *inputs[n + 1 :]) for n, labels in enumerate(inputs)]
    steps: Any = [(0, 1)] * (len(live) - 1)
    if len(live) > 2:
        method = paths.optimal if len(live) <= 5 else paths.branch_2 if len(live) <= 8 else paths.greedy
        # These searches remember a pair by its labels, which misleads them where three operands share an
        # index. A label of size one for each operand tells all pairs apart.
        tags = range(len(sizes), len(sizes) + len(live))
        is_tagged = method is not paths.greedy
        steps = method(
            [labels | {tag} for labels, tag in zip(live, tags)] if is_tagged else live,
            output.union(tags) if is_tagged else output,
            dict(enumerate([*sizes, *[1] * len(live)])),
        )
    pairs, cost, written = [], 0, 0
    for step in steps:
        places = sorted(step)
        while len(places) > 1:
            first, second = places[:2]
            joined = live[first] | live[second]
            live = [labels for n, labels in enumerate(live) if n not in (first, second)]
            live.append(joined & output.union(*live))
            cost += prod(sizes[label] for label in joined)
            written += prod(sizes[label] for label in live[-1])
            pairs.append((first, second))
            places = [place - 2 for place in places[2:]] + [len(live) - 1]
    return Path(tuple(pairs), cost, written)
