"""Plans every tensor of a definition in normal form, each after those that it reads."""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from combdiff.blaserize import matrices
from combdiff.blaserize.costs import Costs
from combdiff.blaserize.emitter import Emitter, Target
from combdiff.blaserize.factoring import Factoring
from combdiff.blaserize.fusion import fused
from combdiff.blaserize.plan import Plan, Step, names_in, scheduled
from combdiff.blaserize.products import lower_monomial
from combdiff.blaserize.regions import Region, bounds_of
from combdiff.blaserize.sharing import Sharing
from combdiff.blaserize.slicing import sliced_terms
from combdiff.blaserize.sums import Term, Total
from combdiff.blaserize.values import Axis, Value, shape_code, size_of, tuple_code
from combdiff.errors import CombdiffError
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, shaped_like
from combdiff.ir.indices import Condition, Index, canonical_axes, condition, wrap
from combdiff.ir.polynomial import (
    Factor,
    Polynomial,
    function_of,
    is_inverse,
    monomials,
    polynomials_in,
    unnamed,
)

# Looking ahead for shared pairs is quadratic, and matters most in small programs.
_MOST_FORESEEN = 400
_MOST_SLICES = 1024


class Lowering:
    def __init__(self, definition: Definition, target: Target, budget: int = 0) -> None:
        """With a `budget`, contractions are sliced until each array that they make has at most so many bytes."""
        self.definition = definition
        self.emitter = emitter = Emitter(target)
        self.requirements = definition.requirements
        self.budget = budget
        self.attempts_left = 10 * _MOST_SLICES
        self.kept_whole: set[str] = set()
        self.parts: dict[tuple[t.Array, tuple[Condition, ...]], Value] = {}
        self.is_result = False
        if budget:
            extents = [domain.extent for domain in target.sizes]
            self.requirements += tuple(condition(x - emitter.number(x), "==") for x in extents if x.terms)
        self.sharing = Sharing()
        self.factoring = Factoring(Costs(target))
        self.stored: ChainMap[t.Tensor, Value] = ChainMap()
        self.constants: dict[str, object] = {}
        self.function_name = emitter.name(definition.name)
        self.parameter_names = {p: emitter.name(p.name) for p in definition.parameters}
        emitter.varying.update(name for p, name in self.parameter_names.items() if p.name not in target.bound)
        for domain in target.sizes:
            emitter.size_names[domain] = emitter.name(domain.name if domain.name.isidentifier() else "size")
        self.titles = {named.value: named.name for named in node.find(definition.outputs, t.Named)}
        for label in definition.labels:
            self.titles[label.value if label.weak else facts.operands(label.value)[0]] = label.name

    def plan(self) -> Plan:
        emitter, outputs = self.emitter, self.definition.outputs
        # The largest result goes first, so that a value can be had from its gradient's intermediates.
        by_size = sorted(outputs, key=lambda output: -output.rank)
        products = [m for tensor in facts.tensors_in(outputs) for m in facts.monomials_in(tensor)]
        self.attempts_left += 2 * len(products)
        for monomial in products if len(products) <= _MOST_FORESEEN else ():
            self.sharing.foresee(monomial)
        self._lower_all(by_size, frozenset(self.definition.parameters))
        returned: set[str] = set()
        codes = [self._returned(output, returned) for output in outputs]
        result = _nested_code(shaped_like(self.definition.result, iter(codes)))
        sizes = {domain.name: size for domain, size in emitter.target.sizes.items() if domain.length is None}
        steps = scheduled(emitter.steps, result)
        return Plan(self.definition.name, sizes, steps, result, emitter.is_quiet, self.constants)

    def _lower_all(self, roots: Sequence[t.Tensor], known: frozenset[Any]) -> None:
        """Leaves out what needs the unknown of a root that has not been entered."""
        for tensor in node.postorder(roots, lambda term: term not in self.stored):
            if isinstance(tensor, t.Tensor) and tensor.free_variables <= known and not is_inverse(tensor):
                self.value_of(tensor)

    def value_of(self, tensor: t.Tensor) -> Value:
        """Its axes are labelled by position, may be in any order, and may cover only part of their domains."""
        if tensor not in self.stored:
            start = len(self.emitter.steps)
            outer, self.is_result = self.is_result, tensor in self.definition.outputs
            value = self._typed(self._lower(tensor), tensor)
            self.is_result = outer
            if self.budget and self._fits(value.axes):
                self.kept_whole.update(names_in(value.code))
            if tensor in self.titles and len(self.emitter.steps) > start:
                for step in self.emitter.steps_of(value.code)[:1]:
                    step.comment = self.titles[tensor]
            self.stored[tensor] = value
        return self.stored[tensor]

    def _typed(self, value: Value, tensor: t.Tensor) -> Value:
        """With what the simplifier proved of the tensor: that it is real, and its symmetry."""
        if value.is_complex and not tensor.is_complex:
            real = self.emitter.mapped("np.real({0})", [value], False, may_alias=True, nbytes=0, flops=0)
            value = replace(real, scale=value.scale, is_strided=True)
        if not tensor.symmetry or set(value.axes) != set(self._full_axes(tensor)):
            return value
        symmetry = tensor.symmetry if value.is_complex else tensor.symmetry.without_conjugation
        return replace(value, symmetry=symmetry.transposed([axis.label.serial for axis in value.axes]))

    def _full_axes(self, tensor: t.Tensor) -> tuple[Axis, ...]:
        return tuple(self.emitter.axis(index) for index in canonical_axes(tensor.domains))

    def whole(self, tensor: t.Tensor) -> Value:
        """The tensor itself: every element, with the axes in order."""
        axes, value = self._full_axes(tensor), self.value_of(tensor)
        if set(value.axes) != set(axes):
            labels = tuple(axis.label for axis in axes)
            region = Region(self.emitter, self.stored, value.axes, (), self.requirements)
            total = Total(self.emitter, axes)
            total.add(Term(value, labels, region))
            value = total.value()
        value = self.emitter.settled(value)
        return replace(value, code=self.emitter.transposed(value, axes), axes=axes)

    def conditions_for(self, factor: Factor) -> list[Condition]:
        """What keeps a reading inside the part of the tensor that is stored."""
        axes = (
            self._full_axes(factor.tensor) if is_inverse(factor.tensor) else self.value_of(factor.tensor).axes
        )
        needed = [c for arg in factor.args for c in facts.table_conditions(arg)]
        for axis in axes:
            arg, domain = factor.args[axis.label.serial], axis.label.domain
            always_fits = arg is axis.label or domain.kind == "periodic"
            if not always_fits or axis != self.emitter.axis(axis.label):
                needed += bounds_of(axis, wrap(arg, domain) if domain.kind == "periodic" else arg)
        return needed

    def _returned(self, output: t.Tensor, returned: set[str]) -> str:
        value, emitter = self.whole(output), self.emitter
        dtype, base = emitter.dtype(output.is_complex), value.code.partition(".")[0]
        is_new = any(not s.is_setup and not s.may_alias for s in emitter.steps_of(base))
        is_plain = value.code == base or value.code.startswith((f"{base}.T", f"{base}.transpose("))
        if not value.axes:
            return f"cast({value.code}, {dtype})"
        if is_new and is_plain and base not in returned and value.is_complex == output.is_complex:
            returned.add(base)
            return value.code
        name = emitter.name()
        nbytes = value.size * emitter.itemsize(output.is_complex)
        emitter.steps.append(Step(name, f"owned({value.code}, {dtype})", "copy", nbytes=nbytes))
        return name

    def _lower(self, tensor: t.Tensor) -> Value:
        match tensor:
            case t.Variable():
                return self._parameter(tensor)
            case t.Constant() if tensor is t.PI:
                return Value(repr(np.pi))
            case t.Constant() if not tensor.is_complex:
                return Value(f"cast(np.{tensor.name}, real)")
            case t.Constant():
                is_torch = self.emitter.target.library == "torch"
                return Value(f"cast({tensor.name}, complex_)" if is_torch else tensor.name, (), True)
            case t.Data():
                return self._data(tensor)
            case t.Named():
                return self.value_of(tensor.value)
            case t.Array():
                return self._array(tensor)
            case t.Application():
                return matrices.applied(self, tensor, self._full_axes(tensor))
            case t.Root():
                return self._root(tensor)
        assert isinstance(tensor, t.Call)
        return self._call(tensor)

    def _parameter(self, variable: t.Variable) -> Value:
        target, name, axes = self.emitter.target, self.parameter_names[variable], self._full_axes(variable)
        is_complex = variable.is_complex and variable.name not in target.given_real
        stored = tuple(axes[n] for n in target.storage.get(variable.name, range(len(axes))))
        return Value(self.emitter.transposed(Value(name, axes), stored), stored, is_complex)

    def _data(self, data: t.Data) -> Value:
        name = self.emitter.name(data.name)
        self.constants[name] = np.frombuffer(data.buffer, data.dtype).reshape(data.shape)
        code = (
            f"np.asarray({name})"
            if data.type.values
            else f"cast({name}, {self.emitter.dtype(data.is_complex)})"
        )
        return self.emitter.emit(code, "constant", self._full_axes(data), data.is_complex, may_alias=True)

    def _array(self, array: t.Array, bounds: Sequence[Condition] = ()) -> Value:
        emitter = self.emitter
        selectors = [s for s in facts.support(array) if isinstance(s, Condition)]
        window = Region(
            emitter,
            self.stored,
            self._full_axes(array),
            [*facts.defined_where(array), *selectors, *bounds],
            self.requirements,
        )
        axes = tuple(window.axes.values())
        if isinstance(array.body, t.Position):
            return emitter.emit(f"cast({window.integers(array.body.value, axes)}, real)", "index", axes)
        primitive = function_of(array)
        if primitive is None:
            if (loop := fused(self, array, axes)) is not None:
                return loop
            polynomial = monomials(array.body)
            if array not in self.factoring.made:
                polynomial = self.factoring.arranged(polynomial)
            return emitter.broadcast(self._polynomial(polynomial, axes), axes)
        args = [emitter.settled(self._polynomial(polynomial, axes)) for polynomial in polynomials_in(array)]
        if array.is_complex and primitive.branch_cut and not args[0].is_complex:
            args[0] = emitter.mapped("cast({0}, complex_)", [args[0]], True)
        if primitive.name in ("re", "im") and not args[0].is_complex:
            return emitter.broadcast(args[0] if primitive.name == "re" else Value("0"), axes)
        is_view = primitive.name in ("re", "im")
        assert primitive.kernels is not None
        kernel = primitive.kernels.template(emitter.target.library)
        is_complex = not primitive.real_valued and any(arg.is_complex for arg in args)
        value = emitter.mapped(kernel, args, is_complex, is_mask=primitive.indicator, may_alias=is_view)
        return emitter.broadcast(replace(value, is_strided=is_view), axes)

    def _polynomial(self, polynomial: Polynomial, axes: tuple[Axis, ...]) -> Value:
        total = Total(self.emitter, axes)
        # An array that is over budget itself gets sliced by its readers.
        may_slice = self.budget and (self._fits(axes) or self.is_result)
        for monomial in sorted(polynomial, key=lambda monomial: bool(monomial.conditions)):
            for term in (
                sliced_terms(self, monomial, axes, _MOST_SLICES)
                if may_slice
                else [lower_monomial(self, monomial, axes)]
            ):
                total.add(term)
        return total.value()

    def _fits(self, axes: Iterable[Axis]) -> bool:
        return size_of(axes) * self.emitter.target.real_bytes <= self.budget

    def value_for(self, factor: Factor, region: Region) -> Value:
        """What to read a factor from: its tensor, or under a memory limit just the part that a slice needs."""
        value, array = self.value_of(factor.tensor), unnamed(factor.tensor)
        if (
            not self.budget
            or not isinstance(array, t.Array)
            or self._fits(value.axes)
            or self.emitter.is_fixed(value)
        ):
            return value
        bounds = tuple(
            bound
            for axis, arg in zip(array.axes, factor.args)
            if isinstance(arg, Index) and arg.domain is axis.domain
            for bound in bounds_of(region.axes[arg], axis)
        )
        if (array, bounds) not in self.parts:
            self.parts[array, bounds] = self._typed(self._array(array, bounds), array)
        return self.parts[array, bounds]

    def _root(self, root: t.Root) -> Value:
        emitter, axes = self.emitter, self._full_axes(root)
        start = self.whole(root.start)
        functions = [
            self._local_function(root.unknown, part, name)
            for part, name in ((root.residual, "residual"), (root.step, "newton_step"))
        ]
        return emitter.emit(f"newton({', '.join(functions)}, owned({start.code}, real))", "newton", axes)

    def _local_function(self, unknown: t.Variable, result: t.Tensor, wanted: str) -> str:
        emitter = self.emitter
        name, parameter, sharing = emitter.name(wanted), emitter.name("y"), self.sharing
        emitter.varying.add(parameter)
        self.stored = self.stored.new_child({unknown: Value(parameter, self._full_axes(unknown))})
        self.sharing, parts, self.parts = sharing.copy(), self.parts, {}
        with emitter.local_steps() as body:
            self._lower_all([result], result.free_variables)
            code = self.whole(result).code
        self.stored, self.sharing, self.parts = self.stored.parents, sharing, parts
        emitter.append(Step(name, code, "function", parameter=parameter, body=body))
        return name

    def _call(self, call: t.Call) -> Value:
        function, axes = call.function, self._full_axes(call)
        if len(function.pulled) > 1:
            raise CombdiffError(
                f"this needs a higher derivative of `{function.name}` than its pullback; pass it as a combdiff Function"
            )
        pulled = (function.pulled[0], len(function.declared.parameters)) if function.pulled else None
        header = [
            self.parameter_names[function.parameter],
            ascii(function.name),
            pulled,
            call.batch,
            shape_code(axes),
        ]
        args = [*header, self.emitter.dtype(call.is_complex), *(self.whole(arg).code for arg in call.args)]
        return self.emitter.emit(f"call_given({', '.join(map(str, args))})", "call", axes, call.is_complex)


def _nested_code(tree: Any) -> str:
    return tuple_code(map(_nested_code, tree)) if isinstance(tree, tuple) else str(tree)
