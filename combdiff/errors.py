"""The one exception and the one warning that users see."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Place:
    """A position in program text. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    text: str

    def excerpt(self) -> str:
        start = max(0, self.column - 80)
        shown = self.text[start : start + 120].replace("\t", " ")
        return f"    {shown}\n    {' ' * (self.column - 1 - start)}^"


class CombdiffError(Exception):
    """A mistake in a program or in its arguments. `line` and `column` are None outside program text."""

    def __init__(self, message: str, place: Place | None = None) -> None:
        super().__init__(message, place)
        self.message = message
        self.place = place
        self.line = place.line if place else None
        self.column = place.column if place else None

    def __str__(self) -> str:
        if self.place is None:
            return self.message
        return f"{self.place.file}:{self.line}:{self.column}: {self.message}\n{self.place.excerpt()}"


class CombdiffWarning(UserWarning):
    """The result is correct, but there is something to know about it, such as a budget that ran out."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Returns a clause that suggests the closest known name, or nothing."""
    names = sorted(known)
    close = [other for other in names if other.lower() == name.lower()] or get_close_matches(name, names, 1)
    return f"; did you mean `{close[0]}`?" if close else ""


def optional(module: str, extra: str) -> Any:
    """Imports a package that combdiff does not require."""
    try:
        return import_module(module)
    except ImportError as error:
        raise CombdiffError(
            f"this needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f"install it, or run `pip install '.[{extra}]'` in a clone of combdiff"
        ) from None


def whole_number(name: str, value: Any, least: int) -> int:
    """Returns the argument `name` as an int, or raises."""
    if not isinstance(value, Integral) or int(value) < least:
        raise CombdiffError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
