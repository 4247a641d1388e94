"""The forms that bind indices or guard a body: the reductions, `array`, an indexed `let`, and `where`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from lark import Tree

from combdiff.errors import CombdiffError
from combdiff.frontend import builtins
from combdiff.frontend.builtins import Value, as_scalar, as_tensor, elementwise
from combdiff.frontend.declarations import MOST_RANK
from combdiff.frontend.parser import Syntax
from combdiff.frontend.scope import Binder
from combdiff.frontend.subscripts import Subscripts
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Condition, Domain, Index, fresh_axes
from combdiff.ir.operation import ArrayOperation
from combdiff.operations import ARRAY_OPERATIONS
from combdiff.operations.piecewise import negation

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_PASTED = {"≤": "<=", "≥": ">=", "≠": "!="}

# One comparison: its two sides and its relation.
Test = tuple[Syntax, str, Syntax]


# The forms that take indices and a body.
BINDERS = frozenset(
    [
        "array",
        *(name for name, row in ARRAY_OPERATIONS.items() if row.outputs == ((),) and len(row.inputs[0]) == 1),
    ]
)


def _indicator(relation: str, holds: bool, left: t.Scalar, right: t.Scalar) -> t.Scalar:
    test = builtins.indicator(left, relation, right)
    return test if holds else negation(test)


class Binding:
    def __init__(self, subscripts: Subscripts, value: Callable[[Syntax], Value]) -> None:
        self.subscripts = subscripts
        self.source = subscripts.source
        self.scope = subscripts.scope
        self.value = value
        # Domains that earlier readings of a binder settled, by its position in the text.
        self.decided: dict[int, Domain] = {}

    def where(self, test: Any, then: Syntax, otherwise: Syntax) -> Value:
        tests = self._tests(test.children if test.data == "conjunction" else [test])
        return self._either(tests, then, lambda: self.value(otherwise))

    def _either(self, tests: Sequence[Test], then: Syntax, otherwise: Callable[[], Value]) -> Value:
        """The other branch is taken where one test fails and all before it hold."""
        branches = [self._only_if(tests, then, lambda: self.value(then))]
        branches += [self._only_if(tests[:n], then, otherwise, failing) for n, failing in enumerate(tests)]
        return elementwise(lambda *terms: build.add(terms), *branches)

    def _tests(self, comparisons: Sequence[Any]) -> list[Test]:
        for comparison in comparisons:
            if comparison.data != "comparison":
                raise self.source.error("expected a comparison, such as `i < j`", comparison)
        chains = [comparison.children for comparison in comparisons]
        return [
            (c[n - 1], _PASTED.get(c[n], str(c[n])), c[n + 1]) for c in chains for n in range(1, len(c), 2)
        ]

    def _without_abs(self, test: Test) -> list[Test]:
        """Returns a test, or the two bounds that it stands for.

        `abs(i - j) <= 1` is two bounds on an index, which can narrow a sum where a test of values cannot.
        """
        left: Any = test[0]
        if (
            left.data != "call"
            or test[1][0] != "<"
            or left.children[0].children != ["abs"]
            or "abs" in self.scope.names
        ):
            return [test]
        inner = left.children[1].children if left.children[1] else []
        if len(inner) != 1 or not all(map(self.subscripts.is_expression, (inner[0], test[2]))):
            return [test]
        return [(side, *test[1:]) for side in (inner[0], Tree("unary", ["-", inner[0]], inner[0].meta))]

    def _only_if(
        self, tests: Sequence[Test], body: Syntax, evaluate: Callable[[], Value], failing: Test | None = None
    ) -> Value:
        mark = len(self.scope.obligations)
        value = evaluate()
        conditions: list[Condition] = []
        indicators: list[Value] = []
        cases = [(part, True) for test in tests for part in self._without_abs(test)]
        for (left, relation, right), holds in cases + ([(failing, False)] if failing else []):
            if self.subscripts.is_expression(left) and self.subscripts.is_expression(right):
                conditions.append(
                    self.subscripts.comparison(left, relation if holds else _OPPOSITE[relation], right)
                )
            else:
                indicators.append(
                    elementwise(partial(_indicator, relation, holds), self.value(left), self.value(right))
                )
        self.scope.guard_since(mark, tuple(conditions))
        with self.source.blaming(body):
            return elementwise(lambda *xs: build.guard(conditions, build.multiply(xs)), *indicators, value)

    def bind(self, kind: str, written: Sequence[Any], guard: Any, body: Syntax) -> Value:
        binders, row = self._binders(written), ARRAY_OPERATIONS.get(kind)
        marks = len(self.scope.obligations), len(self.scope.inlined)
        with self.scope.nested({binder.name: binder for binder in binders}):
            tests = self._tests(guard.children) if guard else []
            if not tests or row is None or row.neutral is t.ZERO:
                value = self._only_if(tests, body, lambda: self.value(body))
            elif row.neutral is None:
                raise self.source.error(f"`{kind}` cannot take a guard", guard)
            else:
                value = self._either(tests, body, lambda: row.neutral)
        for binder, syntax in zip(binders, written):
            domain = binder.likeliest_domain()
            if domain is not None:
                self.decided[syntax.meta.start_pos] = domain
            elif not any(
                other.index is None for other in self.scope.names.values() if isinstance(other, Binder)
            ):
                message = f"nothing tells the domain of `{binder.name}`; write `{binder.name} in N`"
                raise self.source.error(message, syntax)
            else:
                self._wait_for_outer_binders()
        is_guess = any(binder.was_guessed or binder.index is None for binder in binders)
        if is_guess and all(syntax.meta.start_pos in self.decided for syntax in written):
            del self.scope.obligations[marks[0] :], self.scope.inlined[marks[1] :]
            return self.bind(kind, written, guard, body)
        indices = tuple(binder.get() for binder in binders)
        if kind == "sum":
            return elementwise(lambda x: build.contract(indices, x), value)
        if row is not None:
            return self._reduced(row, indices, value)
        inner = as_tensor(value)
        rest = build.tabulate(inner.domains, lambda *axes: inner[axes] if axes else as_scalar(value))
        return t.Array(indices + rest.axes, rest.body)

    def _reduced(self, row: ArrayOperation, indices: tuple[Index, ...], value: Value) -> Value:
        inner = as_tensor(value)
        axes = fresh_axes(inner.domains)
        values = t.Array((*axes, *indices), inner[axes] if axes else as_scalar(value))
        if len(indices) > 1 and not row.has_group:
            raise CombdiffError(f"`{row.name}` takes one index")
        return builtins.array_applied(row, [values], len(indices))[0]

    def _wait_for_outer_binders(self) -> None:
        for other in self.scope.names.values():
            if isinstance(other, Binder) and other.index is None:
                other.was_guessed = True

    def _binders(self, written: Sequence[Any]) -> list[Binder]:
        if len(written) > MOST_RANK:
            raise self.source.error(f"at most {MOST_RANK} indices can be bound at once", written[MOST_RANK])
        binders: list[Binder] = []
        for syntax in written:
            if syntax.data not in ("name", "ranged"):
                raise self.source.error("expected the name of an index, such as `i` or `b in B`", syntax)
            binder = Binder(str(syntax.children[0]), is_declared=syntax.data == "ranged")
            if any(binder.name == other.name for other in binders):
                raise self.source.error(f"the index `{binder.name}` is listed twice", syntax)
            domain = self.subscripts.domain(syntax.children[1]) if binder.is_declared else None
            if domain := domain or self.decided.get(syntax.meta.start_pos):
                binder.decide(domain)
            binders.append(binder)
        return binders
