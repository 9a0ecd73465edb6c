"""The way from a user's matrix to the planner, which every determinant takes."""

from dataclasses import replace
from functools import partial

from operator_adapters import Operator

from .._core import (
    Estimate,
    Need,
    OutOfMatvecsError,
    Request,
    Route,
    SingularError,
    Subspace,
    singular,
    unknown,
)
from .._fitting import KeptRoute, keep_route
from .._paper import Plan, by_the_paper
from .._planning import Choices, determinant, pose, without_multiples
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
            if nullspace:
                operator, request = nullspace.lift(operator, request, settings.may_ground)
            choices, need = settings.choices(operator.shape[0]), request.need
            if not operator.shape[0]:
                return determinant(operator, request, choices, definite), None
            if isinstance(settings.method, Subspace | Plan):
                request = replace(request, need=Need())
                work = partial(_by_the_paper, settings.method, choices, definite)
                return with_fast_product(work, operator, request, choices.method), None
            scale = 1.0
            if need.is_kept or need.must_solve:
                if not choices.preconditioner:
                    operator, request, scale = without_multiples(operator, request, True)
                if need.must_solve or not _is_best_split(operator, choices, definite):
                    arguments = choices, definite, scale, before, derivatives
                    return keep_route(operator, request, *arguments)
            return determinant(operator, replace(request, need=Need()), choices, definite), None
    except OutOfMatvecsError:
        return unknown(request), None
    except SingularError as error:
        if definite:
            raise
        return singular(error, request), None


def _by_the_paper(
    method: Subspace | Plan, choices: Choices, definite: bool, operator: Operator, request: Request
) -> Estimate:
    return by_the_paper(pose(operator, request, choices, definite), method, choices.preconditioner)


def _is_best_split(operator: Operator, choices: Choices, definite: bool) -> bool:
    """Say whether exact parts give the value far sooner than a route that can solve would."""
    if (parts := operator.parts()) is None:
        return False
    if any(repeats > 1 for repeats, _ in parts.terms):
        return True  # These are the small factors of a Kronecker product.
    is_product = not (definite or parts.keeps_definite)
    return is_product and choices.method in (Route.AUTO, Route.EXACT) and not operator.assembly()
