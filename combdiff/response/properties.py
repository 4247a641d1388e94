"""Polarisabilities of any order."""

from cmath import isfinite
from fractions import Fraction
from numbers import Complex
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.manybody import State
from combdiff.response.clusters import ClusterResponse
from combdiff.response.evaluator import Numbers
from combdiff.response.mean_field import MeanFieldResponse
from combdiff.response.model import Model
from combdiff.response.molecules import check_stationary, determinant_of


def polarizability(reference: Any, *frequencies: complex, k: int | None = None) -> Numbers:
    """α(-ω; ω) for one frequency, β(-ω₁-ω₂; ω₁, ω₂) for two, and so on, in atomic units.

    `reference` is a converged PySCF RHF or LDA mean field, a `Model`, or a solved coupled-cluster
    state. No frequency gives the dipole moment. `k` picks a (k, n) rule instead of the cheapest.
    """
    incoming = [_checked_frequency(frequency) for frequency in frequencies]
    every = [_outgoing(incoming), *incoming]
    if isinstance(reference, State):
        if k is not None:
            raise CombdiffError("`k` is for a mean field; coupled cluster uses the 2n+1 and 2n+2 rules")
        return ClusterResponse(reference, every).polarizability(every)
    if isinstance(reference, Model):
        return MeanFieldResponse(reference._determinant, every).polarizability(every, k)
    response = MeanFieldResponse(determinant_of(reference), every)
    check_stationary(reference, response)
    return response.polarizability(every, k)


def _checked_frequency(frequency: Any) -> complex:
    value = frequency[()] if isinstance(frequency, np.ndarray) else frequency
    if not isinstance(value, Complex) or not isfinite(value):
        raise CombdiffError(f"each frequency is one finite number, not {frequency!r}")
    return complex(value) if value.imag else float(value.real)


def _outgoing(incoming: list[complex]) -> complex:
    """Added as decimals, so that frequencies that cancel on paper cancel here."""
    real = -float(sum(Fraction(repr(frequency.real)) for frequency in incoming))
    imaginary = -float(sum(Fraction(repr(frequency.imag)) for frequency in incoming))
    return complex(real, imaginary) if imaginary else real
