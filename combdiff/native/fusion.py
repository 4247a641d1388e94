"""The planner's pass that replaces steps on large arrays by compiled loops."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from combdiff.blaserize.arrays import size_of
from combdiff.blaserize.dead_code import without_dead_steps
from combdiff.blaserize.hoisting import without_invariants
from combdiff.blaserize.steps import CompiledLoop, Iteration, LocalFunction, Procedure, Step
from combdiff.blaserize.target import Target
from combdiff.native import machine, selection
from combdiff.native.elements import axes_of
from combdiff.native.grouping import Grouping
from combdiff.native.iteration import as_one_kernel
from combdiff.native.nests import Nest
from combdiff.native.recipes import RecipeBook
from combdiff.native.runs import kernel_of, runs_of, settle_layouts
from combdiff.native.threads import thread_count
from combdiff.native.tilings import makers_of_vast


def fused(procedure: Procedure, target: Target, around: Sequence[Step] = ()) -> Procedure:
    """Returns a procedure with the same results, in which loops do what they do faster than NumPy.

    If it is the body of a local function, `around` has the steps outside it.
    """
    if any(isinstance(step, LocalFunction) for step in procedure.steps):
        procedure = _with_bodies_fused(procedure, target, around)
    if sum(size_of(axes_of(step)) for step in procedure.steps) < selection.LEAST_ELEMENTS:
        return procedure
    book = RecipeBook(procedure.steps, target, around)
    vast = selection.vast_bytes(procedure, book)
    recipes = selection.selected(procedure, book, vast)
    if not recipes or not machine.is_available():
        return procedure
    runs = list(runs_of(Grouping(procedure, book, recipes, vast)))
    return replace(procedure, steps=list(_compiled(runs, procedure, book)))


def _compiled(runs: list[Step | list[Nest]], procedure: Procedure, book: RecipeBook) -> Iterator[Step]:
    needed = {value.source for value in procedure.returned}
    needed |= {buffer for run in runs if isinstance(run, Step) for buffer in run.inputs}
    stored = {storage for storage, buffer in book.buffers.items() if buffer in needed}
    nests = [nest for run in runs if isinstance(run, list) for nest in run]
    earlier, results = list(nests), {}
    for place, run in reversed(list(enumerate(runs))):
        if isinstance(run, list):
            del earlier[-len(run) :]
            made = [book.buffers[storage] for nest in run for storage in nest.written]
            results[place] = tuple([x for x in made if x in needed] or [x for x in made if x in book.alarms])
            run[:0] = makers_of_vast(earlier, run, stored)
            read = {node.detail for nest in run for node in nest.loads}
            needed |= {book.buffers[x] for x in read.difference(*(nest.written for nest in run))}
    settle_layouts(nests, chain(*results.values()), book)
    for place, run in enumerate(runs):
        if isinstance(run, Step):
            yield run
        elif results[place]:
            kernel, operands = kernel_of(run, results[place], book)
            scratch = kernel.workspace_bytes(thread_count())
            yield CompiledLoop(
                kernel, operands, results=results[place], flops=kernel.flops, scratch_bytes=scratch
            )


def _with_bodies_fused(procedure: Procedure, target: Target, around: Sequence[Step]) -> Procedure:
    steps = without_invariants(procedure.steps)
    around = [*around, *steps]
    functions: dict[object, LocalFunction] = {x.result: x for x in steps if isinstance(x, LocalFunction)}
    for place, step in enumerate(steps):
        if isinstance(step, Iteration):
            steps[place] = as_one_kernel(step, functions[step.function.source].body, target, around) or step
    procedure = without_dead_steps(replace(procedure, steps=steps))
    for step in procedure.steps:
        if isinstance(step, LocalFunction):
            step.body = fused(step.body, target, around)
    return procedure
