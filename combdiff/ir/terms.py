"""Typed terms. A Scalar is an expression in free indices, and a Tensor is something to subscript.

A scalar variable is a Tensor of rank 0, read as `x[()]`. Sharing is identity: a tensor that is
read twice is differentiated once and computed once. Constructors never simplify.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from itertools import islice
from typing import Any, TypeAlias

from combdiff.ir.indices import Condition, Domain, Index, IndexExpr, in_slots, integer
from combdiff.ir.node import Node
from combdiff.ir.operation import GROUP, ArrayOperation, Elementwise, row_named
from combdiff.ir.symmetry import NO_SYMMETRY, Move, Symmetry, block_symmetry

Operand: TypeAlias = "Scalar | int | Fraction"


class TensorType(Node):
    """With `values`, an integer table whose entries lie in that domain."""

    domains: tuple[Domain, ...] = ()
    is_complex: bool = False
    symmetry: Symmetry = NO_SYMMETRY
    values: Domain | None = None
    # Of the last two axes of a parameter: "orthonormal" columns, or "positive" definite.
    constraint: str = ""

    @property
    def is_restricted(self) -> bool:
        """Tells whether some arrays of its shape lack this type."""
        return bool(self.symmetry or self.constraint)

    def unconstrained(self) -> TensorType:
        """Returns the type of a direction in which a variable of this type may change."""
        return TensorType(self.domains, self.is_complex, self.symmetry, self.values)


class FunctionType(Node):
    parameters: tuple[TensorType, ...]
    result: TensorType


class Scalar(Node):
    def _derive(self) -> None:
        self.is_complex: bool = any(c.is_complex for c in self.children if isinstance(c, Scalar | Tensor))

    def __add__(self, other: Operand) -> Scalar:
        return Add((self, as_scalar(other)))

    def __radd__(self, other: Operand) -> Scalar:
        return as_scalar(other) + self

    def __sub__(self, other: Operand) -> Scalar:
        return self + -as_scalar(other)

    def __rsub__(self, other: Operand) -> Scalar:
        return as_scalar(other) - self

    def __mul__(self, other: Operand) -> Scalar:
        return Mul((self, as_scalar(other)))

    def __rmul__(self, other: Operand) -> Scalar:
        return as_scalar(other) * self

    def __truediv__(self, other: Operand) -> Scalar:
        return self * as_scalar(other) ** -1

    def __rtruediv__(self, other: Operand) -> Scalar:
        return as_scalar(other) / self

    def __neg__(self) -> Scalar:
        return Const(-self.value) if isinstance(self, Const) else -1 * self

    def __pow__(self, exponent: int | Fraction) -> Scalar:
        return Power(self, Fraction(exponent))

    def conj(self) -> Scalar:
        return Conj(self) if self.is_complex else self


class Tensor(Node):
    def _derive(self) -> None:
        self.type: TensorType = self._type()
        self.domains = self.type.domains
        self.rank = len(self.domains)
        self.is_complex = self.type.is_complex
        self.symmetry = self.type.symmetry if self.is_complex else self.type.symmetry.without_conjugation

    def _type(self) -> TensorType:
        raise NotImplementedError

    def __getitem__(self, args: IndexExpr | int | Iterable[IndexExpr | int]) -> Scalar:
        listed = [args] if isinstance(args, IndexExpr | int) else args
        subscripts = [integer(arg) if isinstance(arg, int) else arg for arg in listed]
        return Element(self, in_slots(subscripts, self.domains))


class Const(Scalar):
    value: Fraction


class Position(Scalar):
    """An index expression or a size, as a number."""

    value: IndexExpr


class Element(Scalar):
    tensor: Tensor
    args: tuple[IndexExpr, ...]

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        tensor: Tensor = fields[0]
        return tensor[fields[1]]


class Add(Scalar):
    terms: tuple[Scalar, ...]


class Accumulation(Add):
    """The sum of the cotangents that one tensor receives. Their order is the compiler's to choose."""

    terms: tuple[Scalar, ...]


class Mul(Scalar):
    factors: tuple[Scalar, ...]


class Power(Scalar):
    """The principal value. A real base gives a real result, as in NumPy."""

    base: Scalar
    exponent: Fraction


class Conj(Scalar):
    value: Scalar


class _ByRowName(type(Node)):  # type: ignore[misc]
    """Lets a name stand for the row, as it does in the stored terms of format 1."""

    def __call__(cls, row: Any, args: Any, *_: Any) -> Any:
        return super().__call__(row_named(row) if isinstance(row, str) else row, args)


class Apply(Scalar, metaclass=_ByRowName):
    """An elementwise row of the table of operations, applied to scalars."""

    operation: Elementwise
    args: tuple[Scalar, ...]

    def _derive(self) -> None:
        self.is_complex = not self.operation.real_valued and any(arg.is_complex for arg in self.args)

    @property
    def name(self) -> str:
        return self.operation.name


class Sum(Scalar):
    indices: tuple[Index, ...]
    body: Scalar

    def _derive(self) -> None:
        self.is_complex = self.body.is_complex
        self.free_indices = self.body.free_indices.difference(self.indices)


class Guard(Scalar):
    """`body` where all conditions hold. Elsewhere it is exactly zero, even if `body` is not a number."""

    conditions: tuple[Condition, ...]
    body: Scalar


class Variable(Tensor):
    name: str
    declared: TensorType
    serial: int = 0

    def _type(self) -> TensorType:
        self.free_variables = frozenset([self])
        return self.declared


class Constant(Tensor):
    """`pi`, `inf`, `nan`, `1j` or `0j`."""

    name: str
    declared: TensorType

    def _type(self) -> TensorType:
        return self.declared


class Data(Tensor):
    """A literal array: float64, complex128 or (for a table) int64 entries in C order."""

    name: str
    declared: TensorType
    shape: tuple[int, ...]
    buffer: bytes

    def _type(self) -> TensorType:
        return self.declared

    @property
    def dtype(self) -> str:
        return "int64" if self.declared.values else "complex128" if self.is_complex else "float64"


class Array(Tensor):
    """The tensor with elements `body`. Only the simplifier sets `proven`, and it trusts no other's."""

    axes: tuple[Index, ...]
    body: Scalar
    proven: Symmetry = NO_SYMMETRY

    def _type(self) -> TensorType:
        self.free_indices = self.body.free_indices.difference(self.axes)
        is_complex = self.body.is_complex and not self.proven.forces_real
        return TensorType(tuple(axis.domain for axis in self.axes), is_complex, self.proven)


class Named(Tensor):
    """A `let`. A `weak` name is the compiler's own, and gives way when the formula is simpler without it."""

    name: str
    value: Tensor
    weak: bool = False

    def _type(self) -> TensorType:
        return self.value.type


class Application(Tensor):
    """One result of an array operation. Its group has `width` axes, and `new` is an axis that no argument has."""

    operation: ArrayOperation
    args: tuple[Tensor, ...]
    width: int = 1
    output: int = 0
    new: Domain | None = None

    def _type(self) -> TensorType:
        row = self.operation
        self.batch = self.args[0].rank - sum(map(self._count, row.inputs[0]))
        # The domains of each letter of the signature.
        self.cores: dict[str, tuple[Domain, ...]] = {row.new_letter: (self.new,)} if self.new else {}
        for arg, letters in zip(self.args, row.inputs):
            rest = iter(arg.domains[self.batch :])
            self.cores |= {letter: tuple(islice(rest, self._count(letter))) for letter in letters}
        own = tuple(domain for letter in row.outputs[self.output] for domain in self.cores[letter])
        domains = self.args[0].domains[: self.batch] + own
        if row.indexes:
            return TensorType(domains, False, NO_SYMMETRY, self.cores[row.indexes][0])
        is_complex = row.complex_valued or (not row.real_valued and any(x.is_complex for x in self.args))
        plain = TensorType(domains, is_complex, _batch_symmetry(self.args, self.batch, len(own)))
        refined: TensorType = row.refined_type(self, plain) if row.refined_type else plain
        return refined

    def _count(self, letter: str) -> int:
        return self.width if letter == GROUP else 1

    def of(self, *args: Tensor) -> Application:
        """The same operation on other arguments."""
        return Application(self.operation, args, self.width, self.output, self.new)

    def sibling(self, output: int) -> Application:
        """Another result of the same operation on the same arguments."""
        return Application(self.operation, self.args, self.width, output, self.new)


def _batch_symmetry(args: tuple[Tensor, ...], batch: int, own: int) -> Symmetry:
    """The exchanges of batch axes that leave every argument as it is, for a result with `own` more axes."""

    def inherited(move: Move) -> Move | None:
        slots = move.slots[:batch]
        moves = [Move((*slots, *range(batch + 1, arg.rank + 1))) for arg in args]
        is_kept = move == moves[0] and all(m in arg.symmetry for m, arg in zip(moves, args))
        return Move((*slots, *range(batch + 1, batch + own + 1))) if is_kept else None

    return args[0].symmetry.transformed(inherited) if batch > 0 else NO_SYMMETRY


class FieldDerivative(Tensor):
    """The derivative of a field, `orders[a]` times along each continuous axis `a`.

    At most one of those axes is a `Continuum`, and each derivative along it adds a last axis for its component.
    """

    field: Tensor
    orders: tuple[int, ...]

    def _type(self) -> TensorType:
        field = self.field
        added = tuple(
            axis for order, domain in zip(self.orders, field.domains) for axis in domain.components * order
        )
        rank = field.rank + len(added)

        def inherited(move: Move) -> Move | None:
            orders = tuple(self.orders[abs(slot) - 1] for slot in move.slots)
            flips = sum(order for order, slot in zip(orders, move.slots) if slot < 0)
            slots = (*move.slots, *range(field.rank + 1, rank + 1))
            return Move(slots, move.sign * (-1) ** flips, move.conj) if orders == self.orders else None

        moves = (
            *field.symmetry.transformed(inherited).generators,
            *block_symmetry(rank, [range(field.rank, rank)], 1).generators,
        )
        return TensorType(field.domains + added, field.is_complex, Symmetry(moves))

    def differentiated(self, orders: tuple[int, ...]) -> FieldDerivative | None:
        """Returns a further derivative as one node, unless that would be along two axes with components."""
        total = tuple(a + b for a, b in zip(self.orders, orders))
        spaces = sum(bool(order and domain.components) for order, domain in zip(total, self.domains))
        return FieldDerivative(self.field, total) if spaces < 2 else None


class Unknown(Node):
    """A function parameter, after pullbacks with respect to the arguments at the positions in `pulled`.

    Each pullback takes the cotangent as one more argument, unless that is a real scalar: then it is
    the gradient.
    """

    name: str
    declared: FunctionType
    pulled: tuple[int, ...] = ()

    def _derive(self) -> None:
        self.parameter: Unknown = Unknown(self.name, self.declared) if self.pulled else self
        self.free_variables = frozenset([self.parameter])
        parameters, result = self.declared.parameters, self.declared.result
        for position in self.pulled:
            if result is not REAL:
                parameters += (result,)
            result = parameters[position]
        self.type = FunctionType(parameters, result)


class Call(Tensor):
    """An unknown function, mapped over the `batch` leading axes of every argument."""

    function: Unknown
    args: tuple[Tensor, ...]
    batch: int = 0

    def _type(self) -> TensorType:
        result = self.function.type.result
        if not self.batch:
            return result
        symmetry = _batch_symmetry(self.args, self.batch, len(result.domains))
        return TensorType(self.args[0].domains[: self.batch] + result.domains, result.is_complex, symmetry)


class Root(Tensor):
    """The real `unknown` near `start` at which `residual` vanishes. Newton's method subtracts `step`."""

    unknown: Variable
    residual: Tensor
    step: Tensor
    start: Tensor

    def _type(self) -> TensorType:
        self.free_variables = self.free_variables - {self.unknown}
        return self.unknown.type


class Recurrence(Node):
    """The step of a loop, which turns `states` into `updates`. `counter` is its number.

    `constants` are the same at every step, and `readings` are the states of other loops at the same step.
    """

    counter: Variable
    states: tuple[Variable, ...]
    updates: tuple[Tensor, ...]
    constants: tuple[Variable, ...] = ()
    readings: tuple[Variable, ...] = ()
    is_backward: bool = False

    def _derive(self) -> None:
        assert self.counter.type.values is not None
        self.steps = self.counter.type.values
        self.variables = (self.counter, *self.states, *self.constants, *self.readings)
        self.free_variables = self.free_variables.difference(self.variables)


class Loop(Tensor):
    """One state after the last step or, as a history with the steps for its first axis, before each step.

    `args` are the starts of the states, the values of the constants, and the histories of the readings.
    """

    recurrence: Recurrence
    args: tuple[Tensor, ...]
    output: int = 0
    is_history: bool = False

    def _type(self) -> TensorType:
        step, rest = self.recurrence, iter(self.args)
        self.starts, self.constants = (tuple(islice(rest, len(own))) for own in (step.states, step.constants))
        self.histories: tuple[Any, ...] = tuple(rest)
        state = step.states[self.output]
        return TensorType((step.steps,) * self.is_history + state.domains, state.is_complex)

    def sibling(self, output: int, is_history: bool = False) -> Loop:
        """Another result of the same run."""
        return Loop(self.recurrence, self.args, output, is_history)


def as_scalar(value: Operand) -> Scalar:
    return value if isinstance(value, Scalar) else Const(Fraction(value))


REAL = TensorType()
ZERO, ONE = as_scalar(0), as_scalar(1)
HALF = Fraction(1, 2)
PI, INFINITY, NOT_A_NUMBER = (Constant(name, REAL) for name in ("pi", "inf", "nan"))
# A written `0j` stays, since its purpose is to make a root or a logarithm complex.
COMPLEX_ZERO = Constant("0j", TensorType((), True))
IMAGINARY = Constant("1j", TensorType((), True, Symmetry((Move((), -1, True),))))
