"""Threads that help a caller with the tasks of a kernel.

The caller works too and never waits for a helper to wake, so a busy machine costs only the help.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from threading import Lock, Thread, local

_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def thread_count() -> int:
    """The number of cores that this process may use, or fewer if the usual variables say so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in _SETTINGS:
        setting = os.environ.get(name, "").partition(",")[0].strip()
        if setting.isdecimal() and int(setting):
            return min(int(setting), cores)
    return cores


class HelperPool:
    """Callers that are at work count against the cores, so that many of them get no help."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._requests: SimpleQueue[tuple[Callable[[int], None], int]] = SimpleQueue()
        self._lock = Lock()
        self._started = self._busy = 0
        self._thread = local()

    @contextmanager
    def unhelped(self) -> Iterator[None]:
        """Kernels run on this thread alone, as they should in a scheduler that keeps every core busy."""
        before, self._thread.is_alone = getattr(self._thread, "is_alone", False), True
        try:
            yield
        finally:
            self._thread.is_alone = before

    def most_threads(self) -> int:
        return 1 if getattr(self._thread, "is_alone", False) else thread_count()

    def run(self, work: Callable[[int], None], cores: int, most: int) -> None:
        """Calls `work(0)`, which returns once all tasks are done, and up to `work(most - 1)` in other threads."""
        with self._lock:
            helpers = max(min(cores - self._busy, most) - 1, 0)
            self._start(helpers)
            helpers = min(helpers, self._started)
            self._busy += 1 + helpers
        try:
            for number in range(1, 1 + helpers):
                self._requests.put((work, number))
            work(0)
        finally:
            with self._lock:
                self._busy -= 1 + helpers

    def _start(self, count: int) -> None:
        while self._started < count:
            try:
                Thread(target=_serve, args=(self._requests,), name="combdiff", daemon=True).start()
            except RuntimeError:
                # The system allows no more threads, or the interpreter is shutting down.
                return
            self._started += 1


def _serve(requests: SimpleQueue[tuple[Callable[[int], None], int]]) -> None:
    while True:
        work, number = requests.get()
        work(number)
        del work


POOL = HelperPool()
