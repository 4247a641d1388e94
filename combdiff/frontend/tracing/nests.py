"""Arguments that are nested lists, tuples and dicts of arrays. Each array becomes a parameter of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir.definition import unused_name


@dataclass(frozen=True)
class Structure:
    """The form of a nest: a container, whose items are structures or the names of parameters."""

    kind: Any
    keys: tuple[Any, ...]
    items: tuple[Structure | str, ...]


def is_nest(value: Any) -> bool:
    """Whether it is a container, other than lists or tuples of numbers that spell out one array."""
    if isinstance(value, dict) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return True
    return isinstance(value, list | tuple) and _spelled_shape(value) is None


def _spelled_shape(value: Any) -> tuple[int, ...] | None:
    if not isinstance(value, list | tuple):
        return () if isinstance(value, Number | np.bool_) else None
    shapes = set(map(_spelled_shape, value)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def take_apart(name: str, value: Any, found: dict[str, Any], taken: list[str]) -> Structure:
    """The nest of a container. What it holds goes into `found`, under new names such as `layers_0_W`."""
    keys = tuple(value) if isinstance(value, dict) else tuple(range(len(value)))
    items: list[Structure | str] = []
    for key, label in zip(keys, getattr(value, "_fields", keys)):
        inner = name + "_" + re.sub(r"\W", "_", str(label))
        if is_nest(value[key]):
            items.append(take_apart(inner, value[key], found, taken))
        else:
            items.append(inner := unused_name(inner, taken))
            found[inner] = value[key]
            taken.append(inner)
    return Structure(type(value), keys, tuple(items))


def names_in(nest: Structure | str) -> list[str]:
    return [nest] if isinstance(nest, str) else [name for item in nest.items for name in names_in(item)]


def put_together(nest: Structure | str, values: Mapping[str, Any]) -> Any:
    """The container with these values. A name that has none gets None."""
    if isinstance(nest, str):
        return values.get(nest)
    items = [put_together(item, values) for item in nest.items]
    if issubclass(nest.kind, dict):
        return dict(zip(nest.keys, items))
    return nest.kind(*items) if hasattr(nest.kind, "_fields") else nest.kind(items)


def matched(nest: Structure | str, value: Any) -> Iterator[tuple[str, Any]]:
    """The names of a nest, each with what another container of the same form has in its place."""
    if isinstance(nest, str):
        yield nest, value
        return
    try:
        items = [value[key] for key in nest.keys] if len(value) == len(nest.keys) else None
    except (TypeError, LookupError):
        items = None
    if items is None:
        raise CombdiffError("a direction must be nested in the same way as its variable")
    for item, part in zip(nest.items, items):
        yield from matched(item, part)
