"""The problems that users bring, built the way their own fields build them.

    python benchmarks/problems.py [NAME ...]    # prints size and entries

`PROBLEMS[name]()` builds one. Unlike the ten workloads they have no closed form: take the truth
from a factorization, at a smaller size where the full one does not fit. Needs NumPy, SciPy, PyLops.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay, KDTree


def mesh(n: int, seed: int = 0) -> tuple[np.ndarray, sp.csr_array]:
    """The lumped mass and the stiffness of linear elements on a jittered triangulation."""
    rng, m = np.random.default_rng(seed), round(n**0.5)
    x = np.stack(np.meshgrid(*[np.arange(m, dtype=float)] * 2), -1).reshape(-1, 2)
    x += 0.3 * rng.uniform(-1, 1, x.shape) * ((x > 0) & (x < m - 1))
    cells = Delaunay(x / m).simplices
    edges = (x[cells[:, [2, 0, 1]]] - x[cells[:, [1, 2, 0]]]) / m
    area = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    local = np.einsum("cik,cjk->cij", edges, edges) / (4 * area[:, None, None])
    where = cells.repeat(3, axis=1).ravel(), np.tile(cells, 3).ravel()
    return np.bincount(cells.ravel(), area.repeat(3) / 3), sp.csr_array((local.ravel(), where))


def matern_precision(n: int, span: float, seed: int = 0) -> sp.csr_array:
    """The SPDE precision of a unit-variance Matern field (nu = 1) whose range is `span`."""
    mass, stiffness = mesh(n, seed)
    kappa2 = 8 / span**2
    root = kappa2 * sp.diags_array(mass) + stiffness
    q = root @ sp.diags_array(1 / mass) @ root / (4 * np.pi * kappa2)
    return sp.csr_array((q + q.T) / 2)


def observed(n: int, share: float, seed: int) -> Any:
    """The precision that noisy observations of a random share of the unknowns add."""
    return sp.diags_array(10.0 * (np.random.default_rng(seed).random(n) < share))


def spde(n: int = 490_000, span: float = 0.05, seed: int = 0) -> sp.csr_array:
    """The posterior precision of a spatial field, as INLA and TMB form it."""
    q = matern_precision(n, span, seed)
    return sp.csr_array(q + observed(q.shape[0], 0.05, seed))


def spacetime(n: int = 4900, times: int = 60, seed: int = 0) -> sp.csr_array:
    """The same with an AR(1) in time. The observations spoil the Kronecker structure."""
    middle = np.r_[1, np.full(times - 2, 1.64), 1]
    ar = sp.diags_array(
        [np.full(times - 1, -0.8), middle, np.full(times - 1, -0.8)], offsets=[-1, 0, 1]
    )
    q = sp.kron(ar / 0.36, matern_precision(n, 0.2, seed))
    return sp.csr_array(q + observed(q.shape[0], 0.1, seed))


def darcy(m: int = 100, seed: int = 0) -> sp.csr_array:
    """Flow through a cube of log-normal permeability, whose contrast is about a million."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal((m + 2,) * 3), 2.0)
    k = np.exp(1.5 * field / field.std()).ravel()
    step, one = (
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(m + 1, m + 2)),
        sp.eye_array(m + 2),
    )
    axes = [(step, one, one), (one, step, one), (one, one, step)]
    grad = sp.vstack([sp.kron(sp.kron(a, b), c) for a, b, c in axes]).tocsr()
    inside = np.flatnonzero(np.pad(np.ones((m,) * 3), 1))
    faces = sp.diags_array(2 / (abs(grad) @ (1 / k)))
    return sp.csr_array(grad[:, inside].T @ faces @ grad[:, inside])


def crossed_design(users: int, items: int, rows: int, seed: int = 0) -> sp.csr_array:
    """The design matrix of two crossed random effects, with some very busy levels."""
    rng = np.random.default_rng(seed)
    blocks = []
    for levels in (users, items):
        weights = rng.lognormal(0, 1.2, levels)
        chosen = rng.choice(levels, rows, p=weights / weights.sum())
        blocks.append(sp.csr_array((np.ones(rows), (np.arange(rows), chosen)), (rows, levels)))
    return sp.hstack(blocks, "csr")


def crossed(
    users: int = 70_000, items: int = 30_000, rows: int = 2_000_000, seed: int = 0
) -> sp.csr_array:
    """The mixed-model equations of those effects."""
    z = crossed_design(users, items, rows, seed)
    return sp.csr_array(z.T @ z + 2.0 * sp.eye_array(users + items))


def weights(n: int = 200_000, seed: int = 3) -> sp.csr_array:
    """Row-standardized 6-nearest-neighbour weights W: not similar to a symmetric matrix."""
    x = np.random.default_rng(seed).random((n, 2))
    neighbours = KDTree(x).query(x, k=7)[1][:, 1:].ravel()
    return sp.csr_array((np.full(6 * n, 1 / 6), neighbours, np.arange(0, 6 * n + 1, 6)), (n, n))


def inpainting(m: int = 512, seed: int = 0) -> Any:
    """A posterior precision in PyLops: blur, 40% of the pixels lost, and a smoothness prior."""
    h = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D(
        (m, m), h=np.outer(h, h) / h.sum() ** 2, offset=(4, 4)
    )
    kept = pylops.Diagonal(1.0 * (np.random.default_rng(seed).random((m, m)) < 0.6))
    grad = pylops.Gradient((m, m), kind="forward")
    return 100 * blur.H @ kept @ blur + grad.H @ grad + 0.01 * pylops.Identity((m, m))


PROBLEMS: dict[str, Callable[..., Any]] = {
    build.__name__: build for build in (spde, spacetime, darcy, crossed, weights, inpainting)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        a = PROBLEMS[name]()
        print(f"{name:12} n = {a.shape[0]:>9,}  entries = {getattr(a, 'nnz', 0):>11,}")
