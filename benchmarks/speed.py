"""Value and gradient beside jax.jit, PyTorch and hand-written code. Names as arguments pick problems.

With `--write` it also measures compile times, and rewrites the tables of docs/speed.md and the chart.
"""

import inspect
import re
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import compile_time
import everyday
import numpy as np
import peers
import problems
from matplotlib.figure import Figure

import combdiff as cd

DOCS = Path(__file__).parents[1] / "docs"
COLUMNS = ["combdiff", "by hand", "jax.jit", "PyTorch"]


def from_everyday(make):
    """The problem of an objective that is written once for all libraries."""
    objectives = {}
    for library in (peers.NUMPY, peers.JAX, peers.TORCH):
        objectives[library], arguments, *count = make(library, np.random.default_rng(0))
    names = list(inspect.signature(objectives[peers.NUMPY]).parameters)
    return problems.Problem(
        make.__doc__,
        cd.function(objectives[peers.NUMPY]),
        names[: count[0] if count else 1],
        dict(zip(names, arguments)),
        [lambda xp, *arguments: objectives[xp](*arguments)],
        peers.in_c(make.__name__),
    )


# For each table of the page, its problems by name.
TABLES = {
    "local": {make.__name__: partial(from_everyday, make) for make in everyday.LOCAL},
    "reducing": {make.__name__: partial(from_everyday, make) for make in everyday.REDUCING},
    "symmetric": {make.__name__: make for make in problems.SYMMETRIC},
    "other": {make.__name__: make for make in problems.OTHERS},
}


def median_times(calls, rounds=5):
    """Rounds take turns, and each library's threads get time to fall asleep before the next one runs."""
    samples = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.1)
            end, times = time.perf_counter() + 0.08, []
            while len(times) < 2 or time.perf_counter() < end:
                start = time.perf_counter()
                call()
                times.append(time.perf_counter() - start)
            samples[name].append(min(times))
    # A shared machine has lucky moments as well as slow ones, and the median ignores both.
    return {name: np.median(times) for name, times in samples.items()}


def measure(problem):
    extra = [] if problem.direction is None else [problem.direction]
    free = [x for name, x in problem.arguments.items() if name not in problem.bound]
    start = time.perf_counter()
    ours = (problem.function.hvp if extra else problem.function.value_and_grad)(*problem.variables)
    ours = ours.bind(**{name: problem.arguments[name] for name in problem.bound}) if problem.bound else ours
    calls = {"combdiff": partial(ours, *free, *extra)}
    result = calls["combdiff"]()
    first = {"combdiff": time.perf_counter() - start}
    if problem.by_hand is not None:
        calls["by hand"] = partial(problem.by_hand, *problem.arguments.values(), *extra)
    for number, peer in enumerate(problem.peers):
        calls[f"jax.jit {number}"] = peers.with_jax(problem, peer)
        calls[f"PyTorch {number}"] = peers.with_torch(problem, peer)
    expected = peers.flattened(result)
    for name, call in list(calls.items())[1:]:
        start = time.perf_counter()
        result = call()
        first[name] = time.perf_counter() - start
        got = peers.flattened(result).conj() if name.startswith("jax") else peers.flattened(result)
        assert np.allclose(got, expected, rtol=1e-8, atol=1e-9 * np.abs(expected[1:]).max()), (
            f"{name} disagrees"
        )
    times = median_times(calls)
    row = {c: min((t for name, t in times.items() if name.startswith(c)), default=None) for c in COLUMNS}
    tracemalloc.start()
    calls["combdiff"]()
    row["bytes"] = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gain = min(row["jax.jit"], row["PyTorch"]) / row["combdiff"]
    return row | {"name": problem.name, "gain": gain, "first": (first["combdiff"], first["jax.jit 0"])}


def table(rows):
    lines = [
        f"| Problem | {' | '.join(COLUMNS)} | gain | first call, s | jax.jit's, s | MB |",
        "| --- |" + " ---: |" * 8,
    ]
    for row in rows:
        cells = ["" if row[column] is None else f"{1e3 * row[column]:.3g}" for column in COLUMNS]
        cells += [f"{row['gain']:.{1 + (row['gain'] < 2)}f}", *(f"{t:.2f}" for t in row["first"])]
        lines.append(f"| {row['name']} | {' | '.join(cells)} | {row['bytes'] / 1e6:.1f} |")
    mean = np.exp(np.mean([np.log(row["gain"]) for row in rows]))
    return "\n".join([*lines, "", f"The geometric mean of the gain is {mean:.1f}."])


def draw(rows):
    figure = Figure(figsize=(8, 0.3 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    for offset, column in enumerate(COLUMNS[1:]):
        ratios = np.array([(row[column] or np.nan) / row["combdiff"] for row in rows])
        axes.barh(np.arange(len(rows)) + 0.27 * (offset - 1), ratios - 1, 0.27, left=1, label=column)
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows])
    axes.set(xscale="log", xlabel="time relative to combdiff (to the right is slower)", ylim=(len(rows), -1))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.legend(loc="lower right")
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def rewrite(name, text):
    page = DOCS / "speed.md"
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(
        marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8")), "utf-8"
    )


if __name__ == "__main__":
    wanted = [word for word in sys.argv[1:] if word != "--write"]
    is_written = "--write" in sys.argv and not wanted
    # Every library loads and starts what it needs before any first call is timed.
    measure(from_everyday(everyday.warming_up))
    everything = []
    for title, makers in TABLES.items():
        rows = [measure(make()) for name, make in makers.items() if not wanted or {name, title} & {*wanted}]
        everything += rows
        if rows:
            print(table(rows), end="\n\n", flush=True)
        if is_written:
            rewrite(title, table(rows))
    if is_written:
        draw(everything)
        # A process starts with the peak memory of its parent, and this one has grown large.
        text = subprocess.check_output([sys.executable, compile_time.__file__], text=True).strip()
        rewrite("compile time", text)
        print(text)
