"""Plans the rows of the table of operations: maps, folds, and calls of their kernels."""

from collections.abc import Sequence
from itertools import islice

from combdiff.blaserize.arrays import ORIGIN, ZERO, Axis, Dtype, Number, Value, numbers, size_of
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.steps import Arithmetic, Grouped, RowCall
from combdiff.blaserize.store import TensorStore
from combdiff.errors import CombdiffError
from combdiff.ir.operation import Elementwise, Kernels
from combdiff.ir.terms import Application, Array, Named, Tensor, Variable
from combdiff.operations.matrices.notation import is_hermitian


def lower_elementwise(emitter: Emitter, row: Elementwise, args: Sequence[Value], is_complex: bool) -> Value:
    """Plans an elementwise row of settled arguments, for a term that `is_complex` or not."""
    first, *others = args
    if row.is_view:
        return emitter.viewed(row, first) if first.is_complex else first if row.conjugate_sign > 0 else ZERO
    if is_complex and row.branch_cut:
        first = emitter.cast(first, Dtype.COMPLEX)
    dtype = Dtype.BOOLEAN if row.indicator else Dtype.REAL if row.real_valued else None
    return emitter.mapped(row, first, *others, dtype=dtype)


def lower_application(store: TensorStore, term: Application) -> Value:
    """Plans one result of an array operation. The step that gives it gives the others too."""
    emitter, row, axes = store.emitter, term.operation, store.full_axes(term)
    target = emitter.target
    if (
        not target.any_size
        and size_of(axes)
        and not all(target.sizes[d] for own in term.cores.values() for d in own)
    ):
        if row.neutral is not None:
            return emitter.broadcast(store.value_of(Array((), row.neutral)), axes)
        if not row.factorisation and not row.is_check and len(row.inputs[0]) != 2:
            raise CombdiffError(f"`{row.name}` needs an axis that is not empty")
    values = arguments_of(store, term)
    if row.is_reduction and row.folds_with:
        return emitter.folded(row, values[0], axes)
    is_complex = row.complex_valued or (not row.real_valued and any(value.is_complex for value in values))
    dtype = Dtype.INTEGER if row.indexes else numbers(is_complex)
    assert row.kernels is not None
    step = call_of(store, term, row.kernels, "inverse" if row.solvers else row.name)
    step.flops = _flops(term, values) * (3 if row.solvers else 1)
    # A factorisation may hand out the arrays that it keeps.
    step.may_alias = row.factorisation is not None and row.solvers is None
    step.is_grouped = row.flattens and any(len(term.cores[x]) != 1 for own in row.outputs for x in own)
    siblings = map(term.sibling, range(len(row.outputs)))
    results = [(store.full_axes(y), dtype if y.is_complex or row.indexes else Dtype.REAL) for y in siblings]
    value = emitter.emit_several(step, results)[term.output]
    if row.indexes and (first := term.cores[row.indexes][0].first) is not ORIGIN:
        return emitter.mapped(Arithmetic.SUBTRACT, value, Value(Number(-first)), dtype=dtype)
    return value


def arguments_of(store: TensorStore, term: Application) -> list[Value]:
    values = [store.whole(arg) for arg in term.args]
    if term.is_complex and term.operation.branch_cut:
        return [store.emitter.cast(value, Dtype.COMPLEX).along(value.axes) for value in values]
    return values


def call_of(store: TensorStore, term: Application, kernels: Kernels, label: str, *more: Grouped) -> RowCall:
    """Returns the step that runs kernels on a term's arguments and `more`, after the row's factorisation."""
    emitter, row, values = store.emitter, term.operation, arguments_of(store, term)
    operands = tuple(_grouped(term, value, letters) for value, letters in zip(values, row.inputs))
    cores = tuple((letter, tuple(domain.size for domain in own)) for letter, own in term.cores.items())
    names_them = any(x.fields & {"first", "last"} for x in (kernels, row.factorisation) if x)
    subjects = (_subject(term.args[0]), _subject(term.args[-1])) if names_them else ("", "")
    if row.factorisation is None:
        return RowCall(row, (kernels,), operands + more, term.batch, cores, label, subjects=subjects)
    if emitter.target.library == "dask":
        # Only arrays pass between tasks.
        return RowCall(
            row, (row.factorisation, kernels), operands + more, term.batch, cores, label, subjects=subjects
        )
    step = RowCall(
        None,
        (row.factorisation,),
        operands[: sum(map(str.isdigit, row.factorisation.fields))],
        term.batch,
        (),
        "getrf" if row.algebraic else "factorisation",
    )
    step.subjects = subjects
    step.flops, step.may_alias = (
        round(values[0].size * row.cost(size_of(values[0].axes[-term.width :]))),
        True,
    )
    factors = emitter.emit(step, (), Dtype.OPAQUE, values[0].size * emitter.target.itemsize(values[0].dtype))
    return RowCall(row, (kernels,), (Grouped(factors, ()), *operands[1:], *more), term.batch, cores, label)


def _subject(tensor: Tensor) -> str:
    """Returns what the message of an error calls a matrix, given itself or its eigenvalues."""
    while isinstance(tensor, Application) and (tensor.operation.result_names or is_hermitian(tensor)):
        tensor = tensor.args[0]
    if isinstance(tensor, Variable):
        return f"`{tensor.name}`"
    read = ", ".join(sorted({f"`{variable.name}`" for variable in tensor.free_variables}))
    own = f" `{tensor.name}`" if isinstance(tensor, Named) else ""
    return f"the matrix{own} that is made from {read}" if read else "a constant matrix"


def _flops(term: Application, values: Sequence[Value]) -> int:
    """Returns the flops of a row beyond its factorisation, which leaves a pass over the result to do."""
    row, largest = term.operation, max(values, key=lambda value: value.size)
    if row.factorisation and not row.solvers:
        return largest.size
    return round(largest.size * row.cost(size_of(largest.axes[-term.width :])))


def _grouped(term: Application, value: Value, letters: Sequence[str]) -> Grouped:
    """Returns an argument as the row's kernels take it."""
    rest = iter(value.axes[term.batch :])
    if not term.operation.flattens:
        return stacked(value, value.axes)
    return stacked(
        value, value.axes[: term.batch], *(tuple(islice(rest, len(term.cores[x]))) for x in letters)
    )


def stacked(value: Value, batch: Sequence[Axis], *groups: Sequence[Axis]) -> Grouped:
    """Returns a bare value with a dimension for each batch axis, and then one for each group."""
    return Grouped(value.bare(), (*((axis,) for axis in batch), *map(tuple, groups)))
