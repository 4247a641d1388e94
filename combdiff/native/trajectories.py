"""Runs a stretch of the steps of `cd.loop` in one call of a kernel, and keeps the states that its adjoint reads."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from combdiff.blaserize.libraries.iteration import Trajectory
from combdiff.blaserize.steps import Iteration
from combdiff.native.kernel import NativeKernel


class NativeIteration:
    """Stands for an `Iteration`, and takes its counters, starts and followed trajectories, then the kernel's constants.

    The kernel takes those constants, the counter, the states, the readings, and the places of the new states.
    """

    def __init__(self, kernel: NativeKernel, step: Iteration) -> None:
        self.kernel, self.own = kernel, len(step.starts) + len(step.followed)
        self.settings = (
            len(step.starts),
            step.is_backward,
            step.kept,
            step.owned,
            step.places,
            step.most_bytes,
        )
        self.dtypes = [array.dtype for array in kernel.results]

    def __call__(self, counters: Any, *operands: Any) -> tuple[Any, ...]:
        starts = [np.asarray(x, dtype) for x, dtype in zip(operands, self.dtypes)]
        run = NativeTrajectory(
            self, counters, [*starts, *operands[len(starts) : self.own]], operands[self.own :]
        )
        return (*run.final, run)


class StateRecord(NamedTuple):
    """The kept states that the steps from `first` received, each stacked in the order of the steps."""

    first: int
    stacks: dict[int, Any]

    def __getitem__(self, now: Any) -> Any:
        return {position: stack[now - self.first] for position, stack in self.stacks.items()}


class NativeTrajectory(Trajectory):
    def __init__(
        self, iteration: NativeIteration, counters: Any, operands: Sequence[Any], constants: Sequence[Any]
    ) -> None:
        self.kernel, self.constants = iteration.kernel, constants
        super().__init__(None, counters, iteration.settings, operands)

    def advanced(self, first: int, state: Any) -> Any:
        stop, way = min(first + self.stride, len(self.counters)), -1 if self.is_backward else 1
        stacks = {n: np.empty((stop - first + 1, *state[n].shape), state[n].dtype) for n in self.kept}
        # The other states take turns in two places, except that a running total stays in one.
        places = [
            stacks[n][::way] if n in stacks else _two_places(x, n in self.owned) for n, x in enumerate(state)
        ]
        for own, start in zip(places, state):
            own[0] = start
        # A stretch lies within one segment of each trajectory that it reads.
        cuts = {
            cut for run, _ in self.followed for cut in range(first - first % run.stride, stop, run.stride)
        }
        for low, high in list(pairwise(sorted({first, stop, *(cut for cut in cuts if cut > first)})))[::way]:
            readings = [_stretch(run, n, low, high)[::way] for run, n in self.followed]
            ahead = [x[1:] if n in stacks else x[::-1] for n, x in enumerate(places)]
            moving = [self.counters[low:high][::way], *places, *readings, *ahead]
            self.kernel.repeat(high - low, self.constants, moving)
            places = [
                x[high - low :] if n in stacks else x[:: -1 if (high - low) % 2 else 1]
                for n, x in enumerate(places)
            ]
        record = StateRecord(first, {n: x[1:] if self.is_backward else x[:-1] for n, x in stacks.items()})
        self.segment = first, record  # type: ignore[assignment]
        return [own[0].copy() for own in places]

    def history(self, position: int) -> Any:
        ends = [*range(0, len(self.counters), self.stride), len(self.counters)]
        return np.concatenate([_stretch(self, position, *pair) for pair in pairwise(ends)])


def _two_places(state: Any, is_one: bool) -> Any:
    places = np.empty((2 - is_one, *state.shape), state.dtype)
    return (
        np.lib.stride_tricks.as_strided(places, (2, *state.shape), (0, *places.strides[1:]))
        if is_one
        else places
    )


def _stretch(run: Trajectory, position: int, low: int, high: int) -> Any:
    """One state of the steps from `low` to before `high`, which are in one segment."""
    run.at(low)
    record: Any = run.segment[1]
    if (
        isinstance(record, StateRecord)
        and record.first <= low
        and high - record.first <= len(record.stacks[position])
    ):
        return record.stacks[position][low - record.first : high - record.first]
    return np.array([run.at(now)[position] for now in range(low, high)])
