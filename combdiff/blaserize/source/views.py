"""Prints values: slices, diagonals, transposes, broadcasts and reshapes of buffers."""

from collections.abc import Sequence

from combdiff.blaserize.arrays import ORIGIN, Axis, Number, Value
from combdiff.blaserize.source.names import PythonNames, number_code
from combdiff.blaserize.stacks import MatrixStack
from combdiff.ir.indices import IndexExpr

_LETTERS = "ijklmnpqrsabcdefghotuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"


def subscript_code(code: str, parts: Sequence[str]) -> str:
    """Prints `code[parts]`, without the trailing colons."""
    kept = list(parts)
    while kept and kept[-1] == ":":
        kept.pop()
    return f"{code}[{', '.join(kept)}]" if kept else code


def einsum_code(operands: Sequence[tuple[str, Sequence[Axis]]], result: Sequence[Axis]) -> str:
    letters = dict(zip(dict.fromkeys(axis for _, axes in operands for axis in axes), _LETTERS))
    *inputs, output = ("".join(map(letters.__getitem__, axes)) for _, axes in [*operands, ("", result)])
    return f"np.einsum('{','.join(inputs)}->{output}', {', '.join(code for code, _ in operands)})"


class Views:
    """Prints values without their conjugation and scale. Only NumPy's `transpose` takes a permutation."""

    def __init__(self, names: PythonNames, is_numpy: bool) -> None:
        self.names, self.is_numpy = names, is_numpy

    def code(self, value: Value, axes: Sequence[Axis] | None = None) -> str:
        """Prints a value with its axes in their order, or in that of `axes`."""
        axes, source = value.axes if axes is None else axes, value.source
        if isinstance(source, Number):
            number = source.value
            return self.names.length(number) if isinstance(number, IndexExpr) else number_code(number)
        spanned = [stride for stride in value.view if stride.axis is not None]
        code = subscript_code(self.names.of(source), self.slices(value))
        code = subscript_code(code, ["::-1" if stride.step < 0 else ":" for stride in spanned])
        stored = [value.axes[stride.axis or 0] for stride in spanned]
        own = [axis for axis in axes if axis in stored]
        code = self._transposed(code, stored, own)
        if len(own) == len(axes):
            return code
        return f"np.broadcast_to({_spread(code, own, axes)}, {self.names.shape(axes)})"

    def slices(self, value: Value) -> list[str]:
        """Prints the subscript of each dimension of a buffer, running forwards."""
        parts, names = [], self.names
        for dimension, (place, start, step) in enumerate(value.view):
            if place is None or value.spans(dimension):
                parts.append(names.integer(start) if place is None else ":")
                continue
            length = value.axes[place].length
            start = start + (length - 1) * step if step < 0 else start
            begin, span = "" if start is ORIGIN else names.integer(start), names.length(length)
            span = span if abs(step) == 1 else f"{abs(step)} * {span}"
            parts.append(f"{begin}:{f'{begin} + ' if begin else ''}{span}{f':{abs(step)}' * (abs(step) > 1)}")
        return parts

    def _transposed(self, code: str, stored: list[Axis], axes: list[Axis]) -> str:
        if stored == axes:
            return code
        if len(stored) == len(axes) == 2:
            return f"{code}.T"
        if len(stored) == len(axes) and self.is_numpy:
            return f"{code}.transpose({', '.join(str(stored.index(axis)) for axis in axes)})"
        return einsum_code([(code, stored)], axes)

    def aligned(self, value: Value, axes: Sequence[Axis]) -> str:
        """Prints a view that broadcasts against an array with these axes."""
        own = [axis for axis in axes if axis in value.axes]
        return _spread(self.code(value, own), own, axes)

    def grouped(self, value: Value, groups: Sequence[Sequence[Axis]]) -> str:
        """Prints a value with one dimension for each group of axes."""
        code = self.code(value, [axis for group in groups for axis in group])
        if all(len(group) == 1 for group in groups):
            return code
        lengths = (self.names.product(axis.length for axis in group) for group in groups)
        return f"{code}.reshape({', '.join(lengths)})"

    def matrices(self, stack: MatrixStack) -> str:
        """Prints an operand of `matmul`."""
        value, lead, rows, columns = stack
        batch = stack.batch
        groups = [[axis] if axis in batch else [] for axis in (lead[lead.index(batch[0]) :] if batch else ())]
        code = self.grouped(value, [*groups, *((columns, rows) if stack.is_flipped else (rows, columns))])
        if stack.is_flipped:
            return code + (".swapaxes(-1, -2)" if batch else ".T")
        # NumPy leaves BLAS for its own slow loop unless each matrix has a contiguous axis.
        is_scattered = stack.is_moved and batch and (value.axes[-1] in batch or value.size > 64)
        return f"np.ascontiguousarray({code})" if is_scattered else code


def _spread(code: str, own: Sequence[Axis], axes: Sequence[Axis]) -> str:
    spanned = axes[axes.index(own[0]) :] if own else ()
    return subscript_code(code, [":" if axis in own else "None" for axis in spanned])
