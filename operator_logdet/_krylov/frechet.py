"""The derivative of ``z.H @ log(B) @ z`` by B, as a few outer products.

With the Lanczos basis Q and matrix T of z, it is ``Q @ F @ Q.H``. F is the Fréchet derivative of
the logarithm at T along ``e1 @ e1.T``, given by divided differences of the eigenvalues. It is
positive semidefinite and of low numerical rank. If ``E[z @ z.H] = I``, the mean is ``inv(B)``.
"""

from collections.abc import Iterator

import numpy as np

from operator_adapters import EPS, Array, Operator, require_finite

from .._core import indefinite

#: Eigenvalues of F below this share of the greatest are left out.
_NEGLIGIBLE = 1e-7


def _lanczos(operator: Operator, block: Array, steps: int) -> tuple[Array, Array]:
    """Return the bases (steps, n, probes) and the matrices T (probes, steps, steps)."""
    width = block.shape[1]
    basis = np.zeros((steps, *block.shape), block.dtype)
    T, beta = np.zeros((width, steps, steps)), np.ones(width)
    basis[0] = block / np.linalg.norm(block, axis=0)
    for k in range(steps):
        image = operator.multiply(basis[k])
        require_finite(image, "the operator's product with a finite vector")
        if k:
            image = image - beta * basis[k - 1]
        alpha = np.einsum("ij,ij->j", basis[k].conj(), image).real
        T[:, k, k] = np.where(beta > 0, alpha, T[:, 0, 0])  # a finished column is decoupled
        if k + 1 < steps:
            image = image - alpha * basis[k]
            beta = np.linalg.norm(image, axis=0)
            beta[beta <= 100 * EPS * abs(alpha)] = 0.0
            T[:, k + 1, k] = T[:, k, k + 1] = beta
            np.divide(image, beta, out=basis[k + 1], where=beta > 0)
    return basis, T


def logarithm_slopes(operator: Operator, block: Array, steps: int) -> Iterator[Array]:
    """Yield blocks X whose ``X @ X.H`` add up to the derivative, summed over the probes z."""
    basis, T = _lanczos(operator, block, steps)
    nodes, vectors = np.linalg.eigh(T)
    if nodes.min() <= 0:
        raise indefinite("Lanczos found a Ritz value that is not positive")
    below = nodes[:, None, :]
    gaps = (nodes[:, :, None] - below) / below
    differences = np.divide(np.log1p(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0) / below
    first = vectors[:, 0, :]
    sizes, directions = np.linalg.eigh(first[:, :, None] * differences * first[:, None, :])
    is_kept = sizes > _NEGLIGIBLE * sizes[:, -1:]
    weights = np.sqrt(np.where(is_kept, sizes, 0.0)) * np.linalg.norm(block, axis=0)[:, None]
    coordinates = vectors @ directions * weights[:, None, :]
    for rank in np.flatnonzero(is_kept.any(axis=0)):
        yield np.einsum("knj,jk->nj", basis, coordinates[:, :, rank])
