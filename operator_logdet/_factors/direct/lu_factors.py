"""Sparse LU factors in arrays of our own, and solves with them.

SciPy frees SuperLU's memory only on the thread that allocated it, and leaks all of it if another
thread drops the object. A result may be dropped anywhere, so the factors are copied out at once.
That also halves what is kept, since reading the pivots makes SciPy copy both factors anyway.
"""

from typing import Any

import numpy as np

from operator_adapters import Array, compiled, csr_arrays, inverse_permutation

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


class LUFactors:
    """``A[rows][:, columns] = lower @ upper``, both CSC. `lower` has a unit diagonal."""

    def __init__(self, lower: Any, upper: Any, row_places: Array, column_places: Array) -> None:
        self.lower, self.upper, self.pivots = lower, upper, upper.diagonal()
        self.rows, self.columns = map(inverse_permutation, (row_places, column_places))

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
