"""Matrices of integrals over a basis, and their derivatives with respect to the positions of atoms."""

from collections.abc import Iterator, Sequence
from itertools import permutations, product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from combdiff.errors import CombdiffError
from combdiff.integrals import coulomb
from combdiff.integrals.formulas import checked_kind
from combdiff.integrals.molecules import CheckedBasis, Integers, Reals, reals
from combdiff.integrals.pairs import Pairs, batches
from combdiff.integrals.shell_kernels import Operator
from combdiff.progress import Progress

_KINDS = ("overlap", "kinetic", "nuclear", "dipole", "repulsion")


def matrix(molecule: Any, kind: str, *, origin: ArrayLike | None = None, packed: bool = False) -> Reals:
    """The "overlap", "kinetic", "nuclear", "dipole" or "repulsion" integrals, as PySCF's `intor` gives them.

    The dipole operator is r - `origin`, by default a PySCF molecule's common origin, and otherwise zero.
    If `packed`, repulsion integrals come once each, as with aosym="s8".
    """
    if not packed:
        return _integrals(CheckedBasis(molecule), kind, (), origin)
    if checked_kind(kind, _KINDS) != "repulsion":
        raise CombdiffError(f"only repulsion integrals can be packed, not {kind} integrals")
    basis = CheckedBasis(molecule)
    result = _zeros(_triangle(_triangle(basis.size, 0), 0))
    for bra, ket, block in _repulsion_blocks(basis, ()):
        rows, columns = _triangle(bra.larger, bra.smaller)[:, None], _triangle(ket.larger, ket.smaller)
        result[_triangle(np.maximum(rows, columns), np.minimum(rows, columns))] = block[0]
    return result


def derivative(molecule: Any, kind: str, *atoms: int, origin: ArrayLike | None = None) -> Reals:
    """The derivative of `matrix` with respect to the position of each atom in turn, each a first axis of three.

    An atom's basis functions move with it, and so does its charge.
    """
    basis = CheckedBasis(molecule)
    if not atoms:
        raise CombdiffError(
            '`derivative` needs the number of an atom, as in derivative(molecule, "overlap", 0)'
        )
    return _integrals(basis, kind, [basis.atom(atom, "the atom to move") for atom in atoms], origin)


def coulomb_and_exchange(molecule: Any, densities: Reals, atoms: Sequence[int] = ()) -> tuple[Reals, Reals]:
    """J = (pq|rs) X_sr and K = (pr|sq) X_rs for a stack of matrices X, with no array of all the integrals.

    The integrals are differentiated in the position of each atom in turn, as `derivative` does it.
    """
    basis, count = CheckedBasis(molecule), len(densities)
    # Exchanging the electrons transposes both X and K.
    both = densities if np.array_equal(densities, densities.mT) else np.vstack([densities, densities.mT])
    coulomb, exchange = (np.zeros((3 ** len(atoms), *x.shape)) for x in (densities, both))
    summed, unit = densities + densities.mT, np.eye(basis.size)
    for bra, ket, block in _repulsion_blocks(basis, atoms):
        rows, columns = (np.where(pairs.larger == pairs.smaller, 0.5, 1.0) for pairs in (bra, ket))
        block = block * np.outer(rows / 2 if bra is ket else rows, columns)
        for own, other, values in ((bra, ket, block.mT), (ket, bra, block)):
            coulomb[..., own.larger, own.smaller] += summed[:, other.larger, other.smaller] @ values
        for (p, q), (r, s) in product(*(permutations([x.larger, x.smaller]) for x in (bra, ket))):
            left, right = unit[p].T, unit[s]
            for number, density in enumerate(both):
                exchange[:, number] += left @ (block * density[q][:, r]) @ right
    shape = (*[3] * len(atoms), *densities.shape)
    return (coulomb + coulomb.mT).reshape(shape), (exchange[:, :count] + exchange[:, -count:].mT).reshape(
        shape
    )


def _integrals(basis: CheckedBasis, kind: str, atoms: Sequence[int], origin: ArrayLike | None) -> Reals:
    checked_kind(kind, _KINDS)
    if (point := reals(basis.origin if origin is None else origin, "`origin`")).shape != (3,):
        raise CombdiffError("`origin` must be three coordinates")
    if kind == "repulsion":
        result = _repulsion(basis, atoms)
    elif kind == "nuclear":
        result = _nuclear(basis, atoms)
    elif kind == "dipole":
        basis.positions -= point
        result = np.stack([_separable(basis, [_along(x, "moment")], atoms) for x in range(3)], axis=1)
    else:
        terms = [_along(x, "kinetic") for x in range(3)] if kind == "kinetic" else [_along(0, "overlap")]
        result = _separable(basis, terms, atoms)
    _mirror(result)
    return result.reshape(*[3] * len(atoms), *result.shape[1:])


def _along(axis: int, operator: Operator) -> list[Operator]:
    return [operator if x == axis else "overlap" for x in range(3)]


def _separable(basis: CheckedBasis, terms: Sequence[Sequence[Operator]], atoms: Sequence[int]) -> Reals:
    result = _zeros(3 ** len(atoms), basis.size, basis.size)
    for pairs in Progress("one-electron integrals").over(list(batches(basis, atoms)), "blocks"):
        values = np.sum([pairs.primitives(operators, atoms)[..., 0] for operators in terms], axis=0)
        result[:, pairs.larger, pairs.smaller] = pairs.contracted(values).T
    return result


def _nuclear(basis: CheckedBasis, atoms: Sequence[int]) -> Reals:
    result = _zeros(3 ** len(atoms), basis.size, basis.size)
    for sides, on_pairs, on_nuclei in _splits(atoms):
        nuclei = coulomb.of_nuclei(basis, on_nuclei)
        work = list(batches(basis, on_pairs)) if len(nuclei.exponents) else []
        for pairs in Progress("nuclear integrals").over(work, "blocks"):
            block = coulomb.interaction("nuclear", coulomb.of_pairs(pairs, on_pairs), nuclei)
            result[:, pairs.larger, pairs.smaller] += _by_move(block, sides)[..., 0]
    return result


def _repulsion(basis: CheckedBasis, atoms: Sequence[int]) -> Reals:
    size = basis.size
    result = _zeros(3 ** len(atoms), size, size, size, size)
    flat = result.reshape(len(result), size**4)
    for bra, ket, block in _repulsion_blocks(basis, atoms):
        rows, columns = (bra.larger * size + bra.smaller)[:, None], ket.larger * size + ket.smaller
        for places in (rows * size**2 + columns, columns * size**2 + rows):
            for target, values in zip(flat, block / 2 if bra is ket else block):
                target[places] += values
    _mirror(result.transpose(0, 3, 4, 1, 2))
    return result


def _repulsion_blocks(basis: CheckedBasis, atoms: Sequence[int]) -> Iterator[tuple[Pairs, Pairs, Reals]]:
    """Yields half of the blocks of the repulsion integrals. The others follow by exchanging the electrons."""
    for sides, *moved in _splits(atoms):
        if sides and sides[0]:
            continue
        bras = [(pairs, coulomb.of_pairs(pairs, moved[0])) for pairs in batches(basis, moved[0])]
        kets = (
            [(pairs, coulomb.of_pairs(pairs, moved[1])) for pairs in batches(basis, moved[1])]
            if atoms
            else bras
        )
        progress, done = Progress("repulsion integrals"), 0
        count = len(bras) * len(kets) if atoms else _triangle(len(bras), 0)
        for number, (bra, left) in enumerate(bras):
            for ket, right in kets if atoms else kets[number:]:
                yield bra, ket, _by_move(coulomb.interaction("repulsion", left, right), sides)
                progress(f"{(done := done + 1)} of {count} blocks")


def _splits(atoms: Sequence[int]) -> Iterator[tuple[tuple[int, ...], list[int], list[int]]]:
    """The terms of the product rule, in which each derivative falls on the bra (side 0) or on the ket."""
    for sides in product(range(2), repeat=len(atoms)):
        on_bra, on_ket = ([atom for atom, side in zip(atoms, sides) if side == own] for own in range(2))
        yield sides, on_bra, on_ket


def _by_move(block: Reals, sides: Sequence[int]) -> Reals:
    """The block with the directions of the bra and the ket as one first axis, in the derivatives' order."""
    rows, _, columns, _ = block.shape
    split = block.transpose(1, 3, 0, 2).reshape(*[3] * len(sides), rows, columns)
    ordered = np.moveaxis(split, range(len(sides)), sorted(range(len(sides)), key=sides.__getitem__))
    return ordered.reshape(-1, rows, columns)


def _mirror(array: Reals) -> None:
    """Fills the upper triangle of the last two axes, a row at a time so that no large copy is made."""
    for row in range(array.shape[-1]):
        array[..., :row, row] = array[..., row, :row]


def _triangle(larger: Any, smaller: int | Integers) -> Any:
    return larger * (larger + 1) // 2 + smaller


def _zeros(*shape: int) -> Reals:
    try:
        return np.zeros(shape)
    except (MemoryError, ValueError):
        raise CombdiffError(
            f"these integrals need {8e-9 * prod(shape):.3g} GB, which cannot be had"
        ) from None
