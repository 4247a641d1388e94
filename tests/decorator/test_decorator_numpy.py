"""NumPy is the oracle for each traced expression: for its value, its gradient, and both after printing."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from scipy.special import logsumexp

import combdiff as cd

TYPES = {
    "x": "real[N]",
    "y": "real[N]",
    "z": "complex[N]",
    "w": "real[M]",
    "s": "real",
    "A": "real[N, N]",
    "Z": "complex[N, N]",
    "B": "real[N, M]",
    "T": "real[K, N, N]",
    "R": "real[N, 3]",
    "c": "real[N, 1]",
    "at": "index(N)[M]",
}
SURROUNDINGS = {"np": np, "scipy": scipy, "logsumexp": logsumexp, "mask": np.array([True, False, True])}

EXPRESSIONS = """
x[:, None] * w + c - s / 2
(B + w).mean(axis=0, keepdims=True) * c
np.square(x) + np.power(y, 3) + np.abs(x) ** 1.5 + 2.0**x + np.abs(y) ** x
np.exp(2j * np.pi * x) * z.conj() + z.real * z.imag + np.angle(z)
np.arctan2(x, y) + np.hypot(x, y) + np.logaddexp(x, y) + np.arcsinh(x) + np.sinc(x) + np.cbrt(y)
np.arctanh(np.tanh(x) / 2) + np.arccosh(2 + y**2) + np.log2(1 + x**2) + np.exp2(y)
scipy.special.erf(x) + scipy.special.expit(y) + scipy.special.xlogy(x, y**2) + scipy.special.entr(x**2)
np.where(x > 0, np.sqrt(np.abs(x)), y)
np.where((x > 0) & ~(y > 0) | (x < -1), x, y**2)
np.maximum(x, 0) + np.minimum(x, y) + np.clip(y, -0.5, 0.5) + x.clip(0, None) + np.clip(x, -np.inf, 1)
((x > 0) + (y > 0)) * x + ((x > 0) ^ (y > 0)) * y + (x > y).sum()
np.polyval([1, 2, 3], x) + np.subtract.outer(x, y)
T @ A + A @ T + (T @ x)[:, None] + (x @ T)[..., None]
np.dot(T, B) + np.dot(s, w)
np.vdot(Z, A) + np.vdot(z, x) + np.inner(z, x) + np.vecdot(z, x)
np.tensordot(T, B, axes=(1, 0)) + np.tensordot(T, A)[:, None, None]
np.einsum("...ij,j", T, x) + np.einsum("kii->ki", T) + np.einsum(T, [0, 1, 2], y, [1], [0, 2])
np.einsum("ij,ij->j", B, c, optimize=True) + np.einsum("ba", B).sum(1)
np.outer(z, x) + np.diag(x) + np.eye(len(x)) * np.trace(Z) + np.diag(A)
np.diagonal(T, 0, 1, 2) + np.trace(T, axis1=1, axis2=2)[:, None]
np.diag(A, 1) + np.diagonal(A, -1)
np.diagonal(B)
np.diag(x, 1) + np.diag(y, -1)
np.triu(A) + np.tril(A, -1) ** 2 + np.triu(x, 1) + np.eye(A.shape[0], k=1) * s
T.transpose(1, 0, 2) + T.swapaxes(0, 1) ** 2 + np.moveaxis(T.mT, 0, 1) + T.T.transpose((0, 2, 1))
x[1:] - x[:-1] ** 2
x[2:] - 2 * x[1:-1] + x[:-2]
x[::2] ** 2
x[1::3]
x[::-1] * y
x[-2::-2]
x[3:0:-1]
x[:3]
x[-3:]
x[1:][::2][1:]
x[::2] * x[1::2]
x[: len(x) // 2].sum() * x[len(x) // 2 :]
x[0] * x[-1] + A[1] + A[:, -2]
T[0, ..., None, 1:]
x[at] * w
A[at, at] + B[at, np.arange(len(w))]
T[:, at][..., at]
T[0, :, at]
x[[0, 2, 2]] + x[np.array([-1, 0, 1])]
R[:, mask]
x[(np.arange(len(x)) + 1) % len(x)] * x[np.arange(len(x)) - 1]
np.take(A, at, axis=1)
np.roll(x, 1) * y + np.roll(A, (1, -2), axis=(0, 1))
np.roll(B, 1)
np.diff(x, 2)
np.diff(B, axis=0, prepend=0) ** 2
np.flip(B) * B
np.concatenate([x, w, x[1:] ** 2])
np.concatenate([A, B], axis=1) ** 2
np.stack([x, y * x], axis=-1)
np.array([[s, 1], [x[0], s**2]])
np.vstack([x, A]) + np.hstack([s, x])[:, None] + np.append(x, 1)[:, None]
np.column_stack([x, B])
np.block([[A, B], [B.T, np.outer(w, w)]])
np.split(x, 2)[1] * np.split(y, 2)[0]
np.pad(x, 1) ** 2
np.pad(B, ((1, 0), (0, 2)), constant_values=2.5)
np.pad(x, (2, 1), "edge") + np.pad(y, (2, 1), "wrap")
np.pad(x, 1, "reflect") * np.pad(y, 1, "symmetric")
np.tile(x, 2) * np.repeat(y, 2)
np.multiply(*np.meshgrid(x, w))
x.reshape(-1, 1) * x.reshape(1, len(x)) + c.ravel() + np.expand_dims(c.squeeze(1), 0)
B.ravel() * B.flatten("F")
B.reshape(B.shape[::-1])
x.reshape(-1, 2) ** 2
np.kron(A, B)
np.cross(R, R[::-1] ** 2) + np.cross(R, [1, 2, 3])
np.cumsum(x) * y + B.cumsum(axis=0).sum(1)
np.var(z) + B.std(axis=0, ddof=0) + np.average(B, axis=0, weights=1 + x**2) + np.trapezoid(x, y)
np.prod(B, axis=0) + x.prod()
B.max(axis=1) + x.min() + np.max(A)
logsumexp(B, axis=1) + scipy.special.softmax(x) + scipy.special.log_softmax(y)
np.any(B > 0, axis=1) * x + np.all(B > 0, axis=1) * y
np.linalg.norm(z) + np.linalg.norm(B, axis=1) + np.linalg.norm(x, 1) + np.linalg.norm(A, "fro")
np.linalg.norm(x, np.inf) + np.linalg.norm(B, 1) + np.linalg.norm(y, 3)
np.linalg.inv(Z + 5 * np.eye(len(Z)))
np.linalg.solve(T + 5 * np.eye(len(x)), x) + np.linalg.det(T)[:, None]
np.linalg.solve(A + 5 * np.identity(len(A)), B)
np.linalg.slogdet(A)[0] * np.linalg.slogdet(A)[1] + np.linalg.slogdet(Z).sign * np.linalg.slogdet(Z).logabsdet
np.linalg.matrix_power(A, 3) + np.linalg.multi_dot([A, B, B.T])
np.zeros_like(x) + np.ones(x.shape) * y + np.full(len(x), s) + np.arange(len(x)) * x / B.size
np.sum([x, y**2], axis=0) + np.linalg.norm([s, x[0]]) + scipy.linalg.solve(A + 5 * np.eye(len(A)), x)
np.fft.ifft(np.fft.fft(z) * x) + np.fft.fft2(B, norm="ortho").sum(1)
np.convolve(x, [1, -2, 3, 5], "same") ** 2
np.convolve(x, w)
np.gradient(x, 0.1) + np.gradient(B, axis=0).sum(1)
np.take_along_axis(B.T, at[:, None], 1)
A[np.triu_indices(len(A), 1)].sum() * x
np.sqrt(x + 0j) + (y + 0j) ** 1.5 + np.log(y.astype(complex)) + np.angle(-z * z.conj()) ** 2
np.linspace(0, s, len(x)) * x
sum(x[n] ** (n + 1) for n in range(len(x))) + sum(row @ w for row in B)
x * len(x) if len(x) > 2 else -x
""".strip().splitlines()


def draw(name, sizes, rng):
    text = TYPES[name]
    shape = [sizes.get(n) or int(n) for n in text.partition("[")[2].rstrip("]").split(", ") if n]
    if text.startswith("index"):
        return rng.integers(sizes["N"], size=shape)
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if text.startswith("complex") else 0)


def compiled(expression):
    used = compile(f"[{expression}]", "", "eval")
    inner = [name for code in used.co_consts for name in getattr(code, "co_names", ())]
    names = [name for name in TYPES if name in (*used.co_names, *inner)]
    names = [name for name in names if name != "T" or "T" in expression.replace(".T", "").replace(".mT", "")]
    return eval(f"lambda {', '.join(names)}: {expression}", dict(SURROUNDINGS)), names


def reparsed(function):
    return cd.loads(str(function))[function.name]


def assert_same(got, want):
    assert np.shape(got) == np.shape(want)
    np.testing.assert_allclose(got, want, rtol=1e-9, atol=1e-11)


def check_value(function, body, arguments):
    """Returns NumPy's value, or None where it refuses these sizes."""
    try:
        want = body(*arguments)
    except (ValueError, IndexError):
        with pytest.raises(cd.CombdiffError):
            function(*arguments)
        return None
    assert_same(function(*arguments), want)
    return want


def check_pullback(function, body, names, arguments, rng):
    want = body(*arguments)
    k = rng.normal(size=np.shape(want)) * (1 + 0.5j if np.iscomplexobj(function(*arguments)) else 1)
    varied = [name for name in names if name != "at"]
    pullback = function.pullback(*varied)
    steps = [
        0 if name == "at" else 1e-6 * rng.normal(size=np.shape(x)) * x for name, x in zip(names, arguments)
    ]
    ahead, behind = (body(*(x + sign * h for x, h in zip(arguments, steps))) for sign in (1, -1))
    for each in (pullback, reparsed(pullback)):
        gradients = each(*arguments, k) if len(varied) > 1 else [each(*arguments, k)]
        slope = sum(np.vdot(g, h).real for g, h in zip(gradients, steps))
        assert slope == pytest.approx(np.vdot(k, ahead - behind).real / 2, rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_declared(expression):
    rng = np.random.default_rng(0)
    body, names = compiled(expression)
    function = cd.function(**{name: TYPES[name] for name in names})(body)
    for sizes in ({"N": 1, "M": 2, "K": 1}, {"N": 3, "M": 1, "K": 2}, {"N": 6, "M": 4, "K": 2}):
        arguments = [draw(name, sizes, rng) for name in names]
        want = check_value(function, body, arguments)
    assert_same(reparsed(function)(*arguments), want)
    check_pullback(function, body, names, arguments, rng)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_undeclared(expression):
    rng = np.random.default_rng(1)
    body, names = compiled(expression)
    function = cd.function(body)
    for sizes in ({"N": 4, "M": 4, "K": 4}, {"N": 2, "M": 3, "K": 1}):
        check_value(function, body, [draw(name, sizes, rng) for name in names])


@pytest.mark.parametrize(
    "expression",
    [
        "(x * y).max() + np.stack([x, y]).min(axis=1)",
        "np.cumsum(x)",
        "x.reshape(-1, 3) ** 2",
        "np.prod(1 + x / 99)",
    ],
)
def test_long_axes(expression):
    rng = np.random.default_rng(2)
    body, names = compiled(expression)
    function = cd.function(**{name: TYPES[name] for name in names})(body)
    for size in (6, 603):
        arguments = [draw(name, {"N": size}, rng) for name in names]
        check_value(function, body, arguments)
    check_pullback(function, body, names, arguments, rng)
