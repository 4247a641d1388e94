"""grad, pullback, pushforward, hvp, jacobian and hessian: from a definition to a definition.

Each simplifies what it is given, but leaves its own result unsimplified.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache

from combdiff.calculus.pullback import cotangents, placeholder
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, adjoint, describe_shape, elementwise, guard, matmul, scalar, tabulate
from combdiff.ir.definition import Definition, LazyFormula, Origin, Result, unused_name
from combdiff.ir.indices import Index, equal_in, fresh_axes
from combdiff.ir.polynomial import monomials
from combdiff.ir.symmetry import Move
from combdiff.operations import apply
from combdiff.simplify import running_form, simplify


def grad(function: Definition, names: Sequence[str]) -> Definition:
    function, variables = _prepared(function, names, "grad")
    gradients, labels = _pulled(function, _unit_cotangent(function), variables)
    return _derived(function, "grad", names, _one_or_all(gradients), labels)


def value_and_grad(function: Definition, names: Sequence[str]) -> Definition:
    function, variables = _prepared(function, names, "value_and_grad")
    gradients, labels = _pulled(function, _unit_cotangent(function), variables)
    return _derived(function, "value_and_grad", names, (function.result, _one_or_all(gradients)), labels)


def pullback(function: Definition, names: Sequence[str]) -> Definition:
    function, variables = _prepared(function, names, "pullback")
    ks = _new_parameters(function, "k", [_cotangent_type(output) for output in function.outputs])
    results, labels = _pulled(function, ks, variables)
    return _derived(function, "pullback", names, _one_or_all(results), labels, ks)


def pushforward(function: Definition, names: Sequence[str]) -> Definition:
    """The pullback is linear in its cotangent, and its own pullback there is the pushforward."""
    function, variables = _prepared(function, names, "pushforward")
    tangents = _new_parameters(function, "v", [x.type.unconstrained() for x in variables])
    ks = [placeholder("k", _cotangent_type(output)) for output in function.outputs]
    results, labels = _pulled(function, ks, variables, project=False)
    linear = running_form(replace(function, result=tuple(results), labels=labels), assume=False)
    results, labels = _pulled(linear, list(map(_tangent, tangents, variables)), ks)
    # Only the pullback of an unknown function still mentions k, and does not depend on it.
    # A check that the derivative exists does too, and must see a cotangent that is in no way special.
    has_check = any(y.operation.is_check for y in node.find(results, t.Application))
    values = {k: tabulate(k.domains, _scattered if has_check else lambda *_: t.ZERO) for k in ks}
    pushed = replace(function.with_outputs(results), labels=labels).replaced(values)
    return _derived(function, "pushforward", names, pushed.result, pushed.labels, tangents)


def _scattered(*axes: Index) -> t.Scalar:
    return apply(
        "sin", add([t.ONE, *(t.Position(i) * Fraction(7 + 4 * n, 9) for n, i in enumerate(axes))]) ** 2
    )


def hvp(function: Definition, names: Sequence[str]) -> Definition:
    """The real Hessian is symmetric, so its product is the pullback of the gradient."""
    gradient, variables = _prepared(grad(function, names), names, "hvp")
    directions = _new_parameters(function, "v", [x.type.unconstrained() for x in variables])
    results, labels = _pulled(gradient, list(map(_tangent, directions, variables)), variables)
    return _derived(function, "hvp", names, _one_or_all(results), labels, directions)


def jacobian(function: Definition, names: Sequence[str]) -> Definition:
    """Returns the definition of every derivative of every output.

    Row r is the gradient of output r. For a complex output it is the holomorphic derivative.
    """
    function, variables = _prepared(function, names, "jacobian")
    blocks = [_one_or_all([_jacobian(function, y, x) for x in variables]) for y in function.outputs]
    return _derived(function, "jacobian", names, function.with_outputs(blocks).result, function.labels)  # type: ignore[arg-type]


def hessian(function: Definition, names: Sequence[str]) -> Definition:
    gradient, variables = _prepared(grad(function, names), names, "hessian")
    for variable in variables:
        if variable.is_complex:
            raise CombdiffError(
                f"the Hessian for the complex variable `{variable.name}` is not one complex tensor; "
                "use `hvp`, or make its real and imaginary parts two real variables"
            )
    second = jacobian(gradient, names)
    rows = [variable for variable in variables for _ in variables]
    second = second.with_outputs(map(_tangent, second.outputs, rows))
    return _derived(function, "hessian", names, second.result, second.labels)


OPERATORS: dict[str, Callable[[Definition, Sequence[str]], Definition]] = {
    operator.__name__: operator
    for operator in (grad, value_and_grad, pullback, pushforward, hvp, jacobian, hessian)
}


def projected(tensor: t.Tensor, declared: t.TensorType) -> t.Tensor:
    """Returns the average over a type's symmetry group, taken one transversal at a time."""
    if tensor.is_complex and not declared.is_complex:
        tensor = elementwise(lambda x: apply("re", x), tensor)
    for moves in declared.symmetry.transversals:
        axes = fresh_axes(tensor.domains)
        tensor = t.Array(axes, Fraction(1, len(moves)) * add(moved(tensor, move)[axes] for move in moves))
    return tensor


def _tangent(tensor: t.Tensor, variable: t.Variable) -> t.Tensor:
    """Returns the part of a tensor, along its first axes, that keeps a variable orthonormal to first order."""
    if variable.type.constraint != "orthonormal":
        return tensor
    own, others = fresh_axes(variable.domains), fresh_axes(tensor.domains[variable.rank :])
    free = t.Array(own, tensor[(*own, *others)]) if others else tensor
    overlaps = matmul(adjoint(variable), free)
    normal = matmul(variable, elementwise(lambda a, b: (a + b) / 2, overlaps, adjoint(overlaps)))
    return t.Array((*own, *others), free[own] - normal[own])


def moved(tensor: t.Tensor, move: Move) -> t.Tensor:
    axes = fresh_axes(tensor.domains)
    element = move.sign * tensor[move.apply(axes)]
    return t.Array(axes, element.conj() if move.conj else element)


def _prepared(
    function: Definition, names: Sequence[str], operator: str
) -> tuple[Definition, list[t.Variable]]:
    if not names:
        raise CombdiffError(f"`{operator}` needs the name of a parameter of `{function.name}`")
    variables = []
    for name in names:
        variable = function.parameter(name)
        if isinstance(variable, t.Unknown) or variable.type.values is not None:
            kind = "a function" if isinstance(variable, t.Unknown) else "an index table"
            raise CombdiffError(f"`{name}` is {kind}, and there is no derivative with respect to it")
        if variable in variables:
            raise CombdiffError(f"`{name}` is named twice in `{operator}`")
        variables.append(variable)
    return running_form(function, assume=False), variables


def _unit_cotangent(function: Definition) -> list[t.Tensor]:
    result = function.result
    if isinstance(result, tuple) or result.rank:
        shape = "several results" if isinstance(result, tuple) else f"the shape {describe_shape(result)}"
        raise CombdiffError(
            f"a gradient needs a scalar, but `{function.name}` has {shape}; sum it, or use `jacobian` or `pullback`"
        )
    return [scalar(t.ONE)]


def _cotangent_type(output: t.Tensor) -> t.TensorType:
    return t.TensorType(output.domains, output.is_complex)


def _new_parameters(function: Definition, stem: str, types: Sequence[t.TensorType]) -> list[t.Variable]:
    taken = [parameter.name for parameter in function.parameters] + [
        domain.name for domain in function.domains()
    ]
    taken += [variable.name for output in function.outputs for variable in output.free_variables]
    added: list[t.Variable] = []
    for number, declared in enumerate(types, 1):
        name = unused_name(stem if len(types) == 1 else f"{stem}{number}", taken + [p.name for p in added])
        added.append(t.Variable(name, declared))
    return added


def _pulled(
    function: Definition, ks: Sequence[t.Tensor], variables: Sequence[t.Variable], project: bool = True
) -> tuple[list[t.Tensor], tuple[t.Named, ...]]:
    """The variables' cotangents, and the function's labels with names for the cotangents of its lets."""
    found = cotangents(list(zip(function.outputs, ks)), variables)
    results = [_tangent(projected(found[x], x.type), x) if project else found[x] for x in variables]
    names: dict[t.Tensor, str] = {}
    for label in function.labels:
        if isinstance(label.value, t.Array) and isinstance(label.value.body, t.Element) and not label.weak:
            names[label.value.body.tensor] = label.name
    names |= {tensor.value: tensor.name for tensor in found if isinstance(tensor, t.Named)}
    hints = [t.Named(f"{name}_bar", found[tensor], True) for tensor, name in names.items() if tensor in found]
    return results, (*function.labels, *hints)


def _jacobian(function: Definition, output: t.Tensor, variable: t.Variable) -> t.Tensor:
    rows, columns = fresh_axes(output.domains), fresh_axes(variable.domains)

    def row(phase: t.Scalar) -> t.Scalar:
        unit = tabulate(output.domains, lambda *axes: guard(map(equal_in, output.domains, axes, rows), phase))
        return _tangent(
            projected(cotangents([(output, unit)], [variable])[variable], variable.type), variable
        )[columns]

    i = t.IMAGINARY[()]
    if not output.is_complex:
        return t.Array((*rows, *columns), row(t.ONE))
    if not variable.is_complex:
        return t.Array((*rows, *columns), row(t.ONE) + i * row(i))
    antiholomorphic = t.Array((*rows, *columns), row(t.ONE) + i * row(i))
    remainder = simplify(Definition("", (), antiholomorphic), expanding=True).outputs[0]
    if isinstance(remainder, t.Array) and not remainder.free_indices and monomials(remainder.body):
        raise CombdiffError(
            f"`{function.name}` is not holomorphic in `{variable.name}`, so it has no complex Jacobian; "
            "use `pushforward` or `pullback`"
        )
    return t.Array((*rows, *columns), row(t.ONE).conj())


def _one_or_all(results: Sequence[t.Tensor]) -> Result:
    return results[0] if len(results) == 1 else tuple(results)


def _derived(
    function: Definition,
    operator: str,
    names: Sequence[str],
    result: Result,
    labels: tuple[t.Named, ...],
    added: Sequence[t.Variable] = (),
) -> Definition:
    @cache
    def algebraic() -> Definition:
        """The algebraic form has a derivative of its own, which is shorter than that of the form that runs."""
        return OPERATORS[operator](simplify(function, assume=False), names)

    return replace(
        function,
        name="_".join([function.name, operator, *names]),
        parameters=(*function.parameters, *added),
        result=result,
        labels=labels,
        origin=Origin(operator, tuple(names), function.name, function.origin),
        formula=LazyFormula(result, algebraic) if function.as_written else None,
        sparse_columns=(),
    )
