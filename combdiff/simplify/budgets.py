"""Where simplification stops. Running out of a budget never makes a result wrong, only longer."""

import warnings

from combdiff.errors import CombdiffWarning

EXPANDED_TERMS = 20_000  # of one polynomial, in `terms` and `equals`
EXPANDED_FACTORS = 200
CLEARED_TERMS = 5_000  # that `equals` multiplies out once it has cleared denominators
TRIAL_TERMS = 64  # of an expansion that is tried in case it is shorter
TRIAL_FACTORS = 16
EFFORT_PER_TERM = 3  # labellings for each term that an expansion is allowed
INLINED_FACTORS = 12  # of an intermediate that is folded into its reader
INLINED_SLICES = 2  # likewise, of matrices that are read from fixed places in a stack
DEFERRED_STEPS = 16  # of written arithmetic that a contraction may still take apart
DISTRIBUTED_TERMS = 256  # of a product of sums that have deltas
LABELLINGS = 2_000  # tried for one monomial
CHANGES_OF_VARIABLE = 200
SATURATION_ROUNDS = 100
ASSUMPTION_ROUNDS = 50
PASSES = 4


def ran_out(budget: str) -> None:
    message = (
        f"simplification reached its budget for {budget}: the result is correct, but may not be the shortest"
    )
    warnings.warn(message, CombdiffWarning, stacklevel=2)
