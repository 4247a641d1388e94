"""What a decomposition is told of a sum over its basis, when it is asked for the derivative of that sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from combdiff.ir.build import contract
from combdiff.ir.indices import IndexExpr, fresh
from combdiff.ir.terms import Application, Scalar, Tensor

OfPairs = Callable[[IndexExpr, IndexExpr], Scalar]


def basis_axis(vectors: Tensor) -> int | None:
    """Returns the axis, -1 or -2, that numbers the basis vectors which a tensor holds, if it does."""
    if not isinstance(vectors, Application):
        return None
    source = decomposition_of(vectors)
    axis = source.operation.basis.axes.get(source.output) if source.operation.basis else None
    return axis if source is vectors or axis is None else -3 - axis


def decomposition_of(vectors: Application) -> Application:
    """Returns the result of a decomposition that a tensor is, or is the inverse of."""
    matrix = vectors.args[0]
    is_inverse = vectors.operation.solvers is not None and vectors.width == 1
    return matrix if is_inverse and isinstance(matrix, Application) else vectors


@dataclass(frozen=True)
class WeightedPair:
    """The entry `a`, `b` of `ket @ diag(g) @ bra'`, as a function of the entry `p`, `q` of the decomposed matrix."""

    ket: Application
    bra: Application
    batch: tuple[IndexExpr, ...]
    a: IndexExpr
    b: IndexExpr
    p: IndexExpr
    q: IndexExpr
    # From an order and a subscript to that derivative of g in its own eigenvalue.
    weight: Callable[[int, IndexExpr], Scalar]
    # The first divided differences of g.
    divided: OfPairs

    def entry(self, vectors: Application, row: IndexExpr, number: IndexExpr) -> Scalar:
        """Returns an entry of one basis vector, whether the tensor holds these as columns or as their adjoints."""
        if basis_axis(vectors) == -1:
            return vectors[(*self.batch, row, number)]
        return vectors[(*self.batch, number, row)].conj()

    def sandwich(
        self, left: Application, rows: Application, weights: OfPairs, columns: Application, right: Application
    ) -> Scalar:
        """Returns the coefficient of E[p, q] in `left @ (weights * (rows' @ E @ columns)) @ right'`."""
        m, n = (fresh(left.domains[basis_axis(left) or -1]) for _ in "mn")
        first = self.entry(left, self.a, m) * self.entry(rows, self.p, m).conj()
        second = self.entry(columns, self.q, n) * self.entry(right, self.b, n).conj()
        return contract((m, n), first * weights(m, n) * second)

    def transposed(self) -> "WeightedPair":
        """Returns the same sum as a function of the adjoint of the decomposed matrix."""
        return replace(self, p=self.q, q=self.p)
