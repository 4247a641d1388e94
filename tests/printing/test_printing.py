"""`str` of a Function is a program that parses back, whatever its names are."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd
from combdiff.ir import terms as t

RNG = np.random.default_rng(0)
HEADER = "def f(x: complex[N], y: real[N], A: complex[N, N], H: complex[N, N] hermitian) = "
SQUARE = RNG.normal(size=(3, 3)) + 1j * RNG.normal(size=(3, 3))
ARGUMENTS = (
    RNG.normal(size=3) + 1j * RNG.normal(size=3),
    np.array([1.0, -2, 3]),
    SQUARE,
    SQUARE + SQUARE.T.conj(),
)


def body_of(function):
    return " ".join(str(function).split(") =\n")[1].split())


def reread(function):
    return cd.loads(str(function))[function.name]


@pytest.mark.parametrize(
    ("body", "printed"),
    [
        ("sum(i, j: conj(x[i]) * H[i, j] * x[j])", "x' @ H @ x"),
        ("array(i: 2 * sum(j: conj(H[j, i]) * x[j]))", "2 * H @ x"),
        ("array(i: sum(j: A[j, i] * x[j]))", "transpose(A) @ x"),
        ("array(i: y[i] * sum(j: conj(A[j, i]) * x[j]))", "y * (A' @ x)"),
        ("sum(i, j: A[i, j] * H[j, i])", "trace(A @ H)"),
        ("array(i: 1 - y[i]^2)", "1 - y^2"),
        ("array(i, j: x[i] * y[j])", "outer(x, y)"),
        ("array(i: x[i]^2 * conj(x[i]))", "abs2(x) * x"),
    ],
)
def test_matrix_notation_where_the_language_has_it(body, printed):
    function = define(HEADER + body)
    assert sorted(body_of(function)) == sorted(printed)  # Commuting factors may come in any order.
    assert reread(function).equals(function) and define(HEADER + printed).equals(function)


def test_what_a_guard_leaves_out_stays_out():
    function = define("def f(y: real[N], B: real[N, N]) = array(i: sum(j if y[j] > 0: log(B[i, j])))")
    assert "@" not in str(function)
    assert_close(reread(function)([1.0, -1], [[2.0, -1], [3, -1]]), np.log([2, 3]))


@pytest.mark.parametrize(
    ("domain", "body"),
    [
        ("domain N periodic", lambda x: np.eye(len(x), k=1) * x),
        ("domain N periodic", lambda x: np.where(np.arange(len(x)) != 4, x, 0)),
        ("domain N", lambda x: np.trace(np.roll(np.pad(np.diag(x) @ np.diag(x), 1), 1, 0))),
    ],
)
def test_a_plain_comparison_does_not_start_to_wrap(domain, body):
    assert_close(reread(cd.function(domain, x="real[N]")(body))(ARGUMENTS[1]), body(ARGUMENTS[1]))


def test_conditions_on_sizes_are_kept():
    gradient = define("def f(x: real[N]) = x[1] + x[2]").grad("x")
    assert body_of(gradient).startswith("assume N >= 3; array")
    with pytest.raises(cd.CombdiffError):
        reread(gradient)([1.0, 2.0])


BUILT_IN = ["sum", "exp", "conj", "pi", "trace", "inv", "where", "grad", "sqrt"]
KEYWORDS = ["lambda", "let", "fn", "if", "in", "assume", "def", "N"]


def renamed(function, old, new):
    """The decorator allows names that the text of a program cannot hold."""
    definition = function._definition
    parameter = definition.parameter(old)
    return cd.Function(definition.replaced({parameter: type(parameter)(new, parameter.declared)}))


RICH = "re(inv(H)[0, 0] * x[0]) + sum(i: exp(y[i]) * abs2(x[i])) / sqrt(N) + sum(i if i > 0: y[i])"


@pytest.mark.parametrize("name", BUILT_IN + KEYWORDS)
def test_a_parameter_may_have_any_name(name):
    function = renamed(define(HEADER + RICH), "y", name).value_and_grad(name)
    assert_close(reread(function)(*ARGUMENTS), function(*ARGUMENTS))


@pytest.mark.parametrize("name", BUILT_IN + KEYWORDS)
def test_a_function_parameter_may_have_any_name(name):
    original = define(HEADER.replace(") =", ", g: real -> real) =") + f"g({RICH})")
    function, cube = renamed(original, "g", name).grad("y"), define("def g(s: real) = s^3")
    assert isinstance(function._definition.parameters[-1], t.Unknown)
    assert_close(reread(function)(*ARGUMENTS, cube), original.grad("y")(*ARGUMENTS, cube))


@pytest.mark.parametrize("name", BUILT_IN + KEYWORDS)
def test_a_function_may_have_any_name(name):
    function = cd.Function(replace(define(HEADER + RICH + " + pi")._definition, name=name))
    assert_close(reread(function)(*ARGUMENTS), function(*ARGUMENTS))


def test_a_long_chain_of_intermediates():
    lets = "".join(f"let h{n + 1} = tanh(W @ h{n}) + h{n};" for n in range(40))
    function = define(f"def f(h0: real[N], W: real[N, N]) = {lets} h40 @ h40")
    assert len(str(function)) < 60 * 40 and len(function.latex()) < 80 * 40
    arguments = ARGUMENTS[1], SQUARE.real / 100
    assert_close(reread(function)(*arguments), function(*arguments))


def test_a_batched_network_reads_as_backpropagation():
    f = define(
        """def f(W: real[H, D], V: real[O, H], X: real[D, B], Y: real[O, B]) =
            let h = tanh(W @ X); let o = V @ h; sum(i, b: (o[i, b] - Y[i, b])^2)"""
    )
    lines = [line.strip() for line in str(f.grad("W")).splitlines()]
    assert lines[-2:] == ["let o = V @ h;", "2 * ((1 - h^2) * (V' @ (o - Y))) @ X'"]


def test_an_intermediate_matrix_is_the_right_way_round():
    f = define("def f(X: complex[N, M], H: complex[N, N] hermitian) = trace(inv(X' @ X) @ X' @ H @ X)")
    assert "inv(X' @ X)" in str(f.grad("X")) and "conj" not in str(f.grad("X"))


def test_intermediates_do_not_look_like_numbered_parameters():
    inner = "t2 @ t2 @ exp(t1)"
    f = define(f"def f(t1: real[N], t2: real[N, N]) = sum(sin({inner}) * cos({inner}) * erf({inner}))")
    assert "let w1 = t2 @ t2 @ exp(t1);" in str(f)
