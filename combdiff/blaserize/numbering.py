"""Value numbering: steps that compute the same array get the same key, whatever their indices are called."""

from collections.abc import Hashable
from dataclasses import fields
from typing import Any

from combdiff.blaserize.arrays import Axis, Value
from combdiff.blaserize.steps import Count, Mask, Positions, Setting, Step
from combdiff.ir.indices import IndexExpr, Wrapped


def key_of(step: Step) -> tuple[Any, ...]:
    """Returns what a step computes, with its axes numbered in the order in which they appear."""
    numbers = {axis: n for n, axis in enumerate(step.axes)}

    def key(part: Any) -> Hashable:
        if isinstance(part, Value):
            axes = [numbers.setdefault(axis, len(numbers)) for axis in part.axes]
            view = [(None if axis is None else axes[axis], start, by) for axis, start, by in part.view]
            return part.source, part.conj, frozenset(axes), *view
        if isinstance(part, Axis):
            return numbers.setdefault(part, len(numbers))
        if isinstance(part, dict):
            return key(tuple(part.items()))
        if isinstance(part, Setting):
            return repr(part.value)
        return (type(part), *map(key, part)) if isinstance(part, tuple) else part

    def expression(value: IndexExpr, atoms: dict[IndexExpr, Value]) -> Hashable:
        parts = [
            (expression(atom.value, atoms), atom.domain)
            if isinstance(atom, Wrapped)
            else key(atoms.get(atom, atom))
            for atom, _ in value.terms
        ]
        return value.constant, *zip(parts, (weight for _, weight in value.terms))

    meaning: Hashable
    if isinstance(step, Count):
        meaning = step.axes[0].first
    elif isinstance(step, Positions):
        meaning = expression(step.expression, step.atoms), step.limit
    elif isinstance(step, Mask):
        meaning = (
            expression(step.condition.value, step.atoms),
            step.condition.relation,
            step.condition.modulus,
        )
    else:
        # The fields that all steps have are given by keyword, and say nothing of what one computes.
        meaning = tuple([key(getattr(step, own.name)) for own in fields(step) if not own.kw_only])
    return type(step), meaning, len(step.axes), *(axis.length for axis in numbers)
