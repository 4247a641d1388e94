"""A planned definition, ready to be printed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from combdiff.blaserize.arrays import Buffer
from combdiff.blaserize.buffer_reuse import peak_bytes
from combdiff.blaserize.steps import Procedure
from combdiff.blaserize.target import Target
from combdiff.ir.definition import Definition


@dataclass
class Schedule:
    """The steps of a definition for one target. `each_call` takes every parameter, and returns the outputs."""

    definition: Definition
    target: Target
    setup: Procedure
    each_call: Procedure
    literals: dict[Buffer, Any]
    # Some guard leaves out elements that are computed all the same, and these must not warn.
    is_quiet: bool

    @cached_property
    def peak_bytes(self) -> int:
        return peak_bytes(self.each_call)
