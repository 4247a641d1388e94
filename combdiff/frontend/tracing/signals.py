"""Rules for Fourier transforms, convolutions and finite differences."""

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, rule, run
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.indexing import whole
from combdiff.frontend.tracing.state import current
from combdiff.ir.indices import condition

# The power of the size that the forward transform is divided by.
_SCALINGS = {None: 0, "backward": 0, "ortho": 0.5, "forward": 1}


def _fourier(sign: int, a: Any, *, axes: Any = None, norm: str | None = None) -> Any:
    """A product with the Fourier matrix along each axis."""
    array = lift(a)
    for axis in range(array.ndim) if axes is None else axes:
        size = array.shape[axis]
        steps = run("arange", size)
        matrix = np.exp(sign * 2j * np.pi * steps[:, None] * steps / size)
        scaling = _SCALINGS[norm] if sign < 0 else 1 - _SCALINGS[norm]
        array = run("moveaxis", run("moveaxis", array, axis, -1) @ matrix, -1, axis) / lift(size) ** scaling
    return array


def _fourier_along(sign: int, a: Any, *, axis: int = -1, norm: str | None = None) -> Any:
    return _fourier(sign, a, axes=[axis], norm=norm)


for _name, _sign in (("fft.fft", -1), ("fft.ifft", 1)):
    RULES[_name] = partial(_fourier_along, _sign)
    RULES[f"{_name}2"] = partial(_fourier, _sign, axes=(-2, -1))
    RULES[f"{_name}n"] = partial(_fourier, _sign)


@rule("convolve")
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """One shifted copy of the longer vector for each element of the shorter."""
    long, short = lift(a), lift(v)
    if (long.ndim, short.ndim) != (1, 1):
        raise CombdiffError("`np.convolve` needs two vectors")
    width = int(short.shape[0])
    current().assume(
        condition(whole(long.shape[0] - 1), ">="), "`np.convolve` needs vectors that are not empty"
    )
    if long.domains[0].fixed_size is None:
        current().assume(condition(whole(long.shape[0] - width), ">="))
    elif long.shape[0] < width:
        return _convolve(short, long, mode)
    margins = {"full": (width - 1, width - 1), "same": (width // 2, (width - 1) // 2), "valid": (0, 0)}
    padded = run("pad", long, margins[mode])
    return sum(short[n] * padded[width - 1 - n : -n or None] for n in range(width))


@rule("gradient")
def _gradient(f: Any, *spacings: Any, axis: Any = None) -> Any:
    array = lift(f)
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
    if any(np.ndim(spacing) for spacing in spacings) or len(spacings) not in (0, 1, len(axes)):
        raise CombdiffError("`np.gradient` can be traced with one number as the spacing of each axis")
    slopes = []
    for n, spacing in zip(axes, (spacings or (1,)) * len(axes)):
        y = run("moveaxis", array, n, 0)
        parts = [(y[1] - y[0])[None], (y[2:] - y[:-2]) / 2, (y[-1] - y[-2])[None]]
        slopes.append(run("moveaxis", run("concatenate", parts), 0, n) / spacing)
    return slopes[0] if len(slopes) == 1 else tuple(slopes)
