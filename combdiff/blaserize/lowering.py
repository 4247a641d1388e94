"""Plans every tensor of a definition in normal form, each after those that it reads."""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from combdiff.blaserize import matrices
from combdiff.blaserize.emitter import Emitter, Target
from combdiff.blaserize.plan import Plan, Step, scheduled
from combdiff.blaserize.products import Term, lower_monomial
from combdiff.blaserize.regions import Region, bounds_of
from combdiff.blaserize.sharing import Sharing
from combdiff.blaserize.values import Axis, Value, shape_code, size_of, tuple_code
from combdiff.errors import CombdiffError
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, shaped_like
from combdiff.ir.indices import Condition, canonical_axes, wrap
from combdiff.ir.polynomial import Factor, Polynomial, monomials, polynomials_in, primitive_of
from combdiff.ir.symmetry import NO_SYMMETRY

# Looking ahead for shared pairs is quadratic, and matters most in small programs.
_MOST_FORESEEN = 400


class Lowering:
    def __init__(self, definition: Definition, target: Target) -> None:
        self.definition = definition
        self.emitter = emitter = Emitter(target)
        self.requirements = definition.requirements
        self.sharing = Sharing()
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
            if (
                isinstance(tensor, t.Tensor)
                and tensor.free_variables <= known
                and not isinstance(tensor, t.Inverse)
            ):
                self.value_of(tensor)

    def value_of(self, tensor: t.Tensor) -> Value:
        """Its axes are labelled by position, may be in any order, and may cover only part of their domains."""
        if tensor not in self.stored:
            start = len(self.emitter.steps)
            value = self._lower(tensor)
            if value.is_complex and not tensor.is_complex:
                real = self.emitter.mapped(
                    "np.real({0})",
                    [value],
                    False,
                    may_alias=True,
                    nbytes=value.size * self.emitter.itemsize(True),
                )
                value = replace(real, scale=value.scale, is_strided=True)
            if tensor.symmetry and value.axes == self._full_axes(tensor):
                value = replace(
                    value,
                    symmetry=tensor.symmetry if value.is_complex else tensor.symmetry.without_conjugation,
                )
            elif value.symmetry:
                value = replace(value, symmetry=NO_SYMMETRY)
            if tensor in self.titles and len(self.emitter.steps) > start:
                self.emitter.steps[-1].comment = self.titles[tensor]
            self.stored[tensor] = value
        return self.stored[tensor]

    def _full_axes(self, tensor: t.Tensor) -> tuple[Axis, ...]:
        return tuple(self.emitter.axis(index) for index in canonical_axes(tensor.domains))

    def whole(self, tensor: t.Tensor) -> Value:
        """The tensor itself: every element, with the axes in order."""
        axes, value = self._full_axes(tensor), self.value_of(tensor)
        if set(value.axes) != set(axes):
            labels = tuple(axis.label for axis in axes)
            region = Region(self.emitter, self.stored, value.axes, (), self.requirements)
            value = self._accumulated([Term(value, labels, region)], axes)
        value = self.emitter.settled(value)
        return replace(value, code=self.emitter.transposed(value, axes), axes=axes)

    def conditions_for(self, factor: Factor) -> list[Condition]:
        """What keeps a reading inside the part of the tensor that is stored."""
        axes = (
            self._full_axes(factor.tensor)
            if isinstance(factor.tensor, t.Inverse)
            else self.value_of(factor.tensor).axes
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
        is_new = any(s.target == base and not s.is_setup and not s.may_alias for s in reversed(emitter.steps))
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
            case t.Constant() if tensor is t.IMAGINARY and self.emitter.target.library == "torch":
                return Value("cast(1j, complex_)", (), True)
            case t.Constant():
                return Value("1j", (), True) if tensor is t.IMAGINARY else Value(repr(np.pi))
            case t.Data():
                return self._data(tensor)
            case t.Named():
                return self.value_of(tensor.value)
            case t.Array():
                return self._array(tensor)
            case t.Inverse():
                return matrices.inverse(self, tensor)
            case t.Determinant():
                return matrices.determinant(self, tensor)
            case t.Root():
                return self._root(tensor)
        assert isinstance(tensor, t.Call)
        return self._call(tensor)

    def _parameter(self, variable: t.Variable) -> Value:
        target, name, axes = self.emitter.target, self.parameter_names[variable], self._full_axes(variable)
        is_complex = variable.is_complex and variable.name not in target.given_real
        if variable.name in target.column_major:
            return Value(f"{name}.T", axes[::-1], is_complex)
        return Value(name, axes, is_complex)

    def _data(self, data: t.Data) -> Value:
        name = self.emitter.name(data.name)
        self.constants[name] = np.frombuffer(data.buffer, data.dtype).reshape(data.shape)
        code = (
            f"np.asarray({name})"
            if data.type.values
            else f"cast({name}, {self.emitter.dtype(data.is_complex)})"
        )
        return self.emitter.emit(code, "constant", self._full_axes(data), data.is_complex, may_alias=True)

    def _array(self, array: t.Array) -> Value:
        emitter = self.emitter
        selectors = [s for s in facts.support(array) if isinstance(s, Condition)]
        window = Region(
            emitter,
            self.stored,
            self._full_axes(array),
            [*facts.defined_where(array), *selectors],
            self.requirements,
        )
        axes = tuple(window.axes.values())
        if isinstance(array.body, t.Position):
            return emitter.emit(f"cast({window.integers(array.body.value, axes)}, real)", "index", axes)
        primitive = primitive_of(array)
        if primitive is None:
            return emitter.broadcast(self._polynomial(monomials(array.body), axes), axes)
        args = [emitter.settled(self._polynomial(polynomial, axes)) for polynomial in polynomials_in(array)]
        if array.is_complex and primitive.branch_cut and not args[0].is_complex:
            args[0] = emitter.mapped("cast({0}, complex_)", [args[0]], True)
        if primitive.name in ("re", "im") and not args[0].is_complex:
            return args[0] if primitive.name == "re" else emitter.broadcast(Value("0"), axes)
        is_view = primitive.name in ("re", "im")
        kernel = primitive.torch_kernel if emitter.target.library == "torch" else None
        is_complex = not primitive.real_valued and any(arg.is_complex for arg in args)
        value = emitter.mapped(
            kernel or primitive.kernel, args, is_complex, is_mask=primitive.indicator, may_alias=is_view
        )
        return emitter.broadcast(replace(value, is_strided=is_view), axes)

    def _polynomial(self, polynomial: Polynomial, axes: tuple[Axis, ...]) -> Value:
        """Terms are added as they come, so that few are alive at once."""
        emitter, labels = self.emitter, tuple(axis.label for axis in axes)
        sums: dict[tuple[Any, ...], Value] = {}
        partial: list[Term] = []
        for monomial in polynomial:
            term = lower_monomial(self, monomial, axes)
            if term.places == labels and all(term.region.axes[axis.label] == axis for axis in axes):
                key = (abs(term.value.scale), term.value.conj, emitter.is_fixed(term.value))
                if len(sums) > 2 and key not in sums:
                    sums = {(): emitter.total(list(sums.values()))}
                sums[key] = emitter.total([sums[key], term.value]) if key in sums else term.value
            else:
                partial.append(term)
        dense = emitter.total(list(sums.values())) if sums else None
        return self._accumulated(partial, axes, dense) if partial else dense or Value("0")

    def _accumulated(
        self, terms: Iterable[Term], axes: tuple[Axis, ...], start: Value | None = None
    ) -> Value:
        """A new array that terms are added into, each over its own part."""
        emitter, terms = self.emitter, list(terms)
        is_complex = any(value.is_complex for value in [*(term.value for term in terms), start or Value("0")])
        total, dtype = Value(emitter.name(), axes, is_complex), emitter.dtype(is_complex)
        updates = []
        for value, places, region in terms:
            sign = -1 if value.scale < 0 else 1
            updates.append(
                (region.add_into(total, places, emitter.settled(value.scaled(sign)).scaled(sign)), value.size)
            )
        code, reusable = f"np.zeros({shape_code(axes)}, dtype={dtype})", {}
        if start is not None:
            start = emitter.settled(emitter.broadcast(start, axes))
            code = f"owned({emitter.transposed(start, axes)}, {dtype})"
            reusable = (
                {start.code: start.code} if start.axes == axes and start.is_complex == is_complex else {}
            )
        nbytes = size_of(axes) * emitter.itemsize(is_complex)
        steps = [
            Step(total.code, code, "allocate", nbytes=nbytes, in_place=reusable if emitter.is_numpy else {})
        ]
        steps += [Step(total.code, update, "scatter", flops=size, updates=True) for update, size in updates]
        emitter.append(*steps)
        return total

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
        self.sharing = sharing.copy()
        with emitter.local_steps() as body:
            self._lower_all([result], result.free_variables)
            code = self.whole(result).code
        self.stored, self.sharing = self.stored.parents, sharing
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
