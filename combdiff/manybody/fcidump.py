"""Reads FCIDUMP files as PySCF, Molpro and Psi4 write them."""

import re
from collections.abc import Iterable
from itertools import combinations
from math import isfinite
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError, Place
from combdiff.files import read_text
from combdiff.manybody.hamiltonians import Integrals, Orbitals

# The repulsion integrals of this many orbitals take 13 GB.
MOST_ORBITALS = 200

_HEADER = re.compile(r"\s*[&$]FCI\b(.*?)(?:[&$]END\b|/)", re.IGNORECASE | re.DOTALL)
_KEY = re.compile(r"\b([A-Z]\w*)\s*=\s*([^\s,]*)")
# Fortran writes exponents with D, and drops the letter before three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([-+]?\d+)|([-+]\d{3}))?", re.IGNORECASE | re.ASCII
)
# The offsets of p, q and of r, s in each of Molpro's sections for unrestricted orbitals: αα, ββ, αβ, α, β.
_SECTIONS = ((0, 0), (1, 1), (0, 1), (0, 0), (1, 1))


class _Header(NamedTuple):
    orbitals: int
    alpha: int
    beta: int
    # Molpro lists unrestricted integrals in sections, and Psi4 numbers α and β orbitals in turn.
    has_sections: bool
    interleaves: bool


def read_fcidump(path: Any, occupied: tuple[Iterable[int], Iterable[int]] | None) -> Integrals:
    text, file = read_text(path), str(path)
    found = _HEADER.match(text)
    if found is None:
        place = Place(file, 1, 1, text.partition("\n")[0])
        raise CombdiffError("an FCIDUMP file starts with a header from `&FCI` to `&END` or `/`", place)
    header = _header(found[1], Place(file, 1, 1, text.lstrip().partition("\n")[0]))
    body = _Body(header, file)
    for number, line in enumerate(text[found.end() :].split("\n"), found[0].count("\n") + 1):
        body.read(number, line)
    core, repulsion, constant = body.integrals()
    restricted = len(core) == header.orbitals
    if occupied is None:
        filled = _lowest_determinant(core, repulsion, header, body.energies)
    else:
        filled = _given_determinant(occupied, header)
    return Integrals(Orbitals.collinear(filled[0], filled[1], restricted), core, repulsion, constant)


def _header(text: str, place: Place) -> _Header:
    values = dict(_KEY.findall(text.upper()))

    def whole(key: str, otherwise: str = "") -> int:
        if not re.fullmatch(r"[-+]?[0-9]{1,9}", values.get(key, otherwise)):
            raise CombdiffError(f"the header needs a whole number for {key}", place)
        return int(values.get(key, otherwise))

    def is_set(key: str) -> bool:
        return values.get(key, "0").lstrip(".")[:1] not in ("0", "F")

    if is_set("TREL"):
        raise CombdiffError(
            "relativistic FCIDUMP files are not read; use `Hamiltonian.from_spin_orbitals`", place
        )
    has_sections, interleaves = is_set("IUHF"), is_set("UHF") and not is_set("IUHF")
    count, electrons, spin = whole("NORB"), whole("NELEC"), whole("MS2", "0")
    most = MOST_ORBITALS // (1 + has_sections)
    if not 1 <= count <= most or (interleaves and count % 2):
        raise CombdiffError(f"NORB must be {'even and ' * interleaves}from 1 to {most}, not {count}", place)
    spin = spin if "MS2" in values else electrons % 2
    orbitals, alpha, beta = count // (1 + interleaves), (electrons + spin) // 2, (electrons - spin) // 2
    if (electrons + spin) % 2 or min(alpha, beta) < 0 or max(alpha, beta) > orbitals:
        raise CombdiffError(f"NELEC={electrons} with MS2={spin} does not fit into {orbitals} orbitals", place)
    return _Header(orbitals, alpha, beta, has_sections, interleaves)


class _Body:
    """The integrals by their rows. Unrestricted ones have the β orbitals after the α orbitals."""

    def __init__(self, header: _Header, file: str) -> None:
        self.header, self.file = header, file
        self.size = header.orbitals * (1 + (header.has_sections or header.interleaves))
        self.entries: dict[tuple[int, ...], float] = {}
        self.energies: dict[int, float] = {}
        self.section, self.constant = 0, 0.0
        self.last = Place(file, 1, 1, "")

    def read(self, number: int, line: str) -> None:
        words = line.replace(",", " ").split()
        if not words:
            return
        self.last = Place(self.file, number, len(line) - len(line.lstrip()) + 1, line)
        value, indices = self._parsed(words)
        if not indices:
            if self.constant and value:
                raise CombdiffError("this is a second constant; an FCIDUMP file has one", self.last)
            self.section, self.constant = self.section + 1, self.constant or value
        elif len(indices) == 1:
            self.energies[self._rows(indices)[0]] = value
        else:
            rows = self._rows(indices)
            pairs = sorted(sorted(rows[start : start + 2]) for start in range(0, len(rows), 2))
            known = self.entries.setdefault(tuple(row for pair in pairs for row in pair), value)
            if abs(known - value) > 1e-7 * max(1, abs(value)):
                message = (
                    f"an earlier line gave {known!r} for this integral, which for real orbitals is the same"
                )
                raise CombdiffError(message, self.last)

    def _parsed(self, words: list[str]) -> tuple[float, list[int]]:
        found = _NUMBER.fullmatch(words[0])
        if not found or len(words) != 5 or not all(x.isdecimal() and len(x) < 9 for x in words[1:]):
            raise CombdiffError(
                "a line of an FCIDUMP file is one real number and four orbital numbers", self.last
            )
        value, indices = float(f"{found[1]}e{found[2] or found[3] or 0}"), [int(x) for x in words[1:]]
        if not isfinite(value) or abs(value) > 1e100:
            raise CombdiffError("this value is too large for an integral", self.last)
        most = self.header.orbitals * (1 + self.header.interleaves)
        if max(indices) > most:
            raise CombdiffError(f"there is no orbital {max(indices)}, since NORB is {most}", self.last)
        count = 4 - indices.count(0)
        if count == 3 or any(indices[count:]):
            raise CombdiffError(
                "the orbital numbers must be `p q r s`, `p q 0 0`, `p 0 0 0` or `0 0 0 0`", self.last
            )
        return value, [index - 1 for index in indices[:count]]

    def _rows(self, indices: list[int]) -> list[int]:
        orbitals = self.header.orbitals
        if self.header.interleaves:
            if any(p % 2 != q % 2 for p, q in zip(indices[::2], indices[1::2])):
                raise CombdiffError(
                    "with UHF=.TRUE., odd orbitals are α and even ones β, and do not mix", self.last
                )
            return [index // 2 + orbitals * (index % 2) for index in indices]
        if not self.header.has_sections or len(indices) == 1:
            return indices
        if self.section >= len(_SECTIONS) or (self.section < 3) != (len(indices) == 4):
            message = "with IUHF=1 the sections are αα, ββ, αβ, α and β, each ended by a line of zeros"
            raise CombdiffError(message, self.last)
        return [index + orbitals * _SECTIONS[self.section][n // 2] for n, index in enumerate(indices)]

    def integrals(self) -> tuple[Any, Any, float]:
        # Every writer puts the constant last, so a file without it has lost its end.
        if self.section < (len(_SECTIONS) + 1 if self.header.has_sections else 1):
            raise CombdiffError(
                "the file ends before the constant's line, `value 0 0 0 0`; is it cut off?", self.last
            )
        try:
            core, repulsion = np.zeros((self.size,) * 2), np.zeros((self.size,) * 4)
        except MemoryError:
            raise CombdiffError(
                f"{self.file}: the integrals of {self.size} orbitals do not fit in memory"
            ) from None
        for array in (core, repulsion):
            keys = [key for key in self.entries if len(key) == array.ndim]
            p, q, *rest = np.array(keys, int).reshape(-1, array.ndim).T
            values = [self.entries[key] for key in keys]
            for first in ((p, q), (q, p)):
                for second in (rest, rest[::-1]):
                    array[(*first, *second)] = array[(*second, *first)] = values
        return core, repulsion, self.constant


def _given_determinant(occupied: Any, header: _Header) -> Any:
    sides = list(occupied) if isinstance(occupied, Iterable) else []
    filled = np.zeros((2, header.orbitals), bool)
    for mask, side in zip(filled, sides if len(sides) == 2 else ()):
        numbers = list(side) if isinstance(side, Iterable) else [None]
        if all(isinstance(n, Integral) and 0 <= int(n) < header.orbitals for n in numbers):
            mask[np.array(numbers, int)] = True
    if len(sides) != 2 or filled.sum(1).tolist() != [header.alpha, header.beta]:
        raise CombdiffError(
            f"`occupied` must list {header.alpha} α and {header.beta} β orbitals from 0 to {header.orbitals - 1}"
        )
    return filled


def _lowest_determinant(core: Any, repulsion: Any, header: _Header, energies: dict[int, float]) -> Any:
    """Files often order orbitals by symmetry. Starting from the first, exchanges occupations while that pays."""
    count, restricted = header.orbitals, len(core) == header.orbitals
    rows = np.arange(2 * count) % len(core)
    same_spin = np.kron(np.eye(2), np.ones((count, count)))
    coulomb, exchange = (np.einsum(x, repulsion)[np.ix_(rows, rows)] for x in ("ppqq->pq", "pqqp->pq"))
    one_body, two_body = core.diagonal()[rows], (coulomb - same_spin * exchange) / 2

    def energy(filled: Any) -> float:
        return float((one_body + two_body @ filled.ravel()) @ filled.ravel())

    def exchanged(filled: Any) -> Iterable[Any]:
        for spins in [slice(None)] if restricted else [0, 1]:
            for p, q in combinations(range(count), 2):
                if np.any(filled[spins, p] != filled[spins, q]):
                    other = filled.copy()
                    other[spins, p], other[spins, q] = filled[spins, q], filled[spins, p]
                    yield other

    order = np.array(
        [energies[row] for row in rows.tolist()] if len(energies) == len(core) else rows
    ).reshape(2, count)
    filled = order.argsort(1, kind="stable").argsort(1) < np.array([[header.alpha], [header.beta]])
    while energy(best := min(exchanged(filled), key=energy, default=filled)) < energy(filled) - 1e-8:
        filled = best
    return filled
