"""Joins maps into chains, so that Dask runs one function on each block."""

from collections import defaultdict
from dataclasses import replace

from combdiff.blaserize.arrays import Value
from combdiff.blaserize.steps import Arithmetic, Map, MapChain, Procedure, Step
from combdiff.blaserize.target import Target

_MOST_MAPS = 64


def chained(procedure: Procedure, _: Target) -> Procedure:
    """Returns a procedure in which each map is part of the one chain that reads it, if there is only one."""
    readings: dict[object, list[tuple[Step | None, Value]]] = defaultdict(list)
    for value in procedure.returned:
        readings[value.source].append((None, value))
    steps: list[Step] = []
    for step in reversed(procedure.steps):
        reader = step
        if isinstance(step, Map) and step.operation is not Arithmetic.CAST:
            (chain, value), *others = readings[step.result]
            is_private = all(other is chain and x == value for other, x in others)
            if isinstance(chain, MapChain) and is_private and _fits(step, value, chain):
                names = {axis: value.axes[stride.axis or 0] for axis, stride in zip(step.axes, value.view)}
                operands = tuple(
                    replace(x, axes=tuple(names[axis] for axis in x.axes)) for x in step.operands
                )
                step, reader = replace(step, operands=operands), chain
                chain.maps = (step, *chain.maps)
            else:
                reader = MapChain((step,), results=step.results, axes=step.axes, flops=step.flops)
                steps.append(reader)
        else:
            steps.append(step)
        for value in step.reads:
            readings[value.source].append((reader, value))
    return replace(procedure, steps=steps[::-1])


def _fits(step: Map, value: Value, chain: MapChain) -> bool:
    """The chain needs each element of the map once, and as often as the map runs."""
    is_once = value.is_transpose and len(value.axes) == len(chain.axes)
    return is_once and step.is_setup == chain.is_setup and len(chain.maps) < _MOST_MAPS
