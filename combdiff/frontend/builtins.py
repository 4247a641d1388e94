"""The built-in functions that take values or functions: elementwise, matrix, `root`, and the derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from combdiff.calculus import calls, roots
from combdiff.calculus.operators import OPERATORS
from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.ir import build, vectors
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain
from combdiff.ir.operation import ArrayOperation, Elementwise
from combdiff.operations import ELEMENTWISE, application, apply
from combdiff.operations.matrices.eigenvalues import eigh, with_eigenvalues
from combdiff.operations.piecewise import compare
from combdiff.operations.table import reduced
from combdiff.simplify import are_equal

Value: TypeAlias = "t.Scalar | t.Tensor | t.Unknown | Definition | tuple[Value, ...]"


def as_tensor(value: Value) -> t.Tensor:
    if isinstance(value, t.Scalar):
        return build.scalar(value)
    if isinstance(value, t.Tensor):
        if isinstance(value, t.Application) and value.type.values is not None:
            return build.tabulate(value.domains, lambda *axes: t.Position(build.lookup(value, axes)))
        if value.type.values is not None:
            raise CombdiffError("an index table can only be subscripted, as in `x[head[e]]`")
        return value
    if isinstance(value, tuple):
        raise CombdiffError("expected one value, but this is several")
    raise CombdiffError(f"`{value.name}` is a function; call it, as in `{value.name}(x)`")


def as_scalar(value: Value) -> t.Scalar:
    if isinstance(value, t.Scalar):
        return value
    tensor = as_tensor(value)
    if tensor.rank:
        raise CombdiffError(
            f"expected a scalar, but this has the shape {build.describe_shape(tensor)}; subscript it"
        )
    return build.read(tensor, ())


def as_function(value: Value) -> Definition:
    if isinstance(value, Definition):
        return value
    if not isinstance(value, t.Unknown):
        raise CombdiffError(
            "expected a function: the name of a def or of a function parameter, or `fn(...) -> ...`"
        )
    parameters = tuple(placeholder(f"x{n}", declared) for n, declared in enumerate(value.type.parameters, 1))
    return Definition(value.name, parameters, t.Call(value, parameters))


def elementwise(operation: Callable[..., t.Scalar], *values: Value) -> t.Scalar | t.Tensor:
    if all(isinstance(value, t.Scalar) or not as_tensor(value).rank for value in values):
        return operation(*map(as_scalar, values))
    return build.elementwise(operation, *map(as_tensor, values))


def real_part(value: t.Scalar, purpose: str) -> t.Scalar:
    """For an operation that needs a real number: the value itself, if the symmetries prove it real."""
    if not value.is_complex:
        return value
    outer = tuple(sorted(value.free_indices, key=lambda index: index.order))
    if not are_equal(Definition("", (), ()), t.Array(outer, value), t.Array(outer, value.conj())):
        raise CombdiffError(f"{purpose} needs a real value, and this one is complex; take its `re` or `abs`")
    return apply("re", value)


def applied(function: Elementwise, *args: t.Scalar) -> t.Scalar:
    """Applies an elementwise row, after checking that it takes these arguments."""
    purpose = f"`{function.symbol or function.name}`"
    return apply(function.name, *(real_part(x, purpose) if function.real_only else x for x in args))


def indicator(left: t.Scalar, relation: str, right: t.Scalar) -> t.Scalar:
    """Returns 1 where a comparison of values holds, and 0 elsewhere."""
    is_order = relation not in ("==", "!=")
    left, right = (real_part(x, f"`{relation}`") if is_order else x for x in (left, right))
    return compare(left, relation, right)


def array_applied(
    row: ArrayOperation, args: Sequence[t.Tensor], width: int | None = None, new: Domain | None = None
) -> tuple[t.Tensor, ...]:
    """Returns every result of an array operation, after checking that it takes these arguments."""
    if row.real_only:
        real = partial(real_part, purpose=f"`{row.name}`")
        args = [build.elementwise(real, x) if x.is_complex else x for x in args]
    if row.is_reduction and not args[0].rank:
        return (build.scalar(reduced(row.name, (), args[0][()])),)
    width = row.usual_width([x.rank for x in args]) if width is None else width
    return tuple(application(row.name, args, width, output, new) for output in range(len(row.outputs)))


def _root(equation: Value, start: Value) -> t.Tensor:
    function, guess = as_function(equation), as_tensor(start)
    if len(function.parameters) != 1 or not isinstance(function.parameters[0], t.Variable):
        raise CombdiffError(
            "`root` needs a function of one value; fix the others with `fn(y: ...) -> g(y, x)`"
        )
    declared = function.parameters[0]
    if declared.rank and not guess.rank:
        guess = build.tabulate(declared.domains, lambda *_: as_scalar(start))
    if guess.is_complex and not declared.is_complex:
        raise CombdiffError(f"the start of `root` is complex, but `{declared.name}` is real")
    unknown = placeholder(declared.name, t.TensorType(guess.domains, declared.is_complex))
    residual = as_tensor(calls.call(replace(function, origin=None), [unknown]).result)
    if residual.domains != unknown.domains:
        shapes = f"{build.describe_shape(residual)}, and its unknown {build.describe_shape(unknown)}"
        raise CombdiffError(f"`root` needs as many equations as unknowns, but its equation is {shapes}")
    if residual.is_complex and not unknown.is_complex:
        residual = build.elementwise(lambda x: real_part(x, "the equation of a real `root`"), residual)
    if unknown not in residual.free_variables:
        raise CombdiffError(f"the equation of `root` does not depend on `{declared.name}`")
    return roots.root(unknown, residual, guess)


def _spectral(function: Value, matrix: Value) -> t.Tensor:
    scalar, hermitian = as_function(function), build.square(as_tensor(matrix), "spectral")
    if [getattr(parameter, "rank", None) for parameter in scalar.parameters] != [0]:
        raise CombdiffError(
            "`spectral` needs a function of one scalar, as in `spectral(fn(t: real) -> t * log(t), A)`"
        )

    def applied_to(value: t.Scalar) -> t.Scalar:
        return as_scalar(calls.call(replace(scalar, origin=None), [build.scalar(value)]).result)

    return with_eigenvalues(hermitian, build.elementwise(applied_to, eigh(hermitian)))


def _on_tensors(operation: Callable[..., t.Tensor]) -> Callable[..., Value]:
    return lambda *values: operation(*map(as_tensor, values))


# Each name's function, and the numbers of arguments it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Value], Sequence[int]]] = {
    **{
        name: (partial(elementwise, partial(applied, row)), [len(row.partials)])
        for name, row in ELEMENTWISE.items()
        if not row.indicator and not row.symbol
    },
    "conj": (partial(elementwise, t.Scalar.conj), [1]),
    "sqrt": (partial(elementwise, lambda x: x**t.HALF), [1]),
    "transpose": (_on_tensors(build.transpose), [1]),
    "trace": (_on_tensors(build.trace), [1]),
    "outer": (_on_tensors(vectors.outer), [2]),
    "diag": (_on_tensors(vectors.diag), [1]),
    "cross": (_on_tensors(vectors.cross), [2]),
    "kron": (_on_tensors(vectors.kron), [2]),
    **{
        f.__name__: (_on_tensors(f), [1])
        for f in (vectors.nabla, vectors.div, vectors.curl, vectors.laplacian)
    },
    "root": (_root, [2]),
    "spectral": (_spectral, [2]),
}


def derivative(operator: str, value: Value, variables: Sequence[Any]) -> Definition:
    """Applies a derivative operator to a function.

    `variables` are parameters' names, or their positions from 1. A lone parameter need not be named.
    """
    function = as_function(value)
    names = [parameter.name for parameter in function.parameters]
    if len(names) == 1 and (not variables or (isinstance(value, t.Unknown) and len(variables) == 1)):
        variables = names
    for variable in variables:
        if isinstance(variable, int) and not 1 <= variable <= len(names):
            raise CombdiffError(f"`{function.name}` has no parameter number {variable}")
    return OPERATORS[operator](function, [names[v - 1] if isinstance(v, int) else v for v in variables])
