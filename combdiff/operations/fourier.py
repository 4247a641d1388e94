"""Rows for the discrete Fourier transforms and their shifts, with NumPy's conventions."""

from collections.abc import Callable
from functools import partial
from math import log2
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.build import guard, multiply, tabulate
from combdiff.ir.indices import Domain, Index, condition, within
from combdiff.ir.operation import Kernels
from combdiff.ir.terms import Application, Tensor
from combdiff.operations.axes import broadcast
from combdiff.operations.table import ARRAY_OPERATIONS, application, array_operation, core_domains, new_domain


def scipy_fft(name: str, x: Any, **options: Any) -> Any:
    """Runs a transform of SciPy's, which keeps single precision, on the usual number of threads if x is large."""
    import os

    from scipy import fft

    threads = os.environ.get("OMP_NUM_THREADS", "")
    workers = 1 if x.size < 1 << 16 else int(threads) if threads.isdigit() and int(threads) else -1
    if name[-1] in "2n" and x.dtype.kind == "c":
        # It is faster to begin along the rows, and to do the other axes in place.
        options["axes"] = options.get("axes", (-2, -1))[::-1]
    return getattr(fft, name)(x, workers=workers, **options)


def _kernels(name: str, options: str = "") -> Kernels:
    portable = f"np.fft.{name}({{0}}{options})"
    numpy = f"scipy_fft('{name}', {{0}}{options})"
    return Kernels(numpy, torch=portable.replace("axes=", "dim="), jax=portable, helpers=(scipy_fft,))


def _scaled_inverse(name: str, power: int, y: Application, _: int, k: Tensor) -> Tensor:
    """Returns the adjoint of a transform: the opposite one, times or over the number of points."""
    points = multiply(t.Position(domain.size) for domain in y.domains[y.batch :])
    return broadcast(lambda x: points**power * x, application(name, [k], y.width))


def _undoing(name: str) -> Callable[[Application], Tensor | None]:
    def rewrite(y: Application) -> Tensor | None:
        (x,) = y.args
        is_opposite = isinstance(x, Application) and (x.operation.name, x.width) == (name, y.width)
        # The result is complex, and must stay so for the sake of roots and logarithms.
        is_same = isinstance(x, Application) and is_opposite and x.args[0].is_complex == y.is_complex
        return x.args[0] if isinstance(x, Application) and is_same else None

    return rewrite


def _transform_pair(suffix: str, signature: str, options: str = "", **facts: Any) -> None:
    for name, opposite, power in (
        (f"fft{suffix}", f"ifft{suffix}", 1),
        (f"ifft{suffix}", f"fft{suffix}", -1),
    ):
        array_operation(
            name,
            signature,
            kernels=_kernels(name, options),
            pullback=partial(_scaled_inverse, opposite, power),
            rewrite=_undoing(opposite),
            complex_valued=True,
            **_TRANSFORM | facts,
        )


def _by_frequency(spectrum: Tensor, signal: Domain, weight: Callable[[t.Scalar], t.Scalar]) -> Tensor:
    """Weighs a half spectrum by a function that is linear in the indicator of its real frequencies, 0 and N / 2."""

    def element(*axes: Index) -> t.Scalar:
        frequency = axes[-1] - axes[-1].domain.first
        ends = [guard([condition(frequency * 2 - at, "==")], t.ONE) for at in (0, signal.size)]
        return weight(ends[0] + ends[1]) * spectrum[axes]

    return tabulate(spectrum.domains, element)


def _rfft_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    signal = y.args[0].domains[-1]
    return irfft(_by_frequency(k, signal, lambda end: t.Position(signal.size) * (1 + end) / 2), new=signal)


def _irfft_pullback(y: Application, _: int, k: Tensor) -> Tensor:
    signal, given = y.domains[-1], y.args[0].domains[-1]
    row = ARRAY_OPERATIONS["rfft"]
    half = new_domain(row, core_domains(row, [k], 1))
    half = given if given.has_size_of(half) else half
    spectrum = _by_frequency(rfft(k, new=half), signal, lambda end: (2 - end) / t.Position(signal.size))

    def element(*axes: Index) -> t.Scalar:
        """The transform ignored the frequencies beyond the half spectrum."""
        frequency = axes[-1] - given.first + half.first
        return guard(within(frequency, half), spectrum[(*axes[:-1], frequency)])

    return tabulate(y.args[0].domains, element)


def _shift(name: str, opposite: str) -> None:
    array_operation(
        name,
        "(*)->(*)",
        kernels=Kernels(f"np.fft.{name}({{0}}, {{axes}})"),
        pullback=lambda y, _, k: application(opposite, [k], y.width),
        rewrite=_undoing(opposite),
        spellings={f"fft.{name}": None},
        spans_all=True,
        algebraic=True,
    )


_TRANSFORM: dict[str, Any] = {"cost": lambda n: 5 * log2(n + 1), "algebraic": True}

# fmt: off
_transform_pair("", "(n)->(n)")
_transform_pair("2", "(m,n)->(m,n)")
_transform_pair("n", "(*)->(*)", ", axes={axes}", spans_all=True)
rfft = array_operation(
    "rfft", "(n)->(m)", kernels=_kernels("rfft"), pullback=_rfft_pullback, real_only=True, complex_valued=True,
    new_axis=lambda domains: (domains["n"].size + 2, 2), **_TRANSFORM)
irfft = array_operation(
    "irfft", "(m)->(n)", kernels=_kernels("irfft", ", n={n}"), pullback=_irfft_pullback, real_valued=True,
    new_axis=lambda domains: (domains["m"].size * 2 - 2, 1), resizes=True, **_TRANSFORM)
_shift("fftshift", "ifftshift")
_shift("ifftshift", "fftshift")
# fmt: on
