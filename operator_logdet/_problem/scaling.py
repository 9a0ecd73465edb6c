"""Row and column scalings, and the squaring of a matrix that is not Hermitian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, Gram, Operator, Rescaled, memory, scale, scale_entries

from .._core import Request, SingularError
from .factorization import Factorization

#: Sinkhorn's iteration ends after this many sweeps, or once one changes the scalings this little.
MOST_SWEEPS, _SETTLED = 300, 0.002
#: Sinkhorn's iteration stops at scalings this large. They diverge for a structurally singular
#: matrix.
_DIVERGED = 1e60
#: Scalings that vary less than this are not worth a copy of the entries.
_UNEVEN = 1.5
#: A matrix whose norm is above this, or below its reciprocal, is rescaled before it is squared,
#: since single-precision products might overflow or underflow.
_SQUARABLE = 2.0**20
#: Another scaling is looked for if an LU factorization magnifies rounding by more than this, and is
#: tried if it promises to cut that by as much again.
_MAGNIFIED = 1e3
#: The greatest entries of a matrix in even units lie within this ratio, as they do on a grid.
_EVEN = 16
#: The most factorizations in other scalings, and the probes that find each scaling.
_MOST_RESCALINGS, _PROBES = 6, 2

_Other = TypeVar("_Other")


def unit_diagonal_scales(matrix: Any) -> Array:
    """Return the powers of two that bring a positive diagonal near 1, applied on both sides."""
    return np.ldexp(1.0, -(np.frexp(matrix.diagonal().real)[1] // 2))


def power_of_two(values: Any) -> Any:
    """Round each value up to a power of two, so that scaling by it rounds nothing."""
    return np.ldexp(1.0, np.frexp(values)[1].clip(-1000, 1000))


def _inverse_peaks(magnitudes: Any, axis: int) -> Array:
    """Return the powers of two that bring the greatest entry along `axis` near 1."""
    if not sp.issparse(magnitudes):
        return 1 / power_of_two(magnitudes.max(axis=axis))
    peaks = np.zeros(magnitudes.shape[0])
    np.maximum.at(peaks, magnitudes.tocoo(copy=False).coords[1 - axis], magnitudes.data)
    return 1 / power_of_two(peaks)


def equilibrate(matrix: Any, sweeps: int = 0) -> tuple[Array, Array]:
    """Return scalings for the rows and the columns of a square matrix.

    With no `sweeps` they are powers of two that bring each greatest entry near 1. Each sweep
    brings the 2-norms of the rows and columns nearer to 1. It is the iteration of Sinkhorn and
    Knopp, "Concerning nonnegative matrices and doubly stochastic matrices", 1967, on the squared
    entries.
    """
    ones = np.ones(matrix.shape[0])
    magnitudes = abs(matrix)
    rows = _inverse_peaks(magnitudes, axis=1)
    magnitudes = scale_entries(magnitudes, rows, ones)
    columns = _inverse_peaks(magnitudes, axis=0)
    left = right = ones
    if sweeps:
        squares = scale_entries(magnitudes, ones, columns)
        entries = squares.data if sp.issparse(squares) else squares
        entries *= entries
        for _ in range(sweeps):
            before, left = left, 1 / (squares @ right)
            right = 1 / (squares.T @ left)
            if np.log(left / before).std() < _SETTLED or max(left.max(), right.max()) > _DIVERGED:
                break
    return rows * np.sqrt(left), columns * np.sqrt(right)


@np.errstate(all="ignore")
def _better_scalings(factors: Factorization, matrix: Any) -> tuple[Array, Array] | None:
    """Return the scalings that a solve for random probes suggests, if the inverse shrinks in them.

    Each unknown gets its own size in that solution as its unit. That is a step of the power method
    towards the scaling with the least condition number (Bauer, "Optimally scaled matrices", 1963).
    """
    probes = np.random.default_rng(1).standard_normal((matrix.shape[0], _PROBES))
    units = power_of_two(abs(factors.solve(probes)).max(axis=1))
    columns = factors.columns * units
    rows = 1 / power_of_two(abs(matrix) @ columns)

    def solve(block: Array) -> Array:
        return factors.solve((factors.rows / rows)[:, None] * block) / units[:, None]

    hoped = replace(factors, solve=solve, rows=rows, columns=columns, growth=1.0).magnification
    return (rows, columns) if _MAGNIFIED * hoped < factors.magnification else None


def in_best_scaling(
    factorize: Callable[[Array, Array], Factorization | _Other],
    matrix: Any,
    definite: bool = False,
    may_scale: Callable[[Array, Array], bool] = lambda rows, columns: True,
) -> Factorization | _Other:
    """Return ``factorize(rows, columns)``, for scalings under which its error bound is tight.

    The greatest entries suggest the first scaling. If both the rows and the columns are in uneven
    units, that can leave a huge inverse, and the factor itself then shows a better one. That is
    taken only if `may_scale` allows it. A `definite` matrix is scaled by its diagonal.
    """
    if definite:
        return factorize(scales := unit_diagonal_scales(matrix), scales)
    rows, columns = equilibrate(matrix)
    best = factorize(rows, columns)
    if not isinstance(best, Factorization):
        return best
    # In even units a differential operator may magnify by as much, and no scaling would help.
    is_even = all(each.max() <= _EVEN * each.min() for each in (rows, columns))
    ordinary = max(_MAGNIFIED, len(rows) ** 2 if is_even else 0)
    latest: Factorization | _Other = best
    for _ in range(_MOST_RESCALINGS):
        if not isinstance(latest, Factorization) or latest.magnification < ordinary:
            break
        scalings, latest = _better_scalings(latest, matrix), best  # This frees a failed attempt.
        if not (scalings and may_scale(*scalings)):
            break
        try:
            latest = factorize(*scalings)
        except SingularError:
            break
        # What is singular to working precision in every scaling is not judged by the luckiest.
        if isinstance(latest, Factorization) and latest.solve_error(EPS, False) < np.inf:
            best = latest if latest.magnification < best.magnification else best
    return best


def balancing(operator: Operator) -> tuple[Array, Array] | None:
    """Return scalings that equilibrate a badly scaled stored matrix before it is squared."""
    matrix = operator.stored()
    if matrix is None or not memory.fits(4 * 16 * matrix.size, share=0.5):
        return None
    rows, columns = equilibrate(matrix, MOST_SWEEPS)
    if rows.max() < _UNEVEN * rows.min() and columns.max() < _UNEVEN * columns.min():
        return None
    return rows, columns


def balance(
    operator: Operator, request: Request, rows: Array, columns: Array
) -> tuple[Operator, Request]:
    """Scale the operator's `rows` and `columns`, and record the change of its log-determinant."""
    offset = -float(np.log(rows).sum() + np.log(columns).sum())
    low, high = rows.min() * columns.min(), rows.max() * columns.max()
    return scale(operator, rows, columns), request.transformed("equilibrated", offset, low, high)


def divisor(norm: float) -> float:
    """Return what to divide a matrix of about that `norm` by before it is squared."""
    return 1.0 if 1 / _SQUARABLE < norm < _SQUARABLE else norm


def square(operator: Operator, request: Request, norm: float) -> tuple[Operator, Request]:
    """Turn ``log|det A|`` into ``logdet(A.H @ A) / 2``, given roughly the `norm` of A."""
    if divisor(norm) != 1:
        operator = Rescaled(operator, norm)
        request = request.transformed("", operator.offset, 1 / norm, 1 / norm)
    request = request.transformed("through A.H @ A", 0.0, request.low, request.high, factor=0.5)
    return Gram(operator), request
