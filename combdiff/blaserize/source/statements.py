"""Prints steps as Python statements, in the form that suits every array library."""

from collections.abc import Iterable, Sequence
from typing import Any

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import ORIGIN, Axis, Dtype, Value, numbers
from combdiff.blaserize.schedule import Schedule
from combdiff.blaserize.source.names import PythonNames, tuple_code
from combdiff.blaserize.source.views import Views, einsum_code, subscript_code
from combdiff.blaserize.steps import Arithmetic
from combdiff.ir.definition import shaped_like
from combdiff.ir.operation import GROUP, Operation

# Freeing a smaller array is not worth a line.
_WORTH_FREEING = 1 << 12

_OPERATORS = {
    Arithmetic.ADD: "{0} + {1}",
    Arithmetic.SUBTRACT: "{0} - {1}",
    Arithmetic.MULTIPLY: "{0} * {1}",
    Arithmetic.DIVIDE: "{0} / {1}",
    Arithmetic.NEGATIVE: "-{0}",
    Arithmetic.SQUARE: "{0} ** 2",
    Arithmetic.AND: "{0} & {1}",
}
_UFUNCS = {
    Arithmetic.ADD: "np.add",
    Arithmetic.SUBTRACT: "np.subtract",
    Arithmetic.MULTIPLY: "np.multiply",
    Arithmetic.DIVIDE: "np.divide",
    Arithmetic.NEGATIVE: "np.negative",
    Arithmetic.SQUARE: "np.square",
    Arithmetic.SQRT: "np.sqrt",
    Arithmetic.POWER: "np.pow",
    Arithmetic.CONJUGATE: "np.conj",
    Arithmetic.REAL_PART: "np.real",
    Arithmetic.AND: "np.logical_and",
}
DTYPES = {Dtype.REAL: "real", Dtype.COMPLEX: "complex_"}


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def dtype_code(is_complex: bool) -> str:
    return DTYPES[numbers(is_complex)]


class Printer:
    """Prints pure code, which PyTorch and JAX can trace. `np` stands for the library's array functions."""

    def __init__(self, schedule: Schedule, names: PythonNames) -> None:
        definition, target = schedule.definition, schedule.target
        self.schedule, self.library = schedule, target.library
        self.names = names
        self.views = Views(names, target.is_numpy)
        self.function_name = names.new(definition.name)
        pairs = zip(definition.parameters, schedule.each_call.parameters)
        self.parameter_names = {parameter: names.of(buffer, parameter.name) for parameter, buffer in pairs}
        names.name_sizes(target.sizes)
        for buffer in schedule.literals:
            names.of(buffer, buffer.title)
        # The Python objects that the code calls, by name.
        self.objects: dict[str, Any] = {}

    def result(self) -> str:
        """Prints what a call returns."""
        definition = self.schedule.definition
        codes = [
            self.views.code(value)
            if value.axes
            else f"cast({self.views.code(value)}, {dtype_code(output.is_complex)})"
            for value, output in zip(self.schedule.each_call.returned, definition.outputs)
        ]
        return _nested_code(shaped_like(definition.result, iter(codes)))

    def block(self, steps: Sequence[s.Step], returns: bool = False) -> list[str]:
        """Prints the statements of the set-up or of a call."""
        lines = self._lines(steps)
        return [*lines, f"return {self.result()}"] if returns else lines

    def _lines(self, steps: Sequence[s.Step]) -> list[str]:
        lines, names = [], self.names
        for step in steps:
            if isinstance(step, s.LocalFunction):
                name = names.of(step.result, step.result.title)
                parameters = ", ".join(names.of(buffer, buffer.title) for buffer in step.body.parameters)
                body = self._lines(step.body.steps)
                returned = ", ".join(map(self.views.code, step.body.returned))
                lines += [f"def {name}({parameters}):", *indented([*body, f"return {returned}"])]
                continue
            title = "" if isinstance(step, s.Scatter) else step.result.title
            lines.append(self.statement(step) + f"  # {title}" * title.isidentifier())
            if freed := [names.of(x) for x in step.frees if max(x.nbytes, x.size) >= _WORTH_FREEING]:
                lines.append(f"del {', '.join(freed)}")
        return lines

    def statement(self, step: s.Step) -> str:
        if isinstance(step, s.Scatter):
            return self._scatter(step)
        targets = ", ".join(map(self.names.of, step.results))
        is_unpacked = isinstance(step, s.CompiledLoop) and len(step.results) == 1
        return f"{f'({targets},)' if is_unpacked else targets} = {self.expression(step)}"

    def expression(self, step: s.Step) -> str:
        """Prints the right-hand side of any step but a scatter or a local function."""
        names, views = self.names, self.views
        match step:
            case s.Map():
                return self._map(step, [views.aligned(operand, step.axes) for operand in step.operands])
            case s.Fold():
                return self._fold(step)
            case s.Contraction():
                return self._contraction(step)
            case s.Count():
                first, length = names.integer(step.axes[0].first), names.length(step.axes[0].length)
                return (
                    f"np.arange({length if step.axes[0].first is ORIGIN else f'{first}, {first} + {length}'})"
                )
            case s.Positions() | s.Mask():
                return self._on_indices(
                    step, [views.aligned(value, step.axes) for value in step.atoms.values()]
                )
            case s.Gather():
                gathered = position_axes(step)
                places = [views.aligned(position, gathered) for position in step.positions.values()]
                return self._gather(step, step.operand.axes.index(next(iter(step.positions))), places)
            case s.Allocate(start=None):
                return f"np.zeros({names.shape(step.axes)}, dtype={DTYPES[step.result.dtype]})"
            case s.Allocate(start=Value() as start):
                code = views.code(start, step.axes)
                return code if step.overwrites else f"owned({code}, {DTYPES[step.result.dtype]})"
            case s.CompiledLoop():
                self.objects[name := names.of(step.function, "loop")] = step.function
                return f"{name}({', '.join(map(views.code, step.operands))})"
            case s.Iteration():
                function, counters, *operands = map(views.code, step.reads)
                settings = (
                    len(step.starts),
                    step.is_backward,
                    step.kept,
                    step.owned,
                    step.places,
                    step.most_bytes,
                )
                return f"iterate({function}, {counters}, {settings}, {', '.join(operands)})"
            case s.RowCall():
                return self._row_call(step)
        assert isinstance(step, s.LibraryCall)
        return self._library_call(step)

    def _map(self, step: s.Map, operands: list[str]) -> str:
        operation = step.operation
        if operation is Arithmetic.CAST:
            return f"cast({operands[0]}, {DTYPES[step.result.dtype]})"
        if operation is Arithmetic.SELECT:
            return f"np.where({operands[1]}, {operands[0]}, 0)"
        if operation in _OPERATORS:
            return _OPERATORS[operation].format(*operands)
        if isinstance(operation, Arithmetic):
            return ufunc_call(operation, operands)
        return self._template(operation).format(*operands)

    def _template(self, row: Operation) -> str:
        assert row.kernels is not None
        return row.kernels.template(self.library)

    def _fold(self, step: s.Fold) -> str:
        code, axes = self.views.code(step.operand), step.operand.axes
        if not isinstance(step.operation, Arithmetic):
            return self._template(step.operation).format(
                code, axes=tuple(range(len(step.axes) - len(axes), 0))
            )
        folded = tuple(n for n, axis in enumerate(axes) if axis not in step.axes)
        where = "" if not step.axes else folded[0] if len(folded) == 1 else folded
        return f"{code}.{'any' if step.operation is Arithmetic.OR else 'sum'}({where})"

    def _contraction(self, step: s.Contraction) -> str:
        return einsum_code([(self.views.code(x), x.axes) for x in (step.left, step.right)], step.axes)

    def _on_indices(self, step: s.Positions | s.Mask, operands: list[str]) -> str:
        atoms = dict(zip(step.atoms, operands))
        if isinstance(step, s.Mask):
            value, relation, modulus = step.condition.fields
            side = (
                self.names.integer(value, atoms)
                if modulus is None
                else self.names.modulo(value, modulus, atoms)
            )
            return f"{side} {relation} 0" if atoms else f"np.asarray({side} {relation} 0)"
        code = self.names.integer(step.expression, atoms)
        if step.limit is None:
            return code
        return f"np.clip({code if atoms else f'np.asarray({code})'}, 0, {self.names.length(step.limit)} - 1)"

    def _gather(self, step: s.Gather, skipped: int, places: list[str]) -> str:
        return subscript_code(self.views.code(step.operand), [":"] * skipped + places)

    def _scatter(self, step: s.Scatter) -> str:
        total, values = self.names.of(step.result), self.views.aligned(step.operand, step.axes)
        if not step.positions:
            return self._add_to_slice(total, self.views.slices(step.into), values, step.operand.scale < 0)
        places = tuple_code(self.views.aligned(x, position_axes(step)) for x in step.positions.values())
        return f"{total} = scatter_add({total}, {places}, {'-' * (step.operand.scale < 0)}{values})"

    def _add_to_slice(self, total: str, slices: list[str], values: str, subtracts: bool) -> str:
        return f"{total} = add_at({total}, at[{', '.join(slices) or '()'}], {'-' * subtracts}{values})"

    def _row_call(self, step: s.RowCall) -> str:
        code = self._stages(step, [self.views.grouped(*operand) for operand in step.operands], self.library)
        if not step.is_grouped:
            return code
        shapes = [tuple_code(map(self.names.length, result.lengths)) for result in step.results]
        if len(shapes) == 1:
            return f"({code}).reshape({shapes[0]})"
        return f"[part.reshape(shape) for part, shape in zip({code}, {tuple_code(shapes)})]"

    def _stages(self, step: s.RowCall, operands: list[str], library: str) -> str:
        lengths, (code, *others) = dict(step.cores), operands
        fields = {letter: self.names.product(own) for letter, own in lengths.items()}
        fields |= dict(zip(("first", "last"), map(ascii, step.subjects)))
        axes = tuple(range(-len(lengths.get(GROUP, ())), 0))
        for kernels in step.stages:
            code = kernels.template(library).format(code, *others, axes=axes, **fields)
        return code

    def _library_call(self, step: s.LibraryCall) -> str:
        code = f"{step.function}({', '.join(map(self._argument, step.arguments))})"
        return f"{code}.reshape({self.names.shape(step.axes)})" if step.is_grouped else code

    def _argument(self, argument: s.Argument) -> str:
        match argument:
            case Value():
                return self.views.code(argument)
            case s.Grouped():
                return self.views.grouped(*argument)
            case s.Shape():
                return self.names.shape(argument.axes)
            case s.Setting():
                return ascii(argument.value)
        return DTYPES[argument]


def ufunc_call(operation: Arithmetic, operands: Sequence[str]) -> str:
    return f"{_UFUNCS[operation]}({', '.join(operands)})"


def position_axes(step: s.Gather | s.Scatter) -> list[Axis]:
    return [axis for axis in step.axes if any(axis in position.axes for position in step.positions.values())]


def _nested_code(tree: Any) -> str:
    return tuple_code(map(_nested_code, tree)) if isinstance(tree, tuple) else str(tree)
