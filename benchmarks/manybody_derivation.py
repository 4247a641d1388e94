"""CPU seconds to derive coupled-cluster equations, beside Wick&d (`pip install wickd`) in single-threaded mode."""

from time import process_time

import wickd

from combdiff.manybody import coupled_cluster


def wickd_setup(rank):
    wickd.reset_space()
    wickd.add_space("o", "fermion", "occupied", list("ijklmn"))
    wickd.add_space("v", "fermion", "unoccupied", list("abcdef"))
    hamiltonian = wickd.utils.gen_op("f", 1, "ov", "ov") + wickd.utils.gen_op("v", 2, "ov", "ov")
    cluster = wickd.op("t", [" ".join(["v+"] * n + ["o"] * n) for n in range(1, rank + 1)])
    theorem = wickd.WickTheorem()
    theorem.set_single_threaded(True)
    return theorem, wickd.bch_series(hamiltonian, cluster, 4)


def wickd_residuals(rank):
    theorem, hbar = wickd_setup(rank)
    blocks = theorem.contract(hbar, 0, 2 * rank).to_manybody_equation("r")
    return sum(len(blocks["o" * n + "|" + "v" * n]) for n in range(rank + 1))


def wickd_lambda():
    theorem, hbar = wickd_setup(2)
    multipliers = wickd.op("l", ["o+ v", "o+ o+ v v"])
    change = wickd.commutator(hbar, wickd.op("x", ["v+ o", "v+ v+ o o"]))
    return len(theorem.contract(change + multipliers @ change, 0, 0))


def timed(work, *args):
    start = process_time()
    result = work(*args)
    return process_time() - start, result


def row(name, ours, theirs):
    print(
        f"{name:<22}{ours[0]:>10.2f}{ours[1]:>10}{theirs[0]:>10.2f}{theirs[1]:>10}{ours[0] / theirs[0]:>8.2f}"
    )


def main():
    print(f"{'equations':<22}{'combdiff':>10}{'diagrams':>10}{'wickd':>10}{'diagrams':>10}{'ratio':>8}")
    # First, so that it pays for loading the simplifier. Printing simplifies the gradient.
    ccsd = coupled_cluster(2)
    seconds, _ = timed(lambda: str(ccsd.lambda_equations))
    diagrams = sum(len(ccsd.lagrangian.pushforward(name).terms) for name in ("t1", "t2"))
    row("CCSD Λ", (seconds, diagrams), timed(wickd_lambda))
    for rank in (2, 3, 4, 6, 8):
        ours = timed(lambda n: sum(coupled_cluster(n).diagram_counts()), rank)
        row(f"residuals of rank {rank}", ours, timed(wickd_residuals, rank))


if __name__ == "__main__":
    main()
