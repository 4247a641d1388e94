"""Excitation levels, and what a theory has one of at each."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

from combdiff.errors import CombdiffError, whole_number

T = TypeVar("T")


class ByLevel(Mapping[int, T]):
    """A mapping from levels, whose values are each made when first read."""

    def __init__(self, levels: Sequence[int], make: Callable[[int], T]) -> None:
        self._levels, self._make = levels, make
        self._made: dict[int, T] = {}

    def __getitem__(self, level: int) -> T:
        check_level(level, self._levels)
        if level not in self._made:
            self._made[level] = self._make(level)
        return self._made[level]

    def __iter__(self) -> Iterator[int]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    def __repr__(self) -> str:
        return f"<a mapping from the levels {list(self._levels)}>"


class _NoSuchLevel(CombdiffError, KeyError):
    pass


def check_level(level: int, levels: Sequence[int]) -> None:
    if level not in levels:
        raise _NoSuchLevel(f"there is no level {level!r}; the levels are {list(levels)}")


def as_levels(levels: int | Iterable[int]) -> tuple[int, ...]:
    if not isinstance(levels, Iterable) or isinstance(levels, str):
        return tuple(range(1, whole_number("the rank", levels, 1) + 1))
    chosen = sorted({whole_number("an excitation level", level, 1) for level in levels})
    if not chosen:
        raise CombdiffError("a theory needs at least one excitation level")
    return tuple(chosen)
