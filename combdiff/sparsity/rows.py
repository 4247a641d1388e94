"""Rows that only the rewritten terms use, for SciPy's kernels: products with a sparse matrix, and its inverse."""

from collections.abc import Callable, Mapping, Sequence

from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, canonical_axes, condition, fixed_domain, integer
from combdiff.ir.operation import ArrayOperation, Kernels
from combdiff.ir.polynomial import Factor, Monomial, single, to_term
from combdiff.sparsity.structure import Dyad

# Its arguments are the entries, the tables of their rows and columns, and the two factors of the update.
_SPARSE_INVERSE = ArrayOperation(
    name="sparse_inv",
    signature="(e),(),(),(k,*),(k,*)->(*,*)",
    factorisation=Kernels("SparseFactors({0}, {1}, {2}, {3}, {4})"),
    kernels=Kernels("{0}.inverse()"),
    solvers=(Kernels("{0}.solve({5})"), Kernels("{0}.solve({5}, transposed=True)")),
    singular=True,
)

# Their arguments are the entries, the tables of a CSR matrix, and what it or its transpose multiplies.
_PRODUCTS = [
    ArrayOperation(
        name=name,
        signature="(e),(),(),(n,*)->(m,*)",
        kernels=Kernels(f"sparse_product({{0}}, {{1}}, {{2}}, {{3}}, {{m}}, {flag})"),
        algebraic=True,
    )
    for name, flag in (("csr_product", False), ("csc_product", True))
]


def sparse_product(
    values: t.Tensor, tables: Sequence[t.Tensor], operand: t.Tensor, rows: Domain, transposed: bool
) -> t.Tensor:
    """Returns a CSR matrix, or its transpose, times the first axis of an operand."""
    return t.Application(_PRODUCTS[transposed], (values, *tables, operand), operand.rank - 1, 0, rows)


def sparse_inverse(
    inverse: t.Application,
    values: t.Tensor,
    places: Sequence[t.Tensor],
    dyads: Sequence[Dyad],
    sizes: Mapping[Domain, int],
    rewritten: Callable[[t.Tensor], t.Tensor],
) -> t.Tensor:
    """Returns an inverse in terms of its matrix's entries and dyads. `values` has the batch axes last."""
    axes, count, width = canonical_axes(inverse.domains), inverse.batch, inverse.width
    rank, numbers = 0, []
    for dyad in dyads:
        number, stride = integer(rank), 1
        for index in dyad.shared:
            number, stride = number + (index - index.domain.first) * stride, stride * sizes[index.domain]
        rank += stride
        numbers.append(number)
    own = canonical_axes([*inverse.domains[:count], fixed_domain(rank), *inverse.domains[-width:]])

    def stacked(parts: Sequence[Monomial], side: slice) -> t.Tensor:
        terms = []
        for part, dyad, number in zip(parts, dyads, numbers):
            part = part._replace(dummies=part.dummies + dyad.shared)
            part = part.rewrite(dict(zip(axes[side], own[count + 1 :])), part.dummies)
            terms.append(part._replace(conditions=(*part.conditions, condition(own[count] - number, "=="))))
        return rewritten(t.Array(own, to_term(terms)))

    columns = stacked([dyad.column for dyad in dyads], slice(count, -width))
    rows = stacked([dyad.row for dyad in dyads], slice(-width, None))
    *batch, entry = order = canonical_axes([*values.domains[1:], values.domains[0]])
    entries = t.Array(order, to_term([single(Factor(values, (entry, *batch)))]))
    return t.Application(_SPARSE_INVERSE, (entries, *places, columns, rows), width)
