"""Conditions as array operations: bounds become slices, and the rest become masks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from combdiff.blaserize.arrays import ORIGIN, Axis, Dtype, Stride, Value, size_of
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.steps import Arithmetic, Count, Gather, Mask, Positions, Scatter
from combdiff.ir.indices import (
    Condition,
    Extent,
    Index,
    IndexExpr,
    Lookup,
    Wrapped,
    condition,
    indices_in,
    wrap,
)
from combdiff.ir.ranges import implies
from combdiff.ir.symmetry import NO_SYMMETRY
from combdiff.ir.terms import Tensor


class Slice(NamedTuple):
    """The offsets `start + step * offset` along `axis`, or without an axis just `start`."""

    axis: Axis | None
    start: IndexExpr = ORIGIN
    step: int = 1


def _sliced(value: Value, slices: Sequence[Slice]) -> Value:
    """Returns the view that takes one slice along each axis of a value."""
    axes = tuple(dict.fromkeys(own.axis for own in slices if own.axis))
    view = []
    for stride in value.view:
        if stride.axis is not None:
            axis, start, step = slices[stride.axis]
            place = None if axis is None else axes.index(axis)
            stride = Stride(place, stride.start + start * stride.step, stride.step * step if axis else 1)
        view.append(stride)
    is_same = tuple(view) == value.view and [a.length for a in axes] == [a.length for a in value.axes]
    return replace(value, axes=axes, view=tuple(view), symmetry=value.symmetry if is_same else NO_SYMMETRY)


def _looked_up(axis: Axis, place: int) -> Axis:
    """Returns an axis that is read through positions, under a name that no other axis of the step has."""
    return axis._replace(label=Index("?", axis.label.domain, place))


def bounds_of(axis: Axis, value: IndexExpr) -> list[Condition]:
    """Returns the conditions under which a value lies on an axis."""
    return [condition(value - axis.first, ">="), condition(axis.last - value, ">=")]


class Region:
    """The index values that one product ranges over."""

    def __init__(
        self,
        emitter: Emitter,
        tables: Mapping[Tensor, Value],
        axes: Iterable[Axis],
        conditions: Iterable[Condition],
        given: Sequence[Condition],
    ) -> None:
        self.emitter = emitter
        self.tables = tables
        self.given = given
        self.axes = {axis.label: axis for axis in axes}
        unbounded = [c for c in dict.fromkeys(conditions) if not self._narrow(c)]
        self.known = [*given, *(c for axis in self.axes.values() for c in bounds_of(axis, axis.label))]
        self.unmet = [c for c in unbounded if not self.proves(c)]

    def proves(self, goal: Condition) -> bool:
        relevant = (c for c in self.known if c.free_indices <= goal.free_indices)
        return implies(relevant, goal)

    def _narrow(self, bound: Condition) -> bool:
        """Shrinks an axis to a bound on its index, if that is known to lie inside the axis."""
        variable = [(atom, weight) for atom, weight in bound.value.terms if not isinstance(atom, Extent)]
        if (
            bound.relation != ">="
            or len(variable) != 1
            or variable[0][0] not in self.axes
            or abs(variable[0][1]) != 1
        ):
            return False
        index, weight = variable[0]
        assert isinstance(index, Index)
        axis, limit = self.axes[index], index - bound.value * weight
        tighter = condition(limit - axis.first if weight > 0 else axis.last - limit, ">=")
        if not implies(self.given, tighter):
            return False
        self.axes[index] = self.emitter.target.axis(
            index, *((limit, axis.last) if weight > 0 else (axis.first, limit))
        )
        return True

    def axes_in(self, values: Iterable[IndexExpr]) -> list[Axis]:
        return [self.axes[index] for index in dict.fromkeys(i for value in values for i in indices_in(value))]

    def _atoms(self, value: IndexExpr) -> dict[IndexExpr, Value]:
        """Plans the indices and the table entries of which an index expression is made."""
        atoms: dict[IndexExpr, Value] = {}
        for atom, _ in value.terms:
            if isinstance(atom, Wrapped):
                atoms |= self._atoms(atom.value)
            elif isinstance(atom, Lookup):
                atoms[atom] = self.read(self.tables[atom.table], atom.table, atom.args)
            elif isinstance(atom, Index):
                atoms[atom] = self.emitter.emit(Count(), [self.axes[atom]], Dtype.INTEGER)
        return atoms

    def integers(self, value: IndexExpr, order: Sequence[Axis], limit: IndexExpr | None = None) -> Value:
        """Plans an index expression along its own axes, which follow `order`."""
        atoms = self._atoms(value)
        if value in atoms and limit is None:
            return atoms[value]
        axes = [axis for axis in order if axis.label in value.free_indices]
        return self.emitter.emit(Positions(value, atoms, limit, flops=size_of(axes)), axes, Dtype.INTEGER)

    def mask(self, test: Condition) -> Value:
        axes = self.axes_in([test.value])
        return self.emitter.emit(
            Mask(test, self._atoms(test.value), flops=size_of(axes)), axes, Dtype.BOOLEAN
        )

    def _slice(self, arg: IndexExpr, stored: Axis) -> Slice | None:
        """Returns a subscript as a slice, if it is one that stays in range."""
        variable = [(atom, weight) for atom, weight in arg.terms if not isinstance(atom, Extent)]
        if len(variable) > 1 or (variable and not isinstance(variable[0][0], Index)):
            return None
        axis = self.axes.get(arg) if isinstance(arg, Index) else None
        if axis and axis.first is stored.first and axis.last is stored.last:
            return Slice(axis)
        if not all(self.proves(bound) for bound in bounds_of(stored, arg)):
            return None
        if not variable:
            return Slice(None, arg - stored.first)
        (axis,), weight = self.axes_in([arg]), variable[0][1]
        return Slice(axis, arg - axis.offset * weight - stored.first, weight)

    def _positions(self, arg: IndexExpr, stored: Axis, order: Sequence[Axis]) -> Value:
        """Plans where a subscript falls in storage. A position that a mask will discard is clipped."""
        domain = stored.label.domain
        value = wrap(arg, domain) if domain.kind == "periodic" else arg
        is_whole = domain.kind == "periodic" and stored.length is domain.size
        fits = is_whole or all(self.proves(bound) for bound in bounds_of(stored, value))
        return self.integers(value - stored.first, order, None if fits else stored.length)

    def read(self, stored: Value, tensor: Tensor, args: Sequence[IndexExpr]) -> Value:
        """Plans `tensor[args]`. `stored` holds the tensor, with its axes labelled by their positions."""
        args = [args[axis.label.serial] for axis in stored.axes]
        slices = [self._slice(arg, axis) for arg, axis in zip(args, stored.axes)]
        if not self.emitter.target.is_numpy:
            slices = [None if own and own.step < 0 else own for own in slices]
        gathered = self.axes_in(arg for arg, own in zip(args, slices) if own is None)
        # An index cannot be sliced on one axis and gathered on another.
        slices = [None if own is None or own.axis in gathered else own for own in slices]
        fancy = {_looked_up(stored.axes[n], n): args[n] for n, own in enumerate(slices) if own is None}
        view = _sliced(stored, [own or Slice(_looked_up(stored.axes[n], n)) for n, own in enumerate(slices)])
        # One order for all factors, so that their batch axes line up.
        gathered.sort(key=lambda axis: (-axis.size, axis.label.order))
        return self._gathered(view, fancy, gathered) if fancy else view

    def _gathered(self, view: Value, fancy: Mapping[Axis, IndexExpr], gathered: Sequence[Axis]) -> Value:
        emitter, operand = self.emitter, view.bare()
        positions = {axis: self._positions(arg, axis, gathered) for axis, arg in fancy.items()}
        others = [axis for axis in view.axes if axis not in fancy]
        if len(fancy) == 1 and len(gathered) <= 1:
            axes = [new for axis in view.axes for new in (gathered if axis in fancy else [axis])]
        else:
            # Gathered axes go first: they are the batch axes of the products that follow.
            axes, operand = [*gathered, *others], operand.along([*fancy, *others])
            if emitter.target.is_numpy and operand.axes != view.axes and 2 * view.size < size_of(axes):
                operand = emitter.contiguous(operand)
        result = emitter.emit(Gather(operand, positions), axes, view.dtype)
        return replace(result, conj=view.conj, scale=view.scale)

    def scatter(self, total: Value, args: Sequence[IndexExpr], value: Value) -> Scatter:
        """Returns the step that adds `value`, whose scale is 1 or -1, to `total[args]`."""
        slices = [self._slice(arg, axis) for arg, axis in zip(args, total.axes)]
        forward = [own for own in slices if own and own.step > 0]
        spanned = tuple(own.axis for own in forward if own.axis)
        if len(forward) == len(slices) and len(set(spanned)) == len(spanned):
            return Scatter(_sliced(total, forward), {}, value, axes=spanned, flops=value.size)
        # Trailing whole axes stay slices, so that rows are scattered rather than elements.
        lead = len(args)
        while lead > 1 and (own := slices[lead - 1]) and own.axis and own == Slice(own.axis):
            is_whole = args[lead - 1] is own.axis.label and own.axis.length is total.axes[lead - 1].length
            if not is_whole or any(args[lead - 1] in arg.free_indices for arg in args[: lead - 1]):
                break
            lead -= 1
        axes, rows = self.axes_in(args[:lead]), self.axes_in(args[lead:])
        fancy = [_looked_up(axis, n) for n, axis in enumerate(total.axes[:lead])]
        positions = {axis: self._positions(arg, axis, axes) for axis, arg in zip(fancy, args)}
        into = replace(total, axes=(*fancy, *rows))
        return Scatter(into, positions, value, axes=(*axes, *rows), flops=value.size)

    def masked(
        self, operands: Sequence[Value], unsafe: Sequence[bool], masks: Sequence[Value]
    ) -> list[Value]:
        """Zeroes what the masks leave out, in every operand that could otherwise spread a NaN from there."""
        emitter, results = self.emitter, list(operands)
        for mask in self.joined(masks):
            is_applied = False
            for n, operand in enumerate(operands):
                covers = mask.labels <= operand.labels
                if covers or unsafe[n] or (operand.axes and operand.labels <= mask.labels):
                    kept = emitter.folded(Arithmetic.OR, mask, operand.axes) if operand.axes else mask
                    results[n] = emitter.selected(results[n], kept)
                    is_applied |= covers
            if not is_applied:
                results.append(emitter.numeric(mask))
        return results

    def joined(self, masks: Sequence[Value]) -> list[Value]:
        """Merges the masks that share an index."""
        joined: list[Value] = []
        for mask in masks:
            for other in [other for other in joined if not other.labels.isdisjoint(mask.labels)]:
                joined.remove(other)
                mask = self.emitter.mapped(Arithmetic.AND, other, mask, dtype=Dtype.BOOLEAN)
            joined.append(mask)
        return joined
