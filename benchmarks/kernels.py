"""Gaussian processes on many points: Matern-3/2, length scale 0.1 and noise 0.05.

python benchmarks/kernels.py [SECTION ...] [--publish]
"""

import math
from functools import partial

import numpy as np

import contenders
from measure import measure
from operator_logdet import KernelOperator
from point_sets import SHAPES
from report import main, row, table
from workloads import Workload

LENGTH, NOISE = 0.1, 0.05


def ours(points: np.ndarray, **keywords: float) -> contenders.Result:
    K = KernelOperator(points, "matern32", lengthscale=LENGTH, noise=NOISE)
    return contenders.ours(Workload(K, math.nan), **keywords)


def sizes() -> None:
    """The whole call, set-up included."""
    table("points", "shape", "atol", "seconds", "peak MB", "matvecs", "claimed", "converged")
    for count, shape, atol in (
        (200_000, "square", None),
        (1_000_000, "square", None),
        (200_000, "cube", None),
        (100_000, "clusters", 1),
    ):
        seconds, megabytes, result, _ = measure(
            partial(ours, SHAPES[shape](count), atol=atol), 300, 2
        )
        cells = result.matvecs, result.claimed, str(result.converged)
        row(count, shape, atol or "default", seconds, megabytes, *cells)


def beside_gpboost() -> None:
    """100,000 points. No factorization fits, so errors are from our value at atol=0.25."""
    points = SHAPES["square"](100_000)
    reference = measure(partial(ours, points, atol=0.25, rng=1), 300, 1).result.value
    table("method", "seconds", "peak MB", "error", "claimed")
    for name, call in (
        ("ours, atol=1", partial(ours, points, atol=1)),
        ("ours, default", partial(ours, points)),
        (
            "GPBoost, 50 neighbours",
            partial(contenders.gpboost, points, "matern32", LENGTH, NOISE, 50),
        ),
        (
            "GPBoost, 20 neighbours",
            partial(contenders.gpboost, points, "matern32", LENGTH, NOISE, 20),
        ),
    ):
        run = measure(call, repeats=2)
        error = abs(run.result.value - reference)
        row(name, run.note or run.seconds, run.megabytes, error, run.result.claimed)


if __name__ == "__main__":
    ours(SHAPES["square"](30_000), atol=0.5)  # the forked processes then have the compiled code
    main(sizes, beside_gpboost)
