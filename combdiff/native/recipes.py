"""Gives a recipe to each buffer that loops can make."""

import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from math import prod

import numpy as np

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Buffer, Dtype, size_of
from combdiff.blaserize.steps import Arithmetic
from combdiff.blaserize.target import Target
from combdiff.ir.operation import ArrayOperation
from combdiff.native import instructions as i
from combdiff.native.elements import (
    ElementReader,
    Place,
    Point,
    Recipe,
    TermBox,
    axes_of,
    fits_loops,
    numbers_of,
    places,
)
from combdiff.native.nests import TOTALS, long_extents, offset_in, row_major
from combdiff.native.scatters import enter_scatters
from combdiff.native.small_matrices import WRITTEN_OUT, Elimination, Matrix, solved, transposed
from combdiff.native.symbolic import Symbolic, where
from combdiff.native.symmetric_arrays import SymmetryFinder


class RecipeBook(ElementReader):
    """The recipes for some steps. If those are a local function's, `around` has the steps outside it."""

    def __init__(self, steps: Sequence[s.Step], target: Target, around: Sequence[s.Step] = ()) -> None:
        super().__init__([*around, *steps], target)
        # Numbers that are not zero if a matrix to be inverted is singular.
        self.alarms: set[Buffer] = set()
        self._writers: dict[object, list[s.Step]] = defaultdict(list)
        for step in steps:
            self._writers[step.result].append(step)
        finder = SymmetryFinder(self)
        for step in steps:
            buffer, own = step.result, self._writers[step.result]
            if step is not own[-1] or self.is_index(buffer) or buffer.dtype is Dtype.INTEGER:
                continue
            if isinstance(step, s.RowCall) and step.row is not None and step.row.name in WRITTEN_OUT:
                self._enter_small_matrices(step, step.row)
            elif len(step.results) == 1 and all(map(fits_loops, own)):
                self._enter(buffer, own)
            if buffer in self.recipes:
                finder.examine(buffer)

    def _enter(self, buffer: Buffer, steps: Sequence[s.Step]) -> None:
        step = steps[0]
        if isinstance(step, s.Allocate):
            enter_scatters(self, step, [other for other in steps if isinstance(other, s.Scatter)])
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
            self.recipes[buffer] = Recipe(steps, partial(self.result_at, step))

    def _has_instructions(self, step: s.Map) -> bool:
        try:
            self.result_at(step, tuple(i.counter(n, axis.size) for n, axis in enumerate(step.axes)))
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
            return reduce(operator.mul, [self.read(x, point) for x in step.reads]).astype(numbers_of(step))

        def element(place: Place) -> Symbolic:
            rests = places([axis.size for axis in summed], ())
            terms = [term(dict(zip([*step.axes, *summed], place + rest))) for rest in rests]
            total: Symbolic = reduce(getattr(np, name), terms)
            return total

        def at(place: Place) -> tuple[Place, Symbolic]:
            point = dict(zip(axes, place))
            return tuple(point[axis] for axis in step.axes), term(point)

        if long_extents(axis.size for axis in summed):
            box = TermBox(tuple(axis.size for axis in axes), at)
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
            return self.read(value, point).astype(numbers_of(step))

        def element(place: Place) -> Symbolic:
            zero, last = Symbolic.of(TOTALS[name].neutral, self.kind), place[-1]
            terms = [
                where(i.nonnegative(i.shifted(last, -n)), term((*place[:-1], i.integer(n))), zero)
                for n in range(buffer.shape[-1])
            ]
            total: Symbolic = reduce(getattr(np, name), terms)
            return total

        if long_extents(buffer.shape[-1:]):
            box = TermBox(buffer.shape, lambda place: (place, term(place)))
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
                [factorisation, step], None, TOTALS["add"], [TermBox(batch, is_singular)]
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
