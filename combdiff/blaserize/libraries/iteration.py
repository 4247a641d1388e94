"""Runs loops, and keeps or recomputes the states that their adjoints read. Generated modules get a copy."""

from math import isqrt
from typing import Any


class Trajectory:
    """One run of a loop. It keeps the states of every step if they fit, and otherwise of about 2 √n steps."""

    def __init__(self, step: Any, counters: Any, settings: Any, operands: Any) -> None:
        count, self.is_backward, self.kept, self.owned, places, most_bytes = settings
        self.step = step if count > 1 else lambda *args: (step(*args),)
        self.counters, self.followed = counters, list(zip(operands[count:], places))
        state, steps = operands[:count], len(counters)
        fits = steps * sum(state[n].nbytes + 128 for n in self.kept) <= most_bytes
        self.stride = max(steps, 1) if fits else isqrt(steps) + 1
        self.checkpoints: dict[int, Any] = {}
        self.segment: tuple[int, dict[int, Any]] = -1, {}
        for first in range(0, steps, self.stride)[:: -1 if self.is_backward else 1]:
            self.checkpoints[first] = state
            state = self.advanced(first, state)
        self.final = state

    def advanced(self, first: int, state: Any) -> Any:
        """Returns the state after the segment that begins at `first`, and keeps the states within it."""
        step, kept, record = self.step, self.kept, {}
        # The step overwrites these.
        state = [x.copy() if n in self.owned else x for n, x in enumerate(state)]
        for now in range(first, min(first + self.stride, len(self.counters)))[
            :: -1 if self.is_backward else 1
        ]:
            if kept:
                record[now] = {n: state[n] for n in kept}
            state = step(self.counters[now], *state, *[run.at(now)[n] for run, n in self.followed])
        self.segment = first, record
        return state

    def at(self, now: int) -> Any:
        """Returns the kept states that step `now` received, by their positions."""
        first = now - now % self.stride
        while (segment := self.segment)[0] != first:
            self.segment = -1, {}
            self.advanced(first, self.checkpoints[first])
        return segment[1][now]

    def history(self, position: int) -> list[Any]:
        return [self.at(now)[position] for now in range(len(self.counters))]


def iterate(step: Any, counters: Any, settings: Any, *operands: Any) -> Any:
    """Returns the final states and the trajectory. `operands` are the starts, then the trajectories to follow."""
    run = Trajectory(step, counters, settings, operands)
    return (*run.final, run)
