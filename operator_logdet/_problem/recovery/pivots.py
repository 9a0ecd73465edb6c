"""Finding out whether recovered entries are singular only for want of a faint one.

A search loses entries below about 1e-13 of their row, and such an entry may be a pivot. But a
product in which nothing else reaches a row shows that row's entries however faint they are.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from operator_adapters import Array, Operator, entry_rows, narrow_indices, unit_columns

from ..._core import Budget
from ..matching import greatest_matching
from .block import signed_weights

#: More suspect rows than this are no accident, but the operator's own zeros or its noise.
_MOST_ROWS = 16
#: A row is noise if it has this many times the entries of the longest that was recovered.
_LONGER = 4


def _short_columns(pattern: Any) -> Array:
    """Return columns whose entries lie in fewer rows than their own number; none if none do.

    They are those that alternating paths reach from a column which a greatest matching leaves out
    (Dulmage and Mendelsohn, "Coverings of bipartite graphs", 1958).
    """
    size, partners = pattern.shape[0], greatest_matching(pattern)[0]
    unmatched = np.setdiff1d(np.arange(size), partners)
    # Each entry leads from its column to its row's partner, and one more node to the unmatched.
    tails = np.r_[pattern.indices, np.full(len(unmatched), size)]
    heads = np.r_[partners[entry_rows(pattern)], unmatched]
    edges = tails[heads >= 0], heads[heads >= 0]
    graph = sp.csr_array((np.ones(len(edges[0]), bool), edges), (size + 1, size + 1))
    return breadth_first_order(narrow_indices(graph), size, return_predecessors=False)[1:]


def rows_with_lost_pivots(
    matrix: Any, operator: Operator, budget: Budget, key: int
) -> Array | None:
    """Return the rows in which `operator` has entries that the `matrix` needs to be nonsingular.

    If there are none, the operator's own pattern is singular. The result is None if the matrix's
    pattern is not, so that it must be singular by its values.
    """
    pattern = sp.csr_array(matrix != 0)
    if not len(columns := _short_columns(pattern)):
        return None
    vector = np.zeros((matrix.shape[1], 1))
    vector[columns, 0] = signed_weights(np.random.default_rng(key), len(columns))
    budget.spend(operator.products)
    is_reached = pattern @ abs(vector) > 0
    return np.flatnonzero((operator.multiply(vector) != 0) & ~is_reached)


def with_whole_rows(
    matrix: Any, rows: Array, operator: Operator, budget: Budget, is_hermitian: bool
) -> Any:
    """Return `matrix` with a few `rows` read afresh; None if that adds no entry, or only noise."""
    if not 0 < len(rows) <= _MOST_ROWS:
        return None
    budget.spend(len(rows) * operator.products)
    units = unit_columns(matrix.shape[0], rows)
    lines = sp.csr_array(operator.multiply(units, adjoint=not is_hermitian).T.conj())
    if np.diff(lines.indptr).max() > _LONGER * np.diff(matrix.indptr).max():
        return None
    if lines.multiply(matrix[rows] != 0).count_nonzero() == lines.nnz:
        return None
    found, others = sp.csr_array(units) @ lines, sp.diags_array(1 - units.sum(axis=1))
    if is_hermitian:
        # The rows give the columns too, outside the block in which they cross.
        return sp.csr_array(found + others @ (found.T.conj() + matrix @ others))
    return sp.csr_array(found + others @ matrix)
