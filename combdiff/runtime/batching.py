"""`vmap` on terms. A batch is one more index, so an argument that the batch shares gets one summed gradient."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, unused_name
from combdiff.ir.indices import Domain, Lookup, fresh_axes
from combdiff.ir.symmetry import Symmetry


def batched(definition: Definition, variables: Collection[t.Variable]) -> Definition:
    """Returns a definition without assumptions, with a new first axis on these variables and every output."""
    taken = [p.name for p in definition.parameters] + [domain.name for domain in definition.domains()]
    (item,) = fresh_axes([Domain(unused_name("batch", taken))])
    stacks: dict[Any, t.Variable] = {x: _stacked(x, item.domain) for x in variables}
    done: dict[Any, Any] = {}
    for term in node.postorder(definition.outputs):
        if term in stacks:
            axes = fresh_axes(stacks[term].domains[1:])
            done[term] = t.Array(axes, stacks[term][(item, *axes)])
        elif isinstance(term, Lookup) and term.table in stacks:
            done[term] = Lookup(
                stacks[term.table], (item, *(done[arg] for arg in term.args)), *term.fields[2:]
            )
        elif isinstance(term, t.Element) and term.tensor in stacks:
            done[term] = stacks[term.tensor][(item, *(done[arg] for arg in term.args))]
        else:
            done[term] = term.with_children(done.__getitem__)
    outputs = []
    for output in definition.outputs:
        axes = fresh_axes(output.domains)
        outputs.append(t.Array((item, *axes), done[output][axes]))
    parameters = tuple(stacks.get(p, p) for p in definition.parameters)
    return replace(definition.with_outputs(outputs), parameters=parameters, labels=())


def _stacked(variable: t.Variable, batch: Domain) -> t.Variable:
    declared = variable.type
    moves = tuple(
        move._replace(slots=(1, *(slot + 1 if slot > 0 else slot - 1 for slot in move.slots)))
        for move in declared.symmetry.generators
    )
    stacked = t.TensorType(
        (batch, *declared.domains), declared.is_complex, Symmetry(moves), declared.values, declared.constraint
    )
    return t.Variable(variable.name, stacked, variable.serial)
