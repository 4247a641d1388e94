"""The simplifier: terms to a normal form that is canonical under the declared symmetries."""

from combdiff.simplify.compare import are_equal, expand
from combdiff.simplify.forms import running_form, simplify, simplify_tensor

__all__ = ["are_equal", "expand", "running_form", "simplify", "simplify_tensor"]
