"""Reading ``tr(inv(A) @ dA)`` from the route that gave the value."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Operator, require_finite, scale_entries

from .._core import Bracket, Estimate
from .._factors import Factorization, Problem, SelectedInverse
from .._sampling import Run
from .planner import Outcome
from .products import least_eigenvalue

#: Columns of the inverse that the exact route holds at once.
_PANEL = 256


def gradient_of(outcome: Outcome, problem: Problem) -> list[Estimate]:
    """Return the trace for each of the problem's derivatives."""
    if isinstance(outcome, Factorization):
        return _exact_traces(outcome, problem)
    if not isinstance(outcome, Run):
        return []  # no other route is taken if there are derivatives
    plain = replace(outcome.request, offset=0.0)
    slopes = [outcome.samples.estimate(f, plain) for f in outcome.tracker.derivatives()]
    for slope, derivative in zip(slopes, problem.sampled_derivatives, strict=True):
        if derivative.defect:  # tr(inv(A) @ E) is at most the product of their Frobenius norms
            error = derivative.defect * problem.size**0.5 / least_eigenvalue(problem.operator)
            slope.interval = slope.interval[0] - error, slope.interval[1] + error
    return slopes


def _exact_traces(factors: Factorization, problem: Problem) -> list[Estimate]:
    """Sum ``dA * inv(A).T`` for each derivative, with the error that rounding leaves."""
    derivatives, request = problem.derivatives, problem.request
    if factors.cholesky:
        inverse = SelectedInverse(factors.cholesky(), problem.graph.joined)
        sums, sizes = np.transpose(
            [_selected_sums(factors, inverse, matrix) for matrix in problem.graph.derivatives]
        )
    else:
        sums, sizes = _solved_sums(factors, derivatives)
    require_finite(sums, "the product of a derivative")
    relative = 4 * factors.solve_error(request.precision)
    errors = sizes * (relative + np.array([other.precision for other in derivatives]))
    return [
        request.estimate(Bracket(total, error, error), True, f"exact, {factors.name}")
        for total, error in zip(sums, errors, strict=True)
    ]


def _selected_sums(
    factors: Factorization, inverse: SelectedInverse, derivative: Any
) -> tuple[float, float]:
    """Return the sum of the terms and of their sizes, from the inverse at a sparse derivative."""
    scaled = scale_entries(derivative, factors.rows, factors.columns)
    terms = scaled.data * inverse.at(derivative).conj()  # the inverse is Hermitian
    return terms.sum().real, abs(terms).sum()


def _solved_sums(factors: Factorization, derivatives: tuple[Operator, ...]) -> tuple[Array, Array]:
    """Return the same for every derivative, solving for a panel of the inverse at a time."""
    size = len(factors.rows)
    sums, sizes = np.zeros(len(derivatives)), np.zeros(len(derivatives))
    for first in range(0, size if derivatives else 0, _PANEL):
        rows = slice(first, first + _PANEL)
        units = np.eye(size, min(_PANEL, size - first), -first)
        panel = factors.columns[:, None] * factors.solve(factors.rows[:, None] * units)
        for index, derivative in enumerate(derivatives):
            matrix = derivative.stored()
            if matrix is None:
                lines = derivative.multiply(units).T
                terms = lines * panel.conj().T  # the inverse is Hermitian
            else:
                terms = (
                    matrix[rows].multiply(panel.T)
                    if sp.issparse(matrix)
                    else matrix[rows] * panel.T
                )
            sums[index] += terms.sum().real
            sizes[index] += abs(terms).sum()
    return sums, sizes
