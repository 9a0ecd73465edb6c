"""What the exact factors share: their sign, their rounding error, and the advice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from operator_adapters import EPS, Array, Operator, narrow_indices, safe_norm

from .._core import Bracket, Estimate, Request, costs, imprecision_advice

NO_FACTOR_REMEDY = 'Use method="iterative", which stores no factor.'
#: Rounding must be magnified by more than this before the advice blames the matrix for it.
_MAGNIFIED = 1e4
#: If the backward error reaches this share of the distance to a singular matrix, the
#: log-determinant has no lower bound.
_TOO_CLOSE = 0.25
#: The safety factor on a norm that is estimated from two Gaussian columns. They fall short by more
#: than this once in two million times.
_UNLUCKY = 1e3
#: Densifying an FFT errs by at most this share of the precision times the norm. An eighth is usual.
_SPREAD = 0.25
#: Products this much noisier than double precision were not computed in it.
_IMPRECISE = 1e3 * EPS
_UNKNOWN = Bracket(math.nan, math.inf, math.inf)
#: The advice for each thing that can magnify rounding: conditioning, pivot growth and a steep f.
_CONDITIONING = (
    "The matrix is so ill-conditioned that rounding in a factorization exceeds the tolerance; it "
    "may be singular. {loosening}, or regularize the matrix."
)
_GROWTH = (
    "The pivots grew so large that rounding in the factorization exceeds the tolerance. Reorder "
    'the columns, or use method="iterative".'
)
_STEEPNESS = (
    "The function is so steep at an eigenvalue that rounding it exceeds the tolerance, as at a "
    "jump, or for the logarithm of an ill-conditioned matrix. {loosening}, or move the spectrum "
    "away from that point."
)

#: ``root(block)`` multiplies by some R with ``R @ R.H = inv(S)``, and ``adjoint=True`` by ``R.H``.
InverseRoot = Callable[..., Array]


class Cholesky(NamedTuple):
    """``S[order][:, order] = L @ L.H``, where L is the CSC matrix `lower` times `weights`."""

    order: Array
    lower: Any
    #: The scale factor of each column of `lower`.
    weights: Array


class _Root(Operator):
    """``diag(columns) @ R``."""

    def __init__(self, root: InverseRoot, columns: Array, cost: float) -> None:
        # R may have more columns than rows, and only a product tells their number and its type.
        image = root(np.zeros((len(columns), 1)), adjoint=True)
        super().__init__(image.dtype, (len(columns), len(image)), cost)
        self._root, self._columns = root, columns[:, None]

    def apply(self, block: Array) -> Array:
        return self._columns * self._root(block)

    def apply_adjoint(self, block: Array) -> Array:
        return self._root(self._columns * block, adjoint=True)


@dataclass(frozen=True)
class Factorization:
    """A factorization of ``S = diag(rows) @ A @ diag(columns)``, whose entries are at most 1."""

    name: str
    #: Logarithms that sum to ``log|det A|``.
    terms: Array
    #: Multiplies a block by the inverse of S.
    solve: Callable[[Array], Array]
    rows: Array
    columns: Array
    #: The entries in a typical row of a factor, each of which adds a rounding error.
    row_length: float
    #: The greatest entry of the upper factor, where pivoting may have let it pass 1.
    growth: float = 1.0
    #: Returns the sparse factor, if the gradient is to come from selected inversion.
    cholesky: Callable[[], Cholesky] | None = None
    is_dense: bool = False
    #: Present if S is positive definite.
    inverse_root: InverseRoot | None = None
    #: Returns the determinant over its modulus, for an LU factorization that shows its row swaps.
    lu_sign: Callable[[], complex] | None = None

    @staticmethod
    def of_root(
        name: str, terms: Array, root: InverseRoot, scales: Array, row_length: float, **more: Any
    ) -> "Factorization":
        """Return the factorization of a definite matrix, whose inverse has that `root`."""

        def solve(block: Array) -> Array:
            return root(root(block, adjoint=True))

        fields = name, terms, solve, scales, scales, row_length
        return Factorization(*fields, inverse_root=root, **more)

    def sign(self) -> complex:
        """Return the determinant over its modulus. The scalings are positive."""
        if self.inverse_root:
            return 1.0
        assert self.lu_sign is not None
        return self.lu_sign()

    def inverse_times(self, block: Array) -> Array:
        """Return ``inv(A) @ block``, for a block of A's type."""
        return self.columns[:, None] * self.solve(self.rows[:, None] * block)

    def root(self) -> Operator:
        """Return an operator M with ``M @ M.H = inv(A)``, for a positive definite A."""
        assert self.inverse_root is not None
        entry = costs.THIN_FLOP if self.is_dense else costs.SOLVE_ENTRY / 2
        cost = len(self.rows) * (entry * self.row_length + 2 * costs.BLOCK_ENTRY)
        return _Root(self.inverse_root, self.columns, cost)

    def inverse_panels(self, width: int) -> Iterator[tuple[slice, Array]]:
        """Yield the columns of ``inv(A)``, at most `width` at a time, and which they are."""
        size = len(self.rows)
        for first in range(0, size, width):
            count = min(width, size - first)
            yield slice(first, first + count), self.inverse_times(np.eye(size, count, -first))

    @cached_property
    def _sample(self) -> tuple[Array, float]:
        """The inverse of S times two random columns, and its norm: about the Frobenius norm."""
        with np.errstate(all="ignore"):
            once = self.solve(np.random.default_rng(0).standard_normal((len(self.rows), 2)))
            norm = float(safe_norm(once))
        return once, norm if math.isfinite(norm) else math.inf

    @cached_property
    def _inverse_radius(self) -> float:
        """An estimate of the spectral radius of the inverse of S."""
        once, norm = self._sample
        with np.errstate(all="ignore"):
            radius = float(safe_norm(self.solve(once / norm)))
        return radius if math.isfinite(norm + radius) else math.inf

    @property
    def magnification(self) -> float:
        """Roughly the norm of a typical row of ``inv(S)``, times the pivots' growth."""
        return float(self.growth * self._sample[1] / len(self.rows) ** 0.5)

    def backward_error(self, precision: float) -> float:
        """Return the norm of the change to S for which the factors are exact."""
        return (precision + 3 * EPS * self.growth) * self.row_length**0.5

    def solve_error(self, precision: float, is_hermitian: bool) -> float:
        """Return the relative error of a solve: the backward error times the inverse's norm.

        For a matrix that is far from normal, that norm is far above the spectral radius.
        """
        norm = self._inverse_radius if is_hermitian else self._sample[1]
        error = self.backward_error(precision) * norm
        return error if error < _TOO_CLOSE else math.inf

    def spread_error(self, operator: Operator, precision: float, probes: int) -> float:
        """Return that error for a definite `operator`, if it spreads its rounding as an FFT does.

        Each entry of a product then errs by a share of the whole product's norm, and not of its own
        terms. So many `probes` estimate the Frobenius norm of S, which sets that.
        """
        block = np.random.default_rng(0).standard_normal((len(self.rows), probes))
        image = self.rows[:, None] * operator.multiply(self.columns[:, None] * block)
        return float(_SPREAD * precision * safe_norm(image) / probes**0.5 * self._inverse_radius)

    def reading_error(self, diagonal: Array) -> float:
        """Return the relative error in reading the `diagonal` of a definite ``inv(A)``.

        That is beside the factor's own error. A triangular solve magnifies rounding by the root of
        the condition number, and Takahashi's recurrences by the greatest entry of ``inv(S)``.
        """
        greatest = float(abs(diagonal / self.columns / self.rows).max())
        return 4 * self.backward_error(EPS) * (self._inverse_radius**0.5 + greatest)

    def trace_error(self, derivative: Operator, terms: float, precision: float) -> float:
        """Bound the rounding error in ``tr(inv(A) @ dA)``, whose `terms` have this absolute sum.

        With dS the scaled derivative, a backward error E moves the trace by
        ``tr(E @ inv(S) @ dS @ inv(S))``. By Cauchy and Schwarz that is at most ``norm(E)`` times
        the Frobenius norms of ``inv(S)`` and ``dS @ inv(S)``, however much the terms cancel.
        """
        once, norm = self._sample
        image = self.rows[:, None] * derivative.multiply(self.columns[:, None] * once)
        return 2 * self.backward_error(precision) * (norm * safe_norm(image) + terms)

    def closeness(self, precision: float) -> float:
        """Return the backward error over the least singular value, or a cheap upper bound on that.

        A ratio near 1 or above means that the matrix is singular to working precision. Only for a
        Hermitian matrix do the eigenvalues tell it.
        """
        error = self.backward_error(precision)
        bound = _UNLUCKY * error * self._sample[1]
        if bound < _TOO_CLOSE:
            return bound
        return error * max(self._inverse_radius, 0.0 if self.inverse_root else self._sample[1])

    def estimate(self, request: Request, distortion: float = math.inf) -> Estimate:
        """Return the log-determinant, which a change E to S moves by ``tr(inv(S) @ E)``.

        A measured `distortion` bounds that trace, and every eigenvalue of ``inv(S) @ E``.
        """
        size, mass = len(self.rows), float(abs(self.terms).sum())
        if not math.isfinite(mass):  # the pivots overflowed
            return _conclude(request, _UNKNOWN, size, 0.0, self.name, _GROWTH)
        change = 2 * (request.precision + 3 * EPS * self.growth) * size**0.5
        above = change * self._sample[1]
        below = above if self.closeness(request.precision) < _TOO_CLOSE else math.inf
        if distortion < 1 and -math.log1p(-distortion) < below:
            below, above = -math.log1p(-distortion), distortion
        # Short runs of terms are summed quickly, and their sums exactly.
        total = math.fsum(np.add.reduceat(self.terms, np.arange(0, len(self.terms), 8)).tolist())
        result = Bracket(total, below + 4 * EPS * mass, above + 4 * EPS * mass)
        # Grown pivots spoil the solves too, so the inverse's norm is no evidence against them.
        cause = _GROWTH if self.growth > _MAGNIFIED else _CONDITIONING
        return _conclude(request, result, size, mass, self.name, cause)


def permutation_sign(order: Array) -> int:
    """Return -1 for an odd permutation, and 1 for an even one. A cycle of k takes k - 1 swaps."""
    size = len(order)
    graph = sp.csr_array((np.ones(size, bool), order, np.arange(size + 1)), (size, size))
    return -1 if (size - connected_components(narrow_indices(graph), directed=False)[0]) % 2 else 1


def swaps_sign(rows: Array) -> int:
    """Return the same for LAPACK's pivoting, which swaps each row i with ``rows[i]`` in turn."""
    return -1 if np.count_nonzero(rows != np.arange(len(rows))) % 2 else 1


def product_sign(values: Array) -> complex:
    """Return the product of the `values` over its modulus, which is exactly 1 or -1 for reals."""
    if np.iscomplexobj(values):
        product = complex(np.prod(values / abs(values)))
        return product / abs(product)
    return -1.0 if np.count_nonzero(values < 0) % 2 else 1.0


def _conclude(
    request: Request, result: Bracket, size: int, mass: float, name: str, cause: str = _STEEPNESS
) -> Estimate:
    """Return the estimate for an exact `result`, whose terms' absolute values sum to `mass`.

    `cause` is the advice for a tolerance that is missed because rounding was magnified.
    """
    met = request.is_met(result, size, mass - abs(result.value), rounding=result.error)
    if met:
        advice = ""
    elif request.precision > _IMPRECISE:
        advice = imprecision_advice(request.precision)
    elif result.error > _MAGNIFIED * request.precision * (size + mass):
        advice = cause.format(loosening=request.loosening)
    else:
        advice = f"The tolerance is finer than double precision allows. {request.loosening}."
    estimate = request.estimate(result, met, f"exact, {name}", advice)
    estimate._is_exact = True
    return estimate


def sum_exactly(terms: Array, errors: Array, request: Request, name: str) -> Estimate:
    """Return the estimate for a sum with a term for each eigenvalue."""
    error = float(errors.sum())
    result = Bracket(float(terms.sum()), error, error)
    return _conclude(request, result, len(terms), float(abs(terms).sum()), name)


def underflowed(request: Request) -> Estimate:
    """Return the estimate for a zero pivot that may only have been too small for a float."""
    return _conclude(request, _UNKNOWN, 1, 0.0, "a pivot underflowed", _CONDITIONING)
