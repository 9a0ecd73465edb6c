"""SuperLU's sparse LU factorization, and the derivatives of its pivots.

See Demmel et al., "A supernodal approach to sparse partial pivoting", 1999.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from operator_adapters import (
    Array,
    interruptibly,
    inverse_permutation,
    memory,
    narrow_indices,
    scale_entries,
)

from ..._core import Estimate, costs
from ..._problem import (
    NO_FACTOR_REMEDY,
    Cholesky,
    Factorization,
    Problem,
    interleaved,
    permutation_sign,
    product_sign,
    underflowed,
)
from .lu_factors import LUFactors, times_inverse_root
from .ordering import predict_fill
from .solver import Analysis, Solver, negative_pivot, zero_pivot

#: Bytes that SuperLU and SciPy's copy of its factors take for each entry of them, at the peak.
_BYTES_PER_ENTRY = 36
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
#: The step h for a derivative whose greatest entry is 1. Its square is far below rounding.
_STEP = 2.0**-100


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
            orders = map(inverse_permutation, (lu.perm_r.copy(), lu.perm_c.copy()))
            factors.append(LUFactors(lu.L, lu.U, lu.U.diagonal(), *orders))
        finally:
            del lu  # SciPy leaks it if a traceback carries it to another thread to be freed.

    # NumPy reads the processor's underflow flag after any ufunc, so running SuperLU as a ufunc
    # tells a pivot that underflowed from one that is really zero.
    with np.errstate(all="ignore", under="call", call=lambda *flag: underflows.append(flag)):
        np.frompyfunc(attempt, 1, 1)(pivoting)
    if not factors and not (underflows and pivoting):
        raise zero_pivot()
    if not factors:
        # Row swaps can concentrate a tiny determinant in the last pivot, so try without them.
        attempt(pivoting=False)
    return factors[0] if factors else None


def needs_pivoting(matrix: Any) -> bool:
    """Say whether elimination needs row swaps: not if the matrix is diagonally dominant."""
    magnitudes = abs(matrix)
    twice = 2 * (1 + 1e-12) * magnitudes.diagonal()
    return not any((twice >= magnitudes.sum(axis=axis)).all() for axis in (0, 1))


def _factorize(
    order: Array, problem: Problem, rows: Array, columns: Array
) -> Factorization | Estimate:
    matrix, definite = problem.entries, problem.definite
    pivoting = not definite and needs_pivoting(matrix)
    permuted = narrow_indices(scale_entries(matrix, rows, columns)[order][:, order].tocsc())
    if (lu := factorize_in_order(permuted, pivoting)) is None:
        return underflowed(problem.request)
    lu, pivots = lu._replace(rows=order[lu.rows], columns=order[lu.columns]), lu.pivots
    # Without row swaps the pivots have the signs of the eigenvalues (Sylvester's law).
    if definite and ((lu.rows != lu.columns).any() or (pivots.real <= 0).any()):
        raise negative_pivot()

    def inverse_root(block: Array, adjoint: bool = False) -> Array:
        return times_inverse_root(cholesky(), np.ones(len(order)), block, adjoint)

    def sign() -> complex:
        return permutation_sign(lu.rows) * permutation_sign(lu.columns) * product_sign(pivots)

    def cholesky() -> Cholesky:
        return Cholesky(lu.columns, lu.lower, np.sqrt(pivots.real))

    terms = np.log(abs(pivots)) - np.log(rows[order]) - np.log(columns[order])
    growth = 1.0 if definite else max(1.0, float(abs(lu.upper.data).max()))
    row_length, shown = lu.upper.nnz / len(rows), cholesky if problem.shows_factor else None
    factors = Factorization("sparse LU", terms, lu.solve, rows, columns, row_length, growth, shown)
    return replace(factors, inverse_root=inverse_root if definite else None, lu_sign=sign)


def _analyze(problem: Problem) -> Analysis | None:
    matrix = problem.graph.matrix
    if matrix.nnz > _MOST_INPUT:
        return None
    pivoting = not problem.definite and needs_pivoting(matrix)
    fill = interruptibly(predict_fill, matrix, pivoting, problem.graph.matched_rows)
    if fill.most_entries >= _MOST_ENTRIES:
        return None
    size = _BYTES_PER_ENTRY * matrix.dtype.itemsize / 8 * fill.most_entries
    return Analysis(fill.work, size, partial(_factorize, fill.order))


def _accepts(problem: Problem) -> bool:
    return bool(problem.entries.nnz <= _MOST_INPUT and problem.size < _MOST_ROWS)


SOLVER = Solver("", lambda: True, _accepts, lambda: costs.SUPERLU, _analyze)


def pivot_derivatives(factors: Factorization, problem: Problem) -> list[Array]:
    """Return terms that sum to the real part of ``tr(inv(A) @ dA)``, for each sparse derivative.

    For real A and dA and a tiny h, each pivot of ``A + i h dA`` has the pivot of A as its real
    part, and h times that pivot's derivative as its imaginary part. Nothing is subtracted, so no
    digits are lost (Squire and Trapp, "Using complex variables to estimate derivatives of real
    functions", 1998).
    """
    joined, is_complex = problem.graph.joined, problem.entries.dtype.kind == "c"
    pivoting = needs_pivoting(problem.entries)
    if (fill := problem.kept.recall(("complex step", pivoting), joined)) is None:
        fill = predict_fill(joined, pivoting, problem.graph.matched_rows)
        problem.kept.remember(("complex step", pivoting), joined, fill)
    size = 2 * _BYTES_PER_ENTRY * fill.most_entries * (4 if is_complex else 1)
    memory.require(size, "The gradient of this factorization", NO_FACTOR_REMEDY)

    def arranged(matrix: Any) -> Any:
        matrix = scale_entries(matrix, factors.rows, factors.columns)[fill.order][:, fill.order]
        return interleaved(matrix) if is_complex else matrix.real

    matrix, terms = arranged(problem.entries), []
    for derivative in map(arranged, problem.graph.derivatives):
        step = _STEP / (abs(derivative.data).max(initial=0.0) or 1.0)
        stepped = narrow_indices(sp.csc_array(matrix + 1j * step * derivative))
        lu = factorize_in_order(stepped, pivoting or is_complex)
        pivots = np.full(1, np.nan + 0j) if lu is None else lu.pivots
        # The real form of a complex matrix has twice its log|det|.
        terms.append(pivots.imag / pivots.real / step / (2 if is_complex else 1))
    return terms
