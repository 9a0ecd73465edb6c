"""A route that is kept: for solves, for gradients, and for new values of the same operator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from operator_adapters import Operator

from .._core import SLQ, Estimate, Need, OutOfMatvecsError, Request, Route, is_our_own
from .._planning import (
    Choices,
    Outcome,
    exact_planner,
    plan_determinant,
    pose,
    remainder_of,
    start_run,
    value_of,
    verify_bounds,
)
from .._problem import (
    GRADIENT_MARGIN,
    Factorization,
    Kept,
    Preconditioner,
    Problem,
    covers,
    with_fast_product,
)
from .._sampling import Recipe, Replay, Run

#: The share of the tolerance that a new run aims for, so that it still serves nearby operators.
_HEADROOM = 0.85


@dataclass(frozen=True)
class KeptRoute:
    """The planner's outcome for one operator."""

    #: The operator with its exact products; the problem's may be fast ones.
    operator: Operator
    problem: Problem
    choices: Choices
    outcome: Outcome
    value: Estimate
    recipe: Recipe | None

    @property
    def can_solve(self) -> bool:
        return isinstance(self.outcome, Run | Factorization)

    @property
    def factor(self) -> Preconditioner | None:
        return remainder_of(self.outcome).factor if isinstance(self.outcome, Run) else None

    @property
    def fixed(self) -> SLQ | None:
        return self.choices.method if isinstance(self.choices.method, SLQ) else None

    def problem_for(self, derivatives: tuple[Operator, ...], request: Request) -> Problem:
        """Return the problem with `derivatives`, under the budget of a later `request`."""
        fresh = {name: getattr(request, name) for name in ("budget", "monitor", "rng", "executor")}
        own = replace(self.problem.request, **fresh)
        return replace(self.problem, request=own, derivatives=derivatives, surveys={})


def start_replay(
    problem: Problem,
    fixed: SLQ | None,
    factor: Preconditioner | None,
    recipe: Recipe,
    may_give_up: bool = False,
) -> Replay:
    """Set up a run of `recipe` on what `factor` leaves."""
    kind = partial(Replay, recipe=recipe, may_give_up=may_give_up)
    run = start_run(problem, fixed, factor, kind=kind)
    assert isinstance(run, Replay)
    return run


def keep_route(
    operator: Operator,
    request: Request,
    choices: Choices,
    definite: bool,
    before: KeptRoute | None = None,
) -> KeptRoute:
    """Follow the route taken `before`, if it still meets the tolerance, or else plan one."""

    def work(fast: Operator, request: Request) -> KeptRoute:
        problem = pose(fast, request, choices, definite)
        problem.kept = before.problem.kept.copy() if before else Kept(is_wanted=True)
        problem.request = replace(problem.request, need=Need(is_kept=True))
        if before and (outcome := _follow(before, problem, choices.preconditioner)) is not None:
            return KeptRoute(
                operator, problem, choices, outcome, value_of(outcome, problem), before.recipe
            )
        # The points may have moved apart, as they do under a length scale for each dimension.
        problem.kept.neighbours = None
        strict = replace(problem, request=replace(problem.request, share=_HEADROOM * request.share))
        outcome, recipe = plan_determinant(strict, choices), None
        if isinstance(outcome, Run):
            if (factor := remainder_of(outcome).factor) and factor.follows:
                outcome.use_mean()  # as the gradient will
            recipe = outcome.recipe()
            outcome.relax(problem.request.share)
        problem.entries = strict.entries
        return KeptRoute(operator, problem, choices, outcome, value_of(outcome, problem), recipe)

    return with_fast_product(work, operator, request, choices.method, margin=GRADIENT_MARGIN)


def _follow(before: KeptRoute, problem: Problem, given: Preconditioner | None) -> Outcome | None:
    if problem.operator.dtype != before.problem.operator.dtype:
        return None
    if isinstance(before.outcome, Factorization):
        if not (before.outcome.is_dense or _has_no_new_entries(problem, before.problem)):
            return None
        verify_bounds(problem)
        return exact_planner(problem, must_solve=True).exact_within(math.inf)
    if before.recipe is None:
        return None
    if isinstance(before.choices.method, Route) or before.choices.preconditioner:
        verify_bounds(problem)
    is_final = bool(before.fixed and before.fixed.probes and before.fixed.steps)
    budget, matvecs = problem.request.budget, before.recipe.steps * problem.operator.products
    if not is_final and (
        not before.value.converged or (budget.chosen and 2 * matvecs > budget.left)
    ):
        return None  # a replay that failed would leave a new plan too little
    # The user may have changed their preconditioner in place, so it is read again.
    for factor in [given] if given else factors_for(before, problem):
        try:
            run = start_replay(problem, before.fixed, factor, before.recipe, not is_final).finish()
        except (OutOfMatvecsError, ValueError) as error:
            # An old factor may leave a sound matrix singular to rounding. A new plan will tell.
            if not is_our_own(error):
                raise
            continue
        if is_final or problem.request.monitor.stopped:
            return run
        if run.is_complete and run.estimate.converged:
            return run
    return None


def _has_no_new_entries(problem: Problem, before: Problem) -> bool:
    """Say whether the fill is no worse than before. A few new entries can multiply it."""
    if before.entries is None or (entries := problem.assembled()) is None:
        return False
    return covers(before.entries, entries)


def factors_for(before: KeptRoute, problem: Problem) -> Iterator[Preconditioner | None]:
    """Yield the factors to try, the smoothest first."""
    if (factor := before.factor) is None:
        yield None
        return
    problem.request.monitor.show("updating the factor")
    if not factor.is_smooth and (same := factor.reused(problem)):
        yield same
    if renewed := factor.renewed(problem):
        yield renewed
