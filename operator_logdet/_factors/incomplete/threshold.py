"""An incomplete factorization from start to end: its storage, its two threads and its limits.

Two parts that are coupled only through a separator are eliminated on two threads, and the separator
afterwards. The elimination steps themselves are in `crout`.
"""

from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, compiled, csr_arrays, each_in_parallel, empty_block

from ..._core import costs
from .crout import BINS, BROKE_DOWN, DONE, LINKS, Side, Triangle, take_steps

#: The steps between two checks of the limit on work. Returning to Python also lets Ctrl-C through.
_STRIDE = 8192


@compiled
def _join_lists(first: int, heads: Array, more: Array, cells: Array) -> None:
    """Append the lists in `more` to those in `heads`, from the step `first` on."""
    for step in range(first, len(heads)):
        if more[step, 0] >= 0:
            for place in range(2 + 2 * more[step, 1], cells.shape[1]):
                cells[more[step, 0], place] = 0  # Links of weight zero fill the cell.
            if heads[step, 0] < 0:
                heads[step, 0] = more[step, 0]
                continue
            last = heads[step, 0]
            while cells[last, 0] >= 0:
                last = cells[last, 0]
            cells[last, 0] = more[step, 0]


def _sides(lines: Any, capacity: int, middle: int) -> tuple[Side, Side]:
    """Allocate a triangular factor, split between the steps before `middle` and the rest.

    Pages that are never written take no memory.
    """
    size = lines.shape[0]
    capacity = min(capacity + 2 * size, 2**31 - 1)
    entries, diagonal = np.empty(2 * capacity, np.uint32), np.empty(size)
    cells = empty_block(min(capacity // LINKS + 4 * size, 2**31 - 1), 2 + 2 * LINKS, np.int32)

    def side(first: int, start: float, stop: float) -> Side:
        pointers, own = np.zeros(size + 1, np.int64), entries[: 2 * int(stop * capacity)]
        pointers[first], links = 2 * int(start * capacity), cells[: int(stop * len(cells))]
        heads = np.tile(np.array([-1, LINKS], np.int32), (size, 1))
        free = np.array([-1, int(start * len(cells))])
        floats = own.view(np.float32), diagonal
        return Side(
            csr_arrays(lines), pointers, own, *floats, heads, links, links.view(np.float32), free
        )

    return side(0, 0.0, middle / size), side(middle, middle / size, 1.0)


def _triangle(early: Side, late: Side, middle: int, diagonal: Array) -> Triangle:
    """Join the lines of both threads into one triangle, closing the gap between them."""
    end, start, stop = early.pointers[middle], late.pointers[middle], late.pointers[-1]
    late.indices[end : end + stop - start] = late.indices[start:stop]  # NumPy moves it in place.
    pointers = np.r_[early.pointers[:middle], late.pointers[middle:] - (start - end)]
    return Triangle(pointers, late.indices[: pointers[-1]], late.values[: pointers[-1]], diagonal)


class Incomplete(NamedTuple):
    """The result of an attempt: ``A ~ L @ U``, or no triangles; and the work that it took."""

    lower: Triangle | None
    upper: Triangle | None
    work: float
    broke_down: bool = False


class _Stretch:
    """A range of elimination steps that one thread takes in order."""

    def __init__(self, steps: range, lower: Side, upper: Side, pivots: Array, sums: Array) -> None:
        self.steps, self.lower, self.upper = steps, lower, upper
        self.pivots, self.row_sums = pivots.copy(), sums.copy()
        self.end, self.work = DONE, 0
        line = np.empty(3 * len(pivots), np.uint32), np.empty(3 * len(pivots))
        self._scratch = np.zeros(len(pivots)), np.empty(BINS + 1, np.int64), *line

    def advance(self, threshold: float) -> None:
        stride, is_symmetric = self.steps[:_STRIDE], self.lower is self.upper
        state = self.pivots, self._scratch, self.row_sums
        self.end, work = take_steps(
            stride.start, stride.stop, self.lower, self.upper, is_symmetric, threshold, *state
        )
        self.steps = self.steps[_STRIDE:]
        self.work += work


def factorize_incompletely(
    columns: Any,
    rows: Any,
    threshold: float,
    shift: float,
    most_entries: int,
    most_work: float,
    cuts: tuple[int, int] = (0, 0),
    smooth: Array | None = None,
) -> Incomplete:
    """Factorize ``A + shift * I``, where A has ones on its diagonal.

    `columns` is the transpose of A and `rows` is A, as CSR arrays; `rows` is None if A = A.T.
    `cuts` are the ends of two leading parts with no entries between them. The attempt ends early if
    it would pass `most_entries` or `most_work`. A symmetric factor nearly keeps the image of
    `smooth`, a positive vector, if that is given.
    """
    size, is_symmetric, (middle, separator) = columns.shape[0], rows is None, cuts
    lowers = _sides(columns, most_entries if is_symmetric else most_entries // 2, middle)
    uppers = lowers if is_symmetric else _sides(rows, most_entries // 2, middle)
    pivots = (columns.diagonal() if is_symmetric else np.zeros(size)) + shift
    sums = np.empty((2, 0))
    if smooth is not None:
        sums = np.array([smooth, columns @ smooth + shift * smooth])
    early = _Stretch(range(middle), lowers[0], uppers[0], pivots, sums)
    late = _Stretch(range(middle, separator), lowers[1], uppers[1], pivots, sums)

    def finish() -> bool:
        while early.steps or late.steps:
            if early.work + late.work > most_work:
                return False
            cost = costs.INCOMPLETE_ROW * len(early.steps) / 2
            each_in_parallel(lambda index: (early, late)[index].advance(threshold), 2, cost)
            if early.end or late.end:
                return False
        return True

    if is_done := finish():
        # The separator needs the updates of both parts, so merge their pivots and their lists.
        late.pivots += early.pivots - pivots
        late.row_sums += early.row_sums - sums
        for one, other in [lowers] if is_symmetric else [lowers, uppers]:
            _join_lists(separator, other.heads, one.heads, other.cells)
        late.steps = range(separator, size)
        is_done = finish()
    if not is_done:
        return Incomplete(None, None, early.work + late.work, BROKE_DOWN in (early.end, late.end))
    lower = _triangle(*lowers, middle, late.upper.diagonal)
    upper = lower if is_symmetric else _triangle(*uppers, middle, late.lower.diagonal)
    return Incomplete(lower, upper, early.work + late.work)
