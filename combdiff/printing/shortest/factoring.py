"""Takes common factors out of a sum, on either side of a contraction."""

from collections.abc import Iterator
from typing import NamedTuple

from combdiff.ir import facts
from combdiff.ir.indices import Index, equal_in, fresh, fresh_axes
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, is_indicator, is_inverse, selects
from combdiff.simplify.matching import placements


class Factored(NamedTuple):
    """A product of `outside` and the sum of `inside`, in whose terms its dummies are free."""

    outside: Monomial
    inside: Polynomial


def groups(terms: Polynomial, by_force: bool = False) -> Iterator[tuple[Factored, Polynomial]]:
    """Yields each largest group of terms that share a factor, with all that they share, and the other terms.

    With `by_force`, a term that lacks the factor gets it by way of a unit matrix: as I A, or as inv(A) A.
    """
    seen: set[tuple[object, ...]] = set()
    for first, term in enumerate(terms):
        for factor in _candidates(term):
            # The same factor at other dummies would find the same group.
            seed = (
                *factor._replace(args=()),
                *(x if x.free_indices.isdisjoint(term.dummies) else None for x in factor.args),
            )
            if seed in seen or (by_force and set(factor.indices()).isdisjoint(term.dummies)):
                continue
            seen.add(seed)
            shared, rests = _taken_from(terms, first, factor, by_force)
            if by_force and len(rests) == len(_taken_from(terms, first, factor, False)[1]):
                continue
            if len(rests) > 1 and (key := (factor.tensor, factor.power, *rests)) not in seen:
                seen.add(key)
                found = _with_all_common(Factored(shared, tuple(rests.values())))
                if _is_safe(found):
                    yield found, tuple(m for n, m in enumerate(terms) if n not in rests)


def common_part(terms: Polynomial) -> Factored:
    """Returns a sum with all that its terms share outside."""
    found = _with_all_common(Factored(Monomial(), terms))
    return found if _is_safe(found) else Factored(Monomial(), terms)


def _candidates(term: Monomial) -> list[Factor]:
    parts = [f._replace(power=1) for f in term.factors if f.power.denominator == 1 and f.power > 1]
    return [*term.factors, *parts]


def _taken_from(
    terms: Polynomial, first: int, factor: Factor, by_force: bool
) -> tuple[Monomial, dict[int, Monomial]]:
    """Returns a factor of one term as a product with new dummies, and what is left of each term that has it."""
    renamed = {i: fresh(i.domain) for i in factor.indices() if i in terms[first].dummies}
    factor, dummies = factor.substitute(renamed), tuple(renamed.values())
    rests = {n: _without(term, factor, dummies) for n, term in enumerate(terms)}
    if by_force:
        forced = _divided if is_inverse(factor.tensor) else _with_delta
        rests = {n: rest or forced(terms[n], factor, dummies) for n, rest in rests.items()}
    return Monomial(factors=(factor,), dummies=dummies), {n: rest for n, rest in rests.items() if rest}


def _without(term: Monomial, factor: Factor, dummies: tuple[Index, ...]) -> Monomial | None:
    """Returns the term without a factor. The sums that the factor takes part in go over `dummies`, which are free."""
    for values, rest in placements((factor,), term, dummies):
        renamed = {
            old: new for new, old in values.items() if isinstance(old, Index) and old.domain is new.domain
        }
        if len(renamed) == len(dummies) and renamed.keys() <= set(term.dummies):
            return rest.rewrite(renamed, (dummy for dummy in rest.dummies if dummy not in renamed))
    return None


def _with_delta(term: Monomial, factor: Factor, dummies: tuple[Index, ...]) -> Monomial | None:
    """Returns c I, as what is left of c x = c I x."""
    for values, rest in (
        placements((factor,), term, dummies) if len(dummies) == 1 and factor.power == 1 else ()
    ):
        axis, (dummy,) = values.get(dummies[0]), dummies
        if (
            isinstance(axis, Index)
            and axis not in term.dummies
            and axis.domain is dummy.domain
            and axis.domain.kind != "continuous"
        ):
            return rest._replace(conditions=(*rest.conditions, equal_in(axis.domain, axis, dummy)))
    return None


def _divided(term: Monomial, inverse: Factor, dummies: tuple[Index, ...]) -> Monomial | None:
    """Returns A x, as what is left of x = inv(A) A x."""
    assert is_inverse(inverse.tensor)
    own = [arg for arg in inverse.args if isinstance(arg, Index) and arg not in dummies]
    if (
        len(inverse.args) != 2
        or len(dummies) != 1
        or len(own) != 1
        or inverse.power != 1
        or dummies[0] not in inverse.args
    ):
        return None
    (axis,), (inner,) = own, fresh_axes([own[0].domain])
    if axis.domain is not inverse.tensor.domains[0] or dummies[0].domain is not axis.domain:
        return None
    args = (dummies[0], inner) if inverse.args[0] is axis else (inner, dummies[0])
    matrix = Monomial(factors=(Factor(inverse.tensor.args[0], args, inverse.conj),))
    product = term.substitute({axis: inner}).times(matrix)
    return product._replace(dummies=(*product.dummies, inner))


def _with_all_common(found: Factored) -> Factored:
    outside, inside = found
    for first, term in enumerate(inside):
        for factor in _candidates(term):
            if all(any(f.tensor is factor.tensor for f in other.factors) for other in inside):
                shared, rests = _taken_from(inside, first, factor, False)
                if len(rests) == len(inside):
                    more = outside._replace(
                        factors=outside.factors + shared.factors, dummies=outside.dummies + shared.dummies
                    )
                    return _with_all_common(Factored(more, tuple(rests.values())))
    guards = tuple(
        c
        for c in inside[0].conditions
        if all(c in m.conditions and c.free_indices.isdisjoint(m.dummies) for m in inside)
    )
    unguarded = tuple(
        m._replace(conditions=tuple(c for c in m.conditions if c not in guards)) for m in inside
    )
    return Factored(outside._replace(conditions=guards), unguarded)


def _is_safe(found: Factored) -> bool:
    """Returns whether no factor leaves a guard that keeps it finite, or keeps its subscripts in range."""
    outside, inside = found
    guarded = [
        m
        for m in inside
        if any(c.relation != "==" for c in m.conditions) or any(is_indicator(f.tensor) for f in m.factors)
    ]
    if guarded and any(facts.is_singular(f) for f in outside.factors if f.args):
        return False
    return not any(map(selects, inside)) or not facts.missing_guards(outside, ())
