"""The entries of ``L @ B @ R.H``, where L and R have a few entries in each row.

That covers a diagonal scaling of B, a selection of its rows, and an interpolation from them.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._csr import entry_rows
from .._protocol import EPS, Assembly, Neighbourhoods, Operator
from .._runtime.blocks import Array
from .._runtime.compiled import compiled
from .entries import is_sparse, panels, rows_of, squares_of, triangles_of, without_repeats
from .neighbours import Search

#: The most entries in a row of L and R: those of cubic interpolation in three dimensions. An entry
#: of the whole takes up to the square of this many entries of B.
_WIDEST = 64


@compiled
def _contract(
    blocks: Array, places: Array, left: Array, right: Array, out: Array, row: Array
) -> None:
    """Write the lower triangles of ``left @ block @ right.T``, for weights on some `places`."""
    items, size, width = places.shape
    for item in range(items):
        for i in range(size):
            for column in range(len(row)):
                row[column] = 0.0
            for a in range(width):
                weight, source = left[item, i, a], blocks[item, places[item, i, a]]
                for column in range(len(row)):
                    row[column] += weight * source[column]
            for j in range(i + 1):
                for b in range(width):
                    out[item, i, j] += row[places[item, j, b]] * right[item, j, b]


def _assembled(factors: Sequence[Operator], size: int) -> Any:
    """Return the product of some sparse `factors` as a CSR array, or None if it is too full."""
    parts = [part for each in factors if (part := each.assembly())]
    if not parts:
        return sp.eye_array(size, format="csr")
    assembly = reduce(Assembly.times, parts)
    entries = assembly.entries() if assembly.rows.sum() <= _WIDEST * size else None
    return None if entries is None else sp.csr_array(entries)


def norms(matrix: Any) -> tuple[float, float]:
    """Return the greatest sum of moduli in a row, and a bound on the spectral norm."""
    rows, columns = (float(abs(matrix).sum(axis=axis).max()) for axis in (1, 0))
    return rows, math.sqrt(rows) * math.sqrt(columns)


class SparseSandwich:
    """``left @ inner @ right.H`` for CSR arrays of one shape, with their moduli in `pattern`."""

    def __init__(self, left: Any, inner: Operator, right: Any, pattern: Any) -> None:
        self.left, self.inner, self.right, self.pattern = left, inner, right, pattern
        self.dtype = np.result_type(left.dtype, inner.dtype, right.dtype)
        counts, rows = np.diff(pattern.indptr), entry_rows(pattern)
        is_there = np.arange(counts.max()) < counts[:, None]
        #: For each row, the columns of its entries, padded with -1, and the two sides' values.
        self.columns = np.full(is_there.shape, -1)
        self._weights = np.zeros((2, *is_there.shape), np.result_type(left.dtype, right.dtype))
        self.columns[is_there] = pattern.indices
        for weights, side in zip(self._weights, (left, right.conj()), strict=True):
            weights[is_there] = np.ravel(side[rows, pattern.indices])
        #: Whether each row is a multiple of a row of `inner`, and no two of the same one.
        self.is_selection = bool((counts == 1).all() and np.bincount(pattern.indices).max() == 1)

    @staticmethod
    def of(factors: Sequence[Operator]) -> "SparseSandwich | None":
        """Return the product of some `factors` in this form, if it has it."""
        places = [place for place, each in enumerate(factors) if not is_sparse(each)]
        if len(places) != 1 or (size := factors[0].shape[0]) != factors[-1].shape[1]:
            return None
        inner = factors[place := places[0]]
        if inner.shape[0] != inner.shape[1] or not (size and inner.shape[0]):
            return None
        left, right = _assembled(factors[:place], size), _assembled(factors[place + 1 :], size)
        if left is None or right is None:
            return None
        right = sp.csr_array(right.T.conj())
        pattern = abs(left) + abs(right)
        if size == inner.shape[0] and np.array_equal(pattern.indices, entry_rows(pattern)):
            pattern = sp.eye_array(size, format="csr")  # A scaling keeps a row that it zeroes.
        is_narrow = 0 < np.diff(pattern.indptr).max() <= _WIDEST
        return SparseSandwich(left, inner, right, pattern) if is_narrow else None

    @cached_property
    def _is_congruence(self) -> bool:
        """Whether the two sides are each other's adjoints, but for the rounding in forming them."""
        left, right = self._weights
        return np.allclose(left, right.conj(), rtol=4 * EPS, atol=0.0)

    def submatrices(self, indices: Array) -> Array:
        columns, (left, right) = self.columns[indices], self._weights[:, indices]
        if self.is_selection:
            blocks = triangles_of(self.inner, columns[:, :, 0]).astype(self.dtype, copy=False)
            blocks *= left
            blocks *= right.transpose(0, 2, 1)
            return blocks
        out = np.zeros((*indices.shape, indices.shape[1]), self.dtype)
        distinct, places = without_repeats(columns.reshape(len(columns), -1))
        places = places.reshape(columns.shape)
        for items in panels(len(indices), distinct.shape[1] ** 2):
            count = places[items].max() + 1
            blocks = squares_of(self.inner, np.ascontiguousarray(distinct[items, :count]))
            sides = (np.ascontiguousarray(each[items]) for each in (places, left, right))
            _contract(np.ascontiguousarray(blocks), *sides, out[items], np.empty(count, self.dtype))
        return out

    def rows(self, rows: slice | Array) -> Array:
        if self.columns.shape[1] == 1:
            panel = rows_of(self.inner, self.columns[rows, 0]).take(self.columns[:, 0], axis=1)
            return self._weights[0, rows] * panel * self._weights[1, :, 0]
        left = self.left[rows]
        out = np.empty((left.shape[0], self.left.shape[0]), self.dtype)
        for part in panels(len(out), self.columns.shape[1] * self.inner.shape[0]):
            used = np.union1d(left[part].indices, [0])
            out[part] = left[part][:, used] @ rows_of(self.inner, used) @ self.right.T.conj()
        return out

    def diagonal_from(self, diagonal: Array | None) -> Array | None:
        """Return a diagonal that leaves a semidefinite rest of the image of a nonnegative one."""
        if diagonal is None or not self._is_congruence:
            return None
        if not self.is_selection:
            return np.zeros(len(self.columns))
        return abs(self._weights[0, :, 0]) ** 2 * diagonal[self.columns[:, 0]]

    def search_from(self, near: Neighbourhoods) -> Search:
        """Return the search among the rows of `inner` as one among the selected rows."""
        kept, size = self.columns[:, 0], self.inner.shape[0]

        def nearest(order: Array, count: int) -> Array:
            places = np.full(size + 1, -1)
            places[kept] = np.arange(len(kept))
            # The rows that were dropped come last, so they are nobody's neighbours.
            whole = np.r_[kept[order], np.flatnonzero(places[:-1] < 0)]
            return places[near.nearest(whole, count)[kept]]

        return Search(nearest, near.cost * size / len(kept))
