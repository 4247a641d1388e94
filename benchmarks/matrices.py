"""Factorisations and matrix functions beside JAX and PyTorch, and minimising over unitary matrices beside Pymanopt.

Each figure is from a fresh process, in double precision. `--write` puts the tables in docs/matrices.md.
"""

import json
import re
import subprocess
import sys
import time
from functools import partial, reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np

PAGE = Path(__file__).parents[1] / "docs" / "matrices.md"
# With --cpu it counts processor time, which other programs disturb less.
clock = time.process_time if "--cpu" in sys.argv else time.perf_counter
rng = np.random.default_rng(0)


def random_complex(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_hermitian(n):
    matrix = random_complex(n, n)
    return (matrix + matrix.conj().T) / (2 * np.sqrt(n))


def gaussian_process(xp):
    """Gaussian process, 1,000 points"""
    points = rng.normal(size=(1000, 3))

    def likelihood(x, distances, y, unit):
        K = xp.exp(x[0] - distances * xp.exp(x[1])) + xp.exp(x[2]) * unit
        L = xp.linalg.cholesky(K)
        return xp.sum(xp.solve_lower(L, y) ** 2) / 2 + xp.sum(xp.log(xp.diag(L)))

    distances = np.sum((points[:, None] - points) ** 2, -1)
    arguments = np.array([0.0, -1, -2]), distances, np.sin(points[:, :1]), np.eye(1000)
    return likelihood, arguments, dict.fromkeys(["distances", "unit"], "real[N, N] symmetric")


def entropy(xp):
    """Entropy of a density matrix, order 300"""

    def von_neumann(x):
        rho = x @ x.conj().T
        w = xp.linalg.eigvalsh(rho / xp.trace(rho).real)
        return -xp.sum(w * xp.log(w))

    return von_neumann, (random_complex(300, 400),), {}


def thermal_state(xp):
    """Thermal expectation by `expm`, order 300"""

    def expectation(x, B):
        rho = xp.expm(-2 * x)
        return (xp.sum(rho * B) / xp.trace(rho)).real

    arguments = random_hermitian(300).real, random_hermitian(300).real
    return expectation, arguments, {"x": "real[N, N] symmetric"}


def gate(xp):
    """Product of 40 unitary `expm`, order 32"""

    def overlap(x, drift, control, target):
        steps = xp.expm(-0.2j * (drift + x[:, None, None] * control))
        return xp.abs(xp.sum(reduce(lambda a, b: b @ a, [steps[n] for n in range(40)]) * target)) ** 2

    arguments = rng.normal(size=40), random_hermitian(32), random_hermitian(32), random_complex(32, 32)
    return overlap, arguments, dict.fromkeys(["drift", "control"], "complex[N, N] hermitian")


def flow(xp):
    """Product of 8 general `expm`, order 100"""

    def distance(x, target):
        return xp.sum((reduce(lambda a, b: b @ a, [xp.expm(x[n]) for n in range(8)]) - target) ** 2)

    return distance, (rng.normal(size=(8, 100, 100)) / 20, rng.normal(size=(100, 100))), {}


PROBLEMS = {problem.__name__: problem for problem in (gaussian_process, entropy, thermal_state, gate, flow)}


def namespace(library):
    """Returns the library's array functions, with one name for its exponential and for its triangular solve."""
    if library == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        module, expm, solve = (
            jax.numpy,
            jax.scipy.linalg.expm,
            partial(jax.scipy.linalg.solve_triangular, lower=True),
        )
    elif library == "torch":
        import torch

        module, expm, solve = (
            torch,
            torch.linalg.matrix_exp,
            partial(torch.linalg.solve_triangular, upper=False),
        )
    else:
        from scipy import linalg

        module, expm, solve = np, linalg.expm, partial(linalg.solve_triangular, lower=True)
    names = ["exp", "sum", "log", "diag", "trace", "abs", "linalg", "einsum", "asarray"]
    return SimpleNamespace(**{name: getattr(module, name) for name in names}, expm=expm, solve_lower=solve)


def with_combdiff(body, arguments, types):
    import combdiff as cd

    return partial(cd.function(**types)(body).value_and_grad("x"), *arguments)


def with_jax(body, arguments, _):
    import jax

    call, given = jax.jit(jax.value_and_grad(body)), list(map(jax.numpy.asarray, arguments))
    return lambda: jax.block_until_ready(call(*given))


def with_torch(body, arguments, _):
    import torch

    x, *others = map(torch.tensor, arguments)

    def call():
        value = body(x.requires_grad_(), *others)
        return value.detach(), torch.autograd.grad(value, x)[0].resolve_conj()

    return call


def time_gradient(library, name):
    body, arguments, types = PROBLEMS[name](namespace(library))
    call, times = globals()[f"with_{library}"](body, arguments, types), []
    while len(times) < 4 or sum(times[1:]) < 1:
        start = clock()
        value, gradient = map(np.asarray, call())
        times.append(clock() - start)
    # JAX's gradient is the conjugate of the others, and only combdiff's has the declared symmetry.
    return min(times[1:]), float(value), float(np.sum(gradient.real * arguments[0].real))


def joint_diagonalisation(xp, order=80, count=6):
    """Returns the cost of making nearly commuting Hermitian matrices diagonal, their stack, and a start."""
    basis = np.linalg.qr(random_complex(order, order))[0]
    stack = [
        basis * rng.normal(size=order) @ basis.conj().T + 0.05 * random_hermitian(order) for _ in range(count)
    ]

    def cost(U, A):
        return -xp.sum(xp.einsum("pn,kpn->kn", U.conj(), A @ U).real ** 2)

    return cost, np.array(stack), np.eye(order, dtype=complex)


def time_minimum(library, method):
    """Returns the time of a first minimisation, which compiles, that of a second, and the minimum."""
    cost, stack, start = joint_diagonalisation(xp := namespace(library))
    if library == "combdiff":
        import scipy.optimize  # noqa: F401 (no import is timed)

        import combdiff as cd

        types = {"U": "complex[N, N] orthonormal", "A": "complex[K, N, N] where [k,p,q] = conj [k,q,p]"}
        bound = cd.function(**types)(cost).bind(A=stack)

        def run():
            return bound.objective(U=start).minimize(method).fun
    else:
        run = pymanopt_run(library, method, partial(cost, A=xp.asarray(stack)), start)
    times = []
    for _ in range(2):
        began = clock()
        minimum = run()
        times.append(clock() - began)
    return *times, float(minimum)


def pymanopt_run(library, method, cost, start):
    import pymanopt

    class UnitaryGroup(pymanopt.manifolds.UnitaryGroup):
        """That of Pymanopt 2.2.1 transposes without conjugating here, and so stops far from the minimum."""

        def projection(self, point, vector):
            return self.to_tangent_space(point, point.conj().T @ vector)

        def inner_product(self, point, a, b):
            return np.vdot(a, b).real

    manifold = UnitaryGroup(len(start))
    back_end = pymanopt.function.jax if library == "jax" else pymanopt.function.pytorch
    if library == "jax":
        import jax

        # Pymanopt does not compile the cost or its derivatives by itself.
        cost = jax.jit(cost)
    problem = pymanopt.Problem(manifold, back_end(manifold)(lambda U: cost(U)))
    optimiser = getattr(pymanopt.optimizers, method)(verbosity=0, min_gradient_norm=1e-5, max_time=20)
    return lambda: optimiser.run(problem, initial_point=start).cost


def in_fresh_process(*arguments):
    return json.loads(
        subprocess.check_output([sys.executable, __file__, *arguments, *{"--cpu"} & {*sys.argv}])
    )


def gradient_table():
    lines, gains = (
        ["| Value and gradient | combdiff, ms | JAX | PyTorch | Gain |", "| --- |" + " ---: |" * 4],
        [],
    )
    for name, problem in PROBLEMS.items():
        rows = np.array(
            [in_fresh_process("gradient", library, name) for library in ("combdiff", "jax", "torch")]
        )
        assert np.allclose(rows[1:, 1:], rows[0, 1:], 1e-6, 1e-6), rows
        gains.append(rows[1:, 0].min() / rows[0, 0])
        lines.append(
            f"| {problem.__doc__} | {' | '.join(f'{1e3 * x:.3g}' for x in rows[:, 0])} | {gains[-1]:.2f} |"
        )
    return "\n".join([*lines, f"| Geometric mean | | | | {np.exp(np.mean(np.log(gains))):.2f} |"])


def minimum_table():
    lines = [
        "| Minimiser | Method | First run, s | Second run, s | Minimum |",
        "| --- | --- |" + " ---: |" * 3,
    ]
    runs = [("combdiff", method) for method in ("L-BFGS-B", "trust-region")]
    runs += [
        (library, method) for library in ("jax", "torch") for method in ("ConjugateGradient", "TrustRegions")
    ]
    for library, method in runs:
        first, second, minimum = in_fresh_process("minimum", library, method)
        title = {"jax": "Pymanopt with JAX", "torch": "Pymanopt with PyTorch"}.get(library, library)
        lines.append(f"| {title} | {method} | {first:.2f} | {second:.2f} | {minimum:.8f} |")
    return "\n".join(lines)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    if words:
        print(json.dumps({"gradient": time_gradient, "minimum": time_minimum}[words[0]](*words[1:])))
    else:
        for header, table in (("Value and gradient", gradient_table), ("Minimiser", minimum_table)):
            print(text := table(), end="\n\n", flush=True)
            if "--write" in sys.argv:
                PAGE.write_text(re.sub(rf"\| {header} \|.*(\n\|.*)*", text, PAGE.read_text("utf-8")), "utf-8")
