"""Orbital spaces, and the blocks of an operator over them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from combdiff.errors import CombdiffError, did_you_mean

_USUAL_LETTERS = {"occupied": "ijklmn", "unoccupied": "abcdef", "general": "uvwxyz"}

# How many legs of each kind: creators of space s at 2s, and its annihilators at 2s + 1.
Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Space:
    """Orbitals that the reference fills, leaves empty, or occupies in part.

    `name` is one letter, by which blocks are spelled. `indices` are the letters that equations print.
    """

    name: str
    kind: Literal["occupied", "unoccupied", "general"]
    indices: str = ""
    bosonic: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and len(self.name) == 1 and self.name.isalpha()):
            raise CombdiffError(f"the name of a space is one letter, not {self.name!r}")
        if self.kind not in tuple(_USUAL_LETTERS):
            hint = did_you_mean(str(self.kind), _USUAL_LETTERS)
            raise CombdiffError(f'a space is "occupied", "unoccupied" or "general", not {self.kind!r}{hint}')
        if self.bosonic and self.kind == "occupied":
            raise CombdiffError(
                f'bosons cannot fill the space `{self.name}`; make it "unoccupied" or "general"'
            )
        letters = self.indices or ("PQRSTU" if self.bosonic else _USUAL_LETTERS[self.kind])
        if not (isinstance(letters, str) and letters.isalpha() and len(set(letters)) == len(letters)):
            raise CombdiffError(f"the indices of `{self.name}` must be distinct letters, not {letters!r}")
        object.__setattr__(self, "indices", letters)

    def index(self, number: int) -> str:
        """The name of an index: the letters in turn, and then again with 1, 2, ... after them."""
        turn, place = divmod(number, len(self.indices))
        return f"{self.indices[place]}{turn or ''}"

    def number_of(self, index: str) -> int | None:
        """The inverse of `index`, or None for an index of another space."""
        found = re.fullmatch(f"([{self.indices}])([1-9][0-9]{{0,5}})?", index)
        return self.indices.index(found[1]) + len(self.indices) * int(found[2] or 0) if found else None


class Label(NamedTuple):
    """An index: the `number`th of its space."""

    space: int
    number: int


def letters(labels: Iterable[Label], spaces: Sequence[Space]) -> list[str]:
    return [spaces[label.space].index(label.number) for label in labels]


class OperatorBlock(NamedTuple):
    """A block {p† q† s r}, by the numbers of the spaces of p, q and of r, s. Its tensor has the axes [p, q, r, s]."""

    creators: tuple[int, ...]
    annihilators: tuple[int, ...]

    @property
    def kinds(self) -> tuple[int, ...]:
        """The kind of leg on each axis."""
        return (*(2 * s for s in self.creators), *(2 * s + 1 for s in self.annihilators))

    def shape(self, spaces: Sequence[Space]) -> Shape:
        return tuple(map(self.kinds.count, range(2 * len(spaces))))

    def adjoint(self) -> OperatorBlock:
        return OperatorBlock(self.annihilators, self.creators)

    def spelled(self, spaces: Sequence[Space], bar: str = "|") -> str:
        upper, lower = ("".join(spaces[s].name for s in side) for side in self)
        return upper + bar * (len(upper) != len(lower)) + lower


def parse_block(text: str, spaces: Sequence[Space]) -> OperatorBlock:
    """Reads creators, `|`, annihilators. The bar can be left out when it would stand in the middle."""
    usage = 'a block lists the spaces of its creators and then of its annihilators, as in "vvoo" or "v|oo"'
    if not isinstance(text, str) or text.count("|") > 1 or ("|" not in text and len(text) % 2):
        raise CombdiffError(f"{usage}, not {text!r}")
    numbers = {space.name: number for number, space in enumerate(spaces)}
    for letter in text.replace("|", ""):
        if letter not in numbers:
            raise CombdiffError(f"{letter!r} in {text!r} is none of the spaces {', '.join(numbers)}; {usage}")
    upper, lower = text.split("|") if "|" in text else (text[: len(text) // 2], text[len(text) // 2 :])
    return OperatorBlock(
        tuple(numbers[letter] for letter in upper), tuple(numbers[letter] for letter in lower)
    )


def parse_index(text: str, spaces: Sequence[Space]) -> Label:
    for place, space in enumerate(spaces):
        if (number := space.number_of(text)) is not None:
            return Label(place, number)
    known = " and ".join(f"{space.indices} in `{space.name}`" for space in spaces)
    raise CombdiffError(f"{text!r} is no index; they are {known}, with or without a number after them")


def block_of(shape: Shape) -> OperatorBlock:
    upper, lower = (tuple(s for s, n in enumerate(shape[side::2]) for _ in range(n)) for side in (0, 1))
    return OperatorBlock(upper, lower)


def adjoint_shape(shape: Shape) -> Shape:
    return tuple(shape[kind ^ 1] for kind in range(len(shape)))


def is_odd(shape: Shape, spaces: Sequence[Space]) -> bool:
    """Whether it has an odd number of fermion legs, and so anticommutes with its like."""
    return sum(n for kind, n in enumerate(shape) if not spaces[kind // 2].bosonic) % 2 == 1


def reaches_right(kind: int, spaces: Sequence[Space]) -> bool:
    """Whether a leg of this kind contracts with an operator on its right."""
    return spaces[kind // 2].kind != ("occupied" if kind % 2 else "unoccupied")
