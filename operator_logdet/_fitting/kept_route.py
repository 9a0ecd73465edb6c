"""A kept route: the factorization or Lanczos run that gave a determinant, and its later uses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from operator_adapters import Array, Operator, safe_norm, split_columns

from .._core import Bracket, Budget, Estimate, Request
from .._planning import Outcome, Route, Sampling, run_route
from .._problem import Nullspace, Problem, approximate
from .solvers import IterativeSolver
from .variances import Diagonal

#: A new run aims for this share of the tolerance, so that its probes still suffice after an update
#: to nearby values.
_HEADROOM = 0.85
#: The most rounds of refinement, and the ratio of successive residuals at which it has stalled.
_MOST_ROUNDS, _PROGRESS = 12, 0.5
#: The preconditioned residual differs from the true one, so its target is scaled by this margin.
_OVERSHOOT = 0.2
#: Each round aims to leave at most this share of the true residual.
_LEAST_REDUCTION = 0.05
#: Every linear function of a draw is within this many of its standard deviations of an exact one.
DRAW_ACCURACY = 0.01
#: The most columns that are drawn at once.
_DRAWN_AT_ONCE = 16
#: Multiplies a block by a square root within a budget. It also returns a bound on each column's
#: error, in standard deviations.
Root: TypeAlias = Callable[[Array, Budget], tuple[Array, float]]


@dataclass(frozen=True)
class KeptRoute(ABC):
    """The work that gave the log-determinant of ``A = scale * operator``, kept for later use."""

    #: The operator with its exact products. That of `problem` may use fast, approximate ones.
    operator: Operator
    scale: float
    problem: Problem
    route: Route

    @abstractmethod
    def correction(self, residuals: Array, reductions: Array, budget: Budget) -> Array:
        """Solve with the operator, at least well enough to cut each residual by its reduction."""

    @property
    @abstractmethod
    def widest(self) -> int:
        """The most columns to solve for at once."""

    @property
    def bare_matvecs(self) -> float:
        """The matvecs of an unpreconditioned solve, if a preconditioner may yet be found; or 0."""
        return 0.0

    @abstractmethod
    def round_matvecs(self, operator: Operator) -> int:
        """Return a column's matvecs in one round of iterative refinement, apart from CG's own."""

    @abstractmethod
    def inverse_root(self, accuracy: float, draws: int, request: Request) -> Root:
        """Return the product with some R that has ``R @ R.H = inv(operator)``, to an `accuracy`.

        The number of `draws` decides whether a better preconditioner is worth building first.
        """

    @abstractmethod
    def inverse_diagonal(self, nullspace: Nullspace | None, request: Request) -> Diagonal:
        """Return the diagonal of the definite operator's inverse, outside the `nullspace`."""

    def distances(self, residuals: Array) -> Array:
        """Bound the root of ``r @ inv(operator) @ r`` for each column, if the factor allows."""
        return np.full(residuals.shape[1], np.inf)

    def strong_solver(self) -> IterativeSolver | None:
        """Return the iterative solver, if its preconditioned matrix is close to the identity."""
        return None

    @abstractmethod
    def gradient(self, derivatives: tuple[Operator, ...], request: Request) -> list[Estimate]:
        """Return ``tr(inv(A) @ dA)`` for each derivative, within the tolerance if that can be."""

    @abstractmethod
    def pairs(self, request: Request) -> Iterator[tuple[Array, Array]]:
        """Yield blocks U and V whose ``U @ V.H`` add up to ``inv(A)``: exactly, or in the mean.

        The gradient ``tr(inv(A) @ dA)`` is then the sum of ``tr(V.H @ dA @ U)``, which is one
        vector-Jacobian product of a matvec for each pair, however many parameters it has.
        """

    def rough_pairs(self, request: Request) -> Iterator[tuple[Array, Array]] | None:
        """Return a few pairs whose sum is unbiased for ``inv(A)``; None if `pairs` is as good.

        The caller corrects that sum on a sparse pattern, with the more accurate `entries`.
        """
        return None

    @abstractmethod
    def entries(self, pattern: Any, request: Request) -> Array:
        """Return a Hermitian ``inv(A)`` at the entries of a CSR `pattern` that includes A's own."""

    def whole_inverse(self, request: Request) -> Array:
        """Return a Hermitian ``inv(A)`` as a dense array."""
        total = sum(left @ right.conj().T for left, right in self.pairs(request))
        return (total + np.conj(total).T) / 2

    @abstractmethod
    def repeat(self, problem: Problem, route: Route) -> Outcome | None:
        """Make the same choices for a new problem; return None if they no longer serve."""

    def problem_for(self, derivatives: tuple[Operator, ...], request: Request) -> Problem:
        """Return the problem with `derivatives`, under the budget of a later `request`."""
        fresh = {name: getattr(request, name) for name in ("budget", "monitor", "rng", "executor")}
        own = replace(self.problem.request, **fresh)
        return replace(self.problem, request=own, derivatives=derivatives)

    def slope(
        self, trace: float, error: float, method: str, request: Request, shift: float = 0.0
    ) -> Estimate:
        """Return the estimate of a derivative, given its `trace` with the operator's inverse.

        The `error` is measured from ``trace - shift``.
        """
        own = replace(self.problem.request, budget=request.budget, offset=0.0, offset_error=0.0)
        own = replace(own, factor=1 / self.scale)
        bracket = Bracket(trace, max(error + shift, 0.0), max(error - shift, 0.0))
        estimate = own.estimate(bracket, False, method)
        estimate.converged = shortfall(estimate, request) <= 1
        return estimate

    def residual_operator(self, request: Request, rtol: float) -> Operator:
        """Return the operator with products accurate enough to show a residual of `rtol`."""
        fast, own = self.problem.operator, self.problem.request
        if not fast.defect or own.distortion <= rtol / 2:
            return fast
        return approximate(self.operator, replace(request, low=None, high=None), rtol / 2)[0]

    def solve(
        self, operator: Operator, right: Array, rtol: float, request: Request
    ) -> tuple[Array, Array]:
        """Return ``inv(A) @ right`` and each column's relative residual under `operator`.

        Each solve is corrected from the true residual until that is small enough (iterative
        refinement). So it may use an approximate product that is far coarser than the tolerance.
        """
        if right.dtype.kind == "c" and operator.dtype.kind != "c":
            parts = np.ascontiguousarray(right, complex).view(float)
            solution, sizes = self.solve(operator, parts, rtol, request)
            return solution.view(complex), sizes.reshape(-1, 2).max(axis=1)
        solution, sizes = np.empty(right.shape, operator.dtype), np.empty(right.shape[1])
        for columns in split_columns(right.shape[1], self.widest):
            block = np.ascontiguousarray(right[:, columns], operator.dtype)
            solution[:, columns], sizes[columns] = self._refined(operator, block, rtol, request)
        return solution, sizes

    def _refined(
        self, operator: Operator, right: Array, rtol: float, request: Request
    ) -> tuple[Array, Array]:
        units = abs(right).max(axis=0)
        right = right / np.where(units > 0, units, 1.0)
        norms = np.maximum(safe_norm(right, axis=0), 1.0)
        solution, residuals, sizes = np.zeros_like(right), right, 1.0 * (units > 0)
        overshoots = np.full(right.shape[1], _OVERSHOOT)
        matvecs = right.shape[1] * self.round_matvecs(operator)
        for _ in range(_MOST_ROUNDS):
            if (sizes <= rtol).all() or matvecs > request.budget.left:
                break
            request.budget.spend(matvecs)
            wanted = np.minimum(rtol / np.maximum(sizes, rtol), _LEAST_REDUCTION)
            better = solution + self.correction(residuals, overshoots * wanted, request.budget)
            left = right - operator.multiply(better)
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
        return solution * (units / self.scale), sizes

    def inverse_draws(
        self, nullspace: Nullspace | None, count: int, request: Request
    ) -> Iterator[tuple[Array, float]]:
        """Yield blocks of columns from ``N(0, inv(A))``, and their error in standard deviations."""
        root, budget = self.inverse_root(DRAW_ACCURACY, count, request), request.budget
        for span in split_columns(count, min(_DRAWN_AT_ONCE, self.widest)):
            width = span.stop - span.start
            noise = white_noise(request.rng, self.problem.size, width, self.operator.dtype)
            with budget.at_most(budget.left * width // (count - span.start)):
                block, error = root(noise, budget)
            yield (nullspace.project(block) if nullspace else block) / self.scale**0.5, error

    def draws(
        self,
        exact: Operator,
        nullspace: Nullspace | None,
        count: int,
        inverse: bool,
        request: Request,
    ) -> tuple[Array, float]:
        """Return `count` draws as rows, and their greatest error in standard deviations.

        If x has the covariance ``inv(A)``, then ``A @ x`` has the covariance A. With a `nullspace`
        that takes the user's `exact` operator, since the route's has been made regular.
        """
        size, operator, multiple = self.problem.size, exact, 1.0
        if not (inverse or nullspace):
            operator = self.residual_operator(request, DRAW_ACCURACY / (2 * size**0.5))
            multiple = self.scale
        draws, done, worst = np.empty((count, size), self.operator.dtype), 0, 0.0
        for block, error in self.inverse_draws(nullspace, count, request):
            rows = (block if inverse else multiple * operator.multiply(block)).T
            draws[done : done + len(rows)] = rows
            done += len(rows)
            worst = max(worst, error)
        return draws, worst


def white_noise(rng: np.random.Generator, size: int, count: int, dtype: np.dtype) -> Array:
    """Return `count` standard normal columns, each the same however many follow it."""
    rows = np.empty((count, size), dtype)
    rng.standard_normal(out=rows.view(float))
    return np.ascontiguousarray(rows.T) * (0.5**0.5 if dtype.kind == "c" else 1.0)


def repeat_or_plan(
    problem: Problem, route: Route, before: KeptRoute | None
) -> tuple[Outcome, Problem]:
    """Repeat the choices made `before` if they meet the tolerance, or else ask the policy.

    The problem is returned too, since it gathers the entries and orderings that were found.
    """
    if before:
        problem.kept = before.problem.kept.copy()
        if (repeated := before.repeat(problem, route)) is not None:
            return repeated, problem
    # The stored neighbours and scaling are dropped, since they may be why the repeat failed.
    problem.kept.neighbours = problem.kept.balancing = None
    share = problem.request.share * (_HEADROOM if problem.request.need.is_kept else 1.0)
    strict = replace(problem, request=replace(problem.request, share=share))
    outcome = run_route(strict, route)
    if isinstance(outcome, Sampling):
        if outcome.factor and outcome.factor.follows(problem):
            outcome.run.use_mean()
        outcome.run.relax(problem.request.share)
    # The policy may have found more noise in the entries than the first checks did, so its request
    # is the one that is kept.
    return outcome, replace(strict, request=replace(strict.request, share=problem.request.share))


def shortfall(slope: Estimate, request: Request) -> float:
    """Return the error as a multiple of the tolerance. With none named, any finite one will do."""
    if request.has_default_tolerance or not slope.error:
        return 0.0 if slope.error < math.inf else math.inf
    return slope.error / target if (target := request.target(slope)) else math.inf
