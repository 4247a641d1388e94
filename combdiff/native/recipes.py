"""What the steps of a plan compute, as instructions for one element. Other buffers appear as loads."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial, reduce
from importlib import import_module
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Axis, Buffer, Dtype, Number, Value, size_of
from combdiff.blaserize.steps import Arithmetic
from combdiff.blaserize.target import Target
from combdiff.ir.indices import Condition, Extent, IndexExpr, Wrapped
from combdiff.ir.operation import ArrayOperation, Kernels
from combdiff.native import instructions as i
from combdiff.native.instructions import FALSE, TRUE, Instruction, Kind, Storage
from combdiff.native.nests import TOTALS, Reduction, long_extents, offset_in, row_major
from combdiff.native.small_matrices import WRITTEN_OUT, Elimination, Matrix, solved, transposed
from combdiff.native.symbolic import Symbolic, raised, where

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


class Contribution(NamedTuple):
    """For each point of a box, `at` gives an element of a buffer and the term that goes into it."""

    extents: tuple[int, ...]
    at: Callable[[Place], tuple[Place, Symbolic]]


class Recipe(NamedTuple):
    """How a buffer is made: each element by itself, or else as the total of some contributions."""

    steps: Sequence[s.Step]
    element: Callable[[Place], Symbolic] | None = None
    total: Reduction | None = None
    contributions: Sequence[Contribution] = ()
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


class RecipeBook:
    """The recipes of the buffers that loops can make, and the storage that stands for each buffer."""

    def __init__(self, steps: Sequence[s.Step], target: Target, around: Sequence[s.Step] = ()) -> None:
        self.target = target
        self.kind: Kind = "double" if target.real_bytes == 8 else "float"
        self.recipes: dict[Buffer, Recipe] = {}
        self.buffers: dict[Storage, Buffer] = {}
        # Numbers that are not zero if a matrix to be inverted is singular.
        self.alarms: set[Buffer] = set()
        # For a buffer whose elements are the same when two long axes are exchanged, those axes.
        self._symmetric: dict[Buffer, tuple[int, int]] = {}
        self._storage: dict[Buffer, Storage] = {}
        self._elements: dict[tuple[Buffer, Place], Symbolic] = {}
        # Steps on indices and constants alone. They are cheap and exact, so are written out wherever read.
        self._index_steps: dict[Buffer, s.Step] = {}
        for step in (*around, *steps):
            if self._is_on_indices(step) and _fits_loops(step):
                self._index_steps[step.result] = step
        self._writers: dict[object, list[s.Step]] = defaultdict(list)
        for step in steps:
            self._writers[step.result].append(step)
        for step in steps:
            buffer, own = step.result, self._writers[step.result]
            if step is not own[-1] or buffer in self._index_steps or buffer.dtype is Dtype.INTEGER:
                continue
            if isinstance(step, s.RowCall) and step.row is not None and step.row.name in WRITTEN_OUT:
                self._enter_small_matrices(step, step.row)
            elif len(step.results) == 1 and all(map(_fits_loops, own)):
                self._enter(buffer, own)
                self._find_symmetry(buffer)

    def is_index(self, value: Value) -> bool:
        return value.source in self._index_steps

    def _is_on_indices(self, step: s.Step) -> bool:
        if isinstance(step, s.Map) and step.operation is Arithmetic.AND:
            return all(buffer in self._index_steps for buffer in step.inputs)
        if isinstance(step, s.Map) and step.operation is Arithmetic.CAST:
            return not step.inputs
        is_lookup = isinstance(step, s.Gather) and step.result.dtype is Dtype.INTEGER
        return is_lookup or isinstance(step, s.Count | s.Positions | s.Mask)

    def _enter(self, buffer: Buffer, steps: Sequence[s.Step]) -> None:
        step = steps[0]
        if isinstance(step, s.Allocate):
            self._enter_scatters(step, [other for other in steps if isinstance(other, s.Scatter)])
        elif isinstance(step, s.Fold | s.Contraction):
            self._enter_total(step)
        elif isinstance(step, s.LibraryCall) and step.kernel == "symv":
            matrix, vector = step.reads
            method = s.BatchedMatmul((), step.axes, vector.axes, ())
            self._enter_total(
                s.Contraction(matrix, vector, method, results=step.results, axes=step.axes), step
            )
        elif isinstance(step, s.RowCall) and step.row is not None:
            self._enter_running_total(step, step.row)
        elif step.kernel in ("copy", "gather") or (isinstance(step, s.Map) and self._has_instructions(step)):
            self.recipes[buffer] = Recipe(steps, partial(self._element, step))

    def _find_symmetry(self, buffer: Buffer) -> None:
        recipe, long = (
            self.recipes.get(buffer),
            [n for n, size in enumerate(buffer.shape) if long_extents([size])],
        )
        if recipe is None or recipe.is_running or len(long) != 2 or len({buffer.shape[n] for n in long}) != 1:
            return
        # Either way an element gets the same instructions, or a total the same terms in the same order.
        boxes = recipe.contributions or [Contribution(buffer.shape, lambda x: (x, self.element(buffer, x)))]
        for box in boxes:
            counters = [i.counter(n, size) for n, size in enumerate(long_extents(box.extents))]
            for place in places(box.extents, counters):
                subscripts, term = box.at(place)
                first, second = (subscripts[n] for n in long)
                if first is second or not {first, second} <= {*counters}:
                    return
                images = {first: second, second: first}
                if box.at(tuple(images.get(x, x) for x in place))[1].parts != term.parts:
                    return
        self._symmetric[buffer] = long[0], long[1]

    def _has_instructions(self, step: s.Map) -> bool:
        try:
            self._element(step, tuple(i.counter(n, axis.size) for n, axis in enumerate(step.axes)))
        except (TypeError, AttributeError, NameError):
            return False
        return True

    def _enter_total(self, step: s.Fold | s.Contraction, *stands_for: s.Step) -> None:
        operation = step.operation if isinstance(step, s.Fold) else Arithmetic.ADD
        if isinstance(operation, Arithmetic):
            name = "add" if operation is Arithmetic.ADD else "maximum"
        else:
            name = operation.folds_with
        if name not in TOTALS or (name != "add" and step.result.dtype is Dtype.COMPLEX):
            return
        axes = axes_of(step)
        summed = [axis for axis in axes if axis not in step.axes]

        def term(point: Point) -> Symbolic:
            return reduce(operator.mul, [self.read(x, point) for x in step.reads]).astype(self._numbers(step))

        def element(place: Place) -> Symbolic:
            rests = places([axis.size for axis in summed], ())
            terms = [term(dict(zip([*step.axes, *summed], place + rest))) for rest in rests]
            total: Symbolic = reduce(getattr(np, name), terms)
            return total

        def at(place: Place) -> tuple[Place, Symbolic]:
            point = dict(zip(axes, place))
            return tuple(point[axis] for axis in step.axes), term(point)

        if long_extents(axis.size for axis in summed):
            box = Contribution(tuple(axis.size for axis in axes), at)
            self.recipes[step.result] = Recipe([step, *stands_for], None, TOTALS[name], [box])
        else:
            self.recipes[step.result] = Recipe([step, *stands_for], element)

    def _enter_running_total(self, step: s.RowCall, row: ArrayOperation) -> None:
        name, buffer = (
            next((name for name in TOTALS if f"{name}.accumulate" in row.spellings), ""),
            step.result,
        )
        if not name or (name != "add" and buffer.dtype is Dtype.COMPLEX):
            return
        value, groups = step.operands[0]

        def term(place: Place) -> Symbolic:
            point = {axis: position for (axis,), position in zip(groups, place)}
            return self.read(value, point).astype(self._numbers(step))

        def element(place: Place) -> Symbolic:
            zero, last = Symbolic.of(TOTALS[name].neutral, self.kind), place[-1]
            terms = [
                where(i.nonnegative(i.shifted(last, -n)), term((*place[:-1], i.integer(n))), zero)
                for n in range(buffer.shape[-1])
            ]
            total: Symbolic = reduce(getattr(np, name), terms)
            return total

        if long_extents(buffer.shape[-1:]):
            box = Contribution(buffer.shape, lambda place: (place, term(place)))
            self.recipes[buffer] = Recipe([step], None, TOTALS[name], [box], is_running=True)
        else:
            self.recipes[buffer] = Recipe([step], element)

    def _enter_small_matrices(self, step: s.RowCall, row: ArrayOperation) -> None:
        """Nothing is left of the factorisation step, unless NumPy's steps read it too."""
        factorisation = next(iter(self._writers[step.operands[0].value.source]), None)
        if not isinstance(factorisation, s.RowCall):
            return
        operands, batch = (factorisation.operands[0], *step.operands[1:]), step.result.shape[: step.batch]
        cores = [size_of(axes) for _, groups in operands for axes in groups[step.batch :]]
        if long_extents(cores) or 0 in (*cores, *batch) or prod(batch) > 4 * prod(long_extents(batch)):
            return

        def matrices(place: Place) -> list[Matrix]:
            return [self._matrix(operand, place[: step.batch]) for operand in operands]

        @cache
        def entries(place: Place) -> list[Symbolic]:
            first, *others = matrices(place)
            if row.solvers and step.stages[-1] in row.solvers:
                return solved(transposed(first) if row.solvers.index(step.stages[-1]) else first, *others)
            return WRITTEN_OUT[row.name](first, *others)

        def element(number: int, place: Place) -> Symbolic:
            buffer = step.results[number]
            first = sum(x.size for x in step.results[:number]) // prod(batch)
            offset = offset_in(row_major(buffer.shape[step.batch :], self.kind), place[step.batch :])
            value = Symbolic.of(0, self.kind)
            for n, entry in enumerate(entries(place[: step.batch])[first:][: buffer.size // prod(batch)]):
                value = where(i.vanishes(i.shifted(offset, -n)), entry, value)
            return value

        def is_singular(place: Place) -> tuple[Place, Symbolic]:
            first = matrices(place)[0]
            first = transposed(first) if row.solvers and step.stages[-1] is row.solvers[1] else first
            return (), Symbolic(self.kind, Elimination(first).is_singular)

        try:
            entries(places(batch, [i.counter(n, size) for n, size in enumerate(long_extents(batch))])[0])
        except TypeError:
            return
        for number, buffer in enumerate(step.results):
            self.recipes[buffer] = Recipe([factorisation, step], partial(element, number))
        if row.solvers:
            self.alarms.add(alarm := replace(self.target.buffer((), Dtype.REAL), varies=step.result.varies))
            self.recipes[alarm] = Recipe(
                [factorisation, step], None, TOTALS["add"], [Contribution(batch, is_singular)]
            )

    def _matrix(self, operand: s.Grouped, batch: Place) -> Matrix:
        *outer, rows, columns = operand.groups
        point = {axis: position for (axis,), position in zip(outer, batch)}
        return [
            [
                self.read(operand.value, point | dict(zip((*rows, *columns), row + column)))
                for column in places([axis.size for axis in columns], ())
            ]
            for row in places([axis.size for axis in rows], ())
        ]

    @staticmethod
    def _numbers(step: s.Step) -> type:
        return complex if step.result.dtype is Dtype.COMPLEX else float

    def _enter_scatters(self, allocation: s.Allocate, scatters: Sequence[s.Scatter]) -> None:
        """What is added to a slice is fetched by each element, and only the rest is scattered."""
        buffer, steps = allocation.result, [allocation, *scatters]
        slices = {step: inverse for step in scatters if (inverse := self._inverse(step)) is not None}
        spans = [prod(long_extents(axis.size for axis in step.axes)) for step in (allocation, *slices)]
        if (len(slices) - 8) * spans[0] > 4 * sum(spans[1:]):
            return
        boxes: dict[tuple[int, ...], list[s.Scatter]] = defaultdict(list)
        for step in (step for step in scatters if step not in slices):
            boxes[tuple(sorted(long_extents(axis.size for axis in step.axes)))].append(step)
        is_one_total = len(boxes) == 1 and not slices and allocation.start is None
        parts = [buffer if is_one_total else self.target.buffer(allocation.axes, buffer.dtype) for _ in boxes]
        for part, own in zip(parts, boxes.values()):
            part.varies = buffer.varies
            self.recipes[part] = Recipe(steps, None, TOTALS["add"], list(map(self.contribution, own)))

        def element(place: Place) -> Symbolic:
            terms = [self.read(start, dict(zip(allocation.axes, place))) for start in allocation.reads]
            terms += [term for pair in slices.items() if (term := self._fetched(*pair, place)) is not None]
            terms += [self.loaded(part, place) for part in parts]
            return reduce(operator.add, terms) if terms else Symbolic.of(0, self.kind)

        if not is_one_total:
            self.recipes[buffer] = Recipe(steps, element)

    def contribution(self, step: s.Scatter) -> Contribution:
        return Contribution(tuple(axis.size for axis in step.axes), partial(self._scattered, step))

    def _scattered(self, step: s.Scatter, place: Place) -> tuple[Place, Symbolic]:
        point = dict(zip(step.axes, place))
        point |= {axis: self.read(value, point).index for axis, value in step.positions.items()}
        return self._subscripts(step.into, point), self.read(step.operand, point).astype(self._numbers(step))

    def _inverse(self, step: s.Scatter) -> tuple[Place, Place] | None:
        """The counters of a scatter and its subscripts, if each counter can be had back from a subscript."""
        counters = tuple(i.counter(n, axis.size) for n, axis in enumerate(step.axes))
        subscripts = self._scattered(step, counters)[0]
        solved = {index for subscript in subscripts if (index := _solvable_for(subscript)) is not None}
        return (counters, subscripts) if solved == set(counters) else None

    def _fetched(self, step: s.Scatter, inverse: tuple[Place, Place], place: Place) -> Symbolic | None:
        """What a scatter adds to one element, or None if that is sure to be nothing."""
        values: dict[Instruction, Instruction] = {}
        inside, tested = TRUE, []
        for axis, (position, subscript) in enumerate(zip(place, inverse[1])):
            index = _solvable_for(subscript)
            if index is None or index in values:
                tested.append(axis)
                continue
            parts, offset = i.linear_parts(subscript.args[0] if subscript.op == "wrap" else subscript)
            value = i.shifted(position, -offset * parts[index], parts[index])
            values[index] = i.wrapped(value, subscript.detail) if subscript.op == "wrap" else value
            inside &= i.in_range(values[index], index.extent)
        subscripts, term = self._scattered(step, tuple(values[index] for index in inverse[0]))
        for axis in tested:
            inside &= i.vanishes(i.linear([(subscripts[axis], 1), (place[axis], -1)]))
        return None if inside is FALSE else where(inside, term, Symbolic.of(0, self.kind))

    def _element(self, step: s.Step, place: Place) -> Symbolic:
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
        return result.astype(bool if step.result.dtype is Dtype.BOOLEAN else self._numbers(step))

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

    def _subscripts(self, value: Value, point: Point) -> Place:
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
            result = self._element(self._index_steps[source], self._subscripts(value, point))
        else:
            result = self.loaded(source, self._subscripts(value, point))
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
        if (axes := self._symmetric.get(buffer)) and _rank(place[axes[0]]) > _rank(place[axes[1]]):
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


def _rank(subscript: Instruction) -> tuple[int, int]:
    """What puts the two subscripts of a symmetric buffer in order: the earlier counter of a nest comes first."""
    return min((index.detail[0] for index in subscript.counters), default=-1), subscript.digest


def _solvable_for(subscript: Instruction) -> Instruction | None:
    """The counter whose value can be had back from that of a subscript, if there is one."""
    is_wrapped = subscript.op == "wrap" and all(x.extent <= subscript.detail for x in subscript.counters)
    parts = i.linear_parts(subscript.args[0] if is_wrapped else subscript)[0]
    return next((x for x in parts if len(parts) == 1 and x.op == "counter" and abs(parts[x]) == 1), None)


def _fits_loops(step: s.Step) -> bool:
    extents = [axis.size for axis in axes_of(step)]
    is_empty = 0 in extents or any(0 in buffer.shape for buffer in (*step.inputs, *step.results))
    is_opaque = any(buffer.dtype is Dtype.OPAQUE for buffer in (*step.inputs, *step.results))
    return not is_empty and not is_opaque and prod(extents) <= _MOST_WRITTEN_OUT * prod(long_extents(extents))
