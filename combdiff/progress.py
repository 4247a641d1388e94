"""Progress reports on standard error, for runs that turn out to be long."""

import sys
from collections.abc import Collection, Iterator
from time import monotonic
from typing import TypeVar

T = TypeVar("T")


class Progress:
    """Call it with the state of the work. It stays silent at first, and then reports at intervals."""

    def __init__(self, task: str, interval: float = 2.0) -> None:
        self.task, self.interval = task, interval
        self._due = monotonic() + interval

    def __call__(self, state: str) -> None:
        if monotonic() >= self._due:
            print(f"{self.task}: {state}", file=sys.stderr, flush=True)
            self._due = monotonic() + self.interval

    def over(self, items: Collection[T], unit: str) -> Iterator[T]:
        """Yields the items, and reports how many are done."""
        for done, item in enumerate(items, 1):
            yield item
            self(f"{done} of {len(items)} {unit}")
