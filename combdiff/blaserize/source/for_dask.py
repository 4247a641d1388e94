"""Prints steps for Dask. What a task does with its blocks is printed as NumPy code, inside a string."""

from collections.abc import Iterable, Mapping, Sequence

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Dtype, Number, Value, size_of
from combdiff.blaserize.source.names import PythonNames, tuple_code
from combdiff.blaserize.source.statements import DTYPES, Printer
from combdiff.blaserize.target import Target
from combdiff.ir.indices import Domain, IndexExpr
from combdiff.ir.operation import GROUP, Elementwise, Operation

_DTYPES = DTYPES | {Dtype.BOOLEAN: "bool", Dtype.INTEGER: "int"}


class NamesWithFixedSizes(PythonNames):
    """Prints every size as a number, since a task sees no variable."""

    def __init__(self, kernels: Iterable[str], target: Target) -> None:
        super().__init__(kernels)
        self._target = target

    def name_sizes(self, sizes: Mapping[Domain, int]) -> None:
        self.sizes = {domain: str(size) for domain, size in sizes.items()}

    def length(self, count: IndexExpr) -> str:
        return str(max(self._target.number(count), 0))


class DaskPrinter(Printer):
    """Prints maps to run block by block, and rows that need whole slices to run on blocks that hold them."""

    def _template(self, row: Operation) -> str:
        assert row.kernels is not None
        return row.kernels.numpy if isinstance(row, Elementwise) else super()._template(row)

    def _by_blocks(self, step: s.Step, code: str, operands: Sequence[str], kernel: str = "by_blocks") -> str:
        return f"{kernel}({code!r}, real, {', '.join([_DTYPES[step.result.dtype], *operands])})"

    def expression(self, step: s.Step) -> str:
        if not isinstance(step, s.MapChain):
            return super().expression(step)
        arrays: dict[str, str] = {}
        earlier: dict[object, str] = {}

        def operand(value: Value) -> str:
            code = earlier.get(value.source) or self.views.aligned(value, step.axes)
            is_inner = value.source in earlier or isinstance(value.source, Number)
            return code if is_inner else arrays.setdefault(code, f"x{len(arrays)}")

        codes = []
        for own in step.maps:
            codes.append(self._map(own, list(map(operand, own.operands))))
            earlier[own.result] = f"y{len(earlier)}"
        if len(codes) == 1:
            return self._by_blocks(step, codes[0], list(arrays))
        code = tuple_code(f"{name} := {code}" for name, code in zip(earlier.values(), codes)) + "[-1]"
        return self._by_blocks(step, code, list(arrays), "by_chain")

    def _on_indices(self, step: s.Positions | s.Mask, operands: list[str]) -> str:
        return self._by_blocks(
            step, super()._on_indices(step, [f"x{n}" for n in range(len(operands))]), operands
        )

    def _gather(self, step: s.Gather, skipped: int, places: list[str]) -> str:
        return f"gather({self.views.code(step.operand)}, {skipped}, {tuple_code(places)})"

    def _row_call(self, step: s.RowCall) -> str:
        row = step.row
        assert row is not None
        if all(kernels.dask for kernels in step.stages):
            return super()._row_call(step)
        width = len(dict(step.cores)[GROUP]) if row.maps_over_group else 0
        inner, arguments = [], []
        for n, (value, groups) in enumerate(step.operands):
            mapped = step.batch + (width if width and GROUP in row.inputs[n] else 0)
            shape = tuple(map(size_of, groups[mapped:]))
            inner.append(f"x{n}.reshape(x{n}.shape[:{mapped}] + {shape})")
            arguments.append(
                f"({self.views.code(value, [axis for own in groups for axis in own])}, {mapped})"
            )
        results = tuple_code(f"({_DTYPES[x.dtype]}, {x.shape[step.batch + width :]})" for x in step.results)
        # Inverses and determinants have always been allowed to join their chunks, whatever the size.
        is_allowed = row.factorisation is not None and row.algebraic
        code = self._stages(step, inner, "numpy")
        call = f"by_slices({row.name!r}, {is_allowed}, {code!r}, real, {results}, {', '.join(arguments)})"
        return call if len(step.results) > 1 else f"{call}[0]"
