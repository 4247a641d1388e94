"""Estimates how many tokens a tensor in normal form takes to write, with indices and in matrix notation."""

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.indices import Index, IndexExpr, equal_in
from combdiff.ir.polynomial import Factor, Monomial, function_of, polynomials_in
from combdiff.ir.vectors import is_levi_civita
from combdiff.operations import ELEMENTWISE
from combdiff.printing.term_layout import decimal, paired
from combdiff.printing.vector_notation import VectorOperation, has_components, in_vector_notation

IMPOSSIBLE = 10_000
# Tokens that a reader would give to be spared a fraction inside a fraction.
_STACKED_FRACTION = 2.25
# And to be spared x^p / x.
_REMOVABLE_POLE = 4


class Spelling(NamedTuple):
    """A tensor's own tokens in each notation, and the tensors that it reads, which add theirs."""

    with_indices: float
    as_matrices: float
    # Those that are written in place, in the same notation, and those that may be in either.
    inline: tuple[t.Tensor, ...] = ()
    whole: tuple[t.Tensor, ...] = ()


def is_opaque(tensor: t.Tensor, labels: Mapping[t.Tensor, Factor]) -> bool:
    """Returns whether a tensor is printed as a name, or has nothing inside that could be shortened."""
    if isinstance(tensor, t.Array):
        return tensor in labels or isinstance(tensor.body, t.Position | t.Const)
    return (
        not isinstance(tensor, t.Application | t.Call | t.FieldDerivative)
        or tensor in labels
        or bool(tensor.type.values)
    )


def spelling(tensor: t.Tensor, labels: Mapping[t.Tensor, Factor]) -> Spelling:
    if is_opaque(tensor, labels):
        is_position = isinstance(tensor, t.Array) and isinstance(tensor.body, t.Position) and tensor.rank
        return Spelling(1, IMPOSSIBLE) if is_position else Spelling(1 + tensor.rank, 1)
    operands = facts.operands(tensor)
    if isinstance(tensor, t.FieldDerivative):
        if has_components(tensor):
            return Spelling(0, 0, (), (tensor.field,))
        return Spelling(2 * sum(tensor.orders), IMPOSSIBLE, (tensor.field,))
    if not isinstance(tensor, t.Array):
        return Spelling(1 + tensor.rank, 1, (), tuple(operands))
    function = function_of(tensor)
    with_indices = as_matrices = float(function is not None)
    reads = []
    for polynomial in polynomials_in(tensor):
        signs = max(len(polynomial) - 1, not polynomial)
        with_indices, as_matrices = with_indices + signs, as_matrices + signs
        for monomial in polynomial:
            reads += [f.tensor for f, _ in paired(monomial.factors) if not is_levi_civita(f.tensor)]
            monomial = in_vector_notation(monomial)
            factors = paired(monomial.factors)
            shared = _product_length(monomial, factors, labels) + sum(_calls(f.tensor) for f, _ in factors)
            with_indices += shared + _index_length(monomial, factors)
            as_matrices += shared + _matrix_length(monomial, [f for f, _ in factors], tensor.axes)
    return Spelling(
        with_indices, as_matrices, tuple(x for x in reads if x.rank), tuple(x for x in reads if not x.rank)
    )


def _calls(tensor: t.Tensor) -> float:
    """Returns the tokens of nested vector operations. A Levi-Civita symbol that is left over needs a table."""
    if isinstance(tensor, VectorOperation):
        return 1 + sum(map(_calls, tensor.args))
    return 30 * is_levi_civita(tensor)


def coefficient_length(number: Fraction, has_factors: bool) -> int:
    """Returns the tokens of a number, with the signs that join it to its factors."""
    size = abs(number)
    if size.denominator == 1 or decimal(size):
        return (2 * (size != 1) if has_factors else 1) + (size.denominator > 1)
    return 3 if not has_factors else 2 if size.numerator == 1 else 4


def _product_length(
    monomial: Monomial, factors: list[tuple[Factor, bool]], labels: Mapping[t.Tensor, Factor]
) -> float:
    """Returns the numbers, operators and exponents, which both notations have."""
    factors = [
        (f._replace(power=Fraction(f.power) / labels[f.tensor].power) if f.tensor in labels else f, x)
        for f, x in factors
    ]
    above = any(factor.power > 0 for factor, _ in factors)
    total: float = coefficient_length(monomial.coefficient, above) + max(len(factors) - above, 0)
    if not above and factors and abs(monomial.coefficient.numerator) == 1:
        total = min(total, len(factors) + 3)
    brackets = [f.tensor for f, _ in factors if f.tensor not in labels and function_of(f.tensor) is None]
    if _divides(monomial) and any(_divides(m) for bracket in brackets for m in facts.monomials_in(bracket)):
        total += _STACKED_FRACTION
    powers = [
        f.tensor
        for f, _ in factors
        if f.tensor not in labels and function_of(f.tensor) is ELEMENTWISE["power"]
    ]
    bases = {facts.operands(power)[0].free_variables for power in powers}
    total += _REMOVABLE_POLE * any(f.power < 0 and f.tensor.free_variables in bases for f, _ in factors)
    for factor, is_pair in factors:
        power = abs(Fraction(factor.power))
        if factor.tensor in labels:
            total += 4 * (power.denominator != 1 != labels[factor.tensor].power)
        total += (
            is_pair
            + factor.conj
            + (0 if power == 1 else 1 if power == t.HALF else 2 if power.denominator == 1 else 4)
        )
    return total


def _divides(monomial: Monomial) -> bool:
    return any(factor.power < 0 for factor in monomial.factors)


def _index_length(monomial: Monomial, factors: list[tuple[Factor, bool]]) -> float:
    # Shifts are not counted, since a bracket's own are not those that it is read at.
    subscripts = sum(len(f.args) for f, _ in factors if isinstance(f.tensor, VectorOperation))
    tests = sum(2 + _subscript_length(condition.value) for condition in monomial.conditions)
    return subscripts + tests + len(monomial.dummies) + 2 * bool(monomial.dummies)


def _subscript_length(value: IndexExpr) -> int:
    return max(2 * (len(value.terms) + bool(value.constant)) - 1, 1)


def _matrix_length(monomial: Monomial, factors: list[Factor], axes: tuple[Index, ...]) -> float:
    """Returns what `diag`, `trace`, `sum`, `eye` and transposes add, by the same steps as `Recogniser` takes."""
    if any(not isinstance(arg, Index) for factor in factors for arg in factor.args):
        return IMPOSSIBLE
    everything = {*axes, *monomial.dummies}
    if (
        not monomial.conditions
        and all({*f.args} in ({*()}, everything) for f in factors)
        and not (axes and monomial.dummies)
    ):
        is_inner = len(monomial.dummies) == 1 and [f.power for f in factors if f.args] != [1]
        return bool(monomial.dummies) and not is_inner
    is_diagonal = len(axes) == 2 and monomial.conditions == (equal_in(axes[0].domain, *axes),)
    parts = [frozenset(f.args) for f in factors if f.args]
    if (
        len(axes) > 2
        or any(len(f.args) > 2 for f in factors)
        or any(i.domain.kind == "continuous" for i in everything)
        or (monomial.conditions and not is_diagonal)
    ):
        return IMPOSSIBLE
    total: float = sum(len(f.args) > len({*f.args}) for f in factors)
    total += 0.5 * sum(len(f.args) == 2 and not f.tensor.symmetry and _is_turned(f, axes) for f in factors)
    left = list(monomial.dummies)
    while left:
        index = min(left, key=lambda i: len(frozenset().union(*(part for part in parts if i in part))))
        own = [part for part in parts if index in part]
        ends = frozenset().union(*own) - {index}
        if len(ends) > 2:
            return IMPOSSIBLE
        has_vector = {index} in own
        total += (
            3 * has_vector
            if len(ends) == 2
            else (not has_vector) * (1 if len(own) > 1 and len(monomial.dummies) > 1 else IMPOSSIBLE)
            if ends
            else len(own) == 1
        )
        parts = [part for part in parts if index not in part] + [ends] * bool(ends)
        left.remove(index)
    if is_diagonal:
        return total + (1 if parts else 2 + bool(factors))
    sides = {part for part in parts if len(part) == 1}
    if len(axes) == 2 and frozenset(axes) not in parts:
        # An outer product should not be made only to be multiplied again.
        return total + 1.5 * len(sides) if len(sides) != 1 else IMPOSSIBLE
    # Scaled rows read better with indices.
    return total + 6 * len(sides) * (len(axes) == 2)


def _is_turned(factor: Factor, axes: tuple[Index, ...]) -> bool:
    return factor.args[1] in axes[:1] or factor.args[0] in axes[1:]
