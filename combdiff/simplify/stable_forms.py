"""Idioms that overflow as they are written, and the rows that compute them without doing so."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import permutations

from combdiff.ir import terms as t
from combdiff.ir.build import multiply
from combdiff.ir.indices import Index, IndexExpr
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    polynomial_array,
    polynomials_in,
    single,
    to_term,
    unnamed,
)
from combdiff.operations import application, apply
from combdiff.simplify.axes import read_at
from combdiff.simplify.ordering import least_form


def stable_form(function: Elementwise, args: Sequence[Monomial]) -> t.Scalar | None:
    """Returns a safer way to compute a function of real elements in normal form, if one is known."""
    if any(factor.tensor.is_complex for arg in args for factor in arg.factors):
        return None
    return next(filter(None, (idiom(*args) for idiom in _IDIOMS.get(function.name, ()))), None)


def smooth_square(base: Monomial) -> t.Scalar | None:
    """Returns a square without the kink of an `abs` or a root that its base has as a factor, if it has one.

    Through the kink the chain rule would give a second derivative of zero at zero.
    """
    steps: list[tuple[Monomial, int]] = [(Monomial(base.coefficient), 1)]
    kink = base.unscaled()
    while len(steps) < _DEEPEST and not (_arguments(kink, "abs") or _is_root(kink)):
        parts, power = _arguments(kink, "multiply"), 1
        if not parts:
            parts, power = _arguments(kink, "divide"), -1
        if not parts:
            return None
        inner, other = sorted(parts, key=lambda part: power > 0 and not _has_kink(part.unscaled()))
        steps[:0] = [(Monomial(inner.coefficient), 1), (other, power)]
        kink = inner.unscaled()
    scalings = [step.term() ** power if power < 0 else step.term() for step, power in steps]
    if inside := _arguments(kink, "abs"):
        return apply("abs2", multiply([inside[0].term(), *scalings]))
    if (root := _factor(kink)) is None or not _is_root(kink):
        return None
    square = root._replace(power=2 * root.power).term()
    return apply(
        "smooth_square", base.term(), multiply([square, *(twice for x in scalings for twice in (x, x))])
    )


def _is_root(value: Monomial) -> bool:
    return (factor := _factor(value)) is not None and factor.power == t.HALF


def _has_kink(value: Monomial, depth: int = 0) -> bool:
    parts = _arguments(value, "multiply") or _arguments(value, "divide")[:1] if depth < 3 else []
    inside = any(_has_kink(part.unscaled(), depth + 1) for part in parts)
    return inside or _is_root(value) or bool(_arguments(value, "abs"))


def _factor(value: Monomial) -> Factor | None:
    """Returns the one element that a monomial is, looking through the name of a `let`."""
    if len(value.factors) != 1 or value != single(factor := value.factors[0]):
        return None
    inside = _contents(factor) if factor.power == 1 else ()
    return _factor(inside[0]) or factor if len(inside) == 1 else factor


def _contents(factor: Factor) -> Polynomial:
    array = polynomial_array(factor.tensor)
    return read_at(polynomials_in(array)[0], array.axes, factor.args) if array else ()


def _terms(value: Monomial) -> Polynomial:
    """Returns the terms of a multiple of a bracket."""
    factor = _factor(value.unscaled())
    terms = _contents(factor) if factor and factor.power == 1 else ()
    return tuple(term.scaled(value.coefficient) for term in terms)


def _arguments(value: Monomial, name: str) -> list[Monomial]:
    """Returns what a row of this name is applied to, or nothing if the value is something else."""
    factor = _factor(value)
    if factor is None or factor.power != 1 or (row := function_of(factor.tensor)) is None or row.name != name:
        return []
    assert isinstance(array := factor.tensor, t.Array)
    return [m for arg in polynomials_in(array) for m in read_at(arg, array.axes, factor.args) or [_ZERO]]


def _exponent(value: Monomial) -> t.Scalar | None:
    """Returns u for exp(u), which for the number 1 is 0."""
    return t.ZERO if value == Monomial() else next((u.term() for u in _arguments(value, "exp")), None)


def _exponents(value: Monomial, sign: int = 1) -> list[t.Scalar]:
    """Returns a and b for exp(a) + sign * exp(b)."""
    terms = sorted(_terms(value), key=lambda term: (-term.coefficient, not term.factors))
    found = [_exponent(term.scaled(own)) for term, own in zip(terms, (1, sign))]
    return [u for u in found if u is not None] if len(terms) == 2 and None not in found else []


def _summed_exponential(value: Monomial) -> tuple[tuple[Index, ...], Monomial] | None:
    """For a sum of exp(u) over some indices, returns the indices and u."""
    total, *others = _terms(value) or (value,)
    if others or not total.dummies or any(index.domain.kind == "continuous" for index in total.dummies):
        return None
    return next(((total.dummies, u) for u in _arguments(total._replace(dummies=()), "exp")), None)


def _shifted_logistic(value: Monomial) -> tuple[Fraction, t.Scalar] | None:
    """Returns c and u for c * (1 + exp(u)), given as c + d * exp(v) with positive numbers c and d."""
    terms = sorted(_terms(value), key=lambda term: bool(term.factors))
    if len(terms) != 2 or terms[0].unscaled() != Monomial() or min(m.coefficient for m in terms) <= 0:
        return None
    c, d = (term.coefficient for term in terms)
    exponent = _exponent(terms[1].unscaled())
    return (c, exponent + apply("log", d / c)) if exponent else None


def _logistic(above: Monomial, below: Monomial) -> t.Scalar | None:
    """Rewrites x / (1 + exp(u))^n, where x may have the factor exp(u), and exp(a) / (exp(a) + exp(b))."""
    base, times = below, 1
    if (factor := _factor(below)) and factor.power in (2, 3, 4):
        base, times = single(factor._replace(power=1)), int(factor.power)
    if not (exponents := _exponents(base)):
        found = _shifted_logistic(base)
        return found and above.term() * (apply("sigmoid", -found[1]) / found[0]) ** times
    a, b = exponents
    if times == 1 and {*(difference := _exponents(above, -1))} == {a, b}:
        return apply("tanh", (difference[0] - difference[1]) / 2)
    parts = _arguments(above.unscaled(), "multiply") or [above.unscaled(), Monomial()]
    for part, rest in permutations(parts):
        own = _exponent(part.unscaled())
        if own in exponents and own is not t.ZERO and (times == 1 or b is t.ZERO):
            other = b if own is a else a
            share = apply("sigmoid", own - other) * apply("sigmoid", other - own) ** (times - 1)
            return above.coefficient * part.coefficient * rest.term() * share
    return above.term() * apply("sigmoid", -a) ** times if b is t.ZERO else None


def _softmax(above: Monomial, below: Monomial) -> t.Scalar | None:
    """Rewrites exp(u) over its sum along some axes."""
    found, own = _summed_exponential(below), _arguments(above.unscaled(), "exp")
    if found is None or not own or own[0].coefficient != found[1].coefficient:
        return None
    dummies, exponent = found
    summand, element = _factor(exponent.unscaled()), _factor(own[0].unscaled())
    if summand is None or element is None or element.tensor is not summand.tensor:
        return None
    for places in permutations(zip(element.args, element.tensor.domains), len(dummies)):
        values: dict[Index, IndexExpr] = {d: arg for d, (arg, own) in zip(dummies, places) if own is d.domain}
        if len(values) == len(dummies) and _least(summand.substitute(values)) == _least(element):
            logits = t.Array(dummies, _unshifted(exponent, dummies) or exponent.term())
            return above.coefficient * application("softmax", [logits], len(dummies))[values.values()]
    return None


def _least(factor: Factor) -> tuple[Factor, int]:
    """Returns one form for equal elements. Broadcasting reads an axis of size one at 0."""
    ones = {index: index.domain.first for index in factor.indices() if index.domain.fixed_size == 1}
    return least_form(factor.substitute(ones))


def _times_reciprocal(*factors: Monomial) -> t.Scalar | None:
    """Rewrites exp(u) times one over its sum."""
    for above, other in permutations(factors):
        parts = _arguments(other, "divide")
        if parts and parts[0] == Monomial() and _arguments(above, "exp"):
            return _softmax(above, parts[1])
    return None


def _unshifted(exponent: Monomial, dummies: tuple[Index, ...]) -> t.Scalar | None:
    """Returns u for u - max(u): the row shifts by itself, and the shift then needs no derivative."""
    terms = _terms(exponent)
    for shift, rest in permutations(terms) if len(terms) == 2 else ():
        factor = _factor(shift.scaled(-1))
        top = unnamed(factor.tensor) if factor else None
        if isinstance(top, t.Application) and top.operation.name == "max":
            return rest.term() if set(dummies).isdisjoint(shift.indices()) else None
    return None


def _ratio_of_hyperbolics(above: Monomial, below: Monomial) -> t.Scalar | None:
    odd, even = _arguments(above.unscaled(), "sinh"), _arguments(below, "cosh")
    return above.coefficient * apply("tanh", odd[0].term()) if odd and odd == even else None


def _log_of_exponentials(value: Monomial, depth: int = 0) -> t.Scalar | None:
    """The logarithm of a sum of exponentials, of which some may be 1, and some sums themselves."""
    if depth and (exponent := _exponent(value)):
        return exponent
    if found := _summed_exponential(value):
        return application("logsumexp", [t.Array(found[0], found[1].term())], len(found[0]))[()]
    terms = sorted(_terms(value) if depth < _DEEPEST else (), key=lambda term: not term.factors)
    logarithms = [_log_of_exponentials(term, depth + 1) for term in terms] if len(terms) == 2 else []
    if len(parts := list(filter(None, logarithms))) == 2:
        return apply("softplus", parts[0]) if parts[1] is t.ZERO else apply("logaddexp", *parts)
    shifted = _shifted_logistic(value)
    return shifted and apply("log", shifted[0]) + apply("softplus", shifted[1])


def _log_of_multiple(value: Monomial) -> t.Scalar | None:
    """The logarithm of a hyperbolic cosine or a sum of exponentials, times or over a positive constant."""
    total, count = _arguments(value, "divide") or (
        value.unscaled(),
        Monomial(1 / (value.coefficient or _ONE)),
    )
    if count.coefficient < 0 or count.term().free_variables:
        return None
    inside = _arguments(total, "cosh")
    logarithm = apply("logcosh", inside[0].term()) if inside else _log_of_exponentials(total)
    return logarithm and logarithm - apply("log", count.term())


def _log_of_probability(value: Monomial) -> t.Scalar | None:
    terms = sorted(_terms(value), key=lambda term: -term.coefficient)
    is_complement = len(terms) == 2 and terms[0] == Monomial()
    for u in _arguments(terms[1].scaled(-1) if is_complement else value, "sigmoid"):
        return -apply("softplus", u.term() if is_complement else -u.term())
    factor = _factor(value)
    p = factor.tensor if factor and factor.power == 1 else None
    if factor and isinstance(p, t.Application) and p.operation.name == "softmax":
        return application("log_softmax", p.args, p.width)[factor.args]
    return None


def _of(inner: str, formula: Callable[[t.Scalar], t.Scalar], sign: int = 1) -> Callable[..., t.Scalar | None]:
    """Returns the idiom for a function of `sign * inner(u)`."""
    return lambda value: next((formula(to_term([u])) for u in _arguments(value.scaled(sign), inner)), None)


_DEEPEST = 8  # levels of an idiom
_ONE = Fraction(1)
_ZERO = Monomial(Fraction(0))


def _log_of_determinant(value: Monomial) -> t.Scalar | None:
    """Reads log(det(A)) and log(abs(det(A))) from the factorisation, since the determinant may overflow."""
    inside = _arguments(value, "abs")
    factor = _factor(inside[0] if inside else value)
    if factor is None or factor.power != 1 or not isinstance(det := factor.tensor, t.Application):
        return None
    if det.operation.name != "det":
        return None
    sign, size = (application("slogdet", det.args, output=n)[factor.args] for n in range(2))
    return size if inside else size + apply("log", sign)


_IDIOMS: dict[str, tuple[Callable[..., t.Scalar | None], ...]] = {
    "divide": (_logistic, _softmax, _ratio_of_hyperbolics),
    "multiply": (_times_reciprocal,),
    "log": (_log_of_multiple, _log_of_probability, _log_of_determinant),
    "log1p": (
        _of("exp", lambda u: apply("softplus", u)),
        _of("sigmoid", lambda u: -apply("softplus", u), -1),
    ),
}
