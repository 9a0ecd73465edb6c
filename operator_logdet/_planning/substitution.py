"""Solving for recovered entries S in place of the operator A, and correcting for the difference::

    logdet(A) = logdet(S) + log det(I + X),    X = inv(S) @ (A - S)

S is planned for like any stored matrix, and its products are not matvecs. X is then measured with
A's own products, and goes into the value and the interval. A small ``A - S`` alone proves little,
since a faint dense term can move a small eigenvalue a long way.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.special import gammaincinv

from operator_adapters import EPS, Array, Operator, Sparse, column_dots, convert

from .._core import (
    Bracket,
    Budget,
    Estimate,
    Monitor,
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
    equilibrate,
    unit_diagonal_scales,
    with_lost_pivots,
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
#: A sketch's probes in a block, and the most in all.
_BLOCK, _MOST_PROBES = 4, 64
#: Each of its bounds may fail this share as often as the user's interval may.
_RISK = 0.02
#: An error within this factor of the least that can be had is not worth more probes.
_NEAR = 2.0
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


class Sketch:
    """The trace and the norm of a small X, which `multiply` stands for, from Gaussian probes."""

    def __init__(
        self, multiply: Callable[[Array], Array], size: int, key: int, confidence: float
    ) -> None:
        self._multiply, self._size, self._rng = multiply, size, np.random.default_rng([key, 1])
        self._risk = _RISK * (1 - confidence)
        self._count, self._forms, self._squares = 0, 0.0, 0.0
        self._add_block()

    def _add_block(self) -> None:
        probes = self._rng.standard_normal((self._size, _BLOCK))
        with np.errstate(all="ignore"):
            images = self._multiply(probes)
            forms, squares = column_dots(probes, images).sum(), column_dots(images, images).sum()
        self._count += _BLOCK
        self._forms += forms if math.isfinite(squares) else 0.0
        self._squares += squares if math.isfinite(squares) else math.inf
        #: An estimate of the Frobenius norm of X.
        self.likely_norm = math.sqrt(self._squares / self._count)
        #: An upper bound on that norm, and the real part of the trace.
        self.norm, self.trace = self._bounds(self._count)

    def _bounds(self, count: int) -> tuple[float, Bracket]:
        """Return what `norm` and `trace` would be after `count` probes."""
        # The mean square falls short most often if X has rank one. It is chi-squared then.
        norm = self.likely_norm / math.sqrt(2 * gammaincinv(count / 2, self._risk) / count)
        # The error of Hutchinson's mean is bounded as in Cortinovis and Kressner, "On randomized
        # trace estimates for indefinite matrices with an application to determinants", 2022.
        share = math.log(2 / self._risk) / count
        error = 2 * (math.sqrt(share) + share) * norm
        return norm, Bracket(self._forms / self._count, error, error)

    def _logabsdet(self, count: int) -> Bracket:
        # The squared moduli of X's eigenvalues sum to at most its squared norm (Schur), which
        # bounds all that the series of the logarithm has after its first term.
        norm, (trace, error, _) = self._bounds(count)
        above = error + norm * norm / 2
        if norm >= 1:  # The series may diverge, so its first term is no estimate.
            return Bracket(0.0, math.inf, max(trace + above, 0.0))
        return Bracket(trace, error + norm**2 / (2 * (1 - norm)), above)

    def logabsdet(self, allowed: float, most: int, is_final: bool) -> Bracket:
        """Return ``log|det(I + X)|``, from up to `most` further probes if they reach `allowed`.

        If the result `is_final`, they are also taken to come near the best that they can reach.
        """
        last = min(_MOST_PROBES, self._count + most - most % _BLOCK)
        best = self._logabsdet(last).error
        aim = _NEAR * best if is_final and best > allowed else allowed
        while self._logabsdet(last).error <= aim < self._logabsdet(self._count).error:
            self._add_block()
        return self._logabsdet(self._count)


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
        solution = conjugate_gradients(remainder, sides.enter(block), reductions, budget)
        self.has_failed |= budget.left < step
        return sides.leave(solution) * (math.inf if self.has_failed else 1.0)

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


def substitute(solve: StoredSolver, problem: Problem, recovered: Recovered) -> Substitution | None:
    """Answer `problem` from the `recovered` entries. Return None if they are not near enough."""
    if isinstance(problem.operator, Lifted) and not problem.operator.may_ground:
        return None
    derivatives = tuple(read_derivative(each, problem, recovered) for each in problem.derivatives)
    matrix, request = recovered.matrix, request_for_entries(problem.request, recovered)
    share = request.share * (_SHARE_AT_ROUNDING if is_rounding(recovered.misfit) else _SHARE)
    request = replace(request, share=share, need=request.need._replace(must_solve=True))
    try:
        if isinstance(problem.operator, Lifted):
            matrix, offset = problem.operator.grounded(matrix)
            request = request.transformed("", offset, None, None)
        outcome, stored = solve(convert(matrix), request, derivatives)
        return _corrected(problem, recovered, stored, outcome)
    except NotPositiveDefiniteError as error:
        # A Gram operator whose least eigenvalue is below rounding gets an unbounded interval.
        is_gram = problem.operator.gram_rows is not None
        if recovered.misfit > _IDENTICAL or problem.request.precision > EPS or is_gram:
            return None  # What S lacks may be just what makes the operator definite.
        mended = with_lost_pivots(recovered.matrix, problem, recovered.key, error)
    return substitute(solve, problem, replace(recovered, matrix=mended, kept_pattern=None))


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
    is_met = request.is_met(Bracket(value, error), problem.size, 0, error)
    if before.converged and not (is_met or change.error <= allowed):
        estimate.converged = False
        estimate._advice = _ILL_CONDITIONED.format(loosening=request.loosening)
        if request.precision > _ROUNDING * EPS:
            estimate._advice = imprecision_advice(request.precision)
    if estimate.converged or (is_best and not solver.has_failed) or request.monitor.stopped:
        return Substitution(estimate, recovered, stored, outcome, sketch.norm)
    return None
