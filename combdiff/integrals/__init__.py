"""Integrals over Gaussian orbitals, derived from the s-type formulas by differentiation."""

from combdiff.integrals.formulas import formula, multinomial
from combdiff.integrals.matrices import derivative, matrix
from combdiff.integrals.molecules import Molecule, Shell
from combdiff.integrals.multinomials import Auxiliaries, Multinomial, NotClosed

__all__ = [
    "Auxiliaries",
    "Molecule",
    "Multinomial",
    "NotClosed",
    "Shell",
    "derivative",
    "formula",
    "matrix",
    "multinomial",
]
