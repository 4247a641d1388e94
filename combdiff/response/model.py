"""A system given as plain matrices."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from combdiff.errors import CombdiffError
from combdiff.iterative.convergence import ConvergenceError
from combdiff.manybody.hamiltonians import check_chemists_order
from combdiff.response.determinants import Determinant
from combdiff.response.evaluator import Numbers
from combdiff.response.ground_states import descended, self_consistent


class Model:
    """One electron, or a closed shell at the Hartree-Fock level, with h = hamiltonian + F·dipoles.

    `dipoles` is a stack of Hermitian matrices, one for each component of the field, or a single one.
    `repulsion` holds the integrals (pq|rs). The ground state is found at once, and is in `energy`.
    """

    def __init__(
        self,
        hamiltonian: ArrayLike,
        dipoles: ArrayLike,
        *,
        electrons: int = 1,
        overlap: ArrayLike | None = None,
        repulsion: ArrayLike | None = None,
    ) -> None:
        core = checked_hermitian("hamiltonian", hamiltonian, 2, None)
        size = len(core)
        self._metric = np.eye(size) if overlap is None else checked_hermitian("overlap", overlap, 2, size)
        self._repulsion = None if repulsion is None else checked_hermitian("repulsion", repulsion, 4, size)
        if self._repulsion is not None:
            check_chemists_order(self._repulsion)
        moments = checked_hermitian("dipoles", dipoles, 3, size)
        is_valid = isinstance(electrons, Integral) and (electrons == 1 or electrons % 2 == 0)
        if not is_valid or not 0 < electrons <= 2 * size:
            raise CombdiffError(
                f"`electrons` is 1, or an even number from 2 to {2 * size}, not {electrons!r}"
            )
        self._occupancy = min(electrons, 2)
        self._occupied = electrons // self._occupancy
        self._determinant = Determinant(
            core,
            self._metric,
            moments,
            np.zeros(len(moments)),
            0.0,
            self._two_electron,
            self._ground_state(core),
            self._occupied,
            self._occupancy,
        )
        density = self._determinant.density
        self.energy = float(self._occupancy * np.vdot(density, core + self._two_electron(density) / 2).real)

    def __repr__(self) -> str:
        return (
            f"<combdiff.response.Model of {len(self._metric)} functions with the energy {self.energy:.10f}>"
        )

    def _two_electron(self, matrices: Numbers) -> Numbers:
        if self._repulsion is None:
            return np.zeros_like(matrices)
        coulomb, exchange = (np.tensordot(matrices, self._repulsion, ((-2, -1), x)) for x in ((3, 2), (1, 2)))
        return np.asarray(self._occupancy * coulomb - exchange)

    def _ground_state(self, core: Numbers) -> Numbers:
        lengths, directions = np.linalg.eigh(self._metric)
        if lengths[0] <= 1e-12 * lengths[-1]:
            raise CombdiffError("`overlap` must be positive definite")
        basis = directions / np.sqrt(lengths)

        def fock_of(projector: Numbers) -> Numbers:
            fock: Numbers = (
                basis.conj().T @ (core + self._two_electron(basis @ projector @ basis.conj().T)) @ basis
            )
            return fock

        guess = bare = basis.conj().T @ core @ basis
        if self._repulsion is not None and self._occupancy == 2:
            start = np.linalg.eigh(bare)[1][:, : self._occupied].astype(np.result_type(bare, self._repulsion))
            guess = fock_of(descended(bare, fock_of, start))
        try:
            orbitals: Numbers = basis @ self_consistent(guess, fock_of, self._occupied)
        except ConvergenceError as error:
            error.last = basis @ error.last
            raise
        return orbitals


def checked_hermitian(name: str, given: Any, rank: int, size: int | None) -> Numbers:
    """The argument `name` as a Hermitian matrix, a stack of them, or repulsion integrals, by its `rank`."""
    try:
        array = np.array(given, complex if np.iscomplexobj(given) else float)
    except (TypeError, ValueError) as error:
        raise CombdiffError(f"`{name}` is not an array of numbers: {error}") from None
    array = array[None] if rank == 3 and array.ndim == 2 else array
    sizes = set(array.shape[1:] if rank == 3 else array.shape)
    if array.ndim != rank or not array.size or len(sizes) > 1 or size not in (None, *sizes):
        wanted = ", ".join(["components"] * (rank == 3) + [str(size or "n")] * (rank - rank % 2))
        raise CombdiffError(f"`{name}` must have the shape ({wanted}), not {np.shape(given)}")
    if not np.isfinite(array).all():
        raise CombdiffError(f"`{name}` has an element that is not finite")
    images = (
        [array.conj().transpose(1, 0, 3, 2), array.transpose(2, 3, 0, 1)] if rank == 4 else [array.conj().mT]
    )
    if any(np.abs(image - array).max() > 1e-10 * np.abs(array).max() for image in images):
        symmetry = "have (pq|rs) = (rs|pq) = conj (qp|sr)" if rank == 4 else "be Hermitian"
        raise CombdiffError(f"`{name}` must {symmetry}")
    return array
