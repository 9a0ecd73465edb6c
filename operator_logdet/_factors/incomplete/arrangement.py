"""Preparing a sparse matrix for incomplete factorization: real, with a unit diagonal."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, scale_entries

from ..._problem import MOST_SWEEPS, equilibrate, greatest_matching, interleaved

#: After equilibration, a diagonal entry below this is too weak a pivot, and rows are permuted.
_WEAK_PIVOT = 0.05
#: The thresholds tried in turn, until the entries above one contain a perfect matching.
_PIVOT_SIZES = 0.4, 0.1, 1e-2, 1e-4, 0.0


class Arrangement(NamedTuple):
    """``diag(rows) @ matrix @ diag(columns)``, where `matrix` is A permuted and made real."""

    matrix: Any
    rows: Array
    columns: Array
    #: Whether A is complex, so that each of its entries has become a real 2 x 2 block.
    is_interleaved: bool
    #: The sparse matrix, if any, that permutes the rows of A and makes its diagonal real.
    left: Any = None

    def with_entries(self, entries: Any) -> "Arrangement":
        """Return the same arrangement of other entries."""
        matrix = entries if self.left is None else self.left @ entries
        return self._replace(matrix=interleaved(matrix) if self.is_interleaved else matrix)

    def in_order(self, order: Array) -> Any:
        """Return the scaled rows and columns that `order` lists, as an unsorted CSR array."""
        return scale_entries(self.matrix[order][:, order], self.rows[order], self.columns[order])


def arrange(matrix: Any, definite: bool) -> Arrangement | None:
    """Return the arrangement of a square CSR array, or None if it is structurally singular."""
    left, identity = None, sp.eye_array(matrix.shape[0], format="csr")
    if not definite:
        rows, columns = equilibrate(matrix)
        if abs(rows * matrix.diagonal() * columns).min() < _WEAK_PIVOT:
            rows, columns = equilibrate(matrix, MOST_SWEEPS)  # it may only be badly scaled
        if (order := _pivot_rows(abs(scale_entries(matrix, rows, columns)))) is None:
            return None
        if (order != np.arange(len(order))).any():
            matrix, rows, left = matrix[order], rows[order], identity[order]
    diagonal = matrix.diagonal()
    if definite:
        rows = columns = diagonal.real**-0.5
    else:
        roots = abs(rows * diagonal * columns) ** -0.5
        rows, columns = rows * roots, columns * roots
    if matrix.dtype.kind != "c":
        return Arrangement(matrix, rows * np.sign(diagonal), columns, False, left)
    if not definite:
        turning = abs(diagonal) / diagonal, np.ones(len(rows))
        matrix = scale_entries(matrix, *turning)
        left = scale_entries(identity if left is None else left, *turning)
    return Arrangement(interleaved(matrix), rows.repeat(2), columns.repeat(2), True, left)


def is_diffusive(matrix: Any) -> bool:
    """Say whether a definite CSR array is a graph's Laplacian plus a nonnegative diagonal."""
    if matrix.dtype.kind == "c" or np.count_nonzero(matrix.data > 0) > matrix.shape[0]:
        return False
    return bool((matrix.sum(axis=1) > -(EPS**0.5) * matrix.diagonal()).all())


def _pivot_rows(sizes: Any) -> Array | None:
    """Return the row permutation that roughly maximizes the least diagonal entry.

    This is the bottleneck matching of Duff and Koster, "The design and use of algorithms for
    permuting large entries to the diagonal of sparse matrices", 1999.
    """
    weakest = sizes.diagonal().min()
    for least in _PIVOT_SIZES:
        if weakest >= _WEAK_PIVOT or weakest > least:
            return np.arange(sizes.shape[0])
        rows = greatest_matching(sizes, least)[1]
        if rows.min() >= 0:
            return rows
    return None
