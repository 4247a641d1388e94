"""Matrices over spin orbitals that have one block for each spin. A closed shell has one block in all."""

from collections.abc import Callable

import numpy as np

from combdiff.response.evaluator import Numbers


def spin_blocks(matrices: Numbers, spins: int) -> Numbers:
    """The diagonal blocks, with the axes (..., spin, n, n)."""
    size = matrices.shape[-1] // spins
    return np.stack([matrices[..., n : n + size, n : n + size] for n in range(0, spins * size, size)], -3)


def block_diagonal(blocks: Numbers) -> Numbers:
    """The inverse of `spin_blocks`."""
    *leading, spins, rows, columns = blocks.shape
    spread = blocks[..., None, :] * np.eye(spins)[:, None, :, None]
    return np.asarray(spread.reshape(*leading, spins * rows, spins * columns))


def for_each_spin(matrices: Numbers, spins: int) -> Numbers:
    """An operator that does not act on the spin."""
    return matrices if spins == 1 else block_diagonal(np.stack([matrices] * spins, -3))


def mean_field(
    coulomb_and_exchange: Callable[[Numbers], tuple[Numbers, Numbers]], matrices: Numbers, spins: int
) -> Numbers:
    """G(X) for a stack of matrices, from a function that gives J and K for a stack of real spatial ones."""
    if np.iscomplexobj(matrices):
        real, imaginary = (mean_field(coulomb_and_exchange, x, spins) for x in (matrices.real, matrices.imag))
        return real + 1j * imaginary
    blocks = spin_blocks(matrices, spins)
    coulomb, exchange = (
        x.reshape(*x.shape[:-3], *blocks.shape)
        for x in coulomb_and_exchange(blocks.reshape(-1, *blocks.shape[-2:]))
    )
    return block_diagonal(2 * coulomb.mean(-3, keepdims=True) - exchange)
