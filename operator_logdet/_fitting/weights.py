"""The weights ``inv(A) @ y`` of some data, with bounds on all that their solve has left."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from operator_adapters import EPS, Array, Operator, column_dots, safe_norm

from .._core import OutOfMatvecsError, Request
from .._problem import Nullspace, approximate, least_eigenvalue
from .kept_route import KeptRoute
from .trend import Data, Regression

#: The most rounds of iterative refinement, and the ratio of successive errors at which it has
#: stalled.
_MOST_ROUNDS, _PROGRESS = 6, 0.5
#: The relative residual asked of a solve if no lower bound on the spectrum is known, and the range
#: to which any other is clipped.
_FIRST_REDUCTION, _REDUCTIONS = 1e-7, (1e-12, 0.05)
#: Rounding errors in a product add up to at most this multiple of their root sum of squares.
_ROUNDING = 16.0
#: The probes that estimate that sum, for an operator whose diagonal is unknown.
_ROUNDING_PROBES = 4

#: Solves with the route's operator, given a block and the reduction for each of its columns.
Solve: TypeAlias = Callable[[Array, Array], Array]


class Solution(NamedTuple):
    """The solves for the mixed columns of a `regression`. Each array has an entry for each."""

    regression: Regression
    weights: Array
    #: ``A @ weights``.
    images: Array
    #: The form ``y @ inv(A) @ y``, which falls short by at most the square of the distance.
    forms: Array
    #: Bounds on the error of the weights in the norm of A.
    distances: Array
    #: The error that a fast product adds to the forms, all together.
    product_error: float
    #: That from the rounding in any product and in the trend, which no residual shows.
    rounding: float


class Weighing:
    """Solves on a `route`. `exact` is the user's operator, with its null space."""

    def __init__(
        self, route: KeptRoute, exact: Operator, nullspace: Nullspace | None, request: Request
    ) -> None:
        self.route, self.nullspace, self.request = route, nullspace, request
        self.project = nullspace.project if nullspace else np.asarray
        # With a null space, the route's operator has been made regular, so residuals need `exact`.
        self._operator, self._multiple = (
            (nullspace.outside(exact), 1.0) if nullspace else (route.problem.operator, route.scale)
        )
        self._distortion = route.problem.request.distortion
        #: A lower bound on the eigenvalues of A, or zero.
        self.floor = 0.0 if nullspace else route.scale * least_eigenvalue(route.operator)

    def refine_products(self, distortion: float) -> None:
        """Take a finer fast product for the residuals, if the last has a greater `distortion`."""
        if self._operator.defect and self._distortion > distortion:
            self._operator = approximate(self.route.operator, self.request, distortion)[0]
            self._distortion = distortion

    def multiply(self, block: Array) -> Array:
        if self._operator.stored() is None:
            self.request.budget.spend(block.shape[1] * self._operator.products)
        return self._multiple * self._operator.multiply(block)

    def correction(self, block: Array, reductions: Array) -> Array:
        return self.route.correction(block, reductions, self.request.budget)

    def _distances(self, residuals: Array, floor: float, goal: float) -> Array:
        """Bound the root of each ``r @ inv(A) @ r``, given a `floor` under the eigenvalues or zero.

        The route's factor may show a far smaller bound. It is asked if this misses the `goal`.
        """
        sizes = safe_norm(residuals, axis=0)
        plain = sizes / math.sqrt(floor) if floor else np.where(sizes > 0, np.inf, 0.0)
        if safe_norm(plain) <= math.sqrt(goal):
            return plain
        return np.fmin(plain, self.route.distances(residuals) / math.sqrt(self.route.scale))

    def solve(self, data: Data, goal: float, first: Solve | None = None) -> Solution:
        """Solve until the forms fall short by at most `goal`. The first round may use `first`.

        For weights w with the residual r, the form is ``w @ (y + r)`` plus ``r @ inv(A) @ r``.
        """
        columns = residuals = data.columns
        weights, floor = np.zeros_like(columns), self.floor
        distances = self._distances(
            columns, floor, goal if self.route.strong_solver() else math.inf
        )
        for turn in range(_MOST_ROUNDS):
            whole = float(safe_norm(distances))
            wanted = math.sqrt(goal) / whole / 3 if 0 < whole < math.inf else _FIRST_REDUCTION
            reductions = np.full(columns.shape[1], np.clip(wanted, *_REDUCTIONS))
            solve = first if first and not turn else self.correction
            step = self.project(solve(residuals, reductions)) / self.route.scale
            weights, residuals = weights + step, residuals - self.multiply(step)
            gram = weights[:, data.draws :].T @ columns + residuals[:, data.draws :].T @ weights
            try:
                regression = data.regression(gram)
            except np.linalg.LinAlgError:
                raise OutOfMatvecsError from None  # The solves for X were cut short.
            if not floor and weights.any():
                # This ratio is at most the greatest eigenvalue. A is not singular to working
                # precision, so EPS times it serves as a lower bound on the least.
                floor = EPS * float(safe_norm(columns) / safe_norm(weights))
            distances = self._distances(regression.mixed(residuals), floor, goal)
            has_stalled = turn > 0 and safe_norm(distances) > _PROGRESS * whole
            if safe_norm(distances) <= math.sqrt(goal) or has_stalled or not step.any():
                break
        columns, weights, residuals = map(regression.mixed, (columns, weights, residuals))
        images, forms = columns - residuals, column_dots(weights, columns + residuals)
        missed = self._multiple * self._operator.product_error(weights, images / self._multiple)
        distances += missed / math.sqrt(floor) if floor else 0.0
        rounding = self.rounding(weights) + 2 * regression.rounding @ safe_norm(weights, axis=0)
        errors = float(safe_norm(weights)) * missed, float(rounding)
        return Solution(regression, weights, images, forms, distances, *errors)

    def rounding(self, weights: Array) -> float:
        """Estimate what the rounding in A's product with the `weights` does to their form."""
        sizes = abs(weights).max(axis=1, keepdims=True)
        if (diagonal := self._operator.diagonal()) is not None:
            # In a positive definite matrix, |A[i, j]| is at most sqrt(A[i, i] * A[j, j]).
            scaled = sizes[:, 0] * np.sqrt(self._multiple * diagonal.real)
            spread = float(safe_norm(scaled)) ** 2
        else:
            # Large weights lie along a nearly null vector. If that has few entries, random signs
            # would often reproduce it, and show nothing of A. Gaussian probes hardly ever do.
            probes = np.random.default_rng(0).standard_normal((len(sizes), _ROUNDING_PROBES))
            images = self.multiply(probes * sizes)
            spread = float(safe_norm(sizes * images)) / math.sqrt(_ROUNDING_PROBES)
        return _ROUNDING * self.route.problem.request.product_precision * spread * weights.shape[1]
