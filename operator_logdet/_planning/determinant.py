"""From an adapted operator to its log-determinant, by way of its parts if it has any."""

from dataclasses import replace

from operator_adapters import Operator

from .._core import Bracket, Estimate, Mode, Request, costs
from .._problem import with_fast_product
from .identities import Split, Splitting, identity_of, price_of_factors, without_multiples
from .outcome import value_of
from .posing import pose
from .route import Route
from .run_route import run_route


def determinant(operator: Operator, request: Request, route: Route, definite: bool) -> Estimate:
    """Return ``logdet(A)`` if it is to be `definite`, and otherwise ``log|det A|``."""
    if operator.shape[0] == 0:
        return request.estimate(Bracket(0.0), True, "exact, an empty matrix")
    splits: list[Split] = []
    if isinstance(route.method, Mode) and not route.preconditioner:
        operator, request, _ = without_multiples(operator, request, positive_only=definite)
    if split := _split_of(operator, request, route, definite):
        if split.is_sure_to_pay:
            if (result := split.estimate(request)) is not None:
                return result
        elif route.method is Mode.AUTO or split.setting_up < costs.INSTANT:
            splits.append(split)

    def whole(operator: Operator, request: Request) -> Estimate:
        problem = pose(operator, request, route, definite)
        steps = [Splitting(problem, split) for split in splits]
        return value_of(run_route(problem, route, steps), problem)

    return with_fast_product(whole, operator, request, route.method)


def _split_of(operator: Operator, request: Request, route: Route, definite: bool) -> Split | None:
    if not isinstance(route.method, Mode) or route.is_for_the_whole:
        return None

    def solve(part: Operator, request: Request, method: Mode, definite: bool) -> Estimate:
        return determinant(part, request, replace(route, method=method), definite)

    identity = identity_of(operator, definite, request)
    return Split(identity, route.method, solve) if identity and identity.may_sample else None


def is_best_split(operator: Operator, request: Request, route: Route, definite: bool) -> bool:
    """Say whether the parts give the value far sooner than any route that could also solve.

    That is so for a product whose factors are too large to factorize, or may not be.
    """
    split = _split_of(operator, request, route, definite)
    if split is None or split.identity.name not in ("product", "Kronecker product", "inverse"):
        return False
    if split.identity.name == "product" and (operator.assembly() or operator.neighbourhoods()):
        return False
    if route.method is Mode.ITERATIVE:
        return split.identity.name != "product"
    return price_of_factors(split.identity, split.parts).total > costs.LONG_WAIT
