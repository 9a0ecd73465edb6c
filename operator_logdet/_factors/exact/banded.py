"""LAPACK's banded Cholesky and LU factorizations.

See Golub and Van Loan, "Matrix Computations", 2013, section 4.3.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from operator_adapters import Array, bandwidths, compiled, csr_arrays

from ..._core import costs, indefinite
from ..._problem import (
    Cholesky,
    Factorization,
    Offer,
    Problem,
    Work,
    in_best_scaling,
    product_sign,
    swaps_sign,
    unit_diagonal_scales,
)
from ..direct.ordering import eliminate
from ..direct.selected import selection_bytes

#: If the band has more than this many places for each nonzero, a sparse solver does better.
_MOST_PLACES_PER_ENTRY = 4


@compiled
def _fill_band(
    csr: tuple[Array, ...], rows: Array, columns: Array, middle: int, out: Array
) -> None:
    """Put scaled entry (i, j) at ``out[j, middle + i - j]``, if there is such a place."""
    pointers, indices, values = csr
    for row in range(len(rows)):
        for entry in range(pointers[row], pointers[row + 1]):
            column = np.int64(indices[entry])
            if middle + row >= column:
                out[column, middle + row - column] = values[entry] * rows[row] * columns[column]


def _band(matrix: Any, rows: Array, columns: Array, below: int, above: int) -> Array:
    band = np.zeros((len(rows), below + above + 1), matrix.dtype)
    _fill_band(csr_arrays(matrix), rows, columns, above, band)
    return band.T


def _cholesky(matrix: Any, width: int, selects: bool) -> Factorization:
    scales = unit_diagonal_scales(matrix)
    band = _band(matrix, scales, scales, width, 0)
    pbtrf, pbtrs, tbtrs = get_lapack_funcs(("pbtrf", "pbtrs", "tbtrs"), (band,))
    factor, info = pbtrf(band, lower=True, overwrite_ab=True)
    if info:
        raise indefinite(f"its leading minor of order {info} is not positive")

    def solve(block: Array) -> Array:
        return pbtrs(factor, block, lower=True)[0]

    def inverse_root(block: Array) -> Array:
        return tbtrs(factor, block, uplo="L", trans="C")[0]

    def cholesky() -> Cholesky:
        size = len(scales)
        # The band's places beyond the last row hold zeros, so any valid row index will do for them.
        rows = np.minimum(np.arange(size)[:, None] + np.arange(width + 1), size - 1)
        arrays = factor.T.ravel(), rows.ravel(), (width + 1) * np.arange(size + 1)
        return Cholesky(np.arange(size), sp.csc_array(arrays, matrix.shape), np.ones(size))

    terms, shown = 2 * np.log(factor[0].real / scales), cholesky if selects else None
    return Factorization(
        "banded Cholesky",
        terms,
        solve,
        scales,
        scales,
        width + 1,
        cholesky=shown,
        inverse_root=inverse_root,
    )


def _lu(matrix: Any, below: int, above: int, rows: Array, columns: Array) -> Factorization | None:
    band = _band(matrix, rows, columns, below, below + above)  # row swaps widen the upper factor
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factor, pivots, info = gbtrf(band, below, above, overwrite_ab=True)
    if info:
        return None  # SuperLU can tell a pivot that cancelled from one that underflowed

    def solve(block: Array) -> Array:
        return gbtrs(factor, below, above, block, pivots)[0]

    terms = np.log(abs(factor[below + above])) - np.log(rows) - np.log(columns)
    growth = max(1.0, float(abs(factor).max()))

    def sign() -> complex:
        return swaps_sign(pivots) * product_sign(factor[below + above])

    return Factorization("banded LU", terms, solve, rows, columns, len(band), growth, lu_sign=sign)


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer to factorize sparse entries that lie in a narrow band."""
    yield from problem.assemble()
    if (matrix := problem.entries) is None:
        return
    below, above = bandwidths(matrix)
    size, places = problem.size, problem.size * (below + above + 1)
    if places > min(_MOST_PLACES_PER_ENTRY * matrix.nnz, np.iinfo(np.int32).max / 2):
        return
    flops = size * below * (below if problem.definite else 2 * (below + above))
    cost = costs.BAND_ROW * size + costs.BAND_ENTRY * places + costs.BAND_FLOP * flops
    gradient, selects = problem.solves * costs.SOLVE_ENTRY * (places + 8 * size), False
    space = 3.0 * places * matrix.dtype.itemsize
    if problem.graph.has_sparse_derivatives:
        natural = np.arange(size, dtype=np.int32)
        work = Work.of(eliminate(problem.graph.joined, natural, natural).counts)
        # A band has no supernodes, so its operations run at the speed of single columns.
        selection = work.selection_cost(size) + costs.COLUMN_FLOP * work.operations
        if selects := selection < gradient:
            gradient, space = selection, space + selection_bytes(work, matrix.dtype.itemsize)
    build = (
        partial(
            _cholesky,
            matrix,
            below,
            selects or (problem.request.need.is_kept and not problem.derivatives),
        )
        if problem.definite
        else partial(in_best_scaling, partial(_lu, matrix, below, above), matrix)
    )
    yield Offer("factorizing", cost + gradient, space, build, exact=True)
