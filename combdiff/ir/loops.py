"""Builds loops from steps that read their surroundings, and takes them apart again.

The step of a `Loop` is closed: what it reads from outside comes in as an argument. So no pass can move work into
a loop, and a cotangent is summed over the steps before it is pulled back any further.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import lookup, tabulate
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain
from combdiff.ir.polynomial import Factor, monomials, polynomial_array, single, unnamed
from combdiff.ir.symmetry import NO_SYMMETRY

# The serials of bound variables count down from here, clear of those of roots.
_BOUND = -(1 << 20)


def bound_variable(name: str, declared: t.TensorType, position: int) -> t.Variable:
    """Returns the variable at this position among those of a step. Equal steps have equal variables."""
    plain = t.TensorType(declared.domains, declared.is_complex)
    return t.Variable(name, declared if declared.values else plain, _BOUND - position)


def counter_type(steps: Domain) -> t.TensorType:
    """Returns the type of a step's number, which is that of one entry of an index table."""
    return t.TensorType((), False, NO_SYMMETRY, steps)


def substituted(roots: Sequence[t.Tensor], values: Mapping[Any, Any]) -> list[t.Tensor]:
    """Replaces variables in the updates of a step, but not in the steps of loops inside it."""
    return node.replace(roots, {inner: inner for inner in node.find(roots, t.Recurrence)} | dict(values))


def at_step(history: t.Tensor, counter: t.Variable) -> t.Tensor:
    """Returns the slice of a tensor whose first axis counts the steps."""
    return tabulate(history.domains[1:], lambda *axes: history[(lookup(counter, ()), *axes)])


def loop(
    counter: t.Variable,
    states: Sequence[t.Variable],
    updates: Sequence[t.Tensor],
    starts: Sequence[t.Tensor],
    is_backward: bool = False,
    may_be_argument: Callable[[t.Tensor], bool] = lambda _: True,
) -> t.Loop:
    """Returns the first result of a loop. Its arguments are the largest tensors that no step changes."""
    outer = frozenset().union(*(update.free_indices for update in updates))
    read = frozenset().union(*(update.free_variables for update in updates))
    own = {counter, *states} | ({root.unknown for root in node.find(updates, t.Root)} - read)
    inner_loops = [x for x in node.find(updates, t.Loop) if not own.isdisjoint(x.free_variables)]
    inner_histories = {history for inner in inner_loops for history in inner.histories}

    def stops_at(part: node.Node) -> bool:
        if not isinstance(part, t.Tensor):
            return isinstance(part, t.Recurrence)
        is_fixed = own.isdisjoint(part.free_variables) and part.free_indices <= outer
        is_value = isinstance(part, t.Variable) or (part.type.values is None and part not in inner_histories)
        is_literal = not part.free_variables and not isinstance(unnamed(part), t.Loop)
        return is_fixed and is_value and not is_literal and may_be_argument(part)

    parts = node.postorder(updates, lambda part: not stops_at(part))
    arguments = [part for part in parts if isinstance(part, t.Tensor) and stops_at(part)]
    # A history that is read at this step alone need never be held whole.
    elsewhere = {*updates} | {
        child
        for part in parts
        if not stops_at(part)
        for child in part.children
        if not (isinstance(part, t.Element) and part.args[:1] == (lookup(counter, ()),))
    }
    followed = [x for x in arguments if _is_history(x, counter) and x not in elsewhere]
    constants = [x for x in arguments if x not in followed]
    positions = count()
    bound = [bound_variable(x.name, x.type, next(positions)) for x in (counter, *states)]
    values: dict[Any, Any] = dict(zip((counter, *states), bound))
    inputs = [values.setdefault(x, bound_variable("c", x.type, next(positions))) for x in constants]
    readings = []
    for history in followed:
        reading = bound_variable("h", t.TensorType(history.domains[1:], history.is_complex), next(positions))
        values[history] = tabulate(history.domains, lambda _, *axes, x=reading: x[axes])
        readings.append(reading)
    closed = tuple(substituted(updates, values))
    recurrence = t.Recurrence(bound[0], tuple(bound[1:]), closed, tuple(inputs), tuple(readings), is_backward)
    return t.Loop(recurrence, (*starts, *constants, *map(unnamed, followed)))


def _is_history(tensor: t.Tensor, counter: t.Variable) -> bool:
    source = unnamed(tensor)
    return isinstance(source, t.Loop) and source.is_history and source.domains[0] is counter.type.values


def accumulators(recurrence: t.Recurrence) -> list[int]:
    """Returns the positions of the states that a step in normal form only adds to."""

    def is_only_added_to(state: t.Variable, update: t.Tensor) -> bool:
        array = polynomial_array(update)
        if array is None or sum(state in other.free_variables for other in recurrence.updates) > 1:
            return False
        terms = [m for m in monomials(array.body) if any(state in f.tensor.free_variables for f in m.factors)]
        return terms == [single(Factor(state, array.axes))]

    return [n for n, pair in enumerate(zip(recurrence.states, recurrence.updates)) if is_only_added_to(*pair)]


def with_open_loops(definition: Definition) -> Definition:
    """Returns a definition for printing, whose steps have variables of their own and read constants directly."""
    serials, done = count(1), dict[Any, Any]()

    def opened(run: t.Loop) -> t.Loop:
        step = run.recurrence
        new = {x: t.Variable(x.name, x.type, _BOUND * next(serials)) for x in step.variables}
        # What is computed once before a loop is written before it too.
        hints.extend(t.Named("", x, True) for x in run.constants if isinstance(x, t.Array) and x.rank)
        values = new | dict(zip(step.constants, run.constants))
        updates = tuple(map(visited, substituted(step.updates, values)))
        states, readings = (tuple(new[x] for x in own) for own in (step.states, step.readings))
        recurrence = t.Recurrence(new[step.counter], states, updates, (), readings, step.is_backward)
        done[recurrence] = recurrence
        return t.Loop(recurrence, (*run.starts, *run.histories))

    def visited(root: node.Node) -> Any:
        for term in node.postorder([root], lambda x: x not in done and not isinstance(x, t.Recurrence)):
            if term not in done and not isinstance(term, t.Recurrence):
                new = term.with_children(lambda child: done.get(child, child))
                if isinstance(new, t.Loop):
                    run = runs.get(new.sibling(0)) or runs.setdefault(new.sibling(0), opened(new))
                    new = run.sibling(new.output, new.is_history)
                done[term] = done[new] = new
        return done[root]

    runs: dict[t.Loop, t.Loop] = {}
    hints: list[t.Named] = []
    if not node.find(definition.outputs, t.Loop):
        return definition
    definition = definition.replaced({term: visited(term) for term in definition.nodes()})
    return replace(definition, labels=(*hints, *definition.labels))
