"""Single elements of a plan's values and of its simplest steps, as instructions. Buffers appear as loads."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from importlib import import_module
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Axis, Buffer, Dtype, Number, Value
from combdiff.blaserize.steps import Arithmetic
from combdiff.blaserize.target import Target
from combdiff.ir.indices import Condition, Extent, IndexExpr, Wrapped
from combdiff.ir.operation import Kernels
from combdiff.native import instructions as i
from combdiff.native.instructions import TRUE, Instruction, Kind, Storage
from combdiff.native.nests import Reduction, long_extents
from combdiff.native.symbolic import Symbolic, raised

Place = tuple[Instruction, ...]
Point = Mapping[Axis, Instruction]

# The most copies of a step's instructions that writing out its short axes may make.
_MOST_WRITTEN_OUT = 81

_ARITHMETIC: dict[Arithmetic, Callable[..., Any]] = {
    Arithmetic.ADD: operator.add,
    Arithmetic.SUBTRACT: operator.sub,
    Arithmetic.MULTIPLY: operator.mul,
    Arithmetic.DIVIDE: operator.truediv,
    Arithmetic.NEGATIVE: operator.neg,
    Arithmetic.SQUARE: np.square,
    Arithmetic.SQRT: np.sqrt,
    Arithmetic.CONJUGATE: np.conj,
    Arithmetic.REAL_PART: np.real,
    Arithmetic.CAST: operator.pos,
    Arithmetic.SELECT: lambda value, test: np.where(test, value, 0),
    Arithmetic.AND: np.logical_and,
    Arithmetic.OR: np.logical_or,
}


class TermBox(NamedTuple):
    """For each point of a box, `at` gives an element of a buffer and the term that goes into it."""

    extents: tuple[int, ...]
    at: Callable[[Place], tuple[Place, Symbolic]]


class Recipe(NamedTuple):
    """How a buffer is made: each element by itself, or else as the total of some contributions."""

    steps: Sequence[s.Step]
    element: Callable[[Place], Symbolic] | None = None
    total: Reduction | None = None
    contributions: Sequence[TermBox] = ()
    # Each element is the total so far along the last axis.
    is_running: bool = False

    @property
    def is_product(self) -> bool:
        """It multiplies two matrices, all of whose axes are long."""
        method = getattr(self.steps[0], "method", None)
        groups = (method.rows, method.inner, method.columns) if isinstance(method, s.BatchedMatmul) else [()]
        return all(long_extents(axis.size for axis in axes) for axes in groups)


def places(extents: Sequence[int], counters: Iterable[Instruction]) -> list[Place]:
    """Every point of a box, with its long axes run over by the counters and its short ones written out."""
    remaining = iter(counters)
    return list(
        product(*[[next(remaining)] if long_extents([n]) else map(i.integer, range(n)) for n in extents])
    )


def axes_of(step: s.Step) -> list[Axis]:
    """All the axes that a step runs over, in the order of its largest operand."""
    if isinstance(step, s.Fold | s.Contraction):
        largest_first = sorted(step.reads, key=lambda value: -value.size)
        axes = [axis for value in largest_first for axis in value.axes]
        is_widening = prod(axis.size for axis in step.axes) > largest_first[0].size
        return list(dict.fromkeys([*step.axes, *axes] if is_widening else [*axes, *step.axes]))
    return list(step.axes)


@cache
def _row_function(kernels: Kernels, arity: int, kind: Kind) -> Callable[..., Any]:
    """The NumPy kernel of a row of the table of operations, to be run on symbolic numbers."""
    names = [f"x{n}" for n in range(arity)]
    code = compile(f"lambda {', '.join(names)}: {kernels.numpy.format(*names)}", "<kernel>", "eval")
    real = np.dtype(np.float64 if kind == "double" else np.float32)
    scope: dict[str, Any] = {helper.__name__: helper for helper in kernels.helpers}
    scope |= {"np": np, "real": real, "complex_": np.result_type(real, 1j)}
    scope["cast"] = lambda value, dtype: Symbolic.of(value, kind).astype(dtype)
    if any("special" in getattr(constant, "co_names", ()) for constant in code.co_consts):
        scope["special"] = import_module("scipy.special")
    function: Callable[..., Any] = eval(code, scope)
    return function


class ElementReader:
    """Has the storage that stands for each buffer, and the recipes of those that loops can make."""

    def __init__(self, steps: Iterable[s.Step], target: Target) -> None:
        self.target = target
        self.kind: Kind = "double" if target.real_bytes == 8 else "float"
        self.recipes: dict[Buffer, Recipe] = {}
        self.buffers: dict[Storage, Buffer] = {}
        # For a buffer whose elements are the same when two long axes are exchanged, those axes.
        self.symmetric: dict[Buffer, tuple[int, int]] = {}
        self._storage: dict[Buffer, Storage] = {}
        self._elements: dict[tuple[Buffer, Place], Symbolic] = {}
        # Steps on indices and constants alone. They are cheap and exact, so are written out wherever read.
        self._index_steps: dict[Buffer, s.Step] = {}
        for step in steps:
            if self._is_on_indices(step) and fits_loops(step):
                self._index_steps[step.result] = step

    def is_index(self, source: object) -> bool:
        return source in self._index_steps

    def _is_on_indices(self, step: s.Step) -> bool:
        if isinstance(step, s.Map) and step.operation is Arithmetic.AND:
            return all(buffer in self._index_steps for buffer in step.inputs)
        if isinstance(step, s.Map) and step.operation is Arithmetic.CAST:
            return not step.inputs
        is_lookup = isinstance(step, s.Gather) and step.result.dtype is Dtype.INTEGER
        return is_lookup or isinstance(step, s.Count | s.Positions | s.Mask)

    def result_at(self, step: s.Step, place: Place) -> Symbolic:
        point, kind = dict(zip(step.axes, place)), self.kind
        match step:
            case s.Count():
                return Symbolic(kind, i.shifted(place[0], self.target.number(step.axes[0].first)))
            case s.Positions():
                # What lies beyond the limit is masked later, and every load is clamped in the end.
                return Symbolic(kind, self._integer(step.expression, step.atoms, point))
            case s.Mask():
                return Symbolic(kind, self._test(step.condition, step.atoms, point))
            case s.Gather():
                point |= {axis: self.read(value, point).index for axis, value in step.positions.items()}
                return self.read(step.operand, point)
            case s.LibraryCall():
                return self.read(step.reads[0], point)
        assert isinstance(step, s.Map)
        operands = [self.read(operand, point) for operand in step.operands]
        if step.operation is Arithmetic.POWER:
            exponent = step.operands[1].source
            assert isinstance(exponent, Number) and isinstance(exponent.value, Fraction)
            return raised(operands[0], exponent.value)
        if isinstance(step.operation, Arithmetic):
            function = _ARITHMETIC[step.operation]
        else:
            function = _row_function(step.operation.kernels, len(operands), kind)
        result = Symbolic.of(function(*operands), kind)
        return result.astype(bool if step.result.dtype is Dtype.BOOLEAN else numbers_of(step))

    def _integer(self, value: IndexExpr, atoms: Mapping[IndexExpr, Value], point: Point) -> Instruction:
        def atom(own: IndexExpr) -> Instruction:
            if isinstance(own, Extent):
                return i.integer(self.target.number(own))
            if isinstance(own, Wrapped):
                return i.wrapped(self._integer(own.value, atoms, point), self.target.sizes[own.domain])
            return self.read(atoms[own], point).index

        return i.linear([(atom(own), weight) for own, weight in value.terms], value.constant)

    def _test(self, test: Condition, atoms: Mapping[IndexExpr, Value], point: Point) -> Instruction:
        value = self._integer(test.value, atoms, point)
        if test.modulus is not None:
            value = i.wrapped(value, self.target.number(test.modulus.size))
        if test.relation == ">=":
            return i.nonnegative(value)
        return i.vanishes(value) if test.relation == "==" else ~i.vanishes(value)

    def subscripts_of(self, value: Value, point: Point) -> Place:
        return tuple(
            i.linear([] if axis is None else [(point[value.axes[axis]], step)], self.target.number(start))
            for axis, start, step in value.view
        )

    def read(self, value: Value, point: Point) -> Symbolic:
        source = value.source
        if isinstance(source, Number):
            number = source.value
            number = max(self.target.number(number), 0) if isinstance(number, IndexExpr) else number
            result = Symbolic.of(number, self.kind)
        elif source in self._index_steps:
            result = self.result_at(self._index_steps[source], self.subscripts_of(value, point))
        else:
            result = self.loaded(source, self.subscripts_of(value, point))
        if value.conj:
            result = _ARITHMETIC[Arithmetic.CONJUGATE](result)
        return result if value.scale == 1 else result * Symbolic.of(value.scale, self.kind)

    def storage(self, buffer: Buffer) -> Storage:
        """Truth values are stored as the numbers 0 and 1."""
        if buffer not in self._storage:
            parts = (len(buffer.shape),) * (buffer.dtype is Dtype.COMPLEX)
            order = (*(buffer.layout or range(len(buffer.shape))), *parts)
            kind = "i64" if buffer.dtype is Dtype.INTEGER else self.kind
            own = self._storage[buffer] = Storage(
                buffer.shape + (2,) * len(parts), kind, order, len(self.buffers)
            )
            self.buffers[own] = buffer
        return self._storage[buffer]

    def part_places(self, buffer: Buffer, place: Place) -> list[Place]:
        """Where the real part of an element is stored, and the imaginary one if it has one."""
        return [(*place, i.integer(n)) for n in range(2)] if buffer.dtype is Dtype.COMPLEX else [place]

    def loaded(self, buffer: Buffer, place: Place) -> Symbolic:
        """A load that is yet to be replaced: by the buffer's recipe, or by a load that is sure to be in range."""
        if (axes := self.symmetric.get(buffer)) and _rank(place[axes[0]]) > _rank(place[axes[1]]):
            place = tuple(place[sum(axes) - n if n in axes else n] for n in range(len(place)))
        parts = [i.masked_load(self.storage(buffer), own, TRUE) for own in self.part_places(buffer, place)]
        return (
            Symbolic(self.kind, parts[0].compared("une", 0))
            if buffer.dtype is Dtype.BOOLEAN
            else Symbolic(self.kind, *parts)
        )

    def element(self, buffer: Buffer, place: Place) -> Symbolic:
        if (buffer, place) not in self._elements:
            recipe = self.recipes[buffer].element
            assert recipe is not None
            self._elements[buffer, place] = recipe(place)
        return self._elements[buffer, place]

    def in_place_of(self, load: Instruction) -> Instruction:
        """What a load would give, from the recipe of its buffer."""
        buffer = self.buffers[load.detail]
        part = load.args[-1].low if buffer.dtype is Dtype.COMPLEX else 0
        return self.element(buffer, load.args[1 : 1 + len(buffer.shape)]).parts[part]

    def boxes(self, buffer: Buffer) -> Sequence[TermBox]:
        """The contributions to a total, or else the elements themselves."""
        own = TermBox(buffer.shape, lambda place: (place, self.element(buffer, place)))
        return self.recipes[buffer].contributions or [own]


def numbers_of(step: s.Step) -> type:
    return complex if step.result.dtype is Dtype.COMPLEX else float


def _rank(subscript: Instruction) -> tuple[int, int]:
    """What puts the two subscripts of a symmetric buffer in order: the earlier counter of a nest comes first."""
    return min((index.detail[0] for index in subscript.counters), default=-1), subscript.digest


def fits_loops(step: s.Step) -> bool:
    extents = [axis.size for axis in axes_of(step)]
    is_empty = 0 in extents or any(0 in buffer.shape for buffer in (*step.inputs, *step.results))
    is_opaque = any(buffer.dtype is Dtype.OPAQUE for buffer in (*step.inputs, *step.results))
    return not is_empty and not is_opaque and prod(extents) <= _MOST_WRITTEN_OUT * prod(long_extents(extents))
