"""Incomplete factors of a sparse matrix S that is only near the operator A.

The ladder is climbed for S. Each of its factors is then put around A's own product, so the run
measures what S lacks together with what the factor does.
"""

from dataclasses import dataclass, replace
from typing import Any

from operator_adapters import Array, Derived, Operator, convert

from ..._core import Request
from ..._problem import Preconditioner, Problem, Sides, Survey, is_structurally_singular
from . import ladder

#: A further rung is tried only if the last one has cut the forecast to this share.
_PROGRESS = 0.5


class _Enclosed(Derived):
    """``inv(L) @ A @ inv(U)``, where `solves` has the two inverses."""

    def __init__(self, operator: Operator, solves: Sides) -> None:
        super().__init__(operator)
        assert solves.into is not None and solves.back is not None
        self.solves = solves
        self.dtype, self.shape = solves.back.dtype, solves.back.shape
        self.cost += solves.into.cost + solves.back.cost

    def apply(self, block: Array) -> Array:
        return self.solves.enter(self.inner.multiply(self.solves.leave(block)))

    def apply_adjoint(self, block: Array) -> Array:
        solves = self.solves.adjoint()
        return solves.enter(self.inner.multiply(solves.leave(block), adjoint=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _FactorOfApproximation(Preconditioner):
    factor: ladder.IncompleteFactor
    keeps_order, leaves_outliers = False, True

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        named = replace(self.factor, name=self.name)
        return named.finish(_Enclosed(problem.operator, self.factor.solves), problem)

    def sides(self, problem: Problem) -> Sides:
        solves = self.factor.solves
        if problem.definite:
            return solves
        return solves.with_normal_equations(_Enclosed(problem.operator, solves))


class IncompleteNearby(ladder.Incomplete):
    """Builds the incomplete factors of a CSR `matrix` as preconditioners for the `problem`."""

    def __init__(self, problem: Problem, matrix: Any) -> None:
        super().__init__(Problem(convert(matrix), problem.request, problem.definite))
        self.problem.product_cost = problem.operator.cost
        is_indefinite = problem.definite and matrix.diagonal().real.min() <= 0
        self._may_gain = not (is_indefinite or is_structurally_singular(matrix))

    def applies(self) -> bool:
        return self._may_gain and super().applies()

    def build(self, survey: Survey) -> Preconditioner | None:
        self._before = survey.forecast
        if not isinstance(factor := super().build(survey), ladder.IncompleteFactor):
            return None
        name = f"{factor.name} of recovered entries"
        return _FactorOfApproximation(name, factor.inverse_factor, factor.logdet, factor=factor)

    def learn(self, survey: Survey) -> None:
        super().learn(survey)
        # The ladder expects a lower threshold to cure any variance, but none cures what S lacks.
        self._may_gain = survey.forecast <= _PROGRESS * self._before
