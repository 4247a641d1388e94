"""When an iteration stops, and what it raises if it has not converged."""

from numbers import Real
from typing import Any, NamedTuple

from combdiff.errors import CombdiffError, whole_number


class ConvergenceError(CombdiffError):
    """An iteration did not converge. `last` is where it stopped."""

    def __init__(self, message: str, last: Any = None) -> None:
        super().__init__(message)
        self.last = last


class Stopping(NamedTuple):
    """When an iteration stops: at a residual of this norm, or with an error after so many steps."""

    tolerance: float
    max_iterations: int

    @classmethod
    def checked(cls, tolerance: Any, max_iterations: Any) -> "Stopping":
        if not isinstance(tolerance, Real) or not float(tolerance) > 0:
            raise CombdiffError(f"`tolerance` must be a positive number, not {tolerance!r}")
        return cls(float(tolerance), whole_number("`max_iterations`", max_iterations, 1))

    def failure(self, task: str, residual: float, last: Any) -> ConvergenceError:
        return ConvergenceError(
            f"{task} did not converge in {self.max_iterations} iterations: the residual is {residual:.1e}, "
            f"above the tolerance of {self.tolerance:.1e}",
            last,
        )
