"""Spin-adapted equations, as users print and compile them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import factorial, prod
from numbers import Real

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.functions import Function
from combdiff.ir.definition import Definition, unused_name
from combdiff.manybody.formulas import DELTA, BlockFormula, Occurrence, ProductTerm
from combdiff.manybody.spaces import Space
from combdiff.manybody.spin.adaptation import SpinScheme, adapted, fermions
from combdiff.manybody.spin.closed_shells import ClosedShell
from combdiff.manybody.spin.open_shells import OpenShell
from combdiff.manybody.translation import Translation, exchanged, is_invariant
from combdiff.printing import typeset
from combdiff.printing.typeset import Typeset
from combdiff.runtime.runner import Options

_SCHEMES: dict[str, type[SpinScheme]] = {"closed": ClosedShell, "open": OpenShell}


@dataclass(frozen=True, repr=False)
class AdaptedTerm:
    """One term of a spin-adapted equation. Its permutation operators stand for `copies` terms."""

    coefficient: Fraction
    copies: int
    _typeset: Typeset

    def latex(self) -> str:
        """Math-mode LaTeX for this term."""
        return self._typeset.latex.removeprefix("+ ")

    def __repr__(self) -> str:
        return self._typeset.text.removeprefix("+ ")


class AdaptedEquation:
    """One component of an equation, over spatial orbitals or in spin blocks. Get them from `spin_adapted`."""

    def __init__(self, formula: BlockFormula, spaces: Sequence[Space], is_complex: bool) -> None:
        self.name, self._formula, self._spaces = formula.tensor.name, formula, spaces
        self._translation = Translation(spaces, is_complex)

    @cached_property
    def function(self) -> Function:
        """The Function of the components that occur, in the order of their names."""
        result, translation = self._formula.tensor, self._translation
        total = translation.averaged(result, [translation.monomial(x, result) for x in self._formula.terms])
        variables = sorted(translation.variables.values(), key=lambda variable: variable.name)
        letters = tuple(
            ("", -1, translation.domain(slot).name, letter)
            for slot in dict.fromkeys(slot for tensor in translation.variables for slot in tensor.slots)
            for letter in self._spaces[slot.space].indices
        )
        name = unused_name(self.name, (variable.name for variable in variables))
        definition = Definition(name, tuple(variables), total, letters=letters)
        return Function(definition, options=Options(picks_arguments=True))

    @cached_property
    def terms(self) -> tuple[AdaptedTerm, ...]:
        """The summands. P(ai/bj) sums over the ways to deal the pairs ai and bj into those parts."""
        return tuple(map(self._term, self._formula.terms))

    def _term(self, term: ProductTerm) -> AdaptedTerm:
        result, translation = self._formula.tensor, self._translation
        product, axes = translation.monomial(term, result), translation.axes(result)
        letters = self._letters(Occurrence(result, result.labels))
        operators, copies = [], 1
        for units, sign in result.exchanges:
            # Units that the term treats alike share a part. A later exchange would disturb that.
            parts: list[list[tuple[int, ...]]] = []
            for unit in units:
                alike = (
                    x for x in parts if is_invariant(product, axes, exchanged(len(axes), x[0], unit, sign))
                )
                if (part := next(alike, None)) is None:
                    parts.append(part := [])
                part.append(unit)
            if len(parts) > 1:
                words = [[letters[axis] for unit in part for axis in unit] for part in parts]
                is_plain = sign > 0 and len(units[0]) == 1 and not result.slots[units[0][0]].bosonic
                operators.append(typeset.permutation(words, "S" if is_plain else "P"))
                copies *= factorial(len(units)) // prod(factorial(len(part)) for part in parts)
        coefficient = term.coefficient / copies
        return AdaptedTerm(
            coefficient,
            copies,
            typeset.signed(coefficient, operators + list(map(self._element, term.factors))),
        )

    def _letters(self, factor: Occurrence) -> list[str]:
        """The indices of a factor. Those of spin β are capitals, unless some space has capitals of its own."""
        spaces, marks = self._spaces, all(x.indices.islower() for x in self._spaces)
        words = (spaces[label.space].index(label.number) for label in factor.labels)
        return [
            word.upper() if slot.spin and marks else word for word, slot in zip(words, factor.tensor.slots)
        ]

    def _element(self, factor: Occurrence) -> Typeset:
        tensor, letters = factor.tensor, self._letters(factor)
        if tensor.symbol == DELTA:
            return typeset.delta(*letters)
        upper = next((n for n, slot in enumerate(tensor.slots) if not slot.creates), len(letters))
        conjugated = factor.conj and self._translation.is_complex
        return typeset.element(tensor.symbol, letters[:upper], letters[upper:], conjugated)

    @property
    def _head(self) -> Typeset:
        return self._element(Occurrence(self._formula.tensor, self._formula.tensor.labels))

    def latex(self) -> str:
        """Math-mode LaTeX, with a sum over each repeated index implied."""
        return typeset.displayed(typeset.total(term._typeset for term in self.terms), self._head)

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __repr__(self) -> str:
        return f"{self._head.text} =" + "".join(f"\n    {term._typeset.text}" for term in self.terms)


def adapted_equations(
    formula: BlockFormula,
    shell: str,
    spins: Mapping[str, float] | None,
    spaces: Sequence[Space],
    is_complex: bool,
) -> dict[str, AdaptedEquation]:
    """The components of a formula that do not vanish, after checking the arguments of `Equation.spin_adapted`."""
    if shell not in tuple(_SCHEMES):
        raise CombdiffError(f'`shell` is "closed" or "open", not {shell!r}')
    if not isinstance(spins, Mapping | None):
        raise CombdiffError(f'`spins` is a dictionary such as {{"r1": 1, "r2": 1}}, not {spins!r}')
    scheme, doubled = _SCHEMES[shell](spaces), dict[str, int]()
    tensors = {factor.tensor for term in formula.terms for factor in term.factors}
    for name, spin in (spins or {}).items():
        named = [tensor for tensor in tensors if name in (tensor.name, tensor.symbol)]
        if not named:
            hint = did_you_mean(str(name), (tensor.name for tensor in tensors))
            raise CombdiffError(f"`{formula.tensor.name}` has no tensor `{name}`{hint}")
        possible = scheme.sectors(max(map(fermions, named)))
        if not isinstance(spin, Real) or 2 * float(spin) not in possible:
            raise CombdiffError(f"`{name}` cannot have the spin {spin!r} in a {shell} shell")
        doubled |= {tensor.name: int(2 * float(spin)) for tensor in named}
    return {
        x.tensor.name: AdaptedEquation(x, spaces, is_complex) for x in adapted([formula], scheme, doubled)
    }
