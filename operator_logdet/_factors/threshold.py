"""Incomplete Cholesky and LU factorization with a threshold, in Crout's order.

Step j forms column j of L and row j of U from the earlier ones, and drops what is below the
threshold (Li, Saad and Chow, SIAM J. Sci. Comput. 25, 2003). For a symmetric matrix the two are
the same. Most products of two kept entries are far below the threshold, so each line is stored by
falling size and read only as far as its products matter. That makes the work nearly proportional
to the entries, not to their square.

Two parts that are coupled only through a separator are eliminated side by side, on two threads.
The entries are stored in single precision. P is whatever was stored, so that costs no accuracy.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import (
    EPS,
    Array,
    compiled,
    csr_arrays,
    empty_block,
    in_parallel,
    inlined,
    prefetch,
)

from .._core import costs

#: A product below this share of the threshold is left out.
_NEGLIGIBLE = 0.006
#: Lines are sorted into this many bins, of half an octave each.
_BINS = 64
#: The links in one cache line of a list, after the index of the next line.
_LINKS = 7
#: Storing, linking and finding an entry again take about as long as this many updates.
_ENTRY_WORK = 30
#: How a stretch of steps can end.
_DONE, _BROKE_DOWN, _FULL = 0, 1, 2
#: The steps between two looks at the budget, which also lets Ctrl-C through.
_STRIDE = 8192
#: The words that are moved at once, which bounds the copy that an overlap takes.
_MOVED_AT_ONCE = 1 << 20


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


class _Side(NamedTuple):
    """A triangle in the making, with a list for each later step of the entries that it needs."""

    #: The lines of the matrix.
    source: tuple[Array, Array, Array]
    pointers: Array
    indices: Array
    values: Array
    diagonal: Array
    #: For each step, the newest cell of its list and the links in that cell.
    heads: Array
    #: Each cell holds the next cell, and pairs: where an earlier line of the other triangle
    #: starts, and this one's entry for the step in that line.
    cells: Array
    cell_values: Array
    #: The first free cell, and the first that was never used.
    free: Array


@inlined
def _accumulate(
    step: int, own: _Side, other: _Side, least: float, sums: Array, pattern: Array
) -> tuple[int, int]:
    """Sum the line of `step` into `sums`. Return the length of its `pattern`, and the work."""
    pointers, indices, values = own.source
    count = work = 0
    for entry in range(pointers[step], pointers[step + 1]):
        pattern[count], sums[indices[entry]] = indices[entry], values[entry]
        count += 1
    # The lines lie all over memory, so ask for them all before reading any.
    cell, links = other.heads[step, 0], other.heads[step, 1]
    while cell >= 0:
        for link in range(links):
            prefetch(own.values, 2 * np.int64(other.cells[cell, 2 + 2 * link]))
        cell, links = other.cells[cell, 0], _LINKS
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
            work += np.int64(at - start).item() // 2
        cell, links = other.cells[cell, 0], _LINKS
    return count, work


@inlined
def _keep(step: int, count: int, least: float, sums: Array, pattern: Array, kept: Array) -> int:
    """Clear `sums`, and move what is beyond the diagonal and large enough to the front."""
    length = 0
    for place in range(count):
        index = pattern[np.uint64(place)]
        value, sums[index] = sums[index], 0.0
        pattern[np.uint64(length)], kept[np.uint64(length)] = index, value
        length += (index > step) & (abs(value) > least)
    return length


@inlined
def _store(
    step: int,
    side: _Side,
    partner: int,
    length: int,
    pattern: Array,
    kept: Array,
    bits: Array,
    bins: Array,
) -> bool:
    """Append a line by falling size, and link each entry to its step. Say if there was room.

    `partner` is where this step's line starts in the other triangle.
    """
    start = side.pointers[step]
    if start + 2 * length + 2 > len(side.values) or side.free[1] + length > len(side.cells):
        return False
    scale = 1 / side.diagonal[step]
    for place in range(_BINS + 1):
        bins[place] = 0
    for place in range(length):
        kept[place] *= scale
        bins[1 + _bin(bits[place])] += 1
        prefetch(side.cells, side.heads[pattern[place], 0] * (2 + 2 * _LINKS))
    for place in range(_BINS):
        bins[place + 1] += bins[place]
    for place in range(length):
        index, size = pattern[place], _bin(bits[place])
        at = np.uint64(start + 2 * bins[size])
        bins[size] += 1
        side.indices[at], side.values[at + np.uint64(1)] = index, kept[place]
        if side.heads[index, 1] == _LINKS:
            _add_cell(side, index)
        cell, link = side.heads[index, 0], 2 + 2 * side.heads[index, 1]
        side.cells[cell, link], side.cell_values[cell, link + 1] = partner // 2, kept[place]
        side.heads[index, 1] += 1
    side.pointers[step + 1] = end = start + 2 * length + 2
    side.indices[end - 2], side.values[end - 1] = step, 0.0
    return True


@inlined
def _add_cell(side: _Side, step: int) -> None:
    fresh = side.free[0]
    if fresh >= 0:
        side.free[0] = side.cells[fresh, 0]
    else:
        fresh = side.free[1]
        side.free[1] += 1
    side.cells[fresh, 0] = side.heads[step, 0]
    side.heads[step, 0], side.heads[step, 1] = fresh, 0


@inlined
def _bin(bits: int) -> int:
    """Return the half octaves by which the double with these bits is smaller than 4."""
    return min(max(2 * 1025 - ((bits >> 51) & 0xFFF), 0), _BINS - 1)


@inlined
def _release(step: int, side: _Side) -> None:
    cell = side.heads[step, 0]
    while cell >= 0:
        following = side.cells[cell, 0]
        side.cells[cell, 0], side.free[0] = side.free[0], cell
        cell = following


@compiled
def _eliminate(
    first: int,
    last: int,
    lower: _Side,
    upper: _Side,
    is_symmetric: bool,
    threshold: float,
    pivots: Array,
    scratch: tuple[Array, Array, Array],
) -> tuple[int, int, int]:
    """Take the steps from `first` to `last`. Return how they ended, the next step, and the work."""
    (sums, patterns, kept), bins = scratch, np.empty(_BINS + 1, np.int64)
    bits, total = kept.view(np.int64), 0
    pattern, kept_lower, bits_lower = patterns[0], kept[0], bits[0]
    other, kept_upper, bits_upper = patterns[1], kept[1], bits[1]
    for step in range(first, last):
        count, work = _accumulate(step, lower, upper, _NEGLIGIBLE * threshold, sums, pattern)
        # A symmetric pivot is summed apart, with nothing left out.
        pivot = pivots[step] if is_symmetric else pivots[step] + sums[step]
        if count < 0 or not (threshold / 100 < (pivot if is_symmetric else abs(pivot)) < 1 / EPS):
            return _BROKE_DOWN, step, total
        root = math.sqrt(abs(pivot))
        length = _keep(step, count, threshold * root, sums, pattern, kept_lower)
        # Each line is divided by the other triangle's diagonal, which `_store` reads from its own.
        lower.diagonal[step] = math.copysign(root, pivot)
        if not is_symmetric:
            count, more = _accumulate(step, upper, lower, _NEGLIGIBLE * threshold, sums, other)
            if count < 0:
                return _BROKE_DOWN, step, total
            beyond = _keep(step, count, threshold * root, sums, other, kept_upper)
            upper.diagonal[step], work = root, work + more
            if not _store(
                step, upper, lower.pointers[step], beyond, other, kept_upper, bits_upper, bins
            ):
                return _FULL, step, total
        if not _store(
            step, lower, upper.pointers[step], length, pattern, kept_lower, bits_lower, bins
        ):
            return _FULL, step, total
        if is_symmetric:
            for place in range(length):
                pivots[pattern[place]] -= kept_lower[place] ** 2
        else:
            _release(step, upper)
        _release(step, lower)
        total += work + _ENTRY_WORK * length * (2 - is_symmetric)
    return _DONE, last, total


@compiled
def _join_lists(first: int, heads: Array, more: Array, cells: Array) -> None:
    """Append the lists in `more` to those in `heads`, from the step `first` on."""
    for step in range(first, len(heads)):
        if more[step, 0] >= 0:
            cells[more[step, 0], 2 + 2 * more[step, 1] :] = 0  # links of weight zero fill the cell
            if heads[step, 0] < 0:
                heads[step, 0] = more[step, 0]
                continue
            last = heads[step, 0]
            while cells[last, 0] >= 0:
                last = cells[last, 0]
            cells[last, 0] = more[step, 0]


def _sides(lines: Any, capacity: int, middle: int) -> tuple[_Side, _Side]:
    """Make room for a triangle: for the steps before `middle`, and for the rest.

    Pages that are never written take no memory.
    """
    size = lines.shape[0]
    capacity = min(capacity + 2 * size, 2**31 - 1)
    entries, diagonal = np.empty(2 * capacity, np.uint32), np.empty(size)
    cells = empty_block(min(capacity // _LINKS + 4 * size, 2**31 - 1), 2 + 2 * _LINKS, np.int32)

    def side(first: int, start: float, stop: float) -> _Side:
        pointers, own = np.zeros(size + 1, np.int64), entries[: 2 * int(stop * capacity)]
        pointers[first], links = 2 * int(start * capacity), cells[: int(stop * len(cells))]
        heads = np.tile(np.array([-1, _LINKS], np.int32), (size, 1))
        free = np.array([-1, int(start * len(cells))])
        floats = own.view(np.float32), diagonal
        return _Side(
            csr_arrays(lines), pointers, own, *floats, heads, links, links.view(np.float32), free
        )

    return side(0, 0.0, middle / size), side(middle, middle / size, 1.0)


def _triangle(early: _Side, late: _Side, middle: int, diagonal: Array) -> Triangle:
    """Close the gap between the two stretches of lines."""
    end, start, stop = early.pointers[middle], late.pointers[middle], late.pointers[-1]
    for at in range(start, stop, _MOVED_AT_ONCE):
        piece = late.indices[at : min(at + _MOVED_AT_ONCE, stop)]
        late.indices[at - start + end :][: len(piece)] = piece
    pointers = np.r_[early.pointers[:middle], late.pointers[middle:] - (start - end)]
    return Triangle(pointers, late.indices[: pointers[-1]], late.values[: pointers[-1]], diagonal)


class Incomplete(NamedTuple):
    """The result of an attempt: ``A ~ L @ U``, or no triangles; and the work that it took."""

    lower: Triangle | None
    upper: Triangle | None
    work: float
    broke_down: bool = False


@dataclass
class _Stretch:
    """Steps that one thread takes in turn."""

    step: int
    stop: int
    lower: _Side
    upper: _Side
    pivots: Array
    end: int = _DONE
    work: float = 0.0

    def __post_init__(self) -> None:
        size = len(self.pivots)
        self._scratch = np.zeros(size), np.empty((2, 3 * size), np.uint32), np.empty((2, 3 * size))

    def advance(self, threshold: float) -> None:
        sides, last = (self.lower, self.upper), min(self.step + _STRIDE, self.stop)
        self.end, self.step, work = _eliminate(
            self.step, last, *sides, self.lower is self.upper, threshold, self.pivots, self._scratch
        )
        self.work += work


def factorize_incompletely(
    columns: Any,
    rows: Any,
    threshold: float,
    shift: float,
    most_entries: int,
    most_work: float,
    cuts: tuple[int, int] = (0, 0),
) -> Incomplete:
    """Factorize ``A + shift * I``, where A has ones on its diagonal.

    `columns` is the transpose of A and `rows` is A, as CSR arrays; `rows` is None if they agree.
    `cuts` are the ends of two leading parts with no entries between them. The attempt ends early if
    it would pass `most_entries` or `most_work`.
    """
    size, is_symmetric, (middle, separator) = columns.shape[0], rows is None, cuts
    lowers = _sides(columns, most_entries // (2 - is_symmetric), middle)
    uppers = lowers if is_symmetric else _sides(rows, most_entries // 2, middle)
    pivots = columns.diagonal() * is_symmetric + shift
    early = _Stretch(0, middle, lowers[0], uppers[0], pivots.copy())
    late = _Stretch(middle, separator, lowers[1], uppers[1], pivots.copy())

    def advance(first: int, last: int) -> None:
        for stretch in (early, late)[first:last]:
            stretch.advance(threshold)

    def finish() -> bool:
        while early.step < early.stop or late.step < late.stop:
            if early.work + late.work > most_work:
                return False
            in_parallel(advance, 2, costs.INCOMPLETE_ROW * (early.stop - early.step))
            if early.end or late.end:
                return False
        return True

    if is_done := finish():
        late.pivots += early.pivots - pivots
        for one, other in (lowers, uppers)[: 2 - is_symmetric]:
            _join_lists(separator, other.heads, one.heads, other.cells)
        late.stop = size
        is_done = finish()
    if not is_done:
        return Incomplete(None, None, early.work + late.work, _BROKE_DOWN in (early.end, late.end))
    lower = _triangle(*lowers, middle, late.upper.diagonal)
    upper = lower if is_symmetric else _triangle(*uppers, middle, late.lower.diagonal)
    return Incomplete(lower, upper, early.work + late.work)
