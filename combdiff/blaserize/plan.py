"""A plan as users see it: the kernel calls that evaluate a function for given sizes, with their cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from combdiff.blaserize.schedule import Schedule
from combdiff.blaserize.source.printers import printer_for
from combdiff.blaserize.source.statements import Printer
from combdiff.blaserize.steps import LocalFunction, Scatter, Step


@dataclass(frozen=True)
class PlanLine:
    """One step, as `target = code`, or with `updates` as a statement that changes `target`."""

    target: str
    code: str
    kernel: str
    shape: tuple[int, ...]
    nbytes: int
    flops: int
    scratch_bytes: int
    updates: bool
    # It depends on sizes and bound arguments alone, and so runs once.
    is_setup: bool
    comment: str

    def __str__(self) -> str:
        return self.code if self.updates else f"{self.target} = {self.code}"


@dataclass(frozen=True, repr=False)
class Plan:
    """The steps for some sizes. `flops` and `peak_bytes` are for one call, beyond its arguments and the set-up."""

    name: str
    sizes: dict[str, int]
    steps: list[PlanLine]
    result: str
    peak_bytes: int

    @property
    def flops(self) -> int:
        """The floating-point operations of one call, without the set-up."""
        return sum(step.flops for step in self.steps if not step.is_setup)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} = {size}" for name, size in self.sizes.items())
        lines = [
            f"{self.name}{f' for {sizes}' if sizes else ''}",
            f"{'kernel':<14}{'flops':>10}{'bytes':>10}  step",
        ]
        for step in self.steps:
            kernel = step.kernel + " (once)" * step.is_setup
            lines.append(f"{kernel:<14}{step.flops:>10.3g}{step.nbytes:>10.3g}  {step}")
        return "\n".join([*lines, f"{self.flops:.3g} flops, at most {self.peak_bytes:.3g} bytes"])


def described(schedule: Schedule) -> Plan:
    """Returns the report on a schedule."""
    printer = printer_for(schedule)
    steps = list(_lines([*schedule.setup.steps, *schedule.each_call.steps], printer))
    sizes = {domain.name: size for domain, size in schedule.target.sizes.items() if domain.length is None}
    return Plan(schedule.definition.name, sizes, steps, printer.result(), schedule.peak_bytes)


def _lines(steps: Sequence[Step], printer: Printer) -> Iterator[PlanLine]:
    for step in steps:
        if isinstance(step, LocalFunction):
            yield from _lines(step.body.steps, printer)
            continue
        updates = isinstance(step, Scatter)
        yield PlanLine(
            ", ".join(map(printer.names.of, step.results)),
            printer.statement(step) if updates else printer.expression(step),
            step.kernel,
            () if updates else step.result.shape,
            0 if updates else sum(result.nbytes for result in step.results),
            step.flops,
            step.scratch_bytes,
            updates,
            step.is_setup,
            "" if updates else step.result.title,
        )
