"""The way from a user's matrix to the policy, which every determinant takes."""

from dataclasses import replace

from operator_adapters import Operator

from .._core import (
    Estimate,
    Need,
    OutOfMatvecsError,
    Request,
    SingularError,
    Subspace,
    singular,
    unknown,
)
from .._fitting import KeptRoute, keep_route
from .._paper import Plan, by_the_paper
from .._planning import (
    determinant,
    factor_of,
    is_best_split,
    pose,
    read_through,
    without_multiples,
)
from .._problem import Nullspace, blaming, with_fast_product
from .keywords import Settings


def plan_call(
    operator: Operator,
    request: Request,
    settings: Settings,
    definite: bool = True,
    nullspace: Nullspace | None = None,
    before: KeptRoute | None = None,
    derivatives: tuple[Operator, ...] = (),
) -> tuple[Estimate, KeptRoute | None]:
    """Return the value, and a route to keep if the request needs one and the value has left one."""
    try:
        with blaming(nullspace):
            operator = read_through(operator, request, settings.mode)
            if nullspace:
                operator, request = nullspace.lift(operator, request, settings.may_ground)
            route = settings.route(operator.shape[0], definite)
            if not operator.shape[0]:
                return determinant(operator, request, route, definite), None
            if isinstance(settings.method, Subspace | Plan):

                def work(operator: Operator, request: Request) -> Estimate:
                    problem = pose(operator, request, route, definite)
                    return by_the_paper(problem, settings.method, factor_of(problem, route))

                request = replace(request, need=Need())
                return with_fast_product(work, operator, request, route.method), None
            need = request.need
            if need.is_kept or need.must_solve:
                scale = 1.0
                if not route.preconditioner:
                    operator, request, scale = without_multiples(operator, request, True)
                if need.must_solve or not is_best_split(operator, request, route, definite):
                    arguments = route, definite, scale, before, derivatives
                    return keep_route(operator, request, *arguments)
            return determinant(operator, replace(request, need=Need()), route, definite), None
    except OutOfMatvecsError:
        return unknown(request), None
    except SingularError as error:
        if definite:
            raise
        return singular(error, request), None
