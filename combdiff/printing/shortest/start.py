"""The form that the search starts from, and the user's names that it may bring back."""

from dataclasses import replace

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.polynomial import polynomial_array
from combdiff.simplify import simplify
from combdiff.simplify.exponent_guards import without_exponent_guards
from combdiff.simplify.forms import algebraic_source
from combdiff.simplify.textbook import textbook

_MOST_NAMES = 24


def starting_point(definition: Definition) -> tuple[Definition, list[t.Named]]:
    """Returns a normal form in which no divergence is multiplied out, and the lets of the function as written."""
    definition = algebraic_source(definition)
    if definition.origin is None:
        # A function as written keeps its derivatives when it is read back, so no assumption is applied.
        return textbook(simplify(definition, assume=False), assume=False), []
    start = textbook(simplify(definition.with_outputs(map(without_exponent_guards, definition.outputs))))
    known = set(definition.parameters)
    written = tuple(x for x in definition.written if x.free_variables <= known)
    present = node.find(start.outputs, t.Named)
    if not node.find(written, t.Named):
        return start, present[:_MOST_NAMES]
    function = textbook(simplify(Definition("", (), written)))
    taken = {named.name: named for named in (*present, *start.labels)}

    # A let that two simplifications left in different forms must not be printed twice.
    clashing: set[node.Node] = set()
    for term in node.postorder([*function.outputs, *function.labels]):
        if (isinstance(term, t.Named) and taken.get(term.name, term) is not term) or not clashing.isdisjoint(
            term.children
        ):
            clashing.add(term)
    names = [
        x
        for x in node.find([*function.outputs, *start.outputs], t.Named)
        if x not in clashing and polynomial_array(x)
    ]
    labels = dict.fromkeys([*start.labels, *(label for label in function.labels if label not in clashing)])
    return replace(start, labels=tuple(labels)), names[-_MOST_NAMES:]
