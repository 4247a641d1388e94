"""Programs that reach every kind of step in portable code, and arguments for them."""

from functools import cache

import numpy as np

import combdiff as cd
from combdiff.ir.definition import leaves
from combdiff.runtime.samples import Sampler

TEXT = """
domain K periodic
domain B centered
domain X = 3
domain L = N - 1
type ERI = complex[N, N, N, N] where [p,q,r,s] = [r,s,p,q] and [p,q,r,s] = conj [q,p,s,r]
type Overlap = complex[N, N, K, K] where [p,q,k,l] = conj [q,p,l,k]
type Weight = real[B] where [b] = [-b]

def quadratic(x: complex[N], A: complex[N, N] hermitian) = x' @ A @ x
def coulomb(x: complex[N, E], J: ERI) =
    sum(i, j, p, q, r, s: conj(x[p,i]) * x[q,i] * conj(x[r,j]) * x[s,j] * J[p,q,r,s])
def wannier(x: complex[N, N, K], S: Overlap, w: Weight) =
    let rho[n, b in B] = sum(k, p, q: conj(x[p,n,k]) * S[p,q,k,k+b] * x[q,n,k+b]);
    sum(n, b: w[b] * abs2(rho[n,b]))
def layer(x: real[N], W: real[E, N]) = sigmoid(W @ x) + relu(W @ x) + erf(W @ tanh(x))
def phases(x: complex[N], y: real[N]) = (exp(2j * x) * y + conj(x) * abs(x) + sigmoid(x), sum(i: 1j * erf(x[i])))
def matrices(x: complex[N, N], y: real[N]) =
    let G = x @ x' + x + 3 * eye(N);
    y @ solve(G, y) + logdet(G) + trace(inv(G)) + det(x)
def stencil(x: real[N]) = array(i in L: (x[i + 1] - x[i]^2)^2 + x[0] * x[N - 1 - i] * i)
def pairs(x: real[N, X]) = sum(i, j if i < j: 1 / sqrt(sum(c: (x[i,c] - x[j,c])^2)))
def springs(x: real[N], head: index(N)[M], tail: index(N)[M]) = sum(e: (x[head[e]] - x[tail[e]])^4)
def diagonal(x: real[N, N] symmetric, y: real[N]) = sum(i: x[i,i]^3 * y[i]) + y @ x @ x @ y
def implicit(x: real[N]) = let y = root(fn(y: real[N]) -> y^3 + y - x, 0 * x); sum(i: sin(y[i]))
def special(x: real[X], a: real) =
    let c: real[X] = [1, 2, 3];
    sum(i if x[i] > -0.5: c[i] * boys(1, a^2 + x[i]^2)) / pi
"""

PROGRAM = cd.loads(TEXT)
NAMES = list(PROGRAM)


def arguments(function, seed=0):
    definition = function._definition
    point = next(Sampler(definition, {}, {}, {}, seed).points(definition))
    return [point[name] for name in function.parameters]


@cache
def case(name):
    """A function, its arguments, cotangents, its value and its pullback for `x`, all from NumPy."""
    function = PROGRAM[name]
    values = arguments(function)
    result, rng = list(leaves(function(*values))), np.random.default_rng(1)
    ks = [rng.normal(size=np.shape(y)) * (1 + 2j if np.iscomplexobj(y) else 1) for y in result]
    ks = [np.asarray(k) for k in ks]
    return function, values, ks, result, function.pullback("x")(*values, *ks)


def assert_same(got, expected, tolerance=1e-10):
    for mine, theirs in zip(
        leaves(got), leaves(tuple(expected) if type(expected) is list else expected), strict=True
    ):
        mine = mine.numpy(force=True) if hasattr(mine, "detach") else np.asarray(mine)
        assert mine.shape == np.shape(theirs)
        np.testing.assert_allclose(mine, theirs, rtol=tolerance, atol=tolerance)
