"""combdiff: a compiler for variational differentiation under declared symmetries."""

from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.functions import Function
from combdiff.program import Program, load, loads

__all__ = ["CombdiffError", "CombdiffWarning", "Function", "Program", "load", "loads"]
