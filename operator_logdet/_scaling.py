"""Row and column scalings that balance a matrix which is not Hermitian."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters._blocks import Array
from operator_adapters._sparse import scale_entries


def _inverse_peaks(magnitudes: Any, axis: int) -> Array:
    """Return the powers of two that bring the greatest entry along `axis` near 1."""
    if not sp.issparse(magnitudes):
        peaks = magnitudes.max(axis=axis)
    elif axis == 1:
        peaks = magnitudes.max(axis=1).toarray().ravel()
    else:
        peaks = np.zeros(magnitudes.shape[1])
        np.maximum.at(peaks, magnitudes.indices, magnitudes.data)
    return np.ldexp(1.0, -np.frexp(peaks)[1].clip(-1000, 1000))


def equilibrate(matrix: Any, sweeps: int = 0) -> tuple[Array, Array]:
    """Return scalings for the rows and the columns of a square matrix.

    With no `sweeps` they are powers of two that bring each greatest entry near 1. Each sweep
    (Sinkhorn's, on the squared entries) brings the 2-norms of the rows and columns nearer to 1.
    """
    ones = np.ones(matrix.shape[0])
    magnitudes = abs(matrix)
    rows = _inverse_peaks(magnitudes, axis=1)
    magnitudes = scale_entries(magnitudes, rows, ones)
    columns = _inverse_peaks(magnitudes, axis=0)
    left = right = ones
    if sweeps:
        squares = scale_entries(magnitudes, ones, columns)
        entries = squares.data if sp.issparse(squares) else squares
        entries *= entries
        for _ in range(sweeps):
            before, left = left, 1 / (squares @ right)
            right = 1 / (squares.T @ left)
            # The scalings of a structurally singular matrix grow without end.
            if np.log(left / before).std() < 0.002 or max(left.max(), right.max()) > 1e60:
                break
    return rows * np.sqrt(left), columns * np.sqrt(right)
