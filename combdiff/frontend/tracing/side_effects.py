"""What the traced code stores in Python's own containers and variables, recorded so that it can be undone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CellType
from typing import Any


@dataclass(frozen=True, eq=False)
class Store:
    """A list, set or dict, the attributes of an object, or one variable. Its content is a list, set or dict."""

    key: Any
    read: Callable[[], Any]
    write: Callable[[Any], None]


def store_of(owner: Any) -> Store | None:
    """The store that assigning to an item or attribute of this object changes, if it can be read."""
    if isinstance(owner, CellType):
        return Store(id(owner), lambda: _in_cell(owner), lambda content: _fill_cell(owner, content))
    container = owner if isinstance(owner, list | set | dict) else getattr(owner, "__dict__", None)
    for kind in (list, set, dict):
        if isinstance(container, kind):
            return Store(id(container), lambda: kind(container), lambda new: _refill(container, new))  # noqa: B023
    return None


def global_variable(namespace: dict[str, Any], name: str) -> Store:
    def write(content: dict[str, Any]) -> None:
        namespace.update(content) if content else namespace.pop(name, None)

    return Store((id(namespace), name), lambda: {name: namespace[name]} if name in namespace else {}, write)


def _in_cell(cell: CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _fill_cell(cell: CellType, content: list[Any]) -> None:
    if content:
        (cell.cell_contents,) = content
    elif _in_cell(cell):
        del cell.cell_contents


def _refill(container: Any, content: Any) -> None:
    if isinstance(container, dict):
        # Another thread that reads an attribute meanwhile must find it.
        container.update(content)
        for key in container.keys() - content.keys():
            del container[key]
    elif isinstance(container, list):
        container[:] = content
    else:
        container ^= container ^ content


class SideEffects:
    """The stores that were changed, each with the content that it had before."""

    def __init__(self) -> None:
        self._before: dict[Any, tuple[Store, Any]] = {}

    def note(self, store: Store) -> None:
        """Call it before the store changes."""
        if store.key not in self._before:
            self._before[store.key] = store, store.read()

    def __iter__(self) -> Iterator[tuple[Store, Any]]:
        return iter(self._before.values())

    def __bool__(self) -> bool:
        return bool(self._before)
