"""Rules for convolutions and linear filters. Those without feedback are sums of shifted copies of an array."""

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import concrete, has_traced, lift
from combdiff.frontend.tracing.indexing import whole
from combdiff.frontend.tracing.loops import traced_loop
from combdiff.frontend.tracing.trace import current
from combdiff.ir.indices import condition

# SciPy's ways to extend an array, by the names that `np.pad` has for them.
_IMAGE_MODES = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
}
_BOUNDARIES = {"fill": "constant", "wrap": "wrap", "symm": "symmetric"}


def _correlated(array: Traced, weights: Any, margins: Any, mode: str = "constant", fill: Any = 0) -> Any:
    """The sum of the weights times the padded array, at each place where they all fit."""
    shape = concrete(np.shape(weights))
    padded = run("pad", array, margins, mode, **({"constant_values": fill} if mode == "constant" else {}))
    places = [place for place in np.ndindex(shape) if has_traced(weights) or weights[place]] or [
        (0,) * len(shape)
    ]
    terms = [
        weights[place] * padded[tuple(slice(n, n + 1 - size or None) for n, size in zip(place, shape))]
        for place in places
    ]
    return sum(terms[1:], terms[0])


def _convolved(first: Any, second: Any, mode: str, extension: str = "constant", fill: Any = 0) -> Any:
    array, weights = lift(first), second if isinstance(second, np.ndarray) else lift(second)
    if array.ndim != weights.ndim or mode not in ("full", "same", "valid"):
        raise CombdiffError(
            'a convolution needs arrays of equal rank, and the mode "full", "same" or "valid"'
        )
    widths = concrete(weights.shape)
    if mode == "valid" and not _covers(array, widths):
        if any(size > width for size, width in zip(concrete(array.shape), widths)):
            raise CombdiffError('in the mode "valid" one array must be at least as large along every axis')
        return _convolved(weights, array, mode)
    margins = [
        {"full": (n - 1, n - 1), "same": (n // 2, (n - 1) // 2), "valid": (0, 0)}[mode] for n in widths
    ]
    return _correlated(array, np.flip(weights), margins, extension, fill)


def _covers(array: Traced, widths: Any) -> bool:
    for domain, size, width in zip(array.domains, array.shape, widths):
        if domain.fixed_size is None:
            current().assume(condition(whole(size - width), ">="))
        elif size < width:
            return False
    return True


@rule("convolve")
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    long, short = lift(a), lift(v)
    if (long.ndim, short.ndim) != (1, 1):
        raise CombdiffError("`np.convolve` needs two vectors")
    if not int(short.shape[0]):
        raise CombdiffError("`np.convolve` needs vectors that are not empty")
    return (
        _convolved(long, short, mode)
        if _covers(long, concrete(short.shape))
        else _convolve(short, long, mode)
    )


@rule("correlate")
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    if mode == "same" and len(a) < len(v):
        return np.conj(_correlate(v, a, mode))[::-1]
    return _convolve(a, np.conj(lift(v))[::-1], mode)


@rule("signal.convolve")
def _signal_convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    is_swapped = mode == "full" and not has_traced(in1) and np.size(in1) < int(np.size(in2))
    return _convolved(in2, in1, mode) if is_swapped else _convolved(in1, in2, mode)


@rule("signal.correlate")
def _signal_correlate(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _convolved(in1, np.conj(np.flip(in2)), mode)


@rule("signal.convolve2d")
def _convolve2d(in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0) -> Any:
    return _convolved(in1, in2, mode, _BOUNDARIES[boundary], fillvalue)


@rule("signal.correlate2d")
def _correlate2d(in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0) -> Any:
    if mode != "same":
        return _convolve2d(in1, np.conj(np.flip(in2)), mode, boundary, fillvalue)
    margins = [((n - 1) // 2, n // 2) for n in concrete(np.shape(in2))]
    return _correlated(lift(in1), np.conj(in2), margins, _BOUNDARIES[boundary], fillvalue)


def _image_filter(
    is_convolution: bool,
    input: Any,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    array, weights = lift(input), lift(weights) if has_traced(weights) else np.asarray(weights)
    widths = concrete(weights.shape)
    before = [n // 2 + shift for n, shift in zip(widths, np.broadcast_to(origin, len(widths)).tolist())]
    margins = [(ahead, n - 1 - ahead)[:: -1 if is_convolution else 1] for ahead, n in zip(before, widths)]
    weights = np.flip(weights) if is_convolution else np.conj(weights)
    result = _correlated(array, weights, margins, _IMAGE_MODES[mode.removeprefix("grid-")], cval)
    if isinstance(output, np.ndarray | Traced):
        run("setitem", output, ..., result)
        return output
    return run("astype", result, output or (int if array.kind == "int" else result.dtype))


def _along_axis(
    is_convolution: bool,
    input: Any,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    is_own = np.arange(np.ndim(input)) == normalize_axis_index(axis, np.ndim(input))
    line = lift(weights) if has_traced(weights) else np.asarray(weights)
    kernel = line[tuple(slice(None) if own else None for own in is_own)]
    return _image_filter(is_convolution, input, kernel, output, mode, cval, origin * is_own)


@rule("ndimage.uniform_filter1d")
def _uniform_filter(
    input: Any,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    return _along_axis(False, input, np.full(size, 1 / size), axis, output, mode, cval, origin)


@rule("signal.lfilter")
def _recursive_filter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """A loop over the samples, whose state is the delays of the transposed direct form."""
    samples, b, a = run("moveaxis", x, axis, 0), lift(b).ravel(), lift(a).ravel()
    length = max(len(b), len(a), 2)
    top, bottom = (np.pad(c, (0, length - len(c))) / a[0] for c in (b, a))
    later = (slice(1, None), *[None] * (samples.ndim - 1))

    def step(delays: Any, now: Any) -> Any:
        shifted = np.concatenate([delays[1:], np.zeros_like(delays[:1])])
        return shifted + top[later] * samples[now] - bottom[later] * (delays[0] + top[0] * samples[now])

    start = run("zeros", (length - 1, *samples.shape[1:])) + (
        0 if zi is None else run("moveaxis", zi, axis, 0)
    )
    final, delays = traced_loop(step, start, samples.shape[0])
    filtered = run("moveaxis", delays[:, 0] + top[0] * samples, 0, axis)
    return filtered if zi is None else (filtered, run("moveaxis", final, 0, axis))


RULES |= {
    "signal.fftconvolve": lambda in1, in2, mode="full": _signal_convolve(in1, in2, mode),
    "ndimage.convolve": partial(_image_filter, True),
    "ndimage.correlate": partial(_image_filter, False),
    "ndimage.convolve1d": partial(_along_axis, True),
    "ndimage.correlate1d": partial(_along_axis, False),
}
