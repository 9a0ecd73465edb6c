"""A sparse inverse Cholesky factor (Vecchia, J. Roy. Statist. Soc. B 50, 1988)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from operator_adapters import EPS, Chain, Operator, Sandwich, Sparse, Sum, narrow_indices, safe_norm

from ..._core import SingularError, costs, indefinite
from ..._problem import Offer, Preconditioner, Problem, Slope
from .neighbours import neighbours_of

#: The entries in a row of the sparse inverse Cholesky factor, besides the diagonal.
NEIGHBOURS = 47
#: A derivative counts as symmetric if a random test shows this little else.
_ASYMMETRY = 1e-10


class _Vecchia(Preconditioner):
    """Its remainder stays in the neighbours' order."""

    keeps_order, is_smooth, follows = False, True, True

    def renewed(self, problem: Problem) -> Preconditioner | None:
        return _inverse_cholesky(problem) if problem.operator.neighbourhoods() else None

    def slopes(self, problem: Problem, remainder: Operator) -> list[Slope]:
        """Let G follow each derivative, so that the remainder hardly changes.

        That leaves as little variance in the gradient as in the value, and makes it the slope of
        the values that `renewed` gives. The remainder keeps its unit diagonal, so its change has a
        trace of zero.
        """
        slopes, A, M = super().slopes(problem, remainder), problem.operator, self.inverse_factor
        chosen = [index for index in range(len(slopes)) if _can_follow(problem, index)]
        if not chosen:
            return slopes
        (factor, *changes), _ = neighbours_of(problem).inverse_cholesky(
            A, np.full(problem.size, NEIGHBOURS), None, [problem.derivatives[i] for i in chosen]
        )
        last = factor.indptr[1:] - 1
        for index, change in zip(chosen, changes, strict=True):
            dM = Chain(neighbours_of(problem).restoring(), Sparse(change).adjoint_operator())
            moved = Sum(Sandwich(dM, A, M), Sandwich(M, A, dM))
            known = -2 * float((change.data[last] / factor.data[last]).sum())
            slopes[index] = Slope(
                Sum(moved, slopes[index].operator), known, 2, slopes[index].operator
            )
        return slopes


def _can_follow(problem: Problem, index: int) -> bool:
    """Say whether a derivative is real and symmetric, with entries that can be read."""
    exact, sampled = problem.derivatives[index], problem.sampled_derivatives[index]
    is_real = exact.dtype.kind == problem.operator.dtype.kind == "f"
    if not is_real or exact.submatrices(np.zeros((1, 1), int)) is None:
        return False
    vectors = np.random.default_rng(0).standard_normal((problem.size, 2))
    images = sampled.multiply(vectors)
    forms = vectors.T @ images
    return bool(abs(forms[0, 1] - forms[1, 0]) <= _ASYMMETRY * safe_norm(images))


def _inverse_cholesky(problem: Problem) -> Preconditioner:
    """Build a sparse G with ``G @ A @ G.H`` near the identity: Vecchia's approximation, or FSAI."""
    neighbours = neighbours_of(problem)
    counts = np.full(problem.size, NEIGHBOURS)
    (factor,), least = neighbours.inverse_cholesky(problem.operator, counts)
    row = neighbours.order[least.argmin()]
    if least.min() < -(EPS**0.5):
        raise indefinite(f"the submatrix around row {row} has a negative pivot")
    if least.min() <= 4 * EPS:
        raise SingularError(f"the submatrix around row {row} is singular to rounding")
    return _Vecchia(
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
