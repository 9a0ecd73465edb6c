"""Draws from the Gaussian that has a route's matrix as its covariance, or as its precision."""

import numpy as np

from operator_adapters import Array, Operator, split_columns

from .._core import Request
from .._problem import Nullspace
from .kept_route import KeptRoute
from .solving import residual_operator

#: Every linear function of a draw is within this many of its standard deviations of an exact one.
DRAW_ACCURACY = 0.01
#: The most columns that are drawn at once.
_WIDEST = 16


def draw(
    route: KeptRoute,
    exact: Operator,
    nullspace: Nullspace | None,
    count: int,
    inverse: bool,
    request: Request,
) -> tuple[Array, float]:
    """Return `count` draws as rows, and their greatest error in standard deviations.

    If x has the covariance ``inv(A)``, then ``A @ x`` has the covariance A. `exact` is the user's
    operator. It is needed if there is a `nullspace`, since the route's has then been made regular.
    """
    size, dtype, worst = route.problem.size, route.operator.dtype, 0.0
    root, operator, multiple = route.inverse_root(DRAW_ACCURACY, count, request), exact, 1.0
    if not (inverse or nullspace):
        operator = residual_operator(route, request, DRAW_ACCURACY / (2 * size**0.5))
        multiple = route.scale
    draws = np.empty((count, size), dtype)
    for span in split_columns(count, min(_WIDEST, route.widest)):
        # Each draw takes consecutive numbers, so its noise does not depend on how many follow.
        rows = draws[span]
        request.rng.standard_normal(out=rows.view(float))
        noise = np.ascontiguousarray(rows.T) * (0.5**0.5 if dtype.kind == "c" else 1.0)
        with request.budget.at_most(request.budget.left * len(rows) // (count - span.start)):
            block, error = root(noise, request.budget)
        block = (nullspace.project(block) if nullspace else block) / route.scale**0.5
        if not inverse:
            block = multiple * operator.multiply(block)
        rows[:], worst = block.T, max(worst, error)
    return draws, worst
