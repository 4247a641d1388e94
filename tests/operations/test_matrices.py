"""Factorisations and matrix functions where they are hard: at equal eigenvalues, and at singular matrices."""

import itertools
import pickle

import mpmath
import numpy as np
import pytest
from oracles import assert_close, define, random_like, slope
from scipy import linalg, special

import combdiff as cd

rng = np.random.default_rng(0)
K, TALL = rng.normal(size=(4, 4)), rng.normal(size=(5, 3))
COMPLEX, POSITIVE, y = K + 1j * rng.normal(size=(4, 4)), K @ K.T + np.eye(4), K[0]
ROTATION, UNITARY, FRAME = (np.linalg.qr(x)[0] for x in (K, COMPLEX, TALL))
SYMMETRIC, HERMITIAN = "real[N, N] symmetric", "complex[N, N] hermitian"


def levels(*values, basis=ROTATION):
    return basis * values @ basis.conj().T


TWO, UNIT, NEAR = levels(1.0, 1, 3, 3), np.eye(4), levels(1, 1 + 1e-9, 3, 3 + 1e-5)
RANK_THREE, TIED_TALL = ROTATION * [2, 1, 0.5, 0] @ np.linalg.qr(K.T)[0], FRAME * [2, 2, 1]


def of_eigh(body):
    return lambda A: body(*np.linalg.eigh(A))


def of_svd(body):
    return lambda A: body(*np.linalg.svd(A, full_matrices=False))


def components(w, V):
    W = V[:, np.argsort(w)[::-1]][:, :2]
    return np.sum((K @ W @ W.T) ** 4)


def by_cholesky(A):
    factor = linalg.cho_factor(A)
    return y @ linalg.cho_solve(factor, y) + np.log(np.diag(factor[0])).sum()


def generalised(A):
    w, V = linalg.eigh(A, POSITIVE)
    return np.sum((V[:, :2] @ V[:, :2].T) ** 2 * K) + w[3]


def truncated(A):
    U, s, Vh = np.linalg.svd(A)
    return np.sum((U[:, :2] * s[:2] @ Vh[:2]) ** 4)


# Each has a body, the type of its argument, the order to check, and the points.
# fmt: off
SMOOTH = {
    "diag": (of_eigh(lambda w, V: np.sum((V @ np.diag(np.tanh(w)) @ V.T) * K)), SYMMETRIC, 2, TWO, UNIT, NEAR),
    "one triangle": (of_eigh(lambda w, V: np.sum(V * np.sqrt(w) @ V.T * K)), None, 1, TWO),
    "projector": (of_eigh(lambda w, V: np.sum(V[:, :2] @ V[:, :2].conj().T * COMPLEX).real), HERMITIAN, 2,
                  levels(1.0, 1, 3, 3, basis=UNITARY)),
    "sorted": (of_eigh(components), SYMMETRIC, 1, TWO),
    "every other": (of_eigh(lambda w, V: np.sum(V[:, ::2] * w[::2] ** 2 @ V[:, ::2].T * K)), SYMMETRIC, 2, POSITIVE),
    "softmax": (of_eigh(lambda w, V: np.sum(V * special.softmax(w[0] - w) @ V.T * K)), SYMMETRIC, 2, TWO, UNIT),
    "resolvent": (of_eigh(lambda w, V: np.sum((y @ V) ** 2 / (w + 1))), SYMMETRIC, 1, TWO),
    "two indices": (of_eigh(lambda w, V: np.sum((V.T @ POSITIVE @ V) ** 2 / (w[:, None] + w))), SYMMETRIC, 1, TWO),
    "lowest values": (of_eigh(lambda w, V: np.sum(w[:2] ** 2)), SYMMETRIC, 2, TWO),
    "ground state": (of_eigh(lambda w, V: np.sum(V[:, 0] ** 4)), SYMMETRIC, 2, levels(1.0, 2, 2, 2)),
    "slater": (of_eigh(lambda w, V: np.linalg.det(V[:, :2].T @ POSITIVE @ V[:, :2])), SYMMETRIC, 1, TWO),
    "batch": (of_eigh(lambda w, V: np.sum(V * np.log(w)[:, None] @ V.mT * K)), None, 1, np.stack([TWO, UNIT])),
    "evolution": (lambda A: abs(linalg.expm(-0.3j * A)[0, 1] + 1) ** 2, HERMITIAN, 1, 0 * COMPLEX),
    "expm": (lambda A: np.sum(linalg.expm(A) ** 2), None, 2, np.stack([K, 0 * K, 3 * K - 9 * UNIT])),
    "polar": (of_svd(lambda U, s, Vh: np.sum(U @ Vh * TALL)), None, 1, TIED_TALL),
    "threshold": (of_svd(lambda U, s, Vh: np.sum(U * np.maximum(s - 0.7, 0) @ Vh * K)), None, 1, RANK_THREE),
    "odd at zero": (of_svd(lambda U, s, Vh: np.sum(U * np.tanh(s) @ Vh * TALL)), None, 1, 0 * TALL),
    "null vector": (of_svd(lambda U, s, Vh: np.sum(Vh[-1] ** 4)), None, 1, (FRAME * [2, 1, 0]) @ K[:3, :3]),
    "truncated": (truncated, None, 1, TALL.T),
    "norms": (lambda A: np.linalg.norm(A, "nuc") + np.linalg.norm(A[:4], 2), None, 1, TIED_TALL),
    "cholesky": (by_cholesky, None, 2, POSITIVE),
    "generalised": (generalised, SYMMETRIC, 1, K + K.T),
    "least squares": (lambda A: np.sum(np.linalg.lstsq(A, TALL[:, 0] ** 2)[0] ** 2), None, 1, TALL),
    "eig": (lambda A: np.sum(abs(np.linalg.eig(A)[1]) ** 4 @ abs(np.linalg.eigvals(A))), None, 1, K),
    "wide qr": (lambda A: np.sum(np.linalg.qr(A).R ** 4), None, 1, TALL.T),
    "det": (lambda A: abs(np.linalg.det(A) + 1j) ** 2, None, 2, RANK_THREE @ UNITARY, 0 * COMPLEX, COMPLEX),
}
ROUGH = {
    "vectors at the identity": (of_eigh(lambda w, V: np.sum(V**4)), UNIT, "depends on which eigenvectors"),
    "phase": (of_eigh(lambda w, V: np.sum(V[:, 0] ** 2).real), COMPLEX, "depends on which eigenvectors"),
    "one of two": (of_eigh(lambda w, V: w[0]), TWO, "tells apart"),
    "no gap": (of_eigh(lambda w, V: np.sum(V[:, :3] @ V[:, :3].T * K)), TWO, "tells apart"),
    "polar": (of_svd(lambda U, s, Vh: np.sum(U @ Vh * K)), RANK_THREE, "loses rank"),
    "defective": (lambda A: np.sum(np.linalg.eigvals(A) ** 2).real, np.eye(2, k=1), "lacks a full set"),
    "indefinite": (by_cholesky, -POSITIVE, "positive definite"),
    "not a number": (lambda A: np.linalg.eigvalsh(A)[0], np.nan * K, "did not converge"),
    "negative": (lambda A: np.sum(linalg.logm(A + A.T)), -POSITIVE, "positive definite"),
}
# fmt: on


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_follow_numpy(name):
    body, declared, order, *points = SMOOTH[name]
    f = cd.function(A=declared)(body) if declared else cd.function(body)
    for A in points:
        v = random_like(A, np.random.default_rng(1))
        v = v + v.conj().T if declared else v
        assert_close(f(A), body(A))
        assert_close(np.vdot(f.grad("A")(A), v).real, slope(body, A, v), 1e-6)
        if order > 1:
            assert_close(f.hvp("A")(A, v), slope(f.grad("A"), A, v), 1e-6)


@pytest.mark.parametrize("name", ROUGH)
def test_an_error_says_why_there_is_no_derivative(name):
    body, A, reason = ROUGH[name]
    with pytest.raises(cd.CombdiffError, match=reason) as caught:
        cd.function(body).grad("A")(A)
    assert "`A`" in str(caught.value)


def test_a_pushforward_is_refused_too_and_a_pickle_keeps_its_checks():
    f = define(f"def f(A: {SYMMETRIC}) = eigvalsh(A)[0]")
    for call in (
        lambda: f.pushforward("A")(TWO, POSITIVE),
        lambda: pickle.loads(pickle.dumps(f.grad("A")))(TWO),
    ):
        with pytest.raises(cd.CombdiffError, match="tells apart"):
            call()


@pytest.mark.parametrize(
    ("formula", "function", "centre"),
    [
        ("1 / (1 + exp(t))", lambda t: 1 / (1 + mpmath.exp(t)), 0.7),
        ("log(1 + t)", lambda t: mpmath.log(1 + t), 0),
        ("log(t)", mpmath.log, 1e-20),
    ],
)
def test_accuracy_as_two_eigenvalues_approach(formula, function, centre):
    gradient = define(f"def f(A: {SYMMETRIC}) = sum(spectral(fn(t: real) -> {formula}, A))").grad("A")
    with mpmath.workdps(50):
        for gap in np.logspace(-15, 0, 31) * (centre or 1):
            a, b = map(mpmath.mpf, (centre, centre + gap))
            want = float((function(a) - function(b)) / (a - b))
            assert gradient(np.diag([centre, centre + gap]))[0, 1] == pytest.approx(want, rel=1e-11)


def test_a_large_second_derivative_with_clusters():
    basis = np.linalg.qr(rng.normal(size=(24, 24))).Q
    A = levels(
        *np.repeat([1.0, 2, 3], 8) + np.tile([0, 0, 1e-13, 1e-10, 1e-7, 1e-5, 1e-3, 0.1], 3), basis=basis
    )
    B, v = basis + basis.T, np.sin(np.add.outer(range(24), range(24)) ** 2.0)
    block = np.block([[A, v, 0 * A], [0 * A, A, v], [0 * A, 0 * A, A]])
    got = define(f"def f(A: {SYMMETRIC}, B: {SYMMETRIC}) = trace(B @ expm(A))").hvp("A")(A, B, v)
    assert_close(np.vdot(got, v), 2 * np.vdot(B, linalg.expm(block)[:24, 48:]))


def test_the_third_derivative_at_equal_eigenvalues():
    program = cd.loads(f"""
        def f(A: {SYMMETRIC}, K: {SYMMETRIC}) = trace(K @ logm(A))
        def bend(A: {SYMMETRIC}, K: {SYMMETRIC}) = let h = hvp(f, A); trace(K @ h(A, K, K))""")
    v = K + K.T
    want = slope(lambda A: program.bend(A, POSITIVE), TWO, v)
    assert_close(np.vdot(program.bend.grad("A")(TWO, POSITIVE), v), want, 1e-6)


@pytest.mark.parametrize(
    ("types", "body", "printed"),
    [
        ("A: real[N, N]", "trace(expm(A))", "expm(A)'"),
        ("A: real[N, N]", "det(A)", "det(A) * inv(A)'"),
        (f"A: {HERMITIAN}", "let w = eigvalsh(A); sum(w * log(w))", "logm(A)"),
        (f"A: {SYMMETRIC}", "trace(sqrtm(A))", "inv(sqrtm(A)) / 2"),
        ("A: real[M, N]", "sum(svdvals(A))", "U @ Vh"),
        (f"A: {SYMMETRIC}", "eigvalsh(A)[0]", "V[i, 0] * V[j, 0]"),
    ],
)
def test_formulas(types, body, printed):
    assert printed in str(define(f"def f({types}) = {body}").grad("A"))


@pytest.mark.parametrize(
    ("left", "right", "holds"),
    [
        ("spectral(fn(t: real) -> t^2 + 1 / t, A)", "A @ A + inv(A)", True),
        ("sqrtm(A) @ sqrtm(A)", "A", True),
        ("expm(A) @ B", "B @ expm(A)", False),
        ("expm(A + B)", "expm(A) @ expm(B)", False),
        ("let L = cholesky(A); L' @ L", "A", False),
    ],
)
def test_identities(left, right, holds):
    f, g = (define(f"def f(A: {SYMMETRIC}, B: {SYMMETRIC}) = {body}") for body in (left, right))
    assert f.equals(g) is holds


@pytest.mark.parametrize(
    ("body", "once", "never"),
    [
        ("trace(A @ logm(A)) + trace(expm(-A)) + eigvalsh(A)[0]", "'eigh'", "eigvalsh"),
        (
            "let L = cholesky(A); sum(solve_triangular(L, y)^2) + sum(i: log(L[i, i]))",
            "cholesky_factor(",
            "linalg",
        ),
    ],
)
def test_one_factorisation_serves_the_value_and_the_gradient(body, once, never):
    plan = str(define(f"def f(A: {SYMMETRIC}, y: real[N]) = {body}").value_and_grad("A").plan(N=9))
    assert plan.count(once) == 1 and never not in plan


def derivative_of_det(A, order):
    """By Leibniz's formula, with all the axes of the derivative."""
    result = np.zeros(A.shape * order)
    for columns in itertools.permutations(range(len(A))):
        sign = round(np.linalg.det(np.eye(len(A))[list(columns)]))
        for rows in itertools.permutations(range(len(A)), order):
            rest = [A[row, columns[row]] for row in range(len(A)) if row not in rows]
            result[tuple(n for row in rows for n in (row, columns[row]))] += sign * np.prod(rest)
    return result


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_every_derivative_of_det_at_singular_matrices(size):
    f, steps = DET, 0.3 * np.arange(1, size**2 + 1).reshape(size, size)
    nearly, graded = steps + 1e-9 * np.eye(size), (steps + np.eye(size)) * np.logspace(-2, 2, size)
    for A in (steps, nearly, graded, 0 * steps, np.diag(np.arange(size) * 1.0)):
        for order, got in enumerate((f.grad("A"), f.hessian("A"), f.hessian("A").jacobian("A")), 1):
            assert_close(got(A), derivative_of_det(A, order), 1e-11)


DET = define("def f(A: real[N, N]) = det(A)")


def test_det_does_not_overflow_on_the_way():
    A = np.diag(np.logspace(4, -4, 400))[::-1]
    assert_close(DET(A), 1.0)
    assert_close(DET.grad("A")(A), np.linalg.inv(A).T)
    assert_close(np.diag(DET.grad("A")(np.diag([1e-200, 1e-200, 1, 1]))) * 1e200, np.array([1.0, 1, 0, 0]))
    for body in ("log(det(A))", "log(abs(det(A)))"):
        value, gradient = define(f"def f(A: real[N, N]) = {body}").value_and_grad("A")(1e-90 * UNIT)
        assert_close((value, gradient / 1e90), (360 * np.log(0.1), UNIT))
