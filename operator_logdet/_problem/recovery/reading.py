"""Reading the entries on a known or guessed pattern, with one product for each colour.

Columns that share no row get the same colour, so that the product with their sum shows each of
their entries alone (Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices",
1974). With random signs, whatever lies outside the pattern adds no bias to them (Amsel et al.,
"Fixed-sparsity matrix approximation from matrix-vector products", 2024).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, compiled, csr_arrays, in_parallel

from .block import Block, Noise, with_lines

#: A greedy colouring takes about this many colours for each entry of the longest row.
COLOURS_PER_ENTRY = 1.4


@compiled
def _colour(
    pointers: Array, rows: Array, is_long: Array, used: Array, taken: Array, colours: Array
) -> bool:
    """Give each column the first colour that none of its rows has met, ignoring the long rows.

    `used` has one bit for each row and colour, and `taken` is room for one such row. Returns False
    if those colours do not suffice.
    """
    words, one = used.shape[1], np.uint64(1)
    for column in range(len(colours)):
        for word in range(words):
            taken[word] = 0
        for entry in range(pointers[column], pointers[column + 1]):
            for word in range(words):
                taken[word] |= used[rows[entry], word]
        word = bit = 0
        while word < words and not ~taken[word]:
            word += 1
        if word == words:
            return False
        while taken[word] >> np.uint64(bit) & one:
            bit += 1
        colours[column] = 64 * word + bit
        for entry in range(pointers[column], pointers[column + 1]):
            if not is_long[rows[entry]]:
                used[rows[entry], word] |= one << np.uint64(bit)
    return True


@compiled
def _gather(
    first: int,
    last: int,
    members: tuple[Array, ...],
    csc: tuple[Array, ...],
    image: Array,
    out: Array,
) -> None:
    """Read some columns from `image`. `members` has each one's index, place in it, and sign."""
    columns, places, signs = members
    pointers, rows = csc
    for k in range(first, last):
        for entry in range(pointers[columns[k]], pointers[columns[k] + 1]):
            out[entry] = signs[k] * image[rows[entry], places[k]]


class Pattern:
    """The places where a block may have entries, as the index arrays of a CSC matrix.

    If the block has an adjoint, its longest rows are read by one product each, since such a row
    would otherwise need a colour for each of its entries.
    """

    def __init__(self, matrix: Any, has_adjoint: bool, rng: np.random.Generator) -> None:
        self.shape, self.pointers, self.rows = matrix.shape, matrix.indptr, matrix.indices
        self._unsigned = csr_arrays(matrix)[:2]
        lengths = np.bincount(self.rows, minlength=self.shape[0])
        # Entry k of each array is for the choice to read the rows with more than k entries so.
        longer = self.shape[0] - np.bincount(lengths).cumsum()
        products = longer + COLOURS_PER_ENTRY * np.arange(len(longer))
        longest = int(products.argmin() if has_adjoint else lengths.max())
        self._is_long = lengths > longest
        self.long_rows = np.flatnonzero(self._is_long)

        self._colours, words = np.empty(self.shape[1], np.int64), 1 + longest // 32
        while True:
            used, taken = np.zeros((self.shape[0], words), np.uint64), np.empty(words, np.uint64)
            if _colour(*self._unsigned, self._is_long, used, taken, self._colours):
                break
            words *= 2
        signs = rng.choice([-1.0, 1.0], self.shape[1])
        #: A CSC array with one column of random signs for each colour.
        self.probes = sp.csc_array((signs, (np.arange(self.shape[1]), self._colours)))
        #: The number of products that `read` takes.
        self.products = int(self.probes.shape[1]) + len(self.long_rows)

    @staticmethod
    def of_diagonals(
        block: Block, offsets: Array, is_cyclic: bool, rng: np.random.Generator
    ) -> "Pattern":
        """Return the part of `block` that lies on the diagonals ``row - column = offset``."""
        size = len(block.row_scales)
        kind = np.int32 if len(offsets) * max(size, len(block.column_scales)) < 2**30 else np.int64
        # The last place stands for any row that lies outside the operator.
        places = np.full(size + 1, -1, kind)
        places[block.rows] = np.arange(block.shape[0])
        rows = block.columns.astype(kind)[:, None] + offsets.astype(kind)
        rows = places[rows % size if is_cyclic else rows.clip(-1, size, out=rows)]
        pointers = np.r_[0, np.count_nonzero(is_inside := rows >= 0, axis=1).cumsum()].astype(kind)
        arrays = np.ones(pointers[-1], bool), rows[is_inside], pointers
        return Pattern(sp.csc_array(arrays, block.shape), block.has_adjoint, rng)

    def factors_of(self, matrix: Any) -> Iterator[tuple[Any, Any]]:
        """Yield thin sparse U and V, whose ``U @ V.H`` add up to `matrix` on the pattern.

        Elsewhere they add up to zero in the mean over the signs.
        """
        yield (sp.diags_array(1.0 - self._is_long) @ matrix @ self.probes).tocsc(), self.probes
        units = sp.eye_array(self.shape[0], format="csc")[:, self.long_rows]
        yield units, matrix[self.long_rows].T.conj()

    def read(self, block: Block, noise: Noise) -> Any:
        """Return the entries of `block` as a CSR array."""
        probes, values = self.probes, np.empty(len(self.rows), block.dtype)
        for span, image in block.products(probes):
            members = slice(probes.indptr[span.start], probes.indptr[span.stop])
            columns = probes.indices[members].astype(np.int64)
            cost = 5.0 * len(values) * len(columns) / self.shape[1]
            arguments = (columns, self._colours[columns] - span.start, probes.data[members])
            in_parallel(_gather, len(columns), cost, arguments, self._unsigned, image, values)
        matrix = sp.csc_array((values, self.rows, self.pointers), self.shape).tocsr()
        if len(self.long_rows):
            lines = block.adjoint().whole_columns(self.long_rows, noise).T.conj()
            matrix = with_lines(matrix, self.long_rows, lines, axis=0)
        return matrix
