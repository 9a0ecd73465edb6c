"""From an adapted operator to its log-determinant, and to its derivatives."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import scipy.sparse as sp

from operator_adapters import Operator

from .._core import (
    SLQ,
    Bracket,
    Estimate,
    Need,
    Request,
    Route,
    check_general,
    check_hermitian,
    costs,
)
from .._factors import (
    DEFAULT_PRECONDITIONERS,
    FACTORIZATIONS,
    PRECONDITIONERS,
    STRUCTURES,
)
from .._krylov import logarithm_of
from .._problem import (
    Preconditioner,
    Problem,
    Source,
    Trial,
    require_full_structural_rank,
    with_fast_product,
)
from .._sampling import short_run
from .blocks import block_offers
from .outcome import Outcome, value_of
from .planner import Planner
from .recovering import Recoverer
from .sampling import start_run
from .structure import Split, without_multiples
from .substitution import substitute

#: The Lanczos steps that check the user's bounds, if a product is expensive and if it is not.
_FEW_STEPS, _MORE_STEPS = 8, 32


class Choices(NamedTuple):
    """The user's `method` and `preconditioner`, parsed."""

    method: Route | SLQ
    #: The preconditioner that the user passed, if any.
    preconditioner: Preconditioner | None = None
    #: Whether the planner may choose a preconditioner.
    may_precondition: bool = False


def pose(
    operator: Operator,
    request: Request,
    choices: Choices,
    definite: bool = True,
    derivatives: tuple[Operator, ...] = (),
) -> Problem:
    """Check a nonempty operator, as a Hermitian positive `definite` one or as a general one."""
    must = choices.method is Route.EXACT
    problem = partial(Problem, derivatives=derivatives, is_determinant=True, must_factorize=must)
    if definite:
        return problem(operator, check_hermitian(operator, request))
    request, norm = check_general(operator, request)
    if sp.issparse(matrix := operator.stored()):
        require_full_structural_rank(matrix)
    # The user's preconditioner is expected to bring the norm near 1, so nothing else rescales.
    norm = 1.0 if choices.preconditioner else norm
    return problem(operator, request, False, norm, choices.may_precondition)


def verify_bounds(problem: Problem) -> None:
    """Check the user's bounds against Ritz values, for routes that compute none of A itself."""
    if problem.request.low or problem.request.high:
        operator, request = replace(problem, may_balance=False).hermitian
        steps = _FEW_STEPS if operator.cost > costs.EXPENSIVE_STEP else _MORE_STEPS
        if steps := min(steps, request.budget.left // (16 * operator.products)):
            logarithm_of(operator, request).check_bounds(short_run(operator, request, steps))


def exact_planner(
    problem: Problem, may_factorize: bool = True, others: Iterable[Source] = ()
) -> Planner:
    """Return the planner for `problem`, knowing of the exact routes that are allowed."""
    # The routes in STRUCTURES give only the value, and derivatives need solves too.
    exact = [] if problem.derivatives or problem.request.need.must_solve else [*STRUCTURES]
    if may_factorize:
        exact += [*FACTORIZATIONS, partial(block_offers, _factorize), *others]
    return Planner(problem, exact, partial(start_run, problem, None))


def _factorize(block: Problem) -> Outcome:
    block.request = replace(block.request, need=Need(must_solve=True, sign=block.request.need.sign))
    return exact_planner(block).factorize()


def plan_determinant(problem: Problem, choices: Choices, splits: Iterable[Trial] = ()) -> Outcome:
    """Take the route that `choices` name, or the cheapest that they allow."""
    method, given = choices.method, choices.preconditioner
    if isinstance(method, Route) or given:
        verify_bounds(problem)
    if isinstance(method, SLQ):
        (sampling := start_run(problem, method, given)).run.finish()
        return sampling

    def solve(
        entries: Operator, request: Request, derivatives: tuple[Operator, ...]
    ) -> tuple[Outcome, Problem]:
        stored = pose(entries, request, choices, problem.definite, derivatives)
        return plan_determinant(stored, choices), stored

    recoverer = Recoverer(problem, partial(substitute, solve), method, choices.may_precondition)
    if method is Route.EXACT:
        return exact_planner(problem, others=[recoverer.offers]).factorize()
    if (outcome := recoverer.at_once()) is not None:
        return outcome
    trials = [*splits, recoverer.offers]
    planner = exact_planner(problem, method is not Route.ITERATIVE)
    if choices.may_precondition:
        return planner.solve(DEFAULT_PRECONDITIONERS, [*PRECONDITIONERS, *trials])
    return planner.solve(trials=trials, given=given)


def determinant(operator: Operator, request: Request, choices: Choices, definite: bool) -> Estimate:
    """Return ``logdet(A)`` if it is to be `definite`, and otherwise ``log|det A|``."""
    if operator.shape[0] == 0:
        return request.estimate(Bracket(0.0), True, "exact, an empty matrix")
    splits: list[Trial] = []
    if isinstance(choices.method, Route) and not choices.preconditioner:
        operator, request, _ = without_multiples(operator, request, positive_only=definite)

        def solve(part: Operator, request: Request, method: Route) -> Estimate:
            return determinant(part, request, choices._replace(method=method), definite)

        if split := Split.of(operator, request, choices.method, solve, definite):
            if not split.is_sure_to_pay:
                splits.append(split.offers)
            elif (result := split.estimate(request)) is not None:
                return result

    def whole(operator: Operator, request: Request) -> Estimate:
        problem = pose(operator, request, choices, definite)
        return value_of(plan_determinant(problem, choices, splits), problem)

    return with_fast_product(whole, operator, request, choices.method)
