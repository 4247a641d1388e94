"""Steps whose kernels are easy to get wrong."""

import numpy as np
import pytest
from oracles import assert_close, define

rng = np.random.default_rng(0)


def test_a_vector_is_broadcast_into_a_scatter():
    gradient = define("def f(x: real[N], t: index(N)[E, 3]) = sum(e: exp(sum(k: x[t[e, k]])))").grad("x")
    x, table = rng.normal(size=6), rng.integers(0, 6, (9, 3))
    weights = np.repeat(np.exp(x[table].sum(1)), 3)
    assert_close(gradient(x, table), np.bincount(table.ravel(), weights, 6))


@pytest.mark.parametrize(
    ("body", "oracle"),
    [
        ("array(i: sum(j if j + 1 < N: inv(A)[i, j] * x[j + 1]))", lambda B, x: B[:, :-1] @ x[1:]),
        ("array(i: sum(j if x[j] > 0: inv(A)[j, i] * log(x[j])))", lambda B, x: np.log(x[x > 0]) @ B[x > 0]),
        ("array(i: sum(j: inv(A)[i, j]))", lambda B, x: B.sum(1)),
        ("sum(i, j: inv(A)[i, j]) + sum(i, j: x[i] * inv(A)[j, i])", lambda B, x: B.sum() + np.sum(B @ x)),
        ("sum(j if j > 0: inv(A)[0, j - 1] * x[j])", lambda B, x: B[0, :-1] @ x[1:]),
        ("array(i, k: sum(j if j < k: inv(A)[i, j] * x[j]))", lambda B, x: B @ np.triu(np.outer(x, x**0), 1)),
    ],
)
def test_guards_and_shifts_do_not_hide_a_solve(body, oracle):
    function = define(f"def f(A: real[N, N], x: real[N]) = {body}")
    A, x = rng.normal(size=(40, 40)) + 9 * np.eye(40), rng.normal(size=40)
    assert_close(function(A, x), oracle(np.linalg.inv(A), x))
    assert "inverse" not in [step.kernel for step in function.plan(N=40).steps]
