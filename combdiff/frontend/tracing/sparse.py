"""SciPy's sparse matrices in a trace. They are traced as dense ones, and their sparsity is used when the code runs."""

from __future__ import annotations

import operator
import sys
from functools import partial
from typing import Any

import numpy as np

from combdiff.frontend.tracing.arrays import Traced, refuse, rule, run
from combdiff.frontend.tracing.constants import concrete, lift, name_of
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import equal_in, fixed_domain, fresh, fresh_axes
from combdiff.ir.symmetry import NO_SYMMETRY

_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul"}


def sparse_kind(value: Any) -> str:
    """Returns "array", or "matrix" for the older classes whose `*` is the matrix product, or nothing if dense."""
    if isinstance(value, TracedSparse):
        return value.flavour
    sparse = sys.modules.get("scipy.sparse")
    return (
        ""
        if sparse is None or not sparse.issparse(value)
        else "matrix"
        if isinstance(value, sparse.spmatrix)
        else "array"
    )


class TracedSparse(Traced):
    """A traced matrix with the operators and the common methods of SciPy's sparse ones."""

    def __init__(self, dense: Traced, flavour: str) -> None:
        super().__init__(dense.axes, dense.body, dense.kind)
        self.stored, self.flavour = dense.stored, flavour

    def toarray(self) -> Traced:
        dense = Traced(self.axes, self.body, self.kind)
        dense.stored = self.stored
        return dense

    def _like(self, dense: Traced) -> TracedSparse:
        return TracedSparse(dense, self.flavour)

    def transpose(self, *_: Any) -> TracedSparse:
        return self._like(self.toarray().T)

    def conj(self) -> TracedSparse:
        return self._like(run("conj", self.toarray()))

    def multiply(self, other: Any) -> TracedSparse:
        return self._like(self.toarray() * _dense(other))

    def power(self, exponent: Any) -> TracedSparse:
        if isinstance(exponent, Traced) or not exponent > 0:
            refuse("the power of a sparse matrix must be a positive constant")
        return self._like(self.toarray() ** exponent)

    def dot(self, other: Any) -> Any:
        return combined("matmul" if np.ndim(other) else "mul", self, other)

    def diagonal(self, k: int = 0) -> Any:
        return run("diagonal", self.toarray(), k)

    def sum(self, axis: int | None = None) -> Any:
        return run("sum", self.toarray() if axis is None else self, axis)

    def tocsr(self) -> TracedSparse:
        return self

    T, conjugate, tocsc, tocoo, copy = property(transpose), conj, tocsr, tocsr, tocsr
    shape = property(lambda self: self.toarray().shape)
    size = nnz = data = property(
        lambda _: refuse("the stored entries of a sparse matrix cannot be traced; pass them as an array")
    )

    def __neg__(self) -> TracedSparse:
        return self._like(-self.toarray())

    def __abs__(self) -> TracedSparse:
        return self._like(abs(self.toarray()))

    def __pow__(self, exponent: Any) -> Any:
        return self.power(exponent) if self.flavour == "array" else run("power", self, exponent)


def _dense(value: Any) -> Any:
    return lifted(value).toarray() if sparse_kind(value) else value


def lifted(matrix: Any) -> TracedSparse:
    """Returns a sparse matrix as a traced one. A constant is the sum over its entries, which tables place."""
    if isinstance(matrix, TracedSparse):
        return matrix
    if matrix.ndim != 2:
        return TracedSparse(lift(matrix.toarray()), "array")
    name, entries = name_of(matrix, "S"), matrix.tocoo(copy=True)
    entries.sum_duplicates()
    values = entries.data.astype(complex if matrix.dtype.kind == "c" else float)
    declared = t.TensorType((fixed_domain(entries.nnz),), matrix.dtype.kind == "c")
    dense = _scattered(name, t.Data(f"{name}_values", declared, values.shape, values.tobytes()), entries)
    dense.stored = matrix.dtype if matrix.dtype.kind in "fc" else None
    return TracedSparse(dense, sparse_kind(matrix))


def _scattered(name: str, values: t.Tensor, pattern: Any) -> Traced:
    """Returns the matrix that has these values at the places of a COO matrix's entries."""
    axes, entry = fresh_axes(map(current().sized, pattern.shape)), fresh(values.domains[0])
    places = []
    for part, axis, own in zip(("rows", "columns"), axes, (pattern.row, pattern.col)):
        declared = t.TensorType((entry.domain,), False, NO_SYMMETRY, axis.domain)
        table = t.Data(f"{name}_{part}", declared, own.shape, own.astype("int64").tobytes())
        places.append(equal_in(axis.domain, axis, build.lookup(table, [entry])))
    body = build.contract([entry], build.guard(places, values[entry]))
    return Traced.of(t.Named(name, t.Array(axes, body)))


def is_sparse_class(value: Any) -> bool:
    return isinstance(value, type) and hasattr(value, "tocoo") and value.__module__.startswith("scipy.sparse")


@rule("sparse matrix")
def _constructed(kind: type, given: Any, shape: Any = None) -> TracedSparse:
    """Traces `csr_array(matrix)`, `csr_array((values, (rows, columns)))` and their kin."""
    flavour = "matrix" if issubclass(kind, sys.modules["scipy.sparse"].spmatrix) else "array"
    if not isinstance(given, tuple):
        return TracedSparse(lift(_dense(given)), flavour)
    values = lift(given[0])
    if values.ndim != 1 or not kind.__name__.startswith(("coo", "csr", "csc")):
        refuse(
            f"`{kind.__name__}` cannot be traced from these parts; use `coo_array((values, (rows, columns)))`"
        )
    count, (places, shape) = int(values.shape[0]), concrete((given[1:], shape))
    # A matrix of the values' own numbers tells where each belongs.
    maker = sys.modules["scipy.sparse"].coo_array if len(places) == 1 else kind
    pattern = maker((np.arange(count), *places), shape).tocoo()
    ordered = values if np.array_equal(pattern.data, np.arange(count)) else values[pattern.data]
    return TracedSparse(_scattered("S", t.Named("S_values", ordered.tensor), pattern), flavour)


def combined(name: str, left: Any, right: Any) -> Any:
    """Applies an operator as SciPy does, where one side is sparse and one is traced."""
    if name not in _OPERATORS.values():
        return getattr(lifted(left), f"__{name}__")(right)
    kinds = [kind for kind in map(sparse_kind, (left, right)) if kind]
    a, b = lift(_dense(left)), lift(_dense(right))
    if name == "mul" and kinds[0] == "matrix" and a.ndim and b.ndim:
        name = "matmul"
    if name == "truediv" and sparse_kind(right):
        refuse("a division by a sparse matrix cannot be traced; call its `toarray()`")
    result = getattr(operator, name)(a, b)
    if len(kinds) == 2 or name in ("mul", "truediv"):
        return TracedSparse(result, kinds[0])
    if kinds[0] == "matrix" and name != "matmul":
        refuse_older_class()
    return result


def refuse_older_class() -> None:
    refuse(
        "this would make an `np.matrix` of a sparse matrix; convert that with `scipy.sparse.csr_array` first"
    )


def applied(name: str, args: Any) -> Any:
    """Returns the result of an operation on sparse matrices, or None if it is that for dense ones."""
    kinds = set(map(sparse_kind, args)) - {""}
    if kinds and name in _OPERATORS:
        return combined(_OPERATORS[name], *args)
    if "matrix" in kinds and name != "inline" and "sparse" not in name:
        refuse_older_class()
    return None


@rule("sparse.issparse", "issparse")
def _issparse(x: Any) -> bool:
    return bool(sparse_kind(x))


@rule("sparse.linalg.linsolve.spsolve")
def _spsolve(A: Any, b: Any) -> Any:
    solution = run("linalg.solve", _dense(A), _dense(b))
    return solution[:, 0] if solution.ndim == 2 and solution.domains[1].fixed_size == 1 else solution


def _diagonals(
    flavour: str, diagonals: Any, offsets: Any = 0, shape: Any = None, format: Any = None
) -> TracedSparse:
    pairs = zip(diagonals, offsets) if np.ndim(offsets) else [(diagonals, offsets)]
    first, *rest = (run("diag", run("ravel", values), offset) for values, offset in pairs)
    if any(x.shape != first.shape for x in rest) or (shape is not None and tuple(shape) != first.shape):
        refuse("`diags` can be traced only for a square matrix whose diagonals are given in full")
    return TracedSparse(sum(rest, first), flavour)


rule("sparse.diags")(partial(_diagonals, "matrix"))
rule("sparse.diags_array")(partial(_diagonals, "array"))
