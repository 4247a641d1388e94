"""A plan as Python statements, and as a function to run now."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from combdiff.blaserize import kernels
from combdiff.blaserize.emitter import Target
from combdiff.blaserize.lowering import Lowering
from combdiff.blaserize.plan import Plan, Step, names_in
from combdiff.blaserize.slicing import TooManySlices
from combdiff.errors import CombdiffError
from combdiff.ir.definition import Definition
from combdiff.ir.node import building_terms
from combdiff.operations.table import kernel_helpers
from combdiff.simplify.decompositions import with_kernels_only

NUMPY_KERNELS = vars(kernels) | kernel_helpers()

_LARGEST_RECYCLED = 31 << 20
# Freeing a smaller array is not worth a line.
_WORTH_FREEING = 1 << 12


@building_terms()
def planned(definition: Definition, target: Target) -> tuple[Lowering, Plan]:
    """Under a memory limit it tries ever thinner slices, and refuses if none fit."""
    definition, limit = with_kernels_only(definition), target.memory_limit
    for budget in [0] if limit is None else [0, *(max(limit // share, 1) for share in (4, 16, 64))]:
        lowering = Lowering(definition, target, budget)
        try:
            plan = lowering.plan()
        except TooManySlices:
            break
        if limit is None or plan.peak_bytes <= limit:
            return lowering, plan
        results = [
            step.nbytes for step in plan.steps if step.target in names_in(plan.result) and not step.is_setup
        ]
        if (
            sum(results) > limit
            or budget
            and max(step.nbytes for step in plan.steps if not step.is_setup) > limit
        ):
            break
    assert limit is not None
    # Of the arrays that are too large, a named one tells the user most.
    steps = [step for step in plan.steps if not step.is_setup and step.shape] or plan.steps
    culprit = max(steps, key=lambda step: (min(step.nbytes, limit), bool(step.comment), step.nbytes))
    name = f"the intermediate `{culprit.comment}`" if culprit.comment else "the intermediate"
    raise CombdiffError(
        f"`{definition.name}` needs {plan.peak_bytes:,} bytes however it is sliced, and the memory limit is {limit:,}: "
        f"{name} of shape {culprit.shape} takes {culprit.nbytes:,} (`{culprit.target} = {culprit.code}`)"
    )


def compiled(
    definition: Definition,
    target: Target,
    bound: Mapping[str, Any],
    real: Any,
    complex_: Any,
    library: Mapping[str, Any] = NUMPY_KERNELS,
) -> Callable[..., Any]:
    """A function of the parameters that are not bound. What depends on none of them runs here, once."""
    lowering, plan = planned(definition, target)
    names = lowering.parameter_names
    # glibc returns freed arrays to the system, to fault them in again at each call, unless it has seen a larger one.
    np.empty(min(2 * plan.peak_bytes, _LARGEST_RECYCLED), np.uint8)
    free = [name for parameter, name in names.items() if parameter.name not in bound]
    setup = _statements(
        [step for step in plan.steps if step.is_setup], plan.is_quiet and target.library == "numpy"
    )
    body = body_lines([step for step in plan.steps if not step.is_setup], plan, target)
    text = "\n".join([*setup, f"def {lowering.function_name}({', '.join(free)}):", *indented(body)])
    scope = {**library, **plan.constants, "real": real, "complex_": complex_}
    scope |= {name: target.sizes[domain] for domain, name in lowering.emitter.size_names.items()}
    scope |= {name: bound[parameter.name] for parameter, name in names.items() if parameter.name in bound}
    if "special" in names_in(text) and "special" not in scope:
        scope["special"] = import_module("scipy.special")
    exec(compile(text, f"<combdiff {lowering.function_name}>", "exec"), scope)
    used = {name for step in plan.steps if not step.is_setup for name in step.inputs} | {
        *names_in(plan.result)
    }
    for step in plan.steps:
        if step.is_setup and step.target not in used and not any(other.body for other in plan.steps):
            scope.pop(step.target, None)
    function: Callable[..., Any] = scope[lowering.function_name]
    return function


def body_lines(steps: Sequence[Step], plan: Plan, target: Target) -> list[str]:
    return _statements(steps, plan.is_quiet and target.library == "numpy", f"return {plan.result}")


def _statements(steps: Sequence[Step], is_quiet: bool, *ending: str) -> list[str]:
    lines: list[str] = []
    sizes = {step.target: step.nbytes for step in steps if not step.updates}
    for step in steps:
        if step.body is not None:
            lines += [
                f"def {step.target}({step.parameter}):",
                *indented(_statements(step.body, False, f"return {step.code}")),
            ]
            continue
        comment = f"  # {step.comment}" if step.comment.isidentifier() else ""
        lines.append((step.code if step.updates else f"{step.target} = {step.code}") + comment)
        if freed := [name for name in step.frees if sizes.get(name, 0) >= _WORTH_FREEING]:
            lines.append(f"del {', '.join(freed)}")
    lines += ending
    return ["with np.errstate(all='ignore'):", *indented(lines)] if is_quiet and lines else lines


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
