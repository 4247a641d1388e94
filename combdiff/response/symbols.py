"""Perturbations, and the core variables that stand for a quantity and its perturbation derivatives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, Index, canonical_axes
from combdiff.ir.node import Node
from combdiff.ir.polynomial import Factor, Polynomial, single
from combdiff.ir.symmetry import NO_SYMMETRY, Move, Symmetry

BASIS, GRID, SPACE, EXCITATIONS = map(Domain, ["N", "Points", "Space", "Excitations"])
# Adjoint maps of cluster operators commute, so along this formal axis they multiply as numbers do.
ADJOINT = Domain("Adjoint")

Kind = Literal[
    "scalar",
    "matrix",
    "vector",
    "two-electron integral",
    "bra",
    "ket",
    "grid weight",
    "generalised density",
    "overlap distribution",
    "many-body operator",
    "cluster operator",
    "reference",
    "projection",
    "excitation",
]

DOMAINS: dict[Kind, tuple[Domain, ...]] = {
    "scalar": (),
    "matrix": (BASIS, BASIS),
    "vector": (EXCITATIONS,),
    "two-electron integral": (BASIS,) * 4,
    "bra": (BASIS, SPACE),
    "ket": (SPACE, BASIS),
    "grid weight": (GRID,),
    "generalised density": (GRID,),
    "overlap distribution": (GRID, BASIS, BASIS),
    "many-body operator": (ADJOINT,),
    "cluster operator": (ADJOINT,),
    "reference": (ADJOINT,),
    "projection": (EXCITATIONS, ADJOINT),
    "excitation": (EXCITATIONS, ADJOINT),
}
_EXCHANGE_OF_ELECTRONS = Symmetry((Move((3, 4, 1, 2)),))


class Perturbation(Node):
    """A perturbation strength. Make it with `perturbation`. `frequency` is a core term."""

    name: str
    frequency: t.Scalar
    components: tuple[int, ...] | None

    def __repr__(self) -> str:
        return self.name


Perturbations = tuple[Perturbation, ...]


class Quantity(Node):
    """What a symbol and all its derivatives have in common.

    `orders` has the highest order in each perturbation (None for no limit), and is itself None for a
    parameter, which responds to everything. An intermediate has a `definition`, which already is a
    derivative with respect to `base`; `mark` shows that the definition was edited.
    """

    name: str
    kind: Kind
    orders: tuple[tuple[Perturbation, int | None], ...] | None = ()
    linear_in: Perturbations = ()
    bodies: int | None = None
    definition: t.Array | None = None
    base: Perturbations = ()
    mark: str = ""

    def allows(self, perturbations: Perturbations) -> bool:
        if self.orders is None:
            return True
        counts, limits = Counter(perturbations), dict(self.orders)
        if sum(counts.pop(field, 0) for field in self.linear_in) > 1:
            return False
        return all((limit := limits.get(p, 0)) is None or count <= limit for p, count in counts.items())


class Symbol(t.Variable):
    """A quantity's derivative with respect to `perturbations`, under i∂/∂t applied `dots` times.

    An evaluator reads `name` and `perturbations`, which are sorted by name.
    """

    name: str
    declared: t.TensorType
    serial: int
    quantity: Quantity
    perturbations: Perturbations
    dots: int

    @property
    def kind(self) -> Kind:
        return self.quantity.kind

    @property
    def is_intermediate(self) -> bool:
        return self.quantity.definition is not None

    def with_dots(self, dots: int) -> Symbol:
        return symbol(self.quantity, self.perturbations, dots)

    def is_derivative_of(self, other: Symbol) -> bool:
        """Whether the two name the same quantity. An edited intermediate counts as the one it came from."""
        if self.is_intermediate and other.is_intermediate:
            return (self.name, self.kind) == (other.name, other.kind)
        return self.quantity is other.quantity

    def as_polynomial(self) -> Polynomial:
        return (single(Factor(self, axes_of(self.kind))),)


@lru_cache(maxsize=1 << 14)
def symbol(quantity: Quantity, perturbations: Perturbations = (), dots: int = 0) -> Symbol:
    symmetry = _EXCHANGE_OF_ELECTRONS if quantity.kind == "two-electron integral" else NO_SYMMETRY
    declared = t.TensorType(DOMAINS[quantity.kind], False, symmetry)
    return Symbol(quantity.name, declared, 0, quantity, in_order(perturbations), dots)


def in_order(perturbations: Iterable[Perturbation]) -> Perturbations:
    ordered = tuple(sorted(perturbations, key=lambda perturbation: perturbation.name))
    for first, second in zip(ordered, ordered[1:]):
        if first.name == second.name and first is not second:
            raise CombdiffError(f"two different perturbations are both named `{first.name}`")
    return ordered


def checked_perturbations(given: Iterable[object]) -> Perturbations:
    if not isinstance(given, Iterable):
        raise CombdiffError(f"expected a list of perturbations, not {given!r}")
    found = []
    for item in given:
        if not isinstance(item, Perturbation):
            raise CombdiffError(f"expected a perturbation, as `perturbation` makes them, not {item!r}")
        found.append(item)
    in_order(found)
    return tuple(found)


def axes_of(kind: Kind) -> tuple[Index, ...]:
    return canonical_axes(DOMAINS[kind])


def symbol_in(tensor: t.Tensor) -> Symbol | None:
    """The symbol that a factor reads: itself, or the argument of a functional or an exponential."""
    if isinstance(tensor, Symbol):
        return tensor
    return next((inner for inner in tensor.free_variables if isinstance(inner, Symbol)), None)


def symbols_in(polynomial: Polynomial) -> list[Symbol]:
    tensors = dict.fromkeys(factor.tensor for monomial in polynomial for factor in monomial.factors)
    return list(dict.fromkeys(found for found in map(symbol_in, tensors) if found is not None))
