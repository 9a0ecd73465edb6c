"""The exact route: LAPACK or SuperLU, with an estimate of the rounding error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs, solve_triangular
from scipy.sparse.linalg import splu

from operator_adapters import _memory as memory
from operator_adapters._blocks import Array
from operator_adapters._protocol import EPS, Operator
from operator_adapters._sparse import scale_entries

from ._errors import PivotUnderflowError, SingularError, indefinite
from ._estimate import Bracket, Estimate
from ._fill import Fill, narrow, predict_fill
from ._job import Job
from ._scaling import equilibrate

#: Nominal nanoseconds for a floating-point operation in LAPACK.
FLOP = 0.008
#: Bytes that SuperLU and SciPy's copy of its factors take for each entry of them, at the peak.
_BYTES_PER_ENTRY = 32
#: SuperLU counts in 32-bit integers, and starts with room for 30 times the input.
_MOST_ENTRIES, _MOST_INPUT = 1e9, 2**31 / 30
#: It counts its workspace's bytes in them too, and needs 36 for a row with the narrowest panel.
_MOST_ROWS = 2**31 / 36
#: The bytes of the dense panel of columns in that workspace, which leave room for the rest of it.
_PANEL_BYTES = 2**29
#: SuperLU's default. It sizes some arrays by this whatever it is told, so no panel may be wider.
_WIDEST_PANEL = 20
#: The most rows that go to LAPACK's Cholesky in one piece.
_WHOLE_CHOLESKY = 12_000
#: A factor with an entry this small may have lost a pivot to underflow.
_NEAR_UNDERFLOW = 1e-290
_REMEDY = 'Use method="iterative", which stores no factor.'
#: Rounding that is magnified less than this is no sign of a fault in the problem.
_MAGNIFIED = 1e4
#: Products this much noisier than double precision were not computed in it.
_IMPRECISE = 1e3 * EPS
#: What may magnify rounding, and what would help.
_CONDITIONING = (
    "The matrix is so ill-conditioned that rounding in a factorization exceeds the tolerance. "
    "Loosen it (with atol, if the value is near zero), or regularize the matrix."
)
_GROWTH = (
    "The pivots grew so large that rounding in the factorization exceeds the tolerance. Reorder "
    'the columns, or use method="iterative".'
)
_STEEPNESS = (
    "The function is so steep at an eigenvalue that rounding it exceeds the tolerance, as at a "
    "jump, or for the logarithm of an ill-conditioned matrix. Loosen the tolerance (with atol, if "
    "the value is near zero), or move the spectrum away from that point."
)


def dense_cost(operator: Operator, job: Job, flops: float, copies: int = 1) -> float:
    """Return the cost of `flops` times n cubed on the dense matrix; infinite if out of reach."""
    size = operator.shape[0]
    products = 0 if operator.stored() is not None else size * operator.products
    if (
        operator.distributed
        or (job.budget.chosen and products > job.budget.left)
        or not memory.fits(copies * size**2 * operator.dtype.itemsize, share=0.5)
    ):
        return math.inf
    flops *= 4 if operator.dtype.kind == "c" else 1
    return FLOP * flops * size**3 + 3.0 * size**2 + (operator.evaluation_cost() if products else 0)


def densify(operator: Operator, job: Job, copies: int = 1) -> Array:
    """Return the matrix as a new array, given room for `copies` of it."""
    size, matrix = operator.shape[0], operator.stored()
    if operator.distributed:
        raise ValueError(f'method="exact" would gather the Dask array on one machine. {_REMEDY}')
    purpose = f"A dense factorization of {size:,} unknowns"
    memory.require(copies * size**2 * operator.dtype.itemsize, purpose, _REMEDY)
    if matrix is not None:
        return matrix.toarray() if sp.issparse(matrix) else matrix.astype(operator.dtype)
    job.budget.allow(size * operator.products)
    if size * operator.products > job.budget.left:
        raise ValueError(
            f"Densifying the operator takes {size * operator.products:,} matvecs, more than "
            f'max_matvecs leaves. Raise it, or use method="iterative".'
        )
    job.budget.spend(size * operator.products)
    return operator.evaluate()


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

    @cached_property
    def inverse_norms(self) -> tuple[float, float]:
        """Estimates of the Frobenius norm and the spectral radius of the inverse of S."""
        with np.errstate(all="ignore"):
            once = self.solve(np.random.default_rng(0).standard_normal((len(self.rows), 2)))
            norm = float(np.linalg.norm(once))
            radius = float(np.linalg.norm(self.solve(once / norm)))
        return (norm, radius) if math.isfinite(norm + radius) else (math.inf, math.inf)

    def closeness(self, precision: float) -> float:
        """Return the backward error over the distance from S to a singular matrix."""
        return (precision + 3 * EPS * self.growth) * self.row_length**0.5 * self.inverse_norms[1]

    def estimate(self, job: Job) -> Estimate:
        """Return the log-determinant, which a change E to S moves by ``tr(inv(S) @ E)``."""
        size, mass = len(self.rows), float(abs(self.terms).sum())
        if not math.isfinite(mass):  # the pivots overflowed
            nothing = Bracket(math.nan, math.inf, math.inf)
            return conclude(job, nothing, size, 0.0, self.name, _GROWTH)
        change = 2 * (job.precision + 3 * EPS * self.growth) * size**0.5
        error = change * self.inverse_norms[0] + 4 * EPS * mass
        below = error if self.closeness(job.precision) < 0.25 else math.inf
        result = Bracket(math.fsum(self.terms), below, error)
        # Grown pivots spoil the solves too, so the inverse's norm is no evidence against them.
        cause = _GROWTH if self.growth > _MAGNIFIED else _CONDITIONING
        return conclude(job, result, size, mass, self.name, cause)


def conclude(
    job: Job, result: Bracket, size: int, mass: float, name: str, cause: str = _STEEPNESS
) -> Estimate:
    """Return the estimate for an exact `result`, whose terms' absolute values sum to `mass`.

    `cause` is the advice for a tolerance that is missed because rounding was magnified.
    """
    met = job.is_met(result, size, mass - abs(result.value), rounding=result.error)
    job.monitor.advice = "" if met else _advice(job, result, size + mass, cause)
    return job.estimate(result, met, f"exact, {name}")


def _advice(job: Job, result: Bracket, scale: float, cause: str) -> str:
    """Say why rounding exceeds the tolerance, where terms of order `scale` were summed."""
    if job.precision > _IMPRECISE:
        return (
            f"The operator's products are accurate only to {job.precision:.0e} (single "
            "precision?). Compute them in double precision, or loosen the tolerance."
        )
    if result.error > _MAGNIFIED * job.precision * scale:
        return cause
    return (
        "The tolerance is finer than double precision allows. Loosen it (with atol, if the value "
        "is near zero)."
    )


def from_diagonal(operator: Operator, job: Job) -> Estimate:
    """Return the log-determinant of a triangular matrix."""
    diagonal = np.asarray(operator.diagonal())
    if not diagonal.all():
        raise SingularError("it is triangular with a zero on the diagonal")
    terms = np.log(abs(diagonal))
    mass = float(abs(terms).sum())
    error = 32 * EPS * mass
    return conclude(job, Bracket(terms.sum(), error, error), len(terms), mass, "from the diagonal")


def cholesky_in_place(matrix: Array) -> Array:
    """Overwrite the lower triangle of a Fortran-ordered matrix with its Cholesky factor.

    A large one goes to LAPACK a panel at a time: OpenBLAS's threaded ``potrf`` overruns a buffer
    and crashes somewhere above 15,000 rows.
    """
    (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
    width = len(matrix) if len(matrix) <= _WHOLE_CHOLESKY else _WHOLE_CHOLESKY // 8
    for start in range(0, len(matrix), width):
        done, panel = matrix[start:, :start], matrix[start:, start : start + width]
        if start:
            panel -= (done[:width].conj() @ done.T).T
        corner, info = potrf(panel[:width], lower=True, clean=False, overwrite_a=True)
        if info:
            raise indefinite(f"its leading minor of order {start + info} is not positive")
        panel[:width] = corner
        if len(panel) > width:
            rest = solve_triangular(corner.conj(), panel[width:].T, lower=True, check_finite=False)
            panel[width:] = rest.T
    return matrix


def _cholesky(matrix: Array) -> Factorization:
    roots = np.sqrt(abs(matrix.diagonal()))
    (potrs,) = get_lapack_funcs(("potrs",), (matrix,))
    flipped = not matrix.flags.f_contiguous  # the transpose is the conjugate, in LAPACK's order
    factor = cholesky_in_place(matrix.T if flipped else matrix)

    def solve(block: Array) -> Array:
        right = roots[:, None] * block
        solution = potrs(factor, right.conj() if flipped else right, lower=True)[0]
        return roots[:, None] * (solution.conj() if flipped else solution)

    terms = 2 * np.log(factor.diagonal().real)
    return Factorization("dense Cholesky", terms, solve, 1 / roots, 1 / roots, len(roots))


def _dense_lu(matrix: Array) -> Factorization:
    rows, columns = equilibrate(matrix)
    matrix *= rows[:, None]
    matrix *= columns
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    flipped = not matrix.flags.f_contiguous
    factor, pivots, info = getrf(matrix.T if flipped else matrix, overwrite_a=True)
    if info:
        if (abs(factor[factor != 0]) < _NEAR_UNDERFLOW).any():
            raise PivotUnderflowError
        raise SingularError("its LU factorization has a zero pivot")
    terms = np.log(abs(factor.diagonal())) - np.log(rows) - np.log(columns)
    return Factorization(
        "dense LU",
        terms,
        lambda block: getrs(factor, pivots, block, trans=int(flipped))[0],
        rows,
        columns,
        len(rows),
        max(1.0, float(abs(factor).max())),
    )


def _panel_width(size: int, itemsize: int) -> int:
    """Return how many columns SuperLU may eliminate together."""
    return max(1, min(_WIDEST_PANEL, _PANEL_BYTES // (size * itemsize)))


def _splu(matrix: Any, pivoting: bool) -> Any:
    """Factorize in the given order, telling a pivot that cancelled from one that underflowed."""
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
            factors.append(lu)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise

    # NumPy reads the processor's underflow flag after any ufunc.
    with np.errstate(all="ignore", under="call", call=lambda *flag: underflows.append(flag)):
        np.frompyfunc(attempt, 1, 1)(pivoting)
    if not factors and underflows and pivoting:
        attempt(pivoting=False)  # row swaps push all the smallness into the last pivot
        if not factors:
            raise PivotUnderflowError
    if not factors:
        raise SingularError("its sparse factorization has a zero pivot")
    return factors[0]


class Exact:
    """The choice between a dense and a sparse factorization, its cost, and the work itself."""

    def __init__(self, operator: Operator, job: Job, definite: bool) -> None:
        self.operator, self.job, self.definite = operator, job, definite
        self.size = operator.shape[0]
        self._sparse: Any = operator.stored() if sp.issparse(operator.stored()) else None
        self._copies = 1 if definite else 3

    def is_cheaper_than(self, cost: float) -> bool:
        """Say whether a factorization fits in memory and costs less than `cost`.

        A sparse matrix is ordered and analysed only once `cost` is well above what that takes.
        """
        if self._dense_cost() < cost:
            return True
        if self._sparse is None or cost <= 2000 * self.size + 300 * self._sparse.nnz:
            return False
        return self._sparse_cost < cost

    def _dense_cost(self) -> float:
        return dense_cost(self.operator, self.job, 1 / 3 if self.definite else 1, self._copies)

    @cached_property
    def _pivoting(self) -> bool:
        """Whether elimination needs row swaps: not if A is definite or diagonally dominant."""
        if self.definite:
            return False
        magnitudes = abs(self._sparse)
        twice = 2 * (1 + 1e-12) * magnitudes.diagonal()
        return not any((twice >= magnitudes.sum(axis=axis)).all() for axis in (0, 1))

    @cached_property
    def _fill(self) -> Fill | None:
        """The ordering and its cost, or None if the factors might not fit in memory."""
        scale = _BYTES_PER_ENTRY * self.operator.dtype.itemsize / 8
        countable = self._sparse.nnz <= _MOST_INPUT and self.size < _MOST_ROWS
        if not (countable and memory.fits(3 * scale * self._sparse.nnz)):
            return None
        fill = predict_fill(self._sparse, self._pivoting)
        fits = fill.most_entries < _MOST_ENTRIES and memory.fits(scale * fill.most_entries, 0.8)
        return fill if fits else None

    @property
    def _sparse_cost(self) -> float:
        """A fit to SuperLU's times on two- and three-dimensional meshes."""
        fill = self._fill
        return (
            math.inf
            if fill is None
            else 0.11 * fill.operations + 50 * fill.entries + 1500 * self.size
        )

    def estimate(self, job: Job) -> Estimate:
        """Factorize, and return the log-determinant."""
        try:
            return self.factorize().estimate(job)
        except PivotUnderflowError:
            nothing = Bracket(math.nan, math.inf, math.inf)
            return conclude(job, nothing, self.size, 0.0, "a pivot underflowed", _CONDITIONING)

    def factorize(self) -> Factorization:
        """Factorize, refusing a matrix that should be positive definite and is not."""
        # LAPACK takes over a sparse matrix that is tiny, or that fills in almost completely.
        is_sparse = self._sparse is not None and self.size > 100
        if is_sparse and self._sparse_cost <= 2 * self._dense_cost() + 3e7:
            result = self._superlu()
        else:
            matrix = densify(self.operator, self.job, self._copies)
            result = _cholesky(matrix) if self.definite else _dense_lu(matrix)
        if self.definite and result.closeness(EPS) > 1:
            raise SingularError("it has an eigenvalue that is zero to rounding")
        return result

    def _superlu(self) -> Factorization:
        if self._fill is None:
            raise memory.InsufficientMemoryError(
                f"The sparse factors of this matrix would not fit in the "
                f"{memory.available() / 1e9:,.2f} GB of memory available, or in SuperLU's 32-bit "
                f"indices. {_REMEDY}"
            )
        order = self._fill.order
        if self.definite:
            rows = columns = np.ldexp(1.0, -(np.frexp(self._sparse.diagonal().real)[1] // 2))
        else:
            rows, columns = equilibrate(self._sparse)
        permuted = narrow(scale_entries(self._sparse, rows, columns)[order][:, order].tocsc())
        lu = _splu(permuted, self._pivoting)
        upper = lu.U
        pivots = upper.diagonal()
        # Without row swaps the pivots have the signs of the eigenvalues (Sylvester's law).
        if self.definite and ((lu.perm_r != lu.perm_c).any() or (pivots.real <= 0).any()):
            raise indefinite("its sparse factorization has a pivot that is negative or zero")

        def solve(block: Array) -> Array:
            out = np.empty(block.shape, permuted.dtype)
            out[order] = lu.solve(block[order].astype(permuted.dtype))
            return out

        terms = np.log(abs(pivots)) - np.log(rows[order]) - np.log(columns[order])
        growth = 1.0 if self.definite else max(1.0, float(abs(upper.data).max()))
        return Factorization(
            "sparse LU", terms, solve, rows, columns, upper.nnz / self.size, growth
        )


def eigenvalues(operator: Operator, job: Job) -> tuple[Array, float]:
    """Return all the eigenvalues of a Hermitian operator, and how far rounding may move each."""
    values = np.linalg.eigvalsh(densify(operator, job, copies=2))
    noise = (job.precision + (8 + 4 * len(values) ** 0.5) * EPS) * abs(values).max(initial=0.0)
    for bound, sign in ((job.low, 1), (job.high, -1)):
        if bound is not None and (sign * (values - bound) < -100 * noise).any():
            raise ValueError(
                f"spectrum does not bound the eigenvalues, which run from {values[0]:.6g} to "
                f"{values[-1]:.6g}. Widen the bounds, or leave them out."
            )
    return values, noise
