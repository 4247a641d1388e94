"""A Coulomb gradient whose tensor is three times the memory of two workers, beside Dask written by hand."""

import resource
import sys
import tempfile
import time
from functools import partial

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

import combdiff as cd

N, ORBITALS, RANK, BLOCK = 112, 10, 4, 28
WORKERS, LIMIT = 2, 400_000_000

PROGRAM = """
type ERI = complex[N, N, N, N] where [p,q,r,s] = [r,s,p,q] and [p,q,r,s] = conj [q,p,s,r]
def energy(C: complex[N, E], J: ERI) =
    sum(i, j, p, q, r, s: conj(C[p,i]) * C[q,i] * conj(C[r,j]) * C[s,j] * J[p,q,r,s])
"""


def write_tensor(path, factors):
    """J is a short sum of products of Hermitian matrices, so its gradient is known without reading it."""
    stored = zarr.create_array(path, shape=(N,) * 4, chunks=(BLOCK,) * 4, dtype=complex, compressors=None)
    lazy = da.from_array(factors, (RANK, BLOCK, BLOCK))
    da.blockwise(
        partial(np.tensordot, axes=(0, 0)),
        "pqrs",
        lazy,
        "apq",
        lazy,
        "ars",
        concatenate=True,
        dtype=complex,
        align_arrays=False,
    ).store(stored, lock=False)


def by_hand(C, J):
    density = da.from_array(C.conj() @ C.T, BLOCK)
    return 4 * da.tensordot(J, density, 2) @ C


def cpu_seconds(client):
    return time.process_time() + sum(client.run(time.process_time).values())


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(RANK, N, N, 2)).view(complex)[..., 0]
    factors = factors + factors.conj().transpose(0, 2, 1)
    C = rng.normal(size=(N, ORBITALS, 2)).view(complex)[..., 0]
    expected = 4 * np.einsum("apq,ars,ri,si,qj->pj", factors, factors, C.conj(), C, C, optimize=True)
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=LIMIT,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as directory:
        print(f"writing {16 * N**4 / 1e9:.2f} GB to {directory}", file=sys.stderr)
        write_tensor(directory, factors)
        J = da.from_zarr(directory)
        contenders = {"combdiff": cd.loads(PROGRAM).energy.grad("C"), "Dask by hand": by_hand}
        seconds, errors = {name: [] for name in contenders}, {}
        for _ in range(3):
            for name, gradient in contenders.items():
                start = np.array([time.perf_counter(), cpu_seconds(client)])
                result = gradient(C, J).compute()
                seconds[name].append([time.perf_counter(), cpu_seconds(client)] - start)
                errors[name] = np.abs(result - expected).max() / np.abs(expected).max()
                assert errors[name] < 1e-12
        peak = max(client.run(peak_bytes).values())
    print(f"tensor {J.nbytes / 1e9:.2f} GB = {J.nbytes / (WORKERS * LIMIT):.2f} times the workers' memory")
    print(f"largest worker {peak / 1e6:.0f} MB of {LIMIT / 1e6:.0f} MB")
    print(f"{'':<14}{'wall (s)':>14}{'CPU (s)':>10}{'relative error':>16}")
    for name in contenders:
        wall, cpu = np.min(seconds[name], 0)
        print(f"{name:<14}{wall:>14.2f}{cpu:>10.2f}{errors[name]:>16.0e}")


if __name__ == "__main__":
    main()
