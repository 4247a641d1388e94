import numpy as np
import pytest
from portable_cases import arguments, assert_same, case
from scipy import optimize
from scipy.sparse.linalg import eigsh

import combdiff as cd

PROGRAM = cd.loads("""
domain K periodic
def rayleigh(x: complex[N], A: complex[N, N] hermitian) = (x' @ A @ x) / (x' @ x)
def rosenbrock(x: real[N]) = sum(i if i + 1 < N: 100 * (x[i+1] - x[i]^2)^2 + (1 - x[i])^2)
def mixed(H: complex[N, N] hermitian, T: real[N, N, N] antisymmetric, u: complex[K] where [k] = conj [-k], s: real) =
    trace(H @ H @ H) * s + sum(i, j, k: T[i,j,k]^4) * s^2 + sum(k: abs2(u[k] + u[k+1])^2)
def nearest(X: real[N, N] symmetric, A: real[N, N]) = sum(i, j: (X[i,j] - A[i,j])^2)
""")


@pytest.mark.parametrize("method", ["L-BFGS-B", "trust-ncg", "Newton-CG", "trust-exact", "Powell"])
def test_a_complex_variable_reaches_the_lowest_eigenvalue(method):
    _, (x, A), *_ = case("quadratic")
    result = (
        PROGRAM.rayleigh.bind(A=A).objective(x=x).minimize(method, tol=1e-6 if "trust" in method else 1e-10)
    )
    assert result.fun == pytest.approx(np.linalg.eigvalsh(A)[0], abs=1e-7)
    assert PROGRAM.rayleigh(**result.variables, A=A) == pytest.approx(result.fun)


def test_it_is_scipy_s_own_rosenbrock():
    problem, x, p = PROGRAM.rosenbrock.objective(x=[0, 0, 0]), np.array([1.0, 2, 3]), np.array([3.0, 1, 2])
    assert_same(
        (problem.fun(x), problem.jac(x), problem.hessp(x, p)),
        (optimize.rosen(x), optimize.rosen_der(x), optimize.rosen_hess_prod(x, p)),
    )
    x += 1
    assert problem.fun(x) == optimize.rosen(x)
    result = optimize.minimize(
        problem.fun, problem.x0, jac=problem.jac, hessp=problem.hessp, method="trust-ncg"
    )
    assert_same(problem.unpack(result.x)["x"], np.ones(3), 1e-4)
    largest = eigsh(problem.hessian(x), k=1, return_eigenvectors=False)
    assert_same(largest, np.linalg.eigvalsh(optimize.rosen_hess(x))[-1:])


def test_several_symmetric_variables_have_only_their_independent_numbers():
    start = dict(zip(PROGRAM.mixed.parameters, arguments(PROGRAM.mixed)))
    problem, n = PROGRAM.mixed.objective(**start), len(start["H"])
    assert len(problem.x0) == n**2 + n * (n - 1) * (n - 2) // 6 + len(start["u"]) + 1
    assert_same(tuple(problem.unpack(problem.x0).values()), tuple(start.values()))
    assert problem.x0 @ problem.x0 == pytest.approx(sum(np.vdot(x, x).real for x in start.values()))
    steps = 1e-6 * np.eye(len(problem.x0))
    for function, derivative in [
        (problem.fun, problem.jac(problem.x0)),
        (problem.jac, problem.hessian(problem.x0) @ steps * 1e6),
    ]:
        slopes = [(function(problem.x0 + h) - function(problem.x0 - h)) / 2e-6 for h in steps]
        assert_same(derivative, np.array(slopes), 1e-6)


def test_a_symmetric_variable_stays_symmetric():
    A = np.arange(9.0).reshape(3, 3)
    result = PROGRAM.nearest.bind(A=A).objective(X=np.eye(3)).minimize()
    assert_same(result.variables["X"], (A + A.T) / 2, 1e-6)


def test_mistakes():
    bound = PROGRAM.nearest.bind(A=np.eye(2))
    for mistake, message in [
        (lambda: bound.objective(), "lacks `X`"),
        (lambda: bound.objective(X=[[1, 2], [3, 4]]), "declared symmetry"),
        (lambda: bound.objective(X=np.eye(3)), "elements along N"),
        (lambda: bound.objective(X=np.eye(2)).fun(np.ones(4)), r"has the shape \(3,\)"),
        (lambda: bound.grad("X").objective(X=np.eye(2)), "needs a scalar"),
        (lambda: case("springs")[0].objective(x=[1], head=[0], tail=[0]), "bind it first"),
    ]:
        with pytest.raises(cd.CombdiffError, match=message):
            mistake()
