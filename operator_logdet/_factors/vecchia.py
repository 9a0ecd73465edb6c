"""A sparse inverse Cholesky factor (Vecchia, J. Roy. Statist. Soc. B 50, 1988)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from operator_adapters import EPS, Chain, Sparse, narrow_indices

from .._core import SingularError, costs, indefinite
from .interface import Offer, Preconditioner, Problem

#: The entries in a row of the sparse inverse Cholesky factor, besides the diagonal.
NEIGHBOURS = 47


class Reordered(Preconditioner):
    """Its remainder stays in the neighbours' order."""

    keeps_order = False


def _inverse_cholesky(problem: Problem) -> Preconditioner:
    """Build a sparse G with ``G @ A @ G.H`` near the identity: Vecchia's approximation, or FSAI."""
    neighbours = problem.neighbours
    counts = np.full(problem.size, NEIGHBOURS)
    factor, least = neighbours.inverse_cholesky(problem.operator, counts)
    row = neighbours.order[least.argmin()]
    if least.min() < -(EPS**0.5):
        raise indefinite(f"the submatrix around row {row} has a negative pivot")
    if least.min() <= 4 * EPS:
        raise SingularError(f"the submatrix around row {row} is singular to rounding")
    return Reordered(
        "sparse inverse Cholesky preconditioner",
        Chain(neighbours.restoring(), Sparse(factor).adjoint_operator()),
        -2 * float(np.log(factor.data[factor.indptr[1:] - 1].real).sum()),
        None if problem.request.low is None else _norm_bound(factor),
        unit_diagonal=True,
    )


def _norm_bound(triangle: Any) -> float:
    """Bound ``norm(inv(G))**2``. Four Gaussian vectors all fall short with probability 1e-12."""
    vectors = np.random.default_rng(0).standard_normal((triangle.shape[0], 4))
    return (
        1e6
        * float(
            np.linalg.norm(spsolve_triangular(narrow_indices(triangle.sorted_indices()), vectors))
        )
        ** 2
    )


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer the factor, if the strongest couplings of each row can be found."""
    operator, size = problem.operator, problem.size
    if problem.definite and (near := operator.neighbourhoods()) is not None:
        cost = size * (costs.VECCHIA_ROW * NEIGHBOURS**3 + near.cost * NEIGHBOURS)
        build = partial(_inverse_cholesky, problem)
        yield Offer("building a preconditioner", cost, 40.0 * NEIGHBOURS * size, build)
