"""Ordering a sparse matrix, and predicting the size of its factors before they are computed."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from operator_adapters._blocks import Array
from operator_adapters._compiled import kernel


class Fill(NamedTuple):
    """An ordering and its cost. The counts are infinite if they passed the limit given."""

    order: Array
    #: The entries of both triangular factors, and the multiply-adds that make them.
    entries: float
    operations: float


@kernel
def _column_counts(pointers: Array, indices: Array, limit: float, scratch: Array) -> bool:
    """Count each column of the Cholesky factor into ``scratch[0]``; say if the sum fits `limit`.

    Row i of the factor is the part of the elimination tree between i and its entries to the left
    (Davis, "Direct Methods for Sparse Linear Systems", section 4.1).
    """
    counts, parent, visited = scratch[0], scratch[1], scratch[2]
    total = 0
    for row in range(len(counts)):
        counts[row], parent[row], visited[row] = 1, -1, row
        for entry in range(pointers[row], pointers[row + 1]):
            node = indices[entry]
            while node < row and visited[node] != row:
                visited[node] = row
                counts[node] += 1
                total += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if total > limit:
            return False
    return True


def _ordering(matrix: Any, pivoting: bool) -> Array:
    """Return SuperLU's ordering, which SciPy exposes only through a factorization.

    An incomplete one that drops every entry, of a harmless matrix with the same pattern, takes
    hardly longer than the ordering itself.
    """
    size = matrix.shape[0]
    harmless = sp.csr_array(
        (np.full(matrix.nnz, 1e-30), matrix.indices, matrix.indptr), matrix.shape
    )
    harmless = (harmless + sp.eye_array(size, format="csr")).tocsc()
    # Minimum degree takes quadratic time on a nearly dense row, which COLAMD sets aside.
    longest = max(np.diff(matrix.indptr).max(), np.diff(harmless.indptr).max())
    name = "COLAMD" if pivoting or longest > 10 * size**0.5 else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": not pivoting, "PanelSize": 1, "Relax": 1}
    factor = spilu(
        narrow(harmless), 1.0, 1.0, permc_spec=name, diag_pivot_thresh=0.0, options=options
    )
    return np.argsort(factor.perm_c)


def narrow(matrix: Any) -> Any:
    """Give a compressed matrix of our own the 32-bit indices that SuperLU takes."""
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def predict_fill(matrix: Any, pivoting: bool, limit: float) -> Fill:
    """Order a CSR matrix and count its factors, giving up beyond `limit` entries.

    Without `pivoting`, the factors have the pattern of the Cholesky factor of ``A + A.T``. With
    it, they fit in that of ``A.T @ A`` whatever rows are swapped (George and Ng, SIAM J. Sci.
    Stat. Comput. 8, 1987).
    """
    order = _ordering(matrix, pivoting)
    rank, lengths = np.argsort(order), np.diff(matrix.indptr)
    columns = rank[matrix.indices]
    if pivoting:  # joining each row's entries to its first gives the same fill as their clique
        starts = matrix.indptr[:-1][lengths > 0]
        rows = np.minimum.reduceat(columns, starts).repeat(lengths[lengths > 0])
    else:
        rows = rank.repeat(lengths)
    edges = np.maximum(rows, columns), np.minimum(rows, columns)
    lower = sp.csr_array((np.ones(len(rows), bool), edges), matrix.shape)
    scratch = np.empty((3, len(order)), np.int64)
    if not _column_counts(lower.indptr.astype(int), lower.indices.astype(int), limit / 2, scratch):
        return Fill(order, np.inf, np.inf)
    counts = scratch[0].astype(float)
    return Fill(order, 2 * counts.sum(), counts @ counts)
