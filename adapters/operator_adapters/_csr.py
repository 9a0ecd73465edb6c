"""Shared helpers for CSR arrays: their raw arrays, a row's product, scaling and reordering."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ._runtime.blocks import Array
from ._runtime.compiled import inlined
from ._runtime.lanes import load, splat

#: An ordering is local if the median entry lies within this fraction of n from the diagonal.
_LOCAL = 1 / 16
#: A block with this many lanes fills several vector registers, whose additions already overlap.
_WIDE = 16


@inlined
def row_times(row: int, like: tuple[int, ...], source: Array, csr: tuple[Array, ...]) -> Any:
    """Return a row of a CSR array times a block, which has two lanes for a complex column."""
    pointers, indices, values = csr
    even = odd = splat(0.0, like)
    entry, end = pointers[np.uint64(row)], pointers[np.uint64(row + 1)]
    # A narrow block keeps two partial sums, so that an addition need not wait for the previous one.
    pairs = (np.int64(end) - np.int64(entry)) // 2 if len(like) < _WIDE else 0
    for pair in range(pairs):
        at = np.uint64(entry) + np.uint64(2 * pair)
        after = at + np.uint64(1)
        even += values[at] * load(source, np.int64(indices[at]) * len(like), like)
        odd += values[after] * load(source, np.int64(indices[after]) * len(like), like)
    for single in range(np.uint64(entry) + np.uint64(2 * pairs), np.uint64(end)):
        even += values[single] * load(source, np.int64(indices[single]) * len(like), like)
    return even + odd if len(like) < _WIDE else even


def csr_arrays(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the row pointers, column indices and values, as the kernels take them."""
    # Indices are narrowed to 32 bits where they fit, so that a kernel is compiled for one type.
    width = 4 if max(*matrix.shape, len(matrix.indices)) < 2**31 else 8
    # Unsigned indices spare Numba a test for a negative value at each access.
    pointers, indices = (
        each.astype(f"i{width}", copy=False).view(f"u{width}")
        for each in (matrix.indptr, matrix.indices)
    )
    arrays = pointers, indices, matrix.data.view()
    for array in arrays:
        array.flags.writeable = False  # Numba would compile again for a writable array.
    return arrays


def narrow_indices(matrix: Any) -> Any:
    """Convert the indices, in place, to the 32 bits that SciPy's compiled routines require."""
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def entry_rows(matrix: Any) -> Array:
    """Return the row of each entry of a CSR array."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def bandwidths(matrix: Any) -> tuple[int, int]:
    """Return how far the sorted rows of a CSR array reach below and above the diagonal."""
    pointers, indices = matrix.indptr, matrix.indices
    rows = np.flatnonzero(np.diff(pointers))
    firsts, lasts = indices[pointers[rows]], indices[pointers[rows + 1] - 1]
    return int((rows - firsts).max(initial=0)), int((lasts - rows).max(initial=0))


def scale_entries(matrix: Any, rows: Array, columns: Array) -> Any:
    """Return a new array, dense or CSR like `matrix`, with its rows and columns multiplied."""
    if not sp.issparse(matrix):
        result = matrix * rows[:, None]
        result *= columns
        return result
    values = matrix.data * rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def inverse_permutation(order: Array) -> Array:
    """Return the place of each index in `order`."""
    rank = np.empty(len(order), np.int32 if len(order) < 2**31 else np.int64)
    rank[order] = np.arange(len(order), dtype=rank.dtype)
    return rank


def is_local(matrix: Any, places: Array | None = None) -> bool:
    """Say whether the entries lie near the diagonal once the unknowns move to their `places`."""
    entries = np.linspace(0, matrix.nnz - 1, min(1000, matrix.nnz)).astype(int)
    ends = np.array([np.searchsorted(matrix.indptr, entries, "right") - 1, matrix.indices[entries]])
    rows, columns = ends if places is None else places[ends]
    return not len(entries) or bool(np.median(abs(rows - columns)) <= _LOCAL * matrix.shape[0])


def local_order(matrix: Any) -> Array | None:
    """Return the reverse Cuthill-McKee ordering, or None if the given one is local.

    See Cuthill and McKee, "Reducing the bandwidth of sparse symmetric matrices", 1969.
    """
    if is_local(matrix) or matrix.nnz >= 2**31:
        return None
    graph = narrow_indices(sp.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape))
    return reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
