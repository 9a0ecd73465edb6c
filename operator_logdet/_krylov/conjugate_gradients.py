"""Conjugate gradients on a block of right-hand sides.

Each column has its own coefficients, and all share each product and each pass over memory. See
Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
"""

import numpy as np

from operator_adapters import Array, Operator, combine, require_finite

from .._core import Budget, indefinite


def conjugate_gradients(
    operator: Operator, right: Array, reduction: Array, budget: Budget
) -> Array:
    """Solve until each column's residual has fallen by its `reduction`, or the budget ends.

    `right` is overwritten. It must have the operator's dtype, a width that is a power of two, and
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
