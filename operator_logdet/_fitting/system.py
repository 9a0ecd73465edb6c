"""One call's solves and draws on a kept route.

Every solve is corrected from its true residual until that is small enough (iterative refinement).
So the route's own solves may use an approximate product that is far coarser than the tolerance.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from operator_adapters import EPS, Array, Multiple, Operator, column_dots, safe_norm, split_columns

from .._core import OutOfMatvecsError, Request
from .._problem import Nullspace, approximate, least_eigenvalue
from .kept_route import KeptRoute, white_noise
from .trend import Data, Regression

#: The most rounds of refinement for a solve, and for the weights of some data.
_MOST_ROUNDS, _MOST_WEIGHINGS = 12, 6
#: The ratio of successive errors at which refinement has stalled.
_PROGRESS = 0.5
#: The preconditioned residual differs from the true one, so its target is scaled by this margin.
_OVERSHOOT = 0.2
#: Each round aims to leave at most this share of the true residual.
_LEAST_REDUCTION = 0.05
#: Every linear function of a draw is within this many of its standard deviations of an exact one.
DRAW_ACCURACY = 0.01
#: The most columns that are drawn at once.
_DRAWN_AT_ONCE = 16
#: The relative residual asked for weights if no lower bound on the spectrum is known, and the range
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


class System:
    """The matrix A on its `route`, for a `request`. `exact` is A as the user gave it."""

    def __init__(
        self, route: KeptRoute, exact: Operator, nullspace: Nullspace | None, request: Request
    ) -> None:
        self.route, self.nullspace, self.request = route, nullspace, request
        self.project = nullspace.project if nullspace else np.asarray
        #: The operator for residuals, which is A over the route's scale.
        self.operator, self._distortion = route.problem.operator, route.problem.request.distortion
        if nullspace:  # The route's own operator has been made regular.
            self.operator = Multiple(nullspace.outside(exact), 1 / route.scale)

    @cached_property
    def floor(self) -> float:
        """A lower bound on the eigenvalues of A, or zero."""
        return 0.0 if self.nullspace else self.route.scale * least_eigenvalue(self.route.operator)

    def refine_products(self, distortion: float) -> None:
        """Take a finer fast product for the residuals, if the last has a greater `distortion`."""
        if self.operator.defect and self._distortion > distortion:
            self.operator = approximate(self.route.operator, self.request, distortion)[0]
            self._distortion = distortion

    def multiply(self, block: Array) -> Array:
        if self.operator.stored() is None:
            self.request.budget.spend(block.shape[1] * self.operator.products)
        return self.route.scale * self.operator.multiply(block)

    def correction(self, block: Array, reductions: Array) -> Array:
        return self.route.correction(block, reductions, self.request.budget)

    def solve(self, right: Array, rtol: float) -> tuple[Array, Array]:
        """Return the solution of least norm, and each column's relative residual."""
        dtype = self.operator.dtype
        if right.dtype.kind == "c" and dtype.kind != "c":
            solution, sizes = self.solve(np.ascontiguousarray(right, complex).view(float), rtol)
            return solution.view(complex), sizes.reshape(-1, 2).max(axis=1)
        right = self.project(right)
        solution, sizes = np.empty(right.shape, dtype), np.empty(right.shape[1])
        for columns in split_columns(right.shape[1], self.route.widest):
            block = np.ascontiguousarray(right[:, columns], dtype)
            solution[:, columns], sizes[columns] = self._solve_block(block, rtol)
        return self.project(solution), sizes

    def _solve_block(self, right: Array, rtol: float) -> tuple[Array, Array]:
        units = abs(right).max(axis=0)
        right = right / np.where(units > 0, units, 1.0)
        norms = np.maximum(safe_norm(right, axis=0), 1.0)
        solution, residuals, sizes = np.zeros_like(right), right, 1.0 * (units > 0)
        overshoots = np.full(right.shape[1], _OVERSHOOT)
        matvecs = right.shape[1] * self.route.round_matvecs(self.operator)
        for _ in range(_MOST_ROUNDS):
            if (sizes <= rtol).all() or matvecs > self.request.budget.left:
                break
            self.request.budget.spend(matvecs)
            wanted = np.minimum(rtol / np.maximum(sizes, rtol), _LEAST_REDUCTION)
            better = solution + self.correction(residuals, overshoots * wanted)
            left = right - self.operator.multiply(better)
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
        return solution * (units / self.route.scale), sizes

    def inverse_draws(self, count: int) -> Iterator[tuple[Array, float]]:
        """Yield blocks of columns from ``N(0, inv(A))``, and their error in standard deviations."""
        route, budget = self.route, self.request.budget
        root = route.inverse_root(DRAW_ACCURACY, count, self.request)
        for span in split_columns(count, min(_DRAWN_AT_ONCE, route.widest)):
            width = span.stop - span.start
            noise = white_noise(self.request.rng, route.problem.size, width, route.operator.dtype)
            with budget.at_most(budget.left * width // (count - span.start)):
                block, error = root(noise, budget)
            yield self.project(block) / route.scale**0.5, error

    def draws(self, count: int, inverse: bool) -> tuple[Array, float]:
        """Return `count` draws as rows, and their greatest error in standard deviations."""
        size = self.route.problem.size
        if not inverse:
            self.refine_products(DRAW_ACCURACY / (4 * size**0.5))
        draws = np.empty((count, size), self.route.operator.dtype)
        done, worst = 0, 0.0
        for block, error in self.inverse_draws(count):
            # If x has the covariance inv(A), then A @ x has the covariance A.
            rows = (block if inverse else self.route.scale * self.operator.multiply(block)).T
            draws[done : done + len(rows)] = rows
            done += len(rows)
            worst = max(worst, error)
        return draws, worst

    def _distances(self, residuals: Array, floor: float, goal: float) -> Array:
        """Bound the root of each ``r @ inv(A) @ r``, given a `floor` under the eigenvalues or zero.

        The route's factor may show a far smaller bound. It is asked if this misses the `goal`.
        """
        sizes = safe_norm(residuals, axis=0)
        plain = sizes / math.sqrt(floor) if floor else np.where(sizes > 0, np.inf, 0.0)
        if safe_norm(plain) <= math.sqrt(goal):
            return plain
        return np.fmin(plain, self.route.distances(residuals) / math.sqrt(self.route.scale))

    def weigh(self, data: Data, goal: float, first: Solve | None = None) -> Solution:
        """Solve until the forms fall short by at most `goal`. The first round may use `first`.

        For weights w with the residual r, the form is ``w @ (y + r)`` plus ``r @ inv(A) @ r``.
        """
        columns = residuals = data.columns
        weights = np.zeros_like(columns)
        floor, scale = self.floor, self.route.scale
        is_strong = self.route.strong_solver() is not None
        distances = self._distances(columns, floor, goal if is_strong else math.inf)
        for turn in range(_MOST_WEIGHINGS):
            whole = float(safe_norm(distances))
            wanted = math.sqrt(goal) / whole / 3 if 0 < whole < math.inf else _FIRST_REDUCTION
            reductions = np.full(columns.shape[1], np.clip(wanted, *_REDUCTIONS))
            solve = first if first and not turn else self.correction
            step = self.project(solve(residuals, reductions)) / scale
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
        missed = scale * self.operator.product_error(weights, images / scale)
        distances += missed / math.sqrt(floor) if floor else 0.0
        rounding = self.rounding(weights) + 2 * regression.rounding @ safe_norm(weights, axis=0)
        errors = float(safe_norm(weights)) * missed, float(rounding)
        return Solution(regression, weights, images, forms, distances, *errors)

    def rounding(self, weights: Array) -> float:
        """Estimate what the rounding in A's product with the `weights` does to their form."""
        sizes = abs(weights).max(axis=1, keepdims=True)
        if (diagonal := self.operator.diagonal()) is not None:
            # In a positive definite matrix, |A[i, j]| is at most sqrt(A[i, i] * A[j, j]).
            scaled = sizes[:, 0] * np.sqrt(self.route.scale * diagonal.real)
            spread = float(safe_norm(scaled)) ** 2
        else:
            # Large weights lie along a nearly null vector. If that has few entries, random signs
            # would often reproduce it, and show nothing of A. Gaussian probes hardly ever do.
            probes = np.random.default_rng(0).standard_normal((len(sizes), _ROUNDING_PROBES))
            images = self.multiply(probes * sizes)
            spread = float(safe_norm(sizes * images)) / math.sqrt(_ROUNDING_PROBES)
        return _ROUNDING * self.route.problem.request.product_precision * spread * weights.shape[1]
