"""SciPy's sparse matrices as arguments and as constants, against the same formula in plain NumPy or SciPy."""

import pickle

import numpy as np
import pytest
from oracles import assert_close, define, slope
from scipy import sparse
from scipy.sparse.linalg import spsolve

import combdiff as cd
from combdiff.sparsity import rewriting

rng = np.random.default_rng(0)
SIZE = 9
X, V = rng.normal(size=(2, SIZE))


def random_matrix(size=SIZE, density=0.25, kind=float, seed=1):
    own = np.random.default_rng(seed)
    rows, columns = own.integers(0, size, (2, round(density * size**2)))
    values = own.normal(size=len(rows)) + (1j * own.normal(size=len(rows)) if kind is complex else 0)
    return sparse.coo_array((values, (rows, columns)), (size, size))


def laplacian(size):
    return sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def gaps(x):
    return x[:, None] - x


# Each costs no more than the entries of A and B.
FORMULAS = {
    "x @ A @ x": lambda x, A, B: x @ A @ x,
    "sum((A @ x - 1)^2)": lambda x, A, B: np.sum((A @ x - 1) ** 2),
    "x @ A' @ B @ A @ sin(x)": lambda x, A, B: x @ A.T @ B @ A @ np.sin(x),
    "sum(i, j: A[i,j] * cos(x[i] - x[j]))": lambda x, A, B: np.sum(A * np.cos(gaps(x))),
    "sum(i, j if A[i,j] > 0: exp(x[i] * x[j]))": lambda x, A, B: np.exp(np.outer(x, x))[A > 0].sum(),
    "sum(i, j if i < j: A[i,j] / (x[i] - x[j]))": lambda x, A, B: np.triu(
        A / (gaps(x) + np.eye(SIZE)), 1
    ).sum(),
    "sum(i, j: (A[i,j] * x[j] - B[j,i])^2)": lambda x, A, B: np.sum((A * x - B.T) ** 2),
    "sum(i, j: tanh(A[i,j] * x[i]) * x[j])": lambda x, A, B: np.sum(np.tanh(A * x[:, None]) * x),
    "sum(i: A[i,i] * x[i]^2 + A[0,i] * x[i])": lambda x, A, B: A.diagonal() @ x**2 + A[0] @ x,
    "sum(i, j if i + 1 < N: A[i+1,j] * B[i,j] * x[j]^2)": lambda x, A, B: np.sum(A[1:] * B[:-1] * x**2),
    "trace(A @ diag(x) @ B @ diag(x))": lambda x, A, B: np.trace((A * x) @ (B * x)),
    "let L = diag(array(i: sum(j: A[i,j]))) - A; sum(sin(L @ x))": lambda x, A, B: np.sin(
        A.sum(1) * x - A @ x
    ).sum(),
    "sum(loop(fn(y: real[N], t: real) -> sin(A @ y), x, 2))": lambda x, A, B: np.sin(A @ np.sin(A @ x)).sum(),
}
DENSE_FORMULAS = {
    "let M = A + outer(x, x); x @ M @ sin(x)": lambda x, A, B: x @ (A + np.outer(x, x)) @ np.sin(x),
    "x @ exp(A) @ x": lambda x, A, B: x @ np.exp(A) @ x,
    "logdet(A + diag(9 + x))": lambda x, A, B: np.linalg.slogdet(A + np.diag(9 + x))[1],
    "sum(i: max(j: A[i,j] * x[j]))": lambda x, A, B: (A * x).max(1).sum(),
    "sum(i, j: B[i,j] / (1 + A[i,j]^2 + x[j]^2))": lambda x, A, B: np.sum(B / (1 + A**2 + x**2)),
}


def of(body):
    return define(f"def f(x: real[N], A: real[N, N], B: real[N, N]) = {body}")


@pytest.mark.parametrize(
    ("body", "oracle"), (FORMULAS | DENSE_FORMULAS).items(), ids=[*FORMULAS, *DENSE_FORMULAS]
)
def test_as_the_dense_matrix(body, oracle):
    A, B = random_matrix(), random_matrix(seed=2).tocsc()
    function, dense = of(body).value_and_grad("x"), (A.toarray(), B.toarray())
    value, gradient = function(X, A, B)
    assert_close(value, oracle(X, *dense))
    assert_close(gradient @ V, slope(lambda x: oracle(x, *dense), X, V, 1e-5), 1e-6)
    assert_close(function(X, A, dense[1]), (value, gradient))


@pytest.mark.parametrize("body", FORMULAS)
def test_the_cost_is_that_of_the_entries(body):
    A = laplacian(5000)
    plan = of(body).hvp("x").bind(A=A, B=A).plan()
    assert plan.peak_bytes < 400 * A.nnz and plan.flops < 1000 * A.nnz


def test_the_pattern_may_change_even_in_place():
    function, A = of("A @ x"), random_matrix().tocsr()
    for matrix in (A, random_matrix(seed=3), sparse.csr_matrix((SIZE, SIZE)), sparse.eye(SIZE, dtype=int), A):
        assert_close(function(X, matrix, A), matrix @ X)
    A.indices[:] = SIZE - 1 - A.indices
    A.has_canonical_format = False
    assert_close(function(X, A, A), A @ X)


@pytest.mark.parametrize("threshold", [1, 4096])
def test_complex_single_and_rectangular(threshold, monkeypatch):
    monkeypatch.setattr(rewriting, "_WORTH_A_CALL", threshold)
    A, Z = random_matrix(kind=complex).tocsr()[:7], rng.normal(size=(SIZE, 6)) + 1j
    function = define("def f(Z: complex[N, K], A: complex[M, N]) = sum(abs2(A @ Z))").grad("Z")
    assert_close(function(Z, A), 2 * A.conj().T @ (A @ Z))
    assert function(Z.astype("complex64"), A.astype("complex64")).dtype == "complex64"
    assert_close(pickle.loads(pickle.dumps(function.bind(A=A)))(Z), function(Z, A))
    assert function.check(A=A)
    both = define("def f(z: complex[N], H: complex[N, N] hermitian) = (z @ H, H @ z, conj(H) @ z)")
    H, z = A.conj().T @ A, Z[:, 0]
    assert_close(both(z, H), (z @ H, H @ z, H.conj() @ z))


def test_other_libraries():
    torch, dask = pytest.importorskip("torch"), pytest.importorskip("dask.array")
    function, A = of("x @ A @ x").bind(B=np.eye(SIZE)), random_matrix()
    x = torch.tensor(X, requires_grad=True)
    function(x, A).backward()
    assert_close(x.grad.numpy(), (A + A.T) @ X)
    assert_close(function(dask.from_array(X, 4), A).compute(), X @ A @ X)


def test_bad_matrices_are_named():
    function = define("def f(x: real[N], A: real[N, N] symmetric) = x @ A @ x")
    for A, message in [
        (random_matrix(), "`A` does not have its declared symmetry"),
        (laplacian(SIZE + 1), "`A` has 10 elements along N"),
        (1j * laplacian(SIZE), "`A` is declared real"),
    ]:
        with pytest.raises(cd.CombdiffError, match=message):
            function(X, A)
    with pytest.raises(cd.CombdiffError, match="`bind` it"):
        function.objective(x=X, A=laplacian(SIZE))
    with pytest.raises(cd.CombdiffError, match="dense arrays only"):
        function.bind(A=laplacian(SIZE)).source()


BODIES = [
    lambda x, A: x @ (A @ x) + np.sum((x @ A) ** 3),
    lambda x, A: np.sum((A.T.dot(x) - 1) ** 2) + A.diagonal() @ x**2,
    lambda x, A: (A * x).sum() ** 2 + (x * A).sum() * x[0],
    lambda x, A: A.multiply(np.cos(x[:, None] - x)).sum() + (x[0] * A / x[1] - A.T).power(2).sum(),
    lambda x, A: x @ spsolve((A + sparse.diags(9 + x**2)).tocsc(), x),
    lambda x, A: (
        A @ sparse.csc_matrix((x, np.arange(9) % 4, np.arange(10) // 2 * 2 + np.arange(10) // 9), (9, 9))
    ).sum(),
    lambda x, A: np.sum((sparse.diags([x[1:], x], [-1, 0], shape=(9, 9)) * (A @ x)) ** 2),
    lambda x, A: np.sum(np.sin(A.toarray() @ x)) * (2 if sparse.issparse(A) else 3),
]


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("body", BODIES)
def test_a_decorated_function_means_what_scipy_means(body, kind):
    A = kind(random_matrix())
    want = body(X, A), slope(lambda x: body(x, A), X, V, 1e-5)
    for function, more in [(cd.function(body), [A]), (cd.function(lambda x: body(x, A)), [])]:
        value, gradient = function.value_and_grad("x")(X, *more)
        assert_close((value, gradient @ V), want, 1e-7)


def test_a_function_with_a_sparse_argument_inside_a_trace():
    A = random_matrix()
    inner = of("x @ A @ x").bind(A=A, B=A)
    assert_close(cd.function(lambda x: 2 * inner(x)).grad("x")(X), 2 * (A + A.T) @ X)


def test_a_large_constant_stays_sparse():
    A, x = laplacian(200_000), np.sin(np.arange(200_000))
    function = cd.function(lambda x: np.sum((A @ x) ** 2))
    assert_close(function.grad("x")(x), 2 * A.T @ (A @ x))


def test_a_matrix_that_is_assembled_and_solved():
    size = 50_000
    ends, load = np.arange(size)[:, None] + [0, 1], np.sin(np.arange(size + 1))
    rows, columns = np.repeat(ends, 2, 1).ravel(), np.tile(ends, 2).ravel()

    def compliance(x):
        K = sparse.coo_array((np.outer(np.exp(x), [2, -1, -1, 2]).ravel(), (rows, columns))).tocsc()
        return load @ spsolve(K, load) + np.sum((K @ (K @ load)) ** 2) / 1000

    x, v = rng.normal(size=(2, size)) / 4
    value, gradient = cd.function(compliance).value_and_grad("x")(x)
    assert_close(value, compliance(x))
    assert_close(gradient @ v, slope(compliance, x, v, 1e-3), 1e-6)


def test_the_older_classes_are_never_misread():
    A = sparse.csr_matrix(random_matrix())
    with pytest.raises(cd.CombdiffError, match="csr_array"):
        cd.function(lambda x, A: np.sum(A.sum(1) * x))(X, A)
    with pytest.raises(cd.CombdiffError, match="differs from its plain body"):
        cd.function(x="real[N]", A="real[N, N]")(lambda x, A: np.sum(A * x) ** 2 + np.sum((A * x) ** 2))(X, A)
