"""Planning a route to keep, or repeating the one that was kept for earlier values."""

from operator_adapters import Operator

from .._core import Estimate, Request
from .._planning import Outcome, Route, Sampling, Substitution, pose, value_of
from .._problem import GRADIENT_MARGIN, Factorization, Problem, with_fast_product
from .factorized import Factorized
from .kept_route import KeptRoute, repeat_or_plan
from .sampled import Sampled
from .substituted import Corrected


def keep_route(
    operator: Operator,
    request: Request,
    route: Route,
    definite: bool,
    scale: float = 1.0,
    before: KeptRoute | None = None,
    derivatives: tuple[Operator, ...] = (),
) -> tuple[Estimate, KeptRoute | None]:
    """Return the value and its route, or None for a route that cannot solve.

    The route taken `before` is repeated if it still meets the tolerance. Any `derivatives` are
    those of a gradient that follows at once, and count in the choice of a route.
    """

    def work(fast: Operator, request: Request) -> tuple[Estimate, KeptRoute | None]:
        last = before if before and before.problem.operator.dtype == fast.dtype else None
        problem = pose(fast, request, route, definite, derivatives)
        outcome, problem = repeat_or_plan(problem, route, last)
        return value_of(outcome, problem), _route(operator, scale, problem, route, outcome)

    return with_fast_product(work, operator, request, route.method, margin=GRADIENT_MARGIN)


def _route(
    operator: Operator, scale: float, problem: Problem, route: Route, outcome: Outcome
) -> KeptRoute | None:
    common = operator, scale, problem, route
    if isinstance(outcome, Substitution):
        inner = _route(outcome.problem.operator, scale, outcome.problem, route, outcome.outcome)
        return inner and Corrected(*common, outcome, inner)
    if isinstance(outcome, Sampling):
        return Sampled(*common, *outcome)
    return Factorized(*common, outcome) if isinstance(outcome, Factorization) else None
