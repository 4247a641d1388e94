"""Inverses and determinants, which share one factorisation. An inverse times something is a solve."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from combdiff.blaserize.values import Axis, Value, length_of, size_of
from combdiff.errors import CombdiffError
from combdiff.ir.indices import Index, integer
from combdiff.ir.polynomial import Factor, is_inverse
from combdiff.ir.terms import INFINITY, ONE, Application

_NEUTRAL = {ONE: 1, INFINITY[()]: "inf", -INFINITY[()]: "-inf"}

if TYPE_CHECKING:
    from combdiff.blaserize.lowering import Lowering


def _split(axes: Sequence[Axis], width: int) -> tuple[Sequence[Axis], Sequence[Axis], Sequence[Axis]]:
    return axes[: -2 * width], axes[-2 * width : -width], axes[-width:]


def _reshaped(code: str, before: Sequence[str], after: Sequence[str]) -> str:
    return code if list(before) == list(after) else f"{code}.reshape({', '.join(after)})"


def _lengths(axes: Sequence[Axis]) -> list[str]:
    return [axis.length for axis in axes]


def _arguments(lowering: Lowering, term: Application) -> tuple[list[str], bool]:
    """The code of each argument as the kernels take it, and whether any holds complex numbers."""
    emitter, row, codes = lowering.emitter, term.operation, []
    values = [lowering.whole(arg) for arg in term.args]
    if term.is_complex and row.branch_cut:
        values = [x if x.is_complex else emitter.mapped("cast({0}, complex_)", [x], True) for x in values]
    for value, letters in zip(values, row.inputs):
        flat = _flat_lengths(term, value.axes, letters) if row.flattens else _lengths(value.axes)
        codes.append(_reshaped(value.code, _lengths(value.axes), flat))
    if row.factorisation:
        whole, code = values[0], row.factorisation.template(emitter.target.library).format(*codes)
        flops = round(whole.size * row.cost(size_of(whole.axes[-term.width :])))
        codes[0] = emitter.emit(code, "getrf", whole.axes, whole.is_complex, flops=flops, may_alias=True).code
    return codes, any(value.is_complex for value in values)


def _flat_lengths(term: Application, axes: Sequence[Axis], letters: Sequence[str]) -> list[str]:
    rest = iter(axes[term.batch :])
    return _lengths(axes[: term.batch]) + [length_of([next(rest) for _ in term.cores[x]]) for x in letters]


def applied(lowering: Lowering, term: Application, axes: tuple[Axis, ...]) -> Value:
    """Emits an array operation."""
    emitter, row = lowering.emitter, term.operation
    assert row.kernels is not None
    sizes = emitter.target.sizes
    if (
        not emitter.target.any_size
        and any(not sizes[d] for own in term.cores.values() for d in own)
        and size_of(axes)
    ):
        if row.neutral is not None:
            return emitter.broadcast(Value(f"float('{_NEUTRAL[row.neutral]}')"), axes)
        if not row.factorisation:
            raise CombdiffError(f"`{row.name}` needs an axis that is not empty")
    codes, is_complex = _arguments(lowering, term)
    fields = {letter: " * ".join(emitter.size_names[d] for d in own) for letter, own in term.cores.items()}
    code = row.kernels.template(emitter.target.library).format(
        *codes, axes=tuple(range(-term.width, 0)), **fields
    )
    is_complex = row.complex_valued or (is_complex and not row.real_valued and not row.indexes)
    if len(row.outputs) > 1:
        code = f"{emitter.emit(code, row.name, axes, is_complex, may_alias=True).code}[{term.output}]"
    if row.flattens:
        code = _reshaped(code, _flat_lengths(term, axes, row.outputs[term.output]), _lengths(axes))
    if row.indexes and (first := term.cores[row.indexes][0].first) is not integer(0):
        code = f"{code} + ({emitter.integer_code(first)})"
    return emitter.emit(
        code, "inverse" if row.solvers else row.name, axes, is_complex, may_alias=len(row.outputs) > 1
    )


def can_wait(factor: Factor) -> bool:
    """An inverse, read whole, need not be formed until it is known what multiplies it."""
    plain = all(isinstance(a, Index) and a.domain is d for a, d in zip(factor.args, factor.tensor.domains))
    return (
        is_inverse(factor.tensor) and factor.power == 1 and plain and len({*factor.args}) == len(factor.args)
    )


def _sides(
    term: Application, lazy: Value, other: Value
) -> tuple[Sequence[Axis], Sequence[Axis], Sequence[Axis], bool]:
    batch, rows, columns = _split(lazy.axes, term.width)
    transposed = columns[0] not in other.axes
    return (batch, columns, rows, True) if transposed else (batch, rows, columns, False)


def can_solve(term: Application, lazy: Value, other: Value, kept: Collection[Axis]) -> bool:
    batch, free, summed, _ = _sides(term, lazy, other)
    meets = all(axis in other.axes and axis not in kept for axis in summed)
    return meets and set(batch) <= set(other.axes) and set(free).isdisjoint(other.axes)


def solved(lowering: Lowering, term: Application, lazy: Value, right: Value, kept: Collection[Axis]) -> Value:
    emitter = lowering.emitter
    (lu,), _ = _arguments(lowering, term)
    assert term.operation.solvers is not None
    batch, free, summed, transposed = _sides(term, lazy, right)
    right = emitter.reduced(right, [*kept, *lazy.axes])
    conj = lazy.conj if lazy.is_complex else right.conj
    if right.is_complex and right.conj != conj:
        right = emitter.with_conj(right if right.conj else right.conjugated())
    columns = [axis for axis in right.axes if axis not in lazy.axes]
    arranged, axes = [*batch, *summed, *columns], [*batch, *free, *columns]
    stacked = [*_lengths(batch), length_of(summed), length_of(columns)]
    code = _reshaped(emitter.transposed(right, arranged), _lengths(arranged), stacked)
    code = _reshaped(
        term.operation.solvers[transposed].template(emitter.target.library).format(lu, code),
        stacked,
        _lengths(axes),
    )
    is_complex = lazy.is_complex or right.is_complex
    result = emitter.emit(code, "getrs", axes, is_complex, flops=2 * lazy.size * size_of(columns))
    return emitter.reduced(replace(result, conj=conj and is_complex, scale=right.scale), kept)
