"""A greatest matching of a sparse matrix's rows to its columns, and the structural rank.

This is the method of Hopcroft and Karp, "An n^(5/2) algorithm for maximum matchings in bipartite
graphs", 1973. A phase visits each entry at most twice and adds at least one pair, and Ctrl-C is
heard between phases. SciPy's own matching can take exponential time, and cannot be interrupted.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, compiled, csr_arrays, memory

#: The bytes that an entry takes while SciPy converts a matrix to a CSR array.
CONVERSION_BYTES = 32


@compiled
def _match_greedily(csr: tuple[Array, ...], column_of: Array, row_of: Array) -> None:
    """Give each row the free column of its greatest entry, which often leaves no row without."""
    pointers, indices, sizes = csr
    for row in range(len(column_of)):
        greatest = 0.0
        for entry in range(pointers[row], pointers[row + 1]):
            if sizes[entry] > greatest and row_of[indices[entry]] < 0:
                greatest, column_of[row] = sizes[entry], indices[entry]
        if column_of[row] >= 0:
            row_of[column_of[row]] = row


@compiled
def _phase(csr: tuple[Array, ...], column_of: Array, row_of: Array, work: Array) -> int:
    """Augment along alternating paths that share no row, and return their number."""
    (pointers, indices, sizes), levels, rows, cursors = csr, work[0], work[1], work[2]
    # A breadth-first search gives each row its distance from the nearest unmatched row.
    count = 0
    for row in range(len(column_of)):
        levels[row], cursors[row] = -1, pointers[row]
        if column_of[row] < 0:
            levels[row], rows[count] = 0, row
            count += 1
    head = 0
    while head < count:
        row, head = rows[head], head + 1
        for entry in range(pointers[row], pointers[row + 1]):
            other = row_of[indices[entry]]
            if sizes[entry] > 0 and other >= 0 and levels[other] < 0:
                levels[other], rows[count] = levels[row] + 1, other
                count += 1
    # Depth-first searches then go down those levels, with `rows` as their stack. Each row resumes
    # at its cursor, so no entry is tried twice in a phase, which is what bounds the time.
    paths = 0
    for root in range(len(column_of)):
        depth, rows[0] = 0 if levels[root] == 0 else -1, root
        while depth >= 0:
            row, entry = rows[depth], cursors[rows[depth]]
            if entry == pointers[row + 1]:
                depth -= 1
                continue
            cursors[row], other = entry + 1, row_of[indices[entry]]
            if sizes[entry] > 0 and other < 0:
                for place in range(depth + 1):
                    row = rows[place]
                    column_of[row], levels[row] = indices[cursors[row] - 1], -1
                    row_of[column_of[row]] = row
                depth, paths = -1, paths + 1
            elif sizes[entry] > 0 and levels[other] == depth + 1:
                depth += 1
                rows[depth] = other
    return paths


def greatest_matching(matrix: Any, least: float = 0.0) -> tuple[Array, Array]:
    """Match the rows of a CSR array to its columns, through entries of modulus above `least`.

    Return the column of each row and the row of each column, with -1 where there is none.
    """
    pointers, indices, values = csr_arrays(matrix)
    memory.require(9 * len(values) + 40 * matrix.shape[0], "Matching the rows to the columns")
    sizes = abs(values).astype(float, copy=False)
    sizes[sizes <= least] = 0.0
    column_of, row_of = (np.full(length, -1, np.int64) for length in matrix.shape)
    arguments = (pointers, indices, sizes), column_of, row_of
    _match_greedily(*arguments)
    work = np.empty((3, len(column_of)), np.int64)
    while (column_of < 0).any() and _phase(*arguments, work):
        pass
    return column_of, row_of


def matched_rows(matrix: Any) -> Array | None:
    """Return a row order that fills the zeros on a CSR array's diagonal; None if none is of use."""
    if matrix.diagonal().all() or (rows := greatest_matching(matrix)[1]).min() < 0:
        return None
    return rows


def is_structurally_singular(matrix: Any) -> bool:
    """Say whether every term in the determinant of a CSR or dense matrix has a factor of zero."""
    if matrix.diagonal().all():
        return False
    if not sp.issparse(matrix):
        # It would need a block of zeros with n + 1 rows and columns in all (Frobenius and Konig).
        count = int(np.count_nonzero(matrix))
        if matrix.size - count < len(matrix) or not memory.fits(CONVERSION_BYTES * count):
            return False
        matrix = sp.csr_array(matrix)
    return bool((greatest_matching(matrix)[0] < 0).any())
