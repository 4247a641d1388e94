"""Finds where the base of a root vanishes so fast that the root has a derivative of zero, as `abs` has.

The chain rule gives zero times infinity there. That is zero for `sqrt(x^2 + y^2)`, but not for `cos(sqrt(x))`.
"""

from collections import defaultdict
from collections.abc import Callable, Set
from fractions import Fraction

from combdiff.ir import facts
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    monomials,
    polynomials_in,
    unnamed,
)
from combdiff.operations.arithmetic import differs
from combdiff.operations.table import constant
from combdiff.simplify.axes import read_at

_DEEPEST = 12
# No function of the variables vanishes to this order, so only a factor that is constant does.
_ANY_ORDER = Fraction(10**9)


def masked_where_flat(term: t.Scalar, k: t.Scalar, varying: Set[t.Tensor]) -> t.Scalar:
    """Returns the cotangent of a term in normal form, left out where the term is a root that is flat at zero."""
    if isinstance(term, t.Power) and 0 < term.exponent < 1:
        base, order = term.base, 1 / term.exponent
    elif isinstance(term, t.Apply) and term.operation.symbol == "^":
        base, order = term.args[0], _ANY_ORDER
    else:
        return k
    mask = _Vanishing(varying.__contains__).of_sum(monomials(base), order, 0)
    return k if mask is None else k * mask


class _Vanishing:
    """Each method returns a mask that is 0 only where its term vanishes to `order`, or None if it finds none."""

    def __init__(self, varies: Callable[[t.Tensor], bool]) -> None:
        self.varies = varies
        self._known: dict[tuple[Factor, Fraction], t.Scalar | None] = {}

    def of_sum(self, terms: Polynomial, order: Fraction, depth: int) -> t.Scalar | None:
        masks = []
        for term in terms:
            if (mask := self._of_product(term, order, depth)) is None:
                return None
            masks.append(contract(term.dummies, guard(term.conditions, mask)))
        if len(terms) == 1 and not terms[0].dummies:
            return masks[0]
        return differs(add(masks), 0)

    def _of_product(self, term: Monomial, order: Fraction, depth: int) -> t.Scalar | None:
        powers: dict[Factor, Fraction] = defaultdict(Fraction)
        for factor in self._factors(term, depth):
            powers[factor._replace(power=1, conj=False)] += factor.power
        for left, right in _quadratic_forms(term):
            powers[left] += powers.pop(right, 0)
        masks = [self._of_element(f, order / power, depth + 1) for f, power in powers.items() if power > 0]
        return multiply(filter(None, masks)) if any(masks) else None

    def _factors(self, term: Monomial, depth: int) -> list[Factor]:
        """Lists the factors of a product, with those of the products among them."""
        found = []
        for factor in term.factors:
            row = function_of(factor.tensor)
            if row is None or not row.powers or factor.power < 0 or depth > _DEEPEST // 2:
                found.append(factor)
                continue
            for (arg,), power in zip((arg or (Monomial(),) for arg in _arguments(factor)), row.powers):
                inner = self._factors(arg, depth + 1) if power > 0 else []
                found += [f._replace(power=f.power * factor.power) for f in inner]
        return found

    def _of_element(self, element: Factor, order: Fraction, depth: int) -> t.Scalar | None:
        if (element, order) not in self._known:
            self._known[element, order] = self._new_mask(element, order, depth)
        return self._known[element, order]

    def _new_mask(self, element: Factor, order: Fraction, depth: int) -> t.Scalar | None:
        tensor, own = unnamed(element.tensor), differs(element.term(), 0)
        if not self.varies(element.tensor):
            return own if tensor.free_variables or tensor.rank else None
        arguments, row = _arguments(element) if depth < _DEEPEST else [], function_of(tensor)
        if row is not None and row.partials[0] is constant:
            # Only its last argument has a derivative.
            return self.of_sum(arguments[1], order, depth) if len(arguments) == 2 and not row.jumps else None
        has_root = any(0 < f.power < 1 for terms in arguments for m in terms for f in m.factors)
        if order <= 1 and not has_root:
            return own
        if len(arguments) != 1 or (row is not None and (row.at_zero or not (row.degree or row.parities))):
            return None
        # An even function that is zero at zero and has no kink there is quadratic.
        is_quadratic = row is not None and row.parity(0) > 0 and row.at_zero == 0
        mask = self.of_sum(arguments[0], order / 2 if is_quadratic else order, depth)
        # A plain sum of squares is zero only where each of them is.
        is_plain = all(
            len({f._replace(conj=False) for f in m.factors}) == 1 and m.factors[0].power >= order
            for m in arguments[0]
        )
        return own if mask and is_plain and facts.is_nonnegative(tensor) else mask


def _arguments(factor: Factor) -> list[Polynomial]:
    array = unnamed(factor.tensor)
    if not isinstance(array, t.Array):
        return []
    return [read_at(terms, array.axes, factor.args) for terms in polynomials_in(array)]


def _quadratic_forms(term: Monomial) -> list[tuple[Factor, Factor]]:
    """Finds x[i] and x[j] in a sum over i and j, which is quadratic in x where all of x is zero."""
    plain = [f._replace(conj=False) for f in term.factors if f.power == 1]
    for n, left in enumerate(plain):
        for right in plain[n + 1 :]:
            differing = [arg for pair in zip(left.args, right.args) if pair[0] is not pair[1] for arg in pair]
            is_summed = all(isinstance(arg, Index) and arg in term.dummies for arg in differing)
            if left.tensor is right.tensor and differing and is_summed and not function_of(left.tensor):
                return [(left, right)]
    return []
