"""Derivatives of a sparse LU factorization, by a step along the imaginary axis.

For real A and dA and a tiny h, each pivot of ``A + i h dA`` has the pivot of A as its real part,
and h times that pivot's derivative as its imaginary part. Nothing is subtracted, so no digits are
lost (Squire and Trapp, "Using complex variables to estimate derivatives of real functions", 1998).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, memory, narrow_indices, scale_entries

from ..._problem import NO_FACTOR_REMEDY, Factorization, Problem, interleaved
from .ordering import predict_fill
from .superlu import BYTES_PER_ENTRY, factorize_in_order, needs_pivoting

#: The step h for a derivative whose greatest entry is 1. Its square is far below rounding.
_STEP = 2.0**-100


def pivot_derivatives(factors: Factorization, problem: Problem) -> list[Array]:
    """Return terms that sum to the real part of ``tr(inv(A) @ dA)``, for each sparse derivative."""
    joined, is_complex = problem.graph.joined, problem.entries.dtype.kind == "c"
    pivoting = needs_pivoting(problem.entries)
    if (fill := problem.kept.recall(("complex step", pivoting), joined)) is None:
        fill = predict_fill(joined, pivoting, problem.graph.matched_rows)
        problem.kept.remember(("complex step", pivoting), joined, fill)
    size = 2 * BYTES_PER_ENTRY * fill.most_entries * (4 if is_complex else 1)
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
