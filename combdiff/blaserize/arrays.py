"""The values of a plan: buffers with a shape, a dtype and a layout, and views of them along indices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from fractions import Fraction
from math import prod
from typing import NamedTuple

from combdiff.ir.indices import Index, IndexExpr, integer
from combdiff.ir.symmetry import NO_SYMMETRY, Symmetry

ORIGIN = integer(0)
_UNIT = Fraction(1)


class Dtype(Enum):
    """The kind of an array's elements. The precision of real and complex ones is the target's."""

    REAL = "real"
    COMPLEX = "complex"
    BOOLEAN = "boolean"
    INTEGER = "integer"
    # What only library calls read: a factorisation, a packed matrix, a function.
    OPAQUE = "opaque"


def numbers(is_complex: bool) -> Dtype:
    """Returns the complex or the real dtype."""
    return Dtype.COMPLEX if is_complex else Dtype.REAL


class Axis(NamedTuple):
    """The values `first .. last` of an index. There are `size` of them for the planned sizes."""

    label: Index
    first: IndexExpr
    last: IndexExpr
    size: int

    @property
    def length(self) -> IndexExpr:
        """The number of values for any sizes. Where it is negative there are none."""
        return self.last - self.first + 1

    @property
    def offset(self) -> IndexExpr:
        """How far the index is from its first value."""
        return self.label - self.first


def size_of(axes: Iterable[Axis]) -> int:
    return prod([axis.size for axis in axes])


@dataclass(eq=False)
class Buffer:
    """An array in memory: an argument, a literal array, or the result of a step. It equals only itself."""

    lengths: tuple[IndexExpr, ...]
    shape: tuple[int, ...]
    dtype: Dtype
    # The memory that it adds, which is none if it is a view of an operand.
    nbytes: int = 0
    # Its dimensions from the slowest to the fastest, or None if it has gaps. This guides the choice of
    # kernels and promises nothing: a library may return any strides.
    layout: tuple[int, ...] | None = ()
    # It differs from call to call.
    varies: bool = False
    # The user's name for it, if any.
    title: str = ""

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Number:
    """A constant, or the length of an axis. It takes on the precision of the array that it meets."""

    value: Fraction | float | complex | IndexExpr
    dtype: Dtype = Dtype.REAL


class Stride(NamedTuple):
    """Where a view reads one dimension of its buffer: at `start + step * offset` along its axis `axis`."""

    axis: int | None
    start: IndexExpr = ORIGIN
    step: int = 1


@dataclass(frozen=True)
class Value:
    """`scale * conj(source[subscripts])` at every point of `axes`, which are in memory order if possible.

    `view` has one stride for each dimension of the source. Two strides along one axis read a diagonal,
    and an axis with no stride is broadcast. Every subscript is in range.
    """

    source: Buffer | Number
    axes: tuple[Axis, ...] = ()
    view: tuple[Stride, ...] = ()
    conj: bool = False
    scale: Fraction = _UNIT
    # Of the source as viewed, by the positions of `axes`.
    symmetry: Symmetry = field(default=NO_SYMMETRY, compare=False)

    @property
    def subscripts(self) -> tuple[IndexExpr, ...]:
        """The position in each dimension of the source, from zero, in terms of the axes' indices."""
        return tuple(
            start if axis is None else start + self.axes[axis].offset * step
            for axis, start, step in self.view
        )

    @property
    def dtype(self) -> Dtype:
        return self.source.dtype

    @property
    def is_complex(self) -> bool:
        return self.source.dtype is Dtype.COMPLEX

    @property
    def size(self) -> int:
        return size_of(self.axes)

    @property
    def labels(self) -> set[Index]:
        return {axis.label for axis in self.axes}

    @property
    def varies(self) -> bool:
        return isinstance(self.source, Buffer) and self.source.varies

    @property
    def is_zero(self) -> bool:
        return self.source == ZERO.source

    @property
    def is_scale(self) -> bool:
        """Whether it is nothing but its scale."""
        return self.source == ONE.source

    def spans(self, dimension: int) -> bool:
        """Tells whether it reads all of a dimension of its buffer, forwards."""
        axis, start, step = self.view[dimension]
        if axis is None or start is not ORIGIN or step != 1 or not isinstance(self.source, Buffer):
            return False
        return self.axes[axis].length is self.source.lengths[dimension]

    @property
    def is_transpose(self) -> bool:
        """Whether it reads each element of a buffer once, with the dimensions in any order."""
        count = len(self.view)
        is_whole = isinstance(self.source, Buffer) and all(map(self.spans, range(count)))
        return is_whole and count == len(self.axes) == len({stride.axis for stride in self.view})

    @property
    def is_buffer(self) -> bool:
        """Whether it reads a buffer just as it is."""
        return self.is_transpose and all(stride.axis == n for n, stride in enumerate(self.view))

    @property
    def is_strided(self) -> bool:
        """Whether to reshape it is to copy it, since it is not one block in the order of its axes."""
        if not isinstance(self.source, Buffer) or not self.axes:
            return False
        if self.source.layout is None:
            return True
        order = list(self.source.layout or range(len(self.view)))
        while order and self.view[order[0]].axis is None:
            del order[0]
        if [self.view[n].axis for n in order] != list(range(len(self.axes))):
            return True
        return self.view[order[0]].step != 1 or not all(map(self.spans, order[1:]))

    def scaled(self, scale: int | Fraction) -> Value:
        return self if scale == 1 else replace(self, scale=self.scale * scale)

    def conjugated(self) -> Value:
        return replace(self, conj=not self.conj) if self.is_complex else self

    def bare(self) -> Value:
        """Returns it without its conjugation and scale."""
        return replace(self, conj=False, scale=_UNIT) if self.conj or self.scale != 1 else self

    def along(self, axes: Sequence[Axis]) -> Value:
        """Returns it transposed to `axes`, and broadcast along those that it lacks."""
        if tuple(axes) == self.axes:
            return self
        view = tuple(
            stride if stride.axis is None else stride._replace(axis=axes.index(self.axes[stride.axis]))
            for stride in self.view
        )
        return replace(self, axes=tuple(axes), view=view, symmetry=NO_SYMMETRY)


ZERO, ONE = Value(Number(Fraction(0))), Value(Number(_UNIT))


def literal(value: Fraction | int) -> Value:
    return Value(Number(Fraction(value)))


def value_of_buffer(buffer: Buffer, axes: Sequence[Axis]) -> Value:
    """Returns the whole buffer, with one axis for each of its dimensions."""
    return Value(buffer, tuple(axes), tuple([Stride(n) for n in range(len(axes))]))
