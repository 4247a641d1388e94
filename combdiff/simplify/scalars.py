"""The algebra of powers and elementwise functions, applied only where it holds for the types."""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from math import floor

from combdiff.errors import CombdiffError
from combdiff.ir.facts import is_nonnegative, is_singular, support
from combdiff.ir.indices import Index
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    exact,
    function_of,
    is_indicator,
    polynomials_in,
    selects,
    single,
)
from combdiff.ir.symmetry import Move
from combdiff.ir.terms import IMAGINARY, PI, Array, Const, Tensor
from combdiff.operations import ELEMENTWISE
from combdiff.simplify.axes import conjugated, has_complex_factor, over, read_at, scaled
from combdiff.simplify.brackets import Brackets
from combdiff.simplify.function_arrays import function_element

_MOST_BITS = 100_000
_ONE: Polynomial = (Monomial(),)
# The normal form has laws of its own for these: those of powers, and those of complex conjugation.
_EXP, _LOG = ELEMENTWISE["exp"], ELEMENTWISE["log"]
_RE, _IM, _ABS, _ABS2, _SIGN = (ELEMENTWISE[name] for name in ("re", "im", "abs", "abs2", "sign"))


def power(algebra: Brackets, base: Polynomial, exponent: Fraction) -> Polynomial:
    if exponent in (0, 1):
        return base if exponent else _ONE
    base = algebra.simplest(base)
    if not base:
        return () if exponent > 0 else (_number_power(Fraction(0), exponent),)
    monomial, whole = base[0], exponent.denominator == 1
    if len(base) > 1 or monomial.dummies or (selects(monomial) and exponent < 0):
        monomial = algebra.as_element(base, keep_phase=not whole)
    elif not algebra.expanding and _may_overflow_apart(monomial, exponent):
        indices = sorted(monomial.free_indices(), key=lambda index: index.domain.digest)
        monomial = single(Factor(algebra.array(indices, base, permute=True), tuple(indices)))
    elif not whole and not _roots_distribute(monomial):
        monomial = algebra.as_element(base, keep_phase=True)
    result = _number_power(monomial.coefficient, exponent)._replace(conditions=monomial.conditions)
    for factor in monomial.factors:
        raised: Polynomial = (single(factor._replace(power=exact(factor.power * exponent))),)
        if not whole and factor.power % 2 == 0 and not is_nonnegative(factor.tensor):
            size = applied(algebra, _ABS, [(single(factor._replace(power=1)),)])
            raised = power(algebra, size, factor.power * exponent)
        if not raised:
            return ()
        result = result.times(raised[0])
    return (result,)


def _may_overflow_apart(monomial: Monomial, exponent: Fraction) -> bool:
    """(s / r)^12 is a modest number where s^12 and r^12 may be out of range."""
    if abs(exponent) <= 4 or not monomial.factors:
        return False
    size = abs(monomial.coefficient)
    bits = abs(size.numerator.bit_length() - size.denominator.bit_length())
    return len(monomial.factors) > 1 or bits * abs(exponent) > 40


def _roots_distribute(monomial: Monomial) -> bool:
    """Tells whether (a b)^p is a^p b^p: no phase can wrap round, and no two signs can cancel."""
    if not monomial.factors:
        return True
    if monomial.coefficient < 0 or has_complex_factor((monomial,)):
        return False
    unsure = [f for f in monomial.factors if not _is_positive(f.tensor)]
    return len(unsure) < 2 or all(f.power % 2 != 1 or is_nonnegative(f.tensor) for f in unsure)


def _is_positive(tensor: Tensor) -> bool:
    is_number = isinstance(tensor, Array) and isinstance(tensor.body, Const) and tensor.body.value > 0
    return is_number or tensor is PI or function_of(tensor) is _EXP


def _number_power(base: Fraction, exponent: Fraction) -> Monomial:
    """Returns a power exactly, as a rational number times roots of primes."""
    if base == 1:
        return Monomial()
    if (
        base != -1
        and abs(exponent) * max(base.numerator.bit_length(), base.denominator.bit_length()) > _MOST_BITS
    ):
        raise CombdiffError(f"a constant raised to the power {exponent} has too many digits")
    if base and exponent.denominator == 1:
        return Monomial(base ** int(exponent))
    if base <= 0:
        return single(Factor(Array((), Const(base)), power=exact(exponent)))
    coefficient, factors = Fraction(1), []
    for prime, multiplicity in _factorised(base).items():
        whole, part = divmod(multiplicity * exponent, 1)
        coefficient *= Fraction(prime) ** whole
        factors += [Factor(Array((), Const(Fraction(prime))), power=part)] if part else []
    return Monomial(coefficient, tuple(factors))


def _factorised(number: Fraction) -> dict[int, int]:
    """Factorises by small primes. What remains counts as one."""
    found: dict[int, int] = defaultdict(int)
    for value, step in ((number.numerator, 1), (number.denominator, -1)):
        for divisor in range(2, min(value, 200) + 1):
            while value % divisor == 0:
                value //= divisor
                found[divisor] += step
        if value > 1:
            found[value] += step
    return found


def applied(algebra: Brackets, function: Elementwise, args: Sequence[Polynomial]) -> Polynomial:
    """Returns the normal form of an elementwise function of polynomials."""
    if function is _ABS2:
        value = algebra.simplest(args[0])
        value = (algebra.as_element(value),) if len(value) > 1 or (value and value[0].dummies) else value
        return tuple(monomial.times(monomial.conjugate()) for monomial in value)
    if function in (_RE, _IM):
        value = algebra.simplest(args[0])
        parts = (algebra.as_element(value),) if is_difference(value) else value
        return tuple(m for monomial in parts for m in _component(algebra, function, monomial))
    if algebra.expanding and function.indicator:
        closed = [_compared_with_zero(algebra, function, *args), Monomial(Fraction(0))]
    else:
        closed = [algebra.as_element(arg, keep_phase=function.branch_cut) for arg in args]
    if (simpler := algebra.simpler_form(function, closed)) is not None:
        return algebra.evaluate(simpler)
    known = _special_value(algebra, function, closed)
    return (function_element(function, closed),) if known is None else known


def _compared_with_zero(
    algebra: Brackets, comparison: Elementwise, left: Polynomial, right: Polynomial
) -> Monomial:
    """One form for a > b, a - b > 0 and 2 a > 2 b. They differ only at infinity."""
    difference = algebra.as_element(left + scaled(right, -1))
    scale = difference.coefficient if comparison.commutative else abs(difference.coefficient)
    return difference.scaled(1 / scale) if scale else difference


def is_difference(polynomial: Polynomial) -> bool:
    """Tells whether a polynomial subtracts plain values.

    It subtracts plain values, which is exact when they are close, and no longer so once distributed.
    """
    plain = [m for m in polynomial if not m.dummies and [f.power for f in m.factors] in ([], [1])]
    return len({m.coefficient > 0 for m in plain if not m.conditions}) == 2


def _component(algebra: Brackets, part: Elementwise, monomial: Monomial) -> Polynomial:
    """The real or imaginary part of a product, with its real factors outside."""
    if Factor(IMAGINARY) in monomial.factors:
        rest = monomial.without(monomial.factors.index(Factor(IMAGINARY)))
        return _component(algebra, _IM, rest.scaled(-1)) if part is _RE else _component(algebra, _RE, rest)
    dummies = set(monomial.dummies)
    inner = [f for f in monomial.factors if f.tensor.is_complex or not dummies.isdisjoint(f.indices())]
    guards = tuple(c for c in monomial.conditions if not dummies.isdisjoint(c.free_indices))
    if guards or any(is_indicator(f.tensor) or support(f.tensor) for f in inner):
        # Where the guards leave nothing, a zero outside them would meet an infinity.
        inner = [f for f in monomial.factors if f in inner or (f.args and is_singular(f))]
    inside = Monomial(Fraction(1), tuple(inner), monomial.dummies, guards)
    closed = algebra.as_element((inside,)) if has_complex_factor((inside,)) else inside
    if not has_complex_factor((closed,)):
        return (monomial,) if part is _RE else ()
    outer = tuple(f for f in monomial.factors if f not in inner)
    outside = Monomial(
        monomial.coefficient, outer, (), tuple(c for c in monomial.conditions if c not in guards)
    )
    factor = closed.factors[0]
    if Move(tuple(range(1, len(factor.args) + 1)), -1, True) in factor.tensor.symmetry:
        return () if part is _RE else (monomial.times(single(Factor(IMAGINARY, conj=True))),)
    return (outside.times(function_element(part, [closed.unscaled()])).scaled(closed.coefficient),)


def argument_of(factor: Factor) -> Polynomial:
    """What a function of one argument is applied to."""
    array = factor.tensor
    assert isinstance(array, Array)
    return read_at(polynomials_in(array)[0], array.axes, factor.args)


def _special_value(algebra: Brackets, function: Elementwise, args: Sequence[Monomial]) -> Polynomial | None:
    value, scale = args[0], args[0].coefficient
    if not any(arg.factors for arg in args):
        number = function.exact(*(arg.coefficient for arg in args)) if function.exact else None
        number = function.at_zero if number is None and not scale else number
        return None if number is None else (Monomial(Fraction(number)),) if number else ()
    if len(args) > 1:
        return None
    (factor,) = value.factors
    inner = function_of(factor.tensor)
    if function.degree == 1 and function.exact and is_nonnegative(factor.tensor):
        slope = function.exact(scale)
        return (value.unscaled().scaled(slope),) if slope else ()
    if abs(scale) != 1 and function.degree is not None:
        return (
            function_element(function, [value.scaled(1 / abs(scale))]).scaled(abs(scale) ** function.degree),
        )
    if function is _LOG and inner is _EXP and scale == 1 and not factor.tensor.is_complex:
        return argument_of(factor)
    if function is _EXP and inner is _LOG and not factor.conj and not algebra.as_written:
        return power(algebra, argument_of(factor), scale)
    return None


def simplify_product(algebra: Brackets, monomial: Monomial) -> Polynomial | None:
    """One step on a product whose equal factors are merged, or None if there is nothing to do."""
    exponentials: dict[frozenset[Index], list[int]] = defaultdict(list)
    for place, factor in enumerate(monomial.factors):
        tensor = factor.tensor
        if not isinstance(tensor, Array):
            continue
        function = function_of(tensor)
        if (
            isinstance(tensor.body, Const)
            and not tensor.axes
            and tensor.body.value > 0
            and floor(factor.power)
        ):
            return monomial.replacing([place], (_number_power(tensor.body.value, Fraction(factor.power)),))
        if function is _ABS and factor.power % 2 == 0:
            square = applied(algebra, _ABS2, [argument_of(factor)])
            return monomial.replacing([place], power(algebra, square, Fraction(factor.power, 2)))
        if function is _ABS and factor.power >= 1 and (partner := _sign_beside(monomial, factor)) is not None:
            value = argument_of(factor)
            value = conjugated(value) if monomial.factors[partner].conj else value
            lower = single(factor._replace(power=factor.power - 1))
            return monomial.replacing([place, partner], tuple(m.times(lower) for m in value))
        if function is _EXP and (factor.power.denominator == 1 or not tensor.is_complex):
            exponentials[frozenset(factor.indices())].append(place)
    for places in exponentials.values():
        factors = [monomial.factors[place] for place in places]
        if len(factors) > 1 or (algebra.expanding and factors[0].power != 1):
            parts = [
                scaled(conjugated(argument_of(f)) if f.conj else argument_of(f), f.power) for f in factors
            ]
            total = tuple(m for part in parts for m in _unbracketed(algebra, part))
            return monomial.replacing(places, applied(algebra, _EXP, [total]))
    return _absorbed_sum(algebra, monomial)


def _unbracketed(algebra: Brackets, argument: Polynomial) -> Polynomial:
    (monomial,) = argument
    if (
        not monomial.factors
        or not isinstance(monomial.factors[0].tensor, Array)
        or not _is_sum(monomial.factors[0])
    ):
        return argument
    return scaled(algebra.contents(monomial.factors[0]), monomial.coefficient)


def _is_sum(factor: Factor) -> bool:
    tensor = factor.tensor
    return isinstance(tensor, Array) and function_of(tensor) is None and bool(polynomials_in(tensor))


def _sign_beside(monomial: Monomial, size: Factor) -> int | None:
    for place, factor in enumerate(monomial.factors):
        is_sign = function_of(factor.tensor) is _SIGN and factor.power == 1
        if is_sign and argument_of(factor) == argument_of(size):
            return place
    return None


def _absorbed_sum(algebra: Brackets, monomial: Monomial) -> Polynomial | None:
    """Joins a sum that is written out in a product to a root or a negative power of that same sum."""
    below = {f.tensor for f in monomial.factors if _is_sum(f) and (f.power < 0 or f.power.denominator != 1)}
    if not below or not monomial.dummies or monomial.conditions:
        return None
    for dummies, places in _components(monomial):
        part = Monomial(Fraction(1), tuple(monomial.factors[place] for place in places), dummies)
        if any(factor.tensor in below for factor in part.factors):
            continue
        closed = algebra.as_element(over(part.free_indices(), (part,)).body)
        if closed.factors and closed.factors[0].tensor in below:
            rest = monomial._replace(dummies=tuple(d for d in monomial.dummies if d not in dummies))
            return rest.replacing(places, (algebra.as_element((part,)),))
    return None


def _components(monomial: Monomial) -> list[tuple[tuple[Index, ...], list[int]]]:
    """The groups of dummies that factors join, each with the places of its factors."""
    groups = [({dummy}, list[int]()) for dummy in monomial.dummies]
    for place, factor in enumerate(monomial.factors):
        touched = [group for group in groups if not group[0].isdisjoint(factor.indices())]
        if touched:
            groups = [group for group in groups if group not in touched]
            groups.append(
                ({d for group in touched for d in group[0]}, [place, *(p for g in touched for p in g[1])])
            )
    return [
        (tuple(d for d in monomial.dummies if d in members), places) for members, places in groups if places
    ]
