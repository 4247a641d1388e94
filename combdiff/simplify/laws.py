"""Laws of inverses, determinants, logarithms and powers, which the normal form leaves alone.

A law takes a product in normal form, and returns an equal term or None. `equals` applies each from left to
right until none applies. The search for the shortest formula keeps both sides.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from functools import partial, wraps
from itertools import combinations, permutations
from math import floor
from typing import NamedTuple

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, elementwise, guard, matmul, multiply
from combdiff.ir.indices import Index, equal_in, fresh_axes
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    is_inverse,
    monomials,
    polynomial_array,
    polynomials_in,
    selects,
    single,
    to_term,
)
from combdiff.ir.symmetry import Move, sort_blocks
from combdiff.ir.vectors import diag, is_levi_civita
from combdiff.operations.elementary import absolute, log, power
from combdiff.operations.matrices.determinants import det, logdet
from combdiff.operations.matrices.inverses import inv
from combdiff.operations.table import reduced
from combdiff.simplify.axes import read_at
from combdiff.simplify.matching import matches

Rewrite = Callable[[Monomial], t.Scalar | None]


class Law(NamedTuple):
    """A named identity. Its statement says under which conditions it is applied."""

    name: str
    statement: str
    rewrite: Rewrite


LAWS: list[Law] = []


def law(rewrite: Rewrite) -> Rewrite:
    """Enters a law under its function's name, with its docstring as the statement."""
    LAWS.append(Law(rewrite.__name__, rewrite.__doc__ or "", rewrite))
    return rewrite


def with_laws(tensor: t.Tensor, more: Sequence[Rewrite] = ()) -> t.Tensor:
    """Returns a tensor in normal form after one step: in each product, at any depth, the first law that applies."""

    arrays = node.find([tensor], t.Array)
    below = (f for array in arrays for m in facts.monomials_in(array) for f in m.factors if f.power < 0)
    divisors = {x for factor in below if arguments(factor, "abs") for x in facts.operands(factor.tensor)}
    rewrites = [of_factors(partial(_sign_as_quotient, divisors)), *(each.rewrite for each in LAWS), *more]

    def stepped(polynomial: Polynomial) -> t.Scalar:
        results = [next(filter(None, (rewrite(m) for rewrite in rewrites)), m.term()) for m in polynomial]
        return add(results)

    changed = {}
    for array in arrays:
        if parts := tuple(map(stepped, polynomials_in(array))):
            function = function_of(array)
            if (body := t.Apply(function, parts) if function else parts[0]) is not array.body:
                changed[array] = t.Array(array.axes, body)
    return node.replace([tensor], changed)[0] if changed else tensor


def replaced(monomial: Monomial, places: Iterable[int], value: t.Scalar) -> t.Scalar:
    """Returns the product with `value` in place of some factors, inside its sum."""
    rest = monomial.without(*places)._replace(dummies=(), conditions=())
    return contract(monomial.dummies, guard(monomial.conditions, rest.term() * value))


def arguments(factor: Factor, name: str) -> list[Polynomial]:
    """Returns what the elementwise function of this name is applied to. For any other factor there is nothing."""
    function, array = function_of(factor.tensor), factor.tensor
    if function is None or function.name != name or not isinstance(array, t.Array):
        return []
    return [read_at(part, array.axes, factor.args) for part in polynomials_in(array)]


def opened(polynomial: Polynomial) -> Polynomial:
    """Returns the terms of a multiple of one bracket, and any other polynomial as it is."""
    match polynomial:
        case (Monomial(scale, (Factor(tensor, args, False, 1),), (), ()),) if array := polynomial_array(
            tensor
        ):
            return tuple(m.scaled(scale) for m in read_at(monomials(array.body), array.axes, args))
    return polynomial


def _as_one_term(argument: Polynomial) -> Polynomial:
    return terms if len(terms := opened(argument)) == 1 else argument


def of_factors(rewrite: Callable[[Factor], t.Scalar | None]) -> Rewrite:
    """Makes a rewrite of products from one that gives a factor's element, before its power and conjugation."""

    @wraps(rewrite)
    def of_product(monomial: Monomial) -> t.Scalar | None:
        for place, factor in enumerate(monomial.factors):
            if (value := rewrite(factor)) is not None:
                value = value**factor.power
                return replaced(monomial, [place], value.conj() if factor.conj else value)
        return None

    return of_product


def _matrix_under(factor: Factor, name: str) -> t.Tensor | None:
    """Returns the one matrix that the row of this name is applied to."""
    tensor = factor.tensor
    if not isinstance(tensor, t.Application) or tensor.operation.name != name or tensor.args[0].rank != 2:
        return None
    return tensor.args[0]


def _single_term(matrix: t.Tensor | None) -> tuple[tuple[Index, ...], Monomial] | None:
    array = polynomial_array(matrix) if matrix else None
    terms = monomials(array.body) if array else ()
    return (array.axes, terms[0]) if array and len(terms) == 1 else None


def _joined_to(
    starts: Iterable[Index], product: Monomial, barred: Index | None = None
) -> tuple[Monomial, Monomial]:
    """Splits a product into what its sums join to these indices, other than through `barred`, and the rest."""
    reached = set(starts)
    for _ in product.factors:
        reached |= {
            i
            for f in product.factors
            if reached.intersection(f.indices())
            for i in f.indices()
            if i is not barred
        }
    near = tuple(f for f in product.factors if reached.intersection(f.indices()))
    far = tuple(f for f in product.factors if f not in near)
    dummies = [dummy for dummy in product.dummies if dummy is not barred]
    return (
        Monomial(Fraction(1), near, tuple(d for d in dummies if d in reached), product.conditions),
        Monomial(product.coefficient, far, tuple(d for d in dummies if d not in reached)),
    )


def _as_multiple(matrix: t.Tensor | None) -> tuple[t.Scalar, t.Tensor] | None:
    """Returns (c, A) for the matrix c A."""
    if not (found := _single_term(matrix)):
        return None
    axes, product = found
    near, far = _joined_to(axes, product)
    if far == Monomial() or any(not c.free_indices <= {*axes, *near.dummies} for c in product.conditions):
        return None
    return far.term(), t.Array(axes, near.term())


def _as_product(matrix: t.Tensor | None) -> tuple[t.Tensor, t.Tensor] | None:
    """Returns (A, B) for the product A @ B of square matrices."""
    if not (found := _single_term(matrix)) or selects(found[1]):
        return None
    (row, column), product = found
    for middle in (dummy for dummy in product.dummies if dummy.domain is row.domain):
        left, right = _joined_to([row], product, middle)
        if {*left.free_indices()} == {row, middle} and {*right.free_indices()} == {middle, column}:
            return t.Array((row, middle), left.term()), t.Array((middle, column), right.term())
    return None


def _as_diagonal(matrix: t.Tensor | None) -> t.Tensor | None:
    """Returns v for the matrix diag(v)."""
    found = _single_term(matrix)
    is_diagonal = found and found[1].conditions == (equal_in(found[0][0].domain, *found[0]),)
    return diag(matrix) if matrix and is_diagonal else None


def _size(matrix: t.Tensor) -> t.Scalar:
    return t.Position(matrix.domains[0].size)


@law
@of_factors
def inverse_of_multiple(factor: Factor) -> t.Scalar | None:
    """inv(c A) = inv(A) / c."""
    found = _as_multiple(_matrix_under(factor, "inv"))
    return found and inv(found[1])[factor.args] / found[0]


@law
@of_factors
def inverse_of_product(factor: Factor) -> t.Scalar | None:
    """inv(A B) = inv(B) inv(A), if A and B are square."""
    found = _as_product(_matrix_under(factor, "inv"))
    return found and matmul(inv(found[1]), inv(found[0]))[factor.args]


@law
@of_factors
def inverse_of_diagonal(factor: Factor) -> t.Scalar | None:
    """inv(diag(v)) = diag(1 / v)."""
    vector = _as_diagonal(_matrix_under(factor, "inv"))
    return diag(elementwise(lambda x: 1 / x, vector))[factor.args] if vector else None


@law
@of_factors
def determinant_of_product(factor: Factor) -> t.Scalar | None:
    """det(c A) = c^N det(A), det(A B) = det(A) det(B) for square factors, and the same for inv(A) and diag(v)."""
    matrix = _matrix_under(factor, "det")
    if scaled := _as_multiple(matrix):
        return power(scaled[0], _size(scaled[1])) * det(scaled[1])[()]
    if factors := _as_product(matrix):
        return multiply(det(x)[()] for x in factors)
    if vector := _as_diagonal(matrix):
        return reduced("prod", axes := fresh_axes(vector.domains), vector[axes])
    return 1 / det(*matrix.args)[()] if matrix and is_inverse(matrix) else None


@law
@of_factors
def log_determinant_of_product(factor: Factor) -> t.Scalar | None:
    """logdet(c A) = N log|c| + logdet(A), and likewise for A B, inv(A) and diag(v), if all are real or Hermitian."""
    matrix = _matrix_under(factor, "logdet")
    if matrix is None or factor.tensor.is_complex:
        return None
    if (scaled := _as_multiple(matrix)) and not scaled[0].is_complex:
        return _size(matrix) * log(absolute(scaled[0])) + logdet(scaled[1])[()]
    if (factors := _as_product(matrix)) and not matrix.is_complex:
        return add(logdet(x)[()] for x in factors)
    if vector := _as_diagonal(matrix):
        return t.Sum(axes := fresh_axes(vector.domains), log(absolute(vector[axes])))
    return -logdet(*matrix.args)[()] if is_inverse(matrix) else None


@law
def inverse_times_matrix(monomial: Monomial) -> t.Scalar | None:
    """inv(A + B) A = I - inv(A + B) B, on either side, for the longest term A of the matrix."""
    for inverse in dict.fromkeys(f.tensor for f in monomial.factors if _matrix_under(f, "inv")):
        assert isinstance(inverse, t.Application)
        row, column, inner = fresh_axes(inverse.domains[:1] * 3)
        for ends, own in (((row, inner), (inner, column)), ((inner, column), (row, inner))):
            whole = (Monomial(factors=(Factor(inverse.args[0], own),)),)
            for terms in dict.fromkeys([whole, opened(whole)]):
                products = [m.times(Monomial(factors=(Factor(inverse, ends),))) for m in terms]
                products = [m._replace(dummies=(*m.dummies, inner)) for m in products]
                for parts in dict.fromkeys([tuple(products), tuple(m.conjugate() for m in products)]):
                    lead = max(parts, key=lambda m: (not m.conditions, sum(len(f.args) for f in m.factors)))
                    unit = Monomial(conditions=(equal_in(row.domain, row, column),))
                    others = (unit, *(m.scaled(-1) for m in parts if m is not lead))
                    for values, rest in matches(lead, monomial, (row, column)) if not lead.conditions else ():
                        return replaced(
                            rest, [], to_term(read_at(others, (row, column), (values[row], values[column])))
                        )
    return None


def _positive_parts(argument: Polynomial) -> tuple[list[tuple[t.Scalar, int | Fraction]], t.Scalar] | None:
    """Returns the bases and exponents of a real product's factors that are not negative, and its other factors."""
    match _as_one_term(argument):
        case (product,) if not selects(product) and not product.term().is_complex:
            free = [f for f in product.factors if set(product.dummies).isdisjoint(f.indices())]
        case _:
            return None
    sure = [f for f in free if f.power % 2 != 1 or facts.is_nonnegative(f.tensor)]
    rest = product.unscaled()._replace(factors=tuple(f for f in product.factors if f not in sure))
    parts = [(f.tensor[f.args], f.power) for f in sure]
    parts = [(absolute(base) if exponent % 2 == 0 else base, exponent) for base, exponent in parts]
    if product.factors:
        size = product.coefficient
        parts += [
            (t.as_scalar(n), sign) for n, sign in ((abs(size.numerator), 1), (size.denominator, -1)) if n > 1
        ]
    is_split = len(parts) + bool(rest.factors) > 1 or any(exponent != 1 for _, exponent in parts)
    return (parts, rest.scaled(1 if product.coefficient > 0 else -1).term()) if is_split else None


@law
@of_factors
def logarithm_of_product(factor: Factor) -> t.Scalar | None:
    """log(a^k b) = k log(a) + log(b) and log(a^y) = y log(a), if a is not negative. For even k it is log|a|."""
    for argument in arguments(factor, "log"):
        if found := _positive_parts(argument):
            return add([*(exponent * log(base) for base, exponent in found[0]), log(found[1])])
        inner = argument[0].factors if argument and argument[0].coefficient == 1 else ()
        for base, exponent in [arguments(f, "power") for f in inner if arguments(f, "power")]:
            if _is_nonnegative(base) and not inner[0].tensor.is_complex:
                return to_term(exponent) * log(to_term(base))
    return None


def _is_nonnegative(value: Polynomial) -> bool:
    return all(m.coefficient > 0 and all(facts.is_nonnegative(f.tensor) for f in m.factors) for m in value)


@law
@of_factors
def size_of_product(factor: Factor) -> t.Scalar | None:
    """|a b| = |a| |b|."""
    for argument in arguments(factor, "abs"):
        match _as_one_term(argument):
            case (Monomial(scale, factors, (), ()),) if len(factors) > 1 or (
                factors and factors[0].power != 1
            ):
                if all(f.power.denominator == 1 for f in factors):
                    return abs(scale) * multiply(absolute(f.tensor[f.args]) ** f.power for f in factors)
    return None


@law
@of_factors
def power_of_product(factor: Factor) -> t.Scalar | None:
    """(a^k b)^y = a^(k y) b^y, if a is not negative. For even k it is |a|^(k y)."""
    parts = arguments(factor, "power")
    if not parts or not (found := _positive_parts(parts[0])):
        return None
    exponent = to_term(parts[1])
    rest = [power(found[1], exponent)] * (found[1] is not t.ONE)
    return multiply([*(power(base, times * exponent) for base, times in found[0]), *rest])


@law
def powers_of_one_base(monomial: Monomial) -> t.Scalar | None:
    """(x^a)^k x^b = x^(k a + b), if k is whole or x is not negative."""
    found: dict[Polynomial, dict[int, t.Scalar]] = {}
    for place, factor in enumerate(monomial.factors):
        parts = arguments(factor, "power")
        is_whole = factor.power.denominator == 1
        if (
            parts
            and not factor.conj
            and (is_whole or (_is_nonnegative(parts[0]) and not factor.tensor.is_complex))
        ):
            found.setdefault(parts[0], {})[place] = factor.power * to_term(parts[1])
    for base, exponents in found.items():
        if [monomial.factors[place].power for place in exponents] != [1]:
            return replaced(monomial, exponents, power(to_term(base), add(exponents.values())))
    return None


@law
def root_beside_power(monomial: Monomial) -> t.Scalar | None:
    """sqrt(x) x^a = x^(a + 1/2), for any real root of x, since that is defined only where x is not negative."""
    for (place, factor), (other, root) in permutations(enumerate(monomial.factors), 2):
        parts, base = arguments(factor, "power"), single(root._replace(power=1))
        is_real_root = root.power.denominator != 1 and not factor.tensor.is_complex
        if is_real_root and factor.power == 1 and parts[:1] == [(base,)] and not _is_nonnegative((base,)):
            return replaced(monomial, [place, other], power(base.term(), to_term(parts[1]) + root.power))
    return None


@law
def sum_over_itself(monomial: Monomial) -> t.Scalar | None:
    """S / (S + a) = 1 - a / (S + a), where S is a contraction."""
    for below in (
        f for f in monomial.factors if f.power <= -1 and isinstance(f.tensor, t.Array) and not f.conj
    ):
        terms = opened((single(below._replace(power=1)),))
        lead = max(terms, key=lambda m: len(m.dummies), default=Monomial())
        pattern = lead.avoiding(monomial.dummies)
        for _, rest in matches(pattern, monomial) if lead.dummies and not selects(lead) else ():
            others = to_term(m for m in terms if m is not lead)
            raised = [n for n, f in enumerate(rest.factors) if f == below]
            if raised:
                element = below._replace(power=1).term()
                return replaced(rest, raised, element ** (below.power + 1) - others * element**below.power)
    return None


@law
@of_factors
def number_in_exponent(factor: Factor) -> t.Scalar | None:
    """x^(a + k) = x^a x^k, if k is whole or x is not negative."""
    if not (parts := arguments(factor, "power")):
        return None
    base, exponent = parts
    number = Fraction(sum(m.coefficient for m in opened(exponent) if m.unscaled() == Monomial()))
    number = number if _is_nonnegative(base) else Fraction(floor(number))
    if not number:
        return None
    return power(to_term(base), to_term(exponent) - number) * to_term(base) ** number


def _sign_as_quotient(divisors: Collection[t.Tensor], factor: Factor) -> t.Scalar | None:
    """Returns z / |z| for sign(z), if |z| is among a formula's divisors, so that it has no value at zero anyway."""
    is_sign = arguments(factor, "sign") and facts.operands(factor.tensor)[0] in divisors
    return next((to_term(z) / absolute(to_term(z)) for z in arguments(factor, "sign") if is_sign), None)


@law
def two_cross_products(monomial: Monomial) -> t.Scalar | None:
    """The product of two Levi-Civita symbols is a determinant of deltas."""
    places = [n for n, f in enumerate(monomial.factors) if is_levi_civita(f.tensor) and f.power in (1, 2)]
    pairs = [*((n, n) for n in places if monomial.factors[n].power == 2), *combinations(places, 2)]
    for pair in pairs:
        first, second = (monomial.factors[place] for place in pair)
        terms = (
            sort_blocks(order, first.tensor.symmetry.blocks)[1]
            * guard(map(equal_in, first.tensor.domains, first.args, Move(order).apply(second.args)), t.ONE)
            for order in permutations((1, 2, 3))
        )
        return replaced(monomial, pair, add(terms))
    return None
