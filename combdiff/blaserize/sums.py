"""Adds up the terms of a polynomial as they come, so that few are alive at once."""

from typing import Any, NamedTuple

from combdiff.blaserize.arrays import ZERO, Axis, Dtype, Value, size_of, value_of_buffer
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.regions import Region
from combdiff.blaserize.steps import Allocate
from combdiff.ir.indices import IndexExpr

_MOST_PARTIAL_SUMS = 3


class Summand(NamedTuple):
    """A value that is to be added to a result at `places`, one for each of the result's axes."""

    value: Value
    places: tuple[IndexExpr, ...]
    region: Region


class RunningTotal:
    """Sums the terms that cover every element. From the first that does not, all are added into one array."""

    def __init__(self, emitter: Emitter, axes: tuple[Axis, ...]) -> None:
        self.emitter, self.axes = emitter, axes
        self._sums: dict[tuple[Any, ...], Value] = {}
        self._allocation: Allocate | None = None

    def add(self, term: Summand) -> None:
        emitter, value = self.emitter, term.value
        if value.is_zero:
            return
        is_dense = all(
            p is a.label and term.region.axes[a.label] == a for p, a in zip(term.places, self.axes)
        )
        if is_dense and self._allocation is None:
            key = (abs(value.scale), value.conj, value.varies)
            if key not in self._sums and len(self._sums) >= (
                1 if emitter.target.memory_limit else _MOST_PARTIAL_SUMS
            ):
                self._sums = {(): emitter.total(list(self._sums.values()))}
            self._sums[key] = emitter.total([self._sums[key], value]) if key in self._sums else value
            return
        array, sign = (self._allocation or self._allocate()).result, -1 if value.scale < 0 else 1
        if value.is_complex:
            array.dtype = Dtype.COMPLEX
            array.nbytes = size_of(self.axes) * emitter.target.itemsize(array.dtype)
        signed = emitter.settled(value.scaled(sign)).scaled(sign)
        step = term.region.scatter(value_of_buffer(array, self.axes), term.places, signed)
        step.results = (array,)
        emitter.append(step)

    def _allocate(self) -> Allocate:
        emitter, start = self.emitter, None
        if self._sums:
            start = emitter.settled(emitter.total(list(self._sums.values()))).along(self.axes)
        array = emitter.target.buffer(self.axes, start.dtype if start else Dtype.REAL)
        self._allocation = Allocate(start, results=(array,), axes=self.axes)
        emitter.append(self._allocation)
        return self._allocation

    def value(self) -> Value:
        if self._allocation is not None:
            return value_of_buffer(self._allocation.result, self.axes)
        return self.emitter.total(list(self._sums.values())) if self._sums else ZERO
