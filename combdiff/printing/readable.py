"""Arranges a definition in normal form as a person would write it.

Arrays that are small or read once go back into their readers, the user's names return, and what is
still shared gets a name. The result is made of ordinary terms, for the text and LaTeX printers alike.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from math import inf
from typing import Any, TypeGuard

from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, guard, multiply
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Index, IndexExpr, fresh, fresh_axes, index_values, substitute
from combdiff.ir.loops import with_open_loops
from combdiff.ir.polynomial import Factor, Monomial, Polynomial, exact, function_of, polynomials_in
from combdiff.ir.ranges import implies
from combdiff.ir.symmetry import NO_SYMMETRY, Symmetry
from combdiff.operations import apply
from combdiff.printing.lengths import spelling
from combdiff.printing.signs import Signs
from combdiff.printing.term_layout import paired
from combdiff.printing.vector_notation import VectorOperation, in_vector_notation

_LONGEST_REPEATED = 24  # tokens of a part of a let that is written again, so that the let stays as it was
_DEEPEST = 8  # levels of brackets


def printed_parts(term: node.Node) -> Sequence[node.Node]:
    """Returns a node's children in the order of printing, without a root's Newton step, which is derived."""
    if isinstance(term, t.Loop):
        return (*term.args, term.recurrence)
    return (term.residual, term.start) if isinstance(term, t.Root) else term.children


def printed_nodes(roots: Sequence[node.Node]) -> list[node.Node]:
    """Returns every node that is printed, children first."""
    order: dict[node.Node, None] = {}
    seen: set[node.Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        term, ready = stack.pop()
        if ready:
            order[term] = None
        elif term not in seen:
            seen.add(term)
            stack += [(term, True), *((part, False) for part in reversed(printed_parts(term)))]
    return list(order)


def readable(definition: Definition) -> Definition:
    """Returns a definition arranged for the printers. What needs a name is a Named, with "" if it has none yet."""
    definition = with_open_loops(definition)
    arranger = _Arranger(definition)
    assumptions = tuple(
        (arranger.whole(left), arranger.whole(right)) for left, right in definition.assumptions
    )
    return replace(
        definition.with_outputs(map(arranger.whole, definition.outputs)), labels=(), assumptions=assumptions
    )


class _Arranger:
    """Decides for each tensor between a name and writing it out, and builds the terms to print."""

    def __init__(self, definition: Definition) -> None:
        roots = [*definition.outputs, *(side for pair in definition.assumptions for side in pair)]
        tensors = [term for term in printed_nodes(roots) if isinstance(term, t.Tensor)]
        self.hints = {label.value: label.name for label in definition.labels if label.weak}
        self.aliases: dict[t.Tensor, tuple[t.Named, Factor]] = {}
        for label in definition.labels:
            if not label.weak:
                (factor,) = facts.monomials_in(label.value)[0].factors
                self.aliases.setdefault(factor.tensor, (label, factor))
        self.labels = {tensor: factor for tensor, (_, factor) in self.aliases.items()}
        self.signs = Signs(definition.written)
        # The form that runs is stored as text, in which every sum must keep its brackets and its order.
        self.is_literal = definition.as_written
        self.arranged = (lambda term: term) if self.is_literal else self.signs.arranged
        self.varied: tuple[str, ...] = ()
        results = [*definition.outputs, *(x for step in node.find(roots, t.Recurrence) for x in step.updates)]
        self.readers = Counter([*results, *(x for tensor in tensors for x in _readings(tensor))])
        outside = node.postorder(
            roots, lambda term: not isinstance(term, t.Named) and term not in self.aliases
        )
        own = [
            x
            for x in outside
            if isinstance(x, t.Tensor) and not isinstance(x, t.Named) and x not in self.aliases
        ]
        self.readers_outside_lets = Counter([*results, *(x for tensor in own for x in _readings(tensor))])
        self.named: dict[t.Tensor, t.Tensor] = {}
        self.written: dict[t.Tensor, t.Tensor] = {}
        self.steps: dict[t.Recurrence, t.Recurrence] = {}
        self.alias_names: dict[t.Tensor, t.Named] = {}
        self.extent: dict[t.Tensor, tuple[float, int]] = {}
        # The names of index tables that are computed, which subscripts read them by.
        self.tables: dict[t.Tensor, t.Tensor] = {}
        depths: dict[t.Tensor, int] = {}
        for tensor in (x for x in tensors if not isinstance(x, t.Named) and x not in self.aliases):
            depths[tensor] = 1 + max((depths.get(part, 0) for part in facts.operands(tensor)), default=0)
        # A long chain rule reads as backpropagation, with a line for each cotangent.
        self.is_deep = max(depths.values(), default=0) > _DEEPEST // 2
        for tensor in tensors:
            self._place(tensor)
        # The lets are written by now, and so read the same in a function and in its derivatives.
        self.varied = definition.origin.variables if definition.origin else ()

    def _place(self, tensor: t.Tensor) -> None:
        """Decides between a name and writing the tensor out where it is read."""
        self.extent[tensor] = (1, 0)
        if isinstance(tensor, t.Variable | t.Constant | t.Data):
            return
        if isinstance(tensor, t.Named):
            self.named[tensor] = t.Named(tensor.name, self._written_out(tensor.value))
            return
        if isinstance(tensor, t.Loop):
            self.named[tensor] = t.Named(self.hints.get(tensor, ""), self._written_out(tensor))
            return
        if isinstance(tensor, t.Application) and (
            tensor.operation.indexes or len(tensor.operation.outputs) > 1
        ):
            name = self.named[tensor] = t.Named(self.hints.get(tensor, ""), self._written_out(tensor))
            self.tables |= {tensor: name, name: name} if tensor.operation.indexes else {}
            return
        inside = [self.extent.get(operand, (1, 0)) for operand in facts.operands(tensor)]
        spelled = spelling(tensor, self.labels)
        size = min(spelled[:2]) + sum(self.extent.get(x, (1, 0))[0] for x in spelled.inline + spelled.whole)
        depth = 1 + max((depth for _, depth in inside), default=0)
        if tensor in self.aliases:
            label, factor = self.aliases[tensor]
            assert isinstance(label.value, t.Array)
            axes = fresh_axes(label.domains)
            own = factor.substitute(index_values(label.value.axes, axes))
            known = tuple(facts.at_subscripts(facts.defined_where(tensor), own))
            body = _raised(self._element(tensor, own.args, known), own.power)
            is_same = own.power == 1 and own.args in (axes, axes[::-1])
            value = t.Array(
                axes,
                guard(known, self.arranged(body)),
                _matrix_symmetry(tensor) if is_same else NO_SYMMETRY,
            )
            self.alias_names[tensor] = t.Named(label.name, self._with_table_names(_eta_reduced(value)))
            if factor.power == 1:
                return
        readers = (self.readers if size > _LONGEST_REPEATED else self.readers_outside_lets)[tensor]
        # `let name = ...;` is four tokens and each use is one more, besides subscripts.
        is_shared = (readers - 1) * size > 4 + readers + 2 * tensor.rank
        is_far_down = depth > _DEEPEST or (self.is_deep and tensor in self.hints)
        if is_shared or is_far_down or isinstance(tensor, t.Root):
            self.named[tensor] = t.Named(self.hints.get(tensor, ""), self._written_out(tensor), True)
        else:
            self.extent[tensor] = (size, depth)

    def whole(self, tensor: t.Tensor) -> t.Tensor:
        if tensor in self.alias_names and self.aliases[tensor][1].power == 1:
            axes = fresh_axes(tensor.domains)
            return _eta_reduced(t.Array(axes, self._factor(Factor(tensor, axes), ())))
        return self.named.get(tensor) or self._written_out(tensor)

    def _written_out(self, tensor: t.Tensor) -> t.Tensor:
        if tensor not in self.written:
            self.written[tensor] = self._with_table_names(self._rewritten(tensor))
        return self.written[tensor]

    def _with_table_names(self, tensor: t.Tensor) -> t.Tensor:
        return node.replace([tensor], self.tables)[0] if self.tables else tensor

    def _rewritten(self, tensor: t.Tensor) -> t.Tensor:
        if isinstance(tensor, t.Root):
            residual = self.whole(tensor.residual)
            return t.Root(tensor.unknown, residual, residual, self.whole(tensor.start))
        if isinstance(tensor, t.Loop):
            step = tensor.recurrence
            if step not in self.steps:
                self.steps[step] = step.with_children(lambda x: self.whole(x) if x in step.updates else x)
            return t.Loop(
                self.steps[step],
                tuple(_as_number(self.whole(x)) for x in tensor.args),
                tensor.output,
                tensor.is_history,
            )
        if not isinstance(tensor, t.Array) and not _is_shown_by_item(tensor):
            shown: t.Tensor = tensor.with_children(lambda c: self.whole(c) if isinstance(c, t.Tensor) else c)
            return shown
        axes = fresh_axes(tensor.domains)
        known = tuple(facts.at_subscripts(facts.defined_where(tensor), Factor(tensor, axes)))
        body = guard(known, self.arranged(self._element(tensor, axes, known)))
        return _eta_reduced(t.Array(axes, body, _matrix_symmetry(tensor)))

    def _element(
        self, tensor: t.Tensor, args: tuple[IndexExpr, ...], known: tuple[Condition, ...]
    ) -> t.Scalar:
        if _is_shown_by_item(tensor):
            slices = [self._slice(arg, args[: tensor.batch], known) for arg in tensor.args]
            item = (
                t.Call(tensor.function, tuple(slices)) if isinstance(tensor, t.Call) else tensor.of(*slices)
            )
            return item[args[tensor.batch :]]
        if not isinstance(tensor, t.Array):
            return self._written_out(tensor)[args]
        values = index_values(tensor.axes, args)
        if isinstance(tensor.body, t.Position):
            return t.Position(substitute(tensor.body.value, values))
        parts = [self._polynomial(polynomial, values, known) for polynomial in polynomials_in(tensor)]
        function = function_of(tensor)
        return parts[0] if function is None else t.Apply(function, tuple(parts))

    def _slice(
        self, tensor: t.Tensor, batch: tuple[IndexExpr, ...], known: tuple[Condition, ...]
    ) -> t.Tensor:
        axes = fresh_axes(tensor.domains[len(batch) :])
        element = self._factor(Factor(tensor, (*batch, *axes)), known)
        return _eta_reduced(t.Array(axes, self.arranged(element)))

    def _polynomial(
        self, polynomial: Polynomial, values: dict[Index, Any], known: tuple[Condition, ...]
    ) -> t.Scalar:
        terms = []
        for monomial in polynomial:
            dummies = {dummy: fresh(dummy.domain) for dummy in monomial.dummies}
            terms.append(self._monomial(monomial.rewrite(values | dummies, dummies.values()), known))
        return add(terms)

    def _monomial(self, monomial: Monomial, known: tuple[Condition, ...]) -> t.Scalar:
        conditions = [c for c in monomial.conditions if c not in known]
        conditions += facts.missing_guards(monomial, known)
        monomial = in_vector_notation(monomial._replace(conditions=tuple(conditions)), self.named)
        # An equality that no subscript relies on is written as a delta.
        loose = monomial._replace(conditions=tuple(c for c in conditions if c.relation != "=="))
        needed = [c for factor in monomial.factors for c in facts.reading_conditions(factor)]
        needed += [c for guard in conditions for c in facts.table_conditions(guard.value)]
        relies = any(
            implies([*known, *conditions], c) and not implies([*known, *loose.conditions], c) for c in needed
        )
        deltas = [] if relies else [c for c in conditions if c.relation == "=="]
        guards = tuple(c for c in conditions if c not in deltas)
        # Each with its indices, and whether a guard must shield it.
        parts: list[tuple[frozenset[Index], bool, t.Scalar]] = [
            (c.free_indices, True, t.Guard((c,), t.ONE)) for c in deltas
        ]
        ordered = _in_reading_order(sorted(paired(monomial.factors), key=self._precedence), monomial.dummies)
        for factor, is_pair in ordered:
            base = factor._replace(power=1, conj=False) if is_pair else factor
            shown = self._factor(base, known + guards)
            parts.append(
                (
                    frozenset(factor.indices()),
                    not _is_plain(factor) or bool(factor.args and (self.is_literal or not monomial.dummies)),
                    _raised(apply("abs2", shown), factor.power) if is_pair else shown,
                )
            )
        coefficient = monomial.coefficient
        appearing = [index for factor, _ in ordered for index in factor.indices()] + list(monomial.dummies)
        dummies = [index for index in dict.fromkeys(appearing) if index in monomial.dummies]
        # A guard on a free index shields all the factors, but plain parameters do not need that.
        shields = any(not c.free_indices or not c.free_indices.issubset(monomial.dummies) for c in guards)
        is_inside = [
            not indices.isdisjoint(monomial.dummies) or (shields and is_delicate)
            for indices, is_delicate, _ in parts
        ]
        summed = [part for (*_, part), inside in zip(parts, is_inside) if inside]
        outside = [part for (*_, part), inside in zip(parts, is_inside) if not inside]
        scale = [] if coefficient == 1 else [t.Const(coefficient)]
        inner = [contract(dummies, guard(guards, multiply(summed)))] if monomial.dummies or guards else []
        return multiply([*scale, *outside, *inner])

    def _precedence(self, item: tuple[Factor, bool]) -> tuple[int, int, int]:
        """Returns a factor's place among its like: names, then brackets, the array that is varied, and derivatives."""
        (tensor, args, _, power), is_pair = item
        if (
            isinstance(tensor, t.Variable)
            and tensor.name in self.varied
            and args
            and power == 1
            and not is_pair
        ):
            return 2, 0, 0
        if isinstance(tensor, t.FieldDerivative | VectorOperation):
            return 3, 0, self.signs.last_read(tensor)
        is_bracket = isinstance(tensor, t.Array) and tensor not in self.named and tensor not in self.aliases
        return is_bracket, is_bracket * len(args), self.signs.last_read(tensor)

    def _factor(self, factor: Factor, known: tuple[Condition, ...]) -> t.Scalar:
        tensor, args, conj, power = factor
        label, own = self.aliases.get(tensor, (None, factor))
        if (
            label is not None
            and tensor in self.alias_names
            and ((times := Fraction(power) / own.power).denominator == 1 or own.power == 1)
        ):
            assert isinstance(label.value, t.Array)
            places = dict(zip(own.args, args))
            element, power = (
                self.alias_names[tensor][[places[axis] for axis in label.value.axes]],
                exact(times),
            )
        else:
            element = self.named[tensor][args] if tensor in self.named else self._element(tensor, args, known)
        if conj and power.denominator == 1:
            return _raised(t.Conj(element), power)
        return t.Conj(_raised(element, power)) if conj else _raised(element, power)


def _readings(tensor: t.Tensor) -> list[t.Tensor]:
    """Returns the tensors that are written in a tensor's definition, once for each place."""
    if isinstance(tensor, t.Array):
        return [f.tensor for m in facts.monomials_in(tensor) for f, _ in paired(m.factors)]
    return [part for part in printed_parts(tensor) if isinstance(part, t.Tensor)]


def _is_shown_by_item(tensor: t.Tensor) -> TypeGuard[t.Call | t.Application]:
    """Returns whether a call or a reduction is written for one item of its batch, as in max(j: A[i, j])."""
    is_reduction = isinstance(tensor, t.Application) and tensor.operation.is_reduction
    return (
        isinstance(tensor, t.Call | t.Application)
        and tensor.batch > 0
        and (is_reduction or isinstance(tensor, t.Call))
    )


def _as_number(start: t.Tensor) -> t.Tensor:
    """Returns a number for a loop's start that is filled with it, and any other start as it is."""
    return (
        t.Array((), start.body) if isinstance(start, t.Array) and isinstance(start.body, t.Const) else start
    )


def _matrix_symmetry(tensor: t.Tensor) -> Symmetry:
    """Returns the symmetry that spares matrix notation a transpose."""
    is_plain = tensor.rank == 2 and not facts.defined_where(tensor) and not tensor.symmetry.forces_real
    return tensor.symmetry if is_plain else NO_SYMMETRY


def _is_plain(factor: Factor) -> bool:
    """Returns whether this is a whole power of a parameter, at subscripts that are always in range."""
    is_parameter = isinstance(factor.tensor, t.Variable | t.Constant) and not facts.is_singular(factor)
    return is_parameter and not facts.reading_conditions(factor)


def _raised(base: t.Scalar, power: int | Fraction) -> t.Scalar:
    return base if power == 1 else base**power


def _eta_reduced(array: t.Array) -> t.Tensor:
    body = array.body
    is_plain = (
        isinstance(body, t.Element) and body.args == array.axes and body.tensor.domains == array.domains
    )
    return (
        body.tensor
        if isinstance(body, t.Element) and is_plain and body.tensor.free_indices.isdisjoint(array.axes)
        else array
    )


def _in_reading_order(
    factors: list[tuple[Factor, bool]], dummies: Sequence[Index]
) -> list[tuple[Factor, bool]]:
    """Sorts factors: scalars first, then along the chain of indices, as in conj(x[i]) * A[i, j] * x[j]."""
    ordered = [item for item in factors if not item[0].args]
    rest = [item for item in factors if item[0].args]
    seen: set[Index] = set()
    is_outer_product = all(len(factor.indices()) < 2 for factor, _ in rest)

    def distance(item: tuple[Factor, bool]) -> tuple[float, ...]:
        indices = item[0].indices()
        new = [index for index in indices if index in dummies and index not in seen]
        # Axes are made in order, so the lowest serial is the result's first axis.
        first_axis = min((index.serial for index in indices if index not in dummies), default=inf)
        if not dummies:
            return (first_axis if is_outer_product else 0,)
        start = (inf, inf) if seen else (not item[0].args[0].free_indices.isdisjoint(dummies), first_axis)
        return (seen.isdisjoint(indices), *start, len(new), not item[0].conj)

    while rest:
        ordered.append(rest.pop(min(range(len(rest)), key=lambda n: distance(rest[n]))))
        seen.update(ordered[-1][0].indices())
    return ordered
