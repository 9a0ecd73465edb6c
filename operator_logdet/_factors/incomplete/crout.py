"""The steps of an incomplete Cholesky or LU factorization with a threshold, in Crout's order.

Step j forms column j of L and row j of U from the earlier ones, and drops what is below the
threshold (Li, Saad and Chow, "Crout versions of ILU for general sparse matrices", 2003). A *line*
is such a column or row; for a symmetric matrix the two are the same. Most products of two kept
entries are far below the threshold, so each line is stored by falling magnitude and read only as
far as its products matter. That makes the work nearly proportional to the number of entries, not to
its square.

The entries are stored in single precision. The preconditioner is defined by the stored values, so
their rounding adds no error to the log-determinant.
"""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array, compiled, inlined, prefetch

#: A product below this share of the threshold is left out.
_NEGLIGIBLE = 0.006
#: The entries of a line are sorted by magnitude into this many bins, each a factor of sqrt(2) wide.
BINS = 64
#: The links in one cell of a linked list. With the index of the next cell, they fill a cache line.
LINKS = 7
#: Storing, linking and finding an entry again take about as long as this many updates.
_ENTRY_WORK = 30
#: The share of a pivot's compensation that is applied. The whole would trade the remainder's small
#: eigenvalues for large ones.
_RELAXATION = 0.87
#: How `take_steps` can end: with all steps done, with a breakdown, or with the storage full.
DONE, BROKE_DOWN, _FULL = 0, 1, 2


class Triangle(NamedTuple):
    """A triangular matrix by lines: the columns of a lower one, or the rows of an upper one.

    `indices` and `values` view the same memory. An entry is an index at an even place and a value
    at the next, and each line ends with a value of zero that is not one of its entries.
    """

    pointers: Array
    indices: Array
    values: Array
    diagonal: Array

    @property
    def entries(self) -> int:
        return len(self.values) // 2 - len(self.diagonal)


class Side(NamedTuple):
    """A triangular factor being built, with a list for each later step of the entries it needs."""

    #: The lines of the matrix that is being factorized, as CSR arrays.
    source: tuple[Array, Array, Array]
    pointers: Array
    indices: Array
    values: Array
    diagonal: Array
    #: For each step, the newest cell of its list and the number of links in that cell.
    heads: Array
    #: Each cell holds the index of the next cell, then links. A link is a pair: where an earlier
    #: line of the other triangle starts, and the entry that this triangle's line of the same number
    #: has at the list's step. `cell_values` views the same memory as floats.
    cells: Array
    cell_values: Array
    #: The first free cell, and the first that was never used.
    free: Array


@inlined
def _accumulate(
    step: int, own: Side, other: Side, least: float, sums: Array, pattern: Array
) -> tuple[int, int]:
    """Sum the line of `step` into `sums`. Return the length of its `pattern`, and the work."""
    pointers, indices, values = own.source
    count = work = 0
    for entry in range(pointers[step], pointers[step + 1]):
        pattern[count], sums[indices[entry]] = indices[entry], values[entry]
        count += 1
    # The lines are scattered in memory, so prefetch them all before reading any.
    cell, links = other.heads[step, 0], other.heads[step, 1]
    while cell >= 0:
        for link in range(links):
            prefetch(own.values, 2 * np.int64(other.cells[cell, 2 + 2 * link]))
        cell, links = other.cells[cell, 0], LINKS
    cell, links = other.heads[step, 0], other.heads[step, 1]
    while cell >= 0:
        for link in range(links):
            if count + len(sums) > len(pattern):
                return -1, work
            weight = np.float64(other.cell_values[cell, 3 + 2 * link])
            cutoff = np.float32(least / abs(weight))
            start = at = np.uint64(2 * other.cells[cell, 2 + 2 * link])
            while abs(own.values[at + np.uint64(1)]) > cutoff:
                index = own.indices[at]
                before = sums[index]
                pattern[np.uint64(count)] = index
                count += before == 0.0
                sums[index] = before - weight * own.values[at + np.uint64(1)]
                at += np.uint64(2)
            work += np.int64(at - start) // 2  # type: ignore[assignment]
        cell, links = other.cells[cell, 0], LINKS
    return count, work


@inlined
def _keep(step: int, count: int, least: float, sums: Array, pattern: Array, kept: Array) -> int:
    """Clear `sums`, and gather its entries past the diagonal and above `least`. Count them."""
    length = 0
    for place in range(count):
        index = pattern[np.uint64(place)]
        value, sums[index] = sums[index], 0.0
        pattern[np.uint64(length)], kept[np.uint64(length)] = index, value
        length += (index > step) & (abs(value) > least)
    return length


@inlined
def _compensated(
    step: int, pivot: float, length: int, pattern: Array, kept: Array, row_sums: Array
) -> float:
    """Return a pivot that makes up for most of what was dropped from a symmetric line.

    ``row_sums[0]`` is a positive vector that A nearly annihilates, and ``row_sums[1]`` is what the
    lines so far have left of its image. The factor keeps that image, as in Gustafsson, "A class of
    first order factorization methods", 1978. It would otherwise stiffen each region that is only
    weakly tied to the rest.
    """
    coupled = 0.0
    for place in range(length):
        coupled += kept[place] * row_sums[0, pattern[place]]
    exact = (row_sums[1, step] - coupled) / row_sums[0, step]
    if exact > 0:
        pivot += _RELAXATION * (exact - pivot)
    share = row_sums[0, step] + coupled / pivot
    for place in range(length):
        row_sums[1, pattern[place]] -= kept[place] * share
    return pivot


@inlined
def _store(
    step: int, side: Side, partner: int, length: int, pattern: Array, kept: Array, bins: Array
) -> bool:
    """Append a line by falling size, and link each entry to its step. Say if there was room.

    `partner` is where this step's line starts in the other triangle.
    """
    start = side.pointers[step]
    if start + 2 * length + 2 > len(side.values) or side.free[1] + length > len(side.cells):
        return False
    scale = 1 / side.diagonal[step]
    for place in range(BINS + 1):
        bins[place] = 0
    for place in range(length):
        kept[place] *= scale
        bins[1 + _bin(kept[place])] += 1
        prefetch(side.cells, side.heads[pattern[place], 0] * (2 + 2 * LINKS))
    for place in range(BINS):
        bins[place + 1] += bins[place]
    for place in range(length):
        index, size = pattern[place], _bin(kept[place])
        at = np.uint64(start + 2 * bins[size])
        bins[size] += 1
        side.indices[at], side.values[at + np.uint64(1)] = index, kept[place]
        if side.heads[index, 1] == LINKS:
            _add_cell(side, index)
        cell, link = side.heads[index, 0], 2 + 2 * side.heads[index, 1]
        side.cells[cell, link], side.cell_values[cell, link + 1] = partner // 2, kept[place]
        side.heads[index, 1] += 1
    side.pointers[step + 1] = end = start + 2 * length + 2
    side.indices[end - 2], side.values[end - 1] = step, 0.0
    return True


@inlined
def _add_cell(side: Side, step: int) -> None:
    fresh = side.free[0]
    if fresh >= 0:
        side.free[0] = side.cells[fresh, 0]
    else:
        fresh = side.free[1]
        side.free[1] += 1
    side.cells[fresh, 0] = side.heads[step, 0]
    side.heads[step, 0], side.heads[step, 1] = fresh, 0


@inlined
def _bin(value: float) -> int:
    """Return about ``2 * log2(4 / abs(value))``, as a valid bin, from the value's bits."""
    bits = int(np.float64(value).view(np.int64))
    return min(max(2 * 1025 - ((bits >> 51) & 0xFFF), 0), BINS - 1)


@inlined
def _release(step: int, side: Side) -> None:
    cell = side.heads[step, 0]
    while cell >= 0:
        following = side.cells[cell, 0]
        side.cells[cell, 0], side.free[0] = side.free[0], cell
        cell = following


@compiled
def take_steps(
    first: int,
    last: int,
    lower: Side,
    upper: Side,
    is_symmetric: bool,
    threshold: float,
    pivots: Array,
    scratch: tuple[Array, ...],
    row_sums: Array,
) -> tuple[int, int]:
    """Take the steps from `first` to `last`. Return how they ended, and the work.

    `scratch` has the zeroed sums, the bins, and a line's indices and values. `row_sums` is as in
    `_compensated`, or has no columns.
    """
    sums, bins, pattern, kept = scratch
    total = 0
    for step in range(first, last):
        count, work = _accumulate(step, lower, upper, _NEGLIGIBLE * threshold, sums, pattern)
        # A symmetric pivot is accumulated separately in `pivots`, with no small product skipped.
        pivot = pivots[step] if is_symmetric else pivots[step] + sums[step]
        if count < 0 or not (threshold / 100 < (pivot if is_symmetric else abs(pivot)) < 1 / EPS):
            return BROKE_DOWN, total
        root = math.sqrt(abs(pivot))
        length = _keep(step, count, threshold * root, sums, pattern, kept)
        if row_sums.shape[1]:
            root = math.sqrt(_compensated(step, pivot, length, pattern, kept, row_sums))
        # Each line is divided by the other triangle's diagonal, which `_store` reads from its own.
        lower.diagonal[step] = math.copysign(root, pivot)
        if not _store(step, lower, upper.pointers[step], length, pattern, kept, bins):
            return _FULL, total
        if is_symmetric:
            for place in range(length):
                pivots[pattern[place]] -= kept[place] ** 2
        else:
            count, more = _accumulate(step, upper, lower, _NEGLIGIBLE * threshold, sums, pattern)
            if count < 0:
                return BROKE_DOWN, total
            beyond = _keep(step, count, threshold * root, sums, pattern, kept)
            upper.diagonal[step], work = root, work + more
            if not _store(step, upper, lower.pointers[step], beyond, pattern, kept, bins):
                return _FULL, total
            _release(step, upper)
        _release(step, lower)
        total += work + _ENTRY_WORK * length * (1 if is_symmetric else 2)
    return DONE, total
