"""Writes instructions in LLVM's assembly language, as scalars or across the lanes of a vector."""

import struct
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from combdiff.native.instructions import (
    TRUE,
    Instruction,
    Storage,
    in_order,
    linear,
    linear_parts,
    shifted,
    step_along,
)
from combdiff.native.nests import offset_in
from combdiff.native.ordering import MOST_INTERLEAVED

_BINARY = {"fadd", "fsub", "fmul", "fdiv", "and", "or", "xor", "add", "sub", "shl", "lshr", "ashr"}
_SUFFIXES = {"double": "f64", "float": "f32"}


class Register(NamedTuple):
    """A value in LLVM's text. It is a scalar if `lanes` is 0."""

    name: str
    kind: str
    lanes: int = 0

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.kind}>" if self.lanes else self.kind

    @property
    def suffix(self) -> str:
        """What tells an intrinsic function for this type from the others."""
        return f"v{self.lanes}" * bool(self.lanes) + _SUFFIXES.get(self.kind, self.kind)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def literal(value: float, kind: str = "i64") -> Register:
    if kind in _SUFFIXES:
        with np.errstate(over="ignore"):
            exact = float(np.float32(value)) if kind == "float" else value
        return Register(f"0x{struct.pack('>d', exact).hex()}", kind)
    return Register(str(int(value)), kind)


def literals(values: Iterable[int], kind: str) -> Register:
    listed = [f"{kind} {value}" for value in values]
    return Register(f"<{', '.join(listed)}>", kind, len(listed))


class FunctionText:
    """The lines of one function. `declarations` and `imports` are shared with the rest of its module."""

    def __init__(self, declarations: dict[str, str], imports: set[str]) -> None:
        self.declarations, self.imports = declarations, imports
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._numbers = count()

    def text(self) -> str:
        return "\n".join(["{", *self._variables, *self._lines, "}"])

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, text: str, kind: str, lanes: int = 0) -> Register:
        name = f"%r{next(self._numbers)}"
        self._lines.append(f"{name} = {text}")
        return Register(name, kind, lanes)

    def spread(self, value: Register, lanes: int) -> Register:
        if value.lanes or not lanes:
            return value
        if not value.name.startswith("%"):
            return Register(f"splat ({value})", value.kind, lanes)
        one = self.emit(f"insertelement <1 x {value.kind}> poison, {value}, i32 0", value.kind, 1)
        return self.shuffled(one, [0] * lanes)

    def alike(self, *values: Register) -> list[Register]:
        return [self.spread(value, max(other.lanes for other in values)) for value in values]

    def shuffled(self, value: Register, lanes: Sequence[int], other: Register | None = None) -> Register:
        second = other or value._replace(name="poison")
        return self.emit(f"shufflevector {value}, {second}, {literals(lanes, 'i32')}", value.kind, len(lanes))

    def reversed(self, value: Register) -> Register:
        return self.shuffled(value, range(value.lanes)[::-1])

    def lane(self, value: Register, number: int) -> Register:
        return self.emit(f"extractelement {value}, i32 {number}", value.kind)

    def binary(self, op: str, left: Register, right: Register | int) -> Register:
        left, right = self.alike(left, right if isinstance(right, Register) else literal(right, left.kind))
        return self.emit(f"{op} {left}, {right.name}", "i1" if "cmp" in op else left.kind, left.lanes)

    def select(self, test: Register, chosen: Register, otherwise: Register) -> Register:
        chosen, otherwise = self.alike(self.spread(chosen, test.lanes), otherwise)
        return self.emit(f"select {test}, {chosen}, {otherwise}", chosen.kind, chosen.lanes)

    def call(self, name: str, result: Register | None, *args: Register) -> Register:
        """Calls a function that is defined elsewhere, whose result has the type of `result`."""
        returned = "void" if result is None else result.type
        self.declarations.setdefault(name, f"declare {returned} @{name}({', '.join(x.type for x in args)})")
        text = f"call {returned} @{name}({', '.join(map(str, args))})"
        if result is None:
            self.line(text)
            return Register("", "void")
        return self.emit(text, result.kind, result.lanes)

    def intrinsic(self, name: str, *args: Register) -> Register:
        same = self.alike(*args)
        return self.call(f"llvm.{name}.{same[0].suffix}", same[0], *same)

    def converted(self, value: Register, kind: str) -> Register:
        if value.kind == kind:
            return value
        if kind not in _SUFFIXES:
            op = "trunc"
        elif value.kind in _SUFFIXES:
            op = "fpext" if kind == "double" else "fptrunc"
        else:
            op = "uitofp" if value.kind == "i1" else "sitofp"
        return self.emit(f"{op} {value} to {value._replace(kind=kind).type}", kind, value.lanes)

    def address(self, base: Register, kind: str, offset: Register) -> Register:
        return self.emit(f"getelementptr {kind}, {base}, {offset}", "ptr", offset.lanes)

    def load(self, address: Register, kind: str, lanes: int = 0, mask: Register | None = None) -> Register:
        zero = Register("zeroinitializer", kind, lanes)
        alignment = literal(_alignment(kind), "i32")
        if address.lanes:
            mask = self.spread(mask or literal(1, "i1"), lanes)
            return self.call(
                f"llvm.masked.gather.{zero.suffix}.v{lanes}p0", zero, address, alignment, mask, zero
            )
        if mask is None:
            return self.emit(f"load {zero.type}, {address}, align {alignment.name}", kind, lanes)
        return self.call(f"llvm.masked.load.{zero.suffix}.p0", zero, address, alignment, mask, zero)

    def store(self, value: Register, address: Register, mask: Register | None = None) -> None:
        alignment = literal(_alignment(value.kind), "i32")
        if mask is None:
            self.line(f"store {value}, {address}, align {alignment.name}")
        else:
            self.call(f"llvm.masked.store.{value.suffix}.p0", None, value, address, alignment, mask)

    def variable(self, start: Register) -> Register:
        """The address of a place on the stack, which now holds `start`."""
        address = Register(f"%r{next(self._numbers)}", "ptr")
        self._variables.append(f"{address.name} = alloca {start.type}, align 64")
        self.store(start, address)
        return address

    def lane_of(self, variable: Register, kind: str, lane: Register) -> Register:
        return self.load(self.address(variable, kind, lane), kind)

    @contextmanager
    def only_if(self, test: Register, is_rare: bool = False) -> Iterator[None]:
        if is_rare:
            test = self.call("llvm.expect.i1", test, test, literal(0, "i1"))
        number = next(self._numbers)
        self.line(f"br {test}, label %then{number}, label %end{number}\nthen{number}:")
        yield
        self.line(f"br label %end{number}\nend{number}:")

    def either(self, test: Register, usual: Callable[[], None], otherwise: Callable[[], None]) -> None:
        number = next(self._numbers)
        test = self.call("llvm.expect.i1", test, test, literal(1, "i1"))
        self.line(f"br {test}, label %then{number}, label %else{number}")
        for label, branch in (("then", usual), ("else", otherwise)):
            self.line(f"{label}{number}:")
            branch()
            self.line(f"br label %end{number}")
        self.line(f"end{number}:")

    @contextmanager
    def loop(self, start: Register, stop: Register, step: int = 1) -> Iterator[Register]:
        number, variable = next(self._numbers), self.variable(start)
        with self.only_if(self.binary("icmp slt", start, stop)):
            self.line(f"br label %loop{number}\nloop{number}:")
            index = self.load(variable, "i64")
            yield index
            self.store(following := self.binary("add", index, step), variable)
            more = self.binary("icmp slt", following, stop)
            self.line(f"br {more}, label %loop{number}, label %done{number}\ndone{number}:")


def _alignment(kind: str) -> int:
    return 4 if kind in ("float", "i32") else 8


class Placement(NamedTuple):
    """Where a storage is: the address that its first element has or would have, and the part that is held."""

    address: Register
    held: Storage


class InstructionWriter:
    """Writes each instruction once within a scope. Those that depend on the counter `vector` get lanes."""

    def __init__(self, function: FunctionText, placements: dict[Storage, Placement]) -> None:
        self.function, self.placements = function, placements
        self.known: ChainMap[Any, Register] = ChainMap()
        self.vector: Instruction | None = None
        self.width = 0
        # The vector counter's value in the first lane, and the lanes that lie within its loop if not all do.
        self.first = literal(0)
        self.active: Register | None = None

    @contextmanager
    def scope(self) -> Iterator[None]:
        self.known = self.known.new_child()
        yield
        self.known = self.known.parents

    def value(self, root: Instruction) -> Register:
        for node in in_order([root], self.known, _operands):
            self.known[node] = self._written(node)
        return self.known[root]

    def first_offset(self, offset: Instruction) -> Register:
        """An offset that grows evenly along the vector, in the first lane."""
        parts, shift = linear_parts(offset)
        step = parts.pop(self.vector, 0) if self.vector is not None else 0
        rest = self.value(linear(parts.items(), shift))
        return (
            self.function.binary("add", rest, self.function.binary("mul", self.first, step)) if step else rest
        )

    def step(self, offset: Instruction) -> int | None:
        return 0 if self.vector is None else step_along(offset, self.vector)

    def interleaving(
        self, storage: Storage, subscripts: Sequence[Instruction]
    ) -> tuple[Instruction, int, int] | None:
        """For an element of a short row that follows its neighbour lane's: the row's offset, length, and its place."""
        held = self.placements[storage].held
        offset = offset_in(held, subscripts)
        step = self.step(offset)
        if self.active is not None or step is None or not 1 < step <= MOST_INTERLEAVED:
            return None
        row = [(subscripts[n], held.stride(n)) for n in range(len(subscripts)) if held.stride(n) < step]
        place = linear(row)
        is_row = any(held.stride(n) == step and self.step(x) == 1 for n, x in enumerate(subscripts))
        return (shifted(offset, -place.low), step, place.low) if is_row and not place.counters else None

    def _written(self, node: Instruction) -> Register:
        write, kind = self.function, node.kind
        if node.op == "load":
            return self._load(node)
        args = [self.known[arg] for arg in node.args]
        match node.op:
            case "constant":
                return literal(node.detail, kind)
            case "counter":
                assert node is self.vector
                return write.binary("add", self.first, literals(range(self.width), "i64"))
            case "linear":
                total = literal(node.detail[1])
                for arg, weight in sorted(zip(args, node.detail[0]), key=lambda term: term[0].lanes):
                    term = arg if weight == 1 else write.binary("mul", arg, weight)
                    total = term if total.name == "0" else write.binary("add", total, term)
                return total
            case "wrap":
                return self._wrapped(args[0], node.args[0], node.detail)
            case "clamp":
                return write.intrinsic("umin", args[0], literal(node.detail - 1))
            case "icmp":
                return write.binary(f"icmp {node.detail}", args[0], 0)
            case "fcmp":
                return write.binary(f"fcmp {node.detail}", *args)
            case "select":
                return write.select(*args)
            case "fneg":
                return write.emit(f"fneg {args[0]}", kind, args[0].lanes)
            case "bitcast":
                return write.emit(
                    f"bitcast {args[0]} to {args[0]._replace(kind=kind).type}", kind, args[0].lanes
                )
            case "convert":
                return write.converted(args[0], kind)
            case "call":
                return self._lane_by_lane(node.detail, write.alike(*args))
            case "rare call":
                return self._rare_call(node.detail, *write.alike(*args))
        return write.binary(node.op, *args) if node.op in _BINARY else write.intrinsic(node.op, *args)

    def _wrapped(self, value: Register, interval: Instruction, size: int) -> Register:
        write = self.function
        if interval.low < -size or interval.high >= 2 * size:
            value = write.binary("srem", value, size)
        elif interval.high >= size:
            value = write.select(
                write.binary("icmp sge", value, size), write.binary("sub", value, size), value
            )
        if interval.low < 0:
            value = write.select(write.binary("icmp slt", value, 0), write.binary("add", value, size), value)
        return value

    def _load(self, node: Instruction) -> Register:
        write, kind, (test, *subscripts) = self.function, node.kind, node.args
        base, held = self.placements[node.detail]
        offset = offset_in(held, subscripts)
        if self.vector not in node.counters:
            assert test is TRUE
            return write.load(write.address(base, kind, self.value(offset)), kind)
        mask = self.active
        if test is not TRUE:
            own = write.spread(self.value(test), self.width)
            mask = own if mask is None else write.binary("and", own, mask)
        if self.step(offset) == 1:
            return write.load(write.address(base, kind, self.first_offset(offset)), kind, self.width, mask)
        if self.step(offset) == -1:
            last = write.address(base, kind, write.binary("sub", self.first_offset(offset), self.width - 1))
            return write.reversed(write.load(last, kind, self.width, mask and write.reversed(mask)))
        if mask is None and (row := self.interleaving(node.detail, subscripts)) is not None:
            start, length, place = row
            if (key := (node.detail, start)) not in self.known:
                address = write.address(base, kind, self.first_offset(start))
                self.known[key] = write.load(address, kind, length * self.width)
            return write.shuffled(self.known[key], range(place, length * self.width, length))
        addresses = write.address(base, kind, write.spread(self.value(offset), self.width))
        return write.load(addresses, kind, self.width, mask)

    def _lane_by_lane(self, name: str, args: Sequence[Register]) -> Register:
        """Calls a function of the C library."""
        write, first = self.function, args[0]
        write.imports.add(name)
        if not first.lanes:
            return write.call(name, first, *args)
        helper, types = f"{name}.{first.suffix}", ", ".join(f"ptr %x{n}" for n in range(len(args)))
        if helper not in write.declarations:
            inner = FunctionText(write.declarations, write.imports)
            with inner.loop(literal(0), literal(first.lanes)) as lane:
                values = [
                    inner.lane_of(Register(f"%x{n}", "ptr"), first.kind, lane) for n in range(len(args))
                ]
                result = inner.call(name, values[0], *values)
                inner.store(result, inner.address(Register("%x0", "ptr"), first.kind, lane))
            inner.line("ret void")
            write.declarations[helper] = f"define internal void @{helper}({types}) noinline {inner.text()}"
        variables = [write.variable(arg) for arg in args]
        write.call(helper, None, *variables)
        return write.load(variables[0], first.kind, first.lanes)

    def _rare_call(self, name: str, test: Register, usual: Register, *args: Register) -> Register:
        write = self.function
        result, is_any = write.variable(usual), test
        if test.lanes:
            is_any = write.call(f"llvm.vector.reduce.or.{test.suffix}", literal(0, "i1"), test)
        with write.only_if(is_any, is_rare=True):
            write.store(write.select(test, self._lane_by_lane(name, args), usual), result)
        return write.load(result, usual.kind, usual.lanes)


def _operands(node: Instruction) -> Sequence[Instruction]:
    # A load works out its own address, which may need no more than the first lane.
    return () if node.op == "load" else node.args
