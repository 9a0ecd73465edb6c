"""Sparse entries as an incomplete factorization wants them: real, with a diagonal of unit size."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from operator_adapters import Array, compiled, csr_arrays, narrow_indices, scale_entries

from ..._problem import MOST_SWEEPS, equilibrate, interleaved

#: A diagonal entry this small beside the greatest in its row will not do as a pivot.
_WEAK_PIVOT = 0.05
#: The sizes above which entries are tried as pivots, in turn, after equilibration.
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
                out[1][count], out[2][count] = (
                    places[column],
                    values[entry] * rows[row] * columns[column],
                )
                count += 1
        out[0][place + 1] = count


class Arrangement(NamedTuple):
    """``diag(rows) @ matrix @ diag(columns)``, where `matrix` stands for the entries of A."""

    matrix: Any
    rows: Array
    columns: Array
    #: The log-determinant of A as a multiple of that of `matrix`.
    factor: float
    #: What reorders the rows of A and turns their phases on the way to `matrix`, if anything.
    left: Any = None

    def with_entries(self, entries: Any) -> "Arrangement":
        """Return the same arrangement of other entries."""
        matrix = entries if self.left is None else self.left @ entries
        return self._replace(matrix=interleaved(matrix) if self.factor != 1 else matrix)

    @property
    def offset(self) -> float:
        """What the scaling takes from the log-determinant."""
        return -float(np.log(abs(self.rows)).sum() + np.log(self.columns).sum())

    def in_order(self, order: Array) -> Any:
        """Return the scaled rows and columns that `order` lists, as an unsorted CSR array."""
        matrix, size = self.matrix, len(order)
        places = np.full(matrix.shape[0], -1, np.int32)
        places[order] = np.arange(size)
        count, kind = np.diff(matrix.indptr)[order].sum(), matrix.indices.dtype
        kind = np.int32 if count < 2**31 else kind
        pointers, indices, values = np.zeros(size + 1, kind), np.empty(count, kind), np.empty(count)
        _select(
            csr_arrays(matrix),
            order,
            places,
            (self.rows, self.columns),
            (pointers, indices, values),
        )
        return sp.csr_array(
            (values[: pointers[-1]], indices[: pointers[-1]], pointers), (size, size)
        )


def arrange(matrix: Any, definite: bool) -> Arrangement | None:
    """Return the arrangement of a square CSR array, or None if no rows give it a diagonal."""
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


def _pivot_rows(sizes: Any) -> Array | None:
    """Return the row to put in each place, so that the least diagonal entry is about the greatest.

    This is the bottleneck matching of Duff and Koster (SIAM J. Matrix Anal. Appl. 20, 1999).
    """
    if sizes.diagonal().min() >= _WEAK_PIVOT:
        return np.arange(sizes.shape[0])
    for least in _PIVOT_SIZES:
        if sizes.diagonal().min() > least:
            return np.arange(sizes.shape[0])
        rows = maximum_bipartite_matching(narrow_indices(sp.csr_array(sizes > least)))
        if rows.min() >= 0:
            return rows
    return None
