"""`cd.loop` beside `jax.lax.scan`: the value and gradient of long iterations, in double precision.

Each figure is from a fresh process, after its imports. `--write` puts the table in docs/loops.md.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[1] / "docs" / "loops.md"


def leapfrog(xp, loop, steps):
    """A chain of coupled pendulums."""

    def step(state, _):
        q, p = state
        p = p + 0.01 * (xp.roll(q, 1) - 2 * q + xp.roll(q, -1) - xp.sin(q))
        return q + 0.01 * p, p

    return lambda x: xp.sum(loop(step, (x, xp.zeros_like(x)), steps)[0] ** 2)


def sinkhorn(xp, loop, steps):
    """The cost of entropic transport from points to their mirror images."""

    def cost(x):
        distances = (x[:, None] + x[None, :] ** 3) ** 2
        K = xp.exp(-distances / 0.1)
        v = loop(lambda v, _: 1 / (K.T @ (1 / (K @ v))), xp.ones_like(x), steps)
        return xp.sum((K * distances) @ v / (K @ v))

    return cost


CASES = [
    (leapfrog, 3, 1000),
    (leapfrog, 100, 1000),
    (leapfrog, 100, 100_000),
    (leapfrog, 10_000, 1000),
    (sinkhorn, 30, 200),
    (sinkhorn, 500, 100),
]


def with_combdiff(problem, steps):
    import combdiff as cd

    body = problem(np, cd.loop, steps)
    return lambda: cd.function(body).value_and_grad("x")


def with_jax(problem, steps):
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.numpy.zeros(1).block_until_ready()

    def loop(step, state, n):
        return jax.lax.scan(lambda state, t: (step(state, t), None), state, length=n)[0]

    return lambda: jax.jit(jax.value_and_grad(problem(jax.numpy, loop, steps)))


def measure(library, case):
    problem, size, steps = CASES[case]
    make, x = {"combdiff": with_combdiff, "jax": with_jax}[library](problem, steps), np.sin(np.arange(size))
    times, function = [], None
    while len(times) < 3 or sum(times[1:]) < 0.5:
        start = time.perf_counter()
        function = function or make()
        value, gradient = map(np.asarray, function(x))
        times.append(time.perf_counter() - start)
    print(times[0], min(times[1:]), value, gradient @ x)


def table():
    lines = [
        "| Problem | Values | Steps | First call, s | `lax.scan` | Later calls, ms | `lax.scan` |",
        "| --- | ---: | ---: | ---: | ---: | ---: | ---: |",
    ]
    for case, (problem, size, steps) in enumerate(CASES):
        ours, theirs = (
            np.min([_in_fresh_process(library, case) for _ in range(2)], 0) for library in ("combdiff", "jax")
        )
        assert np.allclose(ours[2:], theirs[2:], 1e-5), (ours, theirs)
        times = f"{ours[0]:.2f} | {theirs[0]:.2f} | {1e3 * ours[1]:.3g} | {1e3 * theirs[1]:.3g}"
        lines.append(f"| {problem.__name__} | {size:,} | {steps:,} | {times} |")
    return "\n".join(lines)


def _in_fresh_process(*arguments):
    return list(map(float, subprocess.check_output([sys.executable, __file__, *map(str, arguments)]).split()))


if __name__ == "__main__":
    if sys.argv[2:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(text := table())
        if "--write" in sys.argv:
            PAGE.write_text(re.sub(r"\| Problem \|.*(\n\|.*)*", text, PAGE.read_text("utf-8")), "utf-8")
