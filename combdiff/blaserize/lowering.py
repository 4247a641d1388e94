"""Plans every tensor of a definition in normal form, each after those that it reads."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

from combdiff.blaserize.applications import lower_application, lower_elementwise
from combdiff.blaserize.arrays import Axis, Buffer, Dtype, Number, Value, numbers, value_of_buffer
from combdiff.blaserize.costs import Costs
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.factoring import Factoring
from combdiff.blaserize.products import lower_monomial
from combdiff.blaserize.regions import Region, bounds_of
from combdiff.blaserize.rounding_bounds import rounding_bound
from combdiff.blaserize.sharing import Sharing
from combdiff.blaserize.slicing import Slicer
from combdiff.blaserize.solves import with_plain_solve
from combdiff.blaserize.steps import (
    Allocate,
    Argument,
    Arithmetic,
    Count,
    Iteration,
    LibraryCall,
    LocalFunction,
    Map,
    Procedure,
    Setting,
    Shape,
)
from combdiff.blaserize.store import TensorStore
from combdiff.blaserize.sums import RunningTotal, Summand
from combdiff.blaserize.target import Target
from combdiff.errors import CombdiffError
from combdiff.ir import facts, loops, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter
from combdiff.ir.indices import Condition, Index, canonical_axes, condition
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    contracts,
    function_of,
    is_inverse,
    monomials,
    polynomials_in,
    unnamed,
)

# Looking ahead for shared pairs is quadratic, and matters most in small programs.
_MOST_FORESEEN = 400
# A loop whose states would take more bytes keeps checkpoints instead.
_MOST_KEPT_BYTES = 128 << 20


class Lowering(TensorStore):
    """Turns terms into steps. With a `budget`, contractions are sliced until no array has more bytes."""

    def __init__(self, definition: Definition, target: Target, budget: int = 0) -> None:
        # Slices hold for the planned sizes only.
        extents = [domain.extent for domain in target.sizes if budget and domain.extent.terms]
        known_sizes = tuple(condition(extent - target.number(extent), "==") for extent in extents)
        super().__init__(Emitter(target), definition.requirements + known_sizes)
        self.definition, self.target, self.outputs = definition, target, definition.outputs
        products = [m for tensor in facts.tensors_in(self.outputs) for m in facts.monomials_in(tensor)]
        for monomial in products if len(products) <= _MOST_FORESEEN else ():
            self.sharing.foresee(monomial)
        self.slicer = Slicer(self.emitter, budget, len(products)) if budget else None
        self.factoring = Factoring(Costs(target), definition.as_written)
        self.literals: dict[Buffer, Any] = {}
        self.parameters = {parameter: self._parameter(parameter) for parameter in definition.parameters}
        self._parts: dict[tuple[t.Array, tuple[Condition, ...]], Value] = {}
        self._runs: dict[t.Loop, list[Value]] = {}
        self._titles = {named.value: named.name for named in node.find(self.outputs, t.Named)}
        for label in definition.labels:
            self._titles[label.value if label.weak else facts.operands(label.value)[0]] = label.name

    def procedure(self) -> Procedure:
        """Plans the whole definition."""
        # The largest result goes first, so that a value can be had from its gradient's intermediates.
        self._lower_all(sorted(self.outputs, key=lambda output: -output.rank), frozenset(self.parameters))
        returned: list[Value] = []
        for output in self.outputs:
            returned.append(self._returned(output, returned))
        return Procedure(tuple(self.parameters.values()), self.emitter.steps, tuple(returned))

    def _lower_all(self, roots: Sequence[t.Tensor], known: frozenset[Any]) -> None:
        """Plans the tensors under `roots` that read only `known` variables, but for inverses, which may wait."""
        for tensor in node.postorder(
            roots, lambda x: x not in self.stored and not isinstance(x, t.Recurrence)
        ):
            if isinstance(tensor, t.Tensor) and tensor.free_variables <= known and not is_inverse(tensor):
                self.value_of(tensor)

    def value_of(self, tensor: t.Tensor) -> Value:
        if tensor not in self.stored:
            start = len(self.emitter.steps)
            outer, self.is_result = self.is_result, tensor in self.outputs
            value = self.stored[tensor] = self._typed(self._lower(tensor), tensor)
            self.is_result = outer
            if self.slicer and self.slicer.fits(value.axes):
                self.slicer.kept_whole.add(value.source)
            is_new = len(self.emitter.steps) > start and value.is_buffer
            if tensor in self._titles and is_new and (writers := self.emitter.writers(value.source)):
                writers[0].result.title = self._titles[tensor]
        return self.stored[tensor]

    def value_for(self, factor: Factor, region: Region) -> Value:
        value, array = self.value_of(factor.tensor), unnamed(factor.tensor)
        if (
            not self.slicer
            or not isinstance(array, t.Array)
            or self.slicer.fits(value.axes)
            or not value.varies
        ):
            return value
        bounds = tuple(
            bound
            for axis, arg in zip(array.axes, factor.args)
            if isinstance(arg, Index) and arg.domain is axis.domain
            for bound in bounds_of(region.axes[arg], axis)
        )
        if (array, bounds) not in self._parts:
            self._parts[array, bounds] = self._typed(self._array(array, bounds), array)
        return self._parts[array, bounds]

    def _typed(self, value: Value, tensor: t.Tensor) -> Value:
        """Adds what the simplifier proved of a tensor: that it is real, and its symmetry."""
        if value.is_complex and not tensor.is_complex:
            value = self.emitter.viewed(Arithmetic.REAL_PART, value).scaled(value.scale)
        if not tensor.symmetry or set(value.axes) != set(self.full_axes(tensor)):
            return value
        symmetry = tensor.symmetry if value.is_complex else tensor.symmetry.without_conjugation
        return replace(value, symmetry=symmetry.transposed([axis.label.serial for axis in value.axes]))

    def _returned(self, output: t.Tensor, others: Sequence[Value]) -> Value:
        """Returns an output as an array of its own type that shares memory with nothing."""
        value, writers = self.whole(output), self.emitter.writers
        is_new = value.varies and any(not step.may_alias for step in writers(value.source))
        is_own = is_new and value.is_transpose and all(other.source is not value.source for other in others)
        if not value.axes or (is_own and value.is_complex == output.is_complex):
            return value
        copy = self.target.buffer(value.axes, numbers(output.is_complex))
        copy.varies = True
        self.emitter.append(Allocate(value, results=(copy,), axes=value.axes))
        return value_of_buffer(copy, value.axes)

    def _lower(self, tensor: t.Tensor) -> Value:
        match tensor:
            case t.Variable():
                buffer, axes = self.parameters[tensor], self.full_axes(tensor)
                return value_of_buffer(buffer, axes).along([axes[n] for n in buffer.layout or ()] or axes)
            case t.Constant():
                number = np.pi if tensor is t.PI else (complex if tensor.is_complex else float)(tensor.name)
                return Value(Number(number, numbers(tensor.is_complex)))
            case t.Data():
                return self._data(tensor)
            case t.Named():
                return self.value_of(tensor.value)
            case t.Array():
                return self._array(tensor)
            case t.Application():
                return lower_application(self, tensor)
            case t.Root():
                return self._root(tensor)
            case t.Loop():
                return self._loop(tensor)
        assert isinstance(tensor, t.Call)
        return self._call(tensor)

    def _parameter(self, parameter: Parameter) -> Buffer:
        target = self.target
        if isinstance(parameter, t.Variable):
            is_complex = parameter.is_complex and parameter.name not in target.given_real
            dtype = Dtype.INTEGER if parameter.type.values else numbers(is_complex)
            buffer = target.buffer(self.full_axes(parameter), dtype)
        else:
            buffer = target.buffer((), Dtype.OPAQUE)
        buffer.layout, buffer.varies = (
            target.storage.get(parameter.name, ()),
            parameter.name not in target.bound,
        )
        return buffer

    def _data(self, data: t.Data) -> Value:
        axes, dtype = self.full_axes(data), Dtype.INTEGER if data.type.values else numbers(data.is_complex)
        buffer = replace(self.target.buffer(axes, dtype), title=data.name)
        self.literals[buffer] = np.frombuffer(data.buffer, data.dtype).reshape(data.shape)
        given = (value_of_buffer(buffer, axes),)
        step = (
            LibraryCall("np.asarray", given, "constant") if data.type.values else Map(Arithmetic.CAST, given)
        )
        step.may_alias = True
        return self.emitter.emit(step, axes, dtype)

    def _array(self, array: t.Array, bounds: Sequence[Condition] = ()) -> Value:
        emitter = self.emitter
        selectors = [s for s in facts.support(array) if isinstance(s, Condition)]
        conditions = [*facts.defined_where(array), *selectors, *bounds]
        window = Region(emitter, self.stored, self.full_axes(array), conditions, self.requirements)
        axes = tuple(window.axes.values())
        if isinstance(array.body, t.Position):
            value = emitter.cast(window.integers(array.body.value, axes), Dtype.REAL)
        elif (row := function_of(array)) is not None:
            args = [
                emitter.settled(self._polynomial(polynomial, axes)) for polynomial in polynomials_in(array)
            ]
            value = lower_elementwise(emitter, row, args, array.is_complex)
        else:
            polynomial = monomials(array.body)
            if array not in self.factoring.made:
                polynomial = self.factoring.arranged(polynomial)
            value = self._polynomial(polynomial, axes)
        return emitter.broadcast(value, axes)

    def _polynomial(self, polynomial: Polynomial, axes: tuple[Axis, ...]) -> Value:
        total = RunningTotal(self.emitter, axes)
        # An array that is over budget itself gets sliced by its readers.
        slicer = self.slicer if self.slicer and (self.slicer.fits(axes) or self.is_result) else None
        for monomial in sorted(polynomial, key=lambda monomial: bool(monomial.conditions)):
            monomial = with_plain_solve(monomial, self.target.sizes)
            if slicer is None:
                term = lower_monomial(self, monomial, axes)
                is_written = self.definition.as_written and _keeps_its_scale(monomial, polynomial)
                total.add(
                    term._replace(value=self.emitter.with_magnitude(term.value)) if is_written else term
                )
                continue
            for term in slicer.summands(monomial, partial(self._by_itself, axes=axes)):
                total.add(term)
        return total.value()

    def _by_itself(self, monomial: Monomial, axes: Sequence[Axis]) -> Summand:
        """Plans a slice that shares nothing with later terms, which would keep every slice alive."""
        with self._scope(Sharing()), self.emitter.unshared():
            return lower_monomial(self, monomial, axes)

    @contextmanager
    def _scope(self, sharing: Sharing) -> Iterator[None]:
        """Forgets afterwards the products and the parts of arrays that are planned inside."""
        outer, self._parts, self.sharing = (self._parts, self.sharing), {}, sharing
        try:
            yield
        finally:
            self._parts, self.sharing = outer

    def local_function(
        self, name: str, variables: Sequence[t.Variable], results: Sequence[t.Tensor]
    ) -> Value:
        """Plans a function from some variables to tensors that read them, for a library call that iterates."""
        buffers = [replace(self._parameter(x), layout=(), varies=True, title=x.name) for x in variables]
        given = {x: value_of_buffer(buffer, self.full_axes(x)) for x, buffer in zip(variables, buffers)}
        self.stored, runs = self.stored.new_child(dict(given.items())), dict(self._runs)
        with self._scope(self.sharing.copy()), self.emitter.local_steps() as steps:
            self._lower_all(results, frozenset().union(*(result.free_variables for result in results)))
            returned = tuple(map(self.whole, results))
        self.stored, self._runs = self.stored.parents, runs
        function = replace(self.target.buffer((), Dtype.OPAQUE), varies=False, title=name)
        self.emitter.append(LocalFunction(Procedure(tuple(buffers), steps, returned), results=(function,)))
        return Value(function)

    def _root(self, root: t.Root) -> Value:
        start, (bound, is_complete) = self.whole(root.start), rounding_bound(root.residual, root.unknown)
        parts = {"residual": root.residual, "newton_step": root.step, "rounding": bound}
        functions = [self.local_function(name, [root.unknown], [part]) for name, part in parts.items()]
        is_separable = not any(map(is_inverse, facts.tensors_in([root.step])))
        step = LibraryCall("newton", (*functions, Setting((is_complete, is_separable)), start), "newton")
        return self.emitter.emit(step, self.full_axes(root))

    def _loop(self, loop: t.Loop) -> Value:
        if loop.sibling(0) not in self._runs:
            self._runs[loop.sibling(0)] = self._run(loop)
        results = self._runs[loop.sibling(0)]
        if not loop.is_history:
            return results[loop.output]
        axes, dtype = self.full_axes(loop), numbers(loop.is_complex)
        step = LibraryCall("stacked_history", (results[-1], Setting(loop.output), Shape(axes), dtype))
        return self.emitter.emit(step, axes, dtype)

    def _run(self, loop: t.Loop) -> list[Value]:
        """Plans the final states of a loop, and its trajectory."""
        step, emitter, target = loop.recurrence, self.emitter, self.target
        histories = (x for x in node.find(self.outputs, t.Loop) if x.is_history and x.recurrence is step)
        kept = tuple(sorted({history.output for history in histories}))
        totals = [n for n in loops.accumulators(step) if n not in kept and step.states[n].rank]
        owned = tuple(totals if target.is_numpy else ())
        starts = tuple(map(self._as_state, loop.starts, step.states))
        for history in loop.histories:
            self.value_of(history)
        followed = tuple(self._runs[history.sibling(0)][-1] for history in loop.histories)
        body, axis = self._step(loop, owned), target.axis(*canonical_axes([step.steps]))
        function = replace(target.buffer((), Dtype.OPAQUE), title="step")
        emitter.append(LocalFunction(body, results=(function,)))
        most = min(_MOST_KEPT_BYTES, (target.memory_limit or 8 * _MOST_KEPT_BYTES) // 8)
        counters, places = (
            emitter.emit(Count(), [axis], Dtype.INTEGER),
            tuple(x.output for x in loop.histories),
        )
        call = Iteration(
            Value(function), counters, starts, followed, places, step.is_backward, kept, owned, most
        )
        call.flops = axis.size * sum(inner.flops for inner in body.steps)
        results = emitter.emit_several(call, [*((x.axes, x.dtype) for x in starts), ((), Dtype.OPAQUE)])
        whole = axis.size * sum(call.results[n].nbytes for n in kept)
        checkpoints = (isqrt(axis.size) + 1) * 2 * sum(result.nbytes for result in call.results)
        call.results[-1].nbytes = whole if whole <= most else checkpoints
        return results

    def _step(self, loop: t.Loop, owned: Sequence[int]) -> Procedure:
        """Plans a step, from its number, the states and the readings to the new states."""
        step, variables = (
            loop.recurrence,
            [x for x in loop.recurrence.variables if x not in loop.recurrence.constants],
        )
        given = {x: self._typed(self.filled(value), x) for x, value in zip(step.constants, loop.constants)}
        buffers = []
        for x in variables:
            buffer = self.target.buffer(
                self.full_axes(x), Dtype.INTEGER if x.type.values else numbers(x.is_complex)
            )
            buffers.append(replace(buffer, varies=True, title=x.name))
            given[x] = value_of_buffer(buffers[-1], self.full_axes(x))
        outer, self.stored, self._runs = (self.stored, self._runs), ChainMap(dict(given.items())), {}
        with self._scope(Sharing()), self.emitter.local_steps() as steps:
            self._lower_all(step.updates, frozenset([*given, *step.free_variables]))
            returned = tuple(map(self._as_state, step.updates, step.states))
        self.stored, self._runs = outer
        return Procedure(tuple(buffers), steps, returned, tuple(buffers[n + 1] for n in owned))

    def _as_state(self, tensor: t.Tensor, state: t.Variable) -> Value:
        value = self.emitter.cast(self._typed(self.filled(tensor), state), numbers(state.is_complex))
        return value.along(self.full_axes(state))

    def _call(self, call: t.Call) -> Value:
        function, axes, dtype = call.function, self.full_axes(call), numbers(call.is_complex)
        if len(function.pulled) > 1:
            raise CombdiffError(
                f"this needs a higher derivative of `{function.name}` than its pullback; pass it as a combdiff Function"
            )
        pulled = (function.pulled[0], len(function.declared.parameters)) if function.pulled else None
        given, settings = (
            Value(self.parameters[function.parameter]),
            map(Setting, (function.name, pulled, call.batch)),
        )
        arguments: tuple[Argument, ...] = (given, *settings, Shape(axes), dtype, *map(self.whole, call.args))
        return self.emitter.emit(LibraryCall("call_given", arguments), axes, dtype)


def _keeps_its_scale(term: Monomial, polynomial: Polynomial) -> bool:
    """Tells whether a term is scaled before it is added. A written sum has two terms, and an average has transposes."""
    if len(polynomial) != 2 or contracts(term):
        return False
    first, second = ([(f.tensor, {*f.args}) for f in m.factors] for m in polynomial)
    return first != second or not first
