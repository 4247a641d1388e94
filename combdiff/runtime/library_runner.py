"""A definition as PyTorch, JAX and Dask need it: with its derivatives, its batched forms and its kernels."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from combdiff.blaserize.chains import chained
from combdiff.blaserize.libraries.numpy_scope import KERNEL_FAILURES, translated
from combdiff.blaserize.planning import scheduled
from combdiff.blaserize.source.executable import executable
from combdiff.blaserize.target import Target
from combdiff.calculus.operators import OPERATORS
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, leaves, shaped_like
from combdiff.ir.indices import Domain
from combdiff.operations.table import kernel_helpers
from combdiff.runtime.batching import batched
from combdiff.runtime.libraries import as_argument, shape_and_kind
from combdiff.runtime.runner import Options, Runner, as_callables
from combdiff.runtime.sizes import Sizes, check_table
from combdiff.runtime.symmetries import SymmetryCheck
from combdiff.simplify import running_form

T = TypeVar("T")

_MOST_REMEMBERED = 256


class LibraryRunner:
    """Runs a definition on another library's arrays. `bound` holds NumPy arrays and callables."""

    def __init__(self, definition: Definition, bound: Mapping[str, Any], options: Options) -> None:
        self.definition, self.bound, self.options = definition, bound, options
        self.simplified = running_form(definition)
        self.free = [parameter for parameter in definition.parameters if parameter.name not in bound]
        self.variables = [parameter for parameter in self.free if isinstance(parameter, t.Variable)]
        self.outputs = self.simplified.outputs
        self._sizes = Sizes(self.simplified)
        self._remembered: dict[tuple[Any, ...], Any] = {}

    def remembered(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        found: T | None = self._remembered.get(key)
        if found is None:
            if len(self._remembered) >= _MOST_REMEMBERED:
                self._remembered.clear()
            found = self._remembered[key] = make()
        return found

    @cached_property
    def unassumed(self) -> LibraryRunner:
        """The same function, simplified without its assumptions."""
        if not self.definition.assumptions:
            return self
        return LibraryRunner(replace(self.definition, assumptions=()), self.bound, self.options)

    def derivative(self, operator: str, positions: Sequence[int]) -> LibraryRunner:
        """Returns a derivative with respect to the variables at these positions."""
        names = [self.variables[position].name for position in positions]
        return self.remembered(
            (operator, *names),
            lambda: LibraryRunner(OPERATORS[operator](self.definition, names), self.bound, self.options),
        )

    def batched(self, positions: Collection[int]) -> LibraryRunner:
        """Returns it with a new first axis on the variables at these positions and on every output."""
        variables = [self.variables[position] for position in positions]
        return self.remembered(
            ("batched", *positions),
            lambda: LibraryRunner(batched(self.unassumed.simplified, variables), self.bound, self.options),
        )

    def arguments(self, values: Mapping[str, Any]) -> tuple[list[Any], tuple[Any, ...]]:
        """Returns the arrays, each of NumPy or of the other library, and the callables."""
        callables = tuple(as_callables(p, values[p.name]) for p in self.free if isinstance(p, t.Unknown))
        return [as_argument(variable, values[variable.name]) for variable in self.variables], callables

    def sizes(self, arrays: Sequence[Any]) -> dict[Domain, int]:
        shapes = {variable.name: tuple(x.shape) for variable, x in zip(self.variables, arrays)}
        fixed = {name: x.shape for name, x in self.bound.items() if isinstance(x, np.ndarray)}
        return self.remembered(
            ("sizes", *shapes.values()), lambda: self._sizes.resolve(fixed | shapes, self.options.sizes)
        )

    def kernel(
        self, library: str, namespace: Mapping[str, Any], arrays: Sequence[Any], real: Any, complex_: Any
    ) -> Callable[[Sequence[Any], Sequence[Any]], list[Any]]:
        """Compiles a function from arrays like these, and the callables, to the list of outputs."""
        sizes, bound = self.sizes(arrays), dict(self.bound)
        kinds = {variable.name: shape_and_kind(x)[1] for variable, x in zip(self.variables, arrays)}
        for variable in self.definition.parameters:
            if isinstance(variable, t.Variable) and variable.name in bound:
                array = bound[variable.name]
                self.verify(variable, array, sizes, self.options.checks == "full")
                kinds[variable.name] = kind = array.dtype.kind
                dtype = complex_ if kind == "c" else real
                is_table = variable.type.values is not None
                bound[variable.name] = (
                    namespace["np"].asarray(array.astype(np.intp))
                    if is_table
                    else namespace["cast"](array, dtype)
                )
        target = Target(
            sizes,
            library,
            real_bytes=real.itemsize,
            given_real=frozenset(name for name, kind in kinds.items() if kind != "c"),
            bound=frozenset(bound),
            # Dask's blocks, not the whole arrays, are what must fit.
            memory_limit=None if library == "dask" else self.options.memory_limit,
        )
        schedule = scheduled(self.simplified, target, *[chained] * (library == "dask"))
        function = executable(schedule, bound, {**namespace, "real": real, "complex_": complex_})
        return lambda arrays, callables: list(leaves(function(*self._merged(arrays, callables))))

    def verify(
        self,
        variable: t.Variable,
        array: np.ndarray,
        sizes: Mapping[Domain, int],
        in_full: bool,
        precision: Any = None,
    ) -> None:
        """Raises if a table leaves its range, or a tensor lacks its symmetry at this precision."""
        if variable.type.values is not None:
            check_table(variable.name, array, variable.type.values, sizes)
        elif variable.type.is_restricted and self.options.checks != "none":
            array = array if array.dtype.kind in "fc" else array.astype(float)
            SymmetryCheck(variable, array.shape, precision or array.dtype, in_full)(array)

    def verify_assumptions(self, arrays: Iterable[np.ndarray], callables: Sequence[Any]) -> None:
        """Raises if a full check finds an assumption broken. Only then are the arrays drawn from the iterable."""
        if self.options.checks == "full" and self.definition.assumptions:
            bare = replace(self.simplified, result=t.Array((), t.ZERO), labels=())
            runner = self.remembered(("assumptions",), lambda: Runner(bare, self.bound, self.options))
            runner(self._merged(arrays, callables))

    def _merged(self, arrays: Iterable[Any], callables: Sequence[Any]) -> list[Any]:
        tensors, functions = iter(arrays), iter(callables)
        return [next(tensors if isinstance(p, t.Variable) else functions) for p in self.free]

    def result(self, outputs: Sequence[Any]) -> Any:
        return shaped_like(self.simplified.result, iter(outputs))

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except KERNEL_FAILURES as error:
            raise translated(error, self.definition.name) from None


def namespace_of(kernels: Any, array_functions: Any) -> dict[str, Any]:
    """Returns a library's kernels, and those of the table of operations."""
    return {**kernel_helpers(), **vars(kernels), "np": array_functions}
