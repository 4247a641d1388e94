"""Index expressions and conditions: in subscripts, guards and `delta`."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import prod
from typing import Any

from combdiff.errors import did_you_mean
from combdiff.frontend.declarations import Declarations
from combdiff.frontend.parser import Syntax
from combdiff.frontend.scope import COMPARED, OFFSET, PART, SUBSCRIPT, UNDECIDED, Binder, Obligation, Scope
from combdiff.ir.build import lookup
from combdiff.ir.indices import (
    Condition,
    Domain,
    Index,
    IndexExpr,
    Lookup,
    Relation,
    combine,
    compared,
    in_slots,
    indices_in,
    integer,
    within,
    wrap,
)
from combdiff.ir.ranges import implies
from combdiff.ir.terms import Tensor


class Subscripts:
    def __init__(
        self, declarations: Declarations, scope: Scope, table: Callable[[Syntax], Tensor | None]
    ) -> None:
        self.source = declarations.source
        self.declarations = declarations
        self.scope = scope
        self.table = table
        self.domains = dict(declarations.domains)
        self.letters: dict[tuple[str, int, str, str], None] = {}

    def domain(self, token: Any) -> Domain:
        if token.type == "NAME" and token not in self.domains:
            hint = did_you_mean(token, self.domains) or f"; use it in a type, or declare `domain {token}`"
            raise self.source.error(f"`{token}` is not a domain here{hint}", token)
        return self.domains.get(token) or self.declarations.domain(token)

    def of(self, tensor: Tensor, label: str, syntax: Syntax) -> tuple[IndexExpr, ...]:
        """The subscripts of `tensor[...]`, checked against its domains."""
        written: list[Any] = syntax.children[1:]
        if len(written) != tensor.rank:
            axes = "1 axis" if tensor.rank == 1 else f"{tensor.rank} axes"
            raise self.source.error(f"`{label}` has {axes}, but is given {len(written)} subscripts", syntax)
        args = []
        for axis, (part, domain) in enumerate(zip(written, tensor.domains)):
            if domain is not UNDECIDED:
                self._note_use(part, domain, label)
            args.append(self.expression(part))
            self._check_range(args[-1], domain, part, label)
            if part.data == "name" and isinstance(args[-1], Index):
                self.letters[label, axis, domain.name, args[-1].name] = None
        return in_slots(args, tensor.domains)

    def _binders_in(self, syntax: Any) -> list[Binder]:
        """Finds the binders that an expression reads outside the subscripts of tables."""
        if syntax.data == "name":
            meaning = self.scope.names.get(syntax.children[0])
            return [meaning] if isinstance(meaning, Binder) else []
        if syntax.data not in ("sum", "product", "unary", "arguments") and not (
            syntax.data == "call" and self._is_modulo(syntax)
        ):
            return []
        return [
            binder for part in syntax.children if hasattr(part, "data") for binder in self._binders_in(part)
        ]

    def _note_use(self, syntax: Any, domain: Domain, label: str) -> None:
        binders = self._binders_in(syntax)
        strength = SUBSCRIPT if syntax.data == "name" else OFFSET if len(binders) == 1 else PART
        for binder in binders:
            binder.evidence.append((strength, domain))
            if strength == SUBSCRIPT and binder.index is None:
                binder.decide(domain)
            elif strength == SUBSCRIPT and not binder.is_declared and binder.get().domain is not domain:
                ranges = f"ranges over {binder.get().domain.name}, but this axis of `{label}` is over {domain.name}"
                raise self.source.error(f"the index `{binder.name}` {ranges}", syntax)

    def _check_range(self, arg: IndexExpr, domain: Domain, syntax: Syntax, label: str) -> None:
        kinds = [index.domain.kind for index in arg.free_indices if index.domain is not UNDECIDED]
        if domain is UNDECIDED or len(kinds) < len(arg.free_indices):
            return
        if any((kind == "continuous") != (domain.kind == "continuous") for kind in kinds):
            raise self.source.error(
                f"this axis of `{label}` cannot mix continuous and discrete indices", syntax
            )
        is_shifted = arg.constant and domain.components
        if is_shifted or any(index.domain.components != domain.components for index in arg.free_indices):
            raise self.source.error(f"this subscript of `{label}` is not a point of {domain.name}", syntax)
        for needed in within(arg, domain):
            if not implies((), needed):
                text, name = self.source.quote(syntax), domain.name
                is_lower = implies([needed], compared(arg, domain.first, ">=")) and not implies(
                    (), compared(arg, domain.first, ">=")
                )
                guard = f"{text} >= 0" if is_lower else f"{text} < {name}"
                if domain.kind == "centered":
                    guard = f"2 * ({text}) > -{name}" if is_lower else f"2 * ({text}) < {name}"
                fix = f"; guard it with `if {guard}`" if arg.terms else ""
                fix += f", or declare `domain {name} periodic`" if fix and domain.length is None else ""
                error = self.source.error(
                    f"the subscript `{text}` of `{label}` can leave the domain {name}{fix}", syntax
                )
                self.scope.obligations.append(Obligation(needed, (), error))

    def is_expression(self, syntax: Any) -> bool:
        """Whether this is arithmetic on whole numbers and discrete indices, which needs no data but tables."""
        parts = syntax.children
        if syntax.data == "number":
            return bool(parts[0].isdigit())
        if self.table(parts[0] if syntax.data == "subscript" else syntax) is not None:
            return True
        if syntax.data == "name":
            meaning = self.scope.names.get(parts[0])
            if isinstance(meaning, Binder):
                return meaning.index is None or meaning.index.domain.kind != "continuous"
            return meaning is None and parts[0] in self.domains
        if syntax.data == "call":
            return self._is_modulo(syntax) and all(map(self.is_expression, parts[1].children))
        if syntax.data == "product":
            variable = [part for part in parts[::2] if not _is_number(part)]
            divisors = [part for operator, part in zip(parts[1::2], parts[2::2]) if operator == "/"]
            if len(variable) > 1 or "@" in parts[1::2] or any(part.data != "number" for part in divisors):
                return False
        return syntax.data in ("sum", "product", "unary") and all(
            self.is_expression(part) for part in parts if hasattr(part, "data")
        )

    def _is_modulo(self, call: Any) -> bool:
        """Whether this is `mod` of something, and of a domain or a number."""
        callee, listed = call.children[:2]
        if callee.children != ["mod"] or "mod" in self.scope.names or not listed or len(listed.children) != 2:
            return False
        size = listed.children[1]
        return bool(
            size.data == "number" or (size.data == "name" and size.children[0] not in self.scope.names)
        )

    def expression(self, syntax: Any) -> IndexExpr:
        parts = syntax.children
        if syntax.data != "subscript" and (table := self.table(syntax)) is not None and not table.rank:
            return lookup(table, ())
        if syntax.data == "number":
            return integer(self.declarations.whole_number(parts[0]))
        if syntax.data == "name":
            return self._name(syntax)
        if syntax.data in ("sum", "unary"):
            parts = parts if syntax.data == "unary" else ["+", *parts]
            return combine(
                [(self.expression(p), 1 if sign == "+" else -1) for sign, p in zip(parts[::2], parts[1::2])]
            )
        if syntax.data == "product":
            return self._product(syntax)
        if syntax.data == "subscript" and (table := self.table(parts[0])) is not None:
            return lookup(table, self.of(table, self.source.quote(parts[0]), syntax))
        if syntax.data == "call" and self._is_modulo(syntax):
            value, size = parts[1].children
            if size.data in ("name", "number") and self.domain(size.children[0]).kind in (
                "plain",
                "periodic",
            ):
                return wrap(self.expression(value), self.domain(size.children[0]))
        allowed = "indices, whole numbers, sizes, table entries and `mod(i, N)`, added or times whole numbers"
        raise self.source.error(
            f"`{self.source.quote(syntax)}` is not an index; an index is made of {allowed}", syntax
        )

    def _name(self, syntax: Any) -> IndexExpr:
        name = syntax.children[0]
        meaning = self.scope.names.get(name)
        if isinstance(meaning, Binder):
            return meaning.get()
        if meaning is None and name in self.domains and self.domains[name].kind != "continuous":
            return self.domains[name].size
        if meaning is not None or name in self.domains:
            raise self.source.error(f"`{name}` is not an index", syntax)
        bound = [other for other, value in self.scope.names.items() if isinstance(value, Binder)]
        hint = did_you_mean(name, bound) or f"; bind it with `sum({name}: ...)` or `array({name}: ...)`"
        raise self.source.error(f"the index `{name}` is not bound{hint}", syntax)

    def _product(self, syntax: Any, scale: int = 1) -> IndexExpr:
        value = self._times(syntax.children[0], scale)
        for operator, part in zip(syntax.children[1::2], syntax.children[2::2]):
            other = self.expression(part)
            numbers = [value.constant, *(weight for _, weight in value.terms)]
            if operator not in "/@" and not (value.terms and other.terms):
                value = value * other.constant if value.terms else other * value.constant
            elif (
                operator == "/"
                and not other.terms
                and other.constant
                and not any(n % other.constant for n in numbers)
            ):
                value = combine(
                    [(a, w // other.constant) for a, w in value.terms], value.constant // other.constant
                )
            else:
                raise self.source.error("an index can only be multiplied by a whole number", operator)
        return value

    def comparison(self, left: Syntax, relation: str, right: Syntax) -> Condition:
        # Sides such as `(B - 1) / 2` are compared as fractions, by clearing their denominators.
        scale = prod(self._divisors(left)) * prod(self._divisors(right))
        values = [self._times(left, scale), self._times(right, scale)]
        self._link([left, right], values)
        first, second = reversed(values) if relation[0] == "<" else values
        if relation in ("<", ">"):
            return compared(first, second + 1, ">=")
        normal: Relation = "==" if relation == "==" else "!=" if relation == "!=" else ">="
        return compared(first, second, normal)

    def _divisors(self, syntax: Any) -> list[int]:
        if syntax.data not in ("sum", "unary", "product"):
            return []
        parts = syntax.children
        own = [part for before, part in pairwise(parts) if before == "/" and part.data == "number"]
        inner = [divisor for part in parts if hasattr(part, "data") for divisor in self._divisors(part)]
        return [self.declarations.whole_number(part.children[0]) or 1 for part in own] + inner

    def _times(self, syntax: Any, scale: int) -> IndexExpr:
        parts = syntax.children
        if scale == 1 or syntax.data not in ("sum", "unary", "product"):
            return self.expression(syntax) * scale
        if syntax.data == "product":
            return self._product(syntax, scale)
        parts = parts if syntax.data == "unary" else ["+", *parts]
        return combine(
            [(self._times(p, scale), 1 if sign == "+" else -1) for sign, p in zip(parts[::2], parts[1::2])]
        )

    def _link(self, sides: Sequence[Syntax], values: Sequence[IndexExpr]) -> None:
        """Notes that indices are compared.

        An index with no better evidence ranges over the domain of what it is compared with.
        """
        binders = [binder for side in sides for binder in self._binders_in(side)]
        tables = [atom.domain for value in values for atom, _ in value.terms if isinstance(atom, Lookup)]
        known = [i.domain for value in values for i in indices_in(value) if i.domain is not UNDECIDED]
        for binder in binders:
            sources: list[Domain | Binder] = [
                *tables,
                *(other for other in binders if other is not binder),
                *known,
            ]
            binder.evidence += [(COMPARED, source) for source in sources]


def _is_number(syntax: Any) -> bool:
    return bool(syntax.data == "number" or (syntax.data == "unary" and _is_number(syntax.children[1])))
