"""Brings terms to normal form, bottom up, and decides which intermediates keep a tensor of their own."""

from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from combdiff.errors import CombdiffError
from combdiff.ir import facts, loops, node
from combdiff.ir import terms as t
from combdiff.ir.build import lookup
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, Index, IndexExpr, Lookup, fresh_axes
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    is_inverse,
    polynomial_array,
    single,
)
from combdiff.simplify import budgets
from combdiff.simplify.algebra import AlgebraicLaws, position, ties_axes
from combdiff.simplify.assumptions import oriented
from combdiff.simplify.axes import conjugated, free_indices, over, read_at, scaled
from combdiff.simplify.deferred import contracted_factors
from combdiff.simplify.exponent_guards import without_exponent_guards
from combdiff.simplify.field_derivatives import moved_inside, outside_constants, outside_symbols
from combdiff.simplify.written import WrittenLaws

_SMALL_PRODUCT = 4


class Form(NamedTuple):
    """What to put for an element of a tensor."""

    axes: tuple[Index, ...]
    body: Polynomial


class Normaliser:
    """Brings the tensors of one definition to normal form, under the algebraic laws or the written ones."""

    def __init__(self, definition: Definition, expanding: bool, keeps_divergences: bool) -> None:
        outputs, labels = definition.outputs, definition.labels
        self._opening: list[t.FieldDerivative] = []
        self._keeps_divergences = keeps_divergences and not expanding and not definition.as_written
        self.algebra = (
            WrittenLaws(self.scalar, definition.stabilises)
            if definition.as_written
            else AlgebraicLaws(self.scalar, expanding)
        )
        # The terms that are linear in a cotangent.
        self._pulled: set[node.Node] = set()
        self._polynomials: dict[node.Node, Polynomial] = {}
        self._forms: dict[node.Node, Form] = {}
        self._given_labels = labels
        self._hinted = {label.value: label.name for label in labels if label.weak}
        self._labels: dict[tuple[t.Tensor, int | Fraction], t.Named] = {}
        self._readers: Counter[node.Node] = Counter(outputs)
        self._counted: set[node.Node] = set()
        self._runs: dict[t.Loop, t.Loop] = {}
        self._count_readers(outputs)

    def _count_readers(self, roots: Sequence[node.Node]) -> None:
        for parent in node.postorder(roots, lambda term: term not in self._counted):
            if parent not in self._counted and not isinstance(parent, t.Element):
                self._readers.update(c.tensor if isinstance(c, t.Element) else c for c in parent.children)
            self._counted.add(parent)

    def scalar(self, term: t.Scalar) -> Polynomial:
        self._visit(term)
        return self._polynomials[term]

    def form(self, tensor: t.Tensor) -> Form:
        self._visit(tensor)
        return self._forms[tensor]

    def output(self, tensor: t.Tensor) -> t.Tensor:
        axes, body = self.form(tensor)
        outer = _outer_indices(tensor)
        array = self.algebra.array((*outer, *axes), body)
        inner = fresh_axes(tensor.domains)
        return t.Array(inner, array[(*outer, *inner)]) if outer else array

    def assume(self, left: t.Tensor, right: t.Tensor) -> None:
        axes = (*_outer_indices(left, right), *fresh_axes(left.domains))
        sides = [self.scalar(side[axes[len(axes) - side.rank :]]) for side in (left, right)]
        bodies = [over(axes, polynomial).body for polynomial in (sides[0], sides[0] + scaled(sides[1], -1))]
        first, difference = (self.algebra.fully_expanded(body) for body in bodies)
        if difference:
            identity = oriented(first, difference)
            if identity is None:
                raise CombdiffError(
                    "an `assume` needs a term that has all its free indices as plain subscripts"
                )
            self.algebra.assumptions.add(identity)
        self.algebra.forget()
        self._polynomials.clear()
        self._forms.clear()
        self._runs.clear()

    def labels_in(self, outputs: Sequence[t.Tensor]) -> tuple[t.Named, ...]:
        for label in self._given_labels if not self.algebra.expanding else ():
            if not label.weak:
                self.form(label)
        present = set(facts.tensors_in(outputs))
        return tuple(label for (tensor, _), label in self._labels.items() if tensor in present)

    def _visit(self, root: node.Node) -> None:
        def is_new(term: node.Node) -> bool:
            return (
                isinstance(term, t.Scalar | t.Tensor)
                and term not in self._polynomials
                and term not in self._forms
            )

        for term in node.postorder([root], lambda term: is_new(term) and not isinstance(term, t.Root)):
            if isinstance(term, t.Accumulation) or not self._pulled.isdisjoint(term.children):
                self._pulled.add(term)
            if isinstance(term, t.Scalar) and is_new(term):
                self._polynomials[term] = self._scalar(term)
            elif isinstance(term, t.Tensor) and is_new(term):
                self._forms[term] = self._tensor(term)

    def _scalar(self, term: t.Scalar) -> Polynomial:
        known, algebra = self._polynomials, self.algebra
        match term:
            case t.Const():
                return (Monomial(term.value),) if term.value else ()
            case t.Position():
                return position(self._subscript(term.value))
            case t.Element():
                axes, body = self._forms[term.tensor]
                return read_at(body, axes, [self._subscript(arg) for arg in term.args])
            case t.Add():
                return algebra.sum([known[part] for part in term.terms], isinstance(term, t.Accumulation))
            case t.Mul():
                is_chain_rule = term in self._pulled
                operands = [self._operand(f, is_chain_rule) for f in term.factors]
                return algebra.product(operands + self._inner_masks(term), is_chain_rule)
            case t.Power():
                return algebra.power(known[term.base], term.exponent)
            case t.Conj():
                return conjugated(known[term.value])
            case t.Apply() if term.operation.in_formulas and not algebra.as_written:
                return self.scalar(term.operation.in_formulas(*term.args))
            case t.Apply():
                return algebra.applied(term.operation, [known[arg] for arg in term.args])
            case t.Sum():
                return algebra.restricted(known[term.body], term.indices, ())
            case t.Guard():
                return algebra.restricted(known[term.body], (), tuple(map(self._subscript, term.conditions)))
        raise TypeError(term)

    def _inner_masks(self, product: t.Mul) -> list[tuple[Polynomial, int]]:
        """Returns the masks of the products in a product. In `mask * a * b` the mask covers b too."""
        inner = [self._polynomials[f] for f in product.factors if isinstance(f, t.Mul)]
        masks = [s for terms in inner if len(terms) == 1 for s in facts.selectors(terms[0])]
        return [((single(s),), 1) for s in masks if isinstance(s, Factor) and self.algebra.as_written]

    def _operand(self, factor: t.Scalar, is_chain_rule: bool) -> tuple[Polynomial, int]:
        """Returns a factor of a product, or what it divides by. The chain rule divides where a row says 1 / x."""
        if is_chain_rule and isinstance(factor, t.Mul) and factor.factors[:-1] == (t.ONE,):
            factor = factor.factors[-1]
        if self.algebra.as_written and isinstance(factor, t.Power) and factor.exponent == -1:
            return self._polynomials[factor.base], -1
        if self.algebra.as_written and factor is t.ZERO and not is_chain_rule:
            # A written zero stays, since its product with infinity is NaN.
            return (Monomial(Fraction(0)),), 1
        return self._polynomials[factor], 1

    def _tensor(self, tensor: t.Tensor) -> Form:
        match tensor:
            case t.Array():
                return self._array(tensor)
            case t.Named():
                return self._named(tensor)
            case t.Application():
                return self._application(tensor)
            case t.FieldDerivative():
                return self._field_derivative(tensor)
            case t.Call():
                outer = _outer_indices(tensor)
                args = tuple(self._whole(arg, outer) for arg in tensor.args)
                return _element(t.Call(tensor.function, args, tensor.batch + len(outer)), outer)
            case t.Root():
                return self._root(tensor)
            case t.Loop():
                return self._loop(tensor)
        return _element(tensor, ())

    def _array(self, array: t.Array) -> Form:
        body, shared = self._polynomials[array.body], self._readers[array] > 1
        if not shared and array not in self._hinted and not any(map(_is_unwieldy, body)):
            return Form(array.axes, body)
        if isinstance(self.algebra, WrittenLaws) and not any(m.dummies or ties_axes(m) for m in body):
            # Deferred arithmetic is closed once, however many read it.
            return Form(array.axes, (self.algebra.grouped(body),) if body else ())
        body = self.algebra.simplest(body)
        is_hinted = array in self._hinted and not self.algebra.expanding
        if len(body) > 1:
            keep = shared or is_hinted or any(map(_is_unwieldy, body))
        else:
            keep = bool(body) and _is_worth_keeping(body[0], shared)
        outer = _outer_indices(array)
        guards, inside = facts.without_order_guards(body)
        if keep and is_hinted and {*free_indices(inside)} == {*outer, *array.axes}:
            # A cotangent that keeps its name keeps its sign, scale and order of axes too.
            kept = self.algebra.array((*outer, *array.axes), inside, permute=True)
            self._labels.setdefault((kept, 1), t.Named(self._hinted[array], kept, True))
            element = single(Factor(kept, (*outer, *array.axes)))
            return Form(array.axes, (element._replace(conditions=guards),))
        return Form(array.axes, (self.algebra.bracketed(body),) if keep else body)

    def _named(self, named: t.Named) -> Form:
        axes, body = self._forms[named.value]
        body = self.algebra.simplest(body)
        if self.algebra.expanding or not body:
            return Form(axes, body)
        outer = _outer_indices(named)
        first = body[0]
        if len(body) == 1 and len(first.factors) <= 1 and not first.dummies and not first.conditions:
            factor = first.factors[0] if first.factors else None
            if factor is None or (isinstance(factor.tensor, t.Variable | t.Named) and factor.power == 1):
                return Form(axes, body)
            if factor.power == 1 and polynomial_array(factor.tensor) is not None:
                body = scaled(self.algebra.contents(factor), first.coefficient)
            elif (
                first.coefficient == 1
                and not factor.conj
                and Counter(factor.args) == Counter((*outer, *axes))
            ):
                # The simplifier must see that `h` is `tanh(u)`, since the derivative has tanh(u) in it.
                label = t.Named(named.name, self.algebra.array((*outer, *axes), body))
                self._labels.setdefault((factor.tensor, factor.power), label)
                return Form(axes, body)
        kept = t.Named(named.name, self.algebra.array((*outer, *axes), body, permute=True))
        return _element(kept, outer)

    def _whole(self, tensor: t.Tensor, outer: Sequence[Index] = ()) -> t.Tensor:
        """The normal form as one closed tensor, with the `outer` indices as leading axes."""
        axes, body = self._forms[tensor]
        return self._closed((*outer, *axes), body)

    def _closed(self, axes: Sequence[Index], body: Polynomial) -> t.Tensor:
        array = self.algebra.array(axes, body, permute=True)
        if isinstance(array.body, t.Element) and array.body.args == array.axes:
            return array.body.tensor if array.body.tensor.domains == array.domains else array
        return array

    def _application(self, term: t.Application) -> Form:
        row, outer = term.operation, _outer_indices(term)
        others = _outer_indices(*term.args[1:])
        grouped = [index for index in outer if index not in others] if row.maps_over_group else []
        batch = [index for index in outer if index not in grouped]
        args = [self._whole(arg, batch) for arg in term.args[1:]]
        own, body = self._forms[term.args[0]]
        axes = (*batch, *own[: term.batch], *grouped, *own[term.batch :])
        first, swapped, conj = self._closed(axes, body), False, False
        if row.transposes:
            first, swapped, conj = self._upright(first, term)
        closed = t.Application(row, (first, *args), term.width + len(grouped), term.output, term.new)
        if is_inverse(closed):
            self.algebra.assumptions.add_inverse(closed)
        inner = fresh_axes(term.domains)
        subscripts = (*batch, *inner[: term.batch], *grouped, *inner[term.batch :])
        subscripts = (
            _transposed(subscripts, term.width) if swapped and closed.rank > closed.batch else subscripts
        )
        simpler = row.rewrite(closed) if row.rewrite else None
        if simpler is None:
            self.algebra.assumptions.add_facts_of(closed, self.scalar)
        elif simpler not in self._forms:
            self._readers[simpler] += self._readers[term]
        element = (
            (single(Factor(closed, subscripts)),) if simpler is None else self.scalar(simpler[subscripts])
        )
        return Form(inner, conjugated(element) if conj else element)

    def _upright(self, matrix: t.Tensor, term: t.Application) -> tuple[t.Tensor, bool, bool]:
        """Returns the matrix that is factorised, and whether this one is its transpose and its conjugate.

        A matrix, its transpose and their conjugates share one factorisation. It tells which this one is.
        """
        axes = fresh_axes(matrix.domains)
        closed = self.algebra.as_element(self.scalar(matrix[axes]))
        if closed.coefficient == 1 and closed.factors:
            tensor, args, conj, _ = closed.factors[0]
            is_whole = args in (axes, _transposed(axes, term.width)) and tensor.domains == matrix.domains
            if is_whole and not (conj and term.operation.branch_cut):
                return tensor, args != axes, conj
        return matrix, False, False

    def _subscript(self, value: Any) -> Any:
        """A subscript or condition, with each table that is computed in normal form."""
        if isinstance(value, Index) or not isinstance(value, IndexExpr | Condition):
            return value
        value = value.with_children(self._subscript)
        if not isinstance(value, Lookup) or not isinstance(value.table, t.Application):
            return value
        axes, body = self.form(value.table)
        ((factor,),) = (monomial.factors for monomial in read_at(body, axes, value.args))
        return lookup(factor.tensor, factor.args)

    def _field_derivative(self, slope: t.FieldDerivative) -> Form:
        outer = _outer_indices(slope)
        field, orders = self._whole(slope.field, outer), (0,) * len(outer) + slope.orders
        whole = t.FieldDerivative(field, orders)
        if isinstance(field, t.FieldDerivative) and (merged := field.differentiated(orders)) is not None:
            return _element(merged, outer)
        axes = (*outer, *fresh_axes(slope.domains))
        if self._keeps_divergences and (split := outside_symbols(whole, axes)) is not None:
            return Form(axes[len(outer) :], self.scalar(split))
        if self._keeps_divergences and (parts := outside_constants(whole, axes)) is not None:
            constants, varying = parts
            kept = t.FieldDerivative(self._closed(axes[: field.rank], varying), orders)
            return Form(axes[len(outer) :], (constants.times(single(Factor(kept, axes))),))
        # A field and its conjugate may each be written as the other's conjugate.
        if whole in self._opening or (inside := moved_inside(whole, axes)) is None:
            return _element(whole, outer)
        self._opening.append(whole)
        form = Form(
            axes[len(outer) :],
            self.scalar(inside if self.algebra.as_written else without_exponent_guards(inside)),
        )
        self._opening.pop()
        return form

    def _root(self, root: t.Root) -> Form:
        """The unknown gets a canonical name. With one root for each outer index, all are solved at once."""
        outer, axes = _outer_indices(root), fresh_axes(root.domains)
        stacked = t.TensorType(tuple(index.domain for index in (*outer, *axes)))
        # It differs from the unknowns of the roots around it, and of those inside.
        lowest = min([0, *(getattr(other, "serial", 0) for other in root.free_variables)])
        unknown = t.Variable("y", stacked, lowest - 1 - len(node.find([root.residual], t.Root)))
        parts = [root.residual, root.step, root.start]
        if unknown is not root.unknown:
            parts[:2] = node.replace(parts[:2], {root.unknown: t.Array(axes, unknown[(*outer, *axes)])})
        self._count_readers(parts)
        for part in parts:
            self.form(part)
        return _element(t.Root(unknown, *(self._whole(part, outer) for part in parts)), outer)

    def _loop(self, loop: t.Loop) -> Form:
        if loop.sibling(0) not in self._runs:
            self._runs[loop.sibling(0)] = self._run(loop)
        closed, axes = (
            self._runs[loop.sibling(0)].sibling(loop.output, loop.is_history),
            fresh_axes(loop.domains),
        )
        subscripts = (*axes[: loop.is_history], *_outer_indices(loop), *axes[loop.is_history :])
        return Form(axes, (single(Factor(closed, subscripts)),))

    def _run(self, loop: t.Loop) -> t.Loop:
        """Returns a loop in normal form.

        With one loop for each outer index, all run at once. Arguments that the step does not read go.
        """
        step, outer = loop.recurrence, _outer_indices(loop)
        closed = [
            x if isinstance(x, t.Variable) else self._whole(x, _outer_indices(x)) for x in loop.constants
        ]
        closed += [self._runs[x.sibling(0)].sibling(x.output, True) for x in loop.histories]
        variables: dict[Any, t.Variable] = {}
        values: dict[Any, t.Tensor] = {}
        leading = [outer] * len(step.states) + [_outer_indices(x) for x in loop.args[len(step.states) :]]
        for old, indices, key in zip(step.variables[1:], leading, (*range(len(step.states)), *closed)):
            stacked = t.TensorType((*(index.domain for index in indices), *old.domains), old.is_complex)
            new = loops.bound_variable(old.name, stacked if indices else old.type, len(variables) + 1)
            new, axes = variables.setdefault((key, old.name, new.type), new), fresh_axes(old.domains)
            values[old] = t.Array(axes, new[(*indices, *axes)]) if indices else new
        parts = loops.substituted(step.updates, values)
        self._readers.update(part for part in parts if part not in self._counted)
        self._count_readers(parts)
        for part in parts:
            self.form(part)
        updates = tuple(self._whole(part, outer) for part in parts)
        read = frozenset().union(*(update.free_variables for update in updates))
        inputs = {new: key for (key, *_), new in list(variables.items())[len(updates) :] if new in read}
        readings = tuple(new for new in inputs if new.name == "h")
        constants = tuple(new for new in inputs if new not in readings)
        states = tuple(variables.values())[: len(updates)]
        recurrence = t.Recurrence(step.counter, states, updates, constants, readings, step.is_backward)
        return t.Loop(recurrence, (*(self._whole(x, outer) for x in loop.starts), *inputs.values()))


def _outer_indices(*tensors: t.Tensor) -> list[Index]:
    """The indices of enclosing sums that a tensor depends on. They become its leading axes."""
    return sorted(
        {index for tensor in tensors for index in tensor.free_indices}, key=lambda i: (i.serial, i.order)
    )


def _transposed(axes: tuple[Index, ...], width: int) -> tuple[Index, ...]:
    return (*axes[: -2 * width], *axes[-width:], *axes[-2 * width : -width])


def _element(tensor: t.Tensor, outer: Iterable[IndexExpr]) -> Form:
    outer = tuple(outer)
    axes = fresh_axes(tensor.domains[len(outer) :])
    return Form(axes, (single(Factor(tensor, (*outer, *axes))),))


def _is_unwieldy(monomial: Monomial) -> bool:
    """Tells whether a product is too costly to inline.

    A long product, or a convolution, which inside another would gather over both their windows.
    """
    factors = contracted_factors(monomial)
    if len(factors) > budgets.INLINED_FACTORS:
        return True
    # The cotangents of the slices of one stack are written in one sum, where they share no partial products.
    slices = [f for f in factors if len(f.args) > len(f.indices()) > 1 and not f.args[0].terms]
    if len(slices) > budgets.INLINED_SLICES and monomial.dummies:
        return True
    shifted = [arg.free_indices for f in monomial.factors for arg in f.args if len(arg.free_indices) > 1]
    return any(
        not indices.isdisjoint(monomial.dummies) and not indices.issubset(monomial.dummies)
        for indices in shifted
        if all(index.domain.kind != "continuous" for index in indices) and not _has_equality(monomial)
    )


def _has_equality(monomial: Monomial) -> bool:
    return any(condition.relation == "==" for condition in monomial.conditions)


def _is_worth_keeping(monomial: Monomial, shared: bool) -> bool:
    """Whether a product stays an array of its own, rather than joining each product that reads it."""
    if _is_unwieldy(monomial):
        return True
    nonlinear = any(facts.is_transcendental(factor.tensor) for factor in monomial.factors)
    if not shared:
        return nonlinear and bool(monomial.dummies)
    arrays = sum(bool(factor.args) for factor in monomial.factors)
    nonlinear |= any(f.power > 0 and facts.may_be_singular(f.tensor) for f in monomial.factors)
    return bool(monomial.dummies) or len(monomial.factors) > _SMALL_PRODUCT or (nonlinear and arrays > 1)
