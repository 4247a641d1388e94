"""The trace in progress, and what it learns about sizes.

Sizes stay symbolic where they can. When the code shows that two are equal, or needs one as a Python
integer, the trace starts again with that knowledge in the types of the parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

from combdiff.errors import CombdiffError, Place
from combdiff.frontend.scope import UNDECIDED
from combdiff.frontend.tracing.side_effects import SideEffects
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, unused_name
from combdiff.ir.indices import (
    NEVER,
    Condition,
    Domain,
    Extent,
    Index,
    IndexExpr,
    condition,
    fixed_domain,
    integer,
)
from combdiff.ir.ranges import implies


class Interruption(BaseException):
    """Not an Exception, so that an `except` in the traced code lets it pass."""


@dataclass(eq=False)
class Restart(Interruption):
    """`replacements` maps domains, or parameters, to what they turn out to be. None marks a constant."""

    replacements: dict[Any, Any]


@dataclass(eq=False)
class CannotMerge(Interruption):
    """Starts the trace again, to follow only the arm that the call takes at this branch."""

    site: str


class NeedsCall(Interruption):
    """The function can be traced only once a call tells its sizes or values."""


@dataclass(eq=False)
class Arm:
    """A side of a branch that is being traced though a call may not take it. `holds` is a traced truth value."""

    site: str
    serial: int
    holds: Any
    side_effects: SideEffects = field(default_factory=SideEffects)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Truth values or integers that the trace relied on, and the line that asked for them."""

    tensor: t.Tensor
    value: Any
    place: Place | None


# A trace of this many operations takes seconds to compile.
LONG_TRACE = 1500

ACTIVE: ContextVar[Trace | None] = ContextVar("trace", default=None)


def current() -> Trace:
    trace = ACTIVE.get()
    if trace is None:
        raise CombdiffError(
            "this works only inside a function that is decorated with `@cd.function`, on its thread"
        )
    return trace


@dataclass(eq=False)
class Trace:
    domains: dict[str, Domain]
    # The domains of undeclared arguments, which give way to all others.
    inferred: set[Domain]
    # The sizes in the call that started the trace, by name.
    example: Mapping[str, int] | None
    # Undeclared arguments that hold integers, and so may turn out to be tables or counts.
    integers: set[t.Variable]
    # Those of them that have negative entries, which no table has.
    signed: set[t.Variable]
    # Computes a tensor at the arguments of the call, if there is one.
    evaluate: Callable[[t.Tensor], Any] | None = None
    # The branches whose arms cannot be merged.
    unmerged: frozenset[str] = frozenset()
    # Whether matrix operations under a handler are tried on the values, and whether there are any.
    looks_for_failures: bool = False
    may_catch_failures: bool = False
    # An exception that NumPy would raise too, so that the code may handle it.
    catchable: Exception | None = None
    requirements: list[Condition] = field(default_factory=list)
    outcomes: dict[t.Tensor, Outcome] = field(default_factory=dict)
    # The open arms, outermost first, and the number of branches so far.
    arms: list[Arm] = field(default_factory=list)
    branches: int = 0
    # For each step of `cd.loop` that is being traced, what it has changed.
    loop_changes: list[dict[Any, Any]] = field(default_factory=list)
    side_effects: SideEffects = field(default_factory=SideEffects)
    inlined: list[Definition] = field(default_factory=list)
    letters: dict[tuple[str, int, str, str], None] = field(default_factory=dict)
    # The indices of the open `cd.sum`s and `cd.array`s, and the domains that their uses suggest.
    binders: dict[Index, list[tuple[int, Domain]]] = field(default_factory=dict)
    # Subscripts that need a guard, and the error to raise if they get none.
    unchecked: dict[tuple[t.Tensor, IndexExpr], CombdiffError] = field(default_factory=dict)
    # By `id`: the NumPy arrays that traced values were written to, each with the traced array in its place.
    overwritten: dict[int, Any] = field(default_factory=dict)
    writes: int = 0
    # By `id`: the names under which the code read NumPy arrays.
    names: dict[int, tuple[str, Any]] = field(default_factory=dict)
    # By `id`: the sources of random numbers that the code has seeded itself.
    seeded: dict[int, Any] = field(default_factory=dict)
    # How many joins and writes lie on top of each other in a term.
    layers: dict[node.Node, int] = field(default_factory=dict)
    kept_joins: int = 0
    # How many operations the code has asked for, and the line that it was at when they became many.
    operations: int = 0
    busy_line: Place | None = None
    # How many rules, and how many `try` statements with handlers, are running.
    open_rules: int = 0
    open_handlers: int = 0
    has_told_dtypes: bool = False
    # Whether the code computes with integer arguments, which single precision would round.
    has_integer_arithmetic: bool = False
    # NumPy and the traced code may swallow what is raised, so it is also kept here.
    raised: BaseException | None = None
    # Whether the code has seen a symbolic size, and so may have failed for want of an int.
    has_told_sizes: bool = False
    # Whether the code has made a real value complex, as in `x + 0j`, which the simplifier undoes.
    has_promoted: bool = False
    on_operation: Callable[[], None] | None = None

    def stop(self, reason: BaseException) -> NoReturn:
        self.raised = self.raised or reason
        raise reason

    @property
    def defers_writes(self) -> bool:
        """Whether the code that is being traced may run any number of times, so that even constants must wait."""
        return bool(self.arms or self.loop_changes)

    def note_change(self, key: Any, owner: Any) -> None:
        """Tells the open steps of `cd.loop` that an array, container or variable changes."""
        for changed in self.loop_changes:
            changed[key] = owner

    def needs_one_arm(self) -> None:
        """Starts again if an arm is being traced that the call may not take."""
        if self.arms:
            self.stop(CannotMerge(self.arms[-1].site))

    def sized(self, length: IndexExpr | int, divisor: int = 1) -> Domain:
        """The domain with `max(0, length // divisor)` elements."""
        length = integer(length) if isinstance(length, int) else length
        if not length.terms:
            size = max(0, length.constant // divisor)
            own = [d for d in self.domains.values() if d.fixed_size == size and d.kind == "plain"]
            return own[0] if len(own) == 1 else fixed_domain(size)
        if divisor > 1 and not any(weight % divisor for _, weight in length.terms):
            length, divisor = exact_quotient(length, divisor), 1
        if isinstance(length, Extent) and divisor == 1 and length.domain.kind != "centered":
            return length.domain
        return self.derived(length, divisor)

    def derived(self, length: IndexExpr, divisor: int = 1, kind: Any = "plain") -> Domain:
        for domain in self.domains.values():
            if (domain.length, domain.divisor, domain.kind) == (length, divisor, kind):
                return domain
        stem = next((domain.name for domain in _given(length)), "D")
        name = unused_name(stem, [stem, *self.domains])
        self.domains[name] = Domain(name, kind, length, divisor)
        return self.domains[name]

    def size(self, domain: Domain) -> IndexExpr:
        if domain.kind == "continuous":
            raise CombdiffError(f"the continuous domain {domain.name} has no size; use `cd.sum` over it")
        size = unclamped_size(domain)
        self.assume(condition(size, ">="))
        return size

    def knows(self, needed: Condition, given: Iterable[Condition] = ()) -> bool:
        return implies([*self.requirements, *given], needed)

    def assume(self, needed: Condition, otherwise: str = "an index is out of range") -> None:
        """Restricts this trace to the sizes for which an inequality holds."""
        if self.knows(needed):
            return
        if needed is NEVER:
            raise CombdiffError(otherwise)
        value = self.in_example(needed.value)
        if (value is not None and value < 0) or self.knows(needed.negated()):
            self.pin(needed.value)
        self.requirements.append(needed)

    def decide(self, test: Condition) -> bool:
        """The truth of a comparison of sizes. Where it depends on them they are fixed, so the formula shows it."""
        if self.knows(test) or self.knows(test.negated()):
            return self.knows(test)
        if test.relation != ">=" and test.modulus is None and self.in_example(test.value) == 0:
            self._solve(test.value)
        self.pin(test)

    def pin(self, *terms: node.Node) -> NoReturn:
        """Starts again, with the sizes that these terms mention fixed at those of the call."""
        domains = _given(*terms)
        if not domains or UNDECIDED in domains:
            raise CombdiffError("this needs an integer that is known when the function is traced")
        sizes = self.example or {}
        if any(domain.name not in sizes for domain in domains):
            self.stop(NeedsCall())
        self.stop(Restart({d: self._becoming(d, fixed_domain(sizes[d.name])) for d in domains}))

    def in_example(self, value: IndexExpr) -> int | None:
        total = value.constant
        for atom, weight in value.terms:
            assert isinstance(atom, Extent)
            size = self._example_size(atom.domain)
            if size is None:
                return None
            total += weight * (size // 2 if atom.domain.kind == "centered" else size)
        return total

    def _example_size(self, domain: Domain) -> int | None:
        if domain.length is None:
            return (self.example or {}).get(domain.name)
        length = self.in_example(domain.length)
        return None if length is None else max(0, length // domain.divisor)

    def unify(self, a: Domain, b: Domain, mismatch: str) -> Domain:
        """Makes two sizes equal, and returns the domain to use for both."""
        if a is b or UNDECIDED in (a, b):
            return b if a is UNDECIDED else a
        difference = unclamped_size(a) - unclamped_size(b)
        if "continuous" in (a.kind, b.kind):
            raise CombdiffError(mismatch)
        if difference is not integer(0):
            sizes = self._example_size(a), self._example_size(b)
            if None not in sizes and sizes[0] != sizes[1]:
                if 1 in sizes and (a, b)[sizes.index(1)].fixed_size is None:
                    self.pin((a, b)[sizes.index(1)])
                raise CombdiffError(f"{mismatch} ({sizes[0]} and {sizes[1]} elements)")
            self._equate(a, b, difference, mismatch)
        return max(a, b, key=lambda domain: (domain.kind != "plain", not domain.name.isdigit()))

    def _equate(self, a: Domain, b: Domain, difference: IndexExpr, mismatch: str) -> None:
        for own, other in sorted([(b, a), (a, b)], key=lambda pair: pair[0] not in self.inferred):
            is_free = own.length is None and own not in _given(other)
            if is_free and (own in self.inferred or other.length is not None) and other.kind != "centered":
                self.stop(Restart({own: self._becoming(own, other)}))
        self._solve(difference)
        if not difference.terms and self.example is not None:
            self.pin(a, b)
        declared = [atom for atom, _ in difference.terms if not getattr(atom, "domain", a).length]
        if not difference.terms or len(declared) == len(difference.terms) > 1:
            raise CombdiffError(mismatch)
        for side in (difference, -difference):
            self.assume(condition(side, ">="), mismatch)

    def _solve(self, zero: IndexExpr) -> None:
        """Starts again if the equation gives one size in terms of others."""
        terms = [(atom.domain, atom, weight) for atom, weight in zero.terms if isinstance(atom, Extent)]
        for own, atom, weight in sorted(terms, key=lambda term: term[0] in self.inferred)[::-1]:
            rest = (zero - atom * weight) * -weight
            if own.length is not None or own.kind == "centered" or abs(weight) != 1 or own in _given(rest):
                continue
            if rest.constant < 0 and all(weight < 0 for _, weight in rest.terms):
                continue
            other = self.sized(rest)
            if own in self.inferred or other.length is not None:
                self.stop(Restart({own: self._becoming(own, other)}))

    def _becoming(self, own: Domain, other: Domain) -> Domain:
        """A declared domain keeps its name and kind."""
        return other if own in self.inferred else Domain(own.name, own.kind, other.length, other.divisor)


def unclamped_size(domain: Domain) -> IndexExpr:
    """The size, except that N - 2 is negative where the domain is empty."""
    is_affine = domain.length is not None and domain.divisor == 1 and domain.fixed_size is None
    return domain.length if domain.length is not None and is_affine else domain.size


def exact_quotient(value: IndexExpr, divisor: int) -> IndexExpr:
    """`value // divisor`, where the divisor divides every coefficient."""
    parts = (atom * (weight // divisor) for atom, weight in value.terms)
    return sum(parts, integer(value.constant // divisor))


def _given(*terms: node.Node) -> list[Domain]:
    """The domains in these terms whose sizes only a call tells."""
    return [domain for domain in node.find(terms, Domain) if domain.length is None]
