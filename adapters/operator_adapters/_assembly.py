"""The entries of sums and products of sparse matrices, whose cost is known before it is paid.

One dense column in each factor makes a product dense: ``Z @ Z.T`` for the indicators of a few
groups has about n**2 entries, though a product with a vector takes 2 n operations. An `Assembly`'s
estimate for a nested product can be far too low, so each one is counted before it is formed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ._csr import csr_arrays
from ._runtime import memory
from ._runtime.blocks import Array
from ._runtime.compiled import compiled

#: A result fills in if it has more than this many times the entries and rows of its operands.
_GROWTH = 32
#: So few entries are quick to form and to use, whatever they came from.
_FEW_ENTRIES = 4e6
#: The bytes for each entry of a product: its own, those of the sum that it goes into, and those of
#: a sorted copy.
_ENTRY_BYTES = 40


class FillInError(Exception):
    """A product of sparse matrices has too many entries to be formed."""


@compiled
def _count(left: tuple[Array, ...], right: tuple[Array, ...], seen_in: Array, most: float) -> int:
    """Count the entries of a product, and stop at the row in which they pass `most`."""
    count = 0
    for row in range(len(left[0]) - 1):
        for entry in range(left[0][row], left[0][row + 1]):
            middle = np.int64(left[1][entry])
            for other in range(right[0][middle], right[0][middle + 1]):
                count += seen_in[right[1][other]] != row
                seen_in[right[1][other]] = row
        if count > most:
            break
    return count


def _most_entries(given: int, may_fill_in: bool) -> float:
    """Return the entries that a result may have, if its operands have so many entries and rows."""
    most = np.inf if may_fill_in else max(_FEW_ENTRIES, _GROWTH * given)
    return memory.at_most(_ENTRY_BYTES * most, share=0.9) / _ENTRY_BYTES


def sparse_product(left: Any, right: Any, may_fill_in: bool = False) -> Any:
    """Return ``left @ right``. Raise FillInError if it fills in, or does not fit in memory."""
    left, right = left.tocsr(), right.tocsr()
    most = _most_entries(left.nnz + right.nnz + left.shape[0], may_fill_in)
    # The multiply-adds bound the entries, and are far quicker to count.
    if np.diff(right.indptr)[left.indices].sum(dtype=float) > most:
        patterns = csr_arrays(left)[:2], csr_arrays(right)[:2]
        if _count(*patterns, np.full(right.shape[1], -1, np.int64), most) > most:
            raise FillInError
    return left @ right


class Assembly(NamedTuple):
    """How to work out the entries of an operator that is built from sparse matrices."""

    #: Roughly the entries in each row and in each column.
    rows: Array
    columns: Array
    #: Roughly the multiply-adds that `build` takes.
    work: float
    #: Forms the matrix, given whether products may fill in. It raises FillInError if it must not.
    build: Callable[[bool], Any]

    def entries(self, may_fill_in: bool = False) -> Any:
        """Return the sparse matrix, or None if a count shows that it fills in or does not fit."""
        try:
            return self.build(may_fill_in)
        except FillInError:
            return None

    def then(self, change: Callable[[Any], Any]) -> "Assembly":
        """Return the assembly that applies `change` to the matrix that this one builds."""
        work = self.work + self.rows.sum()
        return self._replace(work=work, build=lambda fill: change(self.build(fill)))

    def transposed(self, conjugate: bool) -> "Assembly":
        flipped = self.then(lambda matrix: matrix.T.conj() if conjugate else matrix.T)
        return flipped._replace(rows=self.columns, columns=self.rows)

    def plus(self, other: "Assembly") -> "Assembly":
        rows, columns = self.rows + other.rows, self.columns + other.columns
        work = self.work + other.work + rows.sum()
        return Assembly(rows, columns, work, lambda fill: self.build(fill) + other.build(fill))

    def times(self, other: "Assembly") -> "Assembly":
        def build(may_fill_in: bool) -> Any:
            return sparse_product(self.build(may_fill_in), other.build(may_fill_in), may_fill_in)

        work = (self.columns * other.rows).sum()  # A dot product would wake the BLAS threads.
        # The product's pattern is unknown, so its entries are assumed to be distributed over the
        # rows like those of the left factor, and over the columns like those of the right one.
        rows, columns = (each * work / max(each.sum(), 1) for each in (self.rows, other.columns))
        return Assembly(rows, columns, self.work + other.work + work, build)

    def kronecker(self, other: "Assembly") -> "Assembly":
        def build(may_fill_in: bool) -> Any:
            left, right = self.build(may_fill_in), other.build(may_fill_in)
            given = left.nnz + right.nnz + left.shape[0] * right.shape[0]
            if left.nnz * right.nnz > _most_entries(given, may_fill_in):
                raise FillInError
            return sp.kron(left, right, "csr")

        rows, columns = np.kron(self.rows, other.rows), np.kron(self.columns, other.columns)
        return Assembly(rows, columns, self.work + other.work + rows.sum(), build)
