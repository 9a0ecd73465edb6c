"""The interface of a kept route: the factorization or Lanczos run that gave a determinant."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from operator_adapters import Array, Operator

from .._core import Bracket, Budget, Estimate, Request
from .._planning import Outcome, Route, Sampling, run_route
from .._problem import Nullspace, Problem
from .solvers import IterativeSolver
from .variances import Diagonal

#: A new run aims for this share of the tolerance, so that its probes still suffice after an update
#: to nearby values.
_HEADROOM = 0.85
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
