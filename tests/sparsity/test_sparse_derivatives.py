"""Sparse Hessians and Jacobians, and the solves with them that `root` makes."""

import pickle

import numpy as np
import pytest
from oracles import assert_close, define, slope
from scipy import sparse
from scipy.optimize import least_squares, rosen_hess

import combdiff as cd

rng = np.random.default_rng(0)

# The parameters after x, the body, and the shape of x.
ENERGIES = [
    ("x: real[N]", "sum(i if i + 1 < N: 100 * (x[i+1] - x[i]^2)^2) + x[0] * x[N-1]"),
    ("x: real[K, K]", "sum(i, j: cos(x[i+1, j] - x[i, j]) * x[i, j+1]^2)"),
    ("x: real[B]", "sum(b: x[b] * x[-b]^2)"),
    ("x: real[N, 3], a: index(N)[N], b: index(N)[N]", "sum(e: sqrt(1 + sum(c: (x[a[e],c] - x[b[e],c])^2)))"),
    ("x: real[N], t: index(N)[N, 3]", "sum(e: exp(sum(k: x[t[e, k]] / 9)))"),
    ("x: real[N], a: index(N)[N]", "let r[n] = sum(e: delta(n, a[e]) * x[e]^2); sum(n: sin(r[n]))"),
    ("x: real[N]", "let s = argsort(x); sum(i if i + 1 < N: (x[s[i+1]] - x[s[i]])^4)"),
    ("x: real[N], A: real[N, N]", "sum(tanh(A @ x)^2)"),
]


def arguments(parameters, size):
    shapes = {
        "real[N]": (size,),
        "real[B]": (size,),
        "real[N, 3]": (size, 3),
        "real[K, K]": (int(size**0.5),) * 2,
    }
    x = rng.normal(size=next(shape for kind, shape in shapes.items() if f"x: {kind}" in parameters))
    if "A:" in parameters:
        return x, sparse.diags_array(rng.normal(size=(2, size - 1)), offsets=[-1, 1]).tocsr()
    return x, *rng.integers(0, size, (parameters.count("index"), size, *[3] * ("t:" in parameters)))


@pytest.mark.parametrize(("parameters", "body"), ENERGIES)
def test_hessians_against_finite_differences(parameters, body):
    function = define(f"domain K periodic domain B centered def f({parameters}) = {body}")
    hessian, gradient = function.hessian("x", sparse=True), function.grad("x")
    for size in (9, 9, 40_001):
        x, *rest = arguments(parameters, size)
        matrix, v = hessian(x, *rest), rng.normal(size=x.shape)
        assert isinstance(matrix, sparse.csr_array) and matrix.nnz <= 15 * x.size
        want = function.hvp("x")(x, *rest, v)
        if size < 10:
            want = slope(lambda x, rest=rest: gradient(x, *rest), x, v, 1e-5)
        assert_close(matrix @ v.ravel(), want.ravel(), 1e-6)


def test_a_decorated_function_and_its_copies():
    function = cd.function(lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))
    x, hessian = rng.normal(size=7), function.hessian("x", sparse=True)
    assert hessian(x).nnz == 19 and isinstance(function.hessian("x")(x), np.ndarray)
    for copy in (hessian, hessian.options(checks="none"), pickle.loads(pickle.dumps(hessian))):
        assert_close(copy(x).toarray(), rosen_hess(x))
    assert hessian.jacobian("x")(x).shape == (7, 7, 7)


def test_blocks_and_dense_parts():
    function = define("def f(x: real[N], w: real[M, 2], s: real) = s * sum(x)^2 + sum(sin(w)) * x[0]")
    point = rng.normal(size=5), rng.normal(size=(6, 2)), 0.3
    found, dense = (function.hessian("x", "w", "s", sparse=flag)(*point) for flag in (True, False))
    for i, j in np.ndindex(3, 3):
        assert_close(found[i][j].toarray(), np.reshape(dense[i][j], (np.size(point[i]), np.size(point[j]))))
    with pytest.raises(cd.CombdiffError, match="not sparse"):
        function.hessian("x", sparse=True)(np.ones(10**5), *point[1:])


def test_a_jacobian_for_least_squares():
    residual = cd.function(lambda x: np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x]))
    found = least_squares(residual, np.full(300, 0.8), residual.jacobian("x", sparse=True))
    assert found.jac.shape == (599, 300) and np.abs(found.x - 1).max() < 1e-5


def neighbours(y):
    return np.roll(y, 1, 0) + np.roll(y, -1, 0)


@pytest.mark.parametrize(
    ("shape", "equation", "residual"),
    [
        ((50_000,), "y[i+1] + y[i-1] - 3 * y[i] - y[i]^3", lambda y, a: neighbours(y) - 3 * y - y**3),
        ((300, 2), "y[i+1,c] + y[i-1,c] - 3 * y[i,c] - y[i,c]^3", lambda y, a: neighbours(y) - 3 * y - y**3),
        ((30_000,), "sin(y[a[i]]) + y[i+1] - 4 * y[i]", lambda y, a: np.sin(y[a]) + np.roll(y, -1) - 4 * y),
        (
            (30_000,),
            "tanh(y[i]) * sum(j: y[j]^2) / K - 2 * y[i]",
            lambda y, a: np.tanh(y) * np.mean(y**2) - 2 * y,
        ),
    ],
    ids=["chain", "separate chains", "random graph", "mean field"],
)
def test_root_at_scale(shape, equation, residual):
    kind, at = ("real[K]", "i") if len(shape) == 1 else ("real[K, 2]", "i,c")
    program = cd.loads(f"""
        domain K periodic
        def solution(x: {kind}, a: index(K)[K]) = root(fn(y: {kind}) -> array({at}: {equation} + x[{at}]), 0)
        def loss(x: {kind}, a: index(K)[K]) = sum(sin(solution(x, a)))
    """)
    (x, v), a = rng.normal(size=(2, *shape)), rng.integers(0, shape[0], shape[0])
    y = program.solution(x, a)
    assert np.abs(residual(y, a) + x).max() < 1e-13
    # Moving the root along v takes this change of x.
    change = -slope(lambda y: residual(y, a), y, v)
    assert_close(np.vdot(program.loss.grad("x")(x, a), change), np.vdot(np.cos(y), v), 1e-7)


def test_solves_with_a_sparse_matrix():
    function = define("def f(A: complex[N, N], b: complex[N, K]) = (solve(A, b), solve(A', b), inv(A))")
    A = sparse.diags_array([1j, 3, 0.5], offsets=[-1, 0, 2], shape=(250, 250))
    b, inverse = rng.normal(size=(250, 2)) + 1j, np.linalg.inv(A.toarray())
    assert_close(function(A, b), (inverse @ b, inverse.conj().T @ b, inverse))
    full = A.toarray() + 0.01
    assert_close(function(sparse.csr_array(full), b)[0], np.linalg.solve(full, b))
    with pytest.raises(cd.CombdiffError, match="singular"):
        function(sparse.eye_array(250, k=1), b)
