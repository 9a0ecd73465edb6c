"""Conjugate gradients on the remainder of a factor, and the choice of that factor."""

from typing import NamedTuple

import numpy as np

from operator_adapters import Array, Operator, Sandwich

from .._core import Budget
from .._factors import FACTORS_FOR_SOLVES
from .._krylov import conjugate_gradients, inverse_root_times
from .._planning import Sampling
from .._problem import Problem, Sides

#: A remainder whose Ritz values lie within this ratio of each other needs no better factor.
_STRONG = 3.0
#: The columns that are solved for at once, if there are more.
_WIDEST = 16


class IterativeSolver(NamedTuple):
    """A remainder, and the maps between it and the operator."""

    remainder: Operator
    sides: Sides
    #: Whether the operator is a kernel, and the remainder near the identity.
    is_strong: bool

    @staticmethod
    def of(problem: Problem, sampling: Sampling, may_precondition: bool) -> "IterativeSolver":
        """Return the run's own, unless a kernel can have a far better one.

        A loose value needs only a rough factor, and an update keeps an old one while it will do.
        Solves would take many times the steps with either.
        """
        own = IterativeSolver(sampling.run.probes.operator, sampling.sides(problem), False)
        if problem.operator.nugget() is None or not problem.definite:
            return own
        least, greatest = sampling.run.tracker.pilot.extremes
        if 1 / _STRONG < least < 1 < greatest < _STRONG * least:
            return own._replace(is_strong=True)
        for build in FACTORS_FOR_SOLVES if may_precondition else ():
            if factor := build(problem):
                remainder = factor.transform(problem.operator)
                return IterativeSolver(remainder, factor.sides(problem), True)
        return own

    def solve_remainder(self, right: Array, reductions: Array, budget: Budget) -> Array:
        """Solve with the remainder, cutting each column's residual by its reduction."""
        units = np.maximum(abs(right).max(axis=0), 1e-300)
        solution = np.empty(right.shape, self.remainder.dtype)
        for first in range(0, len(units), _WIDEST):
            span = slice(first, first + _WIDEST)
            count = len(units[span])
            # Columns of zeros fill the block to a power of two, and take no step.
            block = np.zeros((len(right), 1 << (count - 1).bit_length()), solution.dtype)
            block[:, :count] = right[:, span] / units[span]
            goals = np.resize(reductions[span], block.shape[1])
            solution[:, span] = conjugate_gradients(self.remainder, block, goals, budget)[:, :count]
        return solution * units

    def solve(self, block: Array, reductions: Array, budget: Budget) -> Array:
        """Solve with the operator, in the same way."""
        return self.sides.leave(self.solve_remainder(self.sides.enter(block), reductions, budget))

    def inverse_root(self, block: Array, accuracy: float, budget: Budget) -> tuple[Array, float]:
        """Do what `KeptRoute.inverse_root` does: ``M @ inv(sqrt(B))`` is such a root."""
        image, error = self.root_of_remainder(self.sides.interleave(block), accuracy, budget)
        return self.sides.leave(image), error

    def root_of_remainder(
        self, block: Array, accuracy: float, budget: Budget
    ) -> tuple[Array, float]:
        block = np.ascontiguousarray(block, self.remainder.dtype)
        return inverse_root_times(self.remainder, block, accuracy, budget)

    def for_operator(self, operator: Operator) -> "IterativeSolver":
        """Return the solver with the same factor, for more accurate products."""
        back = self.sides.back
        return self._replace(remainder=Sandwich(back, operator, back) if back else operator)
