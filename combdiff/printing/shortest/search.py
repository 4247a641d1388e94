"""Finds the shortest form of a definition by equality saturation.

Each round applies every rule to the tensors that are nearest to being part of the shortest formula. The e-graph
keeps all that the rules find, so a step that lengthens a formula can lead to one that shortens it. The search is
bounded by counts and not by the clock, so its result is always the same.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.polynomial import Factor, Polynomial, monomials, polynomial_array, to_term
from combdiff.printing.shortest.arithmetic import MOST_TERMS, OutOfWork, RuleArithmetic
from combdiff.printing.shortest.rules import RULES
from combdiff.printing.shortest.saturation import PARTS, Formulas
from combdiff.printing.shortest.start import starting_point
from combdiff.simplify.textbook import type_facts

_ROUNDS = 12
_BREADTH = 6  # tensors that a round rewrites
_DETOUR = 4  # tokens by which a formula may exceed twice the shortest, and still be rewritten
_PATIENCE = 4  # rounds that may pass without a shorter formula
_MOST_WORK = 5000  # factors and sums that the rules may collect
_WORK_FOR_A_RULE = 700
_LARGEST_FORMULA = 2000  # tensors, beyond which nobody reads it


def shortest(definition: Definition) -> Definition:
    """Returns an equal definition whose terms are as short as the rules can make them, for `readable`."""
    definition, names = starting_point(definition)
    tensors = facts.tensors_in(definition.outputs)
    if len(tensors) > _LARGEST_FORMULA:
        return definition
    aliases = [facts.monomials_in(label.value)[0].factors[0] for label in definition.labels if not label.weak]
    labels: dict[t.Tensor, Factor] = {factor.tensor: factor for factor in reversed(aliases)}
    readers = Counter([*definition.outputs, *(x for tensor in tensors for x in facts.operands(tensor))])
    arithmetic = RuleArithmetic(names, labels, is_derivative=definition.origin is not None)
    with arithmetic.algebra.egraph as egraph:
        arithmetic.algebra.allowance = _WORK_FOR_A_RULE
        with suppress(OutOfWork):
            for left, right in (
                (*definition.assumptions, *type_facts(definition)) if definition.origin else ()
            ):
                arithmetic.assume(left, right)
        formulas = Formulas(egraph, labels, readers)
        for output in definition.outputs:
            formulas.add(output)
        _saturate(formulas, arithmetic, definition.outputs)
    hints = [x for x in definition.labels if x.weak and x.value in formulas.numbers]
    renamed = [t.Named(hint.name, formulas.extracted(hint.value), True) for hint in hints]
    kept = (label for label in definition.labels if not label.weak)
    return replace(
        definition.with_outputs(map(formulas.extracted, definition.outputs)), labels=(*kept, *renamed)
    )


def _saturate(formulas: Formulas, arithmetic: RuleArithmetic, roots: tuple[t.Tensor, ...]) -> None:
    done: set[t.Tensor] = set()
    lengths: list[int] = []
    formulas.measure()
    for number in range(_ROUNDS):
        lengths.append(sum(formulas.least_length(formulas.best(root)) for root in roots) // PARTS)
        detours, farthest = formulas.detours(roots), (lengths[-1] + _DETOUR) * PARTS
        waiting = [x for x, detour in detours.items() if detour <= farthest and x not in done]
        waiting = [x for x in waiting if _is_sum(x) and not arithmetic.is_named(x)]
        waiting.sort(key=lambda x: (detours[x], formulas.numbers[x]))
        if not waiting or lengths.count(lengths[-1]) > _PATIENCE or arithmetic.algebra.work > _MOST_WORK:
            return
        for tensor in waiting[: _BREADTH if number else 3 * _BREADTH]:
            if arithmetic.algebra.work <= _MOST_WORK:
                done.add(tensor)
                for equal in rewritten(arithmetic, tensor):
                    formulas.unite(tensor, equal)
        formulas.measure()


def _is_sum(tensor: t.Tensor) -> bool:
    return (
        isinstance(tensor, t.Array)
        and polynomial_array(tensor) is not None
        and len(monomials(tensor.body)) <= MOST_TERMS
    )


def rewritten(arithmetic: RuleArithmetic, array: t.Tensor) -> Iterator[t.Array]:
    """Yields what each rule makes of an array."""
    assert isinstance(array, t.Array)
    terms = monomials(array.body)
    results: list[Polynomial | None] = []
    for rule in RULES:
        arithmetic.algebra.allowance = min(arithmetic.algebra.work + _WORK_FOR_A_RULE, _MOST_WORK)
        with suppress(OutOfWork):
            for found in rule.apply(arithmetic, terms):
                results.append(found)
    for found in dict.fromkeys(results):
        if found is not None and found != terms and len(found) <= MOST_TERMS:
            equal = t.Array(array.axes, to_term(found), array.proven)
            # The root of a real value is NaN where that of a complex one is not.
            if equal.is_complex == array.is_complex:
                yield equal
