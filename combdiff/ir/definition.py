"""A function of the language: parameters, results, and what is known about them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.ir import node
from combdiff.ir.indices import Condition, Domain
from combdiff.ir.terms import Named, Tensor, Unknown, Variable

Parameter: TypeAlias = Variable | Unknown
Result: TypeAlias = "Tensor | tuple[Result, ...]"


@dataclass(frozen=True)
class Origin:
    """How a definition was derived, for the left-hand side of its formula."""

    operator: str
    variables: tuple[str, ...]
    of: str
    inner: Origin | None = None


class LazyFormula(NamedTuple):
    """Says that `result` equals that of another definition, which is made only if it is asked for."""

    result: Result
    definition: Callable[[], Definition]


@dataclass(frozen=True, eq=False)
class Definition:
    name: str
    parameters: tuple[Parameter, ...]
    result: Result
    # Pairs of tensors that `assume` declares equal.
    assumptions: tuple[tuple[Tensor, Tensor], ...] = ()
    # Conditions on sizes, such as the N > 2 that x[2] needs.
    requirements: tuple[Condition, ...] = ()
    # Names of subterms that the simplifier sees through, such as h = tanh(...). Printers restore them.
    labels: tuple[Named, ...] = ()
    # The user's subscripts, as (tensor name, axis, domain name, letter).
    letters: tuple[tuple[str, int, str, str], ...] = ()
    # The names that `type` statements give to types.
    type_names: tuple[tuple[str, node.Node], ...] = ()
    origin: Origin | None = None
    # A person wrote its arithmetic, so the form that runs keeps that as it is.
    as_written: bool = False
    # In that form, idioms that overflow give way to their stable forms.
    stabilises: bool = True
    # What formulas are made from, for as long as the result is the one that this names.
    formula: LazyFormula | None = None
    # If the results are sparse matrices: the numbers of axes that make the columns, for the outputs in turn.
    sparse_columns: tuple[int, ...] = ()
    # The results, as written, of the function that this one comes from. Formulas take names and signs from them.
    written: tuple[Tensor, ...] = ()

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return tuple(leaves(self.result))

    def with_outputs(self, outputs: Iterable[Tensor]) -> Definition:
        return replace(self, result=shaped_like(self.result, iter(outputs)))

    def parameter(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        names = [parameter.name for parameter in self.parameters]
        hint = did_you_mean(name, names) or f"; its parameters are {', '.join(names) or 'none'}"
        raise CombdiffError(f"`{self.name}` has no parameter `{name}`{hint}")

    def nodes(self) -> list[node.Node]:
        assumed = [side for pair in self.assumptions for side in pair]
        return [*self.parameters, *self.outputs, *assumed, *self.requirements, *self.labels]

    def domains(self) -> list[Domain]:
        return node.find(self.nodes(), Domain)

    def replaced(self, replacements: dict[Any, Any]) -> Definition:
        """Returns it with variables, domains or closed tensors replaced. The caller sets the parameters."""
        parts: Iterator[Any] = iter(node.replace(self.nodes(), replacements))
        return replace(
            self,
            parameters=tuple(next(parts) for _ in self.parameters),
            result=shaped_like(self.result, parts),
            assumptions=tuple((next(parts), next(parts)) for _ in self.assumptions),
            requirements=tuple(next(parts) for _ in self.requirements),
            labels=tuple(parts),
        )


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    else:
        yield tree


def shaped_like(tree: Any, values: Iterator[Any]) -> Any:
    return tuple(shaped_like(branch, values) for branch in tree) if isinstance(tree, tuple) else next(values)


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    names, name, number = set(taken), wanted, 1
    while name in names:
        number += 1
        name = f"{wanted}{'_' if wanted[-1].isdigit() else ''}{number}"
    return name
