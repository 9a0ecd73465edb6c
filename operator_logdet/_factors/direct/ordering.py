"""Ordering a sparse matrix, and predicting the size of its factors before they are computed."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from operator_adapters import Array, compiled, inverse_permutation, narrow_indices

from ..._problem import DENSE_ROW, Work, pattern_of


class Fill(NamedTuple):
    """An ordering, and what a factorization in that order takes."""

    order: Array
    #: A bound on the entries of both triangular factors.
    most_entries: float
    #: The work to expect.
    work: Work


class Elimination(NamedTuple):
    """The symbolic Cholesky factorization of a graph."""

    #: The row pointers and column indices of the graph's lower triangle.
    lower: tuple[Array, Array]
    #: Each column's parent in the elimination tree, or -1; and its count of entries in the factor.
    parent: Array
    counts: Array


@compiled
def _elimination_tree(pointers: Array, indices: Array, parent: Array, ancestor: Array) -> None:
    """Find each column's parent, or -1, from the rows of a lower triangle."""
    for row in range(len(parent)):
        parent[row] = ancestor[row] = -1
        for entry in range(pointers[row], pointers[row + 1]):
            node = indices[entry]
            while 0 <= node < row:
                following, ancestor[node] = ancestor[node], row
                if following < 0:
                    parent[node] = row
                node = following


@compiled
def _count_columns(pointers: Array, indices: Array, parent: Array, scratch: Array) -> None:
    """Count each column of the Cholesky factor into ``scratch[0]``, from a triangle's columns.

    Row i of the factor is the union of the tree's paths from that row's entries up to i. Visited
    in postorder, each entry adds a path, less its overlap with the one before, from their common
    ancestor up (Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts
    for sparse Cholesky factorization", 1994).
    """
    counts, sizes, free, visit, latest = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    size = end = len(parent)
    for node in range(size):
        counts[node], sizes[node], latest[node] = 0, 1, -1
    for node in range(size):
        if parent[node] >= 0:
            sizes[parent[node]] += sizes[node]
    # Number the nodes in postorder: each subtree takes the last free places in its parent's range.
    for node in range(size - 1, -1, -1):
        if parent[node] < 0:
            free[node], end = end - 1, end - sizes[node]
        else:
            free[node] = free[parent[node]] - 1
            free[parent[node]] -= sizes[node]
        visit[free[node]] = node
    ancestor = free
    for node in range(size):
        ancestor[node] = node
    for node in visit:
        for entry in range(pointers[node], pointers[node + 1]):
            common, latest[indices[entry]] = latest[indices[entry]], node
            counts[node] += 1
            if common >= 0:
                while ancestor[common] != common:
                    ancestor[common] = ancestor[ancestor[common]]
                    common = ancestor[common]
                counts[common] -= 1
        if parent[node] >= 0:
            ancestor[node] = parent[node]
            counts[parent[node]] += counts[node] - 1


def eliminate(matrix: Any, rows: Array, columns: Array) -> Elimination:
    """Analyze the graph with an edge from ``rows[i]`` to ``columns[j]`` for each entry (i, j)."""
    nodes = np.arange(len(rows), dtype=rows.dtype)
    ends = np.r_[rows.repeat(np.diff(matrix.indptr)), nodes], np.r_[columns[matrix.indices], nodes]
    edges = np.ones(len(ends[0]), bool), (np.maximum(*ends), np.minimum(*ends))
    lower = sp.csr_array(edges, matrix.shape)
    parent, scratch = np.empty_like(nodes), np.empty((5, len(rows)), rows.dtype)
    _elimination_tree(lower.indptr, lower.indices, parent, scratch[0])
    by_columns = lower.tocsc()
    _count_columns(by_columns.indptr, by_columns.indices, parent, scratch)
    return Elimination((lower.indptr, lower.indices), parent, scratch[0].astype(np.int64))


def _ordering(matrix: Any, pivoting: bool) -> Array:
    """Return SuperLU's ordering, which SciPy exposes only through a factorization.

    An incomplete factorization that drops every entry, of a diagonally dominant matrix with the
    same pattern, takes hardly longer than the ordering itself.
    """
    size = matrix.shape[0]
    dominant = (1e-30 * pattern_of(matrix) + sp.eye_array(size, format="csr")).tocsc()
    # Minimum degree takes quadratic time on a nearly dense row, which COLAMD sets aside.
    longest = max(np.diff(matrix.indptr).max(), np.diff(dominant.indptr).max())
    name = "COLAMD" if pivoting or longest > DENSE_ROW * size**0.5 else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": not pivoting, "PanelSize": 1, "Relax": 1}
    # SciPy frees a factor only on the thread that made it, so no name or view may keep this one.
    places = spilu(
        narrow_indices(dominant), 1.0, 1.0, permc_spec=name, diag_pivot_thresh=0.0, options=options
    ).perm_c.copy()
    return inverse_permutation(places)


def predict_fill(matrix: Any, pivoting: bool, rows: Array | None = None) -> Fill:
    """Order a CSR matrix and count its factors.

    Without `pivoting`, the factors have the pattern of the Cholesky factor of ``A + A.T``. With
    it they are usually not far from that, and fit in that of ``A.T @ A`` whatever rows are swapped
    (George and Ng, "Symbolic factorization for sparse Gaussian elimination with partial pivoting",
    1987). If the diagonal has zeros, `rows` should be an order of the rows that fills them.
    """
    # The ordering adds a diagonal, which would join far columns if the rows were out of place.
    matrix = matrix[rows] if pivoting and rows is not None else matrix
    order = _ordering(matrix, pivoting)
    rank = inverse_permutation(order)
    likely = most = eliminate(matrix, rank, rank).counts.astype(float)
    if pivoting:
        # Each row is a clique in A.T @ A. Joining its entries to its first gives the same fill.
        firsts, is_filled = rank.copy(), np.diff(matrix.indptr) > 0
        firsts[is_filled] = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1][is_filled])
        most = eliminate(matrix, firsts, rank).counts.astype(float)
        likely = min(2 * likely, most, key=np.sum)
    return Fill(order, 2 * most.sum(), Work.of(likely))
