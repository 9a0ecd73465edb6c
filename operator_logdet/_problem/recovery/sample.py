"""A few columns of an operator, and what they suggest about all the others."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, safe_norm, unit_columns

from .block import Block, Noise

#: The number of columns in a sample.
SAMPLED_COLUMNS = 4
#: In a sparse column the median entry is zero, or the noise of an FFT, or part of a faint dense
#: term. An entry stands out from that background if it is this many times as large.
_ABOVE_BACKGROUND = 30.0
#: A column of at most so many rows is too short to show a background.
_FEW_ROWS = 32
#: A tail whose norm is at most this multiple of the precision is rounding error.
_ROUNDING = 8.0
#: Entries in such a tail are kept all the same, unless there are more than this many. They may
#: matter in a badly scaled matrix, and they cost little.
_FEW_MORE = 16
#: The share of the entries that must lie on diagonals which another column shows too.
_SHARED = 0.6


def _spread_columns(block: Block, rng: np.random.Generator) -> Array:
    """Pick one column from each of a few equal ranges, so that stacked fields are all seen."""
    count = min(SAMPLED_COLUMNS, block.shape[1])
    bounds = np.arange(count + 1) * block.shape[1] // count
    return rng.integers(bounds[:-1], bounds[1:])


class Sample(NamedTuple):
    """The entries in the columns `indices` of a block, as a CSC array."""

    block: Block
    indices: Array
    entries: Any

    @staticmethod
    def of(block: Block, noise: Noise, rng: np.random.Generator) -> "Sample":
        indices = _spread_columns(block, rng)
        return Sample(block, indices, block.whole_columns(indices, noise))

    @property
    def total(self) -> float:
        """The number of entries that the whole block is likely to have."""
        return float(self.entries.nnz / len(self.indices) * self.block.shape[1])

    def least_entry(self, noise: Noise) -> float:
        """Return the least entry that the noise does not hide, over the greatest in its column."""
        columns = np.split(abs(self.entries.data), self.entries.indptr[1:-1])
        sizes = np.concatenate([each / each.max(initial=0.0) for each in columns])
        return float(sizes[sizes > 2 * noise.tolerance].min(initial=1.0))

    def diagonals(self) -> tuple[Array, bool] | None:
        """Return the offsets ``row - column`` of the entries, if the columns have them in common.

        That is so for any stencil on a flattened grid. Also say whether the diagonals wrap around,
        as they do if the grid's first axis is periodic or is coupled from end to end.
        """
        block, period = self.block, len(self.block.row_scales)
        rows = np.split(block.rows[self.entries.indices], self.entries.indptr[1:-1])
        each = list(map(np.subtract, rows, block.columns[self.indices]))
        if block.is_hermitian:
            each = [np.union1d(offsets, -offsets) for offsets in each]
        offsets = np.unique(np.concatenate(each))
        wrapped = np.concatenate([np.unique(one % period) for one in each])
        cyclic, counts = np.unique(wrapped, return_counts=True)
        if counts[counts > 1].sum() <= _SHARED * len(wrapped):
            return None
        return (cyclic, True) if len(cyclic) < len(offsets) else (offsets, False)


class FirstLook:
    """A few columns of the `whole` operator as they come, which show how sparse it is."""

    def __init__(self, whole: Block, precision: float, rng: np.random.Generator) -> None:
        self._precision, self._indices = precision, _spread_columns(whole, rng)
        self.columns = whole.times(unit_columns(whole.shape[1], self._indices))
        size, longest = len(self.columns), np.count_nonzero(self.columns, axis=0).max()
        #: Each column's nonzero entries over its norm, greatest first, and then some zeros.
        self._sorted = np.zeros((longest + 1, len(self._indices)))
        for out, column in zip(self._sorted.T, abs(self.columns.T), strict=True):
            if len(entries := column[column > 0]):
                out[: len(entries)] = np.sort(entries)[::-1] / safe_norm(entries)
        #: Entry k is the relative norm of what the k greatest entries of a column leave out.
        self.tails = np.sqrt(np.cumsum(self._sorted[::-1] ** 2, axis=0)[::-1].mean(axis=1))
        middle = min(size // 2, longest) if size > _FEW_ROWS else longest
        #: The relative size that an entry of each column must exceed, to stand out.
        self._backgrounds = _ABOVE_BACKGROUND * self._sorted[middle]
        count = int((self._sorted > self._backgrounds).sum(axis=0).max())
        above_rounding = int((self.tails > _ROUNDING * precision).sum())
        #: The most entries of one column that are neither background nor rounding error.
        self.length = count if count <= above_rounding + _FEW_MORE else above_rounding
        #: Whether some entries stand out in the columns, and few enough to be worth a search.
        self.is_sparse = 0 < self.length < size / 4

    def noise(self, length: int) -> Noise:
        """Return the noise in a product, if each column keeps its `length` greatest entries."""
        level = max(self._sorted[length].max() * (1 + 1e-9), self._backgrounds.max())
        return Noise(self._precision, float(self.tails[length]), float(level))

    def sample(self, length: int, whole: Block) -> Sample:
        """Return the entries that are kept, scaled as in `whole`."""
        kept = self.noise(length).entries_of(self.columns)
        kept *= whole.row_scales[:, None] * whole.column_scales[self._indices]
        return Sample(whole, self._indices, sp.csc_array(kept))
