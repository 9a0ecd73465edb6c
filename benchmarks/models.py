"""Matrix-free kernels, gradients and shift curves.

python benchmarks/models.py [SECTION ...] [--publish]
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import workloads
from measure import measure
from operator_logdet import KernelOperator, logdet, logdet_and_grad, logdet_shifted
from report import main, row, table

LENGTH, NOISE = 0.3, 0.01


def points(count: int) -> np.ndarray:
    return np.random.default_rng(2).random((count, 3))


def covariance(x: np.ndarray) -> KernelOperator:
    return KernelOperator(x, "matern32", lengthscale=LENGTH, noise=NOISE)


def matern(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    s = cdist(x, y) * (np.sqrt(3) / LENGTH)
    return (1 + s) * np.exp(-s)


def tiled_numpy(x: np.ndarray, block: np.ndarray, tile: int = 256) -> np.ndarray:
    """The product by cache-sized tiles, using symmetry as we do."""
    out = NOISE * block
    for i in range(0, len(x), tile):
        for j in range(i, len(x), tile):
            rows, columns = slice(i, i + tile), slice(j, j + tile)
            entries = matern(x[rows], x[columns])
            out[rows] += entries @ block[columns]
            if i != j:
                out[columns] += entries.T @ block[rows]
    return out


def product() -> None:
    """A product with 16 columns on 20,000 points."""
    x, block = points(20_000), np.random.default_rng(0).standard_normal((20_000, 16))
    ours, theirs = measure(lambda: covariance(x) @ block), measure(partial(tiled_numpy, x, block))
    assert np.allclose(ours.result, theirs.result)
    table("KernelOperator, s", "tiled NumPy, s", "ratio")
    row(ours.seconds, theirs.seconds, theirs.seconds / ours.seconds)


def gradient() -> None:
    """The value with three gradients against the value alone, on a stored 10,000-point kernel."""
    x = points(10_000)
    s = cdist(x, x) * (np.sqrt(3) / LENGTH)
    derivatives = [s**2 * np.exp(-s) / LENGTH, (1 + s) * np.exp(-s), np.eye(len(x))]
    A = derivatives[1] + NOISE * derivatives[2]
    alone = measure(partial(logdet, A, rng=0))
    both = measure(partial(logdet_and_grad, A, derivatives, rng=0))
    table("value, s", "value and gradient, s", "ratio")
    row(alone.seconds, both.seconds, both.seconds / alone.seconds)


def curve() -> None:
    """A curve read at 100 shifts against "slq" at the hardest: mean matvecs of 5 seeds."""
    A, shifts = workloads.poisson2d(300).operator, np.geomspace(1e-3, 10, 100)
    hardest = A + shifts[0] * sp.eye_array(A.shape[0])
    alone = np.mean([logdet(hardest, method="slq", rng=seed).matvecs for seed in range(5)])
    table("method of the curve", "matvecs", '"slq" at the hardest shift', "ratio")
    for method in "slq", "auto":
        curves = [
            logdet_shifted(A, (shifts[0], shifts[-1]), method=method, rng=seed) for seed in range(5)
        ]
        assert all(result(t).converged for result in curves for t in shifts)
        matvecs = np.mean([result.matvecs for result in curves])
        row(method, matvecs, alone, matvecs / alone)


if __name__ == "__main__":
    main(product, gradient, curve)
