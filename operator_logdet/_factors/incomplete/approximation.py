"""Incomplete factors of a sparse matrix S that is only near the operator A.

The ladder is climbed for S. Each of its factors is then put around A's own product, so the run
measures what S lacks together with what the factor does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from operator_adapters import Array, Derived, Operator, convert

from ..._core import Request
from ..._problem import Offers, Preconditioner, Problem, Reply, Sides, is_structurally_singular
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


def _around_the_operator(build: Callable[[], object]) -> object:
    if not isinstance(factor := build(), ladder.IncompleteFactor):
        return factor
    name = f"{factor.name} of recovered entries"
    return _FactorOfApproximation(name, factor.inverse_factor, factor.logdet, factor=factor)


def factors_of_approximation(matrix: Any, problem: Problem, reply: Reply) -> Offers:
    """Offer the incomplete factors of a CSR `matrix` as preconditioners for the problem."""
    if is_structurally_singular(matrix) or (problem.definite and matrix.diagonal().real.min() <= 0):
        return
    nearby = Problem(convert(matrix), problem.request, problem.definite)
    nearby.product_cost = problem.operator.cost
    offers, best = ladder.offers(nearby, reply), reply.best
    offer = next(offers, None)
    while offer is not None:
        reply = yield offer._replace(build=partial(_around_the_operator, offer.build))
        # The ladder expects a lower threshold to cure any variance, but none cures what S lacks.
        if reply.survey is not None and reply.survey.forecast > _PROGRESS * best:
            return
        best = reply.survey.forecast if reply.survey else best
        try:
            offer = offers.send(reply)
        except StopIteration:
            return
