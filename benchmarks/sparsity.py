"""Times sparse work beside SciPy code written by hand. `--write` puts the table in the manual."""

import re
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import combdiff as cd

PAGE = Path(__file__).parents[1] / "docs" / "sparse.md"
rng = np.random.default_rng(0)


def second_differences(size):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def quadratic():
    A, x = sp.kronsum(*[second_differences(1000)] * 2).tocsr(), rng.normal(size=10**6)
    gradient = cd.loads("def f(x: real[N], A: real[N, N] symmetric) = x @ A @ x").f.grad("x").bind(A=A)
    return "Gradient of `x @ A @ x`, 5 million entries, bound", gradient, lambda x: 2 * (A @ x), x


def rotors():
    J, x = sp.kronsum(*[second_differences(1000)] * 2).tocsr(), rng.normal(size=10**6)
    text = "def f(x: real[N], J: real[N, N] symmetric) = sum(i, j: J[i,j] * cos(x[i] - x[j]))"
    entries = J.tocoo()

    def by_hand(x):
        return np.bincount(entries.row, -2 * entries.data * np.sin(x[entries.row] - x[entries.col]))

    return (
        "Gradient of coupled rotors, 5 million entries, bound",
        cd.loads(text).f.grad("x").bind(J=J),
        by_hand,
        x,
    )


def rosenbrock():
    def value(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def by_hand(x):
        diagonal = np.append(1200 * x[:-1] ** 2 - 400 * x[1:] + 2, 0)
        diagonal[1:] += 200
        return sp.diags_array([-400 * x[:-1], diagonal, -400 * x[:-1]], offsets=[-1, 0, 1], format="csr")

    hessian = cd.function(value).hessian("x", sparse=True)
    return "Hessian of Rosenbrock's function, a million variables", hessian, by_hand, rng.normal(size=10**6)


def chain():
    A = second_differences(200_000)
    root = cd.loads("def f(x: real[N], A: real[N, N]) = root(fn(y: real[N]) -> A @ y + y + y^3 - x, 0)").f

    def by_hand(x):
        y = np.zeros_like(x)
        while np.abs(residual := A @ y + y + y**3 - x).max() > 1e-13:
            y -= spsolve((A + sp.diags_array(1 + 3 * y**2)).tocsc(), residual)
        return y

    return "`root` of 200,000 coupled equations", root.bind(A=A), by_hand, rng.normal(size=200_000)


def timed(function, x):
    start = time.perf_counter()
    return function(x), time.perf_counter() - start


def row(problem):
    name, function, by_hand, x = problem()
    (found, first), (wanted, _) = timed(function, x), timed(by_hand, x)
    assert abs(found - wanted).max() < 1e-10 * abs(wanted).max()
    ours, theirs = np.min([[timed(own, x)[1] for own in (function, by_hand)] for _ in range(5)], 0)
    return f"| {name} | {first:.1f} s | {1e3 * ours:.0f} ms | {1e3 * theirs:.0f} ms |"


if __name__ == "__main__":
    header = ["| Problem | First call | Later calls | SciPy by hand |", "| --- | ---: | ---: | ---: |"]
    table = "\n".join([*header, *map(row, (quadratic, rotors, rosenbrock, chain))])
    print(table)
    if "--write" in sys.argv:
        PAGE.write_text(
            re.sub(r"(?<=<!-- table -->\n).*(?=<!-- end -->)", table + "\n", PAGE.read_text(), flags=re.S)
        )
