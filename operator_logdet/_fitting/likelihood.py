"""The Gaussian log-likelihood from a kept route, with its gradient and its average information.

With ``w = inv(A) @ y`` and ``u[i] = dA[i] @ w``, for each draw y::

    value             = -(y @ w + logdet(A) + n log(2 pi)) / 2
    gradient[i]       = (w @ u[i] - tr(inv(A) @ dA[i])) / 2
    information[i, j] = u[i] @ inv(A) @ u[j] / 2

The last has Fisher's information as its mean, and needs no trace (Gilmour, Thompson and Cullis,
"Average information REML: an efficient algorithm for variance parameter estimation in linear mixed
models", 1995).

With a trend, y stands for its residuals, and the information is that of the parameters once the
trend is estimated. REML adds ``logdet(X.T @ inv(A) @ X)`` to ``logdet(A)``.
"""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array, Operator, column_dots, require_finite, safe_norm

from .._core import Bracket, Estimate
from .scores import Scores, drawn_traces, split_derivative
from .system import Solution, System
from .trend import Data, Regression

#: The absolute error that the solve may leave in ``y @ inv(A) @ y``. It moves the gradient by only
#: a few percent of its standard deviation.
_FOR_THE_GRADIENT = 1e-3
#: That error is also held to this share of the log-determinant's, so that it hardly widens the
#: value's interval.
_FOR_THE_VALUE = 0.05
#: An approximate product is refined if it adds more than this share of the allowed error.
_FOR_THE_PRODUCT = 0.25
#: The information's error is the square of its solve's, and a few digits suffice. These are the
#: relative residuals for a preconditioned matrix near the identity, and for any other.
_STRONG_REDUCTION, _WEAK_REDUCTION = 5e-3, 1e-6
#: In a fit, a trace is sampled afresh if the route's bar is this share of its score's deviation.
_TOO_ROUGH = 0.4


class Terms(NamedTuple):
    """All that a likelihood has beside the log-determinant, summed over the draws."""

    #: ``y @ w``, then ``w @ u[i]`` for each derivative, and its trace. REML's term and its
    #: derivatives are included in the first two.
    quadratic: Bracket
    forms: list[Bracket]
    traces: list[Estimate]
    information: Array
    regression: Regression | None = None


def _quadratic(data: Data, solution: Solution) -> Bracket:
    """Return ``y @ w`` with REML's term, in which a whitened column's form errs to first order."""
    total = float(solution.forms[: data.draws].sum())
    total += data.reml * data.draws * solution.regression.logdet
    count = data.counts.max()
    error = count * (solution.product_error + solution.rounding) + 16 * EPS * abs(total)
    above = error + count * (distance := float(safe_norm(solution.distances))) * distance
    # An error in the trend's estimate raises the form by the product of two such errors.
    return Bracket(total, error + (above * above if data.terms else 0.0), above)


def likelihood_terms(
    system: System,
    data: Data,
    derivatives: tuple[Operator, ...],
    logdet: Estimate,
    allowed: float,
) -> Terms:
    """Return the terms for the `data`, whose form may err by what is `allowed`."""
    route, request, draws = system.route, system.request, data.draws
    own = route.problem.request
    directions = [split_derivative(each, route) for each in derivatives]
    solver = route.strong_solver() if derivatives else None
    scores = solver and Scores(solver, system, directions)
    goal = min(_FOR_THE_GRADIENT, _FOR_THE_VALUE * draws * logdet.error) or EPS
    solution = system.weigh(data, goal, scores.solve if scores else None)
    if (excess := solution.product_error / (_FOR_THE_PRODUCT * allowed)) > 1:
        system.refine_products(own.distortion / (4 * excess))
        solution = system.weigh(data, goal)
    quadratic = _quadratic(data, solution)
    if not derivatives:
        return Terms(quadratic, [], [], np.zeros((0, 0)), solution.regression)
    forms, information = _forms(system, data, solution, directions, scores)
    if scores:
        traces = scores.traces(draws, forms, information)
    else:
        traces = route.gradient(derivatives, request)
        errors = np.array([draws * trace.error / 2 for trace in traces])
        if own.need.is_for_a_fit and (errors**2 > _TOO_ROUGH**2 * information.diagonal()).any():
            pairs = zip(traces, drawn_traces(system, derivatives, draws), strict=True)
            traces = [min(pair, key=lambda each: each.error) for pair in pairs]
    return Terms(quadratic, forms, traces, information, solution.regression)


def _forms(
    system: System,
    data: Data,
    solution: Solution,
    directions: list[tuple[float, Operator]],
    scores: Scores | None,
) -> tuple[list[Bracket], Array]:
    """Return each ``w @ dA @ w``, and the average information."""
    draws, roots = data.draws, np.sqrt(data.counts[data.counts > 0])
    weights, own = (x[:, : len(roots)] * roots for x in (solution.weights, solution.images))
    images, errors, count = [], [], data.counts.max()
    for multiple, rest in directions:
        require_finite(image := rest.multiply(weights), "the product of a derivative")
        share = multiple / system.route.scale
        images.append(system.project(image + share * own))
        error = rest.product_error(weights, image) + 4 * rest.precision * safe_norm(image)
        inherited = abs(share) * count * solution.product_error
        errors.append(float(safe_norm(weights)) * error + inherited)
    # The part along X is taken out before the solve, or the information could cancel.
    right = np.hstack(images)
    along = solution.weights[:, draws:].T @ right
    right -= solution.images[:, draws:] @ along
    reductions = np.full(right.shape[1], _STRONG_REDUCTION if scores else _WEAK_REDUCTION)
    solve = scores.solve if scores and scores.lacks_solves() else system.correction
    solved = solve(right, reductions) / system.route.scale
    whole = solved + solution.weights[:, draws:] @ along
    right, solved, whole = (x.reshape(len(x), len(images), -1) for x in (right, solved, whole))
    products = np.einsum("nik,njk->ij", right[..., :draws], solved[..., :draws])
    forms = []
    for index, (image, error) in enumerate(zip(images, errors, strict=True)):
        # An error e in w moves the form by 2 e @ u, plus a far smaller second-order term.
        square = abs(column_dots(image, whole[:, index]).sum())
        error += 3 * float(safe_norm(solution.distances)) * math.sqrt(count * square)
        # Rounding acts as a change E to A, which moves it by 2 w @ E @ inv(A) @ u.
        rounding = math.sqrt(count * solution.rounding)
        error += 2 * rounding * math.sqrt(system.rounding(whole[:, index]))
        forms.append(Bracket(float(column_dots(weights, image).sum()), error, error))
    return forms, (products + products.T) / 4
