"""The first call, and what more cores gain on an operator of the user's.

python benchmarks/overheads.py [SECTION ...] [--publish]
"""

import math
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse.linalg import LinearOperator

import operators
from measure import Measurement, measure
from operator_logdet import SLQ, ConvergenceWarning, as_operator, logdet
from report import main, row, table

FIRST_CALL = """
import time, numpy, operators, problems
from operator_logdet import KernelOperator, logdet
A, start = {}, time.perf_counter()
logdet(A, atol=1, rng=0)
print(time.perf_counter() - start)
"""
FIRST_PROBLEMS = {
    "diffusion (65,536)": "operators.diffusion(256).operator",
    "darcy (64,000)": "problems.darcy(40)",
    "a kernel (12,000)": "KernelOperator(numpy.random.default_rng(0).random((12_000, 2)), "
    '"matern32", lengthscale=0.1, noise=0.05)',
}
#: By default a worker gives freed memory back to the system at once, which slows NumPy down.
NO_TRIMMING = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
DASK_HEADINGS = "Dask", "Dask, trimming"


def first_call_seconds(source: str, cache: str) -> float:
    """Time `logdet` in a new process, on the operator that `source` makes."""
    command = [sys.executable, "-c", FIRST_CALL.format(source)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output(command, env=environment, cwd=Path(__file__).parent))


def first_call() -> None:
    """The first call in a new process at atol=1, with an empty cache and with a full one."""
    table("problem", "empty cache, s", "full cache, s")
    for name, source in FIRST_PROBLEMS.items():
        with tempfile.TemporaryDirectory() as cache:
            row(name, first_call_seconds(source, cache), first_call_seconds(source, cache))


def _on_two_workers(A: Any, settings: dict[str, Any], **keywords: Any) -> tuple[Any, float]:
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        mock.patch.dict(os.environ),  # Dask leaves its workers' variables in this process.
        dask.config.set(settings),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        logdet(A, method=SLQ(probes=4, steps=2), executor=client)
        start = time.perf_counter()
        return logdet(A, executor=client, **keywords), time.perf_counter() - start


def _gains_from_dask(A: Any, plain: Measurement, **keywords: Any) -> list[float]:
    """Return the gain over the `plain` call on workers that do not trim, and on the usual ones."""
    runs = [_on_two_workers(A, settings, **keywords) for settings in (NO_TRIMMING, {})]
    assert all(math.isclose(result, plain.result, rel_tol=1e-9) for result, _ in runs)
    return [plain.seconds / seconds for _, seconds in runs]


def cores() -> None:
    """The same call on one thread, declared thread safe, and on two single-threaded workers."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    table("operator", "matvecs", "plain, s", "thread safe", *DASK_HEADINGS)
    for name, A, budget in (
        ("telescope", operators.telescope().operator, None),
        ("gridded", operators.gridded().operator, 1000),
        ("tomography", operators.tomography().operator, None),
    ):
        keywords = {"atol": 1, "rng": 0, "max_matvecs": budget}
        plain, safe = (
            measure(partial(logdet, as_operator(A, thread_safe=each), **keywords), 300, 1)
            for each in (False, True)
        )
        assert plain.result == safe.result
        gains = plain.seconds / safe.seconds, *_gains_from_dask(as_operator(A), plain, **keywords)
        row(name, plain.result.matvecs, plain.seconds, *gains)


def _slowed(A: Any, seconds: float) -> LinearOperator:
    """Return A with each product computed as many times over as fill these `seconds`."""
    vector = np.ones(A.shape[0])
    times = round(seconds / min(timeit.repeat(lambda: A @ vector, number=20)) * 20)

    def multiply(x: np.ndarray) -> np.ndarray:
        for _ in range(times):
            product = A @ x
        return product

    return LinearOperator(A.shape, multiply, multiply, dtype=A.dtype)


def slow_product() -> None:
    """A product of half a second, here and on two single-threaded workers."""
    A, keywords = _slowed(operators.telescope(128).operator, 0.5), {"atol": 1, "rng": 0}
    logdet(operators.telescope(128).operator, **keywords)  # This loads the compiled code.
    plain = measure(partial(logdet, A, **keywords), 600, 1)
    table("matvecs", "plain, s", *DASK_HEADINGS)
    row(plain.result.matvecs, plain.seconds, *_gains_from_dask(A, plain, **keywords))


if __name__ == "__main__":
    main(first_call, cores, slow_product)
