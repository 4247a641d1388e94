"""One evaluation of the generated CCSD residuals for water, beside PySCF's hand-written `GCCSD.update_amps`."""

from time import perf_counter, process_time

import numpy as np
from pyscf import cc, gto, scf

from combdiff.manybody import Hamiltonian, coupled_cluster

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def best_milliseconds(work, repeats=9):
    times = []
    for _ in range(repeats):
        wall, cpu = perf_counter(), process_time()
        work()
        times.append((perf_counter() - wall, process_time() - cpu))
    return 1e3 * np.min(times, axis=0)


def compare(basis):
    mean_field = scf.RHF(gto.M(atom=WATER, basis=basis, verbose=0)).run(conv_tol=1e-12).to_ghf()
    peer = cc.GCCSD(mean_field)
    integrals = peer.ao2mo()
    t1, t2 = peer.update_amps(*peer.init_amps(integrals)[1:], integrals)
    hamiltonian = Hamiltonian.from_pyscf(mean_field)
    residuals = coupled_cluster(2).amplitude_equations.bind(**hamiltonian.tensors)
    ours = t1.T.copy(), t2.transpose(2, 3, 0, 1).copy()

    gaps = hamiltonian.tensors["f_vv"].diagonal()[:, None] - hamiltonian.tensors["f_oo"].diagonal()
    updated = ours[1] - residuals(*ours)[1] / (gaps[:, None, :, None] + gaps[None, :, None, :])
    error = abs(updated.transpose(2, 3, 0, 1) - peer.update_amps(t1, t2, integrals)[1]).max()
    assert error < 1e-7, error

    times = [
        *best_milliseconds(lambda: residuals(*ours)),
        *best_milliseconds(lambda: peer.update_amps(t1, t2, integrals)),
    ]
    print(
        f"{basis:<14}{hamiltonian.occupied:>4}{hamiltonian.virtual:>4}"
        + "".join(f"{x:>14.1f}" for x in times)
    )


if __name__ == "__main__":
    columns = ["combdiff, ms", "CPU ms", "PySCF, ms", "CPU ms"]
    print(f"{'basis':<14}{'o':>4}{'v':>4}" + "".join(f"{column:>14}" for column in columns))
    for basis in ("6-31g", "cc-pvdz", "aug-cc-pvdz"):
        compare(basis)
