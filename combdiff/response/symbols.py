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
from combdiff.printing import typeset
from combdiff.printing.typeset import Typeset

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
_BOLD = ("matrix", "vector", "two-electron integral", "overlap distribution")
_HATTED = ("many-body operator", "cluster operator")
_HAT, _DOT = Typeset("{}", r"\hat{{{}}}"), Typeset("{}", r"\dot{{{}}}")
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
        """What it is, such as a "matrix" or a "vector"."""
        return self.quantity.kind

    @property
    def is_intermediate(self) -> bool:
        """Whether it has a definition, so that no evaluator is asked for it."""
        return self.quantity.definition is not None

    def with_dots(self, dots: int) -> Symbol:
        """The same symbol under i∂/∂t applied so many times."""
        return symbol(self.quantity, self.perturbations, dots)

    def is_derivative_of(self, other: Symbol) -> bool:
        """Whether the two name the same quantity. An edited intermediate counts as the one it came from."""
        if self.is_intermediate and other.is_intermediate:
            return (self.name, self.kind) == (other.name, other.kind)
        return self.quantity is other.quantity

    def listing_order(self) -> tuple[object, ...]:
        """A key that sorts by name, and then from the lowest derivative up."""
        names = [perturbation.name for perturbation in self.perturbations]
        return self.name, len(names), names, self.dots, self.quantity.mark

    def labels(self) -> Typeset:
        """The names of its perturbations, typeset."""
        return typeset.names([perturbation.name for perturbation in self.perturbations])

    def typeset(self) -> Typeset:
        """Its name, its perturbations above and its mark below. In LaTeX, one i∂/∂t is a dot."""
        name = typeset.name(self.name)
        name = typeset.bold(name) if self.kind in _BOLD else _HAT.of(name) if self.kind in _HATTED else name
        name = _DOT.of(name) if self.dots == 1 else name
        name = typeset.SUPERSCRIPT.of(name, self.labels()) if self.perturbations else name
        if mark := self.quantity.mark:
            place = Typeset("{}_{{{}}}", "{{{}}}_{{{}}}") if mark.strip("′") else Typeset("{}{}", "{{{}}}{}")
            name = place.of(name, Typeset(mark, mark.replace("′", "'")))
        return self.under_dots(name)._replace(latex=name.latex) if self.dots == 1 else self.under_dots(name)

    def under_dots(self, shown: Typeset) -> Typeset:
        """Typesets its i∂/∂t around `shown`."""
        for _ in range(self.dots):
            shown = Typeset("i∂t({})", r"\left(\mathrm{{i}}\partial_{{t}} {}\right)").of(shown)
        return shown

    def as_polynomial(self) -> Polynomial:
        """The core polynomial of its elements."""
        return (single(Factor(self, axes_of(self.kind))),)


@lru_cache(maxsize=1 << 14)
def symbol(quantity: Quantity, perturbations: Perturbations = (), dots: int = 0) -> Symbol:
    """The one variable for this derivative of a quantity."""
    symmetry = _EXCHANGE_OF_ELECTRONS if quantity.kind == "two-electron integral" else NO_SYMMETRY
    declared = t.TensorType(DOMAINS[quantity.kind], False, symmetry)
    return Symbol(quantity.name, declared, 0, quantity, in_order(perturbations), dots)


def in_order(perturbations: Iterable[Perturbation]) -> Perturbations:
    """The perturbations sorted by name, which must tell them apart."""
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
    """The free indices of every expression of this kind."""
    return canonical_axes(DOMAINS[kind])


def symbol_in(tensor: t.Tensor) -> Symbol | None:
    """The symbol that a factor reads: itself, or the argument of a functional or an exponential."""
    if isinstance(tensor, Symbol):
        return tensor
    return next((inner for inner in tensor.free_variables if isinstance(inner, Symbol)), None)


def symbols_in(polynomial: Polynomial) -> list[Symbol]:
    """Each symbol that the factors read, once."""
    tensors = dict.fromkeys(factor.tensor for monomial in polynomial for factor in monomial.factors)
    return list(dict.fromkeys(found for found in map(symbol_in, tensors) if found is not None))
