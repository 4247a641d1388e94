"""The intermediate stages of differentiation, as text for a reader who wants to watch them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from combdiff.calculus.combinators import B, C, Combinator, Select, arguments_of, eliminate
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, multiply
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Index, IndexExpr, fresh, index_values
from combdiff.printing.text import TextPrinter, program_text

_MOST_APPLIED_NODES = 150
_OPERATIONS = {
    t.Add: "add",
    t.Mul: "mul",
    t.Conj: "conj",
    t.Sum: "contract",
    t.Named: "id",
    t.Root: "root",
    t.Loop: "loop",
}


def combinators_text(definition: Definition, names: Sequence[str]) -> str:
    """Returns one line for each stage of a definition in normal form, as a function of the named parameters."""
    variables = [p for p in map(definition.parameter, names) if isinstance(p, t.Variable)]
    stages = eliminate(definition.outputs, variables)
    printer = TextPrinter(definition)
    known = printer.names.of
    for number, stage in enumerate(stages, 1):
        is_result = definition.outputs == (stage.tensor,)
        known.setdefault(stage.tensor, definition.name if is_result else f"stage{number}")
    lines = [f"{known[stage.tensor]} = {_text(printer, stage.combinator)}" for stage in stages]
    return (
        "\n".join([f"# {definition.name} as a function of {', '.join(names)}", *(lines or ["const"])]) + "\n"
    )


def _text(printer: TextPrinter, combinator: Combinator) -> str:
    if isinstance(combinator, Select):
        return f"select({printer.tensor(combinator.tensor)})"
    if isinstance(combinator, B):
        parts = [
            _text(printer, part) if part else f"const({_constant(printer, argument)})"
            for part, argument in zip(combinator.arguments, arguments_of(combinator.operation))
        ]
        return f"B({_operation(printer, combinator.operation)})({', '.join(parts)})"
    assert isinstance(combinator, C)
    outer = printer.letters
    printer.letters = outer | printer.names.letters(combinator.indices, t.ONE, outer.values())
    indices, body = ", ".join(printer.letters[i] for i in combinator.indices), _text(printer, combinator.body)
    printer.letters = outer
    return f"C({indices} -> {body})" if indices else body


def _constant(printer: TextPrinter, term: t.Scalar | t.Tensor) -> str:
    return printer.scalar(term) if isinstance(term, t.Scalar) else printer.tensor(term)


def _operation(printer: TextPrinter, term: t.Scalar | t.Tensor) -> str:
    match term:
        case t.Element():
            return f"at[{', '.join(map(printer.index, term.args))}]"
        case t.Apply():
            return term.name
        case t.Power():
            return f"power[{term.exponent}]"
        case t.Guard():
            return f"if[{' and '.join(map(printer.condition, term.conditions))}]"
        case t.Application():
            return term.operation.name
        case t.FieldDerivative():
            return f"diff{list(term.orders)}"
        case t.Call():
            return term.function.name + "'" * len(term.function.pulled)
    return _OPERATIONS[type(term)]


def pullback_text(derivative: Definition) -> str:
    """Returns a derivative before simplification. Each array that is read once is applied, so that the deltas show."""
    nodes = node.postorder(derivative.outputs)
    readers = Counter(child for term in nodes for child in term.children)
    done: dict[node.Node, Any] = {}
    for term in nodes:
        new = term.with_children(done.__getitem__)
        is_applied = (
            isinstance(term, t.Element) and isinstance(term.tensor, t.Array) and readers[term.tensor] == 1
        )
        if is_applied and not isinstance(new.tensor.body, t.Apply) and _is_short(new.tensor):
            new = _substituted(new.tensor.body, index_values(new.tensor.axes, new.args))
        elif isinstance(new, t.Add):
            new = add(new.terms)
        elif isinstance(new, t.Mul):
            new = multiply(factor for factor in new.factors if factor is not t.ONE)
        elif isinstance(new, t.Guard) and all(condition.relation == "==" for condition in new.conditions):
            new = multiply([*(t.Guard((condition,), t.ONE) for condition in new.conditions), new.body])
        done[term] = new
    return program_text(derivative.with_outputs(done[output] for output in derivative.outputs))


def _is_short(array: t.Array) -> bool:
    return len(node.postorder([array.body], lambda term: isinstance(term, t.Scalar))) < _MOST_APPLIED_NODES


def _substituted(term: Any, values: dict[Index, IndexExpr]) -> Any:
    if isinstance(term, Index) or term.free_indices.isdisjoint(values):
        return values.get(term, term)
    if isinstance(term, t.Sum | t.Array):
        renamed = {index: fresh(index.domain) for index in term.fields[0]}
        return type(term)(tuple(renamed.values()), _substituted(term.body, values | renamed))
    return term.with_children(lambda child: _substituted(child, values))
