"""From an adapted operator to its log-determinant, by way of its parts if it has any."""

from dataclasses import replace

from operator_adapters import Operator

from .._core import Bracket, Estimate, Mode, Request
from .._problem import with_fast_product
from .outcome import value_of
from .posing import pose
from .route import Route
from .run_route import run_route
from .structure import Split, Splitting, without_multiples


def determinant(operator: Operator, request: Request, route: Route, definite: bool) -> Estimate:
    """Return ``logdet(A)`` if it is to be `definite`, and otherwise ``log|det A|``."""
    if operator.shape[0] == 0:
        return request.estimate(Bracket(0.0), True, "exact, an empty matrix")
    splits: list[Split] = []
    if isinstance(route.method, Mode) and not route.preconditioner:
        operator, request, _ = without_multiples(operator, request, positive_only=definite)
    if isinstance(route.method, Mode) and not route.is_for_the_whole:

        def solve(part: Operator, request: Request, method: Mode) -> Estimate:
            return determinant(part, request, replace(route, method=method), definite)

        if split := Split.of(operator, request, route.method, solve, definite):
            if not split.is_sure_to_pay:
                splits.append(split)
            elif (result := split.estimate(request)) is not None:
                return result

    def whole(operator: Operator, request: Request) -> Estimate:
        problem = pose(operator, request, route, definite)
        steps = [Splitting(problem, split) for split in splits]
        return value_of(run_route(problem, route, steps), problem)

    return with_fast_product(whole, operator, request, route.method)
