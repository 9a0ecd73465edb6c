"""The end of one Lanczos step and the start of the next, in one pass over memory.

A step ends by taking a multiple of one block from the other, and the next multiplies the result by
A. If A's entries lie near its diagonal, the subtraction need run only a little ahead of the
product, which then finds its rows in the cache. That moves four blocks in place of six.
"""

from typing import Any

import numpy as np

from ._csr import csr_arrays, row_times
from ._runtime.blocks import CHUNK, RUN, Array, as_lanes, require_alike, require_rows, sum_chunks
from ._runtime.compiled import compiled, inlined
from ._runtime.lanes import load, prefetch, splat, store
from ._runtime.threads import in_parallel, thread_count

#: The doubles in a cache line.
_LINE = 8


@compiled
def _reach(pointers: Array, indices: Array, lows: Array, highs: Array) -> None:
    """Find the range of columns that each run of `RUN` rows reads, its diagonal included."""
    for run in range(len(lows)):
        low, high = run * RUN, min((run + 1) * RUN, len(pointers) - 1)
        for entry in range(pointers[low], pointers[high]):
            column: Any = np.int64(indices[entry])
            low, high = min(low, column), max(high, column + 1)
        lows[run], highs[run] = low, high


@inlined
def _add_rows(
    start: int, stop: int, like: tuple[int, ...], weights: Array, target: Array, source: Array
) -> None:
    weight = load(weights, 2 * len(like), like)
    for at in range(start * len(like), stop * len(like), len(like)):
        store(source, at, load(source, at, like) + weight * load(target, at, like))


@compiled
def _edges(
    first: int,
    last: int,
    like: tuple[int, ...],
    stripes: Array,
    weights: Array,
    target: Array,
    source: Array,
) -> None:
    """Update the rows at both ends of each stripe first, since other threads read them."""
    for stripe in range(first, last):
        _add_rows(stripes[stripe, 0], stripes[stripe, 1], like, weights, target, source)
        _add_rows(stripes[stripe, 2], stripes[stripe, 3], like, weights, target, source)


@compiled
def _step(
    first: int,
    last: int,
    like: tuple[int, ...],
    stripes: Array,
    weights: Array,
    target: Array,
    source: Array,
    csr: tuple[Array, ...],
    highs: Array,
    sums: Array,
) -> None:
    width, zero = len(like), splat(0.0, like)
    for stripe in range(first, last):
        done, inner_end, end = stripes[stripe, 1], stripes[stripe, 2], stripes[stripe, 3]
        for run in range(stripes[stripe, 0], end, RUN):
            wanted = max(done, min(highs[run // RUN], inner_end))
            _add_rows(done, wanted, like, weights, target, source)
            old = both = new = zero
            for row in range(run, min(run + RUN, end)):
                # Prefetch the rows of the next subtraction while this run's product is computed.
                for lane in range(0, width, _LINE):
                    prefetch(source, (wanted + row - run) * width + lane)
                    prefetch(target, (wanted + row - run) * width + lane)
                y = load(weights, width, like) * row_times(row, like, source, csr)
                y += load(weights, 0, like) * load(target, row * width, like)
                store(target, row * width, y)
                x = load(source, row * width, like)
                old, both, new = old + x * x, both + x * y, new + y * y
            done = wanted
            for term, partial in enumerate((old, both, new)):
                at = (3 * (run // CHUNK) + term) * width
                store(sums, at, load(sums, at, like) + partial)


class OnePass:
    """The fused step for a square CSR `matrix`, whose product has this `cost` for each column."""

    def __init__(self, matrix: Any, cost: float) -> None:
        self._csr, self._cost, self._size = csr_arrays(matrix), cost, matrix.shape[0]
        lows, highs = np.empty((2, -(-self._size // RUN)), np.int64)
        _reach(*self._csr[:2], lows, highs)
        #: `_lows[r]` is the first row that any run from r on reads, and `_highs[r]` is one past the
        #: last row that any run up to r reads.
        self._lows = np.r_[np.minimum.accumulate(lows[::-1])[::-1], self._size]
        self._highs = np.maximum.accumulate(highs)

    def _stripes(self, chunks: int) -> Array:
        """Return each thread's stripe: its start, the range that only it reads, and its end."""
        count = min(thread_count(), chunks)
        bounds = np.minimum(CHUNK * (chunks * np.arange(count + 1) // count), self._size)
        starts, ends = bounds[:-1], bounds[1:]
        inner_starts = np.r_[0, self._highs[starts[1:] // RUN - 1]].clip(starts, ends)
        inner_ends = self._lows[-(-ends // RUN)].clip(inner_starts, ends)
        return np.column_stack([starts, inner_starts, inner_ends, ends])

    def step(self, target: Array, source: Array, weights: Array) -> Array:
        """Do ``source += c * target``, and then ``target = a * target + b * A @ source``.

        The `weights` are a, b and c. Returns the inner products of the new columns: source with
        source, source with target, and target with target.
        """
        require_alike((target, source), weights, terms=3)
        for block in target, source:
            require_rows(block, self._size)
        columns = target.shape[1]
        weights, (target, source) = as_lanes(weights, (target, source))
        sums = np.zeros((-(-self._size // CHUNK), 3, weights.shape[1]))
        stripes, cost = self._stripes(len(sums)), self._cost * columns
        arguments = (0,) * weights.shape[1], stripes, weights, target, source
        shared = 1 - (stripes[:, 2] - stripes[:, 1]).sum() / self._size
        in_parallel(_edges, len(stripes), shared * cost, *arguments)
        in_parallel(_step, len(stripes), cost, *arguments, self._csr, self._highs, sums)
        return sum_chunks(sums, columns)
