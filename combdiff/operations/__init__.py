"""The one table of operations, by subject. Every stage of the compiler reads its rows."""

from combdiff.operations import (  # noqa: F401 (they fill the table)
    arithmetic,
    elementary,
    fourier,
    matrices,
    ordering,
    piecewise,
    reductions,
    scans,
    special,
)
from combdiff.operations.table import ARRAY_OPERATIONS, ELEMENTWISE, OPERATIONS, application, apply

__all__ = ["ARRAY_OPERATIONS", "ELEMENTWISE", "OPERATIONS", "application", "apply"]
