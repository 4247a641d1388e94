"""Runs a function's plan on Dask arrays, which only builds a graph of tasks on their blocks."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np

from combdiff.blaserize.libraries import dask_kernels
from combdiff.blaserize.libraries.numpy_kernels import working_dtype
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves
from combdiff.ir.indices import Domain
from combdiff.native.blocks import in_one_loop
from combdiff.runtime.library_runner import LibraryRunner, namespace_of
from combdiff.runtime.probes import projection
from combdiff.runtime.runner import Runner
from combdiff.runtime.sizes import check_range, evaluated
from combdiff.runtime.storage import packed, unpacked
from combdiff.runtime.symmetries import SymmetryCheck, tolerance
from combdiff.simplify import running_form

_CORNER_ELEMENTS = 1 << 16


def call(function: LibraryRunner, values: Mapping[str, Any]) -> Any:
    given, callables = function.arguments(values)
    sizes, arrays, guards = function.sizes(given), [], []
    numbers = [*given, *(x for x in function.bound.values() if isinstance(x, np.ndarray))]
    real = working_dtype(*(np.empty((0,) * x.ndim, x.dtype) for x in numbers))
    if any(isinstance(term, t.Root | t.Loop | t.Call) for term in node.postorder(function.outputs)):
        return function.result(_in_one_task(function, values, sizes, real))
    for variable, x in zip(function.variables, given):
        domain = variable.type.values
        x = x if domain is None else x.astype(np.intp)
        if isinstance(x, np.ndarray):
            function.verify(variable, x, sizes, function.options.checks == "full")
        elif domain is not None:
            limits = evaluated(domain.first, sizes), evaluated(domain.last, sizes)
            x = x.map_blocks(
                partial(_in_range, variable.name, domain.name, *limits), meta=np.empty((0,) * x.ndim, np.intp)
            )
        elif variable.symmetry and x.size and function.options.checks != "none":
            guards.append(
                _guard(
                    variable, x if x.dtype.kind in "fc" else x.astype(real), function.options.checks == "full"
                )
            )
        arrays.append(x)
    outputs = [da.asarray(y) for y in _lazy(function, arrays, real)]
    return function.result([y + sum(guards) for y in outputs] if guards else outputs)


def _lazy(function: LibraryRunner, arrays: Sequence[Any], real: Any) -> list[Any]:
    lazy = sorted((x for x in arrays if isinstance(x, da.Array)), key=lambda x: x.size)
    chunks = {length: division for x in lazy for length, division in zip(x.shape, x.chunks)}
    functions, complex_ = dask_kernels.ArrayFunctions(chunks), np.result_type(real, 1j)
    namespace = namespace_of(dask_kernels, functions) | {"cast": functions.cast, "owned": functions.cast}
    namespace["by_chain"] = partial(dask_kernels.by_blocks, compiled=in_one_loop)
    arrays = [
        x if variable.type.values else functions.cast(x, complex_ if x.dtype.kind == "c" else real)
        for variable, x in zip(function.variables, arrays)
    ]
    key = (
        "dask",
        real,
        *chunks.items(),
        *((x.shape, x.dtype) for x in arrays),
    )
    with function.reporting(), warnings.catch_warnings():
        # An outer product has more blocks than its factors, as it should.
        warnings.filterwarnings("ignore", "Increasing number of chunks")
        return function.remembered(key, lambda: function.kernel("dask", namespace, arrays, real, complex_))(
            arrays, ()
        )


def _in_range(name: str, domain: str, first: int, last: int, block: Any) -> Any:
    check_range(name, block, domain, first, last)
    return block


def _guard(variable: t.Variable, array: Any, in_full: bool) -> Any:
    """Returns a lazy zero, which raises when it is computed if the array lacks its symmetry."""
    zero = np.zeros((), np.float32)
    if in_full:
        (nearest,) = _lazy(projection(variable.type), [array], array.real.dtype)
        return da.map_blocks(
            partial(_compare, variable.name), abs(array - nearest).max(), abs(array).max(), meta=zero
        )
    # A random sample would read most blocks. A corner lies in a few, and has the symmetry of the whole.
    whole = [variable.symmetry.negates and domain.kind != "plain" for domain in variable.domains]
    elements = _CORNER_ELEMENTS / prod(size for size, kept in zip(array.shape, whole) if kept)
    edge = max(int(elements ** (1 / max(whole.count(False), 1))), 2)
    corner = array[tuple(slice(None if kept else edge) for kept in whole)].rechunk(-1)
    # With a graph of its own, the corner leaves the plan free to read and use each block in one task.
    (corner,) = dask.optimize(corner)
    return corner.map_blocks(partial(_examine, variable), drop_axis=list(range(corner.ndim)), meta=zero)


def _examine(variable: t.Variable, corner: Any) -> Any:
    SymmetryCheck(variable, corner.shape, corner.dtype, True)(np.asarray(corner))
    return np.zeros((), np.float32)


def _compare(name: str, distance: Any, largest: Any) -> Any:
    if distance > tolerance(largest.dtype) * largest:
        raise CombdiffError(
            f"`{name}` does not have its declared symmetry: an entry is off by {distance:.6g}"
        )
    return np.zeros((), np.float32)


def _in_one_task(
    function: LibraryRunner, values: Mapping[str, Any], sizes: Mapping[Domain, int], real: Any
) -> list[Any]:
    """Has one worker run the function on whole arrays, since an iteration or a callable cannot be cut up."""
    for x in values.values():
        if isinstance(x, da.Array) and x.npartitions > 1:
            dask_kernels.require_room(function.definition.name, x.nbytes, is_allowed=True)
    state = packed(function.definition, function.bound, function.options)
    results = dask.delayed(partial(_run, state))(*(values[p.name] for p in function.free))
    return [
        da.from_delayed(
            results[n], tuple(sizes[d] for d in y.domains), np.result_type(real, 1j) if y.is_complex else real
        )
        for n, y in enumerate(function.outputs)
    ]


def _run(state: Mapping[str, Any], *values: Any) -> list[Any]:
    definition, bound, options = unpacked(state)
    return [np.asarray(y) for y in leaves(Runner(running_form(definition), bound, options)(values))]
