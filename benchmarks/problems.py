"""The contractions of the speed benchmark: each as a program, for PyTorch and JAX, and by hand in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import combdiff as cd

EXAMPLES = Path(__file__).parents[1] / "examples"
rng = np.random.default_rng(0)


@dataclass
class Problem:
    """`peers` are formulations of the value in a library `xp`; the faster counts. `by_hand` gives both results."""

    name: str
    function: cd.Function
    variables: list[str]
    arguments: dict
    peers: list[Callable]
    by_hand: Callable | None
    bound: list[str] = field(default_factory=list)
    direction: np.ndarray | None = None
    # What the peers take, if they are given work that was done beforehand.
    peer_arguments: dict | None = None


def normal(*shape, is_complex=False):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape) if is_complex else rng.normal(size=shape)


def quadratic(size=3000, name="Hermitian quadratic"):
    A = normal(size, size, is_complex=True)

    def by_hand(x, A):
        y = A @ x
        return np.vdot(x, y).real, 2 * y

    arguments = {"x": normal(size, is_complex=True), "A": A + A.conj().T}
    peers = [lambda xp, x, A: xp.vdot(x, A @ x).real]
    function = cd.load(EXAMPLES / "quadratic.cd").energy
    return Problem(name, function, ["x"], arguments, peers, by_hand)


def tiny():
    return quadratic(4, "tiny quadratic")


def real_quadratic(size=4000):
    A = normal(size, size)

    def by_hand(x, A):
        y = A @ x
        return x @ y, 2 * y

    function = cd.loads("def f(x: real[N], A: real[N, N] symmetric) = x @ A @ x").f
    arguments = {"x": normal(size), "A": A + A.T}
    peers = [lambda xp, x, A: x @ (A @ x)]
    return Problem("real quadratic", function, ["x"], arguments, peers, by_hand)


def coulomb(size=48, orbitals=10):
    J = normal(size, size, size, size, is_complex=True)
    J = J + J.transpose(2, 3, 0, 1)
    J = np.ascontiguousarray(J + J.transpose(1, 0, 3, 2).conj())

    def peer(xp, C, J):
        D = (C.conj() @ C.T).reshape(-1)
        return (D @ (J.reshape(size**2, -1) @ D)).real

    def by_hand(C, J):
        field = (J.reshape(size**2, -1) @ (C.conj() @ C.T).ravel()).reshape(size, size) @ C
        return np.vdot(C, field).real, 4 * field

    arguments = {"C": normal(size, orbitals, is_complex=True), "J": J}
    function = cd.load(EXAMPLES / "coulomb.cd").energy
    return Problem("Coulomb", function, ["C"], arguments, [peer], by_hand)


def coulomb_hessian_product():
    problem = coulomb()
    size = len(problem.arguments["C"])

    def by_hand(C, J, v):
        def field(D):
            return (J.reshape(size**2, -1) @ D.ravel()).reshape(size, size)

        change = v.conj() @ C.T
        return 4 * (field(C.conj() @ C.T) @ v + field(change + change.conj().T) @ C)

    direction = normal(*problem.arguments["C"].shape, is_complex=True)
    name = "Coulomb Hessian product"
    return Problem(
        name, problem.function, ["C"], problem.arguments, problem.peers, by_hand, direction=direction
    )


def restricted(size=64, orbitals=12):
    J, h = normal(size, size, size, size), normal(size, size)
    for order in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        J = np.ascontiguousarray(J + J.transpose(order))
    function = cd.loads("""
        type ERI = real[N, N, N, N] where [p,q,r,s] = [q,p,r,s] and [p,q,r,s] = [r,s,p,q]
        def f(C: real[N, E], h: real[N, N] symmetric, J: ERI) =
            let D[p, q] = sum(i: C[p,i] * C[q,i]);
            2 * sum(p, q: h[p,q] * D[p,q]) + sum(p, q, r, s: (2 * J[p,q,r,s] - J[p,r,q,s]) * D[p,q] * D[r,s])
    """).f

    def peer(xp, C, h, J):
        D = C @ C.T
        return (D * (2 * h + 2 * xp.einsum("pqrs,rs->pq", J, D) - xp.einsum("prqs,rs->pq", J, D))).sum()

    def by_hand(C, h, J):
        D = C @ C.T
        coulomb = (J.reshape(size**2, -1) @ D.ravel()).reshape(size, size)
        fock = h + 2 * coulomb - D.ravel() @ J.reshape(size, size**2, size)
        return np.vdot(D, h + fock), 4 * fock @ C

    arguments = {"C": normal(size, orbitals), "h": h + h.T, "J": J}
    return Problem("restricted Hartree-Fock", function, ["C"], arguments, [peer], by_hand)


def restricted_bound():
    from scipy.linalg.blas import dsymv

    problem = restricted()
    J = problem.arguments["J"]
    i, j = np.triu_indices(len(J))
    packed = (2 * J - (J.transpose(0, 2, 1, 3) + J.transpose(0, 2, 3, 1)) / 2)[i, j][:, i, j]
    packed, weights = np.asfortranarray(packed), 2.0 - (i == j)

    def by_hand(C, h, J):
        D, fock = C @ C.T, np.empty_like(h)
        fock[i, j] = fock[j, i] = dsymv(1.0, packed, D[i, j] * weights)
        fock += h
        return np.vdot(D, h + fock), 4 * fock @ C

    def peer(xp, C, h, packed):
        D = C @ C.T
        return 2 * (D * h).sum() + D[i, j] @ (packed @ D[i, j])

    name, arguments = "restricted Hartree-Fock after `bind(J=J)`", problem.arguments
    weighted = np.ascontiguousarray(packed * np.outer(weights, weights))
    given = {"C": arguments["C"], "h": arguments["h"], "packed": weighted}
    return Problem(name, problem.function, ["C"], arguments, [peer], by_hand, ["J"], peer_arguments=given)


def wannier(bands=24, points=64, reach=3):
    S = normal(bands, bands, points, points, is_complex=True)
    S = np.ascontiguousarray(S + S.transpose(1, 0, 3, 2).conj())
    w, k = normal(2 * reach + 1), np.arange(points)[:, None]
    neighbours = (k + np.arange(-reach, reach + 1)) % points

    def with_einsum(xp, U, S, w):
        rho = xp.einsum("pnk,pqkb,qnkb->nb", U.conj(), S[:, :, k, neighbours], U[:, :, neighbours])
        return (w * (rho.real**2 + rho.imag**2)).sum()

    def with_matmul(xp, U, S, w):
        U = xp.einsum("pnk->kpn", U)
        rho = (U.conj()[:, None] * (xp.einsum("pqkl->klpq", S)[k, neighbours] @ U[neighbours])).sum((0, 2))
        return (w[:, None] * (rho.real**2 + rho.imag**2)).sum()

    def by_hand(U, S, w):
        U = np.ascontiguousarray(U.transpose(2, 0, 1))
        moved = np.ascontiguousarray(S.transpose(2, 3, 0, 1)[k, neighbours]) @ U[neighbours]
        rho = np.einsum("kpn,kbpn->bn", U.conj(), moved)
        weighted = w[:, None] * rho
        return np.vdot(rho, weighted).real, np.einsum("bn,kbpn->pnk", 4 * weighted.conj(), moved)

    arguments = {"U": normal(bands, bands, points, is_complex=True), "S": S, "w": w + w[::-1]}
    function = cd.load(EXAMPLES / "wannier.cd").energy
    return Problem("Wannier", function, ["U"], arguments, [with_einsum, with_matmul], by_hand)


def ladder(occupied=12, virtual=50):
    def antisymmetrised(x):
        x = x - x.transpose(1, 0, 2, 3)
        return np.ascontiguousarray(x - x.transpose(0, 1, 3, 2))

    v = antisymmetrised(normal(*[virtual] * 4))
    function = cd.loads("""
        type Pairs = real[V, V, O, O] where [a,b,i,j] = -[b,a,i,j] and [a,b,i,j] = -[a,b,j,i]
        type Ladder = real[V, V, V, V] where [a,b,c,d] = -[b,a,c,d] and [a,b,c,d] = [c,d,a,b]
        def f(t: Pairs, v: Ladder) = sum(a, b, c, d, i, j: t[a,b,i,j] * v[a,b,c,d] * t[c,d,i,j]) / 8
    """).f
    (a, b), (i, j) = np.triu_indices(virtual, 1), np.triu_indices(occupied, 1)

    def peer(xp, t, v):
        t = t.reshape(virtual**2, -1)
        return (t * (v.reshape(virtual**2, -1) @ t)).sum() / 8

    def by_hand(t, v):
        packed = t[a, b][:, i, j]
        product = v[a, b].reshape(len(a), -1).take(a * virtual + b, 1) @ packed
        half, gradient = np.zeros((len(a), occupied, occupied)), np.zeros_like(t)
        half[:, i, j], half[:, j, i] = product / 2, -product / 2
        gradient[a, b], gradient[b, a] = half, -half
        return np.vdot(packed, product), gradient

    t = antisymmetrised(normal(virtual, virtual, occupied, occupied))
    arguments = {"t": t, "v": np.ascontiguousarray(v + v.transpose(2, 3, 0, 1))}
    return Problem("antisymmetric ladder", function, ["t"], arguments, [peer], by_hand)


def perceptron(batch=512):
    function = cd.loads("""
        def f(W1: real[D, H], W2: real[H, C], X: real[B, D], Y: real[B, C]) =
            let h = tanh(X @ W1);
            sum(n, c: ((h @ W2)[n,c] - Y[n,c])^2)
    """).f

    def by_hand(W1, W2, X, Y):
        h = np.tanh(X @ W1)
        error = h @ W2 - Y
        return np.vdot(error, error), (X.T @ (2 * error @ W2.T * (1 - h * h)), h.T @ (2 * error))

    arguments = {
        "W1": normal(784, 256) / 28,
        "W2": normal(256, 10),
        "X": normal(batch, 784),
        "Y": normal(batch, 10),
    }
    peers = [lambda xp, W1, W2, X, Y: ((xp.tanh(X @ W1) @ W2 - Y) ** 2).sum()]
    return Problem("perceptron 784-256-10", function, ["W1", "W2"], arguments, peers, by_hand)


def stencil(size=1_000_000):
    text = "def f(x: real[N]) = sum(i if i + 1 < N: 100 * (x[i+1] - x[i]^2)^2 + (1 - x[i])^2)"

    def by_hand(x):
        bend, gap = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        gradient = np.zeros_like(x)
        gradient[1:] = 200 * bend
        gradient[:-1] -= 400 * x[:-1] * bend + 2 * gap
        return 100 * (bend @ bend) + gap @ gap, gradient

    peers = [lambda xp, x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()]
    return Problem("Rosenbrock stencil", cd.loads(text).f, ["x"], {"x": normal(size)}, peers, by_hand)


def gaussian_process(size=800):
    function = cd.loads("""
        def f(L: real[N, R], y: real[N]) =
            let G = L @ L' + eye(N);
            y @ solve(G, y) + logdet(G)
    """).f

    def peer(xp, L, y):
        G = L @ L.T + xp.eye(size, dtype=L.dtype)
        return y @ xp.linalg.solve(G, y) + xp.linalg.slogdet(G)[1]

    def by_hand(L, y):
        G = L @ L.T + np.eye(size)
        solved = np.linalg.solve(G, np.column_stack([y, L]))
        a = solved[:, 0]
        return y @ a + np.linalg.slogdet(G)[1], 2 * (solved[:, 1:] - np.outer(a, a @ L))

    return Problem(
        "Gaussian process", function, ["L"], {"L": normal(size, 20), "y": normal(size)}, [peer], by_hand
    )


SYMMETRIC = [quadratic, coulomb, restricted, wannier, ladder]
OTHERS = [
    restricted_bound,
    real_quadratic,
    coulomb_hessian_product,
    perceptron,
    stencil,
    gaussian_process,
    tiny,
]
