"""Exact traces of low powers of a matrix whose entries are known."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from operator_adapters import CHUNK, Array, Operator, allocating, compiled, csr_arrays, in_parallel

from .._core import costs

#: Rows of powers up to this one are formed, which gives traces up to twice this degree.
_MAX_HOPS = 4
#: The gradient of a trace of degree 2h needs the rows of power 2h - 1, not of power h. So a run
#: that is differentiated forms powers only up to the first of these numbers, and each further power
#: multiplies the price by the second.
_DIFFERENTIATED_HOPS, _GRADIENT_MARKUP = 2, 10.0
#: The number of rows on which the work is measured, to predict that for the whole matrix.
_SAMPLED_ROWS = 16


@allocating
def _walk(
    first: int,
    last: int,
    factors: tuple[tuple[Array, ...], ...],
    centre: float,
    radius: float,
    traces: Array,
) -> None:
    """Sum the diagonals of the powers of ``X = (product of factors - centre) / radius``.

    For Hermitian X, row i of ``X**h`` and of ``X**(h + 1)`` give entry (i, i) of both
    ``X**(2h + 1)`` and ``X**(2h + 2)``. Each row is a sparse vector: a list of columns and values.
    """
    size, rows = 0, len(factors[0][0]) - 1
    for factor in factors:
        size = max(size, len(factor[0]))
    place = np.full(size, -1, np.int64)
    columns, values = np.empty((3, size), np.int64), np.empty((3, size), factors[0][2].dtype)
    for chunk in range(first, last):
        for index in range(chunk * CHUNK, min((chunk + 1) * CHUNK, rows)):
            held, held_count = 0, 1
            columns[0, 0], values[0, 0] = index, 1.0
            for hop in range(traces.shape[1] // 2):
                source, count = held, held_count
                for stage in range(len(factors)):
                    pointers, indices, entries = factors[stage]
                    target, filled = (held + 1 + stage % 2) % 3, 0
                    final = stage == len(factors) - 1
                    if final:  # the diagonal term first, so that both rows line up
                        for k in range(held_count):
                            place[columns[held, k]] = k
                            columns[target, k] = columns[held, k]
                            values[target, k] = -centre * values[held, k]
                        filled = held_count
                    for k in range(count):
                        row, weight = columns[source, k], values[source, k]
                        for entry in range(pointers[row], pointers[row + 1]):
                            slot = place[indices[entry]]
                            if slot < 0:
                                slot = place[indices[entry]] = filled
                                columns[target, slot], values[target, slot] = indices[entry], 0.0
                                filled += 1
                            values[target, slot] += weight * entries[entry]
                    for k in range(filled):
                        place[columns[target, k]] = -1
                    source, count = target, filled
                odd = even = 0.0
                for k in range(count):
                    value = values[source, k] = values[source, k] * (1.0 / radius)
                    even += (value * np.conj(value)).real
                    if k < held_count:
                        odd += (value * np.conj(values[held, k])).real
                traces[chunk, 2 * hop] += odd
                traces[chunk, 2 * hop + 1] += even
                held, held_count = source, count


@compiled
def _extend_walks(pointers: Array, indices: Array, walks: Array, longer: Array) -> None:
    """Add to `longer` the walks from each row that are one step longer than `walks`."""
    for row in range(len(longer)):
        for entry in range(pointers[row], pointers[row + 1]):
            longer[row] += walks[indices[entry]]


def _work_of_row(factors: list[Any], row: int, hops: int) -> int:
    """Count the multiply-adds of `_walk` on one row, with four more for each row that it reads."""
    held, work = np.array([row]), 0
    for _ in range(hops):
        reached = held
        for factor in factors:
            starts = factor.indptr[reached]
            lengths = factor.indptr[reached + 1] - starts
            ends = lengths.cumsum()
            work += 4 * len(reached) + int(lengths.sum())
            entries = np.arange(lengths.sum()) + (starts + lengths - ends).repeat(lengths)
            reached = np.unique(factor.indices[entries])
        held = np.union1d(held, reached)
    return work


class Traces:
    """The traces of powers of a Hermitian operator that can be had without products.

    `mean` is the mean of the diagonal, where that is known. If the run `is_differentiated`,
    the price of a trace includes that of its gradient.
    """

    def __init__(
        self, operator: Operator, mean: float | None = None, is_differentiated: bool = False
    ) -> None:
        self.operator, self.size = operator, operator.shape[0]
        self._mean, self._hops, self._markup = mean, _MAX_HOPS, 1.0
        if is_differentiated:
            self._hops, self._markup = _DIFFERENTIATED_HOPS, _GRADIENT_MARKUP
        self._prices: list[float] = []

    @cached_property
    def _factors(self) -> list[Any]:
        factors = self.operator.sparse_factors() or []
        return [factor.astype(self.operator.dtype, copy=False) for factor in factors]

    def _work(self, hops: int) -> float:
        """Estimate the multiply-adds for rows of power `hops`, which must rise by one each call.

        Rows are sampled in proportion to their walks, so the neighbours of a hub cannot be missed.
        """
        if hops == 1:
            self._walks = np.ones(self.size)
        for factor in reversed(self._factors):
            _extend_walks(*csr_arrays(factor)[:2], self._walks, longer := np.ones(factor.shape[0]))
            self._walks = longer
        totals = np.cumsum(self._walks)
        places = totals[-1] * (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
        rows = np.searchsorted(totals, places)
        work = np.array([_work_of_row(self._factors, row, hops) for row in rows])
        return float(totals[-1] * np.mean(work / self._walks[rows]))

    def prices(self) -> Iterator[tuple[int, float]]:
        """Yield the degrees on offer with their nanoseconds, pricing each only when asked."""
        if self._mean is not None:
            yield 1, 0.0
        for hops in range(1, self._hops + 1 if self._factors else 0):
            if hops > len(self._prices):
                markup = self._markup ** (hops - 1)
                self._prices.append(markup * costs.WALK_ENTRY * self._work(hops))
            yield 2 * hops, self._prices[hops - 1]

    def powers(self, degree: int, centre: float, radius: float) -> Array:
        """Return the traces of ``((A - centre) / radius)**k`` for k up to a degree on offer."""
        if degree > 1:
            traces = np.zeros((-(-self.size // CHUNK), degree // 2 * 2))
            arguments = tuple(map(csr_arrays, self._factors)), centre, radius, traces
            in_parallel(_walk, len(traces), 50.0 * self.size * degree, *arguments)
            return np.r_[self.size, traces.sum(axis=0)]
        return self.size * (((self._mean or 0.0) - centre) / radius) ** np.arange(degree + 1)
