"""combdiff: a compiler for variational differentiation under declared symmetries."""

from combdiff.decorator import function
from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.frontend.tracing.loops import loop
from combdiff.frontend.tracing.notation import array, sum
from combdiff.functions import Function
from combdiff.program import Program, load, loads

__all__ = [
    "CombdiffError",
    "CombdiffWarning",
    "Function",
    "Program",
    "array",
    "function",
    "load",
    "loads",
    "loop",
    "sum",
]
