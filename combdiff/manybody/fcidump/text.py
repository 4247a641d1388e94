"""The text of an FCIDUMP file: a Fortran namelist, and then lines of a value and four orbital numbers."""

import re
from array import array
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, Place
from combdiff.files import read_text
from combdiff.progress import Progress

_HEADER = re.compile(r"\s*[&$]FCI\b(.*?)(?:[&$]END\b|/)", re.IGNORECASE | re.DOTALL)
_KEY = re.compile(r"\b([A-Z]\w*)\s*=")
_REPEATED = re.compile(r"(?:([0-9]{1,4})\*)?([-+]?[0-9]{1,9})")
# Fortran writes exponents with D, and drops the letter before three digits.
_NUMBER = r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([-+]?\d+)|([-+]\d{3}))?"
_GAP = r"[\s,]+"
_RECORD = re.compile(
    rf"\s*(\()?\s*{_NUMBER}(?:{_GAP}{_NUMBER})?(?(1)\s*\)[\s,]*|{_GAP})"
    + _GAP.join([r"(\d{1,8})"] * 4)
    + r"[\s,]*",
    re.IGNORECASE | re.ASCII,
)


class Namelist:
    """The header's entries, by their names in capitals."""

    def __init__(self, text: str, place: Place) -> None:
        _, *parts = _KEY.split(text.upper())
        self.words = {key: value.replace(",", " ").split() for key, value in zip(parts[::2], parts[1::2])}
        self.place = place

    def integers(self, key: str) -> list[int]:
        """The list, with Fortran's `3*1` written out. It is empty if it is missing or is not of integers."""
        found = [_REPEATED.fullmatch(word) for word in self.words.get(key, [])]
        return [int(x[2]) for x in found if x for _ in range(int(x[1] or 1))] if all(found) else []

    def integer(self, key: str, default: int | None = None) -> int:
        if key not in self.words and default is not None:
            return default
        if not (found := _REPEATED.fullmatch("".join(self.words.get(key, [])[:1]))):
            raise CombdiffError(f"the header needs a whole number for {key}", self.place)
        return int(found[2])

    def is_set(self, key: str) -> bool:
        return (self.words.get(key) or ["0"])[0].lstrip(".")[:1] not in ("0", "F")


class Records:
    """A file's `header`, and for each further line one of `values`, a row of `orbitals`, and their count in `ranks`."""

    def __init__(self, path: Any) -> None:
        text, self.file = read_text(path), str(path)
        found = _HEADER.match(text)
        start = Place(self.file, 1, 1, text.lstrip().partition("\n")[0])
        if found is None:
            raise CombdiffError("an FCIDUMP file starts with a header from `&FCI` to `&END` or `/`", start)
        self.header = Namelist(found[1], start)
        self._lines, self._first = text[found.end() :].split("\n"), found[0].count("\n") + 1
        self._offsets = array("q")
        self.values, self.orbitals = self._parsed()
        self.ranks = np.count_nonzero(self.orbitals, axis=1)
        self.refuse(~(abs(self.values) <= 1e100), "this value is too large for an integral")
        self.refuse(
            (self.ranks == 3) | ((self.orbitals > 0) != (np.arange(4) < self.ranks[:, None])).any(1),
            "the orbital numbers must be `p q r s`, `p q 0 0`, `p 0 0 0` or `0 0 0 0`",
        )

    def _parsed(self) -> tuple[Any, Any]:
        parts, orbitals, progress = array("d"), array("i"), Progress(f"reading {self.file}")
        for offset, line in enumerate(self._lines):
            if not line.replace(",", "").strip():
                continue
            self._offsets.append(offset)
            found = _RECORD.fullmatch(line) or _RECORD.fullmatch(" ".join(line.split()))
            # Five integers are more likely a fifth orbital than an imaginary part.
            if not found or (found[5] and not found[1] and found[5].isdigit() and int(found[5])):
                raise CombdiffError(
                    "a line of an FCIDUMP file is one real number, or the two parts of a complex one, "
                    "and four orbital numbers",
                    self.place(-1),
                )
            _, real, a, b, imaginary, c, d, *numbers = found.groups()
            parts.extend((float(f"{real}e{a or b or 0}"), float(f"{imaginary or 0}e{c or d or 0}")))
            orbitals.extend(map(int, numbers))
            if not offset % 4096:
                progress(f"line {offset} of {len(self._lines)}")
        values = np.array(parts).view(complex)
        return values if values.imag.any() else values.real, np.array(orbitals).reshape(-1, 4)

    def place(self, record: int) -> Place:
        if not self._offsets:
            return self.header.place
        line = self._lines[self._offsets[record]]
        return Place(self.file, self._first + self._offsets[record], len(line) - len(line.lstrip()) + 1, line)

    def refuse(self, wrong: Any, message: str) -> None:
        """Raises an error at the first line of a mask, if there is one."""
        if wrong.any():
            raise CombdiffError(message, self.place(int(wrong.argmax())))
