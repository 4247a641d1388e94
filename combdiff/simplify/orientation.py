"""Which way round a matrix that the simplifier makes should be: X' X rather than transpose(X) conj(X)."""

from combdiff.ir.indices import Index
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.ir.symmetry import Move


def upright(axes: list[Index], polynomial: Polynomial) -> tuple[int, list[Index]]:
    """The order of axes whose matrix notation has the fewest transposes and stars, and how many that is."""
    if len(axes) != 2:
        return 0, axes
    costs = [sum(_marks(monomial, row) for monomial in polynomial) for row in axes]
    return min(costs), axes[::-1] if costs[1] < costs[0] else axes


def _marks(monomial: Monomial, row: Index) -> int:
    """Walks the chain of matrices from the row index."""
    matrices = [f for f in monomial.factors if len(f.args) == 2]
    total, reached = 0, [row]
    for index in reached:
        for factor in [f for f in matrices if index in f.args]:
            matrices.remove(factor)
            total += _cost(factor, transposed=factor.args[0] is not index)
            reached += [arg for arg in factor.args if arg in monomial.dummies and isinstance(arg, Index)]
    return total


def _cost(factor: Factor, transposed: bool) -> int:
    forms = [(transposed, factor.conj)]
    for conj in (False, True):
        if Move((2, 1), 1, conj) in factor.tensor.symmetry:
            forms.append((not transposed, factor.conj != conj))
    # On a complex matrix a dagger is plainer than a star or a transpose alone.
    return min((turned or conj) + (factor.tensor.is_complex and turned != conj) for turned, conj in forms)
