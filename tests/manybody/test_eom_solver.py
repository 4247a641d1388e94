import numpy as np
import pytest
from scipy.linalg import block_diag

from combdiff.iterative.convergence import Stopping
from combdiff.iterative.davidson import DiagonalBlock, lowest_levels
from combdiff.iterative.diis import root_by_diis
from combdiff.manybody import ConvergenceError


@pytest.fixture
def hidden_root():
    """Three copies of one symmetry, and another whose lowest root lies far below its diagonal."""
    rng, size = np.random.default_rng(0), 100
    plain = np.diag(np.linspace(0.5, 9, size)) + 0.004 * rng.normal(size=(size, size))
    hidden = np.diag(np.linspace(2, 3, size)) - 0.021
    return block_diag(plain, plain, plain, hidden)


def roots(matrix, count, iterations=100):
    block = DiagonalBlock(matrix.dot, matrix.diagonal().real)
    levels = lowest_levels([block], matrix.dtype, count, "it", Stopping(1e-8, iterations))
    return np.array([level.value for level in levels])


@pytest.mark.parametrize("count", [1, 4])
def test_no_root_is_missed_or_repeated(hidden_root, count):
    values = np.sort(np.linalg.eigvals(hidden_root).real)
    assert values[0] < 0.45
    assert roots(hidden_root, count).real == pytest.approx(values[[0, 1, 4, 7][:count]], abs=1e-7)


def test_a_complex_pair_of_a_real_matrix():
    matrix = block_diag([[1, 0.1], [-0.1, 1]], np.diag(np.linspace(2, 9, 300)))
    first, second = roots(matrix, 2)
    assert (first.real, abs(first.imag), second) == pytest.approx((1, 0.1, 2))


def test_no_convergence(hidden_root):
    with pytest.raises(ConvergenceError, match="it did not converge") as caught:
        roots(hidden_root, 2, iterations=2)
    assert len(caught.value.last) == 2


def test_divergence():
    with pytest.raises(ConvergenceError, match="diverged") as caught:
        root_by_diis(
            lambda x: 1 + np.exp(x), np.zeros(2), np.full(2, -1e-3), "it", Stopping(1e-9, 50), np.array
        )
    assert np.isfinite(caught.value.last).all()
