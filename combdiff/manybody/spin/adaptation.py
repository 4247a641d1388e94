"""The pass that takes the spin out of formulas. A `SpinScheme` says how tensors depend on it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

from combdiff.manybody.formulas import BlockFormula, BlockTensor, Occurrence, ProductTerm
from combdiff.manybody.spaces import Space
from combdiff.progress import Progress


class SpinScheme:
    """Orbitals that mix the spins, for which each tensor is its own only component.

    Every spin here is twice the physical one, and so a whole number.
    """

    def __init__(self, spaces: Sequence[Space]) -> None:
        self.spaces = spaces

    def sectors(self, legs: int) -> Sequence[int]:
        """The spins that a tensor with so many fermion legs can have, the least first."""
        return [0]

    def components(self, tensor: BlockTensor, spin: int) -> list[BlockTensor]:
        """The tensors that determine one of this spin."""
        return [tensor]

    def assignments(self, component: BlockTensor) -> Iterator[tuple[tuple[int | None, ...], int]]:
        """The spins on its axes at which a component stands in the tensor over spin orbitals, and its sign."""
        yield tuple(slot.spin for slot in component.slots), 1

    def spin_of(self, factors: Sequence[Occurrence], spins: Sequence[int]) -> int:
        """The spin of a product."""
        return 0

    def parts(
        self, result: BlockTensor, term: ProductTerm, spins: Sequence[int]
    ) -> Iterator[tuple[BlockTensor, ProductTerm]]:
        """What a term, whose factors have these spins, adds to each component of the result."""
        yield result, term


def fermions(tensor: BlockTensor) -> int:
    return sum(not slot.bosonic for slot in tensor.slots)


def adapted(
    formulas: Iterable[BlockFormula], scheme: SpinScheme, spins: Mapping[str, int]
) -> list[BlockFormula]:
    """A formula for each component that does not vanish. A formula may read the results of earlier ones.

    `spins` has those of the given tensors by name. Any other has the least that it can.
    """
    spins, results = dict(spins), []
    derived, vanishing = set[BlockTensor](), set[BlockTensor]()
    for result, terms in Progress("adapting to spin").over(list(formulas), "formulas"):
        totals: dict[BlockTensor, dict[tuple[Occurrence, ...], Fraction]] = {}
        spin = 0
        for term in terms:
            own = [spins.get(x.tensor.name, fermions(x.tensor) % 2) for x in term.factors]
            spin = scheme.spin_of(term.factors, own)
            for component, (coefficient, factors) in scheme.parts(result, term, own):
                if vanishing.isdisjoint(factor.tensor for factor in factors):
                    share = Fraction(component.group_order, result.group_order)
                    totals.setdefault(component, defaultdict(Fraction))[factors] += share * coefficient
        spins[result.name] = spin
        for component in scheme.components(result, spin) + list(totals):
            kept = tuple(ProductTerm(c, factors) for factors, c in totals.get(component, {}).items() if c)
            if not kept:
                vanishing.add(component)
            elif component not in derived:
                derived.add(component)
                results.append(BlockFormula(component, kept))
    return results
