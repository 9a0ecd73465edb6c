"""Preconditioned conjugate gradients, and the choice of a preconditioner for them."""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, Operator

from .._core import Budget
from .._factors import Assembling, Denoising, Incomplete, Landmarks
from .._krylov import Tridiagonals, conjugate_gradients, inverse_root_times
from .._planning import condition_seen, first_factor
from .._problem import Builder, Preconditioner, Problem, Sides, Survey
from .._sampling import Run

#: A preconditioner is good enough for solves if it leaves the Ritz values within this ratio.
_STRONG = 3.0
#: The finest one that there is will do if it leaves them above this.
_USABLE = 0.05
#: A solve takes about this many steps, times the root of the preconditioned condition number.
_STEPS_PER_ROOT = 6.0
#: A better preconditioner may cost this share of what the solves would take without it.
_FACTOR_SHARE = 0.4
#: Preconditioners are sized by a tolerance on the log-determinant. A number of solves is treated
#: like an absolute tolerance of this multiple of ``sqrt(size / solves)``.
_LIKE_A_TOLERANCE = 0.07


def tolerance_for(solves: float, size: int) -> float:
    """Return the tolerance on a log-determinant whose preconditioner suits so many `solves`."""
    return _LIKE_A_TOLERANCE * math.sqrt(size / solves)


def steps_of_a_solve(run: Run) -> float:
    """Guess the steps of a solve with the operator of `run`, from the spectrum that it has seen."""
    return _STEPS_PER_ROOT * math.sqrt(condition_seen(run))


class IterativeSolver(NamedTuple):
    """The preconditioned matrix B (the remainder), and the maps between its systems and A's."""

    remainder: Operator
    sides: Sides
    #: Whether the operator is a kernel, and the remainder near the identity.
    is_strong: bool = False

    def for_kernel(
        self, problem: Problem, run: Run, factor: Preconditioner | None, may_precondition: bool
    ) -> "IterativeSolver":
        """Return a solver with a far better preconditioner than the run's, if A is a kernel matrix.

        A loose value needs only a rough one, and an update keeps an old one while it will do.
        Solves would take many times the steps with either.
        """
        if problem.operator.nugget() is None or not problem.definite:
            return self
        least, greatest = run.tracker.pilot.extremes
        # In a fit, any factor beyond Vecchia's was built for the solves in the first place.
        is_finest = problem.request.need.is_for_a_fit and factor and not factor.unit_diagonal
        if (is_finest and least > _USABLE) or 1 / _STRONG < least < 1 < greatest < _STRONG * least:
            return self._replace(is_strong=True)
        builders = [Denoising(problem), Landmarks(problem)] if may_precondition else []
        return self._on_a_factor_from(builders, problem, Survey(), is_strong=True)

    def _on_a_factor_from(
        self, builders: list[Builder], problem: Problem, survey: Survey, is_strong: bool
    ) -> "IterativeSolver":
        """Return the solver on the first factor that the `builders` give, or else this one."""
        for builder in builders:
            factor = first_factor(builder, survey, "solves pay for a finer factor than the value")
            if isinstance(factor, Preconditioner):
                rest = factor.transform(problem.operator) if is_strong else factor.apply(problem)[0]
                return IterativeSolver(rest, factor.sides(problem), is_strong)
        return self

    def for_many(self, solves: float, problem: Problem, run: Run) -> "IterativeSolver":
        """Return a solver for so many `solves`: a better one than `run`'s, if entries allow."""
        least, greatest = run.tracker.pilot.extremes
        if greatest < _STRONG * least:
            return self
        cost = solves * steps_of_a_solve(run) * run.probes.step_cost()
        survey = Survey(tolerance_for(solves, problem.size) / 2, cost, _FACTOR_SHARE * cost)
        (incomplete := Incomplete(problem)).is_for_solves = True
        return self._on_a_factor_from([Assembling(problem), incomplete], problem, survey, False)

    def solve_remainder(self, right: Array, reductions: Array, budget: Budget) -> Array:
        """Solve with the remainder, cutting each column's residual by its reduction."""
        return conjugate_gradients(self.remainder, right, reductions, budget)

    def solve(self, block: Array, reductions: Array, budget: Budget) -> Array:
        """Solve with A, cutting each preconditioned residual by its reduction."""
        return self.sides.leave(self.solve_remainder(self.sides.enter(block), reductions, budget))

    def root_of_remainder(
        self, block: Array, accuracy: float, budget: Budget
    ) -> tuple[Array, float, Tridiagonals]:
        """Return ``inv(sqrt(B)) @ block``, its error bound, and the Lanczos matrices."""
        block = np.ascontiguousarray(block, self.remainder.dtype)
        return inverse_root_times(self.remainder, block, accuracy, budget)
