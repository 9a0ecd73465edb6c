"""A matrix with the routes that are kept for it. `Prepared` is its public face."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from operator_adapters import Array, Operator

from .._core import (
    Direct,
    Estimate,
    Mode,
    Need,
    OutOfMatvecsError,
    Request,
    UnsolvableError,
    Witness,
    adapt,
)
from .._factors import DiagonalFactor, UsersPreconditioner, borrowed, from_user
from .._fitting import Corrected, Factorized, KeptRoute, Sampled, System, tolerance_for
from .._problem import Factorization, Nullspace, Preconditioner, blaming
from .call import plan_call
from .keywords import Settings, open_request, with_history

#: Before many unpreconditioned solves, the determinant is estimated again at a tight tolerance.
#: That leads the policy to recover entries or to fit a transform, which then precondition the
#: solves. It may take this share of the matvecs that the solves would have taken.
_REPLANNING_SHARE = 0.1
#: It is not tried with fewer matvecs than the first of these, and is held to the second.
_REPLANNING_MATVECS = 500, 4000


class KeptMatrix:
    """The `operator` with its `logdet`, and the `route` that gave that, if it can solve."""

    logdet: Estimate

    def __init__(
        self, A: Any, settings: Settings, need: Need, hermitian: bool = True, basis: Any = None
    ) -> None:
        self.settings, self._need, self.hermitian = settings, need, hermitian
        self.route: KeptRoute | None = None
        with open_request(settings) as request:
            operator = adapt(A, request)
            self.size = int(operator.shape[0])
            self.nullspace = Nullspace.of(basis, self.size)
            self._estimate(operator, request)

    def _estimate(self, operator: Operator, request: Request) -> None:
        """Take `operator` in place of the last one, and repeat that one's route if it serves."""
        self.operator, before = operator, self.route
        #: A route that is planned only once it is needed, if the value has left none.
        self._second_route: KeptRoute | None = None
        #: For the last solve's tolerance, the operator whose products are accurate enough.
        self._residual_operators: dict[float, Operator] = {}
        #: A record of the operator, which shows later whether it has been changed in place.
        self._witness: Witness | None = None
        with suppress(OutOfMatvecsError):
            self._witness = Witness(operator, request)
        arguments = self.settings, self.hermitian, self.nullspace, before
        value, self.route = plan_call(operator, replace(request, need=self._need), *arguments)
        self.logdet = with_history(value, request)

    def updated(self, A: Any) -> Self:
        """Return a copy for the new values `A`, which repeats this one's route if it can."""
        new = copy.copy(self)
        with open_request(self.settings) as request:
            if (operator := adapt(A, request)).shape != self.operator.shape:
                raise ValueError(
                    f"update needs a matrix of the same shape, {self.operator.shape}, not "
                    f"{operator.shape}. Call prepare for a new problem."
                )
            new._estimate(operator, request)
        return new

    def require_definite(self, name: str) -> None:
        if not self.hermitian:
            raise ValueError(
                f"{name} needs a positive definite matrix, prepared with hermitian=True."
            )

    def require_covariance(self, name: str) -> None:
        if not self.hermitian or self.operator.dtype.kind == "c":
            raise ValueError(
                f"{name} needs a covariance: a real matrix, prepared with hermitian=True."
            )

    def _require_unchanged(self, name: str, later: Request) -> None:
        if self._witness and not self._witness.still_holds(later):
            raise ValueError(
                f"{name} was changed in place after it was prepared. Call update with it, and use "
                "the result; or prepare a copy."
            )

    def solving_route(self, later: Request) -> KeptRoute:
        """Return the value's route. If that cannot solve, plan one within the `later` budget."""
        route = self.route or self._second_route
        self._require_unchanged("The matrix", later)
        if self.logdet == -math.inf:
            raise UnsolvableError(f"The matrix is {self.logdet.method}.")
        if route is None:
            with later.budget.portion(2):
                value, route = self._planned_to_solve(later, spectrum=None, atol=None)
            if (route is None and value._is_exact) or value == -math.inf:
                raise UnsolvableError("The matrix is too ill-conditioned to be factorized.")
            if route is None:
                raise OutOfMatvecsError
            self._second_route = route
        if isinstance(own := route.route.preconditioner, Preconditioner):
            own.inverse_factor.refresh()
        return route

    def as_preconditioner(
        self, size: int, definite: bool, is_sent: bool
    ) -> Preconditioner | Operator:
        """Return the kept factor, if it can serve another matrix. Otherwise return this matrix.

        A direct solver's factor cannot serve if it `is_sent` to an executor.
        """
        if size != self.size:
            return from_user(self.operator, size)
        with open_request(self.settings.unwatched(max_matvecs=None)) as later:
            self._require_unchanged("The preconditioner's matrix", later)
        route = self.route.inner if isinstance(self.route, Corrected) else self.route
        factor: Preconditioner | Factorization | None = None
        if route and isinstance(own := route.route.preconditioner, UsersPreconditioner):
            if definite == self.hermitian:
                return from_user(own.given, size)
        elif isinstance(route, Sampled) and definite and self.hermitian:
            if route.factor is None and route.problem.is_closure:
                return DiagonalFactor("", np.full(size, route.scale))  # Its value needed none.
            factor = route.factor and route.factor.reused(route.problem)
        elif isinstance(route, Factorized) and definite and self.hermitian and not is_sent:
            factor = route.factors if route.factors.root().shape[1] == size else None
        if route and factor:
            return borrowed(factor, route.problem, "your preconditioner", route.scale)
        if route and route.problem.is_closure and isinstance(route.route.preconditioner, Operator):
            return route.route.preconditioner
        return route.operator if route and route is not self.route else self.operator

    def system(self, later: Request, solves: float = 0.0) -> System:
        """Return the system for many `solves`: on a new route, if a loose value left no factor."""
        route, (fewest, most) = self.solving_route(later), _REPLANNING_MATVECS
        matvecs = min(_REPLANNING_SHARE * solves * route.bare_matvecs, later.budget.left / 2, most)
        if matvecs >= fewest and self.logdet.error > (atol := tolerance_for(solves, self.size)):
            with later.budget.at_most(int(matvecs)):
                route = self._planned_to_solve(later, atol=atol)[1] or route
        return System(route, self.operator, self.nullspace, later)

    def solve(self, block: Array, rtol: float, later: Request) -> tuple[Array, Array]:
        """Return the solution of least norm, and each column's relative residual."""
        system = self.system(later)
        if known := self._residual_operators.get(rtol):
            system.operator = known
        else:
            system.refine_products(rtol / 2)
            self._residual_operators = {rtol: system.operator}
        with blaming(self.nullspace):
            return system.solve(block, rtol)

    def _planned_to_solve(
        self, later: Request, **changes: Any
    ) -> tuple[Estimate, KeptRoute | None]:
        method = self.settings.method
        method = method if isinstance(method, Mode | Direct) else Mode.ITERATIVE
        settings = self.settings.unwatched(rtol=None, method=method, **changes)
        with open_request(settings) as request:
            need = self._need._replace(must_solve=True)
            request = replace(request, budget=later.budget, need=need)
            return plan_call(self.operator, request, settings, self.hermitian, self.nullspace)
