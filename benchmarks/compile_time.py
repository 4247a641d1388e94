"""Time from text to a first result, and how it grows with depth and with the number of terms.

Every figure is from a fresh process, so that nothing is cached. JAX's trace and compilation stand beside it.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def paper_problem(name):
    import numpy as np

    square = np.ones((8, 8))
    vector = square[0]
    variables, arguments = {
        "quadratic": (["x"], [vector + 0j, square + 0j]),
        "conjugate_gradient": (["alpha", "beta"], [1.0, 1.0, vector, vector, vector, square, vector]),
        "coulomb": (["C"], [square + 0j, np.ones([8] * 4, complex)]),
        "wannier": (["U"], [np.ones([8] * 3, complex), np.ones([8] * 4, complex), np.ones(3)]),
    }[name]
    return (EXAMPLES / f"{name}.cd").read_text("utf-8"), variables, arguments


def network(layers):
    import numpy as np

    weights = [f"W{n}" for n in range(layers)]
    lets = "".join(f"let h{n + 1} = tanh(W{n} @ h{n});\n" for n in range(layers))
    header = f"def energy(h0: real[N], {', '.join(f'{W}: real[N, N]' for W in weights)})"
    return f"{header} = {lets} h{layers} @ h{layers}", weights, [np.ones(8), *[np.eye(8)] * layers]


def long_sum(count):
    """Distinct products of four matrices, some of them symmetric."""
    import numpy as np

    names = "ABCDEFGHIJ"
    terms = [
        f"{n + 1} * x @ {' @ '.join(names[int(digit)] for digit in f'{n:04}')} @ y" for n in range(count)
    ]
    matrices = [f"{name}: real[N, N]{' symmetric' * (name < 'F')}" for name in names]
    text = f"def energy(x: real[N], y: real[N], {', '.join(matrices)}) = {' + '.join(terms)}"
    return text, ["x"], [np.ones(8), np.ones(8), *[np.eye(8)] * 10]


def measure(kind, argument):
    start = time.perf_counter()
    import combdiff as cd

    imported = time.perf_counter() - start
    make = {"paper": paper_problem, "layers": network, "terms": long_sum}[kind]
    text, variables, arguments = make(argument if kind == "paper" else int(argument))
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    cd.loads(text).energy.grad(*variables)(*arguments)
    seconds = time.perf_counter() - start
    print(imported, seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def measure_jax(layers):
    import jax

    def energy(h, *weights):
        for W in weights:
            h = jax.numpy.tanh(W @ h)
        return h @ h

    arguments = [jax.numpy.asarray(x) for x in network(layers)[2]]
    start = time.perf_counter()
    jax.block_until_ready(jax.jit(jax.grad(energy, range(1, layers + 1)))(*arguments))
    print(time.perf_counter() - start)


def in_fresh_process(*arguments, runs=3):
    command = [sys.executable, __file__, *map(str, arguments)]
    results = [list(map(float, subprocess.check_output(command).split())) for _ in range(runs)]
    return [min(column) for column in zip(*results)]


def table():
    lines = [
        "| Program | Text to first gradient, s | Memory gained, MB | jax.jit, s |",
        "| --- | ---: | ---: | ---: |",
    ]
    imports = []
    for kind, argument in [
        *(("paper", name) for name in ("quadratic", "conjugate_gradient", "coulomb", "wannier")),
        *(("layers", count) for count in (6, 60, 600)),
        *(("terms", count) for count in (30, 300, 3000)),
    ]:
        runs = 1 if argument in (600, 3000) else 3
        imported, seconds, megabytes = in_fresh_process(kind, argument, runs=runs)
        imports.append(imported)
        peer = f"{in_fresh_process('jax', argument, runs=1)[0]:.2f}" if kind == "layers" else ""
        name = f"`{argument}.cd`" if kind == "paper" else f"{argument:,} {kind}"
        lines.append(f"| {name} | {seconds:.2f} | {megabytes:.0f} | {peer} |")
    return "\n".join([*lines, "", f"`import combdiff`, with NumPy, takes {min(imports):.2f} s."])


if __name__ == "__main__":
    if not sys.argv[1:]:
        print(table())
    elif sys.argv[1] == "jax":
        measure_jax(int(sys.argv[2]))
    else:
        measure(*sys.argv[1:])
