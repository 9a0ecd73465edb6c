"""Reading a stationary kernel from a few columns."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import closures
import families
from conftest import assert_converged, slow_but
from operator_adapters import EPS
from operator_logdet import logdet
from operator_logdet._factors import read_kernel
from point_sets import clusters, repeated, uniform

N = 600
SQUARE, RANDOM = uniform(N), np.random.default_rng(1).standard_normal(N)
UNEVEN = np.sign(RANDOM) * np.exp(RANDOM[::-1])
GRID = np.argwhere(np.ones((25, 24))) * 1.0
#: The points, and the matrix on them.
KERNELS = {
    "Matern": lambda: (SQUARE, closures.matern(SQUARE)),
    "Gaussian": lambda: (SQUARE, np.exp(-50 * cdist(SQUARE, SQUARE) ** 2) + 1e-3 * np.eye(N)),
    "singular": lambda: (GRID, 1 / (cdist(GRID, GRID) + 0.3 * np.eye(N))),
    "a line": lambda: (SQUARE[:, :1], closures.matern(SQUARE[:, :1])),
    "tilted": lambda: (SQUARE, closures.matern(SQUARE @ [[3, 0.5], [0, 0.3]])),
    "unlike units": lambda: (SQUARE * [1e5, 1] + 1e6, closures.matern(SQUARE)),
    "six inputs": lambda: (x := uniform(N, 6), closures.matern(x * np.geomspace(1, 9, 6), 3.0)),
    "clusters": lambda: (x := clusters(N), closures.matern(x)),
    "repeated points": lambda: (x := repeated(N), closures.matern(x)),
    "two pieces": lambda: (x := closures.two_pieces(N), closures.matern(x)),
    "uneven noise": lambda: (SQUARE, closures.matern(SQUARE, noise=RANDOM**2 + 0.01)),
    "scaled": lambda: (SQUARE, UNEVEN[:, None] * closures.matern(SQUARE) * UNEVEN),
    "scaled, short": lambda: (SQUARE, UNEVEN[:, None] * closures.matern(SQUARE, 0.03) * UNEVEN),
}


def read(points, A):
    return read_kernel(A.dot, points, EPS, np.random.default_rng(0))


@pytest.mark.parametrize("name", KERNELS)
def test_the_entries_are_read(name):
    points, A = KERNELS[name]()
    root = np.linalg.inv(np.linalg.cholesky(A))
    assert np.linalg.norm(root @ read(points, A).evaluate() @ root.T - np.eye(N)) < 0.05


@pytest.mark.parametrize(
    "points, A",
    [
        (SQUARE, closures.warped(SQUARE)),
        (SQUARE[::-1], closures.matern(SQUARE)),
        (0 * SQUARE, closures.matern(SQUARE)),
        (SQUARE, np.diag(1 + RANDOM**2)),
        (SQUARE, np.eye(N) + np.outer(RANDOM, RANDOM) * (RANDOM[:, None] * RANDOM > 0)),
    ],
)
def test_anything_else_is_rejected(points, A):
    assert read(points, A) is None


CASES = [name for name in families.DENSE_CLOSURES if name.startswith("read kernel")]


@pytest.mark.parametrize("name", slow_but(CASES[-1:], CASES))
def test_the_answer_is_about_the_operator(name):
    A, exact, _ = families.family(name)
    result = logdet(A, method="iterative", atol=0.3, rng=0)
    assert_converged(result, exact)
    assert "the kernel in its columns" in result.method and result.matvecs < 1000
