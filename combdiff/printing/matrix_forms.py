"""Matrix notation, as terms for printers.

Sums, products, powers and functions are the ordinary terms, read elementwise. A vector is a column, and a
row exists only as a factor of a Chain.
"""

from collections.abc import Iterable

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain
from combdiff.ir.symmetry import Move


class MatrixForm(t.Scalar):
    """A vector, a matrix or a number that is written without subscripts."""

    @property
    def rank(self) -> int:
        return 0


class Whole(MatrixForm):
    """An array without its subscripts."""

    tensor: t.Tensor
    # How many of its axes are continuous, which the formula leaves unsaid.
    hidden: int = 0

    @property
    def rank(self) -> int:
        return self.tensor.rank - self.hidden


class Marked(MatrixForm):
    """A form with a transpose, a star, or both, which is a dagger."""

    value: t.Scalar
    transposed: bool
    conjugated: bool

    @property
    def rank(self) -> int:
        return rank_of(self.value)


class Chain(MatrixForm):
    """A matrix product."""

    factors: tuple[t.Scalar, ...]

    @property
    def rank(self) -> int:
        return (not is_row(self.factors[0])) + (not _is_column(self.factors[-1]))


class UnitMatrix(MatrixForm):
    """The unit matrix over a domain."""

    domain: Domain

    @property
    def rank(self) -> int:
        return 2


class Ones(MatrixForm):
    """The vector of ones over a domain."""

    domain: Domain

    @property
    def rank(self) -> int:
        return 1


class Diag(MatrixForm):
    """The diagonal of a matrix, or the matrix with this diagonal."""

    value: t.Scalar

    @property
    def rank(self) -> int:
        return 3 - rank_of(self.value)


class MatrixTrace(MatrixForm):
    """The trace of a matrix."""

    value: t.Scalar


class Total(MatrixForm):
    """The sum of all elements."""

    value: t.Scalar


class Norm(MatrixForm):
    """Euclidean, which for a matrix is the Frobenius norm."""

    value: t.Scalar

    def _derive(self) -> None:
        self.is_complex = False


MATRIX_WORDS = (
    "conj",
    "diag",
    "eye",
    "matrix_power",
    "norm",
    "outer",
    "trace",
    "transpose",
)  # of the language
ELEMENTWISE = (t.Add, t.Mul, t.Power, t.Apply, t.Conj)


def rank_of(term: node.Node) -> int:
    if isinstance(term, MatrixForm):
        return term.rank
    return max(map(rank_of, term.children), default=0) if isinstance(term, ELEMENTWISE) else 0


def is_row(term: t.Scalar) -> bool:
    return isinstance(term, Marked) and term.transposed and term.rank == 1


def _is_column(term: t.Scalar) -> bool:
    return rank_of(term) == 1 and not is_row(term)


def parts_of(form: t.Scalar) -> list[node.Node]:
    """Returns a form's nodes, without the insides of tensors or of sums that stay in index notation."""
    return node.postorder([form], lambda part: isinstance(part, (MatrixForm, *ELEMENTWISE)))


def is_field(form: t.Scalar) -> bool:
    """Returns whether a form reads a field at a point that it leaves unsaid."""
    return any(isinstance(part, Whole) and part.hidden for part in parts_of(form))


def is_in_language(form: t.Scalar) -> bool:
    """Returns whether the language can write a form.

    It sums along no single axis, and broadcasts a number only within a sum.
    """
    parts = parts_of(form)
    # What a comparison leaves out may be NaN, which a matrix product would let through.
    selects = any(isinstance(x, t.Apply) and x.operation.indicator and rank_of(x) for x in parts)
    for part in (part for part in parts if not _is_matrix_of_ones(part)):
        if isinstance(part, Marked) and isinstance(part.value, Ones):
            if any(part in x.children and not _is_matrix_of_ones(x) for x in parts):
                return False
            continue
        if isinstance(part, Chain) and selects:
            return False
        if isinstance(part, Marked) and is_row(part) and _is_reciprocal(part.value):
            return False
        operands = [child for child in part.children if isinstance(part, (MatrixForm, *ELEMENTWISE))]
        if isinstance(part, t.Add):
            if all(map(_is_filled, operands)):
                return False
        elif not _is_filled(part) and any(map(_is_filled, operands)):
            return False
    return not _is_filled(form)


def _is_reciprocal(term: t.Scalar) -> bool:
    """Returns whether this is 1 / x, whose row reads worse than a sum of quotients."""
    return isinstance(term, t.Power) and term.exponent < 0


def _is_filled(term: node.Node) -> bool:
    """Returns whether this is a vector or matrix of equal elements."""
    if isinstance(term, t.Mul):
        return is_ones(term.factors[-1]) and not any(map(rank_of, term.factors[:-1]))
    return is_ones(term)


def is_ones(term: node.Node) -> bool:
    return isinstance(term, Ones) or _is_matrix_of_ones(term)


def _is_matrix_of_ones(term: node.Node) -> bool:
    match term:
        case Chain(factors=(Ones(), Marked(value=Ones()))):
            return True
    return False


def count_marks(form: t.Scalar) -> int:
    """Counts transposes and stars. On a complex value a dagger counts for less than either alone."""
    if isinstance(form, Marked):
        return 2 + (form.is_complex and form.transposed != form.conjugated) + count_marks(form.value)
    if not isinstance(form, (MatrixForm, *ELEMENTWISE)):
        return 0
    return sum(count_marks(part) for part in form.children if isinstance(part, t.Scalar))


def chain(factors: Iterable[t.Scalar]) -> t.Scalar:
    flat = [x for factor in factors for x in (factor.factors if isinstance(factor, Chain) else (factor,))]
    flat = [factor for factor in flat if not isinstance(factor, UnitMatrix)] or flat[:1]
    return flat[0] if len(flat) == 1 else Chain(tuple(flat))


def marked(form: t.Scalar, transposed: bool = False, conjugated: bool = False) -> t.Scalar:
    """Returns the transpose or conjugate, with as few marks as symmetries and brackets allow."""
    rank = rank_of(form)
    transposed, conjugated = transposed and rank > 0, conjugated and form.is_complex
    if not transposed and not conjugated:
        return form
    if isinstance(form, Marked):
        return marked(form.value, transposed != form.transposed, conjugated != form.conjugated)
    if isinstance(form, Chain):
        factors = form.factors[::-1] if transposed else form.factors
        return Chain(tuple(marked(factor, transposed, conjugated) for factor in factors))
    if isinstance(form, UnitMatrix):
        return form
    if isinstance(form, Diag) and rank == 2:
        return Diag(marked(form.value, conjugated=conjugated))
    if isinstance(form, Whole) and rank == 2 and transposed:
        symmetry = form.tensor.symmetry
        for is_hermitian in (False, True):
            if Move((2, 1), 1, is_hermitian) in symmetry:
                return marked(form, conjugated=conjugated != is_hermitian)
    outside = Marked(form, transposed, conjugated)
    # A conjugate may not pass a branch cut.
    passes = isinstance(form, t.Add | t.Mul) or (isinstance(form, t.Power | t.Apply) and not conjugated)
    if rank == 1 and transposed:
        conjugate = marked(form, conjugated=True)
        if isinstance(conjugate, Marked) or conjugate is form:
            return outside
        return min(outside, Marked(conjugate, True, not conjugated), key=count_marks)
    if not passes:
        return outside
    inside: t.Scalar = form.with_children(lambda part: marked(part, transposed, conjugated))
    return min(inside, outside, key=count_marks)
