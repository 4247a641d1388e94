"""Random programs at awkward inputs are never worse than plain NumPy and PyTorch's autograd.

mpmath judges where combdiff disagrees with those two. COMBDIFF_PROGRAMS=0:100000 draws more.
"""

import os
from functools import partial

import numpy as np
import pytest
from hard_programs import SIZE, awkward_inputs, by_mpmath, by_torch, function_in, random_program
from loop_settings import use_loops_everywhere

import combdiff as cd

pytest.importorskip("torch")

FIRST, END = map(int, os.environ.get("COMBDIFF_PROGRAMS", "0:120").split(":"))
BATCH = 20


def errors(got, want):
    """Relative errors. Numbers that are about to underflow count as zero."""
    limits = np.finfo(got.dtype)
    gap = np.abs(got.astype(float) - want) / np.maximum(np.abs(want), limits.tiny / limits.eps)
    return np.where(got == want, 0, gap)


def by_peers(text, x, y, k):
    return np.array([function_in(np, text)(x, y), by_torch(text, x, y, k)])


def on_dask(function, *arguments):
    array = pytest.importorskip("dask.array")
    return function(*(array.from_array(x, chunks=2) for x in arguments)).compute(scheduler="synchronous")


def complaint(text, ours, x, y, k):
    """Says what is wrong with a value and a pullback, if anything is."""
    eps, peers = np.finfo(x.dtype).eps, by_peers(text, x, y, k)
    differs = ~(errors(ours, peers) < eps**0.5) & ~(np.isnan(ours) & np.isnan(peers))
    differs[1] &= np.isfinite(peers[1]) & np.isfinite(peers[0]).all()
    if not differs.any():
        return None
    exact = by_mpmath(text, x, y, k)
    differs &= ~(errors(ours, exact) < eps**0.5)
    # Without an exponential no idiom is rewritten, so NaN and infinity must appear where they do in NumPy.
    # The sign of an infinity may come from that of a zero, which NumPy's own `minimum` leaves open.
    is_special = (~np.isfinite(ours) | ~np.isfinite(peers)) & ~(np.isinf(ours) & np.isinf(peers))
    is_given = ~np.isfinite(peers) | (not np.isfinite([x, y]).all())
    if (
        "exp" not in text
        and "cosh" not in text
        and (differs & is_special & is_given & np.isnan(exact))[0].any()
    ):
        return f"{ours[0]} is not NumPy's {peers[0]}"
    # Terms that cancel exactly leave noise in any order. The peers must be accurate nearby too, and not by luck.
    differs &= (exact != 0) | is_special
    for nudge in 1 + 37 * eps * np.arange(6, dtype=x.dtype) if differs.any() else ():
        near = x * nudge, y * nudge, k * nudge ** np.arange(1000, 1000 + SIZE * 999, 999, dtype=x.dtype)
        differs &= errors(by_peers(text, *near), by_mpmath(text, *near)) < 100 * eps
        if not differs.any():
            return None
    return f"{ours} is worse than {peers}" if differs.any() else None


def check(seed):
    text, rng = random_program(seed), np.random.default_rng(seed)
    function = cd.function(function_in(np, text), x=f"real[{SIZE}]", y=f"real[{SIZE}]").options(checks="none")
    value, pullback = function, function.pullback("x")
    if seed % 100 < 2:
        value, pullback = partial(on_dask, value), partial(on_dask, pullback)
    for _ in range(4):
        x, y, k = awkward_inputs(rng, [np.float32, np.float64][seed % 2])
        with np.errstate(all="ignore"):
            fault = complaint(text, np.array([value(x, y), pullback(x, y, k)]), x, y, k)
        assert not fault, f"seed {seed}\n{text}\nat {x!r}, {y!r}\n{fault}"


@pytest.mark.parametrize("first", range(FIRST, END, BATCH))
def test_never_worse_than_numpy_and_pytorch(first, monkeypatch):
    if first // BATCH % 25 == 3:
        use_loops_everywhere(monkeypatch)
    for seed in range(first, first + BATCH):
        check(seed)
