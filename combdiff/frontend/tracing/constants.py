"""Numbers and NumPy arrays that a traced function uses, as terms."""

from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import isfinite, pi
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, Kind, Traced, run
from combdiff.frontend.tracing.masks import holds
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, equal_in, fresh_axes
from combdiff.ir.symmetry import NO_SYMMETRY, Move, Symmetry

_KINDS: dict[str, Kind] = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "float"}
_LARGEST_DENOMINATOR = 100


def has_traced(value: Any, depth: int = 8) -> bool:
    """Whether it is a traced array, or a nest of lists, tuples, dicts, slices and object arrays with one."""
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    elif isinstance(value, dict):
        value = list(value.values())
    elif type(value) is np.ndarray and value.dtype.kind == "O":
        value = list(value.flat)
    if isinstance(value, list | tuple | deque):
        return depth > 0 and any(has_traced(item, depth - 1) for item in value)
    return isinstance(value, Traced)


def concrete(value: Any) -> Any:
    """The value with NumPy arrays or Python numbers in place of the traced arrays in it."""
    if not has_traced(value):
        return value
    if isinstance(value, Traced):
        array = value.concrete()
        return array if array.ndim else array.item()
    if isinstance(value, slice):
        return slice(*concrete((value.start, value.stop, value.step)))
    if isinstance(value, dict):
        return {key: concrete(item) for key, item in value.items()}
    return (tuple if isinstance(value, tuple) else list)(map(concrete, value))


def is_discrete(value: Any) -> bool:
    """Whether no traced array in it has a derivative."""
    if isinstance(value, Traced):
        return value.kind != "float" or not value.body.free_variables
    if not has_traced(value) or isinstance(value, slice):
        return True
    return all(map(is_discrete, value.values() if isinstance(value, dict) else value))


def memory_of(array: Any) -> Any:
    """The NumPy array that owns the elements of this one."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def lift(value: Any) -> Traced:
    trace = current()
    if isinstance(value, Traced):
        if value.trace is not trace:
            raise CombdiffError("this array belongs to another trace; pass it as an argument")
        return value
    if has_traced(value):
        stacked: Traced = run("stack", list(value)) if getattr(value, "ndim", 1) else lift(value.item())
        return stacked
    if isinstance(value, np.ndarray) and id(memory_of(value)) in trace.overwritten:
        written: Traced = RULES["overwritten"](value)
        return written
    if isinstance(value, Fraction):
        return Traced((), t.Const(value))
    array = numbers(value)
    lifted = _constant(array, name_of(value, "c"))
    lifted.stored = None if type(value) in (bool, int, float, complex) else array.dtype
    return lifted


def _constant(array: Any, name: str) -> Traced:
    trace = current()
    kind = _KINDS[array.dtype.kind]
    axes = fresh_axes(map(trace.sized, array.shape))
    if array.size < 2 or (array == array.flat[0]).all():
        return Traced(axes, number(array.flat[0].item() if array.size else 0), kind)
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if is_square and np.count_nonzero(array) == len(array) and (array.diagonal() == 1).all():
        return Traced(axes, holds(equal_in(axes[0].domain, *axes)), kind)
    declared = t.TensorType(
        tuple(axis.domain for axis in axes),
        array.dtype.kind == "c",
        _symmetry(array) if is_square else NO_SYMMETRY,
    )
    stored = array.astype(complex if declared.is_complex else float)
    return Traced.of(t.Data(name, declared, array.shape, stored.tobytes()), kind)


def table(entries: Any, values: Domain) -> Traced:
    declared = t.TensorType(tuple(map(current().sized, entries.shape)), False, NO_SYMMETRY, values)
    return Traced.of(
        t.Data(name_of(entries, "at"), declared, entries.shape, entries.astype("int64").tobytes())
    )


def numbers(value: Any) -> Any:
    is_plain = not isinstance(value, np.matrix | np.ma.MaskedArray)
    array = np.asarray(value)
    if array.dtype.kind not in _KINDS or not is_plain:
        raise CombdiffError(
            f"expected a number or a plain NumPy array, not {type(value).__name__} of {array.dtype}"
        )
    return array


def number(value: complex) -> t.Scalar:
    """The floats of 1/3 and 2π are read as what they stand for."""
    if isinstance(value, complex):
        current().has_promoted |= not value.imag
        imaginary = number(value.imag) * t.IMAGINARY[()]
        return number(value.real) + imaginary if value.real else imaginary
    if isinstance(value, float) and isfinite(value) and 0 < abs(value) < 1e6:
        ratio = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
        if float(ratio) == value:
            return t.Const(ratio)
        ratio = Fraction(value / pi).limit_denominator(_LARGEST_DENOMINATOR)
        if float(ratio) * pi == value and abs(ratio) < _LARGEST_DENOMINATOR:
            return ratio * t.PI[()]
    return build.number(value)


def tabulated(domains: Sequence[Domain], element: Callable[..., t.Scalar], kind: Kind = "float") -> Traced:
    axes = fresh_axes(domains)
    return Traced(axes, element(*axes), kind)


def name_of(value: Any, otherwise: str) -> str:
    name, reference = current().names.get(id(value), (otherwise, None))
    return name if reference is not None and reference() is value else otherwise


def _symmetry(matrix: Any) -> Symmetry:
    """Only an exact one counts."""
    if np.array_equal(matrix, matrix.conj().T):
        return Symmetry((Move((2, 1), 1, matrix.dtype.kind == "c"),))
    return NO_SYMMETRY
