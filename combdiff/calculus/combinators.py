"""Abstraction elimination: a function of x, written without x.

    x -> x                   is  Select(x)
    x -> f(g1(x), g2(x))     is  B(f, (g1, g2))
    x -> (i -> g(x, i))      is  C(i, x -> g(x, i))

Here x stands for all the variables and shared intermediates at once, and Select picks one of them.
A program is a chain of stages, each of which adds one intermediate, so that sharing survives.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from combdiff.calculus.spectral import stand_ins
from combdiff.calculus.tangents import Held
from combdiff.ir.indices import Index
from combdiff.ir.node import Node, postorder
from combdiff.ir.terms import Application, Array, Root, Scalar, Sum, Tensor
from combdiff.operations.table import no_slope


@dataclass(frozen=True)
class Select:
    tensor: Tensor


@dataclass(frozen=True)
class B:
    """Composition. `operation` is the term whose outermost operation is applied; a constant argument is None."""

    operation: Scalar | Tensor
    arguments: tuple[Combinator | None, ...]


@dataclass(frozen=True)
class C:
    """The exchange of x with the indices: C(g) = x -> i -> g(i)(x)."""

    indices: tuple[Index, ...]
    body: Combinator


Combinator: TypeAlias = Select | B | C


@dataclass(frozen=True)
class Stage:
    tensor: Tensor
    combinator: Combinator


def arguments_of(term: Scalar | Tensor) -> list[Scalar | Tensor]:
    """The arguments of a term's outermost operation. Those of a root are what its equation reads."""
    if isinstance(term, Held) or (isinstance(term, Application) and term.operation.pullback is no_slope):
        return []
    if not isinstance(term, Root):
        return [child for child in term.children if isinstance(child, Scalar | Tensor)]

    def is_argument(part: Node) -> bool:
        return isinstance(part, Tensor) and part.free_variables <= term.free_variables

    inside = postorder([term.residual], lambda part: not is_argument(part))
    return [part for part in inside if isinstance(part, Tensor) and is_argument(part)]


def eliminate(outputs: Sequence[Tensor], variables: Collection[Tensor]) -> list[Stage]:
    """The stages, in order of evaluation, of terms in normal form as functions of `variables`."""
    stages: list[Stage] = []
    combinators: dict[Node, Combinator] = {variable: Select(variable) for variable in variables}
    seen: set[Node] = set(variables)
    shown: dict[Any, Any] = stand_ins(outputs, variables)
    stack: list[tuple[Scalar | Tensor, bool]] = [(output, False) for output in outputs]
    while stack:
        term, ready = stack.pop()
        formula = shown.get(term, term)
        if not ready:
            if term not in seen:
                seen.add(term)
                stack += [(term, True), *((argument, False) for argument in arguments_of(formula))]
            continue
        arguments = tuple(combinators.get(argument) for argument in arguments_of(formula))
        if any(argument is not None for argument in arguments):
            combinator = _combinator(formula, arguments)
            if isinstance(term, Tensor):
                stages.append(Stage(term, combinator))
            combinators[term] = Select(term) if isinstance(term, Tensor) else combinator
    return stages


def _combinator(term: Scalar | Tensor, arguments: tuple[Combinator | None, ...]) -> Combinator:
    if not isinstance(term, Array | Sum):
        return B(term, arguments)
    (body,) = arguments
    assert body is not None
    # A sum is the primitive `contract`, applied to the function of its indices.
    return C(term.axes, body) if isinstance(term, Array) else B(term, (C(term.indices, body),))
