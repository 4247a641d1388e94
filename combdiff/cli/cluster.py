"""Computes Dask arrays, here or on a cluster, and reports progress."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from combdiff.errors import CombdiffError, optional
from combdiff.progress import Progress

_SECONDS_TO_CONNECT = 10


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Makes the cluster at this address Dask's default."""
    if address is None:
        yield
        return
    if not address.strip():
        raise CombdiffError("`--scheduler` needs an address, such as tcp://127.0.0.1:8786")
    try:
        client = optional("distributed", "dask").Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise CombdiffError(f"cannot reach a scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"combdiff: waiting for a worker to join {address}", file=sys.stderr)
        yield


def computed(arrays: Sequence[Any], task: str) -> list[Any]:
    report, client = Progress(task), None
    with suppress(KeyError, ValueError):
        client = sys.modules["distributed"].default_client()
    if client is None:

        def finished(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            report(f"{len(state['finished'])} of {len(state['dependencies'])} tasks")

        with optional("dask.callbacks", "dask").Callback(posttask=finished):
            return list(optional("dask", "dask").compute(*arrays))
    futures = client.compute(list(arrays))
    keys = [future.key for future in futures]

    # Local, so that it travels by value and the scheduler needs no combdiff.
    def count(dask_scheduler: Any) -> tuple[int, int]:
        waiting = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
        seen = set(waiting)
        for state in waiting:
            waiting += state.dependencies - seen
            seen |= state.dependencies
        return sum(state.state in ("memory", "released") for state in seen), len(seen)

    while not all(future.done() for future in futures):
        try:
            sys.modules["distributed"].wait(futures, timeout=report.interval)
        except TimeoutError:
            report("{} of {} tasks".format(*client.run_on_scheduler(count)))
    return list(client.gather(futures))
