"""Compiles spin-adapted products of two tensors, with as few large contractions as their coefficients allow."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Index, canonical_axes
from combdiff.ir.polynomial import Factor, Monomial, to_term
from combdiff.ir.symmetry import Move
from combdiff.manybody.formulas import BlockFormula, BlockTensor, Occurrence, ProductTerm
from combdiff.manybody.intermediates import factored, is_ladder
from combdiff.manybody.ladders import LadderCall
from combdiff.manybody.spaces import Label, Space
from combdiff.manybody.spin.adaptation import SpinScheme, adapted
from combdiff.manybody.translation import Translation, moves_of
from combdiff.simplify.ordering import least_form


class Kernel(NamedTuple):
    """A definition in normal form, of the `inputs` and the `ladders`.

    Its `outputs` are not yet averaged over their symmetry.
    """

    definition: Definition
    inputs: list[BlockTensor]
    ladders: dict[str, LadderCall]
    outputs: list[BlockTensor]


class Derivation:
    """Formulas in factored form. Tensors whose names start with a letter of `fixed` last for many calls."""

    def __init__(self, formulas: Sequence[BlockFormula], fixed: str, is_complex: bool) -> None:
        self.results, self._is_complex = [formula.tensor for formula in formulas], is_complex
        self._factored = factored(formulas, lambda tensor: tensor.name[0] in fixed)
        self._kernels: dict[Hashable, Kernel] = {}

    def kernel(self, scheme: SpinScheme, spins: Mapping[str, int]) -> Kernel:
        """The kernel in a spin scheme, where some tensors have these spins."""
        key = type(scheme), *spins.items()
        if key not in self._kernels:
            formulas, symbols = adapted(self._factored, scheme, spins), {x.symbol for x in self.results}
            self._kernels[key] = _kernel(formulas, symbols, scheme.spaces, self._is_complex)
        return self._kernels[key]


def _kernel(
    formulas: Sequence[BlockFormula], symbols: Collection[str], spaces: Sequence[Space], is_complex: bool
) -> Kernel:
    """The kernel for the components of the tensors with these symbols. The other formulas are intermediates."""
    translation, outputs = Translation(spaces, is_complex), {}
    ladders: dict[t.Unknown, LadderCall] = {}
    for result, terms in _needed(formulas, symbols):
        plain = [
            term for term in terms if not (term.factors and is_ladder(term.factors[0], term.factors[1:]))
        ]
        total = list(_by_rank([translation.monomial(term, result) for term in plain]))
        total += [_ladder(term, result, translation, ladders) for term in terms if term not in plain]
        if result.symbol in symbols:
            outputs[result] = t.Array(translation.axes(result), to_term(total))
        else:
            translation.defined[result] = translation.averaged(result, total)
    definition = Definition("kernel", (*translation.variables.values(), *ladders), tuple(outputs.values()))
    return Kernel(
        definition, list(translation.variables), {x.name: call for x, call in ladders.items()}, list(outputs)
    )


def _needed(formulas: Sequence[BlockFormula], symbols: Collection[str]) -> list[BlockFormula]:
    read, needed = set[BlockTensor](), []
    for formula in reversed(formulas):
        if formula.tensor.symbol in symbols or formula.tensor in read:
            needed.append(formula)
            read.update(factor.tensor for term in formula.terms for factor in term.factors)
    return needed[::-1]


def _ladder(
    term: ProductTerm, result: BlockTensor, translation: Translation, ladders: dict[t.Unknown, LadderCall]
) -> Monomial:
    """The term as a call, which takes the other factor with the summed axes last."""
    integrals, other = term.factors
    is_transposed = integrals.labels[0] in other.labels
    kept, summed = (integrals.labels[:2], integrals.labels[2:])[:: -1 if is_transposed else 1]
    labels = [*(label for label in other.labels if label not in summed), *summed]
    source = translation.tensor(other.tensor)
    axes = canonical_axes(source.domains[other.labels.index(label)] for label in labels)
    element = source[[axes[labels.index(label)] for label in other.labels]]
    argument = t.Array(axes, element.conj() if other.conj and translation.is_complex else element)
    kind = t.TensorType(argument.domains, translation.is_complex)
    unknown = t.Unknown(f"ladder{len(ladders) + 1}", t.FunctionType((kind,), kind))
    ladders[unknown] = LadderCall(integrals.tensor, is_transposed, _mirror(other, labels))
    indices = dict(zip(result.labels, translation.axes(result)))
    call = Factor(t.Call(unknown, (argument,)), tuple(indices[label] for label in (*labels[:-2], *kept)))
    return Monomial(term.coefficient, (call,))


def _mirror(factor: Occurrence, labels: list[Label]) -> Move | None:
    """A symmetry of the factor, with its axes in this order, that permutes those before the last two."""
    for move in moves_of(factor.tensor):
        images = dict(zip(factor.labels, move.apply(factor.labels)))
        moved = [images[label] for label in labels]
        if moved[:-2] != labels[:-2] and {*moved[-2:]} == {*labels[-2:]}:
            return Move(tuple(labels.index(label) + 1 for label in moved), move.sign)
    return None


def _by_rank(terms: Iterable[Monomial]) -> Iterator[Monomial]:
    """The same sum, where the products Σ c[m,n] A_m B_n over the same indices are as many as the rank of c.

    This is Gaussian elimination, and finds such combinations as 2 t[a,b,i,j] - t[b,a,i,j].
    """
    matrices: dict[tuple[frozenset[Index], ...], dict[tuple[Factor, Factor], Fraction]] = {}
    for term in terms:
        if len(term.factors) != 2:
            yield term
            continue
        (first, a), (second, b) = map(least_form, term.factors)
        key = frozenset(first.indices()), frozenset(second.indices())
        matrices.setdefault(key, defaultdict(Fraction))[first, second] += a * b * term.coefficient
    for (left, right), matrix in matrices.items():
        summed = tuple(sorted(left & right, key=lambda index: index.serial))
        while entries := {pair: c for pair, c in matrix.items() if c}:
            (first, second), pivot = max(entries.items(), key=lambda entry: abs(entry[1]))
            column = {first: Fraction(1)} | {a: c / pivot for (a, b), c in entries.items() if b == second}
            row = {second: Fraction(1)} | {b: c / pivot for (a, b), c in entries.items() if a == first}
            for pair in product(column, row):
                matrix[pair] -= pivot * column[pair[0]] * row[pair[1]]
            yield Monomial(pivot, (_combined(column), _combined(row)), summed)


def _combined(weights: dict[Factor, Fraction]) -> Factor:
    first, *others = weights
    if not others:
        return first
    axes = canonical_axes(first.tensor.domains)
    parts = [(*least_form(x.substitute(dict(zip(first.indices(), axes)))), c) for x, c in weights.items()]
    parts.sort(key=lambda part: (part[0].tensor.digest, [index.serial for index in part[0].indices()]))
    return Factor(t.Array(axes, to_term(Monomial(sign * c, (x,)) for x, sign, c in parts)), first.args)
