"""Branches on traced values.

Both arms are traced, and what they leave in variables and containers is merged with `where`. If that is not
possible the trace starts again, follows the arm that the call takes, and serves only the calls that agree.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from combdiff.frontend.tracing.arrays import Traced, run
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.elementwise import truth
from combdiff.frontend.tracing.selections import MaskedSelection
from combdiff.frontend.tracing.trace import Arm, CannotMerge
from combdiff.ir import terms as t


@dataclass(frozen=True)
class Undefined:
    """The content of a variable that no arm has set, or that the arms of the branch `site` left unlike."""

    site: str | None = None


_UNSET = Undefined()


class Decided(NamedTuple):
    """A branch of which one arm is traced."""

    takes_first: bool
    takes_second: bool
    takes_both: bool = False


class Fork:
    """A branch of which both arms are traced. Its methods take `locals()`, and return the named variables."""

    takes_first = takes_second = takes_both = True

    def __init__(self, test: Traced, site: str) -> None:
        if not isinstance(test.body, t.Apply) and not test.body.free_indices:
            # `where` would write out all the cases of a compound test, and those of later tests multiply them.
            test = Traced.of(t.Named("holds", test.tensor), "bool")
        self._test, self._site, self._trace = test, site, test.trace
        self._trace.branches += 1
        self._serial = self._trace.branches

    def begin(self, variables: Mapping[str, Any], *names: str) -> list[Any]:
        self._before = [variables.get(name, _UNSET) for name in names]
        self._open(self._test)
        return self._before

    def switch(self, variables: Mapping[str, Any], *names: str) -> list[Any]:
        self._first = [variables.get(name, _UNSET) for name in names]
        self._stored = {store.key: (store, store.read()) for store, _ in self._arm.side_effects}
        for store, before in self._close().side_effects:
            store.write(before)
        self._open(~self._test)
        return self._before

    def merge(self, variables: Mapping[str, Any], *names: str) -> list[Any]:
        untouched = {store.key: (store, before) for store, before in self._close().side_effects}
        for store, first in (untouched | self._stored).values():
            store.write(self._merged_content(first, store.read()))
        return [
            self.merged(first, variables.get(name, _UNSET), name) for name, first in zip(names, self._first)
        ]

    def _open(self, holds: Traced) -> None:
        self._arm = Arm(self._site, self._serial, holds)
        self._trace.arms.append(self._arm)

    def _close(self) -> Arm:
        if self._trace.arms[-1] is not self._arm:
            # An exception has left an inner arm.
            self._trace.needs_one_arm()
        return self._trace.arms.pop()

    def _merged_content(self, first: Any, second: Any) -> Any:
        if isinstance(first, dict) and first.keys() == second.keys():
            keys, values = list(first), [self.merged(first[key], second[key]) for key in first]
        elif isinstance(first, list) and len(first) == len(second):
            keys, values = None, list(map(self.merged, first, second))
        else:
            keys, values = None, [_UNSET]
        if any(isinstance(value, Undefined) for value in values):
            self._trace.stop(CannotMerge(self._site))
        return values if keys is None else dict(zip(keys, values))

    def merged(self, first: Any, second: Any, name: str = "") -> Any:
        """The value that is `first` where the test holds, and `second` elsewhere."""
        if first is second or first is _UNSET or second is _UNSET:
            return second if first is _UNSET else first
        if type(first) is type(second) is tuple and len(first) == len(second):
            parts = tuple(map(self.merged, first, second))
            return next((part for part in parts if isinstance(part, Undefined)), parts)
        if type(first) is type(second) and isinstance(first, str | Number) and first == second:
            return first
        if not all(map(_is_array, (first, second))):
            return Undefined(self._site)
        arrays = [lift(first), lift(second)]
        if arrays[0].domains != arrays[1].domains:
            return Undefined(self._site)
        steps = _increments(*arrays)
        result = run("where", self._test, *(steps or arrays)[-2:])
        if steps:
            result = steps[0] + result
        elif name.isidentifier() and result.kind != "bool" and not result.tensor.free_indices:
            kept = Traced.of(t.Named(name, result.tensor), result.kind)
            kept.stored, result = result.stored, kept
        for array in (result, *arrays) if result.ndim else ():
            while array.origin is not None:
                array = array.origin.parent
            # A write to one of them would reach the others in some calls only.
            array.merged_at = self._site
        return result


def _increments(first: Traced, second: Traced) -> list[Traced] | None:
    """For two scalars that one sum has grown into: that sum, and what each has added to it."""
    if first.ndim or {first.kind, second.kind} != {"float"}:
        return None
    splits = [
        [
            (x.at(()), t.ZERO),
            *([x.body.terms] if isinstance(x.body, t.Add) and len(x.body.terms) == 2 else []),
        ]
        for x in (first, second)
    ]
    for (start, step), (other_start, other_step) in product(*splits):
        if start is other_start:
            parts = [Traced((), term) for term in (start, step, other_step)]
            parts[0].stored = first.stored
            return parts
    return None


def _is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return type(value) is not np.matrix and value.dtype.kind in "biufc"
    return isinstance(value, int | float | complex | Traced) and not isinstance(value, MaskedSelection)


def _can_fork(test: Any) -> bool:
    if not isinstance(test, Traced) or isinstance(test, MaskedSelection):
        return False
    if any(domain.fixed_size != 1 for domain in test.domains):
        return False
    counts = {x for x in test.trace.integers if not x.rank}
    return bool(test.body.free_variables - counts or test.body.free_indices.difference(test.axes))


def branch(test: Any, site: str) -> Decided | Fork:
    """Decides which arms of `if test:` are traced."""
    if _can_fork(test) and site not in test.trace.unmerged:
        if any(arm.site == site for arm in test.trace.arms):
            # A recursion might never end.
            test.trace.stop(CannotMerge(site))
        return Fork(truth(test)[(0,) * test.ndim], site)
    holds = bool(test)
    return Decided(holds, not holds)


def choose(test: Any, site: str, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """`first() if test else second()`."""
    fork = branch(test, site)
    if isinstance(fork, Decided):
        return first() if fork.takes_first else second()
    fork.begin({}, "")
    fork.switch({"": first()}, "")
    (value,) = fork.merge({"": second()}, "")
    if isinstance(value, Undefined):
        test.trace.stop(CannotMerge(site))
    return value


def summands(total: Any, test: Any, site: str, term: Callable[[], Any]) -> list[Any]:
    """`[term()] if test else []`. For a function that adds them up, a zero may stand for a term that is left out."""
    if total in (sum, np.sum, math.fsum) and _can_fork(test) and site not in test.trace.unmerged:
        return [choose(test, site, term, lambda: 0)]
    return [term()] if test else []


def both(test: Any, site: str, rest: Callable[[], Any]) -> Any:
    """`test and rest()`."""
    return choose(test, site, rest, lambda: False if _is_truth_value(test) else test)


def either(test: Any, site: str, rest: Callable[[], Any]) -> Any:
    """`test or rest()`."""
    return choose(test, site, lambda: True if _is_truth_value(test) else test, rest)


def _is_truth_value(test: Any) -> bool:
    return isinstance(test, Traced) and test.kind == "bool" and not test.ndim


def negation(test: Any) -> Any:
    """`not test`."""
    return ~truth(test)[(0,) * test.ndim] if _can_fork(test) else not test
