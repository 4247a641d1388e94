"""Whole coupled-cluster solves beside PySCF's, each from a converged mean field in a fresh process.

`--write` puts the table in docs/manybody.md.
"""

import json
import re
import resource
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from pyscf import gto, scf

PAGE = Path(__file__).parents[1] / "docs" / "manybody.md"
ATOMS = {
    "water": "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692",
    "ammonia": "N 0 0 0.1; H 0 0.94 -0.27; H 0.81 -0.47 -0.27; H -0.81 -0.47 -0.27",
    "NH₂": "N 0 0 0; H 0 0.8 0.65; H 0 -0.8 0.65",
    "ethylene": "C 0 0 0.667; C 0 0 -0.667; H 0 0.92 1.24; H 0 -0.92 1.24; H 0 0.92 -1.24; H 0 -0.92 -1.24",
    "ozone": "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667",
}
# The method, the molecule, its basis and unpaired electrons, and the EOM sectors.
CASES = [
    ("CCSD", "ammonia", "cc-pVTZ", 0, ["ip", "ea", "ee"]),
    ("CCSD", "ozone", "cc-pVTZ", 0, []),
    ("CCSD", "water", "aug-cc-pVTZ", 0, []),
    ("CCSD", "ethylene", "cc-pVTZ", 0, []),
    ("UCCSD", "NH₂", "cc-pVTZ", 1, []),
    ("CCSDT", "water", "cc-pVDZ", 0, []),
]
ROOTS = 4


def ours(method, reference):
    from combdiff.manybody import coupled_cluster

    state = coupled_cluster(3 if method == "CCSDT" else 2).solve(reference)
    return state.correlation_energy, lambda sector: state.eom(sector, ROOTS)


def theirs(method, reference):
    from pyscf import cc
    from pyscf.cc.rccsdt import RCCSDT

    solver = (RCCSDT if method == "CCSDT" else cc.CCSD)(reference).run()
    return solver.e_corr, lambda sector: getattr(solver, f"{sector}ccsd")(nroots=ROOTS)[0]


def measure(solve, method, name, basis, spin, sectors):
    """Yields the lowest energy, the seconds and the peak megabytes of the solve, and then of each sector."""
    reference = scf.HF(gto.M(atom=ATOMS[name], basis=basis, spin=spin, verbose=0)).run(conv_tol=1e-11)
    for sector in [None, *sectors]:
        start = perf_counter()
        if sector is None:
            energy, eom = solve(method, reference)
        else:
            energy = min(eom(sector))
        yield float(energy), perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def rows(number):
    method, name, basis, spin, sectors = CASES[number]
    functions = gto.M(atom=ATOMS[name], basis=basis, spin=spin).nao
    runs = [
        json.loads(
            subprocess.run(
                [sys.executable, __file__, who, str(number)], capture_output=True, check=True
            ).stdout
        )
        for who in ("ours", "theirs")
    ]
    for title, own, peer in zip([method, *(f"{x.upper()}-EOM-{method}" for x in sectors)], *runs):
        assert abs(own[0] - peer[0]) < 1e-5, (title, own, peer)
        yield (
            f"| {title}, {name}, {basis} | {functions} | {own[1]:.1f} | {peer[1]:.1f} | {peer[1] / own[1]:.1f} "
            f"| {own[2]:.0f} | {peer[2]:.0f} |"
        )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(list(measure(globals()[sys.argv[1]], *CASES[int(sys.argv[2])]))))
    else:
        lines = ["| Solve | Functions | combdiff, s | PySCF, s | Gain | combdiff, MB | PySCF, MB |"]
        lines.append("| --- |" + " ---: |" * 6)
        print(*lines, sep="\n")
        for line in (line for number in range(len(CASES)) for line in rows(number)):
            print(line, flush=True)
            lines.append(line)
        if "--write" in sys.argv:
            table = "\n".join(lines)
            PAGE.write_text(re.sub(r"\| Solve \|.*(\n\|.*)*", table, PAGE.read_text("utf-8")), "utf-8")
