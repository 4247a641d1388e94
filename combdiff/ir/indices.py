"""Domains, integer index expressions, and conditions on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import count
from math import gcd
from typing import Any, Literal

from combdiff.ir.node import Node, term_cache

Kind = Literal["plain", "periodic", "centered", "continuous"]
Relation = Literal[">=", "==", "!="]

_serials = count(1)
_REMEMBERED = 1 << 13


class Domain(Node):
    """A range of index values. With a `length` its size is `max(0, length // divisor)`, else it is given."""

    name: str
    kind: Kind = "plain"
    length: IndexExpr | None = None
    divisor: int = 1

    @property
    def components(self) -> tuple[Domain, ...]:
        """The axis that a derivative along this domain adds, which is none on a line."""
        return ()

    @property
    def fixed_size(self) -> int | None:
        if self.length is None or self.length.terms:
            return None
        return max(0, self.length.constant // self.divisor)

    def has_size_of(self, other: Domain) -> bool:
        """Whether their declarations make the two equally large."""
        if self.fixed_size is not None or self.length is None:
            return self is other or self.fixed_size == other.fixed_size is not None
        return (self.length, self.divisor) == (other.length, other.divisor)

    @property
    def extent(self) -> IndexExpr:
        """The size, or for a centered domain its largest value."""
        size = self.fixed_size
        if size is None:
            return Extent(self)
        return integer(size // 2 if self.kind == "centered" else size)

    @property
    def size(self) -> IndexExpr:
        return self.extent * 2 + 1 if self.kind == "centered" else self.extent

    @property
    def first(self) -> IndexExpr:
        return -self.extent if self.kind == "centered" else integer(0)

    @property
    def last(self) -> IndexExpr:
        return self.extent if self.kind == "centered" else self.extent - 1


class Continuum(Domain):
    """The points of a space with two or more dimensions."""

    name: str
    kind: Kind
    length: None
    divisor: int
    dimensions: int = 3

    @property
    def components(self) -> tuple[Domain, ...]:
        return (fixed_domain(self.dimensions),)


class IndexExpr(Node):
    """An integer combination of atoms plus a constant. An atom stands for itself, with coefficient one."""

    @property
    def terms(self) -> tuple[tuple[IndexExpr, int], ...]:
        return ((self, 1),)

    @property
    def constant(self) -> int:
        return 0

    @property
    def order(self) -> tuple[Any, ...]:
        """Sorts indices first, then table entries and wrapped values, and sizes last."""
        return (2, "", 0, self.digest)

    def coefficient(self, atom: IndexExpr) -> int:
        return next((weight for other, weight in self.terms if other is atom), 0)

    def __add__(self, other: IndexExpr | int) -> IndexExpr:
        return _sum(self, other)

    def __sub__(self, other: IndexExpr | int) -> IndexExpr:
        return self + -other

    def __mul__(self, weight: int) -> IndexExpr:
        return _multiple(self, weight)

    def __neg__(self) -> IndexExpr:
        return self * -1


class Index(IndexExpr):
    """An index variable. `serial` tells apart indices that share a name."""

    name: str
    domain: Domain
    serial: int = 0

    def _derive(self) -> None:
        self.free_indices = frozenset([self])

    @property
    def order(self) -> tuple[Any, ...]:
        # Canonical axes (@) sort before canonical dummies (#).
        return (0, "~" if self.name == "#" else self.name, self.serial, self.digest)


class Extent(IndexExpr):
    domain: Domain

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        domain: Domain = fields[0]
        return domain.extent

    @property
    def order(self) -> tuple[Any, ...]:
        return (3, self.domain.name, 0, self.digest)


class Lookup(IndexExpr):
    """An entry of an integer table, whose values lie in `domain`."""

    table: Any
    args: tuple[IndexExpr, ...]
    domain: Domain

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        table, args, domain = fields
        return cls(table, in_slots(args, table.domains), domain)


class Wrapped(IndexExpr):
    """`value` modulo the size of `domain`."""

    value: IndexExpr
    domain: Domain

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        return wrap(*fields)


class Affine(IndexExpr):
    weights: tuple[tuple[IndexExpr, int], ...]
    offset: int

    @property
    def terms(self) -> tuple[tuple[IndexExpr, int], ...]:
        return self.weights

    @property
    def constant(self) -> int:
        return self.offset

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        return combine(*fields)


def fixed_domain(size: int) -> Domain:
    """The domain that a literal size, as in `real[3]`, stands for."""
    return Domain(str(size), "plain", integer(size))


def fresh(domain: Domain, name: str = "") -> Index:
    return Index(name, domain, next(_serials))


def fresh_axes(domains: Iterable[Domain]) -> tuple[Index, ...]:
    return tuple(fresh(domain) for domain in domains)


def canonical_axes(domains: Iterable[Domain]) -> tuple[Index, ...]:
    return tuple(Index("@", domain, position) for position, domain in enumerate(domains))


def integer(value: int) -> IndexExpr:
    return Affine((), value)


def combine(parts: Iterable[tuple[IndexExpr, int]], constant: int = 0) -> IndexExpr:
    weights: dict[IndexExpr, int] = {}
    for part, scale in parts:
        constant += scale * part.constant
        for atom, weight in part.terms:
            weights[atom] = weights.get(atom, 0) + scale * weight
    terms = sorted((term for term in weights.items() if term[1]), key=lambda term: term[0].order)
    if len(terms) == 1 and terms[0][1] == 1 and constant == 0:
        return terms[0][0]
    return Affine(tuple(terms), constant)


@term_cache(_REMEMBERED)
def _sum(left: IndexExpr, right: IndexExpr | int) -> IndexExpr:
    return combine([(left, 1)], right) if isinstance(right, int) else combine([(left, 1), (right, 1)])


@term_cache(_REMEMBERED)
def _multiple(value: IndexExpr, weight: int) -> IndexExpr:
    return combine([(value, weight)])


@term_cache(_REMEMBERED)
def modulo(value: IndexExpr, domain: Domain) -> IndexExpr:
    """The simplest expression that is congruent to `value` modulo the size of `domain`."""
    if isinstance(value, Index):
        return value
    parts = [
        (atom.value if isinstance(atom, Wrapped) and atom.domain is domain else atom, weight)
        for atom, weight in value.terms
        if atom is not domain.extent
    ]
    value, size = combine(parts, value.constant), domain.fixed_size
    if not size:
        return value
    nearest = (value.constant + (size - 1) // 2) % size - (size - 1) // 2
    return combine(value.terms, nearest if value.terms else value.constant % size)


def wrap(value: IndexExpr, domain: Domain) -> IndexExpr:
    value = modulo(value, domain)
    if isinstance(value, Index | Lookup) and value.domain is domain:
        return value
    if not value.terms and (value.constant == 0 or domain.fixed_size):
        return value
    return Wrapped(value, domain)


def in_slots(args: Iterable[IndexExpr], domains: Iterable[Domain]) -> tuple[IndexExpr, ...]:
    """Subscripts in their normal form: a periodic axis wraps by itself."""
    return tuple([modulo(a, d) if d.kind == "periodic" else a for a, d in zip(args, domains, strict=True)])


def index_values(indices: Iterable[Index], values: Iterable[IndexExpr]) -> dict[Index, IndexExpr]:
    """The substitution that reads axes at subscripts."""
    return {i: wrap(v, i.domain) if i.domain.kind == "periodic" else v for i, v in zip(indices, values)}


def substitute(value: IndexExpr, values: Mapping[Index, IndexExpr]) -> IndexExpr:
    if isinstance(value, Index):
        return values.get(value, value)
    if value.free_indices.isdisjoint(values):
        return value
    return _substituted(value, tuple([(index, values.get(index, index)) for index in value.free_indices]))


@term_cache(_REMEMBERED)
def _substituted(value: IndexExpr, pairs: tuple[tuple[Index, IndexExpr], ...]) -> IndexExpr:
    values = dict(pairs)
    result: IndexExpr = value.with_children(
        lambda c: substitute(c, values) if isinstance(c, IndexExpr) else c
    )
    return result


def indices_in(value: IndexExpr) -> list[Index]:
    """The free indices, in an order that does not depend on the hash seed."""
    return [value] if isinstance(value, Index) else sorted(value.free_indices, key=lambda index: index.order)


class Condition(Node):
    """`value relation 0`, modulo the size of `modulus` if there is one. On a continuous domain, a Dirac delta."""

    value: IndexExpr
    relation: Relation
    modulus: Domain | None = None

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        return condition(*fields)

    def substitute(self, values: Mapping[Index, IndexExpr]) -> Condition:
        if self.free_indices.isdisjoint(values):
            return self
        return condition(substitute(self.value, values), self.relation, self.modulus)

    def negated(self) -> Condition:
        if self.relation == ">=":
            return condition(-self.value - 1, ">=")
        return condition(self.value, "!=" if self.relation == "==" else "==", self.modulus)

    @property
    def is_dirac(self) -> bool:
        return any(index.domain.kind == "continuous" for index in self.free_indices)


ALWAYS = Condition(integer(0), ">=")
NEVER = Condition(integer(-1), ">=")


@term_cache(_REMEMBERED)
def condition(value: IndexExpr, relation: Relation, modulus: Domain | None = None) -> Condition:
    """A condition in normal form, which may be ALWAYS or NEVER."""
    if modulus is not None:
        value = modulo(value, modulus)
    if not value.terms and (modulus is None or modulus.fixed_size or value.constant == 0):
        truth = {">=": value.constant >= 0, "==": value.constant == 0, "!=": value.constant != 0}
        return ALWAYS if truth[relation] else NEVER
    if relation != ">=" and (value.terms[0][1] if value.terms else value.constant) < 0:
        value = -value
    common = gcd(*(weight for _, weight in value.terms))
    if common > 1 and modulus is None and not Condition(value, relation).is_dirac:
        if relation != ">=" and value.constant % common:
            return ALWAYS if relation == "!=" else NEVER
        value = combine([(atom, weight // common) for atom, weight in value.terms], value.constant // common)
    return Condition(value, relation, modulus)


def equal_in(domain: Domain, left: IndexExpr, right: IndexExpr) -> Condition:
    """Returns the condition that two subscripts of one axis name the same element."""
    wraps = domain.kind == "periodic" or any(
        isinstance(e, Wrapped) and e.domain is domain for e in (left, right)
    )
    return condition(left - right, "==", domain if wraps else None)


def compared(left: IndexExpr, right: IndexExpr, relation: Relation) -> Condition:
    """A comparison as the language reads it: `==` and `!=` between points of a periodic domain wrap around."""
    if relation == ">=":
        return condition(left - right, relation)
    for wrapped, other in ((left, right), (right, left)):
        if isinstance(wrapped, Wrapped) and (
            other is integer(0) or getattr(other, "domain", None) is wrapped.domain
        ):
            return condition(left - right, relation, wrapped.domain)
    atoms = [atom for atom, _ in left.terms + right.terms if isinstance(atom, Index | Lookup)]
    domains = list(dict.fromkeys(atom.domain for atom in atoms if atom.domain.kind != "centered"))
    return condition(
        left - right, relation, domains[0] if [d.kind for d in domains] == ["periodic"] else None
    )


def within(value: IndexExpr, domain: Domain) -> tuple[Condition, ...]:
    """The conditions under which `value` is a subscript of `domain`."""
    if domain.kind in ("periodic", "continuous"):
        return ()
    if isinstance(value, Index | Lookup | Wrapped) and value.domain is domain:
        return ()
    bounds = (condition(value - domain.first, ">="), condition(domain.last - value, ">="))
    return tuple(bound for bound in bounds if bound is not ALWAYS)
