import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd
from combdiff.calculus import rules

SPACE = "domain R continuous(3) domain P continuous(2) domain T continuous "


def on_a_grid(*sizes):
    lines = [np.linspace(-4, 4, size) for size in sizes]
    return lines, np.meshgrid(*lines, indexing="ij")


def slopes(field, lines):
    """Central differences, with the components on a new last axis. The field is zero beyond the grid."""
    padded = np.pad(field, [(1, 1)] * len(lines) + [(0, 0)] * (field.ndim - len(lines)))
    inside = (slice(1, -1),) * len(lines)
    return np.stack([np.gradient(padded, x[1] - x[0], axis=n)[inside] for n, x in enumerate(lines)], -1)


def test_first_derivatives_on_a_grid_are_numpys():
    lines, _ = on_a_grid(5, 6, 7)
    v = np.random.default_rng(0).normal(size=(5, 6, 7, 3))
    d = slopes(v, lines)
    curl = np.stack([d[..., k, j] - d[..., j, k] for j, k in [(1, 2), (2, 0), (0, 1)]], -1)
    for name, want in [("nabla", d), ("div", np.trace(d, axis1=-2, axis2=-1)), ("curl", curl)]:
        assert_close(define(f"{SPACE} def f(v: real[R, 3]) = {name}(v)").discretize(R=lines)(v), want)


def test_a_functional_derivative_in_the_plane_converges():
    lines, (x, y) = on_a_grid(161, 161)
    u = np.exp(-(x**2) - y**2)
    f = define(f"{SPACE} def f(u: real[P]) = sum(nabla(u)^2) / 2")
    assert_close(f.discretize(P=lines[0])(u), np.pi / 2, 3e-3)
    np.testing.assert_allclose(f.grad().discretize(P=lines[0])(u), (4 - 4 * x**2 - 4 * y**2) * u, atol=6e-3)


@pytest.mark.parametrize(
    ("parameters", "body"),
    [
        ("u: real[R]", "sum(r: sqrt(1 + sum(c: nabla(u)[r, c]^2)))"),
        ("n: real[R, 3]", "sum(div(n)^2) + sum(n^2 * curl(n))"),
        ("u: complex[P, T]", "sum(p, t: abs2(diff(u[p, t], t)) * re(laplacian(u)[p, t]))"),
        ("u: real[N, P]", "sum(i: sum(nabla(array(p: u[i, p]))^4))"),
        ("n: real[P], w: real[P]", "sum(p, q: n[p] * w[p - q] * n[q])"),
        ("u: real[T, T, T]", "sum(x, y, z: diff(u[x, y, z], x) * diff(u[x, y, z], z)^2)"),
    ],
)
def test_check_passes_and_the_text_reads_back(parameters, body):
    f = define(f"{SPACE} def f({parameters}) = {body}")
    f.check()
    gradient = f.grad(f.parameters[0])
    assert gradient.equals(define(str(gradient)))


def test_check_notices_a_wrong_integration_by_parts(monkeypatch):
    monkeypatch.setattr(rules, "contract", lambda indices, body: -rules.t.Sum(indices, body))
    with pytest.raises(cd.CombdiffError, match="WRONG"):
        define(f"{SPACE} def f(u: real[R]) = sum(nabla(u)^2)").check()


@pytest.mark.parametrize(
    ("left", "right", "holds"),
    [
        ("curl(nabla(u))", "0 * v", True),
        ("div(curl(v))", "0 * u", True),
        ("curl(curl(v))", "nabla(div(v)) - laplacian(v)", True),
        ("div(cross(v, w))", "array(r: sum(c: w[r, c] * curl(v)[r, c] - v[r, c] * curl(w)[r, c]))", True),
        ("curl(curl(v))", "-laplacian(v)", False),
        ("div(nabla(v)')", "laplacian(v)", False),
        ("cross(v, w)", "cross(w, v)", False),
    ],
)
def test_identities(left, right, holds):
    sides = [define(f"{SPACE} def f(u: real[R], v: real[R, 3], w: real[R, 3]) = {x}") for x in (left, right)]
    assert sides[0].equals(sides[1]) is holds


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("div(u)", "last axis of size 3"),
        ("curl(nabla(p))", "three dimensions"),
        ("nabla(x)", "first axis is continuous"),
        ("sum(r: diff(u[r], r))", "use `nabla`"),
        ("sum(r: u[r] * r)", "a point, not a number"),
        ("sum(r: u[r + 1])", "not a point of R"),
        ("sum(r in R: p[r])", "not a point of P"),
    ],
)
def test_misuse_is_refused(body, message):
    with pytest.raises(cd.CombdiffError, match=message):
        define(f"{SPACE} def f(u: real[R], p: real[P], x: real[N]) = {body}")


def test_a_space_needs_one_grid_or_one_for_each_dimension():
    with pytest.raises(cd.CombdiffError, match="3 dimensions, but was given 2"):
        define(f"{SPACE} def f(u: real[R]) = sum(u)").discretize(R=on_a_grid(4, 4)[0])
