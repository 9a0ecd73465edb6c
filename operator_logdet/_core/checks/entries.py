"""Checks on entries that were worked out from an operator."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from operator_adapters import Array, Operator, safe_norm

from ..errors import NotHermitianError
from ..request import Request
from .trial import GROSS_ASYMMETRY, NOISE_FLOOR, relative, root_mean_square

#: A matrix is compared with its transpose in squares of this side, which stay in the cache.
_TILE = 256
#: Two ways to the same product may differ by this many times the noise of one.
_ROUNDING = 1000


def _asymmetry(matrix: Array) -> tuple[float, tuple[float, int, int]]:
    """Return the norm of ``A - A.H``, and its greatest entry if A is scaled to a unit diagonal."""
    roots, norm, worst = np.sqrt(abs(matrix.diagonal())), 0.0, (0.0, 0, 0)
    scales = 1 / np.where(roots > 0, roots, np.inf)
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            gaps = abs(matrix[rows, columns] - matrix[columns, rows].conj().T)
            norm = math.hypot(norm, safe_norm(gaps))
            gaps *= scales[rows, None]
            gaps *= scales[columns]
            row, column = divmod(int(gaps.argmax()), gaps.shape[1])
            worst = max(worst, (float(gaps[row, column]), top + row, left + column))
    return norm, worst


def check_entries(matrix: Array, request: Request) -> Request:
    """Compare a dense `matrix`, read from the user's products, with its conjugate transpose.

    Cholesky's method reads one triangle alone, so any difference that passes counts as noise.
    """
    norm, (greatest, row, column) = _asymmetry(matrix)
    noise = max(request.precision, request.row_precision)
    if greatest > max(GROSS_ASYMMETRY, 100 * noise):
        raise NotHermitianError(
            f"The matrix is not Hermitian (symmetric): entry ({row}, {column}) is "
            f"{matrix[row, column]:.6g}, and entry ({column}, {row}) is "
            f"{matrix[column, row]:.6g}. Correct it, or call logabsdet for log|det A|."
        )
    if greatest <= NOISE_FLOOR * request.precision:
        return request  # The bound on the rounding has room for this much.
    precision = max(request.precision, norm / safe_norm(matrix))
    return replace(request, precision=precision, row_precision=max(noise, greatest))


def explains(matrix: Any, operator: Operator, request: Request) -> bool:
    """Say whether a sparse `matrix` gives the operator's product to rounding, in every row."""
    request.budget.spend(operator.products)
    vector = np.random.default_rng(0).standard_normal(operator.shape[1])
    differences = operator.multiply(vector[:, None])[:, 0] - matrix @ vector
    precision = max(request.precision, request.row_precision, operator.precision)
    misfit = root_mean_square(relative(differences, abs(matrix) @ abs(vector)))
    return misfit <= _ROUNDING * precision
