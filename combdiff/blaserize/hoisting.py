"""Moves work out of what repeats: out of a local function, and out of each call into the set-up."""

from dataclasses import replace

from combdiff.blaserize.arrays import Dtype
from combdiff.blaserize.steps import LocalFunction, Procedure, Step
from combdiff.blaserize.target import Target


def runs_at_each_call(step: Step, target: Target) -> bool:
    """Tells whether a step must run again at each call, given which of its inputs vary."""
    # What is kept between calls takes memory too, so under a limit masks are made as they are needed.
    is_too_dear = target.memory_limit is not None and any(
        result.dtype in (Dtype.BOOLEAN, Dtype.INTEGER) and len(result.shape) > 1 for result in step.results
    )
    return is_too_dear or any(buffer.varies for buffer in step.inputs)


def hoisted(procedure: Procedure) -> tuple[Procedure, Procedure]:
    """Splits a procedure into the set-up, which returns what later calls read, and the rest."""
    steps = without_invariants(procedure.steps)
    each_call = replace(procedure, steps=[step for step in steps if not step.is_setup])
    once = [step for step in steps if step.is_setup]
    made = {result for step in once for result in step.results}
    return Procedure((), once, tuple(value for value in each_call.reads if value.source in made)), each_call


def without_invariants(steps: list[Step]) -> list[Step]:
    """Puts before each local function those of its steps that do not depend on its parameters."""
    arranged = []
    for step in steps:
        if isinstance(step, LocalFunction):
            body, dependent = without_invariants(step.body.steps), set(step.body.parameters)
            for inner in body:
                if not dependent.isdisjoint(inner.inputs):
                    dependent.update(inner.results)
            arranged += [inner for inner in body if dependent.isdisjoint(inner.results)]
            step.body.steps = [inner for inner in body if not dependent.isdisjoint(inner.results)]
        arranged.append(step)
    return arranged
