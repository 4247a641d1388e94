import numpy as np
import pytest
from portable_cases import NAMES, PROGRAM, assert_same, case

import combdiff as cd
from combdiff.ir.definition import leaves

jax = pytest.importorskip("jax")
jnp = jax.numpy
jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("quadratic", "coulomb", "layer")])
def test_value_and_vjp_agree_with_numpy_in_jax_s_convention(name):
    function, values, ks, result, pulled = case(name)

    @jax.jit
    def both(x, *rest):
        outputs, back = jax.vjp(lambda x: tuple(leaves(function(x, *rest))), x)
        return outputs, back(tuple(map(np.conj, ks)))

    assert_same(both(*values), (*result, np.conj(pulled)))


def test_every_transform_agrees_with_jax_s_own_derivatives():
    ours = cd.loads("def f(x: complex[N], A: complex[N, N] hermitian) = conj(x) * (A @ x)^2").f
    _, (x, A), *_ = case("quadratic")

    def transforms(f):
        def g(x, B):
            return f(x, B + B.conj().T)

        def loss(a, B):
            return jax.vmap(g, (0, None))(jnp.stack([a * x, a + x]), B).imag.sum()

        B = np.triu(A)
        return (
            jax.jvp(g, (x, B), (x**2, B.T)),
            jax.grad(loss, (0, 1))(x.real, B),
            jax.hessian(loss)(x.imag, B),
        )

    got, expected = (
        jax.jit(lambda f=f: transforms(f))() for f in (ours, lambda x, A: x.conj() * (A @ x) ** 2)
    )
    assert_same(got, expected)


def test_the_gradient_is_the_simplified_one():
    function, (x, J), *_ = case("coulomb")
    text = jax.jit(jax.grad(function.options(checks="none"))).lower(x, J).as_text()
    shape = "x".join(map(str, J.shape))
    assert sum("dot_general" in line and shape in line for line in text.splitlines()) == 1


def test_eager_calls_and_second_derivatives_through_a_root():
    function, (x,), _, result, _ = case("implicit")
    assert isinstance(function(jnp.asarray(x)), jax.Array)
    assert_same(function(jnp.asarray(x)), result)
    assert_same(jax.jit(jax.hessian(function))(x), function.hessian("x")(x))


def test_an_assumption_is_not_applied_before_differentiating():
    f = cd.loads("def f(U: real[N, N]) = assume U' @ U == eye(N); trace(U' @ U)").f
    assert_same(jax.grad(f)(np.eye(2)), 2 * np.eye(2))
    with pytest.raises(cd.CombdiffError, match="does not hold"):
        f.options(checks="full")(jnp.ones((2, 2)))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_precision_is_kept(dtype):
    function, (x, W), *_ = case("layer")
    value, gradient = jax.jit(jax.value_and_grad(lambda x: function(x, W).sum()))(x.astype(dtype))
    assert value.dtype == gradient.dtype == dtype


def test_bound_arguments_outlive_a_trace():
    function, (x, A), _, result, _ = case("quadratic")
    bound = function.bind(A=A)
    assert_same(jax.jit(bound)(x), result)
    assert_same(bound(jnp.asarray(x)), result)
    assert_same(jax.jit(jax.grad(lambda A: function.bind(A=A)(x)))(A), np.conj(function.grad("A")(x, A)))


def test_callables():
    f = cd.loads("def f(x: real[N], g: real -> real) = array(i: g(x[i]))").f
    gradient = jax.jit(jax.grad(lambda x: f(x, (jnp.sin, lambda y, k: k * jnp.cos(y))).sum()))
    assert_same(gradient(np.arange(3.0)), np.cos([0, 1, 2]))


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("quadratic", [np.ones(2), np.triu(np.ones((2, 2)))], "`A` does not have its declared symmetry"),
        ("springs", [np.ones(2), np.array([2]), np.array([0])], "`head` has the entry 2"),
    ],
)
def test_a_false_declaration_is_an_error_or_under_jit_nan(name, values, message):
    with pytest.raises(cd.CombdiffError, match=message):
        PROGRAM[name](*map(jnp.asarray, values))
    assert np.isnan(jax.jit(jax.grad(PROGRAM[name]))(*values)).all()


def test_a_root_that_does_not_exist_is_nan():
    f = cd.loads("def f(x: real) = root(fn(y: real) -> y^2 - x, 1)").f
    assert_same(jax.jit(lambda: tuple(f(jnp.asarray(x)) for x in (2.0, -3.0, 1e12)))(), (2**0.5, np.nan, 1e6))


def test_libraries_do_not_mix():
    torch = pytest.importorskip("torch")
    with pytest.raises(cd.CombdiffError, match="`x` belongs to JAX and `A` belongs to PyTorch"):
        PROGRAM.quadratic(jnp.ones(2), torch.eye(2))
