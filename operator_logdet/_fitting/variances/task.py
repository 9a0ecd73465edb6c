"""The inputs that both estimators of the variances share, and their division of the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

from operator_adapters import Array

from ..._core import Request
from ..._problem import Problem
from ..._sampling import Probes, quantile
from ..solvers import IterativeSolver

#: The share of the tolerance that the solves' and the square roots' own errors may take.
_SOLVER_SHARE = 0.04


class Task(NamedTuple):
    """The task of finding ``diag(inv(A))`` to the request's `rtol`.

    `project` removes any null space, and is applied on both sides of the inverse.
    """

    solver: IterativeSolver
    problem: Problem
    project: Callable[[Array], Array]
    request: Request
    #: The columns in a block, a power of two.
    width: int

    @property
    def goal(self) -> float:
        """The relative error that an entry may have in all."""
        return (self.request.rtol or 0.0) * self.request.share

    @property
    def accuracy(self) -> float:
        """The part of the goal that the solver may take."""
        return _SOLVER_SHARE * min(self.goal, 1.0)

    @property
    def tolerance(self) -> float:
        """The part that is left for the sampling."""
        return (self.goal - self.accuracy) / (1 + 2 * self.accuracy)

    @property
    def step_cost(self) -> float:
        return Probes(self.solver.remainder).step_cost()

    def quantile(self, freedom: float) -> float:
        """Return Student's quantile for the request's confidence."""
        return quantile(self.request.confidence, freedom)
