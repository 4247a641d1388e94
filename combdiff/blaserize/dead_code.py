"""Drops the steps that no result needs."""

from dataclasses import replace

from combdiff.blaserize.steps import LocalFunction, Procedure


def without_dead_steps(procedure: Procedure) -> Procedure:
    """Returns a procedure with only the steps that lead to what it returns."""
    needed, kept = {value.source for value in procedure.returned}, []
    for step in reversed(procedure.steps):
        if not needed.isdisjoint(step.results):
            if isinstance(step, LocalFunction):
                step.body = without_dead_steps(step.body)
            kept.append(step)
            needed.update(step.inputs)
    return replace(procedure, steps=kept[::-1])
