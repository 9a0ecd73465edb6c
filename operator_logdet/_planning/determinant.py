"""From an adapted operator to its log-determinant, and to its derivatives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import scipy.sparse as sp

from operator_adapters import EPS, Operator

from .._core import (
    SLQ,
    Bracket,
    Estimate,
    Request,
    Route,
    SingularError,
    check_general,
    check_hermitian,
    costs,
)
from .._factors import (
    DEFAULT_PRECONDITIONERS,
    FACTORIZATIONS,
    PRECONDITIONERS,
    STRUCTURES,
    Eigenvalues,
)
from .._krylov import logarithm_of
from .._problem import (
    Factorization,
    Preconditioner,
    Problem,
    Sides,
    Slope,
    Source,
    is_structurally_singular,
    with_fast_product,
)
from .._sampling import Probes, Run, Traces, short_run
from .blocks import block_offers
from .planner import Outcome, Planner, Reduction
from .structure import Split

#: A product dearer than this gets a shorter check of the user's bounds.
_FEW_STEPS, _MORE_STEPS = 8, 32
#: A fit by the gradient of N probes loses ``1 / (2 N)`` in log-likelihood for each parameter. Under
#: a factor that is kept as it is, that gradient is the slope of the value from the same probes.
_FOR_A_GRADIENT = 64


class Choices(NamedTuple):
    """The user's `method` and `preconditioner`, parsed."""

    method: Route | SLQ
    #: The user's own.
    preconditioner: Preconditioner | None = None
    #: Whether the planner may choose one.
    may_precondition: bool = False
    #: Whether the route must leave something to solve with.
    must_solve: bool = False


def pose(
    operator: Operator,
    request: Request,
    choices: Choices,
    definite: bool = True,
    derivatives: tuple[Operator, ...] = (),
) -> Problem:
    """Check a nonempty operator, as a Hermitian positive `definite` one or as a general one."""
    if definite:
        return Problem(operator, check_hermitian(operator, request), derivatives=derivatives)
    request, norm = check_general(operator, request)
    # No route may see such a matrix: products miss its null space, and it corrupts SuperLU.
    if sp.issparse(matrix := operator.stored()) and is_structurally_singular(matrix):
        raise SingularError("no choice of one entry from each row and column avoids a zero")
    # The user's preconditioner is what brings the scale to 1.
    norm = 1.0 if choices.preconditioner else norm
    return Problem(operator, request, False, norm, choices.may_precondition, derivatives)


def verify_bounds(problem: Problem) -> None:
    """Hold the user's bounds against Ritz values, for routes that will see none of their own."""
    if problem.request.low or problem.request.high:
        operator, request = replace(problem, may_balance=False).hermitian
        steps = _FEW_STEPS if operator.cost > costs.EXPENSIVE_STEP else _MORE_STEPS
        if steps := min(steps, request.budget.left // (16 * operator.products)):
            logarithm_of(operator, request).check_bounds(short_run(operator, request, steps))


@dataclass(frozen=True)
class Remainder:
    """The `operator` that a run probes, and how that came from the problem."""

    problem: Problem
    factor: Preconditioner | None
    operator: Operator

    @cached_property
    def sides(self) -> Sides:
        return self.factor.sides(self.problem) if self.factor else self.problem.sides

    @cached_property
    def slopes(self) -> list[Slope]:
        if not self.problem.derivatives:
            return []
        if self.factor and self.problem.request.need.is_kept:
            return self.factor.slopes(self.problem, self.operator)
        return self.problem.slopes(self.sides, self.operator)


def remainder_of(run: Run) -> Remainder:
    """Return what `start_run` set a run up on."""
    assert isinstance(run.origin, Remainder)
    return run.origin


def start_run(
    problem: Problem,
    fixed: SLQ | None,
    factor: Reduction,
    is_trial: bool = False,
    kind: Callable[..., Run] = Run,
    exact_traces: bool = True,
) -> Run:
    """Set up a run on what `factor` leaves: plain if `fixed` is given, else variance-reduced."""
    (operator, request), mean, least = problem.hermitian, None, 1
    if isinstance(factor, Preconditioner):
        operator, request = factor.apply(problem)
        mean = 1.0 if factor.unit_diagonal else None
        least = _FOR_A_GRADIENT if problem.request.need.is_kept and not factor.is_smooth else 1
    remainder = Remainder(problem, factor if isinstance(factor, Preconditioner) else None, operator)
    run = kind(
        Probes(operator, derivatives=tuple(slope.operator for slope in remainder.slopes)),
        [logarithm_of(operator, request)],
        request,
        fixed or SLQ(),
        None if fixed else Traces(operator, mean, exact_traces),
        pole=0.0 if problem.derivatives else None,
        is_trial=is_trial,
        least_probes=least,
    )
    run.origin = remainder
    return run


def exact_planner(
    problem: Problem, may_factorize: bool = True, must_solve: bool = False
) -> Planner:
    """Return the planner for `problem`, knowing of the exact routes that are allowed."""
    # Structure gives the value alone, with nothing to solve with.
    exact = [] if problem.derivatives or must_solve else [*STRUCTURES]
    if may_factorize:
        exact += [*FACTORIZATIONS, partial(block_offers, _factorize)]
    return Planner(problem, exact, partial(start_run, problem, None))


def _factorize(problem: Problem) -> Outcome:
    return exact_planner(problem, must_solve=True).factorize()


def plan_determinant(problem: Problem, choices: Choices, splits: Iterable[Source] = ()) -> Outcome:
    """Take the route that `choices` name, or the cheapest that they allow."""
    method, given = choices.method, choices.preconditioner
    if isinstance(method, Route) or given:
        verify_bounds(problem)
    if isinstance(method, SLQ):
        return start_run(problem, method, given).finish()
    planner = exact_planner(problem, method is not Route.ITERATIVE, choices.must_solve)
    if method is Route.EXACT:
        return planner.factorize()
    if choices.may_precondition:
        return planner.solve(DEFAULT_PRECONDITIONERS, [*PRECONDITIONERS, *splits])
    return planner.solve(trials=splits, given=given)


def value_of(outcome: Outcome, problem: Problem) -> Estimate:
    """Return the log-determinant that `outcome` gives."""
    request = problem.request
    if isinstance(outcome, Eigenvalues):
        if problem.definite:
            outcome.require_within(request).require_definite(0.0, "it")
        elif abs(outcome.values).min() <= outcome.noise:
            raise SingularError("it has an eigenvalue that is zero to rounding")
        return outcome.logdet(request)
    if isinstance(outcome, Factorization):
        if problem.definite and outcome.closeness(EPS) > 1:
            raise SingularError("it has an eigenvalue that is zero to rounding")
        return outcome.estimate(request)
    return outcome.estimate if isinstance(outcome, Run) else outcome


def determinant(operator: Operator, request: Request, choices: Choices, definite: bool) -> Estimate:
    """Return ``logdet(A)`` if it is to be `definite`, and otherwise ``log|det A|``."""
    if operator.shape[0] == 0:
        return request.estimate(Bracket(0.0), True, "exact, an empty matrix")
    splits: list[Source] = []
    if isinstance(choices.method, Route) and not choices.preconditioner:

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
