"""What `Prepared.solve` does: its checks, its budget and its warning."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array, Multiple, Operator, require_finite

from .._core import ConvergenceWarning, OutOfMatvecsError, Request
from .._fitting import residual_operator, solve
from .._problem import blaming
from .kept_matrix import KeptMatrix
from .keywords import open_request, require_positive


def _solve_block(
    kept: KeptMatrix, block: Array, rtol: float, request: Request
) -> tuple[Array, Array]:
    route = kept.solving_route(request)
    if kept.nullspace:
        # The route's own operator is grounded or lifted, and has another residual.
        operator: Operator = Multiple(kept.nullspace.outside(kept.operator), 1 / route.scale)
    else:
        operator = kept.residual_operators.get(rtol) or residual_operator(route, request, rtol)
        kept.residual_operators = {rtol: operator}
    with blaming(kept.nullspace):
        return solve(route, operator, block, rtol, request)


def solution(kept: KeptMatrix, b: ArrayLike, rtol: float) -> Array:
    """Return x with ``A @ x = b``, and warn if its residual misses `rtol`."""
    require_positive(rtol, "rtol")
    right = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
    if right.dtype.kind not in "biufc":
        raise TypeError(f"b must hold real or complex numbers, not {right.dtype}.")
    if right.ndim not in (1, 2) or len(right) != kept.size:
        size = kept.size
        raise ValueError(f"b must have shape ({size},) or ({size}, k), not {right.shape}.")
    require_finite(right, "b")
    if not right.size:
        return np.zeros(right.shape, np.result_type(right, float))
    block = right.reshape(len(right), -1)
    project = kept.nullspace.project if kept.nullspace else np.asarray
    with open_request(kept.settings.unwatched()) as request:
        request.budget.allow(request.budget.limit * block.shape[1])
        try:
            solved, residuals = _solve_block(kept, project(block), rtol, request)
            is_spent = request.budget.left < 0.01 * request.budget.limit + 4 * block.shape[1]
        except OutOfMatvecsError:
            solved, residuals, is_spent = np.zeros(block.shape), np.ones(1), True
    if not residuals.max() <= rtol:
        cause = "Raise max_matvecs" if is_spent else "Rounding allows no better. Loosen rtol"
        warnings.warn(
            f"The solve fell short: the relative residual is {residuals.max():.1e}, and rtol "
            f"is {rtol:g}. {cause}, or regularize or precondition the matrix.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return project(solved).reshape(right.shape)
