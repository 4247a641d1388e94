"""Rows for the arithmetic that runs as it was written. The algebraic normal form has none of them."""

import operator

from combdiff.ir.terms import ONE
from combdiff.operations.piecewise import comparison
from combdiff.operations.table import Builder, constant, elementwise

# fmt: off
multiply = elementwise("multiply", lambda a, b: b, lambda a, b: a, powers=(1, 1), parities=(-1, -1), commutative=True,
                       spellings=(), in_formulas=lambda a, b: a * b)
# The quotient stands in its own derivative, where the square of the denominator could overflow.
divide: Builder = elementwise("divide", lambda a, b: 1 / b, lambda a, b: -(divide(a, b) / b), powers=(1, -1),
                              parities=(-1, -1), singular=True, spellings=(), in_formulas=lambda a, b: a / b)
# A derivative is masked by this where it is zero by convention, although its formula is 0 / 0.
differs = comparison("differs", "equal", "{0} != {1}", r"\ne", exact=operator.ne, commutative=True,
                     in_formulas=lambda *_: ONE)
# The square of its first argument. The second is the same number, written so that it has no kink.
elementwise("smooth_square", constant, lambda *_: ONE, kernels="np.square({0})", spellings=(), parities=(1,),
            real_only=True, nonnegative=True, in_formulas=lambda base, _: base**2)
# fmt: on
