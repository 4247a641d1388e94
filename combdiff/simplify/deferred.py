"""Sums, products and quotients that wait until it is known whether a contraction reads them.

In `sum(i, j: x[i] * A[i, j] * x[j])` the products must come apart, so that terms can merge and the planner can
choose an order. In `exp(x[i] * A[i, j] * x[j])` they must stay as they were written.
"""

from itertools import combinations, count

from combdiff.ir.indices import Index
from combdiff.ir.operation import Elementwise
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, single
from combdiff.ir.terms import Tensor, TensorType
from combdiff.simplify.axes import conjugated, free_indices, has_complex_factor, read_at

_serials = count()

# The indices of one array in a product.
Span = frozenset[Index]


class Deferred(Tensor):
    """`row` applied to two monomials, or with no row the sum of several. It never stays in a normal form."""

    declared: TensorType
    serial: int

    def _type(self) -> TensorType:
        self.row: Elementwise | None = None
        self.axes: tuple[Index, ...] = ()
        self.operands: Polynomial = ()
        self.size = 1
        # The spans of the arrays in it, the axes along which it multiplies arrays of different spans,
        # and whether it holds a contraction.
        self.spans: set[Span] = set()
        self.joins: Span = frozenset()
        self.contracts = False
        return self.declared

    @property
    def is_low_rank(self) -> bool:
        """Whether no array in it has all its axes, so that it is larger than what it is made of."""
        return bool(self.spans) and frozenset(self.axes) not in self.spans


def deferred(row: Elementwise | None, operands: Polynomial) -> Monomial:
    """Returns the element of a new `Deferred` that stands for a row's value, or for a sum."""
    indices = tuple(free_indices(operands))
    declared = TensorType(tuple(index.domain for index in indices), has_complex_factor(operands))
    new = Deferred(declared, next(_serials))
    new.row, new.axes, new.operands = row, indices, operands
    new.size += sum(f.tensor.size for m in operands for f in m.factors if isinstance(f.tensor, Deferred))
    spans = [_outer_spans(operand) for operand in operands]
    if row is not None and row.powers[1] < 0 and operands[1].factors:
        # To divide last costs no more, unless the numerator is an outer product.
        if not spans[0] or frozenset(operands[0].free_indices()) in spans[0]:
            new.spans = {frozenset(new.axes)} - {frozenset()}
            return single(Factor(new, indices))
        operands, spans = operands[:1], [spans[0], {frozenset(operands[1].free_indices())} - {frozenset()}]
    new.spans = set().union(*spans)
    new.joins = frozenset().union(*map(_joins, operands), _joined(spans if row else [])) & {*new.axes}
    new.contracts = any(map(is_contraction, operands))
    return single(Factor(new, indices))


def operands_of(factor: Factor) -> Polynomial:
    """Returns the operands of a `Deferred` at a factor's subscripts, conjugated if the factor is."""
    tensor = factor.tensor
    assert isinstance(tensor, Deferred)
    return read_at(conjugated(tensor.operands) if factor.conj else tensor.operands, tensor.axes, factor.args)


def is_open(factor: Factor) -> bool:
    """Tells whether a factor may still come apart."""
    return isinstance(factor.tensor, Deferred) and factor.power == 1


def contracted_factors(monomial: Monomial) -> list[Factor]:
    """Returns the factors that a monomial will have once the contractions in it have come apart."""
    found = []
    for factor in monomial.factors:
        tensor = factor.tensor
        comes_apart = isinstance(tensor, Deferred) and tensor.row and (tensor.contracts or tensor.joins)
        if comes_apart and factor.power == 1 and monomial.dummies:
            summed = (operand._replace(dummies=monomial.dummies) for operand in operands_of(factor))
            found += [inner for operand in summed for inner in contracted_factors(operand)]
        else:
            found.append(factor)
    return found


def is_contraction(monomial: Monomial, summed: tuple[Index, ...] = ()) -> bool:
    """Tells whether it sums along a product of arrays with different indices, if `summed` are summed too."""
    if any(isinstance(f.tensor, Deferred) and f.power == 1 and f.tensor.contracts for f in monomial.factors):
        return True
    dummies = monomial.dummies + summed
    return bool(dummies) and not _joins(monomial).isdisjoint(dummies)


def _read(span: Span, factor: Factor) -> Span:
    assert isinstance(factor.tensor, Deferred)
    if factor.args == factor.tensor.axes:
        return span
    pairs = zip(factor.tensor.axes, factor.args)
    return frozenset(index for axis, arg in pairs if axis in span for index in arg.free_indices)


def _spans(factor: Factor) -> set[Span]:
    if isinstance(factor.tensor, Deferred) and factor.power == 1:
        return {_read(span, factor) for span in factor.tensor.spans} - {frozenset()}
    return {frozenset(factor.indices())} - {frozenset()}


def _outer_spans(monomial: Monomial) -> set[Span]:
    if monomial.dummies:
        return {frozenset(monomial.free_indices())} - {frozenset()}
    return set().union(*map(_spans, monomial.factors))


def _joined(spans: list[set[Span]]) -> Span:
    pairs = (a | b for left, right in combinations(spans, 2) for a in left for b in right if a != b)
    return frozenset().union(*pairs)


def _joins(monomial: Monomial) -> Span:
    inner = [
        _read(f.tensor.joins, f) for f in monomial.factors if isinstance(f.tensor, Deferred) and f.power == 1
    ]
    return _joined([_spans(factor) for factor in monomial.factors]).union(*inner)
