"""Functions as multinomials in declared auxiliary functions, after Fletcher and Reeves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from combdiff.calculus.operators import grad
from combdiff.errors import CombdiffError, did_you_mean
from combdiff.functions import Function
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, unused_name
from combdiff.ir.indices import Domain, Index, fresh, fresh_axes
from combdiff.laurent import polynomials as laurent
from combdiff.laurent.atoms import Atoms, element_name, positions
from combdiff.laurent.elimination import SymbolElimination
from combdiff.laurent.nesting import nested_term
from combdiff.laurent.polynomials import Laurent
from combdiff.laurent.shortening import shortened
from combdiff.operations import apply


class NotClosed(CombdiffError):
    """A function, or a derivative, was not found to be a multinomial in the auxiliary functions."""


class Auxiliaries:
    """The auxiliary functions that a `Function` returns, each a parameter or the name of a `let`.

    An array counts element by element, and `boys(n, x)` brings its higher orders with it.
    """

    def __init__(self, declaration: Function) -> None:
        definition = _definition_of(declaration)
        self._parameters = tuple(p for p in definition.parameters if isinstance(p, t.Variable))
        self._variables = {
            element_name(parameter.name, position): (parameter, number)
            for parameter in self._parameters
            for number, position in enumerate(positions(parameter.domains))
        }
        self._symbols = Atoms()
        self._elimination = SymbolElimination(self._symbols)
        self._declared: dict[str, int] = {}
        self._gradients: dict[tuple[int, t.Variable], list[Laurent]] = {}
        self._slopes: dict[tuple[int, str], Laurent] = {}
        for number, output in enumerate(definition.outputs, 1):
            if not isinstance(output, t.Named | t.Variable):
                raise CombdiffError(
                    f"result {number} of `{definition.name}` needs a name; give it one with `let`"
                )
            for position, value in zip(positions(output.domains), self._symbols.read(output)):
                self._declare(element_name(output.name, position), output[position], value)
        self._own = dict(self._declared)
        self._ladders = [
            (output.name, array.body.args[1], {int(order)})
            for output in definition.outputs
            if isinstance(output, t.Named) and isinstance(array := output.value, t.Array) and not array.rank
            if isinstance(array.body, t.Apply) and (order := _boys_order(array.body)) is not None
        ]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the auxiliary functions, in the order in which they are returned."""
        return tuple(self._own)

    def __getitem__(self, name: str) -> Multinomial:
        if name not in self._declared:
            raise CombdiffError(
                f"there is no auxiliary function `{name}`{did_you_mean(name, self._declared)}"
            )
        return Multinomial(self, laurent.single(self._declared[name]))

    def express(self, function: Function) -> Multinomial:
        """A scalar function as a multinomial. Its parameters are matched by name."""
        definition = _definition_of(function)
        for parameter in definition.parameters:
            if parameter not in self._parameters:
                raise CombdiffError(
                    f"the auxiliary functions have no parameter like `{parameter.name}` of `{definition.name}`"
                )
        if isinstance(definition.result, tuple) or definition.result.rank:
            raise CombdiffError(f"a multinomial is a scalar, and `{definition.name}` is not")
        (value,) = self._read(definition.result)
        return self._closed(self._elimination.expressed(value), f"`{definition.name}`")

    def table(self, variable: str) -> dict[str, Multinomial]:
        """The derivatives that are not zero, with respect to a parameter or an element such as "A[0]"."""
        self._check(variable)
        derivatives = {name: self._symbol_derivative(symbol, variable) for name, symbol in self._own.items()}
        return {
            name: self._closed(slope, f"the derivative of `{name}` with respect to `{variable}`")
            for name, slope in derivatives.items()
            if slope
        }

    def _declare(self, name: str, term: t.Scalar, value: Laurent) -> None:
        if name in self._declared:
            raise CombdiffError(f"two auxiliary functions are named `{name}`")
        if not value:
            raise CombdiffError(f"the auxiliary function `{name}` is zero")
        self._declared[name] = self._symbols.define(name, term, value)
        self._elimination.kept.add(self._declared[name])

    def _read(self, tensor: t.Tensor) -> list[Laurent]:
        """Reads a tensor's elements, after declaring the orders of the Boys function that they need."""
        for order in sorted({_boys_order(term) or 0 for term in node.find([tensor], t.Apply)}):
            for stem, argument, _ in self._ladders:
                known = [orders for _, other, orders in self._ladders if other is argument]
                if order > min(known[0]) and not any(order in orders for orders in known):
                    known[0].add(order)
                    name = unused_name(f"{stem}_{order}", [*self._declared, *self._variables])
                    term = t.Named(name, build.scalar(apply("boys", order, argument)))
                    self._declare(name, term[()], *self._symbols.read(term))
        return self._symbols.read(tensor)

    def _check(self, variable: str) -> None:
        if not isinstance(variable, str) or variable not in self._variables:
            known = ", ".join(self._variables)
            raise CombdiffError(
                f"`{variable}` is not a variable of the auxiliary functions; they are {known}"
            )

    def _symbol_derivative(self, symbol: int, variable: str) -> Laurent:
        parameter, number = self._variables[variable]
        term = self._symbols.terms[symbol]
        if parameter not in term.free_variables:
            return {}
        if (symbol, parameter) not in self._gradients:
            gradient = grad(Definition("auxiliary", self._parameters, build.scalar(term)), [parameter.name])
            self._gradients[symbol, parameter] = self._read(gradient.outputs[0])
        if (symbol, variable) not in self._slopes:
            self._slopes[symbol, variable] = self._elimination.expressed(
                self._gradients[symbol, parameter][number]
            )
        return self._slopes[symbol, variable]

    def _derivative(self, polynomial: Laurent, variables: Sequence[str]) -> Multinomial:
        """Differentiates in turn. Only the result must be closed: αβ and α + β suffice for ∂²/∂α∂β, not ∂/∂α."""
        for variable in variables:
            self._check(variable)
            polynomial = laurent.chain_derivative(
                polynomial, partial(self._symbol_derivative, variable=variable)
            )
        if self._elimination.foreign(polynomial):
            polynomial = self._elimination.expressed(polynomial)
        return self._closed(polynomial, f"the derivative with respect to {', '.join(variables)}")

    def _closed(self, polynomial: Laurent, what: str) -> Multinomial:
        if foreign := sorted(self._elimination.foreign(polynomial)):
            lacking = ", ".join(f"`{self._symbols.names[symbol]}`" for symbol in foreign)
            raise NotClosed(
                f"the auxiliary functions are not closed: {what} needs {lacking}, which should join them"
            )
        return Multinomial(self, polynomial)

    def __repr__(self) -> str:
        return f"<combdiff.integrals.Auxiliaries {', '.join(self.names)}>"


class Multinomial:
    """A sum of products of whole powers of auxiliary functions. Its `len` is the number of terms."""

    def __init__(self, auxiliaries: Auxiliaries, polynomial: Laurent) -> None:
        self.auxiliaries = auxiliaries
        self._polynomial = auxiliaries._elimination.reduced(polynomial)
        self._factors: dict[bool, Function] = {}

    @property
    def terms(self) -> list[tuple[Fraction, dict[str, int]]]:
        """Each coefficient, with the powers of the auxiliary functions by name."""
        names = self.auxiliaries._symbols.names
        return [
            (coefficient, {names[symbol]: power for symbol, power in laurent.powers(packed).items()})
            for packed, coefficient in sorted(self._polynomial.items())
        ]

    def derivative(self, *variables: str) -> Multinomial:
        """The derivative with respect to each variable in turn. Like terms are added, and nothing more."""
        return self.auxiliaries._derivative(self._polynomial, variables)

    def shortened(self) -> Multinomial:
        """The same function in fewer terms, by the identities among the auxiliary functions."""
        return self._like(shortened(self._polynomial, self.auxiliaries._elimination.exchanges))

    def coefficient(self, name: str, power: int) -> Multinomial:
        """What multiplies this power of one auxiliary function."""
        (symbol,) = laurent.symbols_in(self.auxiliaries[name]._polynomial)
        return self._like(laurent.by_power(self._polynomial, symbol).get(power, {}))

    def function(self, name: str = "multinomial", *, batched: bool = False) -> Function:
        """The nested form. If `batched`, every argument and the result have one more, first, axis."""
        if not isinstance(name, str) or not name.isidentifier():
            raise CombdiffError(f"the name of a function is an identifier, not {name!r}")
        definition = nested(name, [self], batched)
        return Function(replace(definition, result=definition.outputs[0]))

    def digits_lost(self, *args: Any) -> Any:
        """The decimal digits by which the largest term or partial sum exceeds the result.

        It takes the arguments of `function`, batched or not.
        """
        batched = any(np.ndim(value) > p.rank for p, value in zip(self.auxiliaries._parameters, args))
        if batched not in self._factors:
            used = [self._like(laurent.single(s)) for s in sorted(laurent.symbols_in(self._polynomial))]
            self._factors[batched] = Function(nested("digits_lost", [self * 0, *used], batched))
        total, *factors = self._factors[batched](*args)
        values, largest = dict(zip(sorted(laurent.symbols_in(self._polynomial)), factors)), total
        for term in laurent.terms_at(self._polynomial, values, float):
            total = total + term
            largest = np.maximum(largest, np.maximum(abs(term), abs(total)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(largest == 0, 0.0, np.log10(largest / abs(total)))[()]

    def _like(self, polynomial: Laurent) -> Multinomial:
        return Multinomial(self.auxiliaries, polynomial)

    def _operand(self, other: Multinomial | int | Fraction) -> Laurent:
        if isinstance(other, int | Fraction):
            return laurent.constant(other)
        if not isinstance(other, Multinomial) or other.auxiliaries is not self.auxiliaries:
            raise CombdiffError(
                "a multinomial combines with integers, Fractions and multinomials in the same auxiliary functions"
            )
        return other._polynomial

    def __add__(self, other: Multinomial | int | Fraction) -> Multinomial:
        return self._like(laurent.total(self._polynomial, self._operand(other)))

    def __sub__(self, other: Multinomial | int | Fraction) -> Multinomial:
        return self._like(laurent.difference(self._polynomial, self._operand(other)))

    def __rsub__(self, other: int | Fraction) -> Multinomial:
        return -self + other

    def __mul__(self, other: Multinomial | int | Fraction) -> Multinomial:
        return self._like(laurent.times(self._polynomial, self._operand(other)))

    def __truediv__(self, other: Multinomial | int | Fraction) -> Multinomial:
        return self * self._like(self._operand(other)) ** -1

    def __rtruediv__(self, other: int | Fraction) -> Multinomial:
        return self**-1 * other

    def __pow__(self, exponent: int) -> Multinomial:
        if not isinstance(exponent, int):
            raise CombdiffError(f"a multinomial has whole powers, not {exponent!r}")
        return self._like(laurent.raised(self._polynomial, exponent))

    def __neg__(self) -> Multinomial:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __len__(self) -> int:
        return len(self._polynomial)

    def __repr__(self) -> str:
        return self.auxiliaries._symbols.text(self._polynomial)


def nested(name: str, parts: Sequence[Multinomial], batched: bool) -> Definition:
    """A definition with a result for each multinomial. It mentions only the auxiliary functions that they use."""
    parameters, symbols = parts[0].auxiliaries._parameters, parts[0].auxiliaries._symbols.terms
    batch: tuple[Index, ...] = ()
    if batched:
        taken = [p.name for p in parameters] + [d.name for d in node.find([*parameters, *symbols], Domain)]
        domain = Domain(unused_name("N", taken))
        batch = (fresh(domain),)
        stacked = tuple(t.Variable(p.name, t.TensorType((domain, *p.domains))) for p in parameters)
        rows = {
            p: t.Array(axes := fresh_axes(p.domains), x[(*batch, *axes)]) for p, x in zip(parameters, stacked)
        }
        parameters, symbols = stacked, node.replace(symbols, rows)
    return Definition(
        name, parameters, tuple(t.Array(batch, nested_term(p._polynomial, symbols)) for p in parts)
    )


def _definition_of(function: Function) -> Definition:
    if not isinstance(function, Function):
        raise CombdiffError(f"expected a combdiff Function, not {type(function).__name__}")
    if len(function.parameters) != len(function._definition.parameters):
        raise CombdiffError(f"`{function.name}` has bound arguments; a multinomial needs it without them")
    return function._definition


def _boys_order(term: t.Apply) -> int | None:
    order = build.rational_value(term.args[0]) if term.name == "boys" else None
    return None if order is None or order.denominator != 1 else int(order)
