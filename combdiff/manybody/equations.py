"""Equations: terms that print as chemists write them, and that become Functions of the core."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from combdiff.calculus.operators import projected
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.definition import Definition, Result, unused_name
from combdiff.ir.indices import Domain, Index, equal_in
from combdiff.ir.symmetry import Symmetry, block_symmetry
from combdiff.manybody import notation
from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.spaces import Block, Space
from combdiff.manybody.terms import Label, Term, axis_labels, equivalent_axes
from combdiff.runtime.runner import Options


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """A tensor as a sum of diagrams. Get one from an operator's `block`, `expectation` or `matrix_element`."""

    name: str
    symbol: str
    axes: tuple[Block, ...]
    terms: tuple[Term, ...]
    spaces: tuple[Space, ...]
    complex: bool

    @cached_property
    def function(self) -> Function:
        """Its parameters are the tensors that occur, in the order of their declaration, and then densities."""
        return function_of(self.name, self, (factor.vertex for term in self.terms for factor in term.factors))

    def latex(self) -> str:
        """Math-mode LaTeX, with a sum over each repeated index implied."""
        return notation.equation_latex(self, axis_labels(self.axes))

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __repr__(self) -> str:
        return notation.equation_text(self, axis_labels(self.axes))


def function_of(name: str, equations: Equation | Sequence[Equation], tensors: Iterable[Vertex]) -> Function:
    """One Function of these tensors. That of several equations returns a tuple, and shares their work."""
    first = equations if isinstance(equations, Equation) else equations[0]
    builder = _Builder(first.spaces, first.complex, sorted(set(tensors)))
    result: Result = (
        builder.tensor(equations)
        if isinstance(equations, Equation)
        else tuple(map(builder.tensor, equations))
    )
    letters = tuple(("", -1, space.name, letter) for space in first.spaces for letter in space.indices)
    parameters = tuple(builder.variables.values())
    definition = Definition(unused_name(name, builder.variables), parameters, result, letters=letters)
    return Function(definition, options=Options(picks_arguments=True))


class _Builder:
    def __init__(self, spaces: Sequence[Space], is_complex: bool, tensors: Iterable[Vertex]) -> None:
        self.spaces, self.is_complex = spaces, is_complex
        self.domains = [Domain(space.name) for space in spaces]
        self.variables = {
            vertex.name: t.Variable(vertex.name, self._type([vertex.stored])) for vertex in tensors
        }

    def _type(self, axes: Sequence[Block]) -> t.TensorType:
        domains = tuple(self.domains[label.space] for label in axis_labels(axes))
        moves = (
            block_symmetry(len(domains), [group], 1 if self.spaces[kind // 2].bosonic else -1).generators
            for (_, kind), group in equivalent_axes(axes).items()
        )
        return t.TensorType(domains, self.is_complex, Symmetry(sum(moves, ())))

    def _index(self, label: Label) -> Index:
        return Index(self.spaces[label.space].index(label.number), self.domains[label.space])

    def tensor(self, equation: Equation) -> t.Tensor:
        """One projection of the whole sum stands for the permutation operators of all its terms."""
        axes = axis_labels(equation.axes)
        total = t.Array(tuple(map(self._index, axes)), add(self._term(term, axes) for term in equation.terms))
        if not any(term.permutations for term in equation.terms):
            return total
        return projected(t.Named(f"{equation.name}_terms", total), self._type(equation.axes))

    def _term(self, term: Term, axes: Sequence[Label]) -> t.Scalar:
        factors = [t.as_scalar(term.coefficient * term.copies)]
        for vertex, labels in term.factors:
            element = self.variables[vertex.name][map(self._index, labels)]
            factors.append(element.conj() if vertex.is_adjoint else element)
        deltas = (equal_in(self.domains[a.space], self._index(a), self._index(b)) for a, b in term.deltas)
        summed = sorted({label for factor in term.factors for label in factor.labels}.difference(axes))
        return contract(map(self._index, summed), guard(deltas, multiply(factors)))
