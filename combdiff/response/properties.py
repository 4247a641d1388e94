"""Polarisabilities of any order."""

from cmath import isfinite
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Complex
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from combdiff.errors import CombdiffError
from combdiff.manybody import State
from combdiff.response.clusters import ClusterResponse
from combdiff.response.evaluator import Numbers
from combdiff.response.mean_field import MeanFieldResponse
from combdiff.response.model import Model, checked_hermitian
from combdiff.response.molecules import check_stationary, determinant_of
from combdiff.response.spins import for_each_spin


def polarizability(
    reference: Any, *frequencies: complex, operators: ArrayLike | None = None, k: int | None = None
) -> Numbers:
    """α(-ω; ω) for one frequency, β(-ω₁-ω₂; ω₁, ω₂) for two, and so on, in atomic units.

    `reference` is a converged PySCF RHF, UHF, RKS or UKS, a `Model`, or a solved coupled-cluster
    state. No frequency gives the dipole moment. `operators` is a stack of Hermitian matrices that
    replaces the position operator. `k` picks a (k, n) rule instead of the cheapest.
    """
    every = with_outgoing(frequencies)
    if isinstance(reference, State):
        if k is not None:
            raise CombdiffError("`k` is for a mean field; coupled cluster uses the 2n+1 and 2n+2 rules")
        size = len(reference.hamiltonian.fock)
        matrices = None if operators is None else checked_hermitian("operators", operators, 3, size)
        return ClusterResponse(reference, every, matrices).polarizability(every)
    return mean_field_response(reference, every, operators).polarizability(every, k)


def mean_field_response(
    reference: Any, frequencies: Sequence[complex], operators: ArrayLike | None
) -> MeanFieldResponse:
    """The evaluator for a `Model` or a PySCF mean field, in fields that couple to `operators` or else to r."""
    system = reference._determinant if isinstance(reference, Model) else determinant_of(reference)
    if operators is not None:
        matrices = checked_hermitian("operators", operators, 3, len(system.overlap) // system.spins)
        dipoles = for_each_spin(matrices, system.spins)
        system = replace(system, dipoles=dipoles, nuclear_dipole=np.zeros(len(matrices)))
    elif system.dipoles.shape[1:] != system.overlap.shape:
        raise CombdiffError("this reference has no dipole integrals; pass them as `operators`")
    response = MeanFieldResponse(system, frequencies)
    if not isinstance(reference, Model):
        check_stationary(reference, response)
    return response


def with_outgoing(frequencies: Sequence[Any]) -> list[complex]:
    """The outgoing frequency, and then these incoming ones, checked."""
    incoming = [_checked_frequency(frequency) for frequency in frequencies]
    return [_outgoing(incoming), *incoming]


def _checked_frequency(frequency: Any) -> complex:
    value = frequency[()] if isinstance(frequency, np.ndarray) else frequency
    if not isinstance(value, Complex) or not isfinite(value):
        raise CombdiffError(f"each frequency is one finite number, not {frequency!r}")
    return complex(value) if value.imag else float(value.real)


def _outgoing(incoming: list[complex]) -> complex:
    """Minus their sum, added as decimals so that frequencies that cancel on paper cancel here."""
    real = -float(sum(Fraction(repr(frequency.real)) for frequency in incoming))
    imaginary = -float(sum(Fraction(repr(frequency.imag)) for frequency in incoming))
    return complex(real, imaginary) if imaginary else real
