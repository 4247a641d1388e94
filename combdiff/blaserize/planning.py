"""The passes of the planner, in their order."""

from collections.abc import Callable

from combdiff.blaserize.buffer_reuse import reuse_buffers
from combdiff.blaserize.dead_code import without_dead_steps
from combdiff.blaserize.hoisting import hoisted
from combdiff.blaserize.lowering import Lowering
from combdiff.blaserize.plan import described
from combdiff.blaserize.schedule import Schedule
from combdiff.blaserize.slicing import TooManySlices
from combdiff.blaserize.steps import Procedure
from combdiff.blaserize.target import Target
from combdiff.errors import CombdiffError
from combdiff.ir.definition import Definition
from combdiff.simplify.decompositions import with_kernels_only

Pass = Callable[[Procedure, Target], Procedure]


def scheduled(definition: Definition, target: Target, fused: Pass = lambda steps, _: steps) -> Schedule:
    """Plans a definition in normal form. Under a memory limit it tries ever thinner slices, or refuses.

    `fused` is the pass that replaces steps by compiled loops.
    """
    definition = with_kernels_only(definition)
    schedule, limit = _scheduled(definition, target, 0, fused), target.memory_limit
    if limit is None:
        return schedule
    for share in (4, 16, 64):
        if schedule.peak_bytes <= limit or _is_hopeless(schedule, limit, is_sliced=share > 4):
            break
        try:
            schedule = _scheduled(definition, target, max(limit // share, 1), fused)
        except TooManySlices:
            break
    if schedule.peak_bytes > limit:
        raise _refusal(schedule, limit)
    return schedule


def _scheduled(definition: Definition, target: Target, budget: int, fused: Pass) -> Schedule:
    lowering = Lowering(definition, target, budget)
    setup, each_call = hoisted(fused(without_dead_steps(lowering.procedure()), target))
    for procedure in (setup, each_call):
        reuse_buffers(procedure, target)
    return Schedule(definition, target, setup, each_call, lowering.literals, lowering.emitter.is_quiet)


def _is_hopeless(schedule: Schedule, limit: int, is_sliced: bool) -> bool:
    """Tells whether the results, or an array that slicing did not shrink, are over the limit by themselves."""
    made = {result: result.nbytes for step in schedule.each_call.steps for result in step.results}
    returned = {value.source for value in schedule.each_call.returned}
    kept = sum(size for buffer, size in made.items() if buffer in returned)
    return kept > limit or (is_sliced and max(made.values()) > limit)


def _refusal(schedule: Schedule, limit: int) -> CombdiffError:
    plan = described(schedule)
    # Of the arrays that are too large, a named one tells the user most.
    steps = [step for step in plan.steps if not step.is_setup and step.shape] or plan.steps
    culprit = max(steps, key=lambda step: (min(step.nbytes, limit), bool(step.comment), step.nbytes))
    name = f"the intermediate `{culprit.comment}`" if culprit.comment else "the intermediate"
    return CombdiffError(
        f"`{plan.name}` needs {plan.peak_bytes:,} bytes however it is sliced, and the memory limit is {limit:,}: "
        f"{name} of shape {culprit.shape} takes {culprit.nbytes:,} (`{culprit}`)"
    )
