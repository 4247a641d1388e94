"""Rows for comparisons, and for the functions with kinks or jumps."""

import math
import operator
from collections.abc import Callable
from typing import Any

from combdiff.ir.operation import Kernels
from combdiff.ir.terms import HALF, Apply, Operand, Scalar
from combdiff.operations.table import ELEMENTWISE, Builder, apply, constant, elementwise

_STAIRS: dict[str, Any] = {"jumps": True, "real_only": True}


def comparison(name: str, negation: str, kernel: str, sign: str, **facts: Any) -> Callable[..., Scalar]:
    """Enters a row that is 1 where a comparison holds, and 0 elsewhere."""
    facts |= {"real_valued": True, "nonnegative": True, "jumps": True, "selects": True, "spellings": ()}
    latex = rf"\left[{{0}} {sign} {{1}}\right]"
    return elementwise(name, constant, constant, kernels=kernel, latex=latex, negation=negation, **facts)


def compare(left: Operand, relation: str, right: Operand) -> Scalar:
    """Returns the indicator of a comparison such as `<=`. As in NumPy, a NaN passes only `!=`."""
    if relation[0] == "<":
        left, relation, right = right, relation.replace("<", ">"), left
    return apply(next(name for name, row in ELEMENTWISE.items() if row.symbol == relation), left, right)


def negation(indicator: Scalar) -> Scalar:
    """Returns the indicator that holds exactly where this one fails."""
    assert isinstance(indicator, Apply)
    return apply(indicator.operation.negation, *indicator.args)


def is_nan(x: Scalar) -> Scalar:
    return not_equal(x, x)


def is_number(x: Scalar) -> Scalar:
    return equal(x, x)


# fmt: off
equal = comparison("equal", "not_equal", "{0} == {1}", "=", symbol="==", exact=operator.eq, commutative=True)
not_equal = comparison("not_equal", "equal", "{0} != {1}", r"\ne", symbol="!=", exact=operator.ne, commutative=True)
greater = comparison("greater", "not_greater", "{0} > {1}", ">", symbol=">", exact=operator.gt, real_only=True)
at_least = comparison("at_least", "not_at_least", "{0} >= {1}", r"\ge", symbol=">=", exact=operator.ge,
                      real_only=True)
# These two differ from <= and < in that a NaN passes them.
not_greater = comparison("not_greater", "greater", "np.logical_not({0} > {1})", r"\le", exact=operator.le,
                         real_only=True, in_proofs=lambda a, b: at_least(b, a))
not_at_least = comparison("not_at_least", "at_least", "np.logical_not({0} >= {1})", "<", exact=operator.lt,
                          real_only=True, in_proofs=lambda a, b: greater(b, a))

step = elementwise("step", constant, kernels="cast({0} > 0, real)", spellings=(), degree=0, nonnegative=True,
                   selects=True, exact=lambda x: x > 0, in_proofs=lambda x: greater(x, 0), **_STAIRS)
# It is a half at zero, so that tied arguments of `maximum` share the derivative.
heaviside = elementwise("heaviside", constant, kernels="(cast({0} > 0, real) + ~({0} < 0)) / 2", spellings=(),
                        latex=r"\Theta\left({0}\right)", degree=0, nonnegative=True, selects=True,
                        exact=lambda x: x > 0 if x else HALF, in_proofs=lambda x: (1 + apply("sign", x)) / 2,
                        **_STAIRS)
relu = elementwise("relu", step, kernels=Kernels("np.maximum({0}, 0)", torch="torch.relu({0})"), spellings=(),
                   degree=1, nonnegative=True, real_only=True, exact=lambda x: max(x, 0))
maximum = elementwise("maximum", lambda a, b: heaviside(a - b), lambda a, b: heaviside(b - a),
                      latex=r"\max\left({0}, {1}\right)", commutative=True, real_only=True, exact=max,
                      in_proofs=lambda a, b: (a + b + apply("abs", a - b)) / 2)
minimum = elementwise("minimum", lambda a, b: heaviside(b - a), lambda a, b: heaviside(a - b),
                      latex=r"\min\left({0}, {1}\right)", commutative=True, real_only=True, exact=min,
                      in_proofs=lambda a, b: (a + b - apply("abs", a - b)) / 2)

floor = elementwise("floor", constant, latex=r"\left\lfloor{{{0}}}\right\rfloor", exact=math.floor, **_STAIRS)
ceil = elementwise("ceil", constant, latex=r"\left\lceil{{{0}}}\right\rceil", exact=math.ceil, **_STAIRS)
rounded = elementwise("round", constant, spellings=("rint",), parities=(-1,), exact=round, **_STAIRS)
trunc = elementwise("trunc", constant, spellings=("trunc", "fix"), parities=(-1,), exact=math.trunc, **_STAIRS)
floor_divide = elementwise("floor_divide", constant, constant, singular=True, **_STAIRS)
mod = elementwise("mod", lambda a, b: 1, lambda a, b: -floor_divide(a, b), kernels="np.remainder({0}, {1})",
                  spellings=("remainder",), singular=True, **_STAIRS)
fmod: Builder = elementwise("fmod", lambda a, b: 1, lambda a, b: rounded((fmod(a, b) - a) / b), parities=(-1, 1),
                   singular=True, **_STAIRS)
# fmt: on
