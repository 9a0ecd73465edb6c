"""The entries that have been found so far, and the block in which they are still in doubt.

A random product checks every row, and one with the adjoint every column. The entries on a line that
passes are final. So the *open* block is only where the failed rows cross the failed columns.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, safe_norm, scale_entries

from .block import Block, Noise
from .random_products import balanced, with_floor

#: Rows that all fail the check by less than this have the right pattern, and noisy products.
_MERELY_NOISY = 1e-3


def without(matrix: Any, is_dropped: Array) -> Any:
    """Return a CSR array without the entries that are marked."""
    if not is_dropped.any():
        return matrix
    pointers = np.zeros(matrix.nnz + 1, matrix.indptr.dtype)
    np.cumsum(~is_dropped, out=pointers[1:])
    arrays = matrix.data[~is_dropped], matrix.indices[~is_dropped], pointers[matrix.indptr]
    return sp.csr_array(arrays, matrix.shape)


def _in_rows(matrix: Any, rows: Array) -> Array:
    """Mark the entries of a CSR array that lie in `rows`."""
    return (np.bincount(rows, minlength=matrix.shape[0]) > 0).repeat(np.diff(matrix.indptr))


def _in_columns(matrix: Any, columns: Array) -> Array:
    return (np.bincount(columns, minlength=matrix.shape[1]) > 0)[matrix.indices]


class Draft:
    """A scaled CSR `matrix` for the `whole` operator, which at first has no entries."""

    def __init__(self, whole: Block, noise: Noise, rng: np.random.Generator) -> None:
        self.whole, self._products = balanced(whole, noise, rng)
        self.noise, self.open = with_floor(noise, self._products[0]), self.whole
        self.matrix = sp.csr_array(whole.shape, dtype=whole.dtype)
        #: The root mean square of the rows' relative errors, as of the last check.
        self.misfit = 1.0

    @property
    def is_done(self) -> bool:
        return not all(self.open.shape)

    @property
    def open_sizes(self) -> Array:
        """Roughly the norm of each open row, its final entries included."""
        return self._products[0].sizes[self.open.rows]

    def unscaled(self) -> Any:
        """Return the entries in the operator's own units."""
        matrix = scale_entries(self.matrix, 1 / self.whole.row_scales, 1 / self.whole.column_scales)
        if not self.whole.is_hermitian:
            return matrix
        matrix.data /= 2
        return matrix + matrix.T.conj()

    def insert(self, found: Any) -> None:
        """Replace the open block with the sparse entries that were `found` in it."""
        matrix, block = self.matrix, self.open
        if block.shape == matrix.shape:
            self.matrix = sp.csr_array(found)
            return
        in_rows, in_columns = _in_rows(matrix, block.rows), _in_columns(matrix, block.columns)
        if block.is_hermitian:
            # Only rows are checked, so an open row takes its final entries from the other rows.
            final = without(matrix, in_rows) + without(matrix, in_rows | ~in_columns).T.conj()
        else:
            final = without(matrix, in_rows & in_columns)
        found = found.tocoo()
        places = block.rows[found.row], block.columns[found.col]
        self.matrix = final + sp.csr_array((found.data, places), matrix.shape)

    def read_rows(self, rows: Array) -> None:
        """Replace some `rows` from end to end, for one product with the adjoint each."""
        adjoint, matrix = self.whole.adjoint(), self.matrix
        lines = adjoint.units(rows).tocsr() @ adjoint.whole_columns(rows, self.noise).T.conj()
        if self.whole.is_hermitian:
            matrix = without(matrix, _in_columns(matrix, rows)) + lines.T.conj()
        self.matrix = without(matrix, _in_rows(matrix, rows)) + lines

    def read_columns(self, columns: Array) -> None:
        """Replace some `columns` from end to end, for one product each."""
        whole, matrix = self.whole, self.matrix
        lines = whole.whole_columns(columns, self.noise) @ whole.units(columns).T
        self.matrix = without(matrix, _in_columns(matrix, columns)) + lines

    def check(self, is_strict: bool) -> None:
        """Narrow the open block to the lines that do not explain the random products.

        Unless it `is_strict`, a small misfit that most rows share is taken for noise from now on.
        An inexact inner solve leaves one, and no unit vector shows it.
        """
        block, whole = self.open, self.whole
        misfits = self._products[0].misfits(self.matrix, self.noise)
        self.misfit, usual = safe_norm(misfits) / len(misfits) ** 0.5, float(np.median(misfits))
        if not is_strict and self.noise.tolerance / 8 < usual < _MERELY_NOISY:
            self.noise = self.noise._replace(rest=2 * usual, floor=1.0)
        rows = self._failed(block.rows, misfits)
        columns = rows if block.is_hermitian else block.columns
        if len(self._products) > 1:
            misfits = self._products[1].misfits(self.matrix.T.conj(), self.noise)
            columns = self._failed(block.columns, misfits)
            # An entry may stand out in its row and yet be lost in its column, or the reverse.
            if len(rows) and not len(columns):
                columns = whole.columns
            elif len(columns) and not len(rows):
                rows = whole.rows
        self.open = replace(block, rows=rows, columns=columns)

    def _failed(self, lines: Array, misfits: Array) -> Array:
        """Return the `lines` that are beyond the tolerance, unless they are the noise's tail."""
        is_beyond = misfits > 2 * self.noise.tolerance
        stand_out = safe_norm(misfits * is_beyond) > safe_norm(misfits * ~is_beyond)
        return lines[is_beyond[lines] & stand_out]
