"""Operators built from parts whose entries can be read, each with its dense matrix."""

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op
from scipy.spatial.distance import cdist

from operator_logdet import Hadamard, KernelOperator, as_operator


def matern(points, length):
    scaled = np.reshape(points, (len(points), -1)) / length
    r = 3**0.5 * cdist(scaled, scaled)
    return (1 + r) * np.exp(-r)


def kernel(points, length, noise=0.0):
    K = KernelOperator(points, "matern32", lengthscale=length, noise=noise)
    return K, matern(points, length) + noise * np.eye(len(points))


def closure(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.conj().T.dot, dtype=matrix.dtype)


def nodes(*grid):
    return np.argwhere(np.ones(grid)).astype(float)


def interpolation(points, side):
    """Bilinear weights from the unit square to a grid of that `side`."""
    low, share = np.divmod(points * (side - 1), 1)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    weights = np.where(corners, share, 1 - share).prod(axis=2).ravel()
    columns = ((low + corners) @ [side, 1]).astype(int).ravel()
    rows = np.tile(np.arange(len(points)), 4)
    return sp.csr_array((weights, (rows, columns)), (len(points), side**2))


def trees(n):
    """Return builders of positive definite operators on `n` unknowns, by name."""
    rng = np.random.default_rng(0)
    x, t, d = rng.random((n, 2)), rng.random(n), rng.uniform(0.5, 2, n)
    unit, eye, side = sp.eye_array(n), np.eye(n), int((1.2 * n) ** 0.5) + 1
    keep = rng.permutation(side**2)[:n]
    R, W = sp.eye_array(side**2, format="csr")[keep], interpolation(x, side)
    (K, k), (T, kt) = kernel(x, 0.2), kernel(t, 0.5)
    D, Z = sp.diags_array(d), sp.diags_array(d * np.exp(6j * t))
    G = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    grid = nodes(side, side) / (side - 1)
    sites, days = rng.random((side, 2)), np.arange(side) / side

    def noisy(A, a):
        return A + op(0.1 * unit), a + 0.1 * eye

    def sandwich(S, A, a):
        return noisy(op(S) @ A @ op(S).H, S @ (S @ a.conj().T).conj().T)

    def restricted(A, a):
        kept = pylops.Restriction(side**2, keep)
        whole = kept @ pylops.aslinearoperator(A) @ kept.H + 0.1 * pylops.Identity(n)
        return whole, a[np.ix_(keep, keep)] + 0.1 * eye

    def kronecker(wrap, first, second):
        factors = (wrap(each[0]) for each in (first, second))
        return restricted(pylops.Kronecker(*factors), np.kron(first[1], second[1]))

    def two_scales():
        short, dense = kernel(x, [0.02, 0.05])
        return noisy(short * 0.3 + K.T, 0.3 * dense + k)

    def tapered():
        taper = np.maximum(1 - cdist(x, x) / 0.2, 0) ** 2
        return noisy(Hadamard(K, sp.csr_array(taper)), k * taper)

    def mixed_product():
        return noisy(Hadamard(K + D, kt, op(D) @ K @ op(D)), (k + D) * kt * (D @ k @ D))

    def both(matrix):
        return matrix, matrix

    repeats = sp.eye_array(n, format="csr")[rng.integers(n, size=n)]
    return {
        "noise": lambda: noisy(K, k),
        "two scales": two_scales,
        "additive": lambda: noisy(K + T, k + kt),
        "sparse term": lambda: noisy(K + 0.01 * op(G).T @ op(G), k + 0.01 * G.T @ G),
        "scaled terms": lambda: (
            K + 0.1 * op(G.T @ G + unit) + 2 * op(k),
            3 * k + 0.1 * (G.T @ G + eye),
        ),
        "scaled": lambda: sandwich(D, *kernel(x, 0.2, 0.05)),
        "complex scaling": lambda: sandwich(Z, K, k),
        "zero weights": lambda: sandwich(sp.diags_array(d * (t > 0.1)), K, k),
        "by value": lambda: noisy(
            op(W) @ kernel(grid, 0.2)[0] @ op(W.T), W @ matern(grid, 0.2) @ W.T
        ),
        "repeated rows": lambda: sandwich(repeats, *kernel(x, 0.2, 0.05)),
        "restricted": lambda: restricted(*kernel(grid, 0.2)),
        "difference": lambda: (op(0.2 * n * unit) - 0.5 * K, 0.2 * n * eye - 0.5 * k),
        "unequal sides": lambda: noisy(op(2 * D) @ K @ op(D), 2 * D @ k @ D),
        "dense": lambda: sandwich(D, op(k), k),
        "dense and kernel": lambda: noisy(op(k) + T, k + kt),
        "dense with points": lambda: noisy(as_operator(k, points=x), k),
        "restricted dense": lambda: sandwich(R, op(a := matern(grid, 0.2)), a),
        "interpolated dense": lambda: sandwich(W, op(a := matern(grid, 0.2)), a),
        "kronecker": lambda: kronecker(
            pylops.MatrixMult, both(matern(sites, 0.3)), both(matern(days, 0.2))
        ),
        "kronecker of kernels": lambda: kronecker(
            pylops.aslinearoperator, kernel(sites, 0.3, 0.01), kernel(days, 0.2, 0.02)
        ),
        "convolution": lambda: restricted(closure(a := matern(grid, [0.1, 0.2])), a),
        "interpolated convolution": lambda: sandwich(W, closure(a := matern(grid, 1.0)), a),
        "product": lambda: noisy(Hadamard(K, T), k * kt),
        "mixed product": mixed_product,
        "tapered": tapered,
    }
