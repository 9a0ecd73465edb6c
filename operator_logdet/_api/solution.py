"""What `Prepared.solve` does: its checks, its budget and its warning."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array, Multiple, Operator, convert, memory, require_finite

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
        # The route's operator has been made regular, so the residual needs the user's own.
        operator: Operator = Multiple(kept.nullspace.outside(kept.operator), 1 / route.scale)
    else:
        operator = kept.residual_operators.get(rtol) or residual_operator(route, request, rtol)
        kept.residual_operators = {rtol: operator}
    with blaming(kept.nullspace):
        return solve(route, operator, block, rtol, request)


def _right_side(b: Any, size: int) -> Array:
    """Return `b` as a checked array. An operator or a sparse matrix stands for its columns."""
    is_implicit = hasattr(b, "matvec") or hasattr(b, "toarray")
    right = b if is_implicit else np.asarray(b)
    if len(shape := tuple(right.shape)) not in (1, 2) or shape[0] != size:
        raise ValueError(f"b must have shape ({size},) or ({size}, k), not {shape}.")
    if is_implicit:
        memory.require(8 * math.prod(shape), "A dense copy of b", "Pass fewer columns at a time.")
        right = convert(b).evaluate() if hasattr(b, "matvec") else b.toarray()
    if right.dtype.kind not in "biufc":
        raise TypeError(f"b must hold real or complex numbers, not {right.dtype}.")
    require_finite(right, "b")
    return right


def solution(kept: KeptMatrix, b: ArrayLike, rtol: float) -> Array:
    """Return x with ``A @ x = b``, and warn if its residual misses `rtol`."""
    require_positive(rtol, "rtol")
    project = kept.nullspace.project if kept.nullspace else np.asarray
    with open_request(kept.settings.unwatched()) as request:
        right = _right_side(b, kept.size)
        if not right.size:
            return np.zeros(right.shape, np.result_type(right, float))
        block = right.reshape(len(right), -1)
        size = np.result_type(block, kept.operator.dtype).itemsize * block.size
        memory.require(size, "The solution", "Solve for fewer columns at a time.")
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
