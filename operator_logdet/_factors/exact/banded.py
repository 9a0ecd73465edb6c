"""LAPACK's banded Cholesky and LU factorizations, and a banded QR factorization by rotations.

See Golub and Van Loan, "Matrix Computations", 2013, sections 4.3 and 5.2.
"""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from operator_adapters import EPS, Array, bandwidths, compiled, csr_arrays

from ..._core import Estimate, NotPositiveDefiniteError, SingularError, costs, indefinite
from ..._problem import (
    Builder,
    Cholesky,
    Factorization,
    Price,
    Problem,
    Survey,
    Work,
    gram_root,
    in_best_scaling,
    product_sign,
    swaps_sign,
    unit_diagonal_scales,
)
from ..direct.ordering import eliminate
from ..direct.selected import selection_bytes

#: If the band has more than this many places for each nonzero, a sparse solver does better.
_MOST_PLACES_PER_ENTRY = 4
#: A Gram matrix is factorized through its root if Cholesky's rounding may move an eigenvalue by
#: more than this share.
_SPOILED = 1e-3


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


@compiled
def _rotate_in(
    csr: tuple[Array, ...], order: Array, scales: Array, work: Array, out: Array
) -> None:
    """Rotate the rows of a matrix into the band of its QR factor's adjoint, one after another.

    They come in the `order` of their first columns, so that each is used up within the band.
    """
    pointers, indices, values = csr
    for row in order:
        first: Any = np.int64(indices[pointers[row]])
        for k in range(len(work)):
            work[k] = 0
        for entry in range(pointers[row], pointers[row + 1]):
            place = np.int64(indices[entry])
            work[place - first] = np.conj(values[entry]) * scales[place]
        for column in range(first, min(first + len(work), len(out))):
            length = np.hypot(out[column, 0].real, abs(work[0]))
            cosine, sine = 1.0, work[0]
            if length:
                cosine, sine = out[column, 0].real / length, work[0] / length
            out[column, 0] = length
            for k in range(1, len(work)):
                kept = out[column, k]
                out[column, k] = cosine * kept + np.conj(sine) * work[k]
                work[k - 1] = cosine * work[k] - sine * kept
            work[len(work) - 1] = 0


def _qr(root: Any, scales: Array, selects: bool) -> Factorization:
    """Factorize ``root.H @ root`` without squaring the condition number."""
    rows = np.flatnonzero(np.diff(root.indptr))
    order = rows[np.argsort(root.indices[root.indptr[rows]], kind="stable")]
    band = np.zeros((len(scales), _span(root) + 1), root.dtype)
    _rotate_in(csr_arrays(root), order, scales, np.empty_like(band[0]), band)
    if not band[:, 0].all():
        raise SingularError("its QR factorization has a zero pivot")
    return _from_lower("banded QR", band.T, scales, selects)


def _span(matrix: Any) -> int:
    """Return the greatest distance between the first and the last entry of a sorted CSR row."""
    rows, pointers = np.flatnonzero(np.diff(matrix.indptr)), matrix.indptr
    return int((matrix.indices[pointers[rows + 1] - 1] - matrix.indices[pointers[rows]]).max())


def _definite(problem: Problem, width: int, selects: bool) -> Factorization:
    """Return Cholesky's factor, or that of a Gram matrix's root where Cholesky's is spoiled."""
    matrix, scales = problem.entries, unit_diagonal_scales(problem.entries)
    # The root's band is the wider where entries cancel, and the price has room for twice as much.
    if (root := gram_root(problem.operator)) is None or _span(root) > 2 * width:
        return _cholesky(matrix, scales, width, selects)
    with suppress(NotPositiveDefiniteError):
        factors = _cholesky(matrix, scales, width, selects)
        if factors.solve_error(EPS, True) < _SPOILED:
            return factors
        del factors
    # Where entries have cancelled, rotations leave rounding outside the pattern of the inversion.
    return _qr(root, scales, selects and (abs(root).T @ abs(root)).nnz == matrix.nnz)


def _cholesky(matrix: Any, scales: Array, width: int, selects: bool) -> Factorization:
    band = _band(matrix, scales, scales, width, 0)
    factor, info = get_lapack_funcs("pbtrf", (band,))(band, lower=True, overwrite_ab=True)
    if info:
        raise indefinite(f"its leading minor of order {info} is not positive")
    return _from_lower("banded Cholesky", factor, scales, selects)


def _from_lower(name: str, factor: Array, scales: Array, selects: bool) -> Factorization:
    tbtrs, width, size = get_lapack_funcs("tbtrs", (factor,)), len(factor) - 1, len(scales)

    def root(block: Array, adjoint: bool = False) -> Array:
        return tbtrs(factor, block, uplo="L", trans="N" if adjoint else "C")[0]

    def cholesky() -> Cholesky:
        # The band's places beyond the last row hold zeros, so any valid row index will do for them.
        rows = np.minimum(np.arange(size)[:, None] + np.arange(width + 1), size - 1)
        arrays = factor.T.ravel(), rows.ravel(), (width + 1) * np.arange(size + 1)
        return Cholesky(np.arange(size), sp.csc_array(arrays, (size, size)), np.ones(size))

    terms, shown = 2 * np.log(factor[0].real / scales), cholesky if selects else None
    return Factorization.of_root(name, terms, root, scales, width + 1, cholesky=shown)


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


class BandedFactorization(Builder):
    """Factorizes sparse entries that lie in a narrow band."""

    @cached_property
    def _widths(self) -> tuple[int, int]:
        return bandwidths(self.problem.entries)

    @property
    def _places(self) -> int:
        return self.problem.size * (sum(self._widths) + 1)

    def applies(self) -> bool:
        if (matrix := self.problem.entries) is None:
            return False
        return bool(self._places <= min(_MOST_PLACES_PER_ENTRY * matrix.nnz, 2**30))

    @cached_property
    def _gradient(self) -> tuple[float, Work | None]:
        """The cost of the gradient, and the work of selected inversion if that is the way to it."""
        problem, size = self.problem, self.problem.size
        by_solves = problem.solves * costs.SOLVE_ENTRY * (self._places + 8 * size)
        if not problem.graph.has_sparse_derivatives:
            return by_solves, None
        natural = np.arange(size, dtype=np.int32)
        work = Work.of(eliminate(problem.graph.joined, natural, natural).counts)
        # A band has no supernodes, so its operations run at the speed of single columns.
        by_selection = work.selection_cost(size) + costs.COLUMN_FLOP * work.operations
        return (by_selection, work) if by_selection < by_solves else (by_solves, None)

    def price(self, survey: Survey) -> Price:
        problem, (below, above), (gradient, selection) = self.problem, self._widths, self._gradient
        size, itemsize = problem.size, problem.entries.dtype.itemsize
        flops = size * below * (below if problem.definite else 2 * (below + above))
        cost = costs.BAND_ROW * size + costs.BAND_ENTRY * self._places + costs.BAND_FLOP * flops
        space = 3.0 * self._places * itemsize
        space += selection_bytes(selection, itemsize) if selection else 0.0
        return Price("factorizing", cost + gradient, space)

    def build(self, survey: Survey) -> Factorization | Estimate | None:
        problem, (below, above) = self.problem, self._widths
        if problem.definite:
            is_for_later = problem.request.need.is_kept and not problem.derivatives
            return _definite(problem, below, is_for_later or self._gradient[1] is not None)
        factors = in_best_scaling(partial(_lu, problem.entries, below, above), problem.entries)
        self.is_out = factors is None
        return factors
