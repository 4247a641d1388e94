import socket
import time

import numpy as np
import pytest
from portable_cases import NAMES, PROGRAM, arguments, assert_same, case

import combdiff as cd
from combdiff.cli import main
from combdiff.progress import Progress

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(array, chunks=3):
    return da.from_array(np.asarray(array), chunks)


@pytest.mark.parametrize("name", NAMES)
def test_blocks_give_what_numpy_gives(name):
    function, values, ks, result, pulled = case(name)
    gradient = function.pullback("x")(*map(lazy, values), *ks)
    assert isinstance(gradient, da.Array) and gradient.dtype == pulled.dtype
    assert_same(gradient, pulled)
    assert_same(function(lazy(values[0], 2), *values[1:]), result)


def test_nothing_is_read_until_asked_and_then_each_block_once():
    function, (x, J), *_ = case("coulomb")
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    counted = lazy(J, 2).map_blocks(read, meta=J[:0, :0, :0, :0])
    results = function.value_and_grad("x").options(checks="none").bind(J=counted)(x)
    assert not reads
    assert_same(dask.compute(*results), function.value_and_grad("x")(x, J))
    assert len(reads) == len(set(reads)) == counted.npartitions


def test_a_large_result_stays_in_blocks():
    x = da.ones((400, 2), chunks=(50, 2), dtype=np.float32)
    gradient = PROGRAM.coulomb.grad("J")(x, da.zeros((400,) * 4, chunks=50, dtype=np.float32))
    assert gradient.dtype == np.complex64 and max(gradient.chunksize) == 50


@pytest.mark.parametrize("checks", ["sample", "full"])
def test_a_false_symmetry_is_refused_when_computed(checks):
    function, (x, A), _, result, _ = case("quadratic")
    function = function.options(checks=checks)
    assert_same(function(x, lazy(A, 2)), result)
    value = function(x, lazy(np.triu(A), 2))
    with pytest.raises(cd.CombdiffError, match="`A` does not have its declared symmetry"):
        value.compute()


def test_bad_arguments_are_refused_at_once():
    with pytest.raises(cd.CombdiffError, match="`A` has 4 elements along N"):
        PROGRAM.quadratic(np.ones(3), lazy(np.eye(4)))
    x = lazy(np.arange(4.0))
    with pytest.raises(cd.CombdiffError, match="compute_chunk_sizes"):
        PROGRAM.stencil(x[x > 0])
    with pytest.raises(cd.CombdiffError, match="`head` has the entry 4"):
        PROGRAM.springs(x, [4], [0])


def test_a_singular_matrix_is_reported_when_computed():
    inverse = cd.loads("def f(A: real[N, N]) = inv(A)").f(da.ones((4, 4), chunks=2))
    with pytest.raises(cd.CombdiffError, match="singular"):
        inverse.compute()


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr("combdiff.cli.cluster._SECONDS_TO_CONNECT", 0.2)
    (tmp_path / "f.cd").write_text("def f() = 1")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["run", str(tmp_path / "f.cd"), "f", "--scheduler", address]) == 1
    assert f"cannot reach a scheduler at {address}" in capsys.readouterr().err


def test_callables_run_in_one_task():
    f = cd.loads("def f(x: real[N], g: real -> real) = sum(i: g(x[i]))").f
    x = np.arange(5.0)
    assert_same(f.grad("x")(lazy(x), (np.sin, lambda y, k: k * np.cos(y))), np.cos(x))


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as own:
        yield own


@pytest.mark.parametrize(("source", "output"), [("in.zarr", "out.zarr"), ("in.h5", "out.npz")])
def test_run_on_a_cluster_from_chunked_files(cluster, tmp_path, monkeypatch, capsys, source, output):
    h5py, zarr = pytest.importorskip("h5py"), pytest.importorskip("zarr")
    function, (x, J), *_ = case("coulomb")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("combdiff.cli.data._BLOCK_BYTES", 512)
    monkeypatch.setattr("combdiff.cli.cluster.Progress", lambda task: Progress(task, 0.001))
    (tmp_path / "f.cd").write_text(str(function))
    np.save("x.npy", x)
    if source.endswith("zarr"):
        zarr.open_group(source, mode="w").create_array("J", data=J, chunks=(2,) * 4)
    else:
        with h5py.File(source, "w") as file:
            file.create_dataset("J", data=J, chunks=(2,) * 4)
    command = f"run f.cd coulomb --wrt x --data {source} --data x.npy -o {output} --scheduler"
    before = cluster.scheduler.n_tasks
    with dask.config.set(scheduler=None):
        assert main([*command.split(), cluster.scheduler_address]) == 0
    saved = zarr.open_group(output, mode="r") if output.endswith("zarr") else dict(np.load(output))
    assert_same(saved["coulomb_grad_x"][...], function.grad("x")(x, J))
    assert cluster.scheduler.n_tasks > before + 16
    assert " tasks\n" in capsys.readouterr().err


def test_a_worker_that_stops_midway_changes_nothing(cluster, tmp_path):
    import distributed
    import psutil

    x, J = arguments(PROGRAM.coulomb, seed=3)
    released = tmp_path / "released"

    def read(block, block_id=None):
        while block_id == (1, 1, 1, 1) and not released.exists():
            time.sleep(0.01)
        return block

    gradient = PROGRAM.coulomb.grad("x")
    with distributed.Client(cluster) as client:
        future = client.compute(gradient(x, lazy(J, 2).map_blocks(read, meta=J[:0, :0, :0, :0])))
        try:
            deadline = time.monotonic() + 60
            while not (holders := [address for address, keys in client.has_what().items() if len(keys) > 1]):
                assert time.monotonic() < deadline
                time.sleep(0.01)
            (victim,) = [nanny for nanny in cluster.workers.values() if nanny.worker_address == holders[0]]
            psutil.Process(victim.pid).kill()
            assert not future.done()
        finally:
            released.touch()
        assert_same(future.result(timeout=60), gradient(x, J))
        assert holders[0] not in client.nthreads()


def unreadable(shape, chunks, dtype=float):
    def fail(block):
        raise AssertionError("a block was computed")

    return da.zeros(shape, chunks=chunks, dtype=dtype).map_blocks(
        fail, meta=np.empty((0,) * len(shape), dtype)
    )


def test_gathers_and_masks_with_exchanged_subscripts_differ():
    z = np.arange(16.0).reshape(4, 4) ** 2
    f = cd.loads("domain K periodic def f(z: real[K, K]) = array(k, q: z[k+1, q+1] - z[q+1, k+1])").f
    rolled = np.roll(z, (-1, -1), (0, 1))
    assert_same(f(lazy(z, 2)), rolled - rolled.T)
    g = cd.loads("def g(z: real[N, N], t: index(N)[N, N]) = array(i, j: z[t[i, j], 0] - z[t[j, i], 0])").g
    table = np.triu(np.arange(4))
    for given in (table, lazy(table, 3)):
        assert_same(g(lazy(z, 2), given), z[table, 0] - z[table.T, 0])


def test_tables_stay_lazy_and_are_checked_when_computed():
    function, (x, head, tail), *_ = case("springs")
    both = function.value_and_grad("x")
    both(x, unreadable(head.shape, 2, int), tail)
    assert_same(both(lazy(x, 2), lazy(head, 2), tail), both(x, head, tail))
    with pytest.raises(cd.CombdiffError, match="`head` has the entry 4"):
        function(np.arange(4.0), lazy([4]), [0]).compute()


def test_computed_tables_stay_lazy():
    def picked(x, w):
        best = x[np.arange(len(x)), np.argmax(w, 1)]
        return np.sum(best**2) + np.sum(x[0][np.argsort(w[1])] * x[2])

    both, (x, w) = cd.function(picked).value_and_grad("x"), np.random.default_rng(0).normal(size=(2, 5, 4))
    both(unreadable(x.shape, 2), unreadable(x.shape, 2))
    assert_same(both(lazy(x, 2), lazy(w, 3)), both(x, w))


def test_a_slice_that_is_too_large_for_a_block():
    program = cd.loads("""
        def ordered(x: real[B, N]) = sort(x)
        def largest(x: real[B, N]) = max(x)
        def inverse(x: real[N, N]) = inv(x)""")
    x = np.random.default_rng(0).normal(size=(20, 20))
    with dask.config.set({"array.chunk-size": 400}):
        rows = program.ordered(lazy(x, (10, 5)))
        assert rows.chunksize == (2, 20)
        assert_same(rows, np.sort(x))
        with pytest.raises(cd.CombdiffError, match="on Dask `sort` needs"):
            program.ordered(lazy(x.reshape(2, 200), 10))
        assert_same(program.largest(lazy(x.reshape(2, 200), 10)), x.max())
        with pytest.warns(cd.CombdiffWarning, match="on Dask `inv` needs"):
            assert_same(program.inverse(lazy(x, 5)), np.linalg.inv(x))
