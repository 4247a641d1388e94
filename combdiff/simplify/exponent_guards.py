"""Drops the tests that only keep the derivative of x^y finite at zero, for printing and comparing."""

from typing import Any, TypeVar

from combdiff.ir import node
from combdiff.ir import terms as t

N = TypeVar("N", bound=node.Node)


def without_exponent_guards(root: N) -> N:
    """Returns a derivative, not yet simplified, with y for [y != 0] y, and x^y log(x) for [x != 0] x^y log(x)."""
    done: dict[node.Node, Any] = {}
    for term in node.postorder([root]):
        match new := term.with_children(done.__getitem__):
            case t.Mul(factors=(t.Apply(name="not_equal", args=(tested, t.ZERO)), value)) if tested is value:
                new = value
            case t.Mul(
                factors=(
                    t.Mul(factors=(t.Apply(name="not_equal") as test, raised)),
                    t.Apply(name="log") as log,
                )
            ):
                new = raised * log if test.args == (*log.args, t.ZERO) else new
        done[term] = new
    result: N = done[root]
    return result
