"""Threads, processes, executors and a real Dask cluster on this machine's loopback address."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array
import joblib
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from distributed import Client, LocalCluster
from scipy.sparse.linalg import LinearOperator

import workloads
from conftest import FIXED, assert_converged
from families import opaque, rotated
from operator_adapters._runtime import threads
from operator_logdet import SLQ, KernelOperator, logabsdet, logdet, logdet_and_grad

LARGE = workloads.poisson2d(250).operator  # large enough for the kernels to use threads


def seeded(seed, **keywords):
    return logdet(LARGE, method=FIXED, rng=seed, **keywords)


def assert_same(first, second):
    assert (first, *first.interval) == pytest.approx((second, *second.interval), rel=1e-10)
    assert first.matvecs == second.matvecs


@pytest.mark.slow
def test_any_number_of_threads_gives_identical_results():
    kernel = KernelOperator(np.random.default_rng(0).random((5000, 2)), "matern32", noise=0.1)
    for A in LARGE, kernel:
        results = [logdet(A, method="iterative", rng=0, workers=count) for count in (1, 2, 7)]
        assert len({(float(result), result.interval) for result in results}) == 1


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(seeded, range(6))) == list(map(seeded, range(6)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods()[:2])
def test_processes_started_after_a_call(start):
    expected = [seeded(0), seeded(1)]
    with multiprocessing.get_context(start).Pool(2) as pool:
        assert pool.map_async(seeded, [0, 1]).get(timeout=120) == expected


@pytest.mark.slow
def test_joblib_workers():
    calls = [joblib.delayed(logdet)(LARGE, method=FIXED, rng=seed) for seed in (0, 1)]
    assert joblib.Parallel(2, timeout=120)(calls) == [seeded(0), seeded(1)]


@pytest.mark.slow
def test_a_call_from_a_thread_that_outlives_the_main_one():
    script = """
import threading
import scipy.sparse as sp

def late():
    threading.main_thread().join()
    from operator_logdet import SLQ, logdet
    print(float(logdet(2 * sp.eye_array(100_000), method=SLQ(probes=16, steps=2), workers=2)))

threading.Thread(target=late).start()
"""
    for start in "", "import operator_logdet":
        run = subprocess.run(
            [sys.executable, "-c", start + script], capture_output=True, text=True, timeout=200
        )
        assert run.stdout, run.stderr
        assert float(run.stdout) == pytest.approx(100_000 * np.log(2))


def test_work_that_a_pool_both_takes_and_refuses_is_done_once(monkeypatch):
    class OutOfThreads:  # a real pool queues the work before it tries to start a thread
        def submit(self, work, *args):
            work(*args)
            raise RuntimeError("can't start new thread")

    def count(first, last):
        visits[first:last] += 1

    visits = np.zeros(9)
    monkeypatch.setattr(threads, "_pool", OutOfThreads)
    with threads.use_workers(3):
        threads.in_parallel(count, len(visits), 1e9)
    assert (visits == 1).all()


def test_an_error_in_any_slice_reaches_the_caller():
    def fail_late(first, last):
        if first:
            raise MemoryError

    with threads.use_workers(2), pytest.raises(MemoryError):
        threads.in_parallel(fail_late, 2, 1e9)


def test_ctrl_c_stops_a_run():
    seeded(0)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        logdet(LARGE, method=SLQ(probes=16, steps=10**7))
    signal.signal(signal.SIGINT, previous)
    assert_same(seeded(0), seeded(0))


def test_a_users_operator_is_called_by_one_thread_at_a_time(grid):
    busy = threading.Lock()

    def matvec(v):
        assert busy.acquire(blocking=False)
        time.sleep(1e-4)
        busy.release()
        return grid[0] @ v

    A = LinearOperator(grid[0].shape, matvec, dtype=float)
    with ThreadPoolExecutor(4) as pool:
        assert_same(logdet(A, method=FIXED, rng=0, executor=pool), logdet(A, method=FIXED, rng=0))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["client", "processes"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.mark.slow
@pytest.mark.parametrize("method", [SLQ(probes=37, steps=20), "slq", "iterative", "subspace"])
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_any_executor_gives_the_same_result(grid, executor, method):
    for function, A in (logdet, grid[0]), (logabsdet, opaque(workloads.spatial_lag(900).operator)):
        keywords = {"method": method, "atol": 8.0, "rng": 0}
        assert_same(function(A, executor=executor, **keywords), function(A, **keywords))


@pytest.mark.slow
def test_gradient_on_an_executor(executor):
    K = KernelOperator(np.random.default_rng(0).random((200, 2)), "rbf", noise=0.1)
    there, here = (
        logdet_and_grad(K, K.derivatives(), method=SLQ(probes=16, steps=7), rng=0, executor=where)[
            1
        ]
        for where in (executor, None)
    )
    assert there == pytest.approx(here, rel=1e-8)


@pytest.mark.slow
def test_an_operator_that_cannot_be_pickled(grid, executor):
    A = opaque(grid[0])
    A.lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled"):
        logdet(A, method=FIXED, executor=executor)


def slow_elsewhere(A, log):
    """An operator that is slow enough to be sent, and notes the process of each product."""

    def matvec(v):
        time.sleep(0.025)
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return A @ v

    return LinearOperator(A.shape, matvec, dtype=float)


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["transform", "rank-"])
def test_slow_products_of_pilots_and_preconditioners_are_sent(executor, tmp_path, factor):
    if factor == "transform":
        A = scipy.linalg.toeplitz((1 + np.arange(600) / 30) ** -1.5)
    else:
        A = rotated(np.r_[np.geomspace(1e2, 1e4, 10), np.ones(590)])
    slow = slow_elsewhere(A, log := tmp_path / "log")
    keywords = {"method": "iterative", "atol": 1.0, "rng": 0}
    result = logdet(slow, executor=executor, **keywords)
    assert_same(result, logdet(LinearOperator(A.shape, A.dot, dtype=float), **keywords))
    assert factor in result.method
    assert log.read_text().split().count(str(os.getpid())) < 30 < result.matvecs / 3


def traveller(matrix, log, fatal_call=None):
    """An operator that notes each arrival in a process, and may kill one worker."""
    home = os.getpid()

    class Traveller:
        shape, calls = matrix.shape, 0

        def __setstate__(self, state):
            with (log / "arrivals").open("a") as file:
                print(os.getpid(), file=file)

        def matvec(self, v):
            self.calls += 1
            if os.getpid() != home and self.calls == fatal_call and not (log / "killed").exists():
                (log / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return matrix @ v

    return Traveller()


@pytest.mark.slow
def test_the_operator_travels_once_to_each_worker(grid, client, tmp_path):
    result = logdet(traveller(grid[0], tmp_path), method="slq", rtol=5e-3, rng=0, executor=client)
    assert_converged(result, grid[1])
    arrivals = [
        pid for pid in (tmp_path / "arrivals").read_text().split() if pid != str(os.getpid())
    ]
    assert len(arrivals) == len(set(arrivals)) == 2


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(grid, client, tmp_path):
    A, method = traveller(grid[0], tmp_path, fatal_call=400), SLQ(probes=128, steps=20)
    result = logdet(A, method=method, rng=0, executor=client)
    assert (tmp_path / "killed").exists()
    assert_same(result, logdet(A, method=method, rng=0))
    client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_overlapping_calls_leave_the_dask_configuration_alone(client):
    before, seen = dask.config.get("scheduler", None), []
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def call(entered, may_leave):
        def pause(estimate):
            seen.append((dask.config.get("scheduler", None), Client.current()))
            entered.set()
            assert may_leave.wait(60)

        return logdet(2 * np.eye(3), executor=client, callback=pause)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(call, second_in, first_out)
        assert first.result() == pytest.approx(np.log(8))
        first_out.set()
        assert second.result() == pytest.approx(np.log(8))
    assert set(seen) == {(before, client)}
    assert dask.config.get("scheduler", None) == before


@pytest.mark.slow
def test_dask_work_goes_to_the_client_that_was_named(client):
    A = client.persist(
        dask.array.from_array(sp.csr_array(2 * np.eye(40)), chunks=20, asarray=False)
    )
    dense = client.persist(2 * dask.array.eye(2, chunks=1))
    own = LinearOperator(dense.shape, lambda x: (dense @ x).compute(), dtype=float)
    assert logdet(own, executor=client) == pytest.approx(np.log(4))
    with dask.config.set(scheduler="synchronous"):
        result = logdet(A, method=SLQ(probes=4, steps=2), rng=0, executor=client)
    assert result == pytest.approx(40 * np.log(2))


@pytest.mark.slow
def test_a_dask_array_is_never_gathered(client, monkeypatch):
    matrix = workloads.gp_rbf(300).operator
    A = client.persist(dask.array.from_array(matrix + np.eye(300), chunks=150))
    compute = dask.array.Array.compute

    def guarded(self, **keywords):
        assert self.size < 300 * 300 / 2
        return compute(self, **keywords)

    monkeypatch.setattr(dask.array.Array, "compute", guarded)
    result = logdet(A, rtol=0.1, rng=0, executor=client)
    assert_converged(result, np.linalg.slogdet(matrix + np.eye(300))[1])
    with pytest.raises(ValueError, match="gather"):
        logdet(A, method="exact", executor=client)
