"""The numbers of a Hamiltonian, in spin orbitals and in normal order with respect to a determinant."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.manybody.fcidump import read_fcidump
from combdiff.manybody.mean_fields import integrals_of
from combdiff.manybody.memory import check_fits
from combdiff.manybody.orbitals import Integrals, Orbitals


class Hamiltonian:
    """Integrals over the correlated spin orbitals, the occupied ones first.

    Make one with `from_arrays`, `from_spin_orbitals`, `from_fcidump` or `from_pyscf`.
    """

    def __init__(self, integrals: Integrals, frozen: int | Iterable[int] = 0) -> None:
        self._integrals, orbitals = integrals, integrals.orbitals
        fock = integrals.fock()
        occupations, levels = (
            np.bincount(orbitals.numbers, x) for x in (orbitals.filled, fock.diagonal().real)
        )
        self._from_lowest = np.lexsort((levels, -occupations)).tolist()
        self._frozen = _frozen_numbers(frozen, self._from_lowest)
        active = np.flatnonzero(~np.isin(orbitals.numbers, self._frozen))
        active = active[np.argsort(~orbitals.filled[active], kind="stable")]
        self._orbitals = orbitals[active]
        self.occupied = int(self._orbitals.filled.sum())
        self.virtual = len(active) - self.occupied
        self.fock = fock[np.ix_(active, active)]
        energies = (orbitals.matrix(integrals.core) + fock).diagonal().real
        self.reference_energy = float(integrals.constant + energies[orbitals.filled].sum() / 2)
        self.position = self.reference_dipole = None
        if integrals.position is not None:
            self.position = self._orbitals.matrix(integrals.position)
            rows = orbitals.rows[orbitals.filled]
            self.reference_dipole = integrals.nuclear_dipole - integrals.position[:, rows, rows].sum(1).real

    @classmethod
    def from_arrays(cls, core: Any, repulsion: Any, electrons: Any, constant: float = 0.0) -> Hamiltonian:
        """The Hamiltonian of h[p,q] and (pq|rs) over orthonormal spatial orbitals, the occupied ones first.

        `electrons` is their number, or the pair (α, β).
        """
        core, repulsion = _checked(core, repulsion, constant)
        electrons = electrons.tolist() if isinstance(electrons, np.ndarray) else electrons
        if isinstance(electrons, Integral):
            electrons = (int(electrons) - int(electrons) // 2, int(electrons) // 2)
        if not isinstance(electrons, tuple | list) or len(electrons) != 2:
            raise CombdiffError(f"`electrons` is a whole number or a pair of them, not {electrons!r}")
        alpha, beta = (_first(count, len(core)) for count in electrons)
        return cls(Integrals(Orbitals.collinear(alpha, beta, True), core, repulsion, constant))

    @classmethod
    def from_spin_orbitals(
        cls, core: Any, repulsion: Any, electrons: int, constant: float = 0.0
    ) -> Hamiltonian:
        """The Hamiltonian of h[p,q] and (pq|rs), not antisymmetrised, over spin orbitals, the occupied first."""
        core, repulsion = _checked(core, repulsion, constant)
        return cls(Integrals(Orbitals.general(_first(electrons, len(core))), core, repulsion, constant))

    @classmethod
    def from_fcidump(
        cls,
        path: Any,
        occupied: Iterable[Any] | None = None,
        *,
        spin_orbitals: bool | None = None,
        symmetry: int | None = None,
    ) -> Hamiltonian:
        """Reads an FCIDUMP file, whose dialect is told from its contents. An error asks where they cannot tell.

        `occupied` lists the α and the β orbitals, or the spin orbitals, from 0. `symmetry` is how many
        integrals one line may stand for: 8 for real orbitals, 4 for complex ones, 2 without Hermiticity.
        """
        return cls(read_fcidump(path, occupied, spin_orbitals, symmetry))

    @classmethod
    def from_pyscf(cls, mean_field: Any) -> Hamiltonian:
        """The Hamiltonian in the orbitals of an RHF, UHF, ROHF or GHF object."""
        return cls(integrals_of(mean_field))

    def freeze(self, frozen: int | Iterable[int]) -> Hamiltonian:
        """The Hamiltonian without a number of lowest orbitals, or those of a list. They keep their occupation."""
        more = _frozen_numbers(frozen, self._from_lowest)
        return Hamiltonian(self._integrals, self._frozen + more) if more else self

    def one_body(self, name: str, matrix: Any) -> dict[str, Any]:
        """The four blocks of a matrix over these orbitals, named as the tensors of an operator `name`."""
        spans = {"o": slice(self.occupied), "v": slice(self.occupied, None)}
        return {f"{name}_{p}{q}": np.array(matrix[spans[p], spans[q]]) for p, q in product(spans, repeat=2)}

    @cached_property
    def tensors(self) -> dict[str, Any]:
        """The blocks of the Fock matrix and of ⟨pq||rs⟩, named as the parameters of a theory's Functions."""
        spaces = {"o": self._orbitals[: self.occupied], "v": self._orbitals[self.occupied :]}
        blocks = map("".join, product(("oo", "ov", "vv"), repeat=2))
        sizes = self.occupied**2 + self.occupied * self.virtual + self.virtual**2, self.virtual**2
        source = self._integrals.source
        needed = sizes[0] ** 2 + sizes[1] ** 2 + source.work_size
        check_fits(needed * self.fock.itemsize, f"the integrals over {len(self.fock)} spin orbitals")
        two_body = {f"v_{x}": self._integrals.antisymmetrised(*(spaces[s] for s in x)) for x in blocks}
        source.release()
        return self.one_body("f", self.fock) | two_body

    def _spin_raising(self) -> Any:
        """The matrix of S₊, or None if the spins are mixed or the overlap of the α and β orbitals is not known."""
        every, own, overlap = self._integrals.orbitals, self._orbitals, self._integrals.overlap
        if np.array_equal(every.rows[every.spins == 0], every.rows[every.spins == 1]):
            overlap = np.eye(len(every.rows))
        return (
            None
            if overlap is None
            else overlap[np.ix_(own.rows, own.rows)] * (own.spins[:, None] < own.spins)
        )

    def __repr__(self) -> str:
        return f"<combdiff.manybody.Hamiltonian of {self.occupied} occupied and {self.virtual} virtual spin orbitals>"


def _frozen_numbers(frozen: Any, from_lowest: list[int]) -> list[int]:
    orbitals = len(from_lowest)
    if _is_count(frozen) and 0 <= int(frozen) <= orbitals:
        return from_lowest[: int(frozen)]
    numbers: list[Any] = list(frozen) if isinstance(frozen, Iterable) else [None]
    if not all(_is_count(n) and 0 <= int(n) < orbitals for n in numbers):
        raise CombdiffError(
            f"`frozen` is a number of orbitals or a list of them, from 0 to {orbitals - 1}, not {frozen!r}"
        )
    return numbers


def _is_count(value: Any) -> bool:
    """Whether it is an integer. True is not, or a mask or a request for a frozen core would pass for orbital 1."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _first(electrons: Any, orbitals: int) -> Any:
    if not isinstance(electrons, Integral) or not 0 <= int(electrons) <= orbitals:
        raise CombdiffError(f"`electrons` puts {electrons!r} electrons into {orbitals} spin orbitals")
    return np.arange(orbitals) < int(electrons)


def _checked(core: Any, repulsion: Any, constant: Any) -> tuple[Any, Any]:
    if np.ndim(constant) or np.asarray(constant).dtype.kind not in "iuf" or not np.isfinite(constant):
        raise CombdiffError(f"`constant` must be a finite real number, not {constant!r}")
    try:
        dtype = complex if np.iscomplexobj(core) or np.iscomplexobj(repulsion) else float
        core, repulsion = np.array(core, dtype), np.array(repulsion, dtype)
    except (TypeError, ValueError) as error:
        raise CombdiffError(f"`core` and `repulsion` must be arrays of numbers: {error}") from None
    if core.ndim != 2 or core.shape + repulsion.shape != core.shape[:1] * 6:
        raise CombdiffError(
            f"`core` must be n by n and `repulsion` n by n by n by n, not {core.shape} and {repulsion.shape}"
            + "; PySCF's `ao2mo.restore(1, repulsion, n)` unpacks it" * (repulsion.ndim in (1, 2))
        )
    if not (np.isfinite(core).all() and np.isfinite(repulsion).all()):
        raise CombdiffError("`core` and `repulsion` must be finite")
    check_chemists_order(repulsion)
    return core, repulsion


def check_chemists_order(repulsion: Any) -> None:
    tolerance = 1e-7 * abs(repulsion).max(initial=0)

    def equals(other: Any) -> bool:
        return bool(abs(repulsion - other).max(initial=0) <= tolerance)

    # Real ⟨pq|rs⟩ has the same fourfold symmetry, but its Coulomb integrals stand in the exchange integrals' place.
    coulomb, exchange = (abs(np.einsum(x, repulsion)).sum() for x in ("ppqq->pq", "pqpq->pq"))
    is_physicists = exchange > coulomb + tolerance and equals(repulsion.swapaxes(0, 2))
    is_antisymmetrised = tolerance > 0 and equals(-repulsion.swapaxes(0, 1))
    if is_physicists or is_antisymmetrised or not equals(repulsion.transpose(2, 3, 0, 1)):
        raise CombdiffError(
            "`repulsion` must be (pq|rs) in chemists' order, and not antisymmetrised; "
            "for ⟨pq|rs⟩, pass `repulsion.transpose(0, 2, 1, 3)`"
        )
