"""The cost of the machinery: equal work beside the peers, overheads, scaling and start-up.

python benchmarks/engine.py [SECTION ...] [--publish]
"""

import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import contenders
import families
import problems
import workloads
from measure import available, measure, workload
from operator_adapters._runtime.blocks import empty_block
from operator_adapters._runtime.compiled import in_parallel, use_workers
from operator_logdet import SLQ, as_operator, logdet
from operator_logdet._sampling.probes import Probes
from report import main, row, table
from workloads import Workload

EQUAL = SLQ(probes=16, steps=30)
SPARSE = "poisson2d", "poisson3d", "stiffness"


def sparse_matrices() -> Iterator[tuple[str, Workload]]:
    """Short rows and long ones, in the cache and beyond it, in a good order and in none."""
    yield from available([*SPARSE, "extruded_mesh"])
    for name, build in (
        ("poisson2d", lambda: workloads.poisson2d(300).operator),
        ("poisson2d, shuffled", lambda: families.shuffled(workloads.poisson2d(600).operator)),
        ("spde", problems.spde),
        ("crossed", problems.crossed),
    ):
        yield name, Workload(build(), math.nan)


def equal_work() -> None:
    """16 probes of 30 steps, in double precision on two threads, with no preconditioner."""
    table("matrix", "unknowns", "ours, s", "peer", "peer, s", "ratio")
    for name, problem in chain(sparse_matrices(), available(["gp_matern"])):
        peer = contenders.matfree if name == "gp_matern" else contenders.imate
        ours = measure(partial(contenders.ours, problem, method=EQUAL), repeats=5)
        theirs = measure(partial(peer, problem, probes=16, steps=30), repeats=2)
        times = ours.seconds, peer.__name__, theirs.note or theirs.seconds
        row(name, problem.operator.shape[0], *times, theirs.seconds / ours.seconds)


def complex_step() -> None:
    """A step of 16 probes on a magnetic Laplacian, against SciPy's product alone."""
    hop = sp.diags_array([-np.exp(0.3j), 2, -np.exp(-0.3j)], offsets=[-1, 0, 1], shape=(600, 600))
    A = sp.csr_array(sp.kronsum(hop, hop))
    block = np.ones((A.shape[0], 16), complex)
    with use_workers(contenders.THREADS):
        ours = step_seconds(A)
    theirs = best_seconds(lambda: A @ block)
    table("unknowns", "our whole step, ms", "SciPy's product, ms", "ratio")
    row(A.shape[0], 1e3 * ours, 1e3 * theirs, theirs / ours)


def best_seconds(call, repeats: int = 10) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def step_seconds(A: sp.csr_array) -> float:
    """Return the time of a step of 16 probes, in a run of twenty."""
    lanczos = Probes(as_operator(A)).start(0, 0, 16)
    return best_seconds(lambda: lanczos.advance(lanczos.steps + 20), 4) / 20


def bandwidth() -> None:
    """A sparse step reads the matrix and moves four blocks. The yardstick is ``x += y``."""
    x, y = empty_block(10**6, 16), empty_block(10**6, 16)
    x[:] = y[:] = 1.0

    def add(first: int, last: int) -> None:
        x[first:last] += y[first:last]

    with use_workers(contenders.THREADS):
        machine = 3 * x.nbytes / best_seconds(lambda: in_parallel(add, len(x), 1e9)) / 1e9
        table("workload", "unknowns", "ms a step", "GB/s", "machine, GB/s", "share")
        for name, problem in available(SPARSE):
            A = problem.operator
            seconds = step_seconds(A)
            moved = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + 4 * 16 * 8 * A.shape[0]
            rate = moved / seconds / 1e9
            row(name, A.shape[0], 1e3 * seconds, rate, machine, f"{rate / machine:.0%}")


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
        return best_seconds(lambda: logdet(A, method=method, rng=0, executor=client, **keywords), 1)


def cluster() -> None:
    """The messages to Dask workers, and the cost of an empty task."""
    A = workload("deblur").operator
    probes, tasks = Probes(as_operator(A)), 200
    trivial = _cluster_seconds(2, np.eye(4) + 1, SLQ(probes=64 * tasks, steps=2))
    table("operator, bytes", "result of 16 probes x 30 steps, bytes", "serial ms a task")
    row(
        len(pickle.dumps(probes)),
        len(pickle.dumps(probes.run(0, 0, 16, 30))),
        1e3 * trivial / tasks,
    )


if __name__ == "__main__":
    main(equal_work, complex_step, bandwidth, overhead, scaling, startup, cluster)
