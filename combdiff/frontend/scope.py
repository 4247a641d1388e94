"""What names mean inside one definition, the inference of index domains, and the proofs that subscripts fit."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from combdiff.errors import CombdiffError
from combdiff.ir.definition import Definition
from combdiff.ir.indices import ALWAYS, NEVER, Condition, Domain, Index, fresh
from combdiff.ir.ranges import implies

UNDECIDED = Domain("?")

# How strongly a use suggests a domain, strongest first.
SUBSCRIPT, OFFSET, PART, COMPARED = range(4)


@dataclass(eq=False)
class Binder:
    """An index of a `sum`, `array` or `let`. Without `in`, its uses decide its domain."""

    name: str
    index: Index | None = None
    is_declared: bool = False
    evidence: list[tuple[int, Domain | Binder]] = field(default_factory=list)
    was_guessed: bool = False

    def decide(self, domain: Domain) -> None:
        self.index = fresh(domain, self.name)

    def get(self) -> Index:
        """Returns the index that this binder stands for.

        Before the domain is known this is a stand-in, and the body will be read again.
        """
        if self.index is None:
            self.was_guessed = True
            return Index(self.name, UNDECIDED)
        return self.index

    def likeliest_domain(self, asking: tuple[Binder, ...] = ()) -> Domain | None:
        if self.index is not None:
            return self.index.domain
        for _, source in sorted(self.evidence, key=lambda item: item[0]):
            if isinstance(source, Domain):
                return source
            if source not in asking and (domain := source.likeliest_domain((*asking, self))) is not None:
                return domain
        return None


class Obligation(NamedTuple):
    """`needed` must follow from `given` and the guards further out, or `error` is the user's."""

    needed: Condition
    given: tuple[Condition, ...]
    error: CombdiffError


class Scope:
    def __init__(self) -> None:
        self.names: ChainMap[str, Any] = ChainMap()
        self.obligations: list[Obligation] = []
        self.assumed_sizes: list[Condition] = []
        # The calls made so far, which bring their assumptions and requirements with them.
        self.inlined: list[Definition] = []

    @contextmanager
    def nested(self, names: dict[str, Any]) -> Iterator[None]:
        self.names = self.names.new_child(names)
        try:
            yield
        finally:
            self.names = self.names.parents

    def guard_since(self, mark: int, conditions: tuple[Condition, ...]) -> None:
        self.obligations[mark:] = [o._replace(given=o.given + conditions) for o in self.obligations[mark:]]

    def discharge(self) -> list[Condition]:
        """Raises for a subscript that can leave its domain. Returns what is left to check of the sizes."""
        requirements = [c for c in self.assumed_sizes if c is not ALWAYS]
        for needed, given, error in self.obligations:
            if not implies((*given, *self.assumed_sizes), needed):
                if needed.free_indices or needed.free_variables or needed is NEVER:
                    raise error
                requirements.append(needed)
        return requirements
