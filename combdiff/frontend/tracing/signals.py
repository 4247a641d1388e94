"""Rules for Fourier transforms and finite differences."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import lift, tabulated
from combdiff.frontend.tracing.indexing import whole
from combdiff.frontend.tracing.rows import along_axes
from combdiff.frontend.tracing.shapes import listed
from combdiff.frontend.tracing.trace import current, unclamped_size
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Index, integer, within
from combdiff.operations import ARRAY_OPERATIONS

# The power of the size that the forward transform is divided by, and the inverse one multiplied by.
_SCALINGS: dict[str | None, int | Fraction] = {None: 0, "backward": 0, "ortho": t.HALF, "forward": 1}


def _resized(array: Traced, axis: int, size: Any) -> Traced:
    """Cuts an axis to a size, or pads it with zeros."""
    old, new = array.domains[axis], current().sized(whole(size))
    if new is old or whole(size) is unclamped_size(old):
        return array

    def element(*axes: Index) -> t.Scalar:
        place = axes[axis] + old.first
        value = array.at([*axes[:axis], place, *axes[axis + 1 :]])
        return build.guard((bound for bound in within(place, old) if not current().knows(bound)), value)

    return tabulated([*array.domains[:axis], new, *array.domains[axis + 1 :]], element)


def _complex_transform(name: str, array: Traced, axes: Sequence[int]) -> Any:
    suffix = {1: "", 2: "2"}.get(len(axes), "n")
    return along_axes(ARRAY_OPERATIONS[name + suffix], array, axes) if axes else array


def _fourier(
    name: str,
    a: Any,
    s: Any = None,
    axes: Any = None,
    norm: str | None = None,
    overwrite_x: Any = None,
    workers: Any = None,
) -> Any:
    """`name` is the transform along the last of the axes. Those along the others are complex."""
    array, trace = lift(a), current()
    if norm not in _SCALINGS:
        raise CombdiffError(f'`norm` is "backward", "ortho" or "forward", not {norm!r}')
    axes = range(-array.ndim if s is None else -len(listed(s)), 0) if axes is None else axes
    *others, last = axes = normalize_axis_tuple(axes, array.ndim)
    sizes = dict(zip(axes, [None] * len(axes) if s is None else listed(s), strict=True))
    sizes = {
        axis: size for axis, size in sizes.items() if size is not None and whole(size) is not integer(-1)
    }
    for axis, size in sizes.items():
        array = array if (name, axis) == ("irfft", last) else _resized(array, axis, size)
    domains = list(array.domains)
    if name == "rfft":
        half = (
            trace.sized(domains[last].size + 2, 2)
            if domains[last].fixed_size
            else trace.derived(domains[last].size + 2, 2)
        )
        array = _complex_transform("fft", along_axes(ARRAY_OPERATIONS[name], array, [last], half), others)
    elif name == "irfft":
        domains[last] = trace.sized(
            whole(sizes[last]) if last in sizes else trace.size(domains[last]) * 2 - 2
        )
        array = along_axes(
            ARRAY_OPERATIONS[name], _complex_transform("ifft", array, others), [last], domains[last]
        )
    else:
        array = _complex_transform(name, array, axes)
    power = _SCALINGS[norm] * (1 if name.startswith("i") else -1)
    points = build.multiply(t.Position(domains[axis].size) for axis in axes)
    return array * Traced((), points**power) if power else array


def _fourier_along(
    name: str,
    a: Any,
    n: Any = None,
    axis: int = -1,
    norm: str | None = None,
    overwrite_x: Any = None,
    workers: Any = None,
) -> Any:
    return _fourier(name, a, None if n is None else [n], [axis], norm)


def _hermitian(name: str, a: Any, n: Any = None, axis: int = -1, norm: str | None = None) -> Any:
    """`hfft` and `ihfft` are the real transforms in the other direction, which is a conjugation."""
    opposite = {None: "forward", "backward": "forward", "forward": "backward"}.get(norm, norm)
    if name == "irfft":
        return _fourier_along(name, run("conj", a), n, axis, opposite)
    return run("conj", _fourier_along(name, a, n, axis, opposite))


def _fourier_plane(
    name: str,
    a: Any,
    s: Any = None,
    axes: Any = (-2, -1),
    norm: str | None = None,
    overwrite_x: Any = None,
    workers: Any = None,
) -> Any:
    return _fourier(name, a, s, axes, norm)


for _name in ("fft", "ifft", "rfft", "irfft"):
    RULES[f"fft.{_name}"] = partial(_fourier_along, _name)
    RULES[f"fft.{_name}2"] = partial(_fourier_plane, _name)
    RULES[f"fft.{_name}n"] = partial(_fourier, _name)
RULES |= {"fft.hfft": partial(_hermitian, "irfft"), "fft.ihfft": partial(_hermitian, "rfft")}


@rule("gradient")
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    array = lift(f)
    axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
    if (
        any(np.ndim(spacing) for spacing in spacings)
        or len(spacings) not in (0, 1, len(axes))
        or edge_order != 1
    ):
        return NotImplemented
    slopes = []
    for n, spacing in zip(axes, (spacings or (1,)) * len(axes)):
        y = run("moveaxis", array, n, 0)
        parts = [(y[1] - y[0])[None], (y[2:] - y[:-2]) / 2, (y[-1] - y[-2])[None]]
        slopes.append(run("moveaxis", run("concatenate", parts), 0, n) / spacing)
    return slopes[0] if len(slopes) == 1 else tuple(slopes)
