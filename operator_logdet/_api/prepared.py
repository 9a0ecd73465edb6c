"""What `prepare` returns."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array, Operator, require_finite

from .._core import (
    SLQ,
    Bracket,
    ConvergenceWarning,
    Estimate,
    OutOfMatvecsError,
    Request,
    Route,
    SingularError,
    Witness,
    adapt,
    unknown,
)
from .._fitting import KeptRoute, gradient, keep_route, residual_operator, solve
from .._problem import Factorization, Nullspace, blaming
from .gradient import adapt_derivatives
from .keywords import (
    Settings,
    finish,
    may_ground,
    noting_choices,
    open_request,
    parse_choices,
    parse_determinant_method,
    require_real,
)
from .logdet import estimate_determinant, minus_infinity


class Prepared:
    """A matrix with its log-determinant and the factor that gave it. Only `prepare` makes one.

    It is never changed by its methods. It is not meant to be pickled; its `logdet` is.

    Attributes
    ----------
    logdet : Estimate
        The log-determinant; with ``hermitian=False``, ``log|det A|``.
    shape : tuple of int
        That of the matrix.
    """

    __module__ = "operator_logdet"

    logdet: Estimate
    shape: tuple[int, int]

    def __init__(
        self,
        A: Any,
        settings: Settings,
        hermitian: bool,
        method: object,
        preconditioner: object,
        nullspace: Any,
    ) -> None:
        self._settings, self._hermitian, self._given = settings, hermitian, preconditioner
        self._method, self._basis = parse_determinant_method(method), nullspace
        self._nullspace: Nullspace | None = None
        self._kept: KeptRoute | None = None
        self._estimate(A, None, stacklevel=5)

    def _estimate(self, A: Any, shape: tuple[int, int] | None, stacklevel: int) -> None:
        with open_request(*self._settings) as request:
            request = noting_choices(request, self._method, self._given)
            operator = adapt(A, request)
            if shape not in (None, operator.shape):
                raise ValueError(
                    f"update needs a matrix of the same shape, {shape}, not {operator.shape}. "
                    "Call prepare for a new problem."
                )
            if shape is None:
                self._nullspace = Nullspace.of(self._basis, operator.shape[0])
            self.shape = operator.shape
            before, self._kept = self._kept, None
            self._source = self._operator = operator
            self._unit = 1.0
            self._witness: Witness | None = None
            self._second_route: KeptRoute | None = None
            self._residual_operators: dict[float, Operator] = {}
            try:
                self._witness = Witness(operator, request)
                with blaming(self._nullspace):
                    value = self._plan(operator, request, before)
            except OutOfMatvecsError:
                value = unknown(request)
            except SingularError as error:
                if self._hermitian:
                    raise
                value = minus_infinity(error, request)
            self.logdet = self._finish(value, request, stacklevel)

    def _finish(self, value: Estimate, request: Request, stacklevel: int) -> Estimate:
        return finish(value, request, stacklevel + 1)

    def _plan(self, operator: Operator, request: Request, before: KeptRoute | None) -> Estimate:
        method = self._method
        if self._nullspace:
            grounds = may_ground(method, self._given)
            operator, request = self._nullspace.lift(operator, request, grounds)
        elif self._hermitian:
            # A multiple of a matrix gets the factors of that matrix.
            while (parts := operator.parts()) and parts.keeps_definite and len(parts.terms) == 1:
                if parts.terms[0][0] != 1 or not self.shape[0]:
                    break
                ratio = math.exp(-parts.constant / self.shape[0])
                request = request.transformed(parts.name, parts.constant, ratio, ratio)
                operator, self._unit = adapt(parts.terms[0][1], request), self._unit / ratio
        self._operator = operator
        if not (isinstance(method, Route | SLQ) and self.shape[0]) or self._is_split(operator):
            return estimate_determinant(operator, request, method, self._given, self._hermitian)
        choices = parse_choices(method, self._given, self.shape[0])
        self._kept = keep_route(operator, request, choices, self._hermitian, before)
        return self._kept.value

    def _is_split(self, operator: Operator) -> bool:
        """Say whether exact parts give the value far sooner than a route that can solve would."""
        if (parts := operator.parts()) is None:
            return False
        if any(repeats > 1 for repeats, _ in parts.terms):
            return True  # the small factors of a Kronecker product
        is_product = not (self._hermitian or parts.keeps_definite)
        return is_product and self._method in (Route.AUTO, Route.EXACT) and not operator.assembly()

    def _require_unchanged(self, request: Request) -> None:
        """Refuse to mix what was kept with a matrix that has since been changed in place."""
        precision = (self._kept.problem.request if self._kept else self._source).precision
        if self._witness and not self._witness.still_holds(request, precision):
            raise ValueError(
                "The matrix was changed in place after it was prepared. Call update with it, and "
                "use the result; or prepare a copy."
            )
        for route in self._kept, self._second_route:
            if route and route.choices.preconditioner:
                route.choices.preconditioner.inverse_factor.refresh()

    def _route(self, later: Request) -> KeptRoute:
        """Return the value's route. If that cannot solve, plan one within the `later` budget."""
        self._require_unchanged(later)
        if self.logdet == -math.inf:
            raise np.linalg.LinAlgError(f"The matrix is {self.logdet.method}.")
        if route := self._kept if self._kept and self._kept.can_solve else self._second_route:
            return route
        method = self._method if isinstance(self._method, Route) else Route.ITERATIVE
        choices = parse_choices(method, self._given, self.shape[0])._replace(must_solve=True)
        loose = self._settings.unwatched(rtol=None, atol=None, spectrum=None)
        with open_request(*loose) as request, blaming(self._nullspace), later.budget.portion(2):
            request = replace(request, budget=later.budget)
            route = keep_route(self._operator, request, choices, self._hermitian)
        if not route.can_solve:
            raise np.linalg.LinAlgError("The matrix is too ill-conditioned to be factorized.")
        self._second_route = route
        return route

    def _solve(self, block: Array, rtol: float, request: Request) -> tuple[Array, Array]:
        route = self._route(request)
        if self._nullspace:
            # The route's own operator is grounded or lifted, and has another residual.
            operator = self._nullspace.outside(self._source)
        else:
            operator = self._residual_operators.get(rtol) or residual_operator(route, request, rtol)
            self._residual_operators = {rtol: operator}
        with blaming(self._nullspace):
            return solve(route, operator, block, rtol, request)

    def solve(self, b: ArrayLike, *, rtol: float = 1e-8) -> Array:
        """Return x with ``A @ x = b``.

        It uses the exact factor, or conjugate gradients with the preconditioner that the value
        used. The columns of a block share each product.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
            A vector, or a block of them. With a `nullspace`, its part in that space is ignored.
        rtol : float, optional
            The norm allowed for each column of ``b - A @ x``, relative to that of `b`.

        Returns
        -------
        numpy.ndarray
            The solution, of the shape of `b`; with a `nullspace`, that of least norm.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is singular.
        ValueError
            If it has been changed in place.

        Warns
        -----
        ConvergenceWarning
            If the budget or rounding leaves a larger residual.
        """
        if not require_real(rtol, "rtol") > 0:
            raise ValueError(f"rtol must be positive, not {rtol!r}.")
        right = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
        if right.dtype.kind not in "biufc":
            raise TypeError(f"b must hold real or complex numbers, not {right.dtype}.")
        if right.ndim not in (1, 2) or len(right) != self.shape[0]:
            size = self.shape[0]
            raise ValueError(f"b must have shape ({size},) or ({size}, k), not {right.shape}.")
        require_finite(right, "b")
        if not right.size:
            return np.zeros(right.shape, np.result_type(right, float))
        block = right.reshape(len(right), -1)
        project = self._nullspace.project if self._nullspace else np.asarray
        with open_request(*self._settings.unwatched()) as request:
            request.budget.allow(request.budget.limit * block.shape[1])
            try:
                solution, residuals = self._solve(project(block), rtol, request)
                is_spent = request.budget.left < 0.01 * request.budget.limit + 4 * block.shape[1]
            except OutOfMatvecsError:
                solution, residuals, is_spent = np.zeros(block.shape), np.ones(1), True
        if not residuals.max() <= rtol:
            cause = "Raise max_matvecs" if is_spent else "Rounding allows no better. Loosen rtol"
            warnings.warn(
                f"The solve fell short: the relative residual is {residuals.max():.1e}, and rtol "
                f"is {rtol:g}. {cause}, or regularize or precondition the matrix.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return (project(solution) / self._unit).reshape(right.shape)

    def gradient(
        self, derivatives: Iterable[Any], *, rtol: float | None = None, atol: float | None = None
    ) -> list[Estimate]:
        """Return the derivative ``tr(inv(A) @ dA)`` of the log-determinant for each `dA`.

        On an exact sparse factor, sparse derivatives cost a few factorizations. Otherwise the
        value's probes are used again, and for up to four derivatives the result is the slope of
        the values that `update` gives, as a line search needs.

        Parameters
        ----------
        derivatives : sequence of operators, sparse matrices or arrays
            The derivatives of `A` by its parameters, such as ``KernelOperator.derivatives()``.
        rtol, atol : float, optional
            Go on until each ``error <= max(atol, rtol * abs(value))``, by more probes or, under
            ``method="auto"``, by a factorization. With neither, take the error that comes.

        Returns
        -------
        list of Estimate
            The real part of each trace, with its own interval.

        Raises
        ------
        ValueError, TypeError
            If a derivative is not a linear map of A's shape. The message has its index. Also if
            the matrix has been changed in place.
        numpy.linalg.LinAlgError
            If the matrix is singular.

        Warns
        -----
        ConvergenceWarning
            If a tolerance is out of reach. The intervals still hold.
        """
        scaled = atol if atol is None else require_real(atol, "atol") * self._unit
        settings = self._settings.unwatched(rtol=rtol, atol=scaled)
        with open_request(*settings) as request, blaming(self._nullspace):
            adapted = adapt_derivatives(derivatives, self.shape, request, self._nullspace)
            if not (adapted and self.shape[0]):
                return [
                    request.estimate(Bracket(0.0), True, "exact, an empty matrix") for _ in adapted
                ]
            route = None
            try:
                slopes = gradient(route := self._route(request), adapted, request)
                slopes = [_divided(slope, self._unit) for slope in slopes]
            except OutOfMatvecsError:
                request.monitor.history.clear()
                slopes = [unknown(request) for _ in adapted]
        if missed := [index for index, slope in enumerate(slopes) if not slope.converged]:
            slope = slopes[missed[0]]
            advice = "Rounding allows no better. Loosen rtol or atol, or regularize the matrix."
            if not (route and isinstance(route.outcome, Factorization)):
                request = noting_choices(request, self._method, self._given)
                remedies = request.remedies("budget", "auto", "exact")
                advice = f"Loosen rtol or atol; or, in prepare, {remedies}."
            warnings.warn(
                f"The tolerance was not met for derivatives[{missed[0]}]: {slope!r}. {advice}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return slopes

    def update(self, A: Any) -> "Prepared":
        """Return a `Prepared` for new values on the same pattern or points, with the same keywords.

        It keeps the ordering, the neighbours, the classes and the signs, so the value is a smooth
        function of the parameters. If those would miss the tolerance, it plans anew, and the
        value may then jump by up to its error. Another pattern is allowed, and costs a new plan.

        Parameters
        ----------
        A : operator, sparse matrix or array_like
            The new matrix. It may be the old one, changed in place.

        Returns
        -------
        Prepared
            A new object. This one stays as it is.

        Raises
        ------
        ValueError
            If `A` has another shape, and as in `prepare`.
        """
        new = copy.copy(self)
        new._estimate(A, self.shape, stacklevel=4)
        return new

    def __repr__(self) -> str:
        return f"Prepared(shape={self.shape}, logdet={self.logdet!r})"


def _divided(estimate: Estimate, unit: float) -> Estimate:
    low, high = estimate.interval
    return Estimate(
        estimate / unit,
        interval=(low / unit, high / unit),
        converged=estimate.converged,
        matvecs=estimate.matvecs,
        method=estimate.method,
    )
