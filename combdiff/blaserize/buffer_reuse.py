"""Frees each intermediate after its last use, and lets a step write into an operand that dies there."""

from collections.abc import Iterator

from combdiff.blaserize.arrays import Buffer, Number, Value, size_of
from combdiff.blaserize.steps import Allocate, Arithmetic, LocalFunction, Map, Procedure, Step
from combdiff.blaserize.target import Target

# Below this many elements a new array costs less than naming one to write into.
_WORTH_REUSING = 2048


def reuse_buffers(procedure: Procedure, target: Target) -> None:
    """Sets `frees` and `overwrites` on every step."""
    steps, end = procedure.steps, len(procedure.steps)
    last_use: dict[Buffer | Number, int] = {value.source: end for value in procedure.returned}
    shared: set[Buffer] = set()
    for place in reversed(range(end)):
        step = steps[place]
        own = [last_use.setdefault(result, place) for result in step.results]
        # A view keeps its base, and a local function reads outer buffers later.
        until = max(own) if step.may_alias else place
        for buffer in step.inputs:
            last_use[buffer] = max(last_use.get(buffer, 0), until)
        if step.may_alias:
            shared.update(step.results, step.inputs)
    for buffer in dict.fromkeys([*procedure.owned, *(result for step in steps for result in step.results)]):
        if last_use.get(buffer, end) < end:
            steps[last_use[buffer]].frees += (buffer,)
    for step in steps:
        if isinstance(step, LocalFunction):
            reuse_buffers(step.body, target)
        elif target.is_numpy:
            dying = (x for x in _writable(step) if x.source not in shared)
            step.overwrites = next(
                (buffer for x in dying for buffer in step.frees if buffer is x.source), None
            )


def _writable(step: Step) -> Iterator[Value]:
    """Yields the operands whose every element is read only to give the result's element in its place."""
    if isinstance(step, Allocate):
        candidates = step.reads
    elif isinstance(step, Map) and size_of(step.axes) >= _WORTH_REUSING and _writes_in_place(step):
        candidates = step.operands[:1] if step.operation is Arithmetic.SELECT else step.operands
    else:
        return
    for operand in candidates:
        fits = operand.dtype is step.result.dtype and operand.axes and operand.along(step.axes).is_buffer
        if fits and all(other == operand for other in step.reads if other.source is operand.source):
            yield operand


def _writes_in_place(step: Map) -> bool:
    if isinstance(step.operation, Arithmetic):
        return step.operation not in (Arithmetic.CAST, Arithmetic.REAL_PART)
    return step.operation.kernels is not None and step.operation.kernels.is_ufunc


def peak_bytes(procedure: Procedure) -> int:
    """Returns the most memory that is in use during any step, beyond the arguments."""
    live: dict[Buffer, int] = {}
    in_use = peak = 0
    for step in procedure.steps:
        if step.overwrites is not None:
            in_use -= live.pop(step.overwrites, 0)
        for result in step.results:
            if result not in live:
                live[result] = peak_bytes(step.body) if isinstance(step, LocalFunction) else result.nbytes
                in_use += live[result]
        peak = max(peak, in_use + step.scratch_bytes)
        in_use -= sum(live.pop(buffer, 0) for buffer in step.frees)
    return peak
