"""Solving with a kept route: by its exact factor, or by preconditioned conjugate gradients.

Either is corrected from the true residual until that is small enough (iterative refinement). So the
inner solves may use an approximate product that is far coarser than the tolerance.
"""

from dataclasses import replace

import numpy as np

from operator_adapters import Array, Operator, safe_norm, split_columns

from .._core import Request
from .._problem import approximate
from .kept_route import KeptRoute

#: The most rounds of refinement, and the ratio of successive residuals at which it has stalled.
_MOST_ROUNDS, _PROGRESS = 12, 0.5
#: The preconditioned residual differs from the true one, so its target is scaled by this margin.
_OVERSHOOT = 0.2
#: Each round aims to leave at most this share of the true residual.
_LEAST_REDUCTION = 0.05


def residual_operator(route: KeptRoute, request: Request, rtol: float) -> Operator:
    """Return the operator with products that are accurate enough to show a residual of `rtol`."""
    fast, own = route.problem.operator, route.problem.request
    if not fast.defect or own.distortion <= rtol / 2:
        return fast
    return approximate(route.operator, replace(request, low=None, high=None), rtol / 2)[0]


def _solve_block(
    route: KeptRoute, operator: Operator, right: Array, rtol: float, request: Request
) -> tuple[Array, Array]:
    units = abs(right).max(axis=0)
    right = right / np.where(units > 0, units, 1.0)
    norms = np.maximum(safe_norm(right, axis=0), 1.0)
    solution, residuals, sizes = np.zeros_like(right), right, 1.0 * (units > 0)
    overshoots = np.full(right.shape[1], _OVERSHOOT)
    matvecs = right.shape[1] * route.round_matvecs(operator)
    for _ in range(_MOST_ROUNDS):
        if (sizes <= rtol).all() or matvecs > request.budget.left:
            break
        request.budget.spend(matvecs)
        wanted = np.minimum(rtol / np.maximum(sizes, rtol), _LEAST_REDUCTION)
        better = solution + route.correction(residuals, overshoots * wanted, request.budget)
        left = right - operator.multiply(better)
        before, after = sizes, safe_norm(left, axis=0) / norms
        # A first solve is kept whatever its residual: its error is smaller than that of zero.
        is_kept = (after < before) | ~solution.any(axis=0)
        solution = np.where(is_kept, better, solution)
        residuals = np.where(is_kept, left, residuals)
        sizes = np.where(is_kept, after, before)
        if not ((after < _PROGRESS * before) | (before == 1))[before > rtol].any():
            break
        # A column that fell short asks for that much more in the next round.
        shortfalls = after / np.maximum(wanted * before, rtol)
        overshoots = overshoots / np.maximum(shortfalls, 1.0)
    return solution * (units / route.scale), sizes


def solve(
    route: KeptRoute, operator: Operator, right: Array, rtol: float, request: Request
) -> tuple[Array, Array]:
    """Return ``inv(A) @ right`` and each column's relative residual under `operator`."""
    if right.dtype.kind == "c" and operator.dtype.kind != "c":
        parts = np.ascontiguousarray(right, complex).view(float)
        solution, sizes = solve(route, operator, parts, rtol, request)
        return solution.view(complex), sizes.reshape(-1, 2).max(axis=1)
    solution, sizes = np.empty(right.shape, operator.dtype), np.empty(right.shape[1])
    for columns in split_columns(right.shape[1], route.widest):
        block = np.ascontiguousarray(right[:, columns], operator.dtype)
        solution[:, columns], sizes[columns] = _solve_block(route, operator, block, rtol, request)
    return solution, sizes
