"""Contractions that use symmetry: only the unique entries are multiplied, and a symmetric matrix is half read."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, pairwise, product
from math import comb, prod
from typing import NamedTuple

from combdiff.blaserize.arrays import Axis, Dtype, Value, size_of
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.steps import Argument, Arithmetic, Grouped, LibraryCall, Setting, Shape
from combdiff.ir.symmetry import Move, Symmetry, swap

# Below these sizes the plain product wins: elements of the larger operand, and of a symmetric matrix.
_SMALLEST_PACKED = 1 << 12
_SMALLEST_SYMV = 1 << 18
# To gather an element takes as long as this many multiply-adds inside BLAS.
_GATHER = 40


class Run(NamedTuple):
    """Axes whose permutations multiply an array by 1 or by their sign."""

    axes: tuple[Axis, ...]
    sign: int


def _runs(value: Value, among: Collection[Axis]) -> list[Run]:
    runs = (
        Run(tuple(value.axes[n] for n in axes if value.axes[n] in among), sign)
        for axes, sign in value.symmetry.blocks
    )
    return [run for run in runs if len(run.axes) > 1]


def inherited(axes: Sequence[Axis], left: Value, right: Value) -> Symmetry:
    """Returns the symmetry that a product has from the axes that only one of its factors carries."""
    runs = [run for a, b in ((left, right), (right, left)) for run in _runs(a, {*axes}.difference(b.axes))]
    pairs = [(axes.index(a), axes.index(b), run.sign) for run in runs for a, b in pairwise(run.axes)]
    return Symmetry(tuple(swap(len(axes), *pair) for pair in pairs))


def _has(value: Value, exchanges: Sequence[tuple[Axis, Axis]], sign: int) -> bool:
    images = dict(exchanges) | {b: a for a, b in exchanges}
    return (
        Move(tuple(value.axes.index(images.get(axis, axis)) + 1 for axis in value.axes), sign)
        in value.symmetry
    )


def _count(axes: Sequence[Axis], runs: Sequence[Run]) -> int:
    loose = size_of(axis for axis in axes if all(axis not in run.axes for run in runs))
    return loose * prod(comb(r.axes[0].size + (len(r.axes) - 1) * (r.sign > 0), len(r.axes)) for r in runs)


def packed_product(emitter: Emitter, big: Value, small: Value, summed: Collection[Axis]) -> Value | None:
    """Plans the bare product on unique entries. Returns None if symmetry would not make it faster."""
    rows = [axis for axis in big.axes if axis not in summed]
    inner = [axis for axis in big.axes if axis in summed]
    columns = [axis for axis in small.axes if axis not in summed]
    is_fixed = not big.varies and small.varies and emitter.target.memory_limit is None
    lies_ready = big.axes == (*rows, *inner) and not big.is_strided
    if (
        big.size < _SMALLEST_PACKED
        or not rows
        or not set(rows).isdisjoint(columns)
        or not (is_fixed or lies_ready)
    ):
        return None
    if small.is_complex != big.is_complex or not (big.symmetry or small.symmetry):
        return None
    shared = [
        run for run in _runs(small, inner) if all(_has(big, [pair], run.sign) for pair in pairwise(run.axes))
    ]
    # A fixed operand can be given, once, any symmetry of the other.
    imposed = [Run(run.axes[:2], run.sign) for run in _runs(small, inner) if run not in shared and is_fixed]
    inner_runs, column_runs = shared + imposed, _runs(small, columns)
    row_runs = _runs(big, rows) or _runs_once_imposed(big, rows, imposed)
    counts = [_count(*group) for group in ((rows, row_runs), (inner, inner_runs), (columns, column_runs))]
    gathered = small.size + size_of(rows) * size_of(columns) + (0 if is_fixed else counts[0] * size_of(inner))
    gathers = _GATHER // (1 + 3 * big.is_complex) * gathered
    # A product with few columns is bound by memory, and costs as if it had more.
    packed, plain = counts[0] * counts[1] * max(counts[2], 16), big.size * max(size_of(columns), 16)
    reads_triangle = (
        not columns and not big.is_complex and big.size >= _SMALLEST_SYMV and len(rows) == len(inner)
    )
    reads_triangle = reads_triangle and _has(big, list(zip(rows, inner)), 1)
    if packed + gathers >= plain:
        if not reads_triangle or not lies_ready:
            return None
        operands = _grouped(big, rows, inner), _grouped(small, inner)
        step = LibraryCall("symmetric_matvec", operands, "symv", is_grouped=True, flops=2 * big.size)
        return emitter.emit(step, rows)
    for run in imposed:
        big = _symmetrised(emitter, big, run)
    triangles = [
        _triangle(emitter, *group)
        for group in ((rows, row_runs), (inner, inner_runs), (columns, column_runs))
    ]
    reads_triangle = reads_triangle and _positions(rows, row_runs) == _positions(inner, inner_runs)
    return _product(emitter, big, small, (rows, inner, columns), triangles, counts, is_fixed, reads_triangle)


def _runs_once_imposed(big: Value, rows: Sequence[Axis], imposed: Sequence[Run]) -> list[Run]:
    """Returns two rows whose exchange is a symmetry together with an exchange that is summed over."""
    for pair, run, sign in product(combinations(rows, 2), imposed, (1, -1)):
        if _has(big, [pair, (run.axes[0], run.axes[1])], sign * run.sign):
            return [Run(pair, sign)]
    return []


def _symmetrised(emitter: Emitter, value: Value, run: Run) -> Value:
    images = dict(zip(run.axes, reversed(run.axes)))
    swapped = replace(value, axes=tuple(images.get(axis, axis) for axis in value.axes))
    total = emitter.mapped(Arithmetic.ADD if run.sign > 0 else Arithmetic.SUBTRACT, value, swapped)
    return emitter.with_scale(total.scaled(Fraction(1, 2)))


def _positions(axes: Sequence[Axis], runs: Sequence[Run]) -> list[tuple[tuple[int, ...], int]]:
    return sorted((tuple(sorted(map(axes.index, run.axes))), run.sign) for run in runs)


def _triangle(emitter: Emitter, axes: Sequence[Axis], runs: Sequence[Run]) -> Value:
    arguments = Shape(tuple(axes)), Setting(tuple(_positions(axes, runs)))
    return emitter.emit(LibraryCall("Triangle", arguments, "index"), (), Dtype.OPAQUE)


def _grouped(value: Value, *groups: Sequence[Axis]) -> Grouped:
    return Grouped(value.bare(), tuple(map(tuple, groups)))


def _product(
    emitter: Emitter,
    big: Value,
    small: Value,
    groups: tuple[list[Axis], list[Axis], list[Axis]],
    triangles: list[Value],
    counts: list[int],
    is_fixed: bool,
    reads_triangle: bool,
) -> Value:
    (rows, inner, columns), (of_rows, of_inner, of_columns) = groups, triangles
    itemsize = emitter.target.itemsize(big.dtype)

    def call(
        function: str, kernel: str, *arguments: Argument, size: int, flops: int = 0, scratch: int = 0
    ) -> Value:
        step = LibraryCall(function, arguments, kernel, flops=flops, scratch_bytes=scratch * itemsize)
        return emitter.emit(step, (), Dtype.OPAQUE, nbytes=size * itemsize)

    matrix, operands = _grouped(big, rows, inner), (_grouped(small, inner, columns), of_inner, of_columns)
    right = call("pack_weighted", "pack", *operands, size=counts[1] * counts[2], scratch=small.size)
    flops, size = 2 * prod(counts) * (1 + 3 * big.is_complex), counts[0] * counts[2]
    if is_fixed:
        left = call("pack", "pack", matrix, of_rows, of_inner, size=counts[0] * counts[1])
        function, kernel = ("symmetric_matvec", "symv") if reads_triangle else ("np.matmul", "gemm")
        packed = call(function, kernel, left, right, size=size, flops=flops)
    else:
        strip = min(max(32 * size_of(inner), 1 << 18), counts[0] * size_of(inner)) * 3 // 2
        packed = call(
            "packed_matmul", "gemm", matrix, of_rows, of_inner, right, size=size, flops=flops, scratch=strip
        )
    step = LibraryCall("unpack", (packed, of_rows, of_columns), "unpack", is_grouped=True)
    step.scratch_bytes = 3 * counts[0] * size_of(columns) * itemsize
    step.may_alias = counts[0] == size_of(rows) and counts[2] == size_of(columns)
    return emitter.emit(step, (*rows, *columns), big.dtype, nbytes=0 if step.may_alias else None)
