"""Finds the matrix form of a term in index notation.

A product is a graph, with a vertex for each index, a matrix on each edge and vectors on the vertices. A summed
index with at most two neighbours can be removed by a matrix product, and there is a form if all can.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from combdiff.ir import terms as t
from combdiff.ir.build import contract, multiply
from combdiff.ir.indices import Index, equal_in
from combdiff.ir.symmetry import Move
from combdiff.printing.matrix_forms import (
    ELEMENTWISE,
    Chain,
    Diag,
    Marked,
    MatrixTrace,
    Norm,
    Ones,
    Total,
    UnitMatrix,
    Whole,
    chain,
    count_marks,
    marked,
    parts_of,
    rank_of,
)
from combdiff.printing.term_layout import as_quotient, factors_of

Axes = tuple[Index, ...]


class _NoForm(Exception):
    """Says that a term cannot be written without subscripts."""


class Recogniser:
    """Finds the forms that `accepts` takes, which are those that a printer can write and prefers to indices.

    With `hides_points` a field is read at one point, as in a paper. Otherwise it is one array.
    """

    def __init__(self, accepts: Callable[[t.Scalar], bool], hides_points: bool = False) -> None:
        self.accepts, self.hides_points = accepts, hides_points
        self.forms: dict[t.Tensor, t.Scalar | None] = {}

    def form_of(self, tensor: t.Tensor) -> t.Scalar | None:
        """Returns an array's matrix form, if it has one. A scalar always does, in which other sums stay as they are."""
        if not isinstance(tensor, t.Array) or tensor.free_indices:
            return None
        if tensor not in self.forms:
            body, axes = tensor.body, self._shown(tensor.axes)
            self.forms[tensor] = self._attempt(lambda: self._form(body, axes)) if axes else self.scalar(body)
        return self.forms[tensor]

    def _shown(self, indices: Iterable[Index]) -> Axes:
        return tuple(index for index in indices if _is_discrete(index) or not self.hides_points)

    def _attempt(self, find: Callable[[], t.Scalar]) -> t.Scalar | None:
        try:
            form = find()
        except _NoForm:
            return None
        return form if self.accepts(form) else None

    def scalar(self, term: t.Scalar) -> t.Scalar:
        """Returns a scalar with a form in place of each sum that has one."""
        if isinstance(term, t.Sum):
            if (dummies := self._shown(term.indices)) != term.indices:
                points = tuple(index for index in term.indices if index not in dummies)
                return t.Sum(points, self.scalar(contract(dummies, term.body)))
            return (
                self._attempt(lambda: self._product(term, ()))
                or self._attempt(lambda: self._total(term))
                or term
            )
        form: t.Scalar = term.with_children(self.scalar) if isinstance(term, ELEMENTWISE) else term
        if isinstance(form, t.Power) and isinstance(form.base, t.Power) and isinstance(form.base.base, Norm):
            exponent = form.base.exponent * form.exponent
            return form.base.base if exponent == 1 else form.base.base**exponent
        return form

    def _form(self, term: t.Scalar, axes: Axes) -> t.Scalar:
        """Returns the scalar, vector or matrix whose element at `axes` is `term`."""
        if len(axes) > 2 or not all(map(_is_discrete, axes)):
            return self._elementwise(term, axes)
        if not axes:
            return self.scalar(term)
        if isinstance(term, t.Add):
            terms = [self._form(part, axes) for part in term.terms]
            first = next((n for n, part in enumerate(terms) if as_quotient(part).coefficient > 0), 0)
            return t.Add((terms.pop(first), *terms))
        return self._product(term, axes)

    def _elementwise(self, term: t.Scalar, axes: Axes) -> t.Scalar:
        """Returns the form of a term in which all arrays have the same subscripts, whatever their number."""
        if isinstance(term, ELEMENTWISE) and not term.free_indices.isdisjoint(axes):
            form: t.Scalar = term.with_children(
                lambda x: self._elementwise(x, axes) if x.free_indices else self.scalar(x)
            )
            return form
        if not isinstance(term, t.Element) or term.args != axes or term.tensor.free_indices:
            raise _NoForm
        is_slope = isinstance(term.tensor, t.FieldDerivative)
        if is_slope or term.tensor.domains != tuple(axis.domain for axis in axes):
            raise _NoForm
        return Whole(term.tensor)

    def _total(self, term: t.Sum) -> t.Scalar:
        elements = (
            x for x in parts_of(term.body) if isinstance(x, t.Element) and {*x.args} == {*term.indices}
        )
        order = next((x.args for x in elements if len(x.args) == len(term.indices)), term.indices)
        return Total(self._elementwise(term.body, tuple(sorted(term.indices, key=order.index))))

    def _product(self, term: t.Scalar, axes: Axes) -> t.Scalar:
        dummies = term.indices if isinstance(term, t.Sum) else ()
        if not all(map(_is_discrete, dummies)):
            raise _NoForm
        graph = _Graph((*axes, *dummies))
        for factor in factors_of(term.body if isinstance(term, t.Sum) else term):
            own = tuple(index for index in graph.vectors if index in factor.free_indices)
            graph.add(own, self._factor(factor, own))
        graph.sum_over(dummies)
        return graph.read(axes)

    def _factor(self, factor: t.Scalar, axes: Axes) -> t.Scalar:
        """Returns the form of a factor that has all of `axes`."""
        if len(axes) > 2:
            raise _NoForm
        if not axes or isinstance(factor, t.Add | t.Sum):
            return self._form(factor, axes)
        if isinstance(factor, t.Conj):
            return marked(self._form(factor.value, axes), conjugated=True)
        if isinstance(factor, t.Power | t.Apply):
            form: t.Scalar = factor.with_children(
                lambda part: self._form(part, axes if self._shown(part.free_indices) else ())
            )
            return form
        if isinstance(factor, t.Element) and not factor.tensor.free_indices:
            plain = [arg for arg in factor.args if isinstance(arg, Index)]
            args = self._shown(plain)
            whole = Whole(factor.tensor, len(plain) - len(args))
            if tuple(arg.domain for arg in plain) == factor.tensor.domains:
                if args in (axes, axes[::-1]):
                    return marked(whole, transposed=args != axes)
                if args == axes * 2 and len(axes) == 1:
                    return Diag(whole)
        is_square = len(axes) == 2 and axes[0].domain is axes[1].domain
        if is_square and factor is t.Guard((equal_in(axes[0].domain, *axes),), t.ONE):
            return UnitMatrix(axes[0].domain)
        raise _NoForm


class _Graph:
    """A product as vectors on its indices and matrices between them."""

    def __init__(self, indices: Axes) -> None:
        self.scalars: list[t.Scalar] = []
        self.vectors: dict[Index, list[t.Scalar]] = {index: [] for index in indices}
        self.edges: list[tuple[Axes, t.Scalar]] = []

    def add(self, axes: Axes, form: t.Scalar) -> None:
        if len(axes) == 2:
            self.edges.append((axes, form))
        else:
            (self.vectors[axes[0]] if axes else self.scalars).append(form)

    def _neighbours(self, index: Index) -> list[Index]:
        return list(
            dict.fromkeys(x for ends, _ in self.edges if index in ends for x in ends if x is not index)
        )

    def _take(self, row: Index, column: Index) -> list[t.Scalar]:
        """Removes the matrices between two indices."""
        taken = [
            marked(x, transposed=ends[0] is column) for ends, x in self.edges if {*ends} == {row, column}
        ]
        self.edges = [edge for edge in self.edges if {*edge[0]} != {row, column}]
        return taken

    def sum_over(self, dummies: Axes) -> None:
        left = list(dummies[::-1])
        while left:
            index = min(left, key=lambda index: len(self._neighbours(index)))
            neighbours, vectors = self._neighbours(index), self.vectors.pop(index)
            left.remove(index)
            if not neighbours:
                self.add((), _total(vectors, index))
            elif len(neighbours) == 1:
                (other,) = neighbours
                is_closed = other in left and self._neighbours(other) == [index] and not self.vectors[other]
                matrices = self._take(other, index)
                if is_closed and not vectors and (total := _matrix_total(matrices)):
                    left.remove(other)
                    self.add((), total)
                elif not vectors and len(matrices) > 1 and any(isinstance(x, Chain) for x in matrices):
                    self.add((other,), Diag(_paired_rows(matrices)))
                else:
                    self.add((other,), chain([multiply(matrices), _vector(vectors, index)]))
            elif len(neighbours) == 2:
                row, column = neighbours
                first, last = multiply(self._take(row, index)), multiply(self._take(index, column))
                self.add((row, column), chain([first, *_diagonal(vectors), last]))
            else:
                raise _NoForm

    def read(self, axes: Axes) -> t.Scalar:
        if len(axes) < 2:
            factors = [*self.scalars, *(_vector(self.vectors[axis], axis) for axis in axes)]
        else:
            factors = [*self.scalars, _with_few_marks(chain(self._matrix_factors(*axes)))]
        return multiply(x for factor in factors for x in _unturned(factor))

    def _matrix_factors(self, row: Index, column: Index) -> list[t.Scalar]:
        matrices = self._take(row, column)
        left, right = self.vectors[row], self.vectors[column]
        if not matrices:
            return [_vector(left, row), marked(_vector(right, column), transposed=True)]
        if (unit := UnitMatrix(row.domain)) in matrices:
            diagonals = [Diag(matrix) for matrix in matrices if matrix is not unit]
            return [unit, *_diagonal([*left, *diagonals, *right])]
        return [*_diagonal(left), multiply(matrices), *_diagonal(right)]


def _with_few_marks(product: t.Scalar) -> t.Scalar:
    """Returns a matrix product, or the transpose of another if that spares two marks or more."""
    turned = Marked(marked(product, True, True), True, product.is_complex)
    return (
        turned if isinstance(product, Chain) and count_marks(turned) + 4 <= count_marks(product) else product
    )


def _unturned(form: t.Scalar) -> list[t.Scalar]:
    """Returns factors that equal a form, with a minus sign in place of the transpose of an antisymmetric matrix."""
    factors = form.factors if isinstance(form, Chain) else (form,)
    plain = [
        x.value
        if isinstance(x, Marked)
        and x.transposed
        and isinstance(x.value, Whole)
        and Move((2, 1), -1, x.conjugated) in x.value.tensor.symmetry
        else x
        for x in factors
    ]
    turns = sum(old is not new for old, new in zip(factors, plain))
    return [*[-t.ONE] * (turns % 2), chain(plain)] if turns else [form]


def _is_discrete(index: Index) -> bool:
    return index.domain.kind != "continuous"


def _vector(vectors: Sequence[t.Scalar], index: Index) -> t.Scalar:
    powers = [x if n == 1 else x**n for x, n in Counter(vectors).items()]
    return multiply(powers) if vectors else Ones(index.domain)


def _diagonal(vectors: Sequence[t.Scalar]) -> list[t.Scalar]:
    return [Diag(multiply(vectors))] if vectors else []


def _norm_squared(form: t.Scalar) -> t.Scalar | None:
    if isinstance(form, t.Apply) and form.name == "abs2":
        inner = form.args[0]
    elif isinstance(form, t.Power) and form.exponent == 2 and not form.base.is_complex:
        inner = form.base
    else:
        return None
    turns = (False, True) if rank_of(inner) == 2 else (False,)
    return Norm(min((marked(inner, x, y) for x in turns for y in (False, True)), key=count_marks)) ** 2


def _total(vectors: Sequence[t.Scalar], index: Index) -> t.Scalar:
    """Returns the sum of the elements of a Hadamard product."""
    if not vectors:
        return t.Position(index.domain.size)
    if any(isinstance(vector, t.Power) and vector.exponent < 0 for vector in vectors):
        return Total(multiply(vectors))
    if len(vectors) > 1:
        pairs = [(vectors[0], multiply(vectors[1:])), (vectors[-1], multiply(vectors[:-1]))]
        return min((chain([marked(a, transposed=True), b]) for a, b in pairs), key=count_marks)
    if isinstance(vectors[0], Diag):
        return MatrixTrace(vectors[0].value)
    return _norm_squared(vectors[0]) or Total(vectors[0])


def _paired_rows(matrices: Sequence[t.Scalar]) -> t.Scalar:
    """Returns the matrix whose diagonal has the row sums of a Hadamard product."""
    product = chain([matrices[0], marked(multiply(matrices[1:]), transposed=True)])
    return min(product, marked(product, transposed=True), key=count_marks)


def _matrix_total(matrices: Sequence[t.Scalar]) -> t.Scalar | None:
    if len(matrices) == 1:
        return _norm_squared(matrices[0]) or Total(matrices[0])
    if len(matrices) > 2 or any(isinstance(x, t.Power | t.Apply) for x in matrices):
        return Total(multiply(matrices))
    product = chain([marked(matrices[0], transposed=True), matrices[1]])
    return MatrixTrace(min(product, marked(product, transposed=True), key=count_marks))
