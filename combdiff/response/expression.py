"""`Expression`: a sum of products of symbols, kept as a core polynomial with like terms merged."""

from __future__ import annotations

from cmath import isfinite
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Complex, Integral, Real
from typing import TypeAlias

from combdiff.calculus.polynomials import normal_form, product_terms
from combdiff.errors import CombdiffError, whole_number
from combdiff.ir import terms as t
from combdiff.ir.build import add, number, scalar
from combdiff.ir.indices import Index, fresh
from combdiff.ir.polynomial import Polynomial, to_term
from combdiff.printing import typeset
from combdiff.progress import Progress
from combdiff.response import intermediates
from combdiff.response.intermediates import Rule, edited, inlined, lone_symbol, merged, reachable
from combdiff.response.reading import like_terms
from combdiff.response.symbols import (
    Kind,
    Perturbation,
    Symbol,
    axes_of,
    checked_perturbations,
    in_order,
    symbol_in,
)
from combdiff.simplify.axes import read_at, scaled

Operand: TypeAlias = "Expression | complex | Fraction | t.Scalar"


@dataclass(frozen=True, repr=False)
class Expression:
    """A scalar, matrix, vector or operator of response theory. `==` compares canonical forms."""

    kind: Kind
    polynomial: Polynomial
    is_at_zero_strength: bool = field(default=False, compare=False)

    # Makes NumPy's scalars leave the arithmetic to this class.
    __array_ufunc__ = None

    @property
    def term(self) -> t.Array:
        """The core term. Each symbol is a variable in it."""
        return t.Array(axes_of(self.kind), to_term(self.polynomial))

    @property
    def terms(self) -> tuple[Expression, ...]:
        """The summands, in the order of printing. Those that differ only in frequencies count as one."""
        return tuple(self._with(group.monomials) for group in like_terms(self.polynomial, self.kind))

    def __bool__(self) -> bool:
        return bool(self.polynomial)

    def __add__(self, other: Operand) -> Expression:
        other = as_expression(other)
        if other.kind != self.kind:
            if other.kind == "scalar" and not other:
                return self
            raise CombdiffError(f"cannot add a {self.kind} and a {other.kind}")
        return combined(self.kind, merged(self.polynomial + other.polynomial), self, other)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self._with(scaled(self.polynomial, -1))

    def __sub__(self, other: Operand) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: Operand) -> Expression:
        return -self + other

    def __mul__(self, other: Operand) -> Expression:
        other = as_expression(other)
        if "scalar" not in (self.kind, other.kind):
            raise CombdiffError(f"`*` needs a scalar, not a {self.kind} and a {other.kind}; use `@`")
        kind = self.kind if other.kind == "scalar" else other.kind
        return product(kind, (self, axes_of(self.kind)), (other, axes_of(other.kind)))

    __rmul__ = __mul__

    def __truediv__(self, other: int | float | Fraction) -> Expression:
        divisor = as_term(other)
        if not isinstance(divisor, t.Const) or not divisor.value:
            raise CombdiffError(f"an expression can be divided only by a nonzero real number, not {other!r}")
        return self._with(scaled(self.polynomial, 1 / divisor.value))

    def __matmul__(self, other: Expression) -> Expression:
        """The product of matrices, in this order, or the dot product of vectors."""
        other = as_expression(other)
        if self.kind != other.kind or self.kind not in ("matrix", "vector"):
            raise CombdiffError(
                f"`@` joins two matrices or two vectors, not a {self.kind} and a {other.kind}"
            )
        axes = axes_of(self.kind)
        inner = fresh(axes[0].domain)
        kind: Kind = "matrix" if self.kind == "matrix" else "scalar"
        return product(kind, (self, (*axes[:-1], inner)), (other, (inner, *axes[1:])))

    def derivative(self, *perturbations: Perturbation) -> Expression:
        """The total derivative with respect to each perturbation in turn."""
        self._require_general_strength()
        polynomial, progress = self.polynomial, Progress("differentiating")
        for done, perturbation in enumerate(in_order(checked_perturbations(perturbations)), 1):
            polynomial = intermediates.derivative(polynomial, self.kind, perturbation)
            progress(f"order {done} of {len(perturbations)} has {len(polynomial)} terms")
        return self._with(polynomial)

    def gradient(self, variable: Expression) -> Expression:
        """The gradient of a scalar's time average, with respect to a vector or to the transpose of a matrix."""
        target = as_symbol(variable)
        if self.kind != "scalar" or target.kind not in ("matrix", "vector") or target.dots:
            raise CombdiffError("a gradient is that of a scalar, with respect to a matrix or a vector")
        axes = axes_of(target.kind)
        result = merged(read_at(intermediates.gradient(self.polynomial, target), axes, axes[::-1]))
        if any(monomial.conditions for monomial in result):
            raise CombdiffError("this gradient has the identity matrix in it, for which there is no symbol")
        return combined(target.kind, result, self)

    def at_zero_strength(self) -> Expression:
        """The expression with each i∂/∂t replaced by the sum of the frequencies of what it acts on."""

        def rule(old: Symbol) -> Polynomial | None:
            if not old.dots:
                return None
            frequency = add(perturbation.frequency for perturbation in old.perturbations)
            plain = Expression(old.kind, edited(old.with_dots(0).as_polynomial(), rule, ""))
            return (plain * frequency**old.dots).polynomial

        return Expression(self.kind, edited(self.polynomial, rule, ""), True)

    def named(self, name: str) -> Expression:
        """An intermediate: it prints as `name`, and each of its derivatives is evaluated once."""
        if not self:
            return self
        return self._with(
            intermediates.intermediate(checked_name(name), self.kind, self.polynomial).as_polynomial()
        )

    def expanded(self, *names: Expression) -> Expression:
        """The expression with these intermediates and their derivatives written out, or else all of them."""
        wanted = [as_symbol(name) for name in names]
        return self._with(
            inlined(self.polynomial, lambda s: not wanted or any(map(s.is_derivative_of, wanted)))
        )

    def definitions(self) -> dict[Expression, Expression]:
        """Each intermediate that this expression needs, and what it stands for."""
        found = sorted((s for s in reachable(self.polynomial) if s.is_intermediate), key=Symbol.listing_order)
        return {of_symbol(s): combined(s.kind, intermediates.definition(s), self) for s in found}

    def find(self, symbol: Expression) -> tuple[Expression, ...]:
        """The derivatives of a quantity that occur here or in an intermediate, lowest order first."""
        wanted = as_symbol(symbol)
        found = [s for s in reachable(self.polynomial) if s.is_derivative_of(wanted)]
        return tuple(map(of_symbol, sorted(found, key=Symbol.listing_order)))

    def remove(self, *symbols: Expression) -> Expression:
        """Drops the terms that have one of these symbols, or its i∂/∂t. Their derivatives stay."""
        unwanted = set(map(as_symbol, symbols))
        return self._edited(lambda s: () if s in unwanted or s.with_dots(0) in unwanted else None, "′")

    def keep(self, *symbols: Expression) -> Expression:
        """The terms that `remove` drops. Intermediates that have the symbols are written out."""
        wanted = set(map(as_symbol, symbols))

        def matches(found: Symbol) -> bool:
            return found in wanted or found.with_dots(0) in wanted

        def hides_one(named: Symbol) -> bool:
            alone = named.as_polynomial()
            return not matches(named) and edited(alone, lambda s: () if matches(s) else None, "") is not alone

        whole = self._with(inlined(self.polynomial, hides_one))
        return whole - whole.remove(*symbols)

    def replace(self, replacements: Mapping[Expression, Operand]) -> Expression:
        """Puts other expressions for these symbols, all at once. Their derivatives stay."""
        if not isinstance(replacements, Mapping):
            raise CombdiffError("`replace` takes a dictionary, as in replace({old: new})")
        values = {as_symbol(old): as_expression(new) for old, new in replacements.items()}
        for old, new in values.items():
            if new and new.kind != old.kind:
                raise CombdiffError(f"the {old.kind} {of_symbol(old)} cannot be replaced by a {new.kind}")

        def rule(old: Symbol) -> Polynomial | None:
            if old in values:
                return values[old].polynomial
            value = rule(old.with_dots(old.dots - 1)) if old.dots else None
            return value and intermediates.time_derivative(value, old.kind)

        for argument in self._arguments():
            if not edited(argument.as_polynomial(), rule, ""):
                raise CombdiffError(
                    f"this makes {of_symbol(argument)} zero in a functional or an exponential; "
                    "use `remove` to drop those terms"
                )
        return combined(self.kind, edited(self.polynomial, rule, "′"), self, *values.values())

    def eliminate(
        self,
        parameters: Expression | Iterable[Expression],
        n: int,
        *,
        k: int | None = None,
        first: Perturbation | None = None,
    ) -> Expression:
        """Drops the derivatives of `parameters` above order n, or above order k if they involve `first`."""
        targets = list(map(as_symbol, parameters if isinstance(parameters, Iterable) else [parameters]))
        if (k is None) != (first is None):
            raise CombdiffError("the (k, n) rule needs both `k` and `first`")
        checked_perturbations([] if first is None else [first])
        highest = {
            False: whole_number("an order", n, 0),
            True: whole_number("an order", n if k is None else k, 0),
        }

        def rule(old: Symbol) -> Polynomial | None:
            is_high = len(old.perturbations) > highest[first in old.perturbations]
            return () if is_high and any(map(old.is_derivative_of, targets)) else None

        return self._edited(rule, f"{n}′" if k is None else f"({k},{n})′")

    def latex(self) -> str:
        """Math-mode LaTeX."""
        return typeset.displayed(self._typeset())

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __repr__(self) -> str:
        return self._typeset().text

    def _typeset(self) -> typeset.Typeset:
        return typeset.total(group.typeset() for group in like_terms(self.polynomial, self.kind))

    def _with(self, polynomial: Polynomial) -> Expression:
        return combined(self.kind, polynomial, self)

    def _edited(self, rule: Rule, mark: str) -> Expression:
        return self._with(edited(self.polynomial, rule, mark))

    def _arguments(self) -> set[Symbol]:
        """What the functionals and exponentials read, here or in an intermediate."""
        bodies = [self.polynomial, *(body.polynomial for body in self.definitions().values())]
        tensors = {factor.tensor for body in bodies for monomial in body for factor in monomial.factors}
        return {inner for tensor in tensors if (inner := symbol_in(tensor)) and inner is not tensor}

    def _require_general_strength(self) -> None:
        if self.is_at_zero_strength:
            raise CombdiffError(
                "this expression is already at zero strength; take all derivatives before that"
            )


def combined(kind: Kind, polynomial: Polynomial, *sources: Expression) -> Expression:
    """An expression that is at zero strength if any of its `sources` is."""
    return Expression(kind, polynomial, any(source.is_at_zero_strength for source in sources))


def product(kind: Kind, *operands: tuple[Expression, Iterable[Index]]) -> Expression:
    """The product of expressions at subscripts, summed over those that are not axes of `kind`."""
    subscripts = [tuple(args) for _, args in operands]
    summed = tuple(dict.fromkeys(i for args in subscripts for i in args if i not in axes_of(kind)))
    factors = (read_at(x.polynomial, axes_of(x.kind), args) for (x, _), args in zip(operands, subscripts))
    result = merged(product_terms(factors, summed))
    return combined(kind, result, *(operand for operand, _ in operands))


def of_symbol(symbol: Symbol) -> Expression:
    return Expression(symbol.kind, symbol.as_polynomial())


def as_symbol(expression: object) -> Symbol:
    """The one symbol that an expression is, or an error."""
    found = lone_symbol(expression.polynomial) if isinstance(expression, Expression) else None
    if found is None:
        raise CombdiffError(f"expected one symbol, such as D or a derivative of it, not {expression!r}")
    return found


def as_term(value: object) -> t.Scalar:
    """A finite number as a core term."""
    if isinstance(value, t.Scalar):
        return value
    if not isinstance(value, Complex) or not isfinite(value):
        raise CombdiffError(f"expected an expression or a finite number, not {value!r}")
    if isinstance(value, Integral | Fraction):
        return number(value if isinstance(value, Fraction) else int(value))
    return number(float(value) if isinstance(value, Real) else complex(value))


def as_expression(value: object, kind: Kind | None = None) -> Expression:
    """An expression or a number as an expression, which must be of `kind` if that is given."""
    found = (
        value if isinstance(value, Expression) else Expression("scalar", normal_form(scalar(as_term(value))))
    )
    if kind not in (None, found.kind):
        raise CombdiffError(f"expected a {kind}, but {found} is a {found.kind}")
    return found


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name or not name.isprintable() or name != name.strip():
        raise CombdiffError(f"a name is a nonempty line of text, not {name!r}")
    return name
