"""Derivatives with divisions: the textbook's form, and the right numbers."""

import os
import random

import numpy as np
import pytest
from oracles import assert_close, define, slope

from combdiff.simplify import budgets

SEEDS = range(*map(int, os.environ.get("COMBDIFF_SEEDS", "0:40").split(":")))
DATA = "x: real[D], X: real[N, D], y: real[N]"
ENTROPY = "-sum(n: y[n] * log(p[n]) + (1 - y[n]) * log(1 - p[n]))"
SQUARED = "sum(c: (x[i, c] - x[j, c])^2)"

TEXTBOOK = [
    ("x: real, K: real", "x / (K + x)", "K / (K + x)^2"),
    ("x: real", "log(x + sqrt(1 + x^2))", "1 / sqrt(1 + x^2)"),
    ("x: real", "log(cosh(x))", "tanh(x)"),
    ("x: real", "log(abs(x))", "1 / x"),
    ("x: real, A: real[N, N]", "logdet(x * A)", "N / x"),
    ("x: real[N]", "let m = sum(i: x[i]) / N; sum(i: (x[i] - m)^2) / N", "2 * (x - m) / N"),
    (DATA, f"let p = sigmoid(X @ x); {ENTROPY}", "X' @ (p - y)"),
    (DATA, f"let p = 1 / (1 + exp(-X @ x)); {ENTROPY}", "X' @ (p - y)"),
    ("x: real[N], y: real[N]", "let p = exp(x) / sum(i: exp(x[i])); -y @ log(p)", "sum(y) * p - y"),
    (
        "x: real[T]",
        "sum(t: sqrt(1 + diff(x[t], t)^2))",
        "array(t: -diff(diff(x[t], t) / sqrt(1 + diff(x[t], t)^2), t))",
    ),
]


@pytest.mark.parametrize(("parameters", "body", "expected"), TEXTBOOK)
def test_the_gradient_is_the_textbooks(parameters, body, expected):
    gradient = define(f"domain T continuous def f({parameters}) = {body}").grad("x")
    assert str(gradient).splitlines()[-1].strip() == expected
    assert gradient.equals(define(str(gradient))) and define(str(gradient)).equals(gradient)


def test_a_saturated_sigmoid_leaves_no_nan():
    f = define(f"def f({DATA}) = let p = sigmoid(X @ x); {ENTROPY}")
    assert_close(f.grad("x")([100.0], [[1.0], [-1.0]], [0.0, 0.0]), np.array([1.0]))


@pytest.mark.parametrize("potential", ["1 / r^12 - 1 / r^6", "(1 - exp(1 - r))^2", "exp(-r) / r", "V(r)"])
def test_both_halves_of_a_pair_sum_join(potential):
    f = define(
        f"def f(x: real[N, 3], V: real -> real) = sum(i, j if i < j: let r = sqrt({SQUARED}); {potential})"
    )
    assert str(f.grad("x")).count(" if ") == 1 and "if i != j" in str(f.grad("x"))
    x, v = np.random.default_rng(0).normal(size=(2, 4, 3)) * 2
    force = f.grad("x")(x, (np.sin, lambda r, k: k * np.cos(r)))
    assert_close(np.vdot(force, v), slope(lambda x: f(x, np.sin), x, v, 1e-5), 1e-6)


def test_a_quotient_of_a_difference_stays_accurate():
    x = np.linspace(1, 2, 50)
    y = x * (1 + 1e-9)
    assert_close(define("def f(x: real[N], y: real[N]) = (x - y) / x")(x, y) * 1e9, (x - y) / x * 1e9, 1e-13)


class RandomQuotient:
    """Matrices built from one another, so that much can cancel. All have positive real parts near one."""

    def __init__(self, seed):
        self.pick = random.Random(seed)
        self.is_complex = seed % 3 == 0
        self.pool = [("x[{0}, {1}]", "x"), ("y[{0}, {1}]", "y"), ("s", "(s + 0 * x)")]
        self.lets, self.count = [], 0
        for _ in range(self.pick.randint(2, 5)):
            text, code = self.step()
            if self.pick.random() < 0.5:
                name = f"h{len(self.lets)}"
                self.lets.append(f"let {name}[a in N, b in N] = {text.format('a', 'b')};")
                text = name + "[{0}, {1}]"
            self.pool += [(text, code)] * 2
        (first, a), (second, b) = self.pool[-1], self.pick.choice(self.pool)
        outer = self.pick.choice(["log({0}) * {1}", "{0} * {1}", "{1} / {0}", "log({0} / {1})", "{0} - {1}"])
        relation = self.pick.choice(["", "", "<", "!="])
        mask = {"": "1", "<": "np.triu(1 + 0 * x.real, 1)", "!=": "(1 - np.eye(3))"}[relation]
        self.code = f"np.sum({mask} * ({outer.format(a, b)}))"
        kind = "complex" if self.is_complex else "real"
        self.text = (
            f"def f(x: {kind}[N, N], y: real[N, N], s: real) = {' '.join(self.lets)} "
            f"sum(i in N, j in N{f' if i {relation} j' * bool(relation)}: {outer.format(first, second).format(*'ij')})"
        )

    def step(self):
        (p, a), (q, b) = self.pick.choices(self.pool, k=2)
        self.count += 1
        k, chance = f"k{self.count}", self.pick.random()
        if chance < 0.2:
            total = f"sum({k} in N: {p.replace('{1}', k)})"
            return f"({q} * N / {total})", f"({b} * 3 / np.sum({a}, axis=1, keepdims=True))"
        if chance < 0.3:
            return f"({p.format('{1}', '{0}')} / {q})", f"({a}.T / {b})"
        template = self.pick.choice(
            [
                "({0} / {1})",
                "({0} * {1})",
                "({0} + {1})",
                "(1 + {0})",
                "({0} / ({0} + {1}))",
                "(1 / (1 + {0}))",
            ]
            + ["(1 - 1 / (1 + {0}))", "sqrt({0})", "sqrt({1} + {0}**2)", "exp({0} / 4)", "(conj({0}) / {1})"]
            + ["(sinh({0} / 4) / cosh({1} / 4))", "({0} / {1} + 2 / {0})", "({0}**2 / (3 * {1}))"]
        )
        return template.format(p, q), template.format(a, b)

    def evaluate(self, x, y, s):
        return eval(self.code, {**vars(np), "np": np, "x": x, "y": y, "s": s})


@pytest.mark.parametrize("seed", SEEDS)
def test_random_quotients(seed):
    program, rng = RandomQuotient(seed), np.random.default_rng(seed)
    print(program.text)
    f = define(program.text)
    x, y, v = rng.uniform(0.8, 1.2, size=(3, 3, 3))
    if program.is_complex:
        x, v = x + 0.05j * rng.normal(size=(3, 3)), v + 1j * rng.normal(size=(3, 3))
    value, gradient = f.value_and_grad("x")(x, y, 1.1)
    assert_close(value, program.evaluate(x, y, 1.1))
    want = slope(lambda x: program.evaluate(x, y, 1.1), x, v, 1e-5).real
    assert_close(np.vdot(gradient, v).real, want, 1e-6 * (1 + abs(value)))
    assert_close(define(str(f.grad("x")))(x, y, 1.1), gradient, 1e-9 * (1 + abs(value)))
    if seed % 4 == 0:
        assert_close(f.hvp("x")(x, y, 1.1, v), slope(lambda x: f.grad("x")(x, y, 1.1), x, v, 1e-5), 1e-5)


@pytest.mark.parametrize("step", ["{0} * x / (1 + {0})", "({0} + x / {0}) / 2", "{0} / (1 + {0}^2) + x"])
def test_a_chain_of_quotients_still_reads_as_backpropagation(step):
    def printed_length(depth):
        lets = "".join(f"let h{n + 1} = {step.format(f'h{n}')};" for n in range(depth))
        return len(str(define(f"def f(x: real[N]) = let h0 = x; {lets} h{depth} @ x").grad("x")))

    assert printed_length(8) < 160 * 8 and printed_length(16) < 160 * 16


@pytest.mark.parametrize(
    ("left", "right"),
    [("1 / (1 + x) - 1 / (2 + x)", "1 / (2 + 3 * x + x^2)"), ("sin(2 * x)", "2 * sin(x) * cos(x)")],
)
def test_equals_gives_up_beyond_its_budget_of_cleared_terms(left, right, monkeypatch):
    def is_proved():
        return define(f"def f(x: real) = {left}").equals(define(f"def f(x: real) = {right}"))

    assert is_proved()
    monkeypatch.setattr(budgets, "CLEARED_TERMS", 1)
    assert not is_proved()
