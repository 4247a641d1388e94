"""Finds gradients, divergences, curls, Laplacians and cross products in a product in normal form."""

from collections.abc import Collection
from fractions import Fraction

from combdiff.ir import terms as t
from combdiff.ir.indices import Index, IndexExpr, fresh_axes
from combdiff.ir.polynomial import Factor, Monomial
from combdiff.ir.symmetry import sort_blocks
from combdiff.ir.vectors import is_levi_civita


class VectorOperation(t.Tensor):
    """A call of `nabla`, `div`, `curl`, `laplacian` or `cross`, for printers only."""

    name: str
    args: tuple[t.Tensor, ...]

    def _type(self) -> t.TensorType:
        domains = max((arg.domains for arg in self.args), key=len)
        domains = {"nabla": domains + domains[0].components, "div": domains[:-1]}.get(self.name, domains)
        return t.TensorType(domains, any(arg.is_complex for arg in self.args))


def has_components(tensor: t.Tensor) -> bool:
    """Returns whether this is a derivative along a domain with several dimensions."""
    return isinstance(tensor, t.FieldDerivative) and tensor.rank > tensor.field.rank


def in_vector_notation(monomial: Monomial, named: Collection[t.Tensor] = ()) -> Monomial:
    """Returns an equal product, in which vector operations replace the sums that they stand for."""
    while factor := next(
        (f for f in monomial.factors if has_components(f.tensor) and f.tensor not in named), None
    ):
        monomial = _with_operators(monomial.without(monomial.factors.index(factor)), factor)
    for place, factor in enumerate(monomial.factors):
        if is_levi_civita(factor.tensor) and factor.power == 1:
            turns = [factor.args[n:] + factor.args[:n] for n in range(3)]
            for args in sorted(turns, key=lambda args: args[0] in monomial.dummies):
                if crossed := _with_cross(monomial.without(place), factor._replace(args=args)):
                    return in_vector_notation(crossed, named)
    return monomial


def _moved(tensor: t.Tensor, args: list[IndexExpr], source: int, target: int) -> t.Tensor:
    """Returns a tensor with one axis in another place, and moves its subscript there."""
    if source == target:
        return tensor
    axes = list(own := fresh_axes(tensor.domains))
    axes.insert(target, axes.pop(source))
    args.insert(target, args.pop(source))
    return t.Array(tuple(axes), tensor[own])


def _with_operators(rest: Monomial, factor: Factor) -> Monomial:
    slope = factor.tensor
    assert isinstance(slope, t.FieldDerivative)
    own, components = list(factor.args[: slope.field.rank]), list(factor.args[slope.field.rank :])
    axis = next(n for n, order in enumerate(slope.orders) if order and slope.domains[n].components)
    others = tuple(order * (n != axis) for n, order in enumerate(slope.orders))
    field = _moved(t.FieldDerivative(slope.field, others) if any(others) else slope.field, own, axis, 0)
    size = slope.domains[-1].fixed_size

    def is_contracted(index: IndexExpr) -> bool:
        args = [
            *own,
            *components,
            *(arg for f in rest.factors for arg in f.args),
            *(c.value for c in rest.conditions),
        ]
        is_whole = isinstance(index, Index) and index in rest.dummies and index.domain.fixed_size == size
        return (
            is_whole
            and factor.power == 1
            and args.count(index) == sum(index in x.free_indices for x in args) == 2
        )

    while components:
        slots = [
            arg for arg, domain in zip(own, field.domains) if domain.fixed_size == size and is_contracted(arg)
        ]
        summed = [index for index in components if is_contracted(index)]
        symbols = [f for f in rest.factors if is_levi_civita(f.tensor) and f.power == 1]
        curls = [
            (f, c, s)
            for f in symbols
            for c in summed
            for s in slots
            if c in f.args and s in f.args and c is not s
        ]
        if curls:
            symbol, component, slot = curls[0]
            (free,) = (arg for arg in symbol.args if arg not in (component, slot))
            _, sign = sort_blocks(
                [symbol.args.index(x) for x in (free, component, slot)], symbol.tensor.symmetry.blocks
            )
            name, field, used = "curl", _moved(field, own, own.index(slot), len(own) - 1), [component, slot]
            own[-1], rest = free, rest.without(rest.factors.index(symbol)).scaled(sign)
        elif used := [index for index in summed if index in slots][:1]:
            name, field = "div", _moved(field, own, own.index(used[0]), len(own) - 1)
            own.pop()
        elif used := [index for index in summed if components.count(index) == 2][:1]:
            name = "laplacian"
        else:
            name = "nabla"
            own.append(components.pop(0))
        field, components = (
            VectorOperation(name, (field,)),
            [index for index in components if index not in used],
        )
        rest = rest._replace(dummies=tuple(dummy for dummy in rest.dummies if dummy not in used))
    return rest._replace(factors=(*rest.factors, factor._replace(tensor=field, args=tuple(own))))


def _with_cross(rest: Monomial, symbol: Factor) -> Monomial | None:
    """Returns the product with a cross product of the factors at the symbol's last two subscripts, if there is one."""
    free, *ends = symbol.args
    guarded = {index for condition in rest.conditions for index in condition.free_indices}
    sides = [[f for f in rest.factors if end in f.indices()] for end in ends]
    inner = [
        end
        for end in ends
        if isinstance(end, Index) and end in rest.dummies and end.domain is symbol.tensor.domains[0]
    ]
    if (
        len(inner) < 2
        or not all(sides)
        or not guarded.isdisjoint(ends)
        or any(f in sides[1] for f in sides[0])
    ):
        return None
    shared = {*guarded, *free.free_indices, *_indices(sides[0]).keys() & _indices(sides[1]).keys()}
    grown = [_with_own_sums(side, rest, shared) for side in sides]
    sides = sides if any(f in grown[1] for f in grown[0]) else grown
    outside = [f for f in rest.factors if f not in sides[0] + sides[1]]
    seen = [{*shared, *_indices([*outside, *other])} for other in sides[::-1]]
    sums = [
        tuple(d for d in rest.dummies if d in _indices(side) and d not in {*far, *inner})
        for side, far in zip(sides, seen)
    ]
    batch = [index for index in _indices(sides[0] + sides[1]) if index not in (*inner, *sums[0], *sums[1])]
    vectors = tuple(
        t.Array(
            (*batch, end) if _indices(side).keys() & batch else (end,),
            Monomial(Fraction(1), tuple(side), own).term(),
        )
        for side, own, end in zip(sides, sums, inner)
    )
    product = Factor(VectorOperation("cross", vectors), (*batch, free))
    dummies = tuple(dummy for dummy in rest.dummies if dummy not in (*inner, *sums[0], *sums[1]))
    return rest._replace(factors=(*outside, product), dummies=dummies)


def _indices(factors: list[Factor]) -> dict[Index, None]:
    return dict.fromkeys(index for factor in factors for index in factor.indices())


def _with_own_sums(side: list[Factor], product: Monomial, shared: set[Index]) -> list[Factor]:
    """Returns these factors and those that their sums join to them, other than over the shared indices."""
    for _ in product.factors:
        links = (_indices(side).keys() & product.dummies) - shared
        side = [f for f in product.factors if f in side or not links.isdisjoint(f.indices())]
    return side
