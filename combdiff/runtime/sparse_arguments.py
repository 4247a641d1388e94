"""SciPy's sparse matrices as arguments: their canonical form, and the check of a declared symmetry."""

import sys
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.terms import Variable
from combdiff.runtime.coordinates import image
from combdiff.runtime.runner import as_array
from combdiff.runtime.symmetries import SAMPLE, tolerance


def is_sparse(value: Any) -> bool:
    """Tells whether a value is one of SciPy's sparse arrays or matrices, without importing SciPy."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def as_sparse(parameter: Variable, value: Any) -> Any:
    """Returns a matrix in CSR form, sorted and with duplicates added, and any other rank as a dense array."""
    if value.ndim != 2 or parameter.type.values is not None:
        return as_array(parameter, value.toarray())
    matrix = value.tocsr()
    as_array(parameter, matrix.data)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def coordinates(matrix: Any) -> tuple[Any, Any]:
    """Returns the row and the column of each entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices[: matrix.nnz].astype(
        int
    )


def check_symmetry(variable: Variable, matrix: Any, in_full: bool) -> None:
    """Compares stored entries, spread evenly or all of them, with their images. Raises if they differ."""
    if not matrix.nnz:
        return
    entries = (
        np.arange(matrix.nnz)
        if in_full or matrix.nnz <= SAMPLE
        else np.linspace(0, matrix.nnz - 1, SAMPLE, dtype=int)
    )
    own = (
        np.searchsorted(matrix.indptr, entries.astype(matrix.indptr.dtype), "right") - 1,
        matrix.indices[entries],
    )
    values = matrix.data[entries] * 1.0
    for move in variable.symmetry.generators:
        places = image(move, variable.type, matrix.shape, own)
        others = np.asarray(matrix[places]).ravel()
        with np.errstate(all="ignore"):
            errors = abs(values - move.sign * (others.conj() if move.conj else others))
        allowed, worst = tolerance(values.dtype), int(errors.argmax())
        if (
            errors[worst] > allowed * abs(values).max()
            and errors[worst] > allowed * abs(matrix.data * 1.0).max()
        ):
            here, there = (f"{variable.name}[{i[worst]}, {j[worst]}]" for i, j in (own, places))
            raise CombdiffError(
                f"`{variable.name}` does not have its declared symmetry: {here} should equal "
                f"{'-' * (move.sign < 0)}{'conj ' * move.conj}{there}, "
                f"but the entries are {values[worst]:.6g} and {others[worst]:.6g}"
            )
