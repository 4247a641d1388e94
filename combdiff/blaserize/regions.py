"""Conditions as array operations: bounds become slices, and the rest become masks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.values import Axis, Value, einsum_code, size_of, subscript_code, tuple_code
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


def bounds_of(axis: Axis, value: IndexExpr) -> list[Condition]:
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
        self.axes[index] = self.emitter.axis(
            index, *((limit, axis.last) if weight > 0 else (axis.first, limit))
        )
        return True

    def axes_in(self, values: Iterable[IndexExpr]) -> list[Axis]:
        return [self.axes[index] for index in dict.fromkeys(i for value in values for i in indices_in(value))]

    def integers(self, value: IndexExpr, axes: Sequence[Axis]) -> str:
        """Code for an index expression at every point of `axes`, in a shape that broadcasts over them."""
        atoms = {a: self._atom(a, axes) for a, _ in value.terms if not isinstance(a, Extent)}
        return self.emitter.integer_code(value, atoms)

    def _atom(self, atom: IndexExpr, axes: Sequence[Axis]) -> str:
        emitter = self.emitter
        if isinstance(atom, Wrapped):
            return f"(({self.integers(atom.value, axes)}) % {emitter.integer_code(atom.domain.size)})"
        if isinstance(atom, Lookup):
            return emitter.aligned(self.read(self.tables[atom.table], atom.table, atom.args), axes)
        assert isinstance(atom, Index)
        axis = self.axes[atom]
        first = emitter.integer_code(axis.first)
        limits = axis.length if first == "0" else f"{first}, {first} + {axis.length}"
        return emitter.aligned(emitter.emit(f"np.arange({limits})", "index", [axis], flops=0), axes)

    def mask(self, test: Condition) -> Value:
        axes = self.axes_in([test.value])
        value = self.integers(test.value, axes)
        if test.modulus is not None:
            value = f"({value}) % {self.emitter.integer_code(test.modulus.size)}"
        code = f"{value} {test.relation} 0"
        return self.emitter.emit(code if axes else f"np.asarray({code})", "mask", axes, is_mask=True)

    def _slice(self, arg: IndexExpr, stored: Axis) -> tuple[str, Axis | None, bool] | None:
        """A basic subscript, the axis that it leaves, and whether that runs backwards."""
        variable = [(atom, weight) for atom, weight in arg.terms if not isinstance(atom, Extent)]
        if len(variable) > 1 or not all(self.proves(bound) for bound in bounds_of(stored, arg)):
            return None
        code = self.emitter.integer_code
        if not variable:
            return code(arg - stored.first), None, False
        index, weight = variable[0]
        if not isinstance(index, Index):
            return None
        axis = self.axes[index]
        start = arg + ((axis.first if weight > 0 else axis.last) - index) * weight - stored.first
        begin = "" if not start.terms and not start.constant else code(start)
        if not begin and abs(weight) == 1 and axis.length == stored.length:
            return ":", axis, weight < 0
        span = axis.length if abs(weight) == 1 else f"{abs(weight)} * {axis.length}"
        end = f"{begin} + {span}" if begin else span
        return f"{begin}:{end}{f':{abs(weight)}' * (abs(weight) > 1)}", axis, weight < 0

    def _positions(self, arg: IndexExpr, stored: Axis, axes: Sequence[Axis]) -> str:
        """Where a subscript falls in storage. A position that a mask will discard is clipped."""
        domain = stored.label.domain
        value = wrap(arg, domain) if domain.kind == "periodic" else arg
        code = self.integers(value - stored.first, axes)
        is_whole = domain.kind == "periodic" and stored.last - stored.first + 1 is domain.size
        if not is_whole and not all(self.proves(bound) for bound in bounds_of(stored, value)):
            code = f"np.clip({code if arg.free_indices else f'np.asarray({code})'}, 0, {stored.length} - 1)"
        return code if code.isidentifier() else self.emitter.emit(code, "index", self.axes_in([arg])).code

    def read(self, stored: Value, tensor: Tensor, args: Sequence[IndexExpr]) -> Value:
        """`stored` holds `tensor`, with its axes labelled by their positions."""
        emitter = self.emitter
        args = [args[axis.label.serial] for axis in stored.axes]
        slices = [self._slice(arg, axis) for arg, axis in zip(args, stored.axes)]
        gathered = self.axes_in(arg for arg, found in zip(args, slices) if found is None)
        # An index cannot be sliced on one axis and gathered on another.
        slices = [
            None if s is None or s[1] in gathered or (s[2] and not emitter.is_numpy) else s for s in slices
        ]
        gathered = self.axes_in(arg for arg, found in zip(args, slices) if found is None)
        slices = [None if s is None or s[1] in gathered else s for s in slices]
        # One order for all factors, so that their batch axes line up.
        gathered.sort(key=lambda axis: (-axis.size, axis.label.order))
        code = subscript_code(stored.code, [":" if s is None else s[0] for s in slices])
        left = [(n, s) for n, s in enumerate(slices) if s is None or s[1] is not None]
        code = subscript_code(code, ["::-1" if s and s[2] else ":" for _, s in left])
        is_strided = stored.is_strided or any(
            s and (s[2] or (s[0] != ":" and n)) for n, s in enumerate(slices)
        )
        view = replace(stored, code=code, axes=tuple(s[1] if s and s[1] else stored.axes[n] for n, s in left))
        view = replace(
            view, is_strided=is_strided, symmetry=stored.symmetry if code == stored.code else NO_SYMMETRY
        )
        if None in slices:
            fancy = {place: args[n] for place, (n, s) in enumerate(left) if s is None}
            view = self._gathered(view, fancy, gathered)
        distinct = tuple(dict.fromkeys(view.axes))
        if len(distinct) < len(view.axes):
            code = einsum_code([(view.code, view.axes)], distinct)
            return replace(view, code=code, axes=distinct, is_strided=True, symmetry=NO_SYMMETRY)
        return view

    def _gathered(self, view: Value, fancy: Mapping[int, IndexExpr], gathered: Sequence[Axis]) -> Value:
        emitter = self.emitter
        positions = [self._positions(arg, view.axes[place], gathered) for place, arg in fancy.items()]
        places = list(fancy)
        others = [n for n in range(len(view.axes)) if n not in places]
        is_in_place = len(fancy) == 1 and len(gathered) <= 1
        if is_in_place:
            axes = (*view.axes[: places[0]], *gathered, *view.axes[places[0] + 1 :])
            code, skipped = view.code, places[0]
        else:
            # Gathered axes go first: they are the batch axes of the products that follow.
            axes = (*gathered, *(view.axes[n] for n in others))
            numbered = replace(
                view, axes=tuple(axis._replace(length=str(n)) for n, axis in enumerate(view.axes))
            )
            code, skipped = emitter.transposed(numbered, [numbered.axes[n] for n in places + others]), 0
            if emitter.is_numpy and others and code != view.code and 2 * view.size < size_of(axes):
                code = f"np.ascontiguousarray({code})"
        if emitter.target.library == "dask":
            code = f"gather({code}, {skipped}, {tuple_code(positions)})"
        elif emitter.is_numpy and is_in_place and not view.is_strided:
            code = f"{code}.take({positions[0]}, {skipped})"
        else:
            code = subscript_code(code, [":"] * skipped + positions)
            if emitter.is_numpy and others:
                # Subscripts that are all numbers give a view, which a later step must not write into.
                code = f"np.ascontiguousarray({code})" if gathered else f"{code}.copy()"
        result = emitter.emit(code, "gather", axes, view.is_complex, is_mask=view.is_mask, flops=0)
        return replace(result, conj=view.conj, scale=view.scale)

    def add_into(self, total: Value, args: Sequence[IndexExpr], value: Value) -> str:
        """A statement that adds `value`, or subtracts it if its scale is -1, to `total[args]`."""
        emitter = self.emitter
        slices = [self._slice(arg, axis) for arg, axis in zip(args, total.axes)]
        spanned = [s[1] for s in slices if s and s[1]]
        if all(s and not s[2] for s in slices) and len(set(spanned)) == len(spanned):
            places, code = [s[0] for s in slices if s], emitter.aligned(value, spanned)
            if emitter.is_numpy:
                return f"{subscript_code(total.code, places)} {'-' if value.scale < 0 else '+'}= {code}"
            return f"{total.code} = add_at({total.code}, at[{', '.join(places)}], {'-' * (value.scale < 0)}{code})"
        # Trailing whole axes stay slices, so that rows are scattered rather than elements.
        lead = len(args)
        while lead > 1 and slices[lead - 1] == (":", self.axes.get(args[lead - 1]), False):  # type: ignore[call-overload]
            if any(args[lead - 1] in arg.free_indices for arg in args[: lead - 1]):
                break
            lead -= 1
        axes, rows = self.axes_in(args[:lead]), self.axes_in(args[lead:])
        places = [self._positions(arg, axis, axes) for arg, axis in zip(args[:lead], total.axes)]
        values = "-" * (value.scale < 0) + emitter.aligned(value, [*axes, *rows])
        return f"{total.code} = scatter_add({total.code}, ({', '.join(places)},), {values})"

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
                    kept = self._projected(mask, operand) if operand.axes else mask
                    chosen = emitter.selected(results[n], kept)
                    results[n] = replace(chosen, conj=operand.conj, scale=operand.scale)
                    is_applied |= covers
            if not is_applied:
                results.append(emitter.numeric(mask))
        return results

    def joined(self, masks: Sequence[Value]) -> list[Value]:
        joined: list[Value] = []
        for mask in masks:
            for other in [other for other in joined if not other.labels.isdisjoint(mask.labels)]:
                joined.remove(other)
                mask = self.emitter.mapped("{0} & {1}", [other, mask], is_mask=True)
            joined.append(mask)
        return joined

    def _projected(self, mask: Value, operand: Value) -> Value:
        axes = [axis for axis in mask.axes if axis in operand.axes]
        dropped = tuple(n for n, axis in enumerate(mask.axes) if axis not in axes)
        return (
            self.emitter.emit(f"{mask.code}.any({dropped})", "mask", axes, is_mask=True) if dropped else mask
        )
