"""Finds the matrix form of a term in index notation.

A product is a graph, with a vertex for each index, a matrix on each edge and vectors on the vertices. A summed
index with at most two neighbours can be removed by a matrix product, and there is a form if all can.
"""

from collections.abc import Callable, Sequence

from combdiff.ir import terms as t
from combdiff.ir.build import multiply
from combdiff.ir.indices import Index, equal_in
from combdiff.printing.arithmetic import factors_of
from combdiff.printing.matrix_forms import (
    ELEMENTWISE,
    Diag,
    Identity,
    Norm,
    Ones,
    Trace,
    Whole,
    chain,
    count_marks,
    marked,
    rank_of,
)

Axes = tuple[Index, ...]


class _NoForm(Exception):
    pass


class Recogniser:
    """`accepts` tells whether a printer can write a form, and prefers it to indices."""

    def __init__(self, accepts: Callable[[t.Scalar], bool]) -> None:
        self.accepts = accepts
        self.forms: dict[t.Tensor, t.Scalar | None] = {}

    def form_of(self, tensor: t.Tensor) -> t.Scalar | None:
        """A scalar always has a form, in which the sums that have none stay as they are."""
        if not isinstance(tensor, t.Array) or tensor.free_indices:
            return None
        if tensor not in self.forms:
            body, axes = tensor.body, tensor.axes
            self.forms[tensor] = self._attempt(lambda: self._form(body, axes)) if axes else self._scalar(body)
        return self.forms[tensor]

    def _attempt(self, find: Callable[[], t.Scalar]) -> t.Scalar | None:
        try:
            form = find()
        except _NoForm:
            return None
        return form if self.accepts(form) else None

    def _scalar(self, term: t.Scalar) -> t.Scalar:
        if isinstance(term, t.Sum):
            return self._attempt(lambda: self._product(term, ())) or term
        form: t.Scalar = term.with_children(self._scalar) if isinstance(term, ELEMENTWISE) else term
        if isinstance(form, t.Power) and isinstance(form.base, t.Power) and isinstance(form.base.base, Norm):
            exponent = form.base.exponent * form.exponent
            return form.base.base if exponent == 1 else form.base.base**exponent
        return form

    def _form(self, term: t.Scalar, axes: Axes) -> t.Scalar:
        """The scalar, vector or matrix whose element at `axes` is `term`."""
        if len(axes) > 2 or not all(map(_is_discrete, axes)):
            raise _NoForm
        if not axes:
            return self._scalar(term)
        if isinstance(term, t.Add):
            return t.Add(tuple(self._form(part, axes) for part in term.terms))
        return self._product(term, axes)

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
        """Like `_form`, for a factor that has all of `axes`."""
        if len(axes) > 2:
            raise _NoForm
        if not axes or isinstance(factor, t.Add | t.Sum):
            return self._form(factor, axes)
        if isinstance(factor, t.Conj):
            return marked(self._form(factor.value, axes), conjugated=True)
        if isinstance(factor, t.Power | t.Apply):
            form: t.Scalar = factor.with_children(
                lambda part: self._form(part, axes if part.free_indices else ())
            )
            return form
        if isinstance(factor, t.Element) and not factor.tensor.free_indices:
            whole = Whole(factor.tensor)
            if tuple(getattr(arg, "domain", None) for arg in factor.args) == factor.tensor.domains:
                if factor.args in (axes, axes[::-1]):
                    return marked(whole, transposed=factor.args != axes)
                if factor.args == axes * 2 and len(axes) == 1:
                    return Diag(whole)
        is_square = len(axes) == 2 and axes[0].domain is axes[1].domain
        if is_square and factor is t.Guard((equal_in(axes[0].domain, *axes),), t.ONE):
            return Identity(axes[0].domain)
        raise _NoForm


class _Graph:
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
            return multiply([*self.scalars, *(_vector(self.vectors[axis], axis) for axis in axes)])
        return multiply([*self.scalars, chain(self._matrix_factors(*axes))])

    def _matrix_factors(self, row: Index, column: Index) -> list[t.Scalar]:
        matrices = self._take(row, column)
        left, right = self.vectors[row], self.vectors[column]
        if not matrices:
            return [_vector(left, row), marked(_vector(right, column), transposed=True)]
        if (unit := Identity(row.domain)) in matrices:
            diagonals = [Diag(matrix) for matrix in matrices if matrix is not unit]
            return [unit, *_diagonal([*left, *diagonals, *right])]
        return [*_diagonal(left), multiply(matrices), *_diagonal(right)]


def _is_discrete(index: Index) -> bool:
    return index.domain.kind != "continuous"


def _vector(vectors: Sequence[t.Scalar], index: Index) -> t.Scalar:
    return multiply(vectors) if vectors else Ones(index.domain)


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
    """The sum of the elements of a Hadamard product."""
    if not vectors:
        return t.Position(index.domain.size)
    if len(vectors) > 1:
        pairs = [(vectors[0], multiply(vectors[1:])), (vectors[-1], multiply(vectors[:-1]))]
        return min((chain([marked(a, transposed=True), b]) for a, b in pairs), key=count_marks)
    if isinstance(vectors[0], Diag):
        return Trace(vectors[0].value)
    return _norm_squared(vectors[0]) or chain([marked(Ones(index.domain), transposed=True), vectors[0]])


def _matrix_total(matrices: Sequence[t.Scalar]) -> t.Scalar | None:
    if len(matrices) == 1:
        return _norm_squared(matrices[0])
    product = chain([marked(matrices[0], transposed=True), multiply(matrices[1:])])
    return Trace(min(product, marked(product, transposed=True), key=count_marks))
