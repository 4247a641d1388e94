"""Truth values as terms: guards and indicators, their products, and sums of cases that exclude each other.

They keep this shape so that `select` can leave out a NaN, and can turn a test of indices into a guard.
"""

from combdiff.frontend.builtins import indicator
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import (
    ALWAYS,
    NEVER,
    Condition,
    Extent,
    IndexExpr,
    Relation,
    compared,
    condition,
    integer,
)
from combdiff.operations import piecewise

_RELATIONS: dict[str, Relation] = {"==": "==", "!=": "!="}


def index_value(term: t.Scalar) -> IndexExpr | None:
    """The term as an index expression, if it is one."""
    if isinstance(term, t.Position):
        return None if any(i.domain.kind == "continuous" for i in term.free_indices) else term.value
    return integer(int(term.value)) if isinstance(term, t.Const) and term.value.denominator == 1 else None


def is_size(value: IndexExpr) -> bool:
    return all(isinstance(atom, Extent) for atom, _ in value.terms)


def position(value: IndexExpr) -> t.Scalar:
    return t.Position(value) if value.terms else t.as_scalar(value.constant)


def holds(condition: Condition) -> t.Scalar:
    return t.ONE if condition is ALWAYS else t.ZERO if condition is NEVER else t.Guard((condition,), t.ONE)


def comparison(left: t.Scalar, relation: str, right: t.Scalar) -> t.Scalar:
    a, b = index_value(left), index_value(right)
    if a is None or b is None:
        return indicator(left, relation, right)
    a, b = (b, a) if relation[0] == "<" else (a, b)
    b, normal = b + (relation in ("<", ">")), _RELATIONS.get(relation, ">=")
    # Only in index notation does `==` wrap around a periodic domain.
    is_notation = not (a - b).free_indices.isdisjoint(current().binders)
    return holds(compared(a, b, normal) if is_notation else condition(a - b, normal))


def select(mask: t.Scalar, value: t.Scalar) -> t.Scalar:
    """`value` where the mask holds, and exactly zero elsewhere."""
    if t.ZERO in (mask, value):
        return t.ZERO
    if mask is t.ONE or value is t.ONE:
        return value if mask is t.ONE else mask
    if isinstance(mask, t.Add):
        return total(*(select(case, value) for case in mask.terms))
    if isinstance(mask, t.Guard):
        return t.Guard(mask.conditions, select(mask.body, value))
    if isinstance(mask, t.Mul):
        return select(mask.factors[0], select(mask.factors[1], value))
    return mask * value


def choose(mask: t.Scalar, then: t.Scalar, otherwise: t.Scalar) -> t.Scalar:
    return total(select(mask, then), select(negation(mask), otherwise))


def total(*terms: t.Scalar) -> t.Scalar:
    return build.add(term for term in terms if term is not t.ZERO)


def either(a: t.Scalar, b: t.Scalar) -> t.Scalar:
    return choose(a, t.ONE, b)


def differ(a: t.Scalar, b: t.Scalar) -> t.Scalar:
    return choose(a, negation(b), b)


def negation(mask: t.Scalar) -> t.Scalar:
    if isinstance(mask, t.Const):
        return t.ZERO if mask.value else t.ONE
    if isinstance(mask, t.Add):
        return select(negation(mask.terms[0]), negation(build.add(mask.terms[1:])))
    if isinstance(mask, t.Mul):
        return choose(mask.factors[0], negation(mask.factors[1]), t.ONE)
    if isinstance(mask, t.Guard):
        (condition,) = mask.conditions
        return total(holds(condition.negated()), select(holds(condition), negation(mask.body)))
    return piecewise.negation(mask)
