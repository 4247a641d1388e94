"""The left-hand sides of a definition's results, such as ∂E/∂C or δF/δu."""

from collections.abc import Sequence
from typing import NamedTuple

from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Origin
from combdiff.ir.indices import Index
from combdiff.printing.latex.indices import IndexPrinter, bracketed
from combdiff.printing.latex.symbols import MathSymbol, Symbols


class LeftSide(NamedTuple):
    """A left-hand side: `subject`, differentiated with respect to each of `variables`, whose axes follow its own."""

    subject: MathSymbol
    variables: tuple[t.Variable, ...] = ()
    # The gradient for a complex z is not ∂f/∂z, but 2 ∂f/∂z*.
    is_complex_gradient: bool = False

    def tex(self, printer: IndexPrinter, axes: Sequence[Index]) -> str:
        """Returns the LaTeX of its element at `axes`, or without them of the whole tensor."""

        def element(base: MathSymbol, own: Sequence[Index], mark: str = "") -> str:
            return printer.element(base, own, [axis.domain for axis in own], mark, in_full=True)

        start = len(axes) - sum(variable.rank for variable in self.variables) if axes else 0
        subject = element(self.subject, axes[:start])
        if not self.variables:
            return subject
        is_functional = any(d.kind == "continuous" for variable in self.variables for d in variable.domains)
        if self.is_complex_gradient and not is_functional:
            letter = printer.symbols[self.variables[0].name].tex
            return element(MathSymbol(_operated(rf"\nabla_{{{letter}}}", self.subject), True), axes)
        mark = "*" * self.is_complex_gradient
        d = r"\delta" if is_functional else r"\partial"
        below: list[str] = []
        for variable in self.variables:
            base = printer.symbols[printer.names.of[variable]]
            is_row = bool(below) and not axes and all(x.rank == 1 for x in self.variables)
            own = axes[start : start + variable.rank]
            below.append(f"{d} " + element(base, own, r"\top" if is_row else mark))
            start += variable.rank
        above = f"{d}^{{2}} " if len(below) > 1 else rf"{d}\," if subject.startswith(r"\math") else f"{d} "
        return "2 " * self.is_complex_gradient + r"\frac{" + above + subject + "}{" + r"\,".join(below) + "}"


def left_sides(definition: Definition, symbols: Symbols) -> list[LeftSide]:
    """Returns a left-hand side for each output.

    Where the origin does not fit them, they go by the definition's name.
    """
    outputs = definition.outputs
    found = _derived(definition, definition.origin, symbols) if definition.origin else []
    if len(found) == len(outputs) and all(map(_fits, found, outputs)):
        return found
    return [LeftSide(subject) for subject in _numbered(symbols[definition.name], len(outputs))]


def _operated(operator: str, subject: MathSymbol) -> str:
    return operator + (r"\," if subject.tex.startswith(r"\math") else " ") + subject.tex


def _fits(head: LeftSide, output: t.Tensor) -> bool:
    domains = tuple(domain for variable in head.variables for domain in variable.domains)
    return output.domains[output.rank - len(domains) :] == domains


def _numbered(subject: MathSymbol, count: int) -> list[MathSymbol]:
    base = subject.tex if "^" not in subject.tex else bracketed(subject.tex)
    return (
        [subject]
        if count == 1
        else [MathSymbol(f"{base}^{{({n})}}", subject.has_subscript) for n in range(1, count + 1)]
    )


def _subject(origin: Origin, symbols: Symbols) -> MathSymbol:
    inner = origin.inner
    if inner is None or inner.operator != "grad" or len(inner.variables) > 1:
        return symbols[origin.of]
    nabla = rf"\nabla_{{{symbols[inner.variables[0]].tex}}}"
    return MathSymbol(bracketed(_operated(nabla, _subject(inner, symbols))))


def _derived(definition: Definition, origin: Origin, symbols: Symbols) -> list[LeftSide]:
    by_name = {p.name: p for p in definition.parameters if isinstance(p, t.Variable)}
    if not by_name.keys() >= set(origin.variables):
        return []
    variables, count = [by_name[name] for name in origin.variables], len(definition.outputs)
    subject, letters = _subject(origin, symbols), [symbols[name].tex for name in origin.variables]
    every = ",".join(letters)

    def applied(operator: str, count: int) -> LeftSide:
        arguments = ", ".join(symbols[parameter.name].tex for parameter in definition.parameters[-count:])
        return LeftSide(MathSymbol(operator + bracketed(arguments, "[]"), True))

    match origin.operator:
        case "grad" | "value_and_grad":
            gradients = [LeftSide(subject, (x,), x.is_complex) for x in variables]
            return [LeftSide(subject)] * (origin.operator != "grad") + gradients
        case "jacobian":
            return [
                LeftSide(part, (x,))
                for part in _numbered(subject, count // len(variables))
                for x in variables
            ]
        case "hessian":
            return [LeftSide(subject, (x, y)) for x in variables for y in variables]
        case "pushforward":
            parts = _numbered(subject, count)
            return [applied(_operated(rf"\mathrm{{D}}_{{{every}}}", part), len(variables)) for part in parts]
        case "hvp":
            operators = [rf"\mathrm{{D}}_{{{every}}} \nabla_{{{letter}}}" for letter in letters]
            operators = operators if len(letters) > 1 else [rf"\nabla_{{{every}}}^{{2}}"]
            return [applied(_operated(operator, subject), len(variables)) for operator in operators]
        case "pullback":
            names = [parameter.name for parameter in definition.parameters]
            several = (n for n in range(2, len(names)) if names[-n:] == [f"k{m + 1}" for m in range(n)])
            cotangents = next(several, 1)
            jacobians = [_operated(rf"\mathrm{{D}}_{{{letter}}}", subject) for letter in letters]
            return [applied(bracketed(jacobian) + r"^{\dagger}", cotangents) for jacobian in jacobians]
    return []
