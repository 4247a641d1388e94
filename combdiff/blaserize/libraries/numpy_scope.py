"""The names that code for NumPy sees when it runs, and what its failures mean."""

from importlib import import_module
from typing import Any

import numpy as np

from combdiff.blaserize.libraries import numpy_kernels
from combdiff.blaserize.libraries.sparse_kernels import SparseFactors, sparse_product
from combdiff.errors import CombdiffError
from combdiff.operations.table import kernel_helpers

KERNEL_FAILURES = (np.linalg.LinAlgError, MemoryError, ArithmeticError)


class _LazySpecial:
    """Stands for `scipy.special`, which is slow to import."""

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(import_module("scipy.special"), name))


def numpy_scope(real: Any) -> dict[str, Any]:
    """Returns the kernels, and the dtypes of one precision."""
    dtypes = {"real": real, "complex_": np.result_type(real, 1j)}
    lazy = {"special": _LazySpecial(), "SparseFactors": SparseFactors, "sparse_product": sparse_product}
    return {**vars(numpy_kernels), **kernel_helpers(), **lazy, **dtypes}


def translated(error: Exception, name: str) -> Exception:
    """Turns a kernel's exception, which is Python's own since kernels run without combdiff, into combdiff's."""
    if isinstance(error, np.linalg.LinAlgError):
        return CombdiffError(f"`{name}` needs the inverse of a matrix that is singular at these arguments")
    if isinstance(error, MemoryError):
        hint = "`plan` shows what it needs, and `options(memory_limit=...)` slices it"
        return CombdiffError(f"`{name}` ran out of memory ({error}); {hint}")
    return CombdiffError(f"in `{name}`: {error}") if type(error) is ArithmeticError else error
