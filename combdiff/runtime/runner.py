"""Runs a definition on NumPy arrays, compiling once for each combination of shapes and dtypes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from combdiff.blaserize.libraries.numpy_kernels import working_dtype
from combdiff.blaserize.libraries.numpy_scope import KERNEL_FAILURES, numpy_scope, translated
from combdiff.blaserize.planning import scheduled
from combdiff.blaserize.source.executable import executable
from combdiff.blaserize.target import Target
from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter
from combdiff.ir.indices import Domain
from combdiff.native.fusion import fused
from combdiff.runtime.sizes import Sizes, check_table
from combdiff.runtime.symmetries import SymmetryCheck, tolerance

Checks = Literal["sample", "full", "none"]

_MOST_KERNELS = 64


@dataclass(frozen=True)
class Options:
    """The settings of a function, which its derivatives inherit."""

    checks: Checks = "sample"
    memory_limit: int | None = None
    # Sizes that no argument tells, by domain name.
    sizes: Mapping[str, int] = field(default_factory=dict)
    # Whether it picks its arguments out of a dictionary that holds more, as the theories' functions do.
    picks_arguments: bool = False
    # False where native loops would not repay compiling, as for a function that is called once.
    compiles_loops: bool = True


def as_array(parameter: t.Variable, value: Any) -> Any:
    """Returns the argument as an array of numbers that its type allows, or raises."""
    if hasattr(value, "tocoo"):
        raise CombdiffError(f"`{parameter.name}` cannot be sparse here; `bind` it, or call its `toarray()`")
    try:
        array = np.asarray(value)
        array = (
            array.astype(complex if parameter.is_complex else float)
            if array.dtype.kind == "O" and value is not None
            else array
        )
    except (TypeError, ValueError, OverflowError) as error:
        raise CombdiffError(f"`{parameter.name}` is not an array of numbers: {error}") from None
    kind = array.dtype.kind
    if kind not in "biufc" or isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise CombdiffError(
            f"`{parameter.name}` must be an array of numbers, not {type(value).__name__} of {array.dtype}"
        )
    if parameter.type.values is not None and kind not in "iu" and array.size:
        raise CombdiffError(f"`{parameter.name}` is an index table, so it needs integers, not {array.dtype}")
    if kind == "c" and not parameter.is_complex:
        raise CombdiffError(f"`{parameter.name}` is declared real, but its argument is complex")
    return array


def as_callables(parameter: t.Unknown, value: Any) -> Any:
    parts = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not 1 <= len(parts) <= 2 or not all(map(callable, parts)):
        raise CombdiffError(
            f"`{parameter.name}` takes a combdiff Function, or a pair of callables (value, pullback)"
        )
    return parts


class Runner:
    """Calls a definition in normal form on NumPy arrays. `bound` holds the arguments that are fixed."""

    def __init__(self, definition: Definition, bound: Mapping[str, Any], options: Options) -> None:
        self.definition, self.bound, self.options = definition, bound, options
        self.free = [parameter for parameter in definition.parameters if parameter.name not in bound]
        self.sizes = Sizes(definition)
        self._kernels: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, values: Sequence[Any]) -> Any:
        arrays = [
            value if type(value) is np.ndarray and not value.dtype.hasobject else _converted(parameter, value)
            for parameter, value in zip(self.free, values)
        ]
        key = tuple([(x.shape, x.dtype, x.strides) if type(x) is np.ndarray else None for x in arrays])
        try:
            kernel = self._kernels.get(key)
            if kernel is None:
                if len(self._kernels) >= _MOST_KERNELS:
                    self._kernels.clear()
                kernel = self._kernels[key] = self._compile(arrays)
            return kernel(*arrays)
        except KERNEL_FAILURES as error:
            raise translated(error, self.definition.name) from None

    def target(self, values: Mapping[str, Any], sizes: dict[Domain, int], real_bytes: int = 8) -> Target:
        arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
        return Target(
            sizes,
            real_bytes=real_bytes,
            given_real=frozenset(name for name, x in arrays.items() if x.dtype.kind != "c"),
            storage={name: order for name, x in arrays.items() if (order := _storage_order(x))},
            bound=frozenset(self.bound),
            memory_limit=self.options.memory_limit,
        )

    def _compile(self, arguments: Sequence[Any]) -> Callable[..., Any]:
        values = {**self.bound, **{p.name: _converted(p, value) for p, value in zip(self.free, arguments)}}
        tensors = {p: values[p.name] for p in self.definition.parameters if isinstance(p, t.Variable)}
        sizes = self.sizes.resolve({p.name: x.shape for p, x in tensors.items()}, self.options.sizes)
        real = working_dtype(*(x for p, x in tensors.items() if p.type.values is None))
        preparers = {p.name: self._preparer(p, x, real, sizes) for p, x in tensors.items()}
        bound = {name: (preparers.get(name) or _same)(value) for name, value in self.bound.items()}
        target = self.target(values, sizes, real.itemsize)
        schedule = scheduled(self.definition, target, *[fused] * self.options.compiles_loops)
        kernel = executable(schedule, bound, numpy_scope(real))
        if self.options.checks == "full" and self.definition.assumptions:
            sides = replace(self.definition, result=self.definition.assumptions, assumptions=(), labels=())
            kernel = partial(
                self._assuming, kernel, Runner(sides, bound, Options("none", None, self.options.sizes))
            )
        steps = [preparers.get(parameter.name) for parameter in self.free]
        if not any(steps):
            return kernel
        return lambda *arrays: kernel(
            *[x if prepare is None else prepare(x) for prepare, x in zip(steps, arrays)]
        )

    def _assuming(self, kernel: Callable[..., Any], sides: "Runner", *arrays: Any) -> Any:
        for number, (left, right) in enumerate(sides(arrays), 1):
            error, scale = np.abs(left - right).max(initial=0), np.abs([left, right]).max(initial=0)
            if error > tolerance(np.result_type(left, 1.0)) * (
                scale if np.any(right) and np.any(left) else 1
            ):
                names = sorted(
                    {v.name for side in self.definition.assumptions[number - 1] for v in side.free_variables}
                )
                raise CombdiffError(
                    f"assumption {number} of `{self.definition.name}` does not hold for "
                    f"{', '.join(f'`{name}`' for name in names)}: its sides differ by {error:.3g}"
                )
        return kernel(*arrays)

    def _preparer(
        self, variable: t.Variable, example: Any, real: Any, sizes: Mapping[Domain, int]
    ) -> Callable[[Any], Any] | None:
        """Returns what each call must do to this argument: convert it, and check its values."""
        check: Callable[[Any], None] | None = None
        dtype = np.result_type(real, 1j) if example.dtype.kind == "c" else real
        if variable.type.values is not None:
            dtype = np.dtype(np.intp)
            check = partial(check_table, variable.name, domain=variable.type.values, sizes=sizes)
        elif variable.type.is_restricted and self.options.checks != "none":
            precision = (
                example.dtype if example.dtype.kind in "fc" and example.itemsize < dtype.itemsize else dtype
            )
            check = SymmetryCheck(variable, example.shape, precision, self.options.checks == "full")
        if check is None and example.dtype == dtype and variable.rank:
            return None

        def prepare(array: Any) -> Any:
            array = array.astype(dtype, copy=False)
            if check is not None:
                check(array)
            return array if variable.rank else array[()]

        return prepare


def _storage_order(array: Any) -> tuple[int, ...]:
    """Returns the axes in memory order if the array is a transpose of a contiguous one, and otherwise none."""
    order = tuple(sorted(range(array.ndim), key=lambda axis: -array.strides[axis]))
    return order if not array.flags.c_contiguous and array.transpose(order).flags.c_contiguous else ()


def _converted(parameter: Parameter, value: Any) -> Any:
    return as_array(parameter, value) if isinstance(parameter, t.Variable) else as_callables(parameter, value)


def _same(value: Any) -> Any:
    return value
