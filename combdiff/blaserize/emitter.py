"""Collects the steps of a plan, computing nothing twice, and emits the elementwise ones."""

from collections import ChainMap
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

from combdiff.blaserize import hoisting
from combdiff.blaserize.arrays import (
    Axis,
    Buffer,
    Dtype,
    Number,
    Value,
    literal,
    numbers,
    size_of,
    value_of_buffer,
)
from combdiff.blaserize.numbering import key_of
from combdiff.blaserize.steps import Arithmetic, Fold, LibraryCall, Map, Step
from combdiff.blaserize.target import Target
from combdiff.ir.operation import ArrayOperation, Elementwise
from combdiff.ir.symmetry import NO_SYMMETRY


class Emitter:
    """The steps so far. A value's conjugation and scale are carried along until they are cheap to apply."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.steps: list[Step] = []
        # Some guard leaves out elements that are computed all the same, and these must not warn.
        self.is_quiet = False
        self._known: ChainMap[Hashable, tuple[Buffer, ...]] = ChainMap()
        self._writers: dict[Buffer | Number, list[Step]] = {}

    def emit(
        self, step: Step, axes: Sequence[Axis] = (), dtype: Dtype = Dtype.REAL, nbytes: int | None = None
    ) -> Value:
        """Adds a step with one result along `axes`, unless an equal one came before, and returns that result."""
        return self.emit_several(step, [(axes, dtype)], nbytes)[0]

    def emit_several(
        self, step: Step, results: Sequence[tuple[Sequence[Axis], Dtype]], nbytes: int | None = None
    ) -> list[Value]:
        """Adds a step with these axes and dtypes of its results, unless an equal one came before."""
        step.axes = tuple(results[0][0])
        key = key_of(step), *(dtype for _, dtype in results)
        buffers = self._known.get(key)
        if buffers is None:
            buffers = step.results = self._known[key] = tuple([self.target.buffer(*own) for own in results])
            if nbytes is not None:
                step.result.nbytes = nbytes
            self.append(step)
        return [value_of_buffer(buffer, axes) for buffer, (axes, _) in zip(buffers, results)]

    def append(self, step: Step) -> None:
        """Adds a step that has its results already."""
        self.steps.append(step)
        varies = hoisting.runs_at_each_call(step, self.target)
        for result in step.results:
            result.varies |= varies
            self._writers.setdefault(result, []).append(step)

    def writers(self, source: Buffer | Number) -> Sequence[Step]:
        """Returns the steps that write a buffer."""
        return self._writers.get(source, ())

    @contextmanager
    def unshared(self) -> Iterator[None]:
        """Keeps the steps emitted inside from being reused later, so that their results can be freed at once."""
        self._known = self._known.new_child()
        try:
            yield
        finally:
            self._known = self._known.parents

    @contextmanager
    def local_steps(self) -> Iterator[list[Step]]:
        """Collects the steps emitted inside apart, for a local function."""
        outer, self.steps = self.steps, []
        try:
            with self.unshared():
                yield self.steps
        finally:
            self.steps = outer

    def mapped(
        self, operation: Arithmetic | Elementwise, *operands: Value, dtype: Dtype | None = None
    ) -> Value:
        """Applies an elementwise operation to the operands, without their conjugation and scale."""
        bare = [operand.bare() for operand in operands]
        if operation is not Arithmetic.CAST and all(isinstance(x.source, Number) for x in bare):
            bare[0] = self.settled(bare[0])
        axes = broadcast_axes(bare)
        dtype = dtype or numbers(any(operand.is_complex for operand in bare))
        return self.emit(Map(operation, tuple(bare), flops=size_of(axes)), axes, dtype)

    def viewed(self, operation: Arithmetic | Elementwise, operand: Value) -> Value:
        """Applies an operation that may return a view of half of each complex number."""
        step = Map(operation, (self.settled(operand.bare()),), may_alias=True)
        part = self.emit(step, operand.axes, nbytes=0)
        assert isinstance(part.source, Buffer)
        part.source.layout = None
        return part

    def cast(self, value: Value, dtype: Dtype) -> Value:
        if value.dtype is dtype:
            return value
        return replace(self.mapped(Arithmetic.CAST, value, dtype=dtype), conj=value.conj, scale=value.scale)

    def numeric(self, value: Value) -> Value:
        """Turns a mask into zeros and ones."""
        return self.cast(value, Dtype.REAL) if value.dtype is Dtype.BOOLEAN else value

    def selected(self, value: Value, mask: Value) -> Value:
        """Puts zero where the mask is false."""
        chosen = self.mapped(Arithmetic.SELECT, self.settled(value.bare()), mask)
        return replace(chosen, conj=value.conj, scale=value.scale)

    def contiguous(self, value: Value) -> Value:
        """Lays a bare value out in the order of its axes."""
        step = LibraryCall("np.ascontiguousarray", (value,), "copy", may_alias=True)
        return self.emit(step, value.axes, value.dtype)

    def with_conj(self, value: Value) -> Value:
        """Carries out the pending conjugation."""
        if not value.conj:
            return value
        return replace(self.mapped(Arithmetic.CONJUGATE, value), scale=value.scale, symmetry=value.symmetry)

    def with_scale(self, value: Value) -> Value:
        """Carries out the pending multiplication."""
        if value.scale == 1:
            return value
        if value.is_scale:
            return literal(value.scale)
        if value.scale == -1:
            scaled = self.mapped(Arithmetic.NEGATIVE, value)
        else:
            scaled = self.mapped(Arithmetic.MULTIPLY, literal(value.scale), value)
        return replace(scaled, conj=value.conj, symmetry=value.symmetry)

    def with_magnitude(self, value: Value) -> Value:
        """Carries out the pending multiplication, but for its sign, which is exact whenever it is applied."""
        return self.with_scale(value.scaled(_sign(value))).scaled(_sign(value))

    def settled(self, value: Value) -> Value:
        """Returns the value as an array of numbers, with nothing pending."""
        value = self.with_scale(self.with_conj(self.numeric(value)))
        if isinstance(value.source, Number):
            return self.emit(Map(Arithmetic.CAST, (value,)), (), value.dtype)
        return value

    def product(self, left: Value, right: Value) -> Value:
        """Multiplies elementwise, with broadcasting."""
        left, right, conj = self.agreeing(left, right)
        scale = left.scale * right.scale
        if left.is_scale or right.is_scale:
            return replace(right if left.is_scale else left, conj=conj, scale=scale)
        factor, array = (right, left) if left.axes else (left, right)
        symmetry = NO_SYMMETRY if factor.axes or factor.is_complex else array.symmetry
        return replace(
            self.mapped(Arithmetic.MULTIPLY, left, right), conj=conj, scale=scale, symmetry=symmetry
        )

    def agreeing(self, left: Value, right: Value) -> tuple[Value, Value, bool]:
        """Conjugates the smaller of two factors if need be, so that one conjugation is left for their product."""
        if left.conj != right.conj and left.is_complex and right.is_complex:
            costs = [(x.size if x.varies else 0, not x.conj) for x in (left, right)]
            if costs[0] <= costs[1]:
                left = self._other_phase(left)
            else:
                right = self._other_phase(right)
        return left, right, left.conj or right.conj

    def _other_phase(self, value: Value) -> Value:
        return self.with_conj(value) if value.conj else self.with_conj(value.conjugated()).conjugated()

    def total(self, terms: Sequence[Value]) -> Value:
        """Adds terms. Those with the same scale, up to its sign, are added before they are scaled."""
        groups: dict[tuple[Fraction, bool], list[Value]] = {}
        for term in terms:
            groups.setdefault((abs(term.scale), term.conj), []).append(term)
        sums = [self._signed_total(group) for group in groups.values()]
        if len(sums) == 1:
            return sums[0]
        unit = [self.with_magnitude(self.with_conj(x)) for x in sums]
        return self._signed_total(unit)

    def _signed_total(self, terms: Sequence[Value]) -> Value:
        first, *rest = sorted(terms, key=lambda term: (-len(term.axes), term.scale < 0))
        total, scale = first, first.scale
        for term in rest:
            if scale < 0 < term.scale:
                # -(b - a) is not a - b: where they are equal, its zero has the other sign.
                total, scale = self.mapped(Arithmetic.SUBTRACT, term, total), term.scale
            else:
                total = self.mapped(
                    Arithmetic.ADD if term.scale == scale else Arithmetic.SUBTRACT, total, term
                )
        return replace(total, scale=scale, conj=first.conj)

    def folded(self, operation: Arithmetic | ArrayOperation, value: Value, kept: Collection[Axis]) -> Value:
        """Combines a bare value along its axes that are not kept."""
        axes = [axis for axis in value.axes if axis in kept]
        if len(axes) == len(value.axes):
            return value
        return self.emit(Fold(operation, value, flops=value.size), axes, value.dtype)

    def reduced(self, value: Value, kept: Collection[Axis]) -> Value:
        """Sums a value along its axes that are not kept."""
        if all(axis in kept for axis in value.axes):
            return value
        return replace(self.folded(Arithmetic.ADD, value.bare(), kept), conj=value.conj, scale=value.scale)

    def broadcast(self, value: Value, axes: Sequence[Axis]) -> Value:
        return value if set(axes) <= set(value.axes) else self.settled(value).along(axes)


def broadcast_axes(operands: Sequence[Value]) -> tuple[Axis, ...]:
    """Returns the axes of the largest operand in their order, and the others before them."""
    axes: tuple[Axis, ...] = ()
    for operand in sorted(operands, key=lambda operand: (-len(operand.axes), -operand.size)):
        new = tuple(axis for axis in operand.axes if axis not in axes)
        axes = axes + new if operand is not operands[0] and len(operand.axes) == len(axes) else new + axes
    return axes


def _sign(value: Value) -> int:
    return 1 if value.scale > 0 else -1
