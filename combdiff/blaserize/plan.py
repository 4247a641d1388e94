"""A plan: the kernel calls that evaluate a function for given sizes, with their cost."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

_IDENTIFIER = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)""")


def names_in(code: str) -> list[str]:
    """The variables that a line of generated code reads, once for each mention."""
    return [name for name in _IDENTIFIER.findall(code) if name]


@dataclass
class Step:
    """`target = code`, or with `body` a local function, or with `updates` a statement that changes `target`."""

    target: str
    code: str
    kernel: str
    shape: tuple[int, ...] = ()
    nbytes: int = 0
    flops: int = 0
    scratch_bytes: int = 0
    # The same computation into the buffer of an operand, by that operand's name.
    in_place: dict[str, str] = field(default_factory=dict)
    may_alias: bool = False
    updates: bool = False
    # It depends on sizes and bound arguments alone, and so runs once.
    is_setup: bool = False
    comment: str = ""
    parameter: str = ""
    body: Sequence[Step] | None = None
    frees: tuple[str, ...] = ()

    @property
    def inputs(self) -> list[str]:
        return names_in(self.code) + [name for step in self.body or () for name in step.inputs]


@dataclass
class Plan:
    """`flops` and `peak_bytes` are for one call, beyond the arguments and whatever runs once."""

    name: str
    sizes: dict[str, int]
    steps: list[Step]
    result: str
    # Some guard leaves out elements that are computed all the same, and these must not warn.
    is_quiet: bool = False
    constants: dict[str, object] = field(default_factory=dict)

    @property
    def flops(self) -> int:
        return sum(step.flops for step in _flattened(self.steps) if not step.is_setup)

    @cached_property
    def peak_bytes(self) -> int:
        return max((total for _, total in self.memory_profile()), default=0)

    def memory_profile(self) -> Iterator[tuple[Step, int]]:
        """The bytes in use during each step."""
        live: dict[str, int] = {}
        for step in (step for step in self.steps if not step.is_setup):
            for name, code in step.in_place.items():
                if code == step.code:
                    live.pop(name, None)
            if not step.updates:
                live[step.target] = step.nbytes
            yield (
                step,
                sum(live.values()) + step.scratch_bytes + sum(inner.nbytes for inner in step.body or ()),
            )
            for name in step.frees:
                live.pop(name, None)

    def __str__(self) -> str:
        sizes = ", ".join(f"{name} = {size}" for name, size in self.sizes.items())
        lines = [
            f"{self.name}{f' for {sizes}' if sizes else ''}",
            f"{'kernel':<14}{'flops':>10}{'bytes':>10}  step",
        ]
        for step in _flattened(self.steps):
            code = step.code if step.updates else f"{step.target} = {step.code}"
            kernel = step.kernel + " (once)" * step.is_setup
            lines.append(f"{kernel:<14}{step.flops:>10.3g}{step.nbytes:>10.3g}  {code}")
        return "\n".join([*lines, f"{self.flops:.3g} flops, at most {self.peak_bytes:.3g} bytes"])

    __repr__ = __str__


def _flattened(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield from _flattened(step.body) if step.body is not None else (step,)


def scheduled(steps: Sequence[Step], result: str) -> list[Step]:
    """Drops unused steps, frees each intermediate after its last use, and reuses the buffers that die."""
    needed, kept = set(names_in(result)), []
    dying: list[list[str]] = []
    for step in reversed(steps):
        if step.target in needed:
            if step.body is not None:
                step.body = scheduled(step.body, step.code)
            kept.append(step)
            dying.append([name for name in dict.fromkeys(step.inputs) if name not in needed])
            needed.update(step.inputs)
    kept.reverse()
    # A local function reads its surroundings later, and a view keeps its base.
    shared = {
        name
        for step in kept
        if step.may_alias or step.body is not None
        for name in (step.target, *step.inputs)
    }
    owned = {step.target for step in kept if not step.is_setup} - shared
    for step, names in zip(kept, reversed(dying)):
        step.frees = tuple(name for name in names if name in owned)
        reusable = [name for name in step.in_place if name in step.frees and step.inputs.count(name) == 1]
        if reusable:
            step.code = step.in_place[reusable[0]]
    return kept
