"""The structure of plans: what is computed, how often, and in how much memory."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from loop_settings import use_no_loops
from oracles import assert_close, define

import combdiff as cd

EXAMPLES = Path(__file__).parents[2] / "examples"
rng = np.random.default_rng(0)


def kernels(plan):
    return [step.kernel for step in plan.steps if not step.is_setup]


def peak_bytes(function, *arguments):
    function(*arguments)
    tracemalloc.start()
    function(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def symmetrised(array, *moves):
    for order, sign in moves:
        array = np.ascontiguousarray(array + sign * array.transpose(order))
    return array


@pytest.mark.parametrize(
    ("name", "variable", "sizes"),
    [
        ("quadratic", "x", {"N": 500}),
        ("coulomb", "C", {"N": 40, "E": 8}),
        ("wannier", "U", {"N": 24, "K": 64, "B": 7}),
    ],
)
def test_gradient_comes_almost_free_with_the_value(name, variable, sizes):
    energy = cd.load(EXAMPLES / f"{name}.cd").energy
    assert energy.value_and_grad(variable).plan(**sizes).flops < 1.1 * energy.plan(**sizes).flops


def test_order_follows_the_sizes():
    f = define("def f(A: real[I, J], B: real[J, K], C: real[K, L]) = A @ B @ C")
    assert f.plan(I=1, J=100, K=100, L=100).flops == f.plan(I=100, J=100, K=100, L=1).flops == 40_000


def test_common_factor_is_applied_once():
    f = define("def f(A: real[N, N], x: real[N], y: real[N], z: real[N]) = A @ x + 2 * A @ y - A @ (x * z)")
    assert f.plan(N=1000).flops < 2.1e6
    A, (x, y, z) = rng.normal(size=(200, 200)), rng.normal(size=(3, 200))
    assert_close(f(A, x, y, z), A @ (x + 2 * y - x * z))


def test_one_factorisation_and_no_inverse():
    f = define("def f(b: real[N], A: real[N, N]) = b @ inv(A) @ b + logdet(A')")
    used = kernels(f.value_and_grad("b").plan(N=100))
    assert used.count("getrf") == 1 and "inverse" not in used


@pytest.mark.parametrize(
    "body",
    [
        "sum(i if 0 < i < N - 1: (x[i + 1] - 2 * x[i] + x[i - 1])^4)",
        "sum(i, j if j == i + 1: cos(x[i] - x[j]))",
        "sum(i, j if i < j and j <= i + 3: cos(x[i] - x[j]))",
        "sum(e: (x[a[e]] - x[a[a[e]]])^4)",
        "sum(i in N, j in 2 if 2 * i + j < N: sin(x[2 * i + j] * j))",
        "let D[i, j] = delta(i, j) * x[i]; trace(D @ D @ D) + trace(eye(N))",
    ],
)
def test_stencils_tables_and_deltas_are_linear(body):
    f = define(f"def f(x: real[N], a: index(N)[N]) = {body}")
    for derivative in (f.value_and_grad("x"), f.hvp("x")):
        plan = derivative.plan(N=10**6)
        assert max(step.nbytes for step in plan.steps) < 10**8 and plan.flops < 10**9


RESTRICTED = """
type ERI = real[N, N, N, N] where [p,q,r,s] = [q,p,r,s] and [p,q,r,s] = [r,s,p,q]
def f(C: real[N, E], J: ERI) =
    let D = C @ C';
    sum(p, q, r, s: (2 * J[p,q,r,s] - J[p,r,q,s]) * D[p,q] * D[r,s])
"""


def test_largest_operand_is_never_copied_and_bind_packs_it():
    both = define(RESTRICTED).value_and_grad("C")
    C = rng.normal(size=(24, 3))
    J = symmetrised(rng.normal(size=[24] * 4), ((1, 0, 2, 3), 1), ((0, 1, 3, 2), 1), ((2, 3, 0, 1), 1))
    field = np.einsum("pqrs,rs", 2 * J - J.transpose(0, 2, 1, 3), C @ C.T)
    expected = (np.vdot(C, field @ C), 4 * field @ C)
    for layout in (J, np.asfortranarray(J), J.transpose(1, 0, 2, 3)):
        assert_close(both(C, layout), expected)
        assert peak_bytes(both, C, layout) < J.nbytes / 10
    assert_close(both.bind(J=J)(C), expected)
    assert both.bind(J=J).plan(E=3).flops < both.plan(N=24, E=3).flops / 5


@pytest.mark.parametrize(
    ("sign", "kind", "is_bound"), list(itertools.product([1, -1], ["real", "complex"], [False, True]))
)
def test_only_unique_entries_are_multiplied(sign, kind, is_bound):
    minus = "-" * (sign < 0)
    pairs = f"where [a,b,c,d] = {minus}[b,a,c,d] and [a,b,c,d] = {minus}[a,b,d,c]"
    f = define(f"""def f(v: {kind}[V, V, V, V] {pairs}, t: {kind}[V, V, O, O] {pairs}) =
        array(a, b, i, j: sum(c, d: conj(v[a,b,c,d]) * t[d,c,i,j]))""")
    v, t = (
        rng.normal(size=(20, 20, n, n))
        * (1 if kind == "real" else np.exp(1j * rng.normal(size=(20, 20, n, n))))
        for n in (20, 9)
    )
    v, t = (symmetrised(x, ((1, 0, 2, 3), sign), ((0, 1, 3, 2), sign)) for x in (v, t))
    assert_close(f.bind(v=v)(t) if is_bound else f(v, t), np.tensordot(v.conj(), sign * t))
    assert f.plan(V=50, O=12).flops < (2 if kind == "real" else 8) * 50**4 * 12**2 / 5


def test_real_operand_is_not_promoted():
    f = define("def f(x: complex[N], A: complex[N, N]) = A @ x")
    A, x = rng.normal(size=(400, 400)), rng.normal(size=400) + 1j
    assert_close(f(x, A), A @ x)
    assert peak_bytes(f, x, A) < A.nbytes / 10


def test_planned_memory_is_what_is_used():
    loss = cd.load(EXAMPLES / "perceptron.cd").loss.value_and_grad("W", "b", "v")
    arguments = [rng.normal(size=shape) / 10 for shape in [(100, 200), 200, 200, (500, 100), 500]]
    assert peak_bytes(loss, *arguments) == pytest.approx(loss.plan(D=100, H=200, B=500).peak_bytes, rel=0.25)


@pytest.mark.parametrize(
    "body", ["sum(i, j if i < j: 1 / sqrt(sum(c: (x[i,c] - x[j,c])^2)))", "sum(i, j: tanh((x @ x')[i,j]))"]
)
def test_memory_limit_slices(body, monkeypatch):
    use_no_loops(monkeypatch)
    both, x = define(f"def f(x: real[N, D]) = {body}").value_and_grad("x"), rng.normal(size=(400, 3))
    sliced = both.options(memory_limit=10**6)
    assert_close(sliced(x), both(x))
    assert peak_bytes(sliced, x) < 1.25 * 10**6 < peak_bytes(both, x)


def test_plan_that_cannot_fit_names_the_intermediate():
    f = define("def f(x: real[N, D]) = let G = x @ x' + eye(N); logdet(G)").options(memory_limit=10**6)
    with pytest.raises(cd.CombdiffError, match=r"intermediate `G` of shape \(100000, 100000\)"):
        f(np.ones((100_000, 2)))


def test_a_sum_is_never_repeated():
    centred = define("def f(A: real[N, N], B: real[N, N]) = array(i, j: A[i, j] - sum(k: (A + B)[i, k]^3))")
    assert centred.plan(N=1000).flops < 20 * 1000**2


def test_small_factors_of_one_index_are_multiplied_first():
    for body in itertools.permutations(["T[n, d, c]", "u[n]", "V[n, c]"]):
        f = define(
            f"def f(T: real[N, D, C], u: real[N], V: real[N, C]) = array(c, d: sum(n: {' * '.join(body)}))"
        )
        assert f.plan(N=1000, D=10, C=20).peak_bytes < 8 * 1000 * 10 * 20 / 2


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_transposed_arguments(order):
    T = rng.normal(size=(3, 4, 5)).transpose(order)
    x = rng.normal(size=T.shape[1])
    f = define("def f(T: real[A, B, C], x: real[B]) = array(a, c: sum(b: T[a, b, c] * x[b]) + T[a, 0, c])")
    assert_close(f(T, x), np.einsum("abc,b->ac", T, x) + T[:, 0])


@pytest.mark.parametrize("width", [1, 3, 20])
def test_long_scatters_of_rows(width):
    x, table = rng.normal(size=(30, width)), rng.integers(30, size=2000)
    f = define("def f(x: real[N, D], t: index(N)[E]) = sum(e, d: x[t[e], d]^2)")
    assert_close(f.grad("x")(x, table), 2 * x * np.bincount(table, minlength=30)[:, None])
    g = define("def f(x: real[N, D], t: index(N)[E], s: index(D)[E]) = sum(e: x[t[e], s[e]])")
    counts = np.bincount(table * width + table % width, minlength=x.size).reshape(x.shape)
    assert_close(g.grad("x")(x, table, table % width), counts)


@pytest.mark.parametrize(("order", "kind"), list(itertools.product([2, 3], ["real", "complex"])))
def test_stacks_of_tiny_matrices_lose_no_digits(order, kind):
    A = rng.normal(size=(20, 20, order, order, 2)) @ [1, 1j if kind == "complex" else 0]
    A[0, :, 0] = A[0, :, 1] + 1e-7 * A[0, :, 0]
    A[1] *= 1e-90
    got = define(f"def f(A: {kind}[E, F, D, D]) = (det(A), inv(A), re(logdet(A)))")(A)
    np.testing.assert_allclose(got[0], np.linalg.det(A), rtol=1e-12)
    np.testing.assert_allclose(got[1], np.linalg.inv(A), rtol=1e-10)
    np.testing.assert_allclose(got[2], np.linalg.slogdet(A)[1], atol=1e-12)
    A[5, 5] = 1
    with pytest.raises(cd.CombdiffError, match="singular"):
        define(f"def f(A: {kind}[E, F, D, D]) = inv(A)")(A)


def test_a_half_sum_shares_its_gradients_masked_matrix(monkeypatch):
    use_no_loops(monkeypatch)
    both = define("def f(x: real[N], J: real[N, N] symmetric) = sum(i, j if i < j: J[i, j] * x[i] * x[j])")
    x, J = rng.normal(size=60), symmetrised(rng.normal(size=(60, 60)), ((1, 0), 1))
    upper = np.triu(J, 1)
    np.fill_diagonal(J, np.inf)
    assert_close(both.value_and_grad("x")(x, J), (x @ upper @ x, (upper + upper.T) @ x))
    steps = both.value_and_grad("x").plan(N=500).steps
    assert sum(step.shape == (500, 500) for step in steps if not step.is_setup) == 1


def test_small_solve_for_many_vectors():
    A, B = rng.normal(size=(8, 8)), rng.normal(size=(8, 100))
    f = define("def f(A: real[N, N], B: real[N, M]) = (inv(A) @ B, inv(A)' @ B)")
    assert_close(f(A, B), (np.linalg.solve(A, B), np.linalg.solve(A.T, B)))
