"""Collects the steps of a plan, computing nothing twice, and emits the elementwise ones."""

import builtins
import keyword
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from combdiff.blaserize import kernels
from combdiff.blaserize.plan import Step, names_in
from combdiff.blaserize.values import (
    Axis,
    Value,
    einsum_code,
    number_code,
    shape_code,
    size_of,
    subscript_code,
)
from combdiff.ir.definition import unused_name
from combdiff.ir.indices import Domain, Extent, Index, IndexExpr
from combdiff.ir.symmetry import NO_SYMMETRY
from combdiff.operations.table import kernel_helpers

RESERVED = frozenset(
    [
        *vars(kernels),
        *kernel_helpers(),
        "at",
        "add_at",
        "accumulated",
        "gather",
        "on_host",
        "jnp",
        "da",
        *dir(builtins),
        "real",
        "complex_",
        "special",
        "prepare",
        "torch",
        "jax",
    ]
)

_UFUNCS = {"+": "np.add", "-": "np.subtract", "*": "np.multiply", "/": "np.divide"}
# Below this many elements a new array costs less than naming one to write into.
_WORTH_REUSING = 2048


@dataclass(frozen=True)
class Target:
    """What a plan is made for."""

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


class Emitter:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.is_numpy = target.library == "numpy"
        self.steps: list[Step] = []
        self._outermost = self.steps
        self.taken = set(RESERVED)
        self.size_names: dict[Domain, str] = {}
        # Names whose values differ from call to call.
        self.varying: set[str] = set()
        self.is_quiet = False
        self._known: ChainMap[str, str] = ChainMap()
        self._steps_by_target: dict[str, Sequence[Step]] = {}
        self._count = 0

    def name(self, wanted: str = "") -> str:
        """A Python name like `wanted` that hides nothing."""
        wanted = unicodedata.normalize("NFKC", wanted)
        if not wanted.isidentifier() or not all(c.isalnum() or c == "_" for c in wanted):
            self._count += 1
            wanted = f"t{self._count}"
        if keyword.iskeyword(wanted) or wanted in RESERVED or wanted.startswith("__"):
            wanted = f"{wanted.strip('_') or 'x'}_"
        name = unused_name(wanted, self.taken) if wanted in self.taken else wanted
        self.taken.add(name)
        return name

    def emit(
        self, code: str, kernel: str, axes: Sequence[Axis] = (), is_complex: bool = False, **details: Any
    ) -> Value:
        is_mask = details.pop("is_mask", False)
        name = self._known.get(code)
        if name is None:
            # Axes compare by the names of their lengths, so each length has one name.
            known = self._known.maps[-1] if kernel == "size" else self._known
            name = known[code] = self.name(details.pop("name", ""))
            details.setdefault("flops", size_of(axes))
            details.setdefault("nbytes", size_of(axes) * (1 if is_mask else self.itemsize(is_complex)))
            self.append(Step(name, code, kernel, tuple(axis.size for axis in axes), **details))
        return Value(name, tuple(axes), is_complex, is_mask=is_mask)

    def append(self, step: Step) -> None:
        (self._outermost if step.kernel == "size" else self.steps).append(step)
        self.classify(step)

    def classify(self, *steps: Step) -> None:
        """Steps that make one array together either all run once, or all run at each call."""
        inputs = {name for step in steps for name in step.inputs}
        # What is kept between calls takes memory too, so under a limit masks are made as they are needed.
        is_too_dear = (
            self.target.memory_limit is not None
            and steps[0].kernel in ("mask", "index")
            and len(steps[0].shape) > 1
        )
        is_setup = self.varying.isdisjoint(inputs) and not is_too_dear
        for step in steps:
            step.is_setup = is_setup
        if not is_setup:
            self.varying.add(steps[0].target)
        self._steps_by_target[steps[0].target] = steps

    def steps_of(self, name: str) -> Sequence[Step]:
        return self._steps_by_target.get(name, ())

    @contextmanager
    def local_steps(self) -> Iterator[list[Step]]:
        """Steps emitted inside belong to a local function, and cannot be reused outside it."""
        outer, self.steps, self._known = self.steps, [], self._known.new_child()
        try:
            yield self.steps
        finally:
            self.steps, self._known = outer, self._known.parents

    @contextmanager
    def unshared(self) -> Iterator[None]:
        """Steps emitted inside are not reused later, and so their results can be freed at once."""
        self._known = self._known.new_child()
        try:
            yield
        finally:
            self._known = self._known.parents

    def is_fixed(self, value: Value) -> bool:
        return self.varying.isdisjoint(names_in(value.code))

    def itemsize(self, is_complex: bool) -> int:
        return self.target.real_bytes * (2 if is_complex else 1)

    def number(self, value: IndexExpr) -> int:
        """An expression in sizes, for the planned ones."""
        return value.constant + sum(weight * self._extent(atom) for atom, weight in value.terms)

    def _extent(self, atom: IndexExpr) -> int:
        assert isinstance(atom, Extent)
        return self.target.sizes[atom.domain] // (2 if atom.domain.kind == "centered" else 1)

    def integer_code(self, value: IndexExpr, atoms: dict[IndexExpr, str] | None = None) -> str:
        text = ""
        for atom, weight in sorted(value.terms, key=lambda term: term[1] < 0):
            if isinstance(atom, Extent):
                code = self.size_names[atom.domain]
                code = f"({code} // 2)" if atom.domain.kind == "centered" else code
            else:
                code = (atoms or {})[atom]
            text += f" {'-' if weight < 0 else '+'} {code if abs(weight) == 1 else f'{abs(weight)} * {code}'}"
        if value.constant or not text:
            text += f" {'-' if value.constant < 0 else '+'} {abs(value.constant)}"
        return ("-" if text[1] == "-" else "") + text[3:]

    def axis(self, label: Index, first: IndexExpr | None = None, last: IndexExpr | None = None) -> Axis:
        domain = label.domain
        first, last = first or domain.first, last or domain.last
        count = last - first + 1
        if not count.terms:
            length = str(max(count.constant, 0))
        elif count is domain.size:
            length = self.size_names[domain]
        else:
            length = self.emit(
                f"max({self.integer_code(count)}, 0)", "size", name="n", nbytes=0, flops=0
            ).code
        return Axis(label, first, last, length, max(self.number(count), 0))

    def transposed(self, value: Value, axes: Sequence[Axis]) -> str:
        order = [value.axes.index(axis) for axis in axes]
        if order == sorted(order):
            return value.code
        if len(order) == 2:
            return f"{value.code}.T"
        if self.is_numpy:
            return f"{value.code}.transpose({', '.join(map(str, order))})"
        return einsum_code([(value.code, value.axes)], axes)

    def aligned(self, value: Value, axes: Sequence[Axis]) -> str:
        """A view that broadcasts against an array with these axes."""
        own = [axis for axis in axes if axis in value.axes]
        spanned = axes[axes.index(own[0]) :] if own else ()
        return subscript_code(self.transposed(value, own), [":" if a in own else "None" for a in spanned])

    def mapped(
        self, template: str, operands: Sequence[Value], is_complex: bool | None = None, **details: Any
    ) -> Value:
        """An elementwise kernel of the operands' codes, ignoring their conjugation and scale."""
        axes = broadcast_axes(operands)
        is_complex = any(operand.is_complex for operand in operands) if is_complex is None else is_complex
        codes = [self.aligned(operand, axes) for operand in operands]
        call = details.pop("ufunc", template).format(*codes)
        if (
            self.is_numpy
            and size_of(axes) >= _WORTH_REUSING
            and _takes_out(call)
            and not details.get("is_mask")
        ):
            details["in_place"] = {
                x.code: f"{call[:-1]}, out={x.code})"
                for x in operands
                if axes and x.axes == axes and x.is_complex == is_complex and not x.is_mask
            }
        # Dask needs a function to call in its tasks, where an operator could not be kept from warning.
        code = call if self.target.library == "dask" else template.format(*codes)
        return self.emit(code, "elementwise", axes, is_complex, **details)

    def selected(self, value: Value, mask: Value) -> Value:
        """Zero where the mask is false."""
        in_place = {}
        is_whole = value.axes and mask.labels <= value.labels and not value.is_mask
        if self.is_numpy and is_whole and value.size >= _WORTH_REUSING:
            in_place[value.code] = f"zero_outside({value.code}, {self.aligned(mask, value.axes)})"
        return self.mapped("np.where({1}, {0}, 0)", [value, mask], in_place=in_place)

    def binary(self, operator: str, left: Value, right: Value) -> Value:
        return self.mapped(
            f"{{0}} {operator} {{1}}", [left, right], ufunc=f"{_UFUNCS[operator]}({{0}}, {{1}})"
        )

    def literal(self, value: Fraction | int) -> Value:
        return Value(number_code(value))

    def with_conj(self, value: Value) -> Value:
        """Carries out the pending conjugation."""
        if not value.conj:
            return value
        return replace(self.mapped("np.conj({0})", [value]), scale=value.scale, symmetry=value.symmetry)

    def with_scale(self, value: Value) -> Value:
        if value.scale == 1:
            return value
        if value.code == "1":
            return self.literal(value.scale)
        if value.scale == -1:
            scaled = self.mapped("-{0}", [value], ufunc="np.negative({0})")
        else:
            scaled = self.binary("*", self.literal(value.scale), value)
        return replace(scaled, conj=value.conj, symmetry=value.symmetry)

    def settled(self, value: Value) -> Value:
        """A value whose code is the number itself."""
        value = self.with_scale(self.with_conj(self.numeric(value)))
        # PyTorch's functions take no Python number, which is what arithmetic on sizes gives.
        may_be_plain = self.target.library == "torch" and not value.axes and self.is_fixed(value)
        if value.code[0] in "(-0123456789" or (may_be_plain and not value.code.startswith("cast(")):
            return Value(f"cast({value.code}, {self.dtype(value.is_complex)})", (), value.is_complex)
        return value

    def numeric(self, value: Value) -> Value:
        return self.mapped("cast({0}, real)", [value]) if value.is_mask else value

    def product(self, left: Value, right: Value) -> Value:
        """Elementwise, with broadcasting."""
        left, right, conj = self.agreeing(left, right)
        scale = left.scale * right.scale
        if "1" in (left.code, right.code):
            return replace(right if left.code == "1" else left, conj=conj, scale=scale)
        symmetry = (
            (left if not right.axes else right).symmetry if not left.axes or not right.axes else NO_SYMMETRY
        )
        keeps = not (left if not left.axes else right).is_complex
        result = self.binary("*", left, right)
        return replace(result, conj=conj, scale=scale, symmetry=symmetry if keeps else NO_SYMMETRY)

    def agreeing(self, left: Value, right: Value) -> tuple[Value, Value, bool]:
        """Conjugates the smaller of two factors if need be, so that one conjugation is left for their product."""
        if left.conj != right.conj and left.is_complex and right.is_complex:
            costs = [(0 if self.is_fixed(x) else x.size, not x.conj) for x in (left, right)]
            if costs[0] <= costs[1]:
                left = self._other_phase(left)
            else:
                right = self._other_phase(right)
        return left, right, left.conj or right.conj

    def _other_phase(self, value: Value) -> Value:
        return self.with_conj(value) if value.conj else self.with_conj(value.conjugated()).conjugated()

    def total(self, terms: Sequence[Value]) -> Value:
        """Terms with the same scale, up to its sign, are added before they are scaled."""
        groups: dict[tuple[Fraction, bool], list[Value]] = {}
        for term in terms:
            groups.setdefault((abs(term.scale), term.conj), []).append(term)
        sums = [self._signed_total(group) for group in groups.values()]
        if len(sums) == 1:
            return sums[0]
        unit = [self.with_scale(self.with_conj(x).scaled(_sign(x))).scaled(_sign(x)) for x in sums]
        return self._signed_total(unit)

    def _signed_total(self, terms: Sequence[Value]) -> Value:
        first, *rest = sorted(terms, key=lambda term: (-len(term.axes), term.scale < 0))
        total = first
        for term in rest:
            total = self.binary("+" if term.scale == first.scale else "-", total, term)
        return replace(total, scale=first.scale, conj=first.conj)

    def reduced(self, value: Value, kept: Collection[Axis]) -> Value:
        summed = [n for n, axis in enumerate(value.axes) if axis not in kept]
        if not summed:
            return value
        axes = [axis for axis in value.axes if axis in kept]
        where = "" if not axes else str(summed[0]) if len(summed) == 1 else str(tuple(summed))
        result = self.emit(f"{value.code}.sum({where})", "sum", axes, value.is_complex, flops=value.size)
        return replace(result, conj=value.conj, scale=value.scale)

    def broadcast(self, value: Value, axes: Sequence[Axis]) -> Value:
        if set(axes) <= set(value.axes):
            return value
        value = self.settled(value)
        code = f"np.broadcast_to({self.aligned(value, axes)}, {shape_code(axes)})"
        return Value(code, tuple(axes), value.is_complex, is_strided=True)

    @staticmethod
    def dtype(is_complex: bool) -> str:
        return "complex_" if is_complex else "real"


def broadcast_axes(operands: Sequence[Value]) -> tuple[Axis, ...]:
    """Those of the largest operand in their order, and the others before them."""
    axes: tuple[Axis, ...] = ()
    for operand in sorted(operands, key=lambda operand: (-len(operand.axes), -operand.size)):
        new = tuple(axis for axis in operand.axes if axis not in axes)
        axes = axes + new if operand is not operands[0] and len(operand.axes) == len(axes) else new + axes
    return axes


def _sign(value: Value) -> int:
    return 1 if value.scale > 0 else -1


def _takes_out(call: str) -> bool:
    function = call.partition("(")[0]
    return call.endswith(")") and isinstance(getattr(np, function.removeprefix("np."), None), np.ufunc)
