"""What a term of response theory is made of, each with its notation: tr(S^{a} W^{bc}), G^{b}(D^{a}), ⟨μ|[T, H]|0⟩."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from combdiff.printing import typeset
from combdiff.printing.typeset import APPLIED, SPACE, SUPERSCRIPT, TRACE, Typeset, verbatim
from combdiff.response.symbols import Symbol


class OrderedProduct(NamedTuple):
    """A product of matrices."""

    matrices: tuple[Construct, ...]

    def typeset(self) -> Typeset:
        return SPACE.join(matrix.typeset() for matrix in self.matrices)


class TracedProduct(NamedTuple):
    """The trace of a product of matrices."""

    product: OrderedProduct

    def typeset(self) -> Typeset:
        return TRACE.of(self.product.typeset())


class Contracted(NamedTuple):
    """G(X) for two-electron integrals, or tr(Ω X) for an overlap distribution."""

    operator: Symbol
    product: OrderedProduct

    def typeset(self) -> Typeset:
        parts = self.operator.typeset(), self.product.typeset()
        return (
            TRACE.of(SPACE.join(parts))
            if self.operator.kind == "overlap distribution"
            else APPLIED.of(*parts)
        )


class Overlap(NamedTuple):
    """The overlap of basis functions that are differentiated apart."""

    bra: Symbol
    ket: Symbol

    def typeset(self) -> Typeset:
        if not self.bra.dots and not self.ket.dots:
            orders = (side.labels() if side.perturbations else verbatim("0") for side in self)
            return SUPERSCRIPT.of(Typeset("S", r"\mathbf{S}"), verbatim("|").join(orders))
        halves = Typeset("⟨{}|", r"\langle {} |"), Typeset("|{}⟩", r"| {} \rangle")
        return SPACE.join(x.under_dots(half.of(x.with_dots(0).typeset())) for half, x in zip(halves, self))


class GridIntegral(NamedTuple):
    """∫ w e⁽ⁿ⁾(ρ) ρ₁ ρ₂ ..., which is a matrix if it has a `distribution` Ω as its last factor."""

    weight: Symbol
    functional: str
    order: int
    argument: Symbol
    densities: tuple[Construct, ...]
    distribution: Symbol | None

    def typeset(self) -> Typeset:
        name = typeset.name(self.functional)
        name = SUPERSCRIPT.of(name, verbatim(f"({self.order})")) if self.order else name
        parts = [self.weight.typeset(), APPLIED.of(name, self.argument.typeset())]
        parts += typeset.with_powers([density.typeset() for density in self.densities])
        parts += [self.distribution.typeset()] if self.distribution else []
        return Typeset("∫({})", r"\int {}\,\mathrm{{d}}\mathbf{{r}}").of(SPACE.join(parts))


class DotProduct(NamedTuple):
    """The dot product of two vectors."""

    left: Construct
    right: Construct

    def typeset(self) -> Typeset:
        return typeset.DOT.join(side.typeset() for side in self)


class Cluster(NamedTuple):
    """The cluster operator with these amplitudes, or for None each single excitation τ in turn."""

    amplitudes: Construct | None

    def typeset(self) -> Typeset:
        if self.amplitudes is None:
            return Typeset("τ_ν", r"\hat{\tau}_{\nu}")
        return typeset.DOT.join([self.amplitudes.typeset(), Typeset("τ", r"\hat{\tau}")])


class Transformed(NamedTuple):
    """exp(-ad T) ad X₁ ad X₂ ... (H)."""

    operator: Symbol
    exponent: Symbol | None
    commutators: tuple[Construct, ...]

    def typeset(self) -> Typeset:
        nested = self.operator.typeset()
        for cluster in reversed(self.commutators):
            nested = typeset.COMMUTATOR.of(cluster.typeset(), nested)
        exponential = Typeset("exp(-ad {})", r"e^{{-\operatorname{{ad}}_{{{}}}}}")
        return APPLIED.of(exponential.of(self.exponent.typeset()), nested) if self.exponent else nested


class BraKet(NamedTuple):
    """⟨0|A|0⟩, or if `excited` ⟨μ|A|0⟩, which is summed with `multipliers` if there are any."""

    operator: Transformed
    excited: bool
    multipliers: Construct | None

    def typeset(self) -> Typeset:
        bra = self.multipliers.typeset() if self.multipliers else typeset.name("μ" if self.excited else "0")
        return typeset.MATRIX_ELEMENT.of(bra, self.operator.typeset(), verbatim("0"))


Construct: TypeAlias = (
    Symbol
    | OrderedProduct
    | TracedProduct
    | Contracted
    | Overlap
    | GridIntegral
    | DotProduct
    | Cluster
    | Transformed
    | BraKet
)


def leaves(tree: object) -> list[Symbol]:
    """The symbols in a construct, or in a sequence of them."""
    if isinstance(tree, list | tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree] if isinstance(tree, Symbol) else []
