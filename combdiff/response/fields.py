"""What the solvers for a uniform field have in common."""

from collections.abc import Sequence

import numpy as np

from combdiff.response.evaluation import Evaluation
from combdiff.response.evaluator import Evaluator, Numbers
from combdiff.response.expression import Expression
from combdiff.response.operators import perturbation
from combdiff.response.symbols import Perturbation, Perturbations

# No operator depends on it, so the derivative of an equation is its linear part. Its components are
# the trial vectors.
PROBE = perturbation("trial", "ω")


class FieldEvaluator(Evaluator):
    """An evaluator with one perturbation for each frequency and its opposite, so that none is solved twice."""

    def __init__(self, frequencies: Sequence[complex]) -> None:
        distinct = dict.fromkeys(f for given in frequencies for f in (given, -given.conjugate()))
        self.at_frequency = {f: perturbation(f"f{number}", f) for number, f in enumerate(distinct)}
        self.opposite = {p: self.at_frequency[-f.conjugate()] for f, p in self.at_frequency.items()}
        self.fields = tuple(self.at_frequency.values())
        self.evaluation = Evaluation(self, {})
        self.trial: Numbers = np.zeros(0)

    def opposites(self, perturbations: Sequence[Perturbation]) -> Perturbations:
        return tuple(self.opposite[field] for field in perturbations)

    def applied(self, linear_part: Expression, frequency: complex, trial: Numbers) -> Numbers:
        """The linear part of an equation for `PROBE`, at a stack of trial values."""
        self.evaluation.forget(PROBE)
        self.evaluation.frequencies["ω"], self.trial = frequency, trial
        return self.evaluation(linear_part)

    def described(self, name: str, perturbations: Perturbations) -> str:
        frequency = self.evaluation.frequency(perturbations)
        return f"the {name} of order {len(perturbations)} at frequency {frequency:.10g}"
