"""The pattern that a sparse factorization has to cover, and a forecast of its fill."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Operator, compiled, convert, csr_arrays, memory

from .._core import costs
from .entries import ASSEMBLY_BYTES
from .matching import matched_rows

#: A derivative is assembled if that takes at most this many operations for each entry of A.
_MOST_ASSEMBLY_WORK = 30
#: A row with more entries than this many times the root of n is set aside as dense.
DENSE_ROW = 10
#: Up to this many entries a row, a level of the search is about as thin as a separator can be.
_THIN_STENCIL = 7
#: Beyond that it thickens with this power of the entries, as fitted to dissections of meshes.
_THICKENING = 0.25


class Work(NamedTuple):
    """The entries of one triangular factor, and the sum of its squared column counts."""

    entries: float
    operations: float

    @classmethod
    def of(cls, counts: Array) -> "Work":
        """Return the work for a factor with these column counts."""
        counts = counts.astype(float)
        return cls(float(counts.sum()), float(np.square(counts).sum()))

    def selection_cost(self, size: int) -> float:
        """Return the cost of selected inversion: the entries of the inverse on this pattern."""
        cost = costs.SELECTION_ROW * size + costs.SELECTION_ENTRY * self.entries
        return cost + costs.SELECTION_FLOP * self.operations

    def solve_cost(self, size: int) -> float:
        """Return the cost of one column of the inverse."""
        return costs.SOLVE_ENTRY * (2 * self.entries + 16 * size)


def forecast_work(size: int, count: float, width: float) -> Work:
    """Guess the work after a good ordering, from the `count` of entries and the `graph_width`.

    Under nested dissection each level of separators adds fill in proportion to the entries, and
    the widest ones become dense blocks (George, "Nested dissection of a regular finite element
    mesh", 1973).
    """
    fill = costs.FILL_LEVEL * count * math.log2(1 + width) + costs.FILL_WIDTH * width**2
    entries = min((count + size) / 2 + fill, size * (size + 1) / 2)
    operations = max(entries**2 / size, min(costs.FILL_FLOPS * width**3, size * width**2))
    return Work(entries, min(operations, size**3 / 3))


def _plain_cost(size: int, count: float, width: float) -> float:
    work, prices = forecast_work(size, count, width), costs.SUPERLU
    return prices.row * size + prices.entry * work.entries + prices.flop * work.operations


def sparse_cost(matrix: Any) -> float:
    """Guess what factorizing a CSR matrix costs, before a solver is chosen."""
    return _plain_cost(matrix.shape[0], matrix.nnz, graph_width(matrix, matched_rows(matrix)))


def thin_mesh_cost(size: int, count: float) -> float:
    """Guess the same from the `count` of entries alone, as if they lay on a square grid."""
    thickness = max(1.0, count / size / _THIN_STENCIL) ** _THICKENING
    return _plain_cost(size, count, thickness * size**0.5)


def pattern_of(matrix: Any) -> Any:
    """Return the CSR array that is True at each entry of a CSR `matrix`, stored zeros included."""
    return sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def covers(matrix: Any, other: Any) -> bool:
    """Say whether one CSR matrix has an entry wherever the `other` has."""
    return not (pattern_of(other) > pattern_of(matrix)).nnz


class Graph:
    """The analysis of A's CSR `entries` that all sparse factorizations share, computed lazily."""

    def __init__(self, entries: Any, derivatives: tuple[Operator, ...]) -> None:
        self._entries, self._derivatives = entries, derivatives

    @cached_property
    def derivatives(self) -> list[Any]:
        """The derivatives as CSR arrays, if every one can be had so, and otherwise none."""
        found = []
        for derivative in self._derivatives:
            if self._entries is None or (assembly := derivative.assembly()) is None:
                return []
            is_cheap = assembly.work <= _MOST_ASSEMBLY_WORK * self._entries.nnz
            fits = is_cheap and memory.fits(ASSEMBLY_BYTES * assembly.work)
            if not fits or (matrix := assembly.entries()) is None:
                return []
            found.append(convert(matrix).stored())
        return found

    @property
    def has_sparse_derivatives(self) -> bool:
        return bool(self.derivatives)

    @cached_property
    def joined(self) -> Any:
        """A, with zeros stored wherever a sparse derivative or its transpose has an entry."""
        matrix = self._entries
        outside = [d.tocoo() for d in self.derivatives if not covers(matrix, d)]
        if not outside:
            return matrix
        own = matrix.tocoo()
        rows = np.concatenate([own.row, *(side for d in outside for side in (d.row, d.col))])
        columns = np.concatenate([own.col, *(side for d in outside for side in (d.col, d.row))])
        values = np.pad(own.data, (0, len(rows) - own.nnz))
        return sp.csr_array((values, (rows, columns)), matrix.shape)

    @cached_property
    def matched_rows(self) -> Array | None:
        """The row order that fills A's diagonal. It serves `joined` too, which adds only zeros."""
        return matched_rows(self._entries)

    @cached_property
    def _choice(self) -> tuple[Any, Work, int]:
        """The pattern to factorize, with its work and its width.

        It includes the derivatives' entries, so that selected inversion gives the gradient, unless
        their fill costs more than solving for every column of the inverse.
        """
        size, width = self._entries.shape[0], graph_width(self._entries, self.matched_rows)
        work = forecast_work(size, self._entries.nnz, width)
        if self.joined is not self._entries:
            joined_width = graph_width(self.joined, self.matched_rows)
            joined_work = forecast_work(size, self.joined.nnz, joined_width)
            if joined_work.selection_cost(size) < size * work.solve_cost(size):
                return self.joined, joined_work, joined_width
        return self._entries, work, width

    @property
    def matrix(self) -> Any:
        """A, stored on the pattern that is to be ordered and factorized."""
        return self._entries if self.joined is self._entries else self._choice[0]

    @property
    def work(self) -> Work:
        """The predicted work of factorizing `matrix`."""
        return self._choice[1]

    @property
    def width(self) -> int:
        return self._choice[2]

    @property
    def selects(self) -> bool:
        """Whether a gradient is to come from the inverse on the factor's pattern."""
        return self.has_sparse_derivatives and self.matrix is self.joined


@compiled
def _widest_level(pointers: Array, indices: Array, dense: float, start: int, work: Array) -> int:
    """Search from `start`. `work` has three rows of zeros, and its second gets the order."""
    degrees, queue, is_done = work[0], work[1], work[2]
    size, count = len(degrees), 0
    # Eliminating a node with one neighbour adds no edges, so peel such nodes off.
    for node in range(size):
        degrees[node] = pointers[node + 1] - pointers[node]
        if degrees[node] <= 2 or degrees[node] > dense:
            is_done[node], queue[count] = True, node
            count += 1
    widest = head = root = 0
    is_peeling, level_end = True, count
    while head < size:
        if head == count:
            while is_done[root]:
                root += 1
            start = root if is_done[start] else start
            is_peeling, is_done[start], queue[count] = False, True, start
            count += 1
        if head >= level_end and not is_peeling:
            widest, level_end = max(widest, count - head), count
        for entry in range(pointers[queue[head]], pointers[queue[head] + 1]):
            other = indices[entry]
            degrees[other] -= 1
            if not is_done[other] and (degrees[other] <= 2 or not is_peeling):
                is_done[other], queue[count] = True, other
                count += 1
        head += 1
    return widest


def graph_width(matrix: Any, rows: Array | None = None) -> int:
    """Return the widest level of a breadth-first search, leaving out trees and dense rows.

    Each level is a separator (George and Liu, "Computer Solution of Large Sparse Positive Definite
    Systems", 1981, chapter 8). On a graph with no better separators, a minimum degree ordering
    leaves fill of about the square of that width. A wide stencil makes the levels thicker than the
    best separators, and the result allows for that.

    Rows in another order than the columns hide every separator, and cost an LU factorization
    nothing. So if `rows` gives an order that fills the diagonal, that order is tried too.
    """
    if rows is not None:
        return min(graph_width(matrix), graph_width(matrix[rows]))
    size = matrix.shape[0]
    pointers, indices, _ = csr_arrays(matrix)
    level, start = size, 0
    # The levels around an inner node are rings. The node that is reached last lies at the rim, and
    # the levels from there cut straight across.
    for _ in range(2 if size else 0):
        work = np.zeros((3, size), f"i{indices.itemsize}")
        level = min(level, _widest_level(pointers, indices, DENSE_ROW * size**0.5, start, work))
        start = int(work[1, -1])
    stencil = max(1.0, matrix.nnz / max(size, 1) / _THIN_STENCIL)
    return round(level / stencil**_THICKENING)
