"""A sparse inverse Cholesky factor (Vecchia, J. Roy. Statist. Soc. B 50, 1988)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from operator_adapters import (
    EPS,
    Array,
    Neighbourhoods,
    Operator,
    Sparse,
    compiled,
    in_parallel,
    narrow_indices,
)

from .._core import Request, SingularError, costs, indefinite
from .interface import Offer, Preconditioner, Problem

#: The entries in a row of the sparse inverse Cholesky factor, besides the diagonal.
NEIGHBOURS = 47


@compiled
def _last_rows(
    first: int, last: int, blocks: Array, indices: Array, out: Array, least: Array
) -> None:
    """Write the last row of each block's inverse Cholesky factor, and its least relative pivot."""
    size = indices.shape[1]
    column = np.empty(size, blocks.dtype)
    for item in range(first, last):
        block, row = blocks[item], out[item]
        for j in range(size):
            row[j] = block[j, j]
            for i in range(j, size):  # a missing neighbour becomes a row of the identity
                if indices[item, i] < 0 or indices[item, j] < 0:
                    block[i, j] = i == j
        for j in range(size):
            pivot = block[j, j].real
            if indices[item, j] >= 0:
                least[item] = min(least[item], pivot / row[j].real)
            if not pivot > 0:
                break
            inverse = 1 / np.sqrt(pivot)
            for i in range(j, size):
                block[i, j] *= inverse
                column[i] = np.conj(block[i, j])
            for i in range(j + 1, size):
                weight, target = block[i, j], block[i]
                for k in range(np.uint64(j + 1), np.uint64(i + 1)):
                    target[k] -= weight * column[k]
        row[:] = 0.0
        row[-1] = 1.0
        for i in range(size - 1, -1, -1):
            row[i] /= block[i, i]
            for j in range(i):
                row[j] -= row[i] * block[i, j]


def _inverse_cholesky(operator: Operator, near: Neighbourhoods, request: Request) -> Preconditioner:
    """Build a sparse inverse Cholesky factor G, with ``G @ A @ G.H`` near the identity.

    Row i holds the coefficients that predict unknown i from its strongest couplings among the
    earlier ones (Vecchia's approximation, or FSAI). In a random order the early rows link distant
    points, which captures the long-range part of a covariance.
    """
    size = operator.shape[0]
    order = np.random.default_rng(0).permutation(size)
    indices = np.c_[near.nearest(order, min(NEIGHBOURS, size - 1) or 1), np.arange(size)]
    values, least = np.empty(indices.shape, operator.dtype), np.ones(size)
    for start in range(0, size, 512):
        rows = slice(start, start + 512)
        blocks = near.submatrices(indices[rows])
        arrays = blocks, indices[rows], values[rows], least[rows]
        in_parallel(_last_rows, len(blocks), 4 * blocks.size, *arrays)
    if least.min() < -(EPS**0.5):
        raise indefinite(f"the submatrix around row {least.argmin()} has a negative pivot")
    if least.min() <= 4 * EPS:
        raise SingularError(f"the submatrix around row {least.argmin()} is singular to rounding")
    kept = indices >= 0
    pointers = np.r_[0, np.cumsum(kept.sum(axis=1))]
    factor = sp.csr_array((values[kept], indices[kept], pointers), operator.shape)
    return Preconditioner(
        "sparse inverse Cholesky preconditioner",
        Sparse(factor.T.conj().tocsr()),
        -2 * float(np.log(values[:, -1].real).sum()),
        None if request.low is None else _norm_bound(factor[order][:, order]),
        unit_diagonal=True,
    )


def _norm_bound(triangle: Any) -> float:
    """Bound ``norm(inv(G))**2``. Four Gaussian vectors all fall short with probability 1e-12."""
    vectors = np.random.default_rng(0).standard_normal((triangle.shape[0], 4))
    return 1e6 * float(np.linalg.norm(spsolve_triangular(narrow_indices(triangle), vectors))) ** 2


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer the factor, if the strongest couplings of each row can be found."""
    operator, size = problem.operator, problem.size
    if problem.definite and (near := operator.neighbourhoods()) is not None:
        cost = costs.VECCHIA_ROW * NEIGHBOURS**3 * size + costs.VECCHIA_SEARCH * operator.cost
        build = partial(_inverse_cholesky, operator, near, problem.request)
        yield Offer("building a preconditioner", cost, 64.0 * NEIGHBOURS * size, build)
