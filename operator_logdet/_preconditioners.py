"""Preconditioners: ``logdet(A) = logdet(P) + logdet(M.H @ A @ M)``, where ``inv(P) = M @ M.H``."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from operator_adapters import as_operator
from operator_adapters._blocks import Array
from operator_adapters._compiled import in_parallel, kernel
from operator_adapters._composite import Sandwich, diagonal_operator, scale
from operator_adapters._protocol import EPS, Neighbourhoods, Operator
from operator_adapters._sparse import Sparse

from ._checks import check_preconditioned
from ._errors import SingularError, indefinite
from ._fill import narrow
from ._job import Job

#: The entries in a row of the sparse inverse Cholesky factor, besides the diagonal.
NEIGHBOURS = 47


@dataclass(frozen=True)
class Preconditioner:
    """An inverse factor M of P, and what is known about P."""

    name: str
    inverse_factor: Operator
    logdet: float
    #: An upper bound on the norm of P, which carries a lower bound on the spectrum over.
    norm: float | None = None
    #: Whether ``M.H @ A @ M`` has ones on its diagonal.
    unit_diagonal: bool = False
    trusted: bool = True

    def transform(self, operator: Operator) -> Operator:
        """Return ``M.H @ operator @ M``."""
        return Sandwich(self.inverse_factor, operator, self.inverse_factor)

    def apply(self, operator: Operator, job: Job) -> tuple[Operator, Job]:
        """Return the preconditioned operator, and the job that it leaves."""
        result = self.transform(operator)
        job = job.transformed(self.name, self.logdet, self.norm and 1 / self.norm, None)
        return result, self._checked(result, job)

    def _checked(self, operator: Operator, job: Job) -> Job:
        return check_preconditioned(operator, job, self.trusted)


class Jacobi(Preconditioner):
    """P is the diagonal of A. It folds into a sparse matrix, and amplifies no noise."""

    def __init__(self, diagonal: Array) -> None:
        factor, logdet = diagonal_operator(diagonal**-0.5), float(np.log(diagonal).sum())
        super().__init__("Jacobi scaling", factor, logdet, diagonal.max(), unit_diagonal=True)

    def transform(self, operator: Operator) -> Operator:
        scaling = np.asarray(self.inverse_factor.diagonal())
        return scale(operator, scaling, scaling)

    def _checked(self, operator: Operator, job: Job) -> Job:
        return job


def from_user(given: Any, size: int) -> Preconditioner:
    """Check an object that follows the documented protocol."""
    if not (hasattr(given, "inverse_factor") and hasattr(given, "logdet")):
        raise (ValueError if isinstance(given, str) else TypeError)(
            'preconditioner must be "auto", None, or an object with the attributes inverse_factor '
            f"(an operator M with inv(P) = M @ M.H) and logdet (that of P), not {given!r}."
        )
    factor, norm = as_operator(given.inverse_factor), getattr(given, "norm", None)
    if factor.shape != (size, size):
        raise ValueError(
            f"The preconditioner's inverse_factor has shape {factor.shape}, not {(size, size)}."
        )
    if not isinstance(given.logdet, Real) or not math.isfinite(given.logdet):
        raise ValueError(f"The preconditioner's logdet must be a finite number: {given.logdet!r}.")
    if norm is not None and not (isinstance(norm, Real) and 0 < float(norm) < math.inf):
        raise ValueError(f"The preconditioner's norm must be a positive number: {norm!r}.")
    factor.multiply(np.ones((size, 1)), adjoint=True)  # fail now, even if the route ignores it
    bound = None if norm is None else float(norm)
    return Preconditioner("your preconditioner", factor, float(given.logdet), bound, trusted=False)


def from_entries(operator: Operator, job: Job) -> Preconditioner | None:
    """Return the best preconditioner that the operator's entries allow, if any."""
    if (neighbourhoods := operator.neighbourhoods()) is not None:
        return _inverse_cholesky(operator, neighbourhoods, job)
    diagonal = operator.diagonal()
    if diagonal is None or diagonal.real.max() < 1.5 * diagonal.real.min():
        return None
    return Jacobi(diagonal.real)


def setup_cost(operator: Operator) -> float:
    """Return the nominal nanoseconds that `from_entries` takes."""
    if operator.neighbourhoods() is None:
        return 0.0
    return 0.15 * NEIGHBOURS**3 * operator.shape[0] + 32 * operator.cost


@kernel
def _last_rows(
    first: int, last: int, blocks: Array, indices: Array, out: Array, least: Array
) -> None:
    """Write the last row of each block's inverse Cholesky factor, and its least relative pivot."""
    size = indices.shape[1]
    column = np.empty(size, blocks.dtype)
    for item in range(first, last):
        block, row = blocks[item], out[item]
        for j in range(size):
            row[j] = block[j, j]
            for i in range(j, size):  # a missing neighbour becomes a row of the identity
                if indices[item, i] < 0 or indices[item, j] < 0:
                    block[i, j] = i == j
        for j in range(size):
            pivot = block[j, j].real
            if indices[item, j] >= 0:
                least[item] = min(least[item], pivot / row[j].real)
            if not pivot > 0:
                break
            inverse = 1 / np.sqrt(pivot)
            for i in range(j, size):
                block[i, j] *= inverse
                column[i] = np.conj(block[i, j])
            for i in range(j + 1, size):
                weight, target = block[i, j], block[i]
                for k in range(np.uint64(j + 1), np.uint64(i + 1)):
                    target[k] -= weight * column[k]
        row[:] = 0.0
        row[-1] = 1.0
        for i in range(size - 1, -1, -1):
            row[i] /= block[i, i]
            for j in range(i):
                row[j] -= row[i] * block[i, j]


def _inverse_cholesky(operator: Operator, near: Neighbourhoods, job: Job) -> Preconditioner:
    """Build a sparse inverse Cholesky factor G, with ``G @ A @ G.H`` near the identity.

    Row i holds the coefficients that predict unknown i from its strongest couplings among the
    earlier ones (Vecchia's approximation, or FSAI). In a random order the early rows link distant
    points, which captures the long-range part of a covariance.
    """
    size = operator.shape[0]
    order = np.random.default_rng(0).permutation(size)
    indices = np.c_[near.nearest(order, min(NEIGHBOURS, size - 1) or 1), np.arange(size)]
    values, least = np.empty(indices.shape, operator.dtype), np.ones(size)
    for start in range(0, size, 512):
        rows = slice(start, start + 512)
        blocks = near.submatrices(indices[rows])
        arrays = blocks, indices[rows], values[rows], least[rows]
        in_parallel(_last_rows, len(blocks), 4 * blocks.size, *arrays)
    if least.min() < -(EPS**0.5):
        raise indefinite(f"the submatrix around row {least.argmin()} has a negative pivot")
    if least.min() <= 4 * EPS:
        raise SingularError(f"the submatrix around row {least.argmin()} is singular to rounding")
    kept = indices >= 0
    pointers = np.r_[0, np.cumsum(kept.sum(axis=1))]
    factor = sp.csr_array((values[kept], indices[kept], pointers), operator.shape)
    return Preconditioner(
        "sparse inverse Cholesky preconditioner",
        Sparse(factor.T.conj().tocsr()),
        -2 * float(np.log(values[:, -1].real).sum()),
        None if job.low is None else _norm_bound(factor[order][:, order]),
        unit_diagonal=True,
    )


def _norm_bound(triangle: Any) -> float:
    """Bound ``norm(inv(G))**2``. Four Gaussian vectors all fall short with probability 1e-12."""
    vectors = np.random.default_rng(0).standard_normal((triangle.shape[0], 4))
    return 1e6 * float(np.linalg.norm(spsolve_triangular(narrow(triangle), vectors))) ** 2
