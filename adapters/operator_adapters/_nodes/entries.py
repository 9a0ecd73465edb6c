"""Reading the entries of any operator that has them on demand, without storing them all."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._protocol import Operator
from .._runtime.blocks import Array
from .._sparse import Sparse, from_sparse

#: A panel of rows has about so many entries, which stay in the cache, and at least so many rows.
_PANEL_ENTRIES, _PANEL_ROWS = 1 << 18, 8


def is_sparse(operator: Operator) -> bool:
    """Say whether the operator is built from sparse matrices alone."""
    return operator.neighbourhoods() is None and operator.assembly() is not None


def readable(operator: Operator) -> Operator | None:
    """Return the operator in a form whose entries can be read, or None if there is none."""
    if operator.shape[0] != operator.shape[1] or not operator.shape[0]:
        return None
    if operator.stored() is not None:
        return operator
    if operator.neighbourhoods() is None and (assembly := operator.assembly()):
        return None if (entries := assembly.entries()) is None else from_sparse(entries)
    return None if operator.submatrices(np.zeros((1, 1), int)) is None else operator


def panels(rows: int, columns: int) -> Iterator[slice]:
    """Cover so many `rows` with slices, each of which is small enough to be worked out at once."""
    height = max(_PANEL_ROWS, _PANEL_ENTRIES // max(columns, 1))
    return (slice(start, min(start + height, rows)) for start in range(0, rows, height))


def rows_of(operator: Operator, rows: slice | Array) -> Array:
    """Return some rows of a `readable` operator. They must not be modified."""
    if (matrix := operator.stored()) is not None:
        return matrix[rows].toarray() if sp.issparse(matrix) else matrix[rows]
    panel = operator.evaluate_rows(rows)
    assert panel is not None
    return panel


def evaluated_by_rows(operator: Operator) -> Array:
    """Return the whole of a `readable` operator, with no second array of its size."""
    matrix = np.empty(operator.shape, operator.dtype)
    for rows in panels(*operator.shape):
        matrix[rows] = rows_of(operator, rows)
    return matrix


def triangles_of(operator: Operator, indices: Array) -> Array:
    """Return the `submatrices` of a `readable` operator."""
    blocks = operator.submatrices(indices)
    assert blocks is not None
    return blocks


def squares_of(operator: Operator, indices: Array) -> Array:
    """Return the `submatrices` of a `readable` operator with both of their triangles."""
    lower = triangles_of(operator, indices)
    if operator.is_hermitian:
        upper = lower.transpose(0, 2, 1).conj()
    else:
        upper = triangles_of(operator, np.ascontiguousarray(indices[:, ::-1]))[:, ::-1, ::-1]
    return np.where(np.tri(indices.shape[1], dtype=bool), lower, upper)


def without_repeats(indices: Array) -> tuple[Array, Array]:
    """Return the distinct values in each row, padded with -1, and where each index is among them.

    `submatrices` needs them distinct: a kernel adds its noise only on the diagonal of each block.
    """
    order = np.argsort(indices, axis=1)
    ordered = np.take_along_axis(indices, order, axis=1)
    counts = (np.diff(ordered, axis=1, prepend=ordered[:, :1]) != 0).cumsum(axis=1)
    distinct, places = np.full((len(indices), counts.max(initial=0) + 1), -1), np.empty_like(order)
    np.put_along_axis(distinct, counts, ordered, axis=1)
    np.put_along_axis(places, order, counts, axis=1)
    return distinct, places


def nugget_of(operator: Operator) -> Array | None:
    """Return the `nugget` of a `readable` operator. That of a sparse one may be negative.

    A Hermitian matrix is positive semidefinite if its diagonal dominates (Gershgorin's theorem).
    """
    if not isinstance(operator, Sparse):
        return operator.nugget()
    matrix: Any = operator.stored()
    if (matrix != matrix.T.conj()).nnz:
        return None
    diagonal = operator.diagonal().real
    return diagonal - (abs(matrix).sum(axis=1) - abs(diagonal))
