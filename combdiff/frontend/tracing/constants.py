"""Numbers and NumPy arrays that a traced function uses, as terms."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import isfinite, pi
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Kind, Traced, run
from combdiff.frontend.tracing.masks import holds
from combdiff.frontend.tracing.state import current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, equal_in, fresh_axes
from combdiff.ir.symmetry import NO_SYMMETRY, Move, Symmetry

_KINDS: dict[str, Kind] = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "float"}
_LARGEST_DENOMINATOR = 100


class Captured(np.ndarray[Any, Any]):
    """An array from outside the function. It has a name, and takes traced subscripts."""

    name = ""
    # Made during the trace, and no view of another array.
    is_new = False

    @classmethod
    def new(cls, array: Any) -> Any:
        captured = array.view(cls)
        captured.is_new = True
        return captured

    def __getitem__(self, key: Any) -> Any:
        return lift(self)[key] if has_traced(key) else super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array if isinstance(array, Captured) else Captured.new(array)


def has_traced(value: Any) -> bool:
    if isinstance(value, slice):
        return has_traced((value.start, value.stop, value.step))
    return any(map(has_traced, value)) if isinstance(value, list | tuple) else isinstance(value, Traced)


def lift(value: Any) -> Traced:
    trace = current()
    if isinstance(value, Traced):
        if value.trace is not trace:
            raise CombdiffError("this array belongs to another trace; pass it as an argument")
        if value.owner is not None and value.owner.version != value.version:
            raise CombdiffError("this is a view of an array that was then changed in place; use `a = a + b`")
        return value
    if has_traced(value):
        stacked: Traced = run("stack", value)
        return stacked
    if isinstance(value, Fraction):
        return Traced((), t.Const(value))
    array = numbers(value)
    kind = _KINDS[array.dtype.kind]
    axes = fresh_axes(map(trace.sized, array.shape))
    if not array.size or (array == array.flat[0]).all():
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
    return Traced.of(t.Data(_name(value, "c"), declared, array.shape, stored.tobytes()), kind)


def table(entries: Any, values: Domain) -> Traced:
    declared = t.TensorType(tuple(map(current().sized, entries.shape)), False, NO_SYMMETRY, values)
    return Traced.of(t.Data(_name(entries, "at"), declared, entries.shape, entries.astype("int64").tobytes()))


def numbers(value: Any) -> Any:
    is_plain = not isinstance(value, np.matrix | np.ma.MaskedArray)
    array = np.asarray(value)
    if array.dtype.kind not in _KINDS or not is_plain:
        raise CombdiffError(f"expected a number or a plain NumPy array, not {type(value).__name__}")
    if not np.isfinite(array).all():
        raise CombdiffError("an infinite or NaN constant cannot be traced; use a large number such as 1e30")
    if any(np.may_share_memory(array, changed) for changed in current().overwritten):
        raise CombdiffError("this array was changed in place under another name; use `a = a + b`")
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


def _name(value: Any, otherwise: str) -> str:
    return (value.name if isinstance(value, Captured) else "") or otherwise


def _symmetry(matrix: Any) -> Symmetry:
    """Only an exact one counts."""
    if np.array_equal(matrix, matrix.conj().T):
        return Symmetry((Move((2, 1), 1, matrix.dtype.kind == "c"),))
    return NO_SYMMETRY
