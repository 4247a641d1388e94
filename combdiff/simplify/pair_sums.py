"""A sum over i < j of something symmetric is half the sum over i != j."""

from combdiff.ir.indices import Index, condition
from combdiff.ir.polynomial import Monomial
from combdiff.simplify.axes import over
from combdiff.simplify.collect import collect
from combdiff.simplify.egraph import EGraph


def over_both_halves(monomial: Monomial, egraph: EGraph) -> Monomial:
    """Turns a symmetric sum over i < j into half of one over i != j, and leaves any other as it is."""
    if len(monomial.conditions) != 1:
        return monomial
    (guard,) = monomial.conditions
    pair: list[Index] = [dummy for dummy in monomial.dummies if dummy in guard.free_indices]
    if len(pair) != 2 or pair[0].domain is not pair[1].domain or pair[0].domain.kind != "plain":
        return monomial
    i, j = pair
    if guard not in (condition(i - j - 1, ">="), condition(j - i - 1, ">=")):
        return monomial
    summand = monomial._replace(dummies=tuple(d for d in monomial.dummies if d not in pair), conditions=())
    if not all(isinstance(arg, Index) for factor in summand.factors for arg in factor.args):
        return monomial
    difference = (summand, summand.substitute({i: j, j: i}).scaled(-1))
    indices = list(dict.fromkeys([i, j, *summand.free_indices()]))
    if collect(over(indices, difference).body, egraph):
        return monomial
    return monomial._replace(coefficient=monomial.coefficient / 2, conditions=(condition(i - j, "!="),))
