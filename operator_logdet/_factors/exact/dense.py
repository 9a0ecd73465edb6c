"""LAPACK's Cholesky and LU factorizations of the dense matrix.

See Golub and Van Loan, "Matrix Computations", 2013, chapters 3 and 4.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs, solve_triangular

from operator_adapters import Array, Operator, memory, safe_norm, scale_entries, with_leaves

from ..._core import (
    Estimate,
    NoFactorError,
    Request,
    SingularError,
    check_entries,
    costs,
    indefinite,
)
from ..._problem import (
    NO_FACTOR_REMEDY,
    Builder,
    Factorization,
    Price,
    Problem,
    Survey,
    in_best_scaling,
    product_sign,
    require_full_structural_rank,
    swaps_sign,
    underflowed,
)

#: The most rows that go to LAPACK's Cholesky in one piece.
_WHOLE_CHOLESKY = 12_000
#: A factor with an entry this small may have lost a pivot to underflow.
_NEAR_UNDERFLOW = 1e-290
#: A product and the entries agree if they differ by at most this multiple of its precision.
_AGREEMENT = 8
#: The probes that measure the error of solves, and the safety factor on their root mean square.
_PROBES, _MARGIN = 4, 8.0


def dense_matvecs(operator: Operator) -> int:
    """Return the matvecs that densifying takes. A closure whose entries were read takes none."""
    is_known = operator.stored() is not None or (operator.opaque and operator.neighbourhoods())
    return 0 if is_known else operator.shape[0] * operator.products


def dense_cost(operator: Operator, flops: float) -> float:
    """Return the cost of ``flops * n**3`` operations on the dense matrix; infinite for Dask."""
    size = operator.shape[0]
    if operator.distributed:
        return math.inf
    flops *= 4 if operator.dtype.kind == "c" else 1
    cost = costs.FLOP * flops * size**3 + costs.DENSE_ENTRY * size**2
    return cost + (operator.evaluation_cost() if operator.stored() is None else 0)


def dense_bytes(problem: Problem, operator: Operator, copies: int) -> float:
    """Return the memory to ask for, with nearly as much again if there may be another way."""
    size = copies * operator.shape[0] ** 2 * operator.dtype.itemsize
    return float(size if problem.must_factorize else 1.8 * size)


def densify(operator: Operator, request: Request, copies: int = 1) -> Array:
    """Return the matrix as a new array, given room for `copies` of it."""
    size, matrix = operator.shape[0], operator.stored()
    if operator.distributed:
        raise NoFactorError(f'method="exact" would gather the Dask array. {NO_FACTOR_REMEDY}')
    purpose = f"A dense factorization of {size:,} unknowns"
    memory.require(copies * size**2 * operator.dtype.itemsize, purpose, NO_FACTOR_REMEDY)
    if matrix is not None:
        return matrix.toarray() if sp.issparse(matrix) else matrix.astype(operator.dtype)
    request.budget.allow(products := dense_matvecs(operator))
    if products > request.budget.left:
        raise NoFactorError(
            f"Densifying the operator takes {products:,} matvecs, more than "
            f'max_matvecs leaves. Raise it, or use method="iterative".'
        )
    request.budget.spend(products)
    return operator.evaluate()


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
    if not matrix.flags.f_contiguous:
        # LAPACK wants Fortran order, which the conjugate transpose has.
        matrix = (np.conj(matrix, out=matrix) if matrix.dtype.kind == "c" else matrix).T
    factor, trtrs = cholesky_in_place(matrix), get_lapack_funcs("trtrs", (matrix,))

    def root(block: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return trtrs(factor, roots[:, None] * block, lower=True)[0]
        return roots[:, None] * trtrs(factor, block, lower=True, trans=2)[0]

    name, terms = "dense Cholesky", 2 * np.log(factor.diagonal().real)
    return Factorization.of_root(name, terms, root, 1 / roots, len(roots), is_dense=True)


def _lu(matrix: Array, operator: Operator, request: Request) -> Factorization | Estimate:
    def may_scale(rows: Array, columns: Array) -> bool:
        """Say whether there is room, and the small entries are not noise, as an FFT leaves."""
        if not memory.fits(2 * matrix.nbytes):
            return False
        if operator.stored() is not None:
            return True
        if request.budget.left < operator.products:
            return False
        request.budget.spend(operator.products)
        probe = np.random.default_rng(0).standard_normal((len(rows), 1))
        vector = columns[:, None] * probe
        difference = rows[:, None] * (operator.multiply(vector) - matrix @ vector)
        return bool(safe_norm(difference) <= _AGREEMENT * request.precision * safe_norm(probe))

    return in_best_scaling(partial(_scaled_lu, matrix, request), matrix, may_scale=may_scale)


def _scaled_lu(
    entries: Array, request: Request, rows: Array, columns: Array
) -> Factorization | Estimate:
    matrix = scale_entries(entries, rows, columns)
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    flipped = not matrix.flags.f_contiguous
    factor, pivots, info = getrf(matrix.T if flipped else matrix, overwrite_a=True)
    if info:
        if (abs(factor[factor != 0]) < _NEAR_UNDERFLOW).any():
            return underflowed(request)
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
        is_dense=True,
        lu_sign=lambda: swaps_sign(pivots) * product_sign(factor.diagonal()),
    )


def _with_noise_of_rows(request: Request, factor: Factorization, norm: float) -> Request:
    """Return `request` with the noise in the scaled matrix S, given the Frobenius `norm` of A.

    That is each row's own noise. But the noise relative to the whole norm, magnified by the
    condition of A, is a bound too, and is the better one for the rounding that an FFT leaves.
    """
    vectors = np.random.default_rng(0).standard_normal((size := len(factor.rows), 2))
    with np.errstate(all="ignore"):
        ratio = safe_norm(factor.inverse_times(vectors)) / safe_norm(factor.solve(vectors))
        by_norm = request.precision * norm / size**0.5 * ratio
    precision = max(request.precision, float(np.fmin(request.row_precision, by_norm)))
    return replace(request, precision=precision, product_precision=precision)


def _with_error_of_solves(request: Request, factor: Factorization, operator: Operator) -> Request:
    """Return `request` with the error from any solves among the products that were densified.

    Their factors are exact for a nearby matrix, so no test of linearity shows that error. Terms
    that cancel magnify it, as in a Schur complement. Refined solves err differently, and show it.
    """
    tree = operator if operator.opaque else operator.tree()
    if (refined := with_leaves(tree, lambda leaf: leaf.refined())) is tree:
        return request
    request.budget.spend(_PROBES * operator.products)
    probes = np.random.default_rng(0).standard_normal((len(factor.rows), _PROBES))
    images = factor.rows[:, None] * refined.multiply(factor.columns[:, None] * probes)
    forms = np.einsum("ij,ij->j", probes, factor.solve(images) - probes)
    error = _MARGIN * float(safe_norm(forms)) / _PROBES**0.5
    return request.with_solve_error(-math.log1p(-error) if error < 1 else math.inf)


class DenseFactorization(Builder):
    """Factorizes the dense matrix, working it out from products if need be."""

    @property
    def _copies(self) -> int:
        return 1 if self.problem.definite else 3

    def price(self, survey: Survey) -> Price:
        problem, operator = self.problem, self.problem.operator
        flops = (1 / 3 if problem.definite else 1.0) + 2 * problem.solves / problem.size
        cost = dense_cost(operator, flops)
        cost += sum(d.evaluation_cost() for d in problem.derivatives if d.stored() is None)
        size = dense_bytes(problem, operator, self._copies)
        return Price("factorizing", cost, size, matvecs=dense_matvecs(operator))

    def build(self, survey: Survey) -> Factorization | Estimate:
        problem, operator, request = self.problem, self.problem.operator, self.problem.request
        matrix = densify(operator, request, self._copies)
        if operator.opaque and problem.definite:
            problem.request = check_entries(matrix, problem.request)
        if not problem.definite:
            require_full_structural_rank(matrix)
        norm = safe_norm(matrix) if problem.request.row_precision else 0.0
        factor = _cholesky(matrix) if problem.definite else _lu(matrix, operator, request)
        if isinstance(factor, Factorization):
            if norm:
                problem.request = _with_noise_of_rows(problem.request, factor, norm)
            problem.request = _with_error_of_solves(problem.request, factor, operator)
        return factor
