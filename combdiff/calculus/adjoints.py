"""The pullback of a loop: the adjoint recurrence, which runs the other way and reads the states of each step.

    y(t + 1) = f(y(t), c)    pulls back to    ȳ(t) = ∂f/∂yᵀ ȳ(t + 1),    c̄(t) = c̄(t + 1) + ∂f/∂cᵀ ȳ(t + 1)

The adjoint is a loop again. Its own pullback gives the first loop a source term at each step.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from combdiff.ir import terms as t
from combdiff.ir.build import add, guard, lookup, tabulate
from combdiff.ir.indices import Domain, equal_in
from combdiff.ir.loops import accumulators, at_step, loop, substituted
from combdiff.ir.terms import Loop, Tensor, Variable

Pullback = Callable[[Sequence[tuple[Tensor, Tensor]], Sequence[Tensor]], Mapping[Tensor, Tensor]]


class LoopAdjoints:
    """Pulls back the loops of one program, later ones first. `stages` are its tensors that have derivatives."""

    def __init__(
        self, pullback: Pullback, fresh: Callable[[str, t.TensorType], Variable], stages: Collection[Tensor]
    ) -> None:
        self._pullback, self._fresh, self._stages = pullback, fresh, stages
        self._counters: dict[Domain, Variable] = {}
        # The cotangents of each history at the current step, and the tensors from outside that these read.
        self._sources: dict[Tensor, list[Tensor]] = defaultdict(list)
        self._outside: set[Tensor] = set()

    def pulled(
        self, run: Loop, active: Collection[Tensor], found: Mapping[Tensor, Tensor]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields active arguments with their cotangents. `found` has those of the loop's results."""
        step, counter = run.recurrence, self._counter(run.recurrence)
        finals = {x: found[run.sibling(n)] for n, x in enumerate(step.states) if run.sibling(n) in found}
        histories = {x: run.sibling(n, True) for n, x in enumerate(step.states)}
        sources = {
            x: self._sources[own] + ([at_step(found[own], counter)] if own in found else [])
            for x, own in histories.items()
        }
        given = dict(zip((*step.states, *step.constants, *step.readings), run.args))
        live = _live_states(
            step, {x for x in given if given[x] in active}, {*finals, *filter(sources.get, sources)}
        )
        updates = dict(zip(step.states, step.updates))
        # The cotangent of a running total is the same at every step.
        steady = [x for n in accumulators(step) if (x := step.states[n]) in live and not sources[x]]
        bars = {x: self._fresh(f"{x.name}_bar", x.type) for x in live}
        read = frozenset().union(*(updates[x].free_variables for x in live))
        wanted = [x for x in (*step.constants, *step.readings) if given[x] in active and x in read]
        moving = [x for x in live if x not in steady]
        pulled = self._pullback([(updates[x], bars[x]) for x in live], [*moving, *wanted])
        values = {x: at_step(own, counter) for x, own in histories.items()} | {step.counter: counter}
        values |= {x: given[x] for x in step.constants} | {bars[x]: finals[x] for x in steady}
        values |= {x: at_step(given[x], counter) for x in step.readings}
        parts = dict(zip((*moving, *wanted), substituted([pulled[x] for x in (*moving, *wanted)], values)))
        self._outside |= {*run.args, *histories.values(), *(found[x] for x in found if isinstance(x, Loop))}

        states, new = [bars[x] for x in moving], [_total(parts[x], *sources[x]) for x in moving]
        followed = [x for x in wanted if x in step.readings and given[x] in self._stages]
        summed = [x for x in wanted if x not in followed]
        for x in summed:
            declared = t.TensorType(given[x].domains, x.is_complex)
            states.append(self._fresh(f"{getattr(given[x], 'name', 'c')}_bar", declared))
            new.append(
                _total(states[-1], _in_its_place(parts[x], counter) if x in step.readings else parts[x])
            )
        yield from ((given[x], finals[x]) for x in steady if given[x] in active)
        if states:
            starts = [finals.get(x) or _zero(state) for x, state in zip((*moving, *summed), states)]
            adjoint = loop(counter, states, new, starts, not step.is_backward, self._outside.__contains__)
            results = enumerate((*moving, *summed))
            yield from ((given[x], adjoint.sibling(n)) for n, x in results if given[x] in active)
            own = {bars[x]: adjoint.sibling(n, True) for n, x in enumerate(moving)}
            self._outside.update(own.values())
            values = {bar: at_step(history, counter) for bar, history in own.items()}
        for x in followed:
            self._sources[given[x]] += substituted([parts[x]], values if states else {})

    def _counter(self, step: t.Recurrence) -> Variable:
        if step.steps not in self._counters:
            self._counters[step.steps] = self._fresh(step.counter.name, step.counter.type)
        return self._counters[step.steps]


def _live_states(step: t.Recurrence, varying: set[Variable], needed: set[Variable]) -> list[Variable]:
    """The states that depend on what varies, and on which something that is needed depends."""
    reads = {x: update.free_variables for x, update in zip(step.states, step.updates)}
    for _ in step.states:
        varying |= {x for x in reads if not varying.isdisjoint(reads[x])}
        needed |= {x for x in reads if any(x in reads[other] for other in needed)}
    return [x for x in step.states if x in varying and x in needed]


def _total(*terms: Tensor) -> Tensor:
    return tabulate(terms[0].domains, lambda *axes: add(term[axes] for term in terms))


def _zero(like: Tensor) -> Tensor:
    return tabulate(like.domains, lambda *_: t.ZERO)


def _in_its_place(part: Tensor, counter: Variable) -> Tensor:
    """The history that holds this at the current step, and zero at the others."""
    now = lookup(counter, ())
    return tabulate(
        (now.domain, *part.domains), lambda when, *axes: guard([equal_in(now.domain, when, now)], part[axes])
    )
