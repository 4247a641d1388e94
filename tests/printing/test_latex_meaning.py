"""The printed LaTeX, read back by an independent evaluator, has the Function's numbers."""

import operator
import os
import random
import re
from collections import Counter
from itertools import product

import numpy as np
import pytest
from oracles import assert_close, define

SEEDS = range(*map(int, os.environ.get("COMBDIFF_SEEDS", "0:40").split(":")))
SIZE = 3  # of every axis, so that a missing transpose changes numbers and not only shapes

TOKEN = re.compile(r"\\operatorname\{\w+\}(?:_\{\\odot\})?|\\math[a-z]+\{\w+\}|\\[a-zA-Z]+|[0-9.]+|\S")
LAYOUT = re.compile(r"\\[bB]igg?[lr]|\\quad|\\,|\{\}|\\times|\\cdot")
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "abs")},
    "Re": np.real,
    "Im": np.imag,
    "tr": np.trace,
    "det": np.linalg.det,
    "diag": lambda x: np.diag(x[:, 0]) if x.shape[1] == 1 else np.diag(x)[:, None],
}
CONSTANTS = {r"\mathrm{i}": 1j, r"\mathbf{1}": np.ones((SIZE, 1)), "I": np.eye(SIZE), "N": SIZE}
ENDS = {None, "+", "-", ")", "}", "]", r"\rvert", r"\rVert", r"\odot", r"\oslash"}


class Term:
    """A function of the indices' values, and how often each index is a subscript."""

    def __init__(self, value, indices=()):
        self.value, self.indices = value, Counter(indices)


def lifted(function, *terms):
    return Term(lambda at: function(*(x.value(at) for x in terms)), {i for x in terms for i in x.indices})


def alike(function):
    """Unlike NumPy, mathematics does not broadcast."""

    def checked(a, b):
        assert np.shape(a) == np.shape(b)
        return function(a, b)

    return checked


def times(a, b):
    result = a @ b if np.ndim(a) and np.ndim(b) else a * b
    return result.item() if np.shape(result) == (1, 1) else result


def over(a, b):
    assert not np.ndim(b)
    return a / b


def raised(base, exponent):
    return np.linalg.matrix_power(base, int(exponent)) if np.ndim(base) else base**exponent


def summed(letters, term):
    def value(at):
        return sum(term.value(at | dict(zip(letters(at), p))) for p in np.ndindex(*[SIZE] * len(letters(at))))

    return value


class Reader:
    """Reads as a mathematician would. Vectors are columns, and juxtaposition is the matrix product."""

    def __init__(self, tex, values, einstein):
        self.tokens, self.values, self.einstein = (
            TOKEN.findall(LAYOUT.sub(" ", tex.replace(r"\tfrac", r"\frac"))),
            values,
            einstein,
        )

    def peek(self):
        return self.tokens[0] if self.tokens else None

    def take(self, *wanted):
        if self.tokens[: len(wanted)] != list(wanted):
            return False
        del self.tokens[: len(wanted)]
        return True

    def until(self, closer):
        term = self.sum()
        assert self.take(closer), self.tokens
        return term

    def letters(self):
        end = self.tokens.index("}")
        letters, self.tokens = self.tokens[:end], self.tokens[end + 1 :]
        return [letter for letter in letters if letter != ","]

    def sum(self):
        term = lifted(operator.neg, self.hadamard()) if self.take("-") else self.hadamard()
        while self.peek() in ("+", "-"):
            term = lifted(
                alike(operator.add if self.tokens.pop(0) == "+" else operator.sub), term, self.hadamard()
            )
        return term

    def hadamard(self):
        term = self.product()
        while self.peek() in (r"\odot", r"\oslash"):
            operation = operator.mul if self.tokens.pop(0) == r"\odot" else operator.truediv
            term = lifted(alike(operation), term, self.product())
        return term

    def product(self):
        term = self.scripted()
        counts = term.indices.copy()
        while self.peek() not in ENDS:
            factor = self.scripted()
            term, counts = lifted(times, term, factor), counts + factor.indices
        twice = [letter for letter, count in counts.items() if count == 2 and self.einstein]
        return Term(summed(lambda at: [x for x in twice if x not in at], term), set(counts) - set(twice))

    def scripted(self):
        term = self.atom()
        if self.take("_", "{"):
            whole, letters = term, self.letters()
            term = Term(lambda at: np.squeeze(whole.value(at))[tuple(at[x] for x in letters)], letters)
        if not self.take("^", "{"):
            return term
        for marks, operation in [
            ((r"\top",), np.transpose),
            ((r"\dagger",), lambda x: np.conj(x).T),
            (("*",), np.conj),
            (("-", r"\top"), lambda x: np.linalg.inv(x).T),
            (("-", r"\dagger"), lambda x: np.linalg.inv(x).conj().T),
        ]:
            if self.take(*marks, "}"):
                return Term(lifted(operation, term).value, term.indices)
        operation, sign = operator.pow if self.take(r"\odot") else raised, -1 if self.take("-") else 1
        exponent = sign * float(self.tokens.pop(0)) / (float(self.tokens.pop(0)) if self.take("/") else 1)
        assert self.take("}")
        return lifted(lambda x: operation(x, exponent), term)

    def atom(self):
        token = self.tokens.pop(0)
        name = re.sub(r"\\operatorname\{(\w+)\}.*|\\", r"\1", token)
        if token == "(":
            return self.until(")")
        if token == r"\lvert":
            return lifted(np.abs, self.until(r"\rvert"))
        if token == r"\lVert":
            term = lifted(np.linalg.norm, self.until(r"\rVert"))
            self.take("_", "{", r"\mathrm{F}", "}")
            return term
        if token in (r"\frac", r"\sqrt"):
            parts = [self.take("{") and self.until("}") for _ in range(2 if token == r"\frac" else 1)]
            return lifted(over if token == r"\frac" else np.sqrt, *parts)
        if token == r"\sum" and self.take("_", "{"):
            letters = self.letters()
            if letters[1:] == ["=", "0"]:
                letters = letters[:1]
                assert self.take("^", "{", "N", "-", "1", "}")
            body = self.product()
            return Term(summed(lambda _: letters, body), set(body.indices) - set(letters))
        if name in FUNCTIONS and self.take("("):
            return lifted(FUNCTIONS[name], self.until(")"))
        if token[0].isdigit():
            return Term(lambda _: float(token))
        return Term(lambda _: {r"\delta": np.eye(SIZE), **CONSTANTS, **self.values}[token])


def evaluate(tex, arguments, einstein=False):
    """The value of the last equation."""
    values = {name: x[:, None] if np.ndim(x) == 1 else x for name, x in arguments.items()}
    text = re.sub(r"\\(begin|end)\{aligned\}|\\\\\n *&\\quad|&", "", tex)
    for equation in text.split("\\\\\n"):
        left, right = equation.strip().split(" = ")
        subscripts = re.findall(r"(?<!\\nabla)_\{(\w+)\}", left)
        letters, reader = "".join(subscripts), Reader(right, dict(values), einstein)
        term = reader.sum()
        assert not reader.tokens
        points = product(range(SIZE), repeat=len(letters))
        result = np.array([term.value(dict(zip(letters, point))) for point in points])
        result = result.reshape((SIZE,) * len(letters)) if letters else result[0]
        values[left.split("_")[0]] = result[:, None] if len(letters) == 1 else result
    return np.squeeze(result)


class Problem:
    """A random scalar, vector or matrix, written partly with matrices and partly with indices."""

    def __init__(self, seed):
        self.random, rng = random.Random(seed), np.random.default_rng(seed)
        self.arguments, declared = {}, []
        for name, rank in {"A": 2, "B": 2, "H": 2, "S": 2, "x": 1, "y": 1, "a": 0}.items():
            kind = self.random.choice(["real", "complex"])
            value = rng.normal(size=(SIZE,) * rank) + (
                1j * rng.normal(size=(SIZE,) * rank) if kind == "complex" else 0
            )
            value = value + value.conj().T if name == "H" else value + value.T if name == "S" else value
            shape = ["", "[N]", "[N, N]"][rank] + {"H": " hermitian", "S": " symmetric"}.get(name, "")
            self.arguments[name] = value / 2
            declared.append(f"{name}: {kind}{shape}")
        self.rank = self.random.choice([0, 0, 1, 2])
        self.text = f"def f({', '.join(declared)}) = {self.draw(self.rank, 3)}"

    def draw(self, rank, depth):
        if not depth:
            return self.random.choice([["a", "2", "1j"], ["x", "y", "x'"], ["A", "B", "H", "S", "A'"]][rank])
        same = f"<{rank}>"
        shapes = [
            f"{same} + {same}",
            f"{same} - {same} / 3",
            f"{same} * {same}",
            f"<0> * {same}",
            f"conj({same})",
        ]
        shapes += [
            self.random.choice([f"sin({same} / 4)", f"1 - abs2({same})", f"{same} / (2 + abs2({same}))"])
        ]
        shapes += 2 * [
            [
                "<1> @ <1>", "<1>' @ <2> @ <1>", "trace(<2>)", "trace(<2> @ <2>)", "sum(i: <1>[i])",
                "sum(i, j: <2>[i, j] * <2>[i, j])", "sqrt(sum(i: abs2(<1>[i])))", "sum(i, j: abs2(<2>[j, i]))",
                "sum(i, j: <1>[i] * <2>[i, j] * <2>[j, i])",
            ],
            [
                "<2> @ <1>", "<1> @ <2>", "array(i: <2>[i, i])", "array(i: sum(j: <2>[j, i]))",
                "array(i: sum(j: <2>[i, j] * <2>[j, i] * <1>[j]))",
            ],
            [
                "<2> @ <2>", "transpose(<2>)", "<2>'", "inv(A)", "inv(H)", "array(i, j: <1>[i] * <1>[j])",
                "array(i, j: delta(i, j) * <1>[i])", "array(i, j: <2>[j, i] * <1>[j] + <1>[i])",
                "array(i, j: sum(k: <2>[k, i] * <1>[k] * <2>[j, k]))", "eye(N) * <2>",
            ],
        ][rank]  # fmt: skip

        def part(found):
            return f"({self.draw(int(found[1]), self.random.randrange(depth))})"

        return re.sub(r"<(\d)>", part, self.random.choice(shapes))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore:.*of vectors is a scalar")
def test_every_notation_has_the_functions_numbers(seed):
    problem = Problem(seed)
    function = define(problem.text)
    for shown in [function, *(function.grad(name) for name in "Ax" if not problem.rank)]:
        want = shown(**problem.arguments)
        for options in ({}, {"notation": "matrix"}, {"notation": "index"}, {"einstein": True}):
            tex = shown.latex(**options)
            print(problem.text, options, tex, sep="\n")
            got = evaluate(tex, problem.arguments, "einstein" in options)
            assert_close(np.zeros_like(want) if tex.endswith("= 0") else got, want)
        assert_close(define(str(shown))(**problem.arguments), want)


def test_the_reader_tells_wrong_formulas_from_right_ones():
    a, x = np.arange(9).reshape(3, 3) + 1j, np.array([1, 2, 4])
    right = evaluate(r"f = A^{\dagger} x", {"A": a, "x": x})
    assert_close(right, a.conj().T @ x)
    for wrong in ("f = A^{*} x", r"f = A^{\top} x", r"f_{i} = \sum_{j} A_{ij}^{*} x_{j}"):
        assert not np.allclose(evaluate(wrong, {"A": a, "x": x}), right)
