"""Noticing that the user has changed an array or a matrix of which an adapter holds a copy."""

import weakref
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._runtime.blocks import Array

_CHANGED_MATRIX = (
    "The matrix was changed in place after its adapter had copied it. Pass the matrix itself, or "
    "adapt it again."
)


def checksum(array: Array) -> int:
    """Return the CRC-32 of an array's memory. An array contiguous in either order is not copied."""
    return zlib.crc32(np.asarray(array).ravel(order="K").view(np.uint8).data)


def _values(matrix: Any) -> Array | None:
    values = matrix.data if sp.issparse(matrix) and matrix.format != "dok" else matrix
    return values if isinstance(values, np.ndarray) and values.dtype.kind in "biufc" else None


class Origin:
    """The user's `matrix` as it was when it was adapted. This does not keep it alive."""

    def __init__(self, matrix: Any, values: Array, adapted: Array, complaint: str) -> None:
        self._matrix, self._shape, self._adapted = weakref.ref(matrix), matrix.shape, adapted
        self._checksum, self._complaint = checksum(values), complaint

    @staticmethod
    def of(matrix: Any, stored: Any, complaint: str = _CHANGED_MATRIX) -> tuple["Origin", ...]:
        """Return an `Origin` for `matrix`, or none if the adapter's `stored` cannot go stale."""
        values, adapted = _values(matrix), _values(stored)
        if values is None or adapted is None:
            return ()
        # A dense array that shares the adapter's memory always will, so it needs no watching. A
        # sparse matrix does, because the user may replace its array of values.
        is_always_shared = values is matrix and np.may_share_memory(values, adapted)
        return () if is_always_shared else (Origin(matrix, values, adapted, complaint),)

    def is_unchanged(self) -> bool:
        """Say whether the matrix has no new values but those that the adapter shares."""
        matrix: Any = self._matrix()
        if (values := _values(matrix)) is None or matrix.shape != self._shape:
            return True
        return np.may_share_memory(values, self._adapted) or checksum(values) == self._checksum

    def require_unchanged(self) -> None:
        """Raise ValueError unless it `is_unchanged`."""
        if not self.is_unchanged():
            raise ValueError(self._complaint)
