"""Turns a polynomial with free indices into a closed array: its axes, their order, its scale, its symmetry."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise, permutations, product
from math import factorial, gcd, prod
from typing import NamedTuple

from combdiff.ir.indices import Index, IndexExpr, canonical_axes, fresh, in_slots, index_values
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, to_term
from combdiff.ir.symmetry import NO_SYMMETRY, Move, Symmetry, generated_by, identity, swap
from combdiff.ir.terms import Array
from combdiff.simplify.collect import collect, collect_each
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.ordering import awkwardness, monomial_key
from combdiff.simplify.orientation import upright

_MOST_ORDERS = 24
_MOST_TRIAL_TERMS = 1000


class Abstraction(NamedTuple):
    """The original polynomial is `body` with `args` for `axes`."""

    axes: tuple[Index, ...]
    body: Polynomial
    args: tuple[IndexExpr, ...]

    def reopened(self, body: Polynomial) -> Polynomial:
        return read_at(body, self.axes, self.args)


def read_at(polynomial: Polynomial, axes: Sequence[Index], args: Sequence[IndexExpr]) -> Polynomial:
    values = {axis: value for axis, value in index_values(axes, args).items() if axis is not value}
    return tuple(monomial.substitute(values) for monomial in polynomial) if values else polynomial


def free_indices(polynomial: Polynomial) -> list[Index]:
    return list(dict.fromkeys(index for monomial in polynomial for index in monomial.free_indices()))


def over(indices: Sequence[Index], polynomial: Polynomial) -> Abstraction:
    axes = canonical_axes(index.domain for index in indices)
    return Abstraction(axes, read_at(polynomial, indices, axes), tuple(indices))


def shifted(polynomial: Polynomial) -> Abstraction:
    """Abstracts over axes that start at the lowest subscript read, so that f(x[i + 1]) is an element of f(x)."""
    chosen: list[tuple[Index, IndexExpr]] = []
    for index in free_indices(polynomial):
        anchors = [
            (arg.constant, domain is not index.domain, domain.digest, domain)
            for monomial in polynomial
            # Under a guard a subscript may be out of range, and so not a value of the new axis.
            if not monomial.conditions or index.domain.kind in ("periodic", "continuous")
            for factor in monomial.factors
            for arg, domain in zip(factor.args, factor.tensor.domains)
            if arg.terms == index.terms
            and (domain is index.domain or domain.kind == index.domain.kind == "plain")
        ]
        offset, _, _, domain = min(anchors, key=lambda anchor: anchor[:3], default=(0, 0, 0, index.domain))
        axis = fresh(domain) if offset or domain is not index.domain else index
        polynomial = read_at(polynomial, [index], [axis - offset])
        chosen.append((axis, index + offset))
    chosen.sort(key=lambda pair: pair[0].domain.digest)
    return over([axis for axis, _ in chosen], polynomial)._replace(args=tuple(arg for _, arg in chosen))


def content(polynomial: Polynomial, monic: bool) -> Fraction:
    """The scale to take out of a bracket. Unless `monic`, only one that leaves the rest exact in floating point."""
    sizes = {abs(monomial.coefficient) for monomial in polynomial}
    if monic or len(sizes) == 1:
        return abs(polynomial[0].coefficient)
    return Fraction(gcd(*map(int, sizes)) if all(size.denominator == 1 for size in sizes) else 1)


def scaled(polynomial: Polynomial, scale: int | Fraction) -> Polynomial:
    return polynomial if scale == 1 else tuple(monomial.scaled(scale) for monomial in polynomial)


def conjugated(polynomial: Polynomial) -> Polynomial:
    return tuple(monomial.conjugate() for monomial in polynomial)


def has_complex_factor(polynomial: Polynomial) -> bool:
    return any(factor.tensor.is_complex for monomial in polynomial for factor in monomial.factors)


def symmetry_of(axes: tuple[Index, ...], body: Polynomial, egraph: EGraph, permute: bool = True) -> Symmetry:
    """The moves that provably leave a collected polynomial as it is, up to a sign."""
    moves = (
        trial_moves(axes, body)
        if permute
        else [identity(len(axes))._replace(conj=True)] * has_complex_factor(body)
    )
    if not body or not moves:
        return NO_SYMMETRY
    signs = {body: 1, scaled(body, -1): -1}
    images = _images(moves, axes, body, egraph)
    return generated_by(
        move._replace(sign=signs[image]) for move, image in zip(moves, images) if image in signs
    )


def canonical_array(term: Abstraction, egraph: EGraph, monic: bool, keep_phase: bool) -> Monomial:
    """A collected polynomial as a multiple of one element of an array.

    Polynomials that differ only in scale, conjugation or the order of their axes get the same array.
    With `keep_phase` the multiple is positive and nothing is conjugated, as under a square root.
    """
    axes = term.axes
    moves = [move for move in trial_moves(axes, term.body) if not (keep_phase and move.conj)]
    images = [term.body, *_images(moves, axes, term.body, egraph)]
    signs = [1 if keep_phase or image[0].coefficient > 0 else -1 for image in images]
    scales = [sign * content(image, monic) for sign, image in zip(signs, images)]
    bodies = [scaled(image, 1 / scale) for image, scale in zip(images, scales)]
    best = min(range(len(bodies)), key=lambda n: _polynomial_key(bodies[n]))
    move, body = [identity(len(axes)), *moves][best], bodies[best]
    args = {axes[abs(slot) - 1]: arg if slot > 0 else -arg for slot, arg in zip(move.slots, term.args)}
    _, order = upright(free_indices(body), body)
    final = over(order, body)
    if final.args != axes:
        body = collect(final.body, egraph)
    may_be_symmetric = keep_phase or bodies.count(bodies[best]) > 1
    array = Array(
        final.axes, to_term(body), symmetry_of(final.axes, body, egraph) if may_be_symmetric else NO_SYMMETRY
    )
    subscripts = in_slots([args[axis] for axis in order], array.domains)
    return Monomial(scales[best], (Factor(array, subscripts, move.conj and array.is_complex),))


def _polynomial_key(polynomial: Polynomial) -> tuple[object, ...]:
    conjugates = sum(factor.conj for monomial in polynomial for factor in monomial.factors)
    keys = [(monomial_key(monomial), -monomial.coefficient) for monomial in polynomial]
    marks, _ = upright(free_indices(polynomial), polynomial)
    return (sum(map(awkwardness, polynomial)), marks, conjugates, keys)


def _images(moves: list[Move], axes: tuple[Index, ...], body: Polynomial, egraph: EGraph) -> list[Polynomial]:
    return collect_each([moved_polynomial(body, axes, move) for move in moves], egraph)


def moved_polynomial(body: Polynomial, axes: tuple[Index, ...], move: Move) -> Polynomial:
    """Permutes, negates and conjugates as the move does, but leaves out its sign."""
    return read_at(conjugated(body) if move.conj else body, axes, move.apply(axes))


def trial_moves(axes: tuple[Index, ...], body: Polynomial) -> list[Move]:
    """The moves worth trying, other than the identity: all of them if they are few, else neighbours' swaps."""
    rank = len(axes)
    classes = [[n for n in range(rank) if axes[n].domain is d] for d in dict.fromkeys(a.domain for a in axes)]
    count = prod(factorial(len(members)) for members in classes)
    if count <= _MOST_ORDERS and count * len(body) <= _MOST_TRIAL_TERMS:
        places = [n for members in classes for n in members]
        orders = [dict(zip(places, sum(choice, ()))) for choice in product(*map(permutations, classes))]
        slots = [tuple(order[n] + 1 for n in range(rank)) for order in orders]
    else:
        swaps = [swap(rank, a, b).slots for members in classes for a, b in pairwise(members)]
        slots = [identity(rank).slots, *(swaps if len(swaps) * len(body) <= _MOST_TRIAL_TERMS else [])]
    for number, axis in enumerate(axes, 1):
        if len(slots) * len(body) <= _MOST_TRIAL_TERMS // 4 and _may_reflect(axis, body):
            slots += [tuple(-slot if slot == number else slot for slot in order) for order in slots]
    phases = (False, True) if has_complex_factor(body) else (False,)
    return [Move(order, 1, conj) for order in slots for conj in phases][1:]


def _may_reflect(axis: Index, body: Polynomial) -> bool:
    return axis.domain.kind != "plain" and any(
        factor.tensor.symmetry.negates or len(arg.terms) > 1 or arg.coefficient(axis) < 0
        for monomial in body
        for factor in monomial.factors
        for arg in factor.args
        if axis in arg.free_indices
    )
