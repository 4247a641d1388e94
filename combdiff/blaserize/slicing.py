"""Cuts a contraction into slices along its indices, until no array that it makes is over a budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from combdiff.blaserize.plan import names_in
from combdiff.blaserize.products import lower_monomial
from combdiff.blaserize.sharing import Sharing
from combdiff.blaserize.sums import Term
from combdiff.blaserize.values import Axis
from combdiff.ir.indices import condition
from combdiff.ir.polynomial import Monomial

if TYPE_CHECKING:
    from combdiff.blaserize.lowering import Lowering


class TooManySlices(Exception):
    """Slices within slices multiply, so the search has a budget."""


def sliced_terms(lowering: Lowering, monomial: Monomial, axes: Sequence[Axis], most: int) -> Iterator[Term]:
    """The steps of a trial that is too large are never used, and so drop out of the plan."""
    term = _by_itself(lowering, monomial, axes)
    largest = _largest_step(lowering, term)
    if largest <= lowering.budget or most < 2:
        yield term
        return
    count = min(-(-largest // lowering.budget), most)
    cuts = [_cut(lowering, monomial, axis, count) for axis in term.region.axes.values() if axis.size > 1]
    trials = [_largest_step(lowering, _by_itself(lowering, pieces[0], axes)) for pieces in cuts]
    if not trials or min(trials) >= largest:
        yield term
        return
    pieces = cuts[trials.index(min(trials))]
    for piece in pieces:
        yield from sliced_terms(lowering, piece, axes, most // len(pieces))


def _by_itself(lowering: Lowering, monomial: Monomial, axes: Sequence[Axis]) -> Term:
    """To share a slice with a later term would be to keep every slice."""
    lowering.attempts_left -= 1
    if lowering.attempts_left < 0:
        raise TooManySlices
    outer, lowering.parts, lowering.sharing = (lowering.parts, lowering.sharing), {}, Sharing()
    with lowering.emitter.unshared():
        term = lower_monomial(lowering, monomial, axes)
    lowering.parts, lowering.sharing = outer
    return term


def _cut(lowering: Lowering, monomial: Monomial, axis: Axis, count: int) -> list[Monomial]:
    width, first, index = max(axis.size // count, 1), lowering.emitter.number(axis.first), axis.label
    starts = range(first, first + axis.size, width)
    ranges = [(start, min(start + width, first + axis.size) - 1) for start in starts]
    bounds = [(condition(index - low, ">="), condition(-index + high, ">=")) for low, high in ranges]
    return [monomial._replace(conditions=monomial.conditions + pair) for pair in bounds]


def _largest_step(lowering: Lowering, term: Term) -> int:
    """In bytes, among those that lead to a term from the tensors that are kept whole."""
    largest, waiting, seen = 0, names_in(term.value.code), set(lowering.kept_whole)
    for name in waiting:
        if name not in seen:
            seen.add(name)
            for step in lowering.emitter.steps_of(name):
                if not step.is_setup:
                    largest = max(largest, step.nbytes + step.scratch_bytes)
                    waiting += step.inputs
    return largest
