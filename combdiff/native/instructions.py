"""Scalar instructions on real numbers, integers and truth values. Equal instructions are one object.

Every integer knows the interval in which it lies, so that a test which always holds is never made, and a
subscript which could leave its array is clamped. Arithmetic on real numbers is never rearranged.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import frexp, prod
from threading import RLock
from typing import Any, Literal, TypeAlias
from weakref import WeakValueDictionary
from zlib import crc32

# LLVM's names of the types.
Kind: TypeAlias = Literal["double", "float", "i64", "i32", "i1"]
ITEM_BYTES: dict[Kind, int] = {"double": 8, "float": 4, "i64": 8, "i32": 4}

_FAR = 1 << 63
_interned: WeakValueDictionary[tuple[Any, ...], Instruction] = WeakValueDictionary()
_interning = RLock()


@dataclass(eq=False)
class Storage:
    """An array in memory. `order` lists its axes from the slowest to the fastest."""

    shape: tuple[int, ...]
    kind: Kind
    order: tuple[int, ...]
    number: int = 0
    # It is too large to be kept whole, if it can be made again tile by tile.
    is_vast: bool = False
    # It shares its memory with what it is made from, so no element may be made twice.
    is_in_place: bool = False

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * ITEM_BYTES[self.kind]

    def stride(self, axis: int) -> int:
        return prod(self.shape[later] for later in self.order[self.order.index(axis) + 1 :])


class Instruction:
    """`op` applied to `args`. `detail` is what else it needs: a constant's value, a load's storage, a modulus."""

    __slots__ = ("__weakref__", "args", "counters", "detail", "high", "kind", "low", "op", "digest")

    def __init__(self, op: str, kind: Kind, args: tuple[Instruction, ...], detail: Any) -> None:
        self.op, self.kind, self.args, self.detail = op, kind, args, detail
        # It orders instructions, alike in every process.
        label = crc32(f"{op}{detail.number if op == 'load' else detail}".encode())
        self.digest: int = hash((label, *[arg.digest for arg in args]))
        self.counters: frozenset[Instruction] = frozenset().union(*[arg.counters for arg in args])
        self.low, self.high = -_FAR, _FAR
        if op == "counter":
            self.counters, (_, self.low, self.high) = frozenset([self]), detail
        elif op == "linear":
            weights, offset = detail
            self.low = offset + sum(w * (x.low if w > 0 else x.high) for x, w in zip(args, weights))
            self.high = offset + sum(w * (x.high if w > 0 else x.low) for x, w in zip(args, weights))
        elif op in ("wrap", "clamp"):
            self.low, self.high = 0, detail - 1

    @property
    def extent(self) -> int:
        return self.high - self.low + 1

    def like(self, value: Instruction | float) -> Instruction:
        return value if isinstance(value, Instruction) else constant(value, self.kind)

    def __add__(self, other: Instruction | float) -> Instruction:
        return instruction("fadd", self.kind, self, self.like(other))

    def __sub__(self, other: Instruction | float) -> Instruction:
        return instruction("fsub", self.kind, self, self.like(other))

    def __mul__(self, other: Instruction | float) -> Instruction:
        return instruction("fmul", self.kind, self, self.like(other))

    def __truediv__(self, other: Instruction | float) -> Instruction:
        return instruction("fdiv", self.kind, self, self.like(other))

    def __rsub__(self, other: float) -> Instruction:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Instruction:
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Instruction:
        return instruction("fneg", self.kind, self)

    def __abs__(self) -> Instruction:
        return instruction("fabs", self.kind, self)

    def __lt__(self, other: Instruction | float) -> Instruction:
        return self.compared("olt", other)

    def __gt__(self, other: Instruction | float) -> Instruction:
        return self.like(other) < self

    def compared(self, predicate: str, other: Instruction | float) -> Instruction:
        """Compares real numbers by one of LLVM's predicates."""
        return instruction("fcmp", "i1", self, self.like(other), detail=predicate)

    def __and__(self, other: Instruction) -> Instruction:
        return instruction("and", self.kind, self, other)

    def __or__(self, other: Instruction) -> Instruction:
        return instruction("or", self.kind, self, other)

    def __invert__(self) -> Instruction:
        return instruction("xor", "i1", self, TRUE)

    def __bool__(self) -> bool:
        raise TypeError("the value of an instruction is not known until its loop runs")


def _unique(op: str, kind: Kind, args: tuple[Instruction, ...], detail: Any) -> Instruction:
    # Zeros of opposite sign are equal in Python, and NaN is not equal to itself.
    key = (op, kind, struct.pack("d", detail) if type(detail) is float else detail, *map(id, args))
    with _interning:
        found = _interned.get(key)
        if found is None:
            found = _interned[key] = Instruction(op, kind, args, detail)
    return found


def constant(value: float, kind: Kind) -> Instruction:
    return _unique("constant", kind, (), float(value) if kind in ("double", "float") else int(value))


TRUE, FALSE = constant(1, "i1"), constant(0, "i1")


def instruction(op: str, kind: Kind, *args: Instruction, detail: Any = None) -> Instruction:
    """Returns the instruction, or a simpler one that gives the same bits."""
    if op in ("fadd", "fmul", "and", "or"):
        args = _sorted(args)
    if op == "linear":
        return linear(zip(args, detail[0]), detail[1])
    rule = _RULES.get(op)
    simpler = None if rule is None else rule(*args) if detail is None else rule(*args, detail=detail)
    return _unique(op, kind, args, detail) if simpler is None else simpler


def counter(name: object, extent: int, first: int = 0) -> Instruction:
    """The index of a loop, which takes `extent` values from `first`."""
    return _unique("counter", "i64", (), (name, first, first + extent - 1))


def linear(terms: Iterable[tuple[Instruction, int]], offset: int = 0) -> Instruction:
    """An integer combination of integers."""
    weights: dict[Instruction, int] = {}
    for term, scale in terms:
        parts, shift = linear_parts(term)
        offset += scale * shift
        for atom, weight in parts.items():
            weights[atom] = weights.get(atom, 0) + scale * weight
    atoms = tuple(sorted((atom for atom in weights if weights[atom]), key=lambda atom: atom.digest))
    if len(atoms) == 1 and weights[atoms[0]] == 1 and not offset:
        return atoms[0]
    return _unique("linear", "i64", atoms, (tuple(weights[atom] for atom in atoms), offset))


def linear_parts(value: Instruction) -> tuple[dict[Instruction, int], int]:
    """The weight of each atom of an integer, and its offset."""
    if value.op == "linear":
        return dict(zip(value.args, value.detail[0])), value.detail[1]
    return {value: 1}, 0


def integer(value: int) -> Instruction:
    return linear((), value)


def shifted(value: Instruction, offset: int, scale: int = 1) -> Instruction:
    return linear([(value, scale)], offset)


def step_along(value: Instruction, index: Instruction) -> int | None:
    """How much an integer grows with a counter, or None if it does not grow evenly."""
    parts = linear_parts(value)[0]
    is_even = all(atom is index or index not in atom.counters for atom in parts)
    return parts.get(index, 0) if is_even else None


def wrapped(value: Instruction, size: int) -> Instruction:
    return instruction("wrap", "i64", value, detail=size)


def clamped(value: Instruction, size: int) -> Instruction:
    """The value if it is below `size` and not negative, and otherwise some integer that is."""
    return instruction("clamp", "i64", value, detail=size)


def nonnegative(value: Instruction) -> Instruction:
    return instruction("icmp", "i1", value, detail="sge")


def vanishes(value: Instruction) -> Instruction:
    return instruction("icmp", "i1", value, detail="eq")


def in_range(value: Instruction, size: int) -> Instruction:
    return nonnegative(value) & nonnegative(shifted(value, size - 1, -1))


def load(storage: Storage, subscripts: Sequence[Instruction]) -> Instruction:
    """An element of an array. It is some other element where a subscript is out of range."""
    safe = [clamped(subscript, size) for subscript, size in zip(subscripts, storage.shape, strict=True)]
    return masked_load(storage, safe, TRUE)


def in_bounds(node: Instruction) -> Instruction:
    """A rule that clamps the subscripts of a load, for when its counters get a wider range."""
    return load(node.detail, node.args[1:]) if node.op == "load" else node


def masked_load(storage: Storage, subscripts: Sequence[Instruction], mask: Instruction) -> Instruction:
    """Zero where `mask` is false. Elsewhere the subscripts must be in range."""
    return instruction("load", storage.kind, mask, *subscripts, detail=storage)


def select(test: Instruction, chosen: Instruction, otherwise: Instruction | float) -> Instruction:
    return instruction("select", chosen.kind, test, chosen, chosen.like(otherwise))


def fma(left: Instruction, right: Instruction | float, addend: Instruction | float) -> Instruction:
    return instruction("fma", left.kind, left, left.like(right), left.like(addend))


def converted(value: Instruction, kind: Kind) -> Instruction:
    return value if value.kind == kind else instruction("convert", kind, value)


def conjuncts(test: Instruction) -> list[Instruction]:
    """The tests that must all hold for this one to."""
    if test.op == "and":
        return [part for arg in test.args for part in conjuncts(arg)]
    return [] if test is TRUE else [test]


def in_order(
    roots: Iterable[Instruction],
    known: Container[Instruction] = (),
    operands: Callable[[Instruction], Sequence[Instruction]] = lambda node: node.args,
) -> list[Instruction]:
    """The instructions that are needed for `roots` and are not `known`, each after its arguments."""
    order: dict[Instruction, None] = {}
    waiting = [(root, False) for root in roots][::-1]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            order[node] = None
        elif node not in order and node not in known:
            waiting.append((node, True))
            waiting += [(arg, False) for arg in reversed(operands(node))]
    return list(order)


def rewritten(
    roots: Sequence[Instruction],
    values: Mapping[Instruction, Instruction],
    rule: Callable[[Instruction], Instruction] = lambda node: node,
) -> dict[Instruction, Instruction]:
    """What each instruction beneath `roots` becomes, when `values` are put in and `rule` is applied."""
    new = dict(values)
    for node in in_order(roots, values):
        args = [new[arg] for arg in node.args]
        is_same = all(a is b for a, b in zip(args, node.args))
        new[node] = rule(node if is_same else instruction(node.op, node.kind, *args, detail=node.detail))
    return new


def _is_constant(node: Instruction, value: float) -> bool:
    return node.op == "constant" and node.detail == value


def _signed(node: Instruction, depth: int = 6) -> tuple[bool, Instruction]:
    """Whether to negate, and a number that is the same for `a - b` as for `b - a`. The sign of a zero is lost."""
    if not depth or node.op not in ("fneg", "fadd", "fsub", "fmul", "fdiv", "roundeven", "trunc"):
        return False, node
    is_negated, first = _signed(node.args[0], depth - 1)
    if len(node.args) == 1:
        return (
            (not is_negated, first)
            if node.op == "fneg"
            else (is_negated, instruction(node.op, node.kind, first))
        )
    if node.op == "fdiv":
        return is_negated, first / node.args[1]
    is_other_negated, second = _signed(node.args[1], depth - 1)
    if node.op == "fmul":
        return is_negated != is_other_negated, _unique("fmul", node.kind, _sorted((first, second)), None)
    if (is_negated != is_other_negated) == (node.op == "fsub"):
        return is_negated, first + second
    return (is_negated, first - second) if first.digest <= second.digest else (not is_negated, second - first)


def _unsigned(node: Instruction) -> Instruction:
    return _signed(node)[1]


def _sorted(args: Iterable[Instruction]) -> tuple[Instruction, ...]:
    return tuple(sorted(args, key=lambda arg: arg.digest))


def _product(left: Instruction, right: Instruction) -> Instruction | None:
    if left is right:
        return _unique("fmul", left.kind, (_unsigned(left),) * 2, None)
    for one, other in ((left, right), (right, left)):
        if _is_constant(one, 1):
            return other
        if one.op == "fneg" or _is_constant(one, -1):
            return -(other * -one)
    return None


def _sum(left: Instruction, right: Instruction) -> Instruction | None:
    return left - right.args[0] if right.op == "fneg" else right - left.args[0] if left.op == "fneg" else None


def is_moderate(node: Instruction) -> bool:
    """Tells whether it is a constant whose reciprocal is far from overflow."""
    return bool(node.op == "constant" and 1e-20 < abs(node.detail) < 1e20)


def _quotient(left: Instruction, right: Instruction) -> Instruction | None:
    return left * (1 / right.detail) if is_moderate(right) and abs(frexp(right.detail)[0]) == 0.5 else None


def _truth(left: Instruction, right: Instruction, detail: str) -> Instruction | None:
    is_mask = left.op == "convert" and left.args[0].kind == "i1"
    return left.args[0] if is_mask and detail == "une" and _is_constant(right, 0) else None


def _negative(value: Instruction) -> Instruction | None:
    return (
        value.args[0] if value.op == "fneg" else value.like(-value.detail) if value.op == "constant" else None
    )


def _junction(neutral: Instruction, absorbing: Instruction) -> Callable[..., Instruction | None]:
    def rule(left: Instruction, right: Instruction) -> Instruction | None:
        if left is absorbing or right is absorbing:
            return absorbing
        return left if right is neutral or right is left else right if left is neutral else None

    return rule


def _comparison(value: Instruction, detail: str) -> Instruction | None:
    if value.high < 0 or (detail == "eq" and value.low > 0):
        return FALSE
    if value.low >= 0 and (detail == "sge" or value.high == 0):
        return TRUE
    is_reversed = detail == "eq" and value.op == "linear" and value.detail[0][0] < 0
    return vanishes(shifted(value, 0, -1)) if is_reversed else None


def _remainder(value: Instruction, detail: int) -> Instruction | None:
    parts, offset = linear_parts(value)
    inner = [atom for atom in parts if atom.op == "wrap" and atom.detail == detail]
    if inner:
        return wrapped(
            linear([(x.args[0] if x in {*inner} else x, w) for x, w in parts.items()], offset), detail
        )
    if abs(offset) > detail // 2 and parts:
        return wrapped(linear(parts.items(), (offset + detail // 2) % detail - detail // 2), detail)
    period = value.low // detail
    return shifted(value, -period * detail) if period == value.high // detail else None


def _clamp(value: Instruction, detail: int) -> Instruction | None:
    if value.high < 0 or value.low >= detail:
        return integer(0)
    return value if value.low >= 0 and value.high < detail else None


_RULES: dict[str, Callable[..., Instruction | None]] = {
    "fmul": _product,
    "fadd": _sum,
    "fneg": _negative,
    "fabs": lambda x: _unique("fabs", x.kind, (_unsigned(x),), None),
    "and": _junction(TRUE, FALSE),
    "or": _junction(FALSE, TRUE),
    "xor": lambda x, y: constant(x.detail ^ y.detail, x.kind) if x.op == y.op == "constant" else None,
    "select": lambda test, x, y: x if test is TRUE or x is y else y if test is FALSE else None,
    "icmp": _comparison,
    "wrap": _remainder,
    "clamp": _clamp,
    "fcmp": _truth,
    "fdiv": _quotient,
    "load": lambda mask, *subscripts, detail: constant(0, detail.kind) if mask is FALSE else None,
}
