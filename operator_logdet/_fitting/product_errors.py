"""The error that fast, approximate products cause in a gradient's traces.

If the products with A and dA are off by E and dE, then to first order the trace is off by::

    tr(inv(A) @ dE) - tr(E @ inv(A) @ dA @ inv(A))

Frobenius norms bound both terms. But the bound is reached only by an error on the diagonal, where a
fast product is most accurate, and it may be many times the error of sampling. The terms are then
measured, with a few probes and some exact rows.

If the preconditioner M is differentiated along with A, part of the trace comes from exact entries.
That cancels the same two terms with ``M @ M.H`` in place of the inverse, which is most of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from operator_adapters import Array, Operator, empty_block

from .._problem import Problem, least_eigenvalue
from .._sampling import SIGNS, Moments, quantile
from .solvers import IterativeSolver

#: The terms are not worth measuring while their bound is below this share of the other errors.
_NEGLIGIBLE = 0.3
#: The probes that measure the terms.
_PROBES = 8
#: A probe has about ``1 / sqrt(n)`` of its norm on each eigenvector. Its residual is cut to this
#: share of that, so that no small eigenvalue can have been missed.
RESOLVED = 0.03


def product_errors(
    solver: IterativeSolver,
    problem: Problem,
    derivatives: Sequence[Operator],
    norms: Array,
    others: Array,
    changes: Sequence[Operator] = (),
    weight: float = 0.0,
) -> Array:
    """Return the error that fast products add to each trace, beside the `others` that it has.

    `norms` has the Frobenius norms of ``inv(A) @ dA``. If M is differentiated, it has these
    `changes` along the derivatives, and the remainder's exact trace has this `weight`.
    """
    operator, request, size = problem.operator, problem.request, problem.size
    change, defects = size**0.5 * request.distortion, np.array([dA.defect for dA in derivatives])
    bounds = change * norms if change else np.zeros(len(norms))
    if defects.any():
        bounds += size**0.5 * defects / least_eigenvalue(operator)
    if not problem.definite or not any(bounds > _NEGLIGIBLE * others):
        return bounds

    # A solve that ran out of budget leaves less than this, which exceeds one step of CG.
    step, budget = 4 * _PROBES * operator.products, request.budget
    with budget.portion(2):
        if budget.left < step:
            return bounds
        budget.spend(_PROBES * operator.products)
        SIGNS.fill(0, 0, signs := empty_block(size, _PROBES))
        # The mean of ``left @ right.H`` is the inverse.
        right = solver.sides.leave(signs)
        if (own := operator.row_errors(right, operator.multiply(right))) is None:
            return bounds
        reductions = np.full(_PROBES * len(derivatives), RESOLVED / size**0.5)
        left = solver.sides.leave(solver.solve_remainder(signs, reductions, budget))
        images = [dA.multiply(left) for dA in derivatives]
        solutions = np.hsplit(solver.solve(np.hstack(images), reductions, budget), len(images))
        if budget.left < step:
            return bounds  # Some solve may have been cut short.
    if changes:
        left = left - weight * right
        for solution, dM in zip(solutions, changes, strict=True):
            solution += 2 * weight * dM.multiply(signs)
    terms = np.array([_form(each, *own, request.confidence) for each in solutions])
    for index, dA in enumerate(derivatives):
        if dA.defect and (errors := dA.row_errors(right, dA.multiply(right))):
            terms[index] += _form(left, *errors, request.confidence)
    # Only a sample of rows was computed exactly. A small set of bad rows could have escaped it, and
    # so keeps its share of the bound, as do the second-order terms.
    missed = math.sqrt(-math.log1p(-request.confidence) / len(own[0]))
    return np.minimum(bounds, terms + (missed + change) * bounds)


def _form(block: Array, rows: Array, errors: Array, confidence: float) -> float:
    """Bound the mean inner product of the columns of `block` with errors known on some `rows`."""
    terms = len(block) * (block[rows].conj() * errors).real
    (by_row := Moments()).add(terms.mean(axis=1))
    (by_probe := Moments()).add(terms.mean(axis=0))
    of_probes = quantile(confidence, by_probe.count - 1) * by_probe.standard_error()
    return abs(by_row.mean) + max(by_row.half_width(confidence), of_probes)
