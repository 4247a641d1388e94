"""`cd.loop`: a step that is traced once, however often it runs."""

import inspect
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Kind, Traced, refuse
from combdiff.frontend.tracing.constants import lift, tabulated
from combdiff.frontend.tracing.elementwise import widest
from combdiff.frontend.tracing.indexing import whole
from combdiff.frontend.tracing.nests import Structure, is_nest, matched, put_together, take_apart
from combdiff.frontend.tracing.python import hooks
from combdiff.frontend.tracing.python.calls import hooked
from combdiff.frontend.tracing.trace import ACTIVE, current
from combdiff.ir import loops
from combdiff.ir import terms as t


def loop(step: Callable[[Any, Any], Any], state: Any, n: int) -> Any:
    """Returns the state after `state = step(state, t)` for each `t` in `range(n)`.

    The state is an array, or a tuple, list or dict of arrays, and each step must keep its shapes. Inside a
    decorated function the step is compiled once, and `t` may subscript arrays. Elsewhere this is a plain loop.
    The step gets a copy of the start, and may write to it.
    """
    if ACTIVE.get() is None:
        state = _copied(state)
        for now in range(operator.index(n)):
            state = step(state, now)
        return state
    try:
        return traced_loop(step, hooks.read_all(state), n)[0]
    except CombdiffError as error:
        current().stop(error) if error.place else refuse(error.message)


def _copied(state: Any) -> Any:
    nest, parts = _taken_apart("y", state)
    return put_together(nest, {k: x.copy() if isinstance(x, np.ndarray) else x for k, x in parts.items()})


def _taken_apart(name: str, state: Any) -> tuple[Structure | str, dict[str, Any]]:
    parts: dict[str, Any] = {}
    if isinstance(state, tuple) or is_nest(state):
        return take_apart(name, state, parts, []), parts
    return name, {name: state}


def traced_loop(step: Callable[[Any, Any], Any], state: Any, n: Any) -> tuple[Any, Any]:
    """Returns the final state, and the states that the steps receive, stacked along a new first axis."""
    trace, (name, clock) = current(), _parameter_names(step)
    if isinstance(n, float) or getattr(n, "kind", "int") == "float":
        raise CombdiffError("`cd.loop` takes a whole number of steps")
    nest, given = _taken_apart(name, state)
    starts = {name: lift(x) for name, x in given.items()}
    if not starts:
        return state, state
    counter = placeholder(clock, loops.counter_type(trace.sized(whole(n))))
    types = {name: (x.kind, x.is_complex) for name, x in starts.items()}
    while True:
        states = {k: placeholder(k, t.TensorType(starts[k].domains, types[k][1])) for k in starts}
        given, updates = _one_step(step, nest, partial(_arrays, states, types, starts), counter)
        # A real start may turn complex, and an integer one may turn into floats.
        wider = {k: (widest([x], types[k][0]), types[k][1] or x.is_complex) for k, x in updates.items()}
        if wider == types:
            break
        types = wider
    tensors = [_conformed(updates[k], starts[k]) for k in starts]
    # The parts of a tuple take the names that the step gives them.
    named = {x: placeholder(given[k].name or k, x.type) for k, x in states.items()}
    tensors = loops.substituted(tensors, named)
    run = loops.loop(counter, list(named.values()), tensors, [x.tensor for x in starts.values()])
    results = ({k: run.sibling(place, kept) for place, k in enumerate(starts)} for kept in (False, True))
    final, history = (put_together(nest, _arrays(tensors, types, updates)) for tensors in results)
    return final, history


def _parameter_names(step: Any) -> tuple[str, str]:
    if not callable(step):
        raise CombdiffError(
            "`cd.loop` takes a function of the state and the step, then the state, then a count"
        )
    try:
        names = [name for name in inspect.signature(step).parameters if name.strip("_")]
    except (TypeError, ValueError):
        names = []
    return names[0] if names else "y", names[1] if len(names) > 1 else "t"


def _arrays(
    tensors: Mapping[str, t.Tensor], types: Mapping[str, tuple[Kind, bool]], models: Mapping[str, Traced]
) -> dict[str, Traced]:
    """The parts of a state as traced arrays, with the dtypes of `models` where those are of the same type."""
    arrays = {name: Traced.of(tensor, types[name][0]) for name, tensor in tensors.items()}
    for name, model in models.items():
        arrays[name].stored = model.stored if types[name] == (model.kind, model.is_complex) else None
    return arrays


def _one_step(
    step: Any, nest: Structure | str, state: Callable[[], dict[str, Traced]], counter: t.Variable
) -> tuple[dict[str, Traced], dict[str, Traced]]:
    """The state before and after the step. If that changes anything it runs twice, to tell what is its own."""
    trace, changes = current(), list[dict[Any, Any]]()
    while len(changes) < 2 and all(changes):
        changes.append({})
        trace.loop_changes.append(changes[-1])
        try:
            result = hooks.read_all(hooked(step)(put_together(nest, given := state()), Traced.of(counter)))
        finally:
            trace.loop_changes.pop()
    if len(changes) == 2 and changes[0].keys() & changes[1].keys():
        raise CombdiffError(
            "the step of `cd.loop` changes an array, variable or iterator from outside it; make that part of the "
            "state, or create it inside the step"
        )
    try:
        found = dict(matched(nest, result))
    except CombdiffError:
        found = {}
    if not found or any(x is None or isinstance(x, tuple) for x in found.values()):
        raise CombdiffError("the step of `cd.loop` must return a state of the same form as it is given")
    return given, {name: lift(x) for name, x in found.items()}


def _conformed(update: Traced, start: Traced) -> t.Tensor:
    mismatch = (
        f"the state of `cd.loop` starts as {start.describe()}, but a step makes it {update.describe()}; "
        "start with the final shape"
    )
    if update.ndim != start.ndim:
        raise CombdiffError(mismatch)
    for own, theirs in zip(start.domains, update.domains):
        current().unify(own, theirs, mismatch)
    if update.domains == start.domains:
        return update.tensor
    return tabulated(start.domains, lambda *axes: update.aligned(axes)).tensor
