"""Coulomb integrals between two batches of charge distributions, each a sum of derivatives of s-type ones."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from combdiff.integrals.molecules import CheckedBasis, Integers, Reals
from combdiff.integrals.pairs import Pairs
from combdiff.integrals.shell_kernels import axis_derivative_kernel, orders_up_to, radial_kernel


class Distributions(NamedTuple):
    """A batch of charge distributions, each a sum of derivatives of a Gaussian."""

    degree: int
    exponents: Reals
    anchors: Reals
    shifts: Reals
    coefficients: Reals  # by primitive, component, direction of the atoms' moves, and order of derivative
    contracted: Callable[[Reals], Reals]


def of_pairs(pairs: Pairs, atoms: Sequence[int]) -> Distributions:
    coefficients = pairs.primitives(("coulomb",) * 3, atoms)
    return Distributions(pairs.degree + len(atoms), *pairs.gaussians(), coefficients, pairs.contracted)


def of_nuclei(basis: CheckedBasis, atoms: Sequence[int]) -> Distributions:
    """The nuclei as one distribution, with the sign that they have for an electron."""
    chosen = [n for n in range(len(basis.charges)) if all(atom == n for atom in atoms)]
    moves = [tuple(map(axes.count, range(3))) for axes in product(range(3), repeat=len(atoms))]
    derivatives = np.array([[move == orders for orders in orders_up_to(len(atoms))] for move in moves])
    coefficients = -basis.charges[chosen, None, None, None] * derivatives
    centres = basis.positions[chosen]
    return Distributions(
        len(atoms),
        np.zeros(len(chosen)),
        centres,
        0 * centres,
        coefficients,
        lambda values: values.sum(axis=0),
    )


def interaction(kind: str, bra: Distributions, ket: Distributions) -> Reals:
    """The Coulomb integrals, by the bra's functions and directions, and then by the ket's."""
    (m, *bra_shape, bra_orders), (n, *ket_shape, ket_orders) = bra.coefficients.shape, ket.coefficients.shape
    apart: Reals = np.empty((3, n, m))
    for x in range(3):
        apart[x] = bra.anchors[:, x] - ket.anchors[:, x, None]
        apart[x] += bra.shifts[:, x] - ket.shifts[:, x, None]
    degree = bra.degree + ket.degree
    apart = apart.reshape(3, -1)
    radial = radial_kernel(kind, degree)(np.tile(bra.exponents, n), np.repeat(ket.exponents, m), apart.T)
    places, signs = _added_orders(ket.degree, bra.degree)
    values = _derivatives(np.array(radial), apart).reshape(-1, n, m).transpose(1, 0, 2).take(places, axis=1)
    values = (ket.coefficients * signs).reshape(n, -1, ket_orders) @ values.reshape(n, ket_orders, -1)
    values = ket.contracted(values.reshape(n, *ket_shape, bra_orders, m))
    half = np.ascontiguousarray(values.reshape(-1, bra_orders, m).T)
    full = bra.coefficients.reshape(m, -1, bra_orders) @ half
    return bra.contracted(full.reshape(m, *bra_shape, *values.shape[:2]))


def _derivatives(radial: Reals, apart: Reals) -> Reals:
    """The derivatives of `orders_up_to` the highest radial one, taken along z, then y, then x."""
    (x, y, z), count = apart, len(radial)
    along_z = [_along_axis(v, z, radial) for v in range(count)]
    # By total order in y and z, and then by radial order and order in z.
    in_plane = [
        np.stack([_along_axis(w - v, y, along_z[v]) for v in range(w + 1)], axis=1) for w in range(count)
    ]
    orders = [(total - w, w) for total in range(count) for w in range(total + 1)]
    return np.vstack(
        [axis_derivative_kernel(t)(x, *in_plane[w][: t + 1]) if t else in_plane[w][0] for t, w in orders]
    )


def _along_axis(order: int, coordinate: Reals, radial: Reals) -> Reals:
    """From the radial derivatives of a function, those of its derivative along an axis."""
    windows = (radial[n : n + len(radial) - order] for n in range(order + 1))
    return axis_derivative_kernel(order)(coordinate, *windows) if order else radial


@cache
def _added_orders(ket_degree: int, bra_degree: int) -> tuple[Integers, Integers]:
    """The place and the sign of each sum of two orders. The ket's centre moves against the bra's."""
    place = {orders: n for n, orders in enumerate(orders_up_to(ket_degree + bra_degree))}
    kets, bras = orders_up_to(ket_degree), orders_up_to(bra_degree)
    places = [[place[a + x, b + y, c + z] for x, y, z in bras] for a, b, c in kets]
    return np.array(places), (-1) ** np.sum(kets, axis=1)
