"""What a plan is made for: the sizes, the precision, the array library and the limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from combdiff.blaserize.arrays import Axis, Buffer, Dtype, size_of
from combdiff.ir.indices import Domain, Extent, Index, IndexExpr


@dataclass(frozen=True)
class Target:
    """The circumstances in which a plan will run."""

    sizes: dict[Domain, int]
    # "numpy" is tuned for BLAS. Any other library gets pure code, with every contraction an einsum.
    library: str = "numpy"
    real_bytes: int = 8
    # Parameters, by name: complex ones given real data, and ones that `bind` fixed.
    given_real: frozenset[str] = frozenset()
    bound: frozenset[str] = frozenset()
    # The axes of transposed arguments, in the order in which they lie in memory.
    storage: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    memory_limit: int | None = None
    # The code must be right for other sizes too.
    any_size: bool = False

    @property
    def is_numpy(self) -> bool:
        return self.library == "numpy"

    def number(self, value: IndexExpr) -> int:
        """Evaluates an expression in sizes."""
        total = value.constant
        for atom, weight in value.terms:
            assert isinstance(atom, Extent)
            total += weight * (self.sizes[atom.domain] // (2 if atom.domain.kind == "centered" else 1))
        return total

    def axis(self, label: Index, first: IndexExpr | None = None, last: IndexExpr | None = None) -> Axis:
        """Returns the axis of an index, by default over its whole domain."""
        first, last = first or label.domain.first, last or label.domain.last
        return Axis(label, first, last, max(self.number(last - first) + 1, 0))

    def itemsize(self, dtype: Dtype) -> int:
        if dtype is Dtype.REAL or dtype is Dtype.COMPLEX:
            return self.real_bytes * (2 if dtype is Dtype.COMPLEX else 1)
        return {Dtype.BOOLEAN: 1, Dtype.INTEGER: 8, Dtype.OPAQUE: 0}[dtype]

    def buffer(self, axes: Sequence[Axis], dtype: Dtype) -> Buffer:
        """Returns a new buffer with a dimension for each axis."""
        lengths, shape = tuple([axis.length for axis in axes]), tuple([axis.size for axis in axes])
        return Buffer(lengths, shape, dtype, size_of(axes) * self.itemsize(dtype))
