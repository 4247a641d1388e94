"""Inverses and determinants, which share one factorisation. An inverse times something is a solve."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.values import Axis, Value, length_of, size_of
from combdiff.ir.indices import Index
from combdiff.ir.polynomial import Factor
from combdiff.ir.terms import Determinant, Inverse, Tensor

if TYPE_CHECKING:
    from combdiff.blaserize.lowering import Lowering


def _split(axes: Sequence[Axis], width: int) -> tuple[Sequence[Axis], Sequence[Axis], Sequence[Axis]]:
    return axes[: -2 * width], axes[-2 * width : -width], axes[-width:]


def _reshaped(code: str, before: Sequence[str], after: Sequence[str]) -> str:
    return code if list(before) == list(after) else f"{code}.reshape({', '.join(after)})"


def _lengths(axes: Sequence[Axis]) -> list[str]:
    return [axis.length for axis in axes]


def _factorised(lowering: Lowering, matrix: Tensor, width: int) -> tuple[Value, Value]:
    whole = lowering.whole(matrix)
    batch, rows, columns = _split(whole.axes, width)
    code = _reshaped(
        whole.code, _lengths(whole.axes), [*_lengths(batch), length_of(rows), length_of(columns)]
    )
    flops = 2 * whole.size * size_of(rows) // 3
    return lowering.emitter.emit(
        f"Factorised({code})", "getrf", whole.axes, whole.is_complex, flops=flops, may_alias=True
    ), whole


def inverse(lowering: Lowering, term: Inverse) -> Value:
    lu, whole = _factorised(lowering, term.matrix, term.width)
    code = f"{lu.code}.inverse()"
    code += f".reshape({', '.join(_lengths(whole.axes))})" if term.width > 1 else ""
    flops = 2 * whole.size * size_of(whole.axes[-term.width :])
    return lowering.emitter.emit(code, "inverse", whole.axes, whole.is_complex, flops=flops)


def determinant(lowering: Lowering, term: Determinant) -> Value:
    lu, whole = _factorised(lowering, term.matrix, 1)
    emitter: Emitter = lowering.emitter
    if term.logarithm and term.is_complex and not whole.is_complex:
        lu = emitter.emit(
            f"Factorised(cast({whole.code}, complex_))", "getrf", whole.axes, True, may_alias=True
        )
    return emitter.emit(
        f"{lu.code}.{'log' * term.logarithm}det()", "determinant", whole.axes[:-2], lu.is_complex
    )


def can_wait(factor: Factor) -> bool:
    """An inverse, read whole, need not be formed until it is known what multiplies it."""
    plain = all(isinstance(a, Index) and a.domain is d for a, d in zip(factor.args, factor.tensor.domains))
    return (
        isinstance(factor.tensor, Inverse)
        and factor.power == 1
        and plain
        and len({*factor.args}) == len(factor.args)
    )


def _sides(
    term: Inverse, lazy: Value, other: Value
) -> tuple[Sequence[Axis], Sequence[Axis], Sequence[Axis], bool]:
    batch, rows, columns = _split(lazy.axes, term.width)
    transposed = columns[0] not in other.axes
    return (batch, columns, rows, True) if transposed else (batch, rows, columns, False)


def can_solve(term: Inverse, lazy: Value, other: Value, kept: Collection[Axis]) -> bool:
    batch, free, summed, _ = _sides(term, lazy, other)
    meets = all(axis in other.axes and axis not in kept for axis in summed)
    return meets and set(batch) <= set(other.axes) and set(free).isdisjoint(other.axes)


def solved(lowering: Lowering, term: Inverse, lazy: Value, right: Value, kept: Collection[Axis]) -> Value:
    emitter = lowering.emitter
    lu, _ = _factorised(lowering, term.matrix, term.width)
    batch, free, summed, transposed = _sides(term, lazy, right)
    right = emitter.reduced(right, [*kept, *lazy.axes])
    conj = lazy.conj if lazy.is_complex else right.conj
    if right.is_complex and right.conj != conj:
        right = emitter.with_conj(right if right.conj else right.conjugated())
    columns = [axis for axis in right.axes if axis not in lazy.axes]
    arranged, axes = [*batch, *summed, *columns], [*batch, *free, *columns]
    stacked = [*_lengths(batch), length_of(summed), length_of(columns)]
    code = _reshaped(emitter.transposed(right, arranged), _lengths(arranged), stacked)
    code = _reshaped(f"{lu.code}.solve({code}{', transposed=True' * transposed})", stacked, _lengths(axes))
    is_complex = lazy.is_complex or right.is_complex
    result = emitter.emit(code, "getrs", axes, is_complex, flops=2 * lazy.size * size_of(columns))
    return emitter.reduced(replace(result, conj=conj and is_complex, scale=right.scale), kept)
