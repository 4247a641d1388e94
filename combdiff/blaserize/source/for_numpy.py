"""Prints steps for NumPy."""

from collections.abc import Sequence

from combdiff.blaserize import steps as s
from combdiff.blaserize.source.statements import Printer, indented, position_axes, ufunc_call
from combdiff.blaserize.source.views import subscript_code
from combdiff.blaserize.stacks import MatrixStack
from combdiff.blaserize.steps import Arithmetic


class NumpyPrinter(Printer):
    """Prints calls of BLAS, and writes into buffers that are no longer needed."""

    def block(self, steps: Sequence[s.Step], returns: bool = False) -> list[str]:
        lines = super().block(steps, returns)
        return (
            ["with np.errstate(all='ignore'):", *indented(lines)]
            if self.schedule.is_quiet and lines
            else lines
        )

    def _map(self, step: s.Map, operands: list[str]) -> str:
        if step.overwrites is None:
            return super()._map(step, operands)
        if step.operation is Arithmetic.SELECT:
            return f"zero_outside({', '.join(operands)})"
        call = (
            ufunc_call(step.operation, operands)
            if isinstance(step.operation, Arithmetic)
            else super()._map(step, operands)
        )
        return f"{call.removesuffix(')')}, out={self.names.of(step.overwrites)})"

    def _contraction(self, step: s.Contraction) -> str:
        left, right, views = step.left, step.right, self.views
        if step.method is s.Method.EINSUM:
            return super()._contraction(step)
        if step.method is s.Method.DOT:
            if left.conj or not left.is_complex:
                return f"np.vdot({views.code(left)}, {views.code(right)})"
            return " @ ".join(views.code(x) + ".ravel()" * (len(x.axes) > 1) for x in (left, right))
        lead, rows, inner, columns, is_mixed = step.method
        if not lead and not is_mixed and len(inner) == 1 and len(rows + columns) == 1:
            matrix, vector = (left, right) if rows else (right, left)
            return " @ ".join(
                map(views.code, (matrix, vector) if matrix.axes[1] in inner else (vector, matrix))
            )
        stacks = MatrixStack(left, lead, rows, inner), MatrixStack(right, lead, inner, columns)
        code = ("mixed_matmul({}, {})" if is_mixed else "{} @ {}").format(*map(views.matrices, stacks))
        if len(rows) == len(columns) == 1:
            return code
        return f"({code}).reshape({self.names.shape(step.axes)})" if step.axes else f"({code})[0, 0]"

    def _gather(self, step: s.Gather, skipped: int, places: list[str]) -> str:
        gathered = position_axes(step)
        if len(places) == 1 and len(gathered) <= 1 and not step.operand.is_strided:
            return f"{self.views.code(step.operand)}.take({places[0]}, {skipped})"
        code = super()._gather(step, skipped, places)
        if len(places) == len(step.operand.axes):
            return code
        # Subscripts that are all numbers give a view, which a later step must not write into.
        return f"np.ascontiguousarray({code})" if gathered else f"{code}.copy()"

    def _add_to_slice(self, total: str, slices: list[str], values: str, subtracts: bool) -> str:
        return f"{subscript_code(total, slices)} {'-' if subtracts else '+'}= {values}"
