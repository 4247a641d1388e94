"""Outer, cross and Kronecker products, diagonals and vector calculus, as index terms."""

from itertools import product

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.build import add, contract, describe_shape, guard, square, tabulate
from combdiff.ir.indices import (
    Condition,
    Domain,
    Index,
    IndexExpr,
    condition,
    equal_in,
    fixed_domain,
    fresh,
    fresh_axes,
    integer,
)
from combdiff.ir.symmetry import block_symmetry
from combdiff.ir.terms import Array, Data, FieldDerivative, Scalar, Tensor, TensorType

_LONGEST_UNROLLED = 16

_SIGNS = np.array([(j - i) * (k - i) * (k - j) // 2 for i, j, k in product(range(3), repeat=3)], "float64")


def levi_civita(domain: Domain) -> Data:
    """Returns the antisymmetric symbol over a domain of three values."""
    declared = TensorType((domain,) * 3, False, block_symmetry(3, [range(3)], -1))
    return Data("epsilon", declared, (3, 3, 3), _SIGNS.tobytes())


def is_levi_civita(tensor: Tensor) -> bool:
    """Returns whether this is the antisymmetric symbol, under any name."""
    return (
        isinstance(tensor, Data)
        and tensor.rank == 3
        and tensor.fields[1:] == levi_civita(tensor.domains[0]).fields[1:]
    )


def outer(left: Tensor, right: Tensor) -> Array:
    """Returns the matrix of products of two vectors' elements. As in NumPy, nothing is conjugated."""
    if left.rank != 1 or right.rank != 1:
        raise CombdiffError(f"`outer` needs two vectors, not {_shapes(left, right)}")
    return tabulate((*left.domains, *right.domains), lambda i, j: left[i] * right[j])


def diag(tensor: Tensor) -> Array:
    """Returns the diagonal of a square matrix, or the matrix that has a vector as its diagonal."""
    if tensor.rank == 2:
        return tabulate(square(tensor, "diag").domains[:1], lambda i: tensor[i, i])
    if tensor.rank != 1:
        raise CombdiffError(f"`diag` needs a vector or a square matrix, not {describe_shape(tensor)}")
    (domain,) = tensor.domains
    return tabulate((domain, domain), lambda i, j: guard([equal_in(domain, i, j)], tensor[i]))


def cross(left: Tensor, right: Tensor) -> Array:
    """Returns the cross product along the last axis. One factor may lack leading axes of the other."""
    short, long = sorted((left.domains, right.domains), key=len)
    if not short or long[-len(short) :] != short or long[-1].fixed_size != 3:
        raise CombdiffError(
            f"`cross` needs arrays that agree and end in an axis of size 3, not {_shapes(left, right)}"
        )
    *batch, i = fresh_axes(long)
    j, k = fresh_axes(long[-1:] * 2)
    entry = (
        levi_civita(long[-1])[i, j, k] * left[(*batch, j)[-left.rank :]] * right[(*batch, k)[-right.rank :]]
    )
    return Array((*batch, i), contract((j, k), entry))


def kron(left: Tensor, right: Tensor) -> Array:
    """Returns the Kronecker product. Along each axis one factor needs a fixed size, since sizes do not multiply."""
    if left.rank != right.rank or any(d.kind != "plain" for d in (*left.domains, *right.domains)):
        raise CombdiffError(f"`kron` needs arrays with equally many plain axes, not {_shapes(left, right)}")
    axes = fresh_axes(map(_product_domain, left.domains, right.domains))
    inner = fresh_axes(right.domains)

    def block(places: tuple[tuple[IndexExpr, Condition], ...]) -> Scalar:
        blocks = [block for block, _ in places]
        entry = guard((tie for _, tie in places), left[blocks] * right[inner])
        return contract([*(x for x in blocks if isinstance(x, Index)), *inner], entry)

    return Array(axes, add(map(block, product(*map(_blocks, axes, left.domains, inner)))))


def _product_domain(first: Domain, second: Domain) -> Domain:
    if first.fixed_size is not None and second.fixed_size is not None:
        return fixed_domain(first.fixed_size * second.fixed_size)
    for fixed, other, most in ((second, first, np.inf), (first, second, _LONGEST_UNROLLED)):
        if fixed.fixed_size is not None and fixed.fixed_size <= most:
            return Domain(f"{other.name}_times_{fixed.fixed_size}", "plain", other.size * fixed.fixed_size)
    raise CombdiffError(
        f"`kron` cannot multiply the sizes {first.name} and {second.name}; fix the second, as in "
        f"`domain {second.name} = 4`, or keep the axes apart, as in `array(i, k, j, l: A[i, j] * B[k, l])`"
    )


def _blocks(axis: Index, domain: Domain, inner: Index) -> list[tuple[IndexExpr, Condition]]:
    """Returns the subscripts of the left factor, each with the condition that puts `axis` in its block."""
    if (size := inner.domain.fixed_size) is not None:
        block = fresh(domain)
        return [(block, condition(axis - block * size - inner, "=="))]
    starts = range(domain.fixed_size or 0)
    return [(integer(n), condition(axis - inner.domain.size * n - inner, "==")) for n in starts]


def nabla(field: Tensor) -> Tensor:
    """Returns the gradient of a field along its first axis, with the components on a new last axis."""
    return _gradient(field, "nabla")


def div(field: Tensor) -> Array:
    """Returns the divergence of a field, which contracts its last axis."""
    slope = _gradient(field, "div")
    if field.rank < 2 or not field.domains[-1].has_size_of(slope.domains[-1]):
        raise CombdiffError(
            f"`div` needs a last axis of size {slope.domains[-1].name}, not {describe_shape(field)}"
        )
    *axes, c = fresh_axes(field.domains)
    return Array(tuple(axes), contract([c], slope[(*axes, c, c)]))


def curl(field: Tensor) -> Array:
    """Returns the curl of a field in three dimensions, whose last axis has its components."""
    slope = _gradient(field, "curl")
    if field.rank < 2 or {domain.fixed_size for domain in slope.domains[-2:]} != {3}:
        raise CombdiffError(
            f"`curl` needs three dimensions and a last axis of size 3, not {describe_shape(field)}"
        )
    *axes, i, j, k = fresh_axes(field.domains + field.domains[-1:] * 2)
    return Array((*axes, i), contract((j, k), levi_civita(i.domain)[i, j, k] * slope[(*axes, k, j)]))


def laplacian(field: Tensor) -> Array:
    """Returns the Laplacian of each component of a field."""
    return div(_gradient(field, "laplacian"))


def _gradient(field: Tensor, name: str) -> Tensor:
    if not field.rank or field.domains[0].kind != "continuous":
        raise CombdiffError(
            f"`{name}` needs a field whose first axis is continuous, not {describe_shape(field)}"
        )
    slope = FieldDerivative(field, (1,) + (0,) * (field.rank - 1))
    if field.domains[0].components:
        return slope
    return tabulate((*field.domains, fixed_domain(1)), lambda *axes: slope[axes[:-1]])


def _shapes(left: Tensor, right: Tensor) -> str:
    return f"{describe_shape(left)} and {describe_shape(right)}"
