"""Adds up like terms. Python proposes which terms are alike, and the e-graph proves it."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from combdiff.ir.node import TERM_CACHES
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, exact, is_indicator
from combdiff.ir.terms import IMAGINARY
from combdiff.simplify.deltas import join_regions, resolve_conditions
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.labelling import propose
from combdiff.simplify.ordering import monomial_key

_CLAIMS_AT_ONCE = 500
_REMEMBERED = 100_000

# Monomials with coefficient one, and their proven canonical forms. Zero has coefficient zero.
_canonical: dict[Monomial, Monomial] = {}
TERM_CACHES.append(_canonical.clear)


def merge_powers(monomial: Monomial) -> Monomial:
    """Merges equal factors: x * x is x^2, x / x is 1, and 1j * 1j is -1."""
    powers: dict[Factor, int | Fraction] = {}
    coefficient, turns = monomial.coefficient, 0
    for tensor, args, conj, power in monomial.factors:
        if tensor is IMAGINARY and power.denominator == 1:
            turns += int(-power if conj else power)
        else:
            base = Factor(tensor, args, conj)
            powers[base] = powers.get(base, 0) + power
    factors = [
        base if power == 1 or (power > 0 and is_indicator(base.tensor)) else base._replace(power=exact(power))
        for base, power in powers.items()
        if power
    ]
    if turns % 2:
        factors.insert(0, Factor(IMAGINARY))
    return Monomial(-coefficient if turns % 4 > 1 else coefficient, tuple(factors), *monomial[2:])


def collect(polynomial: Iterable[Monomial], egraph: EGraph) -> Polynomial:
    """The canonical form of a polynomial whose free indices are canonical axes."""
    return collect_each([polynomial], egraph)[0]


def collect_each(polynomials: Sequence[Iterable[Monomial]], egraph: EGraph) -> list[Polynomial]:
    resolved = [
        [m for m in map(resolve_conditions, polynomial) if m is not None] for polynomial in polynomials
    ]
    shapes = [[m.unscaled() for m in polynomial] for polynomial in resolved]
    forms = _canonical_forms([shape for each in shapes for shape in each], egraph)
    results = []
    for polynomial, each in zip(resolved, shapes):
        totals: dict[Monomial, list[Fraction]] = {}
        for monomial, shape in zip(polynomial, each):
            form = forms[shape]
            weight = (
                monomial.coefficient if form.coefficient == 1 else monomial.coefficient * form.coefficient
            )
            totals.setdefault(form.unscaled(), []).append(weight)
        summed = (key._replace(coefficient=sum(rest, first)) for key, (first, *rest) in totals.items())
        result = tuple(sorted((m for m in summed if m.coefficient), key=monomial_key))
        joined = join_regions(result)
        results.append(result if joined is None else collect(joined, egraph))
    return results


def _canonical_forms(monomials: list[Monomial], egraph: EGraph) -> dict[Monomial, Monomial]:
    forms: dict[Monomial, Monomial] = {}
    claims = []
    for monomial in dict.fromkeys(monomials):
        if (known := _canonical.get(monomial)) is not None:
            forms[monomial] = known
            continue
        proposal = propose(monomial)
        forms[monomial] = proposal.renamed
        if proposal.sign != 1 or proposal.least != proposal.renamed:
            claims.append((monomial, proposal))
    for start in range(0, len(claims), _CLAIMS_AT_ONCE):
        batch = claims[start : start + _CLAIMS_AT_ONCE]
        proofs = egraph.signs_between([(proposal.renamed, proposal.least) for _, proposal in batch])
        for (monomial, proposal), signs in zip(batch, proofs):
            if (proposal.sign or -1) in signs:
                forms[monomial] = proposal.least.scaled(proposal.sign)
    # A symmetry can show that two factors of one monomial are the same.
    merged = {m: merge_powers(form) for m, form in forms.items() if form.coefficient and _has_repeats(form)}
    merged = {m: form for m, form in merged.items() if len(form.factors) < len(forms[m].factors)}
    if merged:
        again = _canonical_forms([form.unscaled() for form in merged.values()], egraph)
        forms |= {m: again[form.unscaled()].scaled(form.coefficient) for m, form in merged.items()}
    if len(_canonical) > _REMEMBERED:
        _canonical.clear()
    _canonical.update(forms)
    _canonical.update((form.unscaled(),) * 2 for form in forms.values() if form.coefficient)
    return forms


def _has_repeats(monomial: Monomial) -> bool:
    return len({factor[:3] for factor in monomial.factors}) < len(monomial.factors)
