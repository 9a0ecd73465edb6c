"""Sparse LU factors in arrays of our own, and solves with them.

SciPy frees SuperLU's memory only on the thread that allocated it, and leaks all of it if another
thread drops the object. A result may be dropped anywhere, so the factors are copied out at once.
That also halves what is kept, since reading the pivots makes SciPy copy both factors anyway.
"""

from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, compiled, csr_arrays

from ..._problem import Cholesky

#: The columns that are solved for together: enough to fill the vector registers, and few enough
#: to stay in the cache.
_PANEL = 32
#: A block with fewer columns than this is solved faster one column at a time.
_NARROW = 4


@compiled
def _substitute(
    csc: tuple[Array, ...], diagonal: Array, block: Array, backward: bool, solved: Array
) -> None:
    """Solve in place with a triangular CSC matrix, whose `diagonal` is also passed separately."""
    pointers, indices, values = csc
    size, width = block.shape
    for step in range(size):
        column = size - 1 - step if backward else step
        for k in range(width):
            solved[k] = block[column, k] / diagonal[column]
        entries = range(pointers[column], pointers[column + 1])
        if width == 1:
            for entry in entries:
                block[indices[entry], 0] -= values[entry] * solved[0]
        else:
            for entry in entries:
                row, value = indices[entry], values[entry]
                for k in range(width):
                    block[row, k] -= value * solved[k]
        # The diagonal entry is stored among the others, in no fixed place, so the loop above has
        # overwritten this row. Write the solution to it last.
        for k in range(width):
            block[column, k] = solved[k]


@compiled
def _substitute_adjoint(
    csc: tuple[Array, ...], diagonal: Array, block: Array, total: Array
) -> None:
    """Solve in place with the adjoint of a lower triangular CSC matrix."""
    pointers, indices, values = csc
    size, width = block.shape
    for column in range(size - 1, -1, -1):
        # Clearing this row keeps the diagonal entry out of the sum.
        for k in range(width):
            total[k], block[column, k] = block[column, k], 0
        for entry in range(pointers[column], pointers[column + 1]):
            row, value = indices[entry], np.conj(values[entry])
            for k in range(width):
                total[k] -= value * block[row, k]
        for k in range(width):
            block[column, k] = total[k] / diagonal[column]


def times_inverse_root(factor: Cholesky, diagonal: Array, block: Array, adjoint: bool) -> Array:
    """Multiply by ``inv(L.H)`` and undo the ordering, or by the adjoint of that map.

    `diagonal` is the real diagonal of ``factor.lower``.
    """
    order, arrays, weights = factor.order, csr_arrays(factor.lower), factor.weights[:, None]
    out, diagonal = np.empty(block.shape, factor.lower.dtype), diagonal.astype(factor.lower.dtype)
    row = np.empty(_PANEL, out.dtype)
    for first in range(0, block.shape[1], _PANEL):
        panel = slice(first, first + _PANEL)
        if adjoint:
            work = np.ascontiguousarray(block[order, panel], out.dtype)
            _substitute(arrays, diagonal, work, False, row)
            out[:, panel] = work / weights
        else:
            work = np.ascontiguousarray(block[:, panel] / weights, out.dtype)
            _substitute_adjoint(arrays, diagonal, work, row)
            out[order, panel] = work
    return out


class LUFactors(NamedTuple):
    """``A[rows][:, columns] = lower @ upper``, both CSC. Their diagonals are ones and `pivots`."""

    lower: Any
    upper: Any
    pivots: Array
    rows: Array
    columns: Array

    def solve(self, block: Array) -> Array:
        """Return ``inv(A) @ block``."""
        out, ones = np.empty(block.shape, self.pivots.dtype), np.ones_like(self.pivots)
        row = np.empty(_PANEL, out.dtype)
        width = 1 if block.shape[1] < _NARROW else _PANEL
        for first in range(0, block.shape[1], width):
            panel = slice(first, first + width)
            work = np.ascontiguousarray(block[self.rows, panel], out.dtype)
            _substitute(csr_arrays(self.lower), ones, work, False, row)
            _substitute(csr_arrays(self.upper), self.pivots, work, True, row)
            out[self.columns, panel] = work
        return out
