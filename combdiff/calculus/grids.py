"""Replaces continuous domains by uniform grids: sums for integrals, central differences for derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from math import comb
from typing import Any, NamedTuple

import numpy as np

from combdiff.calculus.components import on_lines
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, guard, multiply
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Domain, Index, IndexExpr, condition, fresh_axes, integer, within
from combdiff.ir.symmetry import NO_SYMMETRY
from combdiff.simplify import running_form, simplify


class Grid(NamedTuple):
    """The points `start + n * spacing`, for n below `size`.

    With `sums_by_parts` each derivative is a power of one antisymmetric matrix, so that summation by parts is exact.
    """

    start: Fraction
    spacing: Fraction
    size: int
    sums_by_parts: bool = False


def discretized(definition: Definition, grids: Mapping[Domain, Grid], assume: bool = True) -> Definition:
    """Returns a definition on the grids of some lines. Fields are zero beyond their ends."""
    # The product rule gives narrower stencils, but does not hold on a coarse grid.
    is_coarse = any(grid.sums_by_parts for grid in grids.values())
    definition = (simplify if is_coarse else running_form)(definition, assume)
    definition, rewriter = on_lines(definition, grids), _Rewriter(grids)
    nodes = definition.nodes()
    for term in node.postorder(nodes):
        rewriter.done[term] = rewriter.rewrite(term)
    changed = definition.replaced({term: rewriter.done[term] for term in nodes})
    # An identity of functions need not hold on a grid.
    return replace(changed, assumptions=(), labels=(), type_names=())


class _Rewriter:
    """Puts terms on grids, children first."""

    def __init__(self, grids: Mapping[Domain, Grid]) -> None:
        self.grids = grids
        self.done: dict[Any, Any] = {}

    def rewrite(self, term: node.Node) -> node.Node:
        if isinstance(term, Domain) and term in self.grids:
            return Domain(term.name, "plain", integer(self.grids[term].size))
        if isinstance(term, t.TensorType) and any(domain in self.grids for domain in term.domains):
            # On a grid, x -> -x is not a negation of the index.
            symmetry = term.symmetry.transformed(lambda move: move if min(move.slots) > 0 else None)
            return t.TensorType(
                tuple(self.done[domain] for domain in term.domains), term.is_complex, symmetry
            )
        if isinstance(term, t.Application) and any(
            d in self.grids for own in term.cores.values() for d in own
        ):
            raise CombdiffError(f"`{term.operation.name}` along a continuous axis cannot be discretised")
        if isinstance(term, t.Call) and term.function.pulled and self._has_field(term.function.declared):
            raise CombdiffError(
                f"bind `{term.function.name}` to a function before its derivative is discretised"
            )
        new: Any = term.with_children(self.done.__getitem__)
        match term:
            case t.Array():
                return t.Array(new.axes, new.body, NO_SYMMETRY)
            case t.Sum():
                return multiply(
                    [
                        *(
                            t.Const(self.grids[i.domain].spacing)
                            for i in term.indices
                            if i.domain in self.grids
                        ),
                        new,
                    ]
                )
            case t.Position() if isinstance(term.value, Index) and term.value.domain in self.grids:
                grid = self.grids[term.value.domain]
                return grid.start + grid.spacing * t.Position(new.value)
            case t.Element():
                return self._element(term, new.tensor)
            case t.Guard():
                return self._guard(term, new.body)
            case t.FieldDerivative():
                return self._difference(term, new.field)
        result: node.Node = new
        return result

    def _has_field(self, declared: t.FunctionType) -> bool:
        return any(domain in self.grids for domain in node.find([declared], Domain))

    def _number(self, value: IndexExpr, grid: Grid, origin: Fraction) -> IndexExpr:
        """Returns how many grid steps the point `value` lies from `origin`."""
        if any(self.grids.get(index.domain, grid).spacing != grid.spacing for index in value.free_indices):
            raise CombdiffError("indices that are added together need grids of the same spacing")
        starts = sum(
            weight * self.grids[atom.domain].start
            for atom, weight in value.terms
            if isinstance(atom, Index) and atom.domain in self.grids
        )
        steps = (starts + value.constant - origin) / grid.spacing
        if abs(steps - round(steps)) > 1e-6 or any(
            index.domain not in self.grids for index in value.free_indices
        ):
            raise CombdiffError(
                "a subscript such as `g[t - s]` or `u[0]` falls between grid points; use a grid that has 0 on it"
            )
        shifted: IndexExpr = self.done[value] - value.constant + round(steps)
        return shifted

    def _element(self, element: t.Element, tensor: t.Tensor) -> t.Scalar:
        args = [
            self._number(arg, self.grids[domain], self.grids[domain].start)
            if domain in self.grids
            else self.done[arg]
            for arg, domain in zip(element.args, element.tensor.domains)
        ]
        moved = [
            (arg, new)
            for arg, old, new in zip(args, element.tensor.domains, tensor.domains)
            if old in self.grids
        ]
        return guard((bound for arg, domain in moved for bound in within(arg, domain)), tensor[args])

    def _guard(self, term: t.Guard, body: t.Scalar) -> t.Scalar:
        conditions: list[Condition] = []
        for test in term.conditions:
            grid = next((self.grids[i.domain] for i in test.free_indices if i.domain in self.grids), None)
            if grid is None:
                conditions.append(self.done[test])
            elif all(abs(weight) == 1 for _, weight in test.value.terms):
                conditions.append(condition(self._number(test.value, grid, Fraction(0)), "=="))
                body = body / grid.spacing
            else:
                raise CombdiffError("a Dirac delta of a multiple of an index cannot be discretised")
        return guard(conditions, body)

    def _difference(self, slope: t.FieldDerivative, field: t.Tensor) -> t.Tensor:
        for axis, (order, domain) in enumerate(zip(slope.orders, slope.domains)):
            if order and domain in self.grids:
                axes = fresh_axes(field.domains)
                terms = []
                if self.grids[domain].sums_by_parts:
                    field = _times_matrix(field, axis, order, self.grids[domain])
                    continue
                for offset, weight in _stencil(order).items():
                    args = (*axes[:axis], axes[axis] + offset, *axes[axis + 1 :])
                    terms.append(guard(within(args[axis], field.domains[axis]), weight * field[args]))
                field = t.Array(axes, add(terms) / self.grids[domain].spacing ** order)
        left = tuple(
            0 if domain in self.grids else order for order, domain in zip(slope.orders, slope.domains)
        )
        return t.FieldDerivative(field, left) if any(left) else field


def _times_matrix(field: t.Tensor, axis: int, order: int, grid: Grid) -> t.Tensor:
    """Returns a field after `order` central differences along an axis."""
    step = (np.eye(grid.size, k=1) - np.eye(grid.size, k=-1)) / float(2 * grid.spacing)
    line, entries = field.domains[axis], np.linalg.matrix_power(step, order)
    matrix = t.Data("difference", t.TensorType((line, line)), entries.shape, entries.tobytes())
    *axes, inner = fresh_axes((*field.domains, line))
    return t.Array(
        tuple(axes),
        t.Sum((inner,), matrix[axes[axis], inner] * field[(*axes[:axis], inner, *axes[axis + 1 :])]),
    )


def _stencil(order: int) -> dict[int, Fraction]:
    """Returns the narrowest central difference, which is accurate to second order."""
    even = order - order % 2
    weights = {n - even // 2: Fraction((-1) ** n * comb(even, n)) for n in range(even + 1)}
    if order == even:
        return weights
    reach = even // 2 + 1
    halves = {n: Fraction(weights.get(n - 1, 0) - weights.get(n + 1, 0), 2) for n in range(-reach, reach + 1)}
    return {offset: weight for offset, weight in halves.items() if weight}
