"""Differentiates a sum over eigenvectors as the function of the matrix that it is.

Eigenvectors have no derivative where eigenvalues meet, but `V @ diag(f(w)) @ V'` has one, made of the divided
differences of f. So the calculus is given a stand-in for each tensor with such a sum: a term with the same first
derivative, in which the vectors are held fixed. That derivative is again made of such sums, and so on to any order.
"""

from collections.abc import Collection
from functools import cache

from combdiff.calculus.tangents import (
    ScalarFunction,
    difference_of,
    held,
    is_table,
    linear_part,
    slope,
    tabulated,
)
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, guard, multiply, tabulate
from combdiff.ir.indices import Index, IndexExpr, equal_in, fresh, fresh_axes
from combdiff.ir.terms import Scalar, Tensor
from combdiff.operations.matrices.pairs import WeightedPair
from combdiff.simplify.basis_sums import (
    BasisSum,
    FlatProduct,
    basis_sums,
    multiplied_out,
    with_indices,
    with_own_point,
    written_out,
)


def stand_ins(outputs: Collection[Tensor], variables: Collection[Tensor]) -> dict[Tensor, Tensor]:
    """Returns, for each tensor that needs one, the array that is differentiated in its place."""
    parts = node.postorder(outputs, lambda part: part not in variables and not isinstance(part, t.Recurrence))
    rows = {part.operation for part in parts if isinstance(part, t.Application)}
    if not any(row.basis or row.difference_order for row in rows):
        return {}
    varying = set[node.Node](variables)
    found: dict[Tensor, Tensor] = {}
    for part in parts:
        if part in varying or varying.isdisjoint(part.children):
            continue
        varying.add(part)
        if isinstance(part, t.Application) and part.operation.difference_order:
            found[part] = tabulate(part.domains, lambda *at, x=part: linear_part(x[at], (), ()) or t.ZERO)
        elif isinstance(part, t.Array) and not isinstance(part.body, t.Apply):
            terms = part.body.terms if isinstance(part.body, t.Add) else (part.body,)
            changed = tuple(_with_fixed_bases(term, varying, variables) for term in terms)
            found |= {part: t.Array(part.axes, add(changed))} if changed != terms else {}
    return found


def _with_fixed_bases(term: Scalar, varying: Collection[node.Node], closed: Collection[Tensor]) -> Scalar:
    products = multiplied_out(term, closed) if isinstance(term, t.Sum) else []
    sums = [[x for x in basis_sums(flat, closed) if x.source.args[0] in varying] for flat in products]
    return add(_linearised(*pair, closed) for pair in zip(products, sums)) if any(sums) else term


def _linearised(flat: FlatProduct, sums: list[BasisSum], closed: Collection[Tensor]) -> Scalar:
    """The product rule, over the factors outside the sums, what their weights read, and each sum's matrix."""
    factors, along = list(flat.factors), {index for found in sums for index in found.number.free_indices}
    weights = sorted({n for found in sums for n in found.weights})
    inside = {*weights, *(n for found in sums for n in found.vectors)}
    for found in sums:
        for n in weights:
            factors[n] = written_out(factors[n], found.source, along, closed)
            if found.is_whole and isinstance(found.value, t.Element):
                factors[n] = with_own_point(factors[n], found.value)

    def others(places: Collection[int]) -> list[Scalar]:
        return [x for n, x in enumerate(factors) if n not in places]

    parts = [flat.around(held(*(flat.factors[n] for n in sorted(inside))), *others(inside))]
    change = linear_part(
        multiply(factors[n] for n in weights), [found.value for found in sums if found.value], along
    )
    parts += [flat.around(held(*others(weights)), change)] if change else []
    for found in sums:
        guards, own = found.guards(flat), found.number.free_indices
        weight = guard(guards, multiply(factors[n] for n in found.weights))
        rest = FlatProduct(
            tuple(others([*found.vectors, *found.weights])),
            tuple(index for index in flat.dummies if index not in own),
            tuple(c for c in flat.conditions if c not in guards),
        )
        parts += _variation(found, weight, rest, along)
    return add(parts)


def _variation(found: BasisSum, weight: Scalar, rest: FlatProduct, along: Collection[Index]) -> list[Scalar]:
    """Returns the terms that are linear in the decomposed matrix, and in its conjugate."""
    (matrix,), basis, point = found.source.args, found.source.operation.basis, found.value
    assert basis is not None

    @cache
    def derivative(order: int) -> Scalar:
        assert isinstance(point, t.Element)
        return slope(derivative(order - 1), point, along) if order else weight

    def weight_at(order: int, subscript: IndexExpr) -> Scalar:
        """The sum may run over a part of the basis, or in another order."""
        if found.is_whole:
            assert isinstance(found.number, Index)
            return with_indices(derivative(order), {found.number: subscript})
        own = {
            index: fresh(index.domain) for index in sorted(found.number.free_indices, key=lambda i: i.order)
        }
        picked = with_indices(t.Guard((equal_in(place.domain, found.number, place),), derivative(order)), own)
        return with_indices(contract(own.values(), picked), {place: subscript})

    def divided(m: IndexExpr, n: IndexExpr) -> Scalar:
        assert isinstance(point, t.Element)
        if found.is_whole and isinstance(found.number, Index):
            return _divided(ScalarFunction(weight, point, found.number, along), m, n) or t.ZERO
        own = point.tensor[(*found.batch, place)]
        return difference_of(own, place, [weight_at(order, place) for order in range(3)], (m, n))

    place = fresh((point.tensor if isinstance(point, t.Element) else matrix).domains[-1])
    p, q = fresh_axes(matrix.domains[-2:])
    pair = WeightedPair(found.ket, found.bra, found.batch, found.a, found.b, p, q, weight_at, divided)
    entry, whole = matrix[(*found.batch, p, q)], rest._replace(dummies=(*rest.dummies, p, q))
    coefficients = zip(basis.variation(pair), (entry, entry.conj()))
    return [whole.around(held(*rest.factors, c), change) for c, change in coefficients if c is not t.ZERO]


def _divided(function: ScalarFunction, m: IndexExpr, n: IndexExpr) -> Scalar | None:
    """Returns a first divided difference. That of a table is one of the next order, which Leibniz's rule finds."""
    index = function.index

    def has_rule(term: Scalar) -> bool:
        """Tells whether a part of the term has a difference of its own, which is cheaper than a table of all."""
        parts = node.postorder(
            [term], lambda part: isinstance(part, Scalar) and not isinstance(part, t.Element)
        )
        return any(
            index in x.args[getattr(x.tensor, "batch", 0) :]
            if isinstance(x, Scalar) and is_table(x)
            else isinstance(x, t.Apply) and x.operation.divided_difference and index in x.free_indices
            for x in parts
        )

    def is_affine(term: Scalar) -> bool:
        varying = [x for x in term.children if isinstance(x, Scalar) and index in x.free_indices]
        is_linear = isinstance(term, t.Add) or (isinstance(term, t.Mul) and len(varying) == 1)
        return term is function.point or (is_linear and all(map(is_affine, varying)))

    def at(term: Scalar, subscript: IndexExpr) -> Scalar:
        return with_indices(term, {index: subscript})

    def visit(term: Scalar) -> Scalar | None:
        if index not in term.free_indices:
            return None
        if is_affine(term):
            return function.of(term).derivative(1)
        if not has_rule(term):
            return function.of(term).differences((m, n))
        if isinstance(term, t.Add):
            return add(filter(None, map(visit, term.terms)))
        if isinstance(term, t.Conj):
            return (visit(term.value) or t.ZERO).conj()
        if factors := _factors(term):
            first = next(place for place, x in enumerate(factors) if has_rule(x))
            left, right = factors[first], multiply(factors[:first] + factors[first + 1 :])
            changes = (visit(left), at(right, n)), (visit(right), at(left, m))
            return add(change * other for change, other in changes if change)
        if isinstance(term, t.Apply) and (rule := term.operation.divided_difference):
            inside, *others = term.args
            if not any(index in x.free_indices for x in others):
                difference: Scalar = rule(at(inside, m), at(inside, n), *others)
                return difference * (visit(inside) or t.ZERO)
        if is_table(term) and index not in term.args[: getattr(term.tensor, "batch", 0)]:
            inner, points = tabulated(term, function.along)
            return add(
                inner.differences(
                    [
                        *(m if x is index else x for x in points[:slot]),
                        m,
                        *(n if x is index else x for x in points[slot:]),
                    ]
                )
                for slot, own in enumerate(points)
                if own is index
            )
        return function.of(term).differences((m, n))

    return visit(function.derivative(0))


def _factors(term: Scalar) -> tuple[Scalar, ...]:
    """Returns the factors of a term that is a product, and otherwise none."""
    if isinstance(term, t.Guard):
        return t.Guard(term.conditions, t.ONE), term.body
    if isinstance(term, t.Power) and term.exponent == 2:
        return term.base, term.base
    if isinstance(term, t.Apply) and (powers := getattr(term.operation, "powers", ())):
        return tuple(x if power == 1 else x**power for x, power in zip(term.args, powers))
    return term.factors if isinstance(term, t.Mul) else ()
