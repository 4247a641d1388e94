"""Adds up the terms of a polynomial as they come, so that few are alive at once."""

from typing import Any, NamedTuple

from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.plan import Step
from combdiff.blaserize.regions import Region
from combdiff.blaserize.values import Axis, Value, shape_code, size_of
from combdiff.ir.indices import IndexExpr

_MOST_PARTIAL_SUMS = 3


class Term(NamedTuple):
    """A value that is to be added to a result at `places`, one for each of the result's axes."""

    value: Value
    places: tuple[IndexExpr, ...]
    region: Region


class Total:
    """Terms that cover every element are summed. From the first that does not, all are added into one array."""

    def __init__(self, emitter: Emitter, axes: tuple[Axis, ...]) -> None:
        self.emitter, self.axes = emitter, axes
        self._sums: dict[tuple[Any, ...], Value] = {}
        self._start: Value | None = None
        self._array: Value | None = None
        self._steps: list[Step] = []
        self._is_complex = False

    def add(self, term: Term) -> None:
        emitter, value = self.emitter, term.value
        if value.code == "0":
            return
        self._is_complex |= value.is_complex
        is_dense = all(
            p is a.label and term.region.axes[a.label] == a for p, a in zip(term.places, self.axes)
        )
        if is_dense and self._array is None:
            key = (abs(value.scale), value.conj, emitter.is_fixed(value))
            if key not in self._sums and len(self._sums) >= (
                1 if emitter.target.memory_limit else _MOST_PARTIAL_SUMS
            ):
                self._sums = {(): emitter.total(list(self._sums.values()))}
            self._sums[key] = emitter.total([self._sums[key], value]) if key in self._sums else value
            return
        array, sign = self._array or self._allocate(), -1 if value.scale < 0 else 1
        update = term.region.add_into(array, term.places, emitter.settled(value.scaled(sign)).scaled(sign))
        self._append(Step(array.code, update, "scatter", flops=value.size, updates=True))

    def _allocate(self) -> Value:
        emitter = self.emitter
        if self._sums:
            self._start = emitter.settled(
                emitter.broadcast(emitter.total(list(self._sums.values())), self.axes)
            )
        self._array = Value(emitter.name(), self.axes)
        self._append(Step(self._array.code, "", "allocate", tuple(axis.size for axis in self.axes)))
        return self._array

    def _append(self, step: Step) -> None:
        self._steps.append(step)
        self.emitter.steps.append(step)

    def value(self) -> Value:
        emitter, axes, start = self.emitter, self.axes, self._start
        if self._array is None:
            return emitter.total(list(self._sums.values())) if self._sums else Value("0")
        # Only now is the array's dtype known.
        allocation, dtype = self._steps[0], emitter.dtype(self._is_complex)
        allocation.nbytes = size_of(axes) * emitter.itemsize(self._is_complex)
        allocation.code = f"np.zeros({shape_code(axes)}, dtype={dtype})"
        if start is not None:
            allocation.code = f"owned({emitter.transposed(start, axes)}, {dtype})"
            if emitter.is_numpy and start.axes == axes and start.is_complex == self._is_complex:
                allocation.in_place = {start.code: start.code}
        emitter.classify(*self._steps)
        return Value(self._array.code, axes, self._is_complex)
