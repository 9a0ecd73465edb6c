"""Selected inversion: the entries of the inverse on the pattern of a Cholesky factor.

With ``Z = inv(L @ L.H)``, a run of columns J of L, the rows R that it has below itself, and
``Y = L[R, J] @ inv(L[J, J])``::

    Z[R, J] = -Z[R, R] @ Y,    Z[J, J] = inv(L[J, J] @ L[J, J].H) - Y.H @ Z[R, J]

``Z[R, R]`` lies in the pattern of later columns, so one pass from the last column to the first
overwrites L with Z (Takahashi, Fagan and Chen, "Formation of a sparse bus impedance matrix and its
application to short circuit study", 1973). It goes by supernodes, as in Lin et al., "SelInv: an
algorithm for selected inversion of a sparse symmetric matrix", 2011.
"""

from typing import Any, NamedTuple

import numpy as np

from operator_adapters import (
    Array,
    allocating,
    compiled,
    csr_arrays,
    interruptibly,
    inverse_permutation,
)

from ..._problem import Cholesky, Work
from .ordering import eliminate

#: Supernodes are cut to this width, since their triangles are inverted without BLAS.
_WIDEST = 96


class _Supernodes(NamedTuple):
    """Runs of columns with the same rows. Each is stored as a dense panel, row after row."""

    #: The supernode of each column, and the first column of each supernode.
    owners: Array
    firsts: Array
    #: The sorted rows of every supernode, its own columns first, and where each one's begin.
    rows: Array
    row_starts: Array
    #: Where each panel begins.
    starts: Array


@allocating
def _list_rows(nodes: _Supernodes, pointers: Array, indices: Array, parent: Array) -> None:
    """Add each row to the supernodes on the tree's paths from its entries up to its diagonal."""
    free, latest = nodes.row_starts.copy(), np.full(len(nodes.firsts), -1)
    for row in range(len(parent)):
        for entry in range(pointers[row], pointers[row + 1]):
            column = np.int64(indices[entry])
            while 0 <= column <= row and latest[nodes.owners[column]] != row:
                node = nodes.owners[column]
                nodes.rows[free[node]], latest[node] = row, row
                free[node] += 1
                column = parent[nodes.firsts[node + 1] - 1]


def _supernodes(pattern: Any, rank: Array) -> _Supernodes:
    lower, parent, counts = eliminate(pattern, rank, rank)
    columns = np.arange(len(parent))
    is_nested = np.r_[False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1)]
    places_in_run = columns - np.maximum.accumulate(np.where(is_nested, 0, columns))
    is_first = np.r_[places_in_run % _WIDEST == 0, True]
    firsts = np.flatnonzero(is_first)
    heights = counts[firsts[:-1]]
    row_starts, starts = (np.r_[0, n.cumsum()] for n in (heights, heights * np.diff(firsts)))
    rows = np.empty(row_starts[-1], np.int64)
    nodes = _Supernodes(is_first[:-1].cumsum() - 1, firsts, rows, row_starts, starts)
    _list_rows(nodes, *lower, parent)
    return nodes


@allocating
def _scatter(nodes: _Supernodes, csc: tuple[Array, ...], weights: Array, panels: Array) -> None:
    """Copy the weighted columns of a factor into zeroed panels."""
    pointers, indices, values = csc
    places = np.zeros(len(weights), np.int64)
    for node in range(len(nodes.firsts) - 1):
        first, width = nodes.firsts[node], nodes.firsts[node + 1] - nodes.firsts[node]
        for at in range(nodes.row_starts[node], nodes.row_starts[node + 1]):
            places[nodes.rows[at]] = nodes.starts[node] + (at - nodes.row_starts[node]) * width
        for column in range(first, first + width):
            for entry in range(pointers[column], pointers[column + 1]):
                # Solvers pad their factors with zeros, which may lie outside the pattern.
                if values[entry] != 0:
                    place = places[indices[entry]] + column - first
                    panels[place] = values[entry] * weights[column]


@compiled
def _find(rows: Array, low: int, high: int, row: int) -> int:
    """Return the place of `row` in the sorted ``rows[low:high]``, which is often the first."""
    while rows[low] != row and low + 1 < high:
        middle = (low + high) // 2
        if rows[middle] <= row:
            low = middle
        else:
            high = middle
    return low


@compiled
def _gather(nodes: _Supernodes, panels: Array, wanted: Array, places: Array, out: Array) -> None:
    """Fill `out` with ``Z[wanted][:, wanted]``, one later supernode's columns at a time."""
    begin = 0
    while begin < len(wanted):
        node = nodes.owners[wanted[begin]]
        first, width = nodes.firsts[node], nodes.firsts[node + 1] - nodes.firsts[node]
        top, bottom = nodes.row_starts[node], nodes.row_starts[node + 1]
        end, at = begin, top
        for i in range(begin, len(wanted)):
            at = _find(nodes.rows, at, bottom, wanted[i]) + 1
            places[i] = nodes.starts[node] + (at - 1 - top) * width - first
            end += wanted[i] < first + width
            for j in range(begin, end):
                out[i, j] = panels[places[i] + wanted[j]]
                out[j, i] = np.conj(out[i, j])
        begin = end


@allocating
def _invert_panel(panel: Array, known: Array) -> None:
    """Overwrite a panel of L with that of Z, where `known` is ``Z[R, R]``."""
    height, width = panel.shape
    # `left` stacks -inv(L[J, J]) on -Y, so that one product gives Z[J, J].
    left = np.zeros((height, width), panel.dtype)
    for i in range(width):
        left[i, i] = -1
        for k in range(i):
            for j in range(k + 1):
                left[i, j] -= panel[i, k] * left[k, j]
        for j in range(i + 1):
            left[i, j] /= panel[i, i]
    if height > width:
        np.dot(panel[width:], left[:width], left[width:])
        np.dot(known, left[width:], panel[width:])
    for i in range(height):
        for j in range(width):
            if i < width:
                panel[i, j] = left[i, j]
            left[i, j] = np.conj(left[i, j])
    corner = np.dot(left.T, panel)
    for i in range(width):
        for j in range(width):
            panel[i, j] = corner[i, j]


@compiled
def _invert_column(column: Array, known: Array, scratch: Array) -> None:
    """Like `_invert_panel` for one column, where calling BLAS takes longer than the work."""
    inverse = 1 / column[0].real
    corner = inverse**2
    for i in range(len(known)):
        scratch[i] = -inverse * column[i + 1]
    for i in range(len(known)):
        total = 0 * scratch[i]
        for j in range(len(known)):
            total += known[i, j] * scratch[j]
        column[i + 1] = total
        corner += (np.conj(scratch[i]) * total).real
    column[0] = corner


@allocating
def _invert(nodes: _Supernodes, panels: Array, tallest: int) -> None:
    square, scratch = np.empty(tallest**2, panels.dtype), np.empty(tallest, panels.dtype)
    places = np.empty(tallest, np.int64)
    for node in range(len(nodes.firsts) - 2, -1, -1):
        width = nodes.firsts[node + 1] - nodes.firsts[node]
        below = nodes.rows[nodes.row_starts[node] + width : nodes.row_starts[node + 1]]
        known = square[: len(below) ** 2].reshape(len(below), len(below))
        _gather(nodes, panels, below, places, known)
        panel = panels[nodes.starts[node] : nodes.starts[node + 1]]
        if width == 1:
            _invert_column(panel, known, scratch)
        else:
            _invert_panel(panel.reshape(width + len(below), width), known)


@compiled
def _read(
    nodes: _Supernodes, panels: Array, rank: Array, pointers: Array, indices: Array, out: Array
) -> None:
    for row in range(len(rank)):
        for entry in range(pointers[row], pointers[row + 1]):
            i, j = rank[row], rank[indices[entry]]
            node = nodes.owners[min(i, j)]
            first, top = nodes.firsts[node], nodes.row_starts[node]
            at = _find(nodes.rows, top, nodes.row_starts[node + 1], max(i, j)) - top
            width = nodes.firsts[node + 1] - first
            value = panels[nodes.starts[node] + at * width + min(i, j) - first]
            out[entry] = value if i >= j else np.conj(value)


def selection_bytes(work: Work, itemsize: int) -> float:
    """Return the memory for the panels, their rows, and the largest ``Z[R, R]``."""
    return (2 * itemsize + 8) * work.entries


class SelectedInverse:
    """The inverse of a factorized matrix, on a CSR `pattern` that includes the matrix's own."""

    def __init__(self, factor: Cholesky, pattern: Any) -> None:
        self._rank = inverse_permutation(factor.order)
        self._nodes = nodes = _supernodes(pattern, self._rank)
        self._panels = np.zeros(nodes.starts[-1], factor.lower.dtype)
        _scatter(nodes, csr_arrays(factor.lower), factor.weights, self._panels)
        tallest = int((np.diff(nodes.row_starts) - np.diff(nodes.firsts)).max())
        interruptibly(_invert, nodes, self._panels, tallest)

    def at(self, matrix: Any) -> Array:
        """Return the inverse at the entries of a CSR matrix that lies within the pattern."""
        out = np.empty(matrix.nnz, self._panels.dtype)
        _read(self._nodes, self._panels, self._rank, *csr_arrays(matrix)[:2], out)
        return out
