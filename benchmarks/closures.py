"""Dense matrices whose distant interactions have low rank, to be hidden behind their products."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

from point_sets import clusters, repeated, uniform

SIZE = 2000


def matern(points: np.ndarray, length: float = 0.1, noise: Any = 0.01) -> np.ndarray:
    r = cdist(points, points) * 3**0.5 / length
    return (1 + r) * np.exp(-r) + np.diag(np.broadcast_to(noise, len(points)))


def two_pieces(count: int) -> np.ndarray:
    """Two strips that lie too far apart to be coupled, with their points interleaved."""
    points = uniform(count)
    return points + 100 * (points[:, :1] > 0.5)


def warped(points: np.ndarray) -> np.ndarray:
    """A covariance whose length scale changes from place to place."""
    return matern(points + 0.1 * np.sin(7 * points[:, ::-1]))


def waves(points: np.ndarray) -> np.ndarray:
    """A complex Hermitian covariance."""
    phases = np.exp(9j * points[:, 0])
    return phases[:, None] * matern(points) * phases.conj()


def rough(side: int) -> np.ndarray:
    """A fractional Laplacian on a square, with its unknowns shuffled."""
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    sines = np.sin(np.outer(angles, np.arange(1, side + 1))) * (2 / (side + 1)) ** 0.5
    vectors = np.random.default_rng(0).permutation(np.kron(sines, sines))
    return (vectors * np.add.outer(*[2 - 2 * np.cos(angles)] * 2).ravel() ** 0.75) @ vectors.T


def inexact(matrix: np.ndarray, error: float) -> LinearOperator:
    """Products that are each rounded to a multiple of about `error` times their size."""

    def product(x: np.ndarray) -> np.ndarray:
        step = error * np.linalg.norm(image := matrix @ x, axis=0) / len(x) ** 0.5 + 1e-300
        return np.round(image / step) * step

    return LinearOperator(matrix.shape, product, product, product, float, product)


#: What strains the search for a geometry, or the regressions.
MATRICES: dict[str, Callable[[], np.ndarray]] = {
    "a square": lambda: warped(uniform(SIZE)),
    "a line": lambda: matern(uniform(SIZE, 1), 0.01, 1e-4),
    "clusters": lambda: matern(clusters(SIZE)),
    "repeated points": lambda: matern(repeated(SIZE)),
    "two pieces": lambda: matern(two_pieces(SIZE)),
    "float32": lambda: matern(uniform(SIZE), noise=0.1).astype(np.float32),
    "complex": lambda: waves(uniform(SIZE)),
    "a rough operator": lambda: rough(45),
}
