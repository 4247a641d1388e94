"""A plan as a function to run now."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from combdiff.blaserize.schedule import Schedule
from combdiff.blaserize.source.printers import printer_for
from combdiff.blaserize.source.statements import indented

_LARGEST_RECYCLED = 31 << 20


def executable(
    schedule: Schedule, bound: Mapping[str, Any], namespace: Mapping[str, Any]
) -> Callable[..., Any]:
    """Runs the set-up, and returns a function of the parameters that are not bound.

    `namespace` has the library's kernels, and the dtypes `real` and `complex_`.
    """
    printer = printer_for(schedule)
    names, parameters = printer.names, printer.parameter_names
    setup = printer.block(schedule.setup.steps)
    body = printer.block(schedule.each_call.steps, returns=True)
    free = ", ".join(name for parameter, name in parameters.items() if parameter.name not in bound)
    lines = [*names.length_definitions(), *setup, f"def {printer.function_name}({free}):", *indented(body)]
    scope = {**namespace, **printer.objects}
    scope |= {names.of(buffer): array for buffer, array in schedule.literals.items()}
    scope |= {name: schedule.target.sizes[domain] for domain, name in names.sizes.items()}
    scope |= {
        name: bound[parameter.name] for parameter, name in parameters.items() if parameter.name in bound
    }
    # glibc returns freed arrays to the system, to fault them in again at each call, unless it has seen a larger one.
    np.empty(min(2 * schedule.peak_bytes, _LARGEST_RECYCLED), np.uint8)
    exec(compile("\n".join(lines), f"<combdiff {printer.function_name}>", "exec"), scope)
    function: Callable[..., Any] = scope[printer.function_name]
    return function
