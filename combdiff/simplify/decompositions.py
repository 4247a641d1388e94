"""Writes out the array operations that are defined by other rows."""

from functools import lru_cache
from typing import Any

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.simplify.forms import simplify_tensor


def decomposed(application: t.Application) -> t.Tensor:
    """Returns the normal form of a row's decomposition. Its arguments stay whole, so each has one rounding."""
    stand_ins = [t.Variable("argument", arg.type, -n) for n, arg in enumerate(application.args, 1)]
    general = _normal_form(application.of(*stand_ins))
    return node.replace([general], dict(zip(stand_ins, application.args)))[0]


@lru_cache(maxsize=256)
def _normal_form(application: t.Application) -> t.Tensor:
    assert application.operation.decomposition is not None
    return simplify_tensor(application.operation.decomposition(application), as_written=True)


def with_kernels_only(definition: Definition) -> Definition:
    """Returns a definition in normal form with every operation that has no kernels written out."""
    done: dict[Any, Any] = {}

    def rewritten(root: node.Node) -> Any:
        for term in node.postorder([root], lambda part: part not in done):
            if term not in done:
                new = term.with_children(done.__getitem__)
                done[term] = new = rewritten(decomposed(new)) if _lacks_kernels(new) else new
                done[new] = new
        return done[root]

    definition = specialised(definition)
    nodes = definition.nodes()
    if not any(map(_lacks_kernels, node.postorder(nodes))):
        return definition
    return definition.replaced({term: rewritten(term) for term in nodes})


def specialised(definition: Definition) -> Definition:
    """Returns a definition in which each decomposition does just what the others need of it."""
    present = set(node.find(definition.outputs, t.Application))
    chosen = {x: x.operation.specialised(x, present) for x in present if x.operation.specialised}
    if not any(chosen.values()):
        return definition
    done: dict[Any, Any] = {}
    for term in node.postorder(definition.nodes()):
        done[term] = (chosen.get(term) or term).with_children(done.__getitem__)  # type: ignore[call-overload]
    return definition.replaced({term: done[term] for term in definition.nodes()})


def _lacks_kernels(term: node.Node) -> bool:
    return isinstance(term, t.Application) and term.operation.kernels is None
