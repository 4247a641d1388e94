"""A total order on factors and monomials, and each factor's least form under its symmetry."""

from typing import Any

from combdiff.ir.indices import IndexExpr, Lookup, Wrapped, in_slots
from combdiff.ir.node import term_cache
from combdiff.ir.polynomial import Factor, Monomial
from combdiff.ir.symmetry import Symmetry, sort_blocks
from combdiff.ir.terms import Constant, Named, Tensor, Variable

Key = tuple[Any, ...]


def subscript_key(arg: IndexExpr) -> Key:
    """Starts with how awkward the subscript is to read: 0 for a bare index."""
    key: Key | None = arg.__dict__.get("_key")
    if key is None:
        weights = [weight for _, weight in arg.terms]
        awkwardness = 2 * max(len(weights) - 1, 0) + sum(w != 1 for w in weights)
        awkwardness += (
            (arg.constant != 0)
            + (arg.constant < 0)
            + 4 * sum(isinstance(a, Lookup | Wrapped) for a, _ in arg.terms)
        )
        key = arg.__dict__["_key"] = (awkwardness, tuple((a.order, w) for a, w in arg.terms), arg.constant)
    return key


def tensor_key(tensor: Tensor) -> Key:
    if isinstance(tensor, Constant | Variable | Named):
        return (0 if isinstance(tensor, Constant) else 1, tensor.name, tensor.digest)
    return (2, "", tensor.digest)


def factor_key(factor: Factor) -> Key:
    return (tensor_key(factor.tensor), factor.power, factor.conj, tuple(map(subscript_key, factor.args)))


def awkwardness(monomial: Monomial) -> int:
    values = [arg for factor in monomial.factors for arg in factor.args] + [
        c.value for c in monomial.conditions
    ]
    return sum(subscript_key(value)[0] for value in values)


def monomial_key(monomial: Monomial) -> Key:
    return (
        len(monomial.factors),
        len(monomial.dummies),
        tuple(map(factor_key, monomial.factors)),
        tuple(condition.digest for condition in monomial.conditions),
        tuple(dummy.digest for dummy in monomial.dummies),
    )


def factor_symmetry(factor: Factor) -> Symmetry:
    """What is left of a tensor's symmetry once its element is raised to a power."""
    symmetry = factor.tensor.symmetry
    if not symmetry or factor.power % 2 == 1:
        return symmetry
    return _unsigned(symmetry) if factor.power % 2 == 0 else _exact_moves(symmetry)


@term_cache(256)
def _unsigned(symmetry: Symmetry) -> Symmetry:
    return symmetry.transformed(lambda move: move._replace(sign=1))


@term_cache(256)
def _exact_moves(symmetry: Symmetry) -> Symmetry:
    return symmetry.transformed(lambda move: move if move.sign == 1 and not move.conj else None)


@term_cache(1 << 16)
def least_form(factor: Factor) -> tuple[Factor, int]:
    """The least factor that equals this one up to a sign. The sign is 0 if it equals its own negative."""
    symmetry = factor_symmetry(factor)
    if not symmetry:
        return factor, 1
    forms: dict[Factor, int] = {}
    for move in symmetry.cosets:
        args = move.apply(factor.args)
        if symmetry.negates:
            args = in_slots(args, factor.tensor.domains)
        args, sign = sort_blocks(args, symmetry.blocks, subscript_key)
        form, sign = Factor(factor.tensor, args, factor.conj != move.conj, factor.power), sign * move.sign
        if sign == 0 or forms.setdefault(form, sign) != sign:
            return factor, 0
    best = min(forms, key=lambda form: (sum(subscript_key(arg)[0] for arg in form.args), factor_key(form)))
    return best, forms[best]
