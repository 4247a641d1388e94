"""Arrays at compile time: an expression for each, and the index that each of its axes carries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import prod
from typing import NamedTuple

from combdiff.errors import CombdiffError
from combdiff.ir.indices import Index, IndexExpr
from combdiff.ir.symmetry import NO_SYMMETRY, Symmetry


class Axis(NamedTuple):
    """The values `first .. last` of an index: `length` of them as code, and `size` for the planned sizes."""

    label: Index
    first: IndexExpr
    last: IndexExpr
    length: str
    size: int


@dataclass(frozen=True)
class Value:
    """`scale * conj(code)`. Axes are in memory order, and conjugation and scale wait until they are cheap."""

    code: str
    axes: tuple[Axis, ...] = ()
    is_complex: bool = False
    conj: bool = False
    scale: Fraction = Fraction(1)
    is_mask: bool = False
    # It is not one contiguous block, so to reshape it is to copy it.
    is_strided: bool = False
    symmetry: Symmetry = field(default=NO_SYMMETRY, compare=False)

    @property
    def size(self) -> int:
        return size_of(self.axes)

    @property
    def labels(self) -> set[Index]:
        return {axis.label for axis in self.axes}

    def scaled(self, scale: int | Fraction) -> Value:
        return self if scale == 1 else replace(self, scale=self.scale * scale)

    def conjugated(self) -> Value:
        return replace(self, conj=not self.conj) if self.is_complex else self

    def bare(self) -> Value:
        """What `code` itself holds."""
        return replace(self, conj=False, scale=Fraction(1))


def size_of(axes: Iterable[Axis]) -> int:
    return prod(axis.size for axis in axes)


def length_of(axes: Iterable[Axis]) -> str:
    return " * ".join(axis.length for axis in axes) or "1"


def tuple_code(items: Iterable[object]) -> str:
    listed = [str(item) for item in items]
    return f"({', '.join(listed)}{',' * (len(listed) == 1)})"


def shape_code(axes: Iterable[Axis]) -> str:
    return tuple_code(axis.length for axis in axes)


def subscript_code(code: str, parts: Sequence[str]) -> str:
    """`code[parts]`, without the trailing colons."""
    kept = list(parts)
    while kept and kept[-1] == ":":
        kept.pop()
    return f"{code}[{', '.join(kept)}]" if kept else code


def number_code(number: Fraction | int) -> str:
    """A Python number, which takes on the precision of the array it meets."""
    value = Fraction(number)
    if value.denominator == 1 and abs(value) < 2**31:
        return str(value)
    try:
        digits = repr(float(value))
    except OverflowError:
        raise CombdiffError("a constant of this function is too large for floating point") from None
    return (
        f"({value})".replace("/", " / ")
        if len(digits) > 12 and value.denominator < 1000 > abs(value)
        else digits
    )


def einsum_code(operands: Sequence[tuple[str, Sequence[Axis]]], result: Sequence[Axis]) -> str:
    distinct = dict.fromkeys(axis for _, axes in operands for axis in axes)
    letters = dict(zip(distinct, "ijklmnpqrsabcdefghotuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"))
    *inputs, output = (
        "".join(letters[axis] for axis in axes) for axes in [*(axes for _, axes in operands), result]
    )
    return f"np.einsum('{','.join(inputs)}->{output}', {', '.join(code for code, _ in operands)})"
