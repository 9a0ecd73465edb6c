"""A route on a sparse matrix S that was recovered from the products of an operator A.

S may differ slightly from A, so results are computed for S and then corrected or widened for A.
Products with S do not count as matvecs.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from operator_adapters import Array, Operator, split_columns

from .._core import Bracket, Budget, Estimate, OutOfMatvecsError, Request, Symmetry
from .._planning import (
    Outcome,
    Route,
    Solver,
    Substitution,
    corrected,
    is_close,
    pose,
    read_derivative,
    substitute,
    verify_bounds,
)
from .._problem import Nullspace, Problem, Recovery, unlifted
from .kept_route import KeptRoute, Root, repeat_or_plan, shortfall
from .pairs import entries_of_pair
from .variances import Diagonal

#: An update may search for new entries with this multiple of the first search's matvecs.
_OVERRUN = 4
#: The share of a gradient's tolerance for the trace with S. The rest is left for the correction.
_SHARE = 0.98
#: The columns in a pair.
_PAIR = 16
_ADVICE = "The noise in the operator's products allows no better. Loosen rtol or atol."


def _uncounted(request: Request) -> Request:
    return replace(request, budget=request.budget.uncounted())


@dataclass(frozen=True)
class Corrected(KeptRoute):
    """A kept route for A, which corrects the results of the `inner` route for S."""

    substitution: Substitution
    inner: KeptRoute

    @property
    def widest(self) -> int:
        return self.inner.widest

    def round_matvecs(self, operator: Operator) -> int:
        return operator.products

    def correction(self, residuals: Array, reductions: Array, budget: Budget) -> Array:
        return self.inner.correction(residuals, reductions, budget.uncounted())

    @property
    def _distortion(self) -> float:
        """A bound on the relative change of any variance, from the entries to the operator."""
        distance = self.substitution.distance
        return distance / (1 - distance) if distance < 1 else math.inf

    def inverse_root(self, accuracy: float, draws: int, request: Request) -> Root:
        own = max(accuracy - self._distortion / 2, accuracy / 2)
        inner = self.inner.inverse_root(own, draws, _uncounted(request))

        def root(block: Array, budget: Budget) -> tuple[Array, float]:
            image, error = inner(block, budget.uncounted())
            return image, error + self._distortion / 2

        return root

    def inverse_diagonal(self, nullspace: Nullspace | None, request: Request) -> Diagonal:
        share = max(0.5, 1 - 2 * self._distortion / (request.rtol or 1.0))
        inner = self.inner.inverse_diagonal(nullspace, replace(_uncounted(request), share=share))
        return inner.widened(self._distortion)._replace(method=f"{inner.method}; recovered entries")

    def repeat(self, problem: Problem, route: Route) -> Outcome | None:
        def solve(
            entries: Operator, request: Request, derivatives: tuple[Operator, ...]
        ) -> tuple[Outcome, Problem]:
            stored = pose(entries, request, route, problem.definite, derivatives)
            return repeat_or_plan(stored, route, self.inner)

        if not problem.is_closure:
            return None
        verify_bounds(problem)
        before, request = self.substitution.recovered, problem.request
        operator = unlifted(problem.operator)
        most = _OVERRUN * max(before.matvecs, before.pattern.products * operator.products)
        request.begin("reading the entries", "an update reads them on the last pattern")
        recovery = Recovery(operator, request, before.key, Symmetry.of(problem.definite))
        tolerance = request.target((self.substitution.estimate - request.offset) / request.factor)
        with suppress(OutOfMatvecsError):
            recovered = recovery.repeat(before, most)
            if is_close(recovered.misfit, problem, tolerance):
                return substitute(solve, problem, recovered)
        return None

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.substitution.problem, self.substitution.outcome)

    def gradient(self, derivatives: tuple[Operator, ...], request: Request) -> list[Estimate]:
        read = self.inner.problem.derivatives
        if derivatives is not self.problem.derivatives:
            problem = self.problem_for((), request)
            recovered = self.substitution.recovered
            read = tuple(read_derivative(each, problem, recovered) for each in derivatives)
        slopes = self.inner.gradient(read, replace(_uncounted(request), share=_SHARE))
        return list(map(partial(self._corrected, request), slopes, derivatives, read))

    def _corrected(
        self, request: Request, slope: Estimate, derivative: Operator, read: Operator
    ) -> Estimate:
        """Turn ``tr(inv(S) @ read)`` into ``tr(inv(A) @ derivative)``."""
        key = self.substitution.recovered.key
        change, norm = Bracket(0.0), self._solver.sketch(read.multiply, key).norm
        if read is not derivative:
            rest = self._solver.sketch(lambda x: derivative.multiply(x) - read.multiply(x), key)
            change, norm = rest.trace, norm + rest.norm
        # With X = inv(S) @ (A - S), inv(A) = inv(I + X) @ inv(S). The Cauchy-Schwarz inequality
        # bounds what X does to the trace.
        error = self._distortion * norm if self._distortion < math.inf else math.inf
        change = change.plus(Bracket(0.0, error, error))
        result = corrected(slope, change, 1 / self.scale)
        result.converged = shortfall(result, request) <= 1
        if slope.converged:
            result._advice = _ADVICE
        return result

    def entries(self, pattern: Any, request: Request) -> Array:
        return self.inner.entries(pattern, _uncounted(request))

    def pairs(self, request: Request) -> Iterator[tuple[Array, Array]]:
        """Yield pairs that add up to the inverse on the pattern, and elsewhere in the mean.

        The inner route knows the inverse on the pattern of S better than its few random pairs show.
        The difference is added as one more column for each colour of the pattern's colouring, since
        a derivative nearly always lies within that pattern.
        """
        recovered, inner = self.substitution.recovered, self.inner
        if (rough := inner.rough_pairs(_uncounted(request))) is None:
            yield from inner.pairs(_uncounted(request))
            return
        pattern, missing = recovered.pattern, recovered.matrix.copy()
        missing.data = self.entries(missing, request)
        for left, right in rough:
            missing.data -= entries_of_pair(left, right, missing)
            yield left, right
        for pair in pattern.factors_of(missing):
            left, right = (each.astype(missing.dtype, copy=False) for each in pair)
            for span in split_columns(left.shape[1], _PAIR):
                yield left[:, span].toarray(order="C"), right[:, span].toarray(order="C")
