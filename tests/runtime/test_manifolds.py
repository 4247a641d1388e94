"""`orthonormal` and `positive` types: their checks, their derivatives, and minimising over them."""

import pickle

import numpy as np
import pytest
from oracles import assert_close, define, slope

import combdiff as cd

PROGRAM = cd.loads("""
def brockett(U: complex[N, E] orthonormal, A: complex[N, N] hermitian, w: real[E]) = trace(U' @ A @ U @ diag(w))
def occupied(U: real[N, E] orthonormal, A: real[N, N] symmetric) = trace(U' @ A @ U)
def residual(U: real[N, E] orthonormal, A: real[N, N] symmetric) = 2 * (A @ U - U @ U' @ A @ U)
def likelihood(S: real[N, N] positive, C: real[N, N] symmetric) = logdet(S) + trace(solve(S, C))
def model(U: complex[K, N, E] orthonormal, S: complex[E, E] positive, c: real, T: complex[K, N, N]) =
    sum(abs2(U @ S @ U' + c * T - T)) + c^2 + re(trace(inv(S)))
""")
rng = np.random.default_rng(0)
SQUARE = rng.normal(size=(5, 5))
COMPLEX = SQUARE + 1j * rng.normal(size=(5, 5))
SYMMETRIC, HERMITIAN = SQUARE + SQUARE.T, COMPLEX + COMPLEX.conj().T
FRAME, UNITARY = np.linalg.qr(SQUARE)[0][:, :2], np.linalg.qr(COMPLEX)[0]


def tangent(U, G):
    return G - U @ (U.conj().T @ G + G.conj().T @ U) / 2


def polar(X):
    left, _, right = np.linalg.svd(X, full_matrices=False)
    return left @ right


def test_the_gradient_is_tangent_and_the_hessian_riemannian():
    U, w = UNITARY[:, :3], np.arange(1.0, 4)
    f, v = PROGRAM.brockett.bind(A=HERMITIAN, w=w), tangent(U, COMPLEX[:, 2:])

    def gradient(U):
        return tangent(U, 2 * HERMITIAN @ U * w)

    assert_close(f.grad("U")(U), gradient(U))
    assert_close(f.hvp("U")(U, v), tangent(U, slope(lambda X: gradient(polar(X)), U, v)), 1e-7)
    assert_close(f.pushforward("U")(U, v), np.vdot(gradient(U), v).real)
    hessian = PROGRAM.occupied.hessian("U")(FRAME, SYMMETRIC)
    assert_close(hessian, hessian.transpose(2, 3, 0, 1))
    assert_close(
        np.tensordot(hessian, SQUARE[:, :2]), PROGRAM.occupied.hvp("U")(FRAME, SYMMETRIC, SQUARE[:, :2])
    )


def test_the_simplifier_knows_the_columns():
    assert PROGRAM.occupied.grad("U").equals(PROGRAM.residual)
    lengths = (
        "def f(U: real[N, E] {}, x: real[E]) = (U @ x) @ (U @ x)\ndef g(U: real[N, E], x: real[E]) = x @ x"
    )
    for word, holds in (("orthonormal", True), ("", False)):
        program = cd.loads(lengths.format(word))
        assert program.f.equals(program.g) is holds
    assert "U" not in str(cd.loads(lengths.format("orthonormal")).f.grad("x")).split("=\n")[1]


def test_the_types_survive_printing_and_pickling_and_pass_check():
    for f in (pickle.loads(pickle.dumps(PROGRAM.model)), define(str(PROGRAM.model))):
        assert "[K, N, E] orthonormal" in str(f) and "[E, E] positive," in str(f)
    PROGRAM.occupied.check()
    PROGRAM.likelihood.check("S")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PROGRAM.occupied(1.001 * FRAME, SYMMETRIC), "`U` is declared orthonormal"),
        (lambda: PROGRAM.occupied(np.eye(2, 3), np.eye(2)), "3 columns of only 2"),
        (
            lambda: PROGRAM.occupied(np.eye(40) + 1e-4 * np.eye(40, k=7), np.eye(40)),
            "`U` is declared orthonormal",
        ),
        (lambda: PROGRAM.occupied.bind(A=SYMMETRIC).objective(U=SQUARE), "`U` is declared orthonormal"),
        (lambda: PROGRAM.likelihood(SYMMETRIC, SYMMETRIC), "`S` is declared positive"),
        (
            lambda: PROGRAM.likelihood(np.eye(5) + np.tri(5), SYMMETRIC),
            "`S` does not have its declared symmetry",
        ),
        (lambda: cd.loads("def f(x: real[N] positive) = sum(x)"), "describes a matrix"),
        (lambda: cd.loads("def f(x: real[N, M] positive) = sum(x)"), "cannot exchange"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cd.CombdiffError, match=message):
        call()


def test_the_words_are_not_reserved():
    assert define("type positive = real[N]\ndef f(orthonormal: positive) = sum(orthonormal)")([1, 2]) == 3


@pytest.mark.parametrize("method", ["L-BFGS-B", "trust-region"])
def test_minimising_over_unitary_matrices(method):
    w, path = np.arange(5.0, 0, -1), []
    problem = PROGRAM.brockett.bind(A=HERMITIAN, w=w).objective(U=np.eye(5))
    result = problem.minimize(method, callback=lambda x: path.append(problem.fun(x)))
    U = result.variables["U"]
    assert result.success and len(path) == result.nit and path[-1] == pytest.approx(result.fun)
    assert_close(result.fun, np.linalg.eigvalsh(HERMITIAN) @ w)
    assert_close(U.conj().T @ U, np.eye(5), 1e-14)
    assert problem.minimize(method, options={"maxiter": 3}).nit == 3


@pytest.mark.parametrize("method", ["L-BFGS-B", "trust-region"])
def test_a_covariance_far_from_its_start(method):
    basis, variances = np.linalg.qr(SQUARE)[0], np.logspace(-4, 4, 5)
    C = basis * variances @ basis.T
    found = PROGRAM.likelihood.bind(C=C).objective(S=np.eye(5)).minimize(method).variables["S"]
    assert_close(np.linalg.solve(C, found), np.eye(5), 1e-1)
    assert_close(np.linalg.eigvalsh(found) / variances, np.ones(5), 1e-3)


def test_a_mix_of_variables_has_exact_derivatives_at_any_vector():
    start = {"U": np.stack([UNITARY[:, :2], UNITARY[:, 2:4]]), "S": np.array([[2, 1j], [-1j, 3]]), "c": 0.5}
    problem = PROGRAM.model.bind(T=np.stack([COMPLEX, HERMITIAN])).objective(**start)
    for name, value in problem.unpack(problem.x0).items():
        assert_close(value, start[name])
    x, p = problem.x0 + 0.3 * rng.normal(size=(2, len(problem.x0)))
    assert_close(problem.jac(x) @ p, slope(problem.fun, x, p), 1e-7)
    assert_close(problem.hessp(x, p), slope(problem.jac, x, p), 1e-7)
    first, second = (problem.minimize(method) for method in ("L-BFGS-B", "trust-region"))
    assert_close(first.fun, second.fun)
