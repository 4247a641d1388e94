"""Calls a definition on terms, and puts a known function in place of an unknown one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from combdiff.calculus.operators import grad, moved, pullback
from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import describe_shape, elementwise
from combdiff.ir.definition import Definition, Parameter
from combdiff.ir.indices import NEVER, Domain, fresh_axes
from combdiff.operations import apply
from combdiff.simplify import are_equal

MOST_NODES = 200_000

Argument = t.Tensor | t.Unknown | Definition


def call(function: Definition, arguments: Sequence[Argument]) -> Definition:
    """The definition with no parameters left, and with the arguments' domains for its own."""
    if len(arguments) != len(function.parameters):
        wanted = ", ".join(parameter.name for parameter in function.parameters)
        raise CombdiffError(
            f"`{function.name}` takes {len(function.parameters)} arguments ({wanted}), not {len(arguments)}"
        )
    # What an anonymous function takes from its surroundings keeps its domains.
    captured = {part for y in function.outputs for part in y.free_variables | y.free_indices} - {
        *function.parameters
    }
    domains = {domain: domain for domain in node.find(captured, Domain)}
    for parameter, argument in zip(function.parameters, arguments):
        _match(function, parameter, argument, domains)
    function = function.replaced({old: new for old, new in domains.items() if old is not new})
    if NEVER in function.requirements:
        raise CombdiffError(f"`{function.name}` reads an element that these arguments do not have")
    tensors: dict[Any, Any] = {}
    for parameter, argument in zip(function.parameters, arguments):
        if isinstance(parameter, t.Variable) and isinstance(argument, t.Tensor):
            _check_tensor(function, parameter, argument)
            stays_complex = not argument.is_complex and _meets_a_branch_cut(function, parameter)
            tensors[parameter] = (
                elementwise(lambda x: x + t.COMPLEX_ZERO[()], argument) if stays_complex else argument
            )
    size = len(node.postorder(function.outputs))
    if size > MOST_NODES:
        raise CombdiffError(too_large(function.name))
    # Each call gets unknowns of its own, since one root may end up inside another.
    for root in node.find(function.outputs, t.Root):
        tensors[root.unknown] = placeholder(root.unknown.name, root.unknown.type)
    # Unknown functions go last: a known one may mention the caller's variables, which share these names.
    pairs = [(p, a) for p, a in zip(function.parameters, arguments) if isinstance(p, t.Unknown)]
    private = {p: t.Unknown(f"{p.name} in {function.name}", p.declared) for p, _ in pairs}
    function = replace(function.replaced(tensors | _renaming(function, private)), parameters=())
    for parameter, argument in pairs:
        assert not isinstance(argument, t.Tensor)
        function = with_function(function, private[parameter], argument)
    return function


def too_large(name: str) -> str:
    return f"with its own calls written out, `{name}` has more than {MOST_NODES:,} operations"


def _meets_a_branch_cut(function: Definition, parameter: t.Variable) -> bool:
    """The root of a complex parameter is the complex one, even when the argument is real."""
    return parameter.is_complex and any(
        term.exponent.denominator > 1 if isinstance(term, t.Power) else term.operation.branch_cut
        for term in node.postorder(function.outputs)
        if isinstance(term, t.Power | t.Apply) and term.is_complex and parameter in term.free_variables
    )


def with_function(function: Definition, parameter: t.Unknown, given: t.Unknown | Definition) -> Definition:
    """Puts a known function in place of an unknown one.

    Every call of `parameter`, or of one of its pullbacks, becomes a call of `given` or of its own.
    """
    parameters = tuple(p for p in function.parameters if p is not parameter)
    if isinstance(given, t.Unknown):
        return replace(function.replaced(_renaming(function, {parameter: given})), parameters=parameters)
    pullbacks: dict[tuple[int, ...], Definition] = {(): given}
    done: dict[Any, Any] = {}
    requirements, labels = function.requirements, function.labels
    replacements: dict[Any, Any] = {}
    for term in node.postorder(function.nodes()):
        done[term] = new = term.with_children(done.__getitem__)
        if isinstance(new, t.Call) and new.function.parameter is parameter:
            batch = fresh_axes(new.domains[: new.batch])
            known = _pulled(pullbacks, parameter, new.function.pulled)
            inlined = call(known, [_slice(arg, batch) for arg in new.args])
            requirements += inlined.requirements
            result = _as_result(given, inlined, new.function.type.result)
            axes = fresh_axes(result.domains)
            done[term] = replacements[term] = t.Array((*batch, *axes), result[axes])
    function = replace(function, requirements=requirements, labels=labels).replaced(replacements)
    return replace(function, parameters=parameters)


def _slice(tensor: t.Tensor, batch: tuple[Any, ...]) -> t.Tensor:
    axes = fresh_axes(tensor.domains[len(batch) :])
    return t.Array(axes, tensor[(*batch, *axes)]) if batch else tensor


def _pulled(
    known: dict[tuple[int, ...], Definition], parameter: t.Unknown, path: tuple[int, ...]
) -> Definition:
    if path not in known:
        before = _pulled(known, parameter, path[:-1])
        result = t.Unknown(parameter.name, parameter.declared, path[:-1]).type.result
        name = before.parameters[path[-1]].name
        derived = (grad if result is t.REAL else pullback)(before, [name])
        if result is not t.REAL and result.is_complex and not derived.parameters[-1].type.is_complex:  # type: ignore[union-attr]
            # The function is real where a complex one was allowed, so it sees the cotangent's real part.
            real = derived.parameters[-1]
            k = t.Variable(real.name, t.TensorType(real.type.domains, True))  # type: ignore[union-attr]
            parameters = (*derived.parameters[:-1], k)
            derived = replace(
                derived.replaced({real: elementwise(lambda x: apply("re", x), k)}), parameters=parameters
            )
        known[path] = derived
    return known[path]


def _as_result(given: Definition, inlined: Definition, wanted: t.TensorType) -> t.Tensor:
    result = inlined.result
    if isinstance(result, tuple) or result.domains != wanted.domains:
        shape = "several results" if isinstance(result, tuple) else describe_shape(result)
        raise CombdiffError(
            f"`{given.name}` returns {shape}, which is not what the function parameter declares"
        )
    if result.is_complex and not wanted.is_complex:
        real = elementwise(lambda x: apply("re", x), result)
        if not _provably_equal(result, real):
            raise CombdiffError(f"`{given.name}` returns a complex value where a real one is declared")
        return real
    return result


def _renaming(function: Definition, new: dict[t.Unknown, t.Unknown]) -> dict[Any, Any]:
    return {
        old: t.Unknown(to.name, to.declared, to.pulled + old.pulled)
        for old in (node.find(function.nodes(), t.Unknown) if new else ())
        if (to := new.get(old.parameter)) is not None
    }


def _match(
    function: Definition, parameter: Parameter, argument: Argument, domains: dict[Domain, Domain]
) -> None:
    where = f"the parameter `{parameter.name}` of `{function.name}`"
    if isinstance(parameter, t.Unknown):
        if isinstance(argument, t.Tensor):
            raise CombdiffError(f"{where} takes a function, not a value")
        given = argument.type.parameters if isinstance(argument, t.Unknown) else argument.parameters
        if len(given) != len(parameter.type.parameters):
            raise CombdiffError(f"{where} takes a function of {len(parameter.type.parameters)} arguments")
        return
    if not isinstance(argument, t.Tensor):
        raise CombdiffError(f"{where} takes a value, not a function")
    if argument.rank != parameter.rank or (argument.type.values is None) != (parameter.type.values is None):
        raise CombdiffError(
            f"{where} is {describe_shape(parameter)}, but its argument is {describe_shape(argument)}"
        )
    pairs = zip((*parameter.domains, parameter.type.values), (*argument.domains, argument.type.values))
    for own, theirs in pairs:
        if own is None or theirs is None or own.length is not None and own.fixed_size is None:
            continue
        same_kind = own.kind == theirs.kind or (own.kind, theirs.kind) == ("plain", "periodic")
        if not same_kind or own.fixed_size not in (None, theirs.fixed_size):
            raise CombdiffError(
                f"{where} ranges over {own.name}, and {theirs.name} is not of its kind and size"
            )
        if domains.setdefault(own, theirs) is not theirs:
            raise CombdiffError(
                f"{where} needs {domains[own].name} for {own.name}, but its argument has {theirs.name}"
            )


def _check_tensor(function: Definition, parameter: t.Variable, argument: t.Tensor) -> None:
    where = f"the parameter `{parameter.name}` of `{function.name}`"
    if argument.domains != parameter.domains:
        raise CombdiffError(
            f"{where} is {describe_shape(parameter)}, but its argument is {describe_shape(argument)}"
        )
    must_be_real = argument.is_complex and not parameter.is_complex
    if must_be_real and not _provably_equal(argument, elementwise(t.Scalar.conj, argument)):
        raise CombdiffError(f"{where} is real, but its argument is complex")
    # A derivative was simplified under the declared symmetry. Any other body holds for all arguments.
    for move in parameter.symmetry.generators if function.origin else ():
        if move not in argument.symmetry and not _provably_equal(argument, moved(argument, move)):
            raise CombdiffError(f"{where} is declared with a symmetry that its argument is not known to have")


def _provably_equal(left: t.Tensor, right: t.Tensor) -> bool:
    outer = tuple(sorted(left.free_indices, key=lambda index: index.order))
    axes = fresh_axes(left.domains)
    return are_equal(
        Definition("", (), ()), *(t.Array((*outer, *axes), side[axes]) for side in (left, right))
    )
