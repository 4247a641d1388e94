"""Writes a space of several dimensions as one line for each, and vector derivatives as partial ones."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import accumulate, product
from typing import Any, TypeVar

from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, guard
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Continuum, Domain, Index, IndexExpr, combine, condition, fresh_axes
from combdiff.ir.symmetry import Move, Symmetry

N = TypeVar("N", bound=node.Node)


def lines_of(domain: Domain) -> tuple[Domain, ...]:
    """Returns a domain for each dimension of a space. Any other domain stands for itself."""
    if not isinstance(domain, Continuum):
        return (domain,)
    return tuple(Domain(f"{domain.name}_{n + 1}", "continuous") for n in range(domain.dimensions))


def on_lines(definition: Definition, lines: Collection[Domain]) -> Definition:
    """Returns a definition in which the spaces that have these lines are split into them."""
    if not any(domain.components for domain in definition.domains()):
        return definition
    nodes = definition.nodes()
    return replace(definition.replaced(dict(zip(nodes, split(nodes, lines)))), labels=(), type_names=())


def split(roots: Iterable[N], lines: Collection[Domain]) -> list[N]:
    """Returns terms or types with the spaces that have these lines split into them."""
    roots, splitter = list(roots), _Splitter(lines)
    for term in node.postorder(roots):
        splitter.done[term] = splitter.rewrite(term)
    return [splitter.done[root] for root in roots]


class _Splitter:
    """Splits the spaces in terms into lines, children first."""

    def __init__(self, lines: Collection[Domain]) -> None:
        self._lines = lines
        self.done: dict[Any, Any] = {}

    def _parts(self, domain: Domain) -> tuple[Domain, ...]:
        return lines_of(domain) if lines_of(domain)[0] in self._lines else (domain,)

    def _is_split(self, domain: Domain) -> bool:
        return len(self._parts(domain)) > 1

    def _indices(self, indices: Iterable[Index]) -> tuple[Index, ...]:
        return tuple(Index(x.name, line, x.serial) for x in indices for line in self._parts(x.domain))

    def _coordinates(self, point: IndexExpr, domain: Domain) -> list[IndexExpr]:
        """Returns the components of a subscript."""
        spaces = [index.domain for index in point.free_indices]
        if not any(map(self._is_split, [domain, *spaces])):
            return [self.done[point]]
        if point.constant or any(space is not domain for space in spaces):
            raise CombdiffError("a point of a space can be added only to points of the same space")
        terms = [
            (self._indices([index]), weight) for index, weight in point.terms if isinstance(index, Index)
        ]
        return [combine((own[n], weight) for own, weight in terms) for n in range(len(self._parts(domain)))]

    def rewrite(self, term: node.Node) -> node.Node:
        done = self.done
        match term:
            case t.TensorType() if any(map(self._is_split, term.domains)):
                sizes = [len(self._parts(domain)) for domain in term.domains]
                moves = (_spread(move, sizes) for move in term.symmetry.generators)
                domains = tuple(line for domain in term.domains for line in self._parts(domain))
                return t.TensorType(domains, term.is_complex, Symmetry(tuple(moves)), *term.fields[3:])
            case t.Array():
                return t.Array(self._indices(term.axes), done[term.body])
            case t.Sum():
                return t.Sum(self._indices(term.indices), done[term.body])
            case t.Element():
                points = map(self._coordinates, term.args, term.tensor.domains)
                element: t.Scalar = done[term.tensor][[x for point in points for x in point]]
                return element
            case t.Guard():
                return guard(
                    (part for each in term.conditions for part in self._conditions(each)), done[term.body]
                )
            case t.Position() if any(self._is_split(index.domain) for index in term.free_indices):
                raise CombdiffError("a point of a space is not a number")
            case t.Call():
                batch = sum(len(self._parts(domain)) for domain in term.domains[: term.batch])
                return t.Call(done[term.function], tuple(done[arg] for arg in term.args), batch)
            case t.FieldDerivative():
                return self._derivative(term)
        rewritten: node.Node = term.with_children(done.__getitem__)
        return rewritten

    def _conditions(self, test: Condition) -> list[Condition]:
        space = next((index.domain for index in test.free_indices if self._is_split(index.domain)), None)
        if space is None:
            return [self.done[test]]
        if test.relation != "==":
            raise CombdiffError("points of a space can be compared only by `delta`")
        return [condition(part, "==") for part in self._coordinates(test.value, space)]

    def _derivative(self, slope: t.FieldDerivative) -> t.Tensor:
        """Returns the sum, over the values of the components, of each partial derivative where they have that value."""
        field, orders, lines = self.done[slope.field], list[int](), range(0)
        for order, domain in zip(slope.orders, slope.domains):
            count = len(self._parts(domain))
            lines = range(len(orders), len(orders) + count) if order and count > 1 else lines
            orders += [order] if count == 1 else [0] * count
        if not lines:
            return t.FieldDerivative(field, tuple(orders))
        axes, components = fresh_axes(field.domains), fresh_axes(slope.domains[slope.field.rank :])
        terms = (
            guard(
                (condition(index - (line - lines[0]), "==") for index, line in zip(components, chosen)),
                t.FieldDerivative(field, tuple(order + chosen.count(n) for n, order in enumerate(orders)))[
                    axes
                ],
            )
            for chosen in product(lines, repeat=len(components))
        )
        return t.Array((*axes, *components), add(terms))


def _spread(move: Move, sizes: list[int]) -> Move:
    """Returns the same move for a tensor in which each axis has become `sizes[axis]` axes."""
    starts = [1, *(1 + end for end in accumulate(sizes))]
    slots = (
        n if slot > 0 else -n for slot in move.slots for n in range(starts[abs(slot) - 1], starts[abs(slot)])
    )
    return move._replace(slots=tuple(slots))
