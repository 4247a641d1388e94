"""Immutable hash-consed nodes: equal structure is the same object, so `is` compares and dicts memoise."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import lru_cache
from hashlib import blake2b
from inspect import get_annotations
from typing import Any, ParamSpec, TypeVar, dataclass_transform
from weakref import WeakValueDictionary

from combdiff.ir.operation import Operation

N = TypeVar("N", bound="Node")
P = ParamSpec("P")
T = TypeVar("T")

_nodes: WeakValueDictionary[tuple[Any, ...], Any] = WeakValueDictionary()
_creating = threading.RLock()
_NOTHING: frozenset[Any] = frozenset()
# For each cache that holds terms, what empties it.
TERM_CACHES: list[Callable[[], None]] = []


@dataclass_transform(eq_default=False)
class _Interned(type):
    """Makes a subclass's annotations its fields, which are passed by position."""

    field_names: tuple[str, ...]

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        cls.field_names = tuple(k for k, v in get_annotations(cls).items() if "ClassVar" not in str(v))

    def __call__(cls, *fields: Any) -> Any:
        if len(fields) < len(cls.field_names):
            fields += tuple(getattr(cls, name) for name in cls.field_names[len(fields) :])
        key = (cls, fields)
        node = _nodes.get(key)
        if node is None:
            with _creating:
                node = _nodes.get(key)
                if node is None:
                    node = _nodes[key] = super().__call__(*fields)
        return node


class Node(metaclass=_Interned):
    """What is known of a node is computed from its children as it is made, so no query recurses."""

    def __init__(self, *fields: Any) -> None:
        self.__dict__.update(zip(type(self).field_names, fields))
        children: list[Node] = []
        self.fields = fields
        # Unlike `hash`, the digest is the same in every process, so it can order terms.
        self.digest: int = hash((_text_digest(type(self).__name__), _scan(fields, children)))
        self.children = tuple(children)
        self.free_indices: frozenset[Any] = _union(child.free_indices for child in children)
        self.free_variables: frozenset[Any] = _union(child.free_variables for child in children)
        self._derive()

    def _derive(self) -> None:
        """Sets the attributes that follow from the fields."""

    @classmethod
    def _remake(cls, *fields: Any) -> Node:
        """The constructor to use after children changed. It restores any normal form."""
        return cls(*fields)

    def with_children(self, replace: Callable[[Any], Any]) -> Any:
        """Returns the same node with `replace` applied to each child."""
        fields = _map_nodes(self.fields, replace)
        return self if fields == self.fields else self._remake(*fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.fields

    def __repr__(self) -> str:
        shown = (repr(f) if isinstance(f, str | int | Fraction) else "..." for f in self.fields)
        return f"{type(self).__name__}({', '.join(shown)})"


@lru_cache(maxsize=4096)
def _text_digest(text: str) -> int:
    return _bytes_digest(text.encode(errors="replace"))


def _bytes_digest(data: bytes) -> int:
    return int.from_bytes(blake2b(data, digest_size=7).digest())


def _scan(value: Any, children: list[Node]) -> int:
    if isinstance(value, Node):
        children.append(value)
        return value.digest
    if isinstance(value, tuple):
        return hash(tuple([_scan(item, children) for item in value]))
    if isinstance(value, str | Operation):
        return _text_digest(getattr(value, "name", value))
    if isinstance(value, bytes):
        return _bytes_digest(value)
    # Doubled because hash(-1) == hash(-2).
    return 1 if value is None else hash((2 * value.numerator, value.denominator))


def _union(sets: Iterable[frozenset[Any]]) -> frozenset[Any]:
    distinct = [members for members in sets if members]
    if not distinct:
        return _NOTHING
    largest = max(distinct, key=len)
    missing = [members for members in distinct if members is not largest and not members <= largest]
    return largest.union(*missing) if missing else largest


def _map_nodes(value: Any, replace: Callable[[Any], Any]) -> Any:
    if isinstance(value, Node):
        return replace(value)
    if type(value) is tuple:
        return tuple([_map_nodes(item, replace) for item in value])
    return value


def term_cache(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Returns a decorator that remembers results until `forget_terms`, for functions whose arguments are terms."""

    def decorate(function: Callable[P, T]) -> Any:
        cached = lru_cache(size)(function)
        TERM_CACHES.append(cached.cache_clear)
        return cached

    return decorate


def forget_terms() -> None:
    """Empties the caches of terms, which would keep a dropped function's literal arrays alive."""
    for clear in TERM_CACHES:
        clear()


def postorder(roots: Iterable[Node], enter: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node once, children first. The children of a node that `enter` refuses are left out."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if enter is None or enter(node):
                stack.extend([(child, False) for child in reversed(node.children) if child not in seen])
    return order


def find(roots: Iterable[Node], kind: type[N]) -> list[N]:
    return [node for node in postorder(roots) if isinstance(node, kind)]


def replace(roots: Iterable[N], replacements: dict[Any, Any]) -> list[N]:
    """Replaces variables, domains or closed tensors everywhere. Bound indices are not renamed."""
    roots = list(roots)
    done = dict(replacements)
    for node in postorder(roots, lambda node: node not in replacements):
        if node not in done:
            done[node] = node.with_children(done.__getitem__)
    return [done[root] for root in roots]
