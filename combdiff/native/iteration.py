"""Compiles the whole of a `cd.loop`, so that no Python runs between its steps."""

from collections.abc import Sequence
from dataclasses import replace

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Buffer, Value, size_of
from combdiff.blaserize.target import Target
from combdiff.native import machine, selection
from combdiff.native.elements import axes_of
from combdiff.native.grouping import Grouping, LoopGroup, counters_for, statements_of
from combdiff.native.nests import TOTALS, Nest
from combdiff.native.recipes import RecipeBook
from combdiff.native.runs import kernel_of, runs_of, settle_layouts
from combdiff.native.scatters import contribution
from combdiff.native.threads import thread_count
from combdiff.native.trajectories import NativeIteration


def as_one_kernel(
    loop: s.Iteration, body: s.Procedure, target: Target, around: Sequence[s.Step]
) -> s.CompiledLoop | None:
    """Returns a step that stands for the loop, or None if it is short or its body needs NumPy or BLAS."""
    work = loop.counters.size * sum(size_of(axes_of(step)) + selection.CALL_ELEMENTS for step in body.steps)
    if not work or work < selection.LEAST_ELEMENTS or not machine.is_available():
        return None
    steps, ends, stored, scatters = list(body.steps), [], [], []
    for state, value in zip(body.parameters[1:], body.returned):
        if own := _added_in_place(body, state, value):
            steps = [step for step in steps if step.result is not own[0].result]
            scatters += own
            stored += [operand for step in own for operand in step.reads]
            ends.append(own[0].result)
        else:
            ends.append(replace(target.buffer(value.axes, state.dtype), varies=True))
            steps.append(s.Allocate(value, results=(ends[-1],), axes=value.axes))
            stored.append(Value(ends[-1]))
    book = RecipeBook(steps, target, around)
    if any(map(selection.needs_blas, book.recipes.values())):
        return None
    procedure = s.Procedure(body.parameters, steps, tuple(x for x in stored if not book.is_index(x.source)))
    runs = list(runs_of(Grouping(procedure, book, book.recipes, selection.vast_bytes(body, book))))
    if any(isinstance(run, s.Step) for run in runs):
        return None
    nests = [nest for run in runs if isinstance(run, list) for nest in run]
    for position in loop.owned:
        book.storage(ends[position]).is_in_place = True
    settle_layouts(nests, ends, book)
    kernel, constants = kernel_of(nests, ends, book, body.parameters, [_nest(x, book) for x in scatters])
    return s.CompiledLoop(
        NativeIteration(kernel, loop),
        (loop.counters, *loop.starts, *loop.followed, *constants),
        results=loop.results,
        flops=kernel.flops * loop.counters.size,
        scratch_bytes=kernel.workspace_bytes(thread_count()) + 2 * sum(end.nbytes for end in ends),
        # Its trajectory may run the kernel again.
        may_alias=True,
    )


def _added_in_place(body: s.Procedure, state: Buffer, new: Value) -> list[s.Scatter]:
    """The scatters that add a few elements to a running total, if they are all that a step does with it."""
    own = [step for step in body.steps if new.source in step.results]
    start = own[0].start if own and isinstance(own[0], s.Allocate) else None
    if state not in body.owned or start is None or start.source is not state:
        return []
    is_whole = new.is_buffer and start.along(own[0].axes).is_buffer
    is_private = sum(value.source in (state, new.source) for value in body.reads) == 2
    is_sparse = 0 < sum(size_of(step.axes) for step in own[1:]) <= state.size // 4
    return [x for x in own if isinstance(x, s.Scatter)] if is_whole and is_private and is_sparse else []


def _nest(scatter: s.Scatter, book: RecipeBook) -> Nest:
    box = contribution(book, scatter)
    counters = counters_for(box.extents)
    return LoopGroup(
        counters, True, statements=statements_of(scatter.result, box, counters, TOTALS["add"], book)
    ).nest(book)
