"""The Gaussian log-likelihood from a kept route, with its gradient and its average information.

With ``w = inv(A) @ y`` and ``u[i] = dA[i] @ w``, for each draw y::

    value             = -(y @ w + logdet(A) + n log(2 pi)) / 2
    gradient[i]       = (w @ u[i] - tr(inv(A) @ dA[i])) / 2
    information[i, j] = u[i] @ inv(A) @ u[j] / 2

The last has Fisher's information as its mean, and needs no trace (Gilmour, Thompson and Cullis,
"Average information REML: an efficient algorithm for variance parameter estimation in linear mixed
models", 1995).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from operator_adapters import EPS, Array, Operator, column_dots, require_finite, safe_norm

from .._core import Bracket, Estimate, Request
from .._problem import Nullspace, approximate, least_eigenvalue
from .kept_route import KeptRoute
from .scores import Direction, Scores

#: The most rounds of iterative refinement in the solve for the data.
_MOST_ROUNDS = 6
#: The absolute error that the solve may leave in ``y @ inv(A) @ y``. It moves the gradient by only
#: a few percent of its standard deviation.
_FOR_THE_GRADIENT = 1e-3
#: That error is also held to this share of the log-determinant's, so that it hardly widens the
#: value's interval.
_FOR_THE_VALUE = 0.05
#: An approximate product is refined if it adds more than this share of the allowed error.
_FOR_THE_PRODUCT = 0.25
#: The relative residual asked of a solve if no lower bound on the spectrum is known, and the range
#: to which any other is clipped.
_FIRST_REDUCTION, _REDUCTIONS = 1e-7, (1e-12, 0.05)
#: The information's error is the square of its solve's, and a few digits suffice. These are the
#: relative residuals for a preconditioned matrix near the identity, and for any other.
_STRONG_REDUCTION, _WEAK_REDUCTION = 5e-3, 1e-6
#: This is added to the information, scaled to a unit diagonal, so that the Newton decrement stays
#: finite when parameters are confounded.
_RIDGE = 1e-3
#: Rounding errors in a product add up to at most this multiple of their root sum of squares.
_ROUNDING = 16.0
#: The probes that estimate that sum, for an operator whose diagonal is unknown.
_ROUNDING_PROBES = 4

#: Solves with the route's operator, given a block and the reduction for each of its columns.
_Solve: TypeAlias = Callable[[Array, Array], Array]


class Terms(NamedTuple):
    """All that a likelihood has beside the log-determinant, summed over the draws."""

    #: ``y @ w``, then ``w @ u[i]`` for each derivative, and its trace.
    quadratic: Bracket
    forms: list[Bracket]
    traces: list[Estimate]
    information: Array


class _Solution(NamedTuple):
    weights: Array
    quadratic: Bracket
    #: ``A @ weights``, and a bound on the error of `weights` in the norm of A.
    images: Array
    distance: float
    #: The part of the quadratic form's error that comes from a fast product.
    product_error: float
    #: The part that comes from the rounding in any product, which no residual shows.
    rounding: float


class Evaluation:
    """Computes the `Terms` on a `route`. `exact` is the user's operator, with its null space."""

    def __init__(
        self, route: KeptRoute, exact: Operator, nullspace: Nullspace | None, request: Request
    ) -> None:
        self._route, self._request, self._scale = route, request, route.scale
        self._project = nullspace.project if nullspace else np.asarray
        # With a null space, the route's operator has been made regular, so residuals need `exact`.
        self._operator, self._multiple = (
            (nullspace.outside(exact), 1.0) if nullspace else (route.problem.operator, route.scale)
        )
        self._floor = 0.0 if nullspace else route.scale * least_eigenvalue(route.operator)

    def _multiply(self, block: Array) -> Array:
        if self._operator.stored() is None:
            self._request.budget.spend(block.shape[1] * self._operator.products)
        return self._multiple * self._operator.multiply(block)

    def _correction(self, block: Array, reductions: Array) -> Array:
        return self._route.correction(block, reductions, self._request.budget)

    def _solve(self, data: Array, goal: float, first: _Solve) -> _Solution:
        """Solve until ``y @ inv(A) @ y`` errs by at most `goal`. The first round uses `first`.

        For a step d from a residual r to the next, s, ``r @ inv(A) @ r`` falls by ``d @ (r + s)``.
        So the form is summed from below, and what is left is at most the last residual's squared
        norm over the least eigenvalue.
        """
        weights, residuals, total = np.zeros_like(data), data, 0.0
        floor, size, solve = self._floor, float(safe_norm(data)), first
        for _ in range(_MOST_ROUNDS):
            wanted = math.sqrt(goal * floor) / size / 5 if floor and size else _FIRST_REDUCTION
            reductions = np.full(data.shape[1], np.clip(wanted, *_REDUCTIONS))
            step = self._project(solve(residuals, reductions)) / self._scale
            before, residuals = residuals, residuals - self._multiply(step)
            total += float(np.vdot(step, before + residuals))
            weights, size, solve = weights + step, float(safe_norm(residuals)), self._correction
            if not floor and weights.any():
                # This ratio is at most the greatest eigenvalue. A is not singular to working
                # precision, so EPS times it serves as a lower bound on the least.
                floor = EPS * float(safe_norm(data) / safe_norm(weights))
            if size <= math.sqrt(goal * floor) or not step.any():
                break
        images = data - residuals
        missed = self._multiple * self._operator.product_error(weights, images / self._multiple)
        distance = (size + missed) / math.sqrt(floor) if floor else math.inf if size else 0.0
        product_error, rounding = float(safe_norm(weights)) * missed, self._rounding(weights)
        error = product_error + rounding + 16 * EPS * abs(total)
        quadratic = Bracket(total, error, error + distance**2)
        return _Solution(weights, quadratic, images, distance, product_error, rounding)

    def _rounding(self, weights: Array) -> float:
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
            images = self._multiply(probes * sizes)
            spread = float(safe_norm(sizes * images)) / math.sqrt(_ROUNDING_PROBES)
        return _ROUNDING * self._route.problem.request.product_precision * spread * weights.shape[1]

    def terms(
        self, data: Array, derivatives: tuple[Operator, ...], logdet: Estimate, allowed: float
    ) -> Terms:
        """Return the terms for the columns of `data`, whose form may err by what is `allowed`."""
        route, request, draws = self._route, self._request, data.shape[1]
        data, own = self._project(data), route.problem.request
        directions = [Direction.of(each, route.operator, own.accuracy) for each in derivatives]
        solver = route.strong_solver() if derivatives else None
        scores = solver and Scores(solver, route.problem, directions, request)
        goal = min(_FOR_THE_GRADIENT, _FOR_THE_VALUE * draws * logdet.error) or EPS
        solution = self._solve(data, goal, scores.solve if scores else self._correction)
        if (excess := solution.product_error / (_FOR_THE_PRODUCT * allowed)) > 1:
            self._operator = approximate(route.operator, request, own.distortion / (4 * excess))[0]
            solution = self._solve(data, goal, self._correction)
        if not derivatives:
            return Terms(solution.quadratic, [], [], np.zeros((0, 0)))
        forms, information = self._forms(solution, directions, solver is not None)
        if scores is None:
            traces = route.gradient(derivatives, request)
            return Terms(solution.quadratic, forms, traces, information)
        # A first gradient says how far the optimum is, and so how good this one need be.
        values = np.array([form.value for form in forms])
        gradient = (values - draws * scores.means / self._scale) / 2
        units = np.sqrt(information.diagonal()).clip(1e-150)
        correlations = information / np.outer(units, units) + _RIDGE * np.eye(len(units))
        decrement = gradient / units @ np.linalg.solve(correlations, gradient / units)
        brackets, words = scores.traces(draws, float(decrement))
        traces = [route.slope(each, words, request) for each in brackets]
        return Terms(solution.quadratic, forms, traces, information)

    def _forms(
        self, solution: _Solution, directions: list[Direction], is_strong: bool
    ) -> tuple[list[Bracket], Array]:
        """Return each ``w @ dA @ w``, and the average information."""
        weights, images, errors = solution.weights, [], []
        for multiple, rest in directions:
            require_finite(image := rest.multiply(weights), "the product of a derivative")
            share = multiple / self._scale
            images.append(self._project(image + share * solution.images))
            error = rest.product_error(weights, image) + 4 * rest.precision * safe_norm(image)
            errors.append(float(safe_norm(weights)) * error + abs(share) * solution.product_error)
        right = np.hstack(images)
        reductions = np.full(right.shape[1], _STRONG_REDUCTION if is_strong else _WEAK_REDUCTION)
        solved = self._correction(right, reductions) / self._scale
        right, solved = (each.reshape(len(each), len(images), -1) for each in (right, solved))
        products = np.einsum("nik,njk->ij", right, solved)
        forms = []
        for index, (image, error) in enumerate(zip(images, errors, strict=True)):
            # An error e in w moves the form by 2 e @ u, plus a far smaller second-order term.
            error += 3 * solution.distance * math.sqrt(abs(products[index, index]))
            # Rounding acts as a change E to A, which moves it by 2 w @ E @ inv(A) @ u.
            error += 2 * math.sqrt(solution.rounding) * math.sqrt(self._rounding(solved[:, index]))
            forms.append(Bracket(float(column_dots(weights, image).sum()), error, error))
        return forms, (products + products.T) / 4
