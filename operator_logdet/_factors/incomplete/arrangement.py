"""Preparing a sparse matrix for incomplete factorization: real, with a unit diagonal."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, compiled, csr_arrays, scale_entries

from ..._problem import MOST_SWEEPS, equilibrate, greatest_matching, interleaved

#: After equilibration, a diagonal entry below this is too weak a pivot, and rows are permuted.
_WEAK_PIVOT = 0.05
#: The thresholds tried in turn, until the entries above one contain a perfect matching.
_PIVOT_SIZES = 0.4, 0.1, 1e-2, 1e-4, 0.0


@compiled
def _select(
    csr: tuple[Array, ...],
    order: Array,
    places: Array,
    scales: tuple[Array, Array],
    out: tuple[Array, ...],
) -> None:
    (pointers, indices, values), (rows, columns), count = csr, scales, 0
    for place, row in enumerate(order):
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[entry]
            if places[column] >= 0:
                out[1][count] = places[column]
                out[2][count] = values[entry] * rows[row] * columns[column]
                count += 1
        out[0][place + 1] = count


class Arrangement(NamedTuple):
    """``diag(rows) @ matrix @ diag(columns)``, where `matrix` is A permuted and made real."""

    matrix: Any
    rows: Array
    columns: Array
    #: The log-determinant of A as a multiple of that of `matrix`: 1, or 0.5 for the real form of a
    #: complex A, in which each entry is a 2 x 2 block.
    factor: float
    #: The sparse matrix that permutes the rows of A and, if A is complex, makes its diagonal real,
    #: or None.
    left: Any = None

    def with_entries(self, entries: Any) -> "Arrangement":
        """Return the same arrangement of other entries."""
        matrix = entries if self.left is None else self.left @ entries
        return self._replace(matrix=interleaved(matrix) if self.factor != 1 else matrix)

    @property
    def offset(self) -> float:
        """The log-determinant of `matrix` minus that of the scaled matrix."""
        return -float(np.log(abs(self.rows)).sum() + np.log(self.columns).sum())

    def in_order(self, order: Array) -> Any:
        """Return the scaled rows and columns that `order` lists, as an unsorted CSR array."""
        matrix, size = self.matrix, len(order)
        places = np.full(matrix.shape[0], -1, np.int32)
        places[order] = np.arange(size)
        count, kind = np.diff(matrix.indptr)[order].sum(), matrix.indices.dtype
        kind = np.int32 if count < 2**31 else kind
        pointers, indices, values = np.zeros(size + 1, kind), np.empty(count, kind), np.empty(count)
        scales, out = (self.rows, self.columns), (pointers, indices, values)
        _select(csr_arrays(matrix), order, places, scales, out)
        end = pointers[-1]
        return sp.csr_array((values[:end], indices[:end], pointers), (size, size))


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
        return Arrangement(matrix, rows * np.sign(diagonal), columns, 1.0, left)
    if not definite:
        turning = abs(diagonal) / diagonal, np.ones(len(rows))
        matrix = scale_entries(matrix, *turning)
        left = scale_entries(identity if left is None else left, *turning)
    return Arrangement(interleaved(matrix), rows.repeat(2), columns.repeat(2), 0.5, left)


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
