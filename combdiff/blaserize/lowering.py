"""Plans every tensor of a definition in normal form, each after those that it reads."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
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
from combdiff.blaserize.steps import (
    Allocate,
    Argument,
    Arithmetic,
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
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter
from combdiff.ir.indices import Condition, Index, condition
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    is_inverse,
    monomials,
    polynomials_in,
    unnamed,
)

# Looking ahead for shared pairs is quadratic, and matters most in small programs.
_MOST_FORESEEN = 400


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
        self.factoring = Factoring(Costs(target))
        self.literals: dict[Buffer, Any] = {}
        self.parameters = {parameter: self._parameter(parameter) for parameter in definition.parameters}
        self._parts: dict[tuple[t.Array, tuple[Condition, ...]], Value] = {}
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
        for tensor in node.postorder(roots, lambda term: term not in self.stored):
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
            if slicer is None:
                total.add(lower_monomial(self, monomial, axes))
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
        self.stored = self.stored.new_child(dict(given.items()))
        with self._scope(self.sharing.copy()), self.emitter.local_steps() as steps:
            self._lower_all(results, frozenset().union(*(result.free_variables for result in results)))
            returned = tuple(map(self.whole, results))
        self.stored = self.stored.parents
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
