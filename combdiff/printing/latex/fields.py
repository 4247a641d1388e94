"""Chooses one way to write fields and their derivatives for a whole formula."""

from collections.abc import Sequence
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.indices import Index
from combdiff.ir.node import Node


class FieldStyle(NamedTuple):
    """What a formula's fields have in common."""

    # Each continuous domain has one point at a time, so no field needs its arguments.
    is_local: bool
    # There is one continuous domain, a line, so a prime or a dot says which derivative is meant.
    has_one_line: bool
    # No derivative is beyond the second, so dots will do.
    has_low_orders: bool
    # The unknown functions that are always called on the same fields, which then name their arguments.
    lagrangians: frozenset[t.Unknown]


def field_style(nodes: Sequence[Node]) -> FieldStyle:
    """Returns the style for a formula with these nodes."""
    domains = {d for x in nodes if isinstance(x, t.Tensor) for d in x.domains if d.kind == "continuous"}
    is_local = bool(domains) and all(map(_is_local, nodes))
    arguments: dict[t.Unknown, set[tuple[t.Tensor | None, ...]]] = {}
    for call in (x for x in nodes if isinstance(x, t.Call) and len(x.args) > 1):
        fields = tuple(
            field_of(arg) or (arg if isinstance(getattr(arg, "body", None), t.Position) else None)
            for arg in call.args
        )
        is_gradient = call.function.declared.result is t.REAL and len(call.args) == len(
            call.function.declared.parameters
        )
        own = tuple(t.PI if isinstance(x, t.Array) else x for x in fields)
        arguments.setdefault(call.function.parameter, set()).add(own if is_gradient else (None,))
    return FieldStyle(
        is_local,
        len(domains) == 1 and not any(domain.components for domain in domains),
        all(sum(x.orders) < 3 for x in nodes if isinstance(x, t.FieldDerivative)),
        frozenset(
            f
            for f, (own, *others) in arguments.items()
            if is_local and not others and None not in own and len({*own}) == len(own)
        ),
    )


def field_of(tensor: t.Tensor) -> t.Tensor | None:
    """Returns the array that a tensor is, apart from the point at which it is read, if it is no more than that."""
    if not isinstance(tensor, t.Array):
        return tensor
    if not isinstance(body := tensor.body, t.Element):
        return None
    points = {index for index in (*tensor.axes, *body.free_indices) if index.domain.kind == "continuous"}
    is_whole = [x for x in tensor.axes if x not in points] == [x for x in body.args if x not in points]
    return body.tensor if is_whole else None


def _is_local(term: Node) -> bool:
    points = [index.domain for index in term.free_indices if index.domain.kind == "continuous"]
    if isinstance(term, t.Tensor):
        points = [domain for domain in term.domains if domain.kind == "continuous"]
    if isinstance(term, t.Application) and any(d in points for own in term.cores.values() for d in own):
        return False
    if isinstance(term, t.Call) and any(
        d.kind == "continuous" for x in term.args for d in x.domains[term.batch :]
    ):
        return False
    if isinstance(term, t.Element):
        slots = [(x, d) for x, d in zip(term.args, term.tensor.domains) if d.kind == "continuous"]
        if not all(isinstance(x, Index) and x.domain is domain for x, domain in slots):
            return False
    return len(set(points)) == len(points)
