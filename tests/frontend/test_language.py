"""Each part of the language against NumPy and finite differences."""

import math

import numpy as np
import pytest
from oracles import assert_close, check_gradient, define, slope
from scipy import special

import combdiff as cd

rng = np.random.default_rng(0)
X, Y, Z = rng.normal(size=5), rng.normal(size=5), rng.normal(size=5) + 1j * rng.normal(size=5)
A = rng.normal(size=(5, 5)) + 4 * np.eye(5)
C = A + 1j * rng.normal(size=(5, 5))

ANYWHERE = {
    name: getattr(np, name)
    for name in [
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "sqrt",
        "abs",
        "conj",
        "sign",
        "log1p",
        "expm1",
    ]
}
ANYWHERE |= {"re": np.real, "im": np.imag, "erf": special.erf, "abs2": lambda z: abs(z) ** 2}
ANYWHERE |= {"sigmoid": lambda z: 1 / (1 + np.exp(-z))}
REAL_ONLY = {
    "arcsin": np.arcsin,
    "arccos": np.arccos,
    "arctan": np.arctan,
    "relu": lambda x: np.maximum(x, 0),
}


@pytest.mark.parametrize(
    ("name", "kind"), [(n, "complex") for n in ANYWHERE] + [(n, "real") for n in ANYWHERE | REAL_ONLY]
)
def test_primitives_to_second_order(name, kind):
    x = Z / 2 if kind == "complex" else np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    f = define(f"def f(x: {kind}[N], w: complex[N]) = w @ {name}(x)")
    check_gradient(f, "x", lambda x, w: w @ (ANYWHERE | REAL_ONLY)[name](x), x=x, w=C[0])
    direction = x[::-1].copy()
    assert_close(f.hvp("x")(x, C[0], direction), slope(lambda x: f.grad("x")(x, C[0]), x, direction), 1e-6)


@pytest.mark.parametrize(
    ("body", "point", "expected"),
    [
        ("abs(x)", 0.0, 0),
        ("relu(x)", 0.0, 0),
        ("maximum(x, 0)", 0.0, 0.5),
        ("sqrt(x^2)^2", 0.0, 0),
        ("let s = sqrt(x^2 + x^4); s^2", 0.0, 0),
        ("sigmoid(x)", -1e4, 0),
        ("sigmoid(x)", 1e4, 0),
        ("where(x > 0, sqrt(x), 0)", -1.0, 0),
        ("-x^2", 3.0, -6),
        ("2^x^2", 1.0, 4 * np.log(2)),
    ],
)
def test_kinks_and_extremes(body, point, expected):
    assert_close(define(f"def f(x: real) = {body}").grad("x")(point), expected)


MATRIX = {
    "x' @ inv(A) @ x": lambda A, x: x.conj() @ np.linalg.solve(A, x),
    "x @ solve(A', x) + logdet(A)": lambda A, x: (
        x @ np.linalg.solve(A.conj().T, x) + np.log(np.linalg.det(A))
    ),
    "det(A) / trace(A @ transpose(A))": lambda A, x: np.linalg.det(A) / np.trace(A @ A.T),
    "trace(inv(A + eye(N)) @ inv(A))": lambda A, x: np.trace(np.linalg.inv(A @ A + A)),
    "sum(i: logdet(A + x[i] * eye(N)))": lambda A, x: sum(
        np.log(np.linalg.det(A + s * np.eye(5))) for s in x
    ),
    "A[0, 0] * A[N - 1, 2] + sum(i: A[i, i]^x[i])": lambda A, x: A[0, 0] * A[-1, 2] + np.sum(np.diag(A) ** x),
}


@pytest.mark.parametrize("body", MATRIX)
@pytest.mark.parametrize("name", ["A", "x"])
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_matrix_notation(body, name, kind):
    f = define(f"def f(A: {kind}[N, N], x: {kind}[N]) = {body}")
    check_gradient(
        f, name, MATRIX[body], A=C if kind == "complex" else A, x=(Z if kind == "complex" else X) / 3
    )


def test_every_operator_agrees_in_python_and_in_the_language():
    program = cd.loads("""
        def g(x: real[N], A: real[M, N]) = sin(A @ x)
        def f(x: real[N], A: real[M, N]) = g(x, A) @ g(x, A)
        def jac = jacobian(g, x)
        def hess = hessian(f, x)
        def push(x: real[N], A: real[M, N], v: real[N]) = pushforward(g, x)(x, A, v)
        def pull(x: real[N], A: real[M, N], k: real[M]) = pullback(g, x)(x, A, k)
        def third(x: real[N], A: real[M, N], v: real[N]) = grad(fn(y: real[N]) -> v @ hvp(f, x)(y, A, v), y)(x)
    """)
    B = A[:3]
    jacobian = np.cos(B @ X)[:, None] * B
    assert_close(program.jac(X, B), jacobian)
    assert_close(program.push(X, B, Y), jacobian @ Y)
    assert_close(program.pull(X, B, Y[:3]), jacobian.T @ Y[:3])
    assert_close(program.hess(X, B), B.T @ (2 * np.cos(2 * B @ X)[:, None] * B))
    assert_close(program.third(X, B, Y), B.T @ (-4 * np.sin(2 * B @ X) * (B @ Y) ** 2))
    assert program.f.hessian("x").equals(program.hess)


def test_several_variables_at_once():
    f = define("def f(x: real[N], y: real[N]) = (x @ y)^2")
    value, (of_x, of_y) = f.value_and_grad("x", "y")(X, Y)
    assert_close((value, of_x, of_y), ((X @ Y) ** 2, 2 * (X @ Y) * Y, 2 * (X @ Y) * X))
    product = f.hvp("x", "y")(X, Y, A[0], A[1])
    assert_close(
        np.array(product), slope(lambda s: f.grad("x", "y")(X + s * A[0], Y + s * A[1]), 0.0, 1.0), 1e-7
    )


def test_complex_jacobian_needs_a_holomorphic_function():
    assert_close(define("def f(z: complex[N]) = z^2").jacobian("z")(Z), np.diag(2 * Z))
    with pytest.raises(cd.CombdiffError, match="holomorphic"):
        define("def f(z: complex[N]) = z * conj(z)^2").jacobian("z")


def test_derivative_inside_a_sum():
    f = define("def f(x: real[N]) = sum(i: grad(fn(s: real) -> sin(s * x[i]), s)(x[i]^2))")
    check_gradient(f, "x", lambda x: np.sum(x * np.cos(x**3)), x=X)


STEP = """
def step(alpha: real, x: real[N], p: real[N], R: real[N] -> real) = R(x + alpha * p)
def bowl(y: real[N], A: real[N, N]) = sum(i: (A @ y)[i]^4)
def abstract(alpha: real, x: real[N], p: real[N], R: real[N] -> real) = grad(R)(x + alpha * p) @ p
"""


def test_unknown_function_stays_abstract_until_it_is_given():
    program = cd.loads(STEP)
    derivative, bowl = program.step.grad("alpha"), program.bowl.bind(A=A)
    assert derivative.equals(program.abstract)
    expected = 4 * (A @ (X + 0.5 * Y)) ** 3 @ A @ Y
    assert_close(derivative(0.5, X, Y, bowl), expected)
    assert_close(derivative(0.5, X, Y, (bowl, lambda y, k: k * bowl.grad("y")(y))), expected)
    assert_close(program.step.hessian("alpha")(0.5, X, Y, bowl), 12 * (A @ (X + 0.5 * Y)) ** 2 @ (A @ Y) ** 2)
    with pytest.raises(cd.CombdiffError, match="`R`"):
        derivative(0.5, X, Y, lambda y: 0.0)


def test_unknown_functions_of_scalars_and_to_vectors():
    program = cd.loads("""
        def f(x: real[N], V: (real, real) -> real, g: real[N] -> real[N]) = sum(i, j: V(x[i], g(x)[j]))
        def V(a: real, b: real) = sin(a) * b
        def g(y: real[M]) = y^3
    """)
    V = (lambda a, b: np.sin(a) * b, lambda a, b, k: (k * np.cos(a) * b, k * np.sin(a)))
    g = (lambda y: y**3, lambda y, k: 3 * k * y**2)
    expected = np.cos(X) * np.sum(X**3) + 3 * X**2 * np.sin(X).sum()
    assert_close(program.f.grad("x")(X, V, g), expected)
    assert_close(define(str(program.f.grad("x")))(X, program.V, program.g), expected)
    assert_close(program.f.pushforward("x")(X, program.V, program.g, Y), expected @ Y)


GUARDED = {
    "sum(i if i > 0: log(x[i]))": lambda x: np.log(x[1:]).sum(),
    "sum(i if i + 1 < N: sqrt(x[i + 1]) * x[i])": lambda x: np.sqrt(x[1:]) @ x[:-1],
    "sum(i, j if i < j: x[i] / x[j])": lambda x: sum(x[:j].sum() / x[j] for j in range(1, 4)),
    "re(sum(i, j if j < i: (x[j] + 1j) / x[i]))": lambda x: sum(x[:i].sum() / x[i] for i in range(1, 4)),
    "let h = sqrt(x^2 + x^4); sum(i, j if j < i: x[j] * h[i])": lambda x: (
        (np.cumsum(x) - x) @ np.sqrt(x**2 + x**4)
    ),
    "sum(i if x[i] > 0.5: log(x[i]))": lambda x: np.log(x[1:]).sum(),
    "let r[i,j] = sqrt((x[i] - x[j])^2 + (x[i] - x[j])^4); sum(i, j if i < j: 1 / r[i,j] + exp(-r[j,i]))": lambda x: (
        sum(1 / r + np.exp(-r) for j in range(4) for d in x[:j] - x[j] for r in [np.sqrt(d**2 + d**4)])
    ),
}


@pytest.mark.parametrize("body", GUARDED)
def test_what_a_guard_excludes_raises_no_nan_and_no_warning(body):
    f = define(f"def f(x: real[N]) = {body}")
    x = np.array([0.0, 1.0, 2.5, 4.0])
    check_gradient(f, "x", GUARDED[body], x=x)
    assert np.isfinite(f.hessian("x")(x)).all()


def test_missing_data_can_be_guarded_away():
    f = define("def f(x: real[N], y: real[N], seen: real[N]) = sum(i if seen[i] > 0: (x[i] - y[i])^2)")
    assert_close(f.value_and_grad("x")([1, 2], [np.nan, 5], [0, 1]), (9, np.array([0, -6])))


def test_table_pullback_adds_repeated_entries():
    f = define("def f(x: real[N, D], at: index(N)[E]) = sum(e, d: x[at[e], d]^2)")
    assert_close(f.grad("x")(np.ones((3, 2)), [0, 2, 0, 0]), np.array([[6, 6], [0, 0], [2, 2]]))


ROOTS = {
    "sum(i: root(fn(y: real[N]) -> y^3 + y - x, 0)[i]^2)": lambda x: np.sum(cardano(x) ** 2),
    "sum(i: root(fn(y: real) -> y^3 + y - x[i], 0)^2)": lambda x: np.sum(cardano(x) ** 2),
    "let y = root(fn(y: real[N]) -> y + sum(j: y[j]) - x^2, x); y @ y": lambda x: np.sum(
        (x**2 - x @ x / 6) ** 2
    ),
    "let f = fn(b: real[N]) -> root(fn(y: real[N]) -> y^3 + y - b, 0); x @ f(f(x))": lambda x: (
        x @ cardano(cardano(x))
    ),
    "re(root(fn(z: complex) -> z^2 - x[0] - 1j * x[1], 1))": lambda x: np.sqrt(x[0] + 1j * x[1]).real,
}


def cardano(x):
    radical = np.sqrt(x**2 / 4 + 1 / 27)
    return np.cbrt(x / 2 + radical) + np.cbrt(x / 2 - radical)


@pytest.mark.parametrize("body", ROOTS)
def test_root_to_second_order(body):
    f = define(f"def f(x: real[N]) = {body}")
    check_gradient(f, "x", ROOTS[body], x=X)
    assert_close(f.hvp("x")(X, Y), slope(f.grad("x"), X, Y), 1e-6)


@pytest.mark.parametrize(
    "equation", ["y^2 + x", "exp(y) * x", "1 / (y - x)", "abs(y) + x", "sqrt(abs(y)) + x"]
)
def test_root_that_does_not_exist_is_an_error(equation):
    with pytest.raises(cd.CombdiffError, match="did not converge"):
        define(f"def f(x: real) = root(fn(y: real) -> {equation}, 0.7)")(1.0)


EULER_LAGRANGE = [
    (
        "u: real[T]",
        "sum(t: diff(diff(u[t], t), t)^2 / 2)",
        "array(t: diff(diff(diff(diff(u[t], t), t), t), t))",
    ),
    (
        "u: real[T]",
        "sum(t: sqrt(1 + diff(u[t], t)^2))",
        "array(t: -diff(diff(u[t], t), t) / (1 + diff(u[t], t)^2)^(3/2))",
    ),
    (
        "u: real[T, T]",
        "sum(s, t: diff(u[s,t], s) * diff(u[s,t], t) + s * u[s,t])",
        "array(s, t: s - 2 * diff(diff(u[s,t], s), t))",
    ),
    ("u: complex[T]", "sum(t: 1j * conj(u[t]) * diff(u[t], t))", "array(t: 2j * diff(u[t], t))"),
    (
        "u: real[T], V: real[T] where [t] = [-t]",
        "sum(s, t: u[s]^2 * V[s - t] * u[t]^2) / 4",
        "array(s: u[s] * sum(t: V[s - t] * u[t]^2))",
    ),
]


@pytest.mark.parametrize(("parameters", "functional", "expected"), EULER_LAGRANGE)
def test_functional_derivatives(parameters, functional, expected):
    program = cd.loads(f"""
        domain T continuous
        def f({parameters}) = {functional}
        def right({parameters}) = {expected}
        def wrong({parameters}) = -{expected}
    """)
    gradient = program.f.grad("u")
    assert gradient.equals(program.right) and not gradient.equals(program.wrong)
    assert define(str(gradient)).equals(program.right)


def test_discretize_converges_at_second_order():
    gradient = define("""
        domain T continuous
        def f(u: real[T], g: real[T]) = sum(t: u[t] * diff(u[t], t)^2 + sum(s: u[t] * g[t - s] * g[s]))
    """).grad("u")
    errors = []
    for count in (101, 201, 401):
        t = np.linspace(-8, 8, count)
        u = np.exp(-(t**2))
        exact = -((2 * t * u) ** 2) - 2 * u * (4 * t**2 - 2) * u + np.sqrt(np.pi / 2) * np.exp(-(t**2) / 2)
        errors.append(np.abs(gradient.discretize(T=t)(u, u) - exact).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


def test_no_short_name_is_reserved():
    f = define("""def lambda(α: real, np: real[I], E: real, exp: real, delta: real[I], type: real, sum: real) =
        α * E * exp * type * sum * sum(gamma, pi: np[gamma] * delta[pi])""")
    check_gradient(f, "np", α=2.0, np=X, E=3.0, exp=4.0, delta=Y, type=0.5, sum=1.5)


def test_domains_are_inferred_from_any_use():
    f = define(
        "def f(x: real[N]) = sum(i, j: delta(i, j) * j * x[i]) + sum(i: i * sum(j if j < i: x[j]) * x[i]) / N"
    )
    n = np.arange(5)
    assert_close(f(X), n @ X + n @ ((np.cumsum(X) - X) * X) / 5)


def test_deep_and_wide_programs():
    layers = "".join(f"let h{n + 1} = tanh(W @ h{n});\n" for n in range(150))
    deep = define(f"def f(h0: real[N], W: real[N, N]) = {layers} h150 @ h150")

    def by_hand(h0, W):
        for _ in range(150):
            h0 = np.tanh(W @ h0)
        return h0 @ h0

    check_gradient(deep, "h0", by_hand, h0=X / 10, W=np.linalg.qr(A)[0])
    wide = define("def f(x: real) = " + " + ".join(f"x^{n % 50} / {n}" for n in range(1, 3000)))
    assert_close(wide.grad("x")(0.5), sum(n % 50 * 0.5 ** (n % 50 - 1) / n for n in range(1, 3000)))


def test_a_written_complex_zero_chooses_the_complex_root():
    f = define("def f(x: real) = sqrt(x + 0j) + log(1 + x + 0j)")
    check_gradient(f, "x", lambda x: np.sqrt(x + 0j) + np.log(1 + x + 0j), x=-4.0)


def test_high_power_of_a_quotient_does_not_overflow():
    f = define("def f(s: real, r: real) = (s / r)^12 - (3e-10 / r)^6 + (r * 2.5e9)^200")
    assert_close(
        f.value_and_grad("r")(np.float32(3e-10), np.float32(4e-10)), f.value_and_grad("r")(3e-10, 4e-10), 1e-4
    )


@pytest.mark.parametrize(
    "guard", ["-B / 2 < a + b < B / 2", "abs(a + b) <= (B - 1) / 2", "-2 * (a + b) < B > 2 * (a + b)"]
)
def test_guards_on_a_centered_domain(guard):
    f = define(f"domain B centered def f(u: real[B]) = sum(a, b if {guard}: u[a] * u[b] * u[a + b])")
    check_gradient(f, "u", lambda u: np.convolve(u, u, "same") @ u, u=X)


def test_callables_may_refuse_arrays_or_write_into_them():
    f = define("def f(x: real[N], V: real -> real, g: real[N] -> real[N]) = g(x) @ array(i: V(x[i]))")
    x = X.copy()
    assert_close(f(x, math.sin, lambda v: np.multiply(v, 2, out=v)), 2 * X @ np.sin(X))
    assert np.array_equal(x, X)


def test_printed_guards_keep_subscripts_in_range():
    f = define(
        "def f(x: real[N], p: index(N)[N]) = sum(i if i == 2: x[i]^2) + sum(i in N if 2 * i < N: x[p[2 * i]]^3)"
    )
    check_gradient(f, "x", x=X[:2], p=[1, 0])


def test_real_argument_for_a_complex_parameter():
    assert_close(define("def g(z: complex) = sqrt(z) def f(x: real) = g(x)")(-4.0), 2j)


def test_bound_sizes_stay_with_their_function():
    V = define("domain N def V(x: real) = sum(i in N: x)")
    assert define("def f(y: real[N], V: real -> real) = V(y[0])")([1, 1, 1], V.bind(N=7)) == 7
    assert not V.bind(N=2).equals(V.bind(N=5))
