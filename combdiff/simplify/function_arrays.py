"""Makes the array of an elementwise function's values, and finds the symmetry that it has from its arguments.

Each argument is a number, or a number times one element of a tensor.
"""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

from combdiff.ir.indices import Index, canonical_axes, in_slots
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, single
from combdiff.ir.symmetry import NO_SYMMETRY, Move, generated_by, identity, swap
from combdiff.ir.terms import Apply, Array, Const
from combdiff.simplify.axes import moved_polynomial, shifted, trial_moves
from combdiff.simplify.ordering import least_form, monomial_key


def function_element(function: Elementwise, args: Sequence[Monomial]) -> Monomial:
    """Returns the function's value as an element of an array, with sign and conjugation outside where it allows."""
    return _of_one(function, args[0]) if len(args) == 1 else _of_several(function, args)


def _of_one(function: Elementwise, value: Monomial) -> Monomial:
    """Returns the element of a function of one argument.

    The array has the axes of the argument's tensor, and inherits its whole group, however large.
    """
    parity = function.parity(0)
    if not value.factors:
        sign = parity if parity and value.coefficient < 0 else 1
        number = Const(abs(value.coefficient) if parity else value.coefficient)
        return single(Factor(Array((), Apply(function, (number,))))).scaled(sign)
    scale, (tensor, args, conj, _) = value.coefficient, value.factors[0]
    sign, conjugate_sign = 1, function.conjugate_sign
    if scale < 0 and parity:
        scale, sign = -scale, parity
    elif scale < 0 and (move := _sign_change(value.factors[0], function)) is not None:
        scale, args, conj = -scale, in_slots(move.apply(args), tensor.domains), conj != move.conj
    inner_conj = conj and function.branch_cut

    def inherited(move: Move) -> Move | None:
        if (move.conj and function.branch_cut) or (move.sign < 0 and not parity):
            return None
        kept = (parity if move.sign < 0 else 1) * (conjugate_sign if move.conj else 1)
        return Move(move.slots, kept, move.conj and not function.real_valued)

    axes = canonical_axes(tensor.domains)
    body = Apply(function, (Monomial(scale, (Factor(tensor, axes, inner_conj),)).term(),))
    array = Array(axes, body, tensor.symmetry.transformed(inherited) if tensor.symmetry else NO_SYMMETRY)
    sign *= conjugate_sign if conj and not inner_conj else 1
    return single(Factor(array, args, conj and not inner_conj and array.is_complex)).scaled(sign)


def _sign_change(factor: Factor, function: Elementwise) -> Move | None:
    symmetry = factor.tensor.symmetry
    swaps = [swap(symmetry.rank, *pair, sign) for axes, sign in symmetry.blocks for pair in pairwise(axes)]
    moves = [*symmetry.cosets, *swaps] if symmetry else []
    return next((m for m in moves if m.sign < 0 and not (m.conj and function.branch_cut)), None)


def _of_several(function: Elementwise, args: Sequence[Monomial]) -> Monomial:
    """Returns the element of a function of several arguments.

    Of the orders of its axes, the array takes the one in which the arguments sort first.
    """
    axes, body, subscripts = shifted(tuple(args))
    moves = [identity(len(axes))]
    moves += [move for move in trial_moves(axes, body) if not (move.conj and function.branch_cut)]
    images = [_least(function, axes, body, move) for move in moves]
    best = min(range(len(moves)), key=lambda n: _key(images[n][0]))
    move, (body, sign) = moves[best], images[best]
    values = Apply(function, tuple(arg.term() for arg in body))
    found = []
    for other in moves[1:] if sum(image == body for image, _ in images) > 1 else ():
        image, flip = _least(function, axes, body, other)
        found += [Move(other.slots, flip, other.conj and values.is_complex)] * (image == body)
    array = Array(axes, values, generated_by(found))
    places = {abs(slot): arg if slot > 0 else -arg for slot, arg in zip(move.slots, subscripts)}
    own = in_slots([places[n + 1] for n in range(len(axes))], array.domains)
    return single(Factor(array, own, move.conj and array.is_complex)).scaled(sign)


def _least(
    function: Elementwise, axes: tuple[Index, ...], args: Polynomial, move: Move
) -> tuple[Polynomial, int]:
    """The arguments after a move, each in its least form, and the sign that their parities take outside."""
    least, total = [], 1
    for position, arg in enumerate(moved_polynomial(args, axes, move)):
        if arg.factors:
            factor, sign = least_form(arg.factors[0])
            arg = single(factor).scaled(arg.coefficient * sign) if sign else Monomial(Fraction(0))
        if arg.coefficient < 0 and function.parity(position):
            arg, total = arg.scaled(-1), total * function.parity(position)
        least.append(arg)
    if function.commutative:
        least.sort(key=lambda arg: (not arg.factors, _key([arg])))
    return tuple(least), total


def _key(args: Sequence[Monomial]) -> list[Any]:
    return [(monomial_key(arg), -arg.coefficient) for arg in args]
