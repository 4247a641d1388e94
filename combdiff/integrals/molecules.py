"""Atoms and contracted shells, from plain data or from PySCF, in PySCF's order and normalisation."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from math import comb, factorial, gamma, pi, sqrt
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from combdiff.errors import CombdiffError, optional
from combdiff.integrals.shell_kernels import cartesian_powers

Reals: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]


class Shell(NamedTuple):
    """A contracted shell. `coefficients` multiply normalised primitives, with a column for each contraction."""

    atom: int
    l: int
    exponents: ArrayLike
    coefficients: ArrayLike = (1.0,)


class Molecule(NamedTuple):
    """Nuclei, at positions in bohr, and their shells. The basis functions follow the order of the shells."""

    charges: ArrayLike
    positions: ArrayLike
    shells: Sequence[Shell]
    cartesian: bool = False


class ShellGroup(NamedTuple):
    """All the shells of one atom and angular momentum, so that a primitive which they share counts once."""

    atom: int
    l: int
    exponents: Reals
    coefficients: Reals  # of bare primitives, by contraction and primitive
    functions: Integers  # by contraction and component


class CheckedBasis:
    """A molecule that has been checked, with its shells in groups."""

    def __init__(self, molecule: Any) -> None:
        is_plain = isinstance(molecule, Molecule)
        charges, positions, shells, cartesian = molecule if is_plain else _from_pyscf(molecule)
        self.cartesian = bool(cartesian)
        self.origin = (0, 0, 0) if is_plain else _common_origin(molecule)
        self.charges, self.positions = reals(charges, "`charges`"), reals(positions, "`positions`")
        if self.charges.ndim != 1 or self.positions.shape != (len(self.charges), 3):
            raise CombdiffError(
                "a molecule has one charge and three coordinates for each atom, "
                f"not the shapes {self.charges.shape} and {self.positions.shape}"
            )
        if not isinstance(shells, Sequence):
            raise CombdiffError(f"`shells` must be a list of Shells, not {type(shells).__name__}")
        self.size = 0
        alike: dict[tuple[int, int], list[ShellGroup]] = defaultdict(list)
        for number, shell in enumerate(shells):
            group = self._appended(shell, f"shell {number}", normalise=is_plain)
            alike[group.atom, group.l].append(group)
        self.groups = [_merged(groups) for groups in alike.values()]

    def atom(self, atom: Any, what: str) -> int:
        if not isinstance(atom, Integral) or not 0 <= int(atom) < len(self.charges):
            raise CombdiffError(f"{what} is {atom!r}, but the atoms are 0 to {len(self.charges) - 1}")
        return int(atom)

    def _appended(self, shell: Shell, what: str, normalise: bool) -> ShellGroup:
        if not isinstance(shell, Shell):
            raise CombdiffError(f"{what} must be a Shell, not {type(shell).__name__}")
        atom, l = self.atom(shell.atom, f"the atom of {what}"), shell.l
        if not isinstance(l, int | np.integer) or l < 0:
            raise CombdiffError(f"the angular momentum of {what} must be one of 0, 1, 2, ..., not {l!r}")
        exponents = np.atleast_1d(reals(shell.exponents, f"the exponents of {what}"))
        weights = np.atleast_1d(reals(shell.coefficients, f"the coefficients of {what}"))
        if exponents.ndim != 1 or not exponents.size or exponents.min() <= 0:
            raise CombdiffError(f"the exponents of {what} must be a list of positive numbers")
        if weights.ndim > 2 or len(weights) != len(exponents) or not weights.size:
            raise CombdiffError(f"{what} needs a coefficient, or a row of them, for each of its exponents")
        weights = weights.reshape(len(exponents), -1).T
        weights = weights / np.sqrt(_radial_overlap(l, 2 * exponents))
        if normalise:
            overlaps = _radial_overlap(l, np.add.outer(exponents, exponents))
            squares = ((weights @ overlaps) * weights).sum(axis=1)
            if squares.min() <= 0:
                raise CombdiffError(f"a contraction of {what} is zero, and cannot be normalised")
            weights = weights / np.sqrt(squares)[:, None]
        count = len(weights) * len(angular_parts(int(l), self.cartesian))
        self.size += count
        return ShellGroup(
            atom,
            int(l),
            exponents,
            weights,
            np.arange(self.size - count, self.size).reshape(len(weights), -1),
        )


def reals(values: Any, what: str) -> Reals:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise CombdiffError(f"{what} must be an array of finite real numbers")
    return array.astype(float)


@cache
def angular_parts(l: int, cartesian: bool) -> Reals:
    """Each function of a shell, as a row of coefficients of the Cartesian powers."""
    powers = cartesian_powers(l)
    if l < 2 or cartesian:
        return np.eye(len(powers)) * (sqrt((2 * l + 1) / (4 * pi)) if l < 2 else 1.0)
    return np.array([[_solid_harmonic(l, m, *each) for each in powers] for m in range(-l, l + 1)])


def _solid_harmonic(l: int, m: int, x: int, y: int, z: int) -> float:
    """A coefficient of Re or Im (x + iy)^|m| times the sum over k of c_k (x² + y²)^k z^(l - |m| - 2k)."""
    order = abs(m)
    k, odd = divmod(l - order - z, 2)
    if k < 0 or odd or y % 2 != (m < 0):
        return 0.0
    planar = sum((-1) ** (n // 2) * comb(order, n) * comb(k, (y - n) // 2) for n in range(y % 2, y + 1, 2))
    axial = (-0.25) ** k * comb(l, k) * comb(l - k, order + k)
    norm = (2 * l + 1) * factorial(l + order) * factorial(l - order) * (2 if m else 1) / (4 * pi)
    return float(planar * axial * sqrt(norm) / (2**order * factorial(l)))


def _radial_overlap(l: int, exponent: Reals) -> Reals:
    return gamma(l + 1.5) / 2 / exponent ** (l + 1.5)


def _merged(groups: list[ShellGroup]) -> ShellGroup:
    exponents = np.unique(np.concatenate([group.exponents for group in groups]))
    return groups[0]._replace(
        exponents=exponents,
        coefficients=np.vstack([g.coefficients @ np.equal.outer(g.exponents, exponents) for g in groups]),
        functions=np.vstack([group.functions for group in groups]),
    )


# PySCF has no accessor for `_env`, `_atm` or `_built`, which is why pyproject.toml bounds its version.
def _common_origin(molecule: Any) -> Any:
    return molecule._env[optional("pyscf.gto", "chemistry").PTR_COMMON_ORIG :][:3]


def _from_pyscf(molecule: Any) -> Molecule:
    if not hasattr(molecule, "bas_exp"):
        raise CombdiffError(
            f"expected a PySCF molecule or an integrals.Molecule, not {type(molecule).__name__}"
        )
    gto = optional("pyscf.gto", "chemistry")
    unsupported = {
        "has not been built": not molecule._built,
        "is a periodic cell": hasattr(molecule, "lattice_vectors"),
        "has a range-separated Coulomb operator": molecule.omega,
        "has nuclei of finite size": gto.NUC_GAUSS in molecule._atm[:, gto.NUC_MOD_OF],
    }
    for reason, applies in unsupported.items():
        if applies:
            raise CombdiffError(f"there are no integrals for a PySCF molecule that {reason}")
    shells = [
        Shell(molecule.bas_atom(n), molecule.bas_angular(n), molecule.bas_exp(n), molecule.bas_ctr_coeff(n))
        for n in range(molecule.nbas)
    ]
    return Molecule(molecule.atom_charges(), molecule.atom_coords(), shells, molecule.cart)
