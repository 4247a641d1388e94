"""Reads `loop(step, start, n)` and `history(step, start, n)`."""

from collections.abc import Callable, Sequence
from functools import partial

from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.frontend.builtins import Value, as_function, as_tensor, real_part
from combdiff.ir import build, loops
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, leaves
from combdiff.ir.indices import Domain


def iterated(
    name: str,
    step: Value,
    start: Value,
    steps: Domain,
    is_backward: bool,
    inline: Callable[[Definition, Sequence[t.Tensor]], Value],
) -> Value:
    """Returns the final state, or for "history" the state that each step receives."""
    function, starts = as_function(step), [as_tensor(x) for x in leaves(start)]
    declared = [p for p in function.parameters if isinstance(p, t.Variable)]
    if len(declared) != len(function.parameters) or len(declared) != len(starts) + 1:
        raise CombdiffError(
            f"`{name}` has {len(starts)} starting value{'s' * (len(starts) > 1)}, so its function takes as many "
            "and then the step, as in `fn(y: real[N], t: real) -> ...`"
        )
    if steps.kind not in ("plain", "periodic"):
        raise CombdiffError(f"`{name}` cannot count its steps in the {steps.kind} domain {steps.name}")
    *parameters, clock = declared
    starts = [_start(name, p, x) for p, x in zip(parameters, starts)]
    states = [placeholder(p.name, t.TensorType(x.domains, p.is_complex)) for p, x in zip(parameters, starts)]
    counter = placeholder(clock.name, loops.counter_type(steps))
    now = counter if clock.type.values else build.scalar(t.Position(build.lookup(counter, ())))
    updates = [as_tensor(x) for x in leaves(inline(function, [*states, now]))]
    if [x.domains for x in updates] != [x.domains for x in states]:
        shapes = [", ".join(map(build.describe_shape, side)) for side in (states, updates)]
        raise CombdiffError(f"the state of `{name}` is {shapes[0]}, but its function returns {shapes[1]}")
    for n, state in enumerate(states):
        if updates[n].is_complex and not state.is_complex:
            updates[n] = build.elementwise(
                partial(real_part, purpose=f"the state `{state.name}`"), updates[n]
            )
    run = loops.loop(counter, states, updates, starts, is_backward)
    results = tuple(run.sibling(n, name == "history") for n in range(len(states)))
    return results if isinstance(start, tuple) else results[0]


def _start(name: str, parameter: t.Variable, value: t.Tensor) -> t.Tensor:
    if parameter.type.values is not None:
        raise CombdiffError(f"the state `{parameter.name}` of `{name}` cannot be an index table")
    if value.is_complex and not parameter.is_complex:
        raise CombdiffError(f"the start of `{name}` is complex, but `{parameter.name}` is real")
    return value if value.rank else build.tabulate(parameter.domains, lambda *_: build.read(value, ()))
