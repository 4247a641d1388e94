"""Which orbitals of an FCIDUMP file are occupied. A mask has a row for α and one for β, or one for spin orbitals."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.manybody.fcidump.text import Namelist


def given_determinant(occupied: Any, electrons: Sequence[int], orbitals: int) -> Any:
    """The mask of the user's lists of orbitals."""
    sides = [occupied] if len(electrons) == 1 or not isinstance(occupied, Iterable) else list(occupied)
    filled = np.zeros((len(electrons), orbitals), bool)
    for mask, side in zip(filled, sides):
        numbers = list(side) if isinstance(side, Iterable) else [None]
        if all(isinstance(n, Integral) and 0 <= int(n) < orbitals for n in numbers):
            mask[np.array(numbers, int)] = True
    if len(sides) != len(electrons) or filled.sum(1).tolist() != list(electrons):
        wanted = "{} α and {} β" if len(electrons) == 2 else "{} spin"
        raise CombdiffError(
            f"`occupied` must list {wanted.format(*electrons)} orbitals from 0 to {orbitals - 1}"
        )
    return filled


def named_determinant(header: Namelist, electrons: Sequence[int], orbitals: int) -> Any:
    """The mask that OCC and CLOSED give by irrep, or None if they count other electrons, such as frozen ones."""
    irreps, counts = np.array(header.integers("ORBSYM") or [1] * orbitals), header.integers("OCC")
    irreps = irreps[::2] if len(irreps) == 2 * orbitals else irreps
    if len(electrons) != 2 or len(irreps) != orbitals or not counts:
        return None
    sides = [counts, header.integers("CLOSED") or counts][:: 1 if electrons[0] >= electrons[1] else -1]
    filled = np.zeros((2, orbitals), bool)
    for mask, side in zip(filled, sides):
        for irrep, count in enumerate(side, 1):
            mask[np.flatnonzero(irreps == irrep)[:count]] = True
    return filled if filled.sum(1).tolist() == list(map(sum, sides)) == list(electrons) else None


def coulomb_and_exchange_integrals(repulsion: Any) -> tuple[Any, Any]:
    """The matrices (pp|qq) and (pq|qp)."""
    return np.einsum("ppqq->pq", repulsion).real, np.einsum("pqqp->pq", repulsion).real


def lowest_determinant(
    core: Any, repulsion: Any, electrons: Sequence[int], orbitals: int, energies: dict[int, float]
) -> Any:
    """The mask that the orbital energies give, or else one that no exchange of two occupations lowers."""
    spins = len(electrons)
    rows = np.arange(spins * orbitals) % len(core)
    same_spin = np.kron(np.eye(spins), np.ones((orbitals, orbitals)))
    coulomb, exchange = (x[np.ix_(rows, rows)] for x in coulomb_and_exchange_integrals(repulsion))
    one_body, two_body = core.diagonal().real[rows], (coulomb - same_spin * exchange) / 2

    def energy(filled: Any) -> float:
        return float((one_body + two_body @ filled.ravel()) @ filled.ravel())

    def exchanged(filled: Any) -> Iterator[Any]:
        for spin in [slice(None)] if len(core) == orbitals else [0, 1]:
            for p, q in combinations(range(orbitals), 2):
                if np.any(filled[spin, p] != filled[spin, q]):
                    other = filled.copy()
                    other[spin, p], other[spin, q] = filled[spin, q], filled[spin, p]
                    yield other

    has_energies = len(energies) == len(core)
    order = np.reshape([energies[row] for row in rows.tolist()] if has_energies else rows, (spins, -1))
    filled = order.argsort(1, kind="stable").argsort(1) < np.c_[list(electrons)]
    gap = (order.min(1, where=~filled, initial=10**9) - order.max(1, where=filled, initial=-(10**9))).min()
    # The energies of a restricted open shell are a matter of convention.
    if has_energies and gap > 1e-6 and (len(core) > orbitals or len(set(electrons)) == 1):
        return filled
    while energy(best := min(exchanged(filled), key=energy, default=filled)) < energy(filled) - 1e-8:
        filled = best
    return filled
