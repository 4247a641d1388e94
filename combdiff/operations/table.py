"""Enters rows into the table, and applies them to terms."""

import dis
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from types import CodeType, FunctionType
from typing import Any

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import describe_shape
from combdiff.ir.indices import Domain, Index, fixed_domain, fresh
from combdiff.ir.operation import GROUP, ArrayOperation, Elementwise, Kernels, Operation, Rule

# What entering an elementwise row returns: the function that applies it to terms.
Builder = Callable[..., t.Scalar]

ELEMENTWISE: dict[str, Elementwise] = {}
ARRAY_OPERATIONS: dict[str, ArrayOperation] = {}
OPERATIONS: Mapping[str, Operation] = ChainMap[str, Any](ELEMENTWISE, ARRAY_OPERATIONS)


def elementwise(name: str, *partials: Rule | None, kernels: Kernels | str = "", **facts: Any) -> Builder:
    """Enters a function of scalars, and returns what applies it. By default it is NumPy's of the same name."""
    arguments = ", ".join(f"{{{n}}}" for n in range(len(partials)))
    kernels = Kernels(kernels or f"np.{name}({arguments})") if isinstance(kernels, str) else kernels
    facts.setdefault("spellings", (name,))
    ELEMENTWISE[name] = Elementwise(name=name, partials=partials, kernels=kernels, **facts)
    return partial(apply, name)


def array_operation(name: str, signature: str, **facts: Any) -> Callable[..., t.Tensor]:
    """Enters a function of arrays, and returns what applies it."""
    ARRAY_OPERATIONS[name] = ArrayOperation(name=name, signature=signature, **facts)
    return lambda *args, **options: application(name, args, **options)


def kernel_helpers() -> dict[str, Callable[..., Any]]:
    """Returns, by name, the functions that the rows' kernels call, directly or not."""
    found = {f.__name__: f for row in OPERATIONS.values() if row.kernels for f in row.kernels.helpers}
    waiting = list(found.values())
    for helper in waiting:
        for name in _globals_in(helper.__code__):
            if name not in found and isinstance(called := helper.__globals__.get(name), FunctionType):
                waiting.append(found.setdefault(name, called))
    return found


@cache
def _globals_in(code: CodeType) -> list[str]:
    """Returns the global names that code reads. Those of attributes, as in `np.linalg.inv`, are not among them."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return own + [name for part in code.co_consts if isinstance(part, CodeType) for name in _globals_in(part)]


def constant(*_: object) -> t.Scalar:
    """Returns the derivative of a function that is constant between its jumps."""
    return t.ZERO


def no_slope(*_: object) -> None:
    """Stands for the pullback of an array operation that is constant between its jumps."""


def apply(name: str, *args: t.Operand) -> t.Scalar:
    """Applies an elementwise row."""
    return t.Apply(ELEMENTWISE[name], tuple(map(t.as_scalar, args)))


def application(
    name: str, args: Sequence[t.Tensor], width: int = 1, output: int = 0, new: Domain | None = None
) -> t.Tensor:
    """Applies an array operation, after checking the shapes. `new` is the axis that only its result has."""
    row = ARRAY_OPERATIONS[name]
    cores = core_domains(row, args, width) if not row.is_notation else {}
    if row.new_letter:
        usual, is_side = new_domain(row, cores), row.is_thin and new in args[0].domains[-2:]
        if new is not None and not row.resizes and not new.has_size_of(usual) and not is_side:
            raise CombdiffError(f"the domain {new.name} does not have the size of this result of `{name}`")
        new = new or usual
    node = t.Application(row, tuple(args), width, output, new)
    result: t.Tensor = row.decomposition(node) if row.is_notation and row.decomposition else node
    return result


def reduced(name: str, indices: Sequence[Index], body: t.Scalar) -> t.Scalar:
    """Applies a reduction to the values of `body` over some of its indices."""
    indices = tuple(indices) or (fresh(fixed_domain(1)),)
    return application(name, [t.Array(indices, body)], len(indices))[()]


def core_domains(row: ArrayOperation, args: Sequence[t.Tensor], width: int) -> dict[str, tuple[Domain, ...]]:
    """Returns the domains of each letter of the signature, or raises if the arguments do not fit it."""
    found: dict[str, tuple[Domain, ...]] = {}
    for arg, letters in zip(args, row.inputs, strict=True):
        rest = arg.domains
        for letter in [*reversed(letters), "batch"]:
            count = len(rest) if letter == "batch" else width if letter == GROUP else 1
            rest, own = rest[: len(rest) - count], rest[max(len(rest) - count, 0) :]
            if width < 0 or len(own) < count or found.setdefault(letter, own) != own:
                shapes = " and ".join(map(describe_shape, args))
                raise CombdiffError(f"`{row.name}` needs {_wanted_shapes(row)}, not {shapes}")
    return found


def _wanted_shapes(row: ArrayOperation) -> str:
    (first, *others) = row.inputs
    if not others and len(first) == 2:
        return "a square matrix" if first[0] == first[1] else "a matrix"
    if not others:
        return "an array with enough axes"
    return f"arguments that end in the axes {row.signature.partition('->')[0]}, and agree before them"


def new_domain(row: ArrayOperation, cores: Mapping[str, tuple[Domain, ...]]) -> Domain:
    """Returns the usual domain of the axis that only the result has."""
    if row.is_thin:
        return _shorter(*(cores[letter][0] for letter in row.inputs[0]))
    assert row.new_axis is not None
    domains = {letter: own[0] for letter, own in cores.items() if len(own) == 1}
    length, divisor = row.new_axis(domains)
    domain = Domain(f"{domains[row.inputs[0][-1]].name}_{row.name}", "plain", length, divisor)
    return domain if domain.fixed_size is None else fixed_domain(domain.fixed_size)


def _shorter(rows: Domain, columns: Domain) -> Domain:
    """Returns a domain whose size is the smaller of two."""
    if rows is columns:
        return rows
    if rows.fixed_size is not None and columns.fixed_size is not None:
        return fixed_domain(min(rows.fixed_size, columns.fixed_size))
    excess = Domain(f"excess_{rows.name}_{columns.name}", "plain", rows.size - columns.size)
    return Domain(f"min_{rows.name}_{columns.name}", "plain", rows.size - excess.size)
