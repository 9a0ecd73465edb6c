"""Products of sparse matrices, whose entries are counted before they are formed.

One dense column in each factor makes a product dense: ``Z @ Z.T`` for the indicators of a few
groups has about n**2 entries, though a product with a vector takes 2 n operations.
"""

from typing import Any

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


def sparse_kronecker(left: Any, right: Any, may_fill_in: bool) -> Any:
    """Do the same for the Kronecker product."""
    given = left.nnz + right.nnz + left.shape[0] * right.shape[0]
    if left.nnz * right.nnz > _most_entries(given, may_fill_in):
        raise FillInError
    return sp.kron(left, right, "csr")
