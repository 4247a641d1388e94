"""Excitation energies and transition moments: the poles and residues of the linear response function."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from combdiff.errors import CombdiffError, CombdiffWarning, whole_number
from combdiff.iterative.convergence import ConvergenceError, Stopping
from combdiff.iterative.paired import lowest_pairs
from combdiff.manybody import State
from combdiff.response.evaluator import Numbers
from combdiff.response.properties import mean_field_response
from combdiff.response.spins import spin_blocks


@dataclass(frozen=True, eq=False)
class Transition:
    """A transition from the ground state, in atomic units.

    `dipole` is ⟨0|r|n⟩, or the same for each of the `operators`, and `oscillator_strength` is 2/3 of `energy`
    times its squared length. `density` is the transition density matrix over the basis functions, summed over
    spin, so that `dipole` is tr(r density). Their common phase is arbitrary.
    """

    energy: float
    oscillator_strength: float
    dipole: Numbers = field(repr=False)
    density: Numbers = field(repr=False)


def excitations(
    reference: Any,
    roots: int = 3,
    *,
    operators: ArrayLike | None = None,
    tolerance: float = 1e-7,
    max_iterations: int = 100,
) -> list[Transition]:
    """The lowest transitions of TDHF or TDDFT, with each member of a degenerate level.

    `reference` is a converged PySCF mean field or a `Model`. A closed shell has its singlets, and an unrestricted
    reference all transitions that flip no spin. There are fewer than `roots` only if there are no more.
    `operators` is a stack of Hermitian matrices that replaces the position operator.
    """
    if isinstance(reference, State):
        raise CombdiffError(
            'the excited states of coupled cluster come from `state.excited("ee", roots=...)`'
        )
    roots, stopping = whole_number("`roots`", roots, 1), Stopping.checked(tolerance, max_iterations)
    response = mean_field_response(reference, [0.0], operators)
    rotations, system = response.rotations, response.determinant

    def transitions(energies: Numbers, vectors: Numbers) -> list[Transition]:
        densities = np.sqrt(system.occupancy) * rotations.densities(vectors)
        # The residue of D^b is the eigenvector, and L^{ab} is tr(h^a D^b).
        moments = np.einsum("xij,nji->nx", system.dipoles, densities)
        strengths = 2 / 3 * energies * np.linalg.norm(moments, axis=1) ** 2
        summed = spin_blocks(densities, system.spins).sum(1)
        return list(map(Transition, energies.tolist(), strengths.tolist(), moments, summed))

    gaps, dtype = rotations.gaps[rotations.signs > 0], rotations.orbitals.dtype
    try:
        found = lowest_pairs(
            partial(response.linear_part, 0.0), gaps, dtype, roots, "the excitations", stopping
        )
    except ConvergenceError as error:
        error.last = transitions(error.last.values, error.last.vectors)
        raise
    if found.growth or (found.values < 0).any():
        sign = (
            f"the imaginary excitation energy {found.growth:.2g}i, which is left out"
            if found.growth
            else "a negative excitation energy"
        )
        message = f"the reference is unstable, and another determinant has a lower energy: it has {sign}"
        warnings.warn(message, CombdiffWarning, stacklevel=2)
    return transitions(found.values, found.vectors)
