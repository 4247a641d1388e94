"""combdiff: a compiler for variational differentiation under declared symmetries.

Decorate a NumPy function with `function`, or compile program text with `loads` or `load`. Each gives a `Function`,
which you can call, differentiate, print and typeset. The theories are `combdiff.manybody`, `combdiff.integrals`
and `combdiff.response`.
"""

from combdiff.decorator import function
from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.frontend.tracing.loops import loop
from combdiff.frontend.tracing.notation import array, sum
from combdiff.functions import Function
from combdiff.program import Program, load, loads

__version__ = "0.1.0"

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
