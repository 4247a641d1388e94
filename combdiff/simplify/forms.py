"""The two normal forms of a definition: the algebraic one, and the one that runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import elementwise
from combdiff.ir.definition import Definition, LazyFormula
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    monomials,
    polynomial_array,
)
from combdiff.operations.elementary import re
from combdiff.simplify import budgets
from combdiff.simplify.deferred import is_contraction
from combdiff.simplify.normalise import Normaliser


def simplify(
    definition: Definition, assume: bool = True, expanding: bool = False, keeps_divergences: bool = True
) -> Definition:
    """Returns the algebraic normal form, which is for comparing and printing.

    Assumptions hold only at the point of evaluation, so what is still to be differentiated must not use them.
    With `keeps_divergences` the derivative of a product of fields stays whole, as in an Euler-Lagrange equation.
    """
    definition = algebraic_source(definition)
    return _normalised(definition, assume, expanding, keeps_divergences)


def algebraic_source(definition: Definition) -> Definition:
    """Returns the terms that the algebraic form is made from, with a let for each local variable of a traced body."""
    while definition.formula is not None and definition.formula.result == definition.result:
        source = definition.formula.definition()
        definition = replace(
            definition,
            result=source.result,
            labels=source.labels,
            formula=source.formula,
            written=source.written,
        )
    if definition.as_written and definition.origin is None:
        definition = _with_lets(definition)
    return replace(
        definition, as_written=False, formula=None, written=definition.written or definition.outputs
    )


def _with_lets(definition: Definition) -> Definition:
    names = {
        label.value: label.name
        for label in definition.labels
        if label.weak and not label.name.endswith("_bar")
    }
    done: dict[node.Node, Any] = {}
    for term in node.postorder(definition.outputs) if names else ():
        new = term.with_children(done.__getitem__)
        done[term] = t.Named(names[term], new) if isinstance(term, t.Tensor) and term in names else new
    others = tuple(label for label in definition.labels if label.value not in names)
    return replace(
        definition.with_outputs(done.get(output, output) for output in definition.outputs), labels=others
    )


def running_form(definition: Definition, assume: bool = True) -> Definition:
    """Returns the normal form that runs and is differentiated. Arithmetic that a person wrote stays as it is."""
    assume &= bool(definition.assumptions)
    known, slot = vars(definition), f"_running_form_{assume}"
    if slot not in known:
        form = _normalised(definition, assume)
        if definition.as_written:
            form = _as_real_as_its_formula(form, definition, assume)
            form = replace(form, formula=LazyFormula(form.result, lambda: definition))
        known[slot] = vars(form)[slot] = form
    running: Definition = known[slot]
    return running


def _as_real_as_its_formula(form: Definition, source: Definition, assume: bool) -> Definition:
    """Takes the real part of each output that only algebra shows to be real."""
    if not any(y.is_complex and (source.origin is None or not y.rank) for y in form.outputs):
        return form
    pairs = zip(form.outputs, simplify(source, assume).outputs)
    outputs = [elementwise(re, y) if y.is_complex and not exact.is_complex else y for y, exact in pairs]
    return form if tuple(outputs) == form.outputs else _normalised(form.with_outputs(outputs))


def simplify_tensor(tensor: t.Tensor, as_written: bool = False) -> t.Tensor:
    """Returns a tensor's algebraic normal form, or the one that keeps its arithmetic as written."""
    return _normalised(Definition("", (), tensor, as_written=as_written, stabilises=False)).outputs[0]


def _normalised(
    definition: Definition, assume: bool = False, expanding: bool = False, keeps_divergences: bool = True
) -> Definition:
    if assume and definition.assumptions:
        sides = tuple(
            (simplify_tensor(left), simplify_tensor(right)) for left, right in definition.assumptions
        )
        definition = replace(definition, assumptions=sides)
    for _ in range(budgets.PASSES):
        normaliser = Normaliser(definition, expanding, keeps_divergences)
        with normaliser.algebra.egraph:
            for left, right in definition.assumptions if assume else ():
                normaliser.assume(left, right)
            outputs = tuple(normaliser.output(output) for output in definition.outputs)
            labels = normaliser.labels_in(outputs)
        settled = outputs == definition.outputs or expanding
        definition = replace(definition.with_outputs(outputs), labels=labels)
        if settled or not _has_needless_intermediate(outputs, definition.as_written):
            break
    return definition


def _has_needless_intermediate(outputs: Sequence[t.Tensor], as_written: bool) -> bool:
    """Tells whether another pass would fold an array into its one reader.

    Merging terms can leave a shared array with one reader, which another pass would fold it into.
    """
    tensors = facts.tensors_in(outputs)
    readers = Counter(operand for tensor in tensors for operand in facts.operands(tensor))
    if as_written:
        return any(
            readers[factor.tensor] == 1 and _joins_a_contraction(factor, monomial)
            for tensor in tensors
            for monomial in facts.monomials_in(tensor)
            for factor in monomial.factors
        )
    return any(
        len(monomials(factor.tensor.body)) == 1 or len(monomial.factors) == 1
        for tensor in tensors
        if polynomial_array(tensor) is tensor
        for monomial in facts.monomials_in(tensor)
        for factor in monomial.factors
        if factor.power == 1 and readers[factor.tensor] == 1
        if isinstance(factor.tensor, t.Array) and polynomial_array(factor.tensor) is not None
    )


def _joins_a_contraction(factor: Factor, reader: Monomial) -> bool:
    terms = facts.monomials_in(factor.tensor) if polynomial_array(factor.tensor) and factor.power == 1 else []
    is_alone = len(reader.factors) == 1 or (len(terms) == 1 and bool(reader.dummies))
    return is_alone and bool(terms) and all(is_contraction(term) for term in terms)
