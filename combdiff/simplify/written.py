"""The laws of the form that runs, in which arithmetic outside contractions stays as it was written.

Each pointwise product or quotient becomes a row of the table, and each pointwise sum a bracket of two terms, so
that nothing later can reorder them. Only what floating point does exactly moves: signs, guards and masks.
"""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

from combdiff.ir import facts
from combdiff.ir.indices import Condition, Index
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    exact,
    function_of,
    is_indicator,
    monomials,
    polynomial_array,
    selects,
    single,
    unnamed,
)
from combdiff.ir.ranges import contradictory
from combdiff.ir.terms import IMAGINARY, Application, Scalar, Tensor
from combdiff.operations import ELEMENTWISE
from combdiff.simplify import budgets, scalars
from combdiff.simplify.algebra import AlgebraicLaws, ties_axes
from combdiff.simplify.axes import conjugated, has_complex_factor, read_at, scaled
from combdiff.simplify.brackets import is_element
from combdiff.simplify.deferred import Deferred, deferred, is_contraction, is_open, operands_of
from combdiff.simplify.deltas import resolve_conditions
from combdiff.simplify.expansion_bounds import is_expandable
from combdiff.simplify.stable_forms import smooth_square, stable_form

_MULTIPLY, _DIVIDE, _DIFFERS = (ELEMENTWISE[name] for name in ("multiply", "divide", "differs"))
_ABS, _ABS2 = ELEMENTWISE["abs"], ELEMENTWISE["abs2"]
_ONE, _ZERO = Monomial(), Monomial(Fraction(0))
# A number in this range may be applied sooner or later than it was written: outside a contraction, and inside.
_MODEST, _REPRESENTABLE = 1 << 7, 10**30
_ORDINARY = 10**6


class WrittenLaws(AlgebraicLaws):
    """Reorders contractions as the algebraic laws do, and nothing else."""

    as_written = True

    def __init__(self, evaluate: Callable[[Scalar], Polynomial], stabilises: bool) -> None:
        super().__init__(evaluate, expanding=False)
        self._stabilises = stabilises
        self._values: dict[Tensor, Monomial] = {}

    def sum(self, parts: Sequence[Polynomial], is_unordered: bool) -> Polynomial:
        if is_unordered and len(parts) > 1:
            return tuple(m for part in parts for m in self._as_one_summand(part))
        total: Polynomial = ()
        for part in parts:
            if len(total) == len(part) == 1 and total == scaled(part, -1) and not is_contraction(total[0]):
                # x - x is NaN where x is not finite.
                total = (self._times(_ZERO, total[0], _MULTIPLY, False),) if total[0].factors else ()
            elif total and part and _order_matters(total, part):
                total = self._as_one_summand(total) + self._as_one_summand(part)
            else:
                total += part
            if len(total) == 2 and all(map(_is_number, total)):
                total = _nonzero(Monomial(total[0].coefficient + total[1].coefficient))
        if (
            len(total) == 2
            and total[1].factors
            and abs(total[0].coefficient) == abs(total[1].coefficient) != 1
        ):
            # x / 2 + y / 2 must not become (x + y) / 2, which may overflow.
            return self._with_scale_inside(total[0]), total[1]
        return total

    def _with_scale_inside(self, term: Monomial) -> Monomial:
        if term.dummies or term.conditions or not term.factors:
            return term
        return self._deferred(_MULTIPLY, (Monomial(term.coefficient), term.unscaled()))

    def _as_one_summand(self, terms: Polynomial) -> Polynomial:
        if len(terms) < 2 or sum(map(_is_pointwise, terms)) == 0 or _must_distribute(terms):
            return terms
        return (self.grouped(terms),)

    def grouped(self, terms: Polynomial) -> Monomial:
        """Returns a sum as one factor. The guards that all its terms have stay outside."""
        if len(terms) < 2:
            return terms[0] if terms else _ZERO
        guards, inside = facts.without_order_guards(terms)
        return self._deferred(None, inside)._replace(conditions=guards)

    def as_element(self, polynomial: Polynomial, keep_phase: bool = False) -> Monomial:
        if len(polynomial) == 1 and is_element(only := polynomial[0], keep_phase):
            is_closed = not any(
                isinstance(f.tensor, Deferred) or self.must_distribute(f, only) for f in only.factors
            )
            if is_closed and not any(f.tensor is IMAGINARY for f in only.factors):
                return only
        # -(b - a) is not a - b: where they are equal, its zero has the other sign.
        is_plain = len(polynomial) > 1 and not has_complex_factor(polynomial)
        return super().as_element(
            polynomial, keep_phase or (is_plain and all(map(_is_pointwise, polynomial)))
        )

    def _deferred(self, row: Elementwise | None, operands: Polynomial) -> Monomial:
        """Closes operands that have grown deep, so that nothing recurses far."""
        return deferred(row, tuple(self._closed_factors(m, _is_deep) for m in operands))

    def product(self, factors: Sequence[tuple[Polynomial, int]], is_chain_rule: bool) -> Polynomial:
        # A mask covers the whole product, wherever it stands.
        ordered = sorted(factors, key=lambda f: f[1] > 0 and len(f[0]) == 1 and _is_mask(f[0][0]))
        product: Polynomial = (_ONE,)
        for factor, power in ordered:
            product = self._product(product, factor, _MULTIPLY if power > 0 else _DIVIDE, is_chain_rule)
        return _nonzero(*product)

    def _product(
        self, left: Polynomial, right: Polynomial, row: Elementwise, is_chain_rule: bool
    ) -> Polynomial:
        if not left or (not right and row is _MULTIPLY):
            return ()
        if _distributes(left, right):
            return tuple(m for term in left for m in self._product((term,), right, row, is_chain_rule))
        if row is _MULTIPLY and _distributes(right, left):
            return tuple(m for term in right for m in self._product(left, (term,), row, is_chain_rule))
        first, second = self.grouped(left), self.grouped(right)
        if is_chain_rule:
            first = self._masked(first, True)
            second = self._masked(second, False) if row is _MULTIPLY else second
        return (self._times(first, second, row, is_chain_rule),)

    def _masked(self, operand: Monomial, is_cotangent: bool) -> Monomial:
        """Makes it explicit where an operand of the chain rule is zero because something was left out."""
        for factor in operand.factors:
            if factor.power < 0 or is_indicator(factor.tensor):
                continue
            row = _row_of(factor.tensor)
            if row is not None and row.selects:
                operand = _with(operand, self._unless_zero((single(factor._replace(power=1)),)))
                continue
            each = [facts.selectors(term) for term in self._terms_of(factor)]
            shared = [s for s in each[0] if all(s in others for others in each)] if each else []
            operand = _with(operand, _selection(shared))
            masks = [_selection(s for s in own if s not in shared) for own in each]
            if is_cotangent and masks and all(mask.factors for mask in masks):
                operand = _with(operand, self._unless_zero(tuple(dict.fromkeys(masks))))
        return operand

    def _terms_of(self, factor: Factor) -> Polynomial:
        if isinstance(factor.tensor, Deferred):
            return () if factor.tensor.row else operands_of(factor)
        return self.definition(factor) if polynomial_array(factor.tensor) else ()

    def _unless_zero(self, value: Polynomial) -> Monomial:
        return self.grouped(scalars.applied(self, _DIFFERS, [value, ()]))

    def _times(self, left: Monomial, right: Monomial, row: Elementwise, is_chain_rule: bool) -> Monomial:
        """Multiplies or divides two monomials, with what is exact to move taken outside."""
        right = right.avoiding([*left.dummies, *left.indices()])
        left = left.avoiding(right.indices())
        outside, a = _split(left, is_chain_rule)
        if row is _MULTIPLY:
            more, b = _split(right, is_chain_rule)
        else:
            more = Monomial(Fraction(-1 if right.coefficient < 0 else 1))
            b = right.scaled(more.coefficient)
        if row is _DIVIDE and _is_number(b) and b.coefficient:
            is_exact = _is_power_of_two(b.coefficient) or is_chain_rule
            if _is_number(a) or (is_exact and _is_within(b.coefficient, _MODEST)):
                row, b = _MULTIPLY, Monomial(1 / b.coefficient)
        if is_chain_rule and row is _MULTIPLY and _is_within(a.coefficient * b.coefficient, _MODEST):
            outside, a, b = outside.scaled(a.coefficient * b.coefficient), a.unscaled(), b.unscaled()
        if row is _DIVIDE:
            # Two divisions by one number must not become one by its square.
            inside = self._deferred(row, (self._closed_factors(a, _is_quotient), b))
        elif _scales_exactly(a, b) or _scales_exactly(b, a):
            inside = a.times(b)
        elif a == b and _is_one_factor(a):
            inside = self.grouped(self.power((a,), Fraction(2)))
        else:
            inside = self._deferred(row, (a, b))
        mask = _with(outside, more)
        return Monomial(
            outside.coefficient * more.coefficient * inside.coefficient,
            mask.factors + inside.factors,
            outside.dummies + more.dummies + inside.dummies,
            mask.conditions + inside.conditions,
        )

    def power(self, base: Polynomial, exponent: Fraction) -> Polynomial:
        if exponent == -1:
            return self._product((_ONE,), base, _DIVIDE, False)
        if exponent in (0, 1) or not any(m.factors for m in base):
            return scalars.power(self, base, exponent)
        whole, value = exponent.denominator == 1, self.simplest(base)
        mask, inside = _split(value[0], True) if len(value) == 1 else (_ONE, _ZERO)
        is_masked = mask.unscaled() == _ONE or (exponent > 0 and _is_mask(mask.unscaled()))
        if is_masked and _is_one_factor(inside) and (whole or mask.coefficient > 0):
            simpler = self._power_of_power(inside.factors[0], exponent)
            if simpler is not None:
                mask = mask._replace(coefficient=mask.coefficient ** int(exponent) if whole else Fraction(1))
                return tuple(map(mask.times, simpler))
        guards, value = facts.without_order_guards(value) if exponent > 0 else ((), value)
        element = self._unscaled(self.as_element(value, keep_phase=not whole))
        if not element.factors:
            return scalars.power(self, _nonzero(element), exponent)
        sign = element.coefficient ** int(exponent) if whole else Fraction(1)
        return self._under(scaled(self._raised(element.factors[0], exponent), sign), (), guards)

    def _raised(self, element: Factor, exponent: Fraction) -> Polynomial:
        is_real_square = exponent == 2 and self._stabilises and not element.tensor.is_complex
        smooth = smooth_square(single(element)) if is_real_square else None
        return (single(element._replace(power=exact(exponent))),) if smooth is None else self.evaluate(smooth)

    def _power_of_power(self, factor: Factor, exponent: Fraction) -> Polynomial | None:
        """Returns a factor's power as one power, where that has the same values, NaN included."""
        power, base = factor.power * exponent, factor._replace(power=1)
        if function_of(factor.tensor) is _ABS and power % 2 == 0:
            return self.power(self.applied(_ABS2, [scalars.argument_of(factor)]), power / 2)
        if exponent.denominator == 1 and factor.power.denominator == 1 or facts.is_nonnegative(base.tensor):
            return self._raised(base, power)
        if factor.power % 2 == 0 and not base.tensor.is_complex:
            return self.power(self.applied(_ABS, [(single(base),)]), power)
        return None

    def _unscaled(self, element: Monomial) -> Monomial:
        """Returns a multiple of an element as an element, up to its sign."""
        if abs(element.coefficient) == 1 or not element.factors:
            return element
        return self._value_of(_MULTIPLY, (Monomial(element.coefficient), element.unscaled()))

    def applied(self, function: Elementwise, args: Sequence[Polynomial]) -> Polynomial:
        if function.powers:
            left, right = (arg or (_ZERO,) for arg in args)
            if function is _MULTIPLY and any(is_indicator(f.tensor) for m in left + right for f in m.factors):
                # Unlike `where`, a product with a truth value keeps a NaN.
                return (self._deferred(function, (self.grouped(left), self.grouped(right))),)
            return _nonzero(*self._product(left, right, function, False))
        if function is _ABS2:
            value = (self.as_element(args[0]),)
            return self._product(value, conjugated(value), _MULTIPLY, False) if value[0].coefficient else ()
        return scalars.applied(self, function, args)

    def simpler_form(self, function: Elementwise, args: Sequence[Monomial]) -> Scalar | None:
        stable = stable_form(function, args) if self._stabilises else None
        return stable or super().simpler_form(function, args)

    def restricted(
        self, body: Polynomial, indices: tuple[Index, ...], conditions: tuple[Condition, ...]
    ) -> Polynomial:
        together = [m for m in body if indices and _is_summed_pointwise(m, indices)]
        if len(together) > 1:
            body = (self.grouped(tuple(together)), *(m for m in body if m not in together))
        terms = self._under(body, indices, conditions)
        return tuple(filter(None, map(resolve_conditions, terms))) if indices else terms

    def rewritten(self, monomial: Monomial, may_split: bool) -> Polynomial | None:
        if not any(isinstance(factor.tensor, Deferred) for factor in monomial.factors):
            opened = self._opened(monomial) if may_split else None
            return _without_needless_masks(monomial) if opened is None else opened
        contracts = is_contraction(monomial)
        for place, factor in enumerate(monomial.factors):
            parts = self._taken_apart(monomial, place, contracts) if is_open(factor) else None
            if parts is not None:
                return monomial.replacing([place], parts)
        closed = self._closed_factors(monomial, lambda _: True, contracts)
        return (closed,)

    def _taken_apart(self, monomial: Monomial, place: int, contracts: bool) -> Polynomial | None:
        """Returns what a deferred factor is made of, if the monomial is better off with that."""
        factor, tensor = monomial.factors[place], monomial.factors[place].tensor
        assert isinstance(tensor, Deferred)
        operands, is_summed = operands_of(factor), not set(monomial.dummies).isdisjoint(factor.indices())
        is_alone = sum(bool(other.args) for other in monomial.factors) == 1
        if tensor.row is None:
            is_only = is_summed and is_alone and len(monomial.factors) == 1
            apart = tuple(m for m in operands if is_only and is_contraction(m, monomial.dummies))
            rest = tuple(m for m in operands if m not in apart)
            return (*apart, *_nonzero(self.grouped(rest))) if apart else None
        a, b = operands
        if any(is_indicator(f.tensor) for f in a.factors + b.factors) and not tensor.is_low_rank:
            return None
        if contracts:
            is_scaling = is_summed and not (a.free_indices() and b.free_indices())
            # A constant such as 6.67e-11 may be all that keeps a product in range, and costs a vector little.
            is_scaling &= tensor.rank > 1 or _is_within(a.coefficient * b.coefficient, _ORDINARY)
            if not (tensor.joins or tensor.contracts or (is_scaling and not _is_quotient(factor))):
                return None
        elif tensor.row is _DIVIDE:
            return None
        elif is_summed and is_alone and a.free_indices() and b.free_indices():
            a, b = (self._closed_factors(m, lambda _: True) for m in operands)
        elif len(monomial.factors) > 1 or monomial.dummies or not _is_plain_outer_product(monomial, a, b):
            return None
        return self._multiplied(tensor.row, a, b, monomial.coefficient)

    def _multiplied(self, row: Elementwise, a: Monomial, b: Monomial, scale: Fraction) -> Polynomial | None:
        if row is _DIVIDE:
            is_number = _is_number(b) and b.coefficient
            b = Monomial(1 / b.coefficient) if is_number else self._value_of(row, (_ONE, b))
        product = a.times(b)
        return (product,) if _is_within(scale * product.coefficient, _REPRESENTABLE) else None

    def _closed_factors(
        self, monomial: Monomial, is_chosen: Callable[[Factor], bool], contracts: bool = False
    ) -> Monomial:
        """Puts arrays in normal form in place of deferred factors."""
        chosen = [f for f in monomial.factors if isinstance(f.tensor, Deferred) and is_chosen(f)]
        closed = monomial._replace(factors=tuple(f for f in monomial.factors if f not in chosen))
        for factor in chosen:
            value = self._closed_element(factor._replace(power=1), contracts and factor.power == 1)
            if factor.power != 1:
                value = self.grouped(self.power(_nonzero(value), Fraction(factor.power)))
            (closed,) = closed.replacing([], (value,))
        return closed

    def _closed_element(self, factor: Factor, contracts: bool) -> Monomial:
        tensor = factor.tensor
        assert isinstance(tensor, Deferred)
        if contracts and tensor.row is None:
            # The planner may multiply this bracket out, so its terms are those of a contraction.
            return self.as_element(tuple(map(self._loosened, operands_of(factor))))
        if len(factor.indices()) < tensor.rank > 1:
            return self._value_of(tensor.row, operands_of(factor))
        if tensor not in self._values:
            self._values[tensor] = self._value_of(tensor.row, tensor.operands)
        value = read_at((self._values[tensor],), tensor.axes, factor.args)
        return (conjugated(value) if factor.conj else value)[0]

    def _loosened(self, term: Monomial) -> Monomial:
        for place, factor in enumerate(term.factors):
            tensor = factor.tensor
            if is_open(factor) and isinstance(tensor, Deferred) and tensor.row:
                a, b = operands_of(factor)
                is_loose = tensor.is_low_rank or (tensor.row is _MULTIPLY and not a.free_indices())
                if is_loose and (parts := self._multiplied(tensor.row, a, b, term.coefficient)):
                    return self._loosened(term.replacing([place], parts)[0])
        return term

    def _value_of(self, row: Elementwise | None, operands: Polynomial) -> Monomial:
        if row is None:
            return self.as_element(operands)
        args = [_nonzero(operand) for operand in operands]
        value = scalars.applied(self, row, args)
        is_closed = len(value) == 1 and not any(isinstance(f.tensor, Deferred) for f in value[0].factors)
        return value[0] if is_closed else self.as_element(value)

    def shortest(self, body: Polynomial) -> Polynomial:
        """Multiplies out the contractions on trial, and nothing else."""
        fixed = tuple(m for m in body if not _may_expand(m))
        if not fixed:
            return super().shortest(body)
        loose = tuple(m for m in body if m not in fixed)
        shorter = super().shortest(loose) if loose else loose
        return self._assumed(body if shorter == loose else self.collected(fixed + shorter))

    def must_distribute(self, factor: Factor, monomial: Monomial) -> bool:
        array = polynomial_array(factor.tensor)
        if array is None:
            return False
        terms = monomials(array.body)
        is_mixed = unnamed(factor.tensor) is not factor.tensor and not all(map(ties_axes, terms))
        return all(map(_is_number, terms)) or (_must_distribute(terms) and not is_mixed)


def _row_of(tensor: Tensor) -> Elementwise | None:
    return tensor.operation if isinstance(tensor, Application) else function_of(tensor)  # type: ignore[return-value]


def _is_number(monomial: Monomial) -> bool:
    return not (monomial.factors or monomial.dummies or monomial.conditions)


def _nonzero(*terms: Monomial) -> Polynomial:
    return tuple(term for term in terms if term.coefficient)


def _is_mask(monomial: Monomial) -> bool:
    is_selection = all(is_indicator(factor.tensor) for factor in monomial.factors)
    return is_selection and selects(monomial) and not monomial.dummies and monomial.coefficient == 1


def _is_within(number: Fraction, bound: int) -> bool:
    return abs(number) * bound >= 1 and abs(number) <= bound


def _is_power_of_two(number: Fraction) -> bool:
    return (number.numerator * number.denominator).bit_count() == 1


def _is_deep(factor: Factor) -> bool:
    tensor = factor.tensor
    assert isinstance(tensor, Deferred)
    return tensor.size > budgets.DEFERRED_STEPS * (4 if tensor.is_low_rank and tensor.rank > 2 else 1)


def _is_quotient(factor: Factor) -> bool:
    tensor = factor.tensor
    return isinstance(tensor, Deferred) and tensor.row is _DIVIDE and bool(tensor.operands[1].factors)


def _is_one_factor(monomial: Monomial) -> bool:
    return len(monomial.factors) == 1 and monomial == single(monomial.factors[0])


def _scales_exactly(number: Monomial, other: Monomial) -> bool:
    """Tells whether the first is a number that the second can carry as its coefficient."""
    if not _is_number(number):
        return False
    is_unscaled = other.coefficient == 1 and _is_within(number.coefficient, _MODEST)
    return number.coefficient == 1 or _is_number(other) or is_unscaled


def _is_plain_outer_product(monomial: Monomial, a: Monomial, b: Monomial) -> bool:
    """Tells whether a product of two elements may stay a plain monomial.

    Two elements have one product in either order. Left as they are, the planner can still take them apart.
    """
    if not all(_is_one_factor(m) and m.factors[0].power == 1 and not is_open(m.factors[0]) for m in (a, b)):
        return False
    first, second = ({*m.indices()} for m in (a, b))
    return abs(monomial.coefficient) == 1 and not first <= second and not second <= first


def _is_pointwise(monomial: Monomial) -> bool:
    """Tells whether the place of a term in a sum matters: it is no contraction, and no delta places it."""
    is_scattered = any(c.relation == "==" and len(c.free_indices) > 1 for c in monomial.conditions)
    return not is_scattered and not is_contraction(monomial)


def _is_summed_pointwise(monomial: Monomial, indices: tuple[Index, ...]) -> bool:
    is_picked = any(
        c.relation == "==" and not c.free_indices.isdisjoint(indices) for c in monomial.conditions
    )
    return not is_picked and not ties_axes(monomial) and not is_contraction(monomial, indices)


def _order_matters(left: Polynomial, right: Polynomial) -> bool:
    # A long sum that is still flat is made of contractions, and need not be looked through at every term.
    if len(left) == len(right) == 1 or sum(map(_is_pointwise, left[:4] + left[4:][-4:] + right)) < 2:
        return False
    return not all(a.conditions and contradictory(a.conditions + b.conditions) for a in left for b in right)


def _must_distribute(terms: Polynomial) -> bool:
    """Tells whether a product with these terms must be taken term by term.

    A delta between axes would be stored as a dense matrix, which costs nothing only if one is there already.
    """
    if not any(map(ties_axes, terms)):
        return False
    axes = {index for monomial in terms for index in monomial.free_indices()}
    dense = [f for m in terms if not m.conditions for f in m.factors if axes <= {*f.indices()}]
    return all(isinstance(f.tensor, Deferred) and f.tensor.is_low_rank for f in dense)


def _distributes(terms: Polynomial, other: Polynomial) -> bool:
    """Tells whether a product with these terms is taken term by term."""
    if len(terms) < 2:
        return False
    is_scaling = len(other) == 1 and _is_number(other[0])
    if is_scaling and (abs(other[0].coefficient) == 1 or not any(map(_is_pointwise, terms))):
        return True
    return _must_distribute(terms) and len(terms) * len(other) <= budgets.DISTRIBUTED_TERMS


def _may_expand(monomial: Monomial) -> bool:
    brackets = [facts.monomials_in(unnamed(f.tensor)) for f in monomial.factors if is_expandable(f)]
    contracting = [any(map(is_contraction, terms)) for terms in brackets]
    if any(scalars.is_difference(tuple(terms)) and not own for terms, own in zip(brackets, contracting)):
        return False
    return is_contraction(monomial) or (bool(monomial.dummies) and all(contracting))


def _selection(selectors: Iterable[Condition | Factor]) -> Monomial:
    listed = list(selectors)
    conditions = tuple(s for s in listed if isinstance(s, Condition))
    return Monomial(factors=tuple(s for s in listed if isinstance(s, Factor)), conditions=conditions)


def _with(monomial: Monomial, mask: Monomial) -> Monomial:
    """Adds the factors and conditions of a mask, which may read the monomial's dummies."""
    factors = tuple(f for f in mask.factors if f not in monomial.factors or not is_indicator(f.tensor))
    conditions = tuple(dict.fromkeys(monomial.conditions + mask.conditions))
    return monomial._replace(factors=monomial.factors + factors, conditions=conditions)


def _split(monomial: Monomial, takes_masks: bool) -> tuple[Monomial, Monomial]:
    """Returns what may leave a product exactly, and the rest. A sum that a delta scatters leaves too."""
    scatters = [
        c for c in monomial.conditions if c.relation == "==" and not c.free_indices <= {*monomial.dummies}
    ]
    outer = tuple(d for d in monomial.dummies if any(d in c.free_indices for c in scatters))
    inner = {*monomial.dummies} - {*outer}
    takes_masks |= all(is_indicator(factor.tensor) for factor in monomial.factors)
    factors = tuple(
        f
        for f in monomial.factors
        if (f.tensor is IMAGINARY and f.power == 1)
        or (takes_masks and is_indicator(f.tensor) and inner.isdisjoint(f.indices()))
    )
    conditions = tuple(c for c in monomial.conditions if inner.isdisjoint(c.free_indices))
    sign = Fraction(-1 if monomial.coefficient < 0 else 1)
    return Monomial(sign, factors, outer, conditions), Monomial(
        monomial.coefficient * sign,
        tuple(f for f in monomial.factors if f not in factors),
        tuple(d for d in monomial.dummies if d in inner),
        tuple(c for c in monomial.conditions if c not in conditions),
    )


def _without_needless_masks(monomial: Monomial) -> Polynomial | None:
    """Drops the masks that only repeat a factor's zeros, or returns None.

    A contraction in which nothing can be infinite needs no mask beside a factor that is zero there anyway.
    """
    if not monomial.dummies or any(map(facts.is_singular, monomial.factors)) or not is_contraction(monomial):
        return None
    needless = [
        place
        for place, factor in enumerate(monomial.factors)
        if function_of(factor.tensor) is _DIFFERS
        if any((row := _row_of(inner)) and row.selects for inner in facts.operands(factor.tensor))
    ]
    return (monomial.without(*needless),) if needless else None
