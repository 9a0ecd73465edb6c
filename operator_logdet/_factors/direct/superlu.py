"""SuperLU's sparse LU factorization.

See Demmel et al., "A supernodal approach to sparse partial pivoting", 1999.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from operator_adapters import Array, interruptibly, narrow_indices, scale_entries

from ..._core import Estimate, costs
from ..._problem import (
    Cholesky,
    Factorization,
    Problem,
    in_best_scaling,
    permutation_sign,
    product_sign,
    underflowed,
    unit_diagonal_scales,
)
from .lu_factors import LUFactors, times_inverse_root
from .ordering import predict_fill
from .solver import Analysis, Solver, negative_pivot, zero_pivot

#: Bytes that SuperLU and SciPy's copy of its factors take for each entry of them, at the peak.
BYTES_PER_ENTRY = 36
#: The most entries in the factors and in the input. SuperLU counts in 32-bit integers, and starts
#: with room for 30 times the input.
_MOST_ENTRIES, _MOST_INPUT = 1e9, 2**31 / 30
#: The most rows. SuperLU counts the bytes of its workspace in 32 bits too, and needs 36 for each
#: row even with the narrowest panel.
_MOST_ROWS = 2**31 / 36
#: The most bytes for the dense panel of columns, which leaves room for the rest of the workspace.
_PANEL_BYTES = 2**29
#: SuperLU's default panel width. Some of its arrays always have this size, so no panel may be
#: wider.
_WIDEST_PANEL = 20


def _panel_width(size: int, itemsize: int) -> int:
    """Return how many columns SuperLU may eliminate together."""
    return max(1, min(_WIDEST_PANEL, _PANEL_BYTES // (size * itemsize)))


def factorize_in_order(matrix: Any, pivoting: bool) -> LUFactors | None:
    """Factorize in the given order, or return None if a pivot underflowed."""
    factors, underflows = [], []

    def attempt(pivoting: bool) -> None:
        try:
            lu = splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=float(pivoting),
                panel_size=_panel_width(matrix.shape[0], matrix.dtype.itemsize),
                options={"SymmetricMode": not pivoting, "Equil": False},
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return
        try:
            # The permutations are views, which would keep SciPy's object alive.
            factors.append(LUFactors(lu.L, lu.U, lu.perm_r.copy(), lu.perm_c.copy()))
        finally:
            del lu  # SciPy leaks it if a traceback carries it to another thread to be freed.

    # NumPy reads the processor's underflow flag after any ufunc, so running SuperLU as a ufunc
    # tells a pivot that underflowed from one that is really zero.
    with np.errstate(all="ignore", under="call", call=lambda *flag: underflows.append(flag)):
        np.frompyfunc(attempt, 1, 1)(pivoting)
    if not factors and underflows and pivoting:
        # Row swaps can concentrate a tiny determinant in the last pivot, so try without them.
        attempt(pivoting=False)
        if not factors:
            return None
    if not factors:
        raise zero_pivot()
    return factors[0]


def needs_pivoting(matrix: Any) -> bool:
    """Say whether elimination needs row swaps: not if the matrix is diagonally dominant."""
    magnitudes = abs(matrix)
    twice = 2 * (1 + 1e-12) * magnitudes.diagonal()
    return not any((twice >= magnitudes.sum(axis=axis)).all() for axis in (0, 1))


def _factorize(order: Array, problem: Problem) -> Factorization | Estimate:
    factorize = partial(_factorize_scaled, order, problem)
    if problem.definite:
        return factorize(scales := unit_diagonal_scales(problem.entries), scales)
    return in_best_scaling(factorize, problem.entries)


def _factorize_scaled(
    order: Array, problem: Problem, rows: Array, columns: Array
) -> Factorization | Estimate:
    matrix, definite = problem.entries, problem.definite
    pivoting = not definite and needs_pivoting(matrix)
    permuted = narrow_indices(scale_entries(matrix, rows, columns)[order][:, order].tocsc())
    if (lu := factorize_in_order(permuted, pivoting)) is None:
        return underflowed(problem.request)
    upper, pivots = lu.upper, lu.pivots
    # Without row swaps the pivots have the signs of the eigenvalues (Sylvester's law).
    if definite and ((lu.rows != lu.columns).any() or (pivots.real <= 0).any()):
        raise negative_pivot()

    def solve(block: Array) -> Array:
        out = np.empty(block.shape, pivots.dtype)
        out[order] = lu.solve(block[order])
        return out

    def inverse_root(block: Array, adjoint: bool = False) -> Array:
        return times_inverse_root(cholesky(), np.ones(len(order)), block, adjoint)

    def sign() -> complex:
        return permutation_sign(lu.rows) * permutation_sign(lu.columns) * product_sign(pivots)

    def cholesky() -> Cholesky:
        return Cholesky(order[lu.columns], lu.lower, np.sqrt(pivots.real))

    terms = np.log(abs(pivots)) - np.log(rows[order]) - np.log(columns[order])
    growth = 1.0 if definite else max(1.0, float(abs(upper.data).max()))
    row_length, shown = upper.nnz / len(rows), cholesky if problem.shows_factor else None
    factors = Factorization("sparse LU", terms, solve, rows, columns, row_length, growth, shown)
    return replace(factors, inverse_root=inverse_root if definite else None, lu_sign=sign)


def _analyze(problem: Problem) -> Analysis | None:
    matrix = problem.graph.matrix
    if matrix.nnz > _MOST_INPUT:
        return None
    pivoting = not problem.definite and needs_pivoting(matrix)
    fill = interruptibly(predict_fill, matrix, pivoting, problem.graph.matched_rows)
    if fill.most_entries >= _MOST_ENTRIES:
        return None
    size = BYTES_PER_ENTRY * matrix.dtype.itemsize / 8 * fill.most_entries
    return Analysis(fill.work, size, partial(_factorize, fill.order))


def _accepts(problem: Problem) -> bool:
    return bool(problem.entries.nnz <= _MOST_INPUT and problem.size < _MOST_ROWS)


SOLVER = Solver("", lambda: True, _accepts, lambda: costs.SUPERLU, _analyze)
