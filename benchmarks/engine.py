"""The cost of the machinery: equal work beside the peers, overheads, scaling and start-up.

python benchmarks/engine.py [SECTION ...]
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial
from statistics import geometric_mean

import numpy as np
from scipy.sparse.linalg import LinearOperator

import contenders
import workloads
from measure import available, main, measure, row, table, workload
from operator_adapters._runtime.blocks import empty_block
from operator_adapters._runtime.compiled import in_parallel, use_workers
from operator_logdet import SLQ, as_operator, logdet
from operator_logdet._sampling.probes import Probes

EQUAL = SLQ(probes=16, steps=30)
SPARSE = "poisson2d", "poisson3d", "stiffness"


def equal_work() -> None:
    """16 probes of 30 steps, in double precision on two threads, with no preconditioner."""
    table("workload", "ours, s", "peer", "peer, s", "ratio")
    ratios = []
    for name, problem in available([*SPARSE, "gp_matern"]):
        peer = contenders.imate if name in SPARSE else contenders.matfree
        ours = measure(partial(contenders.ours, problem, method=EQUAL))
        theirs = measure(partial(peer, problem, probes=16, steps=30))
        row(
            name,
            ours.seconds,
            peer.__name__,
            theirs.note or theirs.seconds,
            theirs.seconds / ours.seconds,
        )
        ratios += [theirs.seconds / ours.seconds] * (name in SPARSE)
    row("geometric mean", "", "imate", "", geometric_mean(ratios))


def best_seconds(call, repeats: int = 10) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def bandwidth() -> None:
    """A sparse step reads the matrix and moves six blocks. The yardstick is ``x += y`` in NumPy."""
    x, y = empty_block(10**6, 16), empty_block(10**6, 16)
    x[:] = y[:] = 1.0

    def add(first: int, last: int) -> None:
        x[first:last] += y[first:last]

    with use_workers(contenders.THREADS):
        machine = 3 * x.nbytes / best_seconds(lambda: in_parallel(add, len(x), 1e9)) / 1e9
        table("workload", "ms a step", "GB/s", "machine, GB/s", "share")
        for name, problem in available(SPARSE):
            A = problem.operator
            seconds = best_seconds(Probes(as_operator(A)).start(0, 0, 16).step)
            moved = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + 6 * 16 * 8 * A.shape[0]
            rate = moved / seconds / 1e9
            row(name, 1e3 * seconds, rate, machine, f"{rate / machine:.0%}")


def overhead() -> None:
    """The share of the time spent outside the user's operator, on deblur."""
    A, inside = workload("deblur").operator, [0.0]

    def matvec(x: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        product = A.matvec(x)
        inside[0] += time.perf_counter() - start
        return product

    def share(method: str | SLQ) -> float:
        inside[0], start = 0.0, time.perf_counter()
        logdet(LinearOperator(A.shape, matvec, dtype=float), method=method, rng=0)
        return 1 - inside[0] / (time.perf_counter() - start)

    table("method", "seconds", "outside the operator")
    for method in "auto", EQUAL:
        run = measure(partial(share, method))
        row(method, run.seconds, f"{run.result:.1%}")


def scaling() -> None:
    """Time a step and peak memory for 16 probes, as the unknowns and the depth grow."""
    table("unknowns", "steps", "ms a step", "peak MB", "blocks of 16")
    for side, steps in (316, 30), (1000, 30), (1000, 300), (3162, 30):
        problem, size = workloads.poisson2d(side), side**2
        run = measure(partial(contenders.ours, problem, method=SLQ(probes=16, steps=steps)))
        row(
            size,
            steps,
            1e3 * run.seconds / steps,
            run.megabytes,
            run.megabytes * 2**20 / (128 * size),
        )


FIRST_CALL = """
import scipy.sparse as sp
from operator_logdet import logdet
logdet(sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000)), method="slq")
"""


def startup() -> None:
    """A new process: the import and a first small SLQ call."""
    table("cache", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", FIRST_CALL],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        call = partial(subprocess.run, command, env=environment, check=True)
        row("cold", best_seconds(call, 1))
        row("warm", best_seconds(call, 3))


def _cluster_seconds(count: int, A: LinearOperator, method: SLQ | str, **keywords) -> float:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        logdet(A, method=SLQ(probes=32, steps=2), executor=client)
        return best_seconds(lambda: logdet(A, method=method, rng=0, executor=client, **keywords), 2)


def cluster() -> None:
    """One single-threaded Dask worker against two, on deblur, whose matvec dominates."""
    A = workloads.deblur(256).operator
    table("run", "one worker, s", "two workers, s", "speed-up")
    for label, method, keywords in (
        ("32 probes of 30 steps", SLQ(probes=32, steps=30), {}),
        ('"slq" at rtol=4e-4', "slq", {"rtol": 4e-4}),
    ):
        one, two = (_cluster_seconds(count, A, method, **keywords) for count in (1, 2))
        row(label, one, two, one / two)
    probes, tasks = Probes(as_operator(A)), 400
    trivial = _cluster_seconds(2, np.eye(4) + 1, SLQ(probes=64 * tasks, steps=2))
    table("operator, bytes", "result of 16 probes x 30 steps, bytes", "serial ms a task")
    row(
        len(pickle.dumps(probes)),
        len(pickle.dumps(probes.run(0, 0, 16, 30))),
        1e3 * trivial / tasks,
    )


if __name__ == "__main__":
    main(equal_work, bandwidth, overhead, scaling, startup, cluster)
