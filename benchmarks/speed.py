"""Value and gradient beside jax.jit, PyTorch and hand-written NumPy. Names as arguments pick problems.

With `--write` it also rewrites the table in docs/speed.md and the chart beside it.
"""

import re
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import numpy as np
import torch
from matplotlib.figure import Figure
from problems import PROBLEMS

jax.config.update("jax_enable_x64", True)
DOCS = Path(__file__).parents[1] / "docs"
COLUMNS = ["combdiff", "by hand", "jax.jit", "PyTorch"]


def median_times(calls, rounds=7):
    """Rounds take turns, and each library's threads get time to fall asleep before the next one runs."""
    samples = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.1)
            call()
            end, times = time.perf_counter() + 0.08, []
            while len(times) < 2 or time.perf_counter() < end:
                start = time.perf_counter()
                call()
                times.append(time.perf_counter() - start)
            samples[name].append(min(times))
    # A shared machine has lucky moments as well as slow ones, and the median ignores both.
    return {name: np.median(times) for name, times in samples.items()}


def with_jax(problem, peer):
    arguments = [jax.numpy.asarray(x) for x in problem.arguments.values()]
    places = tuple(list(problem.arguments).index(name) for name in problem.variables)
    value = partial(peer, jax.numpy)
    if problem.direction is None:
        call = jax.jit(jax.value_and_grad(value, places))
    else:
        arguments.append(jax.numpy.asarray(problem.direction))
        call = jax.jit(lambda x, *rest: jax.jvp(lambda x: jax.grad(value)(x, *rest[:-1]), (x,), rest[-1:])[1])
    return lambda: jax.block_until_ready(call(*arguments))


def with_torch(problem, peer):
    tensors = {
        name: torch.tensor(x, requires_grad=name in problem.variables)
        for name, x in problem.arguments.items()
    }
    leaves = [tensors[name] for name in problem.variables]
    direction = None if problem.direction is None else torch.tensor(problem.direction)

    def call():
        value = peer(torch, *tensors.values())
        gradients = torch.autograd.grad(value, leaves, create_graph=direction is not None)
        return (
            (value.detach(), gradients)
            if direction is None
            else torch.autograd.grad(gradients, leaves, direction)
        )

    return call


def flattened(result):
    parts = jax.tree.leaves(result)
    return np.concatenate([np.ravel(x.resolve_conj() if torch.is_tensor(x) else x) for x in parts])


def measure(problem):
    extra = [] if problem.direction is None else [problem.direction]
    derive = problem.function.hvp if extra else problem.function.value_and_grad
    ours = derive(*problem.variables).bind(**{name: problem.arguments[name] for name in problem.bound})
    free = [x for name, x in problem.arguments.items() if name not in problem.bound]
    calls = {
        "combdiff": partial(ours, *free, *extra),
        "by hand": partial(problem.by_hand, *problem.arguments.values(), *extra),
    }
    for number, peer in enumerate(problem.peers):
        calls |= {
            f"jax.jit {number}": with_jax(problem, peer),
            f"PyTorch {number}": with_torch(problem, peer),
        }
    expected = flattened(calls["combdiff"]())
    for name, call in calls.items():
        got = flattened(call()).conj() if name.startswith("jax") else flattened(call())
        assert np.allclose(got, expected, rtol=1e-8, atol=1e-9 * np.abs(expected).max()), f"{name} disagrees"
    if problem.is_homogeneous:
        calls["value"] = partial(problem.function, *free)
    times = median_times(calls)
    row = {column: min(t for name, t in times.items() if name.startswith(column)) for column in COLUMNS}
    tracemalloc.start()
    calls["combdiff"]()
    row["measured"] = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return row | {"planned": ours.plan(**problem.sizes).peak_bytes, "value": times.get("value")}


def report(rows):
    lines = [
        f"| Problem | {' | '.join(COLUMNS)} | gain on the faster peer | over the value alone | MB planned, used |",
        "| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |",
    ]
    gains = []
    for problem, row in rows:
        gain = min(row["jax.jit"], row["PyTorch"]) / row["combdiff"]
        gains += [gain] * problem.is_symmetric
        cells = [f"{1e3 * row[column]:.3g}" for column in COLUMNS] + [f"{gain:.1f}"]
        cells.append(f"{row['combdiff'] / row['value']:.2f}" if row["value"] else "")
        cells.append(f"{row['planned'] / 1e6:.2f}, {row['measured'] / 1e6:.2f}")
        lines.append(f"| {problem.name}{' †' * problem.is_symmetric} | {' | '.join(cells)} |")
    if gains:
        mean = np.exp(np.mean(np.log(gains)))
        lines += [
            "",
            f"Times are in ms. On the problems marked †, the geometric mean of the gain is {mean:.1f}.",
        ]
    return "\n".join(lines)


def draw(rows):
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    for offset, column in enumerate(COLUMNS[1:]):
        ratios = [row[column] / row["combdiff"] for _, row in rows]
        axes.barh(
            np.arange(len(rows)) + 0.27 * (offset - 1), np.array(ratios) - 1, 0.27, left=1, label=column
        )
    axes.set_yticks(range(len(rows)), [problem.name for problem, _ in rows])
    axes.set(xscale="log", xlabel="time relative to combdiff (to the right is slower)")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    wanted = [word for word in sys.argv[1:] if word != "--write"]
    results = []
    for make in (make for make in PROBLEMS if not wanted or make.__name__ in wanted):
        problem = make()
        print(f"timing {problem.name}", file=sys.stderr)
        results.append((problem, measure(problem)))
        problem.arguments = {}
    print(table := report(results))
    if "--write" in sys.argv:
        page = DOCS / "speed.md"
        marked = re.compile(r"(<!-- table -->\n).*(\n<!-- end -->)", re.DOTALL)
        page.write_text(
            marked.sub(lambda found: found[1] + table + found[2], page.read_text("utf-8")), "utf-8"
        )
        draw(results)
