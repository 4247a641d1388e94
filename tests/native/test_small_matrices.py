"""Stacks of small matrices in compiled loops, against LAPACK."""

import numpy as np
import pytest
from loop_settings import use_loops_everywhere

import combdiff as cd
from combdiff.native import machine

pytestmark = pytest.mark.skipif(not machine.is_available(), reason="loops cannot be compiled here")
rng = np.random.default_rng(0)


def results(A, b):
    solve = np.linalg.solve
    return np.linalg.det(A), *np.linalg.slogdet(A), np.linalg.inv(A), solve(A, b), solve(A.mT, b)


@pytest.mark.parametrize("order, dtype", [(1, "f8"), (2, "c16"), (3, "f8"), (3, "f4"), (4, "f8")])
def test_they_agree_with_lapack(order, dtype, monkeypatch):
    use_loops_everywhere(monkeypatch)
    A, b = (rng.normal(size=(2, 37, order, order, 2)) @ [1, 1j if dtype == "c16" else 0]).astype("c16")
    A, b = (x if dtype == "c16" else x.real.astype(dtype) for x in (A, b[..., :2]))
    A[0], A[1] = np.eye(order)[::-1], np.roll(np.eye(order), 1, 0) + 1e-20 * np.eye(order)
    monkeypatch.setattr("combdiff.blaserize.libraries.numpy_kernels.Factorised", None)
    for got, want in zip(cd.function(results).options(checks="none")(A, b), results(A, b), strict=True):
        np.testing.assert_allclose(got, want, 0, 1000 * np.finfo(dtype).eps * np.abs(want).max())


def test_singular_and_badly_scaled_matrices(monkeypatch):
    use_loops_everywhere(monkeypatch)
    A = rng.normal(size=(37, 3, 3))
    A[0], A[1], A[2, :, 0], A[3, 1, 1] = np.diag([1e200, 1e200, 1e-150]), 0, 0, np.nan
    got = cd.function(lambda A: np.linalg.det(A)).options(checks="none")(A)
    np.testing.assert_allclose(got, [1e250, 0, 0, np.nan, *np.linalg.det(A[4:])], rtol=1e-12)
    inverses = cd.function(lambda A: np.sum(np.linalg.inv(A) ** 2))
    with pytest.raises(cd.CombdiffError, match="singular"):
        inverses(A)
    assert np.isfinite(inverses(rng.normal(size=A.shape)))
