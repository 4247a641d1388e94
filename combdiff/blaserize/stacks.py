"""How an array must be arranged to be one operand of a batched matrix product."""

from typing import NamedTuple

from combdiff.blaserize.arrays import Axis, Value


class MatrixStack(NamedTuple):
    """A value as a stack over `lead` of matrices. It is broadcast along the lead axes that it lacks."""

    value: Value
    lead: tuple[Axis, ...]
    rows: tuple[Axis, ...]
    columns: tuple[Axis, ...]

    @property
    def batch(self) -> tuple[Axis, ...]:
        """The lead axes that it has."""
        return tuple(axis for axis in self.lead if axis in self.value.axes)

    @property
    def is_flipped(self) -> bool:
        """Whether it lies in memory as the stack of the transposes, which BLAS reads as well."""
        return bool(self.rows and self.columns) and self.value.axes == (
            *self.batch,
            *self.columns,
            *self.rows,
        )

    @property
    def is_moved(self) -> bool:
        """Whether its axes must change places before they can be merged."""
        return not self.is_flipped and self.value.axes != (*self.batch, *self.rows, *self.columns)

    @property
    def is_copied(self) -> bool:
        return self.is_moved or (self.value.is_strided and max(len(self.rows), len(self.columns)) > 1)
