"""Index notation: `cd.sum` and `cd.array`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.frontend.scope import SUBSCRIPT, UNDECIDED
from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.elementwise import where, widest
from combdiff.frontend.tracing.indexing import whole
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.indices import Condition, Domain, Index, fresh, fresh_axes, within


def sum(body: Callable[..., Any], /, where: Callable[..., Any] | None = None, **domains: Any) -> Any:
    """Sums `body` over its parameters, as in `cd.sum(lambda i, j: x[i] * A[i, j] * x[j])`.

    An index ranges over the axis that it subscripts, or over a domain or size given as `i="N"` or `i=3`.
    `where` takes the same indices, and tells which terms count.
    """
    indices, value = _bound(body, where, domains)
    axes = fresh_axes(value.domains)
    return Traced(axes, build.contract(indices, value.at(axes)), widest([value], "int"))


def array(body: Any, /, where: Callable[..., Any] | None = None, **domains: Any) -> Any:
    """The array with the elements `body`, as in `cd.array(lambda i, j: x[i] - x[j])`. See `sum`.

    Given a constant array, it returns one that takes indices as subscripts.
    """
    if not callable(body):
        return lift(body)
    indices, value = _bound(body, where, domains)
    axes = fresh_axes(value.domains)
    result = Traced((*indices, *axes), value.at(axes), value.kind)
    if not current().unchecked:
        return result
    # Reading it must not rename the subscripts that still wait for a guard.
    return Traced.of(t.Array(result.axes, result.body), result.kind)


def _bound(
    body: Callable[..., Any], test: Callable[..., Any] | None, given: Mapping[str, Any]
) -> tuple[list[Index], Traced]:
    """The body runs first to show the domains of its indices, and then with them."""
    trace = current()
    if not callable(body):
        raise CombdiffError("`cd.sum` takes a function of indices, as in `cd.sum(lambda i: x[i])`")
    parameters = inspect.signature(body).parameters.values()
    names = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_POSITIONAL]
    for name in (name for name in given if name not in names):
        raise CombdiffError(f"`{name}` is not one of the indices{did_you_mean(name, names)}")
    domains = [_domain(given[name]) if name in given else UNDECIDED for name in names]
    while True:
        indices = [fresh(domain, name) for domain, name in zip(domains, names)]
        value, uses = _evaluated(body, test, indices)
        found = [min(own, key=lambda use: use[0])[1] if own else UNDECIDED for own in uses]
        decided = [new if old is UNDECIDED else old for old, new in zip(domains, found)]
        if decided == domains:
            break
        domains = decided
    for index, own in zip(indices, uses):
        if index.domain is UNDECIDED and all(outer.domain is not UNDECIDED for outer in trace.binders):
            raise CombdiffError(
                f'nothing tells the domain of `{index.name}`; add `{index.name}="N"` or a size'
            )
        for strength, domain in own:
            if strength == SUBSCRIPT and index.name not in given:
                axes = f"axes over {index.domain.name} and {domain.name}"
                trace.unify(index.domain, domain, f"the index `{index.name}` subscripts {axes}")
    if not trace.binders and trace.unchecked:
        _check_ranges(value.body)
        trace.unchecked.clear()
    return indices, value


def _domain(given: Any) -> Domain:
    trace = current()
    if not isinstance(given, str):
        return trace.sized(whole(given))
    if given not in trace.domains:
        hint = did_you_mean(given, trace.domains) or f"; use it in a type, or declare `domain {given}`"
        raise CombdiffError(f"`{given}` is not a domain here{hint}")
    return trace.domains[given]


def _evaluated(
    body: Callable[..., Any], test: Callable[..., Any] | None, indices: Sequence[Index]
) -> tuple[Traced, list[list[tuple[int, Domain]]]]:
    trace = current()
    trace.binders |= {index: [] for index in indices}
    try:
        symbols = [
            Traced((), t.Position(i), "float" if i.domain.kind == "continuous" else "int") for i in indices
        ]
        value = lift(body(*symbols))
        return value if test is None else where(test(*symbols), value, False), [
            trace.binders[i] for i in indices
        ]
    finally:
        for index in indices:
            del trace.binders[index]


def _check_ranges(root: t.Scalar) -> None:
    """Every way down to a doubtful subscript must pass guards that keep it in range."""
    trace = current()
    doubtful: set[node.Node] = set()
    for term in node.postorder([root]):
        is_reading = isinstance(term, t.Element) and any(
            (term.tensor, x) in trace.unchecked for x in term.args
        )
        if is_reading or not doubtful.isdisjoint(term.children):
            doubtful.add(term)
    stack: list[tuple[node.Node, frozenset[Condition]]] = [(root, frozenset())]
    seen = set(stack)
    while stack:
        term, given = stack.pop()
        if isinstance(term, t.Element):
            for arg, domain in zip(term.args, term.tensor.domains):
                error = trace.unchecked.get((term.tensor, arg))
                if error and not all(trace.knows(needed, given) for needed in within(arg, domain)):
                    raise error
        inner = given.union(term.conditions) if isinstance(term, t.Guard) else given
        new = {(child, inner) for child in term.children if child in doubtful} - seen
        seen |= new
        stack += new
