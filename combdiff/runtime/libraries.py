"""Tells which library an argument belongs to, without importing any."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.terms import Variable
from combdiff.runtime.runner import as_array
from combdiff.runtime.sparse_arguments import as_sparse, is_sparse

_ARRAY_TYPES = {"torch": ("torch", "Tensor"), "jax": ("jax", "Array"), "dask": ("dask.array", "Array")}
_TITLES = {"torch": "PyTorch", "jax": "JAX", "dask": "Dask"}
_hidden: dict[Any, Any] = {}


def library_of(value: Any) -> str | None:
    """Returns the name of an array's library, or None for NumPy and whatever it converts."""
    for library, (module, name) in _ARRAY_TYPES.items():
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return library
    return None


def common_library(arguments: Iterable[tuple[str, Any]]) -> str | None:
    found = {library: name for name, value in arguments if (library := library_of(value))}
    if len(found) > 1:
        first, second, *_ = (f"`{name}` belongs to {_TITLES[library]}" for library, name in found.items())
        raise CombdiffError(f"{first} and {second}; one call can mix only NumPy with another library")
    return next(iter(found), None)


def hidden_from_torch_compile(function: Callable[..., Any]) -> Any:
    """Wraps a function so that `torch.compile` does not try to trace the compiler itself."""
    if "torch._dynamo" not in sys.modules:
        return function
    if function not in _hidden:
        _hidden[function] = sys.modules["torch"].compiler.disable(function)
    return _hidden[function]


def shape_and_kind(value: Any) -> tuple[tuple[int, ...], str]:
    """Returns an array's shape, and NumPy's letter for its dtype, such as "i", "f" or "c"."""
    library = library_of(value)
    if library == "torch":
        kinds = {"c": value.is_complex(), "f": value.is_floating_point(), "b": "bool" in str(value.dtype)}
        return tuple(value.shape), next((kind for kind, holds in kinds.items() if holds), "i")
    value = value if library else np.asarray(value)
    # NumPy does not know that JAX's bfloat16 is a float.
    return value.shape, "f" if "float" in value.dtype.name else value.dtype.kind


def as_argument(parameter: Variable, value: Any) -> Any:
    """Checks an argument as `as_array` does, but leaves an array of another library as it is."""
    library = library_of(value)
    if library is None:
        return as_sparse(parameter, value) if is_sparse(value) else as_array(parameter, value)
    if library == "torch" and "sparse" in str(value.layout):
        raise CombdiffError(f"`{parameter.name}` is sparse; call its `to_dense()`")
    shape, kind = shape_and_kind(value)
    if any(size != size for size in shape):
        raise CombdiffError(f"the shape of `{parameter.name}` is not known; call its `compute_chunk_sizes()`")
    stand_in = {"b": bool, "i": int, "u": int, "f": float, "c": complex}.get(kind, str)
    as_array(parameter, np.zeros(int(all(shape)), stand_in))
    return value
