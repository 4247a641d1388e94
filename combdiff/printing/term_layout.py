"""How sums, products and conditions are laid out, whatever the notation."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.build import multiply
from combdiff.ir.indices import Condition, Extent, Index, IndexExpr, combine, compared, integer, wrap
from combdiff.ir.polynomial import Factor
from combdiff.operations.piecewise import negation


class Quotient(NamedTuple):
    """A product as `coefficient * above / below`."""

    coefficient: Fraction
    above: list[t.Scalar]
    below: list[t.Scalar]


def as_quotient(term: t.Scalar) -> Quotient:
    coefficient, above, below = Fraction(1), [], []
    for factor in term.factors if isinstance(term, t.Mul) else (term,):
        if isinstance(factor, t.Mul):
            inner = as_quotient(factor)
            coefficient *= inner.coefficient
            above += inner.above
            below += inner.below
        elif isinstance(factor, t.Const):
            coefficient *= factor.value
        elif isinstance(factor, t.Power) and factor.exponent < 0:
            below.append(factor.base if factor.exponent == -1 else factor.base**-factor.exponent)
        else:
            above.append(factor)
    return Quotient(coefficient, above, below)


def factors_of(term: t.Scalar) -> Iterator[t.Scalar]:
    """Yields the factors of a product, with each condition of a guard as one of its own."""
    if isinstance(term, t.Mul):
        for factor in term.factors:
            yield from factors_of(factor)
    elif isinstance(term, t.Guard):
        yield from (t.Guard((condition,), t.ONE) for condition in term.conditions)
        yield from factors_of(term.body)
    elif term is not t.ONE:
        yield term


def branches(term: t.Scalar) -> tuple[t.Scalar, t.Scalar, t.Scalar] | None:
    """Finds (test, a, b) in a sum that is a where one test holds, and b where it fails."""
    if not isinstance(term, t.Add) or len(term.terms) != 2:
        return None
    cases = []
    for part in term.terms:
        factors = list(factors_of(part))
        tests = [
            x for x in factors if isinstance(x, t.Guard) or (isinstance(x, t.Apply) and x.operation.indicator)
        ]
        if len(tests) != 1:
            return None
        cases.append((tests[0], multiply(x for x in factors if x is not tests[0])))
    # The side with the work comes first, unless its test has no sign of its own.
    cases.sort(key=lambda case: (is_negated(case[0]), not case[1].free_variables))
    (test, then), (opposite, otherwise) = cases
    if isinstance(test, t.Guard):
        return (
            (test, then, otherwise) if opposite is t.Guard((test.conditions[0].negated(),), t.ONE) else None
        )
    return (test, then, otherwise) if opposite is negation(test) else None


def is_negated(term: t.Scalar) -> bool:
    """Returns whether this is an indicator that can be written only as the failure of another."""
    return isinstance(term, t.Apply) and term.operation.indicator and not term.operation.symbol


def comparison_sides(test: t.Apply) -> tuple[t.Scalar, t.Scalar, bool]:
    """Returns the sides of a comparison, with a constant one on the right, and whether they changed places."""
    left, right = test.args
    is_turned = bool(right.free_variables or right.free_indices) and not (
        left.free_variables or left.free_indices
    )
    return (right, left, True) if is_turned else (left, right, False)


def paired(factors: Sequence[Factor]) -> list[tuple[Factor, bool]]:
    """Returns the factors, each with whether it stands for z * conj(z), which is listed once."""
    powers = {
        f._replace(power=1): f.power for f in factors if f.tensor.is_complex and f.power.denominator == 1
    }
    listed = []
    for factor in factors:
        other = powers.get(factor._replace(power=1, conj=not factor.conj), 0)
        is_paired = factor.power.denominator == 1 and other * factor.power > 0
        shared = (min if other > 0 else max)(other, factor.power) if is_paired else 0
        if shared and not factor.conj:
            listed.append((factor._replace(power=shared), True))
        if shared != factor.power:
            listed.append((factor._replace(power=factor.power - shared), False))
    return listed


def decimal(value: Fraction) -> str | None:
    """Returns the exact decimal of a positive number, where that is plainer than the fraction."""
    if value.denominator <= 16 and value.numerator < 10**6:
        return None
    places = next((n for n in range(500) if 10**n % value.denominator == 0), None)
    if places is None:
        return None
    digits = str(value.numerator * 10**places // value.denominator)
    if places and value.denominator % 5 and value.denominator <= 4096:
        return None
    exponent = len(digits) - 1 - places
    if -5 < exponent < 9:
        digits = digits.rjust(places + 1, "0")
        return f"{digits[:-places]}.{digits[-places:]}" if places else digits
    digits = digits.rstrip("0")
    return f"{digits[0]}{'.' * (len(digits) > 1)}{digits[1:]}e{exponent}"


def sides(condition: Condition) -> tuple[IndexExpr, str, IndexExpr]:
    """Returns a condition as a comparison without minus signs, which the language reads back as the same condition."""
    value, relation = condition.value, str(condition.relation)
    if any(isinstance(a, Extent) and a.domain.kind == "centered" and w % 2 for a, w in value.terms):
        value *= 2
    if relation == ">=" and value.constant < 0 and any(weight < 0 for _, weight in value.terms):
        value, relation = value + 1, ">"
    left = combine([term for term in value.terms if term[1] > 0])
    right = left - value
    if right.terms and right.constant < 0:
        left, right = left - right.constant, right - right.constant
    if relation[0] == ">":
        is_upper_bound = not left.free_indices or (relation == ">" and bool(right.free_indices))
        is_upper_bound = is_upper_bound and bool(value.free_indices or not left.terms)
        return (right, relation.replace(">", "<"), left) if is_upper_bound else (left, relation, right)
    if condition.modulus is not None and compared(left, right, condition.relation) is not condition:
        if isinstance(left, Index) and left.domain is condition.modulus:
            return left, relation, wrap(right, condition.modulus)
        return wrap(value, condition.modulus), relation, integer(0)
    return left, relation, right


def seems_to_wrap(condition: Condition) -> bool:
    """Returns an `==` or `!=` between plain integers, which would be read modulo the size of a domain."""
    if condition.relation == ">=" or condition.modulus is not None:
        return False
    left, _, right = sides(condition)
    is_harmless = isinstance(left, Index) and isinstance(right, Index) and left.domain is right.domain
    return not is_harmless and compared(left, right, condition.relation).modulus is not None


def signed_terms(value: IndexExpr) -> tuple[list[tuple[IndexExpr, Fraction]], Fraction]:
    """Returns the atoms, positive ones and long indices first, and the constant.

    An Extent stands for the whole size.
    """
    constant, terms = Fraction(value.constant), []
    for atom, weight in value.terms:
        halved = isinstance(atom, Extent) and atom.domain.kind == "centered"
        terms.append((atom, Fraction(weight, 2 if halved else 1)))
        constant -= terms[-1][1] if halved else 0
    terms.sort(
        key=lambda term: (term[1] < 0, isinstance(term[0], Index) and term[0].domain.kind == "centered")
    )
    return terms, constant
