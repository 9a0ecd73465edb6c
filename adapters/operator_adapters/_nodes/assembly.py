"""The entries of sums and products of sparse matrices.

An `Assembly` holds estimated entry counts for each row and column, the multiply-adds that forming
the matrix would take, and a function that forms it. So the cost is known before it is paid.
The estimate for a nested product can be far too low, so `_fill_in` counts each one exactly.
"""

from typing import Any

import numpy as np

from .._fill_in import sparse_kronecker, sparse_product
from .._protocol import Assembly


def assembled_sum(left: Assembly, right: Assembly) -> Assembly:
    rows = left.rows + right.rows
    work = left.work + right.work + rows.sum()
    return Assembly(
        rows, left.columns + right.columns, work, lambda fill: left.build(fill) + right.build(fill)
    )


def assembled_product(left: Assembly, right: Assembly) -> Assembly:
    work = (left.columns * right.rows).sum()  # A dot product would wake the BLAS threads.
    # The product's pattern is unknown, so its entries are assumed to be distributed over the rows
    # like those of `left`, and over the columns like those of `right`.
    rows, columns = (counts * work / max(counts.sum(), 1) for counts in (left.rows, right.columns))
    return Assembly(
        rows,
        columns,
        left.work + right.work + work,
        lambda fill: sparse_product(left.build(fill), right.build(fill), fill),
    )


def assembled_kronecker(left: Assembly, right: Assembly) -> Assembly:
    rows, columns = np.kron(left.rows, right.rows), np.kron(left.columns, right.columns)
    work = left.work + right.work + rows.sum()
    return Assembly(
        rows,
        columns,
        work,
        lambda fill: sparse_kronecker(left.build(fill), right.build(fill), fill),
    )


def gram_assembly(inner: Assembly) -> Assembly:
    """Return the assembly of ``B.H @ B``, given that of B."""

    def build(may_fill_in: bool) -> Any:
        matrix = inner.build(may_fill_in)
        return sparse_product(matrix.T.conj(), matrix, may_fill_in)

    return assembled_product(inner.transposed(conjugate=True), inner)._replace(build=build)
