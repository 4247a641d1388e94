"""Turns formulas into terms of the core."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, Index, canonical_axes, equal_in
from combdiff.ir.polynomial import Factor, Monomial, to_term
from combdiff.ir.symmetry import Move, Symmetry
from combdiff.manybody.formulas import DELTA, BlockTensor, ProductTerm, Slot
from combdiff.manybody.spaces import Space
from combdiff.simplify.labelling import label as labelled


def exchanged(rank: int, first: Sequence[int], second: Sequence[int], sign: int) -> Move:
    """The move that exchanges two tuples of axes."""
    images = dict(zip((*first, *second), (*second, *first)))
    return Move(tuple(images.get(axis, axis) + 1 for axis in range(rank)), sign)


def moves_of(tensor: BlockTensor) -> Iterator[Move]:
    """Generators of its symmetry."""
    for units, sign in tensor.exchanges:
        yield from (exchanged(len(tensor.slots), a, b, sign) for a, b in zip(units, units[1:]))


class Translation:
    """The core's tensor for each of ours. One that `define` has not met becomes one of the `variables`."""

    def __init__(self, spaces: Sequence[Space], is_complex: bool) -> None:
        self.spaces, self.is_complex = spaces, is_complex
        self.variables: dict[BlockTensor, t.Variable] = {}
        self.defined: dict[BlockTensor, t.Tensor] = {}

    def domain(self, slot: Slot) -> Domain:
        return Domain(self.spaces[slot.space].name + ("" if slot.spin is None else "_" + "ab"[slot.spin]))

    def type_of(self, tensor: BlockTensor) -> t.TensorType:
        domains = tuple(map(self.domain, tensor.slots))
        return t.TensorType(domains, self.is_complex, Symmetry(tuple(moves_of(tensor))))

    def tensor(self, tensor: BlockTensor) -> t.Tensor:
        if tensor in self.defined:
            return self.defined[tensor]
        if tensor not in self.variables:
            self.variables[tensor] = t.Variable(tensor.name, self.type_of(tensor))
        return self.variables[tensor]

    def axes(self, tensor: BlockTensor) -> tuple[Index, ...]:
        return canonical_axes(map(self.domain, tensor.slots))

    def monomial(self, term: ProductTerm, result: BlockTensor) -> Monomial:
        """A term of the formula for `result`, over its `axes`."""
        indices = dict(zip(result.labels, self.axes(result)))
        factors, deltas = [], []
        for tensor, labels, conj in term.factors:
            for label, slot in zip(labels, tensor.slots):
                indices.setdefault(label, Index("#", self.domain(slot), len(indices)))
            args = tuple(indices[label] for label in labels)
            if tensor.symbol == DELTA:
                deltas.append(equal_in(args[0].domain, *args))
            else:
                factors.append(Factor(self.tensor(tensor), args, conj and self.is_complex))
        dummies = tuple(indices.values())[len(result.slots) :]
        return Monomial(term.coefficient, tuple(factors), dummies, tuple(deltas))

    def averaged(self, result: BlockTensor, terms: Sequence[Monomial]) -> t.Tensor:
        """The sum, averaged over the result's symmetry in n - 1 steps for n units. Terms that have it stay out."""
        axes, moves = self.axes(result), list(moves_of(result))
        settled = [term for term in terms if all(is_invariant(term, axes, move) for move in moves)]
        rest = [term for term in terms if term not in settled]
        for units, sign in result.exchanges if rest else ():
            for n in range(1, len(units)):
                total = t.Array(axes, to_term(term.scaled(Fraction(1, n + 1)) for term in rest))
                swaps = [exchanged(len(axes), other, units[n], sign) for other in units[:n]]
                rest = [Monomial(Fraction(1), (Factor(total, axes),))]
                rest += [Monomial(Fraction(move.sign), (Factor(total, move.apply(axes)),)) for move in swaps]
        return t.Array(axes, to_term(rest + settled), self.type_of(result).symmetry)


def is_invariant(term: Monomial, axes: Sequence[Index], move: Move) -> bool:
    """Tells whether the symmetries of its factors show that a move leaves a term as it is."""
    own, moved = labelled(term), labelled(term.substitute(dict(zip(axes, move.apply(axes)))))
    return own.least == moved.least and own.sign == move.sign * moved.sign
