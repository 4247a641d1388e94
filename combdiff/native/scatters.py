"""The recipes of arrays that are scattered into."""

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from math import prod

from combdiff.blaserize import steps as s
from combdiff.native import instructions as i
from combdiff.native.elements import (
    ElementReader,
    Place,
    Recipe,
    TermBox,
    numbers_of,
)
from combdiff.native.instructions import FALSE, TRUE, Instruction
from combdiff.native.nests import TOTALS, long_extents
from combdiff.native.symbolic import Symbolic, where


def enter_scatters(book: ElementReader, allocation: s.Allocate, scatters: Sequence[s.Scatter]) -> None:
    """What is added to a slice is fetched by each element, and only the rest is scattered."""
    buffer, steps = allocation.result, [allocation, *scatters]
    slices = {step: inverse for step in scatters if (inverse := _inverse(book, step)) is not None}
    spans = [prod(long_extents(axis.size for axis in step.axes)) for step in (allocation, *slices)]
    if (len(slices) - 8) * spans[0] > 4 * sum(spans[1:]):
        return
    boxes: dict[tuple[int, ...], list[s.Scatter]] = defaultdict(list)
    for step in (step for step in scatters if step not in slices):
        boxes[tuple(sorted(long_extents(axis.size for axis in step.axes)))].append(step)
    is_one_total = len(boxes) == 1 and not slices and allocation.start is None
    parts = [buffer if is_one_total else book.target.buffer(allocation.axes, buffer.dtype) for _ in boxes]
    for part, own in zip(parts, boxes.values()):
        part.varies = buffer.varies
        book.recipes[part] = Recipe(steps, None, TOTALS["add"], [contribution(book, x) for x in own])

    def element(place: Place) -> Symbolic:
        terms = [book.read(start, dict(zip(allocation.axes, place))) for start in allocation.reads]
        terms += [term for pair in slices.items() if (term := _fetched(book, *pair, place)) is not None]
        terms += [book.loaded(part, place) for part in parts]
        return reduce(operator.add, terms) if terms else Symbolic.of(0, book.kind)

    if not is_one_total:
        book.recipes[buffer] = Recipe(steps, element)


def contribution(book: ElementReader, step: s.Scatter) -> TermBox:
    return TermBox(tuple(axis.size for axis in step.axes), partial(_scattered, book, step))


def _scattered(book: ElementReader, step: s.Scatter, place: Place) -> tuple[Place, Symbolic]:
    point = dict(zip(step.axes, place))
    point |= {axis: book.read(value, point).index for axis, value in step.positions.items()}
    return book.subscripts_of(step.into, point), book.read(step.operand, point).astype(numbers_of(step))


def _inverse(book: ElementReader, step: s.Scatter) -> tuple[Place, Place] | None:
    """The counters of a scatter and its subscripts, if each counter can be had back from a subscript."""
    counters = tuple(i.counter(n, axis.size) for n, axis in enumerate(step.axes))
    subscripts = _scattered(book, step, counters)[0]
    solved = {index for subscript in subscripts if (index := _solvable_for(subscript)) is not None}
    return (counters, subscripts) if solved == set(counters) else None


def _fetched(
    book: ElementReader, step: s.Scatter, inverse: tuple[Place, Place], place: Place
) -> Symbolic | None:
    """What a scatter adds to one element, or None if that is sure to be nothing."""
    values: dict[Instruction, Instruction] = {}
    inside, tested = TRUE, []
    for axis, (position, subscript) in enumerate(zip(place, inverse[1])):
        index = _solvable_for(subscript)
        if index is None or index in values:
            tested.append(axis)
            continue
        parts, offset = i.linear_parts(subscript.args[0] if subscript.op == "wrap" else subscript)
        value = i.shifted(position, -offset * parts[index], parts[index])
        values[index] = i.wrapped(value, subscript.detail) if subscript.op == "wrap" else value
        inside &= i.in_range(values[index], index.extent)
    subscripts, term = _scattered(book, step, tuple(values[index] for index in inverse[0]))
    for axis in tested:
        inside &= i.vanishes(i.linear([(subscripts[axis], 1), (place[axis], -1)]))
    return None if inside is FALSE else where(inside, term, Symbolic.of(0, book.kind))


def _solvable_for(subscript: Instruction) -> Instruction | None:
    """The counter whose value can be had back from that of a subscript, if there is one."""
    is_wrapped = subscript.op == "wrap" and all(x.extent <= subscript.detail for x in subscript.counters)
    parts = i.linear_parts(subscript.args[0] if is_wrapped else subscript)[0]
    return next((x for x in parts if len(parts) == 1 and x.op == "counter" and abs(parts[x]) == 1), None)
