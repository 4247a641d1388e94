"""Cuts a contraction into slices along its indices, until no array that it makes is over a budget."""

from collections.abc import Callable, Iterable, Iterator

from combdiff.blaserize.arrays import Axis, Buffer, Number, size_of
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.sums import Summand
from combdiff.ir.indices import condition
from combdiff.ir.polynomial import Monomial

_MOST_SLICES = 1024


class TooManySlices(Exception):
    """The search has used up its attempts, since slices within slices multiply."""


class Slicer:
    """Keeps each array within `budget` bytes, in a program of so many `products`."""

    def __init__(self, emitter: Emitter, budget: int, products: int) -> None:
        self.emitter, self.budget = emitter, budget
        self.kept_whole: set[Buffer | Number] = set()
        self._attempts_left = 10 * _MOST_SLICES + 2 * products

    def fits(self, axes: Iterable[Axis]) -> bool:
        return size_of(axes) * self.emitter.target.real_bytes <= self.budget

    def summands(
        self, monomial: Monomial, lower: Callable[[Monomial], Summand], most: int | None = None
    ) -> Iterator[Summand]:
        """Yields the slices of a monomial. The steps of a trial that was too large are left dead."""
        (term, largest), most = self._attempt(monomial, lower), _MOST_SLICES if most is None else most
        if largest <= self.budget or most < 2:
            yield term
            return
        count = min(-(-largest // self.budget), most)
        cuts = [self._cut(monomial, axis, count) for axis in term.region.axes.values() if axis.size > 1]
        trials = [self._attempt(pieces[0], lower)[1] for pieces in cuts]
        if not trials or min(trials) >= largest:
            yield term
            return
        pieces = cuts[trials.index(min(trials))]
        for piece in pieces:
            yield from self.summands(piece, lower, most // len(pieces))

    def _attempt(self, monomial: Monomial, lower: Callable[[Monomial], Summand]) -> tuple[Summand, int]:
        """Plans a monomial, and measures the largest step between it and the tensors that are kept whole."""
        self._attempts_left -= 1
        if self._attempts_left < 0:
            raise TooManySlices
        term = lower(monomial)
        largest, waiting, seen = 0, [term.value.source], set()
        for source in waiting:
            if source not in seen and source not in self.kept_whole:
                seen.add(source)
                for step in self.emitter.writers(source):
                    if not step.is_setup:
                        largest = max(largest, step.result.nbytes + step.scratch_bytes)
                        waiting += step.inputs
        return term, largest

    def _cut(self, monomial: Monomial, axis: Axis, count: int) -> list[Monomial]:
        width, first, index = max(axis.size // count, 1), self.emitter.target.number(axis.first), axis.label
        starts = range(first, first + axis.size, width)
        ranges = [(start, min(start + width, first + axis.size) - 1) for start in starts]
        bounds = [(condition(index - low, ">="), condition(-index + high, ">=")) for low, high in ranges]
        return [monomial._replace(conditions=monomial.conditions + pair) for pair in bounds]
