"""Rows for the operations of linear algebra, on the last two axes."""

from combdiff.operations.matrices import (  # noqa: F401 (they fill the table)
    cholesky,
    determinants,
    divided_differences,
    eigenvalues,
    functions,
    inverses,
    qr,
    singular_values,
)
