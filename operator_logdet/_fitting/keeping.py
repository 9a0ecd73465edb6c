"""Planning a route to keep, or repeating the one that was kept for earlier values."""

from dataclasses import replace

from operator_adapters import Operator

from .._core import Estimate, Request
from .._planning import Choices, Outcome, Sampling, plan_determinant, pose, value_of
from .._problem import GRADIENT_MARGIN, Factorization, Problem, with_fast_product
from .factorized import Factorized
from .route import KeptRoute
from .sampled import Sampled

#: The share of the tolerance that a new run aims for, so that it still serves nearby operators.
_HEADROOM = 0.85


def keep_route(
    operator: Operator,
    request: Request,
    choices: Choices,
    definite: bool,
    scale: float = 1.0,
    before: KeptRoute | None = None,
    derivatives: tuple[Operator, ...] = (),
) -> tuple[Estimate, KeptRoute | None]:
    """Return the value and its route, unless that gives the value alone.

    The route taken `before` is repeated if it still meets the tolerance. Any `derivatives` are
    those of a gradient that follows at once, and count in the choice of a route.
    """

    def work(fast: Operator, request: Request) -> tuple[Estimate, KeptRoute | None]:
        problem, outcome = pose(fast, request, choices, definite, derivatives), None
        if before and before.problem.operator.dtype == fast.dtype:
            problem.kept = before.problem.kept.copy()
            outcome = before.repeat(problem, choices)
        if outcome is None:
            outcome, problem = _plan(problem, choices)
        value, common = value_of(outcome, problem), (operator, scale, problem, choices)
        if isinstance(outcome, Sampling):
            return value, Sampled(*common, *outcome)
        return value, Factorized(*common, outcome) if isinstance(outcome, Factorization) else None

    return with_fast_product(work, operator, request, choices.method, margin=GRADIENT_MARGIN)


def _plan(problem: Problem, choices: Choices) -> tuple[Outcome, Problem]:
    """Plan afresh. Return the problem too, with whatever the planner has learnt about it."""
    # Neighbours and scalings that no longer suit the values may be why the last route failed.
    problem.kept.neighbours = problem.kept.balancing = None
    share = problem.request.share * (_HEADROOM if problem.request.need.is_kept else 1.0)
    strict = replace(problem, request=replace(problem.request, share=share))
    outcome = plan_determinant(strict, choices)
    if isinstance(outcome, Sampling):
        if outcome.factor and outcome.factor.follows(problem):
            outcome.run.use_mean()
        outcome.run.relax(problem.request.share)
    return outcome, replace(strict, request=problem.request)
