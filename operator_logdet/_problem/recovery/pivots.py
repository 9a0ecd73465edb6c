"""Finding out whether recovered entries are singular only for want of a faint one.

A search loses entries below about 1e-13 of their row, and such an entry may be a pivot. But a
product in which nothing else reaches a row shows that row's entries however faint they are.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from operator_adapters import Array, entry_rows, narrow_indices, unit_columns

from ..._core import NearlySingularError
from ..matching import greatest_matching
from ..nullspace import unlifted
from ..problem import Problem
from .block import signed_weights, with_lines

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


def with_lost_pivots(matrix: Any, problem: Problem, key: int, error: Exception) -> Any:
    """Return `matrix` with the faint entries whose lack has caused the `error`, or else raise."""
    operator, budget, pattern = unlifted(problem.operator), problem.request.budget, matrix != 0
    if problem.definite:
        rows = np.flatnonzero(matrix.diagonal() == 0)
    elif len(columns := _short_columns(pattern)):
        vector = np.zeros((problem.size, 1))
        vector[columns, 0] = signed_weights(np.random.default_rng(key), len(columns))
        budget.spend(operator.products)
        rows = np.flatnonzero((operator.multiply(vector) != 0) & (pattern @ abs(vector) == 0))
        if not len(rows):
            raise error  # The operator's own pattern is singular.
    else:
        raise NearlySingularError(error.args[0]) from None  # It is singular by its values.
    if 0 < len(rows) <= _MOST_ROWS:
        budget.spend(len(rows) * operator.products)
        units = unit_columns(problem.size, rows)
        lines = sp.csr_array(operator.multiply(units, adjoint=not problem.definite).T.conj())
        is_noise = np.diff(lines.indptr).max() > _LONGER * np.diff(matrix.indptr).max()
        if not is_noise and lines.multiply(pattern[rows]).count_nonzero() < lines.nnz:
            if problem.definite:
                matrix = with_lines(matrix, rows, lines.T.conj(), axis=1)
            return with_lines(matrix, rows, lines, axis=0)
    if problem.definite:
        raise error
    raise NearlySingularError(error.args[0]) from None
