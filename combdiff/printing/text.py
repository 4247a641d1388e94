"""Prints a definition as a program that parses back."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from fractions import Fraction
from itertools import groupby
from typing import Any

import numpy as np

from combdiff.ir import terms as t
from combdiff.ir.build import multiply
from combdiff.ir.definition import Definition, Result
from combdiff.ir.indices import Condition, Domain, Extent, Index, IndexExpr, Lookup, Wrapped, fresh_axes
from combdiff.ir.loops import at_step
from combdiff.ir.operation import ArrayOperation
from combdiff.ir.polynomial import Factor, single
from combdiff.operations import ARRAY_OPERATIONS, OPERATIONS
from combdiff.operations.piecewise import negation
from combdiff.printing.matrix_forms import (
    MATRIX_WORDS,
    Chain,
    Diag,
    Marked,
    MatrixForm,
    MatrixTrace,
    Norm,
    Total,
    UnitMatrix,
    Whole,
    chain,
    is_in_language,
    is_ones,
    is_row,
    marked,
    rank_of,
)
from combdiff.printing.matrix_recognition import Recogniser
from combdiff.printing.names import Names, in_listing_order, slots_of
from combdiff.printing.statements import filled, type_text, wrapped
from combdiff.printing.term_layout import (
    as_quotient,
    branches,
    comparison_sides,
    decimal,
    is_negated,
    seems_to_wrap,
    sides,
    signed_terms,
)
from combdiff.printing.vector_notation import VectorOperation, has_components, in_vector_notation

SUM, PRODUCT, POWER, ATOM = range(4)

_SPECIAL_FORMS = ("sum", "array", "delta", "diff", "where", "mod", "grad", "pullback")
_VECTOR_WORDS = ("cross", "curl", "div", "laplacian", "nabla")
_RESERVED = {*_SPECIAL_FORMS, *MATRIX_WORDS, "sqrt", "root", "loop", "history", "pi", "inf", "nan"}
# Each constant in other words, for a program that has taken its name.
_SPELLED_OUT = {"pi": "arccos(-1)", "inf": "(-log(0))", "nan": "log(-1)"}
# A let may have one of these names, since a call of it still means the function.
_CALLED_ONLY = {"diag", "norm", "outer"}
_FUNCTIONS = {MatrixTrace: "trace", Diag: "diag", Norm: "norm", Total: "sum"}
_NEVER_NAMES = ("let", "assume", "fn", "if")


def program_text(definition: Definition, matrices: bool = False) -> str:
    """Returns a definition as a program. With `matrices`, it is in matrix notation wherever the language has one."""
    # A function parameter hides the built-in of its name, so it gives way where the text calls that.
    hiding = {p.name for p in definition.parameters if isinstance(p, t.Unknown)} & {
        *_RESERVED,
        *_VECTOR_WORDS,
        *OPERATIONS,
    }
    text = TextPrinter(definition, matrices, hiding).program()
    called = {name for name in hiding if re.search(rf"\b{name}\(", text)}
    return text if called == hiding else TextPrinter(definition, matrices, called).program()


class TextPrinter:
    """Writes terms in the language. With `matrices` it uses matrix notation wherever it can."""

    def __init__(self, definition: Definition, matrices: bool = False, renamed: Collection[str] = ()) -> None:
        self.definition = definition
        self.names = Names(definition, _RESERVED - _CALLED_ONLY)
        for parameter in definition.parameters:
            if parameter.name in renamed or parameter.name in _NEVER_NAMES:
                self.names.of[parameter] = self.names.claim(parameter.name + "_")
        self.letters: dict[Index, str] = {}
        # The variables of the roots and steps that are being printed, outermost first.
        self.scopes: list[Collection[t.Variable]] = []
        used = {parameter.declared for parameter in definition.parameters}
        self.aliases = {declared: name for name, declared in definition.type_names if declared in used}
        callees = {definition.name, *(p.name for p in definition.parameters if isinstance(p, t.Unknown))}
        self.recogniser = (
            Recogniser(is_in_language) if matrices and callees.isdisjoint(MATRIX_WORDS) else None
        )

    def program(self) -> str:
        definition = self.definition
        lines = [line for domain in self.names.domains if (line := self._domain_statement(domain))]
        lines += [f"type {name} = {self._type(declared)}" for declared, name in self.aliases.items()]
        parameters = [
            f"{self.names.of[p]}: {self.aliases.get(p.declared) or self._type(p.declared)}"
            for p in definition.parameters
        ]
        header = (
            filled(f"def {definition.name}(", [p + "," for p in parameters[:-1]] + parameters[-1:]) + ") ="
        )
        body = [f"assume {self.condition(needed)};" for needed in _strongest(definition.requirements)]
        body += self._lets()
        body += [
            f"assume {self.tensor(left)} == {self.tensor(right)};" for left, right in definition.assumptions
        ]
        body.append(self._result(definition.result))
        return "\n".join([*lines, *[""] * bool(lines), header, *map(wrapped, body)]) + "\n"

    def _domain_statement(self, domain: Domain) -> str:
        name, size = self.names.of[domain], ""
        if domain.length is not None:
            size = self.index(domain.length)
            size = f" = ({size}) / {domain.divisor}" if domain.divisor > 1 else f" = {size}"
        in_a_type = any(domain in _domains_of(parameter.declared) for parameter in self.definition.parameters)
        if name.isdigit() or (domain.kind == "plain" and not size and in_a_type):
            return ""
        dimensions = "".join(f"({axis.fixed_size})" for axis in domain.components)
        return f"domain {name}{size}{'' if domain.kind == 'plain' else ' ' + domain.kind}{dimensions}"

    def _type(self, declared: Any) -> str:
        return type_text(declared, self.names.of)

    def _lets(self) -> list[str]:
        """Returns the lets that need a variable of the innermost root or step, and none further in."""
        inside, lines, done = {x for scope in self.scopes for x in scope}, [], set[Any]()
        for let in self.names.lets:
            needs = let.free_variables.difference(self.definition.parameters)
            if not needs <= inside or (self.scopes and needs.isdisjoint(self.scopes[-1])):
                continue
            results = [result for result in self.names.results_with(let) if result]
            if (
                isinstance(let, t.Named)
                and isinstance(let.value, t.Loop)
                and let.value.recurrence not in done
            ):
                lines += self._step(let.value)
                done.add(let.value.recurrence)
            lines += [self._let(let)] if let not in done else []
            done.update(results)
        return lines

    def _step(self, loop: t.Loop) -> list[str]:
        step, names = loop.recurrence, self.names.of
        names[step] = self.names.claim("step_back" if step.is_backward else "step")
        header = ", ".join(f"{names[x]}: {self._type(x.type)}" for x in (*step.states, step.counter))
        self.scopes.append(step.variables)
        readings = [(x, at_step(history, step.counter)) for x, history in zip(step.readings, loop.histories)]
        body = [*(self._equation(names[x], value) for x, value in readings), *self._lets()]
        body.append(self._listed(step.updates) + ";")
        self.scopes.pop()
        return [f"let {names[step]} = fn({header}) ->", *(f"    {line}" for line in body)]

    def _listed(self, tensors: Sequence[t.Tensor]) -> str:
        return self._result(tensors[0] if len(tensors) == 1 else tuple(tensors))

    def _let(self, let: t.Tensor) -> str:
        name = self.names.of[let]
        if isinstance(let, t.Data):
            entries = np.frombuffer(let.buffer, let.dtype).reshape(let.shape).tolist()
            return (
                f"let {name}: {self._type(let.declared)} = {repr(entries).replace('(', '').replace(')', '')};"
            )
        value = let.value if isinstance(let, t.Named) else let
        if results := self.names.results_with(let):
            unused = "" if all(results) else self.names.claim("_")
            name = f"({', '.join(self.names.of[result] if result else unused for result in results)})"
        return self._equation(name, value, value is let)

    def _equation(self, name: str, value: t.Tensor, is_own_name: bool = False) -> str:
        is_inline = is_own_name or value not in self.names.of
        if isinstance(value, t.Array) and value.axes and is_inline and not self._form_of(value):
            binders, _, body = self._binding(value.axes, value.body, lift_guards=False)
            return f"let {name}[{binders}] = {body};"
        return f"let {name} = {self._unnamed(value) if is_own_name else self.tensor(value)};"

    def _result(self, result: Result) -> str:
        return (
            f"({', '.join(map(self._result, result))})" if isinstance(result, tuple) else self.tensor(result)
        )

    def tensor(self, tensor: t.Tensor, level: int = SUM) -> str:
        return self.names.of.get(tensor) or self._unnamed(tensor, level)

    def _form_of(self, tensor: t.Tensor) -> t.Scalar | None:
        return self.recogniser.form_of(tensor) if self.recogniser else None

    def _unnamed(self, tensor: t.Tensor, level: int = SUM) -> str:
        if form := self._form_of(tensor):
            return self.scalar(form, level)
        match tensor:
            case t.Constant() | t.Variable():
                is_taken = isinstance(tensor, t.Constant) and tensor.name in self.names.of.values()
                return _SPELLED_OUT[tensor.name] if is_taken else tensor.name
            case t.Named():
                return self.tensor(tensor.value, level)
            case t.Array() if not tensor.axes:
                return self.scalar(tensor.body, level)
            case t.Array():
                return "array({}{}: {})".format(*self._binding(tensor.axes, tensor.body))
            case t.Application():
                return self._application(tensor)
            case VectorOperation():
                return f"{tensor.name}({', '.join(map(self.tensor, tensor.args))})"
            case t.Call():
                return f"{self._callee(tensor.function)}({', '.join(map(self.tensor, tensor.args))})"
            case t.Root():
                self.scopes.append([tensor.unknown])
                equation = " ".join([*self._lets(), self.tensor(tensor.residual)])
                self.scopes.pop()
                header = f"{self.names.of[tensor.unknown]}: {self._type(tensor.unknown.type)}"
                return f"root(fn({header}) -> {equation}, {self.tensor(tensor.start)})"
            case t.Loop():
                step = tensor.recurrence
                parts = [self.names.of[step], self._listed(tensor.starts), self.names.of[step.steps]]
                return f"{'history' if tensor.is_history else 'loop'}({', '.join(parts + ['-1'] * step.is_backward)})"
        axes = fresh_axes(tensor.domains)
        return self._unnamed(t.Array(axes, tensor[axes]))

    def _application(self, term: t.Application) -> str:
        row = term.operation
        if row.is_reduction:
            return self._reduction(row, *term.args)
        parts = [self.tensor(arg) for arg in term.args]
        parts += [str(term.width)] * (
            row.has_group and term.width != row.usual_width([x.rank for x in term.args])
        )
        parts += [self.names.of[term.new]] if term.new else []
        return f"{row.name}({', '.join(parts)})"

    def _reduction(self, row: ArrayOperation, values: t.Tensor) -> str:
        """Returns a reduction, with indices unless its values have a name or a matrix form."""
        if not isinstance(values, t.Array) or values in self.names.of or self._form_of(values):
            return f"{row.name}({self.tensor(values)})"
        test, body, otherwise = branches(values.body) or (t.ONE, values.body, t.ONE)
        is_guarded = test is not t.ONE and as_quotient(otherwise) == as_quotient(row.neutral or t.ZERO)
        if is_guarded:
            body = t.Guard(test.conditions, body) if isinstance(test, t.Guard) else multiply([test, body])
        return "{}({}{}: {})".format(
            row.name, *self._binding(values.axes, body if is_guarded else values.body, is_guarded)
        )

    def _norm(self, square: t.Scalar) -> str | None:
        """Returns the root of a sum of squares as a call of `norm`, or None for any other term."""
        entry = square.body if isinstance(square, t.Sum) else None
        if isinstance(entry, t.Power) and entry.exponent == 2 and not entry.is_complex:
            entry = entry.base
        elif isinstance(entry, t.Apply) and entry.name == "abs2":
            (entry,) = entry.args
        else:
            return None
        assert isinstance(square, t.Sum)
        return self._reduction(ARRAY_OPERATIONS["norm"], t.Array(square.indices, entry))

    def _callee(self, function: t.Unknown) -> str:
        if not function.pulled:
            return self.names.of[function]
        before = t.Unknown(function.name, function.declared, function.pulled[:-1])
        position = f", {function.pulled[-1] + 1}" * (len(before.type.parameters) > 1)
        return f"{'grad' if before.type.result is t.REAL else 'pullback'}({self._callee(before)}{position})"

    def _binding(
        self, indices: Sequence[Index], body: t.Scalar, lift_guards: bool = True, in_any_order: bool = False
    ) -> tuple[str, str, str]:
        """Returns the list of indices, their guard, and the body."""
        outer = self.letters
        self.letters = outer | self.names.letters(indices, body, outer.values())
        slots = slots_of(body)
        listed = in_listing_order(indices, self.letters) if in_any_order else indices
        binders = [
            self.letters[index]
            if {tensor.domains[axis] for tensor, axis in slots.get(index, [])} == {index.domain}
            else f"{self.letters[index]} in {self.names.of[index.domain]}"
            for index in listed
        ]
        tests, rest = self._tests(body) if lift_guards else ([], body)
        texts = ", ".join(binders), f" if {' and '.join(tests)}" if tests else "", self.scalar(rest)
        self.letters = outer
        return texts

    def _tests(self, term: t.Scalar) -> tuple[list[str], t.Scalar]:
        """Returns the guards and indicators of a product as comparisons, and the rest of it."""
        tests = []
        if isinstance(term, t.Guard) and not _is_delta(term):
            tests, term = [self.condition(condition) for condition in term.conditions], term.body
        factors = term.factors if isinstance(term, t.Mul) else (term,)
        chosen = [
            f for f in factors if isinstance(f, t.Apply) and f.operation.indicator and not is_negated(f)
        ]
        tests += map(self._test, chosen)
        return tests, multiply(f for f in factors if f not in chosen) if chosen else term

    def _test(self, test: t.Scalar) -> str:
        if isinstance(test, t.Guard):
            return self.condition(*test.conditions)
        assert isinstance(test, t.Apply)
        left, right, is_turned = comparison_sides(test)
        symbol = test.operation.symbol.replace(">", "<") if is_turned else test.operation.symbol
        return f"{self.scalar(left)} {symbol} {self.scalar(right)}"

    def condition(self, condition: Condition) -> str:
        left, relation, right = sides(condition)
        a, b = self.index(left), self.index(right)
        if seems_to_wrap(condition):
            return (
                f"{a} <= {b} and {a} >= {b}"
                if relation == "=="
                else f"abs({self.index(condition.value)}) > 0"
            )
        return f"{a} {relation} {b}"

    def index(self, value: IndexExpr) -> str:
        terms, constant = signed_terms(value)
        parts = [
            (w < 0, self._atom(atom) if abs(w) == 1 else f"{abs(w)} * {self._atom(atom)}")
            for atom, w in terms
        ]
        if any(weight.denominator > 1 for _, weight in terms):
            return f"({self.index(value * 2)}) / 2"
        if constant or not parts:
            parts.insert(
                0 if parts and parts[0][0] and constant > 0 else len(parts),
                (constant < 0, str(abs(constant))),
            )
        return _joined(parts)

    def _atom(self, atom: IndexExpr) -> str:
        if isinstance(atom, Extent):
            return self.names.of[atom.domain]
        if isinstance(atom, Wrapped):
            return f"mod({self.index(atom.value)}, {self.names.of[atom.domain]})"
        if isinstance(atom, Lookup):
            return self.tensor(atom.table) + self._subscripts(atom.args)
        assert isinstance(atom, Index)
        return self.letters.get(atom) or atom.name

    def _subscripts(self, args: Sequence[IndexExpr]) -> str:
        return f"[{', '.join(map(self.index, args))}]" if args else ""

    def scalar(self, term: t.Scalar, level: int = SUM) -> str:
        text, own = self._scalar(term)
        return text if own >= level else f"({text})"

    def _scalar(self, term: t.Scalar) -> tuple[str, int]:
        tests, rest = self._tests(term)
        if tests:
            return f"where({' and '.join(tests)}, {self.scalar(rest)}, 0)", ATOM
        factors = term.factors if isinstance(term, t.Mul) else (term,)
        if failed := next(filter(is_negated, factors), None):
            rest = multiply(factor for factor in factors if factor is not failed)
            return f"where({self._test(negation(failed))}, 0, {self.scalar(rest)})", ATOM
        if (cases := branches(term)) and not is_negated(cases[0]):
            return f"where({self._test(cases[0])}, {self.scalar(cases[1])}, {self.scalar(cases[2])})", ATOM
        match term:
            case MatrixForm():
                return self._matrix(term)
            case t.Add():
                texts = [
                    self.scalar(part, PRODUCT if isinstance(part, t.Add) else SUM) for part in term.terms
                ]
                return _joined((text.startswith("-"), text.removeprefix("-")) for text in texts), SUM
            case t.Element():
                return self._element(term)
            case t.Position():
                text = self.index(term.value)
                return text, ATOM if text.isidentifier() or isinstance(term.value, Lookup | Wrapped) else SUM
            case t.Conj():
                return f"conj({self.scalar(term.value)})", ATOM
            case t.Apply() if term.operation.symbol:
                return term.operation.symbol.join(self.scalar(arg, ATOM) for arg in term.args), POWER
            case t.Apply():
                return f"{term.name}({', '.join(map(self.scalar, term.args))})", ATOM
            case t.Sum() if (
                self.recogniser
                and not term.free_indices
                and (form := self.recogniser.scalar(term)) is not term
            ):
                return self._scalar(form)
            case t.Sum():
                return "sum({}{}: {})".format(
                    *self._binding(term.indices, term.body, in_any_order=True)
                ), ATOM
            case t.Guard():
                left, _, right = sides(term.conditions[0])
                return f"delta({self.index(left)}, {self.index(right)})", ATOM
            case t.Power(base=Norm(value=Whole() as x), exponent=2) if x.rank == 1 and not x.is_complex:
                return self._matrix(Chain((marked(x, transposed=True), x)))
            case t.Power() if term.exponent == t.HALF:
                return self._norm(term.base) or f"sqrt({self.scalar(term.base)})", ATOM
            case t.Power() if (
                term.exponent > 0 and term.exponent.denominator == 2 and (norm := self._norm(term.base))
            ):
                return f"{norm}^{term.exponent.numerator}", POWER
            case t.Power() if term.exponent >= 0:
                return f"{self.scalar(term.base, ATOM)}^{self.scalar(t.Const(term.exponent), ATOM)}", POWER
        return self._product(term)

    def _matrix(self, form: MatrixForm) -> tuple[str, int]:
        match form:
            case Whole():
                return self.tensor(form.tensor, ATOM), ATOM
            case Marked(transposed=False):
                return f"conj({self.scalar(form.value)})", ATOM
            case Marked(conjugated=False) if form.rank == 1:
                # `@` takes a vector on its left as a row.
                return self._scalar(form.value)
            case Marked() if form.conjugated or not form.is_complex:
                return self.scalar(form.value, ATOM) + "'", ATOM
            case Marked():
                return f"transpose({self.scalar(form.value)})", ATOM
            case Chain() if not is_ones(form):
                if cut := next((n for n, factor in enumerate(form.factors) if n and is_row(factor)), 0):
                    left, right = chain(form.factors[:cut]), chain(form.factors[cut:])
                    return f"outer({self.scalar(left)}, {self.scalar(marked(right, transposed=True))})", ATOM
                runs = [(self.scalar(factor, ATOM), len(list(run))) for factor, run in groupby(form.factors)]
                texts = [
                    f"matrix_power({text}, {n})" if n > 2 else " @ ".join([text] * n) for text, n in runs
                ]
                return " @ ".join(texts), PRODUCT
            case UnitMatrix():
                return f"eye({self.names.of[form.domain]})", ATOM
            case MatrixTrace() | Diag() | Norm() | Total():
                return f"{_FUNCTIONS[type(form)]}({self.scalar(form.value)})", ATOM
        # A number beside a vector or matrix stands for one that is filled with it.
        assert is_ones(form)
        return "1", ATOM

    def _product(self, term: t.Scalar) -> tuple[str, int]:
        coefficient, above, below = as_quotient(term)
        above = [factor for factor in above if not is_ones(factor)]
        if len(above) == 1 and not below and coefficient == 1:
            return self._scalar(above[0])
        size = abs(coefficient)
        digits = decimal(size) if size else None
        number, divisor = (digits, 1) if digits else (str(size.numerator), size.denominator)
        # Only scalars may stand before a matrix product without brackets: 2 * A @ x is (2 * A) @ x.
        is_last_bare = bool(above) and isinstance(above[-1], Chain) and not any(map(rank_of, above[:-1]))
        tops = [
            self.scalar(factor, PRODUCT if is_last_bare and n == len(above) else POWER)
            for n, factor in enumerate(above, 1)
        ]
        if tops[:1] == ["1j"]:
            tops[0] = f"{number}j"
        elif number != "1" or not tops:
            tops.insert(0, number)
        bottoms = [str(divisor)] * (divisor != 1) + [self.scalar(factor, POWER) for factor in below]
        text = " * ".join(tops)
        if bottoms:
            text += f" / {bottoms[0]}" if len(bottoms) == 1 else f" / ({' * '.join(bottoms)})"
        if coefficient < 0:
            return f"-{text}", SUM
        return text, ATOM if not above and not bottoms else PRODUCT

    def _element(self, element: t.Element) -> tuple[str, int]:
        tensor, args = element.tensor, element.args
        if isinstance(tensor, t.Array) and not args and tensor not in self.names.of:
            return self._scalar(tensor.body)
        if has_components(tensor) and tensor not in self.names.of:
            return self._scalar(in_vector_notation(single(Factor(tensor, args))).term())
        if isinstance(tensor, t.FieldDerivative) and tensor not in self.names.of:
            varied = [arg for arg, order in zip(args, tensor.orders) if order]
            alone = (isinstance(x, Index) and sum(x in arg.free_indices for arg in args) == 1 for x in varied)
            if all(alone) and tensor.field.free_indices.isdisjoint(varied):
                text = self._inside(tensor.field, args)
                for arg, order in zip(args, tensor.orders):
                    text = "diff(" * order + text + f", {self.index(arg)})" * order
                return text, ATOM
        return self.tensor(tensor, ATOM) + self._subscripts(args), ATOM

    def _inside(self, tensor: t.Tensor, args: Sequence[IndexExpr]) -> str:
        """Returns an element of an array that has no name as its body, if the subscripts are plain."""
        letters = [
            self.index(arg)
            for arg, domain in zip(args, tensor.domains)
            if isinstance(arg, Index) and arg.domain is domain
        ]
        if not isinstance(tensor, t.Array) or tensor in self.names.of or len(letters) < len(args):
            return self.scalar(tensor[args])
        outer, self.letters = self.letters, self.letters | dict(zip(tensor.axes, letters))
        text = self.scalar(tensor.body)
        self.letters = outer
        return text


def _is_delta(guard: t.Guard) -> bool:
    relations = [condition.relation for condition in guard.conditions]
    return guard.body is t.ONE and relations == ["=="] and not seems_to_wrap(guard.conditions[0])


def _strongest(requirements: Iterable[Condition]) -> list[Condition]:
    """Returns the requirements that no other implies, as N >= 3 does N >= 2."""
    by_terms = {c.value.terms: c for c in sorted(requirements, key=lambda c: -c.value.constant)}
    return list(by_terms.values())


def _domains_of(declared: Any) -> list[Domain]:
    if isinstance(declared, t.FunctionType):
        return [domain for part in (*declared.parameters, declared.result) for domain in part.domains]
    return [*declared.domains, declared.values]


def _joined(parts: Iterable[tuple[bool | Fraction, str]]) -> str:
    text = "".join(f" {'-' if negative else '+'} {part}" for negative, part in parts)
    return ("-" if text[1] == "-" else "") + text[3:]
