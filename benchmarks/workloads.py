"""The ten reference workloads, each with its exact log-determinant.

    python benchmarks/workloads.py [NAME ...]    # prints size and exact value

`WORKLOADS[name]()` builds one. Exact values come from a closed form or a direct
factorization, never from an estimator. Needs NumPy, SciPy and PyLops.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist


class MissingDataError(FileNotFoundError):
    """The public matrices are not where LOGDET_DATA points."""


class Workload(NamedTuple):
    operator: Any
    exact: float
    hermitian: bool = True  # True: for logdet. False: for logabsdet.


def matrix(name: str) -> sp.csr_array:
    """One of the public matrices, from the folder that LOGDET_DATA names."""
    path = Path(os.environ.get("LOGDET_DATA", "")) / f"{name}.mtx.gz"
    if not path.is_file():
        raise MissingDataError(f"set LOGDET_DATA to a folder that holds {path.name}")
    return sp.csr_array(scipy.io.mmread(path))


#: log|det| of each square public matrix, from a sparse LU factorization, and if it is definite.
MATRICES = {
    "1138_bus": (4240.821185, True),
    "bcsstk13": (38330.044617, True),
    "ani4": (-1433.765824, True),
    "hangGlider_2": (1105.481212, False),
    "olm1000": (4728.914742, False),
    "west0479": (307.617596, False),
    "young1c": (4062.629754, False),
}


def tridiagonal(m: int, below: float, middle: float, above: float) -> tuple[Any, np.ndarray]:
    """A tridiagonal Toeplitz matrix and its eigenvalues."""
    t = sp.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(m, m))
    return t, middle - 2 * np.sqrt(below * above) * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))


def kronecker_sum(*parts: tuple[Any, np.ndarray]) -> tuple[sp.csr_array, float]:
    """The assembled Kronecker sum of (matrix, eigenvalues) pairs, and its log-determinant."""
    a, spectrum = parts[0]
    for b, eigenvalues in parts[1:]:
        a, spectrum = sp.kronsum(a, b), np.add.outer(spectrum, eigenvalues).ravel()
    return sp.csr_array(a), float(np.log(spectrum).sum())


def cholesky_logdet(a: np.ndarray) -> float:
    return float(2 * np.log(scipy.linalg.cholesky(a, check_finite=False).diagonal()).sum())


def spiked(n: int = 5000, seed: int = 50) -> Workload:
    """I + sum_j w_j x_j x_j^T with 300 sparse x_j (Han, Li, Huang and Zhu), matrix-free."""
    rng = np.random.default_rng(seed)
    j = np.arange(1, 301)
    x = rng.standard_normal((n, 300)) * (rng.random((n, 300)) < 0.025)
    f = sp.csr_array(x * np.sqrt(np.where(j <= 40, 10.0, 1.0)) / j)
    ft = f.T.tocsr()

    def apply(v: np.ndarray) -> np.ndarray:
        return v + f @ (ft @ v)

    op = LinearOperator((n, n), matvec=apply, rmatvec=apply, matmat=apply, dtype=float)
    return Workload(op, cholesky_logdet(np.eye(300) + (ft @ f).toarray()))


def poisson2d(m: int = 1000) -> Workload:
    """The 5-point Dirichlet Laplacian as CSR: a million unknowns, condition number 4e5."""
    return Workload(*kronecker_sum(*[tridiagonal(m, -1.0, 2.0, -1.0)] * 2))


def poisson3d(m: int = 100) -> Workload:
    """The 7-point Dirichlet Laplacian as CSR: a million unknowns."""
    return Workload(*kronecker_sum(*[tridiagonal(m, -1.0, 2.0, -1.0)] * 3))


def extruded_mesh(layers: int = 100) -> Workload:
    """The anisotropic finite-element matrix ani4, extruded into weakly coupled layers."""
    a = matrix("ani4")
    a = (a + a.T) / 2
    plane = a, np.linalg.eigvalsh(a.toarray())
    return Workload(*kronecker_sum(plane, tridiagonal(layers, -0.01, 0.02, -0.01)))


def stiffness(copies: int = 50) -> Workload:
    """The stiffness matrix bcsstk13, Kronecker-coupled: badly scaled, condition number 3e10."""
    a = matrix("bcsstk13")
    t, eigenvalues = tridiagonal(copies, -0.25, 1.0, -0.25)
    exact = copies * cholesky_logdet(a.toarray()) + a.shape[0] * np.log(eigenvalues).sum()
    return Workload(sp.csr_array(sp.kron(t, a)), float(exact))


#: The seed and dimensions of the points, the kernel, its length scale and the noise.
KERNELS = {"gp_rbf": (1, 2, "rbf", 0.1, 1e-2), "gp_matern": (2, 3, "matern32", 0.3, 1e-2)}


def kernel_of(name: str, n: int) -> tuple[np.ndarray, str, float, float]:
    """The points, kernel, length scale and noise of one of the two covariance matrices."""
    seed, dimensions, *rest = KERNELS[name]
    return np.random.default_rng(seed).random((n, dimensions)), *rest


def gp_rbf(n: int = 10_000) -> Workload:
    """A dense squared-exponential covariance plus noise: fast spectral decay."""
    x, _, length, noise = kernel_of("gp_rbf", n)
    k = np.exp(cdist(x, x, "sqeuclidean") / (-2 * length**2))
    k.flat[:: n + 1] += noise
    return Workload(k, cholesky_logdet(k))


def gp_matern(n: int = 10_000) -> Workload:
    """A dense Matern-3/2 covariance plus noise: slow spectral decay."""
    x, _, length, noise = kernel_of("gp_matern", n)
    k = cdist(x, x) * (np.sqrt(3) / length)
    k = (1 + k) * np.exp(-k)
    k.flat[:: n + 1] += noise
    return Workload(k, cholesky_logdet(k))


def deblur(m: int = 512) -> Workload:
    """The posterior precision C^T C + 0.01 I of Gaussian deblurring, as a PyLops operator."""
    h = np.exp(-0.5 * (np.arange(-5, 6) / 2.0) ** 2)
    h /= h.sum()
    c = pylops.signalprocessing.Convolve2D((m, m), h=np.outer(h, h), offset=(5, 5))
    s2 = scipy.linalg.svdvals(scipy.linalg.toeplitz(np.r_[h[5:], np.zeros(m - 6)])) ** 2
    exact = np.log(np.outer(s2, s2) + 0.01).sum()
    return Workload(c.H @ c + 0.01 * pylops.Identity(m * m), float(exact))


def convection(m: int = 500) -> Workload:
    """Upwind convection-diffusion as CSR: nonsymmetric and far from normal."""
    x, y = tridiagonal(m, -1.5, 2.5, -1.0), tridiagonal(m, -1.2, 2.2, -1.0)
    return Workload(*kronecker_sum(x, y), hermitian=False)


def spatial_lag(n: int = 200_000, rho: float = 0.9) -> Workload:
    """I - rho W for row-standardized 6-nearest-neighbour weights W, as CSR."""
    x = np.random.default_rng(3).random((n, 2))
    neighbours = KDTree(x).query(x, k=7)[1][:, 1:].ravel()
    w = sp.csr_array((np.full(6 * n, 1 / 6), neighbours, np.arange(0, 6 * n + 1, 6)), (n, n))
    a = sp.csr_array(sp.eye_array(n) - rho * w)
    return Workload(a, float(np.log(abs(splu(a.tocsc()).U.diagonal())).sum()), hermitian=False)


WORKLOADS: dict[str, Callable[..., Workload]] = {
    build.__name__: build
    for build in (
        spiked, poisson2d, poisson3d, extruded_mesh, stiffness,
        gp_rbf, gp_matern, deblur, convection, spatial_lag,
    )
}  # fmt: skip

if __name__ == "__main__":
    for name in sys.argv[1:] or WORKLOADS:
        workload = WORKLOADS[name]()
        print(f"{name:14} n = {workload.operator.shape[0]:>9,}  exact = {workload.exact:.6f}")
