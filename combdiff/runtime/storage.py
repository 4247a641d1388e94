"""What a pickled function holds: program text and plain data, which outlive the compiler's own classes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from combdiff.errors import CombdiffError
from combdiff.frontend.program import read_program
from combdiff.ir.definition import Definition, LazyFormula, Origin
from combdiff.printing.readable import readable
from combdiff.printing.text import program_text
from combdiff.runtime.runner import Options
from combdiff.simplify import running_form, simplify

FORMAT = 1


def packed(definition: Definition, bound: Mapping[str, Any], options: Options) -> dict[str, Any]:
    origins, origin = [], definition.origin
    while origin is not None:
        origins.append((origin.operator, origin.variables, origin.of))
        origin = origin.inner
    return {
        "format": FORMAT,
        # The copy may be differentiated, so no assumption is applied yet.
        "text": program_text(readable(simplify(replace(definition, name="f"), assume=False))),
        "running_text": _running_text(definition),
        "name": definition.name,
        "origins": origins,
        "bound": dict(bound),
        "checks": options.checks,
        "memory_limit": options.memory_limit,
        "sizes": dict(options.sizes),
        "picks_arguments": options.picks_arguments,
        "sparse_columns": definition.sparse_columns,
    }


def _running_text(definition: Definition) -> str | None:
    """Returns the program that keeps the arithmetic as it was written, if it was written by a person."""
    if not definition.as_written:
        return None
    return program_text(readable(replace(running_form(definition, assume=False), name="f")))


def unpacked(state: Mapping[str, Any]) -> tuple[Definition, dict[str, Any], Options]:
    if state["format"] > FORMAT:
        raise CombdiffError("this function was pickled by a later version of combdiff")
    origin = None
    for operator, variables, of in reversed(state["origins"]):
        origin = Origin(operator, variables, of, origin)
    (definition,) = read_program(state["text"], "<pickle>").values()
    if state.get("running_text"):
        formula = definition
        (definition,) = read_program(state["running_text"], "<pickle>").values()
        definition = replace(definition, formula=LazyFormula(definition.result, lambda: formula))
    else:
        definition = replace(definition, as_written=False)
    options = Options(checks=state["checks"], memory_limit=state["memory_limit"], sizes=state["sizes"])
    options = replace(options, picks_arguments=state.get("picks_arguments", False))
    definition = replace(definition, sparse_columns=state.get("sparse_columns", ()))
    return replace(definition, name=state["name"], origin=origin), state["bound"], options
