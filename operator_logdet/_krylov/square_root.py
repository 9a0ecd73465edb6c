"""Multiplying by the inverse square root of a positive definite operator B, by Lanczos.

``inv(sqrt(B))`` is an integral of the resolvents ``inv(B + t**2)``. Their residuals are all
parallel to that of conjugate gradients on B, and shorter. So that residual's norm bounds the error
of the result x in the norm of B, where an exact x has a standard deviation of 1 in every direction
(Frommer, Guettel and Schweitzer, "Convergence of restarted Krylov subspace methods for Stieltjes
functions of matrices", 2014).
"""

import numpy as np

from operator_adapters import Array, Operator, memory

from .._core import Budget, OutOfMatvecsError, indefinite
from .basis import KrylovBasis
from .tridiagonals import Tridiagonals

#: The Lanczos vectors are kept while they take this many bytes and this share of the memory that is
#: left, and are made again beyond that.
_KEPT_BYTES, _KEPT_SHARE = 1 << 28, 0.25
#: The steps between two checks of the residual are this share of those so far, and at most so many
#: are taken.
_GROWTH, _MOST_STEPS = 0.1, 5000


def inverse_root_times(
    operator: Operator, block: Array, accuracy: float, budget: Budget
) -> tuple[Array, float, Tridiagonals]:
    """Return ``inv(sqrt(B)) @ block``, a bound on each column's error in B's norm, and the run.

    The bound is at most `accuracy`, unless the `budget` ends first. The width is a power of
    two.
    """
    basis = KrylovBasis(operator, block.copy, memory.at_most(_KEPT_BYTES, _KEPT_SHARE))
    each = block.shape[1] * operator.products
    most, error = min(budget.left // (2 * each), _MOST_STEPS), np.inf
    if not most:
        raise OutOfMatvecsError
    while error > accuracy and basis.steps < most:
        depth = min(most, basis.steps + 1 + int(_GROWTH * basis.steps))
        budget.spend((depth - basis.steps) * each)
        matrices = basis.advance(depth)
        if matrices.steps_above(0.0) < depth:
            raise indefinite("Lanczos found an eigenvalue that is not positive")
        norms = np.sqrt(matrices.weights)
        error = float(abs(norms * matrices.beta[-1] * matrices.inverse_column()[-1]).max())
    if not basis.fits(depth):
        budget.spend(depth * each)
    columns = [np.einsum("pij,pj->pi", v, v[:, 0] / np.sqrt(x)) for x, v in matrices.eigenpairs()]
    return basis.combinations((norms * np.concatenate(columns).T)[:, None])[0], error, matrices
