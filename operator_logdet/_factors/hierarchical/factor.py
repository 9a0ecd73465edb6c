"""The factor M, as the product of the changes of basis that the eliminations have made."""

from typing import NamedTuple

import numpy as np

from operator_adapters import Array, Operator, compiled, in_parallel, load, splat, store

from ..._core import costs

#: The doubles of a row that are worked on together, which fill one cache line.
_LANES = (0,) * 8


class Elimination(NamedTuple):
    """A new `basis` for a box, whose first vectors are then decoupled from the `others`."""

    box: Array
    basis: Array
    #: The unknowns that those vectors are coupled to, the rest of the box among them, and a row of
    #: couplings for each vector.
    others: Array
    couplings: Array


class Packed(NamedTuple):
    """Small matrices in flat arrays, each of which takes some rows of a block to some others."""

    #: For each matrix: its rows, its columns, where its targets and then its sources start among
    #: the `indices`, where its `values` start, and whether its product is added to the targets.
    table: Array
    indices: Array
    values: Array

    @staticmethod
    def of(steps: list[Elimination]) -> "Packed":
        parts = []
        for box, basis, others, couplings in steps:
            parts += [(box, box, basis, 0), (box[: len(couplings)], others, -couplings, 1)]
        shapes = np.array([matrix.shape for _, _, matrix, _ in parts])
        lengths = np.c_[shapes.sum(axis=1), shapes.prod(axis=1)]
        table = np.c_[shapes, lengths.cumsum(axis=0) - lengths, [part[3] for part in parts]]
        indices = np.concatenate([each for part in parts for each in part[:2]])
        return Packed(table, indices, np.concatenate([part[2] for part in parts], axis=None))


@compiled
def _sweep(packed: Packed, is_transposed: bool, block: Array, gathered: Array) -> None:
    """Apply the matrices to `block` in place: from the last back, or their transposes forwards."""
    (table, indices, values), width, lanes = packed, block.shape[1], len(_LANES)
    for turn in range(len(table)):
        entry = table[turn if is_transposed else len(table) - 1 - turn]
        rows, columns, targets, first = entry[0], entry[1], entry[2], entry[3]
        sources, down, across = targets + rows, columns, 1
        if is_transposed:
            rows, columns, targets, sources, down, across = columns, rows, sources, targets, 1, down
        for lane in range(0, width, lanes):
            for j in range(columns):
                store(gathered, j * lanes, load(block, indices[sources + j] * width + lane, _LANES))
            # Four rows are summed at once. Beyond the end the last is repeated, and not stored.
            for i in range(0, rows, 4):
                a = b = c = d = splat(0.0, _LANES)
                p, q = first + i * down, first + min(i + 1, rows - 1) * down
                r, s = first + min(i + 2, rows - 1) * down, first + min(i + 3, rows - 1) * down
                for j in range(columns):
                    x, step = load(gathered, j * lanes, _LANES), j * across
                    a += values[np.uint64(p + step)] * x
                    b += values[np.uint64(q + step)] * x
                    c += values[np.uint64(r + step)] * x
                    d += values[np.uint64(s + step)] * x
                for row in range(i, min(i + 4, rows)):
                    at = indices[targets + row] * width + lane
                    store(block, at, a + load(block, at, _LANES) if entry[4] else a)
                    a, b, c = b, c, d


class HierarchicalFactor(Operator):
    """The product of all the matrices of some `levels`."""

    narrowest = len(_LANES)

    def __init__(self, size: int, dtype: np.dtype, levels: list[Packed]) -> None:
        entries = sum(len(level.values) for level in levels)
        super().__init__(dtype, (size, size), 2 * costs.THIN_FLOP * entries)
        self._levels = list(levels)

    def _swept(self, block: Array, is_transposed: bool) -> Array:
        """Give each thread a compact copy of some of the columns."""
        doubles, lanes = block.view(float), len(_LANES)
        out = np.empty_like(doubles)

        def sweep(first: int, last: int) -> None:
            columns = slice(first * lanes, last * lanes)
            piece, width = np.zeros((len(block), (last - first) * lanes)), out[:, columns].shape[1]
            piece[:, :width] = doubles[:, columns]
            for level in self._levels[:: 1 if is_transposed else -1]:
                _sweep(level, is_transposed, piece, np.empty(lanes * level.table[:, :2].max()))
            out[:, columns] = piece[:, :width]

        in_parallel(sweep, -(-doubles.shape[1] // lanes), self.cost * block.shape[1])
        return out.view(self.dtype)

    def apply(self, block: Array) -> Array:
        return self._swept(block, is_transposed=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self._swept(block.conj(), is_transposed=True).conj()
