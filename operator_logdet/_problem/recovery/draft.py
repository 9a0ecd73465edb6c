"""The entries that have been found so far, and the block in which they are still in doubt.

A random product checks every row, and one with the adjoint every column. The entries on a line that
passes are final. So the *open* block is only where the failed rows cross the failed columns.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, safe_norm, scale_entries

from ..scaling import power_of_two
from .block import Block, Noise, signed_weights, with_lines
from .peeling import Peeling
from .reading import Pattern

#: The number of random vectors.
TEST_VECTORS = 2
#: Rows are equilibrated, in at most so many steps, while one in a thousand is this many times
#: smaller or larger than the median. Two random products alone make that ratio about 30.
_MOST_BALANCINGS, _UNEVEN = 8, 300.0
#: Rows that all fail the check by less than this have the right pattern, and noisy products.
_MERELY_NOISY = 1e-3
#: Where a guessed pattern has no entry, noise is read. That is dropped, up to this share of a row.
_NEGLIGIBLE = 1e-6


class _RandomProducts:
    """Random vectors with entries of about 1, and a block's products with them."""

    def __init__(self, block: Block, rng: np.random.Generator) -> None:
        self.vectors = signed_weights(rng, (block.shape[1], TEST_VECTORS)) / 1.5
        self.images = block.times(self.vectors)
        #: Roughly the norm of each row.
        self.sizes = abs(self.images).max(axis=1)
        nonzero = self.sizes[self.sizes > 0] if self.sizes.any() else np.ones(1)
        least, self.typical, greatest = np.quantile(nonzero, [1e-3, 0.5, 1 - 1e-3])
        self.is_uneven = greatest / self.typical > _UNEVEN or least / self.typical < 1 / _UNEVEN

    def misfits(self, matrix: Any, noise: Noise) -> Array:
        """Return how far each row of `matrix` is from explaining the products, over its size."""
        gaps = abs(self.images - matrix @ self.vectors).max(axis=1)
        sizes = np.maximum(self.sizes, abs(matrix) @ np.ones(matrix.shape[1]))
        return gaps / np.where(sizes > 0, np.maximum(sizes, noise.floor), 1.0)


def _balanced(
    whole: Block, noise: Noise, rng: np.random.Generator
) -> tuple[Block, list[_RandomProducts]]:
    """Scale the operator to rows of about unit norm. Return random products with it too.

    Products with the adjoint follow them, unless the operator is Hermitian or has no adjoint. The
    iteration is that of Bradley and Murray, "Matrix-free approximate equilibration", 2011.
    """
    # Scaling up a small row would scale up the noise that an FFT or a dense term leaves in it.
    for steps_left in reversed(range(1 if noise.rest else _MOST_BALANCINGS)):
        products = [_RandomProducts(whole, rng)]
        if whole.has_adjoint and not whole.is_hermitian:
            products.append(_RandomProducts(whole.adjoint(), rng))
        if not (steps_left and any(each.is_uneven for each in products)):
            break
        roots = [power_of_two(np.sqrt(each.sizes / each.typical)) for each in products]
        rows, columns = (roots[0], roots[-1]) if whole.has_adjoint else (roots[0] ** 2, 1.0)
        rows, columns = whole.row_scales / rows, whole.column_scales / columns
        whole = replace(whole, row_scales=rows, column_scales=columns)
    unit = power_of_two(products[0].typical)
    for each in products:
        each.images /= unit
        each.sizes /= unit
        each.typical /= unit
    return replace(whole, row_scales=whole.row_scales / unit), products


class Draft:
    """A scaled CSR `matrix` for the `whole` operator, which at first has no entries.

    Unless it `is_strict`, a small misfit that most rows share is taken for noise. An inexact inner
    solve leaves one, and no unit vector shows it.
    """

    def __init__(
        self, whole: Block, noise: Noise, rng: np.random.Generator, is_strict: bool
    ) -> None:
        self.whole, self._products = _balanced(whole, noise, rng)
        if noise.rest:
            sizes, floor = self._products[0].sizes, self._products[0].typical
            if noise.is_rounding:  # An FFT spreads the errors of the greatest rows over all others.
                floor = max(floor, safe_norm(sizes) / len(sizes) ** 0.5)
            noise = noise._replace(floor=floor)
        self.noise, self._rng, self._is_strict = noise, rng, is_strict
        self.matrix, self.open = sp.csr_array(whole.shape, dtype=whole.dtype), self.whole
        #: The root mean square of the rows' relative errors, as of the last check.
        self.misfit = 1.0
        self.has_peeled = False

    @property
    def is_done(self) -> bool:
        return not all(self.open.shape)

    def unscaled(self) -> Any:
        """Return the entries in the operator's own units."""
        matrix = scale_entries(self.matrix, 1 / self.whole.row_scales, 1 / self.whole.column_scales)
        if not self.whole.is_hermitian:
            return matrix
        matrix.data /= 2
        return matrix + matrix.T.conj()

    def read(self, pattern: Pattern) -> None:
        """Replace all the entries with those on a `pattern`, and check them."""
        self.matrix = pattern.read(self.whole, self.noise)
        self.check()

    def read_diagonals(self, offsets: Array, is_cyclic: bool) -> None:
        """Fill in the open block on the diagonals ``row - column = offset``."""
        block, noise = self.open, self.noise
        found = Pattern.of_diagonals(block, offsets, is_cyclic, self._rng).read(block, noise)
        found.data[abs(found.data) <= min(2 * noise.rest * noise.floor, _NEGLIGIBLE)] = 0
        found.eliminate_zeros()
        self._insert(found)

    def peel(self, length: float, digits: int) -> None:
        """Fill in the open block by peeling, where a typical row has `length` entries."""
        block, self.has_peeled = self.open, True
        sizes = self._products[0].sizes[block.rows]
        found, last_rows = Peeling(block, self.noise, sizes, digits, self._rng).run(length)
        self._insert(found)
        if 0 < len(last_rows) <= block.products_left:
            self._read_rows(block.rows[last_rows])

    def read_lines(self) -> None:
        """Read the open rows or columns from end to end, for one product each."""
        block = self.open
        if block.has_adjoint and block.shape[0] <= block.shape[1]:
            self._read_rows(block.rows)
        else:
            lines = self.whole.whole_columns(block.columns, self.noise)
            self.matrix = with_lines(self.matrix, block.columns, lines, axis=1)

    def _read_rows(self, rows: Array) -> None:
        mirrored = self.whole.adjoint().whole_columns(rows, self.noise)
        if self.whole.is_hermitian:
            self.matrix = with_lines(self.matrix, rows, mirrored, axis=1)
        self.matrix = with_lines(self.matrix, rows, mirrored.T.conj(), axis=0)

    def _insert(self, found: Any) -> None:
        """Replace the open block with the CSR entries that were `found` in it."""
        matrix, block = self.matrix, self.open
        if block.shape == matrix.shape:
            self.matrix = found
            return
        # If only rows are checked, an open row takes its final entries from the other rows.
        lines = matrix[:, block.rows].T.conj() if block.is_hermitian else matrix[block.rows]
        lines = with_lines(lines, block.columns, found, axis=1)
        self.matrix = with_lines(matrix, block.rows, lines, axis=0)

    def check(self) -> None:
        """Narrow the open block to the lines that do not explain the random products."""
        block, whole = self.open, self.whole
        misfits = self._products[0].misfits(self.matrix, self.noise)
        self.misfit, usual = safe_norm(misfits) / len(misfits) ** 0.5, float(np.median(misfits))
        if not self._is_strict and self.noise.tolerance / 8 < usual < _MERELY_NOISY:
            self.noise = self.noise._replace(rest=2 * usual, floor=1.0)
        rows = self._failed(block.rows, misfits)
        columns = rows if block.is_hermitian else block.columns
        if len(self._products) > 1:
            misfits = self._products[1].misfits(self.matrix.T.conj(), self.noise)
            columns = self._failed(block.columns, misfits)
            # An entry may stand out in its row and yet be lost in its column, or the reverse.
            if len(rows) and not len(columns):
                columns = whole.columns
            elif len(columns) and not len(rows):
                rows = whole.rows
        self.open = replace(block, rows=rows, columns=columns)

    def _failed(self, lines: Array, misfits: Array) -> Array:
        """Return the `lines` that are beyond the tolerance, unless they are the noise's tail."""
        is_beyond = misfits > 2 * self.noise.tolerance
        stand_out = safe_norm(misfits * is_beyond) > safe_norm(misfits * ~is_beyond)
        return lines[is_beyond[lines] & stand_out]
