"""The states of loops as symbols, with their step for a superscript. Step t lies between times t and t + 1."""

from combdiff.ir import terms as t
from combdiff.ir.build import lookup
from combdiff.ir.indices import IndexExpr, integer
from combdiff.printing.latex.indices import IndexPrinter
from combdiff.printing.latex.symbols import MathSymbol, scripted


class StepSymbols:
    """Gives the printer's states, and the results of its loops, the symbols of the times at which they hold."""

    def __init__(self, printer: IndexPrinter) -> None:
        self._printer, names, symbols = printer, printer.names.of, printer.symbols
        lets = {
            x: x.value for x in printer.names.lets if isinstance(x, t.Named) and isinstance(x.value, t.Loop)
        }
        steps = dict.fromkeys(loop.recurrence for loop in lets.values())
        self._plain = {state: symbols[names[state]] for step in steps for state in step.states}
        for step in steps:
            received = lookup(step.counter, ()) + int(step.is_backward)
            symbols.of |= {names[state]: self._at(state, received) for state in step.states}
        for let, loop in lets.items():
            step, state = loop.recurrence, loop.recurrence.states[loop.output]
            end = self._at(state, integer(0) if step.is_backward else step.steps.size)
            symbols.of[names[let]] = self._marked(state, r"\bullet") if loop.is_history else end

    def first(self, step: t.Recurrence, state: t.Variable) -> MathSymbol:
        return self._at(state, step.steps.size if step.is_backward else integer(0))

    def following(self, step: t.Recurrence, state: t.Variable) -> MathSymbol:
        return self._at(state, lookup(step.counter, ()) + int(not step.is_backward))

    def range_of(self, step: t.Recurrence) -> str:
        ends = ["0", self._printer.index(step.steps.size - 1)][:: -1 if step.is_backward else 1]
        return rf"{self._printer.index(lookup(step.counter, ()))} = {ends[0]}, \dots, {ends[1]}"

    def _at(self, state: t.Variable, time: IndexExpr) -> MathSymbol:
        return self._marked(state, self._printer.index(time))

    def _marked(self, state: t.Variable, mark: str) -> MathSymbol:
        return MathSymbol(scripted(self._plain[state].tex, f"^{{({mark})}}"))
