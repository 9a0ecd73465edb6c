"""Draws from the Gaussian that has a route's matrix as its covariance, or as its precision."""

from collections.abc import Iterator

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


def inverse_draws(
    route: KeptRoute, nullspace: Nullspace | None, count: int, request: Request
) -> Iterator[tuple[Array, float]]:
    """Yield blocks of columns from ``N(0, inv(A))``, with their error in standard deviations."""
    size, dtype = route.problem.size, route.operator.dtype
    root = route.inverse_root(DRAW_ACCURACY, count, request)
    for span in split_columns(count, min(_WIDEST, route.widest)):
        # Each draw takes consecutive numbers, so its noise does not depend on how many follow.
        rows = np.empty((span.stop - span.start, size), dtype)
        request.rng.standard_normal(out=rows.view(float))
        noise = np.ascontiguousarray(rows.T) * (0.5**0.5 if dtype.kind == "c" else 1.0)
        with request.budget.at_most(request.budget.left * len(rows) // (count - span.start)):
            block, error = root(noise, request.budget)
        yield (nullspace.project(block) if nullspace else block) / route.scale**0.5, error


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
    size, operator, multiple, done, worst = route.problem.size, exact, 1.0, 0, 0.0
    if not (inverse or nullspace):
        operator = residual_operator(route, request, DRAW_ACCURACY / (2 * size**0.5))
        multiple = route.scale
    draws = np.empty((count, size), route.operator.dtype)
    for block, error in inverse_draws(route, nullspace, count, request):
        rows = (block if inverse else multiple * operator.multiply(block)).T
        draws[done : done + len(rows)], done, worst = rows, done + len(rows), max(worst, error)
    return draws, worst
