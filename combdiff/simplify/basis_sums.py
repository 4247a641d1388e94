"""Finds the sums over a basis in a term, such as `V @ diag(f(w)) @ V'`, however they were spelled.

Such a sum does not depend on which eigenvectors were chosen, though each of its two halves does. So the
intermediates that hold one half are multiplied out, until both meet in one product.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import contract, guard, multiply
from combdiff.ir.indices import Condition, Index, IndexExpr, equal_in, fresh, index_values, substitute
from combdiff.ir.polynomial import Factor, unnamed
from combdiff.ir.terms import Scalar, Tensor
from combdiff.operations.matrices.pairs import basis_axis, decomposition_of

_MOST_PRODUCTS = 256


class FlatProduct(NamedTuple):
    """The sum over `dummies`, where `conditions` hold, of the product of `factors`."""

    factors: tuple[Scalar, ...]
    dummies: tuple[Index, ...] = ()
    conditions: tuple[Condition, ...] = ()

    def around(self, *factors: Scalar) -> Scalar:
        return contract(self.dummies, guard(self.conditions, multiply(factors)))


class BasisSum(NamedTuple):
    """The factors of a product that make up the entry `a`, `b` of `ket @ diag(weight) @ bra'`."""

    ket: t.Application
    bra: t.Application
    batch: tuple[IndexExpr, ...]
    a: IndexExpr
    b: IndexExpr
    # The subscript that numbers the vectors. Its indices are summed.
    number: IndexExpr
    # The places of the two vectors among the factors, and those of the weight.
    vectors: tuple[int, int]
    weights: tuple[int, ...]

    @property
    def source(self) -> t.Application:
        return decomposition_of(self.ket)

    @property
    def value(self) -> Scalar | None:
        """The eigenvalue that belongs to the vectors."""
        basis = self.source.operation.basis
        assert basis is not None
        return None if basis.values is None else self.source.sibling(basis.values)[(*self.batch, self.number)]

    @property
    def is_whole(self) -> bool:
        """Tells whether one index runs over the whole basis."""
        return (
            isinstance(self.number, Index)
            and self.number.domain is self.ket.domains[basis_axis(self.ket) or -1]
        )

    def guards(self, term: FlatProduct) -> list[Condition]:
        return [c for c in term.conditions if not c.free_indices.isdisjoint(self.number.free_indices)]


def with_indices(term: Scalar, values: Mapping[Index, IndexExpr]) -> Scalar:
    """Substitutes for free indices in a term over closed tensors, and gives its sums new ones."""
    if isinstance(term, t.Sum):
        renamed = {index: fresh(index.domain) for index in term.indices}
        return t.Sum(tuple(renamed.values()), with_indices(term.body, {**values, **renamed}))

    def changed(part: Any) -> Any:
        if isinstance(part, Scalar):
            return with_indices(part, values)
        if isinstance(part, Condition):
            return part.substitute(values)
        return substitute(part, values) if isinstance(part, IndexExpr) else part

    result: Scalar = term.with_children(changed)
    return result


def elements_in(term: Scalar) -> list[t.Element]:
    parts = node.postorder([term], lambda part: isinstance(part, Scalar) and not isinstance(part, t.Element))
    return [part for part in parts if isinstance(part, t.Element)]


def definition_at(element: t.Element) -> Scalar | None:
    """Returns the formula of an element, if its tensor has one."""
    tensor = unnamed(element.tensor)
    if isinstance(tensor, t.Application) and tensor.operation.pointwise:
        tensor = tensor.operation.pointwise(tensor)
    if isinstance(tensor, t.Array):
        return with_indices(tensor.body, index_values(tensor.axes, element.args))
    return None if tensor is element.tensor else tensor[element.args]


def reads(tensor: Tensor, source: Tensor) -> bool:
    """Tells whether a tensor is made from another, or from any result of the same operation."""
    key = source.sibling(0) if isinstance(source, t.Application) else source
    return key in _sources(tensor)


@facts.bottom_up
def _sources(tensor: Tensor) -> frozenset[Tensor]:
    inside = [e.tensor for e in elements_in(tensor.body)] if isinstance(tensor, t.Array) else tensor.children
    own = (
        [tensor.sibling(0)]
        if isinstance(tensor, t.Application)
        else [tensor] * isinstance(tensor, t.Variable)
    )
    return frozenset(own).union(*(_sources(part) for part in inside if isinstance(part, Tensor)))


def written_out(
    term: Scalar, source: Tensor, along: Collection[Index], closed: Collection[Tensor] = ()
) -> Scalar:
    """Returns a term with the formula of each intermediate that reads `source` and varies with these indices."""
    done: dict[Scalar, Scalar] = {}

    def visit(part: Any) -> Any:
        if not isinstance(part, Scalar) or part.free_indices.isdisjoint(along):
            return part
        if part not in done and not isinstance(part, t.Element):
            done[part] = part.with_children(visit)
        elif part not in done and isinstance(part, t.Element):
            is_open = reads(part.tensor, source) and part.tensor not in closed
            done[part] = visit(formula) if is_open and (formula := definition_at(part)) else part
        return done[part]

    result: Scalar = visit(term)
    return result


def with_own_point(term: Scalar, point: t.Element, also_free: bool = False) -> Scalar:
    """Returns a term that reads `point`, say w[i], where it read w[2 * j] under the guard i == 2 * j.

    The index j must be summed, unless `also_free`, since a free one may belong to another eigenvalue.
    """
    *batch, number = point.args

    @cache
    def visit(part: Any) -> Any:
        if not isinstance(part, Scalar) or isinstance(part, t.Element) or number not in part.free_indices:
            return part
        ties = [c for c in getattr(part, "conditions", ()) if c.relation == "==" and number in c.free_indices]
        tied = {i for c in ties for i in c.free_indices if also_free or i not in term.free_indices} - {number}
        if not tied or not isinstance(part, t.Guard):
            return part.with_children(visit)
        body = written_out(part.body, point.tensor, tied)
        same: dict[Any, Any] = {x: x for x in elements_in(body)}
        for x in same:
            is_value = x.tensor is point.tensor and [*x.args[:-1]] == batch and tied & x.free_indices
            if is_value and equal_in(x.tensor.domains[-1], x.args[-1], number) in ties:
                same[x] = point
        return t.Guard(part.conditions, visit(node.replace([body], same)[0]))

    result: Scalar = visit(term)
    return result


@facts.bottom_up
def _basis_slots(tensor: Tensor) -> frozenset[int]:
    """The axes along which a tensor is made of basis vectors."""
    if isinstance(tensor, t.Named):
        return _basis_slots(tensor.value)
    if not isinstance(tensor, t.Array):
        axis = basis_axis(tensor)
        return frozenset() if axis is None else frozenset([tensor.rank + axis])
    numbers = _basis_indices(tensor.body)
    return frozenset(n for n, axis in enumerate(tensor.axes) if axis in numbers)


def _basis_indices(term: Scalar) -> set[Index]:
    return {
        i for e in elements_in(term) for slot in _basis_slots(e.tensor) for i in e.args[slot].free_indices
    }


def _has_basis_sum(term: Scalar) -> bool:
    """Tells whether a term sums over basis vectors, itself or inside an array that it reads."""
    sums = [x for x in node.postorder([term], lambda part: isinstance(part, Scalar)) if isinstance(x, t.Sum)]
    is_own = any(_basis_indices(x.body).intersection(x.indices) for x in sums)
    return is_own or any(x.args and _holds_basis_sum(x.tensor) for x in elements_in(term))


@facts.bottom_up
def _holds_basis_sum(tensor: Tensor) -> bool:
    return isinstance(array := unnamed(tensor), t.Array) and _has_basis_sum(array.body)


def is_whole_matrix_function(factor: Factor) -> bool:
    """Tells whether a factor reads one of a stack of sums over a basis. The stack costs less than its decomposition."""
    last = {arg for arg in factor.args[-2:] if isinstance(arg, Index)}
    array = unnamed(factor.tensor)
    if len(last) < 2 or array.rank < 3 or not isinstance(array, t.Array) or not isinstance(array.body, t.Sum):
        return False
    return any(basis_axis(x.tensor) and x.tensor.domains == array.domains for x in elements_in(array.body))


def multiplied_out(term: Scalar, closed: Collection[Tensor] = ()) -> list[FlatProduct]:
    """Returns products that add up to a term, in which no factor hides a basis vector that is summed over."""

    def visit(part: Scalar, summed: frozenset[Index]) -> list[FlatProduct]:
        if isinstance(part, t.Sum):
            inner = visit(part.body, summed | _basis_indices(part.body).intersection(part.indices))
            return [x._replace(dummies=(*part.indices, *x.dummies)) for x in inner]
        if isinstance(part, t.Guard):
            return [
                x._replace(conditions=(*part.conditions, *x.conditions)) for x in visit(part.body, summed)
            ]
        if isinstance(part, t.Mul):
            each = [visit(factor, summed) for factor in part.factors]
            if prod(map(len, each)) <= _MOST_PRODUCTS:
                return [FlatProduct(*(sum(own, ()) for own in zip(*choice))) for choice in product(*each)]
        elif not summed.isdisjoint(_basis_indices(part)) or (
            summed & part.free_indices and _has_basis_sum(part)
        ):
            if isinstance(part, t.Add):
                return [x for summand in part.terms for x in visit(summand, summed)]
            if isinstance(part, t.Conj):
                return [
                    x._replace(factors=tuple(map(_conjugate, x.factors))) for x in visit(part.value, summed)
                ]
            if (formula := _as_polynomial(part, closed)) is not None:
                return visit(formula, summed)
        return [FlatProduct((part,))]

    return visit(term, frozenset())


def _conjugate(factor: Scalar) -> Scalar:
    return factor.value if isinstance(factor, t.Conj) else factor.conj()


def _as_polynomial(term: Scalar, closed: Collection[Tensor]) -> Scalar | None:
    """Returns a term with its outermost step written as a sum or a product, if it is one."""
    if isinstance(term, t.Power):
        return term.base * with_indices(term.base, {}) if term.exponent == 2 else None
    formula = definition_at(term) if isinstance(term, t.Element) and term.tensor not in closed else None
    if not isinstance(formula, t.Apply):
        return formula
    powers: tuple[int, ...] = getattr(formula.operation, "powers", ())
    if powers:
        return multiply(x if power == 1 else x**power for x, power in zip(formula.args, powers))
    expansion: Callable[..., Scalar] | None = formula.operation.expansion
    return expansion and expansion(*formula.args)


def basis_sums(term: FlatProduct, closed: Collection[Tensor] = ()) -> Iterator[BasisSum]:
    """Yields each pair of vectors whose number is summed, and otherwise picks just eigenvalues and constants."""
    vectors = {}
    for place, factor in enumerate(term.factors):
        element = factor.value if isinstance(factor, t.Conj) else factor
        if isinstance(element, t.Element) and (axis := basis_axis(element.tensor)) is not None:
            vectors[place] = element, axis, (element is not factor) != (axis == -2)
    for places in combinations(vectors, 2):
        (ket, axis, is_bra), (bra, other, is_other_bra) = sorted(
            map(vectors.__getitem__, places), key=lambda x: x[2]
        )
        assert isinstance(ket.tensor, t.Application) and isinstance(bra.tensor, t.Application)
        number, batch, a, b = ket.args[axis], ket.args[:-2], ket.args[-3 - axis], bra.args[-3 - other]
        own = number.free_indices
        is_pair = (
            decomposition_of(ket.tensor).sibling(0) is decomposition_of(bra.tensor).sibling(0)
            and (number, batch) == (bra.args[other], bra.args[:-2])
            and (is_bra != is_other_bra or not ket.is_complex)
            and bool(own)
            and own <= {*term.dummies}
            and all(own.isdisjoint(subscript.free_indices) for subscript in (*batch, a, b))
        )
        weights = tuple(n for n, x in enumerate(term.factors) if n not in places and own & x.free_indices)
        found = BasisSum(ket.tensor, bra.tensor, batch, a, b, number, places, weights)
        if is_pair and _has_plain_weight(found, term, closed):
            yield found


def _has_plain_weight(found: BasisSum, term: FlatProduct, closed: Collection[Tensor]) -> bool:
    if found.value is None:
        return found.is_whole and not found.weights and not found.guards(term)
    own, source = found.number.free_indices, found.source
    # One vector is no sum. Its terms may cancel against others, as those of the shift in exp(w[0] - w) do.
    if any(c.relation == "==" and c.free_indices == own for c in found.guards(term)):
        return False
    weight = written_out(multiply(term.factors[n] for n in found.weights), source, own, closed)

    def is_plain(element: t.Element) -> bool:
        if isinstance(element.tensor, t.Application) and element.tensor.operation.difference_order:
            return all(x is found.number or own.isdisjoint(x.free_indices) for x in element.args)
        # A whole matrix of weights would need a table of differences for each of its rows.
        is_vector = element.free_indices <= own.union(*(x.free_indices for x in found.batch))
        return element is found.value or (is_vector and not reads(element.tensor, source))

    return all(is_plain(element) for element in elements_in(weight) if own & element.free_indices)
