"""Compiled loops inside someone's process: threads, forks, odd arguments, memory, and no LLVM."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from loop_settings import use_loops_everywhere

import combdiff as cd
from combdiff.native import machine, threads
from combdiff.native.kernel import NativeKernel

pytestmark = pytest.mark.skipif(not machine.is_available(), reason="loops cannot be compiled here")
rng = np.random.default_rng(0)


def overlap(x, y):
    return np.sum(np.exp(-np.sum((x[:, None] - y) ** 2, axis=-1)))


def overlap_gradient(x, y):
    apart = x[:, None] - y
    return -2 * np.einsum("ij,ijc->ic", np.exp(-np.sum(apart**2, axis=-1)), apart)


def springs(x, ends):
    return np.sum(np.sqrt(1 + np.sum((x[ends[:, 0]] - x[ends[:, 1]]) ** 2, axis=-1)))


OVERLAP, SPRINGS = cd.function(overlap).value_and_grad("x"), cd.function(springs).value_and_grad("x")
POINTS, ENDS = rng.normal(size=(2, 700, 3)), rng.integers(700, size=(100_000, 2))


def both_results(_=None):
    return [part.tobytes() for part in (*OVERLAP(*POINTS), *SPRINGS(POINTS[0], ENDS))]


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    alone = both_results()
    for count in (2, 5):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        assert both_results() == alone
    with ThreadPoolExecutor(4) as callers:
        assert list(callers.map(both_results, range(8))) == [alone] * 8


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_and_compiles_loops(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    before, context = both_results(), multiprocessing.get_context("fork")

    def work():
        assert both_results() == before
        x, y = POINTS[:, :601]
        np.testing.assert_allclose(OVERLAP(x, y)[1], overlap_gradient(x, y), atol=1e-12)

    child = context.Process(target=work, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize("setting, count", [("1", 1), ("1,4", 1), ("", None), ("many", None), ("0", None)])
def test_the_usual_variable_limits_the_threads(setting, count, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    cores = threads.thread_count()
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.thread_count() == (count or cores)


def test_arguments_in_any_layout():
    x, y = POINTS
    unaligned = np.zeros(x.nbytes + 1, np.uint8)[1:].view(float).reshape(x.shape)
    unaligned[:] = x
    frozen = np.frombuffer(x.tobytes()).reshape(x.shape)
    forms = [unaligned, frozen, x.astype(">f8"), x[::-1].copy()[::-1], np.repeat(x, 2, 1)[:, ::2]]
    for form in [*forms, np.asfortranarray(x), np.broadcast_to(x[0], x.shape)]:
        np.testing.assert_allclose(OVERLAP(form, y)[1], overlap_gradient(form, y), atol=1e-12)


@pytest.mark.parametrize("entry", [700, -701, 2**62, -(2**63)])
def test_a_table_that_went_bad_since_the_last_call_is_refused(entry):
    ends = ENDS.copy()
    SPRINGS(POINTS[0], ends)
    ends[-1, 1] = entry
    with pytest.raises(cd.CombdiffError, match="ends"):
        SPRINGS(POINTS[0], ends)


@pytest.mark.parametrize(
    "body",
    [
        "sum(i, j if i < j: 1 / sqrt(sum(c: (x[i,c] - x[j,c])^2)))",
        "let s = x @ sin(x)'; sum(i: logsumexp(j: s[i,j]) + max(j: s[j,i]))",
        "let r[i] = sum(j: j0(sum(c: (x[i,c] - x[j,c])^2))); r @ sort(r)",
    ],
)
def test_a_pair_sum_needs_no_square_array(body):
    both, x = cd.loads(f"def f(x: real[N, D]) = {body}").f.value_and_grad("x"), rng.normal(size=(2100, 6))
    both(x)
    tracemalloc.start()
    both(x)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert used < 8 * 2100**2 / 4


def test_small_arrays_are_not_compiled_and_numpy_stands_in_for_llvm(monkeypatch):
    def kernels(size):
        program = cd.loads("def f(x: real[N]) = sum(i: sin(x[i]) * exp(x[i]))")
        return {step.kernel for step in program.f.grad("x").plan(N=size).steps}

    assert "fused loop" in kernels(10**6) - kernels(100)
    monkeypatch.setattr(machine, "is_available", lambda: False)
    assert "fused loop" not in kernels(10**6)
    np.testing.assert_allclose(cd.function(overlap).grad("x")(*POINTS), overlap_gradient(*POINTS), atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_dask_blocks_run_in_loops(dtype, monkeypatch):
    da = pytest.importorskip("dask.array")
    use_loops_everywhere(monkeypatch)
    calls, call = [], NativeKernel.__call__
    monkeypatch.setattr(NativeKernel, "__call__", lambda *args: calls.append(args) or call(*args))

    def body(x, y):
        return np.where(y > 0, np.exp(-(x.T**2) * y) / (2 + np.abs(x.T)), np.sqrt(y**2 + 1))

    x, y = (POINTS[0, :40] * (1 + 1j if dtype == "c16" else 1)).astype(dtype), POINTS[1, :40, 0].astype("f4")
    got = cd.function(body)(da.from_array(x, (17, 2)), y).compute()
    assert calls and got.dtype == dtype
    np.testing.assert_allclose(got, body(x, y.astype(x.real.dtype)), 100 * np.finfo(dtype).eps)
