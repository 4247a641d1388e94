"""Reads a term's indices back as traces, ordered products, integrals and brackets.

The printers and the evaluator work on these trees.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.indices import IndexExpr
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.response.symbols import ADJOINT, BASIS, GRID, Kind, Symbol, axes_of, symbol_in


class Chain(NamedTuple):
    """A product of matrices."""

    matrices: tuple[Tree, ...]


class Trace(NamedTuple):
    chain: Chain


class Contracted(NamedTuple):
    """G(X) for two-electron integrals, or tr(Ω X) for an overlap distribution."""

    operator: Symbol
    chain: Chain


class Overlap(NamedTuple):
    bra: Symbol
    ket: Symbol


class Integral(NamedTuple):
    """∫ w e⁽ⁿ⁾(ρ) ρ₁ ρ₂ ..., which is a matrix if it has a `distribution` Ω as its last factor."""

    weight: Tree
    functional: str
    order: int
    argument: Symbol
    densities: tuple[Tree, ...]
    distribution: Symbol | None


class Dot(NamedTuple):
    left: Tree
    right: Tree


class Cluster(NamedTuple):
    """The cluster operator with these amplitudes, or for None each single excitation τ in turn."""

    amplitudes: Tree | None


class Transformed(NamedTuple):
    """exp(-ad T) ad X₁ ad X₂ ... (H)."""

    operator: Symbol
    exponent: Symbol | None
    commutators: tuple[Tree, ...]


class Bracket(NamedTuple):
    """⟨0|A|0⟩, or if `excited` ⟨μ|A|0⟩, which is summed with `multipliers` if there are any."""

    operator: Transformed
    excited: bool
    multipliers: Tree | None


Tree: TypeAlias = (
    "Symbol | Chain | Trace | Contracted | Overlap | Integral | Dot | Cluster | Transformed | Bracket"
)


class LikeTerms(NamedTuple):
    """`monomials` add up to `coefficient`, a polynomial in the frequencies, times `product`."""

    product: Monomial
    coefficient: Polynomial
    monomials: Polynomial


def like_terms(polynomial: Polynomial) -> list[LikeTerms]:
    groups: dict[Monomial, list[tuple[Monomial, Monomial]]] = {}
    for monomial in polynomial:
        numbers = tuple(factor for factor in monomial.factors if symbol_in(factor.tensor) is None)
        rest = tuple(factor for factor in monomial.factors if factor not in numbers)
        product = Monomial(factors=rest, dummies=monomial.dummies)
        groups.setdefault(product, []).append((Monomial(monomial.coefficient, numbers), monomial))
    return [LikeTerms(product, *zip(*members)) for product, members in groups.items()]


def read(product: Monomial, kind: Kind) -> list[Tree]:
    """Factors that are all scalars, but for the last, which is of this kind."""
    reader = _Reader(product)
    last = [] if kind == "scalar" else [reader.open(kind)]
    scalars = []
    while reader.unread:
        scalars.append(reader.scalar())
    return scalars + last


def leaves(tree: object) -> list[Symbol]:
    if isinstance(tree, list | tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree] if isinstance(tree, Symbol) else []


def _kind(factor: Factor) -> Kind | None:
    return factor.tensor.kind if isinstance(factor.tensor, Symbol) else None


def _symbol(factor: Factor) -> Symbol:
    found = symbol_in(factor.tensor)
    assert found is not None
    return found


def _precedence(factor: Factor) -> tuple[object, ...]:
    """Where a trace starts: at an operator before a multiplier, and at that before a density."""
    found = _symbol(factor)
    quantity = found.quantity
    rank = (
        3
        if quantity.orders is None
        else 0
        if not found.is_intermediate
        else 2
        if quantity.mark or not quantity.base
        else 1
    )
    return -len(factor.args), rank, found.name, -len(found.perturbations), str(found.perturbations)


class _Reader:
    """Each index joins its factors into a tree, so any of them can be the root."""

    def __init__(self, product: Monomial) -> None:
        self.unread = [f._replace(power=1) for f in product.factors for _ in range(int(f.power))]
        self.unread.sort(key=_precedence)

    def open(self, kind: Kind) -> Tree:
        axes = axes_of(kind)
        if kind == "matrix":
            return self._chain(*axes)
        if kind == "vector":
            return self._vector(axes[0])
        if kind == "many-body operator":
            return self._transformed(axes[0], None)
        factor = self._take(lambda f: axes[0] in f.args)
        if _kind(factor) == "excitation":
            return Cluster(self._vector(factor.args[0]))
        return self._density(factor) if kind == "generalised density" else _symbol(factor)

    def scalar(self) -> Tree:
        if any(not factor.args for factor in self.unread):
            return _symbol(self._take(lambda f: not f.args))
        indices = {index.domain: index for f in reversed(self.unread) for index in f.indices()[::-1]}
        if ADJOINT in indices:
            return self._bracket(indices[ADJOINT], None)
        if GRID in indices:
            return self._integral(indices[GRID], None)
        if BASIS in indices:
            # tr(G(X)) can only be read from the outside in.
            pairs = [f.args[n : n + 2] for f in self.unread if len(f.args) == 4 for n in (0, 2)]
            start = next((row for row, column in pairs if row is column), indices[BASIS])
            return Trace(self._chain(start, start))
        index = self.unread[0].args[0]
        return Dot(self._vector(index), self._vector(index))

    def _take(self, wanted: Callable[[Factor], bool]) -> Factor:
        for place, factor in enumerate(self.unread):
            if wanted(factor):
                return self.unread.pop(place)
        raise CombdiffError("this term has the identity matrix in it, for which there is no symbol")

    def _take_all(self, index: IndexExpr) -> list[Factor]:
        found = [factor for factor in self.unread if index in factor.args]
        self.unread = [factor for factor in self.unread if index not in factor.args]
        return found

    def _chain(self, row: IndexExpr, end: IndexExpr) -> Chain:
        matrices: list[Tree] = []
        while not matrices or row is not end:
            matrix, row = self._matrix(row)
            matrices.append(matrix)
        return Chain(tuple(matrices))

    def _matrix(self, row: IndexExpr) -> tuple[Tree, IndexExpr]:
        """The matrix with this row index, and its column index."""
        factor = self._take(lambda f: _kind(f) != "ket" and row in f.args[-2::-2])
        found, args = _symbol(factor), factor.args
        if found.kind == "two-electron integral":
            _, column, k, l = args if args[0] is row else args[2:] + args[:2]
            return Contracted(found, self._chain(l, k)), column
        if found.kind == "overlap distribution":
            return self._integral(args[0], found), args[2]
        if found.kind == "bra":
            ket = self._take(lambda f: args[1] in f.args)
            return Overlap(found, _symbol(ket)), ket.args[1]
        return found, args[1]

    def _density(self, factor: Factor) -> Tree:
        if _kind(factor) == "overlap distribution":
            return Contracted(_symbol(factor), self._chain(factor.args[2], factor.args[1]))
        return _symbol(factor)

    def _integral(self, point: IndexExpr, distribution: Symbol | None) -> Integral:
        factors = self._take_all(point)
        (call,) = (factor.tensor for factor in factors if isinstance(factor.tensor, t.Call))
        (weight,) = (_symbol(factor) for factor in factors if _kind(factor) == "grid weight")
        densities = tuple(self._density(f) for f in factors if _kind(f) not in (None, "grid weight"))
        function = call.function
        return Integral(
            weight, function.name, len(function.pulled), _symbol(Factor(call)), densities, distribution
        )

    def _vector(self, index: IndexExpr) -> Tree:
        factor = next(factor for factor in self.unread if index in factor.args)
        if _kind(factor) != "vector":
            return self._bracket(factor.args[1], index)
        self.unread.remove(factor)
        return _symbol(factor)

    def _bracket(self, site: IndexExpr, entry: IndexExpr | None) -> Bracket:
        """`entry` is the excitation index that stays open."""
        bra = self._take(lambda f: site in f.args and _kind(f) in ("reference", "projection"))
        operator, excited = self._transformed(site, entry), _kind(bra) == "projection"
        is_summed = excited and bra.args[0] is not entry
        return Bracket(operator, excited, self._vector(bra.args[0]) if is_summed else None)

    def _transformed(self, site: IndexExpr, entry: IndexExpr | None) -> Transformed:
        factors = self._take_all(site)
        (operator,) = (_symbol(factor) for factor in factors if _kind(factor) == "many-body operator")
        exponents = [_symbol(factor) for factor in factors if _kind(factor) is None]
        if len(exponents) > 1:
            raise CombdiffError(
                "an operator is transformed twice; transform once, by the sum of the clusters"
            )
        commutators: list[Tree] = [_symbol(f) for f in factors if _kind(f) == "cluster operator"]
        for index in (factor.args[0] for factor in factors if _kind(factor) == "excitation"):
            commutators.append(Cluster(None if index is entry else self._vector(index)))
        return Transformed(operator, exponents[0] if exponents else None, tuple(commutators))
