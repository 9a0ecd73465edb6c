"""Operators that offer only products and are not sparse: the transform, and using every core.

python benchmarks/dense_operators.py [SECTION ...] [--publish]
"""

import math
import time
import warnings
from functools import partial
from typing import Any

import numpy as np

import convolutions
import operators
from measure import measure
from operator_logdet import SLQ, ConvergenceWarning, KernelOperator, as_operator, logdet
from report import main, row, table

warnings.simplefilter("ignore", ConvergenceWarning)


def _seen_pixels(side: int) -> KernelOperator:
    """The matrix of `operators.gridded`, from its points."""
    points = np.argwhere(operators.smooth_field((side, side), 6, 0) < 0.8).astype(float)
    return KernelOperator(points, "matern32", lengthscale=15.0, noise=0.01)


def transforms() -> None:
    """The default method at atol=1, with at most 4,000 products."""
    table("operator", "unknowns", "matvecs", "error", "seconds", "peak MB", "factor")
    for name, build in (
        ("telescope", lambda: operators.telescope().operator),
        ("long memory", convolutions.long_memory),
        ("tomography", lambda: operators.tomography().operator),
        ("gridded", lambda: operators.gridded().operator),
        ("gridded, as a `KernelOperator`", partial(_seen_pixels, 512)),
    ):
        A = build()
        run = measure(partial(logdet, A, atol=1, rng=0, max_matvecs=4000), 600, 1)
        result, factor = run.result, run.result.method.partition("; ")[2]
        row(name, A.shape[0], result.matvecs, result.error, run.seconds, run.megabytes, factor)


def _on_two_workers(A: Any, **keywords: Any) -> tuple[Any, float]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        logdet(A, method=SLQ(probes=4, steps=2), executor=client)
        start = time.perf_counter()
        return logdet(A, executor=client, **keywords), time.perf_counter() - start


def cores() -> None:
    """The same call on one thread, declared thread safe, and on two single-threaded workers."""
    table("operator", "matvecs", "plain, s", "thread safe, s", "gain", "Dask, s", "gain")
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
        result, seconds = _on_two_workers(as_operator(A), **keywords)
        assert plain.result == safe.result and math.isclose(result, safe.result, rel_tol=1e-9)
        gains = safe.seconds, plain.seconds / safe.seconds, seconds, plain.seconds / seconds
        row(name, result.matvecs, plain.seconds, *gains)


if __name__ == "__main__":
    main(transforms, cores)
