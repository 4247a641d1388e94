"""NumPy's kernels for the exponential of a general matrix, whose derivative reuses the products of the value.

The method is scaling and squaring around a Taylor polynomial of degree 20, in powers of A^4.
"""

from typing import Any

import numpy as np


def taylor_blocks(powers: Any, constant: int) -> Any:
    """Returns the coefficient of each power of A^4, from a stack of A, A^2, A^3 and A^4 or of their derivatives."""
    reciprocals = 1 / np.cumprod([1.0, *range(1, 21)])
    weights = reciprocals[1:].reshape(5, 4) * [1, 1, 1, 0]
    weights[4, 3] = reciprocals[20]
    flat = powers.reshape(4, -1).view(powers.real.dtype)
    blocks = (weights.astype(flat.dtype) @ flat).view(powers.dtype).reshape(5, *powers.shape[1:])
    if constant:
        np.einsum("k...ii->...ik", blocks)[...] += reciprocals[:20:4]
    return blocks


def exponential_steps(matrix: Any) -> Any:
    """Returns the numbers of squarings, the scaled powers, the partial sums, and the squares, last of all exp(A)."""
    with np.errstate(all="ignore"):
        sizes = np.abs(matrix).sum(-2).max(-1, initial=0)
        halvings = np.maximum(np.frexp(sizes)[1], 0)[..., None, None]
        powers = np.empty((4, *matrix.shape), matrix.dtype)
        np.multiply(matrix, 0.5**halvings, out=powers[0], casting="same_kind")
        for n, (left, right) in enumerate([(0, 0), (0, 1), (1, 1)], 1):
            np.matmul(powers[left], powers[right], out=powers[n])
        # The norms of the powers bound the error, and may be far below the powers of the norm.
        growth = np.maximum(*(np.abs(powers[n]).sum(-2).max(-1, initial=0) ** (1 / (n + 1)) for n in (2, 3)))
        spared = np.minimum(-np.frexp(np.maximum(growth, 2.0**-20) / 1.4)[1][..., None, None], halvings)
        spared = np.maximum(spared, 0)
        for n in range(4) if spared.any() else ():
            powers[n] *= 2.0 ** ((n + 1) * spared)
    halvings, sums = halvings - spared, taylor_blocks(powers, 1)
    for n in (3, 2, 1, 0):
        sums[n] += powers[3] @ sums[n + 1]
    squares = [sums[0]]
    for n in range(halvings.max(initial=0)):
        square = squares[-1] @ squares[-1]
        squares.append(square if n < halvings.min() else np.where(n < halvings, square, squares[-1]))
    return halvings, powers, sums, squares


def exponential_slope(steps: Any, direction: Any) -> Any:
    """Returns the Fréchet derivative, by the product rule for each of the steps."""
    halvings, powers, sums, squares = steps
    slopes = np.empty(powers.shape, np.result_type(powers, direction))
    np.multiply(direction, 0.5**halvings, out=slopes[0], casting="same_kind")
    for n, (left, right) in enumerate([(0, 0), (0, 1), (1, 1)], 1):
        np.matmul(slopes[left], powers[right], out=slopes[n])
        slopes[n] += powers[left] @ slopes[right]
    blocks = taylor_blocks(slopes, 0)
    for n in (3, 2, 1, 0):
        blocks[n] += powers[3] @ blocks[n + 1]
        blocks[n] += slopes[3] @ sums[n + 1]
    slope = blocks[0]
    for n, square in enumerate(squares[:-1]):
        doubled = square @ slope
        doubled += slope @ square
        slope = doubled if n < halvings.min() else np.where(n < halvings, doubled, slope)
    return slope
