"""The steps of a plan. Each says what it computes in terms of indices, and none holds any source text.

A step writes its result at every point of its `axes`, which are the result's dimensions in order. Its
operands are read along the same `Axis` objects, and broadcast along those that they lack. The names of
indices mean nothing outside their step: steps are connected by buffers alone.

An operand has no conjugation and a scale of one, unless its step says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

from combdiff.blaserize.arrays import Axis, Buffer, Dtype, Value
from combdiff.ir.indices import Condition, IndexExpr
from combdiff.ir.operation import ArrayOperation, Elementwise, Kernels


class Arithmetic(Enum):
    """The elementwise operations that the planner itself makes out of polynomials."""

    ADD = "add"
    SUBTRACT = "subtract"
    MULTIPLY = "multiply"
    DIVIDE = "divide"
    NEGATIVE = "negative"
    SQUARE = "square"
    SQRT = "sqrt"
    # The exponent is a `Number`.
    POWER = "power"
    CONJUGATE = "conjugate"
    REAL_PART = "real part"
    # To the dtype of the result.
    CAST = "cast"
    # The first operand where the second is true, and elsewhere zero, even in place of a NaN.
    SELECT = "select"
    AND = "and"
    OR = "or"


@dataclass(eq=False, kw_only=True)
class Step:
    """What all steps have. `overwrites` and `frees` are set by the last pass."""

    results: tuple[Buffer, ...] = ()
    axes: tuple[Axis, ...] = ()
    flops: int = 0
    # Memory that it needs only while it runs.
    scratch_bytes: int = 0
    # Its result may be a view of an operand.
    may_alias: bool = False
    # The operand whose memory becomes the result's.
    overwrites: Buffer | None = None
    frees: tuple[Buffer, ...] = ()

    @property
    def kernel(self) -> str:
        """What a printed plan calls it."""
        raise NotImplementedError

    @property
    def result(self) -> Buffer:
        return self.results[0]

    @property
    def reads(self) -> Sequence[Value]:
        """Every value that it reads."""
        raise NotImplementedError

    @property
    def inputs(self) -> list[Buffer]:
        """The buffers that it reads, once for each reading."""
        return [value.source for value in self.reads if isinstance(value.source, Buffer)]

    @property
    def is_setup(self) -> bool:
        """Whether it depends on sizes and bound arguments alone, and so runs once."""
        return not any(result.varies for result in self.results)


@dataclass(eq=False)
class Map(Step):
    """`operation(*operands)`, which is arithmetic or an elementwise row of the table of operations."""

    kernel = "elementwise"
    operation: Arithmetic | Elementwise
    operands: tuple[Value, ...]

    @property
    def reads(self) -> Sequence[Value]:
        return self.operands


@dataclass(eq=False)
class MapChain(Step):
    """Maps along the same axes. The last gives the result, and the others are read only by later ones."""

    kernel = "elementwise"
    maps: tuple[Map, ...]

    @property
    def reads(self) -> Sequence[Value]:
        own = {step.result for step in self.maps}
        return [value for step in self.maps for value in step.operands if value.source not in own]


@dataclass(eq=False)
class Fold(Step):
    """Combines `operand` along its axes that the result lacks: by ADD or OR, or along its last axes by a row."""

    operation: Arithmetic | ArrayOperation
    operand: Value

    @property
    def kernel(self) -> str:
        return {Arithmetic.ADD.name: "sum", Arithmetic.OR.name: "mask"}.get(
            self.operation.name, self.operation.name
        )

    @property
    def reads(self) -> Sequence[Value]:
        return (self.operand,)


class BatchedMatmul(NamedTuple):
    """A contraction as a stack over `lead` of (rows by inner) times (inner by columns) matrices."""

    lead: tuple[Axis, ...]
    rows: tuple[Axis, ...]
    inner: tuple[Axis, ...]
    columns: tuple[Axis, ...]
    # The left operand is real and large, and must not be copied to meet a complex one.
    is_mixed: bool = False


class Method(Enum):
    """How NumPy does a contraction that is no `BatchedMatmul`."""

    DOT = "dot"
    EINSUM = "einsum"


@dataclass(eq=False)
class Contraction(Step):
    """The sum of `left * right` along the axes that the result lacks. In a DOT, `left` may be conjugated."""

    left: Value
    right: Value
    method: Method | BatchedMatmul

    @property
    def kernel(self) -> str:
        if isinstance(self.method, Method):
            return self.method.value
        lead, rows, _, columns, _ = self.method
        return ("gemm" if rows and columns else "gemv") + " batch" * bool(lead)

    @property
    def reads(self) -> Sequence[Value]:
        return self.left, self.right


@dataclass(eq=False)
class Count(Step):
    """The values of the index of its one axis."""

    kernel = "index"

    @property
    def reads(self) -> Sequence[Value]:
        return ()


@dataclass(eq=False)
class Positions(Step):
    """The value of an index expression, clipped to `0 .. limit - 1` if there is a limit.

    `atoms` has the value of each `Lookup` in it, and for array libraries a `Count` of each `Index`.
    """

    kernel = "index"
    expression: IndexExpr
    atoms: dict[IndexExpr, Value]
    limit: IndexExpr | None = None

    @property
    def reads(self) -> Sequence[Value]:
        return tuple(self.atoms.values())


@dataclass(eq=False)
class Mask(Step):
    """Whether a condition on indices holds. `atoms` are as in `Positions`."""

    kernel = "mask"
    condition: Condition
    atoms: dict[IndexExpr, Value]

    @property
    def reads(self) -> Sequence[Value]:
        return tuple(self.atoms.values())


@dataclass(eq=False)
class Gather(Step):
    """`operand`, read along each axis in `positions` at the offset that is held there, which is in range.

    The other axes of `operand` are the result's, and no position depends on them.
    """

    kernel = "gather"
    operand: Value
    positions: dict[Axis, Value]

    @property
    def reads(self) -> Sequence[Value]:
        return self.operand, *self.positions.values()


@dataclass(eq=False)
class Allocate(Step):
    """A new array that holds `start`, or zeros. Only such an array is scattered into."""

    start: Value | None = None

    @property
    def kernel(self) -> str:
        return "allocate" if self.start is None else "copy"

    @property
    def reads(self) -> Sequence[Value]:
        return () if self.start is None else (self.start,)


@dataclass(eq=False)
class Scatter(Step):
    """Adds `operand`, whose scale is 1 or -1, to `into` at every point of `axes`. It is a gather's adjoint.

    `into` is a view of the result, and `positions` are as in `Gather`, but may repeat. The result was made
    by an `Allocate`, and nothing reads it before its last `Scatter`.
    """

    kernel = "scatter"
    into: Value
    positions: dict[Axis, Value]
    operand: Value

    @property
    def reads(self) -> Sequence[Value]:
        return self.operand, *self.positions.values()


class Grouped(NamedTuple):
    """A value reshaped to have one dimension for each group of its axes."""

    value: Value
    groups: tuple[tuple[Axis, ...], ...]


class Shape(NamedTuple):
    """The lengths of some axes, as an argument."""

    axes: tuple[Axis, ...]


class Setting(NamedTuple):
    """A Python literal, as an argument."""

    value: Any


Argument: TypeAlias = Value | Grouped | Shape | Setting | Dtype


@dataclass(eq=False)
class LibraryCall(Step):
    """`function(*arguments)`, for the name of a run-time kernel."""

    function: str
    arguments: tuple[Argument, ...]
    kernel: str = "call"
    # The function returns groups of axes as one dimension, so its result is reshaped.
    is_grouped: bool = False

    @property
    def reads(self) -> Sequence[Value]:
        arrays = (x.value if isinstance(x, Grouped) else x for x in self.arguments)
        return [x for x in arrays if isinstance(x, Value)]


@dataclass(eq=False)
class RowCall(Step):
    """Kernels of an array operation, mapped over `batch` axes. It has no row if several rows may share it.

    The result of each stage takes the place of the first operand in the next.
    """

    row: ArrayOperation | None
    stages: tuple[Kernels, ...]
    operands: tuple[Grouped, ...]
    batch: int
    # The lengths of the axes of each letter of the signature.
    cores: tuple[tuple[str, tuple[IndexExpr, ...]], ...]
    kernel: str = "call"
    # The kernels return groups of axes as one dimension, so their results are reshaped.
    is_grouped: bool = False
    # What an error calls the first and the last argument.
    subjects: tuple[str, str] = ("", "")

    @property
    def reads(self) -> Sequence[Value]:
        return [operand.value for operand in self.operands]


@dataclass(eq=False)
class CompiledLoop(Step):
    """`function(*operands)`, which returns a tuple of new arrays, one for each result."""

    function: Callable[..., tuple[Any, ...]]
    operands: tuple[Value, ...]
    kernel: str = "fused loop"

    @property
    def reads(self) -> Sequence[Value]:
        return self.operands


@dataclass(eq=False)
class Procedure:
    """Steps in the order in which they run, from `parameters` and the surrounding buffers to `returned`."""

    parameters: tuple[Buffer, ...]
    steps: list[Step] = field(default_factory=list)
    returned: tuple[Value, ...] = ()
    # The parameters that it may overwrite.
    owned: tuple[Buffer, ...] = ()

    @property
    def reads(self) -> Iterator[Value]:
        for step in self.steps:
            yield from step.reads
        yield from self.returned


@dataclass(eq=False)
class LocalFunction(Step):
    """A procedure as a value, for a library call that iterates."""

    kernel = "function"
    body: Procedure

    def __post_init__(self) -> None:
        # It keeps the outer buffers that it reads alive, as a view keeps its base.
        self.may_alias = True

    @property
    def reads(self) -> Sequence[Value]:
        own = {*self.body.parameters, *(result for step in self.body.steps for result in step.results)}
        return [value for value in self.body.reads if value.source not in own]


@dataclass(eq=False)
class Iteration(Step):
    """Runs a local function once for each of `counters`. Its results are the final states, then its trajectory.

    The function maps a counter, the states and the readings to the new states. Reading n is the state at
    `places[n]` of the trajectory `followed[n]`, at the same step.
    """

    kernel = "loop"
    function: Value
    counters: Value
    starts: tuple[Value, ...]
    followed: tuple[Value, ...]
    places: tuple[int, ...]
    is_backward: bool
    # The positions of the states that are read from its trajectory, and of those that the function overwrites.
    kept: tuple[int, ...]
    owned: tuple[int, ...]
    # If the kept states of all steps take more, the trajectory has checkpoints instead.
    most_bytes: int

    def __post_init__(self) -> None:
        # The trajectory may run the function again.
        self.may_alias = True

    @property
    def reads(self) -> Sequence[Value]:
        return self.function, self.counters, *self.starts, *self.followed
