"""Conjugate gradients on a block of right-hand sides.

Each column has its own coefficients, and all share each product and each pass over memory. See
Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
"""

import numpy as np

from operator_adapters import Array, Operator, combine, require_finite

from .._core import Budget, indefinite

#: The columns that are solved for at once, if there are more.
_WIDEST = 16


def conjugate_gradients(
    operator: Operator, right: Array, reductions: Array, budget: Budget
) -> Array:
    """Solve until each column's residual has fallen by its reduction, or the budget ends."""
    units = np.maximum(abs(right).max(axis=0), 1e-300)
    solution = np.empty(right.shape, operator.dtype)
    for first in range(0, len(units), _WIDEST):
        span = slice(first, first + _WIDEST)
        count = len(units[span])
        # Columns of zeros fill the block to a power of two, and take no step.
        block = np.zeros((len(right), 1 << (count - 1).bit_length()), solution.dtype)
        block[:, :count] = right[:, span] / units[span]
        goals = np.resize(reductions[span], block.shape[1])
        solution[:, span] = _solve_block(operator, block, goals, budget)[:, :count]
    return solution * units


def _solve_block(operator: Operator, right: Array, reduction: Array, budget: Budget) -> Array:
    """Do the same for one block, which is overwritten.

    It must have the operator's dtype, a width that is a power of two, and
    entries whose squares neither overflow nor underflow.
    """
    width = right.shape[1]
    solution, direction, image = np.zeros_like(right), np.zeros_like(right), np.zeros_like(right)
    zeros, ones = np.zeros(width), np.ones(width)
    squares = combine(direction, right, np.array([zeros, ones]), right)
    goals = squares * reduction**2
    while (is_active := squares > goals).any() and budget.left >= width * operator.products:
        budget.spend(width * operator.products)
        curvatures = operator.accumulate(image, direction, np.array([zeros, ones]), direction)
        require_finite(curvatures, "the operator's product with a finite vector")
        if (curvatures[is_active] <= 0).any():
            raise indefinite("conjugate gradients found a direction of no positive curvature")
        steps = np.divide(squares, curvatures, out=zeros.copy(), where=is_active)
        combine(solution, direction, np.array([ones, steps]), solution)
        before, squares = squares, combine(right, image, np.array([ones, -steps]), right)
        ratios = np.divide(squares, before, out=zeros.copy(), where=is_active)
        combine(direction, right, np.array([ratios, ones]), right)
    return solution
