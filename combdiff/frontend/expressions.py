"""Turns the body of one definition into typed terms."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lark import Token

from combdiff.calculus import calls
from combdiff.calculus.operators import OPERATORS
from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError, CombdiffWarning, did_you_mean
from combdiff.frontend import builtins, literals
from combdiff.frontend.array_calls import array_call
from combdiff.frontend.binding import BINDERS, Binding
from combdiff.frontend.builtins import FUNCTIONS, Value, as_scalar, as_tensor, elementwise
from combdiff.frontend.declarations import Declarations
from combdiff.frontend.loops import iterated
from combdiff.frontend.parser import Syntax
from combdiff.frontend.scope import UNDECIDED, Binder, Scope
from combdiff.frontend.subscripts import Subscripts
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter, Result
from combdiff.ir.indices import Domain, Index, fixed_domain
from combdiff.operations import ARRAY_OPERATIONS
from combdiff.operations.elementary import raised
from combdiff.simplify import simplify

_SPECIAL_FORMS = ("array", "delta", "diff", "eye", "where", "mod", "loop", "history", *OPERATORS)
_CONSTANTS = {constant.name: constant for constant in (t.PI, t.INFINITY, t.NOT_A_NUMBER)}
BUILT_IN = frozenset([*FUNCTIONS, *ARRAY_OPERATIONS, *_SPECIAL_FORMS, *_CONSTANTS])
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


class Elaborator:
    def __init__(
        self, declarations: Declarations, definitions: dict[str, Callable[[Token], Definition]]
    ) -> None:
        self.source = declarations.source
        self.declarations = declarations
        self.definitions = definitions
        self.scope = Scope()
        self.subscripts = Subscripts(declarations, self.scope, self._table)
        self.assumptions: list[tuple[t.Tensor, t.Tensor]] = []
        self.binding = Binding(self.subscripts, self.value)

    def definition(self, name: str, header: Syntax | None, body: Syntax) -> Definition:
        parameters = self._parameters(header, t.Variable) if header else ()
        with self.scope.nested({parameter.name: parameter for parameter in parameters}):
            value = self.value(body)
        requirements = self.scope.discharge()
        if isinstance(value, Definition) and header is None:
            return replace(value, name=name)
        with self.source.blaming(body):
            result = _result(value)
        known = {*parameters}
        assumptions = self.assumptions + [
            pair for callee in self.scope.inlined for pair in callee.assumptions
        ]
        return Definition(
            name,
            parameters,
            result,
            tuple(
                p
                for p in dict.fromkeys(assumptions)
                if all(not s.free_indices and s.free_variables <= known for s in p)
            ),
            tuple(
                dict.fromkeys(
                    requirements + [c for callee in self.scope.inlined for c in callee.requirements]
                )
            ),
            tuple(label for callee in self.scope.inlined for label in callee.labels),
            tuple(
                dict.fromkeys(
                    [*self.subscripts.letters, *(x for callee in self.scope.inlined for x in callee.letters)]
                )
            ),
            tuple(self.declarations.types.items()),
            as_written=True,
        )

    def _parameters(
        self, header: Any, variable: Callable[[str, t.TensorType], t.Variable]
    ) -> tuple[Parameter, ...]:
        found: dict[str, Parameter] = {}
        for name, written in (parameter.children for parameter in header.children):
            if name in found:
                raise self.source.error(f"there are two parameters named `{name}`", name)
            declared = self._type(written)
            if isinstance(declared, t.FunctionType) and variable is placeholder:
                raise self.source.error("an anonymous function cannot take a function", written)
            found[name] = (
                variable(str(name), declared)
                if isinstance(declared, t.TensorType)
                else t.Unknown(str(name), declared)
            )
        return tuple(found.values())

    def _type(self, written: Syntax) -> t.TensorType | t.FunctionType:
        declared = self.declarations.type(written)
        self.subscripts.domains |= {domain.name: domain for domain in node.find([declared], Domain)}
        return declared

    def value(self, syntax: Any) -> Value:
        try:
            result: Value = getattr(self, f"_{syntax.data}")(syntax, *syntax.children)
        except CombdiffError as error:
            raise (error if error.place else self.source.error(error.message, syntax)) from None
        return result

    def _converted(self, convert: Callable[[Value], Any], syntax: Syntax) -> Any:
        value = self.value(syntax)
        with self.source.blaming(syntax):
            return convert(value)

    def _number(self, _: Syntax, token: Token) -> Value:
        return literals.number(self.source, token)

    def _name(self, syntax: Syntax, name: Token) -> Value:
        meaning = self.scope.names.get(name)
        is_size = meaning is None and name in self.subscripts.domains and name not in self.definitions
        if isinstance(meaning, Binder) or is_size:
            position = self.subscripts.expression(syntax)
            if any(index.domain.components for index in position.free_indices):
                raise CombdiffError(f"`{name}` is a point, not a number; pass its coordinates as a field")
            return t.Position(position)
        if meaning is not None:
            is_entry = isinstance(meaning, t.Tensor) and meaning.type.values is not None and not meaning.rank
            return t.Position(self.subscripts.expression(syntax)) if is_entry else meaning
        if name in self.definitions:
            found = self.definitions[name](name)
            return found if found.parameters else self._inline(found, [])
        if name in _CONSTANTS:
            return _CONSTANTS[name][()]
        if name in BUILT_IN:
            raise CombdiffError(f"`{name}` is a built-in function; call it, as in `{name}(...)`")
        known = [*self.scope.names, *self.definitions, *self.subscripts.domains, *BUILT_IN]
        raise CombdiffError(f"`{name}` is not defined{did_you_mean(name, known)}")

    def _tuple(self, _: Syntax, *parts: Syntax) -> Value:
        return tuple(map(self.value, parts))

    def _list(self, *_: Syntax) -> Value:
        raise CombdiffError("a literal array needs a name and a type, as in `let c: real[3] = [1, 2, 3];`")

    def _comparison(self, *_: Syntax) -> Value:
        raise CombdiffError("a comparison belongs after `if` or `assume`, or in `where(condition, a, b)`")

    _conjunction = _comparison

    def _ranged(self, *_: Syntax) -> Value:
        raise CombdiffError("`in` belongs to an index of `sum`, `array` or `let`, whose body follows a `:`")

    def _sum(self, _: Syntax, *parts: Any) -> Value:
        signs = ["+", *parts[1::2]]
        return elementwise(
            lambda *terms: build.add(x if sign == "+" else -x for sign, x in zip(signs, terms)),
            *[self.value(part) for part in parts[::2]],
        )

    def _product(self, _: Syntax, first: Syntax, *rest: Any) -> Value:
        operators, values = ["*"], [self.value(first)]

        def product() -> Value:
            return elementwise(
                lambda *xs: build.multiply(x**-1 if o == "/" else x for o, x in zip(operators, xs)), *values
            )

        for before, operator, part in zip((first, *rest[1::2]), rest[::2], rest[1::2]):
            if operator == "@":
                self._warn_if_elementwise(before, in_trace=False)
                self._warn_if_elementwise(part, in_trace=False)
                with self.source.blaming(operator):
                    left = values[0] if len(values) == 1 else product()
                    operators, values = ["*"], [build.matmul(as_tensor(left), as_tensor(self.value(part)))]
                if part.data == "adjoint" and not as_tensor(values[0]).rank:
                    notice = "`x @ y'` of vectors is a scalar; an outer product is `outer(x, conj(y))`"
                    warnings.warn(str(self.source.error(notice, operator)), CombdiffWarning, stacklevel=2)
            else:
                operators.append(operator)
                values.append(self.value(part))
                ranks = [getattr(value, "rank", 0) for value in values]
                if operator not in "*/" and ranks[-1] and any(ranks[:-1]):
                    raise self.source.error(
                        f"`{operator}` between tensors is ambiguous; write `@` or `*`", operator
                    )
        return values[0] if len(values) == 1 else product()

    def _unary(self, _: Syntax, sign: Token, operand: Syntax) -> Value:
        return elementwise(lambda x: x if sign == "+" else -x, self.value(operand))

    def _power(self, _: Syntax, base: Syntax, exponent: Syntax) -> Value:
        return elementwise(raised, self.value(base), self.value(exponent))

    def _warn_if_elementwise(self, syntax: Any, in_trace: bool) -> None:
        """Warns of a power or function of a square matrix, where a reader of papers means the matrix function."""
        if syntax.data == "power":
            inner, exponent = syntax.children[0], self.source.quote(syntax.children[1])
            if not in_trace and exponent.strip("( )") != "-1":
                return
            meant = "inv({})" if exponent.strip("( )") == "-1" else f"matrix_power({{}}, {exponent})"
        elif in_trace and syntax.data == "call" and syntax.children[0].data == "name" and syntax.children[1]:
            name, inner = syntax.children[0].children[0], syntax.children[1].children[0]
            if name not in ("exp", "log", "sqrt") or not self._is_builtin(name):
                return
            meant = f"{name}m({{}})"
        else:
            return
        matrix = self.value(inner)
        if isinstance(matrix, t.Tensor) and matrix.rank > 1 and matrix.domains[-1] is matrix.domains[-2]:
            written, meant = self.source.quote(syntax), meant.format(self.source.quote(inner))
            notice = (
                f"`{written}` acts on each element; the matrix function is `{meant}`. "
                f"If you mean each element, give it a name, as in `let each = {written};`"
            )
            warnings.warn(str(self.source.error(notice, syntax)), CombdiffWarning, stacklevel=2)

    def _superscript(self, _: Syntax, base: Syntax, digits: Token) -> Value:
        value, exponent = self.value(base), int(digits[:9].translate(_SUPERSCRIPTS))
        if getattr(value, "rank", 0) or len(digits) > 9:
            hint = f"write `^{exponent}` for each element's power, or use `@` and `inv`"
            raise self.source.error(f"`{digits}` on a tensor is ambiguous; {hint}", digits)
        return as_scalar(value) ** exponent

    def _adjoint(self, _: Syntax, operand: Syntax) -> Value:
        return build.adjoint(as_tensor(self.value(operand)))

    def _subscript(self, syntax: Syntax, base: Syntax, *_: Syntax) -> Value:
        value = self.value(base)
        if isinstance(value, t.Tensor) and value.type.values is not None:
            return t.Position(self.subscripts.expression(syntax))
        tensor = as_tensor(value)
        return tensor[self.subscripts.of(tensor, self.source.quote(base), syntax)]

    def _block(self, _: Syntax, *parts: Any) -> Value:
        with self.scope.nested({}):
            for statement in parts[:-1]:
                with self.source.blaming(statement):
                    getattr(self, f"_{statement.data}")(*statement.children)
            return self.value(parts[-1])

    def _let(self, name: Token, binders: Any, written: Any, body: Any) -> None:
        declared = self._type(written) if written else None
        value: Value
        if body.data == "list" and isinstance(declared, t.TensorType) and not binders:
            value = literals.data(self.source, str(name), declared, body)
        elif declared is not None:
            raise self.source.error("only a literal array is given a type; others are inferred", written)
        else:
            value = self.binding.bind("array", binders.children, None, body) if binders else self.value(body)
            value = _named(str(name), value)
        self.scope.names[str(name)] = value

    def _unpack(self, *parts: Any) -> None:
        *names, body = parts
        values = self.value(body)
        if not isinstance(values, tuple) or len(values) != len(names):
            count = f"{len(values)} results" if isinstance(values, tuple) else "one result"
            raise self.source.error(f"there are {len(names)} names, but this has {count}", body)
        for name, value in zip(names, values):
            self.scope.names[str(name)] = _named(str(name), value)

    def _assume(self, *equations: Any) -> None:
        for equation in equations:
            if self._is_about_sizes(equation):
                self.scope.assumed_sizes.append(self.subscripts.comparison(*equation.children))
                continue
            if equation.data != "comparison" or equation.children[1::2] != ["=="]:
                raise self.source.error(
                    "`assume` takes equations, as in `assume U' @ U == eye(M);`", equation
                )
            left, right = (self._converted(as_tensor, side) for side in equation.children[::2])
            if left.free_indices or right.free_indices:
                raise self.source.error(
                    "`assume` cannot use the index of a sum around it; use `array`", equation
                )
            with self.source.blaming(equation):
                sides = (
                    build.elementwise(lambda a, _: a, left, right),
                    build.elementwise(lambda _, b: b, left, right),
                )
                # An identity that cannot be used is reported here, where it has a place.
                simplify(Definition("", (), (), (sides,)))
                self.assumptions.append(sides)

    def _is_about_sizes(self, syntax: Any) -> bool:
        """Tells whether an assumption is a bound on sizes.

        `assume N >= 3;` is checked at each call, and lets subscripts rely on it.
        """
        parts = syntax.children
        if syntax.data != "comparison" or len(parts) != 3 or parts[1] not in ("<", "<=", ">", ">="):
            return False
        if not all(self.subscripts.is_expression(side) for side in parts[::2]):
            return False
        values = [self.subscripts.expression(side) for side in parts[::2]]
        return not any(value.free_indices or value.free_variables for value in values)

    def _function(self, _: Syntax, header: Syntax, body: Syntax) -> Value:
        parameters = self._parameters(header, placeholder)
        with self.scope.nested({parameter.name: parameter for parameter in parameters}):
            return Definition("fn", parameters, self._converted(_result, body), as_written=True)

    def _call(self, syntax: Syntax, callee: Any, listed: Any, guard: Any, body: Any) -> Value:
        written = listed.children if listed else []
        name = callee.children[0] if callee.data == "name" else None
        if body is not None or guard is not None:
            if name not in BINDERS or body is None:
                raise CombdiffError(
                    "indices and a `:` belong in `sum(i: ...)` or `array(i: ...)`, or another reduction"
                )
            return self.binding.bind(name, written, guard, body)
        shadow, is_builtin = self.scope.names.get(name) if name else None, self._is_builtin(name)
        if is_builtin and name in _SPECIAL_FORMS and (name != "mod" or self.subscripts.is_expression(syntax)):
            return self._special_form(name, syntax, written)
        if is_builtin and name in ARRAY_OPERATIONS:
            return array_call(
                ARRAY_OPERATIONS[name], written, self.subscripts, partial(self._converted, as_tensor)
            )
        if is_builtin and name in FUNCTIONS:
            function, counts = FUNCTIONS[name]
            _check_count(name, counts, written)
            if name == "trace":
                for part in _operands(written[0]):
                    self._warn_if_elementwise(part, in_trace=True)
            return function(*[self.value(part) for part in written])
        found = (
            self.definitions[name](name)
            if name in self.definitions and shadow is None
            else self.value(callee)
        )
        if not isinstance(found, Definition | t.Unknown):
            raise CombdiffError(
                f"`{self.source.quote(callee)}` is not a function; subscripts go in square brackets"
            )
        arguments = [self._converted(_argument, part) for part in written]
        if isinstance(found, t.Unknown):
            for declared, argument in zip(found.type.parameters, arguments):
                if (
                    isinstance(argument, t.Tensor)
                    and argument.domains != declared.domains
                    and not _is_guess(argument)
                ):
                    wanted = ", ".join(domain.name for domain in declared.domains)
                    raise CombdiffError(
                        f"`{found.name}` takes [{wanted}], not {build.describe_shape(argument)}"
                    )
        return self._inline(builtins.as_function(found), arguments)

    def _is_builtin(self, name: Any) -> bool:
        """Whether a call of this name means the built-in function, if there is one."""
        return name not in self.definitions and not isinstance(
            self.scope.names.get(name), Definition | t.Unknown
        )

    def _table(self, syntax: Any) -> t.Tensor | None:
        """The index table that a name, or a call such as `argmax(x)`, stands for."""
        if syntax.data == "name":
            found = self.scope.names.get(syntax.children[0])
        elif syntax.data == "call" and syntax.children[0].data == "name":
            row = ARRAY_OPERATIONS.get(syntax.children[0].children[0])
            found = self.value(syntax) if row and row.indexes and self._is_builtin(row.name) else None
        else:
            return None
        return found if isinstance(found, t.Tensor) and found.type.values is not None else None

    def _inline(self, function: Definition, arguments: Sequence[calls.Argument]) -> Value:
        self.scope.inlined.append(calls.call(function, arguments))
        return self.scope.inlined[-1].result

    def _special_form(self, name: str, syntax: Syntax, written: list[Any]) -> Value:
        if name in OPERATORS and written:
            for part in written[1:]:
                if part.data not in ("name", "number"):
                    raise self.source.error(
                        f"`{name}` takes the names of the function's parameters here", part
                    )
            tokens = [part.children[0] for part in written[1:]]
            variables = [str(x) if x.type == "NAME" else self.declarations.whole_number(x) for x in tokens]
            return builtins.derivative(name, self.value(written[0]), variables)
        if name in ("loop", "history"):
            return self._loop(name, written)
        if name == "array":
            raise CombdiffError(f"`{name}` takes indices and a body, as in `{name}(i: x[i])`")
        _check_count(name, [{"eye": 1, "where": 3}.get(name, 2)], written)
        if name == "mod":
            return t.Position(self.subscripts.expression(syntax))
        if name == "delta":
            return t.Guard((self.subscripts.comparison(written[0], "==", written[1]),), t.ONE)
        if name == "eye":
            if written[0].data not in ("name", "number"):
                raise CombdiffError("`eye` takes the name of a domain")
            return build.eye(self.subscripts.domain(written[0].children[0]))
        return self.binding.where(*written) if name == "where" else self._diff(*written)

    def _loop(self, name: str, written: list[Any]) -> Value:
        _check_count(name, [3, 4], written)
        step, start, count, *direction = written
        if direction and self.source.quote(direction[0]) != "-1":
            raise self.source.error(f"`{name}` takes -1 here, to run backwards", direction[0])
        if count.data == "number" or (count.data == "name" and count.children[0] not in self.scope.names):
            steps = self.subscripts.domain(count.children[0])
        else:
            number = build.rational_value(self._converted(as_scalar, count))
            if number is None or number.denominator > 1 or number < 0:
                raise self.source.error(f"`{name}` takes a whole number of steps, or a domain", count)
            steps = fixed_domain(int(number))
        return iterated(name, self.value(step), self.value(start), steps, bool(direction), self._inline)

    def _diff(self, body: Syntax, along: Syntax) -> Value:
        value, index = self._converted(as_scalar, body), self.subscripts.expression(along)
        if not isinstance(index, Index) or (
            index.domain.kind != "continuous" and index.domain is not UNDECIDED
        ):
            raise self.source.error("`diff` needs an index over a domain that is declared continuous", along)
        if index.domain.components:
            raise self.source.error(
                f"{index.domain.name} has several dimensions; use `nabla`, not `diff`", along
            )
        return t.FieldDerivative(t.Array((index,), value), (1,))[index]


def _operands(syntax: Any) -> list[Any]:
    """Returns the factors and terms of an expression, at any depth."""
    if syntax.data not in ("sum", "product", "unary"):
        return [syntax]
    return [x for part in syntax.children if not isinstance(part, Token) for x in _operands(part)]


def _named(name: str, value: Value) -> Value:
    if isinstance(value, t.Scalar) and (number := build.rational_value(value)) is not None:
        return t.Const(number)
    is_array = isinstance(value, t.Scalar) or (isinstance(value, t.Tensor) and value.type.values is None)
    return t.Named(name, as_tensor(value)) if is_array else value


def _result(value: Value) -> Result:
    return tuple(map(_result, value)) if isinstance(value, tuple) else as_tensor(value)


def _argument(value: Value) -> calls.Argument:
    return value if isinstance(value, t.Tensor | t.Unknown | Definition) else as_tensor(value)


def _is_guess(tensor: t.Tensor) -> bool:
    return UNDECIDED in tensor.domains


def _check_count(name: str, counts: Sequence[int], written: Sequence[Syntax]) -> None:
    if len(written) not in counts:
        raise CombdiffError(f"`{name}` takes {counts[0]} argument{'s' * (counts[0] > 1)}, not {len(written)}")
