"""Equations: terms that print as chemists write them, and that become Functions of the core."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import factorial, prod

from combdiff.calculus.operators import projected
from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.definition import Definition, unused_name
from combdiff.ir.indices import Domain, Index, equal_in
from combdiff.ir.symmetry import Move, Symmetry, block_symmetry
from combdiff.manybody import drawing
from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.formulas import BlockFormula, formula_of
from combdiff.manybody.labelling import Axes, LabelledDiagram
from combdiff.manybody.spaces import Label, OperatorBlock, Space, letters
from combdiff.manybody.spin.equations import AdaptedEquation, adapted_equations
from combdiff.printing import typeset
from combdiff.printing.typeset import Typeset
from combdiff.runtime.runner import Options


@dataclass(frozen=True, repr=False)
class DiagramTerm(LabelledDiagram):
    """One term of an equation, or of an operator if it has a normal-ordered `string` of (index, is_creator)."""

    string: tuple[tuple[Label, bool], ...] = ()

    def latex(self) -> str:
        """Math-mode LaTeX for this term."""
        return self._typeset.latex.removeprefix("+ ")

    def svg(self) -> str:
        """The antisymmetrised Goldstone diagram, as an SVG document."""
        return drawing.svg(self, repr(self))

    _repr_svg_ = svg

    def __repr__(self) -> str:
        return self._typeset.text.removeprefix("+ ")

    @property
    def _typeset(self) -> Typeset:
        spaces = self.spaces
        parts = [typeset.permutation(letters(x, spaces) for x in parts) for parts in self.permutations]
        parts += [typeset.delta(*letters(pair, spaces)) for pair in self.deltas]
        for vertex, labels in self.factors:
            indices, split = letters(labels, spaces), len(vertex.stored.creators)
            conjugated = self.complex and vertex.is_adjoint
            parts.append(typeset.element(vertex.symbol, indices[:split], indices[split:], conjugated))
        string = [(letters([label], spaces)[0], is_creator) for label, is_creator in self.string]
        return typeset.signed(self.coefficient, parts + [typeset.normal_ordered(string)] * bool(string))


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """A tensor as a sum of diagrams. Get one from an operator's `block`, `expectation` or `matrix_element`."""

    name: str
    symbol: str
    _axes: Axes
    terms: tuple[DiagramTerm, ...]
    spaces: tuple[Space, ...]
    complex: bool

    @property
    def axes(self) -> tuple[OperatorBlock, ...]:
        """The block of the result, or those of its bra and its ket."""
        return self._axes.blocks

    @cached_property
    def function(self) -> Function:
        """The Function of the tensors that occur, in the order of their declaration, and then of densities."""
        return function_of(self.name, self)

    def spin_adapted(
        self, shell: str = "closed", spins: Mapping[str, float] | None = None
    ) -> dict[str, AdaptedEquation]:
        """Its components by name: over spatial orbitals for a "closed" shell, or in spin blocks for an "open" one.

        `spins` gives some tensors a spin by name: S for a closed shell, or their change of M_S for an open one.
        Any other has 0, or 1/2 if it has an odd number of fermion legs.
        """
        if self._axes.named:
            raise CombdiffError(
                f"`{self.name}` has the named indices of a string, and their spins are not known"
            )
        return adapted_equations(self._formula, shell, spins, self.spaces, self.complex)

    @cached_property
    def _formula(self) -> BlockFormula:
        return formula_of(self.name, self.symbol, self._axes, self.terms, self.spaces)

    def latex(self) -> str:
        """Math-mode LaTeX, with a sum over each repeated index implied."""
        indices = iter(letters(self._axes.labels, self.spaces))
        named = list(islice(indices, len(self._axes.named)))
        sides = [[list(islice(indices, len(side))) for side in block] for block in self._axes.blocks]
        if len(sides) == 1:
            head = typeset.element(self.symbol, sides[0][0], sides[0][1])
        else:
            bra, ket = (typeset.element("Phi", upper, lower) for upper, lower in sides)
            head = typeset.MATRIX_ELEMENT.of(bra, typeset.element(self.symbol, [], []), ket)
        head = (
            typeset.APPLIED.of(head, typeset.verbatim(",").join(map(typeset.name, named))) if named else head
        )
        return typeset.displayed(typeset.total(term._typeset for term in self.terms), head)

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __repr__(self) -> str:
        head = typeset.element(self.symbol, letters(self._axes.labels, self.spaces), []).text
        return f"{head} =" + ("".join(f"\n    {term._typeset.text}" for term in self.terms) or " 0")

    def _with_strings(self) -> Iterable[DiagramTerm]:
        """The terms of the operator that has this block alone."""
        (block,), named = self._axes.blocks, self._axes.named
        legs, split = self._axes.labels[len(named) :], len(block.creators)
        string = [(label, True) for label in legs[:split]] + [(label, False) for label in legs[split:][::-1]]
        repeats = prod(map(factorial, block.shape(self.spaces)))
        for term in self.terms:
            # The sum over an open leg puts the index of its ladder operator in its place.
            own = {a: b for pair in term.deltas for a, b in (pair, pair[::-1]) if a in legs}
            yield replace(
                term,
                coefficient=term.coefficient * term.copies / repeats,
                deltas=tuple(pair for pair in term.deltas if own.keys().isdisjoint(pair)),
                permutations=(),
                string=tuple((own.get(label, label), is_creator) for label, is_creator in string),
            )


@dataclass(frozen=True, eq=False, repr=False)
class NormalOrderedForm:
    """An operator as a sum of `terms`, each a tensor times a normal-ordered string."""

    terms: tuple[DiagramTerm, ...]

    def latex(self) -> str:
        """Math-mode LaTeX, with a sum over each repeated index implied, unless a `string` named it."""
        return typeset.displayed(typeset.total(term._typeset for term in self.terms))

    _repr_latex_ = Equation._repr_latex_

    def __repr__(self) -> str:
        return "\n".join(term._typeset.text for term in self.terms) or "0"


def tensors_in(equations: Iterable[Equation]) -> dict[str, Vertex]:
    """A vertex of each tensor that occurs, by its name."""
    return {
        x.vertex.name: x.vertex for equation in equations for term in equation.terms for x in term.factors
    }


def function_of(name: str, equations: Equation | Sequence[Equation], more: Iterable[Vertex] = ()) -> Function:
    """One Function of the tensors that occur and of `more`. That of several equations returns a tuple."""
    listed = [equations] if isinstance(equations, Equation) else equations
    spaces, is_complex = listed[0].spaces, listed[0].complex
    variables = {
        x.name: t.Variable(x.name, _type(Axes((), (x.stored,)), spaces, is_complex, x.hermiticity))
        for x in sorted({*more, *tensors_in(listed).values()})
    }
    results = tuple(_tensor(equation, variables) for equation in listed)
    definition = Definition(
        unused_name(name, variables),
        tuple(variables.values()),
        results if listed is equations else results[0],
        letters=tuple(("", -1, space.name, letter) for space in spaces for letter in space.indices),
    )
    return Function(definition, options=Options(picks_arguments=True))


def _type(axes: Axes, spaces: Sequence[Space], is_complex: bool, hermiticity: int = 0) -> t.TensorType:
    domains, groups = tuple(Domain(spaces[label.space].name) for label in axes.labels), axes.equivalent
    moves = [
        move
        for (_, kind), group in groups.items()
        for move in block_symmetry(len(domains), [group], 1 if spaces[kind // 2].bosonic else -1).generators
    ]
    if hermiticity and sorted(axes.blocks[0].creators) == sorted(axes.blocks[0].annihilators):
        mirror = {a: b + 1 for (_, kind), group in groups.items() for a, b in zip(group, groups[0, kind ^ 1])}
        moves.append(Move(tuple(mirror[axis] for axis in range(len(domains))), hermiticity, is_complex))
    return t.TensorType(domains, is_complex, Symmetry(tuple(moves)))


def _tensor(equation: Equation, variables: dict[str, t.Variable]) -> t.Tensor:
    """The core term. One projection of the whole sum stands for the permutation operators of all its terms."""
    spaces, axes = equation.spaces, equation._axes.labels

    def index(label: Label) -> Index:
        return Index(spaces[label.space].index(label.number), Domain(spaces[label.space].name))

    def scalar(term: DiagramTerm) -> t.Scalar:
        factors = [t.as_scalar(term.coefficient * term.copies)]
        for vertex, labels in term.factors:
            element = variables[vertex.name][map(index, labels)]
            factors.append(element.conj() if vertex.is_adjoint else element)
        deltas = (equal_in(index(a).domain, index(a), index(b)) for a, b in term.deltas)
        summed = sorted({label for factor in term.factors for label in factor.labels}.difference(axes))
        return contract(map(index, summed), guard(deltas, multiply(factors)))

    total = t.Array(tuple(map(index, axes)), add(map(scalar, equation.terms)))
    if not any(term.permutations for term in equation.terms):
        return total
    return projected(
        t.Named(f"{equation.name}_terms", total), _type(equation._axes, spaces, equation.complex)
    )
