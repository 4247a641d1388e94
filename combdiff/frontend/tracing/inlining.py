"""Calls of other functions of the language, and of function parameters, inside a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from combdiff.calculus import calls
from combdiff.errors import CombdiffError
from combdiff.frontend.builtins import as_function
from combdiff.frontend.tracing.arrays import Traced, rule
from combdiff.frontend.tracing.constants import lift, table, tabulated
from combdiff.frontend.tracing.elementwise import mapped
from combdiff.frontend.tracing.sparse import lifted, sparse_kind
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, leaves, shaped_like
from combdiff.ir.indices import Domain, Lookup, integer


class FunctionParameter:
    """A parameter such as `g: real -> real`. A function of scalars applies to each element of arrays."""

    def __init__(self, unknown: t.Unknown) -> None:
        self.unknown = unknown

    def __call__(self, *values: Any) -> Any:
        function, declared = as_function(self.unknown), self.unknown.type
        if len(values) != len(declared.parameters):
            raise CombdiffError(
                f"`{function.name}` takes {len(declared.parameters)} arguments, not {len(values)}"
            )
        if not any(part.domains for part in (*declared.parameters, declared.result)):
            return mapped(lambda *xs: calls.call(function, [*map(build.scalar, xs)]).outputs[0][()], *values)
        arguments = [_conformed(function, p, lift(x)) for p, x in zip(function.parameters, values)]
        return Traced.of(calls.call(function, arguments).outputs[0])


@rule("inline")
def _inline(function: Definition, values: Mapping[str, Any], sizes: Mapping[str, int]) -> Any:
    values = {name: lifted(x).toarray() if sparse_kind(x) else x for name, x in values.items()}
    trace = current()
    domains = {
        domain: Domain(domain.name, domain.kind, integer(sizes[domain.name]))
        for domain in function.domains()
        if domain.name in sizes and domain.length is None
    }
    for parameter in function.parameters:
        if isinstance(parameter, t.Variable):
            for own, theirs in zip(parameter.domains, lift(values[parameter.name]).domains):
                if own.length is None and own not in domains:
                    domains[own] = _of_kind(own, theirs)
    function = function.replaced({old: new for old, new in domains.items() if old is not new})
    inlined = calls.call(function, [_argument(function, p, values[p.name]) for p in function.parameters])
    for requirement in inlined.requirements:
        trace.assume(requirement)
    trace.inlined.append(inlined)
    for domain in node.find(inlined.outputs, Domain):
        trace.domains.setdefault(domain.name, domain)
    return shaped_like(inlined.result, map(Traced.of, leaves(inlined.result)))


def _of_kind(own: Domain, theirs: Domain) -> Domain:
    """A domain with the size of the argument's, and the kind that the parameter declares."""
    trace = current()
    if own.kind == theirs.kind or (own.kind, theirs.kind) == ("plain", "periodic"):
        return theirs
    if own.kind == "centered" and theirs.fixed_size is None:
        trace.pin(theirs)
    if own.kind == "continuous" or (own.kind == "centered" and not (theirs.fixed_size or 0) % 2):
        raise CombdiffError(f"an axis over {theirs.name} cannot stand for the {own.kind} domain {own.name}")
    return trace.derived(trace.size(theirs), 1, own.kind)


def _argument(function: Definition, parameter: Any, value: Any) -> calls.Argument:
    if isinstance(parameter, t.Unknown):
        if isinstance(value, FunctionParameter):
            return value.unknown
        definition: Definition | None = getattr(value, "_definition", None)
        if definition is None or value._bound:
            raise CombdiffError(f"in a trace, `{parameter.name}` takes a Function with no bound arguments")
        return definition
    if parameter.type.values is None:
        return _conformed(function, parameter, lift(value))
    body = (value if isinstance(value, Traced) else table(np.asarray(value), parameter.type.values)).body
    entry = body.value if isinstance(body, t.Position) else None
    if not isinstance(entry, Lookup) or (isinstance(value, Traced) and entry.args != value.axes):
        raise CombdiffError(
            f"`{parameter.name}` of `{function.name}` takes a whole table; declare it `index`"
        )
    mismatch = f"the table for `{parameter.name}` of `{function.name}` is over other domains"
    for own, theirs in zip((*parameter.domains, parameter.type.values), (*entry.table.domains, entry.domain)):
        current().unify(own, theirs, mismatch)
    given: t.Tensor = entry.table
    return (
        t.Data(given.name, parameter.type, given.shape, given.buffer) if isinstance(given, t.Data) else given
    )


def _conformed(function: Definition, parameter: Any, array: Traced) -> t.Tensor:
    mismatch = (
        f"the parameter `{parameter.name}` of `{function.name}` is {build.describe_shape(parameter)}, "
        f"but its argument is {array.describe()}"
    )
    if array.ndim != parameter.rank:
        raise CombdiffError(mismatch)
    for own, theirs in zip(parameter.domains, array.domains):
        current().unify(own, theirs, mismatch)
    return tabulated(parameter.domains, lambda *axes: array.aligned(axes)).tensor
