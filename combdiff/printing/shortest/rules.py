"""The table of rules. Each takes a sum in normal form, and yields sums that equal it wherever both are defined."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import permutations
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Index, fresh, fresh_axes
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    exact,
    monomials,
    polynomial_array,
    selects,
    single,
    to_term,
)
from combdiff.operations import ELEMENTWISE, application, apply
from combdiff.operations.elementary import exp, log, power, sigmoid
from combdiff.printing.shortest.arithmetic import MOST_STEPS, RuleArithmetic
from combdiff.printing.shortest.factoring import common_part, groups
from combdiff.simplify import simplify
from combdiff.simplify.axes import conjugated, has_complex_factor, read_at
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.laws import LAWS, arguments, inverse_times_matrix, opened, replaced
from combdiff.simplify.matching import matches, placements

Sums = Iterator[Polynomial | None]


class Rule(NamedTuple):
    """A named way to write a sum differently. Its statement says under which conditions it is applied."""

    name: str
    statement: str
    apply: Callable[[RuleArithmetic, Polynomial], Sums]


RULES: list[Rule] = []


def rule(apply: Callable[[RuleArithmetic, Polynomial], Sums]) -> Callable[[RuleArithmetic, Polynomial], Sums]:
    """Enters a rule under its function's name, with its docstring as the statement."""
    RULES.append(Rule(apply.__name__, apply.__doc__ or "", apply))
    return apply


def _tensors(terms: Polynomial) -> list[t.Tensor]:
    return list(dict.fromkeys(factor.tensor for term in terms for factor in term.factors))


@rule
def common_factor(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """A X B + A Y B = A (X + Y) B, unless A or B would leave a guard that protects it."""
    for found, others in groups(terms):
        yield arithmetic.sorted((*arithmetic.bracketed(*found), *others))


@rule
def common_factor_by_unit_matrix(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """A X + c X = (A + c I) X, and inv(A) X + Y = inv(A) (X + A Y)."""
    for found, others in groups(terms, by_force=True):
        inside = arithmetic.with_laws(found.inside, [inverse_times_matrix])
        yield arithmetic.sorted((*arithmetic.bracketed(found.outside, inside), *others))


@rule
def common_number(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """2 a + 2 b = 2 (a + b)."""
    sizes = [abs(term.coefficient) for term in terms]
    for size in dict.fromkeys(sizes):
        group = tuple(term for term in terms if abs(term.coefficient) == size)
        if size != 1 and 1 < len(group) < len(terms):
            yield arithmetic.sorted(
                (*arithmetic.bracketed(Monomial(), group), *(m for m in terms if m not in group))
            )
    if len(terms) > 1 and set(sizes) != {1}:
        yield arithmetic.sorted(arithmetic.bracketed(Monomial(), terms))


@rule
def common_guard(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """where(c, a, 0) + where(c, b, 0) = where(c, a + b, 0)."""
    groups: dict[tuple[Condition, ...], list[Monomial]] = {}
    for term in terms:
        is_outside = all(c.free_indices.isdisjoint(term.dummies) for c in term.conditions)
        groups.setdefault(term.conditions if is_outside else (), []).append(term)
    joined = (
        arithmetic.bracketed(Monomial(conditions=guards), tuple(m._replace(conditions=()) for m in group))
        if guards and len(group) > 1
        else group
        for guards, group in groups.items()
    )
    yield arithmetic.sorted(m for part in joined for m in part)


@rule
def common_power(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """a^k / b^k = (a / b)^k, if k is whole, or if a and b are real and this is a derivative."""
    for place, term in enumerate(terms):
        for a, b in permutations(term.factors, 2):
            is_sure = a.power.denominator == 1 or (
                arithmetic.is_derivative and not (a.term() * b.term()).is_complex
            )
            if (
                a.power == -b.power > 0
                and a.power != 1
                and is_sure
                and not selects(term)
                and {*b.indices()} <= {*a.indices()}
            ):
                ratio = arithmetic.algebra.as_element(
                    (Monomial(factors=(a._replace(power=1), b._replace(power=-1))),), keep_phase=True
                )
                if ratio.coefficient == 1 and len(ratio.factors) == 1:
                    factors = (
                        *(f for f in term.factors if f not in (a, b)),
                        ratio.factors[0]._replace(power=a.power),
                    )
                    yield arithmetic.sorted(
                        (*terms[:place], term._replace(factors=factors), *terms[place + 1 :])
                    )


@rule
def one_logarithm(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """log(a) - log(b) = log(a / b), if a and b are real and this is a derivative."""
    lone = [m for m in terms if [f.power for f in m.factors] == [1] and not m.dummies and not m.conditions]
    logs = [m for m in lone if arguments(m.factors[0], "log") and not m.term().is_complex]
    for above, below in permutations(logs, 2) if arithmetic.is_derivative else ():
        if above.coefficient == -below.coefficient > 0:
            (a,), (b,) = (map(to_term, arguments(m.factors[0], "log")) for m in (above, below))
            joined = arithmetic.evaluated(above.coefficient * log(a / b), above.times(below))
            yield arithmetic.sorted((*joined, *(m for m in terms if m not in (above, below))))


def _over_one_denominator(
    arithmetic: RuleArithmetic, terms: Polynomial
) -> tuple[Monomial, Polynomial] | None:
    """Returns the reciprocal of the terms' least common denominator, and their numerator multiplied out."""
    lowest: dict[Factor, int | Fraction] = {}
    for term in terms:
        for factor in term.factors:
            if factor.power < 0 and set(term.dummies).isdisjoint(factor.indices()):
                base = factor._replace(power=1)
                lowest[base] = min(lowest.get(base, 0), factor.power)
    if not lowest or len(terms) < 2 or any(map(selects, terms)):
        return None
    below = Monomial(factors=tuple(base._replace(power=power) for base, power in lowest.items()))
    clearing = Monomial(factors=tuple(base._replace(power=exact(-power)) for base, power in lowest.items()))
    return below, tuple(merge_powers(term.times(clearing)) for term in terms)


@rule
def common_denominator(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """a / b + c / d = (a d + c b) / (b d), if no term has a guard."""
    fractions = tuple(term for term in terms if any(factor.power < 0 for factor in term.factors))
    for group in dict.fromkeys([terms, fractions]):
        if found := _over_one_denominator(arithmetic, group):
            below, above = found
            for numerator in dict.fromkeys([above, arithmetic.without_brackets(above) or above]):
                yield arithmetic.sorted(
                    (*arithmetic.bracketed(below, numerator), *(m for m in terms if m not in group))
                )


@rule
def bracket_as_product(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """(a b + a / c)^k = a^k (b c + 1)^k / c^k, if k is whole or a and c are not negative."""
    for tensor in _tensors(terms):
        array = polynomial_array(tensor)
        if array is None or arithmetic.is_named(tensor) or len(inside := monomials(array.body)) < 2:
            continue
        forms = [common_part(inside)]
        if found := _over_one_denominator(arithmetic, inside):
            outside, above = common_part(arithmetic.without_brackets(found[1]) or found[1])
            forms.append(type(forms[0])(outside.times(found[0]), above))
        for outside, above in forms:
            if outside.factors and not outside.conditions:
                yield _substituted(
                    arithmetic, terms, tensor, array.axes, arithmetic.bracketed(outside, above)
                )


def _substituted(
    arithmetic: RuleArithmetic,
    terms: Polynomial,
    tensor: t.Tensor,
    axes: tuple[Index, ...],
    value: Polynomial,
) -> Polynomial:
    """Returns a sum with `value`, which is over `axes`, in place of a tensor's elements."""
    result: list[Monomial] = []
    for term in terms:
        places = [n for n, factor in enumerate(term.factors) if factor.tensor is tensor]
        product: t.Scalar = t.ONE
        for _, args, conj, exponent in (term.factors[place] for place in places):
            part = to_term(read_at(value, axes, args)) ** exponent
            product *= part.conj() if conj else part
        around = Monomial(factors=(*term.factors, *(f for m in value for f in m.factors)))
        result += arithmetic.evaluated(replaced(term, places, product), around) if places else [term]
    return arithmetic.collected(result)


@rule
def multiply_out(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """a (b + c) = a b + a c, for one bracket or for all."""
    brackets = [x for x in _tensors(terms) if polynomial_array(x) and not arithmetic.is_named(x)]
    if brackets:
        yield arithmetic.without_brackets(terms)
    for bracket in brackets:
        yield arithmetic.multiplied_out(terms, {bracket}.__contains__)


@rule
def write_out_name(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """A `let` equals its definition. It is written out only in a derivative, and other names may then return."""
    flat = arithmetic.without_brackets(terms) or terms
    names = [x for x in _tensors(flat) if arithmetic.is_named(x) and polynomial_array(x)]
    for chosen in (
        dict.fromkeys([*((name,) for name in names), tuple(names)])
        if names and arithmetic.is_derivative
        else ()
    ):
        written = arithmetic.without_brackets(flat, chosen)
        yield written
        if written:
            yield _with_names(arithmetic, written, arithmetic.names[::-1])


@rule
def use_name(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """With `let F = h + G`, c h = c F - c G. It is used where that leaves no more terms than there were."""
    for name in arithmetic.names:
        yield _with_names(arithmetic, terms, [name])
    if len(arithmetic.names) > 1:
        yield _with_names(arithmetic, terms, arithmetic.names)


@rule
def use_assumption(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """An `assume`, or what a type says, is applied to a derivative as the simplifier would apply it."""
    if rewritten := arithmetic.is_derivative and arithmetic.algebra.assumptions.rewrite(terms):
        yield arithmetic.collected(rewritten)


def _with_names(arithmetic: RuleArithmetic, terms: Polynomial, names: Iterable[t.Named]) -> Polynomial:
    for name in names:
        if (array := polynomial_array(name)) is not None:
            for definition in arithmetic.definitions(name):
                terms = _divided(arithmetic, terms, array.axes, single(Factor(name, array.axes)), definition)
    return terms


def _divided(
    arithmetic: RuleArithmetic, terms: Polynomial, axes: tuple[Index, ...], whole: Monomial, parts: Polynomial
) -> Polynomial:
    """Uses the identity `whole` = sum of `parts` to replace a part, for as long as that shortens the sum."""
    identities = [(whole, parts)] + [(whole.conjugate(), conjugated(parts))] * has_complex_factor(parts)
    for _ in range(MOST_STEPS):
        trials = (
            arithmetic.collected((*terms[:n], *rest.replacing([], value), *terms[n + 1 :]))
            for total, summands in identities
            for lead in summands
            if lead.factors
            for n, term in enumerate(terms)
            if len(summands) == 1 or len(terms) >= len(summands)
            for values, rest in matches(lead, term, axes)
            for value in [
                read_at(
                    (total, *(m.scaled(-1) for m in summands if m is not lead)),
                    axes,
                    [values[x] for x in axes],
                )
            ]
        )
        shorter = next((trial for trial in trials if len(parts) == 1 or len(trial) < len(terms)), None)
        if shorter is None:
            break
        terms = shorter
    return terms


@rule
def long_division(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """1 / (1 + x) - x / (1 + x)^2 = 1 / (1 + x)^2, and a sum beside its own root joins it."""
    for tensor in dict.fromkeys(f.tensor for m in terms for f in m.factors if f.power != 1):
        if isinstance(tensor, t.Array) and polynomial_array(tensor):
            parts = monomials(tensor.body)
            for definition in dict.fromkeys([parts, arithmetic.without_brackets(parts) or parts]):
                yield _divided(
                    arithmetic, terms, tensor.axes, single(Factor(tensor, tensor.axes)), definition
                )


@rule
def cancel_fractions(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """Fractions inside denominators are cleared, all is multiplied out, and each denominator divides what it can."""

    def written_out(sum_: Polynomial) -> Polynomial:
        opens = arithmetic.is_derivative
        return arithmetic.multiplied_out(sum_, lambda x: opens or not arithmetic.is_named(x)) or sum_

    terms = written_out(terms)
    for array in _denominators(terms):
        if found := _over_one_denominator(arithmetic, written_out(monomials(array.body))):
            value = arithmetic.bracketed(found[0], written_out(found[1]))
            terms = written_out(_substituted(arithmetic, terms, array, array.axes, value))
    if denominators := _denominators(terms):
        for array in denominators:
            terms = _divided(
                arithmetic, terms, array.axes, single(Factor(array, array.axes)), monomials(array.body)
            )
        yield _with_names(arithmetic, terms, arithmetic.names)


def _denominators(terms: Polynomial) -> list[t.Array]:
    tensors = dict.fromkeys(f.tensor for term in terms for f in term.factors if f.power < 0)
    return [
        x for x in tensors if isinstance(x, t.Array) and polynomial_array(x) and len(monomials(x.body)) > 1
    ]


@rule
def absorb_into_power(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """x^k x^a = x^(a + k), if k is whole."""
    yield arithmetic.with_laws(terms, [_absorbed])


def _absorbed(term: Monomial) -> t.Scalar | None:
    for place, factor in enumerate(term.factors):
        if (parts := arguments(factor, "power")) and factor.power == 1 and not factor.conj:
            base = next(
                (x for x in (opened(parts[0]), parts[0]) if len(x) == 1 and not x[0].dummies), (Monomial(),)
            )[0]
            ratios = {
                Fraction(f.power) / g.power for g in base.factors for f in term.factors if f[:3] == g[:3]
            }
            for shift in sorted((k for k in ratios if k.denominator == 1), key=abs)[:1]:
                return replaced(
                    term, [place], power(to_term(parts[0]), to_term(parts[1]) + shift) / base.term() ** shift
                )
    return None


@rule
def name_a_quotient(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """1 / (1 + exp(-x)) = sigmoid(x), exp(x) / sum(exp(x)) = softmax(x), and sin(x) / cos(x) = tan(x)."""
    for tensor in dict.fromkeys(
        f.tensor for m in terms for f in m.factors if f.power < 0 and f.power.denominator == 1
    ):
        below = Factor(tensor, axes := fresh_axes(tensor.domains))
        for value in () if arithmetic.is_named(tensor) else _reciprocals(below):
            yield _substituted(arithmetic, terms, tensor, axes, arithmetic.evaluated(value, single(below)))
    yield arithmetic.with_laws(terms, [_with_softmax])


def _reciprocals(below: Factor) -> Iterator[t.Scalar]:
    """Yields a denominator in terms of a known function, so that the rest may cancel."""
    for row in ELEMENTWISE.values():
        upper, lower = row.ratio_of or ("", "")
        for argument in map(to_term, arguments(below, lower)):
            yield apply(upper, argument) / apply(row.name, argument)
    for argument in map(to_term, arguments(below, "abs")):
        yield from () if argument.is_complex else [argument * apply("sign", argument)]
    match opened((single(below),)):
        case (Monomial(1, (), (), ()), Monomial(1, (Factor(conj=False, power=1) as growth,), (), ())):
            for argument in map(to_term, arguments(growth, "exp")):
                yield 1 / sigmoid(-argument)
                yield growth.term() / sigmoid(argument)


def _with_softmax(term: Monomial) -> t.Scalar | None:
    for below in term.factors:
        match opened((single(below._replace(power=1)),)) if below.power <= -1 else ():
            case (Monomial(1, (growth,), (dummy,), ()),) if (
                growth.power == 1 and not growth.tensor.is_complex
            ):
                axis = fresh(dummy.domain)
                entry = growth.substitute({dummy: axis})
                for argument in map(to_term, arguments(entry, "exp")):
                    for values, rest in placements((entry, below._replace(power=-1)), term, [axis]):
                        return replaced(
                            rest, [], application("softmax", [t.Array((axis,), argument)])[values[axis]]
                        )
    return None


@rule
def one_sigmoid(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """With p = sigmoid(x): sigmoid(-x) = 1 - p, and exp(x) = p / (1 - p)."""
    for tensor in _tensors(terms):
        known = Factor(tensor, axes := fresh_axes(tensor.domains))
        for x in (sign * to_term(part) for part in arguments(known, "sigmoid") for sign in (1, -1)):
            p, result = sigmoid(x), terms
            for old, new in ((sigmoid(-x), 1 - p), (exp(x), p / (1 - p)), (exp(-x), (1 - p) / p)):
                match arithmetic.evaluated(old, single(known)):
                    case (Monomial(1, (Factor(other, args, False, 1),), (), ()),) if args == axes:
                        result = _substituted(
                            arithmetic, result, other, axes, arithmetic.evaluated(new, single(known))
                        )
            yield result


@rule
def pythagoras(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """sin(x)^2 + cos(x)^2 = 1, and cosh(x)^2 - sinh(x)^2 = 1."""
    for tensor in _tensors(terms):
        even = Factor(tensor, axes := fresh_axes(tensor.domains))
        for name, odd, sign in (("cos", "sin", 1), ("cosh", "sinh", -1)):
            for argument in map(to_term, arguments(even, name)):
                squares = arithmetic.evaluated(
                    even.term() ** 2 + sign * apply(odd, argument) ** 2, single(even)
                )
                yield _divided(arithmetic, terms, axes, Monomial(), squares)


@rule
def product_rule(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """(f g)' = f' g + f g', and the chain rule, along a continuous axis."""
    for tensor in _tensors(terms):
        if isinstance(tensor, t.FieldDerivative) and isinstance(tensor.field, t.Array | t.Named):
            (array,) = simplify(Definition("", (), tensor), keeps_divergences=False).outputs
            assert isinstance(array, t.Array)
            yield _substituted(arithmetic, terms, tensor, array.axes, monomials(array.body))


@rule
def apply_laws(arithmetic: RuleArithmetic, terms: Polynomial) -> Sums:
    """Each law by itself, and all of them together."""
    laws = [law.rewrite for law in LAWS if any(law.rewrite(term) for term in terms)]
    for law in laws:
        yield arithmetic.with_laws(terms, [law])
    if laws:
        yield arithmetic.with_laws(terms)
