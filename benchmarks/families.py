"""Families of matrices with known answers, for the calibration study and the tests."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import workloads
from operator_logdet import KernelOperator


class Family(NamedTuple):
    operator: Any
    exact: float
    hermitian: bool = True


def opaque(matrix: Any) -> LinearOperator:
    """Hide a matrix behind its products, which keep its precision."""
    adjoint = matrix.conj().T

    def forward(x: np.ndarray) -> np.ndarray:
        return matrix @ x

    def backward(x: np.ndarray) -> np.ndarray:
        return adjoint @ x

    return LinearOperator(matrix.shape, forward, backward, forward, matrix.dtype, backward)


def unitary(n: int, dtype: Any = float, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, n))
    if np.dtype(dtype).kind == "c":
        noise = noise + 1j * rng.standard_normal((n, n))
    return np.linalg.qr(noise)[0]


def rotated(eigenvalues: Any, dtype: Any = float) -> np.ndarray:
    """A dense Hermitian matrix with these eigenvalues and random eigenvectors."""
    q = unitary(len(eigenvalues), dtype)
    matrix = (q * eigenvalues) @ q.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


def mixed(eigenvalues: np.ndarray) -> sp.csr_array:
    """A sparse matrix with these eigenvalues, mixed at random in groups of four."""
    rng = np.random.default_rng(0)
    groups = rng.permutation(eigenvalues).reshape(-1, 1, 4)
    q = np.linalg.qr(rng.standard_normal((len(groups), 4, 4)))[0]
    blocks = (q * groups) @ q.transpose(0, 2, 1)
    index = np.arange(len(groups) + 1)
    return sp.bsr_array(((blocks + blocks.transpose(0, 2, 1)) / 2, index[:-1], index)).tocsr()


def from_matrix(matrix: Any, hide: bool = True, hermitian: bool = True) -> Family:
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    exact = np.linalg.slogdet(dense.astype(np.result_type(dense, float)))[1]
    return Family(opaque(matrix) if hide else matrix, float(exact), hermitian)


def from_spectrum(eigenvalues: np.ndarray) -> Family:
    return from_matrix(rotated(eigenvalues) if len(eigenvalues) <= 200 else mixed(eigenvalues))


def public(name: str) -> Family:
    return from_matrix(workloads.matrix(name), hermitian=workloads.MATRICES[name][1])


def stored(workload: workloads.Workload) -> Family:
    return Family(*workload)


def rbf_with_jitter() -> np.ndarray:
    x = np.random.default_rng(0).random((200, 2))
    return np.exp(-cdist(x, x, "sqeuclidean") / 0.18) + 1e-6 * np.eye(200)


def kernel_operator() -> Family:
    x = np.random.default_rng(0).random((256, 3))
    s = cdist(x, x) * np.sqrt(3) / 0.5
    exact = np.linalg.slogdet((1 + s) * np.exp(-s) + 0.01 * np.eye(256))[1]
    return Family(KernelOperator(x, "matern32", lengthscale=0.5, noise=0.01), float(exact))


def localized() -> Family:
    """The identity but for one eigenvector, to which half of all sign vectors are orthogonal."""
    matrix = sp.eye_array(400).tolil()
    matrix[:2, :2] = np.eye(2) + 500 * np.array([[1, -1], [-1, 1]])
    return from_matrix(matrix.tocsr())


def nonsymmetric() -> Family:
    matrix = (unitary(150, seed=1) * np.geomspace(1, 20, 150)) @ unitary(150, seed=2)
    return from_matrix(matrix, hermitian=False)


def badly_scaled() -> Family:
    scales = sp.diags_array(10 ** np.random.default_rng(0).uniform(0, 5, 400))
    return from_matrix((scales @ workloads.poisson2d(20).operator @ scales).tocsr(), hide=False)


def large() -> Family:
    """Large enough for a pilot of four probes."""
    n = 60_000
    eigenvalues = np.r_[np.full(n // 2, 2.0), np.linspace(3, 9, n // 2)]
    return Family(mixed(eigenvalues), float(np.log(eigenvalues).sum()))


_BUILDERS: dict[str, Callable[[], Family]] = {
    "one dominant eigenvalue": lambda: from_spectrum(np.r_[1e6, np.ones(199)]),
    "five dominant eigenvalues": lambda: from_spectrum(
        np.r_[np.geomspace(1e3, 1e7, 5), np.linspace(1, 1.1, 195)]
    ),
    "one dominant, nearly diagonal": lambda: from_matrix(
        np.diag(np.linspace(1, 9, 200)) + 1e3 * np.ones((200, 200))
    ),
    "one localized eigenvector": localized,
    "tight clusters": lambda: from_spectrum(
        np.repeat([1.0, 30, 1e3, 1e5], 100) * np.linspace(1, 1 + 1e-6, 400)
    ),
    "1% at 1e-10 below the bulk": lambda: from_spectrum(
        np.r_[np.linspace(1e-10, 2e-10, 10), np.linspace(1, 10, 990)]
    ),
    "0.3% at 1e-9 below a wide bulk": lambda: from_spectrum(
        np.r_[np.full(3, 1e-9), np.geomspace(1e-2, 1, 997)]
    ),
    "power law, condition 1e6": lambda: from_spectrum(np.arange(1.0, 1001) ** -2),
    "power law, condition 1e12": lambda: from_spectrum(np.arange(1.0, 1001) ** -4),
    "log-uniform, condition 1e3": lambda: from_spectrum(np.geomspace(1, 1e3, 1000)),
    "log-uniform, condition 1e12": lambda: from_spectrum(np.geomspace(1, 1e12, 1000)),
    "kernel with 1e-6 jitter": lambda: from_matrix(rbf_with_jitter()),
    "logs that cancel": lambda: from_spectrum(np.geomspace(0.1, 10, 1000)),
    "diagonal": lambda: from_matrix(sp.diags_array(np.geomspace(1, 1e3, 1000)).tocsr()),
    "n = 1": lambda: from_matrix(np.array([[3.0]])),
    "n = 2": lambda: from_spectrum(np.array([2.0, 7.0])),
    "n = 10": lambda: from_spectrum(np.geomspace(2, 500, 10)),
    "float32": lambda: from_matrix(rotated(np.geomspace(1, 300, 200), np.float32)),
    "complex": lambda: from_matrix(rotated(np.geomspace(1, 100, 100), complex)),
    "nonsymmetric": nonsymmetric,
    "Poisson, stored": lambda: stored(workloads.poisson2d(30)),
    "badly scaled, stored": badly_scaled,
    "convection, stored": lambda: stored(workloads.convection(12)),
    "spatial lag, stored": lambda: stored(workloads.spatial_lag(1000)),
    "kernel with 1e-6 jitter, stored": lambda: from_matrix(rbf_with_jitter(), hide=False),
    "KernelOperator": kernel_operator,
    "60,000 unknowns, stored": large,
    **{name: (lambda name=name: public(name)) for name in workloads.MATRICES},
}
NAMES = list(_BUILDERS)


@cache
def family(name: str) -> Family:
    return _BUILDERS[name]()
