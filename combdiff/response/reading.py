"""Reads a term's indices back as traces, ordered products, integrals and brackets, to print or to evaluate."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.indices import IndexExpr
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.printing import typeset
from combdiff.response import constructs as c
from combdiff.response.constructs import Construct
from combdiff.response.symbols import ADJOINT, BASIS, GRID, Kind, Symbol, axes_of, symbol_in


class LikeTerms(NamedTuple):
    """`monomials` add up to `coefficient`, a polynomial in the frequencies, times the product of `factors`.

    The factors are scalars, but for the last, which is of the expression's kind.
    """

    factors: list[Construct]
    coefficient: Polynomial
    monomials: Polynomial

    def typeset(self) -> typeset.Typeset:
        factors = typeset.with_powers([factor.typeset() for factor in self.factors])
        first, *others = self.coefficient
        if not others:
            return typeset.monomial(first, *factors)
        sign = Fraction(1 if first.coefficient > 0 else -1)
        bracket = typeset.total(typeset.monomial(term.scaled(sign)) for term in self.coefficient)
        return typeset.signed(sign, [typeset.BRACKETED.of(bracket), *factors])

    def reading_order(self) -> tuple[object, ...]:
        """A key that puts terms of one form together, with the highest derivative of the first factor first."""
        symbols = c.leaves(self.factors)
        orders = [(-len(x.perturbations), str(x.perturbations)) for x in symbols]
        return len(symbols), [(x.name, x.dots) for x in symbols], orders


@lru_cache(maxsize=1024)
def like_terms(polynomial: Polynomial, kind: Kind) -> list[LikeTerms]:
    """The terms in reading order, with those that differ only in frequencies as one."""
    groups: dict[Monomial, list[tuple[Monomial, Monomial]]] = {}
    for monomial in polynomial:
        numbers = tuple(factor for factor in monomial.factors if symbol_in(factor.tensor) is None)
        rest = tuple(factor for factor in monomial.factors if factor not in numbers)
        product = Monomial(factors=rest, dummies=monomial.dummies)
        groups.setdefault(product, []).append((Monomial(monomial.coefficient, numbers), monomial))
    found = (
        LikeTerms(_TermReader(product).factors(kind), *zip(*members)) for product, members in groups.items()
    )
    return sorted(found, key=LikeTerms.reading_order)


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
    is_late = found.is_intermediate and bool(quantity.mark or not quantity.base)
    rank = quantity.orders is None, found.is_intermediate, is_late
    return -len(factor.args), rank, found.name, -len(found.perturbations), str(found.perturbations)


class _TermReader:
    """Takes a product's factors one by one. Its indices join them into a tree, so any can be the root."""

    def __init__(self, product: Monomial) -> None:
        self.unread = [f._replace(power=1) for f in product.factors for _ in range(int(f.power))]
        self.unread.sort(key=_precedence)

    def factors(self, kind: Kind) -> list[Construct]:
        last = [] if kind == "scalar" else [self._open(kind)]
        scalars = []
        while self.unread:
            scalars.append(self._scalar())
        return scalars + last

    def _open(self, kind: Kind) -> Construct:
        axes = axes_of(kind)
        if kind == "matrix":
            return self._chain(*axes)
        if kind == "vector":
            return self._vector(axes[0])
        if kind == "many-body operator":
            return self._transformed(axes[0], None)
        factor = self._take(lambda f: axes[0] in f.args)
        if _kind(factor) == "excitation":
            return c.Cluster(self._vector(factor.args[0]))
        return self._density(factor) if kind == "generalised density" else _symbol(factor)

    def _scalar(self) -> Construct:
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
            return c.TracedProduct(self._chain(start, start))
        index = self.unread[0].args[0]
        return c.DotProduct(self._vector(index), self._vector(index))

    def _take(self, wanted: Callable[[Factor], bool]) -> Factor:
        for place, factor in enumerate(self.unread):
            if wanted(factor):
                return self.unread.pop(place)
        raise CombdiffError("this term has the identity matrix in it, for which there is no symbol")

    def _take_all(self, index: IndexExpr) -> list[Factor]:
        found = [factor for factor in self.unread if index in factor.args]
        self.unread = [factor for factor in self.unread if index not in factor.args]
        return found

    def _chain(self, row: IndexExpr, end: IndexExpr) -> c.OrderedProduct:
        matrices: list[Construct] = []
        while not matrices or row is not end:
            matrix, row = self._matrix(row)
            matrices.append(matrix)
        return c.OrderedProduct(tuple(matrices))

    def _matrix(self, row: IndexExpr) -> tuple[Construct, IndexExpr]:
        """The matrix with this row index, and its column index."""
        factor = self._take(lambda f: _kind(f) != "ket" and row in f.args[-2::-2])
        found, args = _symbol(factor), factor.args
        if found.kind == "two-electron integral":
            _, column, k, l = args if args[0] is row else args[2:] + args[:2]
            return c.Contracted(found, self._chain(l, k)), column
        if found.kind == "overlap distribution":
            return self._integral(args[0], found), args[2]
        if found.kind == "bra":
            ket = self._take(lambda f: args[1] in f.args)
            return c.Overlap(found, _symbol(ket)), ket.args[1]
        return found, args[1]

    def _density(self, factor: Factor) -> Construct:
        if _kind(factor) == "overlap distribution":
            return c.Contracted(_symbol(factor), self._chain(factor.args[2], factor.args[1]))
        return _symbol(factor)

    def _integral(self, point: IndexExpr, distribution: Symbol | None) -> c.GridIntegral:
        factors = self._take_all(point)
        (call,) = (factor.tensor for factor in factors if isinstance(factor.tensor, t.Call))
        (weight,) = (_symbol(factor) for factor in factors if _kind(factor) == "grid weight")
        densities = tuple(self._density(f) for f in factors if _kind(f) not in (None, "grid weight"))
        function = call.function
        return c.GridIntegral(
            weight, function.name, len(function.pulled), _symbol(Factor(call)), densities, distribution
        )

    def _vector(self, index: IndexExpr) -> Construct:
        factor = next(factor for factor in self.unread if index in factor.args)
        if _kind(factor) != "vector":
            return self._bracket(factor.args[1], index)
        self.unread.remove(factor)
        return _symbol(factor)

    def _bracket(self, site: IndexExpr, entry: IndexExpr | None) -> c.BraKet:
        """The bracket around an operator. `entry` is the excitation index that stays open."""
        bra = self._take(lambda f: site in f.args and _kind(f) in ("reference", "projection"))
        operator, excited = self._transformed(site, entry), _kind(bra) == "projection"
        is_summed = excited and bra.args[0] is not entry
        return c.BraKet(operator, excited, self._vector(bra.args[0]) if is_summed else None)

    def _transformed(self, site: IndexExpr, entry: IndexExpr | None) -> c.Transformed:
        factors = self._take_all(site)
        (operator,) = (_symbol(factor) for factor in factors if _kind(factor) == "many-body operator")
        exponents = [_symbol(factor) for factor in factors if _kind(factor) is None]
        if len(exponents) > 1:
            raise CombdiffError(
                "an operator is transformed twice; transform once, by the sum of the clusters"
            )
        commutators: list[Construct] = [_symbol(f) for f in factors if _kind(f) == "cluster operator"]
        for index in (factor.args[0] for factor in factors if _kind(factor) == "excitation"):
            commutators.append(c.Cluster(None if index is entry else self._vector(index)))
        return c.Transformed(operator, exponents[0] if exponents else None, tuple(commutators))
