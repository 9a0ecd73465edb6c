"""Solving for recovered entries S in place of the operator A, and correcting for the difference::

    logdet(A) = logdet(S) + log det(I + X),    X = inv(S) @ (A - S)

S is planned for like any stored matrix, and its products are not matvecs. X is then measured with
A's own products, and goes into the value and the interval.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from operator_adapters import EPS, Array, Operator, Sparse, convert

from .._core import (
    Bracket,
    Budget,
    Estimate,
    Monitor,
    NearlySingularError,
    NotPositiveDefiniteError,
    Request,
    Symmetry,
    imprecision_advice,
)
from .._krylov import conjugate_gradients
from .._problem import (
    Factorization,
    Lifted,
    Problem,
    Recovered,
    Recovery,
    Sides,
    Sketch,
    equilibrate,
    rows_with_lost_pivots,
    unit_diagonal_scales,
    unlifted,
    with_whole_rows,
)
from .outcome import Outcome, Substitution, value_of
from .sampling import Sampling

#: Poses the problem of a stored matrix with its derivatives, and plans for it.
StoredSolver: TypeAlias = Callable[
    [Operator, Request, tuple[Operator, ...]], tuple[Outcome, Problem]
]

#: A misfit of up to this multiple of the precision is the noise in the operator's own products.
_ROUNDING = 64.0
#: Up to this misfit, a matrix that is singular or indefinite shows that the operator is,
#: unless it has lost a faint pivot.
_IDENTICAL = 8 * EPS
#: A larger misfit is tried as well, if it would do no harm when magnified this many times.
_MAGNIFIED = 100.0
#: The entries were read from the same inexact products, so the difference shows only a part of
#: their error. The whole is taken to be at most this multiple of that part.
_SHARED_ERROR = 5.0
#: The share of the tolerance that S may use, if its misfit is as small as can be and if it is not.
_SHARE_AT_ROUNDING, _SHARE = 0.98, 0.8
#: Conjugate gradients cut the residual to this share of what one eigenvector commonly has of it,
#: and may take this many steps.
_REDUCTION, _MOST_STEPS = 1e-3, 5000
_ILL_CONDITIONED = (
    "The operator is so ill-conditioned that rounding in its products exceeds the tolerance. "
    "{loosening}, or regularize it."
)


def is_rounding(misfit: float, precision: float = EPS) -> bool:
    """Say whether a recovered matrix is as near as products of this `precision` can tell."""
    return misfit <= _ROUNDING * precision


def is_close(misfit: float, problem: Problem, tolerance: float) -> bool:
    """Say whether a matrix with this `misfit` is worth trying in the operator's place."""
    harm = _MAGNIFIED * misfit * problem.size**0.5
    return is_rounding(misfit, problem.request.precision) or harm < min(tolerance, 1.0)


def request_for_entries(request: Request, recovered: Recovered) -> Request:
    """Return the request for the recovered entries, whose products cost no matvecs."""
    same = 1.0 if is_rounding(recovered.misfit) else None
    # Running estimates are about S, so the user's callback gets them only if that is A to rounding.
    monitor = request.monitor if same else Monitor(bar=request.monitor.bar)
    return replace(
        request.transformed("recovered entries", 0.0, same, same),
        budget=request.budget.uncounted(),
        monitor=monitor,
        precision=EPS,
        product_precision=EPS,
    )


def read_derivative(derivative: Operator, problem: Problem, recovered: Recovered) -> Operator:
    """Return the entries of a derivative that has the operator's pattern; else the derivative."""
    if derivative.stored() is not None or derivative.assembly():
        return derivative
    # A derivative need have no adjoint, so only its symmetry can give its long rows.
    is_mirrored = bool(len(recovered.pattern.long_rows))
    if is_mirrored and not problem.definite:
        return derivative
    request = request_for_entries(problem.request, recovered)
    symmetry = Symmetry.HERMITIAN if is_mirrored else Symmetry.NO_ADJOINT
    recovery = Recovery(derivative, request, recovered.key, symmetry)
    found = recovery.repeat(recovered, request.budget.left, may_search=False)
    return convert(found.matrix) if found.is_complete else derivative


class Solver:
    """Multiplies by the inverse of the entries of `problem`, in units that equilibrate them."""

    def __init__(self, problem: Problem, outcome: Sampling | Factorization) -> None:
        self._problem, self._outcome, entries = problem, outcome, problem.entries
        units = unit_diagonal_scales(entries) if problem.definite else equilibrate(entries)[1]
        if isinstance(outcome, Factorization) and not problem.definite:
            units = outcome.columns  # The factorization may have found better ones.
        self._units = units[:, None]
        self._sides = outcome.sides(problem) if isinstance(outcome, Sampling) else Sides()
        #: Whether conjugate gradients have ever run out of steps.
        self.has_failed = False

    def _solve(self, block: Array) -> Array:
        problem, dtype = self._problem, self._problem.operator.dtype
        if block.dtype.kind == "c" and dtype.kind != "c":
            return self._solve(block.real) + 1j * self._solve(block.imag)
        block = np.ascontiguousarray(block, dtype)
        if isinstance(self._outcome, Factorization):
            return self._outcome.inverse_times(block)
        remainder, sides = self._outcome.run.probes.operator, self._sides
        step = block.shape[1] * remainder.products
        budget = Budget(_MOST_STEPS * step)
        reductions = np.full(block.shape[1], _REDUCTION / problem.size**0.5)
        solution = sides.leave(
            conjugate_gradients(remainder, sides.enter(block), reductions, budget)
        )
        self.has_failed |= budget.left < step
        return solution * math.inf if self.has_failed else solution

    def sketch(self, multiply: Callable[[Array], Array], key: int) -> Sketch:
        """Probe ``inv(S) @ E``, for the E that `multiply` stands for."""

        def scaled(probes: Array) -> Array:
            return self._solve(multiply(self._units * probes)) / self._units

        return Sketch(scaled, self._problem.size, key, self._problem.request.confidence)


def corrected(estimate: Estimate, change: Bracket, factor: float) -> Estimate:
    """Return `estimate` plus `factor` times `change`, with the same words and verdict."""
    (low, high), (shift, below, above) = estimate.interval, (factor * each for each in change)
    result = Estimate(
        estimate + shift,
        interval=(low + shift - below, high + shift + above),
        converged=estimate.converged,
        matvecs=estimate.matvecs,
        method=estimate.method,
    )
    result._advice, result._is_exact = estimate._advice, estimate._is_exact
    return result


def _stand_in(problem: Problem, recovered: Recovered) -> tuple[Any, Request]:
    """Return the matrix to plan for, and its request."""
    matrix, request = recovered.matrix, request_for_entries(problem.request, recovered)
    if isinstance(lifted := problem.operator, Lifted):
        matrix, offset = lifted.grounded(matrix)
        request = request.transformed("", offset, None, None)
    share = request.share * (_SHARE_AT_ROUNDING if is_rounding(recovered.misfit) else _SHARE)
    return matrix, replace(request, share=share, need=request.need._replace(must_solve=True))


def substitute(solve: StoredSolver, problem: Problem, recovered: Recovered) -> Substitution | None:
    """Answer `problem` from the `recovered` entries. Return None if they are not near enough."""
    if isinstance(problem.operator, Lifted) and not problem.operator.may_ground:
        return None
    derivatives = tuple(read_derivative(each, problem, recovered) for each in problem.derivatives)
    try:
        matrix, request = _stand_in(problem, recovered)
        outcome, stored = solve(convert(matrix), request, derivatives)
        return _corrected(problem, recovered, stored, outcome)
    except NotPositiveDefiniteError as error:
        # A Gram operator whose least eigenvalue is below rounding gets an unbounded interval.
        is_gram = problem.operator.gram_rows is not None
        if recovered.misfit > _IDENTICAL or problem.request.precision > EPS or is_gram:
            return None  # What S lacks may be just what makes the operator definite.
        mended = _with_lost_pivots(problem, recovered, error)
    return substitute(solve, problem, replace(recovered, matrix=mended, kept_pattern=None))


def _with_lost_pivots(problem: Problem, recovered: Recovered, error: Exception) -> Any:
    """Return the entries with the faint ones whose lack caused the `error`, or else raise."""
    matrix, operator, budget = recovered.matrix, unlifted(problem.operator), problem.request.budget
    rows: Array | None = np.flatnonzero(matrix.diagonal() == 0)
    if not problem.definite:
        rows = rows_with_lost_pivots(matrix, operator, budget, recovered.key)
    if rows is not None:
        mended = with_whole_rows(matrix, rows, operator, budget, problem.definite)
        if mended is not None:
            return mended
    if problem.definite or (rows is not None and not len(rows)):
        raise error
    raise NearlySingularError(error.args[0]) from None


def _corrected(
    problem: Problem, recovered: Recovered, stored: Problem, outcome: Outcome
) -> Substitution | None:
    request, operator = problem.request, problem.operator
    operator = operator.projected() if isinstance(operator, Lifted) else operator
    before = value_of(outcome, stored)
    if not isinstance(outcome, Sampling | Factorization):
        return None

    entries = Sparse(recovered.matrix)

    def difference(block: Array) -> Array:
        request.budget.spend(block.shape[1] * operator.products)
        return operator.multiply(block) - entries.multiply(block)

    request.begin("checking the entries", "the answer must be about the operator itself")
    value, solver = (before - request.offset) / request.factor, Solver(stored, outcome)
    # A run has met its share of a target that may count terms which cancel, as this one does not.
    spare = before.error / request.factor * (request.share / stored.request.share - 1)
    allowed = max(spare, request.target(value) - before.error / request.factor)
    sketch = solver.sketch(difference, recovered.key)
    # The operator's own products would do no better than entries which are right to their noise.
    is_best = is_rounding(recovered.misfit, request.precision)
    change = sketch.logabsdet(allowed, request.budget.left // operator.products, is_best)
    if request.precision > _ROUNDING * operator.precision:
        # Noise beyond rounding, as from an inner iteration, may err to the same side every time.
        bias = _SHARED_ERROR * problem.size**0.5 * sketch.likely_norm
        change = change.plus(Bracket(0.0, bias, bias))

    estimate = corrected(before, change, request.factor)
    estimate.matvecs, error = request.budget.matvecs, estimate.error / request.factor
    is_met = change.error <= allowed or request.is_met(
        Bracket(value, error), problem.size, 0, error
    )
    if before.converged and not is_met:
        estimate.converged = False
        estimate._advice = _ILL_CONDITIONED.format(loosening=request.loosening)
        if request.precision > _ROUNDING * EPS:
            estimate._advice = imprecision_advice(request.precision)
    if estimate.converged or (is_best and not solver.has_failed) or request.monitor.stopped:
        return Substitution(estimate, recovered, stored, outcome, sketch.norm)
    return None
