"""Predicting each unknown from its strongest couplings: the rows of an inverse Cholesky factor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    Array,
    Chain,
    Neighbourhoods,
    Operator,
    compiled,
    in_parallel,
    inverse_permutation,
    selection,
    use_workers,
)

from ..._problem import Problem

#: The number of rows whose submatrices are formed at once, which bounds the memory.
_AT_ONCE = 512


@compiled
def _last_rows(blocks: Array, indices: Array, out: Array, least: Array, column: Array) -> None:
    """Write the last row of each block's inverse Cholesky factor, and its least relative pivot."""
    size = indices.shape[1]
    for item in range(len(blocks)):
        block, row = blocks[item], out[item]
        for j in range(size):
            row[j] = block[j, j]
            for i in range(j, size):  # a missing neighbour becomes a row of the identity
                if indices[item, i] < 0 or indices[item, j] < 0:
                    block[i, j] = i == j
        for j in range(size):
            pivot = block[j, j].real
            if indices[item, j] >= 0:
                least[item] = min(least[item], pivot / abs(row[j].real))
            if not pivot > 0:
                least[item] = min(least[item], 0.0)
                break
            inverse = 1 / np.sqrt(pivot)
            for i in range(j, size):
                block[i, j] *= inverse
                column[i] = np.conj(block[i, j])
            for i in range(j + 1, size):
                weight, target = block[i, j], block[i]
                for k in range(np.uint64(j + 1), np.uint64(i + 1)):
                    target[k] -= weight * column[k]
        for i in range(size):
            row[i] = i == size - 1
        for i in range(size - 1, -1, -1):
            row[i] /= block[i, i]
            for j in range(i):
                row[j] -= row[i] * block[i, j]


@compiled
def _row_slopes(factors: Array, rows: Array, changes: Array, indices: Array, out: Array) -> None:
    """Write the derivative of each real row g, when its block S changes by dS.

    That is ``(g @ dS @ g) * g / 2 - inv(S) @ dS @ g``. `factors` are the blocks' Cholesky factors.
    """
    size = indices.shape[1]
    for item in range(len(rows)):
        factor, row, change, slope = factors[item], rows[item], changes[item], out[item]
        slope[:], form = 0.0, 0.0
        for i in range(size):
            for j in range(i):
                slope[i] += change[i, j] * row[j]
                slope[j] += change[i, j] * row[i]
            slope[i] += change[i, i] * row[i]
        for i in range(size):
            form += row[i] * slope[i]
            value = slope[i] if indices[item, i] >= 0 else 0.0
            for j in range(i):
                value -= factor[i, j] * out[item, j]
            slope[i] = value / factor[i, i]
        for i in range(size - 1, -1, -1):
            slope[i] /= factor[i, i]
            for j in range(i):
                slope[j] -= slope[i] * factor[i, j]
        for i in range(size):
            slope[i] = form * row[i] / 2 - slope[i]


class Neighbours:
    """An order of the unknowns, and each one's strongest couplings among those before it.

    They stay good when the entries change a little, so they are kept apart from the entries.
    """

    def __init__(self, near: Neighbourhoods, size: int) -> None:
        self._near, self._size = near, size
        self._found = np.empty((size, 0), np.int32)
        if near.coarse_to_fine:
            order, sides = near.coarse_to_fine()
        else:
            order, sides = np.random.default_rng(0).permutation(size), np.zeros(size, bool)
        #: The order of the unknowns, in which early ones lie far apart to capture long-range
        #: covariance; and for each place in it, the half of space that it lies in.
        self.order, self.sides = order, sides[order]
        # The extra last entry maps the index -1, which marks a missing neighbour, to -1.
        self._places = np.append(inverse_permutation(order), np.int32(-1))

    def nearest(self, count: int) -> Array:
        """Return for each place in `order` the places of `count` neighbours; -1 for none."""
        if count > self._found.shape[1]:
            found = self._near.nearest(self.order, min(count, self._size - 1) or 1)
            self._found = np.full((self._size, count), -1, np.int32)
            self._found[:, : found.shape[1]] = self._places[found[self.order]]
        return self._found[:, :count]

    def restored(self, factor: Operator) -> Operator:
        """Return a `factor` whose rows are in `order`, with its rows in the user's."""
        return Chain(selection(self._places[:-1], self._size), factor)

    def inverse_cholesky(
        self,
        operator: Operator,
        counts: Array,
        adjust: Callable[[Array, Array], None] | None = None,
        derivatives: Sequence[Operator] = (),
    ) -> tuple[list[Any], Array]:
        """Return G, for which ``G @ A @ G.H`` is near the identity, and the least relative pivots.

        Everything is in `order`. Row i predicts unknown i from ``counts[i]`` neighbours, and ends
        with its diagonal entry. A is `operator`, once ``adjust(submatrices, places)`` has changed
        its submatrices in place. G is followed by its derivative along each of the real, symmetric
        `derivatives`.
        """
        near, nearest = operator.neighbourhoods(), self.nearest(int(counts.max()))
        assert near is not None
        lengths = 1 + np.minimum(counts, (nearest >= 0).sum(axis=1))
        kind = np.int32 if lengths.sum() < 2**31 else np.int64
        pointers, order = np.r_[0, lengths.cumsum()].astype(kind), np.r_[self.order, -1]
        indices = np.empty(pointers[-1], kind)
        values = np.empty((1 + len(derivatives), pointers[-1]), operator.dtype)
        least = np.ones(self._size)

        def task(first: int, last: int, alike: Array, count: int) -> None:
            for start in range(first, last, _AT_ONCE):
                rows = alike[start : min(start + _AT_ONCE, last)]
                places = np.c_[nearest[rows, :count], rows.astype(np.int32)]
                with use_workers(1):
                    blocks = near.submatrices(order[places])
                    changes = [each.submatrices(order[places]) for each in derivatives]
                if adjust:
                    adjust(blocks, places)
                solved = np.empty((len(values), *places.shape), operator.dtype)
                pivots, column = np.ones(len(rows)), np.empty(count + 1, blocks.dtype)
                _last_rows(blocks, places, solved[0], pivots, column)
                for change, out in zip(changes, solved[1:], strict=True):
                    _row_slopes(blocks, solved[0], change, places, out)
                is_there = places >= 0
                at = (pointers[rows, None] + is_there.cumsum(axis=1) - 1)[is_there]
                indices[at] = places[is_there]
                for all_rows, these in zip(values, solved, strict=True):
                    all_rows[at] = these[is_there]
                least[rows] = pivots

        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            in_parallel(task, len(alike), len(alike) * count**3 / 8, alike, count)
        return [sp.csr_array((each, indices, pointers), operator.shape) for each in values], least


def noise_of(problem: Problem) -> Array | None:
    """Return the diagonal that a factor may try to take apart from a real definite operator."""
    near = problem.operator.neighbourhoods()
    return near.noise if near and problem.definite and problem.operator.dtype.kind == "f" else None


def neighbours_of(problem: Problem) -> Neighbours:
    """Return the strongest couplings of an operator that can show them, found once and kept."""
    if problem.kept.neighbours is None:
        near = problem.operator.neighbourhoods()
        assert near is not None
        problem.kept.neighbours = Neighbours(near, problem.size)
    return problem.kept.neighbours
