"""Reading ``tr(inv(A) @ dA)`` from the route that gave the value."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    Array,
    Operator,
    as_operator,
    column_dots,
    empty_block,
    memory,
    require_finite,
    safe_norm,
    scale_entries,
)

from .._core import Bracket, Estimate, Request
from .._factors import SelectedInverse, pivot_derivatives
from .._planning import Outcome, exact_planner, remainder_of
from .._problem import Factorization, Problem, Slope, least_eigenvalue
from .._sampling import SIGNS, Run

#: Columns of the inverse that the exact route holds at once.
_PANEL = 256
#: A factor that follows a derivative brings a fast product's error in this many times.
_FOLLOWING = 3


def gradient_of(outcome: Outcome, problem: Problem) -> list[Estimate]:
    """Return the trace for each of the problem's derivatives."""
    if isinstance(outcome, Factorization):
        return _exact_traces(outcome, problem)
    if not isinstance(outcome, Run):
        return []  # no other route is taken if there are derivatives
    plain, estimates = replace(outcome.request, offset=0.0, factor=1.0), []
    for integrand, slope, derivative in zip(
        outcome.tracker.derivatives(),
        remainder_of(outcome).slopes,
        problem.sampled_derivatives,
        strict=True,
    ):
        integrand = replace(integrand, is_traceless=slope.unfollowed is not None)
        estimate = outcome.samples.estimate(integrand, replace(plain, offset=slope.known))
        error = _product_error(problem, slope, derivative)
        estimate.interval = estimate.interval[0] - error, estimate.interval[1] + error
        estimates.append(estimate)
    return estimates


def _product_error(problem: Problem, slope: Slope, derivative: Operator) -> float:
    """Bound what fast products add beyond the run's own count, by products of Frobenius norms."""
    root, error = problem.size**0.5, 0.0
    if derivative.defect:
        error = root * derivative.defect / least_eigenvalue(problem.operator)
    if problem.request.distortion and slope.unfollowed is not None:
        SIGNS.fill(0, 0, signs := empty_block(problem.size, 4))
        norm = safe_norm(slope.unfollowed.multiply(signs)) / 2
        error += _FOLLOWING * root * problem.request.distortion * norm
    return error


def is_selectable(factors: Factorization, problem: Problem) -> bool:
    """Say whether a sparse factor gives the gradient without a solve for each column."""
    if problem.entries is None or not problem.graph.has_sparse_derivatives:
        return False
    return bool(factors.cholesky) if problem.definite else not factors.is_dense


def for_selection(factors: Factorization, problem: Problem) -> Factorization:
    """Return sparse `factors` if they show the derivatives' entries, or else new ones that may."""
    if factors.cholesky and problem.graph.joined is problem.entries:
        return factors
    again = exact_planner(problem).factorize()  # on a wider pattern, or by another solver
    assert isinstance(again, Factorization)
    return again


def _exact_traces(factors: Factorization, problem: Problem) -> list[Estimate]:
    """Sum ``dA * inv(A).T`` for each derivative, with the error that rounding leaves."""
    if not is_selectable(factors, problem):
        sums, sizes = _solved_sums(factors, problem.derivatives)
    else:
        if factors.cholesky:
            inverse = SelectedInverse(factors.cholesky(), problem.graph.joined)
            terms = [_selected(factors, inverse, matrix) for matrix in problem.graph.derivatives]
        else:
            terms = pivot_derivatives(factors, problem)
        sums, sizes = np.transpose([(each.sum().real, abs(each).sum()) for each in terms])
    require_finite(sums, "the product of a derivative")
    errors = [
        _rounding(factors, problem, derivative, size)
        for derivative, size in zip(problem.derivatives, sizes, strict=True)
    ]
    request: Request = replace(problem.request, offset=0.0, factor=1.0)
    return [
        request.estimate(Bracket(total, error, error), error < math.inf, f"exact, {factors.name}")
        for total, error in zip(sums, errors, strict=True)
    ]


def _rounding(factors: Factorization, problem: Problem, derivative: Operator, size: float) -> float:
    """Return the lesser of two bounds on the error of a trace whose terms add up to `size`."""
    precision = problem.request.precision
    if (relative := 4 * factors.solve_error(precision, problem.definite)) == math.inf:
        return math.inf
    error = min(size * relative, factors.trace_error(derivative, size, precision))
    return error + size * derivative.precision


def _selected(factors: Factorization, inverse: SelectedInverse, derivative: Any) -> Array:
    """Return the terms, from the inverse at a sparse derivative's entries."""
    scaled = scale_entries(derivative, factors.rows, factors.columns)
    return scaled.data * inverse.at(derivative).conj()  # the inverse is Hermitian


def _solved_sums(factors: Factorization, derivatives: tuple[Operator, ...]) -> tuple[Array, Array]:
    """Return the sums of the terms and of their sizes, from a panel of the inverse at a time."""
    sums, sizes = np.zeros(len(derivatives)), np.zeros(len(derivatives))
    derivatives = tuple(map(_with_entries, derivatives))
    for rows, panel in factors.inverse_panels(_PANEL) if derivatives else ():
        for index, derivative in enumerate(derivatives):
            if (matrix := derivative.stored()) is None:
                image = derivative.multiply(panel)
                sums[index] += image[rows].trace().real
                sizes[index] += np.sqrt(column_dots(image, image)).sum()
                continue
            terms = (
                matrix[rows].multiply(panel.T) if sp.issparse(matrix) else matrix[rows] * panel.T
            )
            sums[index] += terms.sum().real
            sizes[index] += abs(terms).sum()
    return sums, sizes


def _with_entries(derivative: Operator) -> Operator:
    """Work out the entries, if that is quicker than a product with each column."""
    size = derivative.shape[0]
    is_quicker = (
        derivative.stored() is None and derivative.evaluation_cost() < size * derivative.cost
    )
    if is_quicker and memory.fits(size**2 * derivative.dtype.itemsize, share=0.5):
        return as_operator(derivative.evaluate())
    return derivative
